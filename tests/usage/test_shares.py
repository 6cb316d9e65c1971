"""Sums go by charge, and counts of calls and the log's filters by attempt."""

import csv
from collections import Counter, defaultdict
from datetime import UTC, datetime
from decimal import Decimal
from itertools import combinations
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from gateway.admin.logs import export_records, list_records, new_records, prune_records
from gateway.admin.usage import usage_report
from gateway.installation import Installation
from gateway.neutral.usage import Usage
from gateway.settings.home import Home
from gateway.usage.billing import add_up
from gateway.usage.record import AttemptRecord, Charge, PassedOver
from gateway.usage.selection import GROUPINGS
from gateway.usage.shares import divide, is_plain, shares_of
from tests.support.cases import cases
from tests.support.ctl import Ctl
from tests.support.mixed_records import RATES, mixed_records
from tests.support.records import record

DAY = 86400
START = int(datetime(2024, 4, 1, tzinfo=UTC).timestamp())
ZONE = "Asia/Kathmandu"
SUMS = ("requests", "errors", "attempts", "failed_attempts", "input_tokens", "incomplete_charges", "cost")


@pytest.fixture(scope="module", params=["sqlite", "postgres"])
def filled(request, tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        if request.param == "postgres":
            patch.setenv("GATEWAY_DATABASE_URL", request.getfixturevalue("_postgres").start().new_database())
        books = Installation(Home(tmp_path_factory.mktemp("books"))).open_record_store()
    records = list(mixed_records(600, START, 4 * DAY))
    for at in range(0, len(records), 200):
        books.save(records[at : at + 300])
    return books, records


def entries(one):
    """What a request adds to each target."""
    yield (one.provider, one.model), {"requests": 1, "errors": one.status == "error"}
    for attempt in one.attempts:
        yield attempt.target.split(":"), {"attempts": 1, "failed_attempts": attempt.status == "error"}
    for charge in one.charges:
        billed = {} if charge.flat_rate else {"cost": charge.cost or 0, "incomplete_charges": charge.cost is None}
        yield (charge.provider, charge.model.split("-")[0]), {"input_tokens": charge.usage.input_tokens, **billed}


@settings(max_examples=cases(100))
@given(
    ends=st.lists(st.integers(0, 4 * DAY // 100), min_size=2, max_size=2, unique=True).map(sorted),
    by=st.lists(st.sampled_from(["model", "provider", "key", "day", "conversation"]), min_size=1, max_size=3),
    filters=st.sampled_from([{}, {"provider": "first"}, {"model": "big"}, {"key": "a"}, {"conversation": "x"}]),
)
def test_any_report_is_the_sum_of_its_attempts_and_charges(filled, ends, by, filters):
    (books, records), (since, until) = filled, (START + end * 100 for end in ends)
    columns, wanted = [*by, *(["provider"] if "model" in by else [])], defaultdict(Counter)
    for one in records:
        names = {"key": one.key, "conversation": one.conversation}
        names["day"] = str(datetime.fromtimestamp(one.started_at, ZoneInfo(ZONE)).date())
        for (names["provider"], names["model"]), sums in entries(one):
            if since <= one.started_at < until and filters.items() <= names.items():
                wanted[tuple(map(names.get, columns))].update(sums)
    period = {name: datetime.fromtimestamp(at, UTC).isoformat() for name, at in (("since", since), ("until", until))}

    found = usage_report(books, by, {**period, **filters, "time_zone": ZONE})

    rows = {tuple(map(row.get, columns)): [row[name] or 0 for name in SUMS] for row in found["rows"]}
    assert rows == {group: [float(sums[name]) for name in SUMS] for group, sums in wanted.items()}
    assert [found["total"][name] or 0 for name in SUMS] == [
        float(sum(sums[name] for sums in wanted.values())) for name in SUMS
    ]


@pytest.mark.parametrize("by", GROUPINGS)
def test_the_rows_of_a_report_count_each_request_once(filled, by):
    books, records = filled

    rows = usage_report(books, by)["rows"]

    assert sum(row["requests"] for row in rows) == len(records)
    assert sum(row["unpriced_requests"] for row in rows) == sum(one.cost is None for one in records)
    assert sum(row["flat_rate_requests"] for row in rows) == sum(one.flat_rate for one in records)
    assert sum(row["estimated_requests"] for row in rows) == sum(one.estimated for one in records)
    for name in ("cache_saving", "plan_value"):
        whole = float(sum(getattr(one, name) or 0 for one in records))
        assert sum(row[name] or 0 for row in rows) == pytest.approx(whole)


@pytest.mark.parametrize(
    ("filters", "matches"),
    [
        ({"provider": "first"}, lambda call: call.target.startswith("first:")),
        ({"model": "second:BIG"}, lambda call: call.target == "second:big"),
        ({"provider": "plan", "status": "error"}, lambda call: (call.target, call.status) == ("plan:big", "error")),
        ({"model": "small", "status": "ok"}, lambda call: (call.target, call.status) == ("first:small", "ok")),
    ],
)
def test_the_log_finds_a_request_by_any_of_its_attempts(filled, filters, matches, monkeypatch):
    monkeypatch.setattr("gateway.usage.record_store._STRETCH", 70)
    books, records = filled
    wanted = [
        one.id for one in sorted(records, key=lambda one: (one.started_at, one.id)) if any(map(matches, one.attempts))
    ]
    listed, page = [], {"next": None}
    while not listed or page["next"]:
        page = list_records(books, filters, 25, page["next"])
        listed += [one["id"] for one in page["records"]]

    exported = csv.DictReader(b"".join(export_records(books, "csv", filters)).decode().splitlines())

    assert listed[::-1] == [row["id"] for row in exported] == wanted
    assert [one["id"] for one in new_records(books, filters, 0)["records"]] == sorted(wanted)


def test_a_limit_keeps_the_costliest_rows_or_conversations_and_the_latest_days(filled):
    books, utc = filled[0], {"time_zone": "UTC"}
    pairs, talks = (usage_report(books, by)["rows"] for by in (["key", "model"], "conversation"))

    assert usage_report(books, ["key", "model"], limit=3)["rows"] == pairs[:3]
    by_key = usage_report(books, ["conversation", "key"], limit=1)["rows"]
    assert sorted((row["conversation"], row["key"]) for row in by_key) == [(talks[0]["conversation"], k) for k in "ab"]
    days = usage_report(books, ["day", "key"], utc, 3)["rows"]
    assert [row["day"] for row in days] == ["2024-04-03", "2024-04-04", "2024-04-04"]


def test_sums_by_provider_outlive_the_records_and_their_shares(either_store, tmp_path):
    books = Installation(Home(tmp_path)).open_record_store()
    books.save(list(mixed_records(100, START, DAY)))
    before = usage_report(books)

    assert prune_records(books, 1) == {"deleted": 100}

    assert usage_report(books) == before
    with books.reading() as sql:
        assert sql.run("SELECT COUNT(*) FROM share").fetchone() == (0,)


def answered(name, *charges, **fields):
    attempts = [AttemptRecord("shop:big", "messages", "ok", 200, 10)]
    one = record(name, START, provider="shop", model="big", attempts=attempts, charges=list(charges), **fields)
    add_up(one)
    return one


def test_a_model_that_the_provider_fell_back_to_has_its_own_cost(tmp_path):
    ctl = Ctl(tmp_path)
    declined = Charge(1, "shop", "big-0301", Usage(10), RATES, Decimal(1), kind="declined")
    ctl.journal(answered("r", Charge(1, "shop", "older", Usage(20), RATES, Decimal(2)), declined))

    rows = ctl("usage", "--json")

    assert [(row["model"], row["requests"], row["input_tokens"], row["cost"]) for row in rows] == [
        ("older", 0, 20, 2),
        ("big", 1, 10, 1),
    ]
    assert [one["id"] for one in ctl("logs", "--model", "older", "--json")] == ["r"]


def test_a_cost_with_an_unpriced_part_is_marked_wherever_it_is_shown(tmp_path):
    ctl = Ctl(tmp_path)
    charge = Charge(1, "shop", "big", Usage(10**6), RATES, Decimal(3), partial=True, source="settings")
    charge.units, charge.unpriced = {"web_searches": 5}, ["web_searches"]
    ctl.journal(answered("r", charge))

    assert [row["Cost"] for row in ctl.table("usage")] == ["$3.00+", "$3.00+"]
    assert "1 request had a part with no price" in ctl("usage")
    assert ctl.table("logs")[0]["Cost"] == "$3.00+"
    assert [row["partial"] for row in csv.DictReader(ctl("logs", "export").splitlines())] == ["true"]
    shown = [" ".join(line.split()) for line in ctl("logs", "show", "r").splitlines()]
    assert {"Cost $3.00+", "Cost from your price", "No price for web_searches"} <= set(shown)
    assert shown[-2:] == ["1 shop:big Input 1,000,000 $3 $3.00", "1 shop:big Web searches 5 - unknown"]


def test_a_request_shows_the_targets_passed_over_and_a_cost_that_the_provider_stated(tmp_path):
    ctl, skipped = Ctl(tmp_path), PassedOver("other:new", "unpriced", "It has no price.")
    stated = Charge(1, "shop", "big", Usage(1000), RATES, Decimal("1.25"), source="provider")
    ctl.journal(answered("r", stated, passed_over=[skipped]))

    shown = [" ".join(line.split()) for line in ctl("logs", "show", "r").splitlines()]

    assert {"other:new It has no price.", "Cost from the provider's reply"} <= set(shown)
    assert shown[-2:] == ["1 shop:big Input 1,000 - -", "1 shop:big All of it - - $1.25"]
    assert ctl("logs", "show", "r", "--json")["passed_over"][0]["code"] == "unpriced"


def test_a_table_has_a_column_for_each_grouping_and_for_attempts_where_they_differ(tmp_path):
    ctl = Ctl(tmp_path)
    ctl.journal(*(answered(key, Charge(1, "shop", "big", Usage(), RATES, Decimal(1)), key=key) for key in "ab"))
    lines = [line.split() for line in ctl("usage", "--by", "key", "--by", "model").splitlines()]

    assert [line[:3] for line in lines[:3]] == [
        ["Key", "Model", "Requests"],
        ["a", "shop:big", "1"],
        ["b", "shop:big", "1"],
    ]
    assert "Attempts" not in lines[0]

    retried = answered("retried")
    retried.attempts.insert(0, AttemptRecord("down:big", "chat", "error", 503, 10))
    ctl.journal(retried)
    rows = {
        row["Provider"]: (row["Requests"], row["Attempts"], row["Failed"])
        for row in ctl.table("usage", "--by", "provider")
    }
    assert rows == {"shop": ("3", "3", "0"), "down": ("0", "1", "1"), "Total": ("3", "4", "1")}


def test_the_short_way_for_a_plain_request_gives_the_same_shares():
    usage, cost = Usage(10, 5), Decimal("0.5")
    changes = [
        *(("record", {"status": status}) for status in ("error", "aborted")),
        *(("record", {"response_cache": outcome, "response_cache_saving": cost}) for outcome in ("hit", "miss")),
        *(("record", {name: True}) for name in ("estimated", "flat_rate")),
        *(("record", {name: value}) for name in ("cost", "plan_value", "cache_saving") for value in (None, cost / 2)),
        *(("record", one) for one in ({"client_dialect": "mcp"}, {"input_tokens": 1}, {"provider": None})),
        *(("attempt", one) for one in ({"status": "error"}, {"target": "p:other"}, {"purpose": "vision"})),
        *(("charge", {name: True}) for name in ("estimated", "flat_rate", "partial")),
        *(("charge", {name: "other"}) for name in ("provider", "model", "kind")),
        *(("charge", one) for one in ({"cost": None}, {"attempt": 2}, {"units": {"images": 1}})),
    ]
    plain = 0
    for chosen in (one for count in range(4) for one in combinations(changes, count)):
        parts = {
            "record": record("r", provider="p", model="m", input_tokens=10, output_tokens=5, cost=cost),
            "attempt": AttemptRecord("p:m", "chat", "ok", 200, 1),
            "charge": Charge(1, "p", "m", usage, RATES, cost),
        }
        for part, fields in chosen:
            parts[part] = replace(parts[part], **fields)
        one = replace(parts["record"], attempts=[parts["attempt"]], charges=[parts["charge"]])
        plain += is_plain(one)
        assert shares_of(one) == divide(one), chosen
    assert plain > 50
