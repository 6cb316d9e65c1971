"""Chooses the provider and the provider key that take an upload, which names no model."""

from contextlib import suppress
from functools import cache
from typing import NamedTuple

from gateway.access.caller import Caller, forbidden
from gateway.catalog import data
from gateway.dialects.identifiers import digest
from gateway.dialects.registry import CLIENT_DIALECTS
from gateway.neutral.errors import GatewayError, bad_field
from gateway.relay.resources import Form, ResourceSelection
from gateway.resources.forms import DIALECTS
from gateway.resources.provider_calls import ProviderCalls
from gateway.routing.candidates import key_name
from gateway.routing.choose import routings
from gateway.routing.plan import plan
from gateway.routing.route_input import RouteInput
from gateway.routing.targets import allows_target, target_at
from gateway.settings.document import Settings
from gateway.settings.providers import CLIENT_AUTH, Provider
from gateway.usage.record import storable

#: The headers with which a client chooses where its upload goes.
PROVIDER_HEADER, MODEL_HEADER = "X-Gateway-Provider", "X-Gateway-Model"

_TITLES: dict[Form, str] = {"openai": "OpenAI's", "anthropic": "Anthropic's", "gemini": "Gemini's"}
#: How many of a key's latest files are asked which provider key holds them.
_RECENT = 20


class UploadDestination(NamedTuple):
    """Where a file can be stored: a provider, one of its keys, and the dialect under whose URL its files lie."""

    provider: Provider
    key: str | None
    dialect: str


class UploadPreference(NamedTuple):
    """What a request says of where its upload should go."""

    endpoint: str = ""
    provider: str | None = None
    #: The model that is to read the file.
    model: str | None = None


def choose_places(
    calls: ProviderCalls, caller: Caller, form: Form, preference: UploadPreference
) -> list[UploadDestination]:
    """The places for an upload, best first. Raises GatewayError if there is none, or the key may use none."""
    settings = calls.settings
    if preference.provider:
        providers = [_named(settings, preference.provider, form)]
    elif preference.model:
        providers = [
            settings.providers[name] for name in _serving(settings, caller, form, preference.endpoint, preference.model)
        ]
    else:
        names = dict.fromkeys([*_routed(settings, caller, form, preference.endpoint), *settings.providers])
        providers = sorted((settings.providers[name] for name in names), key=lambda one: one.files is not True)
    able = [one for one in providers if preference.provider or _stores_files(one, form)]
    if not (able := [one for one in able if one.auth != CLIENT_AUTH or calls.sign_in]):
        what = f'No provider of the model "{storable(preference.model)}"' if preference.model else "No provider"
        message = f"{what} stores files in {_TITLES[form]} form for this request. Give one that does `files = true`."
        raise GatewayError(400, message, code="no_file_provider")
    if not (
        allowed := [
            one for one in able if preference.model or _may_use(settings, caller, form, preference.endpoint, one)
        ]
    ):
        why = f'The key "{caller.name}" may use no model of {able[0].name}, so it may not store files there.'
        raise forbidden(why, "model_not_allowed")
    return [place for provider in allowed for place in places_at(calls, caller.id, provider, form)]


def places_at(calls: ProviderCalls, owner: str, provider: Provider, form: Form) -> list[UploadDestination]:
    """A provider's places, with the provider key first that has the owner's latest file.

    One request can reach only one account, so a key's files must stay together.
    """
    dialect = next(name for name in DIALECTS[form] if name in provider.urls)
    if len(provider.keys) < 2:
        return [UploadDestination(provider, next(iter(provider.keys), None), dialect)]
    recent = calls.registry.page(ResourceSelection(owner=owner, kind="file", form=form), _RECENT).resources
    latest = next((one.provider_key for one in recent if one.provider == provider.name), None)
    keys = sorted(provider.keys, key=lambda key: (key_name(provider.name, key) != latest, digest(f"{owner} {key}", 8)))
    return [UploadDestination(provider, key, dialect) for key in keys]


def _named(settings: Settings, name: str, form: Form) -> Provider:
    provider = settings.providers.get(name)
    if provider is None or provider.files is False or not _speaks(provider, form):
        why = f'there is no provider "{storable(name)}" that stores files in {_TITLES[form]} form.'
        raise bad_field(PROVIDER_HEADER, why)
    return provider


def _speaks(provider: Provider, form: Form) -> bool:
    return not provider.agent and any(provider.urls.get(name) for name in DIALECTS[form])


def _stores_files(provider: Provider, form: Form) -> bool:
    """Nothing is known of a provider without a preset, so it is tried."""
    known = provider.preset is None or provider.preset in _presets()[form]
    return _speaks(provider, form) and (known if provider.files is None else provider.files)


@cache
def _presets() -> dict[str, list[str]]:
    return data.read("files")


def _route_input(caller: Caller, form: Form, endpoint: str, model: str) -> RouteInput:
    dialect = CLIENT_DIALECTS[DIALECTS[form][0]]
    return RouteInput(model, dialect, key=caller.name, endpoint=endpoint, allowed=caller.models, key_id=caller.id)


def _serving(settings: Settings, caller: Caller, form: Form, endpoint: str, model: str) -> list[str]:
    """The providers that a request for a model would try, but for the fallback. Raises GatewayError as it would."""
    steps = plan(settings, _route_input(caller, form, endpoint, model)).steps
    return list(dict.fromkeys(step.target.provider for step in steps))


def _routed(settings: Settings, caller: Caller, form: Form, endpoint: str) -> list[str]:
    """The providers that routing leads to: those of the key's own models, then of the defaults and the routes."""
    names = _of_listed_models(settings, caller, form, endpoint)
    for routing in routings(settings, endpoint):
        for chain in (*routing.defaults.chains().values(), *routing.routes.values()):
            names += [target.partition(":")[0] for target in ([chain.pin] if chain.pin else chain.targets)]
    return [name for name in names if name in settings.providers]


def _of_listed_models(settings: Settings, caller: Caller, form: Form, endpoint: str) -> list[str]:
    """The providers that the names and patterns on the key's list lead to, and those of the routes that it may use."""
    if not caller.models:
        return []
    routes = [name for routing in routings(settings, endpoint) for name in routing.routes]
    names: list[str] = []
    for model in (*caller.models, *routes):
        with suppress(GatewayError):
            names += _serving(settings, caller, form, endpoint, model)
    return names


def _may_use(settings: Settings, caller: Caller, form: Form, endpoint: str, provider: Provider) -> bool:
    """Whether the key may use any model of the provider."""
    route_input = _route_input(caller, form, endpoint, "")
    models = ("*", *filter(None, (provider.default_model, *provider.models)))
    targets = (target_at(provider, model, DIALECTS[form][0]) for model in models)
    if any(allows_target(settings, route_input, target) for target in targets):
        return True
    return provider.name in _of_listed_models(settings, caller, form, endpoint)
