"""Turns a client's request into the body for one target: passed through within a dialect, else converted."""

from dataclasses import dataclass, field
from functools import partial

from msgspec.structs import replace

from gateway.dialects.choices import CHOICE_FORMS, MAX_CHOICES
from gateway.dialects.file_labels import correct_labels
from gateway.dialects.history import fit_identifiers, pair_calls
from gateway.dialects.params import with_named_effort, write_params
from gateway.dialects.reasoning_token import PREFIX
from gateway.dialects.references import IdChanges
from gateway.dialects.registry import PROVIDER_DIALECTS
from gateway.dialects.repair.events import RecoveredCalls
from gateway.dialects.repair.tools import OfferedTools
from gateway.dialects.stop_sequences import StopSequences
from gateway.dialects.unsupported import drop_tools, replace_files
from gateway.dialects.wire import CHOICE_FIELDS
from gateway.neutral.degradations import Degradations
from gateway.neutral.errors import Unconvertible
from gateway.neutral.parts import Json, Reasoning, ToolCall
from gateway.neutral.target import Target
from gateway.providers.quirks import ReplyQuirk, apply_request_quirks, quirk_headers, refuses_stops, reply_quirks
from gateway.providers.quirks.shapes import table
from gateway.providers.quirks.tool_names import fit_tool_names, has_name_quirk
from gateway.relay.call_repair import CallNumberer, CallRestorer, offered_in_body, offered_in_request
from gateway.relay.context_management.fitting import fit_history
from gateway.relay.output_limit import OutputLimit, lower_limit
from gateway.relay.reasoning_store import ReasoningCollector, ReasoningStore
from gateway.relay.rejected_reasoning import RejectedReasoning
from gateway.relay.request import RelayRequest
from gateway.relay.yielding import with_yielding_history, yield_if_large, yielding_list
from gateway.settings.providers import CLIENT_AUTH, Provider

_SEAL_MARK = PREFIX.encode()
_BEYOND_EVENTS = ("logprobs", "top_logprobs", "responseLogprobs", "response_logprobs", "audio")


@dataclass(slots=True)
class Translation:
    """A request as it is sent to one target, and what its reply must go through."""

    body: Json
    degradations: Degradations
    #: What the reply's events must go through.
    filters: list[ReplyQuirk] = field(default_factory=list)
    #: Whether the reply can go to the client as it comes.
    passes: bool = False
    reasoning: ReasoningCollector | None = None
    #: The tools to which the reply's calls are fitted.
    tools: OfferedTools | None = None
    #: Those of the client's headers that go on to the target, and any that a quirk adds.
    headers: dict[str, str] = field(default_factory=dict)
    #: The path of a method other than the dialect's usual one.
    path: str | None = None
    #: The names that the client knows, by those that the target is given in their place.
    renamed: dict[str, str] = field(default_factory=dict)


