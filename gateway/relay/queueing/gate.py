"""Chooses the next free candidate for one request's call, or waits for one."""

import time
from collections.abc import Callable, Sequence
from functools import partial
from itertools import groupby

from gateway.access.account import BUSY_WAIT
from gateway.neutral.errors import QUEUE_FULL, QUEUE_TIMEOUT, GatewayError, StaleConnection, Unrepeatable
from gateway.providers.cancellation import Cancelled, ShuttingDown
from gateway.relay.admission import most_cost
from gateway.relay.context import RelayContext
from gateway.relay.queueing.dispatcher import Option, PlaceRequest
from gateway.relay.queueing.places import Places
from gateway.relay.queueing.turns import Party, is_spent
from gateway.relay.rate_limits.cache_wait import CacheJudge
from gateway.relay.request import RelayRequest
from gateway.relay.stream import ReplyHead
from gateway.routing.candidates import Candidate
from gateway.text import msg
from gateway.usage.record import PassedOver

#: Seconds for which requests keep their turn once their worker is told to stop. One that began later might be cut off.
DRAIN_WAIT = 10.0
#: Seconds between a waiting request's looks at whether its worker is stopping, or a cooldown has ended.
_LOOK_INTERVAL = 1.0

_REASONS = {
    "busy": msg("passed_busy"),
    "budget_spent": msg("passed_budget_spent"),
    "over_token_limit": msg("passed_over_token_limit"),
    "unpriced": msg("passed_unpriced"),
    "limits_unavailable": msg("passed_limits_unavailable"),
}


class NoPlace(Unrepeatable):
    """The error for a request that found a queue full, or waited in vain. No provider is blamed, or tried after it."""


