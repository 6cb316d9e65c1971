"""Counts a budget's spending again from the store's records and batches, to find what its account did not see."""

import logging
import operator
import time
from collections.abc import Callable, Mapping, Sequence
from decimal import Decimal
from typing import Any

import gevent

from gateway.access.account import CLOCK_SLACK, ZERO, Account, Spending
from gateway.access.holders import Holder
from gateway.access.shared_accounts import SharedAccounts
from gateway.store.errors import StoreError
from gateway.store.threads import off_loop

#: What the records say that a holder spent on requests begun since one moment and ended before another.
RecordedSpending = Callable[[Holder, float, float], Decimal]
#: What the store says that each of a holder's unfinished batches holds, of those made since a moment.
BatchHolds = Callable[[Holder, float], Mapping[str, Decimal]]

#: Seconds between recounts of a budget in use, after its first count, and after one that failed.
RECOUNT_INTERVAL, CONFIRMATION_DELAY, RECOUNT_RETRY = 600.0, 10.0, 1.0
#: The longest that a request waits for a budget's first count.
COUNT_WAIT = 5.0

log = logging.getLogger(__name__)


class BudgetRecounter:
    """Brings the spending in holders' accounts up to date with the store."""

    def __init__(self, accounts: SharedAccounts, recorded_spending: RecordedSpending, batch_holds: BatchHolds) -> None:
        self._accounts = accounts
        self._recorded_spending = recorded_spending
        self._batch_holds = batch_holds
        self._recounts: dict[str, tuple[float, gevent.Greenlet[..., None]]] = {}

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
        account = self._accounts.change([holder], lambda accounts, _: accounts[0])
        if account.spending and holder.limits.budget and (recount or not account.spending.counted):
            return self._recount(holder, operator.call)
        return account

    def start(self, holder: Holder) -> "gevent.Greenlet[..., None]":
        """Returns the greenlet that recounts a budget in the background, which is started if there is none."""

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

        marked = self._accounts.change([holder], set_mark)
        before, stored = marked.batches, run(self._batch_holds, holder, marked.start)
        earlier = run(self._recorded_spending, holder, marked.start, marked.mark)
        return self._accounts.change([holder], add_up)


def _is_confirmed(account: Account) -> bool:
    return account.spending is None or account.spending.confirmed
