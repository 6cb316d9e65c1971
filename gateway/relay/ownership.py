"""Keeps a key away from what other keys have at a provider, and leads its request to where its own things are."""

import glob
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from fnmatch import fnmatchcase

from msgspec.structs import replace

from gateway.access.caller import Caller
from gateway.dialects.dialect import ProviderDialect
from gateway.dialects.references import Need, Reference
from gateway.neutral.errors import GatewayError
from gateway.neutral.parts import Json
from gateway.neutral.target import Target
from gateway.relay.provider_ids import Maker, ProviderIds
from gateway.relay.resources import ResourceRegistry
from gateway.routing.candidates import Candidate
from gateway.routing.plan import Plan, Step
from gateway.routing.route_input import RouteInput
from gateway.routing.targets import allows_target, target_named
from gateway.settings.document import Settings
from gateway.settings.providers import CLIENT_AUTH
from gateway.store.errors import StoreError
from gateway.text import msg
from gateway.usage.record import storable

#: The most different ids that one request may refer to, and that are noted of one reply.
MAX_IDS = 50_000

_PREVIOUS = "previous_response_id"
_HELD_ELSEWHERE = "held_elsewhere"


@dataclass(slots=True)
class Claims:
    """The ids that a request refers to, sorted by what its key may do with them."""

    #: Those that go to a provider as they are.
    sent: set[str] = field(default_factory=set)
    #: Those that are replaced or left out. See `gateway.dialects.references.IdChanges`.
    changes: dict[str, str | None] = field(default_factory=dict)
    #: Those that the key made, and that a provider will look up.
    own: list[tuple[Reference, list[Maker]]] = field(default_factory=list)
    #: One that nobody is known to have made, and that the request needs.
    unknown: Reference | None = None

    def held_at(self, provider: str) -> frozenset[str]:
        """The key's own ids that this provider holds."""
        return frozenset(one.id for one, makers in self.own if any(maker.provider == provider for maker in makers))


class Ownership:
    """Judges the ids in requests, and notes those in replies."""

    def __init__(self, ids: ProviderIds, resources: ResourceRegistry) -> None:
        self.ids = ids
        self.resources = resources

    def check(self, caller: Caller, references: Iterable[Reference]) -> Claims:
        """Raises a 404 for a reference to what another key made. `route_to_holder` judges the ids that nobody made."""
        strongest: dict[str, Reference] = {}
        for reference in references:
            if reference.need >= strongest.setdefault(reference.id, reference).need:
                strongest[reference.id] = reference
        if len(strongest) > MAX_IDS:
            raise GatewayError(400, f"The request refers to more than {MAX_IDS:,} different ids.")
        claims = Claims()
        known = self._find(strongest) if strongest else {}
        for reference in strongest.values():
            makers = known.get(reference.id, [])
            if own := _own(caller, makers):
                self._claim(caller, reference, own, claims)
            elif makers and reference.need > Need.LABEL:
                raise not_found(reference)
            elif not makers and _may_use_unknown(caller, reference.id):
                claims.sent.add(reference.id)
            elif reference.need >= Need.FILE:
                claims.unknown = reference
            else:
                claims.changes[reference.id] = None
        return claims

    def maker_of(self, caller: Caller, provider_id: str) -> Maker | None:
        """How the caller made this id at a provider. None if it did not, or if another key was given it too."""
        found = self._find({provider_id: Reference(provider_id, "id", Need.ESSENTIAL)})
        own = _own(caller, found.get(provider_id, []))
        if not own or (own[-1].real_id and not self.maker_of(caller, own[-1].real_id)):
            return None
        return own[-1]

    def _claim(self, caller: Caller, reference: Reference, own: list[Maker], claims: Claims) -> None:
        if real_id := own[-1].real_id:
            if not self.maker_of(caller, real_id):
                raise not_found(reference)
            claims.changes[reference.id] = real_id
        claims.sent.add(real_id or reference.id)
        if reference.need > Need.LABEL:
            claims.own.append((reference, own))

    def _find(self, references: Mapping[str, Reference]) -> dict[str, list[Maker]]:
        try:
            known = self.ids.find(references, {name for name, one in references.items() if one.need > Need.LABEL})
            unnoted = [name for name, one in references.items() if one.need >= Need.FILE and name not in known]
            for one in self.resources.find(unnoted):
                maker = Maker(one.owner, one.requested, one.provider, one.model, one.provider_key)
                known.setdefault(one.id, []).append(maker)
            return known
        except StoreError:
            message = "The gateway can't tell just now whose ids the request holds. Try again."
            raise GatewayError(503, message, headers={"retry-after": "5"}) from None


