"""Keeps count of what a holder of limits has used and reserved, and says whether a request fits. It does no I/O."""

import math
from datetime import UTC, datetime
from decimal import Decimal

from msgspec import Struct, field
from msgspec.structs import replace

from gateway.access.caller import Limits, dollars
from gateway.access.holders import Holder
from gateway.access.sliding_window import SlidingWindow
from gateway.neutral.budget import Budget, period_of
from gateway.neutral.errors import GatewayError
from gateway.text import msg

#: The share of a budget, in per cent, at which the operator is told. They are told again when all of it is spent.
WARNING_LEVEL = 80
#: Seconds after which to try again when requests under way are all that is in the way.
BUSY_WAIT = 2
#: The same, when it is batches.
BATCH_WAIT = 60
#: The longest wait that a refusal names.
LONGEST_WAIT = 31 * 86400
#: Seconds for which a worker's holds outlive it.
LEASE = 20.0
#: Seconds by which the clocks of hosts may differ before the difference counts as a step.
CLOCK_SLACK = 120.0

ZERO = Decimal(0)
#: The factor by which each request lowers `Spending.highest_cost`.
_COST_DECAY = Decimal("0.9")


class Hold(Struct, array_like=True):
    """What one worker's requests under way may still use. It lapses at `until`, unless the worker renews it."""

    requests: int = 0
    tokens: int = 0
    money: Decimal = ZERO
    until: float = 0
    #: Those of the requests whose large bodies are still being read.
    uploads: int = 0
    #: Those of the requests whose calls to a provider are over, and that only wait to be settled.
    ended: int = 0


class Consumption(Struct, frozen=True):
    """What a finished request used."""

    started_at: float
    ended_at: float
    tokens: int
    money: Decimal


NOTHING_USED = Consumption(0, 0, 0, ZERO)


class Spending(Struct, array_like=True):
    """The money spent in one period. A recount reads what ended before `mark` from the records, and adds the rest."""

    start: float
    end: float
    spent: Decimal = ZERO
    #: False until the records have been asked what was spent before this count began.
    counted: bool = False
    mark: float = 0
    since_mark: Decimal = ZERO
    #: The cost of the most expensive recent request.
    highest_cost: Decimal = ZERO
    #: The last warning given, as its level and the budget's amount.
    warned: tuple[int, Decimal] = (0, ZERO)
    #: What was spent and is not in this period's records: the clock was in a later period, or a restore removed them.
    carried: Decimal = ZERO
    #: The start of the latest period that the clock has been in before this one.
    furthest: float = 0
    #: Whether a count has been followed by another, which finds what was still in other hosts' journals.
    confirmed: bool = True
    #: What each unfinished batch of this period holds. It is a copy of the store's figures, which a recount renews.
    batches: dict[str, Decimal] = {}

    @property
    def held_by_batches(self) -> Decimal:
        return sum(self.batches.values(), ZERO)

    def successor(self, budget: Budget, now: float) -> "Spending":
        """The count of the period that holds `now`. It is known to be zero only if no clock was there before."""
        (start, end), furthest = budget.span(now), max(self.furthest, self.start)
        follows = self.counted and self.end <= start and furthest < start
        carried = self.spent if end <= self.start else ZERO
        follows = follows and not budget.imported_in(start, end)
        return Spending(
            start, end, carried, follows, mark=start, highest_cost=self.highest_cost, carried=carried, furthest=furthest
        )

    def covers(self, budget: Budget, now: float) -> bool:
        """Whether this is still the count of the budget's current period."""
        return period_of(self.start, self.end) == budget.period and self.start - CLOCK_SLACK <= now < self.end


