"""Accounts over time. Each Meter stands for a worker, and the clock is the test's."""

import sqlite3
import time
from contextlib import closing, suppress
from datetime import UTC, datetime
from decimal import Decimal
from types import SimpleNamespace

import gevent
import pytest

from gateway.access import limiter as admitting
from gateway.access import recounting, shared_accounts
from gateway.access.account import LEASE, ZERO, Consumption
from gateway.access.caller import Budget, Limits
from gateway.access.holders import Holder
from gateway.access.limiter import Limiter
from gateway.access.recounting import CONFIRMATION_DELAY, RECOUNT_INTERVAL
from gateway.neutral.errors import GatewayError
from gateway.store import state
from gateway.store.errors import StoreError
from gateway.store.valkey import ValkeyState

START = datetime(2031, 1, 31, 12, tzinfo=UTC).timestamp()
DAY = 86400


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=START, time=lambda: clock.now, monotonic=time.monotonic)
    for module in (admitting, recounting, shared_accounts):
        monkeypatch.setattr(module, "time", clock)
    return clock


@pytest.fixture(params=["sqlite", "valkey"])
def worker(request, tmp_path, clock):
    if request.param == "valkey":
        url = request.getfixturevalue("valkey").url
        return lambda books=lambda *_: ZERO: Limiter(ValkeyState(url), books)
    return lambda books=lambda *_: ZERO: Limiter(state.SqliteState(tmp_path / "state.db"), books)


def key(**limits):
    return [Holder("key", "k", Limits(**limits))]


def refusal(limiter, holders):
    with pytest.raises(GatewayError) as caught:
        limiter.reserve(holders, 0, ZERO)
    return caught.value


def spend(limiter, holders, clock, money=0, tokens=0):
    limiter.settle(limiter.reserve(holders, 0, ZERO), Consumption(clock.now, clock.now, tokens, Decimal(money)))


@pytest.mark.parametrize("limits", [{"requests_per_minute": 2}, {"tokens_per_minute": 150}])
def test_retry_after_is_the_time_until_the_minute_has_room(worker, clock, limits):
    limiter, holders = worker(), key(**limits)
    for _ in range(2):
        spend(limiter, holders, clock, tokens=100)
        clock.now += 20

    assert refusal(limiter, holders).headers["retry-after"] == "20"
    clock.now += 20
    spend(limiter, holders, clock)


@pytest.mark.parametrize("limits", [{"concurrency": 1}, {"tokens_per_minute": 10}, {"budget": Budget(Decimal(1))}])
def test_what_a_crashed_worker_held_lapses(worker, clock, limits):
    crashed, other, holders = worker(), worker(), key(**limits)
    crashed.reserve(holders, 1000, Decimal(50))

    assert refusal(other, holders).headers["retry-after"] == "2"
    clock.now += LEASE
    spend(other, holders, clock)


def test_what_a_long_stream_holds_is_renewed(worker, clock, monkeypatch):
    monkeypatch.setattr(shared_accounts, "RENEWAL_INTERVAL", 0.001)
    live, other, holders = worker(), worker(), key(concurrency=1)
    reservation = live.reserve(holders, 0, ZERO)

    clock.now += 100 * LEASE
    while not other.recounter.standing(holders[0]).holds:
        gevent.sleep(0.001)

    assert "concurrency" in refusal(other, holders).message
    live.settle(reservation, Consumption(START, clock.now, 0, ZERO))


@pytest.mark.parametrize("period", ["daily", "monthly"])
def test_a_budget_begins_anew_and_a_request_counts_where_it_began(worker, clock, period):
    limiter, holders = worker(), key(budget=Budget(Decimal(2), period))
    late = limiter.reserve(holders, 0, ZERO)
    spend(limiter, holders, clock, money=2)

    assert refusal(limiter, holders).headers["retry-after"] == str(12 * 3600)
    clock.now += 12 * 3600
    limiter.settle(late, Consumption(START, clock.now, 0, Decimal(5)))
    assert limiter.recounter.standing(holders[0]).spending.spent == 0


