"""Checks a request against its limits, and reserves the tokens and money that it may use."""

import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from decimal import Decimal
from functools import partial

from msgspec.structs import replace

from gateway.access.account import ZERO
from gateway.access.caller import Caller, forbidden
from gateway.access.holders import Holder, holders_of
from gateway.access.limiter import Limiter
from gateway.dialects.dialect import RequestDialect
from gateway.dialects.references import objects_in
from gateway.dialects.wire import CHOICE_FIELDS, history_of
from gateway.neutral.parts import Json
from gateway.neutral.target import MAX_MODEL_LENGTH, Target
from gateway.relay.allowance import Allowance, Demand
from gateway.relay.body import Body
from gateway.relay.request import RelayRequest
from gateway.routing.plan import Plan, plan
from gateway.routing.route_input import RouteInput
from gateway.routing.targets import allows_target
from gateway.settings.document import Settings
from gateway.text import msg
from gateway.usage.billing import Use, cost_of
from gateway.usage.ceiling import Asked, ceiling_for, read_asked
from gateway.usage.file_size import PAGE_TOKENS

#: A prompt is taken to be at most this many times its rough count, plus what a provider adds of its own.
PROMPT_MARGIN, PROVIDER_PREAMBLE = 2, 1000
#: The longest answer of a model of which nothing is known.
LONGEST_OUTPUT = 128_000
#: What is held for each document, recording or earlier conversation of which the request has only a URL or an id.
REFERENCE_TOKENS = 100 * PAGE_TOKENS
#: The uses that are held for a tool that the provider runs: where the request sets no limit, and at most.
USUAL_TOOL_USES, MOST_TOOL_USES = 10, 100
#: What each such use is taken to add to the prompt, as the results of a search do.
TOOL_RESULT_TOKENS = 5000

_OUTPUT_FIELDS = {
    "messages": ("max_tokens",),
    "neutral": ("max_tokens",),
    "ollama": ("max_tokens",),
    "chat": ("max_tokens", "max_completion_tokens"),
    "responses": ("max_output_tokens",),
    "gemini": ("maxOutputTokens", "max_output_tokens"),
}
#: With these, some providers fall back to other models by themselves, where no list could bind them.
_FALLBACK_FIELDS = ("models", "fallbacks")

#: Gives the most that a request should use at a target, where its operation knows that.
MostUse = Callable[[Target], Use | None]


class Admission:
    """Applies limits to requests: first those that need no body, then all of them after routing."""

    def __init__(self, limiter: Limiter) -> None:
        self.limiter = limiter

    def check(self, caller: Caller, settings: Settings) -> None:
        """Raises GatewayError if the caller's limits would refuse a request whatever its body holds."""
        if holders := _refusers(caller, settings):
            self.limiter.check(holders)

    def uploading(self, caller: Caller, settings: Settings) -> AbstractContextManager[None]:
        """Surrounds the reading of a large body, which counts as a request under way. Raises as `check` does."""
        return self.limiter.uploading(holders) if (holders := _refusers(caller, settings)) else nullcontext()

    def reserve(self, caller: Caller, settings: Settings, demand: Demand) -> Allowance | None:
        """Takes room for a request, if it has limits. Raises GatewayError if one of them forbids it."""
        holders = holders_of(caller, settings.budgets)
        return Allowance(self.limiter, holders, demand) if holders else None


def assess(
    caller: Caller,
    body: Body,
    route_input: RouteInput,
    planned: Plan,
    settings: Settings,
    has_output: bool,
    most_use: MostUse | None = None,
) -> tuple[Plan, Demand]:
    """The plan to follow, and what to hold for it. Raises GatewayError for a model that the caller may not use."""
    if caller.models and (field := next(filter(body.abridged().get, _FALLBACK_FIELDS), None)):
        why = f'The key "{caller.name}" has a list of allowed models, so it may not send "{field}".'
        raise forbidden(why, "model_not_allowed")
    if caller.models:
        _check_tool_models(declared_tools(body.abridged()), route_input, planned, settings)
    money = ZERO
    if payer := blocking_holder(caller, settings):
        planned, money = _with_prices(
            planned, payer, settings, route_input, body.abridged() if has_output else None, most_use
        )
    return planned, Demand(route_input.tokens if caller.limits.tokens_per_minute else 0, money)


def check_model(caller: Caller, model: str, dialect: RequestDialect, endpoint: str, settings: Settings) -> None:
    """Raises the GatewayError that a plain request for this model would meet, whatever the caller has used so far."""
    route_input = RouteInput(model, dialect, key=caller.name, endpoint=endpoint, allowed=caller.models)
    priced_plan(caller, route_input, plan(settings, route_input), settings)


def priced_plan(caller: Caller, route_input: RouteInput, planned: Plan, settings: Settings) -> Plan:
    """The plan without the targets that the caller's budget could not count. Raises GatewayError if none is left."""
    payer = blocking_holder(caller, settings)
    return _with_prices(planned, payer, settings, route_input, None)[0] if payer else planned


def most_cost(request: RelayRequest, route_input: RouteInput, target: Target, settings: Settings) -> Decimal | None:
    """The most that a request should cost at one target, or None with no price."""
    operation = request.operation
    body = request.body.abridged() if operation.is_conversation or operation.has_output else None
    return _most_at(target, settings, route_input, body, read_asked(body or {}), partial(operation.most_use, request))


