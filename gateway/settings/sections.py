"""Appends, moves, replaces and removes whole tables of the settings document, so that each comment keeps its place."""

import copy
import re
from typing import TYPE_CHECKING, Any

from gateway.lazy import LazyModule
from gateway.neutral.parts import Json
from gateway.redaction import holds_key
from gateway.settings.editing import Table, inline_table, inline_value, is_dotted, key_in

if TYPE_CHECKING:
    import tomlkit
    from tomlkit import container, items
else:  # only edits need it
    tomlkit, container, items = map(LazyModule, ("tomlkit", "tomlkit.container", "tomlkit.items"))

_STRING_OR_COMMENT = re.compile(
    r'"""(?:\\.|[^\\])*?"""|\'\'\'.*?\'\'\'|"(?:\\.|[^"\\])*"|\'[^\']*\'|(#[^\n]*)', re.DOTALL
)


def append_table(parent: Table, key: str, values: Json) -> None:
    """Adds a table to the end of a list of tables, in the list's style. A single table becomes a list."""
    if isinstance(old := parent.get(key), items.AoT):
        tail = _take_tail(old[-1])
        old.append(values)
        old[-1].value.body.append((None, items.Whitespace(tail)))
    elif isinstance(old, list):
        old.append(inline_table(values))
    else:
        parent.pop(key, None)
        parent[key] = [old.unwrap(), values] if old else [values]


def move_table(parent: Table, key: str, index: int, to: int | None) -> None:
    """Moves a table within a list of tables, or with None removes it.

    A comment above a table goes with it, except above the first.
    """
    tables, tail = parent[key] if isinstance(parent[key], list) else [parent[key]], ""
    if isinstance(tables, items.AoT):
        for table in tables:
            table.trivia.indent, tail = tail + table.trivia.indent, _take_tail(table)
    order = list(tables)
    moved = order.pop(index)
    if to is not None:
        order.insert(to, moved)
    if not order:
        _remove_leaving(parent, key, tail)
    elif isinstance(tables, items.AoT):
        tables.body[:] = order
        order[-1].value.body.append((None, items.Whitespace(tail)))
    elif to is None:
        del tables[index]
    else:
        for place, table in enumerate(order):
            tables[place] = table


def section_copy(parent: Table, name: str) -> Any:
    """Copies a section with its comments, less the closing ones, which are about what follows. None if empty."""
    section = parent.get(key := key_in(parent, name))
    if not section:
        return None
    if isinstance(section, container.OutOfOrderTableProxy) or is_dotted(parent, key):
        table = tomlkit.table()
        table.update({inner: copy.deepcopy(section[inner]) for inner in section})
        return table
    section = copy.deepcopy(section)
    if (last := _last_table(section)) is not None:
        _take_tail(last)
    return section


def put_section(parent: Table, name: str, section: Any, inline: bool = False) -> None:
    """Replaces a section where it stands, or with None empties it. Comments after its last line stay in place.

    Within braces or among dotted keys it must be `inline`.
    """
    key = key_in(parent, name)
    old = parent.get(key)
    last = None if is_dotted(parent, key) else _last_table(old)
    tail = "\n" if last is None else _take_tail(last)
    if section is None and isinstance(old, items.AoT):
        _remove_leaving(parent, key, tail)
    elif section is None and not comments_in(tail):
        parent.pop(key, None)
    elif inline:
        parent.pop(key, None)
        parent[key] = inline_value(section.unwrap())
    else:
        section = tomlkit.table() if section is None else copy.deepcopy(section)
        if last is not None and _last_table(section) is None:
            section = _with_headers(section)
        if last is None or type(old) is not type(section):
            parent.pop(key, None)
        if isinstance(section, items.Table | items.AoT):
            section.invalidate_display_name()
        parent[key] = section
        if (last := _last_table(parent[key])) is not None:
            _take_tail(last)
            last.value.body.append((None, items.Whitespace(tail)))


def remove_table(document: Any, parent: Table, name: str) -> None:
    """Removes a table with its comments. The closing ones are about what follows, and stay unless they hold a key."""
    key = key_in(parent, name)
    last = _last_table(parent[key])
    lines = [] if last is None else _take_tail(last).splitlines(keepends=True)
    tail = "".join(line for line in lines if not holds_key(line))
    if not comments_in(tail):
        del parent[key]
    elif isinstance(parent, items.Table):
        _remove_leaving(parent, key, tail)
    else:  # a table that is spread over the file has no one place
        del parent[key]
        document.body.append((None, items.Whitespace(f"\n{tail}")))


def comments_in(text: str) -> list[str]:
    """Returns the comments of a piece of TOML, in order."""
    return [comment.strip() for comment in _STRING_OR_COMMENT.findall(text) if comment]


def section_comments(section: Any) -> list[str]:
    """Returns the comments of a section that `section_copy` gave."""
    return [] if section is None else comments_in(tomlkit.dumps({"section": copy.deepcopy(section)}))


def keep_comments(document: Any, comments: list[str]) -> None:
    """Appends those of the comments that the document has lost, as happens among dotted keys or within braces."""
    left = set(comments_in(tomlkit.dumps(document)))
    for comment in dict.fromkeys(comment for comment in comments if comment not in left):
        document.body.append((None, items.Whitespace(f"\n{comment}\n")))


def _last_table(section: object) -> "items.Table | None":
    """Returns the table with a header that holds a section's last line."""
    if isinstance(section, items.AoT):
        return _last_table(section[-1]) if section else None
    if not isinstance(section, items.Table):
        return None
    key, last = next((pair for pair in reversed(section.value.body) if pair[0] is not None), (None, None))
    inner = None if key is None or key.is_dotted() else _last_table(last)
    return section if inner is None else inner


def _with_headers(section: "items.Item") -> "items.Item":
    item: items.Item = tomlkit.item(section.unwrap())
    if section.trivia.comment:
        (item[0] if isinstance(item, items.AoT) else item).comment(section.trivia.comment)
    return item


def _take_tail(table: "items.Table") -> str:
    """Takes off a table's closing comments, which tomlkit counts as its own although they speak of what follows."""
    body, tail = table.value.body, ""
    while body and body[-1][0] is None:
        tail = body.pop()[1].as_string() + tail
    if not table.as_string().endswith("\n"):
        body.append((None, items.Whitespace("\n")))
    return tail


def _remove_leaving(table: Any, key: str, tail: str) -> None:
    """Removes a key from a table, and leaves the text `tail` where it stood."""
    body = getattr(table.value if isinstance(table, items.Table) else table, "body", [])
    before = list(body)
    del table[key]
    emptied = [at for at, (_, item) in enumerate(body) if isinstance(item, items.Null) and item is not before[at][1]]
    if emptied:
        body[emptied[-1]] = (None, items.Whitespace(tail))
