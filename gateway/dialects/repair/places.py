"""What a tool's schema allows at one place in a call's arguments.

A place errs towards allowing: a keyword that it does not read forbids nothing. So a value that it refuses is one that
the schema refuses too.
"""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

from gateway.dialects.fields import listed
from gateway.dialects.identifiers import fit_property_name
from gateway.dialects.schemas import resolve
from gateway.neutral.parts import Json

_MAX_STEPS = 256
_KINDS = {str: "string", bool: "boolean", int: "number", float: "number", list: "array", dict: "object"}
_KNOWN = frozenset((*_KINDS.values(), "integer", "null"))
_COMPOSING = ("$ref", "allOf", "anyOf", "oneOf")


class SchemaNode:
    """The alternatives of a schema at one place, with `$ref`, `allOf`, `anyOf` and `oneOf` worked out."""

    def __init__(
        self, schemas: Iterable[object], root: Json, known: "dict[tuple[int, ...], SchemaNode] | None" = None
    ) -> None:
        self._root = root
        #: The places of this root that have been worked out, by the identity of their schemas.
        self._known = {} if known is None else known
        self._schemas = list(schemas)  # which keeps those identities taken
        self._steps = 0
        #: What has been worked out for each member, so that a wide union is read once and not for each value.
        self._members: dict[str | None, SchemaNode] = {}
        self._narrowed: dict[str, dict[str | None, list[object]]] = {}
        self._options = [option for schema in self._schemas for option in self._expand(schema)]
        #: The JSON types that a value may have here.
        self.kinds = frozenset().union(*map(_kinds_of, self._options))

    def member(self, name: str) -> "SchemaNode":
        """The place of an object's member."""
        if (key := name if name in self.declared else None) not in self._members:
            self._members[key] = self._place([_member_schema(option, name) for option in self._objects])
        return self._members[key]

    def item(self) -> "SchemaNode":
        """The place of an array's items."""
        return self._item

    def narrowed(self, name: str, value: str) -> "SchemaNode":
        """The place without the alternatives that a member rules out, as the tag of a union does."""
        if len(self._objects) < 2 or name not in self.declared:
            return self
        if name not in self._narrowed:
            self._narrowed[name] = _by_tag(self._objects, name)
        left = self._narrowed[name].get(value, []) + self._narrowed[name].get(None, [])
        return self._place(left) if 0 < len(left) < len(self._objects) else self

    @cached_property
    def declared(self) -> set[str]:
        """The members that any alternative names."""
        return {name for option in self._objects for name in _properties(option)}

    @cached_property
    def spellings(self) -> dict[str, str | None]:
        """The declared member for each plain name, or None if several have it."""
        found: dict[str, str | None] = {}
        for name in self.declared:
            found[plain_name(name)] = None if plain_name(name) in found else name
        return found

    @cached_property
    def originals(self) -> dict[str, str]:
        """The declared member for each name that a provider may have been given in its place."""
        return {fitted: name for name in self.declared if (fitted := fit_property_name(name)) != name}

    @cached_property
    def required(self) -> set[str]:
        """The members that every alternative requires."""
        each = [set(_required(option)) for option in self._objects]
        return set.intersection(*each) if each else set()

    def takes_members(self, names: Iterable[str]) -> bool:
        """Whether an object may have just these members."""
        given = set(names)
        return any(
            given.issuperset(_required(option)) and all(_member_schema(option, name) is not False for name in given)
            for option in self._objects
        )

    @cached_property
    def _item(self) -> "SchemaNode":
        lists = [option for option in self._options if "array" in _kinds_of(option)]
        return self._place([True if "prefixItems" in option else option.get("items") for option in lists])

    @cached_property
    def _objects(self) -> list[Json]:
        return [option for option in self._options if "object" in _kinds_of(option)]

    def _place(self, schemas: list[object]) -> "SchemaNode":
        if (key := tuple(map(id, schemas))) not in self._known:
            self._known[key] = SchemaNode(schemas, self._root, self._known)
        return self._known[key]

    def _expand(self, schema: object) -> list[Json]:
        """A schema that is too deep, too wide or circular allows anything."""
        self._steps += 1
        if schema is False:
            return []
        if not isinstance(schema, dict) or self._steps > _MAX_STEPS:
            return [{}]
        options = [{name: value for name, value in schema.items() if name not in _COMPOSING}]
        groups = [[part] for part in listed(schema, "allOf")] + [listed(schema, "anyOf"), listed(schema, "oneOf")]
        if isinstance(reference := schema.get("$ref"), str):
            groups.append([resolve(reference, self._root)])
        for group in filter(None, groups):
            others = [option for part in group for option in self._expand(part)]
            if len(options) * len(others) > _MAX_STEPS:
                return [{}]
            options = [_both(one, other) for one in options for other in others]
        return [*options, {"type": "null"}] if schema.get("nullable") is True else options


def plain_name(name: str) -> str:
    """A name without what models get wrong in it: its case, and the marks between its words."""
    return name.lower().replace("_", "").replace("-", "")


def _by_tag(options: list[Json], name: str) -> dict[str | None, list[object]]:
    """The alternatives that list each string as a member's value, and under None those that list no values."""
    found: dict[str | None, list[object]] = {}
    for option in options:
        values = _values_of(_member_schema(option, name))
        tags: list[str | None] = [value for value in values if isinstance(value, str)] if values else [None]
        for tag in dict.fromkeys(tags):
            found.setdefault(tag, []).append(option)
    return found


def _both(one: Json, other: Json) -> Json:
    properties = _properties(other) | _properties(one)
    return other | one | {"properties": properties, "required": _required(one) + _required(other)}


def _kinds_of(option: Json) -> frozenset[str]:
    """Gemini's schemas name their types in capitals."""
    given = option.get("type")
    if names := frozenset(str(name).lower() for name in (given if isinstance(given, list) else [given]) if name):
        return names if names <= _KNOWN else _KNOWN
    return frozenset(_KINDS.get(type(value), "null") for value in _values_of(option)) or _KNOWN


def _values_of(schema: object) -> list[Any]:
    if not isinstance(schema, dict):
        return []
    return [schema["const"]] if "const" in schema else listed(schema, "enum")


def _member_schema(option: Json, name: str) -> object:
    others = True if "patternProperties" in option else option.get("additionalProperties")
    return _properties(option).get(name, others)


def _properties(option: Json) -> Json:
    return found if isinstance(found := option.get("properties"), dict) else {}


def _required(option: Json) -> list[str]:
    return [name for name in listed(option, "required") if isinstance(name, str)]
