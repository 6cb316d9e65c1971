"""The measures, by name. Each one's docstring is printed as its heading."""

from benchmarks.measures import against_floor, growing, key, pairs, pause, streams, tls, upload, workers
from benchmarks.measures.trial import Measure

MEASURES: dict[str, Measure] = {
    "small": against_floor.small,
    "small-x": against_floor.small_x,
    "agent": against_floor.agent,
    "agent-pass": against_floor.agent_pass,
    "growing": growing.growing,
    "tokens": against_floor.tokens,
    "paced": against_floor.paced,
    "hold": against_floor.hold,
    "idle": against_floor.idle,
    "pairs": pairs.pairs,
    "key": key.key,
    "streams": streams.streams,
    "request-size": streams.request_size,
    "pause": pause.pause,
    "upload": upload.upload,
    "tls": tls.tls,
    "workers": workers.workers,
}