class Translator:
    """Makes the body that is sent to a target, and restores or removes reasoning state on the way."""

    def __init__(self, reasoning: ReasoningStore, rejected: RejectedReasoning) -> None:
        self.reasoning = reasoning
        self.rejected = rejected

    def state_version(self, request: RelayRequest, target: Target) -> tuple[object, ...]:
        """A value that changes whenever the shared state may give the same turns another translation.

        The thoughts that are kept for a client are forgotten when any provider refuses them.
        """
        refusals = self.rejected.latest(target if request.dialect.has_state_slot else None)
        return refusals, self.rejected.outages, self.reasoning.outages

    def translate(
        self,
        request: RelayRequest,
        target: Target,
        provider: Provider,
        *,
        conversation: str | None = None,
        ids: IdChanges | None = None,
        held: frozenset[str] = frozenset(),
        call_ids: frozenset[str] = frozenset(),
        strip_reasoning: bool = False,
        needs_events: bool = False,
        output_limit: OutputLimit | None = None,
    ) -> Translation:
        """The body to send, and what its reply must go through.

        `ids` are those to replace or leave out, and `held` those that the target's provider holds. `call_ids` are
        taken, even if the body holds no such call. With `strip_reasoning`, no reasoning state is sent at all. With
        `needs_events`, the reply is decoded even where it could pass through.
        """
        upstream, same = PROVIDER_DIALECTS[target.dialect], passes_through(request, target)
        translation = Translation(request.body.take(), Degradations(), reply_quirks(target))
        degradations = translation.degradations
        quirk_count = len(translation.filters)
        if request.prepare:
            needs_events |= request.prepare(translation.body, target, degradations)
        fit_history(request, translation.body, target, degradations)
        has_new_seals = self.rejected.blank_out(translation.body, target) or request.prepare is not None
        needs_one = not same or needs_events or target.traits.choices is False
        _fit_choices(request, translation, provider, needs_one)
        if not same:
            holder = replace(target, held_files=held) if held else target
            self._convert(request, translation, holder, conversation, call_ids, strip_reasoning)
        else:
            if ids and provider.auth == CLIENT_AUTH:  # with the caller's own sign-in, the provider knows what is theirs
                ids = {given: real for given, real in ids.items() if real}
            if ids and upstream.change_ids:
                upstream.change_ids(translation.body, ids, degradations)
            _pass_through(request, translation, target, strip_reasoning, has_new_seals)
            if needs_events and translation.passes:
                if _asks_for_more_than_events(translation.body):
                    raise Unconvertible("model", "this route reads each reply, so it takes one plain answer at a time.")
                translation.passes = False
        if provider.strict:  # nothing may be changed, and a reply can't be refused in advance
            translation.tools = None
        if translation.tools and (recovery := translation.tools.recovery()):
            translation.filters.insert(quirk_count, RecoveredCalls(recovery))
        if target.traits.tools is False:
            drop_tools(translation.body, degradations)
        if request.continuation:
            request.continuation.add_to(translation, target, request.output_left)
        upstream.conform_request(translation.body, target, request.stream, degradations)
        if output_limit:
            output_limit.apply(translation.body, target, degradations)
        if request.output_left:
            lower_limit(translation.body, target.dialect, request.output_left)
        apply_request_quirks(translation.body, target, degradations)
        _fit_names(translation, target, converted=not same)
        _merge(translation.body, provider.body)
        if provider.agent:
            from gateway.providers.agents.prompt import fit_body

            fit_body(translation.body, degradations)
        passing = dict(request.headers) if same else {}
        translation.headers = quirk_headers(passing, translation.body, target, degradations)
        refuse_if_strict(provider, degradations)
        return translation

    def _convert(
        self,
        request: RelayRequest,
        translation: Translation,
        target: Target,
        conversation: str | None,
        call_ids: frozenset[str],
        strip_reasoning: bool,
    ) -> None:
        upstream, degradations = PROVIDER_DIALECTS[target.dialect], translation.degradations
        neutral = request.dialect.parse_request(with_yielding_history(translation.body), degradations)
        neutral.messages = yielding_list(neutral.messages)
        yield_if_large(request.body.size)
        if request.adapt:
            request.adapt(neutral, degradations)
        if target.params:
            target.params.apply(neutral, degradations)
        if not request.dialect.has_state_slot:
            self.reasoning.restore(request.caller, conversation, neutral, forget=strip_reasoning)
            translation.reasoning = ReasoningCollector(conversation)
        if strip_reasoning:
            for message in neutral.messages:
                message.parts = [Reasoning("") if isinstance(part, Reasoning) else part for part in message.parts]
        if target.traits.cache_key and not neutral.cache_key:
            neutral.cache_key = conversation
        if not upstream.takes_openai_options:
            degradations.drop_unknown(neutral.openai_options, set())
        if neutral.stop:
            room = 0 if refuses_stops(target) else upstream.max_stops
            taken = [text for text in neutral.stop if upstream.takes_blank_stops or text.strip()][:room]
            if extra := set(neutral.stop).difference(taken):
                # An answer that has reached its stop sequence must not be continued past it.
                noted = degradations if request.recovery else Degradations()
                translation.filters.append(StopSequences(sorted(extra), partial(noted.supply, "stop_sequence")))
            neutral.stop = taken
        used_ids = {part.id for message in neutral.messages for part in message.parts if type(part) is ToolCall}
        used_ids |= call_ids
        neutral.messages = yielding_list(pair_calls(neutral.messages, degradations))
        names = translation.renamed = fit_identifiers(neutral, upstream.identifiers, degradations, target.name)
        translation.tools = offered_in_request(neutral, target, degradations)
        yield_if_large(request.body.size)
        translation.body = upstream.build_request(neutral, with_named_effort(target), degradations)
        yield_if_large(request.body.size)
        if request.stream and not upstream.can_stream(translation.body, target):
            translation.path = upstream.path(target.model, False)
            degradations.supply("stream")
        translation.filters.append(CallRestorer(names, used_ids, request.dialect.call_id, target))
        if request.dialect.numbers_calls:
            translation.filters.append(CallNumberer(len(used_ids)))
        if translation.reasoning:
            translation.filters.append(translation.reasoning)


