"""Chooses the chain for a request, and says why."""

import re
from collections.abc import Iterable
from functools import lru_cache

from msgspec import Struct

from gateway.catalog.patterns import matches, matching, without_suffix
from gateway.neutral.errors import GatewayError
from gateway.routing.route_input import TIER_MODELS, RouteInput
from gateway.settings.document import Settings
from gateway.settings.errors import suggest
from gateway.settings.providers import ECHO
from gateway.settings.routing import Chain, Defaults, Routing, Rule
from gateway.text import join, msg

#: Among the refused names, this stands for those that only a default would take.
EVERY_OTHER_NAME = "*"

_PROVIDER_NAME = re.compile(r"[a-z0-9][a-z0-9_.-]{0,63}")
#: What follows the colon within a model's own name: a size, a version, a quantisation or a variant.
_TAG = re.compile(
    r"(\d[\w.]*|[ev]\d[\w.]*|i?q\d\w*|b?fp?\d+|latest|instruct|chat|text|code|base|it|vision|cloud|tiny|mini|small|medium"
    r"|large|free|beta|nitro|floor|online|thinking|extended|exacto)(-[\w.-]+)?"
)

#: Names that mean "whatever the routing picks". A request with no model is treated as the first.
VIRTUAL_MODELS = ("default", "agentgate", "openai/agentgate", *TIER_MODELS.values())

_VERSION = re.compile(r"(?:[-@](?:20\d{6}|20\d\d-\d\d-\d\d)|-latest)$")


def listed_refusal(routing: Routing, model: str) -> str | None:
    """The refused pattern that holds for a name. A route or rule for the same pattern, or a narrower one, lifts it."""
    for pattern in matching(routing.refused, model):
        claims = matching(_patterns(routing), model)
        if pattern != EVERY_OTHER_NAME and not any(matches(pattern, claim) for claim in claims):
            return pattern
    return None


def refused_name(model: str, why: str) -> GatewayError:
    """The error for a name that the settings refuse."""
    pattern = model if re.fullmatch(r"[\w.:/@-]+", model) else "PATTERN"
    message = msg("model_is_refused", model=model) + " " + why + " "
    message += msg("set_route_to_serve", pattern=pattern)
    return GatewayError(404, message, code="model_not_found", field="model")


def names_unknown_provider(settings: Settings, layers: Iterable[Routing], model: str, chain: Chain) -> bool:
    """Whether a name that no provider lists is `provider:model` for a provider that does not exist.

    `chain` is where it would go. The colon is part of a model's own name if a tag follows it, if a pattern spells out
    how the name begins, or if the chain passes the name on to a server that may have such names.
    """
    if not _begins_with_unknown_provider(settings, model):
        return False
    claims = [claim for routing in layers for claim in matching(_patterns(routing), model)]
    if any(":" in claim or not claim.startswith("*") for claim in claims):
        return False
    keepers = (settings.providers[target[:-2]] for target in chain.targets if target.partition(":")[2] == "*")
    return not any(not one.models or any(":" in name for name in one.models) for one in keepers)


def _begins_with_unknown_provider(settings: Settings, model: str) -> bool:
    prefix, _, rest = model.lower().partition(":")
    if not (rest and _PROVIDER_NAME.fullmatch(prefix)) or prefix in settings.providers:
        return False
    return prefix != "ft" and not _TAG.fullmatch(rest)  # OpenAI's fine-tuned models are ft:BASE:ORGANIZATION:...


def unknown_provider(settings: Settings, model: str) -> GatewayError:
    """The error for `provider:model` with a provider that does not exist."""
    prefix = model.partition(":")[0]
    hint = suggest(prefix, settings.providers, msg("see_providers_list"))
    causes = (msg("no_route_for_model", model=model), msg("no_such_provider", name=prefix))
    message = join(" ", [*causes, msg("colon_needs_route"), hint])
    return GatewayError(404, message, code="model_not_found", field="model")


def _patterns(routing: Routing) -> list[str]:
    return [*routing.routes, *(pattern for rule in routing.rules for pattern in rule.models)]


class ChainChoice(Struct, frozen=True):
    """The chain that was chosen for a request, and the reason.

    `direct` says that the client named the target itself, so that nothing else may stand in for it.
    """

    chain: Chain
    reason: str
    direct: bool = False


def routings(settings: Settings, endpoint: str) -> list[Routing]:
    """The routings to ask, in order: the endpoint's own, then the gateway's."""
    own = settings.endpoints.get(endpoint)
    return [own.routing, settings.routing] if own else [settings.routing]


def choose(settings: Settings, route_input: RouteInput) -> ChainChoice:
    """The chain for a request. Raises a 404 if its model name has no route, or is refused."""
    _check_refusals(settings, route_input.endpoint, route_input.model)
    return _checked_provider(settings, route_input.endpoint, route_input.model, _first_choice(settings, route_input))


