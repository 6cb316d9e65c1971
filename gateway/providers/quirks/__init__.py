"""Small, named fixes for what one provider or model needs. The catalog says who has which.

A request quirk edits the body that is about to be sent, so it applies alike to requests that were converted and
to those that pass through. A schema quirk edits each JSON Schema in that body, and a name quirk replaces the names of
its tools. A header quirk edits the headers that go with it. A reply quirk filters events, so a reply that has one is
always rewritten.
"""

from collections.abc import Callable, Mapping
from functools import lru_cache

from gateway.dialects.converse.quirks import Quirk as ConverseQuirk
from gateway.neutral.degradations import Degradations
from gateway.neutral.events import Event
from gateway.neutral.parts import Json
from gateway.neutral.target import DIALECT_NAMES, Target
from gateway.providers.quirks import (
    bedrock,
    betas,
    fields,
    past_reasoning,
    sampling,
    search,
    system,
    thinking,
    tools,
    turns,
    vertex,
)
from gateway.providers.quirks.schemas import SCHEMA_QUIRKS, fit_schemas
from gateway.providers.quirks.think_tags import ReasoningTags, ThinkTags
from gateway.providers.quirks.tool_names import NAME_QUIRKS

RequestQuirk = Callable[[Json, Target, Degradations], None]
HeaderQuirk = Callable[[dict[str, str], Json, Degradations], None]
ReplyQuirk = Callable[[list[Event]], list[Event]]

_CHAT, _MESSAGES, _RESPONSES, _GEMINI = ("chat",), ("messages",), ("responses",), ("gemini",)
_ALL = _CHAT + _MESSAGES + _RESPONSES

#: Each with the dialects whose bodies it edits. They run in this order, however the settings list them: whether the
#: model thinks is settled before the quirks that depend on it.
REQUEST_QUIRKS: Mapping[RequestQuirk, tuple[str, ...]] = {
    turns.no_nulls: _CHAT,
    system.no_billing_header: _MESSAGES,
    system.no_system_turns: _MESSAGES,
    betas.no_anthropic_betas: _MESSAGES,
    bedrock.bedrock_claude: _MESSAGES,
    vertex.vertex_claude: _MESSAGES,
    vertex.vertex_gemini: _GEMINI,
    vertex.no_call_ids: _GEMINI,
    system.no_developer_role: _CHAT,
    system.no_late_system: _CHAT + _RESPONSES,
    system.one_system_message: _CHAT + _RESPONSES,
    tools.json_object_only: _CHAT,
    system.no_system_role: _CHAT,
    turns.paired_calls: _CHAT + _RESPONSES,
    turns.assistant_after_results: _CHAT,
    turns.marked_prefill: _CHAT,
    turns.no_prefill: (*_CHAT, *_MESSAGES, *_GEMINI),
    turns.string_content: _CHAT,
    turns.no_message_names: _CHAT,
    tools.short_call_ids: _CHAT,
    tools.nine_character_ids: (*_CHAT, "converse"),
    tools.plain_call_ids: _MESSAGES,
    thinking.thinking_type: _CHAT,
    thinking.adaptive_thinking: _CHAT,
    thinking.enable_thinking: _CHAT,
    thinking.template_thinking: _CHAT,
    thinking.reasoning_enabled: _CHAT,
    thinking.reasoning_object: _CHAT,
    thinking.effort_only: _CHAT,
    thinking.effort_or_thinking: _CHAT,
    thinking.no_effort: _CHAT + _RESPONSES,
    thinking.no_chat_effort: _CHAT,
    thinking.thinking_needs_stream: _CHAT,
    thinking.no_reasoning_with_tools: _CHAT,
    thinking.one_reasoning_format: _CHAT,
    tools.no_forced_tool: _ALL,
    tools.auto_tool_choice: _ALL,
    tools.no_required_tool: _CHAT,
    tools.no_named_tool: _CHAT,
    tools.forced_tool_without_thinking: _ALL,
    tools.tool_stream: _CHAT,
    tools.no_strict: _CHAT,
    search.search_tool: _CHAT,
    search.nested_search_tool: _CHAT,
    search.router_search_tool: _CHAT,
    search.enable_search: _CHAT,
    search.builtin_search: _CHAT,
    thinking.budget_conflicts: _MESSAGES,
    thinking.top_efforts_need_thinking: _MESSAGES,
    thinking.between_tools: _MESSAGES,
    thinking.drop_unbound_thinking: _MESSAGES,
    past_reasoning.reasoning_in_history: _CHAT + _MESSAGES,
    past_reasoning.reasoning_in_every_turn: _CHAT + _MESSAGES,
    past_reasoning.reasoning_with_calls: _CHAT + _MESSAGES,
    past_reasoning.keep_reasoning: _CHAT,
    past_reasoning.reasoning_as_tags: _CHAT,
    past_reasoning.reasoning_as_chunks: _CHAT,
    past_reasoning.reasoning_as_field: _CHAT,
    past_reasoning.no_reasoning_in_history: _CHAT,
    sampling.no_sampling: _ALL,
    sampling.no_sampling_while_reasoning: _ALL,
    sampling.no_sampling_with_effort: _ALL,
    sampling.temperature_or_top_p: _ALL,
    sampling.no_penalties: _CHAT + _GEMINI,
    sampling.no_logprobs: _CHAT,
    sampling.no_logit_bias: _CHAT,
    sampling.no_stop: (*_CHAT, "converse"),
    sampling.four_stops: _CHAT,
    sampling.random_seed: _CHAT,
    fields.max_completion_tokens: _CHAT,
    fields.max_tokens: _CHAT,
    fields.automatic_caching: _CHAT + _RESPONSES,
    fields.no_stream_options: _CHAT,
    fields.no_store: _CHAT,
    fields.no_metadata: _CHAT,
    fields.no_user: _CHAT + _RESPONSES,
    fields.no_openai_extras: _CHAT,
    fields.no_include: _RESPONSES,
    fields.sonar_presets: _RESPONSES,
}
_ID_QUIRKS = frozenset((tools.short_call_ids, tools.nine_character_ids, tools.plain_call_ids))
#: For the messages dialect, by name. A name that a request quirk has too is the other half of that quirk.
HEADER_QUIRKS: Mapping[str, HeaderQuirk] = {
    "first_anthropic_version": betas.first_anthropic_version,
    "no_anthropic_betas": betas.remove_beta_flags,
    "drop_unbound_thinking": thinking.add_binding_flag,
    "bedrock_claude": bedrock.fit_flags,
    "vertex_claude": vertex.fit_beta_flags,
}
#: Each with the dialects whose replies it filters. A provider that writes tags in the chat dialect usually has a
#: proper place for reasoning in the others, where its replies can then pass through untouched.
REPLY_QUIRKS: Mapping[str, tuple[Callable[[Target], ReplyQuirk], tuple[str, ...]]] = {
    "think_tags": (ThinkTags, DIALECT_NAMES),
    "chat_think_tags": (ThinkTags, _CHAT),
    "reasoning_tags": (ReasoningTags, _CHAT),
}

