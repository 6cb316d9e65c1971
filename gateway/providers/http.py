"""The connector for providers that are reached over HTTP."""

import io
import socket
import ssl
from collections.abc import Mapping
from contextlib import suppress
from http.client import HTTPException
from math import inf
from time import monotonic
from typing import Any, NamedTuple
from urllib.parse import quote, urlsplit

import gevent
import requests
import urllib3
from gevent.monkey import is_module_patched
from urllib3.exceptions import DecodeError, HTTPError

from gateway import __version__
from gateway.extras import install_command
from gateway.neutral.errors import GatewayError, bad_reply
from gateway.outbound import proxies_for
from gateway.providers.adapter import NotConnected, ProviderAdapter, ProviderConnection
from gateway.providers.auth import Auth
from gateway.providers.batching import READ_SIZE, corrupt_reply
from gateway.providers.connector import Connector, UpstreamRequest, UpstreamResponse
from gateway.providers.echo import EchoConnector
from gateway.settings.providers import Provider
from gateway.text import msg

_HEADERS = {"user-agent": f"gatewayctl/{__version__}", "accept-encoding": "identity"}
#: These follow from the body, whatever a provider's settings say.
_FRAMING_HEADERS = ("content-length", "transfer-encoding")
_URL_MARKS = "%/:?@!$&'()*+,;="
#: urllib3 passes on a body whose coding it does not know. That is right for a mere label, such as "none" or "UTF-8".
_UNREADABLE_CODINGS = {"br", "compress", "x-compress", "zstd"}.difference(urllib3.HTTPResponse.CONTENT_DECODERS)
_TLS_FAULTS = (
    (ssl.SSLCertVerificationError, msg("certificate_untrusted")),
    (ssl.SSLEOFError, msg("closed_without_reply")),
    (ssl.SSLError, msg("handshake_failed")),
)
_NETWORK_FAULTS = (
    (socket.gaierror, msg("host_unresolved")),
    (ConnectionRefusedError, msg("connection_refused")),
    (ConnectionResetError, msg("closed_without_reply")),
)


class _Base(NamedTuple):
    """A provider's base URL for one dialect, the query that every call to it carries, and the way there."""

    url: str
    query: str
    proxies: dict[str, str]
    adapter: ProviderAdapter


class HttpConnector:
    """Calls one provider with requests, and keeps its connections open between calls.

    It uses an adapter and no Session, which would follow redirects and carry one caller's cookies to the next.
    """

    def __init__(self, provider: Provider) -> None:
        self._provider = provider
        self._bases: dict[str, _Base] = {}

    def send(self, call: UpstreamRequest, auth: Auth, wait: float) -> UpstreamResponse | None:
        given = call.base or self._provider.urls[call.dialect]
        base = self._bases.get(given) or self._add_base(given)
        # Where gevent has not patched sockets, its timers can't end a wait, so the socket's own limit must.
        timeout: Any = (self._provider.deadlines.connect, None if is_module_patched("socket") else wait)
        try:
            request = _prepare(call, base)
            auth.sign(request)
            with gevent.Timeout(wait, False):
                return HttpResponse(base.adapter.send(request, stream=True, timeout=timeout, proxies=base.proxies).raw)
        except NotConnected as fault:
            raise self._explain(_causes(fault), bool(base.proxies)) from None
        except (OSError, ValueError, HTTPError) as fault:
            if not (isinstance(fault, requests.ReadTimeout) and timeout[1]):
                raise _unreachable(msg("closed_without_valid_reply")) from None
        return None

    def _add_base(self, given: str) -> _Base:
        provider = self._provider
        try:
            parts = urlsplit(str(requests.Request("POST", given).prepare().url))
            host = parts.netloc.rpartition("@")[2].removesuffix(":443" if parts.scheme == "https" else ":80")
            url = f"{parts.scheme}://{host}{parts.path.rstrip('/')}"
            proxies = proxies_for(url, provider.proxy)
            self._bases[given] = _Base(url, parts.query, proxies, ProviderAdapter(url, proxies, provider.ca_file))
        except requests.exceptions.InvalidSchema:
            raise _unreachable(msg("proxy_needs_pysocks", command=install_command("socks"))) from None
        except ValueError:
            raise _unreachable(msg("bad_url_or_proxy")) from None
        except OSError:
            raise _unreachable(msg("ca_file_unreadable")) from None
        return self._bases[given]

    def _explain(self, causes: list[BaseException], proxied: bool) -> GatewayError:
        """The libraries' own messages quote the URL, so only the kind of fault is passed on."""
        if any(isinstance(cause, TimeoutError) for cause in causes):
            way = " " + msg("through_proxy") if proxied else ""
            seconds = self._provider.deadlines.connect
            message = msg("connect_timed_out", way=way, seconds=f"{seconds:g}")
            return GatewayError(504, message, code="upstream_timeout")
        for kind, why in _TLS_FAULTS if proxied else (*_TLS_FAULTS, *_NETWORK_FAULTS):
            if any(isinstance(cause, kind) for cause in causes):
                return _unreachable(why)
        if proxied:
            return _unreachable(msg("proxy_unreachable"))
        return _unreachable(msg("unreachable"))


def _causes(error: BaseException | None) -> list[BaseException]:
    causes: list[BaseException] = []
    while error is not None and error not in causes:
        causes.append(error)
        error = error.__cause__ or error.__context__
    return causes