class Account(Struct, array_like=True):
    """A holder's entry in the shared state: its last minute, its requests under way, and its spending."""

    minute: SlidingWindow = field(default_factory=SlidingWindow)
    #: By worker, so that an account's size does not grow with the number of its open streams.
    holds: dict[str, Hold] = {}
    spending: Spending | None = None

    def advance(self, budget: Budget | None, now: float) -> None:
        """Drops what time has left behind: old seconds, the holds of dead workers, and a period that is over."""
        self.minute.advance(now)
        if self.holds:
            self.holds = {worker: hold for worker, hold in self.holds.items() if hold.until > now}
            for hold in self.holds.values():
                hold.until = min(hold.until, now + LEASE)  # the clock may have gone back
        if budget and self.spending is None:
            start, end = budget.span(now)
            self.spending = Spending(start, end, mark=start)
        elif budget and self.spending and not self.spending.covers(budget, now):
            self.spending = self.spending.successor(budget, now)

    def charge(self, limits: Limits, used: Consumption, now: float) -> None:
        """Counts a finished request. It belongs to the period in which it began, as in the reports."""
        if limits.tokens_per_minute and used.tokens:
            self.minute.add(now, 0, used.tokens)
        if (spending := self.spending) and used.money and (used.started_at >= spending.start or now < spending.start):
            spending.spent += used.money
            spending.highest_cost = max(used.money, round(spending.highest_cost * _COST_DECAY, 9))
            if used.ended_at >= spending.mark:
                spending.since_mark += used.money

    def take_warning(self, budget: Budget | None) -> int | None:
        """Returns the warning level that the spending has reached, but only once for each level."""
        if budget and (spending := self.spending) and spending.spent * 100 >= budget.amount * WARNING_LEVEL:
            level = 100 if spending.spent >= budget.amount else WARNING_LEVEL
            if spending.warned != (level, budget.amount):
                spending.warned = level, budget.amount
                return level
        return None

    @property
    def running(self) -> int:
        """How many requests count against a limit on concurrency."""
        return sum([hold.requests - hold.ended for hold in self.holds.values()])

    @property
    def tokens(self) -> int:
        """The tokens of the last minute, with those that requests under way hold."""
        return self.minute.tokens + sum([hold.tokens for hold in self.holds.values()])

    @property
    def held_money(self) -> Decimal:
        by_batches = self.spending.held_by_batches if self.spending and self.spending.batches else ZERO
        return sum([hold.money for hold in self.holds.values()], by_batches)

    def refusal(self, holder: Holder, now: float, unread: bool = False, tokens: int = 0) -> GatewayError | None:
        """Returns the error for a request that the limits leave no room for, or None.

        A request is let in while anything is left, however much it may take. So no limit is too small for it, and only
        the last one let in can overshoot. One whose body is `unread` also makes way for those being read.
        Only a provider needs room for all of a request's `tokens`, since it would refuse the one that overshoots.
        """
        limits, spending, holds = holder.limits, self.spending, self.holds.values()
        budget = limits.budget if holder.blocks else None
        if budget and spending and spending.spent >= budget.amount:
            return _exhausted(holder, budget, spending, now)
        coming = sum([hold.uploads for hold in holds]) if unread else 0
        if (most := limits.requests_per_minute) and self.minute.requests + coming >= most:
            wait = self.minute.wait(now, requests=most) or BUSY_WAIT
            return _busy(msg("at_request_limit", what=holder.title, count=f"{most:,}"), wait)
        if most := limits.tokens_per_minute:
            below = most + 1 - min(tokens, most) if tokens and holder.charge_mark else most
            if self.tokens >= below:
                wait = self.minute.wait(now, tokens=below) or BUSY_WAIT
                return _busy(msg("at_token_limit", what=holder.title, count=f"{most:,}"), wait)
        if (most := limits.concurrency) and self.running >= most:
            return _busy(msg("at_concurrency_limit", what=holder.title, count=f"{most:,}"), BUSY_WAIT)
        if budget and spending and spending.spent + self.held_money >= budget.amount:
            return _all_held(holder, budget, spending)
        return None

    def refusal_of_more(
        self, holder: Holder, now: float, held: Decimal, cost: Decimal, wanted: Decimal
    ) -> GatewayError | None:
        """Returns the error for a further call of a request under way, or None.

        The request holds `held`, and has run up `cost`. `wanted` is what its further calls cost or hold so far, once
        that is more than it was let in with.
        """
        budget, spending = holder.limits.budget, self.spending
        if not (holder.blocks and budget and spending):
            return None
        if spending.spent + cost >= budget.amount:
            return _exhausted(holder, budget, replace(spending, spent=spending.spent + cost), now)
        if wanted and spending.spent + self.held_money - held + wanted >= budget.amount:
            return _all_held(holder, budget, spending)
        return None

    def refusal_of_batch(self, holder: Holder, money: Decimal) -> GatewayError | None:
        """Returns the error for a batch that may cost `money`, or None.

        Unlike a request, it must fit whole into what is left, since it could overshoot a budget many times over.
        """
        budget, spending = holder.limits.budget, self.spending
        if not (holder.blocks and budget and spending):
            return None
        held = spending.held_by_batches
        if money <= (free := max(budget.amount - spending.spent - held, ZERO)):
            return None
        what, period, cost, left = holder.title, _period(budget), dollars(money), dollars(free)
        if holder.is_shared:
            message = msg("batch_over_shared_budget", what=what, period=period, cost=cost)
        elif held:
            message = msg("batch_over_held_budget", what=what, left=left, period=period, held=dollars(held), cost=cost)
        else:
            message = msg("batch_over_budget", what=what, left=left, period=period, cost=cost)
        message += " " + msg("send_smaller_batch")
        headers = {"retry-after": str(BATCH_WAIT), "x-should-retry": "false"}
        return GatewayError(429, message, code="insufficient_quota", kind="insufficient_quota", headers=headers)


