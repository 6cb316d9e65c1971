"""Reading the settings with their secrets masked, and changing them: whole, a provider's, or the rules."""

import os
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import count
from typing import Any

from gateway.admin.errors import AdminError, NotFound
from gateway.admin.providers.configured import SECTION_SECRETS, list_providers, stored_keys_of
from gateway.admin.providers.default_model import default_model_warnings, follow_default_model
from gateway.admin.providers.key_detection import clean_key, plan_of
from gateway.admin.providers.repeated_keys import check_no_repeats
from gateway.admin.providers.tables import lift_refusal, no_such_provider, provider_table, refuse_provider
from gateway.catalog.presets import load_preset, preset_names
from gateway.dialects.wire import encode
from gateway.installation import Installation
from gateway.neutral.parts import Json
from gateway.providers.credentials import Credentials, split_reference
from gateway.settings.editing import Table, as_list, key_in, part_of, setting_in
from gateway.settings.errors import SettingsError, folded
from gateway.settings.merge_patch import merge_patch
from gateway.settings.providers import CLOUD_SECRETS
from gateway.settings.review import Change
from gateway.settings.routing import BUILT_IN_ENDPOINTS
from gateway.settings.secrets import Secrets
from gateway.text import msg

#: Stands for a value that is set. Sent back in a change, it means "as it is".
HIDDEN = "(hidden)"
HIDDEN_KEY = re.compile(r"\(hidden key (\d{1,6})\)")

#: Text in any other section, or in any other setting of the server, is hidden until it is listed here.
_OPEN_SECTIONS = ("routes", "defaults", "rules", "refused", "endpoints", "profiles", "budgets")
_OPEN_SERVER_SETTINGS = ("host", "public_url", "log_level", "cors_origins", "trusted_proxies")

MAX_CHANGE_BYTES = 256 << 10
MAX_DEPTH = 32


def hide_secrets(document: Json) -> Json:
    """Returns a checked document with its secrets masked, and its settings in their usual spelling."""
    shown: Json = {}
    for section, table in _folded(document).items():
        if section == "providers":
            shown[section] = {name.strip().lower(): _provider(one) for name, one in table.items()}
        elif section == "server":
            server = _folded(table).items()
            shown[section] = {name: one if name in _OPEN_SERVER_SETTINGS else _no_text(one) for name, one in server}
        elif secret := SECTION_SECRETS.get(section):
            shown[section] = {name: _secret(one) if name == secret else one for name, one in _folded(table).items()}
        else:
            shown[section] = table if section in _OPEN_SECTIONS else _no_text(table)
    return shown


def hide_queries(urls: dict[str, str]) -> dict[str, str]:
    return {dialect: re.sub(r"(?s)[?#].*", f"?{HIDDEN}", _no_login(url)) for dialect, url in urls.items()}


def _no_login(url: str) -> str:
    return re.sub(r"//[^/?#]*@", f"//{HIDDEN}@", url, count=1)


def _provider(given: Json) -> Json:
    table = _folded(given)
    for name, value in table.items():
        if name == "keys":
            table[name] = _key(value, 1) if isinstance(value, str) else list(map(_key, value, count(1)))
        elif name in CLOUD_SECRETS and split_reference(value.strip())[0] in (None, "cmd"):
            table[name] = HIDDEN
        elif name in ("headers", "body"):
            table[name] = dict.fromkeys(value, HIDDEN)
        elif name == "urls":
            table[name] = hide_queries(value)
        elif name == "proxy" and value.strip().lower() != "none":
            table[name] = HIDDEN
    return table


def _key(key: str, number: int) -> str:
    """Masks a literal key, and also a command, which can hold one."""
    return f"(hidden key {number})" if split_reference(key.strip())[0] in (None, "cmd") else key.strip()


def _secret(value: str) -> str:
    return HIDDEN if split_reference(value.strip())[0] in (None, "cmd") else value


def _no_text(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _no_text(item) for name, item in value.items()}
    return value if isinstance(value, (bool, int, float)) else HIDDEN


def _folded(table: Json) -> Json:
    return {folded(name): value for name, value in table.items()}


def read_settings(installation: Installation) -> Json:
    """Returns what the file holds, without the built-in defaults and without secrets."""
    return hide_secrets(installation.settings.document())


def change_settings(installation: Installation, changes: Json) -> Json:
    """Applies a JSON merge patch, all of it or none. Keys in it are stored encrypted."""
    _change(installation, changes)
    return read_settings(installation)


def read_providers(installation: Installation) -> list[Json]:
    """Returns each provider as it is in force, and under `settings` its own table, which edits change."""
    tables, providers = read_settings(installation).get("providers", {}), []
    for provider in list_providers(installation):
        table = {name: value for name, value in tables.get(provider["name"], {}).items() if name != "listed_models"}
        providers.append(provider | {"urls": hide_queries(provider["urls"]), "settings": table})
    return providers


