"""Profiles: saved copies of the whole routing, the gateway's and every endpoint's."""

from collections.abc import Iterator
from itertools import count
from typing import Any

from msgspec.structs import replace

from gateway.admin.errors import AdminError, NotFound
from gateway.admin.routing_entries import entries_of
from gateway.neutral.parts import Json
from gateway.settings.editing import (
    Table,
    header_table,
    inline_table,
    key_in,
    read_back,
    table_in,
    takes_headers,
    to_text,
)
from gateway.settings.errors import suggest
from gateway.settings.file import SettingsFile
from gateway.settings.review import Change
from gateway.settings.routing import BUILT_IN_ENDPOINTS, ProfileTable, read_routing
from gateway.settings.sections import (
    comments_in,
    keep_comments,
    put_section,
    remove_table,
    section_comments,
    section_copy,
)
from gateway.text import msg

#: Where `use` keeps a routing that no profile holds, so that switching loses nothing.
PREVIOUS = "previous"

_SECTIONS = ("routes", "defaults", "rules")

#: Copies of a routing's sections, by endpoint and section. The gateway's own have the empty endpoint.
Sections = dict[tuple[str, str], Any]


def save_profile(file: SettingsFile, name: str) -> None:
    """Saves the routing in force. Replacing a profile that holds another routing needs a confirmation."""

    def assess(changes: list[Change]) -> list[Change]:
        if any(change.kind == "profile" for change in changes):
            return changes
        return [replace(change, loss=True) for change in changes]

    with file.edit(assess) as document:
        current = _whole_routing(document)
        _save(document, name.strip(), _copies(document))
        _check_written(document, ("profiles", name), current)


def use_profile(file: SettingsFile, name: str) -> bool:
    """Puts a profile in force in one edit. Says whether the routing that it replaced was kept as `previous`.

    Comments travel with their routing: those in force go to the profiles that hold it, and come back with them.
    """
    with file.edit() as document:
        profiles, comments = _profiles_holding(document, name), comments_in(to_text(document))
        name, current, leaving = key_in(profiles, name), _whole_routing(document), _copies(document)
        wanted, coming = _whole_routing(profiles[name]), _copies(profiles[name])
        holders = [one for one in profiles if _whole_routing(profiles[one]) == current]
        unsaved = bool(current) and not holders
        _add_refusals(document, profiles[name])
        if name not in holders:
            _put_in_force(document, coming, leaving)
        for holder in holders:
            _add_comments(document, holder, leaving)
        if unsaved:
            _keep_earlier_previous(document, wanted)
            _save(document, PREVIOUS, leaving)
            _check_written(document, ("profiles", PREVIOUS), current)
        keep_comments(document, comments)
        endpoints = _part(document, "endpoints")
        present = {one: routing for one, routing in wanted.pop("endpoints", {}).items() if _exists(one, endpoints)}
        _check_written(document, (), wanted | ({"endpoints": present} if present else {}))
    return unsaved


def switch_profile(file: SettingsFile, name: str) -> Json:
    """Puts a profile in force, and reports where the routing before it is kept, and which endpoints were left out."""
    skipped = _removed_endpoints(file, name)
    kept = PREVIOUS if use_profile(file, name) else None
    return {"name": name.strip(), "in_use": True, "kept_as": kept, "skipped_endpoints": skipped}


def _removed_endpoints(file: SettingsFile, name: str) -> list[str]:
    """Returns the endpoints that a profile has routing for, but that no longer exist."""
    document = file.document()
    profiles, present = _profiles_holding(document, name), _part(document, "endpoints")
    saved = _whole_routing(profiles[key_in(profiles, name)]).get("endpoints", ())
    return [one for one in saved if not _exists(one, present)]


def list_profiles(file: SettingsFile) -> list[Json]:
    """Lists the profiles. One is in use while the routing in force equals it."""
    document = file.document()
    current = _whole_routing(document)
    return [
        {"name": name, "in_use": _whole_routing(one) == current} for name, one in _part(document, "profiles").items()
    ]


def read_profile(file: SettingsFile, name: str) -> Json:
    """Returns a profile with its `entries`, which are like those of `list_routes`."""
    document, providers = file.document(), file.load().providers
    profiles = _profiles_holding(document, name)
    name = key_in(profiles, name)
    table = ProfileTable().load(profiles[name])
    tables = {None: table, **{one.lower(): own for one, own in table.get("endpoints", {}).items()}}
    entries = entries_of({one: read_routing(own, ("profiles", name), providers) for one, own in tables.items()})
    return {"name": name, "in_use": _whole_routing(profiles[name]) == _whole_routing(document), "entries": entries}


def remove_profile(file: SettingsFile, name: str) -> None:
    """Removes a profile. The routing in force stays."""
    with file.edit() as document:
        remove_table(document, _profiles_holding(document, name), name)


def _exists(endpoint: str, declared: Table) -> bool:
    return key_in(declared, endpoint) in declared or endpoint in BUILT_IN_ENDPOINTS


