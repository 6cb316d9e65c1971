"""Finds and adds settings in a TOML document, keeping its spellings and its style.

Within braces or among dotted keys, a new table is written inline, because a `[header]` there would claim the lines
after it. `sections.py` moves and removes tables, and `merge_patch.py` applies a patch.
"""

import tomllib
from collections.abc import Mapping, MutableMapping
from typing import TYPE_CHECKING, Any

from gateway.lazy import LazyModule
from gateway.neutral.parts import Json
from gateway.settings.errors import SettingsError, folded
from gateway.text import msg

if TYPE_CHECKING:
    import tomlkit
    from tomlkit import items
else:  # only edits need it
    tomlkit, items = map(LazyModule, ("tomlkit", "tomlkit.items"))

Table = MutableMapping[str, Any]

#: Tables whose members are written on one line each, and tables that are themselves written so.
_OF_LINES = ("routes", "defaults", "models")
_ONE_LINE = ("urls", "headers", "body", "to")


def key_in(table: Table, name: str) -> str:
    """Returns the spelling under which a table holds a name, or the name itself if it does not."""
    return next((key for key in table if key.strip().lower() == name.strip().lower()), name)


def table_in(parent: Table, name: str) -> Table:
    """Returns the table of this name, which is added if there is none."""
    table: Table = parent.setdefault(key_in(parent, name), {})
    if not isinstance(table, MutableMapping):
        raise SettingsError(msg("must_be_table"), (name,))
    return table


def setting_in(table: Table, name: str) -> str:
    """Returns the spelling under which a table holds a setting, in which `-` may stand for `_`."""
    return next((key for key in table if folded(key) == name), name)


def part_of(table: Table, name: str) -> Any:
    """Returns the table of this name, or a detached empty one if there is none."""
    part = table.get(setting_in(table, name))
    return part if isinstance(part, MutableMapping) else {}


def as_list(value: Any) -> list[Any]:
    """Returns the items of a setting that is a list, a single item without brackets, or absent."""
    return list(value) if isinstance(value, list) else [] if value is None else [value]


def takes_headers(document: Table, *place: str) -> bool:
    """Says whether the table at a place can have tables with headers under it."""
    table = document
    for name in place:
        key = key_in(table, name)
        if key not in table:
            break
        if is_dotted(table, key) or isinstance(table[key], items.InlineTable):
            return False
        table = table[key]
    return True


def new_document() -> Table:
    """Returns an empty document."""
    return tomlkit.document()


def to_text(document: Mapping[str, Any]) -> str:
    """Returns a document, or plain values, as TOML."""
    return tomlkit.dumps(document)


def read_back(document: Table) -> Json | None:
    """Returns what a document's text says, or None if it is invalid. tomlkit can misplace a table in a rare layout."""
    try:
        return tomllib.loads(to_text(document))
    except tomllib.TOMLDecodeError:
        return None


def header_table(only_tables: bool | None = None) -> Table:
    """Returns an empty table with a `[header]`. With `only_tables`, only the tables under it get theirs written."""
    return tomlkit.table(only_tables)


def inline_table(values: Mapping[str, Any]) -> Table:
    """Returns a table that is written on one line, within braces."""
    table = tomlkit.inline_table()
    table.update({key: inline_value(one) for key, one in values.items()})
    return table


def put_lines(parent: Table, name: str, values: Mapping[str, Json]) -> None:
    """Adds a table whose members are written on one line each."""
    table = tomlkit.table() if has_header(parent) else tomlkit.inline_table()
    table.update({key: inline_table(one) for key, one in values.items()})
    if isinstance(table, items.Table):
        table.add(tomlkit.nl())
    parent[name] = table


def add_values(table: Table, additions: Json, inline: bool = False, of_lines: bool = False) -> None:
    """Adds tables, values and list items that are new, in the style of the place that they go to."""
    for name, value in additions.items():
        key = key_in(table, name)
        if key not in table:
            table[name] = inline_value(value) if inline or of_lines else _styled(name, value)
        elif isinstance(table[key], items.AoT):
            table[key].extend(_styled("", rule) for rule in value)
        elif isinstance(table[key], list):
            table[key].extend(map(inline_value, value))
        elif isinstance(value, list):  # a single rule, written without brackets
            rules = [table.pop(key).unwrap(), *value]
            table[key] = inline_value(rules) if inline else _styled(name, rules)
        else:
            compact = inline or isinstance(table[key], items.InlineTable) or is_dotted(table, key)
            add_values(table[key], value, compact, name in _OF_LINES)


def has_header(item: object) -> bool:
    """Says whether an item is a table whose own `[header]` is written."""
    return isinstance(item, items.Table) and not item.is_super_table()


def inline_value(value: Any) -> Any:
    """Returns a value that is written on one line, with all that it holds."""
    if not isinstance(value, list):
        return inline_table(value) if isinstance(value, dict) else value
    array = tomlkit.array()
    array.extend(map(inline_value, value))
    return array


def is_dotted(parent: Any, key: str) -> bool:
    """Says whether a table is written as dotted keys, such as `server.port = 1`."""
    body = getattr(parent.value if isinstance(parent, items.Table) else parent, "body", ())
    return any(name is not None and name.key == key and name.is_dotted() for name, _ in body)


def _styled(name: str, value: Any) -> Any:
    if name == "rules" and isinstance(value, list):
        return items.AoT([_styled("", rule) for rule in value])
    if not isinstance(value, dict) or name in _ONE_LINE:
        return inline_value(value)
    members = {key: inline_value(one) if name in _OF_LINES else _styled(key, one) for key, one in value.items()}
    table = tomlkit.table(all(isinstance(one, items.Table | items.AoT) for one in members.values()))
    table.update(members)
    return table
