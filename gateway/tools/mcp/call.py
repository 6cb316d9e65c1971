"""One client's call of a shared tool, from its admission to its record."""

import time
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from functools import partial

import gevent
from gevent.event import Event

from gateway.access.caller import Limits
from gateway.access.holders import Holder, holders_of
from gateway.dialects.wire import encode
from gateway.neutral.errors import GatewayError
from gateway.neutral.parts import Json
from gateway.providers.cancellation import Cancelled, ClientDisconnected, ShuttingDown
from gateway.relay.allowance import Allowance, Demand
from gateway.relay.context import RelayContext
from gateway.relay.guarding import check_tool_arguments, secrets_in
from gateway.relay.recorder import as_gateway_error
from gateway.settings.mcp import McpServer
from gateway.store.errors import StoreError
from gateway.text import msg
from gateway.tools.mcp.client_state import ClientState
from gateway.tools.mcp.messages import ClientMessage, error_answer
from gateway.tools.mcp.protocol import CURRENT, KeptSession, RpcError, rpc_message
from gateway.tools.mcp.session import McpSession
from gateway.tools.mcp.shared_tools import handshake_result
from gateway.usage.payloads.capture import Capture
from gateway.usage.payloads.store import Sent
from gateway.usage.record import TOOL_CALL

#: Seconds between looks for a cancellation, which may have reached another worker.
_POLL_SECONDS = 0.25
#: How many progress notifications wait for a slow client. Older ones are dropped, as the newer supersede them.
_WAITING_PROGRESS = 256


class SharedCall:
    """A call that has been checked. Making one raises GatewayError if a limit of the key or the server forbids it.

    Nothing is sent to the server until `messages` is read. `close` must follow in any case.
    """

    def __init__(
        self,
        message: ClientMessage,
        context: RelayContext,
        client: ClientState,
        server: McpServer,
        tool: Json,
        revision: str | None,
    ) -> None:
        self._message = message
        self._context = context
        self._client = client
        self._server = server
        self._tool = tool
        self._new_session = partial(McpSession, server, context.services.credentials.resolve, revision=revision)
        self._has_sessions = revision != CURRENT
        self._session = self._new_session()
        self._progress: deque[Json] = deque(maxlen=_WAITING_PROGRESS)
        self._has_news = Event()
        self._work: gevent.Greenlet[..., None] | None = None
        self._answer: Json | None = None
        limits = Limits(requests_per_minute=server.requests_per_minute, concurrency=server.concurrency)
        holders = [*holders_of(context.source.caller, context.settings.budgets), Holder("mcp", server.name, limits)]
        context.recorder.on_finish(Allowance(context.services.admission.limiter, holders, Demand()).settle)

    def messages(self) -> Iterator[Json | None]:
        """Makes the call, and yields its progress and then its answer. None asks for a keep-alive."""
        self._work = gevent.spawn(self._run)
        interval = self._context.settings.server.keep_alive_interval
        last = polled_at = time.monotonic()
        while self._progress or self._answer is None:
            if self._answer is None and time.monotonic() - polled_at >= _POLL_SECONDS:
                self._stop_if_cancelled()
                polled_at = time.monotonic()
            if self._progress or time.monotonic() - last >= interval:
                yield self._progress.popleft() if self._progress else None
                last = time.monotonic()
            elif self._has_news.wait(min(_POLL_SECONDS, interval)):
                self._has_news.clear()
        yield self._answer

    def close(self) -> None:
        """Cancels the call if it is still running, and waits until it has its record."""
        if self._work is None:
            self._context.recorder.finish(ClientDisconnected())
            return
        if self._answer is None:
            self._context.cancel_scope.cancel()
        self._work.join()

    def _stop_if_cancelled(self) -> None:
        if self._client.is_cancelled(self._message.id):
            self._context.cancel_scope.cancel(partial(ClientDisconnected, msg("mcp_call_cancelled")))

    def _run(self) -> None:
        """Makes the call, and records it before the answer goes out. The record quotes nothing that the server said."""
        error: GatewayError | None = None
        try:
            with self._context.cancel_scope:
                result = self._call()
            answer = self._message.answer(result if self._message.is_current else handshake_result(result))
            if result.get("isError"):
                error = GatewayError(422, msg("mcp_tool_failed"))
        except RpcError as refusal:
            answer = error_answer(self._message.id, refusal)
            error = GatewayError(502, msg("mcp_call_refused", code=refusal.error["code"]))
        except Exception as fault:
            error = _without_advice(as_gateway_error(fault))
            answer = self._message.answer({"content": [{"type": "text", "text": error.message}], "isError": True})
        try:
            self._keep_payload(answer)
            self._context.recorder.finish(error)
        finally:
            self._answer = answer
            self._has_news.set()
            self._session.close(keep=True)

    def _call(self) -> Json:
        arguments = self._message.params.get("arguments") or {}
        check_tool_arguments(arguments, self._context)
        kept = self._join_session() if self._has_sessions else None
        wants_progress = type(self._message.meta.get("progressToken")) in (int, str)
        try:
            return self._session.call_tool(self._tool, arguments, self._add_progress if wants_progress else None)
        finally:
            if self._session.was_renewed:
                self._context.recorder.degradations.drop("mcp_session")
            if latest := self._session.kept:
                with suppress(StoreError):
                    self._client.keep(self._server, latest, replacing=kept)

    def _join_session(self) -> KeptSession | None:
        """Takes up the client's session at the server. Of first calls that race, all use the session that won."""
        try:
            if (kept := self._client.session_at(self._server)) is None:
                self._session.open()
                if (own := self._session.kept) is None or (kept := self._client.keep(self._server, own)) == own:
                    return own
                gevent.spawn(self._session.close)
        except StoreError:
            raise GatewayError(503, msg("mcp_session_unreadable")) from None
        self._session = self._new_session(kept)
        return kept

    def _add_progress(self, fields: Json) -> None:
        params = {**fields, "progressToken": self._message.meta["progressToken"]}
        self._progress.append(rpc_message(method="notifications/progress", params=params))
        self._has_news.set()

    def _keep_payload(self, answer: Json) -> None:
        context, message = self._context, self._message
        settings, payloads = context.settings.server, context.services.payloads
        payloads.retain(settings.payload_days)
        if settings.payloads:
            request = rpc_message(id=message.id, method=message.method, params=message.params)
            capture = Capture(settings.payload_max_bytes, encode(request))
            capture.client_reply.add(encode(answer))
            capture.secrets.update(self._session.mask.replacements)
            try:
                capture.secrets.update(secrets_in([request, answer], context))
            except GatewayError:  # the guard could not read it, so it may hold any secret
                return
            sent = Sent(TOOL_CALL, f"/{context.source.endpoint}", message.params["name"], False, None, {}, "")
            payloads.keep(context.source.id, sent, capture, context.settings)


def _without_advice(error: GatewayError) -> GatewayError:
    """Drops a stopping gateway's advice to send the request again, since the tool may have acted."""
    if isinstance(error, ShuttingDown):
        return Cancelled(503, msg("mcp_call_interrupted"), code=error.code)
    return error
