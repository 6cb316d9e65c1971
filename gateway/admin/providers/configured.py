"""Listing and removing providers, showing and renewing their models, and clearing their cooldowns."""

import math
import time
from collections.abc import Iterator
from contextlib import closing, suppress
from typing import TYPE_CHECKING

from msgspec.structs import asdict, replace

from gateway.admin.errors import AdminError
from gateway.admin.listed_models import lists_naming
from gateway.admin.providers import tables
from gateway.admin.providers.default_model import give_first_defaults
from gateway.admin.providers.headroom import headroom_of
from gateway.catalog.base_models import base_model
from gateway.catalog.picks import Picks, known_names, pick
from gateway.catalog.presets import preset_or_blank
from gateway.installation import Installation
from gateway.neutral.parts import Json
from gateway.providers.credentials import Credentials, split_reference, stored_names
from gateway.relay.health import Cooldown, Health, provider_of
from gateway.routing.candidates import key_name
from gateway.routing.route_input import CAPABILITIES
from gateway.routing.targets import target_at
from gateway.settings.document import Settings
from gateway.settings.editing import Table, as_list, key_in, part_of, setting_in
from gateway.settings.live import LiveSettings
from gateway.settings.providers import CLOUD_AUTHS, CLOUD_SECRETS, Provider
from gateway.settings.review import Change
from gateway.settings.secrets import Secrets
from gateway.settings.sections import remove_table
from gateway.store.errors import StoreError
from gateway.store.urls import database_url
from gateway.text import msg

#: The sections that hold one secret each, which is stored as a provider's key is.
SECTION_SECRETS = {"search": "key", "sso": "client_secret"}


def configured(settings: Settings) -> dict[str, Provider]:
    """Returns the providers that the settings hold, without the built-in one and the installed agents."""
    return {name: provider for name, provider in settings.providers.items() if all(provider.urls.values())}


def provider_named(settings: Settings, name: str) -> Provider:
    providers = configured(settings)
    if (agent := name.strip().lower()) in settings.agents:
        raise AdminError(msg("provider_is_agent", agent=agent))
    if name.strip().lower() not in providers:
        raise tables.no_such_provider(name, list(providers))
    return providers[name.strip().lower()]


def list_providers(installation: Installation) -> list[Json]:
    cooling, providers = _in_force(_health(installation)), configured(installation.settings.load())
    headroom = headroom_of(installation, providers.values())
    return [
        {
            **describe_provider(provider),
            "cooldowns": [_describe_cooldown(provider, *one) for one in cooling.items() if provider_of(one[0]) == name],
            "headroom": list(map(asdict, headroom[name])),
        }
        for name, provider in providers.items()
    ]


def reset_cooldowns(installation: Installation, name: str | None) -> list[str]:
    """Clears the cooldowns of one provider or of all, and returns the providers that had one."""
    name = None if name is None else provider_named(installation.settings.load(), name).name
    health = _health(installation)
    cooling = _in_force(health)
    return sorted({provider_of(scope) for scope in health.clear(name) if scope in cooling})


def remove_provider(installation: Installation, name: str) -> Json:
    """Removes a provider with its stored keys, and takes it out of all routing.

    It needs a confirmation if a route or rule in force names it, if a default or a profile's entry has no other
    target, or if a knowledge base or the web search needs it. It works on the document, so that it can also remove a
    provider whose table makes the settings invalid.
    """
    name, file = name.strip().lower(), installation.settings
    dependents = [*_bases_embedded_by(installation, name), *_keys_listing(installation, name)]

    def assess(changes: list[Change]) -> list[Change]:
        changes = [replace(change, loss=_is_loss(change, _has_no_provider(document))) for change in changes]
        return [*changes, *dependents, *(Change("removed", "stored_key", key) for key in sorted(unused))]

    with file.edit(assess) as document:
        tables.provider_table(document, name)  # raises if there is none
        in_use, had_default = stored_keys_of(document), _has_default(document)
        left = tables.remove_from_routing(document, name)
        remove_table(document, part_of(document, "providers"), name)
        tables.refuse_provider(document, name)
        unused = in_use - stored_keys_of(document)
    warnings = []
    if _has_no_provider(document):
        warnings.append(msg("no_provider_left"))
    elif had_default and not _has_default(document):
        warnings.append(msg("no_default_left"))
    if (installation.home.cache / "last-good.toml").exists():
        LiveSettings(file)  # renews that copy, which would still hold a key that was written in the table
    if unused:
        Secrets(installation.home).delete(unused)
    with suppress(StoreError):  # they run out by themselves
        _health(installation).clear(name)
    return {"removed": name, "taken_out_of": left, "deleted_keys": len(unused), "warnings": warnings}