class ProviderGate:
    """Holds one request's calls to their providers' limits.

    The failover asks `enter` before each try. Whatever makes a call tells `before_call`, since a try can make several.
    """

    def __init__(self, request: RelayRequest, context: RelayContext, skip: Callable[[PassedOver], None]) -> None:
        self._request = request
        self._context = context
        self._skip = skip
        self._dispatcher = context.services.dispatcher()
        self.places = Places(context.services.admission.limiter, self._dispatcher, context.recorder)
        caller = context.source.caller
        self._party = Party(f"user:{caller.user}" if caller.user else f"key:{caller.id}", caller.id)
        #: Whether a candidate was passed over for being busy, so that the conversation has not moved.
        self.has_diverted = False
        #: Whether a try has begun and has no answer yet. A subrequest that it makes then comes between its calls.
        self.is_trying = False
        #: Why the candidates that no wait would have helped were passed over.
        self._refusals: list[GatewayError] = []
        #: The untried candidates that were cooling down when the latest search began, and have not recovered.
        self._cooling: list[Candidate] = []
        self._option: Option | None = None
        self._waited = 0.0

    @property
    def refusal(self) -> GatewayError:
        """The error for a request that no candidate could take. One that may pass comes first."""
        return max(self._refusals, key=lambda error: error.status)

    @property
    def found_too_long(self) -> bool:
        """Whether the prompt alone was larger than some candidate's tokens a minute."""
        return any(error.code == "over_token_limit" for error in self._refusals)

    def enter(self, chosen: Candidate, waiting: list[Candidate]) -> Candidate | None:
        """Takes a place at the chosen candidate, or else at the first healthy one of those `waiting` that is free.

        It leaves in `waiting` all that may still be tried. With None, it found only candidates that can never serve.
        """
        self._free_idle_places()
        health = self._context.services.health
        self._cooling = [one for one in waiting if health.cooldown(one)]
        others = [one for one in waiting if one not in self._cooling]
        dropped: list[Candidate] = []
        self._option = self._find([chosen, *others], dropped)
        taken, self._cooling = self._option.candidate if self._option else None, []
        waiting[:] = [one for one in (chosen, *waiting) if one != taken and one not in dropped]
        return taken

    def watch(self, call: Callable[[Candidate], ReplyHead]) -> Callable[[Candidate], ReplyHead]:
        """Wraps the function that tries a candidate, so that a failed try frees its place."""

        def watched(candidate: Candidate) -> ReplyHead:
            self.is_trying = True
            try:
                return call(candidate)
            except (Cancelled, StaleConnection):  # the first may leave a call open, and the second is made again
                raise
            except GatewayError:
                self.places.end_call()
                raise
            finally:
                self.is_trying = False

        return watched

    def before_call(self) -> None:
        """Makes sure that the call about to be made has a place, and counts as a request. Raises GatewayError."""
        option, place = self._option, self.places.open
        if option is None or option.provider.limits is None:
            return
        if place and place.is_used and any(holder.limits.requests_per_minute for holder in option.holders):
            self.places.end_call()
        if self.places.open is None:
            waiter = PlaceRequest(self._party, is_under_way=True)
            again = option._replace(is_new=self.places.latest.is_used)
            if self._hold(waiter, partial(self._wait_for, waiter, [again])) is None:
                refusal = waiter.refused[0][1]
                raise NoPlace(refusal.status, refusal.message, code=refusal.code, headers=refusal.headers)
        self.places.latest.is_used = True

    def _free_idle_places(self) -> None:
        """Frees the places of the requests that wait for this subrequest, as for an image's description."""
        context = self._context
        while context.parent:
            context = context.parent
            if context.gate and context.gate.is_trying:
                context.gate.places.end_call()

    def _find(self, candidates: Sequence[Candidate], dropped: list[Candidate]) -> Option | None:
        waiter, busy = PlaceRequest(self._party, is_under_way=self._context.parent is not None), list[Option]()

        def search() -> None:
            for candidate in candidates:
                if len(busy) == 1 and not waiter.options:
                    self._wait_for_cache(waiter, busy[0], candidate)
                option = None if waiter.place else self._option_for(candidate, waiter)
                if option and self._dispatcher.try_now(waiter, option):
                    busy.append(option)
                if waiter.place:
                    return
            if left := [option for option in busy if not waiter.is_refused(option)]:
                self._queue(waiter, left)

        try:
            taken = self._hold(waiter, search)
        finally:
            for option, refusal in waiter.refused:
                dropped.append(option.candidate)
                self._refusals.append(refusal)
                self._note(option, "budget_spent" if is_spent(refusal) else refusal.code or "")
        for option in busy:
            if taken is None or option.candidate == taken.candidate:
                break
            if option.candidate not in dropped:
                self.has_diverted = True
                self._note(option, "busy")
        return taken

    def _hold(self, waiter: PlaceRequest, search: Callable[[], None]) -> Option | None:
        """Runs a search for a place, and keeps what it found even if the request is ended at that moment."""
        try:
            search()
        finally:
            self._dispatcher.leave(waiter)
            if waiter.place and waiter.place[1]:
                self.places.add(waiter.place[0], waiter.place[1])
        return waiter.place[0] if waiter.place else None

    def _option_for(self, candidate: Candidate, waiter: PlaceRequest) -> Option | None:
        """Returns what a call would hold, or None after refusing a candidate whose limits could never take it."""
        context, provider = self._context, self._context.settings.providers[candidate.target.provider]
        option = Option(candidate, provider)
        for holder in option.holders:
            if most := holder.limits.tokens_per_minute:
                option = option._replace(tokens=context.route_input.tokens)
                if option.tokens > most:
                    why = msg("over_token_limit", what=holder.title, most=f"{most:,}", tokens=f"{option.tokens:,}")
                    waiter.refused.append((option, GatewayError(400, why, code="over_token_limit")))
                    return None
            if holder.blocks:
                money = most_cost(self._request, context.route_input, candidate.target, context.settings)
                if money is None:
                    why = msg("blocks_unpriced", what=holder.title, target=candidate.target.name)
                    why += " " + msg("give_it_a_price")
                    waiter.refused.append((option, GatewayError(403, why, code="model_not_priced")))
                    return None
                option = option._replace(money=money)
        return option

    def _wait_for_cache(self, waiter: PlaceRequest, warm: Option, other: Candidate) -> None:
        """Waits a little for a busy candidate that has the prompt cached, if going to the next would cost much more."""
        assert warm.provider.limits is not None
        seconds = min(self._context.settings.server.cache_wait, warm.provider.limits.queue_timeout - self._waited)
        saving = seconds > 0 and CacheJudge(self._request, self._context).saving(warm.candidate, other, seconds)
        if saving and self._dispatcher.join(waiter, [warm]):
            with self._context.recorder.waiting(warm.candidate.target, "cache", saving.dollars, saving.tokens):
                self._wait(waiter, seconds)
            if not waiter.place:
                waiter.done.clear()

    def _wait_for(self, waiter: PlaceRequest, options: list[Option]) -> None:
        if self._dispatcher.try_now(waiter, options[0]):
            self._queue(waiter, options)

    def _queue(self, waiter: PlaceRequest, options: list[Option]) -> None:
        """Waits in the queue of each provider until one has a place. Raises NoPlace."""
        new = sorted((one for one in options if one not in waiter.options), key=_provider_name)
        for _, own in groupby(new, _provider_name):
            if not waiter.place:
                self._dispatcher.join(waiter, list(own))
        if waiter.place:
            return
        if not waiter.options:
            if waiter.done.is_set():
                return
            raise self._no_place(options[0], QUEUE_FULL, msg("queue_is_full", name=options[0].provider.name))
        waiter.done.clear()
        timeout = max(one.provider.limits.queue_timeout for one in waiter.options if one.provider.limits)
        with self._context.recorder.waiting(options[0].candidate.target, "queue"):
            self._wait(waiter, timeout - self._waited, self._try_recovered)
        if not waiter.done.is_set():
            self._dispatcher.leave(waiter)
            why = msg("queue_timed_out", seconds=f"{timeout:g}", name=options[0].provider.name)
            raise self._no_place(options[0], QUEUE_TIMEOUT, why)

    def _try_recovered(self, waiter: PlaceRequest) -> None:
        """Takes a place at a candidate whose cooldown has ended during the wait, or waits for that one too."""
        health = self._context.services.health
        for candidate in [one for one in self._cooling if not health.cooldown(one)]:
            self._cooling.remove(candidate)
            option = None if waiter.done.is_set() else self._option_for(candidate, waiter)
            if option and self._dispatcher.try_now(waiter, option) and not waiter.done.is_set():
                self._dispatcher.join(waiter, [option])

    def _wait(self, waiter: PlaceRequest, seconds: float, look: Callable[[PlaceRequest], None] | None = None) -> None:
        began, stopping = time.monotonic(), self._context.services.tasks.stopping
        deadline, drained_at = began + seconds, None
        try:
            with self._context.cancel_scope:
                while (left := deadline - time.monotonic()) > 0 and not waiter.done.wait(min(left, _LOOK_INTERVAL)):
                    if look:
                        look(waiter)
                    if stopping.is_set() and not (waiter.is_under_way or waiter.place):
                        drained_at = drained_at or time.monotonic() + DRAIN_WAIT
                        if time.monotonic() >= drained_at:
                            raise ShuttingDown
        finally:
            self._waited += time.monotonic() - began

    def _no_place(self, option: Option, code: str, message: str) -> NoPlace:
        limit = self._dispatcher.why_busy(option)
        message += " " + (limit.message if limit else msg("try_again_in_seconds", seconds=BUSY_WAIT))
        return NoPlace(429, message, code=code, headers=limit.headers if limit else {"retry-after": str(BUSY_WAIT)})

    def _note(self, option: Option, code: str) -> None:
        code = "unpriced" if code == "model_not_priced" else code
        self._skip(PassedOver(option.candidate.target.name, code, _REASONS[code]))


def _provider_name(option: Option) -> str:
    return option.provider.name
