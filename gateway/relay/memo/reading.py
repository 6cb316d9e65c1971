"""Reads a client's body, and decodes only the part that the worker has not checked before."""

from collections.abc import Hashable
from dataclasses import replace
from functools import partial

from msgspec import Raw

from gateway.dialects.envelope import Envelope
from gateway.dialects.spans import field_spans, object_ends
from gateway.dialects.value_limit import SAFE_BYTES
from gateway.dialects.wire import HISTORY_FIELDS, decode_body, encode, history_of, is_output
from gateway.neutral.errors import GatewayError
from gateway.neutral.parts import Json
from gateway.relay.body import Body, holds_mark
from gateway.relay.garbage import put_off_collection
from gateway.relay.memo.body import ConversationBody
from gateway.relay.memo.conversation import Conversation, Tools
from gateway.relay.memo.spans import Spans, checked_fields, history_start
from gateway.relay.memo.store import ConversationMemo
from gateway.relay.memo.turns import LATEST_STEPS, old_runs, starts_after_opening, step_starts
from gateway.relay.yielding import give_way, yield_if_large
from gateway.usage.cache.digests import digest_ending

#: A shorter request is decoded faster than it is remembered.
MIN_BYTES = 16 << 10
#: Adding turns to a conversation costs a second short translation, so it waits for this many steps, or these bytes.
GROWTH_STEPS, GROWTH_BYTES = 3, 32 << 10


