"""Puts a limit on each of a stream's many waits, with one timer. A socket's own time-out makes a timer for each."""

import socket
from math import inf
from time import monotonic
from typing import Any

from gevent import get_hub, getcurrent
from gevent.socket import socket as CooperativeSocket

#: Below that of a socket's events, so that bytes which came in time are read even if the worker was late.
_PRIORITY = -1


def blocks(connection: object) -> bool:
    """Whether no timer can ring while it waits, as in a command that gevent has not patched."""
    return not isinstance(connection, CooperativeSocket)


class Alarm:
    """A wait only notes its deadline. The timer is moved when it rings too early, or would ring too late."""

    __slots__ = ("_deadline", "_rings_at", "_timer", "_waiting")

    def __init__(self) -> None:
        self._deadline = self._rings_at = inf
        self._timer: Any = None
        self._waiting: Any = None

    def receive(self, connection: socket.socket, size: int, wait: float) -> bytes:
        """Raises TimeoutError."""
        if blocks(connection):
            connection.settimeout(wait)
            return connection.recv(size)
        self._deadline = monotonic() + wait
        if self._deadline < self._rings_at:
            self._set()
        self._waiting = getcurrent()
        try:
            return connection.recv(size)
        finally:
            self._waiting = None

    def stop(self) -> None:
        timer, self._timer, self._rings_at = self._timer, None, inf
        if timer is not None:
            timer.stop()
            timer.close()

    def _set(self) -> None:
        self.stop()
        self._rings_at = self._deadline
        self._timer = get_hub().loop.timer(max(self._deadline - monotonic(), 0), ref=False, priority=_PRIORITY)
        self._timer.start(self._ring, update=True)

    def _ring(self) -> None:
        self.stop()
        if self._waiting is None:
            return
        if monotonic() < self._deadline:
            self._set()
        else:
            self._waiting.throw(TimeoutError())
