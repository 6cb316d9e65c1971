"""Shapes that users have reported from real servers, and that no recording holds."""

import json

import pytest

from gateway.dialects.gemini.usage import read_usage
from tests.support.answers import Say, chat_chunk, sse, typed
from tests.support.gateway import hello
from tests.support.sdks import ask, client
from tests.support.streams import ended_properly, ending_error, events, open_stream, post, read_until, tune
from tests.support.upstream import CUT, STALL, Reply, json_reply

VALUE = {"path": "a b.txt"}
A = json.dumps(VALUE)
USAGE = {"prompt_tokens": 9, "completion_tokens": 2, "prompt_tokens_details": {"cached_tokens": 0}}


def piece(arguments, name=None, index=0, **fields):
    return {"index": index, **fields, "function": {"arguments": arguments, "name": name}}


def opened(arguments="", **fields):
    return piece(arguments, "read", **{"id": "call_a", **fields})


def calls_heard(gateway, upstream, provider, frames):
    upstream.reply(Reply(frames))
    heard = ask(gateway, "gemini", f"{provider}:m", True, ["read"])
    return heard.calls


CHAT = {
    "an empty object first": [opened("{}"), piece(A[:5]), piece(A[5:])],
    "an empty object last": [opened(A), piece("{}")],
    "all again at the end": [opened(A[:5]), piece(A[5:]), opened(A.replace(": ", ":"))],
    "all so far in each piece": [opened(A[:2]), piece(A[:8]), piece(A[:12]), piece(A)],
    "encoded twice": [opened(json.dumps(A)[:7]), piece(json.dumps(A)[7:])],
    "a new id on each piece": [opened(A[:5]), opened(A[5:], id="call_b")],
    "arguments at another index": [opened(), piece(A[:5], index=1), piece(A[5:], index=1)],
    "the same call at two indexes": [opened(A), opened(A, index=1)],
    "the name at one index and all at the next": [opened(), opened(A, index=1)],
    "a name in parts and no id": [piece("", "re"), piece("", "ad"), piece(A)],
    "the word null before and after": [opened("null"), piece(A), piece("null")],
}


@pytest.mark.parametrize("shape", CHAT)
def test_one_chat_call_arrives_once_and_whole(gateway, upstream, shape):
    frames = [*(chat_chunk({"tool_calls": [each]}) for each in CHAT[shape]), chat_chunk({}, "tool_calls")]
    assert calls_heard(gateway, upstream, "chat", frames) == [("read", VALUE)]


def test_different_calls_that_share_an_id_stay_two(gateway, upstream):
    frames = [chat_chunk({"tool_calls": [opened(A), opened('{"path": "b"}', index=1)]}, "tool_calls")]
    assert calls_heard(gateway, upstream, "chat", frames) == [("read", VALUE), ("read", {"path": "b"})]


@pytest.mark.parametrize("pieces", [('{"code": "let x=', "null", ';"}'), ('{"code":', "null", "}")])
def test_the_token_null_inside_arguments_stays(gateway, upstream, pieces):
    frames = [chat_chunk({"tool_calls": [opened(), *map(piece, pieces)]}, "tool_calls")]
    assert calls_heard(gateway, upstream, "chat", frames) == [("read", json.loads("".join(pieces)))]


def test_calls_with_no_id_at_one_index_keep_their_names(gateway, upstream):
    frames = [chat_chunk({"tool_calls": [each]}) for each in (piece("", "list"), piece(A, "read"))]
    frames.append(chat_chunk({}, "tool_calls"))
    assert calls_heard(gateway, upstream, "chat", frames) == [("list", {}), ("read", VALUE)]


def test_calls_that_were_only_announced_at_the_limit_are_cut(gateway, upstream):
    announced = [opened(id=f"call_{n}", index=n, arguments=A * (n == 1)) for n in range(4)]
    upstream.reply(Reply([chat_chunk({"tool_calls": announced}, "length")]))
    output = events(post(gateway, "responses", "chat", True).content)[-1]["response"]["output"]
    assert [item["arguments"] for item in output if item["status"] == "completed"] == ["{}", A]


