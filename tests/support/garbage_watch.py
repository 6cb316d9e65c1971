"""A gunicorn configuration under which a worker collects no garbage until it is asked what that holds."""

import gc
import json
import os
import signal
from pathlib import Path

FLAGS = ("-c", __file__)
#: The least length of a text that counts.
LARGE = 50_000
_FILE, _WORKER = "garbage.json", "watched-worker"


def large_texts_in_garbage(gateway):
    """The type of each dead object that holds a large text, and that only the garbage collector could free."""
    from tests.support.gateway import wait_for  # gunicorn's master must not load it

    (file := gateway.home / _FILE).unlink(missing_ok=True)
    os.kill(int((gateway.home / _WORKER).read_text()), signal.SIGUSR2)
    wait_for(file.exists)
    return json.loads(file.read_text())


def _holds_large_text(holder):
    """The collector does not list a dict or a tuple that has only plain values."""
    return any(
        len(one) >= LARGE
        if isinstance(one, (bytes, bytearray, memoryview, str))
        else isinstance(one, (dict, tuple)) and not gc.is_tracked(one) and _holds_large_text(one)
        for one in gc.get_referents(holder)
    )


def _report():
    gc.set_debug(gc.DEBUG_SAVEALL)
    gc.collect()
    gc.set_debug(0)
    holders = [type(one).__name__ for one in gc.garbage if _holds_large_text(one)]
    gc.garbage.clear()
    gc.collect()
    Path("garbage.new").write_text(json.dumps(holders))
    Path("garbage.new").rename(_FILE)


def post_worker_init(_worker):
    import gevent

    gc.disable()
    Path(_WORKER).write_text(str(os.getpid()))
    signal.signal(signal.SIGUSR2, lambda *_: gevent.spawn(_report))
