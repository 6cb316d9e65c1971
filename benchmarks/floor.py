"""The floor: a tuned relay on the gateway's stack that does only what the workloads need to come out right.

It checks no key, keeps no record and handles no error. It passes chat and messages through, and converts messages to
chat. A model named `via-messages` goes to the provider's messages dialect, and any other to chat.
"""

import http.client
from collections.abc import Iterator
from typing import Any

import flask
import requests
import urllib3
from msgspec import Raw, Struct, json

from benchmarks.framing import Unchunker

Json = dict[str, Any]

_SSE = "text/event-stream"
_DELTA = (
    b'event: content_block_delta\ndata: {"type":"content_block_delta","index":0,'
    b'"delta":{"type":"text_delta","text":%b}}\n\n'
)
_ENDING = (
    b'event: message_delta\ndata: {"type":"message_delta","delta":{"stop_reason":"end_turn"},"usage":%b}\n\n'
    b'event: message_stop\ndata: {"type":"message_stop"}\n\n'
)


class Said(Struct):
    content: str | None = None


class Choice(Struct):
    delta: Said | None = None
    message: Said | None = None


class Usage(Struct):
    prompt_tokens: int = 0
    completion_tokens: int = 0

    def for_messages(self) -> Json:
        return {"input_tokens": self.prompt_tokens, "output_tokens": self.completion_tokens}


class Completion(Struct):
    choices: list[Choice]
    usage: Usage | None = None


_completion = json.Decoder(Completion).decode
_fields = json.Decoder(dict[str, Raw]).decode


class _Bursts(http.client.HTTPResponse):
    """urllib3 has a cost for each `read1`, so one call gives a whole burst of chunks. Only streams are read by it."""

    def begin(self) -> None:
        super().begin()
        self._chunks = Unchunker()

    def read1(self, n: int = -1) -> bytes:
        content = b""
        while not (content or self._chunks.ended):
            if not (received := self.fp.read1(1 << 16)):
                raise ConnectionResetError
            content = self._chunks.feed(received)
        if self._chunks.ended:
            self.close()
        return content


class Upstream:
    """Calls the adapter with prepared requests, which skips a session's work on proxies, cookies and redirects."""

    def __init__(self, url: str) -> None:
        connection = type("Connection", (urllib3.connection.HTTPConnection,), {"response_class": _Bursts})
        pool = type("Pool", (urllib3.HTTPConnectionPool,), {"ConnectionCls": connection})
        self._adapter = requests.adapters.HTTPAdapter(pool_maxsize=1024)
        self._adapter.poolmanager.pool_classes_by_scheme = {"http": pool}
        self.chat = requests.Request("POST", f"{url}/v1/chat/completions").prepare()
        self.messages = requests.Request("POST", f"{url}/v1/messages").prepare()

    def post(self, blank: requests.PreparedRequest, fields: Json) -> Any:
        request = blank.copy()
        request.body = body = json.encode(fields | {"model": "mock"})
        request.headers["Content-Length"] = str(len(body))
        return self._adapter.send(request, stream=True, timeout=300).raw


def create_app(provider_url: str) -> flask.Flask:
    app, upstream = flask.Flask(__name__), Upstream(provider_url)

    @app.get("/health")
    def health() -> str:
        return "ok"

    @app.post("/v1/chat/completions")
    def chat() -> flask.Response:
        return _as_it_is(upstream.post(upstream.chat, _fields(flask.request.get_data(cache=False))))

    @app.post("/v1/messages")
    def messages() -> flask.Response:
        data = flask.request.get_data(cache=False)
        fields = _fields(data)
        if json.decode(fields["model"]) == "via-messages":
            return _as_it_is(upstream.post(upstream.messages, fields))
        request = json.decode(data)
        reply = upstream.post(upstream.chat, _chat_request(request))
        if request["stream"]:
            return flask.Response(_message_events(reply), content_type=_SSE)
        return flask.Response(_message(_completion(reply.read())), content_type="application/json")

    return app


def _as_it_is(reply: Any) -> flask.Response:
    if reply.chunked:
        return flask.Response(iter(reply.read1, b""), content_type=_SSE)
    return flask.Response(reply.read(), content_type="application/json")


def _chat_request(request: Json) -> Json:
    turns = [{"role": "system", "content": part["text"]} for part in request.get("system", [])]
    for turn in request["messages"]:
        if type(turn["content"]) is str:
            turns.append(turn)
            continue
        said, calls = None, []
        for block in turn["content"]:
            if (kind := block["type"]) == "tool_result":
                turns.append({"role": "tool", "tool_call_id": block["tool_use_id"], "content": block["content"]})
            elif kind == "tool_use":
                function = {"name": block["name"], "arguments": json.encode(block["input"]).decode()}
                calls.append({"type": "function", "id": block["id"], "function": function})
            elif kind == "text":
                said = block["text"]
        if said or calls:
            turns.append({"role": turn["role"], "content": said, "tool_calls": calls})
    functions = [{"type": "function", "function": tool} for tool in request.get("tools", ())]
    return {"messages": turns, "tools": functions, "stream": request["stream"]}


def _message(completion: Completion) -> bytes:
    parts = [{"type": "text", "text": choice.message.content} for choice in completion.choices if choice.message]
    usage = (completion.usage or Usage()).for_messages()
    return json.encode({"type": "message", "stop_reason": "end_turn", "content": parts, "usage": usage})


def _message_events(reply: Any) -> Iterator[bytes]:
    """The mock puts each event in a chunk of its own, so a burst never ends within one."""
    usage = Usage()
    for burst in iter(reply.read1, b""):
        events = []
        for line in burst.removesuffix(b"data: [DONE]\n\n").split(b"\n\n")[:-1]:
            completion = _completion(line[len(b"data: ") :])
            if not completion.choices:
                usage = completion.usage or usage
            elif (said := completion.choices[0].delta) and said.content:
                events.append(_DELTA % json.encode(said.content))
        yield b"".join(events)
    yield _ENDING % json.encode(usage.for_messages())