def most_in_batch(target: Target, settings: Settings, route_input: RouteInput, body: Json | None) -> Decimal | None:
    """The most that one request of a batch should cost, or None with no price. With no `body` it has no output."""
    return _most(target, settings, route_input, body, read_asked(body or {})._replace(in_batch=True))


def declared_tools(body: Json) -> list[object]:
    """The entries of a body's `tools`, and the tools that its history defines."""
    tools: list[object] = [*objects_in(body.get("tools"))]
    changes: list[Json] = []
    for turn in objects_in(history_of(body)):
        if "tools" in turn:  # a Responses item's list of tools, or its update of them
            for given in objects_in(turn["tools"]):
                entries = (*objects_in(given.get("add")), *objects_in(given.get("replace")))
                tools += [given, *(entry.get("definition") for entry in entries)]
        for block in objects_in(turn.get("content")):
            if "tool" in block or "tool_changes" in block:
                changes += [block, *objects_in(block.get("tool_changes"))]
    return tools + [tool.get("definition") for change in changes for tool in objects_in(change.get("tool"))]


def _check_tool_models(tools: list[object], route_input: RouteInput, planned: Plan, settings: Settings) -> None:
    """A tool that the provider runs can name a model of its own, as an advisor does."""
    for tool in tools:
        if isinstance(tool, dict) and isinstance(model := tool.get("model"), str):
            own = [replace(target, model=model[:MAX_MODEL_LENGTH]) for target in (*planned.targets, *planned.larger)]
            if refused := next((target for target in own if not allows_target(settings, route_input, target)), None):
                why = f'The key "{route_input.key}" may not use {refused.name}, which one of the tools names.'
                raise forbidden(why, "model_not_allowed")


def _refusers(caller: Caller, settings: Settings) -> list[Holder]:
    return [holder for holder in holders_of(caller, settings.budgets) if not holder.only_warns]


def blocking_holder(caller: Caller, settings: Settings) -> Holder | None:
    """The first holder whose budget blocks the caller's requests, which then need a price."""
    for holder in holders_of(caller, settings.budgets):
        if holder.blocks:
            return holder
    return None


def _with_prices(
    planned: Plan,
    payer: Holder,
    settings: Settings,
    route_input: RouteInput,
    body: Json | None,
    most_use: MostUse | None = None,
) -> tuple[Plan, Decimal]:
    """The plan without the targets whose cost could not be counted, and the most that any of the rest should cost."""
    money, unpriced, asked = ZERO, [], read_asked(body or {})
    for target in (*planned.targets, *planned.larger):
        most = _most_at(target, settings, route_input, body, asked, most_use)
        if most is None:
            unpriced.append(target)
        elif most > money:
            money = most
    if not unpriced:
        return planned, money
    planned = planned.without(unpriced, "unpriced", msg("passed_unpriced"))
    if not planned.steps:
        why = msg("blocks_unpriced", what=payer.title, target=unpriced[0].name)
        raise forbidden(why + " " + msg("give_it_a_price"), "model_not_priced")
    return planned, money


def _most_at(
    target: Target,
    settings: Settings,
    route_input: RouteInput,
    body: Json | None,
    asked: Asked,
    most_use: MostUse | None,
) -> Decimal | None:
    """The cost of what the operation says that it may use, or else of what the body allows."""
    provider = settings.providers[target.provider]
    if most_use and not provider.flat_rate and (use := most_use(target)):
        return cost_of(use, target, provider, time.time())
    return _most(target, settings, route_input, body, asked)


def _most(
    target: Target, settings: Settings, route_input: RouteInput, body: Json | None, asked: Asked
) -> Decimal | None:
    """The prompt, the longest answer allowed and the provider's tools, at the dearest rates. None with no price."""
    provider, size = settings.providers[target.provider], route_input.prompt_size
    if provider.flat_rate:
        return ZERO
    uses = {unit: min(most or USUAL_TOOL_USES, MOST_TOOL_USES) for unit, most in asked.tools.items()}
    unseen = size.references * REFERENCE_TOKENS + sum(uses.values()) * TOOL_RESULT_TOKENS
    prompt = (
        route_input.tokens * PROMPT_MARGIN + PROVIDER_PREAMBLE + min(unseen, target.traits.context_window or unseen)
    )
    if (rates := ceiling_for(target, provider, time.time(), prompt, asked)) is None:
        return None
    output = 0 if body is None else _longest_output(body, route_input.dialect.name, target)
    audio = size.audio_tokens * PROMPT_MARGIN
    tokens = (prompt - audio) * rates.input + audio * rates.input_audio + output * rates.output
    return tokens.scaleb(-6) + rates.request + sum(uses[unit] * fee for unit, fee in rates.tools.items())


def _longest_output(body: Json, dialect: str, target: Target) -> int:
    nested = (body.get("generationConfig") or body.get("generation_config")) if dialect == "gemini" else body
    options = nested if isinstance(nested, dict) else {}
    asked, choices = _largest(options, _OUTPUT_FIELDS[dialect]), _largest(options, CHOICE_FIELDS)
    if target.params:
        asked = target.params.max_tokens or asked
    longest = target.traits.max_output_tokens or max(asked, LONGEST_OUTPUT)
    return min(asked or longest, longest, 10**9) * min(choices or 1, 128)


def _largest(options: Json, names: Sequence[str]) -> int:
    largest = 0
    for value in map(options.get, names):
        if type(value) is int and value > largest:
            largest = value
    return largest
