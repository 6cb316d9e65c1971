"""JSON as it really arrives: with byte-order marks, halves of surrogate pairs, and any depth."""

import gc
import re
from codecs import BOM_UTF8
from collections.abc import Callable, Iterator
from itertools import chain
from typing import Any, TypeVar

import msgspec

from gateway.dialects.value_limit import check_values, embedded_json
from gateway.neutral.errors import GatewayError
from gateway.neutral.parts import Json
from gateway.text import msg

T = TypeVar("T")

MAX_DEPTH = 128
_TOO_DEEP = msg("body_too_deep", levels=MAX_DEPTH)
#: Where the dialects have the conversation.
HISTORY_FIELDS = ("messages", "input", "contents")
#: How the dialects ask for several answers.
CHOICE_FIELDS = ("n", "candidateCount", "candidate_count")

encode = msgspec.json.Encoder(decimal_format="number").encode
decode = msgspec.json.Decoder().decode
decode_exactly = msgspec.json.Decoder(float_hook=msgspec.Raw).decode
#: These give the spans of an object's or an array's values, which they do not decode.
decode_fields = msgspec.json.Decoder(dict[str, msgspec.Raw]).decode
decode_items = msgspec.json.Decoder(list[msgspec.Raw]).decode

#: Work on so much of a large body takes a few milliseconds.
_VALUES_AT_A_TIME, _BYTES_AT_A_TIME = 20_000, 1 << 19
#: A value is split into steps down to this level, since each level passes over its bytes once more.
_DEEPEST_STEP = 10

_HIGH, _LOW = rb"\\u[dD][89abAB][0-9a-fA-F]{2}", rb"\\u[dD][c-fC-F][0-9a-fA-F]{2}"
# An escaped backslash and a whole pair are matched first, so that only true halves reach the two groups.
_HALVES = re.compile(rb"\\\\|%s%s|(%s)|(%s)" % (_HIGH, _LOW, _HIGH, _LOW))
_REPLACEMENT = rb"\ufffd"
#: What reading a field of an unexpected shape raises.
SHAPE_ERRORS = (AttributeError, LookupError, TypeError, ValueError, RecursionError)


def to_text(value: object) -> str:
    return encode(value).decode()


def decode_leniently(data: bytes, decode: Callable[[bytes], Any] = decode) -> Any:
    """Decodes JSON, dropping a byte-order mark and turning each lone surrogate into U+FFFD."""
    try:
        return decode(data)
    except msgspec.DecodeError:
        return decode(_mended(data))


def _mended(data: bytes) -> bytes:
    return _HALVES.sub(lambda half: _REPLACEMENT if half.lastindex else half[0], data.removeprefix(BOM_UTF8))


def decode_in_steps(data: bytes, pause: Callable[[], None]) -> Any:
    """As `decode_leniently`, for large JSON. `pause` is called between two steps of the work."""
    try:
        return decode_leniently(data, _SteppingDecoder(pause).decode)
    except ValueError:
        return decode_leniently(data)  # it names the fault's true place


class _SteppingDecoder:
    """Decodes the values of a large object or array one by one."""

    def __init__(self, pause: Callable[[], None]) -> None:
        self._pause = pause
        self._work = 0

    def decode(self, span: bytes | msgspec.Raw, depth: int = 0) -> Any:
        if self._work > _BYTES_AT_A_TIME:
            self._work = 0
            self._pause()
        self._work += len(span) + 64  # a call takes as long as decoding so many bytes
        if len(span) > _BYTES_AT_A_TIME and depth < _DEEPEST_STEP:
            opening = bytes(memoryview(span)[:64]).lstrip()[:1]
            if opening == b"{":
                return {name: self.decode(value, depth + 1) for name, value in decode_fields(span).items()}
            if opening == b"[":
                return [self.decode(item, depth + 1) for item in decode_items(span)]
        return decode(span)


