"""The stage that gives a request as many answers as it asks for, with further calls where a target gives fewer."""

from codecs import BOM_UTF8
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import cast

from gevent.pool import Group
from gevent.queue import Empty, Queue
from msgspec import structs

from gateway.dialects.choices import CHOICE_FORMS, ChoiceForm, ChoiceMerger
from gateway.dialects.dialect import ClientDialect
from gateway.dialects.sse import data_of
from gateway.dialects.wire import decode_leniently, encode
from gateway.dialects.writer import Writer
from gateway.neutral.errors import GatewayError, bad_reply
from gateway.neutral.events import Event, fold
from gateway.neutral.parts import Json
from gateway.providers.cancellation import Cancelled
from gateway.relay.body import Body
from gateway.relay.context import Handler, RelayContext
from gateway.relay.operations.generate import Generate
from gateway.relay.recorder import as_gateway_error
from gateway.relay.request import RelayRequest
from gateway.relay.stream import ReplyEnd, ReplyHead, ReplyStream, StreamBatch
from gateway.relay.subrequests import call_again
from gateway.routing.plan import Step

_ABANDONED = "The call was ended, because another answer to the same request failed."

#: A call that has begun to answer, with the writer for its events.
_Call = tuple[ReplyStream, ReplyHead, Writer]


def gather_choices(request: RelayRequest, context: RelayContext, call_next: Handler) -> ReplyStream:
    """Serves `n` and `candidateCount` above one. The first call asks for all answers if its target may give them."""
    form = CHOICE_FORMS.get(request.dialect.name)
    if form is None or (count := form.asked(request.body.abridged())) == 1 or request.operation is not Generate:
        return call_next(request, context)
    choices = _Choices(request, context, call_next, form, count)
    return ReplyStream(choices.open, choices.read, choices.close)


class _Choices:
    """The calls for one request. Each is read in a greenlet of its own, and known by the index of its first answer.

    The further calls begin once the first has been answered, so they go to the same target and find its prompt cached.
    """

    def __init__(
        self, request: RelayRequest, context: RelayContext, call_next: Handler, form: ChoiceForm, count: int
    ) -> None:
        self._request = request
        self._context = context
        self._call_next = call_next
        self._form = form
        self._count = count
        self._plan = context.plan
        self._data = request.body.data  # the first call releases its body
        self._first_writer = self._writer(request.body.peek())
        self._merger = ChoiceMerger(form, count)
        self._greenlets = Group()
        #: Each call's frames and then its ending, with its index, or its error.
        self._arrivals: Queue[tuple[int, StreamBatch] | GatewayError] = Queue(1)
        self._running = 1
        self._has_further = False
        self._error: GatewayError | None = None
        self._first: ReplyStream | None = call_next(request, context)

    def open(self) -> ReplyHead:
        assert self._first is not None
        head = self._first.open()
        if head.target:
            self._plan = structs.replace(self._plan, steps=[Step(head.target)], last=[], larger=[])
        self._greenlets.spawn(self._run, 0, partial(self._take_first, head))
        if "supplied:choices" in head.degradations:
            self._call_further(1)
        return head

    def read(self, wait: float) -> StreamBatch:
        try:
            arrival = self._arrivals.get(timeout=max(wait, 0.001))
        except Empty:
            return StreamBatch()
        if isinstance(arrival, GatewayError):
            raise arrival
        index, batch = arrival
        if (end := batch.end) is None:
            return StreamBatch(frames=self._merger.relay(index, batch.frames))
        self._merger.hold(index, [end.document] if end.document else map(data_of, end.frames or ()))
        self._running -= 1
        if not self._has_further:
            if not 0 < self._merger.count < self._count:  # a prompt that was blocked has no answer at all
                return batch
            self._form.check(self._count)
            self._context.recorder.degradations.supply("choices")
            self._call_further(self._merger.count)
        if self._running:
            return StreamBatch()
        if self._merger.count < self._count:
            raise bad_reply(f"The provider gave {self._merger.count} of the {self._count} answers that were asked for.")
        if self._request.stream:
            return StreamBatch(end=ReplyEnd(frames=self._merger.last_frames()))
        return StreamBatch(end=ReplyEnd(document=self._merger.document()))

    def close(self, error: GatewayError | None) -> None:
        self._error = error
        try:
            self._greenlets.kill()
        finally:
            if self._first:
                self._first.close(error)

    def _call_further(self, start: int) -> None:
        self._has_further = True
        for index in range(start, self._count):
            self._running += 1
            self._greenlets.spawn(self._run, index, partial(self._further_call, index))

    def _take_first(self, head: ReplyHead, closing: ExitStack) -> _Call:
        reply, self._first = self._first, None
        assert reply is not None
        closing.push(partial(self._close_call, reply))
        return reply, head, self._first_writer

    def _further_call(self, index: int, closing: ExitStack) -> _Call:
        body = decode_leniently(self._data)
        self._form.ask_for_one(body, index)
        writer, request = self._writer(body), replace(self._request, body=Body.of(body))
        reply = call_again(request, self._context, self._call_next, self._plan, "choice")
        closing.push(partial(self._close_call, reply))
        return reply, reply.open(), writer

    def _close_call(self, reply: ReplyStream, _kind: object, fault: BaseException | None, _traceback: object) -> None:
        """A call that is killed counts as cancelled, so the work that its provider has begun is charged."""
        if isinstance(fault, Exception):
            reply.close(as_gateway_error(fault))
        elif fault:
            reply.close(self._error if isinstance(self._error, Cancelled) else Cancelled(499, _ABANDONED))
        else:
            reply.close(None)

    def _run(self, index: int, begin: Callable[[ExitStack], _Call]) -> None:
        try:
            with ExitStack() as closing:
                reply, head, writer = begin(closing)
                writer.degradations = head.degradations
                end = (
                    self._read_stream(index, reply, writer) if self._request.stream else self._read_whole(reply, writer)
                )
            self._arrivals.put((index, StreamBatch(end=end)))
        except Exception as fault:
            self._arrivals.put(as_gateway_error(fault))

    def _read_stream(self, index: int, reply: ReplyStream, writer: Writer) -> ReplyEnd:
        while True:
            batch = reply.read(self._context.settings.server.keep_alive_interval)
            if frames := batch.frames or _written(writer, batch.events):
                self._arrivals.put((index, StreamBatch(frames=frames)))
            if end := batch.end:
                last = _written(writer, end.events) if end.frames is None else end.frames
                return ReplyEnd(frames=last, has_closing_mark=end.has_closing_mark or end.frames is None)

    def _read_whole(self, reply: ReplyStream, writer: Writer) -> ReplyEnd:
        events: list[Event] = []
        while True:
            batch = reply.read(self._context.settings.server.keep_alive_interval)
            events += batch.events
            if end := batch.end:
                document = end.document or encode(writer.encode_reply(fold([*events, *end.events])))
                return ReplyEnd(document=document.removeprefix(BOM_UTF8))

    def _writer(self, body: Json) -> Writer:
        """A writer for one answer. It gives the usage whether or not the client asked for that."""
        dialect = cast(ClientDialect, self._request.dialect)
        return dialect.writer({**body, "stream_options": {"include_usage": True}}, self._request.model)


def _written(writer: Writer, events: Sequence[Event]) -> list[bytes]:
    return writer.encode(events).split(b"\n\n")[:-1]
