"""The calls that one answer takes: the first, and one more each time that it breaks."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from gateway.neutral.errors import GatewayError
from gateway.providers.cancellation import Cancelled
from gateway.relay.admission import assess
from gateway.relay.allowance import Demand
from gateway.relay.context import Handler, RelayContext, route_input_of
from gateway.relay.error_classes import ErrorClass, classify
from gateway.relay.failures import Failure, is_ruled_out
from gateway.relay.operations.attempt import Attempt
from gateway.relay.recovery.stalls import StallWatch
from gateway.relay.request import RelayRequest
from gateway.relay.stream import ReplyHead, ReplyStream, StreamBatch
from gateway.relay.subrequests import call_again
from gateway.routing.candidates import order_candidates
from gateway.usage.billing import known_cost
from gateway.usage.money import ZERO
from gateway.usage.record import Join, Purpose

#: How often one answer may break and be asked for again. Each time is paid for.
MAX_RECOVERIES = 3


def is_recoverable(error: GatewayError) -> bool:
    """Whether another call could do better, and may be made. An installed agent's error counts as the request's."""
    return not isinstance(error, Cancelled) and classify(error) is not ErrorClass.REQUEST


class Calls:
    """The calls for one answer, of which one is current. `open`, `read` and `close` are those of a `ReplyStream`.

    All of them share one list of failures, so each further call goes on through the chain by the rules of failover.
    `can_recover` says whether the owner could use another call at this moment. A stall is a fault only while it does.
    """

    def __init__(
        self,
        request: RelayRequest,
        context: RelayContext,
        call_next: Handler,
        can_recover: Callable[[], bool] = lambda: True,
    ) -> None:
        self.failures: list[Failure] = []
        self.recoveries = 0
        #: How many of its attempts were ended for their silence.
        self.stalls = 0
        route_input = context.route_input
        self.offers_tools = bool(route_input.tool_count or route_input.offers_search)
        self.asks_to_think = request.operation.is_conversation and (route_input.thinking or route_input.reasoning)
        self._request = replace(request, body=request.body.copy())  # a call lets go of its own body
        self._context = context
        self._call_next = call_next
        self._can_recover: Callable[[], bool] | None = can_recover
        self._plan = context.plan
        self._candidates = order_candidates(context.plan, route_input, context.settings, lambda _: None)
        #: What a budget holds for the current call, beyond what it holds for the first, and the cost before that call.
        self._held: Demand | None = None
        self._cost_before = ZERO
        #: That of the broken call, until the next has begun to answer.
        self._join: Join | None = None
        self._reply: ReplyStream | None = call_next(replace(request, recovery=self), context)

    def original(self) -> RelayRequest:
        """A copy of the request, with a body of its own."""
        return replace(self._request, body=self._request.body.copy())

    def open(self) -> ReplyHead:
        assert self._reply is not None
        join, self._join = self._join, None
        try:
            head = self._reply.open()
        except GatewayError as error:
            if join and not isinstance(error, Cancelled):
                join.obstacle = "no_target"
            raise
        if join and head.target:
            join.target, join.method = head.target.name, "restart"
        return head

    def read(self, wait: float) -> StreamBatch:
        assert self._reply is not None
        return self._reply.read(wait)

    def again(
        self, error: GatewayError, join: Join, request: RelayRequest | None = None, purpose: Purpose | None = None
    ) -> None:
        """Closes the call that broke with this error, and readies the next, which `open` then makes.

        Raises the error if there may be no next call, and a budget's refusal if that has no room for one. With a
        `purpose` the call is a subrequest, and without one it takes the place of the broken call in the record. The
        broken call gets `join`, which is then told what followed.
        """
        self._close_call(error)
        if isinstance(error, Cancelled):
            raise error
        self._context.recorder.note_join(join)
        if not (is_recoverable(error) and self._may_go_on()):
            is_spent = is_recoverable(error) and self.recoveries >= MAX_RECOVERIES
            join.obstacle = join.obstacle or ("too_many_breaks" if is_spent else "not_recoverable")
            raise error
        try:
            self._ready(request or self.original(), purpose)
        except GatewayError:
            join.obstacle = "limits"
            raise
        self._join = join

    def close(self, error: GatewayError | None) -> None:
        try:
            self._close_call(error)
        finally:  # the owner's functions lead back here, and only the garbage collector would free the prompt
            self._can_recover, self._request = None, replace(self._request, prepare=None)
            self._request.body.release(keep_bytes=False)
            self.failures.clear()

    def watch(self, attempt: Attempt) -> StallWatch | None:
        """What notices a stall of this attempt. An installed agent is never asked twice, so it has none."""
        return None if attempt.provider.agent else StallWatch(attempt, self, self._request.body.size)

    def has_alternative(self, attempt: Attempt) -> bool:
        """Whether another call would follow if this attempt were ended now."""
        health, started = self._context.services.health, attempt.decoder.started
        has_other = any(
            one.target.name != attempt.target.name and not health.cooldown(one) and not is_ruled_out(one, self.failures)
            for one in self._candidates
        )
        if not started:  # failover itself goes on, and its time for retries may be over
            return has_other
        return self._may_go_on() and (has_other or self._context.settings.server.retries > 0) and self._is_affordable()

    def _ready(self, request: RelayRequest, purpose: Purpose | None) -> None:
        context, request = self._context, replace(request, recovery=self)
        if purpose:
            self._reply = call_again(request, context, self._call_next, self._plan, purpose)
        else:
            self._held, self._cost_before = self._reserve(request), known_cost(context.recorder.record)
            context.plan, context.route_input = self._plan, route_input_of(request, context)
            self._reply = self._call_next(request, context)
        self.recoveries += 1

    def _may_go_on(self) -> bool:
        return self.recoveries < MAX_RECOVERIES and self._can_recover is not None and self._can_recover()

    def _is_affordable(self) -> bool:
        if allowance := self._context.allowance:
            try:
                allowance.release(self._reserve(self.original()), ZERO)
            except GatewayError:
                return False
        return True

    def _reserve(self, request: RelayRequest) -> Demand:
        """Takes room for one more call. Raises GatewayError if a budget has none."""
        context = self._context
        if context.allowance is None:
            return Demand()
        route_input, most_use = route_input_of(request, context), partial(request.operation.most_use, request)
        has_output = request.operation.is_conversation or request.operation.has_output
        _, demand = assess(
            request.caller, request.body, route_input, self._plan, context.settings, has_output, most_use
        )
        context.allowance.extend(demand, context.root.recorder.record)
        return demand

    def _close_call(self, error: GatewayError | None) -> None:
        context, reply, held = self._context, self._reply, self._held
        self._reply = self._held = None
        try:
            if reply:
                reply.close(error)
        finally:
            if held and context.allowance:
                context.allowance.release(held, known_cost(context.recorder.record) - self._cost_before)