def _all_held(holder: Holder, budget: Budget, spending: Spending) -> GatewayError:
    what, period, left = holder.title, _period(budget), dollars(budget.amount - spending.spent)
    by_batches = spending.spent + spending.held_by_batches >= budget.amount
    why = msg("held_for_batches") if by_batches else msg("held_for_requests")
    if holder.is_shared:
        message = msg("shared_budget_is_held", what=what, period=period, why=why)
    else:
        message = msg("budget_is_held", what=what, left=left, period=period, why=why)
    return _busy(message, BATCH_WAIT if by_batches else BUSY_WAIT)


def _period(budget: Budget) -> str:
    return {
        "daily": msg("period_daily"),
        "weekly": msg("period_weekly"),
        "monthly": msg("period_monthly"),
        "total": msg("period_total"),
    }[budget.period]


def _busy(message: str, wait: int) -> GatewayError:
    headers = {"retry-after": str(wait)}
    message += " " + msg("try_again_in_seconds", seconds=wait)
    return GatewayError(429, message, code="rate_limit_exceeded", headers=headers)


def _exhausted(holder: Holder, budget: Budget, spending: Spending, now: float) -> GatewayError:
    """Returns the 429 for a spent budget. Its wait, code and second header each stop some agent from retrying."""
    period = _period(budget)
    if holder.is_shared:
        message = msg("spent_its_budget", what=holder.title, period=period)
    else:
        spent, amount = dollars(spending.spent), dollars(budget.amount)
        message = msg("spent_of_its_budget", what=holder.title, spent=spent, period=period, amount=amount)
    if budget.period == "total":
        message += " " + msg("ask_for_raise")
    else:
        message += " " + msg("budget_resets", time=f"{datetime.fromtimestamp(spending.end, UTC):%Y-%m-%d %H:%M}")
    headers = {"retry-after": str(min(math.ceil(spending.end - now), LONGEST_WAIT)), "x-should-retry": "false"}
    return GatewayError(429, message, code="insufficient_quota", kind="insufficient_quota", headers=headers)