def test_a_week_ends_on_monday_and_a_changed_period_is_counted_afresh(worker, clock):
    clock.now = datetime(2031, 1, 5, 23, tzinfo=UTC).timestamp()  # a Sunday
    limiter, weekly = worker(lambda holder, since, _: Decimal(since < clock.now - 7 * 86400) * 9), Budget(2, "weekly")
    spend(limiter, key(budget=weekly), clock, money=2)

    assert "weekly budget of $2.00. It begins anew at 2031-01-06 00:00" in refusal(limiter, key(budget=weekly)).message
    clock.now += 3600
    spend(limiter, key(budget=weekly), clock, money=1)
    assert limiter.recounter.standing(key(budget=weekly)[0]).spending.spent == 1
    assert limiter.recounter.standing(key(budget=Budget(Decimal(2), "total"))[0]).spending.spent == 9


def test_a_total_budget_never_begins_anew(worker, clock):
    limiter, holders = worker(), key(budget=Budget(Decimal(2), "total"))
    spend(limiter, holders, clock, money=2)
    clock.now += 400 * 86400

    assert refusal(limiter, holders).message.endswith("of its total budget of $2.00. Ask for it to be raised.")


def test_anothers_costly_request_does_not_crowd_a_keys_own_budget(worker, clock):
    limiter, shared = worker(), Holder.of_budget("gateway", "", Budget(Decimal(1000)))
    spend(limiter, [shared], clock, money=50)

    assert limiter.reserve([*key(budget=Budget(Decimal(2))), shared], 0, Decimal(1)).money == 1
    assert limiter.reserve([shared], 0, Decimal(1)).money == 50


def test_a_recount_adds_what_no_account_saw_and_counts_nothing_twice(worker, clock):
    books = {"earlier": ZERO}

    def count_slowly(*_):
        clock.now += 1
        spend(other, holders, clock, money=1)
        return books["earlier"]

    limiter, other, holders = worker(count_slowly), worker(), key(budget=Budget(Decimal(100)))
    spend(other, holders, clock, money=2)
    clock.now += RECOUNT_INTERVAL / 2
    books["earlier"] = Decimal(2 + 10)

    assert limiter.recounter.standing(holders[0], recount=True).spending.spent == 13


def broken_books(*_):
    raise StoreError("It is gone.")


def test_spending_that_can_not_be_counted_is_not_taken_for_zero(worker, clock):
    holders = key(budget=Budget(Decimal(1)))

    assert refusal(worker(broken_books), holders).status == 503
    spend(worker(), holders, clock)


def test_unreadable_books_lock_out_no_budget_that_is_counted_or_only_warns(worker, clock):
    limiter, holders = worker(broken_books), key(budget=Budget(Decimal(1)))
    worker().recounter.standing(holders[0])
    clock.now += 2 * RECOUNT_INTERVAL

    spend(limiter, holders, clock, money=1)
    assert refusal(limiter, holders).code == "insufficient_quota"
    spend(limiter, [Holder("team", "t", Limits(budget=Budget(Decimal(1), action="warn")))], clock)


def test_a_count_from_before_a_change_of_state_is_not_believed(tmp_path, clock):
    shared, holders = state.SqliteState(tmp_path / "state.db"), key(budget=Budget(Decimal(1)))
    spend(Limiter(shared, lambda *_: ZERO), holders, clock)
    clock.now += 2

    assert refusal(Limiter(shared, broken_books, None, lambda: START + 1), holders).status == 503
    assert refusal(Limiter(shared, lambda *_: Decimal(1), None, lambda: START + 1), holders).status == 429