def _has_no_provider(document: Table) -> bool:
    return not (part_of(document, "providers") or part_of(document, "agents"))


def _has_default(document: Table) -> bool:
    defaults = part_of(document, "defaults")
    return key_in(defaults, "completion") in defaults


def _bases_embedded_by(installation: Installation, provider: str) -> list[Change]:
    if not (database_url() or installation.home.knowledge.exists()):
        return []
    from gateway.knowledge.service import open_index  # it loads the relay

    with closing(open_index(installation.home)) as index:
        names = [one.name for one in index.bases() if one.model and one.model.name.startswith(f"{provider}:")]
    note = msg("embedding_provider_removed")
    return [Change("changed", "knowledge_base", name, note=note, loss=True) for name in names]


def _keys_listing(installation: Installation, provider: str) -> Iterator[Change]:
    """Yields the keys and people whose lists of models name the provider. They are not changed, but reach less."""
    for holder, names, is_all in lists_naming(installation, lambda name: name.startswith(f"{provider}:")):
        note = msg("key_left_without_models") if is_all else msg("key_loses_models")
        yield Change("changed", "grant", holder, before=names, note=note)


def _is_loss(change: Change, is_last: bool) -> bool:
    """Says whether a change needs a confirmation. The last provider's defaults don't: the next fills them again."""
    if change.kind not in ("route", "rule", "default"):
        return change.name == "search.target"
    if change.profile:
        return change.action == "removed"
    return change.kind != "default" or (change.action == "removed" and not is_last)


def describe_provider(provider: Provider) -> Json:
    return {
        "name": provider.name,
        "preset": provider.preset,
        "region": provider.region,
        "project": provider.project,
        "cloud_auth": provider.auth if provider.auth in CLOUD_AUTHS else None,
        "urls": provider.urls,
        "keys": [key_source(key) for key in provider.keys],
        "default_model": provider.default_model,
    }


def _health(installation: Installation) -> Health:
    return Health(installation.open_state())


def _in_force(health: Health) -> dict[str, Cooldown]:
    return {scope: cooldown for scope, cooldown in health.cooldowns().items() if cooldown.until > time.time()}


def _describe_cooldown(provider: Provider, scope: str, cooldown: Cooldown) -> Json:
    """Describes a cooldown, and names a key by its place in the provider's list."""
    holder, _, model = scope.partition(":")
    keys = {
        key_name(provider.name, key): msg("key_number", number=number) for number, key in enumerate(provider.keys, 1)
    }
    keys |= {provider.name: "", key_name(provider.name, None): ""}
    key = keys.get(holder, msg("former_key"))
    what = msg("key_with_model", key=key, model=model) if key and model else key
    return {
        "what": what or (msg("model_named", model=model) if model else msg("the_provider")),
        "seconds": math.ceil(cooldown.until - time.time()),
        "failures": cooldown.failures,
        "reason": cooldown.reason,
    }


def stored_keys_of(document: Table) -> set[str]:
    """Returns the names of the stored keys that a document refers to. It need not be valid."""
    tables = [(table, "keys") for table in part_of(document, "providers").values() if isinstance(table, dict)]
    tables += [(table, setting) for table, _ in tables for setting in CLOUD_SECRETS]
    tables += [(part_of(document, section), setting) for section, setting in SECTION_SECRETS.items()]
    tables += [(table, "key") for table in part_of(document, "mcp").values() if isinstance(table, dict)]
    keys = (key for table, setting in tables for key in as_list(table.get(setting_in(table, setting))))
    return set(stored_names(str(key).strip() for key in keys))


