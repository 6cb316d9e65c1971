"""Reads a client's body, and decodes only the part that the worker has not checked before."""

from collections.abc import Hashable
from dataclasses import replace
from functools import partial

from msgspec import Raw

from gateway.dialects.envelope import Envelope
from gateway.dialects.spans import field_spans, object_ends
from gateway.dialects.value_limit import SAFE_BYTES
from gateway.dialects.wire import HISTORY_FIELDS, decode_body, encode, is_output
from gateway.neutral.errors import GatewayError
from gateway.neutral.parts import Json
from gateway.relay.body import Body
from gateway.relay.garbage import put_off_collection
from gateway.relay.memo.body import NO_TOOLS, ConversationBody, Spans
from gateway.relay.memo.conversation import Conversation, Tools
from gateway.relay.memo.store import ConversationMemo
from gateway.relay.memo.turns import LATEST_STEPS, old_runs, step_starts
from gateway.relay.yielding import give_way, yield_if_large
from gateway.usage.cache.digests import digest_ending

#: A shorter request is decoded faster than it is remembered.
MIN_BYTES = 16 << 10
#: Adding turns to a conversation costs a second short translation, so it waits for this many steps, or these bytes.
GROWTH_STEPS, GROWTH_BYTES = 3, 32 << 10
_MAX_BETWEEN_SPANS = 4096


