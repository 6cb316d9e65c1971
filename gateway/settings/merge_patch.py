"""Applies a JSON merge patch to the settings document, keeping its comments, its spellings and its style."""

import tomllib
from collections.abc import Callable, MutableMapping
from typing import TYPE_CHECKING, Any, Literal

from gateway.lazy import LazyModule
from gateway.neutral.parts import Json
from gateway.settings.editing import Table, has_header, inline_table, key_in, read_back, setting_in, to_text
from gateway.settings.errors import folded

if TYPE_CHECKING:
    import tomlkit
    from tomlkit import items
else:  # only edits need it
    tomlkit, items = map(LazyModule, ("tomlkit", "tomlkit.items"))

#: Is given a setting's name, its present value or None, and a patch's value. Says whether the setting stays as it is.
Keeps = Callable[[str, object, object], bool]

#: What a table's keys are: names of settings, names that the user chose, or a provider's own JSON.
_Keys = Literal["settings", "names", "verbatim"]
_NAMED = ("providers", "endpoints", "profiles", "routes", "refused", "models", "listed_models", "headers", "urls")


def merge_patch(document: Table, changes: Json, keeps: Keeps) -> bool:
    """Applies a JSON merge patch (RFC 7396), and says whether the document's text now means what was asked for."""
    expected = tomllib.loads(to_text(document))
    _merge(expected, changes, "settings", keeps, 0)
    try:
        _merge(document, changes, "settings", keeps, 0)
        return bool(_pruned(read_back(document)) == _pruned(expected))
    except (tomlkit.exceptions.TOMLKitError, ValueError):
        return False


def _merge(table: Table, changes: Json, keys: _Keys, keeps: Keeps, depth: int) -> None:
    for name, value in changes.items():
        key = {"settings": setting_in(table, folded(name)), "names": key_in(table, name), "verbatim": name}[keys]
        if value is None:
            table.pop(key, None)
        elif isinstance(value, dict):
            inner, old = _inner_keys(keys, name), table.get(key)
            if isinstance(old, MutableMapping):
                _merge(old, value, inner, keeps, depth + 1)
                continue
            listed = inner == "names" and isinstance(old, list)  # models may be a list of names
            new: Json = {str(model): {} for model in old or ()} if listed else {}
            _merge(new, value, inner, keeps, depth + 1)
            table.pop(key, None)
            table[key] = _patched_table(table, new, depth)
        elif not keeps(name, table.get(key), value) and (table.get(key) != value or isinstance(value, bool)):
            table[key] = value


def _inner_keys(keys: _Keys, name: str) -> _Keys:
    if keys == "settings":
        return "verbatim" if folded(name) == "body" else "names" if folded(name) in _NAMED else "settings"
    return "settings" if keys == "names" else keys


def _patched_table(parent: Table, values: Json, depth: int) -> Table:
    """Styles a patch's new table. Only sections and the tables directly under them get a header."""
    if type(parent) is dict or depth == 0:
        return values
    if depth == 1 and isinstance(parent, items.Table) and all(map(has_header, parent.values())):
        return values
    return inline_table(values)


def _pruned(value: Any) -> Any:
    """Returns a value without its empty tables, which TOML may or may not write down."""
    if not isinstance(value, dict):
        return value
    return {name: kept for name, item in value.items() if (kept := _pruned(item)) != {}}
