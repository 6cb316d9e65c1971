"""Each way in which a late turn, a setting or the shared state can change the reasoning in old turns."""

from unittest import mock

import pytest

from gateway.access.caller import OWNER
from gateway.dialects.reasoning_token import seal
from gateway.neutral.degradations import MAX_NAMES
from gateway.neutral.events import ReasoningEnd, ToolCallEnd, ToolCallStart
from gateway.neutral.parts import Reasoning
from gateway.relay.reasoning_store import ReasoningCollector, ReasoningStore
from gateway.store.errors import StoreError
from gateway.store.state import SqliteState
from tests.support.memo_pair import ANSWER, THOUGHT, Pair, call, with_turns
from tests.support.prompts import declare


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


def test_a_retry_without_reasoning_removes_that_of_old_turns():
    pair = Pair("messages", "messages")
    (body := pair.body())["messages"][5]["content"].insert(0, THOUGHT)
    pair.send(body)
    pair.send(body, strips=True)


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


@pytest.mark.parametrize("unknown", [0, MAX_NAMES + 1])
def test_thoughts_that_a_loop_without_thinking_lost_in_old_turns_return_once_it_has_ended(unknown):
    pair = Pair("messages", "converse", "claude-sonnet-4-5", quirks=["anthropic_fields"])
    thought = THOUGHT | {"signature": seal([Reasoning("Hm.", "p/converse", {"signature": "s"})])}
    for body in (pair.body(6), pair.body(7, {6: ANSWER})):
        body["messages"][3] |= {f"field_{number}": 1 for number in range(unknown)}
        body["messages"][5]["content"].insert(0, thought)
        pair.send(body | {"thinking": {"type": "disabled"}})


def test_a_foreign_thought_in_old_turns_turns_thinking_off_for_a_new_loop_that_has_none():
    pair = Pair("messages", "messages")
    for count in (6, 7):
        body = pair.body(count, dict.fromkeys((0, 3, 5), ANSWER), thinking={"type": "enabled", "budget_tokens": 2000})
        body["messages"][5]["content"].insert(0, THOUGHT | {"signature": seal([Reasoning("Hm.", "other/chat")])})
        body["messages"][9]["content"].insert(0, THOUGHT)
        pair.send(body)


@pytest.mark.parametrize("place", ["system", "tools"])
def test_a_seal_that_is_only_quoted_has_the_same_turns_cleaned(place):
    pair, blank = Pair("messages", "messages"), {"role": "user", "content": []}
    body = with_turns(pair.body(), 5, blank)
    quoting = {"system": seal([]), "tools": [*declare("messages", ["grep"], description=seal([])), *body["tools"]]}
    pair.send(body, body := body | {place: quoting[place]}, with_turns(body, 99, blank))
