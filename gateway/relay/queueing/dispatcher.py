"""Takes places at providers for one worker's requests, at once or when their turn comes."""

import itertools
import logging
import os
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from decimal import Decimal
from typing import NamedTuple

import gevent
import msgspec
from gevent.event import Event
from msgspec.structs import replace

from gateway.access.account import NOTHING_USED, ZERO
from gateway.access.holders import Holder, provider_holders
from gateway.access.limiter import Limiter
from gateway.access.shared_accounts import Reservation, read_account
from gateway.neutral.errors import GatewayError
from gateway.providers.key_names import key_name
from gateway.relay.queueing.turns import TICKET_LEASE, Party, Queue, Ticket, as_counted, due, entry_of
from gateway.routing.candidates import Candidate
from gateway.settings.document import Settings
from gateway.settings.providers import Provider
from gateway.store.errors import StoreError
from gateway.store.state import Entry, SharedState

#: Seconds between a worker's looks at the queues in which it has requests, however many those are.
POLL_INTERVAL = 0.02
#: The same, for a queue in which at least `_NEAR_FRONT` requests of other workers come before its first.
SLOW_POLL_INTERVAL, _NEAR_FRONT = 0.1, 16
_RENEWAL_INTERVAL = TICKET_LEASE / 4
#: Seconds after which turns are worked out again though nothing was written, since a minute's counts run out.
_RECHECK_INTERVAL = 0.25

log = logging.getLogger(__name__)


class Option(NamedTuple):
    """A candidate that would serve a request, with what a call to it would hold."""

    candidate: Candidate
    provider: Provider
    tokens: int = 0
    money: Decimal = ZERO
    #: False if its call has been counted as a request already.
    is_new: bool = True

    @property
    def holders(self) -> list[Holder]:
        holders = provider_holders(self.provider, [self.candidate.key])
        return holders if self.is_new else list(map(as_counted, holders))

    def limited_as(self, provider: Provider) -> "Option":
        """Returns the option under the limits of a later version of its provider, which may lack its key."""
        return self._replace(provider=replace(self.provider, limits=provider.limits))


class PlaceRequest:
    """One request's search for a place. It is `done` once it has one, or every option that it waited for is refused."""

    def __init__(self, party: Party, is_under_way: bool) -> None:
        self.party = party
        #: Whether its answer has begun, so that it goes before its key's other requests and finds no queue full.
        self.is_under_way = is_under_way
        self.options: list[Option] = []
        self.refused: list[tuple[Option, GatewayError]] = []
        #: What it was given. A provider with no limits needs no reservation.
        self.place: tuple[Option, Reservation | None] | None = None
        self.done = Event()
        self.has_left = False

    def is_refused(self, option: Option) -> bool:
        return any(one.candidate == option.candidate for one, _ in self.refused)


class _LocalQueue:
    """This worker's part in a provider's queue. It is written whole each time, so a write that failed is made good."""

    def __init__(self, provider: Provider) -> None:
        self.provider = provider
        self.waiters: dict[int, tuple[PlaceRequest, Ticket]] = {}
        #: The tickets that may yet find the queue full.
        self.joining: set[int] = set()
        self.served: list[Party] = []
        self.write_at = self.recheck_at = 0.0
        self.seen: Mapping[str, bytes] = {}
        self.is_near_front = True


