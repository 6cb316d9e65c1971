"""The requests adapter for providers, with the few things that it changes in urllib3's connections."""

import http.client
import re
import ssl
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from itertools import repeat
from socket import SO_KEEPALIVE, SOL_SOCKET
from time import monotonic
from typing import Any

import urllib3
from requests.adapters import HTTPAdapter
from urllib3.connection import HTTPConnection

from gateway.neutral.errors import GatewayError, StaleConnection, bad_reply
from gateway.outbound import ca_bundle
from gateway.text import msg

READ_SIZE = 65536
#: A read holds its buffer while it waits, so after a short one the next is this small. Most streams are waiting.
_QUIET_READ_SIZE = 4096
#: How many idle connections are kept. The number in use has no limit.
POOL_SIZE = 256
#: A reused connection that dies within this many seconds, before any reply, was probably closed while it lay idle.
STALE_WINDOW = 2.0
#: For this many seconds after that, only new connections are used, so that the second try can't meet a stale one.
REUSE_PAUSE = 1.0

_SOCKET_OPTIONS = [*HTTPConnection.default_socket_options, (SOL_SOCKET, SO_KEEPALIVE, 1)]
_MAX_LINE = 4096
_HEADER_LINE = re.compile(r"^([\w-]+) *:(.*)", re.MULTILINE | re.ASCII)
#: A read of more bytes than this is likely to hold many chunks.
_BURST = 1024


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

    def get_connection_with_tls_context(self, *_: Any, **__: Any) -> Any:
        return self._pool

    def cert_verify(self, *_: Any, **__: Any) -> None:
        """The pool's TLS context verifies. requests would have the certificates loaded again for each connection."""


@cache
def _tls_context(ca_file: str | None) -> ssl.SSLContext:
    """One context for each file of certificates, since loading it takes longer than a hundred requests."""
    path, context = ca_bundle(ca_file), urllib3.util.create_urllib3_context()
    context.load_verify_locations(**{"capath" if path.is_dir() else "cafile": str(path)})
    return context


class _NoReply(ConnectionError):
    """The connection ended before the first byte of a reply."""


class BatchingResponse(http.client.HTTPResponse):
    """A response whose `read1` gives all the chunks that have arrived, since urllib3 has a cost for each call.

    A chunk is given only once its closing CRLF has been seen. Of one that outgrows a read, the last byte waits.
    """

    #: What waits to be given, without and with its framing.
    _ready = _unread = b""
    #: How much is still to come of a chunk that was taken in part.
    _left = 0
    _in_trailer = _ended = False
    _read_size = READ_SIZE

    def begin(self) -> None:
        """Reads the head. It passes over every interim status, where the standard class knows only 100."""
        try:
            if not self.fp.peek(1):
                raise ConnectionResetError
        except (ConnectionError, ssl.SSLError) as fault:
            raise _NoReply from fault
        super().begin()
        while 101 < self.status < 200:
            self.headers = None  # type: ignore[assignment]
            super().begin()
        self._find_framing()

    def _find_framing(self) -> None:
        """Works out how the body ends, where the standard class missed it and would give chunk sizes as content.

        That class ignores every header after a malformed line, and knows only a Transfer-Encoding of exactly "chunked".
        """
        if isinstance(skipped := self.headers.get_payload(), str):
            for name, value in _HEADER_LINE.findall(skipped):
                self.headers[name] = value.strip()
        if self.length is not None:
            self.chunked = False
        elif "chunked" in ",".join(self.headers.get_all("transfer-encoding", ())).lower():
            self.chunked = True
        elif (declared := self.headers.get("content-length", "")).isdecimal():
            self.length = int(declared)

    def wait_for_body(self) -> None:
        """Waits until `read1` has something to give. A gevent timer may end the wait, and nothing is lost by that."""
        if not self.chunked:
            if self.fp and self.length != 0:
                self.fp.peek(1)
            return
        if self._unread and not self._ready:
            self._ready = self._take_chunks(self._unread)
        while not (self._ready or self._ended):
            if not (self.fp and (data := self.fp.read1(self._read_size))):
                raise http.client.IncompleteRead(b"")
            self._read_size = READ_SIZE if len(data) >= _QUIET_READ_SIZE else _QUIET_READ_SIZE
            self._ready = self._take_chunks(self._unread + data)

    def read1(self, n: int = -1) -> bytes:
        if not self.chunked:
            return super().read1(n)
        self.wait_for_body()
        body, self._ready = self._ready, b""
        if self._ended:
            self.close()
        return body

    def _take_chunks(self, data: bytes) -> bytes:
        """Removes the framing. The sound chunks before a fault are given first, and the next call raises."""
        pieces, at = _leading_chunks(data) if len(data) > _BURST and not (self._left or self._in_trailer) else ([], 0)
        try:
            while at < len(data):
                start, size = at, self._left
                if not size:
                    if not (start := data.find(b"\n", at, at + _MAX_LINE) + 1):
                        if len(data) - at >= _MAX_LINE:
                            raise ValueError("overlong line")
                        break
                    if self._in_trailer and not data[at:start].strip():
                        self._ended, at = True, len(data)
                        break
                    if self._in_trailer or not (size := int(data[at:start].partition(b";")[0], 16)):
                        self._in_trailer, at = True, start
                        continue
                end = start + size
                if size < 0 or not b"\r\n".startswith(data[end : end + 2]):
                    raise ValueError("a chunk is not of its declared size")
                if end + 2 > len(data):
                    if len(data) - start > READ_SIZE:
                        at = min(len(data), end - 1)
                        pieces.append(data[start:at])
                        self._left = end - at
                    break
                pieces.append(data[start:end])
                at, self._left = end + 2, 0
        except ValueError:
            if not pieces:
                raise corrupt_reply() from None
        self._unread = data[at:]
        return b"".join(pieces)


