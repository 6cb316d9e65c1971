"""Chat, the logs and the overview, in a browser."""

import re
import time
from datetime import date, timedelta
from decimal import Decimal

from playwright.sync_api import expect

from gateway.admin.usage import overview
from gateway.installation import Installation
from gateway.settings.home import Home
from gateway.usage.periods import start_of
from gateway.usage.record import Record
from tests.support.answers import Say
from tests.support.browser import accessibility_faults, say
from tests.support.gateway import HELLO, hello, providers_at
from tests.support.mcp_server import mcp_server
from tests.support.topics import Topic, held
from tests.support.upstream import json_reply

MARKUP = "\"'><img src=x class=planted><script class=planted>alert(1)</script>"


def test_two_tabs_stay_in_step_and_the_log_follows_them(page, gateway, upstream):
    reply, gate = held(Say(text=("The first half", " and the second")))
    upstream.reply(reply, Say(text=("As you wish",)))
    topic, second = Topic(gateway, models=["chat:watched"]), page.context.new_page()
    for tab in (page, second):
        tab.goto(f"/ui/chat/{topic.id}")
    say(page, "Tell me")
    expect(second.locator(".prose")).to_have_text("The first half")
    say(second, "Shorter")
    expect(page.get_by_text("Queued")).to_be_visible()
    gate.set()
    for tab in (page, second):
        expect(tab.locator(".prose")).to_have_text(["The first half and the second", "As you wish"])
        expect(tab.get_by_role("button", name="Send")).to_be_visible()

    gateway.post(*hello("chat", "echo"))
    page.goto("/ui/logs?model=chat:watched")
    expect(page.locator("tbody tr")).to_have_count(2)
    upstream.reply(Say())
    second.get_by_role("button", name="Regenerate").last.click()
    expect(page.locator("tbody tr")).to_have_count(3)
    with page.expect_download() as download:
        page.get_by_role("link", name="Export CSV").click()
    assert len(download.value.path().read_text().splitlines()) == 4


def test_text_shows_as_it_comes_and_is_kept_when_stopped(page, gateway, upstream):
    first, gate = held(Say(text=("One", " two", " three")), after=1)
    _, never = held(Say())

    def reply(received):
        stream = first(received)
        stream.steps.insert(stream.steps.index(gate) + 2, never)
        return stream

    upstream.reply(reply)
    page.goto(f"/ui/chat/{Topic(gateway).id}")
    say(page, "Count")
    expect(page.locator(".prose")).to_have_text("One")
    gate.set()
    expect(page.locator(".prose")).to_have_text("One two")
    page.get_by_role("button", name="Stop").click()
    expect(page.locator(".answer")).to_contain_text(re.compile(r"Stopped\s+One two"))
    never.set()


def test_a_topic_that_finished_unseen_has_a_badge_until_it_is_read(page, gateway, upstream):
    upstream.default = Say()
    page.goto("/ui/chat")
    page.wait_for_function("() => localStorage.length")
    badge = page.locator("[data-badge=chat]")
    expect(badge).to_be_hidden()

    Topic(gateway).ask("Unwatched")
    expect(badge).to_have_text("1")
    page.goto("/ui/logs")
    expect(badge).to_have_text("1")
    page.goto("/ui/chat")
    page.get_by_role("link", name="Unwatched Unread").click()
    expect(page.locator(".prose")).to_have_text("Hello")
    expect(badge).to_have_text("0")
    page.goto("/ui/logs")
    expect(badge).to_have_text("0")
    expect(badge).to_be_hidden()


