"""Divides a request's bytes into a remembered conversation and the rest, without parsing the old turns."""

import re
from dataclasses import dataclass

from msgspec import Raw

from gateway.dialects.identifiers import new_id
from gateway.dialects.spans import field_spans
from gateway.dialects.wire import HISTORY_FIELDS, encode
from gateway.relay.memo.conversation import Conversation

_MAX_BETWEEN_SPANS = 4096
#: How often a history's name may stand in a request before the history does.
_MAX_MENTIONS = 64
_BEFORE_ARRAY = re.compile(rb"[ \t\r\n]*:[ \t\r\n]*(?=\[)")


@dataclass(frozen=True, slots=True)
class Spans:
    """A request that continues a conversation."""

    conversation: Conversation
    #: Its fields. That of the history only keeps its place.
    fields: dict[str, Raw]
    #: The JSON of its history after the conversation's, with the closing bracket.
    latest: bytes

    def without(self, end: int, tools: Raw | None) -> dict[str, Raw]:
        """The request's fields without its old turns up to an offset in the history, and with any other `tools`."""
        known = self.conversation
        fields = self.fields | {known.history: Raw(known.data[: known.opening_end] + known.data[end:] + self.latest)}
        return fields if tools is None else fields | {"tools": tools}

    def to_rest(self, knows_tools: bool) -> bytes:
        """The JSON of all that the memo lacks. If it knows the tools, an empty array keeps their place."""
        return encode(self.without(len(self.conversation.data), Raw(b"[]") if knows_tools else None))


def history_start(data: bytes, field: str) -> int | None:
    """Where the first array of this name begins. It need not be the history, which `split` makes sure of."""
    name, end = b'"%b"' % field.encode(), 0
    for _ in range(_MAX_MENTIONS):
        if (start := data.find(name, end)) < 0:
            break
        if gap := _BEFORE_ARRAY.match(data, end := start + len(name)):
            return gap.end()
    return None


def split(data: bytes, known: Conversation, start: int) -> Spans | None:
    """The spans of a request that has a conversation's bytes at an offset. None unless they begin its history.

    A random string takes the old turns' place. If that is parsed as an item of the history, they would be too.
    """
    opening = known.data[: known.opening_end] + b',"%b"' % new_id("").encode()
    view = memoryview(data)
    fields = checked_fields(b"".join([view[:start], opening, view[start + len(known.data) :]]))
    history = bytes(fields.get(known.history, b""))
    return Spans(known, fields, history[len(opening) :]) if history.startswith(opening) else None


def checked_fields(data: bytes) -> dict[str, Raw]:
    """The fields of a request that has exactly one history. Any other has none.

    Nor may much of it lie outside the spans, as the first value of a field that is named twice does: no limit sees it.
    """
    fields = field_spans(data)
    is_covered = len(data) - sum(map(len, fields.values())) <= _MAX_BETWEEN_SPANS
    return fields if is_covered and len(fields.keys() & HISTORY_FIELDS) == 1 else {}
