"""The gateway's log, written from the event loop and from threads at once."""

import json
import subprocess
import sys

import pytest

from tests.support.gateway import ROOT, Gateway, wait_for

#: A thread is held in the middle of its line while a greenlet logs.
BOTH_AT_ONCE = """
from gateway.runtime import patch_for_gevent
patch_for_gevent()
import logging, time, gevent
from gateway.store.threads import off_loop
from gateway.web.log import configure_log

configure_log()
log, steps = logging.getLogger("gateway"), []

class Slow:
    def __str__(self):
        steps.append("begun")
        while "logged" not in steps:
            time.sleep(0.001)
        return "from a thread"

thread = gevent.spawn(off_loop, log.info, Slow())
while not steps:
    gevent.sleep(0.001)
log.info("from the loop")
steps.append("logged")
thread.get()
"""


def test_a_request_never_waits_for_a_thread_that_is_logging():
    done = subprocess.run([sys.executable, "-c", BOTH_AT_ONCE], cwd=ROOT, capture_output=True, text=True, timeout=30)
    assert [json.loads(line)["message"] for line in done.stderr.splitlines()] == ["from the loop", "from a thread"]


#: An operator's gunicorn settings. Their handler notes the thread in which it runs, and a thread logs to it.
OWN_HANDLER = """
import logging, os
from gevent.monkey import get_original

class Noting(logging.FileHandler):
    def format(self, record):
        return f"{record.getMessage()}, in the loop: {get_original('_thread', 'get_ident')() == LOOP}"

LOOP = get_original("_thread", "get_ident")()
logging.getLogger("gateway").addHandler(Noting(os.path.expanduser("~/own.log")))

def post_worker_init(worker):
    from gateway.store.threads import off_loop
    off_loop(logging.getLogger("gateway.store").error, "from a thread")
"""


@pytest.mark.parametrize("flags", [(), ("--preload",)], ids=["plain", "preload"])
def test_a_thread_never_takes_the_lock_of_an_operators_handler(tmp_path, flags):
    (settings := tmp_path / "own.py").write_text(OWN_HANDLER)
    with Gateway(tmp_path, flags=["-c", str(settings), *flags]).configure():
        lines = wait_for(lambda: [one for one in (tmp_path / "own.log").read_text().splitlines() if "a thread" in one])
    assert lines == ["from a thread, in the loop: True"]
