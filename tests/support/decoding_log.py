"""A gunicorn config under which a worker notes the size of each request, and of the JSON that it decodes."""

import sys
from pathlib import Path

FLAGS = ("-c", "python:tests.support.decoding_log")
_FILE = "decoded.log"


def post_worker_init(worker):
    """The gateway is imported here, after the worker has patched for gevent."""
    from gateway.dialects import wire
    from gateway.relay.memo.reading import BodyReader

    log, decode, read = Path(_FILE).open("a", buffering=1), wire.decode_leniently, BodyReader.read  # noqa: SIM115

    def decode_and_note(data, *arguments):
        log.write(f"decoded {len(data)}\n")
        return decode(data, *arguments)

    def read_and_note(reader, data):
        log.write(f"read {len(data)}\n")
        return read(reader, data)

    BodyReader.read = read_and_note
    for name, module in list(sys.modules.items()):
        if name.startswith("gateway.") and getattr(module, "decode_leniently", None) is decode:
            module.decode_leniently = decode_and_note


def decoded_shares(gateway):
    """For each request since the last call, the largest JSON that was decoded, as a share of the request's size."""
    file, requests = gateway.home / _FILE, []
    for kind, size in map(str.split, file.read_text().splitlines()):
        if kind == "read":
            requests.append([int(size), 0])
        elif requests:
            requests[-1][1] = max(requests[-1][1], int(size))
    file.write_text("")
    return [decoded / size for size, decoded in requests]
