"""What one client has been sent of an answer that several calls may write."""

from collections.abc import Callable, Sequence

from gateway.dialects.continuation.chat import ChatSplicer
from gateway.dialects.continuation.gemini import GeminiSplicer
from gateway.dialects.continuation.messages import MessagesSplicer
from gateway.dialects.continuation.progress import Progress
from gateway.dialects.continuation.responses import ResponsesSplicer
from gateway.dialects.continuation.splicer import Splicer
from gateway.dialects.writer import Writer
from gateway.neutral.events import Event
from gateway.relay.recovery.event_gate import EventGate
from gateway.relay.stream import ReplyEnd, StreamBatch

_SPLICERS: dict[str, Callable[[Progress], Splicer]] = {
    "chat": ChatSplicer,
    "gemini": GeminiSplicer,
    "messages": MessagesSplicer,
    "responses": ResponsesSplicer,
}


class ClientStream:
    """Decides when each part of a call's reply is sent, and keeps the stream in the form in which it began.

    One that began as a provider's own frames stays frames, so the outer stages never learn of a join.
    """

    def __init__(self, dialect: str) -> None:
        self.progress = Progress()
        self._dialect = dialect
        self._gate = EventGate(self.progress)
        self._splicer: Splicer | None = None
        self._is_spliced = False

    @property
    def has_passed_through(self) -> bool:
        """Whether it began with a provider's own frames."""
        return self._splicer is not None

    def admit(self, batch: StreamBatch) -> StreamBatch:
        """What can be sent now."""
        end = batch.end
        if batch.frames or (end and end.frames is not None):
            splicer = self._splicer = self._splicer or _SPLICERS[self._dialect](self.progress)
            frames = splicer.feed(batch.frames)
            return StreamBatch(frames=[*frames, *splicer.finish()] if end else frames, end=end)
        events = self._gate.feed(batch.events)
        if end is None:
            return self._batch_of(events)
        last = [*events, *self._gate.finish(), *end.events]
        if self._splicer is None:
            return StreamBatch(end=ReplyEnd(last))
        return StreamBatch(end=ReplyEnd(frames=self._splicer.write(last), has_closing_mark=True))

    def interrupt(self, new_writer: Callable[[], Writer]) -> StreamBatch:
        """Forgets what a broken call had not sent yet. Returns what makes the client ready for the next."""
        closing = self._gate.interrupt()
        if self._splicer and not self._is_spliced:
            self._splicer.interrupt()
            if self.progress.has_output:
                self._is_spliced = True
                return StreamBatch(frames=self._splicer.take_over(new_writer()))
            self._splicer = None
        return self._batch_of(closing)

    def _batch_of(self, events: Sequence[Event]) -> StreamBatch:
        return StreamBatch(frames=self._splicer.write(events)) if self._splicer and events else StreamBatch(events)
