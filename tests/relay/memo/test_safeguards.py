"""Each way in which a late turn, a setting or the shared state can change what becomes of an old turn."""

import json
from unittest import mock

import pytest

from gateway.access.caller import OWNER
from gateway.dialects.reasoning_token import seal
from gateway.neutral.events import ReasoningEnd, ToolCallEnd, ToolCallStart
from gateway.neutral.parts import Reasoning
from gateway.relay.memo.turns import telling_tools
from gateway.relay.reasoning_store import ReasoningCollector, ReasoningStore
from gateway.store.errors import StoreError
from gateway.store.state import SqliteState
from tests.support.growing import Worker, settings_of
from tests.support.prompts import HISTORY, PDF, declare, request

TOOLS = ("read", "write", "bash")
ANSWER = [("assistant", "Done."), ("user", "Go on.")]
THOUGHT = {"type": "thinking", "thinking": "Hm.", "signature": "signed"}


class Pair:
    """A worker with the memo and one without, which must do the same with each request."""

    def __init__(self, client, provider, model="m", **traits):
        self.client, self.model, self.remembering, self.plain = client, model, Worker(), Worker(0)
        self.settings = settings_of(urls={provider: "http://127.0.0.1/v1"}, **traits)

    def body(self, count=6, steps=None, **fields):
        """A tool loop of so many steps, of which some may be given by their numbers."""
        items = [("user", "Begin. " * 2500)]
        for number in range(count):
            items += (steps or {}).get(number) or call(number)
        return request(self.client, "m", items, TOOLS, **fields)[1]

    def send(self, *bodies, **options):
        """Says whether the last was prepared without decoding it whole."""
        for data in (json.dumps(body).encode() for body in bodies):
            expected = self.plain.send(self.client, data, self.settings, self.model, **options)
            assert "error" not in expected
            assert self.remembering.send(self.client, data, self.settings, self.model, **options) == expected
        return self.remembering.decoded < len(data)


def call(number, name="read", *files):
    return [("call", f"call_{number}", name, {}), ("result", f"call_{number}", f"Result {number}.", *files)]


def with_turns(body, at, *turns):
    field = "input" if "input" in body else "messages"
    history = body[field]
    return body | {field: [*history[:at], *turns, *history[at:]]}


@pytest.mark.parametrize("words", [18_000, 22_000])
def test_a_prompt_that_first_nears_the_window_is_measured_with_its_old_turns(words):
    pair, steps = Pair("messages", "chat", context_window=40_000), {2: [("assistant", "old " * 5000), ("user", "Go.")]}
    pair.send(pair.body(6, steps, max_tokens=8000))
    pair.send(pair.body(7, steps | {6: [("assistant", "Ok."), ("user", "new " * words)]}, max_tokens=8000))


def test_documents_for_converse_are_named_after_those_of_old_turns():
    pair, steps = Pair("messages", "converse", "claude-sonnet-4-5"), {at: call(at, "read", PDF) for at in (6, 13)}
    pair.send(*(pair.body(count, steps) for count in range(5, 15)))


@pytest.mark.parametrize(("provider", "change"), [("chat", {"description": "New."}), ("responses", {"name": "new"})])
def test_a_late_turn_may_declare_a_tool(provider, change):
    pair, tool = Pair("responses", provider), declare("responses", ["added"])[0]
    adding = {"type": "additional_tools", "role": "developer", "tools": [tool]}
    pair.send(body := with_turns(pair.body(), 0, adding))
    pair.send(with_turns(body, 99, adding | {"tools": [tool | change]}))


def test_a_late_turn_may_withdraw_an_ordinary_tool():
    def change(kind, name):
        return {"role": "system", "content": [{"type": kind, "tool": {"type": "tool_reference", "name": name}}]}

    pair = Pair("messages", "chat")
    pair.send(body := with_turns(pair.body(), 1, change("tool_addition", "bash")))
    pair.send(with_turns(body, 99, change("tool_removal", "write")))


def test_a_namespace_leaves_an_ordinary_tool_its_name():
    pair, inner = Pair("responses", "chat"), declare("responses", ["list"])
    tools = [*declare("responses", ["files__list"]), {"type": "namespace", "name": "files", "tools": inner}]
    pair.send(pair.body(tools=tools))
    body = pair.body(7, tools=tools)
    body["input"][-2] |= {"namespace": "files", "name": "list"}
    pair.send(body)


