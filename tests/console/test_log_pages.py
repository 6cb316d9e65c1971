"""The log, a request's page and a conversation's page in a browser, and how their figures agree."""

import csv
import json
import re
import time
from datetime import UTC, datetime, timedelta
from decimal import Decimal

import pytest
from playwright.sync_api import expect

from gateway.installation import Installation
from gateway.neutral.usage import Usage
from gateway.settings.home import Home
from gateway.usage.billing import add_up
from gateway.usage.record import AttemptRecord, Charge, Join, Wait
from tests.support.answers import Say
from tests.support.browser import accessibility_faults, visiting
from tests.support.gateway import HELLO, Gateway, hello, providers_at
from tests.support.keys import PRICE, Key
from tests.support.mixed_records import RATES, mixed_records
from tests.support.records import record
from tests.support.upstream import json_reply

#: 20:00 in UTC, which is 01:30 of the next day for the reader.
EVENING = datetime.now(UTC).replace(hour=20, minute=0, second=0, microsecond=0) - timedelta(20)
READERS_DAY = f"{EVENING + timedelta(1):%Y-%m-%d}"


def eventful():
    """A request that waited, broke, was continued elsewhere, and searched."""
    one = record("eventful", time.time() - 60, provider="a", model="big", served_model="big", duration_ms=9000)
    one.waits, one.degradations = [Wait("a:big", "queue", 1, 999)], ["repaired:tool_name"]
    one.attempts = [
        AttemptRecord("a:big", "chat", "error", 502, 2000, "Cut", None, 1000, join=Join(12, "b:big", "prefill")),
        AttemptRecord("b:big", "chat", "ok", 200, 2000, None, None, 7000, "search_round"),
        AttemptRecord("b:big", "chat", "ok", 200, 3000, None, None, 3001, "continuation"),
        AttemptRecord("search:brave", "", "ok", 200, 900, None, None, 6050, "search"),
    ]
    for attempt, usage in ((1, Usage(12345, 7, 1001)), (2, Usage(333, 11)), (3, Usage(54321, 987))):
        provider = one.attempts[attempt - 1].target[0]
        one.charges.append(Charge(attempt, provider, "big", usage, RATES, RATES.cost(usage), source="settings"))
    add_up(one)
    return one


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    with Gateway(tmp_path_factory.mktemp("logs"), TZ="UTC").configure() as gateway:
        late = record("late", EVENING.timestamp(), client="night owl")
        left = record("left", time.time() - 70, provider="a", model="big", served_model="big", status="aborted")
        start = int(time.time()) - 4 * 86400 - 100  # so that none drops out of the last three days for half an hour
        stored = [*mixed_records(200, start, 3 * 86400), eventful(), late, left]
        Installation(Home(gateway.home)).open_record_store().save(stored)
        yield gateway


@pytest.fixture
def gateway(running, upstream):
    upstream.default = Say()
    providers = providers_at(upstream, models={"m": {"price": PRICE}, "n": {"price": PRICE}})
    return running.configure(providers=providers, routes={"nickname": {"targets": ["chat:m"]}})


@pytest.fixture
def page(browser, gateway):
    with visiting(browser, gateway, timezone_id="Asia/Kolkata") as page:
        yield page


def amount(text):
    return Decimal(re.findall(r"\$([\d,]+\.\d+)", text)[-1].replace(",", ""))


def test_a_timeline_is_in_order_and_the_charges_add_up_line_by_line(page):
    page.goto("/ui/logs/eventful")
    steps = [
        "queue",
        "Attempt 1",
        "repaired:tool_name",
        "12 characters",
        "Continuation",
        "Web search",
        "Attempt 2",
        "End",
    ]
    expect(page.locator("#timeline li")).to_contain_text(steps)
    expect(page.locator("[data-kind=join]")).to_contain_text("At 3 s")
    expect(page.locator("#charge-1 tbody tr").first).to_contain_text(re.compile(r"11,344\s*\$3.00 / 1M\s*\$0.034032"))
    lines = page.locator("#charges tbody td:last-child").all_inner_texts()
    assert sum(map(amount, lines)) == amount(page.locator("#sum").inner_text()) == eventful().cost
    assert accessibility_faults(page) == []


def test_answered_by_stands_only_on_a_request_that_somebody_answered(page, gateway, upstream):
    upstream.reply(json_reply({"error": {"message": "No"}}, 400))
    refused, answered = (gateway.post(*hello("chat", "chat:m")).headers["X-Request-ID"] for _ in range(2))
    for name, count in ((refused, 0), ("left", 0), (answered, 1)):
        page.goto(f"/ui/logs/{name}")
        expect(page.get_by_text("Answered by")).to_have_count(count)
    assert json.loads(gateway.command("logs", "show", refused, "--json").stdout)["served_model"] is None


def test_the_model_filter_finds_refused_requests_and_the_name_that_was_asked_for(page, gateway):
    assert gateway.post(*hello("chat", "Nowhere-1")).status_code == 404
    gateway.post(*hello("chat", "nickname"))
    for query, shown in (("model=nowhere-1", "Nowhere-1"), ("model=nickname&provider=chat", "chat:m ← nickname")):
        page.goto(f"/ui/logs?{query}")
        expect(page.locator("tbody tr")).to_contain_text([shown])
        expect(page.locator("#total")).to_contain_text("Requests: 1.")
    gateway.post(*hello("chat", "nickname"))
    expect(page.locator("tbody tr")).to_have_count(2)
    assert len(gateway.command("logs", "export", "--model", "nickname").stdout.splitlines()) == 3
    page.goto("/ui/logs?target=nickname")
    expect(page.get_by_text("No request matches")).to_be_visible()


