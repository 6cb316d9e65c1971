"""What a history holds, and a target lacks, is applied before the request is sent."""

from types import SimpleNamespace

import pytest

from gateway.access.caller import Caller
from gateway.catalog.traits import resolve_traits
from gateway.dialects.messages.clearing import CLEARED_RESULT
from gateway.dialects.registry import CLIENT_DIALECTS
from gateway.dialects.wire import decode, encode
from gateway.neutral.degradations import Degradations
from gateway.neutral.errors import GatewayError
from gateway.neutral.target import Target
from gateway.relay.body import Body
from gateway.relay.context_management.editing import ClearingStore, ContextEditor
from gateway.relay.context_management.fitting import CONTEXT_FORMS
from gateway.relay.operations.generate import Generate
from gateway.relay.request import RelayRequest
from gateway.settings.providers import Deadlines, Provider
from gateway.store.state import SqliteState
from gateway.usage.tokenizer import rough_count
from tests.support.sending import translator

USER, ANSWER = {"role": "user", "content": "Hi"}, {"role": "assistant", "content": "Hello"}
#: Converted, another vendor's model, and any model at a provider that takes none of Anthropic's betas.
lacking = pytest.mark.parametrize(
    "target", [("chat", "m"), ("messages", "kimi-k2.5"), ("messages", "m", {"quirks": ["no_anthropic_betas"]})]
)
PROVIDER = Provider("p", {}, Deadlines(1, 1, 1, 1, 1))
CLAUDE = ("messages", "claude-sonnet-5-5")


@pytest.fixture(scope="module")
def state(tmp_path_factory):
    return SqliteState(tmp_path_factory.mktemp("state") / "state.db")


@pytest.fixture
def sent():
    def translate(target, **body):
        dialect, model, *traits = target
        source = "responses" if "input" in body else "messages"
        body = body if "input" in body else {"max_tokens": 2000, "messages": [USER], **body}
        request = RelayRequest(Generate, CLIENT_DIALECTS[source], Body(encode(body)), model, False, Caller("k"))
        target = Target("p", model, dialect, resolve_traits(model, [{"*": one} for one in traits]))
        made = translator().translate(request, target, PROVIDER)
        return decode(encode(made.body)), list(made.degradations)

    return translate


def tool(name, **fields):
    return {"name": name, "input_schema": {"type": "object"}, **fields}


def change(kind, name):
    given = {"type": "tool_reference", "name": name}
    if isinstance(name, dict):
        given = {"type": "tool_definition", "definition": name}
    return {"role": "system", "content": [{"type": f"tool_{kind}", "tool": given}]}


def names(body):
    return [one.get("function", one)["name"] for one in body.get("tools", ())]


@lacking
def test_a_thread_cannot_be_continued_where_there_are_none(sent, target):
    with pytest.raises(GatewayError, match="thread: this target holds no threads"):
        sent(target, thread={"type": "continue", "previous_message_id": "msg_1"})
    with pytest.raises(GatewayError, match=r"resumption\.token: only the provider"):
        sent(target, resumption={"type": "enabled", "token": "theirs"})
    body, named = sent(target, thread={"type": "create"})
    assert "thread" not in body and named == ["dropped:thread"]


@lacking
def test_a_compaction_block_replaces_what_precedes_it(sent, target):
    def block(summary):
        return {"type": "compaction", "content": summary}

    first = {"role": "assistant", "content": [block("First summary.")]}
    blocks = [{"type": "text", "text": "Gone"}, block("Last summary."), {"type": "text", "text": "Kept"}, block(None)]
    body, named = sent(target, messages=[USER, first, USER, {"role": "assistant", "content": blocks}, USER])

    summary, answer, question = body["messages"]
    assert (summary["role"], answer["role"], question) == ("user", "assistant", USER)
    assert "Last summary." in str(summary) and "First" not in str(body) and "Gone" not in str(body)
    assert answer["content"] in ("Kept", [{"type": "text", "text": "Kept"}])
    assert named == ["repaired:compaction_as_summary"]


