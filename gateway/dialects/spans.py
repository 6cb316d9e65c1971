"""The parts of a request's JSON as `Raw` spans of its bytes, found without decoding them."""

from collections.abc import Sequence

import msgspec
from msgspec import Raw

from gateway.dialects.wire import decode, encode

_decode_fields = msgspec.json.Decoder(dict[str, Raw]).decode
_decode_items = msgspec.json.Decoder(list[Raw]).decode


def field_spans(data: bytes) -> dict[str, Raw]:
    """The fields of a JSON object. There are none for any other bytes, or for JSON that needs mending to be read."""
    try:
        return _decode_fields(data)
    except (ValueError, RecursionError):
        return {}


def item_spans(array: bytes | Raw) -> list[Raw]:
    """The items of a JSON array."""
    return _decode_items(array)


def object_ends(array: bytes) -> list[int]:
    """The offset after each item of a JSON array that holds only objects."""
    ends, end = [], 0
    for span in item_spans(array):
        ends.append(end := array.index(b"{", end) + len(span))
    return ends


def to_array(items: Sequence[bytes | memoryview]) -> Raw:
    """The array of some encoded items."""
    return Raw(b"[%b]" % b",".join(items))


def as_received(span: Raw, encoded: bytes) -> bytes:
    """The client's own bytes for a value, if they mean just what the gateway has encoded. Else that encoding.

    An object that names a field twice has more quotes than its encoding. It never goes on as it came, since a provider
    might read the value that the gateway did not check.
    """
    if (received := bytes(span)) == encoded:
        return encoded
    if b"\\u0022" in received or received.count(b'"') != encoded.count(b'"'):
        return encoded
    return received if encode(decode(received)) == encoded else encoded