def key_source(key: str) -> str:
    """Returns where a key comes from, never the key. A command can hold one, so it is not shown either."""
    kind = split_reference(key)[0]
    return msg("in_the_settings") if kind is None else "cmd:..." if kind == "cmd" else key


if TYPE_CHECKING:
    from gateway.admin.providers.model_fetch import FetchedModels


def list_models(installation: Installation, name: str) -> list[Json]:
    """Returns each model as routing sees it. A capability or limit of None is unknown."""
    provider = provider_named(installation.settings.load(), name)
    names = {
        provider.default_model or "",
        *(provider.models or known_names(preset_or_blank(provider.preset, provider.name))),
    } - {""}
    return [_describe(provider, model) for model in sorted(names)]


def refresh_models(installation: Installation, name: str) -> Json:
    """Fetches and saves a provider's list of models. It returns what `save_listing` does."""
    from gateway.admin.providers.model_fetch import fetch_listing  # showing the stored list loads no network library

    provider = provider_named(installation.settings.load(), name)
    return save_listing(installation, provider, fetch_listing(provider, Credentials(Secrets(installation.home).get)))


def save_listing(installation: Installation, provider: Provider, listing: "FetchedModels") -> Json:
    """Saves a fetched list of models, and returns their number with warnings and notes.

    A provider that has no default model gets one, and with it the defaults of a gateway that has no routing.
    """
    settings, notes = installation.settings.load(), []
    warnings = note_failed_keys(installation, provider, listing)
    if listing.problem:
        raise AdminError(msg("model_list_stays") + " " + listing.problem)
    models = {model.name: model.traits for model in listing.models}
    picks = pick(preset_or_blank(provider.preset, provider.name), listing.chat_models)
    with installation.settings.edit() as document:
        table = tables.provider_table(document, provider.name)
        tables.write_listed_models(table, {})
        if picks and setting_in(table, "default_model") not in table:
            table["default_model"] = picks.completion
            if give_first_defaults(document, provider.name, picks):
                notes.append(msg("default_now_goes_to", target=f"{provider.name}:{picks.completion}"))
        tables.write_listed_models(table, models)
    targets = [target for chain in settings.routing.defaults.chains().values() for target in chain.targets]
    in_use = {model for owner, _, model in (target.partition(":") for target in targets) if owner == provider.name}
    gone = sorted({provider.default_model or "*", *in_use} - {"*", *models})
    warnings += [msg("default_not_listed", model=model) for model in gone]
    return {"listed_models": len(models), "warnings": warnings, "notes": notes}


def note_failed_keys(installation: Installation, provider: Provider, listing: "FetchedModels") -> list[str]:
    """Remembers the keys that were refused the list, and returns a warning for each that failed where one worked."""
    with suppress(StoreError):
        health = _health(installation)
        for at, key in enumerate(provider.keys or (None,)):
            if (failure := listing.failed_keys.get(at)) and failure.key_refused:
                health.note_refusal(key_name(provider.name, key), failure.problem or "")
            elif listing.models and not failure:
                health.forget_refusal(key_name(provider.name, key))
    failed = listing.failed_keys.items() if listing.models else ()
    return [msg("key_gave_no_list", number=at + 1) + " " + (failure.problem or "") for at, failure in failed]


def adopt_model(installation: Installation, target: str) -> list[str]:
    """Makes a model that has just answered the default, where its provider or the gateway has none. Returns notes."""
    name, _, model = target.partition(":")
    settings = installation.settings.load()
    provider = configured(settings).get(name)
    if not provider or (provider.default_model and settings.routing.defaults.completion):
        return []
    with installation.settings.edit() as document:
        if not provider.default_model:
            tables.provider_table(document, name)["default_model"] = model
        is_first = give_first_defaults(document, name, Picks(model, model, model))
    return [msg("default_now_goes_to", target=target)] if is_first else []


def _describe(provider: Provider, model: str) -> Json:
    traits = target_at(provider, model, "messages").traits
    return {
        "name": model,
        "base_model": base_model(model, provider.layers),
        "default": model == provider.default_model,
        "context_window": traits.context_window,
        "max_output_tokens": traits.max_output_tokens,
        "capabilities": {name: getattr(traits, name) for name in CAPABILITIES},
    }