def _unreachable(why: str) -> GatewayError:
    return GatewayError(502, why, code="upstream_unreachable")


def _prepare(call: UpstreamRequest, base: _Base) -> requests.PreparedRequest:
    """The request as it will be sent. `Request.prepare` would parse the base URL again, and set up cookies."""
    request, body = requests.PreparedRequest(), call.body
    request.method = call.method or ("GET" if body is None else "POST")
    query = base.query and ("&" if "?" in call.path else "?") + base.query
    url, path = base.url, call.path
    while path.startswith("/../"):  # a method that lies beside the base URL, on the same host
        url, path = url.rpartition("/")[0] if url.count("/") > 2 else url, path[3:]
    request.url = url + quote(path, _URL_MARKS) + query
    headers = _HEADERS | {name: value.strip() for name, value in call.headers.items() if name not in _FRAMING_HEADERS}
    if body is not None:
        length = len(body) if isinstance(body, bytes) else call.length
        headers["content-type"] = call.content_type
        headers |= {"transfer-encoding": "chunked"} if length is None else {"content-length": str(length)}
    request.prepare_headers(headers)
    request.body = body  # type: ignore[assignment]  # requests also sends an iterable
    return request


class HttpResponse:
    """A provider's reply over HTTP, decompressed by urllib3 if need be."""

    def __init__(self, raw: urllib3.HTTPResponse) -> None:
        self.status = raw.status
        self.headers: Mapping[str, str] = {name.lower(): value.strip() for name, value in raw.headers.items()}
        self._raw = raw
        self._body = _TimedBody(raw)
        self._decompressor: urllib3.HTTPResponse | None = None
        self._coding = self.headers.get("content-encoding", "").lower()
        if self._coding:  # `raw` could decompress too, but would wait with no limit for a whole block
            self._decompressor = urllib3.HTTPResponse(
                self._body, {"content-encoding": self._coding}, preload_content=False
            )

    def read(self, wait: float) -> bytes | None:
        if self._coding in _UNREADABLE_CODINGS:
            raise bad_reply(msg("reply_compressed"))
        self._body.deadline = monotonic() + wait
        try:
            return (self._decompressor or self._body).read1(READ_SIZE)
        except _Silence:
            return None
        except DecodeError:
            raise corrupt_reply() from None

    def close(self, expect_end: bool = False) -> None:
        self._body.stop_timer()
        if self._raw.closed:
            return
        if expect_end:
            gevent.spawn(self._close_after_end)
        elif self._raw.length_remaining == 0:
            self._raw.read1(READ_SIZE)  # which hands the connection back
        else:
            self._raw.close()

    def _close_after_end(self) -> None:
        """The last chunk can lag behind the last event, and the client need not wait for it."""
        with suppress(GatewayError):
            self.read(1)
        self.close()


class _Silence(Exception):
    """Nothing came before the deadline."""


class _TimedBody(io.BufferedIOBase):
    """A reply's body, whose `read1` raises _Silence at the deadline and can then be called again.

    A stream must wake whenever a keep-alive is due, and urllib3 closes the connection of a read that timed out. So the
    wait comes first, and urllib3 is asked only for what has arrived. One timer serves many reads: it is set anew only
    when it would ring too late, or has rung too early.
    """

    deadline = 0.0

    def __init__(self, raw: urllib3.HTTPResponse) -> None:
        assert isinstance(raw.connection, ProviderConnection)
        self._raw = raw
        self._wait_for_body = raw.connection.response.wait_for_body
        self._waiting: Any = None
        self._timer: Any = None
        self._rings_at = inf

    def read1(self, size: int = -1, /) -> bytes:
        if self.deadline < self._rings_at:
            self._set_timer()
        self._waiting = gevent.getcurrent()
        try:
            try:
                self._wait_for_body()
            finally:
                self._waiting = None
            return self._raw.read1(size)
        except (OSError, HTTPException, HTTPError) as fault:
            if isinstance(fault, TimeoutError) and fault.errno is None:  # the socket's own limit, not the system's
                raise GatewayError(504, msg("reply_stopped"), code="upstream_timeout") from None
            raise GatewayError(502, msg("reply_cut"), code="upstream_cut") from None

    def stop_timer(self) -> None:
        timer, self._timer, self._rings_at = self._timer, None, inf
        if timer is not None:
            timer.stop()
            timer.close()

    def _set_timer(self) -> None:
        self.stop_timer()
        self._rings_at = self.deadline
        # As with gevent's own timeouts, data that comes in the same turn of the event loop goes first.
        self._timer = gevent.get_hub().loop.timer(max(self.deadline - monotonic(), 0.001), ref=False, priority=-1)
        self._timer.start(self._ring, update=True)

    def _ring(self) -> None:
        """Runs in the event loop."""
        is_due = self.deadline <= self._rings_at
        self.stop_timer()
        if self._waiting is not None and is_due:
            self._waiting.throw(_Silence())
        elif self._waiting is not None:
            self._set_timer()


class Connectors:
    """Keeps each provider's connector, and with it its connections, until the provider's settings change."""

    def __init__(self) -> None:
        self._known: dict[str, tuple[Provider, Connector]] = {}

    def get(self, provider: Provider) -> Connector:
        known, connector = self._known.get(provider.name, (None, None))
        if connector is None or known is not provider:
            if connector is None or known != provider:
                connector = HttpConnector(provider) if all(provider.urls.values()) else EchoConnector()
            self._known[provider.name] = provider, connector
        return connector
