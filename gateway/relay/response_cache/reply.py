"""The reply to a request on a route with a response cache."""

import logging
import time
from collections.abc import Callable

import gevent
import msgspec
from msgspec.structs import replace

from gateway.dialects.wire import SHAPE_ERRORS
from gateway.neutral.degradations import Degradations
from gateway.neutral.errors import GatewayError
from gateway.neutral.events import Finish
from gateway.neutral.target import Target
from gateway.neutral.usage import Usage
from gateway.providers.cancellation import Cancelled
from gateway.relay.context import RelayContext
from gateway.relay.guarding import recall_secrets
from gateway.relay.operations.complete import Complete
from gateway.relay.operations.generate import Generate
from gateway.relay.reasoning_store import ReasoningCollector
from gateway.relay.request import RelayRequest
from gateway.relay.response_cache.answer import Answer, decode_answer, pack_event, replayed
from gateway.relay.response_cache.collector import Collector
from gateway.relay.response_cache.digest import reply_form, request_digest
from gateway.relay.response_cache.lease import LIFETIME, NO_ANSWER, Lease
from gateway.relay.response_cache.policy import CACHE_HEADER
from gateway.relay.response_cache.store import largest_answer
from gateway.relay.stream import ReplyHead, ReplyStream, StreamBatch
from gateway.relay.yielding import yield_if_large
from gateway.store.errors import StoreError
from gateway.usage.billing import known_cost

#: Seconds between two looks at the lease: at first, and at most.
_FIRST_PAUSE, _LONGEST_PAUSE = 0.01, 0.2
#: A request waits for so many others in turn, and then asks for itself.
_MOST_LEADERS = 3
#: What is said of one request, and not of its answer.
_OWN_DEGRADATIONS = ("dropped:tag.", "masked:", "supplied:recover")

log = logging.getLogger(__name__)


