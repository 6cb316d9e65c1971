"""Reads the fields of a client's request, with a 400 that names any that is missing or of the wrong type."""

from collections.abc import Collection, Iterator
from typing import Any, TypeVar

from gateway.neutral.degradations import Degradations
from gateway.neutral.errors import GatewayError, bad_field
from gateway.neutral.parts import CacheMarker, Json
from gateway.text import msg

T = TypeVar("T")

_MUST_BE: dict[type, str] = {
    str: msg("field_not_string"),
    int: msg("field_not_integer"),
    bool: msg("must_be_boolean"),
    list: msg("field_not_array"),
    dict: msg("field_not_object"),
}


def need(source: Json, name: str, kind: type[T], where: str = "") -> T:
    value = source.get(name)
    if type(value) is kind:
        return value
    raise _wrong(name, kind, where, value)


def maybe(source: Json, name: str, kind: type[T], where: str = "") -> T | None:
    value = source.get(name)
    if value is None or type(value) is kind:
        return value
    raise _wrong(name, kind, where, value)


def one_of(source: Json, name: str, choices: Collection[str], where: str = "") -> str:
    value = need(source, name, str, where)
    if value not in choices:
        raise bad_field(path(where, name), f"must be one of {', '.join(choices)}.")
    return value


def objects(source: Json, name: str, where: str = "") -> Iterator[tuple[Json, str]]:
    """Each object of an optional array, with its path."""
    field, items = path(where, name), source.get(name)
    for index, item in enumerate(items if isinstance(items, list) else maybe(source, name, list, where) or ()):
        if type(item) is not dict:
            raise bad_field(f"{field}[{index}]", msg("field_not_object"))
        yield item, f"{field}[{index}]"


def strings(source: Json, name: str, where: str = "") -> list[str]:
    """An optional array of strings, or a single string."""
    value = source.get(name)
    values = [] if value is None else value if isinstance(value, list) else [value]
    if not all(isinstance(item, str) for item in values):
        raise bad_field(path(where, name), msg("field_not_strings"))
    return values


def listed(source: Json, name: str) -> list[Any]:
    """A field's list. It is empty if the field holds anything else."""
    return found if isinstance(found := source.get(name), list) else []


def path(where: str, name: str) -> str:
    return f"{where}.{name}" if where else name


def _wrong(name: str, kind: type, where: str, value: object) -> GatewayError:
    return bad_field(path(where, name), msg("field_required") if value is None else _MUST_BE[kind])


def read_marker(source: Json, where: str) -> CacheMarker | None:
    if "cache_control" not in source and "prompt_cache_breakpoint" not in source:
        return None
    if source.get("cache_control") is None:
        point = maybe(source, "prompt_cache_breakpoint", dict, where)
        return CacheMarker(maybe(point, "ttl", str, path(where, "prompt_cache_breakpoint")), True) if point else None
    control = maybe(source, "cache_control", dict, where) or {}
    return CacheMarker(maybe(control, "ttl", str, path(where, "cache_control")))


def marker_of(block: Json) -> Json:
    """A block's cache marker, as the field to give a block that takes its place."""
    return {"cache_control": block["cache_control"]} if block.get("cache_control") else {}


def mark(block: Json, marker: CacheMarker | None, degradations: Degradations) -> Json:
    """Gives a block the marker as `cache_control`, whose longest lifetime stands in for each of OpenAI's."""
    if marker:
        ttl = marker.ttl
        if ttl and marker.is_breakpoint:
            degradations.clamp("prompt_cache_breakpoint.ttl")
            ttl = "1h"
        block["cache_control"] = {"type": "ephemeral", "ttl": ttl} if ttl else {"type": "ephemeral"}
    return block