class BodyReader:
    """Reads one request's body with the help of its owner's conversations. With `most_bytes` 0, it remembers none.

    `read` gives a body within the limits on depth and values, and `check` then adds its old turns to the memo.
    """

    def __init__(self, memo: ConversationMemo, owner: Hashable, most_bytes: int) -> None:
        self._memo = memo
        self._owner = owner
        self._most_bytes = most_bytes
        self._data = b""
        self._spans: Spans | None = None

    def read(self, data: bytes) -> Body:
        """Raises a 400 or 413 that says what is wrong with the body."""
        yield_if_large(len(data))
        if len(data) > SAFE_BYTES:
            put_off_collection()
        self._data = data
        self._spans = spans = _spans_of(data) if MIN_BYTES <= len(data) <= self._most_bytes // 2 else None
        yield_if_large(len(data))
        known = spans and self._memo.find(self._owner, spans.field, spans.history)
        if spans and known and (body := self._read_rest(data, spans, known)):
            return body
        return Body(data, decode_body(data, give_way))

    def reread(self, abridged: Json) -> Body:
        """The body that was read, after edits to the fields of its abridged form other than its history and tools."""
        fields = self._spans.fields if self._spans else field_spans(self._data)
        unedited = {name: span for name, span in fields.items() if name in (*HISTORY_FIELDS, "tools")}
        data = encode(abridged | unedited)
        return self.read(data) if self._spans else Body(data, abridged)

    def check(self, body: Body, envelope: Envelope) -> Body:
        """Raises a 400 for a bad field, or gives the same body with its old turns in the memo."""
        try:
            envelope.check(body.abridged())
        except GatewayError:
            envelope.check(body.peek())  # it names the turn by its true index
            raise
        if self._spans is None:
            return body
        return self._extend(body, self._spans) if isinstance(body, ConversationBody) else self._begin(body, self._spans)

    def _extend(self, body: ConversationBody, spans: Spans) -> Body:
        known, abridged = body.conversation, body.abridged()
        turns = abridged[spans.field][known.opening_turns :]
        starts = [0, *step_starts(turns)] if all(type(turn) is dict for turn in turns) else []
        waiting = len(spans.history) - len(known.data)
        if len(starts) >= LATEST_STEPS + (1 if waiting > GROWTH_BYTES else GROWTH_STEPS):
            rest = b"[" + spans.history[spans.history.index(b"{", len(known.data)) :]
            first, last = next(old_runs(turns, starts), (0, 0))
            if last and not first:
                end = len(spans.history) - len(rest) + object_ends(rest)[last - 1]
                self._memo.forget(known)
                known = known.extended(spans.history[:end], turns[:last])
                abridged = abridged | {spans.field: abridged[spans.field][: known.opening_turns] + turns[last:]}
                body = ConversationBody(body.data, spans, known, body.keep, abridged)
            elif last and waiting > 2 * (len(known.data) - known.opening_end):
                self._memo.forget(known)  # the run after the turn that stands in the way is the longer one by now
                return self._begin(body, spans)
        body.keep(known)
        return body

    def _read_rest(self, data: bytes, spans: Spans, known: Conversation) -> ConversationBody | None:
        """None if the body must be read whole, which is also what names the place of a fault."""
        span = _tools_span(spans)
        tools = self._memo.find_tools(self._owner, span) if span else None
        counted = 0
        if len(data) > SAFE_BYTES:
            if known.values is None:
                return None
            counted = known.values + (tools.values if tools else 0)
        try:
            rest = spans.without(known, len(known.data), NO_TOOLS if tools else None)
            abridged = decode_body(encode(rest), give_way, counted)
        except GatewayError:
            return None
        if not _begins_step(abridged[spans.field][known.opening_turns :], known):
            return None
        if tools:
            abridged["tools"] = tools.decoded
        elif span:
            tools = Tools(span)
        if tools is not known.tools:
            self._memo.forget(known)
            known = replace(known, tools=tools, translated={})
        return ConversationBody(data, spans, known, self._keeper(), abridged)

    def _begin(self, body: Body, spans: Spans) -> Body:
        """Remembers the longest run of a history's ordinary steps, after the first."""
        yield_if_large(body.size)
        parsed, field = body.peek(), spans.field
        turns = parsed[field]
        plain = Body(body.data, parsed)
        if not all(type(turn) is dict for turn in turns):
            return plain
        if not (runs := list(old_runs(turns, step_starts(turns)[1:]))):
            return plain
        yield_if_large(body.size)
        ends = object_ends(spans.history)
        yield_if_large(body.size)
        first, last = max(runs, key=lambda run: ends[run[1] - 1] - ends[run[0] - 1])
        span = _tools_span(spans)
        opening = Conversation(
            history=field,
            data=spans.history[: ends[first - 1]],
            opening_end=ends[first - 1],
            opening_turns=first,
            turns=first,
            ending=digest_ending({field: turns[:first]}),
            tools=(self._memo.find_tools(self._owner, span) or Tools(span)) if span else None,
            values=0 if body.size > SAFE_BYTES else None,
        )
        known = opening.extended(spans.history[: ends[last - 1]], turns[first:last])
        if earlier := self._memo.find(self._owner, field, known.data):
            self._memo.forget(earlier)
        keep = self._keeper()
        keep(known)
        return ConversationBody(body.data, spans, known, keep, parsed | {field: turns[:first] + turns[last:]}, parsed)

    def _keeper(self) -> "partial[None]":
        return partial(self._memo.keep, self._owner, most_bytes=self._most_bytes)


def _spans_of(data: bytes) -> Spans | None:
    """None for a body that has not exactly one history, which is an array.

    Nor may much of it lie outside the spans, as the first value of a field that is named twice does: no limit sees it.
    """
    fields = field_spans(data)
    if len(data) - sum(map(len, fields.values())) > _MAX_BETWEEN_SPANS:
        return None
    named = [name for name in HISTORY_FIELDS if name in fields]
    spans = Spans(fields, named[0]) if len(named) == 1 else None
    return spans if spans and spans.history.startswith(b"[") else None


def _tools_span(spans: Spans) -> Raw | None:
    """The request's tools, if they are an array with an object in it."""
    span = spans.fields.get("tools")
    return span if span and bytes(memoryview(span)[:64]).translate(None, b" \t\r\n").startswith(b"[{") else None


def _begins_step(latest: list[Json], known: Conversation) -> bool:
    """Whether what follows the old turns still begins a step. A client that went back may have put anything there."""
    if not (latest and type(latest[0]) is dict and is_output(latest[0])):
        return False
    return known.history != "input" or latest[0].get("type") == "reasoning" or not known.holds(b'"reasoning"')
