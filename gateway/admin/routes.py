"""Setting, listing and removing routes and defaults, for the gateway or for one endpoint. The list has rules too."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import get_args

from gateway.admin.errors import Conflict, NotFound
from gateway.admin.listed_models import lists_naming
from gateway.admin.providers.tables import lift_refusal
from gateway.admin.routing_entries import entries_of, warnings_about
from gateway.installation import Installation
from gateway.neutral.parts import Json
from gateway.settings.document import Settings
from gateway.settings.editing import (
    Table,
    as_list,
    inline_table,
    key_in,
    table_in,
)
from gateway.settings.errors import SettingsError, folded, suggest
from gateway.settings.file import Assess, SettingsFile
from gateway.settings.review import Change
from gateway.settings.routing import BUILT_IN_ENDPOINTS, Chain, Recover
from gateway.text import msg

#: The kinds of default.
DEFAULTS = ("completion", "reasoning", "background", "long_context", "fallback", "vision")
#: What an edit may give for `recover`.
RECOVER_CHOICES = (*get_args(Recover), "off")
#: What a request can be taken to have when its route is explained. `reasoning` is thinking at a high effort.
FEATURES = ("image", "pdf", "tools", "search", "thinking", "reasoning")


def chain_of(
    targets: Sequence[str],
    order: str | None = None,
    weights: Sequence[float] = (),
    pin: str | None = None,
    strip_prefix: str | None = None,
    params: Json | None = None,
    recover: str | None = None,
    cache: object = None,
) -> object:
    """Returns a chain in the shortest form that the settings take. A `recover` of "off" or a `cache` of 0 is none."""
    given: Json = {"order": order, "weights": list(weights), "pin": pin, "strip_prefix": strip_prefix}
    given["params"] = {name: value for name, value in (params or {}).items() if value is not None}
    given["recover"] = None if recover == "off" else recover
    given["cache"] = int(cache) if isinstance(cache, float) and cache.is_integer() else cache
    options = {name: value for name, value in given.items() if value}
    if not options:
        return targets[0] if len(targets) == 1 else list(targets)
    return inline_table({"targets": list(targets), **options})


def edit_chain(file: SettingsFile, section: str, name: str, given: Json, endpoint: str | None = None) -> Json:
    """Sets a route or a default from arguments of `chain_of`. The present `recover` and `cache` stay unless given."""
    present = None
    with suppress(SettingsError):  # the edit may be what mends them
        present = find_entry(list_routes(file), section, name, endpoint)
    kept = {option: present[option] for option in ("recover", "cache")} if present else {}
    return _set(file, section, name.strip(), chain_of(**kept | given), endpoint)


def set_route(file: SettingsFile, pattern: str, chain: object, endpoint: str | None = None) -> Json:
    return _set(file, "routes", pattern.strip(), chain, endpoint)


def set_default(file: SettingsFile, kind: str, chain: object, endpoint: str | None = None) -> Json:
    return _set(file, "defaults", kind, chain, endpoint)


def find_entry(entries: Iterable[Json], section: str, name: str, endpoint: str | None) -> Json | None:
    """Returns the route or the default of this name, from what `list_routes` gave."""
    wanted = (section.removesuffix("s"), name.strip().lower(), endpoint and endpoint.strip("/ ").lower())
    return next((one for one in entries if (one["kind"], one["pattern"].lower(), one["endpoint"]) == wanted), None)


def remove_route(installation: Installation, pattern: str, endpoint: str | None = None) -> None:
    """Removes a route; or, where there is none of this name, a refused name.

    Its changes name the keys and people that have the route on their list of models.
    """
    listing = [
        Change("changed", "grant", holder, before=names, note=msg("list_names_route"))
        for holder, names, _ in lists_naming(installation, lambda name: name == pattern.strip().lower())
    ]

    def assess(changes: list[Change]) -> list[Change]:
        return [*changes, *listing] if any(change.kind == "route" for change in changes) else changes

    _remove(installation.settings, "routes", pattern, endpoint, assess)


def remove_default(file: SettingsFile, kind: str, endpoint: str | None = None) -> None:
    _remove(file, "defaults", kind, endpoint)


def pin_route(file: SettingsFile, name: str, target: str | None, endpoint: str | None = None) -> Json:
    """Sends a route, or a kind of default, to one of its targets alone; with no target, frees it again."""
    with file.edit() as document:
        routing = routing_table(document, endpoint)
        section = "defaults" if name in DEFAULTS and not _holds(routing, "routes", name) else "routes"
        table = _table_holding(routing, section, name)
        given = table[key_in(table, name)]
        chain = {folded(key): given[key] for key in given} if isinstance(given, dict) else {"targets": given}
        options = {option: chain[option] for option in Chain.__struct_fields__ if option in chain}
        options["targets"], options["pin"] = as_list(chain["targets"]), target
        table[key_in(table, name)] = chain_of(**options)
    return _entry_named(file, section, name, endpoint)


def list_routes(file: SettingsFile) -> list[Json]:
    """Lists rules, routes and defaults in the order they are tried, then refused names, then each endpoint's."""
    return entries_in_force(file.load())


def entries_in_force(settings: Settings) -> list[Json]:
    return entries_of({None: settings.routing, **{one.name: one.routing for one in settings.endpoints.values()}})


def _set(file: SettingsFile, section: str, name: str, chain: object, endpoint: str | None) -> Json:
    with file.edit() as document:
        table = table_in(routing := routing_table(document, endpoint), section)
        table[key_in(table, name)] = chain
        if section == "routes" or name == "completion":
            lift_refusal(routing, name if section == "routes" else "*")
    return _entry_named(file, section, name, endpoint)


def _remove(file: SettingsFile, section: str, name: str, endpoint: str | None, assess: Assess = list) -> None:
    with file.edit(assess) as document:
        routing = routing_table(document, endpoint)
        if section == "routes" and not _holds(routing, section, name) and lift_refusal(routing, name):
            return
        table = _table_holding(routing, section, name)
        del table[key_in(table, name)]


def routing_table(document: Table, endpoint: str | None) -> Table:
    if endpoint is None:
        return document
    known = [*BUILT_IN_ENDPOINTS, *(name.strip().lower() for name in document.get(key_in(document, "endpoints"), ()))]
    if (name := endpoint.strip("/ ").lower()) not in known:
        raise NotFound(msg("endpoint_unknown", name=name) + " " + suggest(name, known, msg("run_endpoints_set")))
    return table_in(table_in(document, "endpoints"), name)


def _holds(routing: Table, section: str, name: str) -> bool:
    table = routing.get(key_in(routing, section), {})
    return key_in(table, name) in table


def _table_holding(routing: Table, section: str, name: str) -> Table:
    table: Table = routing.get(key_in(routing, section), {})
    if not _holds(routing, section, name):
        hint = suggest(name, table, msg("see_routes_list"))
        kind = msg("word_route") if section == "routes" else msg("word_default")
        raise NotFound(msg("no_such_entry", section=kind, name=name) + " " + hint)
    return table


def _entry_named(file: SettingsFile, section: str, name: str, endpoint: str | None) -> Json:
    """Returns an entry that was just saved, with `warnings` of what is likely a mistake in it."""
    settings = file.load()
    if (found := find_entry(entries_in_force(settings), section, name, endpoint)) is None:
        raise Conflict(msg("saved_then_removed", name=name))
    return found | {"warnings": warnings_about(settings, found)}
