"""Fits a call's arguments to its tool's schema, as they arrive.

Repairs are edits of the JSON text, so whatever needs none keeps its exact spelling, and a number all its digits.
"""

import re
from collections import Counter
from dataclasses import dataclass, field

import msgspec

from gateway.dialects.repair.places import SchemaNode, plain_name
from gateway.dialects.wire import MAX_DEPTH, decode_leniently, to_text

#: Arguments of more keys and values than this go on as they are, since each takes a step in Python.
MAX_TOKENS = 10_000
_MAX_LAYERS = 4
_WRAPPERS = ("arguments", "args", "input", "parameters", "params")

_TOKEN = re.compile(r'[ \t\r\n]*+([{}\[\],:"]|[^{}\[\],:" \t\r\n]++)')
_STRING_BODY = re.compile(r'(?:[^"\\]++|\\.)*+', re.DOTALL)
_CONTROL = re.compile(r"[\x00-\x1f]")
_ESCAPED_CONTROL = re.compile(r"(?<!\\)(?:\\\\)*+\\[\x00-\x1f]")
_ESCAPES = {code: to_text(chr(code))[1:-1] for code in range(0x20)}
_INTEGER = re.compile(r"-?(?:0|[1-9][0-9]*)")
_NUMBER = re.compile(_INTEGER.pattern + r"(?:\.[0-9]+)?(?:[eE][+-]?[0-9]+)?")
_FENCE = re.compile(r"```(?:json)?(.*)```", re.DOTALL | re.IGNORECASE)
_BOOLEANS = ("true", "false", "True", "False")
_KINDS = {"{": "object", "[": "array"}

_members_of = msgspec.json.Decoder(dict[str, msgspec.Raw]).decode
_check = msgspec.json.Decoder(msgspec.Raw).decode


@dataclass(slots=True)
class _Container:
    """An object or array that is still open."""

    place: SchemaNode
    is_object: bool
    #: The place of the value that comes next, and its key.
    inner: SchemaNode
    key: str | None = None
    #: Where the current member begins, and the comma before it.
    start: int = 0
    comma: int | None = None
    #: Whether an earlier member stays, so that this one needs its comma.
    has_members: bool = False
    keys: set[str] = field(default_factory=set)
    #: For each key that may be a misspelling: its span and the declared name.
    misspelt: list[tuple[int, int, str]] = field(default_factory=list)