class Dispatcher:
    """Gives a worker's requests their places at providers.

    The limiter's accounts alone keep the limits. A queue only says who may ask next. One greenlet reads the queues for
    all waiting requests, and runs only while there are any. They follow the limits in `settings`, which gives those in
    force now. Without it, they keep the ones that they came with.
    """

    def __init__(self, state: SharedState, limiter: Limiter, settings: Callable[[], Settings] | None) -> None:
        self._settings = settings
        self._state = state
        self._limiter = limiter
        self._worker = os.urandom(4).hex()
        self._numbers = itertools.count()
        self._queues: dict[str, _LocalQueue] = {}
        self._changed = Event()
        self._running: gevent.Greenlet[..., None] | None = None

    def try_now(self, waiter: PlaceRequest, option: Option) -> bool:
        """Gives the waiter a place if there is room that nobody waits for. Returns whether the option is only busy."""
        if option.provider.limits is None:
            self._give(waiter, option, None)
            return False
        ticket = self._ticket(-1, [option])
        with suppress(StoreError):  # the limiter then decides
            found, now = self._read(option.provider), time.time()
            queue = Queue.read(found.get(entry_of(option.provider.name)), now)
            turns = _due(itertools.chain(queue.in_order(), [ticket]), option.provider, found, now)
            if not any(one is ticket for one, _ in turns):
                return True
        return self._reserve(waiter, option)

    def join(self, waiter: PlaceRequest, options: Sequence[Option]) -> bool:
        """Queues the waiter for options at one provider. Returns False if that queue is full."""
        provider = options[0].provider
        local = self._queues.setdefault(provider.name, _LocalQueue(provider))
        number = next((number for number, (one, _) in local.waiters.items() if one is waiter), None)
        if number is None:
            local.joining.add(number := next(self._numbers))
        waiter.options += options
        local.waiters[number] = waiter, self._ticket(number, _at(provider, waiter.options))
        if self._running is None:
            self._running = gevent.spawn(self._run)
        self._write(local)
        local.joining.discard(number)  # if that write failed, a later one could not tell it that the queue is full
        self.wake()
        if number in local.waiters or waiter.place:
            return True
        waiter.options = [one for one in waiter.options if one not in options]
        return False

    def leave(self, waiter: PlaceRequest) -> None:
        """Takes a waiter out of every queue. It never waits: other workers are told a moment later."""
        waiter.has_left = True
        for provider in {option.provider.name for option in waiter.options}:
            self._remove(waiter, provider)

    def wake(self) -> None:
        """Has the queues looked at now, as when this worker has freed a place."""
        self._changed.set()

    def why_busy(self, option: Option) -> GatewayError | None:
        """Returns the limit that keeps an option busy, if it is not only the others who wait."""
        with suppress(StoreError):
            found, now = self._read(option.provider), time.time()
            for holder in option.holders:
                account = read_account(holder, found.get(holder.entry), now)
                if refusal := account.refusal(holder, now, tokens=option.tokens):
                    return refusal
        return None

    def _ticket(self, number: int, options: Sequence[Option]) -> Ticket:
        keys = tuple(dict.fromkeys(option.candidate.key_name for option in options))
        return Ticket(self._worker, number, keys, options[0].tokens, options[0].money, options[0].is_new)

    def _read(self, provider: Provider) -> dict[str, bytes]:
        return self._state.get([entry_of(provider.name), *(holder.entry for holder in provider_holders(provider))])

    def _reserve(self, waiter: PlaceRequest, option: Option) -> bool:
        """Gives the waiter a place or a refusal, unless the option is only busy. Returns whether it is."""
        try:
            reservation = self._limiter.reserve(option.holders, option.tokens, option.money)
        except GatewayError as refusal:
            if refusal.code == "rate_limit_exceeded":
                return True
            waiter.refused.append((option, refusal))
        else:
            self._give(waiter, option, reservation)
        return False

    def _give(self, waiter: PlaceRequest, option: Option, reservation: Reservation | None) -> None:
        if not (waiter.place or waiter.has_left):
            waiter.place = option, reservation
            self.leave(waiter)
            waiter.done.set()
        elif reservation:  # it left, or was served elsewhere, while Valkey was being asked
            self._limiter.settle(reservation, NOTHING_USED)

    def _remove(self, waiter: PlaceRequest, provider: str) -> None:
        if local := self._queues.get(provider):
            for number in [number for number, (one, _) in local.waiters.items() if one is waiter]:
                del local.waiters[number]
                local.joining.discard(number)
                local.write_at = 0
                self.wake()

    def _run(self) -> None:
        try:
            while self._queues:
                self._changed.clear()
                for name, local in list(self._queues.items()):
                    try:
                        self._serve(local)
                    except Exception:  # the other queues must go on, and this one's requests time out
                        log.exception("The queue of %s met a fault in the gateway.", name)
                        gevent.sleep(_RECHECK_INTERVAL)
                    if not local.waiters and local.write_at:
                        del self._queues[name]
                is_near = any(local.is_near_front for local in self._queues.values())
                self._changed.wait(POLL_INTERVAL if is_near else SLOW_POLL_INTERVAL)
        finally:
            self._running = None

    def _serve(self, local: _LocalQueue) -> None:
        """Takes places for those of this worker's requests whose turn has come."""
        self._follow_settings(local)
        if time.monotonic() >= local.write_at:
            self._write(local)
        if not local.waiters:
            return
        try:
            found, now = self._read(local.provider), time.time()
        except StoreError:
            return
        if found == local.seen and time.monotonic() < local.recheck_at:
            return
        local.seen, local.recheck_at = found, time.monotonic() + _RECHECK_INTERVAL
        queue = Queue.read(found.get(entry_of(local.provider.name)), now)
        front = itertools.islice(queue.in_order(), _NEAR_FRONT)
        local.is_near_front = any(ticket.worker == self._worker for ticket in front)
        for ticket, key in _due(queue.in_order(), local.provider, found, now):
            own = local.waiters.get(ticket.number) if ticket.worker == self._worker else None
            if own and not self._take_turn(local, ticket.number, own[0], key):
                break
        if not local.write_at:
            self._write(local)

    def _follow_settings(self, local: _LocalQueue) -> None:
        """Takes up a provider's changed limits. If it has none any more, all that wait for it go ahead."""
        provider = self._settings().providers.get(local.provider.name) if self._settings else None
        if provider is None or provider is local.provider:
            return
        if provider.limits:
            local.provider, local.recheck_at = provider, 0
            return
        for waiter, _ in list(local.waiters.values()):
            self._give(waiter, _at(provider, waiter.options)[0].limited_as(provider), None)

    def _take_turn(self, local: _LocalQueue, number: int, waiter: PlaceRequest, key: str) -> bool:
        """Asks for a waiter's place with one provider key. Returns False if another request got in between."""
        for option in [one for one in waiter.options if one.candidate.key_name == key]:
            if self._reserve(waiter, option.limited_as(local.provider)):
                return False
            if waiter.has_left:
                local.served.append(waiter.party)
                return True
            waiter.options.remove(option)
        if not (left := _at(local.provider, waiter.options)):
            self._remove(waiter, local.provider.name)
        elif number in local.waiters:  # or its turn would keep coming for the key that refused it
            local.waiters[number], local.write_at = (waiter, self._ticket(number, left)), 0
        if not waiter.options:
            waiter.done.set()
        return True

    def _write(self, local: _LocalQueue) -> None:
        """Makes the shared queue hold exactly this worker's tickets, but for new ones that find it full."""
        name, limits = entry_of(local.provider.name), local.provider.limits
        assert limits is not None

        def change(found: Mapping[str, bytes]) -> tuple[dict[str, Entry], tuple[list[int], list[int], int]]:
            now, turned_away = time.time(), []
            queue = Queue.read(found.get(name), now)
            for party in local.served:
                queue.note_served(party)
            present = queue.keep(self._worker, {number: ticket for number, (_, ticket) in local.waiters.items()})
            for number, (waiter, ticket) in local.waiters.items():
                if number in present:
                    continue
                is_exempt = waiter.is_under_way or number not in local.joining
                if is_exempt or queue.has_room_for(waiter.party, limits.queue_size):
                    queue.add(waiter.party, ticket, first=waiter.is_under_way)
                else:
                    turned_away.append(number)
            if local.waiters:
                queue.leases[self._worker] = now + TICKET_LEASE
            entry = msgspec.msgpack.encode(queue), 60 * TICKET_LEASE
            return {name: entry}, (list(local.joining), turned_away, len(local.served))

        local.write_at = time.monotonic() + _RENEWAL_INTERVAL
        try:
            judged, turned_away, served = self._state.update([name], change)
        except StoreError as error:
            log.error("Other workers will learn late who waits for %s: %s", local.provider.name, error)
            return
        del local.served[:served]
        local.joining.difference_update(judged)
        for number in turned_away:
            local.waiters.pop(number, None)


def queue_depth(state: SharedState, provider: str) -> int:
    """Returns how many requests wait for a provider on all workers and hosts. Raises StoreError."""
    name = entry_of(provider)
    return len(Queue.read(state.get([name]).get(name), time.time()))


def _at(provider: Provider, options: Sequence[Option]) -> list[Option]:
    return [option for option in options if option.provider.name == provider.name]


def _due(
    tickets: Iterable[Ticket], provider: Provider, found: Mapping[str, bytes], now: float
) -> Iterator[tuple[Ticket, str]]:
    holders = {key_name(provider.name, key): provider_holders(provider, [key]) for key in provider.keys or (None,)}
    accounts = {one.entry: read_account(one, found.get(one.entry), now) for one in provider_holders(provider)}
    return due(tickets, holders, accounts, now, provider_holders(provider, []))
