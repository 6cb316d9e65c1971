"""The requests adapter for providers, with the few things that it changes in urllib3's connections."""

import http.client
import ssl
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from socket import SO_KEEPALIVE, SOL_SOCKET
from time import monotonic
from typing import Any

import urllib3
from requests import PreparedRequest, Response
from requests.adapters import HTTPAdapter
from urllib3.connection import HTTPConnection

from gateway.neutral.errors import StaleConnection
from gateway.outbound import ca_bundle
from gateway.providers.batching import BatchingResponse, NoReply
from gateway.providers.sockets import is_readable

#: How many idle connections are kept. The number in use has no limit.
POOL_SIZE = 256
#: A reused connection that dies within this many seconds, before any reply, was probably closed while it lay idle.
STALE_WINDOW = 2.0
#: For this many seconds after that, only new connections are used, so that the second try can't meet a stale one.
REUSE_PAUSE = 1.0

_SOCKET_OPTIONS = [*HTTPConnection.default_socket_options, (SOL_SOCKET, SO_KEEPALIVE, 1)]
#: A body of up to this many bytes leaves in one write with its head. Copying a larger one costs more than a write.
_JOINED_BODY = 1 << 16


class NotConnected(Exception):
    """No connection was made, so nothing was sent. Its cause says why."""


class ProviderAdapter(HTTPAdapter):
    """Sends requests to one base URL. Its pool, proxy and certificates are worked out once, not for each request.

    Besides the errors of requests, `send` raises NotConnected and StaleConnection.
    """

    def __init__(self, url: str, proxies: dict[str, str], ca_file: str | None) -> None:
        super().__init__(pool_maxsize=POOL_SIZE)
        proxy = proxies.get("all", "")
        tls = {"proxy_ssl_context": _tls_context(ca_file)} if proxy.startswith("https:") else {}
        options: dict[str, Any] = {"socket_options": _SOCKET_OPTIONS}
        if tls or url.startswith("https:"):
            options["ssl_context"] = _tls_context(ca_file)
        manager = self.proxy_manager_for(proxy, **tls) if proxy else self.poolmanager
        self._pool: Any = manager.connection_from_url(url, pool_kwargs=options)
        self._pool.ConnectionCls = _connection_class(self._pool.ConnectionCls)
        self._pool.conn_kw["reuse"] = _Reuse()
        self._is_proxied = bool(proxy)

    def get_connection_with_tls_context(self, *_: Any, **__: Any) -> Any:
        return self._pool

    def cert_verify(self, *_: Any, **__: Any) -> None:
        """The pool's TLS context verifies. requests would have the certificates loaded again for each connection."""

    def request_url(self, request: PreparedRequest, proxies: Any) -> str:
        return super().request_url(request, proxies) if self._is_proxied else request.path_url

    def build_response(self, req: PreparedRequest, resp: Any) -> Response:
        """Only `raw` is filled in. requests would also copy the headers and collect cookies, which nobody reads."""
        response = Response()
        response.raw = resp
        return response


@cache
def _tls_context(ca_file: str | None) -> ssl.SSLContext:
    """One context for each file of certificates, since loading it takes longer than a hundred requests."""
    path, context = ca_bundle(ca_file), urllib3.util.create_urllib3_context()
    context.load_verify_locations(**{"capath" if path.is_dir() else "cafile": str(path)})
    return context


@dataclass
class _Reuse:
    """What a pool's connections share: none that was opened before this time is used again."""

    opened_after: float = 0.0


class ProviderConnection(HTTPConnection):
    """Tells apart a failure to connect, a stale connection and a failed request, which urllib3 reports alike."""

    #: The latest response, for its reader to wait on.
    response: BatchingResponse

    def __init__(self, *arguments: Any, reuse: _Reuse, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._reuse = reuse
        self._opened_at = self._stale_until = 0.0
        self._has_served = False
        #: What `send` was given of a request that is to leave in one write.
        self._unsent: list[bytes] | None = None

    def response_class(self, *arguments: Any, **options: Any) -> BatchingResponse:  # type: ignore[override]
        self.response = BatchingResponse(*arguments, **options)
        return self.response

    @property
    def is_connected(self) -> bool:
        """Whether an idle connection can serve again. One that has anything to read was closed, or is out of step."""
        is_trusted = self._opened_at > self._reuse.opened_after
        return is_trusted and self.sock is not None and not is_readable(self.sock.fileno())

    def connect(self) -> None:
        self._opened_at, self._has_served = monotonic(), False
        try:
            super().connect()
        except (OSError, ValueError, http.client.HTTPException, urllib3.exceptions.HTTPError) as fault:
            raise NotConnected from fault

    def request(self, method: str, url: str, body: Any = None, *arguments: Any, **options: Any) -> None:
        if self.is_closed:
            self.connect()
        self._stale_until = monotonic() + STALE_WINDOW if self._has_served else 0.0
        self._has_served = True
        self.timeout = None  # or the limit on connecting would also apply to sending a large body
        # A provider may refuse a request, and close, before it has read all of it. Its reply is still there to read.
        with suppress(BrokenPipeError, ConnectionResetError, ssl.SSLEOFError):
            self._unsent = [] if isinstance(body, bytes) and len(body) <= _JOINED_BODY else None
            try:
                super().request(method, url, body, *arguments, **options)
            finally:
                pieces, self._unsent = self._unsent, None
            if pieces:
                self.send(b"".join(pieces))

    def send(self, data: Any) -> None:
        if self._unsent is None:
            super().send(data)
        else:
            self._unsent.append(data)

    def getresponse(self) -> urllib3.HTTPResponse:  # type: ignore[override]
        try:
            return super().getresponse()
        except NoReply:
            if monotonic() >= self._stale_until:
                raise
        self._reuse.opened_after = monotonic() + REUSE_PAUSE
        raise StaleConnection


@cache
def _connection_class(base: type) -> type:
    """`ProviderConnection` on top of a pool's own class, which may speak TLS or SOCKS."""
    return type(base.__name__, (ProviderConnection, base), {})