class ArgumentFitter:
    """Reads one call's arguments in fragments, and says how much of them no repair can change.

    That much may be sent at once, so a sound call streams. From the first doubt onward, the rest waits for `finish`.
    """

    def __init__(self, place: SchemaNode, name: str = "", layer: int = 0) -> None:
        #: The length of the beginning that is settled.
        self.settled = 0
        #: Whether the outermost value has closed.
        self.is_whole = False
        #: The kinds of repair that `finish` made.
        self.repairs: list[str] = []
        self._place, self._name, self._layer = place, name, layer
        self._fragments: list[str] = []
        self._length = self._tokens = 0
        self._unread = ""
        self._open: list[_Container] = []
        self._edits: list[tuple[int, int, str]] = []
        #: The start of the string that is open, and its pieces so far.
        self._string_start = 0
        self._string: list[str] | None = None
        self._in_doubt = self._is_enclosed = self._gave_up = False

    def feed(self, fragment: str) -> None:
        """Reads the next piece of the text."""
        self._fragments.append(fragment)
        self._length += len(fragment)
        if not (self._gave_up or self._is_enclosed or self.is_whole):
            try:
                self._read(self._unread + fragment)
            except ValueError:
                self._gave_up = True
        if self._gave_up or (self.is_whole and not self._in_doubt):
            self.settled = self._length

    def finish(self) -> str:
        """All of the arguments, which begin with what was settled. Cut or unreadable ones are left as they came."""
        text = "".join(self._fragments)
        fitted = self._edited(text) if self.is_whole and not self._gave_up else None
        if self._in_doubt and not self._gave_up:
            fitted = self._unpacked(text) if self._is_enclosed else fitted
            if fitted and not self.settled:
                fitted = self._unwrapped(fitted) or fitted
        if fitted is None or fitted == text or not is_json(fitted):
            self.repairs = []
            return text
        return fitted

    def _read(self, text: str) -> None:
        at, base, self._unread = 0, self._length - len(text), ""
        while at < len(text) and not (self.is_whole or self._is_enclosed):
            if self._string is not None:
                at = self._read_string(self._string, text, at, base)
                continue
            if not (token := _TOKEN.match(text, at)):
                return
            word, at = token[1], token.end()
            if not self._open and _KINDS.get(word) not in (self._place.kinds if self._layer else ("object",)):
                self._is_enclosed = self._in_doubt = True
            elif at == len(text) and word[0] not in '{}[],:"' and len(word) <= MAX_TOKENS:
                self._unread = word
            else:
                self._read_token(word, base + token.start(1), base + at)

    def _read_token(self, word: str, start: int, end: int) -> None:
        self._tokens += 1
        if self._tokens > MAX_TOKENS or len(self._open) > MAX_DEPTH:
            raise ValueError("too large to repair")
        top = self._open[-1] if self._open else None
        if top is None or word in _KINDS:
            place = top.inner if top else self._place
            if _KINDS[word] not in place.kinds:
                place = SchemaNode([True], {})
            self._open.append(_Container(place, word == "{", place.item()))
            if top:
                self._settle(end)
        elif word == '"':
            self._string, self._string_start = [], start
        elif word == ",":
            top.comma = start
        elif word in ("}", "]"):
            self._close(top, end)
        elif word != ":":
            self._end_value(top, start, end, self._fit_literal(word, top.inner) or word, word)

    def _read_string(self, pieces: list[str], text: str, at: int, base: int) -> int:
        top, body = self._open[-1], _STRING_BODY.match(text, at)
        assert body is not None
        pieces.append(body[0])
        at, is_key = body.end(), top.is_object and top.key is None
        if not is_key and _CONTROL.search(body[0]):
            if _ESCAPED_CONTROL.search(body[0]):
                raise ValueError("a backslash before a line break may be meant in either way")
            self._edit(base + body.start(), base + at, _escaped(body[0]), "syntax")
        is_text = not is_key and ("string" in top.inner.kinds or not top.inner.kinds)
        if not text.startswith('"', at):
            self._unread = text[at:]  # at most a backslash
            if is_text:
                self._settle(base + len(text))
            return len(text)
        start, end, self._string = self._string_start, base + at + 1, None
        source = f'"{"".join(pieces)}"'
        if is_key:
            self._read_key(top, _string_in(source), start, end)
        elif is_text:
            if top.key is not None and len(source) < 256:
                top.place = top.place.narrowed(top.key, _string_in(source))
            self._end_value(top, start, end, source, source)
        else:
            self._end_value(top, start, end, self._fit_string(_string_in(source), top.inner) or source, source)
        return at + 1

    def _read_key(self, top: _Container, key: str, start: int, end: int) -> None:
        if key not in top.place.declared and (original := top.place.originals.get(key)):
            self._edit(start, end, to_text(key := original), "key")
        top.key, top.start, top.inner = key, start, top.place.member(key)
        if key not in (declared := top.place.declared):
            alike = top.place.spellings.get(plain_name(key))
            if alike and (not top.inner.kinds or alike in top.place.required):
                top.misspelt.append((start, end, alike))
                self._in_doubt = True
            elif declared and not top.keys and len(self._open) == 1 and key in (*_WRAPPERS, "name"):
                self._in_doubt = True
        top.keys.add(key)

    def _end_value(self, top: _Container, start: int, end: int, fitted: str, source: str) -> None:
        """A null means that an optional member has no value, which the schema says by leaving it out."""
        is_refused_null = fitted == "null" and "null" not in top.inner.kinds
        if is_refused_null and top.key in top.place.declared and top.key not in top.place.required:
            self._edit(top.start if top.comma is None else top.comma, end, "", "null")
            top.key = top.comma = None
            return
        if fitted != source and not is_refused_null:
            self._edit(start, end, fitted, "type")
        self._keep_member(top, end)

    def _keep_member(self, top: _Container, end: int) -> None:
        if top.comma is not None and not top.has_members and top.is_object and len(top.keys) > 1:
            self._edit(top.comma, top.comma + 1, "", "null")
        top.key, top.comma, top.has_members = None, None, True
        self._settle(end)

    def _close(self, top: _Container, end: int) -> None:
        if top.comma is not None and top.has_members:
            self._edit(top.comma, top.comma + 1, "", "syntax")
        if top.misspelt and not top.place.takes_members(top.keys):
            meant = Counter(name for _, _, name in top.misspelt)
            for start, key_end, name in top.misspelt:
                if name not in top.keys and meant[name] == 1:
                    self._edit(start, key_end, to_text(name), "key")
        self._open.pop()
        if self._open:
            self._keep_member(self._open[-1], end)
        else:
            self.is_whole = True

    def _fit_literal(self, word: str, place: SchemaNode) -> str | None:
        is_text = "string" in place.kinds and place.kinds.isdisjoint(("number", "integer"))
        return f'"{word}"' if is_text and _NUMBER.fullmatch(word) else None

    def _fit_string(self, value: str, place: SchemaNode) -> str | None:
        """What a string holds, for a place that takes no string."""
        value, kinds = value.strip(), place.kinds
        if value == "null" or ("number" in kinds and _NUMBER.fullmatch(value)):
            return value
        if "integer" in kinds and _INTEGER.fullmatch(value):
            return value
        if "boolean" in kinds and value in _BOOLEANS:
            return value.lower()
        return self._fit_inner(value, place) if _KINDS.get(value[:1]) in kinds else None

    def _fit_inner(self, text: str, place: SchemaNode) -> str | None:
        if self._layer >= _MAX_LAYERS:
            return None
        inner = ArgumentFitter(place, self._name, self._layer + 1)
        inner._tokens = self._tokens
        inner.feed(text)
        fitted, self._tokens = inner.finish(), inner._tokens
        if not is_json(fitted):
            return None
        self.repairs += inner.repairs
        return fitted

    def _edited(self, text: str) -> str | None:
        """An edit that lies inside another is part of it. A renamed member has yet to be fitted under its new name."""
        pieces, at = [], 0
        for start, end, new in sorted(self._edits, key=lambda edit: (edit[0], -edit[1])):
            if start >= at:
                pieces += [text[at:start], new]
                at = end
        edited = "".join([*pieces, text[at:]])
        return (self._fit_inner(edited, self._place) or edited) if "key" in self.repairs else edited

    def _unpacked(self, text: str) -> str | None:
        """The object inside a code fence or a JSON string."""
        text = text.strip()
        if fenced := _FENCE.fullmatch(text):
            inner = fenced[1]
        elif text.startswith('"') and is_json(text):
            inner = _string_in(text)
        else:
            return None
        self.repairs.append("encoding")
        fitted = self._fit_inner(inner.strip(), self._place)
        return fitted if fitted and fitted.startswith("{") else None

    def _unwrapped(self, text: str) -> str | None:
        """The arguments inside a member such as `arguments`, if the schema refuses the outer and takes the inner."""
        outer = members_of(text) or {}
        if self._place.takes_members(outer) or not self._place.declared.isdisjoint(outer):
            return None
        if bytes(outer.get("name", b"")) == to_text(self._name).encode():
            del outer["name"]
        if len(outer) != 1 or (key := next(iter(outer))) not in _WRAPPERS:
            return None
        before = len(self.repairs)
        fitted = self._fit_inner(bytes(outer[key]).decode(), self._place)
        if fitted and (inner := members_of(fitted)) is not None and self._place.takes_members(inner):
            self.repairs.append("wrapper")
            return fitted
        del self.repairs[before:]
        return None

    def _edit(self, start: int, end: int, new: str, kind: str) -> None:
        self._edits.append((start, end, new))
        self._in_doubt = True
        if kind not in self.repairs:
            self.repairs.append(kind)

    def _settle(self, length: int) -> None:
        if not self._in_doubt:
            self.settled = length


def members_of(text: str) -> dict[str, msgspec.Raw] | None:
    """The members of a JSON object, each as it is spelt; None for any other text."""
    try:
        members: dict[str, msgspec.Raw] = decode_leniently(text.encode(), _members_of)
    except (ValueError, RecursionError):
        return None
    return members


def is_json(text: str) -> bool:
    """Whether a text is one whole JSON value."""
    try:
        decode_leniently(text.encode(), _check)
    except (ValueError, RecursionError):
        return False
    return True


def _string_in(source: str) -> str:
    value: str = decode_leniently(_escaped(source).encode())
    return value


def _escaped(body: str) -> str:
    """JSON allows no line break or tab in a string, but models write them."""
    return body.translate(_ESCAPES)