def read_provider(installation: Installation, name: str) -> Json:
    providers = {provider["name"]: provider for provider in read_providers(installation)}
    if name.strip().lower() not in providers:
        raise no_such_provider(name, list(providers))
    return providers[name.strip().lower()]


def edit_provider(installation: Installation, name: str, changes: Json) -> Json:
    """Changes a provider's table, and returns the provider with `warnings`. The defaults follow its default model."""
    given = _folded(changes)
    model, moved = given.get("default_model"), list[str]()
    if isinstance(keys := given.get("keys"), list) and all(isinstance(key, str) for key in keys):
        _check_keys(installation, name, keys)

    def prepare(document: Table) -> None:
        table = provider_table(document, name)
        old = table.get(setting_in(table, "default_model"))
        if isinstance(model, str) and model.strip() not in ("", old):
            moved.append(name.strip().lower())
            follow_default_model(document, moved[0], old and str(old).strip(), model.strip())

    _change(installation, {"providers": {name: changes}}, prepare)
    warnings = default_model_warnings(installation.settings.load(), moved[0]) if moved else []
    return read_provider(installation, name) | {"warnings": warnings}


def _check_keys(installation: Installation, name: str, given: list[str]) -> None:
    """Refuses a repeated key. Other faults are left for the edit, which may also be what mends the settings."""
    with suppress(SettingsError):
        provider = installation.settings.load().providers.get(name.strip().lower())
        had = provider.keys if provider else ()
        shown = {_key(key, number): key for number, key in enumerate(had, 1)}
        keys = [shown.get(key) or (key if HIDDEN_KEY.fullmatch(key) else clean_key(key)) for key in given]
        check_no_repeats(keys, had, Credentials(Secrets(installation.home).get))


def edit_model(installation: Installation, name: str, model: str, traits: Json | None) -> Json:
    """Changes the user's own traits for a model or pattern, and returns them. None removes them all."""
    if traits is None and key_in(own := _own_models(read_provider(installation, name)), model) not in own:
        raise NotFound(msg("model_not_in_settings", model=model, name=name))
    own = _own_models(edit_provider(installation, name, {"models": {model: traits}}))
    return {"model": model, "traits": own.get(key_in(own, model), {})}


def read_rules(installation: Installation, endpoint: str | None = None) -> list[Json]:
    """Returns the rules in the form that `set_rules` takes."""
    table = installation.settings.document()
    if endpoint is not None:
        endpoints = part_of(table, "endpoints")
        table = endpoints.get(key_in(endpoints, _endpoint_in(table, endpoint)), {})
    return as_list(table.get(setting_in(table, "rules")))


def set_rules(installation: Installation, rules: list[Json], endpoint: str | None = None) -> list[Json]:
    """Replaces all of the rules, since their order counts."""
    changes = {"rules": rules or None}
    if endpoint is None:
        _change(installation, changes)
    else:
        name = endpoint.strip("/ ").lower()
        _change(installation, {"endpoints": {name: changes}}, lambda document: _endpoint_in(document, name))
    return read_rules(installation, endpoint)


def _own_models(provider: Json) -> Json:
    models = provider["settings"].get("models", {})
    return {name: {} for name in models} if isinstance(models, list) else models


def _endpoint_in(document: Table, endpoint: str) -> str:
    name, endpoints = endpoint.strip("/ ").lower(), part_of(document, "endpoints")
    if name not in BUILT_IN_ENDPOINTS and key_in(endpoints, name) not in endpoints:
        raise NotFound(msg("no_such_endpoint", name=name), "endpoint")
    return name


def _change(installation: Installation, changes: Json, require: Callable[[Table], object] | None = None) -> None:
    if len(encode(changes)) > MAX_CHANGE_BYTES:
        raise AdminError(msg("change_too_large", kib=MAX_CHANGE_BYTES >> 10))
    if installation.edit_policy:
        installation.edit_policy.note_supplied(changes)
    secrets, new = Secrets(installation.home), dict[str, str]()

    def assess(changes: list[Change]) -> list[Change]:
        return [*changes, *(Change("removed", "stored_key", key) for key in sorted(unused - set(new)))]

    with secrets.undoing_on_error(), installation.settings.edit(assess) as document:
        if require:
            require(document)
        in_use = stored_keys_of(document)
        for name, table in _tables(changes, "providers"):
            _refer_to_keys(name, table, part_of(document, "providers"), new)
        for section, setting in SECTION_SECRETS.items():
            for table in _sections(changes, section):
                _refer_to_key(section, table, part_of(document, section), new, setting)
        for name, table in _tables(changes, "mcp"):
            servers = part_of(document, "mcp")
            _refer_to_key("mcp", table, servers.get(key_in(servers, name)), new)
        had = _provider_names(document)
        _merge(document, changes)
        for name in sorted(had - _provider_names(document)):
            refuse_provider(document, name)
        for name in _provider_names(document) - had:
            lift_refusal(document, f"{name}:*")
        if new:  # before the settings refer to them, since workers follow the settings at once
            secrets.put(new, beside=in_use)
        if installation.edit_policy:
            installation.edit_policy.note_stored(f"secret:{name}" for name in new)
        unused = (in_use | set(new)) - stored_keys_of(document)
    if unused:
        secrets.delete(unused)


