"""Lists every model name that a key can ask for, with its target, limits, abilities and price."""

import time
from fnmatch import fnmatchcase

from msgspec import Struct

from gateway.access.audit import connected
from gateway.access.caller import OWNER, Caller
from gateway.admin.errors import AdminError, Conflict, NotFound
from gateway.admin.key_options import read_name
from gateway.admin.keys import existing_key
from gateway.admin.served_models import DEFAULT, Abilities, ModelDirectory, ServedModel
from gateway.catalog.picks import may_chat
from gateway.installation import Installation
from gateway.neutral.errors import GatewayError
from gateway.routing.choose import routings
from gateway.routing.models import model_names
from gateway.settings.document import Settings
from gateway.settings.errors import suggest
from gateway.usage.prices import tariff_for
from gateway.usage.record import storable


class TokenPrice(Struct):
    """US dollars per million tokens, at the standard tier and below any threshold for long contexts."""

    input: float
    output: float
    cache_read: float
    cache_write: float


class UsableModel(Struct):
    """A name or a route's pattern, and the `provider:model` that a plain request for it goes to first.

    A model that does not chat, such as one for embeddings, has no `abilities`.
    """

    name: str
    target: str
    context_window: int | None
    max_output_tokens: int | None
    abilities: Abilities | None
    price: TokenPrice | None
    flat_rate: bool


def list_usable_models(
    installation: Installation,
    match: str = "",
    can: tuple[str, ...] | list[str] = (),
    key_name: str | None = None,
    endpoint: str = "",
) -> list[UsableModel]:
    """Returns the models of the actor or of a key that it sees: `default`, its tiers, the routes, then the rest.

    `match` is a part of the name or the target, or a pattern. `can` names abilities that a model must be known to have.
    """
    settings, caller = installation.settings.load(), _caller(installation, key_name)
    endpoint = _endpoint(settings, caller, endpoint)
    directory = ModelDirectory(settings, caller, endpoint=endpoint)
    names = [tier.name for kind, tier in directory.tiers().items() if kind != "completion"]
    names += [name for routing in routings(settings, endpoint) for name in routing.routes]
    names = sorted(dict.fromkeys(names + model_names(settings, endpoint)), key=lambda name: name != DEFAULT)
    models = [_describe(settings, one) for one in map(directory.find, names) if one and _matches(one, match)]
    return [one for one in models if all(getattr(one.abilities, name, "") in ("native", "supplied") for name in can)]


def _caller(installation: Installation, key_name: str | None) -> Caller:
    actor = installation.actor
    if key_name is None or (name := read_name("key_name", key_name)) == actor.name:
        return actor
    if name == OWNER.name and actor.may("read"):
        return OWNER
    with connected(database := installation.open_store()):
        key = existing_key(database, name, actor, "key_name")
    if (status := key.status(time.time())) != "active":
        raise Conflict(f'The key "{name}" is {status}, so it can use no model.', "key_name")
    return key.caller


def _endpoint(settings: Settings, caller: Caller, given: str) -> str:
    name = given.strip().strip("/").lower()
    try:
        caller.require_endpoint(storable(name, 100))
    except GatewayError as error:
        raise AdminError(f"endpoint: {error.message}", "endpoint") from None
    if name and name not in settings.endpoints:
        hint = suggest(name, caller.endpoints or settings.endpoints)
        raise NotFound(f'There is no endpoint "{storable(name, 100)}". {hint}'.strip(), "endpoint")
    return name


def _matches(model: ServedModel, text: str) -> bool:
    text, names = (
        text.strip().lower(),
        (model.name.lower(), model.target.lower(), model.target.lower().partition(":")[2]),
    )
    return any(text in name or fnmatchcase(name, text) for name in names)


def _describe(settings: Settings, served: ServedModel) -> UsableModel:
    provider_name, _, model = served.target.partition(":")
    provider, price = settings.providers[provider_name], None
    if tiers := tariff_for(provider, model).tiers(time.time()):
        rates = tiers[-1][1]
        price = TokenPrice(*(float(getattr(rates, kind)) for kind in TokenPrice.__struct_fields__))
    abilities = served.abilities if may_chat(model) else None
    limits = served.context_window, served.max_output_tokens
    return UsableModel(served.name, served.target, *limits, abilities, price, provider.flat_rate)