class CachedReply:
    """Gives a cached answer, waits for that of an identical request, or else passes on a new one and keeps it.

    `ask` runs the later stages. `oldest` is the age in seconds below which an answer will do.
    """

    def __init__(
        self, request: RelayRequest, context: RelayContext, ask: Callable[[], ReplyStream], oldest: float
    ) -> None:
        self._request = request
        self._context = context
        self._ask = ask
        self._oldest = oldest
        self._plan = context.plan
        self._store = context.services.response_cache()
        self._digest = request_digest(request, context)
        self._form = reply_form(request, context)
        self._lease = Lease(self._store.state, self._digest)
        forms: dict[type, str] = {Generate: request.dialect.name, Complete: "completions"}
        self._assembler = forms.get(request.operation)
        self._max_bytes = largest_answer(context.settings.server.response_cache_bytes)
        self._collector: Collector | None = None
        self._inner: ReplyStream | None = None
        self._hit = StreamBatch()
        #: Since when the client has been given its turn to read, or None while the provider is waited for.
        self._idle_since: float | None = None

    def open(self) -> ReplyHead:
        try:
            if self._oldest and (head := self._find_or_lead()):
                self._lease.release()
                return head
        except StoreError as error:
            log.error("The response cache was not read: %s", error)
        self._context.recorder.note_cache("miss")
        self._inner = self._ask()
        head = self._inner.open()
        if head.context_report is None:  # the edits of a history depend on its earlier turns
            self._collector = Collector(self._assembler, self._max_bytes)
        return replace(head, headers={**head.headers, CACHE_HEADER: "miss"})

    def read(self, wait: float) -> StreamBatch:
        if self._inner is None:
            return self._hit
        self._idle_since = None
        batch = self._inner.read(wait)
        self._idle_since = time.monotonic()
        if self._collector:
            self._collector.add(batch)
        if not self._collector or self._collector.has_given_up:
            self._lease.release(in_vain=True)
        return batch

    def close(self, error: GatewayError | None) -> None:
        """The answer is kept before its ending goes out, so the client's next request finds it."""
        is_kept = False
        try:
            if self._inner:
                self._inner.close(error)
                is_kept = error is None and self._keep()
        except StoreError as fault:
            log.error("An answer was not kept in the response cache: %s", fault)
        finally:
            self._lease.release(in_vain=not (is_kept or isinstance(error, Cancelled)))

    def _find_or_lead(self) -> ReplyHead | None:
        """The head of a cached answer. With None this request has to ask, and it holds the lease if that was free."""
        deadline, pause = time.monotonic() + self._context.settings.server.first_output_timeout, _FIRST_PAUSE
        leaders: set[bytes] = set()
        if head := self._find():
            return head
        while len(leaders) <= _MOST_LEADERS and time.monotonic() < deadline:
            holder = self._lease.holder()
            if holder == NO_ANSWER and leaders:
                break
            if holder and holder != NO_ANSWER:
                leaders.add(holder)
                with self._context.cancel_scope:
                    gevent.sleep(pause)
                pause = min(pause * 1.5, _LONGEST_PAUSE)
            elif leaders and (head := self._find()):
                return head
            elif self._lease.take(self._is_working):
                break
        return self._find()  # it may have been stored since the last look

    def _is_working(self) -> bool:
        """A client that has stopped reading must not hold the others up."""
        return self._idle_since is None or time.monotonic() - self._idle_since < LIFETIME / 4

    def _find(self) -> ReplyHead | None:
        request, context = self._request, self._context
        if not (data := self._store.find(self._digest)):
            return None
        yield_if_large(len(data))
        try:
            answer = decode_answer(data)
            age, target = max(time.time() - answer.stored_at, 0), self._own_target(answer.provider, answer.model)
            if age >= self._oldest or target is None:
                return None
            target = replace(target, dialect=answer.dialect)
            hit = replayed(answer, request, self._form, target)
        except SHAPE_ERRORS:  # a provider's odd reply may not fit the other form
            return None
        if hit is None or not recall_secrets(answer.stand_ins, request, context):
            return None
        assert hit.end is not None
        self._hit, events = hit, list(hit.end.events)
        if events and not request.dialect.has_state_slot:  # the next turn may be of another conversation
            (thoughts := ReasoningCollector(context.recorder.record.conversation))(events)
            context.services.translator.reasoning.keep(request.caller, thoughts)
        context.recorder.note_cache_hit(target, answer.served_model, answer.request_id, answer.cost)
        context.recorder.degradations.extend(answer.degradations)
        usage = events[-1].usage if events and isinstance(events[-1], Finish) else Usage()
        opening = replace(usage, output_tokens=0, reasoning_tokens=0)
        return ReplyHead(target, Degradations(), {CACHE_HEADER: "hit", "Age": str(int(age))}, lambda: opening)

    def _own_target(self, provider: str | None, model: str | None) -> Target | None:
        """The route's target of this name. The fallback is none: its answer must not outlast the outage."""
        targets = (*(step.target for step in self._plan.steps), *self._plan.larger)
        return next((one for one in targets if (one.provider, one.model) == (provider, model)), None)

    def _keep(self) -> bool:
        context, collector, record = self._context, self._collector, self._context.recorder.record
        target = self._own_target(record.provider, record.model)
        is_spliced = any(attempt.purpose == "continuation" for attempt in record.attempts)
        if is_spliced or not (target and collector and collector.finish()):
            return False
        degradations = dict.fromkeys([*record.degradations, *context.recorder.degradations])
        answer = Answer(
            request_id=record.id,
            stored_at=time.time(),
            form=self._form,
            provider=target.provider,
            model=target.model,
            dialect=record.upstream_dialect or target.dialect,
            served_model=record.served_model,
            degradations=[name for name in degradations if not name.startswith(_OWN_DEGRADATIONS)],
            cost=known_cost(record),
            stand_ins=list(context.guard.held) if context.guard else [],
            document=collector.document,
            assembler=self._assembler,
            events=list(map(pack_event, collector.events)),
        )
        if len(data := msgspec.msgpack.encode(answer)) > self._max_bytes:
            return False
        room = context.settings.server.response_cache_bytes
        self._store.keep(self._request.caller, self._digest, data, self._plan.cache or 0, room)
        return True
