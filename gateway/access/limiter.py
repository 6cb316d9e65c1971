"""Lets a request in or refuses it, by the limits of its holders."""

import logging
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from decimal import Decimal

import gevent

from gateway.access.account import CLOCK_SLACK, NOTHING_USED, ZERO, Account, Consumption, Spending
from gateway.access.alerts import Alerts
from gateway.access.holders import Holder
from gateway.access.recounting import (
    CONFIRMATION_DELAY,
    COUNT_WAIT,
    RECOUNT_INTERVAL,
    BatchHolds,
    BudgetRecounter,
    RecordedSpending,
)
from gateway.access.shared_accounts import Reservation, SharedAccounts, read_account
from gateway.neutral.errors import GatewayError
from gateway.store.errors import StoreError
from gateway.store.state import SharedState
from gateway.text import msg

log = logging.getLogger(__name__)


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
        self.accounts = SharedAccounts(state, alerts)
        self.recounter = BudgetRecounter(self.accounts, recorded_spending, batch_holds)
        self._switched_at = switched_at
        self._state = state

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
            self.settle(place, NOTHING_USED)

    def reserve(self, holders: Sequence[Holder], tokens: int, money: Decimal) -> Reservation:
        """Takes room for a request in all of the accounts or in none. Raises GatewayError if a limit forbids it."""
        return self._take(Reservation(holders, tokens, money))

    def settle(self, reservation: Reservation, used: Consumption) -> None:
        """Replaces a reservation with what was used. If the shared state is out of reach, the next renewal does it."""
        self.accounts.settle(reservation, used)

    def resize(self, reservation: Reservation, tokens: int, money: Decimal) -> Reservation:
        """Changes what a request under way holds. Other workers learn of it at the next change or renewal."""
        return self.accounts.exchange(reservation, Reservation(reservation.holders, tokens, money))

    def check_more(self, reservation: Reservation, cost: Decimal, wanted: Decimal) -> None:
        """Raises GatewayError if a budget leaves no room for a further call. See `Account.refusal_of_more`."""

        def refusals(accounts: list[Account], now: float) -> list[GatewayError | None]:
            pairs = zip(reservation.holders, accounts, strict=True)
            return [account.refusal_of_more(holder, now, reservation.money, cost, wanted) for holder, account in pairs]

        try:
            found = self.accounts.change(reservation.holders, refusals)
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
            refusal = self.accounts.change(holders, hold)
        except StoreError as error:
            log.error("A key's limits can't be checked: %s", error)
            refusal = _unchecked(msg("limits_unchecked")) if any(one.blocks for one in holders) else None
        if refusal:
            raise refusal

    def _has_room(self, holder: Holder, stored: bytes | None, now: float) -> bool:
        account = read_account(holder, stored, now)
        if holder.blocks and account.spending and not self._is_known(account.spending, now):
            return False
        return account.refusal(holder, now, unread=True) is None

    def _is_known(self, spending: Spending, now: float) -> bool:
        """Says whether a count is complete. One from before the state last switched lacks what the other side saw."""
        return spending.counted and not spending.mark < self._switched_at() <= now

    def _take(self, wanted: Reservation) -> Reservation:
        self.accounts.start()
        self.accounts.keep(taken := self._admit(wanted.holders, wanted) or wanted)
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
                self.accounts.add_hold(account, taken, now)
            return taken

        outcome = self.accounts.change(holders, admit)
        counts = [self.recounter.start(holder) for holder in due]
        if outcome is None and unknown:
            return [count for holder, count in zip(due, counts, strict=True) if holder in unknown]
        return outcome


def _unchecked(message: str) -> GatewayError:
    return GatewayError(503, message, code="limits_unavailable", headers={"retry-after": "2"})
