"""Enforces the timeouts on clients' connections: those with a request under way, and idle ones."""

import errno
import socket
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from math import inf
from time import monotonic
from typing import IO, Any

from gevent import Timeout, getcurrent

from gateway.neutral.errors import GatewayError
from gateway.providers.cancellation import CancelScope, ClientDisconnected, Reason
from gateway.relay.yielding import yield_if_large

#: A client has `client_timeout` seconds to send, or to take, each piece of this size.
PIECE = 1 << 20
#: Seconds that a client has to take its error, once its request has been ended.
_LAST_WRITE = 0.25
_CORK: int | None = getattr(socket, "TCP_CORK", None)


class ClientConnection:
    """Tracks one request's connection to its client, and enforces the read and write timeouts.

    WSGI iterates over it for the response body. A wait only notes its deadline: `Lifecycle` checks them all with one
    timer, so no request needs its own.
    """

    def __init__(self, live: set["ClientConnection"], client: Any, timeout: float) -> None:
        #: The client's socket, or None outside gunicorn.
        self.socket = client
        self.cancel_scope = CancelScope(client)
        self.body: Iterable[bytes] = ()
        #: Called last of all, when the request no longer counts as open.
        self.after_close: Callable[[], None] | None = None
        #: When the read or write that is under way has taken too long.
        self.deadline = inf
        self._on_close: tuple[Callable[[], None], ...] = ()
        self._live = live
        self._timeout = timeout
        self._greenlet = getcurrent()
        self._reading = False
        self._end_reason: Reason | None = None
        live.add(self)

    def read(self, stream: IO[bytes], size: int) -> bytes:
        """Reads a piece of the request body. Raises a 408 if it does not come in time."""
        self._reading, self.deadline = True, monotonic() + self._timeout
        try:
            return stream.read(size)
        finally:
            self._reading, self.deadline = False, inf

    def call_on_close(self, callback: Callable[[], None]) -> None:
        """Calls this when the request ends, however it does. It must neither wait nor raise."""
        self._on_close += (callback,)

    def __iter__(self) -> Iterator[bytes]:
        is_first = True
        for chunk in self.body:
            self.deadline = monotonic() + self._timeout
            if len(chunk) > PIECE:
                for at in range(0, len(chunk), PIECE):
                    self.deadline = monotonic() + self._timeout
                    yield chunk[at : at + PIECE]
                    yield_if_large(PIECE)  # a client that keeps up never makes a write wait
            elif is_first:  # gunicorn writes the headers apart, and one packet costs both ends less than two
                self._cork(True)
                try:
                    yield chunk
                finally:
                    self._cork(False)
            else:
                yield chunk
            self.deadline, is_first = inf, False
        self.deadline = monotonic() + self._timeout  # the server has yet to write the end of the body

    def _cork(self, on: bool) -> None:
        """Makes the system gather what is written, or send it now. Only Linux's TCP sockets can."""
        if _CORK is not None and self.socket is not None:
            with suppress(OSError):
                self.socket.setsockopt(socket.IPPROTO_TCP, _CORK, on)

    def close(self) -> None:
        """Closes the body and stops tracking the request. The WSGI server calls it."""
        self.deadline = inf
        try:
            if close := getattr(self.body, "close", None):
                close()
        finally:
            self.cancel_scope.stop()
            self._live.discard(self)
            callbacks, self._on_close = self._on_close, ()
            for callback in callbacks:
                callback()
        after_close, self.after_close = self.after_close, None
        if after_close:
            after_close()

    def end(self, reason: Reason) -> None:
        """Cancels the request, so that the relay answers with this error. A client too slow to take it is dropped."""
        self._end_reason, self._timeout = reason, _LAST_WRITE
        self.cancel_scope.cancel(reason)
        if self.deadline < inf:
            self.deadline = min(self.deadline, monotonic() + _LAST_WRITE)

    def expire(self) -> None:
        """Breaks off the read or write. Call from the event loop, while the deadline is past."""
        self.deadline, limit = inf, f"within {self._timeout:g} s (server.client_timeout)"
        if self._reading:
            late = f"The request body came too slowly: each MiB must arrive {limit}."
            self._greenlet.throw(
                self._end_reason() if self._end_reason else GatewayError(408, late, code="request_timeout")
            )
        else:
            self.cancel_scope.cancel(
                self._end_reason or (lambda: ClientDisconnected(f"The client did not read its reply {limit}."))
            )
            self._greenlet.throw(BrokenPipeError(errno.EPIPE, "The client does not read."))


#: Seconds that a connection gets to send its request once the worker is stopping.
_IDLE_GRACE = 1.0


class IdleConnections:
    """Closes idle connections when the worker stops. gunicorn would wait for them as if they were streams."""

    def __init__(self, timeout: Callable[[], Timeout]) -> None:
        self._timeout = timeout
        self._waiting: dict[Any, tuple[float, Timeout]] = {}

    @contextmanager
    def waiting(self) -> Iterator[None]:
        """Surrounds the wait for a connection's next request."""
        greenlet = getcurrent()
        with self._timeout() as timeout:
            self._waiting[greenlet] = monotonic(), timeout
            try:
                yield
            finally:
                del self._waiting[greenlet]

    def close(self) -> None:
        """Closes those that have been idle too long. Call from the event loop, so that none can begin a request
        meanwhile.
        """
        for greenlet, (since, timeout) in list(self._waiting.items()):
            if greenlet in self._waiting and monotonic() - since > _IDLE_GRACE:
                greenlet.throw(timeout)
