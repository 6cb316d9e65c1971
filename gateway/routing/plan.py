"""The routing decision: a pure function of a request's facts and the settings."""

import math
from collections.abc import Callable, Collection
from functools import partial

from msgspec import Struct
from msgspec.structs import replace

from gateway.access.caller import forbidden
from gateway.catalog.patterns import without_suffix
from gateway.neutral.errors import GatewayError, bad_field
from gateway.neutral.params import Params
from gateway.neutral.target import MAX_MODEL_LENGTH, Target
from gateway.routing.choose import ChainChoice, choose, choose_without_defaults, is_virtual, no_route, routings
from gateway.routing.route_input import RouteInput
from gateway.routing.targets import (
    allows_name,
    allows_target,
    capable_sibling,
    in_searching_dialect,
    lacking,
    target_named,
)
from gateway.settings.document import Settings
from gateway.settings.routing import Chain, Order, Recover
from gateway.text import msg
from gateway.usage.record import PassedOver

#: In `Plan.places`: where the fallback begins, where an ordinary request's chain ends, and where `larger` begins.
_FALLBACK, _END, _LARGER = 1e6, 2e6, 3e6


class Step(Struct, frozen=True):
    """One target of a plan, with its weight among the others."""

    target: Target
    weight: float = 1


class Plan(Struct, frozen=True):
    """The targets that may serve a request.

    `steps` stand in for one another, in the given `order`. `last` are tried after them, and `larger` only for a prompt
    that proved too long.
    """

    steps: list[Step]
    order: Order
    reasons: list[str]
    last: list[Target] = []
    larger: list[Target] = []
    #: The targets of the configured chains that can't serve this request.
    excluded: list[PassedOver] = []
    #: Where each target, excluded or not, stands in the configured chains, by its name. Lower is earlier. Targets that
    #: take turns have the same place, and a sibling has that of the model which it replaces.
    places: dict[str, float] = {}
    #: The provider key, as `lineup.key_name` names it, that holds an id which the request refers to. It goes first.
    holder: str | None = None
    #: Whether no other key of that provider will do.
    holder_only: bool = False
    #: The chosen chain's settings of these names. They hold for the `last` and `larger` targets too.
    recover: Recover | None = None
    cache: float | None = None

    @property
    def targets(self) -> list[Target]:
        return [step.target for step in self.steps] + self.last

    def without(self, targets: Collection[Target], code: str, reason: str) -> "Plan":
        """The plan with these targets excluded, for a reason that its client is told. It may have no target left."""
        steps = [step for step in self.steps if step.target not in targets]
        last, larger = ([target for target in part if target not in targets] for part in (self.last, self.larger))
        names = dict.fromkeys(target.name for target in (*self.targets, *self.larger) if target in targets)
        excluded = [*self.excluded, *(PassedOver(name, code, reason) for name in names)]
        return replace(self, steps=steps, last=last, larger=larger, excluded=excluded)

    def excluded_before(self, target: Target | None) -> list[PassedOver]:
        """The excluded targets that would have had their turn by this one's, or with None by the chain's end."""
        place = _END if target is None else self.places.get(target.name, _END)
        return [one for one in self.excluded if self.places.get(one.target, 0) <= place]


