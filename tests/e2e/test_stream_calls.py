"""Tool calls reach the client whole and apart, however the provider cut them up."""

import json

import pytest

from tests.support.answers import Say, chat_chunk, sse, typed
from tests.support.sdks import ask
from tests.support.streams import both_modes, converted_from, converted_pairs, edited, either, events, frames, post
from tests.support.upstream import Reply

TOOLS = ["read", "list"]
CALLS = (("call_a", "read", {"path": "a.txt"}), ("call_b", "list", {"path": "b/"}))
HEARD = [call[1:] for call in CALLS]
A, B = (json.dumps(call[2]) for call in CALLS)
CUT_OFF = '{"path": "a'


def piece(arguments, name=None, **fields):
    return {**fields, "function": {"arguments": arguments, **({"name": name} if name else {})}}


def chat_calls(deltas, finish="tool_calls"):
    return [*(chat_chunk({"tool_calls": pieces}) for pieces in deltas), chat_chunk({}, finish), sse("[DONE]")]


FRAGMENTS = {
    "interleaved": [
        [piece("", "read", index=0, id="call_a")],
        [piece("", "list", index=1, id="call_b")],
        [piece(A[:5], index=0)],
        [piece(B[:5], index=1)],
        [piece(B[5:], index=1), piece(A[5:], index=0)],
    ],
    "one delta and no index": [[piece(A, "read", id="call_a"), piece(B, "list", id="call_b")]],
    "no index and no id": [[piece(A, "read"), piece(B, "list")]],
    "interleaved by id": [
        [piece(A[:5], "read", id="call_a")],
        [piece(B[:5], "list", id="call_b")],
        [piece(A[5:], id="call_a")],
        [piece(B[5:], id="call_b")],
    ],
    "every index 0": [
        [piece(A[:5], "read", index=0, id="call_a")],
        [piece(A[5:], index=0)],
        [piece(B[:5], "list", index=0, id="call_b")],
        [piece(B[5:], index=0)],
    ],
    "name and id repeated": [
        [piece(A[:5], "read", index=0, id="call_a")],
        [piece(A[5:], "read", index=0, id="call_a")],
        [piece(B, "list", index=1, id="call_b")],
    ],
}


@pytest.mark.parametrize("shape", FRAGMENTS)
@converted_from("chat")
def test_fragments_of_parallel_calls_do_not_fuse(gateway, upstream, client, shape):
    upstream.reply(Reply(chat_calls(FRAGMENTS[shape])))
    heard = ask(gateway, client, "chat:m", True, TOOLS)
    assert (heard.calls, heard.stop) == (HEARD, "tool_use")


@pytest.mark.parametrize(
    ("client", "provider"),
    [(c, p) for p in ("messages", "responses") for c in ("messages", "chat", "responses", "gemini") if c != p],
)
def test_interleaved_blocks_and_items_do_not_fuse(gateway, upstream, client, provider):
    opening, content, ending = Say((), calls=CALLS).stream(provider)
    mixed = [frame for both in zip(content[:4], content[4:], strict=True) for frame in both]
    upstream.reply(Reply([*opening, *mixed, *ending]))
    assert ask(gateway, client, f"{provider}:m", True, TOOLS).calls == HEARD


@both_modes
@converted_from("chat")
def test_arguments_on_the_opening_chunk_arrive_and_none_means_an_empty_object(gateway, upstream, client, stream):
    pieces = [piece(A, "read", index=0, id="call_a"), piece("", "list", index=1, id="call_b")]
    whole = {"choices": [{"message": {"tool_calls": pieces}, "finish_reason": "tool_calls"}]}
    upstream.reply(either(chat_calls([[each] for each in pieces]), whole))
    assert ask(gateway, client, "chat:m", stream, TOOLS).calls == [HEARD[0], ("list", {})]


@converted_from("messages")
def test_input_on_a_block_start_arrives_and_none_means_an_empty_object(gateway, upstream, client):
    opening, _, ending = Say((), calls=CALLS).stream("messages")
    blocks = []
    for index, (name, given) in enumerate([HEARD[0], ("list", {})]):
        block = {"type": "tool_use", "id": f"toolu_{index}", "name": name, "input": given}
        blocks += [
            typed("content_block_start", index=index, content_block=block),
            typed("content_block_delta", index=index, delta={"type": "input_json_delta", "partial_json": ""}),
            typed("content_block_stop", index=index),
        ]
    upstream.reply(Reply([*opening, *blocks, *ending]))
    assert ask(gateway, client, "messages:m", True, TOOLS).calls == [HEARD[0], ("list", {})]