class BodyReader:
    """Reads one request's body with the help of its owner's conversations. With `most_bytes` 0, it remembers none.

    `read` gives a body within the limits on depth and values, and `check` then adds its old turns to the memo.
    """

    def __init__(self, memo: ConversationMemo, owner: Hashable, most_bytes: int) -> None:
        self._memo = memo
        self._owner = owner
        self._most_bytes = most_bytes
        self._data = b""
        #: The conversation that the body continues, if it could not be read by it. A new one takes its place.
        self._outdated: Conversation | None = None

    def read(self, data: bytes) -> Body:
        """Raises a 400 or 413 that says what is wrong with the body."""
        yield_if_large(len(data))
        if len(data) > SAFE_BYTES:
            put_off_collection()
        self._data = data
        if self._may_remember() and (spans := self._memo.find(self._owner, data)):
            yield_if_large(len(data))
            if body := self._read_rest(spans):
                return body
            self._outdated = spans.conversation
        return Body(data, decode_body(data, give_way))

    def reread(self, abridged: Json) -> Body:
        """The body that was read, after edits to the fields of its abridged form other than its history and tools."""
        unedited = {name: span for name, span in field_spans(self._data).items() if name in (*HISTORY_FIELDS, "tools")}
        data = encode(abridged | unedited)
        return self.read(data) if self._may_remember() else Body(data, abridged)

    def check(self, body: Body, envelope: Envelope) -> Body:
        """Raises a 400 for a bad field, or gives the same body with its old turns in the memo."""
        try:
            envelope.check(body.abridged())
        except GatewayError:
            envelope.check(body.peek())  # it names the turn by its true index
            raise
        if isinstance(body, ConversationBody):
            return self._extend(body)
        return self._begin(body) if self._may_remember() else body

    def _may_remember(self) -> bool:
        return MIN_BYTES <= len(self._data) <= self._most_bytes // 2

    def _read_rest(self, spans: Spans) -> ConversationBody | None:
        """None if the body must be read whole, which is also what names the place of a fault."""
        known, span = spans.conversation, _tools_span(spans.fields)
        tools = self._memo.find_tools(self._owner, span) if span else None
        counted = 0
        if len(self._data) > SAFE_BYTES:
            if known.values is None:
                return None
            counted = known.values + (tools.values if tools else 0)
        try:
            abridged = decode_body(spans.to_rest(tools is not None), give_way, counted)
        except GatewayError:
            return None
        if not _begins_step(abridged[known.history][known.opening_turns :], known):
            return None
        if tools:
            abridged["tools"] = tools.decoded
        elif span:
            tools = Tools(span)
        if tools is not known.tools:
            self._memo.forget(known)
            spans = replace(spans, conversation=replace(known, tools=tools, translated={}))
        return ConversationBody(self._data, spans, self._keeper(), abridged)

    def _extend(self, body: ConversationBody) -> Body:
        """Adds the steps that have become old to the body's conversation."""
        known, latest, abridged = body.conversation, body.spans.latest, body.abridged()
        opening, turns = abridged[known.history][: known.opening_turns], abridged[known.history][known.opening_turns :]
        starts = [0, *step_starts(turns)] if all(type(turn) is dict for turn in turns) else []
        if len(starts) >= LATEST_STEPS + (1 if len(latest) > GROWTH_BYTES else GROWTH_STEPS):
            first, last = next(old_runs(turns, starts), (0, 0))
            if last and not first:
                start = latest.index(b"{")
                end = start - 1 + object_ends(b"[" + latest[start:])[last - 1]
                self._memo.forget(known)
                known = known.extended(known.data + latest[:end], turns[:last])
                spans = Spans(known, body.spans.fields, latest[end:])
                body = ConversationBody(body.data, spans, body.keep, abridged | {known.history: opening + turns[last:]})
            elif last and len(latest) > 2 * (len(known.data) - known.opening_end):
                self._outdated = known  # the run after the turn that stands in the way is the longer one by now
                return self._begin(Body(body.data))
        body.keep(known)
        return body

    def _begin(self, body: Body) -> Body:
        """Remembers the longest run of a history's ordinary steps, after its opening."""
        yield_if_large(body.size)
        parsed = body.peek()
        if type(turns := history_of(parsed)) is not list or not all(type(turn) is dict for turn in turns):
            return body
        if not (runs := list(old_runs(turns, starts_after_opening(turns)))):
            return body
        yield_if_large(body.size)
        if not (fields := checked_fields(body.data)):
            return body
        field = next(name for name in HISTORY_FIELDS if name in fields)
        if not body.data.startswith(history := bytes(fields[field]), history_start(body.data, field)):
            return body  # an array of the same name comes first, so it would never be found again
        yield_if_large(body.size)
        ends = object_ends(history)
        yield_if_large(body.size)
        first, last = max(runs, key=lambda run: ends[run[1] - 1] - ends[run[0] - 1])
        span = _tools_span(fields)
        opening = Conversation(
            history=field,
            data=history[: ends[first - 1]],
            opening_end=ends[first - 1],
            opening_turns=first,
            turns=first,
            ending=digest_ending({field: turns[:first]}),
            tools=(self._memo.find_tools(self._owner, span) or Tools(span)) if span else None,
            values=0 if body.size > SAFE_BYTES else None,
        )
        known = opening.extended(history[: ends[last - 1]], turns[first:last])
        if self._outdated:
            self._memo.forget(self._outdated)
        keep = self._keeper()
        keep(known)
        spans = Spans(known, fields, history[len(known.data) :])
        return ConversationBody(body.data, spans, keep, parsed | {field: turns[:first] + turns[last:]}, parsed)

    def _keeper(self) -> "partial[None]":
        return partial(self._memo.keep, self._owner, most_bytes=self._most_bytes)


def _tools_span(fields: dict[str, Raw]) -> Raw | None:
    """The request's tools, if they are an array with an object in it."""
    span = fields.get("tools")
    return span if span and bytes(memoryview(span)[:64]).translate(None, b" \t\r\n").startswith(b"[{") else None


def _begins_step(latest: list[Json], known: Conversation) -> bool:
    """Whether what follows the old turns still begins a step. A client that went back may have put anything there."""
    if not (latest and type(latest[0]) is dict and is_output(latest[0])):
        return False
    if known.history != "input" or latest[0].get("type") == "reasoning":
        return True
    return not holds_mark(known.data, b'"reasoning"', known.marks)
