"""The stage that puts the secrets back into a reply."""

from typing import TYPE_CHECKING

from msgspec.structs import replace

from gateway.neutral.errors import GatewayError
from gateway.relay.context import Handler, RelayContext
from gateway.relay.guarding import guard_mode
from gateway.relay.request import RelayRequest
from gateway.relay.stream import ReplyEnd, ReplyHead, ReplyStream, StreamBatch

if TYPE_CHECKING:
    from gateway.guard.stand_ins import Restorer


def restore_secrets(request: RelayRequest, context: RelayContext, call_next: Handler) -> ReplyStream:
    """Replaces the stand-ins in a client's reply with the secrets that its request held.

    Masking comes last of all, on each finished call to a provider: see `gateway.relay.guarding`. This stage comes
    before those that make further calls, so a search, a summary or a later round is made from stand-ins.
    """
    settings, targets = context.settings, (*context.plan.targets, *context.plan.larger)
    modes = {guard_mode(settings, request.caller, settings.providers[target.provider]) for target in targets}
    if context.parent or "mask" not in modes:
        return call_next(request, context)
    has_text = request.operation.is_conversation or request.operation.streams_text
    inner = call_next(request, context)
    reply = _RestoredReply(inner, context, request.dialect.name if has_text else None)
    return ReplyStream(reply.open, reply.read, inner.close)


class _RestoredReply:
    """A reply with its secrets. With no `dialect`, its frames are sound or pictures, and are left alone."""

    def __init__(self, inner: ReplyStream, context: RelayContext, dialect: str | None) -> None:
        self._inner = inner
        self._context = context
        self._dialect = dialect
        self._restorer: Restorer | None = None
        #: The error that broke the reply off, while what was held back goes out before it.
        self._error: GatewayError | None = None

    def open(self) -> ReplyHead:
        head = self._inner.open()
        report = head.context_report
        if (restorer := self._begin()) and report and report.compaction and report.compaction.summary:
            compaction = replace(report.compaction, summary=restorer.text(report.compaction.summary))
            return replace(head, context_report=replace(report, compaction=compaction))
        return head

    def read(self, wait: float) -> StreamBatch:
        if self._error:
            raise self._error
        try:
            batch = self._inner.read(wait)
        except GatewayError as error:
            if not self._restorer:
                raise
            self._error = error
            return StreamBatch(self._events.release(), self._frames.release() if self._frames else ())
        if not (restorer := self._restorer or self._begin()):
            return batch
        frames = self._frames.feed(batch.frames) if self._frames else batch.frames
        return StreamBatch(
            self._events.feed(batch.events), frames, batch.end and self._restore_end(batch.end, restorer)
        )

    def _begin(self) -> "Restorer | None":
        """Begins to restore once a call has held a secret, which a later round may be the first to do."""
        if (guard := self._context.guard) is None or not guard.held:
            return None
        from gateway.guard.events import EventRestorer
        from gateway.guard.fragments import READERS
        from gateway.guard.frames import FrameRestorer

        self._restorer, self._events = guard.restorer, EventRestorer(guard.restorer)
        self._frames = FrameRestorer(guard.restorer, self._dialect) if self._dialect in READERS else None
        return self._restorer

    def _restore_end(self, end: ReplyEnd, restorer: "Restorer") -> ReplyEnd:
        frames = end.frames
        if self._frames and frames is not None:
            frames = [*self._frames.feed(frames), *self._frames.release()]
        document = end.document and restorer.data(end.document)
        return replace(end, events=self._events.feed(end.events), frames=frames, document=document)
