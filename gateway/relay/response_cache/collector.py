"""Collects a reply while it passes, and judges whether it can be kept."""

from collections.abc import Sequence
from itertools import groupby
from typing import Any

import msgspec

from gateway.dialects.assembly import ASSEMBLERS
from gateway.dialects.assembly.base import are_readable
from gateway.dialects.sse import data_of
from gateway.dialects.wire import SHAPE_ERRORS, EventDecoder, decode_leniently
from gateway.neutral.events import Event, Finish, ReasoningDelta, RefusalDelta, TextDelta, ToolCallDelta, ToolCallEnd
from gateway.neutral.parts import Media
from gateway.relay.stream import StreamBatch
from gateway.relay.yielding import yield_if_large, yielding_list

#: The events that can be joined, with the field that holds their text.
_DELTAS: dict[Any, str] = {TextDelta: "text", ReasoningDelta: "text", ToolCallDelta: "arguments"}


class Collector:
    """A copy of one reply, as a document or as events. It lets go of one that proves too large or can't be assembled.

    `assembler` names the form of a reply that is not converted. With None, that is a document of any form.
    """

    def __init__(self, assembler: str | None, max_bytes: int) -> None:
        self.document = b""
        self.events: list[Event] = []
        self.has_given_up = False
        self._kind = ASSEMBLERS.get(assembler or "")
        self._assembler = self._kind() if self._kind else None
        self._max_bytes = max_bytes
        #: The bytes that have come since the copy was last measured. Most of a stream's bytes add nothing to it.
        self._unmeasured = 0
        self._has_frames = self._has_ended = False
        self._decode = EventDecoder().decode

    def add(self, batch: StreamBatch) -> None:
        if self.has_given_up:
            return
        try:
            self._take(batch.events, batch.frames)
            if end := batch.end:
                self._take(end.events, end.frames or ())
                self.document, self._has_ended = end.document or b"", True
            if self._unmeasured > self._max_bytes or len(self.document) > self._max_bytes:
                self._measure()
        except (*SHAPE_ERRORS, OverflowError):  # MessagePack has no integer beyond 64 bits
            self._give_up()

    def finish(self) -> bool:
        """Completes the copy, and says whether it is a whole answer: not cut off, filtered, refused or empty."""
        if self.has_given_up or not self._has_ended:
            return False
        if self.events:
            self.events, last = _joined(self.events), self.events[-1]
            has_ended = isinstance(last, Finish) and last.reason in ("end", "tool_use") and not self._has_frames
            return has_ended and _has_answer(self.events)
        try:
            if self._assembler and self._has_frames:
                self._assembler.finish()
                self.document = self._assembler.document()
            yield_if_large(len(self.document))
            return self._kind.is_finished(decode_leniently(self.document)) if self._kind else bool(self.document)
        except SHAPE_ERRORS:
            return False

    def _take(self, events: Sequence[Event], frames: Sequence[bytes]) -> None:
        if events:
            self.events += events
            self._unmeasured += len(msgspec.msgpack.encode(events))
        for frame in yielding_list(list(frames)):
            self._has_frames, self._unmeasured = True, self._unmeasured + len(frame)
            if self._assembler is None:
                raise TypeError("this form has no stream")
            if (data := data_of(frame).strip()).startswith(b"{"):
                self._assembler.add(self._decode(data))

    def _measure(self) -> None:
        self.events, self._unmeasured = _joined(self.events), 0
        assembled = self._assembler.document() if self._assembler else b""
        if len(self.document) + len(assembled) + len(msgspec.msgpack.encode(self.events)) > self._max_bytes:
            self._give_up()

    def _give_up(self) -> None:
        self.has_given_up, self.document, self.events, self._assembler = True, b"", [], None


def _has_answer(events: list[Event]) -> bool:
    """Whether they hold more than reasoning, and neither a refusal nor a call that can't be read."""
    calls = [event for event in events if isinstance(event, ToolCallEnd)]
    if RefusalDelta in map(type, events) or not all(call.complete and are_readable(call.arguments) for call in calls):
        return False
    return bool(calls) or any(isinstance(one, Media) or (isinstance(one, TextDelta) and one.text) for one in events)


def _joined(events: list[Event]) -> list[Event]:
    joined: list[Event] = []
    for kind, run in groupby(events, type):
        alike, field = list(run), _DELTAS.get(kind)
        joined += [kind("".join([getattr(delta, field) for delta in alike]))] if field else alike
    return joined
