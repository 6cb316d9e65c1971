"""Keeps a proxy from giving up on an unstreamed reply that is slow to come.

Only bytes of the body reset nginx's clock, and sending any fixes the status at 200. So the status is held for as long
as the proxy will wait, and only then does white space go out, which JSON allows before a document.
"""

import errno
from collections.abc import Iterable, Iterator
from wsgiref.types import WSGIEnvironment

import gevent

from gateway.dialects.dialect import ClientDialect
from gateway.dialects.wire import encode
from gateway.neutral.errors import GatewayError
from gateway.providers.cancellation import CancelScope
from gateway.relay.responder import RelayResponse, Responder

_HEADERS = {"Content-Type": "application/json", "Cache-Control": "no-cache", "X-Accel-Buffering": "no"}


def proxy_read_timeout(environ: WSGIEnvironment, interval: float) -> float | None:
    """Returns the seconds for which the status can be held back, or None if there is no sign of a proxy.

    Left to its defaults, nginx shows itself only by speaking HTTP/1.0.
    """
    stated = environ.get("HTTP_X_PROXY_READ_TIMEOUT", "").strip().removesuffix("s")
    if stated.isdecimal() and len(stated) < 10 and int(stated):
        return max(int(stated) - interval, int(stated) / 2)
    proxied = "HTTP_X_FORWARDED_FOR" in environ or "HTTP_FORWARDED" in environ or "HTTP_X_REAL_IP" in environ
    return 3 * interval if proxied or environ.get("SERVER_PROTOCOL") == "HTTP/1.0" else None


def respond_with_keep_alives(
    responder: Responder, dialect: ClientDialect, cancel_scope: CancelScope, timeout: float, interval: float
) -> tuple[dict[str, str], Iterable[bytes] | bytes]:
    """Returns the headers and body of an unstreamed reply. After `timeout`, white space goes out first."""

    def outcome() -> RelayResponse | GatewayError:
        try:
            return responder.respond()
        except GatewayError as error:
            error.drop_traceback()
            return error

    work = gevent.spawn(outcome)
    work.join(timeout)
    if not work.ready():
        return dict(_HEADERS), _PaddedBody(work, dialect, cancel_scope, min(interval, timeout))
    if isinstance(result := work.get(), GatewayError):
        raise result
    return result.headers, result.body


class _PaddedBody:
    """A response body that sends spaces until the reply is ready."""

    def __init__(
        self,
        work: "gevent.Greenlet[..., RelayResponse | GatewayError]",
        dialect: ClientDialect,
        cancel_scope: CancelScope,
        pause: float,
    ) -> None:
        self._work = work
        self._dialect = dialect
        self._cancel_scope = cancel_scope
        self._pause = pause

    def __iter__(self) -> Iterator[bytes]:
        while not self._work.ready():
            yield b" "
            self._work.join(self._pause)
        if isinstance(result := self._work.get(), GatewayError):
            # Under a 200 an SDK would take an error for an answer, so neither the JSON nor the HTTP body is finished.
            yield encode(self._dialect.error_body(result))[:-1]
            raise ConnectionResetError(errno.ECONNRESET, "The reply failed after its status had gone out.")
        yield result.read_all()

    def close(self) -> None:
        if not self._work.ready():
            self._cancel_scope.cancel()
            self._work.join()
