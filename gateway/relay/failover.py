"""Tries a plan's targets and keys until one begins to answer."""

import math
import random
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

from gateway.neutral.errors import GatewayError, StaleConnection
from gateway.providers.cancellation import Cancelled, CancelScope
from gateway.relay.error_classes import ErrorClass, is_retryable, retry_hint
from gateway.relay.failures import Failure, is_ruled_out, report_failure, summarize
from gateway.relay.health import Health
from gateway.relay.rate_limits.policy import RateLimitPolicy
from gateway.relay.try_order import affinity_key, by_affinity, take_next
from gateway.routing.candidates import Candidate, larger_candidates, order_candidates
from gateway.routing.plan import Plan
from gateway.routing.route_input import RouteInput
from gateway.settings.document import Settings

if TYPE_CHECKING:
    from gateway.relay.queueing.gate import ProviderGate

T = TypeVar("T")

FIRST_BACKOFF = 0.25


class Failover:
    """Runs one call at the candidates of a plan until one succeeds.

    Each round takes three steps:

    1. Choose. Every candidate gets one try, those that are cooling down last. Faults that may pass are then retried.
       `rate_limits` puts keys that are nearly used up behind the others, and may wait for one with a warm cache.
    2. Enter. Where providers have limits of their own, `gate` takes a place at that candidate or the next free one.
    3. Call. A failure rules out the candidates that would meet it too.
    """

    def __init__(
        self,
        plan: Plan,
        route_input: RouteInput,
        settings: Settings,
        health: Health,
        cancel_scope: CancelScope,
        learns: bool = True,
        rate_limits: RateLimitPolicy | None = None,
        gate: "ProviderGate | None" = None,
    ) -> None:
        """Unless it `learns`, a success tells the health of targets nothing, as the call is not like a real one."""
        self._learns = learns
        self._rate_limits = rate_limits
        self._gate = gate
        self._plan = plan
        self._route_input = route_input
        self._settings = settings
        self._health = health
        self._cancel_scope = cancel_scope
        self._candidates = order_candidates(plan, route_input, settings, health.latency)
        #: Worked out before any call, since one that succeeds may let go of the request's body.
        self._affinity_key = affinity_key(plan, route_input) if len(self._candidates) > 1 else ""
        #: The candidates that have had no try, best first.
        self._waiting: list[Candidate] = []
        self._has_larger = False
        self._failures: list[Failure] = []
        self._retries = 0
        #: The place of the failure from which `retry_budget` counts.
        self._budget_from = 0

    def go_on_from(self, failures: list[Failure]) -> None:
        """Takes over the failures of a request's earlier runs, and adds to them. The last renews the retries."""
        self._failures, self._budget_from = failures, max(len(failures) - 1, 0)

    def run(self, call: Callable[[Candidate], T]) -> tuple[Candidate, T]:
        """Raises the most useful of the errors if no call succeeds."""
        chosen = self._line_up()
        while True:
            candidate, chosen = self._enter(chosen or self._choose()), None
            if candidate is None:
                continue
            probing = self._learns and self._health.probe(candidate)
            began = time.monotonic()
            try:
                result = _call_past_stale_connection(call, candidate)
            except Cancelled:
                raise
            except GatewayError as error:
                chosen = self._note_failure(candidate, error, probing)
                continue
            if self._learns:
                self._note_success(candidate, time.monotonic() - began)
            return candidate, result

    def _line_up(self) -> Candidate | None:
        """Puts the candidates in order. Returns the one that must go first because of its cache, if there is one."""
        self._waiting = by_affinity(self._candidates, self._plan, self._route_input, self._health)
        if self._failures:
            if any(one.fault is ErrorClass.TOO_LONG for one in self._failures):
                self._add_larger()
            self._drop_ruled_out()
        return self._rate_limits.arrange(self._waiting) if self._rate_limits else None

    def _choose(self) -> Candidate:
        """The candidate to try next, once it is due. Raises the most useful of the errors if none is left."""
        if self._failures:
            self._drop_ruled_out()
        untried = take_next(self._waiting, self._health, bool(self._failures))
        if candidate := untried or self._wait_for_retry() or self._last_resort():
            return candidate
        raise summarize(self._failures)

    def _enter(self, chosen: Candidate) -> Candidate | None:
        """The candidate at which the request has a place. None if those looked at can't take it, but others may."""
        if self._gate is None:
            return chosen
        if (candidate := self._gate.enter(chosen, self._waiting)) is None:
            if self._gate.found_too_long:
                self._add_larger()
            if not (self._waiting or self._failures):
                raise self._gate.refusal
        return candidate

    def _note_failure(self, candidate: Candidate, error: GatewayError, probing: bool) -> Candidate | None:
        """Returns the candidate if its rate limit was waited out. Raises if no other could take the request either."""
        error.drop_traceback()
        fault = report_failure(self._health, self._settings, candidate, error, probing)
        if (
            fault is ErrorClass.RATE
            and self._rate_limits
            and self._rate_limits.wait_out(candidate, error, self._waiting)
        ):
            return candidate
        self._failures.append(Failure(candidate, fault, error, time.monotonic()))
        if fault is ErrorClass.REQUEST:
            raise summarize(self._failures) from None
        if fault is ErrorClass.TOO_LONG:
            self._add_larger()
        return None

    def _add_larger(self) -> None:
        if not self._has_larger:
            self._has_larger = True
            self._waiting += larger_candidates(self._plan, self._route_input, self._settings)

    def _drop_ruled_out(self) -> None:
        self._waiting = [one for one in self._waiting if not is_ruled_out(one, self._failures)]

    @property
    def _retry_deadline(self) -> float:
        return self._failures[self._budget_from].at + self._settings.server.retry_budget

    def _wait_for_retry(self) -> Candidate | None:
        """Sleeps until the candidate that can be tried again soonest is due, if that lies within the budget."""
        if self._retries >= self._settings.server.retries:
            return None
        backoff = FIRST_BACKOFF * 2**self._retries * random.uniform(0.5, 1.5)
        latest = {candidate.name: (candidate, error, at) for candidate, _, error, at in self._failures}
        due = [
            (at + max(retry_hint(error) or 0, backoff), one)
            for one, error, at in latest.values()
            if is_retryable(error)
        ]
        when, candidate = min(due, key=lambda entry: entry[0], default=(math.inf, None))
        if max(when, time.monotonic()) > self._retry_deadline:
            return None
        self._retries += 1
        with self._cancel_scope:
            time.sleep(max(when - time.monotonic(), 0))
        return candidate

    def _last_resort(self) -> Candidate | None:
        """An untried candidate that is still within its Retry-After.

        That time is waited out if it ends within the retry budget. Otherwise the candidate is tried at once, unless an
        earlier error is one that the client can retry.
        """
        if not (waiting := self._waiting):
            return None
        waits = [max(one.until - time.time(), 0) if one else 0 for one in map(self._health.cooldown, waiting)]
        if time.monotonic() + min(waits) <= self._retry_deadline:
            with self._cancel_scope:
                time.sleep(min(waits))
        elif any(is_retryable(one.error) for one in self._failures):
            return None
        return waiting.pop(waits.index(min(waits)))

    def _note_success(self, candidate: Candidate, seconds: float) -> None:
        self._health.succeeded(candidate)
        if len(self._candidates) == 1 or candidate not in self._candidates:
            return
        by_speed = self._plan.order == "fastest"
        if by_speed:
            self._health.timed(candidate.target, seconds)
        moved = self._health.has_affinities() and self._health.affinity(self._affinity_key)
        # A target that was merely unfit for one request, or busy, has not lost the conversation.
        unfit = any(one.fault in (ErrorClass.UNFIT, ErrorClass.TOO_LONG) for one in self._failures)
        was_kept_away = self._gate is not None and (self._gate.has_diverted or self._gate.found_too_long)
        if (by_speed or moved or candidate != self._candidates[0]) and not (unfit or was_kept_away):
            self._health.settle(self._affinity_key, candidate)


def _call_past_stale_connection(call: Callable[[Candidate], T], candidate: Candidate) -> T:
    """A stale connection is nobody's fault and uses up no retry. The provider may have acted, so both calls count."""
    try:
        return call(candidate)
    except StaleConnection:
        return call(candidate)