def test_a_name_that_only_old_turns_still_use_is_restored_in_the_reply():
    pair, steps = Pair("messages", "chat"), {0: call(0, "a.b"), 2: call(2, "x.y")}
    pair.send(pair.body(6, steps | {5: call(5, "x.y")}), pair.body(6, steps), pair.body(6, steps))


def test_an_old_turn_takes_in_the_next_of_its_role_if_the_answer_between_them_is_blank():
    pair = Pair("chat", "messages")
    pair.send(*[pair.body(6, {4: [("assistant", " "), ("user", "Well?")]})] * 2)


def test_a_late_result_joins_its_old_call():
    pair = Pair("messages", "chat")
    steps = {0: [*call(0), call(99)[1]], 3: [call(3)[0], ("user", "Stop.")], 4: ANSWER, 5: ANSWER}
    pair.send(pair.body(6, steps), pair.body(7, steps | {6: [("assistant", "Well?"), call(3)[1]]}))


def test_a_late_output_moves_to_its_old_call_as_it_passes_through():
    pair, steps = Pair("responses", "responses", quirks=["paired_calls"]), {2: [call(2)[0], ("user", "Stop.")]}
    pair.send(pair.body(8, steps), pair.body(9, steps | {8: [*call(8), call(2)[1]]}))


@pytest.mark.parametrize(("client", "last"), [("messages", "call_2"), ("gemini", None)])
def test_a_call_that_repeats_an_id_or_has_none_gets_one_by_the_calls_before_it(client, last):
    pair = Pair(client, "chat")
    pair.send(pair.body())
    pair.send(pair.body(7, {6: [("call", last, "read", {}), ("result", last, "Again.")]}))


def test_thoughts_that_went_with_the_thinking_of_a_loop_return_once_it_has_ended():
    pair = Pair("responses", "messages", "claude-sonnet-4-5")
    sealed = {"type": "reasoning", "encrypted_content": seal([Reasoning("Hm.", "p/messages", {"signature": "s"})])}
    foreign = {"type": "reasoning", "summary": [{"type": "summary_text", "text": "Hm."}]}
    fields = {"reasoning": {"effort": "high"}, "tool_choice": "required"}
    for body in (pair.body(6, **fields), pair.body(7, {6: ANSWER}, **fields)):
        pair.send(with_turns(with_turns(body, 9, foreign), 5, sealed))


def test_a_loop_that_began_in_the_old_turns_without_a_thought_goes_on_without_thinking():
    pair = Pair("messages", "messages", "claude-sonnet-4-5")
    for last in (ANSWER, call(5)):
        body = pair.body(6, {1: ANSWER, 5: last}, thinking={"type": "enabled", "budget_tokens": 2000})
        body["messages"][1]["content"].insert(0, THOUGHT)
        pair.send(body)


def with_item_ids(pair):
    body = pair.body()
    body["input"][5]["id"] = "fc_1"
    return body


@pytest.mark.parametrize("order", [("", "fc_"), ("fc_", "")])
def test_an_old_id_follows_what_its_key_may_do_with_it_now(order):
    pair = Pair("responses", "responses")
    for withheld in order:
        pair.send(with_item_ids(pair), withheld=withheld)


def test_an_item_loses_its_id_with_the_reasoning_that_old_turns_end_in():
    pair, bare = Pair("responses", "responses"), {"type": "reasoning", "id": "rs_1", "summary": []}
    whole = {"type": "reasoning", "summary": [], "encrypted_content": "e"}
    pair.send(with_turns(with_turns(pair.body(), 9, whole), 5, bare))
    pair.send(with_turns(pair.body(), 5, bare))
    body = pair.body(7)
    body["input"][-2]["id"] = "fc_1"
    pair.send(with_turns(body, 5, bare))


def test_a_conversation_that_reasons_only_in_some_steps_is_remembered():
    pair = Pair("responses", "responses")
    body = pair.body(7)
    for at in (9, 5, 1):
        body = with_turns(body, at, {"type": "reasoning", "summary": [], "encrypted_content": "e"})
    assert pair.send(body, body)


def test_a_stage_that_edits_the_body_for_each_target_is_given_every_turn():
    def shout(body, target, degradations):
        for turn in body["messages"]:
            turn["content"] = turn["content"].replace("Result 2", word)
        return False

    pair = Pair("chat", "chat")
    for word in ("ONE", "TWO"):  # noqa: B007
        pair.send(pair.body(), prepare=shout)


