"""Notices that a client has disconnected, and ends its request's waits then or when the gateway stops."""

import socket
from collections.abc import Callable
from typing import Any

import gevent

from gateway.neutral.errors import GatewayError
from gateway.providers.sockets import has_closed
from gateway.text import msg

_READABLE = 1
_POLL_INTERVAL = 0.5


class Cancelled(GatewayError):
    """The error for a request that was stopped from outside. The provider is not blamed, and no other is tried."""


class ClientDisconnected(Cancelled):
    """The error for a request whose client has left."""

    def __init__(self, message: str = msg("client_closed")) -> None:
        super().__init__(499, message, code="client_closed_request")


def not_repeatable(message: str) -> str:
    """Rewords a cancellation's message for a request that an installed agent had begun."""
    return message.replace("Send it again.", "The agent may have acted already.")


class ShuttingDown(Cancelled):
    """The error for a request that the gateway could not finish before it stopped."""

    def __init__(self) -> None:
        message = msg("gateway_restarting")
        super().__init__(503, message, code="gateway_stopping", headers={"Retry-After": "1"})


#: Makes a new error each time, since one that was kept would keep its traceback's frames.
Reason = Callable[[], Cancelled]


class CancelScope:
    """Cancels a request's waits. One inside `with scope:` raises ClientDisconnected once the client's socket closes.

    A generator alone would learn of that only at its next write. With no socket, only `cancel` ends a wait.
    """

    def __init__(self, client: socket.socket | None = None) -> None:
        self._client = client
        self._watcher: Any = None
        #: The greenlets that wait in it. A request has several while it makes calls side by side.
        self._waiting: list[Any] = []
        #: Why it was cut, once it has been.
        self.reason: Reason | None = None

    def __enter__(self) -> None:
        if self.reason:
            raise self.reason()
        if self._watcher is None and self._client is not None:
            self._watcher = gevent.get_hub().loop.io(self._client.fileno(), _READABLE)
            self._watcher.start(self._check)
        self._waiting.append(gevent.getcurrent())

    def __exit__(self, *_: object) -> None:
        self._waiting.remove(gevent.getcurrent())

    def check_client(self) -> None:
        """Raises ClientDisconnected if the client has left, which the event loop may not have seen yet."""
        if self._client is not None and has_closed(self._client.fileno()):
            self.cancel()
            raise ClientDisconnected

    def cancel(self, reason: Reason = ClientDisconnected) -> None:
        """Ends the current waits and every later one, from another greenlet. By default, as if the client had left."""
        self.reason = reason
        gevent.get_hub().loop.run_callback(self._interrupt, reason)

    def stop(self) -> None:
        """Stops watching the client's socket. Call it before the server reads the client's next request."""
        watcher, self._watcher, self._client = self._watcher, None, None
        if watcher is not None:
            watcher.stop()
            watcher.close()

    def _interrupt(self, reason: Reason) -> None:
        for greenlet in self._waiting[:]:
            if greenlet in self._waiting:  # one that was interrupted may have ended another
                greenlet.throw(reason())

    def _check(self) -> None:
        """Runs in the event loop, so it must not wait."""
        client = self._client
        if client is None:
            return
        self.stop()
        if has_closed(client.fileno()):
            self.reason = ClientDisconnected
            self._interrupt(ClientDisconnected)
        else:  # unread data (a pipelined request, or TLS) keeps the socket readable, so look again at intervals
            self._client, self._watcher = client, gevent.get_hub().loop.timer(_POLL_INTERVAL)
            self._watcher.start(self._check)