def test_a_failed_compaction_replaces_nothing(sent):
    failed = {"role": "assistant", "content": [{"type": "compaction"}, {"type": "text", "text": "Hello"}]}
    assert sent(("chat", "m"), messages=[USER, failed, USER])[0]["messages"] == [USER, ANSWER, USER]


def test_a_summary_stays_apart_from_the_next_text_and_brings_its_tool_changes(sent):
    block = {"type": "compaction", "content": "Summary.", "tool_changes": change("removal", "a")["content"]}
    history = [{"role": "user", "content": [block, {"type": "text", "text": "Next"}]}]
    body, _ = sent(("chat", "m"), messages=history, tools=[tool("a"), tool("b")])
    assert "Summary.Next" not in str(body) and "Next" in str(body) and names(body) == ["b"]


@lacking
@pytest.mark.parametrize(
    ("changes", "offered"),
    [
        ([change("removal", "a")], ["b"]),
        ([change("removal", "a"), change("addition", "a")], ["a", "b"]),
        ([change("addition", tool("c")), change("removal", "b")], ["a", "c"]),
        ([change("addition", tool("c")), change("removal", "c")], ["a", "b"]),
        ([change("removal", "a"), change("removal", "b")], []),
    ],
)
def test_the_tools_are_those_in_force_at_the_end(sent, target, changes, offered):
    body, named = sent(target, messages=[USER, *changes], tools=[tool("a"), tool("b")], tool_choice={"type": "auto"})
    assert (names(body), body["messages"], named) == (offered, [USER], ["supplied:tool_changes"])
    assert ("tool_choice" in body) == bool(offered)


@pytest.mark.parametrize("block", [*change("removal", "a")["content"], {"type": "text", "text": "Old"}])
def test_the_cache_marker_of_a_removed_block_moves_to_the_one_before(sent, block):
    marker = {"cache_control": {"type": "ephemeral"}}
    gone = {"role": "system", "content": [block | marker], "clear_at": "next_user_message"}
    body, _ = sent(("messages", "claude-sonnet-4-6"), messages=[USER, gone, ANSWER, USER], tools=[tool("a")])
    assert body["messages"] == [{"role": "user", "content": [{"type": "text", "text": "Hi", **marker}]}, ANSWER, USER]


def test_an_older_claude_is_shown_a_deferred_tool_that_was_added(sent):
    history, tools = [USER, change("addition", "a")], [tool("a", defer_loading=True)]
    assert sent(("messages", "claude-sonnet-4-6"), messages=history, tools=tools)[0]["tools"] == [tool("a")]


def test_the_latest_effort_holds_and_passing_text_goes(sent):
    low, high = ({"role": "system", "output_config": {"effort": effort}} for effort in ("low", "high"))
    old, new = ({"role": "system", "content": text, "clear_at": "next_user_message"} for text in ("Old", "New"))
    history = [USER, low, old, ANSWER, USER, high, new]
    body, named = sent(("chat", "m"), messages=history, output_config={"effort": "medium"})
    assert body["reasoning_effort"] == "high" and "Old" not in str(body) and "New" in str(body)
    assert {"supplied:effort_change", "supplied:clear_at"} <= set(named)


def test_claude_gets_threads_and_changes_as_they_are(sent):
    asked = {
        "messages": [USER, change("removal", "a") | {"output_config": {"effort": "low"}}],
        "tools": [tool("a")],
        "thread": {"type": "continue", "previous_message_id": "msg_1"},
        "thinking": {"type": "between_tools"},
    }
    body, named = sent(CLAUDE, **asked)
    assert body | asked == body and not named


@lacking
def test_keeping_all_thinking_asks_for_nothing(sent, target):
    management = {"edits": [{"type": "clear_thinking_20251015", "keep": "all"}]}
    assert sent(target, context_management=management) == sent(target)


