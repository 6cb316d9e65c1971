"""Limits the number of values in a client's JSON before they are built, since each takes far more memory than bytes."""

from collections.abc import Callable, Iterable, Iterator

from gateway.dialects.reasoning_token import is_sealed, sealed_json
from gateway.neutral.errors import GatewayError
from gateway.neutral.parts import Json
from gateway.text import msg

#: Objects, arrays, strings, numbers, booleans and nulls. The names of fields do not count.
MAX_VALUES = 1_000_000
#: A value takes two bytes at least, so JSON up to this size is not looked at.
SAFE_BYTES = 2 * MAX_VALUES

_STEP = 1 << 18
_BLANKS = b" \t\r\n"
_OPENINGS = "\ufeff \t\r\n"


def check_values(*documents: bytes, counted: int = 0, pause: Callable[[], None] = lambda: None) -> int:
    """Raises a 413 if these JSON documents, with so many values already `counted`, are over the limit.

    It gives the new count, or 0 if they are too short to need one. `pause` is called after each step of the work.
    """
    if not counted and sum(map(len, documents)) <= SAFE_BYTES:
        return 0
    since_pause = 0
    for document in documents:
        for values in _count_in_steps(document):
            counted += values
            if counted > MAX_VALUES:
                message = msg("body_too_many_values", count=f"{MAX_VALUES:,}")
                raise GatewayError(413, message, code="request_too_large")
            since_pause += min(len(document), _STEP)
            if since_pause >= 4 * _STEP:
                since_pause = 0
                pause()
    return counted


def embedded_json(objects: Iterable[Json]) -> Iterator[bytes]:
    """The JSON inside the strings of a request that the gateway may decode: calls' arguments and sealed reasoning."""
    for fields in objects:
        for name, value in fields.items():
            if type(value) is not str:
                continue
            if name == "arguments" and value.lstrip(_OPENINGS).startswith(("{", "[")):
                yield value.encode()
            elif is_sealed(value):
                yield sealed_json(value)


def _count_in_steps(data: bytes) -> Iterator[int]:
    """The values of each stretch of a document: one for each comma outside strings, and one for each container that
    is not empty. No step takes more memory than a small multiple of its stretch."""
    inside, escape, last, values, quotes = 0, b"", b"", 1, 0
    for start in range(0, len(data), _STEP):
        stretch, escape = escape + data[start : start + _STEP], b""
        if b"\\" in stretch:
            stretch = stretch.replace(b"\\\\", b"").replace(b'\\"', b"")
            escape = b"\\" if stretch.endswith(b"\\") else b""
        pieces = stretch.split(b'"')
        # A quote stands for each string, so that ["a"] does not look empty.
        outside = b'"' * inside + b'"'.join(pieces[inside::2]).translate(None, _BLANKS)
        inside, quotes = (inside + len(pieces) - 1) % 2, quotes + len(pieces) - 1
        joined, last = last + outside, outside[-1:] or last
        values += sum(map(outside.count, (b",", b"[", b"{"))) - joined.count(b"[]") - joined.count(b"{}")
        if quotes > 4 * MAX_VALUES:  # not JSON, or it would be over the limit by now
            values += MAX_VALUES
        yield values
        values = 0