def decode_body(data: bytes, pause: Callable[[], None] = lambda: None, counted: int = 0) -> Json:
    """A request's body, or a 400 or 413 that says what is wrong with it. `pause` is called amid work on a large one.

    `counted` is the number of values in the parts of the request that `data` leaves out.
    """
    counted = check_values(data, counted=counted, pause=pause)
    try:
        body = decode_in_steps(data, pause) if counted > _VALUES_AT_A_TIME else decode_leniently(data)
    except RecursionError:
        raise GatewayError(400, _TOO_DEEP) from None
    except UnicodeDecodeError:
        raise GatewayError(400, msg("body_not_utf8")) from None
    except ValueError as error:
        raise GatewayError(400, msg("body_not_json", cause=error) if data else msg("body_empty")) from None
    if not isinstance(body, dict):
        raise GatewayError(400, msg("body_not_object"))
    for depth, values in enumerate(levels(body), 1):
        if depth == MAX_DEPTH and any(isinstance(value, (dict, list)) for value in values):
            raise GatewayError(400, _TOO_DEEP)
        if counted and len(values) > _VALUES_AT_A_TIME:
            pause()
    check_decoded(body, counted, pause)
    return body


def check_decoded(value: object, counted: int, pause: Callable[[], None] = lambda: None) -> int:
    """Raises a 413 if the JSON inside a body's strings takes it over the limit, and gives the new count.

    `counted` is from `check_values`.
    """
    if not counted:
        return 0
    pause()
    return check_values(*embedded_json(values_in([value], dict, pause)), counted=counted, pause=pause)


def decode_object(text: str, exact: bool = False) -> Json | None:
    """The JSON object in this text, if it holds one. With `exact` it is for encoding again: no decimal is rounded."""
    try:
        value = decode_leniently(text.encode(), decode_exactly if exact else decode)
    except (ValueError, RecursionError):
        return None
    return value if isinstance(value, dict) else None


def history_of(body: Json) -> Any:
    """The conversation in a request of any dialect."""
    return body.get("messages") or body.get("input") or body.get("contents")


def is_output(turn: Json) -> bool:
    """Whether a turn of any dialect is the model's."""
    if role := turn.get("role"):
        return role in ("assistant", "model")
    return (kind := str(turn.get("type"))) == "reasoning" or kind.endswith("_call")


def levels(value: object) -> Iterator[list[Any]]:
    """The values inside decoded JSON, a level at a time. The collector's traversal does in C what a walk would."""
    values = [value]
    while values := gc.get_referents(*values):
        yield values


def values_in(value: object, kind: type[T], pause: Callable[[], None] = lambda: None) -> Iterator[T]:
    """The values of one type at any depth of decoded JSON. `pause` is called amid very many."""

    def batches() -> Iterator[list[Any]]:
        for level in levels(value):
            for start in range(0, len(level), _VALUES_AT_A_TIME):
                yield level[start : start + _VALUES_AT_A_TIME]
                if len(level) > _VALUES_AT_A_TIME // 4:
                    pause()

    return filter(type.__instancecheck__.__get__(kind), chain.from_iterable(batches()))


class EventDecoder:
    """Decodes the JSON of one stream's events, rejoining a surrogate pair that was split between two of them."""

    def __init__(self) -> None:
        #: The half that ends the latest event, and the one that this event may complete in any of its fields.
        self._high = self._earlier = b""

    def decode(self, data: bytes) -> Any:
        try:
            return decode(data)
        except ValueError:
            self._earlier, self._high = self._high, b""
            return decode(_HALVES.sub(self._mend, data.removeprefix(BOM_UTF8).decode(errors="replace").encode()))

    def _mend(self, half: re.Match[bytes]) -> bytes:
        if half[1] and half.string.startswith(b'"', half.end()):
            self._high = half[1]
            return b""
        if half[2] and self._earlier and half.string.endswith(b'"', 0, half.start()):
            return self._earlier + half[2]
        return _REPLACEMENT if half.lastindex else half[0]
