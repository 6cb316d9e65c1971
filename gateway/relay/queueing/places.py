"""The places that one request holds at providers, from just before each call until its usage is known."""

import math
import time
from contextlib import ExitStack
from dataclasses import dataclass, field

from gateway.access.account import ZERO, Consumption
from gateway.access.limiter import Limiter
from gateway.access.shared_accounts import Reservation
from gateway.relay.queueing.dispatcher import Dispatcher, Option
from gateway.relay.recorder import UsageRecorder
from gateway.usage.billing import known_cost_of


@dataclass
class Place:
    """The room for one call at a provider that has limits."""

    option: Option
    reservation: Reservation
    #: By `time.monotonic`.
    taken_at: float = field(default_factory=time.monotonic)
    #: Whether its call has been made.
    is_used: bool = False


class Places:
    """One request's places. Only the latest can have a call under way; the others wait to be settled."""

    def __init__(self, limiter: Limiter, dispatcher: Dispatcher, recorder: UsageRecorder) -> None:
        self._limiter = limiter
        self._dispatcher = dispatcher
        self._recorder = recorder
        self._held: list[Place] = []

    @property
    def open(self) -> Place | None:
        """The place that counts against a limit on concurrency, if there is one."""
        return self._held[-1] if self._held and not self._held[-1].reservation.ended else None

    @property
    def latest(self) -> Place:
        return self._held[-1]

    def add(self, option: Option, reservation: Reservation) -> None:
        self._held.append(Place(option, reservation))

    def end_call(self, has_answered: bool = False) -> None:
        """Frees the open place for the next call. An answer's tokens and money stay held until they are settled."""
        if place := self.open:
            held = place.reservation
            tokens, money = (held.tokens, held.money) if has_answered else (0, ZERO)
            place.reservation = self._limiter.accounts.exchange(
                held, Reservation(held.holders, tokens, money, ended=True)
            )
            if not has_answered or any(holder.limits.concurrency for holder in held.holders):
                self._limiter.accounts.publish(held.holders)
                self._dispatcher.wake()

    def settle(self) -> None:
        """Replaces every place with what its calls were billed. Call it once all of them have been reported."""
        until = math.inf
        with ExitStack() as settling:  # one may wait, and the request's greenlet be killed meanwhile
            settling.callback(self._dispatcher.wake)
            while self._held:
                place = self._held.pop()
                settling.callback(self._limiter.settle, place.reservation, self._used_at(place, until))
                until = place.taken_at

    def _used_at(self, place: Place, until: float) -> Consumption:
        is_by_key = any(holder.kind == "provider-key" for holder in place.reservation.holders)
        key = place.option.candidate.key_name if is_by_key else None
        charges = self._recorder.claim_charges(place.option.provider.name, place.taken_at, until, key)
        tokens = sum(one.usage.total_tokens for one in charges)
        return Consumption(self._recorder.record.started_at, time.time(), tokens, known_cost_of(charges))