def test_times_are_filtered_and_exported_in_the_zone_that_they_are_shown_in(page):
    page.goto(f"/ui/logs?since={READERS_DAY}&until={READERS_DAY}")
    expect(page.locator("tbody time")).to_have_text([f"{READERS_DAY} 01:30:00"])
    assert "time_zone=" in page.locator("#records").get_attribute("data-news")
    with page.expect_download() as download:
        page.get_by_role("link", name="Export CSV").click()
    assert [row["id"] for row in csv.DictReader(download.value.path().read_text().splitlines())] == ["late"]
    page.goto(f"/ui/reports?since={READERS_DAY}&until={READERS_DAY}&by=day")
    expect(page.locator("tbody tr")).to_contain_text([READERS_DAY])
    page.goto("/ui/logs?client=night&time_zone=UTC")
    expect(page.locator("tbody time")).to_have_text([f"{EVENING:%Y-%m-%d} 20:00:00"])


@pytest.mark.parametrize("query", ["by=day&by=key&since=3d", "by=model&since=7d&key_name=a"])
def test_a_reports_figures_lead_to_requests_with_the_same_total(page, query):
    page.goto("/ui/logs")
    page.goto(f"/ui/reports?{query}")
    rows = page.locator("tr:has(td.number a)").all()
    figures = [
        (
            row.locator("a").get_attribute("href"),
            row.locator("a").inner_text(),
            row.locator("td").last.get_attribute("title"),
        )
        for row in rows
    ]
    assert len(figures) > 4
    for link, requests, cost in figures:
        total = re.search(r'<p id="total">(.*?)</p>', page.request.get(link).text(), re.DOTALL)[1]
        assert re.search(rf": {requests}(\. Cost:|, for) {re.escape(cost)}", total), link


def test_the_overviews_figures_lead_to_their_requests(page):
    page.goto("/ui")
    requests = page.locator(".tiles a").nth(2).inner_text()
    page.locator(".tiles a").nth(1).click()
    expect(page.locator("#total")).to_contain_text(f"Requests: {requests}.")
    page.goto("/ui")
    rank = page.locator(".rank", has_text="first:big")
    rank.locator("summary").click()
    requests = rank.locator("dd").first.inner_text()
    rank.get_by_role("link").click()
    expect(page.locator("#total")).to_contain_text(f"ended there: {requests},")


def test_a_conversation_shows_its_turns_misses_and_targets_to_those_who_may_see_it(page, gateway, upstream):
    upstream.reply(*(Say(usage=usage) for usage in ((5000, 0, 5), (6000, 5000, 5), (7000, 0, 5), (8000, 100, 5))))
    records = []
    for turn, (model, system) in enumerate((("m", "Monday"), ("m", "Monday"), ("m", "Tuesday"), ("n", "Tuesday"))):
        earlier = [{"role": "assistant", "content": "Hi"}, *HELLO] * turn
        messages = [{"role": "system", "content": system}, *HELLO, *earlier]
        reply = gateway.post(*hello("chat", f"chat:{model}", messages=messages, prompt_cache_key="one talk"))
        records.append(gateway.record(reply))
    name = records[0]["conversation"]

    page.goto("/ui/logs")
    page.get_by_role("link", name="Its conversation").first.click()

    expect(page.locator(".remark")).to_contain_text(["chat:m to chat:n", "system prompt changed"])
    expect(page.locator("#targets")).to_contain_text("chat:m → chat:n")
    expect(page.locator("#misses li")).to_have_count(2)
    page.locator(".step").nth(1).hover()
    expect(page.locator(".readout")).to_have_text(re.compile(r"Turn 2\s+Read .*: 5,000\s+Not cached: 1,000"))
    assert amount(page.locator(".tiles .hint").first.inner_text()) == sum(Decimal(str(one["cost"])) for one in records)
    assert accessibility_faults(page) == []
    printed = gateway.command("logs", "conversation", name, "-n", "2").stdout
    assert "Moved from chat:m." in printed
    assert f"--before {records[2]['id']}" in printed
    theirs = {"Authorization": f"Bearer {Key(gateway).secret}"}
    assert page.request.get(f"/api/v1/logs/conversations/{name}", headers=theirs).status == 404


def test_a_conversations_pages_hold_each_turn_once_and_add_up_to_its_cost(page):
    page.goto("/ui/logs/conversations/x")
    numbers = page.locator("#turns td:last-child").all_inner_texts()
    while page.get_by_role("link", name="Older").count():
        with page.expect_navigation():
            page.get_by_role("link", name="Older").click()
        numbers += page.locator("#turns td:last-child").all_inner_texts()
    turns = [one for one in mixed_records(200, 0, 3 * 86400) if one.conversation == "x"]
    assert list(map(int, numbers)) == list(range(len(turns), 0, -1))
    paid = sum(charge.cost or 0 for one in turns for charge in one.charges if not charge.flat_rate)
    assert amount(page.locator(".tiles .hint").first.inner_text()) == paid