def _part(table: Table, name: str) -> Any:
    return table.get(key_in(table, name), {})


def _profiles_holding(document: Table, name: str) -> Table:
    profiles: Table = _part(document, "profiles")
    if key_in(profiles, name) not in profiles:
        raise NotFound(msg("no_such_profile", name=name) + " " + suggest(name, profiles, msg("see_profiles_list")))
    return profiles


def _plain(value: Any) -> Any:
    return value.unwrap() if hasattr(value, "unwrap") else value


def _sections(table: Table) -> Json:
    return {name: _plain(part) for name in _SECTIONS if (part := _part(table, name))}


def _whole_routing(table: Table) -> Json:
    endpoints = {name.strip().lower(): _sections(one) for name, one in _part(table, "endpoints").items()}
    endpoints = {name: routing for name, routing in endpoints.items() if routing}
    return _sections(table) | ({"endpoints": endpoints} if endpoints else {})


def _routings(table: Table) -> Iterator[tuple[str, Table]]:
    yield "", table
    yield from ((name.strip().lower(), one) for name, one in _part(table, "endpoints").items())


def _copies(table: Table) -> Sections:
    found = {(endpoint, name): section_copy(one, name) for endpoint, one in _routings(table) for name in _SECTIONS}
    return {place: section for place, section in found.items() if section is not None}


def _put(document: Table, root: tuple[str, ...], place: tuple[str, str], section: Any) -> None:
    endpoint, name = place
    path = (*root, "endpoints", endpoint) if endpoint else root
    inline, table = not takes_headers(document, *path), document
    for step in path:
        if inline and key_in(table, step) not in table:
            table[step] = inline_table({})
        table = table_in(table, step)
    put_section(table, name, section, inline)


def _save(document: Table, name: str, sections: Sections) -> None:
    profiles = table_in(document, "profiles")
    if key_in(profiles, name) not in profiles:
        header = header_table(only_tables=bool(sections))
        profiles[name] = header if takes_headers(document, "profiles") else inline_table({})
    for place in dict.fromkeys([*sections, *_copies(profiles[key_in(profiles, name)])]):
        _put(document, ("profiles", name), place, sections.get(place))
    if key_in(written := _part(read_back(document) or {}, "profiles"), name) not in written:
        profiles[key_in(profiles, name)] = header_table()  # a table with nothing under it needs its own header


def _put_in_force(document: Table, coming: Sections, leaving: Sections) -> None:
    """Writes a profile's sections. One that is the same stays as it is, unless the profile has comments for it."""
    present = [endpoint for endpoint, _ in _routings(document)]
    for place in dict.fromkeys([*coming, *leaving]):
        new, old = coming.get(place), leaving.get(place)
        differs = _plain(new) != _plain(old) or set(section_comments(new)) - set(section_comments(old))
        if differs and place[0] in (*present, *BUILT_IN_ENDPOINTS):
            _put(document, (), place, new)
    for endpoint, table in _routings(document):
        if endpoint and not table and endpoint not in BUILT_IN_ENDPOINTS:  # an empty table would not be written
            table["paths"] = [f"/{endpoint}"]


def _add_comments(document: Table, name: str, sections: Sections) -> None:
    """Gives a profile the comments that its routing has gained while in force."""
    saved = _copies(_part(document, "profiles")[name])
    for place, section in sections.items():
        if set(section_comments(section)) - set(section_comments(saved.get(place))):
            _put(document, ("profiles", name), place, section)


def _add_refusals(document: Table, profile: Table) -> None:
    """Adds the names that an imported profile refuses. They stay refused until they are routed."""
    for endpoint, saved in _routings(profile):
        if (refused := _plain(_part(saved, "refused"))) and (
            not endpoint or _exists(endpoint, _part(document, "endpoints"))
        ):
            own = table_in(table_in(table_in(document, "endpoints"), endpoint) if endpoint else document, "refused")
            own.update({key_in(own, name): why for name, why in refused.items()})


def _keep_earlier_previous(document: Table, coming: Json) -> None:
    """Copies `previous` to a numbered profile, if its routing is neither in another profile nor coming into force."""
    profiles = _part(document, "profiles")
    if (key := key_in(profiles, PREVIOUS)) not in profiles:
        return
    elsewhere = [coming, *(_whole_routing(one) for name, one in profiles.items() if name != key)]
    if _whole_routing(profiles[key]) not in elsewhere:
        names = (f"{PREVIOUS}-{number}" for number in count(2))
        _save(document, next(one for one in names if key_in(profiles, one) not in profiles), _copies(profiles[key]))


def _check_written(document: Table, place: tuple[str, ...], routing: Json) -> None:
    """Raises AdminError unless the document's text holds this routing at this place."""
    table: Any = read_back(document)
    for name in place:
        table = table and _part(table, name)
    if table is None or _whole_routing(table) != routing:
        raise AdminError(msg("layout_blocks_change"))