def test_a_first_count_is_soon_repeated_for_records_that_came_late(worker, clock):
    books = {"earlier": ZERO}
    limiter, holders = worker(lambda *_: books["earlier"]), key(budget=Budget(Decimal(1)))
    spend(limiter, holders, clock)
    books["earlier"] = Decimal(1)
    clock.now += CONFIRMATION_DELAY + 1

    spend(limiter, holders, clock)

    with gevent.Timeout(30):
        while not limiter.recounter.standing(holders[0]).spending.spent:
            gevent.sleep(0.001)
    assert refusal(limiter, holders).code == "insufficient_quota"


def let_in(limiter, holders, clock, tries=5):
    """How many of so many requests are let in, each of 100 tokens."""
    count = 0
    for _ in range(tries):
        with suppress(GatewayError):
            spend(limiter, holders, clock, tokens=100)
            count += 1
    return count


RATES = pytest.mark.parametrize("limits", [{"requests_per_minute": 2}, {"tokens_per_minute": 150}])


@RATES
@pytest.mark.parametrize("step", [90, 3600, 2 * DAY, -90, -3600, -2 * DAY])
def test_a_rate_holds_and_reopens_when_the_clock_steps_and_comes_back(worker, clock, limits, step):
    limiter, holders = worker(), key(**limits)
    assert let_in(limiter, holders, clock) == 2

    clock.now += step
    assert let_in(limiter, holders, clock) <= 2
    clock.now -= step - 1
    let_in(limiter, holders, clock)
    assert let_in(limiter, holders, clock) == 0

    clock.now += 60
    assert let_in(limiter, holders, clock) == 2


@RATES
@pytest.mark.parametrize("step", [5, 3600])
def test_a_rate_stays_shut_for_one_minute_when_the_clock_is_set_back(worker, clock, limits, step):
    limiter, holders = worker(), key(**limits)
    assert let_in(limiter, holders, clock) == 2

    clock.now -= step
    assert let_in(limiter, holders, clock) == 0
    clock.now += 60
    assert let_in(limiter, holders, clock) == 2


@RATES
def test_hosts_whose_clocks_are_far_apart_do_not_clear_each_others_rate(worker, clock, limits):
    limiter, holders, count = worker(), key(**limits), 0

    for turn in range(20):
        clock.now = START + turn + 3600 * (turn % 2)
        count += let_in(limiter, holders, clock, tries=1)

    assert count == 4


def test_what_a_crashed_worker_held_lapses_though_the_clock_went_back(worker, clock):
    crashed, other, holders = worker(), worker(), key(concurrency=1)
    crashed.reserve(holders, 0, ZERO)

    clock.now -= DAY
    assert "concurrency" in refusal(other, holders).message
    clock.now += LEASE
    spend(other, holders, clock)


@pytest.mark.parametrize("limits", [{"concurrency": 1}, {"requests_per_minute": 1}])
def test_a_body_that_is_being_read_keeps_its_place_and_uses_nothing_up(worker, clock, limits):
    limiter, other, holders = worker(), worker(), key(**limits)

    with limiter.uploading(holders), pytest.raises(GatewayError, match="limit of 1"):
        other.check(holders)

    other.check(holders)
    spend(limiter, holders, clock)


@pytest.mark.parametrize("worker", ["sqlite"], indirect=True)
def test_a_locked_state_lets_nothing_past_a_limit_and_loses_no_charge(worker, clock, tmp_path, monkeypatch):
    monkeypatch.setattr(state, "_LOCK_WAIT", 0)
    limiter, holders = worker(), key(budget=Budget(Decimal(10)))
    reservation = limiter.reserve(holders, 0, Decimal(5))

    with closing(sqlite3.connect(tmp_path / "state.db")) as other:
        other.execute("BEGIN IMMEDIATE")
        limiter.settle(reservation, Consumption(START, START, 0, Decimal(3)))
        assert refusal(limiter, holders).status == 503
        limiter.reserve([Holder("team", "t", Limits(budget=Budget(Decimal(1), action="warn")))], 0, ZERO)

    for account in (limiter.recounter.standing(holders[0]), limiter.recounter.standing(holders[0])):
        assert (account.spending.spent, account.holds) == (3, {})