QUIRK_NAMES = frozenset(
    (*(quirk.__name__ for quirk in (*REQUEST_QUIRKS, *SCHEMA_QUIRKS)), *NAME_QUIRKS, *HEADER_QUIRKS, *REPLY_QUIRKS)
) | {quirk.value for quirk in ConverseQuirk}


def apply_request_quirks(body: Json, target: Target, degradations: Degradations) -> None:
    """A target that is known to have no web search is sent none, whatever its quirks."""
    if target.traits.web_search is False:
        search.remove_search(body, degradations)
    for quirk in _chosen(target.dialect, target.traits.quirks):
        quirk(body, target, degradations)
    fit_schemas(body, target, degradations)


def quirk_headers(passing: Mapping[str, str], body: Json, target: Target, degradations: Degradations) -> dict[str, str]:
    """The headers to send with a finished body, given those of the client's that pass through."""
    headers = dict(passing)
    if target.dialect == "messages":
        for name, quirk in HEADER_QUIRKS.items():
            if name in target.traits.quirks:
                quirk(headers, body, degradations)
        if target.beta and target.beta not in (flags := headers.get("anthropic-beta", "")):
            headers["anthropic-beta"] = f"{flags},{target.beta}".lstrip(",")
    return headers


def refuses_stops(target: Target) -> bool:
    return sampling.no_stop in _chosen(target.dialect, target.traits.quirks)


def renames_calls(target: Target) -> bool:
    """Whether a quirk replaces the ids of calls, and so gives one that repeats an earlier id a new one."""
    return not _ID_QUIRKS.isdisjoint(_chosen(target.dialect, target.traits.quirks))


def reply_quirks(target: Target) -> list[ReplyQuirk]:
    """New filters, for one reply."""
    named = [REPLY_QUIRKS[name] for name in target.traits.quirks if name in REPLY_QUIRKS]
    return [make(target) for make in dict.fromkeys(make for make, dialects in named if target.dialect in dialects)]


@lru_cache(maxsize=512)
def _chosen(dialect: str, names: tuple[str, ...]) -> tuple[RequestQuirk, ...]:
    return tuple(quirk for quirk, dialects in REQUEST_QUIRKS.items() if dialect in dialects and quirk.__name__ in names)
