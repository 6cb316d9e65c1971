"""Sends a body to a provider with its key, and turns a failing status into an error that is safe to show."""

import math
import time
from collections.abc import Callable, Mapping

from gateway.dialects.errors import edit_texts, read_error_body
from gateway.dialects.registry import PROVIDER_DIALECTS
from gateway.neutral.errors import GatewayError, StaleConnection, Withheld, bad_reply
from gateway.providers.auth import auth_class
from gateway.providers.cancellation import Cancelled, CancelScope
from gateway.providers.capture import CopyingConnector
from gateway.providers.connector import UpstreamRequest, UpstreamResponse
from gateway.providers.credentials import Credentials, redact
from gateway.providers.http import Connectors
from gateway.providers.platforms import platform_class
from gateway.settings.forwarded_headers import is_chosen
from gateway.settings.providers import Provider
from gateway.text import msg, rewrite
from gateway.usage.payloads.capture import Capture

RETRY_HEADERS = ("retry-after", "retry-after-ms", "x-should-retry")
RATE_LIMIT_HEADERS = ("anthropic-ratelimit-", "x-ratelimit-")

_MAX_ERROR_BYTES = 1 << 20
_ERROR_WAIT = 5.0


class ProviderClient:
    """Calls a provider with one of its keys, on behalf of one request."""

    def __init__(
        self,
        provider: Provider,
        key: str | None,
        connectors: Connectors,
        credentials: Credentials,
        cancel_scope: CancelScope,
        sign_in: Mapping[str, str] | None = None,
        capture: Capture | None = None,
    ) -> None:
        self.provider = provider
        self.cancel_scope = cancel_scope
        #: Seconds of silence after which `open` and `fetch` give up, where that is sooner than the provider's own.
        self.max_silence = math.inf
        #: The model that its calls are for.
        self.model: str | None = None
        #: The secret guard, which every JSON body passes before it is sent, and the body that has passed it already.
        self.guard: Callable[[bytes], bytes] | None = None
        self._guarded: bytes | None = None
        #: Is given the status and the headers of each reply.
        self.on_reply: Callable[[int, Mapping[str, str]], None] | None = None
        self._forwarded: Mapping[str, str] = {}
        self._reference = key
        self._connector = connectors.get(provider)
        self._credentials = credentials
        self._capture = capture
        self._sign_in = sign_in or {}
        self._keys = [value.rpartition(" ")[2] for value in self._sign_in.values()]

    def forward(self, headers: Mapping[str, str]) -> None:
        """Has every call carry those of a client's forwardable headers that this provider has chosen."""
        chosen, key_header = self.provider.forward_headers, self.provider.auth
        self._forwarded = {name: headers[name] for name in headers if name != key_header and is_chosen(name, chosen)}

    def protect(self, body: bytes) -> bytes:
        """The body as the guard lets it leave. Call it ahead of `open` to meet a refusal before an attempt begins."""
        if self.guard and body is not self._guarded:
            body = self._guarded = self.guard(body)
        return body

    def open(self, call: UpstreamRequest) -> UpstreamResponse:
        """The answer, if its status is good. The call's own headers are those that pass through from the client.

        After StaleConnection, the caller should send the call once more.
        """
        if self.guard and isinstance(call.body, bytes):
            call.body, self._guarded = self.protect(call.body), None
        own = PROVIDER_DIALECTS[call.dialect].headers
        call.headers = {**self._forwarded, **own, **call.headers, **self._sign_in, **self.provider.headers}
        if self.provider.platform:
            call.model = call.model or self.model
            return platform_class(self.provider.platform)(self.provider).open(call, self)
        return self.send(call)

    def send(self, call: UpstreamRequest, may_renew: bool = True) -> UpstreamResponse:
        """Signs a finished call and sends it. If a token that was held is refused, it is sent again with a new one."""
        dialect, deadlines = PROVIDER_DIALECTS[call.dialect], self.provider.deadlines
        auth = auth_class(self.provider)(self.provider, dialect, self._reference, self._credentials)
        with self.cancel_scope:
            self._keys += [key for key in auth.load() if key not in self._keys]
            connector = self._connector
            if self._capture:
                connector = CopyingConnector(connector, self._capture, self._keys)
            self.cancel_scope.check_client()
            response = connector.send(call, auth, min(deadlines.first_output, deadlines.idle, self.max_silence))
        if response is None:
            raise self.timed_out(idle=deadlines.idle <= deadlines.first_output)
        if self.on_reply:
            self.on_reply(response.status, response.headers)
        if 200 <= response.status < 300:
            return response
        try:
            error = self._refusal(response)
        finally:
            response.close()
        if auth.is_refusal(error) and auth.refused(error) and may_renew and isinstance(call.body, bytes | None):
            return self.send(call, may_renew=False)
        try:
            raise error
        finally:
            del error  # or this frame and the error's traceback would keep each other, and the body with them

    def fetch(self, call: UpstreamRequest, limit: int, resend: bool = True) -> bytes:
        """The whole body of a good answer. A caller that records its attempts handles a stale connection itself."""
        began = time.monotonic()
        try:
            response = self.open(call)
        except StaleConnection:
            if not (resend and isinstance(call.body, bytes | None)):
                raise
            response = self.open(call)
        return self.read_all(response, limit, began)

    def read_all(self, response: UpstreamResponse, limit: int, began: float | None = None) -> bytes:
        """Reads and closes an answer of at most so many bytes."""
        began, body = began or time.monotonic(), bytearray()
        try:
            with self.cancel_scope:
                while data := response.read(min(self.provider.deadlines.idle, self.max_silence)):
                    body += data
                    self.check_length(len(body), time.monotonic() - began)
                    if len(body) > limit:
                        raise GatewayError(502, msg("reply_too_large", mib=limit >> 20))
        finally:
            response.close()
        if data is None:
            raise self.timed_out(idle=True)
        return bytes(body)

    def check_length(self, size: int, seconds: float) -> None:
        """Raises GatewayError for a reply that does not end."""
        limits = self.provider.deadlines
        if size > limits.reply_bytes:
            raise bad_reply(msg("reply_over_limit", bytes=f"{limits.reply_bytes:,}"))
        if seconds > limits.reply:
            late = msg("reply_timed_out", seconds=f"{limits.reply:g}")
            raise GatewayError(504, late, code="upstream_timeout")

    def timed_out(self, idle: bool) -> GatewayError:
        deadlines = self.provider.deadlines
        silent = msg("idle_timed_out", seconds=f"{deadlines.idle:g}")
        late = msg("first_output_timed_out", seconds=f"{deadlines.first_output:g}")
        if self.max_silence < (deadlines.idle if idle else deadlines.first_output):
            silent = late = msg("provider_went_silent", seconds=f"{self.max_silence:g}")
        return GatewayError(504, silent if idle else late, code="upstream_timeout")

    def sanitize_error(self, error: GatewayError) -> GatewayError:
        """Names the provider in an error of its making, and takes out whatever must not reach a client or a log."""
        if not isinstance(error, (Cancelled, Withheld)):
            error.message = msg("provider_error", name=self.provider.name, message=self.clean(error.message))
            error.code, error.kind, error.field = (
                text and self.clean(text) for text in (error.code, error.kind, error.field)
            )
            error.details = edit_texts(error.details, self.clean)
        return error

    def clean(self, text: str) -> str:
        """Removes keys and addresses from a text."""
        return rewrite(text, lambda words: redact(words, self.provider, self._keys))

    def pass_headers(self, headers: Mapping[str, str], beginnings: tuple[str, ...]) -> dict[str, str]:
        """The provider's headers that may go on to the client."""
        return {
            name: value
            for name, value in headers.items()
            if name.startswith(beginnings)
            and name.replace("-", "").isalnum()
            and (name + value).isascii()
            and value.isprintable()
            and not any(key in value for key in self._keys if len(key) >= 6)
        }

    def _refusal(self, response: UpstreamResponse) -> GatewayError:
        if not 400 <= response.status <= 599:
            return GatewayError(502, msg("provider_redirected", status=response.status))
        body, deadline = b"", time.monotonic() + _ERROR_WAIT
        try:
            with self.cancel_scope:
                while len(body) < _MAX_ERROR_BYTES and (data := response.read(max(deadline - time.monotonic(), 0.001))):
                    body += data
        except GatewayError as cut:
            if isinstance(cut, Cancelled):
                raise
        error = read_error_body(response.status, body, response.headers.get("x-amzn-errortype", ""))
        error.headers |= self.pass_headers(response.headers, RETRY_HEADERS + RATE_LIMIT_HEADERS)
        return error
