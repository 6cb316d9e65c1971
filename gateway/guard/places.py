"""Tells what lies at an offset of a request's JSON, without decoding the parts that are not asked about."""

import re
from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator, Sequence
from enum import Enum, auto
from typing import NamedTuple

import msgspec

Path = tuple[str | int, ...]


class Use(Enum):
    """What a string of a request is for."""

    #: A model reads it, or may.
    TEXT = auto()
    #: It is a model's reasoning or summary, which the provider has signed.
    SIGNED = auto()
    #: It is a file in base64.
    FILE = auto()
    #: It is a word or an id of the protocol, encrypted state, or an address or a token that the provider is to use.
    PROTOCOL = auto()


class Place(NamedTuple):
    """One string of a request: the range of its content, its path and its use."""

    start: int
    end: int
    path: Path
    use: Use


_members = msgspec.json.Decoder(dict[str, msgspec.Raw]).decode
_items = msgspec.json.Decoder(list[msgspec.Raw]).decode
_STRING = re.compile(rb'"[^"\\]*+(?:\\.[^"\\]*+)*+"')
_BEFORE_MEMBER = re.compile(rb"\s*[{,]\s*%b\s*:\s*" % _STRING.pattern)
_BEFORE_ITEM = re.compile(rb"\s*[\[,]\s*")
_FILE = re.compile(rb"data:[^,\\]{0,200};base64,|[A-Za-z0-9+/_-]{256}|(?:[A-Za-z0-9+/]{4})*+[A-Za-z0-9+/]{0,3}={0,2}\Z")
_SETTING = re.compile(rb"[a-z_.]+")
_SAFE_NAME = re.compile(r"[A-Za-z_]{1,32}")
#: Passing over one value takes as long as searching so many bytes.
STEP_BYTES = 128

#: Fields whose content is the user's or a tool's own, so that the names inside them mean nothing.
_FREE_FIELDS = frozenset((
    "args", "arguments", "response", "json", "metadata", "variables", "documents",
    "default", "const", "example", "examples", "input_examples",
))  # fmt: skip
_PROTOCOL_FIELDS = frozenset((
    "model", "role", "type", "name", "id", "call_id", "tool_use_id", "tool_call_id", "toolUseId", "file_id",
    "previous_response_id", "media_type", "mimeType", "mime_type", "signature", "thoughtSignature", "thought_signature",
    "encrypted_content", "encrypted_index", "redactedContent",
))  # fmt: skip
_TEXT_FIELDS = frozenset(("text", "content", "input", "output", "prompt", "query", "data", "thinking"))
_FILE_FIELDS = frozenset(("data", "file_data", "bytes", "url", "image_url", "file_url"))
_FETCHED = frozenset(("source", "image_url", "file_url", "video_url", "fileData", "file_data"))
_SIGNATURES = ("signature", "thoughtSignature", "thought_signature")
_MCP_FIELDS = ("authorization", "headers", "server_url")


def places_of(data: bytes, offsets: Sequence[int], path: Path, spend: Callable[[int], None]) -> dict[int, Place]:
    """The string at each of these sorted offsets. An offset in a field's name or in a number has none.

    `path` is where the JSON lies in its request, and `spend` is told of long work, as a number of bytes.
    """
    return dict(_descend(data, 0, len(data), path, {}, offsets, spend)) if offsets else {}


def member_ranges(data: bytes, start: int, values: Iterable[msgspec.Raw]) -> Iterator[tuple[int, int]]:
    """The range of each of these values, which are those of the object at an offset."""
    return _ranges(data, start, values, _BEFORE_MEMBER)


def item_ranges(data: bytes, start: int = 0, end: int | None = None) -> Iterator[tuple[int, int]]:
    """The range of each item of the array at this range."""
    return _ranges(data, start, _items(memoryview(data)[start:end]), _BEFORE_ITEM)


def spell(path: Path) -> str:
    """A path as people write it, such as messages[3].content[0]. A name that could itself be a secret is left out."""
    steps = (
        f"[{step}]" if isinstance(step, int) else f".{step if _SAFE_NAME.fullmatch(step) else '*'}" for step in path
    )
    return "".join(steps).removeprefix(".")


def _ranges(
    data: bytes, at: int, children: Iterable[msgspec.Raw], before: re.Pattern[bytes]
) -> Iterator[tuple[int, int]]:
    for child in children:
        opening = before.match(data, at)
        assert opening is not None
        yield opening.end(), (at := opening.end() + len(child))


def _descend(
    data: bytes,
    start: int,
    end: int,
    path: Path,
    siblings: dict[str, msgspec.Raw],
    offsets: Sequence[int],
    spend: Callable[[int], None],
) -> Iterator[tuple[int, Place]]:
    """The gateway encoded all but the free parts itself, so no name occurs twice in an object."""
    if data[start] == 0x22:
        place = Place(start + 1, end - 1, path, _use(data, start + 1, end - 1, path, siblings))
        yield from ((offset, place) for offset in offsets)
    elif _is_free(path, data[start] == 0x7B):
        for text in _STRING.finditer(data, start, end):
            spend(STEP_BYTES)
            if inside := _within(offsets, *text.span()):
                place = Place(text.start() + 1, text.end() - 1, path, Use.TEXT)
                yield from ((offset, place) for offset in inside)
    elif data[start] in b"{[":
        spend((end - start) // 8)
        members = _members(memoryview(data)[start:end]) if data[start] == 0x7B else {}
        children: Iterable[tuple[str | int, tuple[int, int]]]
        if data[start] == 0x7B:
            children = zip(members, member_ranges(data, start, members.values()), strict=True)
        else:
            children = enumerate(item_ranges(data, start, end))
        for step, (first, last) in children:
            spend(STEP_BYTES)
            if inside := _within(offsets, first, last):
                yield from _descend(data, first, last, (*path, step), members, inside, spend)
            if offsets[-1] < last:
                return


def _within(offsets: Sequence[int], start: int, end: int) -> Sequence[int]:
    return offsets[bisect_left(offsets, start) : bisect_left(offsets, end)]


def _is_free(path: Path, is_object: bool) -> bool:
    return bool(path) and (path[-1] in _FREE_FIELDS or (path[-1] == "input" and is_object and len(path) > 1))


def _use(data: bytes, start: int, end: int, path: Path, siblings: dict[str, msgspec.Raw]) -> Use:
    field = next((step for step in reversed(path) if isinstance(step, str)), "text")
    if path[:1] == ("mcp_servers",) or (path[:1] == ("tools",) and len(path) > 2 and path[2] in _MCP_FIELDS):
        return Use.PROTOCOL
    is_plain = "type" in siblings and bytes(siblings["type"]) == b'"text"'
    if field in _FILE_FIELDS and not is_plain and _FILE.match(data, start, end):
        return Use.FILE
    if field in _PROTOCOL_FIELDS or (field not in _TEXT_FIELDS and _SETTING.fullmatch(data, start, end)):
        return Use.PROTOCOL
    if not _FETCHED.isdisjoint(path[-2:]) and not is_plain and data.startswith((b"https://", b"http://"), start):
        return Use.PROTOCOL
    is_signed = any(len(siblings.get(name, b"")) > len(b"null") for name in _SIGNATURES)
    return Use.SIGNED if is_signed else Use.TEXT
