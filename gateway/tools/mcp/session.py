"""The MCP client: lists and calls one server's tools, in the revision of the protocol that the server speaks."""

import secrets
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager, suppress

import gevent
import urllib3

from gateway.catalog.patterns import matching
from gateway.dialects.identifiers import digest
from gateway.dialects.wire import SHAPE_ERRORS, encode
from gateway.neutral.errors import GatewayError
from gateway.neutral.parts import Json
from gateway.providers.cancellation import Cancelled
from gateway.settings.mcp import McpServer
from gateway.text import msg, rewrite
from gateway.tools.mcp import protocol
from gateway.tools.mcp.masking import ServerMask
from gateway.tools.mcp.protocol import (
    CURRENT,
    PREVIOUS,
    SESSION_HEADER,
    VERSION_HEADER,
    KeptSession,
    RpcError,
    rpc_message,
)
from gateway.tools.mcp.transport import MAX_REPLY_BYTES, HttpRefusal, Transport

MAX_PAGES = 100
#: How often a server may hand a call back to be continued, and the seconds before each further round.
_MAX_ROUNDS, _ROUND_PAUSE = 100, 0.25
#: Seconds for ending a session or a call, and for the question that an older server may leave unanswered.
_CLOSE_TIMEOUT, _DISCOVERY_TIMEOUT = 5.0, 10.0
_ENVELOPE = {
    protocol.VERSION_FIELD: CURRENT,
    protocol.CAPABILITIES_FIELD: {},
    protocol.CLIENT_FIELD: protocol.IMPLEMENTATION,
}
#: Errors that concern the gateway's own request, and would mislead a client that was handed them.
_OWN_FAULTS = (
    *(protocol.PARSE_ERROR, protocol.INVALID_REQUEST, protocol.METHOD_NOT_FOUND),
    *(protocol.HEADER_MISMATCH, protocol.MISSING_CAPABILITY, protocol.UNSUPPORTED_VERSION),
)

#: Takes the fields of a progress notification.
OnProgress = Callable[[Json], None]


class _Expired(GatewayError):
    """The server has forgotten the session, and did nothing."""


class _Late(BaseException):
    """The server's time is up. urllib3 would take a TimeoutError for a broken stream, which would then be resumed."""


