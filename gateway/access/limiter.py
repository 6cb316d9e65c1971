"""Enforces the limits of their holders, with one account each that all workers share."""

import logging
import operator
import os
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from decimal import Decimal
from typing import Any, TypeVar

import gevent
import msgspec

from gateway.access.account import CLOCK_SLACK, LEASE, ZERO, Account, Consumption, Hold, Spending
from gateway.access.alerts import Alerts
from gateway.access.holders import Holder
from gateway.neutral.errors import GatewayError
from gateway.store.errors import StoreError
from gateway.store.state import Entry, SharedState
from gateway.store.threads import off_loop
from gateway.text import msg

T = TypeVar("T")
#: What the records say that a holder spent on requests begun since one moment and ended before another.
RecordedSpending = Callable[[Holder, float, float], Decimal]
#: What the store says that each of a holder's unfinished batches holds, of those made since a moment.
BatchHolds = Callable[[Holder, float], Mapping[str, Decimal]]

#: Seconds between a worker's renewals of its holds.
RENEWAL_INTERVAL = 4.0
#: Seconds between recounts of a budget in use, after its first count, and after one that failed.
RECOUNT_INTERVAL, CONFIRMATION_DELAY, RECOUNT_RETRY = 600.0, 10.0, 1.0
#: The longest that a request waits for a budget's first count.
COUNT_WAIT = 5.0

_NOTHING = Hold()
_LIFETIME = 40 * 86400.0
_encode = msgspec.msgpack.Encoder().encode
_decode = msgspec.msgpack.Decoder(Account).decode

log = logging.getLogger(__name__)


class _Share(msgspec.Struct):
    """This worker's part in an account. It is written whole each time, so a write that failed is made good."""

    holder: Holder
    hold: Hold
    unsettled: list[Consumption]


class Reservation(msgspec.Struct, frozen=True):
    """The room that one request has taken in its holders' accounts."""

    holders: Sequence[Holder]
    tokens: int
    money: Decimal
    #: Whether it is only a place for a request whose body is being read.
    upload: bool = False
    #: Whether its call is over, so that it no longer counts against a limit on concurrency.
    ended: bool = False