def _leading_chunks(data: bytes) -> tuple[list[bytes], int]:
    """The leading chunks and their framed length, found with no loop in Python. There are none if any holds a CRLF."""
    lines = data.split(b"\r\n")
    del lines[max((len(lines) - 1) // 2 * 2 - 2, 0) :]  # the last may be the closing one, or not be whole
    sizes, bodies = lines[::2], lines[1::2]
    with suppress(ValueError):
        if all(bodies) and b"".join(sizes).isalnum() and list(map(int, sizes, repeat(16))) == list(map(len, bodies)):
            return bodies, sum(map(len, lines)) + 2 * len(lines)
    return [], 0


def corrupt_reply() -> GatewayError:
    """The error for a body that can't be taken out of its chunks or its compression."""
    return bad_reply(msg("reply_corrupt"))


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

    def response_class(self, *arguments: Any, **options: Any) -> BatchingResponse:  # type: ignore[override]
        self.response = BatchingResponse(*arguments, **options)
        return self.response

    @property
    def is_connected(self) -> bool:
        return self._opened_at > self._reuse.opened_after and super().is_connected

    def connect(self) -> None:
        self._opened_at, self._has_served = monotonic(), False
        try:
            super().connect()
        except (OSError, ValueError, http.client.HTTPException, urllib3.exceptions.HTTPError) as fault:
            raise NotConnected from fault

    def request(self, *arguments: Any, **options: Any) -> None:
        if self.is_closed:
            self.connect()
        self._stale_until = monotonic() + STALE_WINDOW if self._has_served else 0.0
        self._has_served = True
        self.timeout = None  # or the limit on connecting would also apply to sending a large body
        # A provider may refuse a request, and close, before it has read all of it. Its reply is still there to read.
        with suppress(BrokenPipeError, ConnectionResetError, ssl.SSLEOFError):
            super().request(*arguments, **options)

    def getresponse(self) -> urllib3.HTTPResponse:  # type: ignore[override]
        try:
            return super().getresponse()
        except _NoReply:
            if monotonic() >= self._stale_until:
                raise
        self._reuse.opened_after = monotonic() + REUSE_PAUSE
        raise StaleConnection


@cache
def _connection_class(base: type) -> type:
    """`ProviderConnection` on top of a pool's own class, which may speak TLS or SOCKS."""
    return type(base.__name__, (ProviderConnection, base), {})