@pytest.mark.parametrize(
    ("target", "expected"),
    [
        (("responses", "gpt-5.5"), {"reasoning": {"effort": "none"}}),
        (("messages", "claude-sonnet-4-6"), {"thinking": {"type": "disabled"}}),
        (("messages", "deepseek-v4-pro"), {"thinking": {"type": "disabled"}}),
        (("messages", "claude-opus-5-5"), {"thinking": None, "output_config": {"effort": "low"}}),
    ],
)
def test_between_tools_turns_thinking_off(sent, target, expected):
    body, named = sent(target, thinking={"type": "between_tools"}, output_config={"effort": "high"})
    assert {name: body.get(name) for name in expected} == expected and "repaired:between_tools_as_disabled" in named


def function(name, **fields):
    return {"type": "function", "name": name, **fields}


def update(**tools):
    return {"type": "configuration_update", "tools": tools}


GROUP = {"type": "namespace", "name": "n", "tools": [function("x"), function("y")]}
FOUND = {"type": "tool_search_output", "call_id": "c", "tools": [function("f")]}


@pytest.mark.parametrize(
    ("items", "offered"),
    [
        ([update(remove=[function("a")], add=[{"definition": function("b")}])], ["n__x", "n__y", "b"]),
        ([update(remove=[function("x", namespace="n")])], ["a", "n__y"]),
        ([update(remove=[{"type": "namespace", "name": "n"}])], ["a"]),
        ([update(replace=[]), update(add=[{"reference": {"type": "namespace", "name": "n"}}])], ["n__x", "n__y"]),
        ([update(replace=[{"reference": function("a")}, {"definition": function("b")}])], ["a", "b"]),
        ([update(replace=[]), {"type": "additional_tools", "role": "developer", "tools": [function("b")]}], ["b"]),
        ([FOUND, update(remove=[function("f")])], ["a", "n__x", "n__y"]),
        ([update(replace=[])], []),
    ],
)
def test_configuration_updates_change_the_tools(sent, items, offered):
    body, named = sent(("chat", "m"), input=[USER, *items], tools=[function("a"), GROUP])
    assert names(body) == offered and "supplied:tool_changes" in named


def test_a_configuration_update_passes_only_to_a_model_that_takes_it(sent):
    form = {"type": "json_schema", "name": "answer", "schema": {"type": "object"}}
    item = update(remove=[function("a")]) | {"reasoning": {"effort": "high"}, "text": {"format": form}}
    asked = {"input": [item, USER], "tools": [function("a"), GROUP], "reasoning": {"effort": "low", "summary": "auto"}}

    body, _ = sent(("responses", "m"), **asked)
    assert (body["input"], body["tools"], body["text"]) == ([USER], [GROUP], {"format": form})
    assert body["reasoning"] == {"effort": "high", "summary": "auto"}
    body, named = sent(("responses", "m", {"history_updates": True}), **asked)
    assert body | asked == body and not named


@pytest.mark.parametrize(("allowed", "left"), [(["a", "b"], [["b"]]), (["a"], []), (None, [])])
def test_a_withdrawn_mcp_method_is_not_callable(sent, allowed, left):
    server = {"type": "mcp", "server_label": "s"}
    items, tools = [USER, update(remove=[server | {"name": "a"}])], [server | {"allowed_tools": allowed}]
    assert [
        one["allowed_tools"] for one in sent(("responses", "m"), input=items, tools=tools)[0].get("tools", ())
    ] == left


def edits(*given):
    return {"context_management": {"edits": list(given)}}