class CreatedIds:
    """Collects the ids that one attempt's reply makes, to be noted as its key's."""

    def __init__(self, dialect: ProviderDialect, body: Json, claims: Claims) -> None:
        self._find = dialect.created_ids(body)
        self._sent = claims.sent
        self._found: dict[str, None] = {}

    def observe(self, value: Json) -> None:
        """Reads one event or document. An id that the reply only repeats from the request is not a new one."""
        for found in self._find(value):
            if found not in self._sent and len(self._found) < MAX_IDS:
                self._found[found] = None

    def note(self, ids: ProviderIds, caller: Caller, candidate: Candidate, requested: str, shown_id: str) -> None:
        """`shown_id` is the id under which the client knows the response, which need not be the provider's."""
        if found := list(self._found):
            target = candidate.target
            maker = Maker(caller.id, storable(requested), target.provider, target.model, candidate.key_name)
            made = dict.fromkeys(found, maker)
            if shown_id and shown_id not in made and shown_id not in self._sent:
                made[shown_id] = replace(maker, real_id=found[0])
            self._found = {}
            ids.add(made)


def route_to_holder(planned: Plan, claims: Claims, route_input: RouteInput, settings: Settings) -> Plan:
    """The plan with only the targets that can look the request's ids up, or with those first where others can serve.

    Raises GatewayError if it leaves none.
    """
    if claims.unknown:
        # With the caller's own sign-in, the provider itself knows what is theirs.
        shared = [one for one in _all_targets(planned) if settings.providers[one.provider].auth != CLIENT_AUTH]
        planned = _without(planned, shared, f"does not hold the request's {claims.unknown.field} for this key")
        if not planned.steps:
            raise not_found(claims.unknown)
    if not claims.own:
        return planned
    # Of those that matter most, the latest. One that a provider repeated has a maker at each such provider.
    reference, makers = max(reversed(claims.own), key=lambda claim: claim[0].need)
    providers = {target.provider for target in _all_targets(planned)}
    maker = next((one for one in reversed(makers) if one.provider in providers), makers[-1])
    others = [target for target in _all_targets(planned) if target.provider != maker.provider]
    reason = msg("passed_held_elsewhere", field=reference.field, provider=maker.provider)
    if reference.need is Need.ESSENTIAL and maker.provider not in providers:
        planned = replace(planned, last=[*planned.last, _as_before(reference, maker, route_input, settings)])
    if reference.need is Need.ESSENTIAL or (reference.need is Need.FILE and maker.provider in providers):
        return replace(_without(planned, others, reason), holder=maker.provider_key, holder_only=True)
    return replace(planned, holder=maker.provider_key)


def _own(caller: Caller, makers: list[Maker]) -> list[Maker]:
    """The caller's makers of an id. One that a provider has also given to another key is nobody's."""
    own = [maker for maker in makers if maker.owner == caller.id]
    return own if len(own) == len(makers) else []


def _may_use_unknown(caller: Caller, provider_id: str) -> bool:
    """Letter case counts in an id, and only `*` is special in a pattern."""
    patterns = ("*".join(map(glob.escape, pattern.split("*"))) for pattern in caller.provider_ids)
    return caller.role == "admin" or any(fnmatchcase(provider_id, pattern) for pattern in patterns)


def _all_targets(planned: Plan) -> list[Target]:
    return [*planned.targets, *planned.larger]


def _without(planned: Plan, targets: list[Target], reason: str) -> Plan:
    """Where no step is left, the fallback or the long-context target takes their place."""
    planned = planned.without(targets, _HELD_ELSEWHERE, reason)
    if planned.steps:
        return planned
    return replace(planned, steps=[Step(target) for target in planned.last or planned.larger], last=[], larger=[])


def _as_before(reference: Reference, maker: Maker, route_input: RouteInput, settings: Settings) -> Target:
    """The target that made an id, for a request of the same model's name that routing now leads elsewhere."""
    name = f"{maker.provider}:{maker.model}"
    if maker.requested == storable(route_input.model) and maker.provider in settings.providers:
        target = target_named(settings, name, route_input.dialect.name)
        if allows_target(settings, route_input, target):
            return target
    message = (
        f'{reference.field}: only the provider "{maker.provider}" holds this, and the model does not lead there. '
        f"Ask for {name}, or send the content itself."
    )
    raise GatewayError(400, message, code=_code(reference, _HELD_ELSEWHERE), field=reference.field)


def not_found(reference: Reference) -> GatewayError:
    """The refusal of an id. It has the same words whether the id is another key's or nobody's."""
    message = msg("id_not_owned", field=reference.field, id=storable(reference.id, 100))
    return GatewayError(404, message, code=_code(reference, "not_found"), field=reference.field)


def _code(reference: Reference, usual: str) -> str:
    """On this code, OpenAI's clients send the whole conversation again."""
    return "previous_response_not_found" if reference.field == _PREVIOUS else usual