def plan(settings: Settings, route_input: RouteInput) -> Plan:
    """The targets that may serve a request. Raises GatewayError if there are none."""
    _check_name(route_input.model)
    choice, listed, steps = _chosen(settings, route_input, lambda: choose(settings, route_input))
    reasons = [choice.reason]
    if not steps:
        raise no_route(settings, route_input.model)
    places, excluded = _places(listed, choice.chain.order), _not_on_list(listed, steps)
    last: list[Step] = []
    larger: list[Step] = []
    if choice.chain.pin:
        reasons.append(msg("by_pin", pin=choice.chain.pin))
    elif not choice.direct:
        for routing in routings(settings, route_input.endpoint):
            fallback, long_context = routing.defaults.fallback, routing.defaults.long_context
            if params := choice.chain.params:
                fallback, long_context = _inheriting(fallback, params), _inheriting(long_context, params)
            last = last or _default_steps(settings, fallback, route_input, _FALLBACK, places, excluded)
            larger = larger or _default_steps(settings, long_context, route_input, _LARGER, places, excluded)
    unable: list[PassedOver] = []
    able = _able(settings, steps, route_input, choice.direct, places, unable)
    able_last = _able(settings, last, route_input, choice.direct, places, unable)
    reasons += [one.target + " " + one.reason for one in unable]
    if not (able or able_last):
        reasons.append(msg("by_leaving_out"))
        if route_input.needs("documents"):  # any target can be given a PDF's text, so the other needs decide
            rest, unable = route_input.apart_from("documents"), []
            able, able_last = (_able(settings, part, rest, choice.direct, places, unable) for part in (steps, last))
    if able or able_last:
        steps, last = (able, able_last) if able else (able_last, [])
        excluded += unable
    chosen = [step.target for step in steps]
    after = [step.target for step in last if step.target not in chosen]
    longer = [step.target for step in larger if step.target not in chosen]
    if excluded:  # a target can stand in several chains, and be allowed in only one of them
        kept = {target.name for target in (*chosen, *after)}
        excluded = list({one.target: one for one in excluded if one.target not in kept}.values())
    chain = choice.chain
    return Plan(steps, chain.order, reasons, after, longer, excluded, places, recover=chain.recover, cache=chain.cache)


def plan_by_name(settings: Settings, route_input: RouteInput) -> Plan:
    """A plan from the name alone, with no rule, default or fallback."""
    _check_name(route_input.model)
    choose_chain = partial(choose_without_defaults, settings, route_input.endpoint, route_input.model)
    choice, listed, steps = _chosen(settings, route_input, choose_chain)
    chain, excluded = choice.chain, _not_on_list(listed, steps)
    places = _places(listed, chain.order)
    return Plan(steps, chain.order, [choice.reason], [], [], excluded, places, recover=chain.recover, cache=chain.cache)


def plan_of_chain(settings: Settings, chain: Chain, route_input: RouteInput) -> Plan:
    """A plan of one chain's targets, as far as the key may use them. Raises GatewayError if it may use none."""
    listed = _steps(settings, chain, route_input)
    steps = [step for step in listed if allows_target(settings, route_input, step.target)]
    if listed and not steps:
        raise _not_allowed(route_input, msg("the_model", model=listed[0].target.name))
    return Plan(steps, chain.order, [], recover=chain.recover, cache=chain.cache)


def _check_name(model: str) -> None:
    if len(model) > MAX_MODEL_LENGTH:
        raise bad_field("model", msg("name_too_long", most=MAX_MODEL_LENGTH))


def _chosen(
    settings: Settings, route_input: RouteInput, choose_chain: Callable[[], ChainChoice]
) -> tuple[ChainChoice, list[Step], list[Step]]:
    """The choice, its steps, and those of them that the key may use.

    A route's name on the key's list stands for the route's first target. Whatever stands in for that must be listed.
    """
    try:
        choice = choose_chain()
    except GatewayError:
        if route_input.allowed and not allows_name(settings, route_input):
            raise _not_allowed(route_input, msg("the_model", model=route_input.model)) from None
        raise
    steps = _steps(settings, choice.chain, route_input)
    if not (route_input.allowed and steps):
        return choice, steps, steps
    allowed = [step for step in steps if allows_target(settings, route_input, step.target)]
    if not allows_name(settings, route_input):
        names_target = any(step.target.model.lower() == route_input.model.lower() for step in allowed)
        if not (allowed and (choice.direct or names_target or is_virtual(route_input.model))):
            raise _not_allowed(route_input, msg("the_model", model=route_input.model or steps[0].target.name))
    elif any(
        choice.chain is chain for one in routings(settings, route_input.endpoint) for chain in one.routes.values()
    ):
        allowed = [steps[0], *(step for step in allowed if step is not steps[0])]
    if not allowed:
        raise _not_allowed(route_input, msg("where_model_leads", name=steps[0].target.name, model=route_input.model))
    return choice, steps, allowed