@pytest.mark.parametrize(
    ("body", "field"),
    [
        ({"context_management": []}, "context_management"),
        (edits({"type": "clear_tool_uses_20250919", "keep": 3}), r"edits\[0\].keep"),
        (edits({"type": "clear_tool_uses_20250919", "trigger": {"type": "tool_uses", "value": -1}}), "trigger.value"),
        (edits({"type": "compact_20260112", "instructions": 1}), "instructions"),
        (edits(*[{"type": "clear_thinking_20251015"}] * 17), "at most 16"),
        ({"compaction": {"type": "summarize"}, **edits()}, "can't be combined"),
        ({"messages": [{"role": "user", "content": [{"type": "compaction", "content": ""}]}]}, r"content\[0\].content"),
        ({"messages": [USER, change("addition", "unknown")]}, r"messages\[1\].content.tool"),
        (
            {"messages": [USER, change("removal", "a")], "tools": [tool("a")], "tool_choice": {"type": "any"}},
            "withdrawn",
        ),
        ({"input": [USER, update(add=[{"reference": function("unknown")}])]}, r"input\[1\].tools.add\[0\].reference"),
        (
            {
                "input": [USER, update(remove=[function("a")])],
                "tools": [function("a"), function("b")],
                "tool_choice": function("a"),
            },
            "withdrawn",
        ),
        ({"input": [USER, {"type": "configuration_update", "tools": [1]}]}, r"input\[1\].tools"),
        ({"input": "Hi", "context_management": [{"type": "compaction", "compact_threshold": "1"}]}, "threshold"),
    ],
)
def test_bad_input_is_refused_by_name(sent, body, field):
    with pytest.raises(GatewayError, match=field) as refusal:
        sent(("chat", "m"), **body)
    assert refusal.value.status == 400


def edited(state, messages, edit):
    body = {"messages": messages, **edits(edit)}
    asked = CONTEXT_FORMS["messages"].read(body, Degradations())
    editor = ContextEditor(
        asked.edits, ClearingStore(state), SimpleNamespace(count=rough_count), "conversation", remembers=False
    )
    editor.edit(body, Degradations())
    return [
        block for message in body["messages"] for block in message["content"] if type(block) is dict
    ], editor.applied


def use(name, thought=None):
    thinking = [{"type": "thinking", "thinking": thought, "signature": "s"}] if thought else []
    call = {"type": "tool_use", "id": name, "name": name, "input": {"path": "x"}}
    result = {"type": "tool_result", "tool_use_id": name, "content": "word " * 100}
    return [{"role": "assistant", "content": [*thinking, call]}, {"role": "user", "content": [result]}]


@pytest.mark.parametrize(
    ("options", "results", "inputs"),
    [
        ({}, "ab", ""),
        ({"keep": {"type": "tool_uses", "value": 1}}, "abcd", ""),
        ({"exclude_tools": ["a"], "clear_tool_inputs": True}, "b", "b"),
        ({"clear_tool_inputs": ["b"]}, "ab", "b"),
        ({"clear_at_least": {"type": "input_tokens", "value": 150}}, "ab", ""),
        ({"clear_at_least": {"type": "input_tokens", "value": 400}}, "", ""),
        ({"trigger": {"type": "tool_uses", "value": 5}}, "", ""),
        ({"trigger": None}, "", ""),
    ],
)
def test_the_options_decide_which_tool_uses_are_cleared(state, options, results, inputs):
    edit = {"type": "clear_tool_uses_20250919", "trigger": {"type": "tool_uses", "value": 4}, **options}
    blocks, applied = edited(state, [USER, *(message for name in "abcde" for message in use(name))], edit)
    assert "".join(one["tool_use_id"] for one in blocks if one.get("content") == CLEARED_RESULT) == results
    assert "".join(one["id"] for one in blocks if one.get("input") == {}) == inputs
    assert sum(one["cleared_tool_uses"] for one in applied) == len(results)


@pytest.mark.parametrize(
    ("keep", "kept", "turns"), [(None, "CD", 2), ({"type": "thinking_turns", "value": 2}, "BCD", 1)]
)
def test_thinking_is_cleared_by_whole_turns(state, keep, kept, turns):
    history = [USER, *use("a", "A"), ANSWER, USER, *use("b", "B"), ANSWER, USER, *use("c", "C"), *use("d", "D")]
    blocks, (applied,) = edited(state, history, {"type": "clear_thinking_20251015", "keep": keep})
    assert "".join(one.get("thinking", "") for one in blocks) == kept and applied["cleared_thinking_turns"] == turns