def passes_through(request: RelayRequest, target: Target) -> bool:
    """Whether a request goes to this target without conversion."""
    if target.dialect != request.dialect.name or not request.dialect.passes_through:
        return False
    lacks_forms = target.traits.openai_forms is False
    return not (lacks_forms and PROVIDER_DIALECTS[target.dialect].has_openai_forms(request.body.peek()))


def _fit_choices(request: RelayRequest, translation: Translation, provider: Provider, needs_one: bool) -> None:
    """Asks for one answer where several can't come in one reply. `gather_choices` then calls for the others."""
    form = CHOICE_FORMS.get(request.dialect.name)
    if form and (count := form.asked(translation.body)) > 1 and (needs_one or provider.agent):
        form.check(count, 1 if provider.agent else MAX_CHOICES)  # an agent would do its work again
        form.ask_for_one(translation.body)
        translation.degradations.supply("choices")


def _pass_through(
    request: RelayRequest, translation: Translation, target: Target, strip_reasoning: bool, has_new_seals: bool
) -> None:
    dialect, body, degradations = PROVIDER_DIALECTS[target.dialect], translation.body, translation.degradations
    correct_labels(body, request.body.data, target.dialect, degradations)
    replace_files(body, target.traits, degradations)
    if target.params and not request.path:
        write_params(body, target.params, target, degradations)
    if dialect.remove_state and (strip_reasoning or has_new_seals or request.body.holds(_SEAL_MARK)):
        dialect.remove_state(body, target, strip_reasoning, degradations)
    if not (dialect.stand_in and dialect.stand_in(body, request.path, target, degradations)):
        if translation.filters and _asks_for_more_than_events(body):
            translation.filters = []
        translation.path, translation.passes = request.path, not translation.filters
        translation.tools = offered_in_body(body, target, degradations)


def _fit_names(translation: Translation, target: Target, converted: bool) -> None:
    """Names are left alone where the reply could not be rewritten to restore them."""
    if not has_name_quirk(target) or (translation.passes and _asks_for_more_than_events(translation.body)):
        return
    if restorer := fit_tool_names(translation.body, target, converted, translation.degradations):
        translation.filters.insert(0, restorer)
        translation.renamed = translation.renamed | restorer.originals
        if translation.tools:
            translation.tools.aliases = restorer.originals
        translation.passes = False


def _asks_for_more_than_events(body: Json) -> bool:
    """Several answers, their probabilities or sound would be lost in a rewritten reply, so it stays as it is."""
    options = body | table(body, "generationConfig") | table(body, "generation_config")
    several = any(options.get(name) not in (None, 1) for name in CHOICE_FIELDS)
    return several or any(map(options.get, _BEYOND_EVENTS))


def refuse_if_strict(provider: Provider, degradations: Degradations) -> None:
    """What a route's params replace and what the guard masks are no losses, since the settings ask for them.

    Nor is an entry that gave no tag, which the provider still gets.
    """
    asked_for = ("overridden:", "masked:", "dropped:tag.")
    if provider.strict and (losses := [name for name in degradations if not name.startswith(asked_for)]):
        action, _, name = losses[0].partition(":")
        everything = ", ".join(losses)
        raise Unconvertible(name, f"this would be {action}, which the setting strict forbids. In all: {everything}.")


def _merge(body: Json, extra: Json) -> None:
    """Lays a provider's own body fields over the request's, table by table."""
    for name, value in extra.items():
        if isinstance(value, dict) and isinstance(body.get(name), dict):
            _merge(body[name], value)
        else:
            body[name] = value
