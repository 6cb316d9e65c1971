"""Carries JSON-RPC messages to one MCP server and back, over streamable HTTP."""

from collections.abc import Callable, Generator, Iterator, Mapping

import gevent
import requests
import urllib3

from gateway.dialects.sse import FrameReader, data_of
from gateway.dialects.wire import decode_object, encode
from gateway.neutral.errors import GatewayError
from gateway.neutral.parts import Json
from gateway.outbound import OutboundSession
from gateway.settings.mcp import McpServer
from gateway.text import msg
from gateway.tools.mcp.masking import ServerMask

MAX_REPLY_BYTES = 16 << 20
_MAX_REFUSAL_BYTES = 1 << 16
#: Seconds before a stream is resumed: if the server names none, and at least.
_USUAL_RETRY, _LEAST_RETRY = 1.0, 0.05


class HttpRefusal(GatewayError):
    """The error for a status that is no success. `error` is the JSON-RPC error in its body, if there is one."""

    def __init__(self, status: int, error: object) -> None:
        is_key = status in (401, 403)
        why = msg("mcp_key_refused", status=status) if is_key else msg("mcp_bad_status", status=status)
        super().__init__(502, why)
        self.answered = status
        self.error = error if isinstance(error, dict) else None


class Transport:
    """The HTTP connection to one server, for one caller. It sends the server's own key and headers, and no client's."""

    def __init__(self, server: McpServer, resolve_key: Callable[[str], str], mask: ServerMask) -> None:
        self._server = server
        self._resolve_key = resolve_key
        self._mask = mask
        self._http = OutboundSession()

    def send(self, verb: str, headers: Mapping[str, str], message: Json | None = None) -> requests.Response:
        """Sends one HTTP request, and never repeats it."""
        sent = {"accept": "application/json, text/event-stream", "content-type": "application/json"}
        if self._server.key:
            self._mask.add(key := self._resolve_key(self._server.key))
            sent["authorization"] = f"Bearer {key}"
        sent |= {name.lower(): value for name, value in self._server.headers.items()} | dict(headers)
        data = encode(message) if message else None
        response = self._http.request(verb, self._server.url, data=data, headers=sent, stream=True)
        if response.status_code < 300:
            return response
        with response:
            is_json = "json" in response.headers.get("content-type", "").lower()
            body = response.raw.read(_MAX_REFUSAL_BYTES, decode_content=True) if is_json else b""
        raise HttpRefusal(response.status_code, (decode_object(body.decode(errors="replace")) or {}).get("error"))

    def messages(self, response: requests.Response, resuming: Mapping[str, str] | None, exact: bool) -> Generator[Json]:
        """Yields a reply's messages, with no decimal rounded if `exact`.

        With the headers for `resuming`, a stream whose events have ids is resumed if it ends or breaks.
        """
        reply = _Reply(exact)
        while True:
            try:
                with response:
                    yield from reply.messages(response)
            except urllib3.exceptions.HTTPError:
                if resuming is None or not reply.last_id:
                    raise
            if resuming is None or not reply.last_id:
                return
            gevent.sleep(reply.retry)
            response = self.send("GET", {**resuming, "last-event-id": reply.last_id})

    def close(self) -> None:
        self._http.close()


class _Reply:
    """Reads the reply to one request, which may take several responses."""

    def __init__(self, exact: bool) -> None:
        self.last_id, self.retry = "", _USUAL_RETRY
        self._exact = exact
        self._size = 0

    def messages(self, response: requests.Response) -> Iterator[Json]:
        streamed = "event-stream" in response.headers.get("content-type", "").lower()
        frames, pieces = FrameReader(), []
        while data := response.raw.read1(1 << 16, decode_content=True):
            self._size += len(data)
            if self._size > MAX_REPLY_BYTES:
                raise GatewayError(502, msg("reply_too_large", mib=MAX_REPLY_BYTES >> 20))
            if streamed:
                yield from map(self._decode, filter(bytes.strip, map(self._take, frames.feed(data))))
            else:
                pieces.append(data)
        if rest := (data_of(frames.rest()) if streamed else b"".join(pieces)).strip():
            try:
                yield self._decode(rest)
            except ValueError:
                if not streamed:  # a cut event is no message, and comes again if the stream is resumed
                    raise

    def _decode(self, data: bytes) -> Json:
        if (message := decode_object(data.decode(), self._exact)) is None:
            raise ValueError("A message must be a JSON object.")
        return message

    def _take(self, frame: bytes) -> bytes:
        for name, _, value in (line.partition(b":") for line in frame.split(b"\n")):
            if name == b"id":
                self.last_id = value.strip().decode("latin-1")
            elif name == b"retry" and value.strip().isdigit():
                self.retry = max(float(value) / 1000, _LEAST_RETRY)
        return data_of(frame)