def test_markup_stays_inert_and_the_pages_are_accessible(page, gateway, upstream, tmp_path):
    def check():
        expect(page.locator("main")).to_contain_text("class=planted")
        page.wait_for_load_state()
        assert page.locator("main :is(.planted, img, script, [href^=javascript])").count() == 0
        assert accessibility_faults(page) == []

    links = "\n\n[a](javascript:alert(1)) ![b](http://images.invalid/b.png)\n\n|c|\n|-:|\n|d|\n\n```" + MARKUP
    call = ("c1", "box__note", {"text": MARKUP})
    refusal = json_reply({"error": {"message": MARKUP}}, 400)
    upstream.reply(Say(text=(MARKUP, links), thought=MARKUP, calls=(call,)), refusal, refusal)
    with mcp_server(tmp_path / "notes") as url:
        gateway.configure(providers=providers_at(upstream), mcp={"box": {"url": url}}, server={"payloads": True})
        topic = Topic(gateway, models=[f"chat:{MARKUP}"], system=f"</textarea>{MARKUP}", mcp_servers=["box"])
        topic.ask(MARKUP)
        page.goto(f"/ui/chat/{topic.id}")
        check()
        page.get_by_role("button", name="Approve").click()
        expect(page.locator(".answer .notice.bad")).to_contain_text(MARKUP)
    assert (tmp_path / "notes").read_text().strip() == MARKUP
    check()

    response = gateway.post(*hello("chat", f"chat:{MARKUP}", user=MARKUP), headers={"User-Agent": MARKUP})
    page.goto("/ui/logs")
    check()
    page.goto(f"/ui/logs/{gateway.record(response)['id']}")
    expect(page.locator(".body pre").first).to_contain_text("class=planted")
    check()
    page.goto("/ui/logs")
    page.get_by_label("Since").fill(MARKUP)
    page.keyboard.press("Enter")
    expect(page.get_by_label("Since")).to_have_accessible_description(re.compile("Since can't be"))
    check()
    page.goto("/ui")
    expect(page.get_by_text("Loading…")).to_have_count(0)
    page.locator(".plot").nth(1).press("End")
    expect(page.locator(".readout").nth(1)).to_contain_text(re.compile("Requests: [1-9]"))
    check()


def test_a_miss_and_a_cooldown_show_on_the_overview(page, gateway, upstream):
    gateway.configure(providers={"moody": providers_at(upstream)["chat"]})
    limited = json_reply({"error": {"message": MARKUP}}, 429, retry_after="300")
    upstream.reply(Say(usage=(5000, 4000, 5)), Say(usage=(6000, 0, 5)), limited)
    for turn, system in enumerate(("It is Monday", "It is Tuesday", "It is Wednesday")):
        messages = [
            {"role": "system", "content": system},
            *HELLO,
            *[{"role": "assistant", "content": "Hi"}, *HELLO] * turn,
        ]
        gateway.record(gateway.post(*hello("chat", "moody:m", messages=messages, prompt_cache_key="one talk")))

    page.goto("/ui?period=today")

    expect(page.locator("#now")).to_contain_text("Cooling down")
    expect(page.locator("#now")).to_contain_text(MARKUP)
    page.locator("#misses li", has_text="The system prompt changed").get_by_role("link").click()
    expect(page.get_by_text("5,000 tokens were sent again")).to_be_visible()


def test_the_overviews_steps_and_groups_add_up(tmp_path):
    books, now = Installation(Home(tmp_path)).open_record_store(), time.time()
    first = start_of(date.today() - timedelta(6), None)
    given = [(first - 1, "a", 8), (first, "a", 4), (now, "a", 2), (now, "b", 1)]
    books.save(
        [
            Record(f"r{cost}", at, "ada", "/", "", "chat", provider="p", model=model, cost=Decimal(cost))
            for at, model, cost in given
        ]
    )

    week = overview(books, "7d")

    assert [step["cost"] for step in week["series"]] == [4, 0, 0, 0, 0, 0, 3]
    assert (week["total"]["cost"], week["today"]["cost"], week["cost_per_day"]) == (7, 3, 1)
    assert [(row["name"], row["cost"]) for row in week["by"]["model"]] == [("p:a", 6), ("p:b", 1)]
    assert sum(step["cost"] for step in overview(books, "today")["series"]) == 3
