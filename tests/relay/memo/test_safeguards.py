"""Each way in which a late turn, a setting or the shared state can change what becomes of an old turn."""

import json
from unittest import mock

import pytest

from gateway.neutral.degradations import MAX_NAMES
from gateway.relay.memo.turns import telling_tools
from tests.support.growing import Worker
from tests.support.memo_pair import ANSWER, TOOLS, Pair, call, with_turns
from tests.support.prompts import HISTORY, PDF, declare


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


@pytest.mark.parametrize("client", ["messages", "chat", "responses", "gemini"])
def test_calls_that_pass_through_may_repeat_an_id(client):
    pair = Pair(client, client)
    steps = {at: [call(0)[0], ("result", "call_0", f"Result {at}.")] for at in range(12)}
    assert pair.send(*(pair.body(count, steps) for count in range(5, 12)))


@pytest.mark.parametrize(
    ("dialect", "quirk"), [("chat", "short_call_ids"), ("chat", "nine_character_ids"), ("messages", "plain_call_ids")]
)
def test_a_quirk_gives_a_call_that_repeats_an_old_id_a_new_one(dialect, quirk):
    pair, steps = Pair(dialect, dialect, quirks=[quirk]), {0: call("." * 50)}
    pair.send(pair.body(6, steps), pair.body(7, steps | {6: call(2)}))


def test_a_repeated_id_gets_a_new_one_where_a_provider_of_the_same_dialect_needs_conversion():
    pair = Pair("responses", "responses", openai_forms=False)
    tools = [*declare("responses", TOOLS), {"type": "custom", "name": "patch"}]
    pair.send(pair.body(6, tools=tools), pair.body(7, {6: call(2)}, tools=tools))


@pytest.mark.parametrize(
    ("provider", "step"),
    [("chat", [call(2)[0], ("user", "Stop.")]), ("chat", [*call(2), call(99)[1]]), ("converse", call(2, "read", PDF))],
    ids=["unanswered", "stray", "document"],
)
def test_a_step_that_bore_on_others_is_left_out_once_it_is_old(provider, step):
    pair = Pair("messages", provider, "claude-sonnet-4-5")
    assert pair.send(*(pair.body(count, {2: step}) for count in range(3, 12)))


def with_item_ids(pair):
    body = pair.body()
    body["input"][5]["id"] = "fc_1"
    return body


@pytest.mark.parametrize("order", [("", "fc_"), ("fc_", "")])
def test_an_old_id_follows_what_its_key_may_do_with_it_now(order):
    pair = Pair("responses", "responses")
    for withheld in order:
        pair.send(with_item_ids(pair), withheld=withheld)


def test_a_stage_that_edits_the_body_for_each_target_is_given_every_turn():
    def shout(body, target, degradations):
        for turn in body["messages"]:
            turn["content"] = turn["content"].replace("Result 2", word)
        return False

    pair = Pair("chat", "chat")
    for word in ("ONE", "TWO"):  # noqa: B007
        pair.send(pair.body(), prepare=shout)


def test_a_new_setting_reaches_the_old_turns():
    pair = Pair("chat", "chat", quirks=["reasoning_in_history"])
    for effort in ("none", "high"):
        body = pair.body(reasoning_effort=effort)
        for at in (1, 3, 7, 9, 11):
            body["messages"][at]["reasoning_content"] = "Hm."
        pair.send(body)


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


def test_a_cache_point_that_the_gateway_put_on_an_old_turn_moves_on():
    pair = Pair("chat", "converse", cache_markers=True, quirks=["cache_after_text"])
    pair.send(pair.body(6, {2: ANSWER}), pair.body(7, {2: ANSWER, 6: ANSWER}))


def test_a_marker_that_moves_back_to_a_text_finds_one_in_old_turns():
    pair = Pair("messages", "converse", cache_markers=True, quirks=["cache_after_text"])
    for steps in ({2: ANSWER, 5: [*call(5), ("user", "Also.")]}, {2: ANSWER}):
        body = pair.body(7, steps)
        for turn in (body["messages"][0], body["messages"][-1]):
            blocks = turn["content"] if type(turn["content"]) is list else [{"type": "text", "text": turn["content"]}]
            turn["content"] = [blocks[0] | {"cache_control": {"type": "ephemeral"}}]
        pair.send(body)


def test_the_turn_after_the_old_ones_may_vanish_so_that_two_of_one_role_meet():
    pair = Pair("chat", "messages")
    body = pair.body(6, {3: ANSWER, 4: ANSWER})
    pair.send(body)
    body["messages"][9]["content"] = " "
    pair.send(body)


def test_a_conversation_is_named_by_its_first_question_even_if_that_comes_late():
    pair = Pair("chat", "chat")
    for count in range(6, 14):
        body = pair.body(count, {2: [("assistant", "Well?"), ("user", "Read on.")]})
        body["messages"][0]["role"] = "system"
        is_spared = pair.send(body)
    assert is_spared


def test_a_number_in_a_tool_has_no_bearing_on_the_digest_of_the_system_prompt():
    pair = Pair("messages", "messages")
    body = pair.body(system="Be brief.")
    body["tools"][0]["input_schema"] = {"properties": {"size": {"maximum": 18446744073709552000}}}
    assert pair.send(body, body)


def test_a_loss_in_a_late_turn_is_no_longer_named_once_that_turn_is_gone():
    pair = Pair("messages", "chat")
    (body := pair.body())["messages"][-1]["extra"] = 1
    pair.send(body, pair.body())


def test_a_repair_counts_even_if_there_are_too_many_degradations_to_name_it():
    pair, unknown = Pair("messages", "chat"), {f"field_{number}": 1 for number in range(MAX_NAMES + 1)}
    steps = {3: [call(3)[0], ("user", "Stop.")], 4: ANSWER, 5: ANSWER}
    late = steps | {6: [("assistant", "Well?"), call(3)[1]]}
    pair.send(pair.body(6, steps, **unknown), pair.body(7, late, **unknown))
