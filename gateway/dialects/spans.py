"""The parts of a request's JSON as `Raw` spans of its bytes, found without decoding them."""

from collections.abc import Callable, Sequence

from msgspec import Raw

from gateway.dialects.wire import decode_fields, decode_in_steps, decode_items, encode


def field_spans(data: bytes | str) -> dict[str, Raw]:
    """The fields of a JSON object. There are none for any other bytes, or for JSON that needs mending to be read."""
    try:
        return decode_fields(data)
    except (ValueError, RecursionError):
        return {}


def item_spans(array: bytes | Raw) -> list[Raw]:
    """The items of a JSON array."""
    return decode_items(array)


def object_ends(array: bytes) -> list[int]:
    """The offset after each item of a JSON array that holds only objects."""
    ends, end = [], 0
    for span in item_spans(array):
        ends.append(end := array.index(b"{", end) + len(span))
    return ends


def to_array(items: Sequence[bytes]) -> Raw:
    """The array of some encoded items."""
    return Raw(encode(list(map(Raw, items))))


def is_array_of(array: Raw, items: Sequence[bytes]) -> bool:
    """Whether an array holds just these encoded items, with no space between them."""
    return len(array) == sum(map(len, items)) + max(len(items), 1) + 1 and array == to_array(items)


def as_received(span: Raw, encoded: bytes, pause: Callable[[], None] = lambda: None) -> bytes:
    """The client's own bytes for a value, if they mean just what the gateway has encoded. Else that encoding.

    An object that names a field twice has more quotes than its encoding. It never goes on as it came, since a provider
    might read the value that the gateway did not check. `pause` is called between the steps of the work.
    """
    if span == Raw(encoded):
        return encoded
    received = bytes(span)
    if b"\\u0022" in received or received.count(b'"') != encoded.count(b'"'):
        return encoded
    value = decode_in_steps(received, pause)
    is_same = encode(value) == encoded
    pause()
    return received if is_same else encoded
