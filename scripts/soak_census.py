"""The gunicorn configuration of scripts/soak.py: on SIGUSR2 a worker writes down what it holds."""

import gc
import json
import os
import signal
from pathlib import Path
from typing import Any

from tests.support import memo_watch


def post_worker_init(worker: Any) -> None:
    import gevent
    from greenlet import greenlet

    memo_watch.post_worker_init(worker)

    def count() -> None:
        gc.collect()
        objects = gc.get_objects()
        census = {
            "memory_mb": round(
                int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6, 1
            ),
            "descriptors": len(list(Path("/proc/self/fd").iterdir())),
            "greenlets": sum(1 for one in objects if isinstance(one, greenlet) and not one.dead),
            "objects": len(objects),
        }
        Path("census.new").write_text(json.dumps(census))
        Path("census.new").rename("census.json")

    signal.signal(signal.SIGUSR2, lambda *_: gevent.spawn(count))