def _first_choice(settings: Settings, route_input: RouteInput) -> ChainChoice:
    layers = routings(settings, route_input.endpoint)
    for depth, routing in enumerate(layers):
        for rule in routing.rules:
            if _name_fits(rule, settings, depth, route_input) and _applies(rule, route_input):
                return ChainChoice(rule.to, msg("by_rule", name=rule.name))
    for depth, routing in enumerate(layers):
        if choice := _by_route(settings, route_input.endpoint, depth, route_input.model, route_input.suffix):
            return choice
        if choice := _by_default(routing.defaults, route_input):
            return _by_provider(settings, route_input.model) or choice
        if (why := routing.refused.get(EVERY_OTHER_NAME)) and not _by_provider(settings, route_input.model):
            raise refused_name(route_input.model or VIRTUAL_MODELS[0], why)
    if choice := _by_provider(settings, route_input.model):
        return choice
    for routing in layers:
        if routing.defaults.fallback:
            return ChainChoice(routing.defaults.fallback, msg("by_last_fallback"))
    raise no_route(settings, route_input.model)


def choose_without_defaults(settings: Settings, endpoint: str, model: str) -> ChainChoice:
    """For requests that only the named model can serve, such as embeddings."""
    _check_refusals(settings, endpoint, model)
    for depth in range(len(routings(settings, endpoint))):
        if choice := _by_route(settings, endpoint, depth, model):
            return _checked_provider(settings, endpoint, model, choice)
    if choice := _by_provider(settings, model):
        return choice
    raise no_route(settings, model)


@lru_cache(maxsize=1024)
def _check_refusals(settings: Settings, endpoint: str, model: str) -> None:
    """An endpoint's own route or default lifts the gateway's refusal of a name, but not that of a removed provider."""
    layers, claimed = routings(settings, endpoint), False
    prefix, colon, _ = model.lower().partition(":")
    if colon and prefix in settings.providers:
        return
    for depth, routing in enumerate(layers):
        routed = matching(routing.routes, model)
        pattern = listed_refusal(routing, model) or (
            None if routed else listed_refusal(routing, without_version(model))
        )
        if pattern and pattern.endswith(":*"):
            own = (claim for one in layers[:depth] for claim in matching(one.routes, model))
            lifted = _by_provider(settings, model) or any(claim.lower().startswith(f"{prefix}:") for claim in own)
        else:
            lifted = claimed
        if pattern and not lifted:
            raise refused_name(model, routing.refused[pattern])
        claimed = claimed or bool(routing.defaults.completion or _by_route(settings, endpoint, depth, model))


def _checked_provider(settings: Settings, endpoint: str, model: str, choice: ChainChoice) -> ChainChoice:
    """Keeps `provider:model` for an unknown provider from going to another one."""
    unlisted = ":" in model and not choice.direct and not _by_provider(settings, model)
    if unlisted and names_unknown_provider(settings, routings(settings, endpoint), model, choice.chain):
        raise unknown_provider(settings, model)
    return choice


@lru_cache(maxsize=1024)
def _by_route(settings: Settings, endpoint: str, depth: int, model: str, suffix: str = "") -> ChainChoice | None:
    name, colon, rest = model.partition(":")
    rest = "" if rest == "*" else rest  # from a client, it has no requested name to stand for
    provider = settings.providers.get(name.lower())
    routes = routings(settings, endpoint)[depth].routes
    patterns = matching(routes, (model or VIRTUAL_MODELS[0]) + suffix)
    exact = bool(patterns) and "*" not in patterns[0]
    if provider and (rest or (provider.default_model and (colon or (provider.built_in and not exact)))):
        return ChainChoice(
            Chain((f"{provider.name}:{rest or provider.default_model}",)), msg("by_name_itself"), direct=True
        )
    if is_virtual(model):  # a pattern that keeps the requested name has no name to keep
        patterns = [at for at in patterns if not any(target.endswith(":*") for target in routes[at].targets)]
    if patterns:
        reason = msg("by_route", name=patterns[0]) if exact else msg("by_pattern", pattern=patterns[0])
        return ChainChoice(routes[patterns[0]], reason)
    if alias := _best_version((pattern for pattern in routes if "*" not in pattern), model):
        return ChainChoice(routes[alias], msg("by_alias", alias=alias))
    if without_version(model) != model.lower() and (patterns := matching(routes, without_version(model))):
        return ChainChoice(routes[patterns[0]], msg("by_versionless_pattern", pattern=patterns[0]))
    return None


def is_virtual(model: str) -> bool:
    return not model or model.lower() in VIRTUAL_MODELS