class McpSession:
    """A conversation with one MCP server. Neither its results nor its errors hold the server's secrets or URL.

    Methods raise GatewayError, which is an RpcError if the server sent one. `revision` is the one that the server is
    known to speak, which saves asking it.
    """

    def __init__(
        self,
        server: McpServer,
        resolve_key: Callable[[str], str],
        kept: KeptSession | None = None,
        revision: str | None = None,
    ) -> None:
        self.mask = ServerMask(server)
        #: The revision in use, once the session is open.
        self.revision: str | None = None
        #: Whether the server had forgotten a session, so that a new one began.
        self.was_renewed = False
        self._server = server
        self._transport = Transport(server, resolve_key, self.mask)
        self._expected = server.protocol or revision
        self._id = ""
        self._unanswered: int | None = None
        if kept and kept.address == digest(server.url, 16):
            self._id, self.revision = kept.id, kept.version

    @property
    def kept(self) -> KeptSession | None:
        """The state of an open session. The current revision has none."""
        if self.revision in (None, CURRENT):
            return None
        return KeptSession(self._id, str(self.revision), digest(self._server.url, 16))

    def open(self) -> None:
        """Agrees on a revision and begins the session, which the first request would otherwise do."""
        with self._explained():
            self._open()

    def list_tools(self) -> list[Json]:
        """Returns the definitions of the tools that the settings offer, sorted by name."""
        tools: dict[str, Json] = {}
        params: Json = {}
        size = 0
        with self._explained():
            for _ in range(MAX_PAGES):
                page = self._request("tools/list", params)
                if (size := size + len(encode(page))) > MAX_REPLY_BYTES:
                    raise GatewayError(502, msg("mcp_list_too_large", mib=MAX_REPLY_BYTES >> 20))
                tools |= {tool["name"]: tool for tool in page["tools"] if matching(self._server.tools, tool["name"])}
                if not page.get("nextCursor"):
                    return [self._definition(tools[name]) for name in sorted(tools)]
                params = {"cursor": page["nextCursor"]}
            raise GatewayError(502, msg("mcp_list_too_long", count=MAX_PAGES))

    def call_tool(self, tool: Json, arguments: Json, on_progress: OnProgress | None = None) -> Json:
        """Calls the tool with this definition, and returns its result. A call that may have begun is never repeated."""
        params: Json = {"name": tool["name"], "arguments": arguments}
        with self._explained():
            named = {"mcp-name": tool["name"], **dict(protocol.mirrored_arguments(tool["inputSchema"], arguments))}
            headers = {name: protocol.to_header(text) for name, text in named.items() if text is not None}
            for _ in range(_MAX_ROUNDS):
                result = self._request("tools/call", params, headers, on_progress)
                if result.pop("resultType", "complete") == "complete":
                    return self._result(result)
                if result.get("inputRequests") or not result.get("requestState"):
                    raise GatewayError(502, msg("mcp_wants_input"))
                params = {**params, "requestState": result["requestState"]}
                gevent.sleep(_ROUND_PAUSE)
            raise GatewayError(502, msg("mcp_too_many_rounds", count=_MAX_ROUNDS))

    def failure(self, why: str) -> GatewayError:
        """Builds an error for this server."""
        why = rewrite(why, lambda text: self.mask.error_text(text)[:1000])
        return GatewayError(502, msg("mcp_failed", name=self._server.name, why=why), code="mcp_error")

    def close(self, keep: bool = False) -> None:
        """Cancels an unanswered call, and ends the session unless it is to be kept for another worker or request.

        In the current revision, closing the call's connection has cancelled it.
        """
        faults = (OSError, GatewayError, urllib3.exceptions.HTTPError)
        with closing(self._transport), suppress(*faults), gevent.Timeout(_CLOSE_TIMEOUT, False):
            if self.kept and self._unanswered:
                self._notify(method="notifications/cancelled", params={"requestId": self._unanswered})
            if self._id and not keep:
                self._transport.send("DELETE", self._headers()).close()

    @contextmanager
    def _explained(self) -> Iterator[None]:
        """Holds the block to the server's timeout, and turns any failure into an error that is safe to show."""
        try:
            with gevent.Timeout(self._server.timeout, _Late):
                yield
            return
        except Cancelled:
            raise
        except RpcError as refusal:
            message = self.failure(msg("mcp_refused", said=refusal.message)).message
            if refusal.error["code"] in _OWN_FAULTS:
                raise RpcError(502, message, protocol.INTERNAL_ERROR) from None
            refusal.message, refusal.error = message, self.mask.error_value(refusal.error)
            raise
        except GatewayError as error:
            why = error.message
        except _Late:
            why = msg("mcp_timed_out", seconds=f"{self._server.timeout:g}")
        except (OSError, urllib3.exceptions.HTTPError) as error:
            why = msg("mcp_unreachable", cause=type(error).__name__)
        except SHAPE_ERRORS:
            why = msg("mcp_not_mcp")
        raise self.failure(why) from None

    def _open(self) -> None:
        if self.revision:
            return
        if self._expected == CURRENT or (self._expected is None and self._speaks_current()):
            self.revision = CURRENT
            return
        hello = {"protocolVersion": PREVIOUS, "capabilities": {}, "clientInfo": protocol.IMPLEMENTATION}
        self.revision = self._expected = str(self._ask("initialize", hello)["protocolVersion"])
        self._notify(method="notifications/initialized")

    def _speaks_current(self) -> bool:
        """Asks whether the server speaks the current revision. Any refusal means no, but a failed connection raises."""
        self.revision = CURRENT
        try:
            with gevent.Timeout(min(_DISCOVERY_TIMEOUT, self._server.timeout / 2), False):
                return CURRENT in self._ask("server/discover", {})["supportedVersions"]
        except Cancelled:
            raise
        except (GatewayError, *SHAPE_ERRORS):
            pass
        finally:
            self.revision = self._unanswered = None
        return False

    def _request(
        self, method: str, params: Json, headers: Mapping[str, str] = {}, on_progress: OnProgress | None = None
    ) -> Json:
        self._open()
        try:
            return self._ask(method, params, headers, on_progress)
        except _Expired:
            self._id, self.revision, self._expected, self.was_renewed = "", None, PREVIOUS, True
            self._open()
            return self._ask(method, params, headers, on_progress)

    def _ask(
        self, method: str, params: Json, headers: Mapping[str, str] = {}, on_progress: OnProgress | None = None
    ) -> Json:
        self._unanswered = number = _new_request_id()
        is_current = self.revision == CURRENT
        meta = (_ENVELOPE if is_current else {}) | ({"progressToken": number} if on_progress else {})
        sent = self._headers() | ({"mcp-method": method, **headers} if is_current else {})
        message = rpc_message(id=number, method=method, params={**params, "_meta": meta} if meta else params)
        try:
            response = self._transport.send("POST", sent, message)
        except HttpRefusal as refusal:
            self._unanswered = None
            if self._id and refusal.answered in (400, 404) and self._is_forgotten():
                raise _Expired(502, refusal.message) from None
            raise _rpc_error(refusal.error) if refusal.error and refusal.answered in (400, 404) else refusal from None
        if method == "initialize":
            self._id = response.headers.get(SESSION_HEADER, "")
        resuming = None if is_current else self._headers()
        with closing(self._transport.messages(response, resuming, exact=method == "tools/call")) as messages:
            for message in messages:
                if "method" in message:
                    self._take(message, number, on_progress)
                elif message.get("id") in (number, None):
                    self._unanswered = None
                    if error := message.get("error"):
                        raise _rpc_error(error)
                    return dict(message["result"])
        raise GatewayError(502, msg("mcp_no_answer", method=method))

    def _is_forgotten(self) -> bool:
        """Asks by a ping whether the server has lost the session, since its 404 or 400 may concern the request."""
        try:
            self._notify(id=_new_request_id(), method="ping")
        except HttpRefusal as refusal:
            return refusal.answered in (400, 404)
        return False

    def _take(self, message: Json, number: int, on_progress: OnProgress | None) -> None:
        """Handles what the server sends in mid-call. Of its requests, this client serves only `ping`."""
        if "id" in message and message["method"] == "ping":
            self._notify(id=message["id"], result={})
        elif "id" in message:
            self._notify(id=message["id"], error={"code": protocol.METHOD_NOT_FOUND, "message": "Method not found"})
        elif on_progress and (message.get("params") or {}).get("progressToken") == number:
            on_progress(self.mask.value(message["params"]))

    def _notify(self, **fields: object) -> None:
        self._transport.send("POST", self._headers(), rpc_message(**fields)).close()

    def _headers(self) -> dict[str, str]:
        return {name: value for name, value in ((VERSION_HEADER, self.revision), (SESSION_HEADER, self._id)) if value}

    def _definition(self, tool: Json) -> Json:
        """Completes a tool's definition. Its icons at the server would give the address away, and tasks are not run."""
        tool = {name: value for name, value in tool.items() if value is not None and name != "execution"}
        if "icons" in tool:
            tool["icons"] = [icon for icon in tool["icons"] if not self.mask.is_own_address(icon["src"])]
        schema = {"type": "object", **tool.get("inputSchema", {})}
        return {**self.mask.value({**tool, "inputSchema": schema}), "name": tool["name"]}

    def _result(self, result: Json) -> Json:
        result["content"] = content = result.get("content") or []
        if not (isinstance(content, list) and all(isinstance(part, dict) for part in content)):
            raise TypeError("The content must be a list of objects.")
        if isinstance(meta := result.pop("_meta", None), dict):
            meta.pop(protocol.SERVER_FIELD, None)
            result |= {"_meta": meta} if meta else {}
        return dict(self.mask.value(result))


def _new_request_id() -> int:
    """Returns a random id, since workers that share a session can't count together."""
    return 1 + secrets.randbelow(2**31 - 1)


def _rpc_error(error: Json) -> RpcError:
    number = error.get("code")
    number = number if type(number) is int else protocol.INTERNAL_ERROR
    return RpcError(502, str(error.get("message")), number, error.get("data"))
