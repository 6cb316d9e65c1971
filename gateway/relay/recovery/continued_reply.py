"""A streamed answer that goes out live, and that another call finishes if it breaks."""

from dataclasses import replace
from typing import cast

from gateway.dialects.continuation.progress import Obstacle, UnsafeJoin
from gateway.dialects.decoder import SAMPLE_LENGTH
from gateway.dialects.dialect import ClientDialect
from gateway.dialects.writer import Writer
from gateway.neutral.degradations import Degradations
from gateway.neutral.errors import GatewayError, Unconvertible
from gateway.neutral.parts import Json
from gateway.neutral.target import Target
from gateway.providers.cancellation import Cancelled
from gateway.relay.context import Handler, RelayContext
from gateway.relay.guarding import guard_text
from gateway.relay.recovery.calls import Calls
from gateway.relay.recovery.client_stream import ClientStream
from gateway.relay.recovery.continuation import AnswerRules, Continuation
from gateway.relay.recovery.restart import Restart
from gateway.relay.request import RelayRequest
from gateway.relay.stream import ReplyEnd, ReplyHead, StreamBatch
from gateway.relay.waiting import Batches, Waiter
from gateway.usage.record import Join

#: What a conversion may leave out of a reply without leaving its client with less than an answer.
_HARMLESS_LOSSES = ("citations", "cut_tool_call", "parallel_calls")
_SEARCHES = ("web_search_call", "server_tool_use", "web_search_tool_result")
#: Their clients keep each thought apart with its state, so a new one must be whole.
_THOUGHT_BLOCKS = ("messages", "responses", "neutral")


