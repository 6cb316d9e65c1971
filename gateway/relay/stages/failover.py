"""The end of the pipeline, which runs a request's operation at one target after another."""

import time
from typing import TYPE_CHECKING

from gateway.neutral.errors import GatewayError
from gateway.providers.cancellation import Cancelled
from gateway.relay.context import RelayContext
from gateway.relay.failover import Failover
from gateway.relay.failures import Failure, report_failure
from gateway.relay.passed_over import PassedOverTracker, in_chain_order
from gateway.relay.rate_limits.policy import RateLimitPolicy
from gateway.relay.request import RelayRequest
from gateway.relay.stream import ReplyHead, ReplyStream, StreamBatch
from gateway.routing.candidates import Candidate

if TYPE_CHECKING:
    from gateway.relay.queueing.gate import ProviderGate


def fail_over(request: RelayRequest, context: RelayContext) -> ReplyStream:
    """Gives the reply of the first target that begins to answer."""
    plan = context.plan
    if plan.excluded:  # a background response's headers go out before its first attempt
        context.recorder.note_passed_over(in_chain_order(plan, plan.excluded_before(plan.targets[0])))
    run = _OperationRun(request, context)
    return ReplyStream(run.open, run.read, run.close)


class _OperationRun:
    def __init__(self, request: RelayRequest, context: RelayContext) -> None:
        self._operation = (context.operation_wrapper or request.operation)(request, context)
        self._is_free = request.operation.is_free
        self._request = request
        self._context = context
        self._candidate: Candidate | None = None
        self._gate: ProviderGate | None = None

    def open(self) -> ReplyHead:
        context, health = self._context, self._context.services.health
        routing = context.plan, context.route_input, context.settings, health
        rate_limits = RateLimitPolicy(self._request, context)
        tracker = PassedOverTracker(*routing, context.recorder.note_passed_over, rate_limits.spared_for)
        call, gate = tracker.watch(self._operation.call), self._open_gate(tracker)
        failover = Failover(*routing, context.cancel_scope, not self._is_free, rate_limits, gate)
        if recovery := self._request.recovery:
            failover.go_on_from(recovery.failures)
            tracker.note_tried(one.candidate.target.name for one in recovery.failures)
        self._candidate, head = failover.run(gate.watch(call) if gate else call)
        del context.plan, context.route_input  # the second holds parts of the parsed body
        if head.target:
            context.recorder.note_target(head.target)
        return head

    def read(self, wait: float) -> StreamBatch:
        try:
            batch = self._operation.read(wait)
        except GatewayError as error:
            # It is too late to fail over, but a recovery or the client's own retry can go elsewhere.
            if self._candidate and not isinstance(error, Cancelled):
                fault = report_failure(self._context.services.health, self._context.settings, self._candidate, error)
                if recovery := self._request.recovery:
                    recovery.failures.append(Failure(self._candidate, fault, error, time.monotonic()))
            raise
        if batch.end and self._gate:
            self._gate.places.end_call(has_answered=True)
        return batch

    def close(self, error: GatewayError | None) -> None:
        try:
            self._operation.close(error)
        finally:
            if gate := self._gate:
                self._gate = None
                if self._context.gate is gate:
                    self._context.gate = None
                gate.places.settle()

    def _open_gate(self, tracker: PassedOverTracker) -> "ProviderGate | None":
        """Returns what holds the calls to their providers' own limits, if any of the plan's providers has some."""
        context, plan = self._context, self._context.plan
        for target in () if self._is_free else (*plan.targets, *plan.larger):
            if context.settings.providers[target.provider].limits:
                from gateway.relay.queueing.gate import ProviderGate  # only once a provider has limits

                self._gate = ProviderGate(self._request, context, tracker.skip)
                break
        context.gate = self._gate
        return self._gate