class Limiter:
    """Enforces rate, concurrency and budget limits across workers: reserve before a request, and settle after it.

    `switched_at` returns the time of the last switch between Valkey and the local state. Spending that was counted
    before then is recounted from the records.
    """

    def __init__(
        self,
        state: SharedState,
        recorded_spending: RecordedSpending,
        alerts: Alerts | None = None,
        switched_at: Callable[[], float] = float,
        batch_holds: BatchHolds = lambda holder, since: {},
    ) -> None:
        self._batch_holds = batch_holds
        self._switched_at = switched_at
        self._state = state
        self._recorded_spending = recorded_spending
        self._alerts = alerts
        self._shares: dict[str, _Share] = {}
        self._recounts: dict[str, tuple[float, gevent.Greenlet[..., None]]] = {}
        self._process: int | None = None
        self._worker = ""

    def check(self, holders: Sequence[Holder]) -> None:
        """Raises GatewayError if the limits leave no room for any request. While there is room, it writes nothing."""
        with suppress(StoreError):
            found, now = self._state.get([holder.entry for holder in holders]), time.time()
            if all(self._has_room(holder, found.get(holder.entry), now) for holder in holders):
                return
        self._admit(holders, None)

    @contextmanager
    def uploading(self, holders: Sequence[Holder]) -> Iterator[None]:
        """Keeps a request's place while its body is read, so that no more are read at once than could be let in.

        Raises GatewayError as `check` does.
        """
        place = self._take(Reservation(holders, 0, ZERO, upload=True))
        try:
            yield
        finally:
            self.settle(place, Consumption(0, 0, 0, ZERO))

    def reserve(self, holders: Sequence[Holder], tokens: int, money: Decimal) -> Reservation:
        """Takes room for a request in all of the accounts or in none. Raises GatewayError if a limit forbids it."""
        return self._take(Reservation(holders, tokens, money))

    def settle(self, reservation: Reservation, used: Consumption) -> None:
        """Replaces a reservation with what was used. If the shared state is out of reach, the next renewal does it."""
        holders = []
        for holder in reservation.holders:
            share = self._shares[holder.entry]
            share.hold = _plus(share.hold, reservation, -1)
            share.unsettled.append(used)
            holders.append(share.holder)  # with the latest limits
        self.publish(holders)

    def resize(self, reservation: Reservation, tokens: int, money: Decimal) -> Reservation:
        """Changes what a request under way holds. Other workers learn of it at the next change or renewal."""
        return self.exchange(reservation, Reservation(reservation.holders, tokens, money))

    def exchange(self, reservation: Reservation, other: Reservation) -> Reservation:
        """Puts another reservation for the same holders in one's place, and returns it. It never waits."""
        for holder in reservation.holders:
            share = self._shares[holder.entry]
            share.hold = _plus(_plus(share.hold, reservation, -1), other, 1)
        return other

    def publish(self, holders: Sequence[Holder]) -> None:
        """Tells other workers what this one holds. If the shared state is out of reach, the next renewal does it."""
        try:
            self._change(holders, lambda *_: None)
        except StoreError as error:
            log.error("Other workers will learn late what a key has used: %s", error)

    def check_more(self, reservation: Reservation, cost: Decimal, wanted: Decimal) -> None:
        """Raises GatewayError if a budget leaves no room for a further call. See `Account.refusal_of_more`."""

        def refusals(accounts: list[Account], now: float) -> list[GatewayError | None]:
            pairs = zip(reservation.holders, accounts, strict=True)
            return [account.refusal_of_more(holder, now, reservation.money, cost, wanted) for holder, account in pairs]

        try:
            found = self._change(reservation.holders, refusals)
        except StoreError as error:
            log.error("A key's limits can't be checked: %s", error)
            found = [_unchecked(msg("limits_unchecked")) for one in reservation.holders if one.blocks]
        if refusal := next(filter(None, found), None):
            raise refusal

    def hold_for_batch(self, holders: Sequence[Holder], batch: str, made_at: float, money: Decimal) -> None:
        """Holds money for a batch that the store has, in all budgets or in none. Raises GatewayError if one lacks it.

        The hold has no lease. It lasts until its period ends, or a `recount` finds the batch booked or gone.
        """

        def hold(accounts: list[Account], _: float) -> GatewayError | None:
            pairs = list(zip(holders, accounts, strict=True))
            counts = [account.spending for holder, account in pairs if holder.limits.budget and account.spending]
            for spending in counts:
                spending.batches.pop(batch, None)  # a recount may have found it first
            if refusal := next(filter(None, [one.refusal_of_batch(holder, money) for holder, one in pairs]), None):
                return refusal
            for spending in counts:
                if money and made_at >= spending.start:
                    spending.batches[batch] = money
            return None

        try:
            refusal = self._change(holders, hold)
        except StoreError as error:
            log.error("A key's limits can't be checked: %s", error)
            refusal = _unchecked(msg("limits_unchecked")) if any(one.blocks for one in holders) else None
        if refusal:
            raise refusal

    def recount(self, holders: Sequence[Holder]) -> None:
        """Brings budgets up to date with the store's records and batches. Raises StoreError.

        This is how a batch is settled: however often it is done, the batch counts once.
        """
        for holder in holders:
            # A count that is not known yet may share an earlier mark, and so is followed by another.
            if holder.limits.budget and not _is_confirmed(self._recount(holder, off_loop)):
                self._recount(holder, off_loop)

    def carry_unrecorded(self, holder: Holder) -> None:
        """Recounts a budget whose records were replaced, and notes how much of its spending they lack. It blocks.

        A batch reaches a budget only by a recount, so its cost would otherwise just fill that gap.
        """
        self._recount(holder, operator.call, records_replaced=True)

    def standing(self, holder: Holder, recount: bool = False) -> Account:
        """Returns the account by which the next request would be judged. It blocks if the records must be read."""
        account = self._change([holder], lambda accounts, _: accounts[0])
        if account.spending and holder.limits.budget and (recount or not account.spending.counted):
            return self._recount(holder, operator.call)
        return account

    def _has_room(self, holder: Holder, stored: bytes | None, now: float) -> bool:
        account = read_account(holder, stored, now)
        if holder.blocks and account.spending and not self._is_known(account.spending, now):
            return False
        return account.refusal(holder, now, unread=True) is None

    def _is_known(self, spending: Spending, now: float) -> bool:
        """Says whether a count is complete. One from before the state last switched lacks what the other side saw."""
        return spending.counted and not spending.mark < self._switched_at() <= now

    def _take(self, wanted: Reservation) -> Reservation:
        if self._process != os.getpid():  # started here, since a greenlet from before a fork would run twice
            self._process, self._worker = os.getpid(), os.urandom(6).hex()
            gevent.spawn(self._renew_forever)
        taken = self._admit(wanted.holders, wanted) or wanted
        for holder in wanted.holders:
            share = self._shares.setdefault(holder.entry, _Share(holder, _NOTHING, []))
            share.holder, share.hold = holder, _plus(share.hold, taken, 1)
        return taken

    def _admit(self, holders: Sequence[Holder], wanted: Reservation | None) -> Reservation | None:
        """Returns the room that was taken, if any. Spending that can't be counted is never taken for zero."""
        deadline = time.monotonic() + COUNT_WAIT
        try:
            while isinstance(outcome := self._try_to_admit(holders, wanted), list):
                if all(count.ready() for count in outcome) or time.monotonic() >= deadline:
                    raise _unchecked(msg("spending_unreadable"))
                gevent.joinall(outcome, deadline - time.monotonic())
        except StoreError as error:
            log.error("A key's limits can't be checked: %s", error)
            if not all(holder.only_warns for holder in holders):
                raise _unchecked(msg("limits_unchecked")) from None
            return None
        if isinstance(outcome, GatewayError):
            raise outcome
        return outcome

    def _try_to_admit(
        self, holders: Sequence[Holder], wanted: Reservation | None
    ) -> "Reservation | GatewayError | list[gevent.Greenlet[..., None]] | None":
        """Returns the reservation or the refusal, or the recounts to wait for if the spending is not known yet."""
        due: list[Holder] = []
        unknown: list[Holder] = []
        tokens = wanted.tokens if wanted else 0

        def admit(accounts: list[Account], now: float) -> Reservation | GatewayError | None:
            pairs, highest_cost, has_own = list(zip(holders, accounts, strict=True)), ZERO, False
            del due[:], unknown[:]
            for holder, account in pairs:
                if holder.limits.budget and (spending := account.spending):
                    if spending.counted and not self._is_known(spending, now):
                        spending.counted, spending.mark = False, spending.start
                    interval = RECOUNT_INTERVAL if spending.confirmed else CONFIRMATION_DELAY
                    if not (spending.counted and now - interval <= spending.mark <= now + CLOCK_SLACK):
                        due.append(holder)
                    if holder.blocks and not spending.counted:
                        unknown.append(holder)
                    # Another team's costly request must neither show in the caller's own budgets nor crowd them.
                    if not (holder.is_shared and has_own):
                        highest_cost, has_own = max(highest_cost, spending.highest_cost), not holder.is_shared
            for holder, account in pairs:
                if refusal := account.refusal(holder, now, wanted is None or wanted.upload, tokens):
                    return refusal
            if unknown or wanted is None:
                return None
            # A provider can bill for more than a request shows, such as the pages that its search read.
            taken = wanted if wanted.upload else Reservation(holders, wanted.tokens, max(wanted.money, highest_cost))
            for holder, account in pairs:
                if holder.limits.requests_per_minute and not wanted.upload:
                    account.minute.add(now, 1, 0)
                hold = account.holds[self._worker] = _plus(account.holds.get(self._worker, _NOTHING), taken, 1)
                hold.until = now + LEASE
            return taken

        outcome = self._change(holders, admit)
        counts = [self._start_recount(holder) for holder in due]
        if outcome is None and unknown:
            return [count for holder, count in zip(due, counts, strict=True) if holder in unknown]
        return outcome

    def _change(self, holders: Sequence[Holder], work: Callable[[list[Account], float], T]) -> T:
        """Brings the accounts up to date with this worker's shares and lets `work` at them, all in one step."""
        names = [holder.entry for holder in holders]
        merged: dict[str, int] = {}  # requests may end while a server is being asked

        def change(found: Mapping[str, bytes]) -> tuple[dict[str, Entry], tuple[T, list[tuple[Holder, int, Account]]]]:
            now, accounts, warnings, entries = time.time(), [], [], {}
            for at, name in enumerate(names):
                holder, account = holders[at], _decode(found[name]) if name in found else Account()
                accounts.append(account)
                account.advance(holder.limits.budget, now)
                if share := self._shares.get(name):
                    merged[name] = len(share.unsettled)
                    self._merge(share, account, now)
                if self._alerts and (level := account.take_warning(holder.limits.budget)):
                    warnings.append((holder, level, account))
            result = work(accounts, now)
            for at, name in enumerate(names):
                entries[name] = _encode(accounts[at]), _LIFETIME
            return entries, (result, warnings)

        result, warnings = self._state.update(names, change)
        for name in names:
            if share := self._shares.get(name):
                del share.unsettled[: merged.get(name, 0)]
                if not (share.hold.requests or share.unsettled):
                    del self._shares[name]
        if self._alerts:
            for warning in warnings:
                self._alerts.budget(*warning)
        return result

    def _merge(self, share: _Share, account: Account, now: float) -> None:
        for used in share.unsettled:
            account.charge(share.holder.limits, used, now)
        if share.hold.requests:
            account.holds[self._worker] = msgspec.structs.replace(share.hold, until=now + LEASE)
        else:
            account.holds.pop(self._worker, None)

    def _renew_forever(self) -> None:
        while True:
            gevent.sleep(RENEWAL_INTERVAL)
            if self._shares:
                self.publish([share.holder for share in self._shares.values()])

    def _start_recount(self, holder: Holder) -> "gevent.Greenlet[..., None]":
        def recount() -> None:
            try:
                self._recount(holder, off_loop)
                del self._recounts[holder.entry]
            except StoreError as error:
                log.error("%s has a budget that can't be compared with the records: %s", holder.title, error)

        retry_at, running = self._recounts.get(holder.entry, (0, None))
        if running is None or (running.ready() and time.monotonic() > retry_at):
            running = gevent.spawn(recount)
            self._recounts[holder.entry] = time.monotonic() + RECOUNT_RETRY, running
        return running

    def _recount(self, holder: Holder, run: Callable[..., Any], records_replaced: bool = False) -> Account:
        """Finds what no account saw: all of it if the state was lost, or requests from before the budget was set.

        Workers that count together share one mark. The figure never falls, since old records may have been deleted.
        `run` calls a function that reads the store.
        """

        def set_mark(accounts: list[Account], now: float) -> Spending:
            spending = accounts[0].spending
            assert spending is not None
            if spending.counted or not max(now - COUNT_WAIT, spending.start) < spending.mark <= now + CLOCK_SLACK:
                spending.mark, spending.since_mark = now, ZERO
            return spending

        def add_up(accounts: list[Account], _: float) -> Account:
            if (spending := accounts[0].spending) and spending.start == marked.start:
                later = spending.since_mark if spending.mark >= marked.mark else ZERO
                if records_replaced:
                    spending.carried = max(spending.spent - earlier - later, ZERO)
                spending.spent = max(spending.spent, spending.carried + earlier + later)
                spending.counted, spending.confirmed = True, marked.counted
                # A hold that came or went while the store was read is newer than what the store said.
                kept = {name: held for name, held in spending.batches.items() if name in stored or name not in before}
                spending.batches = kept | {name: held for name, held in stored.items() if name not in before}
            return accounts[0]

        marked = self._change([holder], set_mark)
        before, stored = marked.batches, run(self._batch_holds, holder, marked.start)
        earlier = run(self._recorded_spending, holder, marked.start, marked.mark)
        return self._change([holder], add_up)


def read_account(holder: Holder, stored: bytes | None, now: float) -> Account:
    """Returns a holder's account as it stands now, from its entry in the shared state."""
    account = _decode(stored) if stored else Account()
    account.advance(holder.limits.budget, now)
    return account


def _is_confirmed(account: Account) -> bool:
    return account.spending is None or account.spending.confirmed


def _plus(hold: Hold, reservation: Reservation, times: int) -> Hold:
    tokens, money = hold.tokens + times * reservation.tokens, hold.money + times * reservation.money
    uploads, ended = hold.uploads + times * reservation.upload, hold.ended + times * reservation.ended
    return Hold(hold.requests + times, tokens, money, uploads=uploads, ended=ended)


def _unchecked(message: str) -> GatewayError:
    return GatewayError(503, message, code="limits_unavailable", headers={"retry-after": "2"})