@pytest.mark.parametrize("last", [VALUE, {}])
def test_the_last_call_of_a_whole_messages_reply_at_its_limit_is_cut(gateway, upstream, last):
    upstream.reply(Say(text=(), calls=[("a", "read", VALUE), ("b", "write", last)], length=True))
    heard = ask(gateway, "gemini", "messages:m", False, ["read", "write"])
    assert (heard.calls, heard.stop) == ([("read", VALUE)], "length")


def test_usage_and_done_alone_are_no_answer(gateway, upstream):
    upstream.reply(Reply([chat_chunk({"role": "assistant"}), chat_chunk(usage=USAGE), sse("[DONE]")]))
    response = post(gateway, "messages", "chat", True)
    assert (response.status_code, "sent no answer" in response.text) == (502, True)


@pytest.mark.parametrize("asked", [{"n": 2}, {"logprobs": True}])
def test_a_reply_that_events_cannot_hold_is_not_rewritten_for_its_think_tags(gateway, upstream, asked):
    whole = Say().whole("chat")
    whole["choices"].append({**whole["choices"][0], "index": 1, "logprobs": {"content": []}})
    upstream.reply(json_reply(whole))
    assert gateway.post(*hello("chat", "chat:qwen3-32b", **asked)).json() == whole


@pytest.mark.parametrize("say", [Say(length=True), Say(text=())], ids=["cut", "empty"])
def test_a_streamed_compaction_with_no_whole_summary_is_a_failure_in_the_books_too(gateway, upstream, say):
    upstream.reply(say)
    asked = [{"role": "user", "content": "Hi"}, {"type": "compaction_trigger"}]
    response = post(gateway, "responses", "chat", True, input=asked)
    assert "no complete summary" in ending_error("responses", response.content)["message"]
    assert gateway.record(response)["status"] == "error"


def start(call_id="a", given=None):
    block = {"type": "tool_use", "id": call_id, "name": "read", "input": given or {}}
    return typed("content_block_start", index=0, content_block=block)


def delta(text, index=0):
    return typed("content_block_delta", index=index, delta={"type": "input_json_delta", "partial_json": text})


@pytest.mark.parametrize(
    ("blocks", "count"),
    [
        ([start(), delta(A, index=1)], 1),
        ([start(), typed("content_block_stop", index=0), delta(A)], 1),
        ([start(), delta("{}"), delta(A)], 1),
        ([start("a", VALUE), start("b", VALUE)], 2),
    ],
    ids=["another index", "after the stop", "an empty object first", "one index and no stop"],
)
def test_misplaced_input_is_not_taken_for_none(gateway, upstream, blocks, count):
    opening, _, ending = Say().stream("messages")
    assert calls_heard(gateway, upstream, "messages", [*opening, *blocks, *ending]) == [("read", VALUE)] * count


def responses_call(streamed):
    item = {"type": "function_call", "id": "fc_1", "call_id": "call_a", "name": "read", "arguments": A}
    return [
        typed("response.output_item.added", output_index=0, item={**item, "arguments": ""}),
        typed("response.function_call_arguments.delta", output_index=0, delta=streamed),
        typed("response.function_call_arguments.done", output_index=0, arguments=A),
        typed("response.completed", response={"output": [item]}),
    ]


@pytest.mark.parametrize("streamed", ['{"path":"a b', '{"path":"a b.txt"}', "{}"])
def test_final_arguments_that_are_spaced_differently_complete_the_deltas(gateway, upstream, streamed):
    assert calls_heard(gateway, upstream, "responses", responses_call(streamed)) == [("read", VALUE)]


def test_final_arguments_are_never_spliced_onto_different_deltas(gateway, upstream):
    upstream.reply(Reply(responses_call('{"path": "zz')))
    assert "two different" in ending_error("chat", post(gateway, "chat", "responses", True).content)["message"]