@pytest.mark.parametrize("provider", ["messages", "responses", "gemini"])
def test_chat_indexes_count_calls_from_zero(gateway, upstream, provider):
    upstream.reply(Say(thought="Hm.", calls=CALLS))
    deltas = [choice["delta"] for e in events(post(gateway, "chat", provider, True).content) for choice in e["choices"]]
    openings = [call for delta in deltas for call in delta.get("tool_calls", ()) if "id" in call]
    assert [(call["index"], call["function"]["name"]) for call in openings] == [(0, "read"), (1, "list")]


@both_modes
@pytest.mark.parametrize(
    ("client", "provider", "script", "reason"),
    [
        ("messages", "chat", (b'"finish_reason": "tool_calls"', b'"finish_reason": "stop"'), "tool_use"),
        ("chat", "messages", (b'"stop_reason": "tool_use"', b'"stop_reason": "end_turn"'), "tool_calls"),
        ("messages", "gemini", None, "tool_use"),
        ("chat", "gemini", None, "tool_calls"),
        ("messages", "responses", None, "tool_use"),
        ("chat", "responses", None, "tool_calls"),
    ],
)
def test_a_turn_with_calls_says_so_once_and_last(gateway, upstream, client, provider, script, reason, stream):
    upstream.reply(edited(Say(calls=CALLS), *script) if script else Say(calls=CALLS))
    told = [
        event["choices"][0]["finish_reason"] if client == "chat" else event.get("delta", event).get("stop_reason")
        for event in events(post(gateway, client, provider, stream).content)
        if event.get("type") != "message_stop"
    ]
    assert told == [*[None] * (len(told) - 1), reason]


def cut_call(provider, length=True):
    """A reply that stops inside a call's arguments."""
    say = Say(calls=[("call_a", "read", {"path": "a", "n": 12345})], length=length)
    escaped, rest = json.dumps(CUT_OFF)[1:-1].encode(), rb"\", \"n\": 12345}"
    if provider == "gemini":
        partial = [{"jsonPath": "$.path", "stringValue": "a", "willContinue": True}]
        parts = [{"text": "Hello"}, {"functionCall": {"name": "read", "partialArgs": partial, "willContinue": True}}]
        whole = {"candidates": [{"content": {"parts": parts}, "finishReason": "MAX_TOKENS"}]}
        return either([sse(whole)], whole)
    streamed = [frame for frame in frames(provider, say) if b": 12345" not in frame or escaped + rest in frame]
    streamed = [frame.replace(rest, b"").replace(escaped + rb"\"", escaped) for frame in streamed]
    if provider == "messages":  # its whole reply has no way to hold half an object
        return Reply(streamed)
    return either(streamed, json.loads(json.dumps(say.whole(provider)).encode().replace(rest, b"")))


@both_modes
@converted_pairs
def test_cut_off_arguments_end_in_length_and_are_never_completed(gateway, upstream, client, provider, stream):
    upstream.reply(cut_call(provider))
    heard = ask(gateway, client, f"{provider}:m", stream, TOOLS)
    assert (heard.text, heard.stop) == ("Hello", "length")
    if (client, stream) != ("messages", True):  # that SDK parses partial JSON by itself
        assert not any(isinstance(arguments, dict) for _, arguments in heard.calls)


@both_modes
@converted_from("chat")
def test_cut_off_arguments_are_length_even_if_the_provider_calls_them_finished(gateway, upstream, client, stream):
    upstream.reply(cut_call("chat", length=False))
    assert ask(gateway, client, "chat:m", stream, TOOLS).stop == "length"


@pytest.mark.parametrize("provider", ["messages", "gemini"])
@pytest.mark.parametrize("client", ["chat", "responses"])
def test_cut_off_arguments_in_history_do_not_end_the_conversation(gateway, upstream, client, provider):
    function, question = {"name": "read", "arguments": CUT_OFF}, {"role": "user", "content": "Hello"}
    history = {
        "chat": [
            {"role": "assistant", "tool_calls": [{"id": "call_a", "type": "function", "function": function}]},
            {"role": "tool", "tool_call_id": "call_a", "content": "Bad JSON"},
        ],
        "responses": [
            {"type": "function_call", "call_id": "call_a", **function},
            {"type": "function_call_output", "call_id": "call_a", "output": "Bad JSON"},
        ],
    }[client]
    upstream.reply(Say())
    field = "messages" if client == "chat" else "input"
    assert post(gateway, client, provider, False, **{field: [question, *history]}).status_code == 200
    body = upstream.last.body
    if provider == "messages":
        assert isinstance(body["messages"][1]["content"][0]["input"], dict)
    else:
        assert isinstance(body["contents"][1]["parts"][0]["functionCall"]["args"], dict)
