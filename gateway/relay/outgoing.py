"""Encodes a translated request. Each turn that passes through unchanged keeps the bytes in which it came."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from msgspec import Raw

from gateway.dialects.spans import as_received, is_array_of, item_spans
from gateway.dialects.wire import HISTORY_FIELDS, encode, history_of
from gateway.relay.request import RelayRequest
from gateway.relay.translate import Translation
from gateway.relay.yielding import yield_if_large, yielding_list

#: Where the dialects declare tools.
TOOL_FIELDS = ("tools", "toolConfig")


@dataclass(slots=True)
class Outgoing:
    """A translation with the JSON of its turns and its tools."""

    translation: Translation
    #: The field that holds the turns, or None if there is no list of them.
    history: str | None
    #: Each turn as the gateway encodes it, which is what digests are made of, and as it is sent.
    encoded: list[bytes]
    turns: Sequence[bytes | memoryview]
    tools: dict[str, bytes]

    def to_bytes(self) -> bytes:
        body = self.translation.body | {name: Raw(data) for name, data in self.tools.items()}
        if self.history:
            body[self.history] = list(map(Raw, self.turns))
        return encode(body)


def write_out(request: RelayRequest, translate: Callable[[RelayRequest], Translation], splices: bool) -> Outgoing:
    """Translates and encodes a request. With `splices`, the client's own bytes are used where they can be."""
    given = history_of(request.body.peek()) if splices else None
    given = given[:] if type(given) is list else []  # the translation edits the list
    translation = translate(request)
    yield_if_large(request.body.size)
    body = translation.body
    tools = {name: encode(body[name]) for name in TOOL_FIELDS if name in body}
    if type(history := history_of(body)) is not list:
        return Outgoing(translation, None, [], [], tools)
    field = next(name for name in HISTORY_FIELDS if body.get(name) is history)
    turns = encoded = list(map(encode, yielding_list(history)))
    if given:
        yield_if_large(request.body.size)
        spans = request.body.fields()
        tools |= {name: _own_bytes(spans[name], data) for name, data in tools.items() if name in spans}
        if field in spans and not is_array_of(spans[field], encoded):
            turns = _as_received(history, encoded, given, spans[field])
    return Outgoing(translation, field, encoded, turns, tools)


def _as_received(history: list[Any], encoded: list[bytes], given: list[Any], array: Raw) -> list[bytes]:
    """A turn of the history is told from the others by its identity, since a translation may add or remove some."""
    spans = dict(zip(map(id, yielding_list(given)), item_spans(array), strict=False))
    return [
        _own_bytes(span, data) if (span := spans.get(id(turn))) else data
        for turn, data in zip(yielding_list(history), encoded, strict=True)
    ]


def _own_bytes(span: Raw, encoded: bytes) -> bytes:
    return as_received(span, encoded, partial(yield_if_large, len(encoded)))