def test_a_retry_without_reasoning_removes_that_of_old_turns():
    pair = Pair("messages", "messages")
    (body := pair.body())["messages"][5]["content"].insert(0, THOUGHT)
    pair.send(body)
    pair.send(body, strips=True)


def test_a_new_setting_reaches_the_old_turns():
    pair = Pair("chat", "chat", quirks=["reasoning_in_history"])
    for effort in ("none", "high"):
        body = pair.body(reasoning_effort=effort)
        for at in (1, 3, 7, 9, 11):
            body["messages"][at]["reasoning_content"] = "Hm."
        pair.send(body)


def test_the_first_seal_has_the_old_turns_cleaned_too():
    pair = Pair("messages", "messages")
    pair.send(body := with_turns(pair.body(), 5, {"role": "user", "content": []}))
    pair.send(with_turns(body, 99, {"role": "user", "content": f"What is {seal([])}?"}))


def test_thoughts_that_an_outage_kept_from_old_turns_return_after_it(tmp_path):
    pair, state = Pair("chat", "messages"), SqliteState(tmp_path / "state.db")
    store, collector = ReasoningStore(state), ReasoningCollector("one")
    thought = Reasoning("Hm.", "p/messages", {"signature": "signed"})
    collector([ReasoningEnd(thought), ToolCallStart("call_2", "read"), ToolCallEnd("{}")])
    store.keep(OWNER, collector)
    pair.remembering.services.translator.reasoning = pair.plain.services.translator.reasoning = store
    with mock.patch.object(state, "get", side_effect=StoreError("down")):
        pair.send(pair.body())
    pair.send(pair.body())
    assert pair.send(pair.body())


def test_forks_of_a_conversation_may_take_turns():
    pair = Pair("messages", "chat")
    for count in range(5, 14):
        spared = [pair.send(pair.body(count, {6: call(6, name)})) for name in TOOLS]
    assert any(spared)


def test_a_request_is_prepared_rightly_after_a_later_one_has_extended_its_conversation():
    pair = Pair("messages", "chat")
    pair.send(pair.body())
    data = json.dumps(pair.body(7)).encode()
    waiting = pair.remembering.read("messages", data)
    pair.send(pair.body(12))
    with mock.patch.object(pair.remembering, "read", return_value=waiting):
        assert pair.send(pair.body(7))
    assert pair.send(pair.body(13))


@pytest.mark.parametrize(
    ("client", "turn"),
    [
        ("messages", {"role": "user", "content": [{"type": "compaction", "content": "So far."}]}),
        ("messages", {"role": "user", "content": [{"type": "text", "text": "a", "cache_control": {"ttl": "1h"}}]}),
        ("chat", {"role": "system", "content": "", "tools": [{"type": "advisor", "model": "dear"}]}),
        ("responses", {"type": "item_reference", "id": "msg_1"}),
    ],
)
def test_a_turn_that_bears_on_the_whole_request_is_never_left_out(client, turn):
    body = with_turns(Pair(client, "chat").body(12), 9, turn)
    turns = Worker().read(client, json.dumps(body).encode()).abridged()[HISTORY[client]]
    assert turn in turns
    assert len(turns) < len(body[HISTORY[client]])


@pytest.mark.parametrize(
    "tool",
    [
        {"type": "web_search_20250305", "name": "web_search"},
        {"name": "a.b", "input_schema": {}},
        {"name": "later", "input_schema": {}, "defer_loading": True},
        {"type": "function", "function": {"name": "marked", "cache_control": {"type": "ephemeral"}}},
    ],
)
def test_only_ordinary_functions_before_the_last_are_left_out(tool):
    assert telling_tools([tool, *declare("messages", TOOLS)]) == [0, 3]


@pytest.mark.parametrize("provider", ["messages", "chat"])
def test_old_turns_that_stand_elsewhere_in_a_request_are_not_taken_for_its_history(provider):
    pair = Pair("messages", provider)
    known, other = pair.body(), pair.body(steps={2: ANSWER})
    assert pair.send(known, known)
    memory = pair.remembering.services.memo.recent.memory

    quoting = {"metadata": {"messages": known["messages"]}} | other

    assert not pair.send(quoting, quoting)
    assert pair.remembering.services.memo.recent.memory == memory


def test_a_history_is_found_after_other_mentions_of_its_name():
    pair = Pair("messages", "chat")
    body = {"metadata": {"user_id": "messages", "messages": {"of": ["messages"]}}} | pair.body()
    assert pair.send(body, body)
