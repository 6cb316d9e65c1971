"""Says which of a plan's candidates is tried next, by their health and by where the conversation went last."""

from gateway.dialects.identifiers import digest
from gateway.neutral.target import Target
from gateway.relay.context import RelayContext
from gateway.relay.health import Health
from gateway.routing.candidates import Candidate, order_candidates
from gateway.routing.plan import Plan
from gateway.routing.route_input import RouteInput


def due_target(context: RelayContext) -> Target:
    """The target that a request would try first."""
    plan, route_input, health = context.plan, context.route_input, context.services.health
    candidates = order_candidates(plan, route_input, context.settings, health.latency)
    candidate = take_next(by_affinity(candidates, plan, route_input, health), health, has_failed=False)
    return candidate.target if candidate else plan.targets[0]


def by_affinity(candidates: list[Candidate], plan: Plan, route_input: RouteInput, health: Health) -> list[Candidate]:
    """A copy of the list that begins with the candidate to which the conversation has moved, and its other keys."""
    if len(candidates) == 1 or not health.has_affinities():
        return list(candidates)
    moved_to = health.affinity(affinity_key(plan, route_input))
    target = next((one.target for one in candidates if one.name == moved_to), None)
    return sorted(candidates, key=lambda one: (one.name != moved_to, one.target != target))


def affinity_key(plan: Plan, route_input: RouteInput) -> str:
    """The name under which a conversation's place in one chain is kept. A changed chain begins anew."""
    return digest(" ".join([route_input.conversation, *(target.name for target in plan.targets)]), 24)


def take_next(waiting: list[Candidate], health: Health, has_failed: bool) -> Candidate | None:
    """Removes and returns the first healthy candidate, or else one that is cooling down.

    A time that the provider named is respected once a call `has_failed`. Before that, nothing at all would be tried.
    """
    if len(waiting) == 1 and not has_failed:
        return waiting.pop()
    cooling = []
    for at, candidate in enumerate(waiting):
        cooldown = health.cooldown(candidate)
        if cooldown is None:
            return waiting.pop(at)
        if not (cooldown.asked and has_failed):
            cooling.append((cooldown.asked, cooldown.until if cooldown.asked else 0, at))
    return waiting.pop(min(cooling)[2]) if cooling else None