def _not_allowed(route_input: RouteInput, what: str) -> GatewayError:
    message = msg("model_not_allowed", key=route_input.key, what=what, names=", ".join(route_input.allowed))
    return forbidden(message, "model_not_allowed")


def _places(steps: list[Step], order: Order) -> dict[str, float]:
    places: dict[str, float] = {}
    for at, step in enumerate(steps):
        places.setdefault(step.target.name, at if order == "listed" else 0)
    return places


def _not_on_list(listed: list[Step], allowed: list[Step]) -> list[PassedOver]:
    if len(listed) == len(allowed):
        return []
    reason = msg("passed_not_allowed")
    return [PassedOver(step.target.name, "model_not_allowed", reason) for step in listed if step not in allowed]


def _inheriting(chain: Chain | None, params: Params) -> Chain | None:
    """A default's chain with the params of the chain that it stands in for, unless it has its own."""
    return chain and replace(chain, params=chain.params or params)


def _default_steps(
    settings: Settings,
    chain: Chain | None,
    route_input: RouteInput,
    first_place: float,
    places: dict[str, float],
    excluded: list[PassedOver],
) -> list[Step]:
    """The steps of a default's chain that the key may use. It adds to `places` and `excluded`."""
    if chain is None:
        return []
    listed = _steps(settings, chain, route_input)
    for at, step in enumerate(listed):
        places.setdefault(step.target.name, first_place + at)
    allowed = [step for step in listed if allows_target(settings, route_input, step.target)]
    excluded += _not_on_list(listed, allowed)
    return allowed


def _steps(settings: Settings, chain: Chain, route_input: RouteInput) -> list[Step]:
    steps = []
    for at, name in enumerate(chain.targets):
        if chain.pin not in (None, name):
            continue
        if name.partition(":")[2] == "*":
            default = settings.providers[name[:-2]].default_model
            cut = len(chain.strip_prefix) if route_input.model.lower().startswith(chain.strip_prefix.lower()) else 0
            if not (model := default if is_virtual(route_input.model) else route_input.model[cut:]):
                continue
            name = name[:-1] + model
        if route_input.suffix:
            name = without_suffix(name) + route_input.suffix
        target = in_searching_dialect(settings, target_named(settings, name, route_input.dialect.name), route_input)
        if chain.params:
            target = replace(target, params=chain.params)
        steps.append(Step(target, chain.weights[at] if chain.weights else 1))
    return steps


def _able(
    settings: Settings,
    steps: list[Step],
    route_input: RouteInput,
    direct: bool,
    places: dict[str, float],
    unable: list[PassedOver],
) -> list[Step]:
    """The steps that can serve the request, with a sibling in place of a model that can't.

    A model that can't reason still answers, so it keeps its place if there is no sibling, if the client named it,
    or if its route sets the reasoning. It adds to `places` and `unable`.
    """
    able = []
    for step in steps:
        params, lacks = step.target.params, lacking(settings, step.target, route_input)
        missing = [name for name in lacks if name != "reasoning" or not (direct or (params and params.thinking))]
        if missing and (sibling := capable_sibling(settings, step.target, route_input, missing)):
            reason = msg("passed_for_stand_in", names=" and ".join(missing), name=sibling.name)
            unable.append(PassedOver(step.target.name, "replaced_by_sibling", reason))
            places[sibling.name] = min(places[step.target.name], places.get(sibling.name, math.inf))
            able.append(Step(replace(sibling, params=params), step.weight))
        elif missing not in ([], ["reasoning"]):
            reason = msg("passed_lacks", names=" and ".join(missing))
            unable.append(PassedOver(step.target.name, "missing_capability", reason))
        else:
            able.append(step)
    return able
