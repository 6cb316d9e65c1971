"""The worker class and hooks that `gatewayctl serve` gives gunicorn.

They load in the master, before gevent patches, so they import little.
"""

import gc
import os
from pathlib import Path
from typing import Any

from gunicorn.workers.ggevent import GeventWorker  # type: ignore[import-untyped]

from gateway.daemon.log import LOG_BYTES_VARIABLE, LOG_VARIABLE, follow, rotate


class Worker(GeventWorker):  # type: ignore[misc]
    """gunicorn's gevent worker, which also rotates the daemon's log."""

    def notify(self) -> None:
        """Sends the heartbeat and rotates the log. gunicorn calls it once a second."""
        super().notify()
        _rotate_log()


def on_starting(server: Any) -> None:
    """Makes the master reopen a rotated log just before it writes, as it has no timer to do so."""

    def before_writing(_: object) -> bool:
        _rotate_log()
        return True

    server.log.error_log.addFilter(before_writing)


def pre_fork(_server: object, _worker: object) -> None:
    """Hides the master's objects from the collector, whose visits would make a worker copy the pages that hold them."""
    gc.freeze()


def post_fork(_server: object, _worker: object) -> None:
    """Points a new worker at the current log file."""
    _rotate_log()


def _rotate_log() -> None:
    if path := os.environ.get(LOG_VARIABLE):
        rotate(Path(path), int(os.environ[LOG_BYTES_VARIABLE]))
        follow(Path(path))