@pytest.mark.parametrize("dialect", ["messages", "chat"])
def test_a_running_total_does_not_make_a_cut_stream_whole(gateway, upstream, dialect):
    running = [chat_chunk({"content": text}, usage=USAGE) for text in ("Hel", "lo")]
    upstream.reply(Reply([*running, sse("[DONE]")]), Reply([*running, chat_chunk(usage=USAGE), sse("[DONE]")]))
    assert "before it was complete" in ending_error(dialect, post(gateway, dialect, "chat", True).content)["message"]
    assert ask(gateway, dialect, "chat:m", True).text == "Hello"


@pytest.mark.parametrize("fault", [CUT, STALL], ids=["cut", "stall"])
def test_a_stop_reason_on_every_chunk_does_not_hide_a_break(gateway, upstream, fault):
    tune(gateway, upstream, idle_timeout=2)
    upstream.reply(Reply([chat_chunk({"content": "Hel"}, "stop"), chat_chunk({"content": "lo"}, "stop"), fault]))
    assert ending_error("messages", post(gateway, "messages", "chat", True).content)


def test_a_stop_reason_on_every_chunk_neither_cuts_a_long_answer_nor_holds_it_back(gateway, upstream):
    tune(gateway, upstream, idle_timeout=2)
    words = [step for n in range(6) for step in (chat_chunk({"content": f"w{n}"}, "stop"), 0.5)]
    upstream.reply(Reply([*words, sse("[DONE]")]), Reply([words[0], words[2], STALL]))
    assert ask(gateway, "messages", "chat:m", True).text == "w0w1w2w3w4w5"
    with open_stream(gateway, "chat", "chat") as response:
        assert b"error" not in read_until(response, b"w0")


def test_the_word_null_is_no_stop_reason(gateway, upstream):
    upstream.reply(Reply([chat_chunk({"content": "Hel"}, "null"), chat_chunk({"content": "lo"}, "stop")]))
    assert ask(gateway, "messages", "chat:m", True).text == "Hello"


@pytest.mark.parametrize(("total", "output"), [(40, 30), (60, 50)])
def test_gemini_thoughts_are_counted_once(total, output):
    counts = {"promptTokenCount": 10, "candidatesTokenCount": 30, "thoughtsTokenCount": 20, "totalTokenCount": total}
    assert read_usage(counts).output_tokens == output


def test_a_whole_messages_reply_to_a_stream_request_keeps_every_block(gateway, upstream):
    whole = Say(thought="Hm.", calls=[("call_a", "read", VALUE)]).whole("messages")
    whole["content"].insert(1, {"type": "server_tool_use", "id": "s", "name": "web_search", "input": {"query": "q"}})
    upstream.reply(json_reply(whole))
    asked = {"model": "messages:m", "max_tokens": 9, "messages": [{"role": "user", "content": "Hi"}]}
    with client("messages", gateway.url).messages.stream(**asked) as stream:
        message = stream.get_final_message().model_dump(exclude_none=True)
    assert (message["content"], message["stop_reason"]) == (whole["content"], "tool_use")


def test_a_whole_responses_reply_to_a_stream_request_keeps_every_item(gateway, upstream):
    whole = Say(thought="Hm.", calls=[("call_a", "read", VALUE)]).whole("responses")
    whole["output"].insert(1, {"type": "web_search_call", "id": "ws_1", "status": "completed"})
    upstream.reply(json_reply(whole))
    told = events(post(gateway, "responses", "responses", True).content)
    done = [event["item"] for event in told if event["type"] == "response.output_item.done"]
    assert done == told[-1]["response"]["output"] == whole["output"]


def test_a_whole_gemini_reply_to_a_stream_request_keeps_every_part(gateway, upstream):
    whole = Say().whole("gemini")
    whole["candidates"][0]["content"]["parts"].append({"executableCode": {"language": "PYTHON", "code": "1"}})
    upstream.reply(json_reply(whole))
    body = post(gateway, "gemini", "gemini", True).content
    assert events(body) == [whole] and ended_properly("gemini", body)