def _provider_names(document: Table) -> set[str]:
    return {name.strip().lower() for name in part_of(document, "providers")}


def _sections(changes: Json, section: str) -> Iterator[Json]:
    """Yields a section's changes, in each spelling of its name."""
    return (table for name, table in changes.items() if folded(name) == section and isinstance(table, dict))


def _tables(changes: Json, section: str) -> Iterator[tuple[str, Json]]:
    for tables in _sections(changes, section):
        yield from ((name, table) for name, table in tables.items() if isinstance(table, dict))


def _refer_to_keys(name: str, changes: Json, providers: Table, new: dict[str, str]) -> None:
    """Rewrites the keys in one provider's changes as references, and adds those that need storing to `new`."""
    old = providers.get(key_in(providers, name))
    old = old if isinstance(old, dict) else {}
    had = as_list(old.get(setting_in(old, "keys"), []))
    for field in [field for field in changes if folded(field) == "keys" and changes[field] is not None]:
        references = []
        for given in as_list(changes[field]):
            if not isinstance(given, str):
                raise AdminError(msg("keys_must_be_list"), "keys")
            if hidden := HIDDEN_KEY.fullmatch(given):
                if not 1 <= int(hidden[1]) <= len(had):
                    raise AdminError(msg("no_such_listed_key", given=given), "keys")
                references.append(str(had[int(hidden[1]) - 1]))
            elif split_reference(key := given if given in had and ":" in given else clean_key(given))[0]:
                references.append(key)
            else:
                if not references:
                    _keep_plan(name, old, changes, key)
                new[stored := f"{name.strip().lower()}-{os.urandom(4).hex()}"] = key
                references.append(f"secret:{stored}")
        changes[field] = references if isinstance(changes[field], list) else references[0]


def _refer_to_key(section: str, table: Json, old: object, new: dict[str, str], setting: str = "key") -> None:
    """Rewrites a change of a table's one key as a reference, and adds a key that needs storing to `new`."""
    had = old.get(setting_in(old, setting)) if isinstance(old, dict) else None
    for field, given in table.items():
        if folded(field) == setting and isinstance(given, str) and given != HIDDEN:
            table[field] = key = given if given == had and split_reference(given)[0] else clean_key(given)
            if not split_reference(key)[0]:
                new[stored := f"{section}-{os.urandom(4).hex()}"] = key
                table[field] = f"secret:{stored}"


def _keep_plan(name: str, old: Table, changes: Json, first_key: str) -> None:
    """Writes down the plan that a key is for, since a stored key no longer shows it."""
    table = {folded(field): value for field, value in (*old.items(), *changes.items())}
    preset = str(table.get("preset") or name).strip().lower()
    undecided = preset in preset_names() and not (table.get("plan") or table.get("urls"))
    if undecided and (plan := plan_of(load_preset(preset), first_key)):
        changes["plan"] = plan


def _merge(document: Table, changes: Json) -> None:
    _check_patch(changes, 0)
    if not merge_patch(document, changes, _stays_hidden):
        raise AdminError(msg("layout_blocks_change"))


def _stays_hidden(name: str, old: object, value: object) -> bool:
    """Says whether a patch only sends back the mask of a hidden value. A mask that stands for nothing is refused."""
    if not (isinstance(value, str) and HIDDEN in value):
        return False
    if old is None or (value != HIDDEN and not str(old).startswith(value.partition("?")[0])):
        raise AdminError(msg("mask_is_no_value", hidden=HIDDEN), name[:64])
    return True


def _check_patch(value: object, depth: int, listed: bool = False) -> None:
    if depth > MAX_DEPTH:
        raise AdminError(msg("change_too_deep", most=MAX_DEPTH))
    if value is None and listed:
        raise AdminError(msg("list_holds_null"))
    if isinstance(value, (dict, list)):
        for item in value.values() if isinstance(value, dict) else value:
            _check_patch(item, depth + 1, listed or isinstance(value, list))