def without_version(model: str) -> str:
    return _VERSION.sub("", without_suffix(model).lower())


def _date(model: str) -> str:
    """Digits that sort by age. A name with no date follows the newest version, so it sorts last."""
    version = _VERSION.search(without_suffix(model).lower())
    return re.sub(r"\D", "", version[0] if version else "") or "9"


def _best_version(names: Iterable[str], model: str) -> str | None:
    """Among the names of this model, the one of the same date, else the newest."""
    undated, date = without_version(model), _date(model)
    versions = [name for name in names if without_version(name) == undated]
    return max(versions, key=lambda name: (_date(name) == date, _date(name)), default=None)


@lru_cache(maxsize=1024)
def _by_provider(settings: Settings, model: str) -> ChainChoice | None:
    """Every provider that lists the name, else an alias of it; or a provider's own name, for its default model."""
    if is_virtual(model):
        return None
    offers = [(one.name, name) for one in settings.providers.values() for name in (one.default_model, *one.models)]
    for same in (str.lower, without_version):
        found: dict[str, list[str]] = {}
        for owner, name in offers:
            if name and same(without_suffix(name)) == same(model):
                found.setdefault(owner, []).append(name)
        if found:
            targets = tuple(f"{owner}:{_best_version(names, model)}" for owner, names in found.items())
            return ChainChoice(Chain(targets), msg("by_model_list", names=", ".join(found)))
    provider = settings.providers.get(model.lower())
    if provider and provider.default_model:
        return ChainChoice(Chain((f"{provider.name}:{provider.default_model}",)), msg("by_provider_default"), True)
    return None


def _by_default(defaults: Defaults, route_input: RouteInput) -> ChainChoice | None:
    if defaults.long_context and route_input.tokens > defaults.long_context_tokens:
        return ChainChoice(
            defaults.long_context, msg("by_long_context_default", tokens=f"{defaults.long_context_tokens:,}")
        )
    if defaults.background and route_input.background:
        return ChainChoice(defaults.background, msg("by_background_default"))
    if defaults.reasoning and route_input.reasoning:
        return ChainChoice(defaults.reasoning, msg("by_reasoning_default"))
    return ChainChoice(defaults.completion, msg("by_default")) if defaults.completion else None


def _name_fits(rule: Rule, settings: Settings, depth: int, route_input: RouteInput) -> bool:
    """An endpoint's rule knows only that endpoint's routes."""
    routes = (_by_route(settings, route_input.endpoint, at, route_input.model) for at in range(depth + 1))
    return (rule.routed is None or any(routes) == rule.routed) and (
        rule.listed is None or bool(_by_provider(settings, route_input.model)) == rule.listed
    )


def _applies(rule: Rule, route_input: RouteInput) -> bool:
    """The cheap conditions come first."""
    return (
        (not rule.keys or route_input.key.lower() in map(str.lower, rule.keys))
        and (not rule.endpoints or route_input.endpoint in rule.endpoints)
        and (not rule.dialects or route_input.dialect.name in rule.dialects)
        and (not rule.models or bool(matching(rule.models, route_input.model + route_input.suffix)))
        and (rule.min_tokens is None or route_input.tokens >= rule.min_tokens)
        and (rule.max_tokens is None or route_input.tokens <= rule.max_tokens)
        and (rule.images is None or route_input.needs("vision") == rule.images)
        and (rule.tools is None or route_input.needs("tools") == rule.tools)
        and (rule.min_tools is None or route_input.tool_count >= rule.min_tools)
        and (rule.background is None or route_input.background == rule.background)
        and (rule.reasoning is None or route_input.reasoning == rule.reasoning)
        and (rule.thinking is None or route_input.thinking == rule.thinking)
        and (rule.web_search is None or route_input.offers_search == rule.web_search)
        and (not rule.system_keywords or any(word.lower() in route_input.system_text for word in rule.system_keywords))
    )


def no_route(settings: Settings, model: str) -> GatewayError:
    if not model:
        message = msg("model_required")
        return GatewayError(400, message, field="model")
    providers = list(settings.declared.values())
    if providers and _begins_with_unknown_provider(settings, model):
        return unknown_provider(settings, model)
    if providers:
        name, colon, _ = model.partition(":")
        example = f"{providers[0].name}:{providers[0].default_model or 'MODEL'}"
        pattern = model if re.fullmatch(r"[\w./-]+", model) else "PATTERN"
        hint = suggest(name, settings.providers) if colon else suggest(model, settings.routing.routes)
        message = msg("no_route_for_model", model=model) + " " + (hint + " " if hint else "")
        message += msg("run_routes_set", pattern=pattern, example=example)
    else:
        message = msg("no_provider_yet", model=model, echo=ECHO)
    return GatewayError(404, message, code="model_not_found", field="model")