class ContinuedReply:
    """One reply, of which text and reasoning are sent as they come, and tool calls once it has ended properly.

    So a broken call leaves only text and reasoning with the client. The next call is given that text, and the client
    is shown the usage of the last call alone, whose prompt and output together are the size of the conversation.
    """

    def __init__(self, request: RelayRequest, context: RelayContext, call_next: Handler) -> None:
        body = request.body.abridged()
        self._context = context
        self._rules = AnswerRules.of(body)
        self._stream = ClientStream(request.dialect.name)
        self._progress = self._stream.progress
        self._waiter = Waiter(context.cancel_scope)
        self._head: ReplyHead | None = None
        self._batches: Batches[None] | None = None
        #: Whether a provider alone keeps what the client's next turn builds on.
        self._is_held_by_provider = request.dialect.name == "responses" and bool(
            body.get("previous_response_id")
            or body.get("conversation")
            or not (context.settings.server.store_responses or body.get("store") is False)
        )
        self._prepare = request.prepare
        #: Whether an outer stage reads the events of the target that answered first.
        self._is_read = False
        first = replace(request, prepare=self._prepare_first) if request.prepare else request
        self._calls = Calls(first, context, call_next, lambda: self._obstacle() is None)

    def open(self) -> ReplyHead:
        self._head = self._calls.open()
        self._batches = self._run()
        return self._head

    def read(self, wait: float) -> StreamBatch:
        assert self._batches is not None
        self._waiter.seconds = wait
        return next(self._batches)

    def close(self, error: GatewayError | None) -> None:
        self._batches = self._head = None  # both lead back here
        try:
            self._waiter.kill()
        finally:
            self._calls.close(error)

    def _run(self) -> Batches[None]:
        join: Join | None = None
        joiner: Continuation | Restart | None = None
        while True:
            try:
                yield from self._read_call(joiner, join)
                return
            except UnsafeJoin as unsafe:
                assert join is not None
                join.obstacle = unsafe.obstacle
                message = f"The answer broke off, and its continuation did not fit ({unsafe.obstacle})."
                raise GatewayError(502, message, code="bad_upstream_reply") from None
            except Cancelled:
                raise
            except GatewayError as error:
                join = Join(len(self._progress.text), obstacle=self._obstacle())
                joiner = yield from self._recover(error, join)

    def _read_call(self, joiner: Continuation | Restart | None, join: Join | None) -> Batches[None]:
        while True:
            batch = self._calls.read(self._waiter.seconds)
            if joiner and join:
                if batch.end:
                    self._check_losses()
                events = joiner.join([*batch.events, *(batch.end.events if batch.end else ())])
                batch = StreamBatch(events[:-1], end=ReplyEnd(events[-1:])) if batch.end else StreamBatch(events)
                join.trimmed = joiner.trimmed
            yield self._stream.admit(batch)
            if batch.end:
                return

    def _recover(self, error: GatewayError, join: Join) -> Batches[Continuation | Restart | None]:
        """Opens the next call. Raises the broken call's error if there is none, and notes why in `join`."""
        progress, calls = self._progress, self._calls
        closing = self._stream.interrupt(self._new_writer)
        continuation = self._continuation() if progress.text.strip() else None
        request = replace(calls.original(), prepare=self._prepare_later, continuation=continuation)
        try:
            calls.again(error, join, request, "continuation" if progress.has_output else None)
            yield closing
            self._head = yield from self._waiter.result_of(self._waiter.spawn(calls.open))
        except Cancelled:
            raise
        except GatewayError:
            raise error from None
        self._context.root.recorder.degradations.supply("recover")
        if continuation:
            join.method = "prefill" if continuation.method in ("prefill", "echo") else "instruction"
            return continuation
        if not progress.has_output:
            return None
        return Restart(progress.text, "" if request.dialect.name in _THOUGHT_BLOCKS else "".join(progress.thoughts))

    def _continuation(self) -> Continuation:
        text = self._progress.text
        sample = text[:SAMPLE_LENGTH]
        tokens = self._context.services.tokenizer.count(sample) * len(text) // len(sample)
        return Continuation(text, tokens, self._rules, self._progress.lost_call, self._mask)

    def _mask(self, text: str, target: Target) -> str:
        return guard_text(text, "the begun answer", self._context, self._context.settings.providers[target.provider])

    def _obstacle(self) -> Obstacle | None:
        """Why the answer could not be continued if it broke now."""
        if self._progress.obstacle:
            return self._progress.obstacle
        if self._is_held_by_provider and self._progress.has_output and self._stream.has_passed_through:
            return "held_by_provider"
        if self._head and "supplied:stop_sequence" in self._head.degradations:
            return "stop_sequence"
        return "provider_tool" if self._losses() else None

    def _losses(self) -> list[str]:
        """The kinds of output that the current call had and its events lack."""
        names = (one.partition("dropped:reply.")[2] for one in (self._head.degradations if self._head else ()))
        return [name for name in names if name and name not in _HARMLESS_LOSSES]

    def _check_losses(self) -> None:
        """A client that had the provider's own frames may wait for an item that events can't hold."""
        if self._stream.has_passed_through and set(self._losses()).difference(_SEARCHES):
            raise UnsafeJoin("other_output")

    def _prepare_first(self, body: Json, target: Target, degradations: Degradations) -> bool:
        assert self._prepare is not None
        self._is_read = self._prepare(body, target, degradations)
        return self._is_read

    def _prepare_later(self, body: Json, target: Target, degradations: Degradations) -> bool:
        """Only a call that takes the first one's place whole may pass through."""
        if self._context.settings.providers[target.provider].agent:
            raise Unconvertible("model", "an installed agent can't finish another model's answer.")
        if self._prepare and self._prepare(body, target, degradations) != self._is_read:
            raise Unconvertible("model", "it searches in another way than the target that began the answer.")
        is_one_of_several = self._head is not None and "supplied:choices" in self._head.degradations
        return self._is_read or self._progress.has_output or is_one_of_several

    def _new_writer(self) -> Writer:
        """It gives the usage in any case, and the client's own writer leaves that out unless it was asked for."""
        request = self._calls.original()
        body = {**request.body.abridged(), "stream_options": {"include_usage": True}}
        return cast(ClientDialect, request.dialect).writer(body, request.model)
