"""The report page groups by several things, and downloads the same report as CSV."""

from pathlib import Path

from playwright.sync_api import expect

from tests.support.answers import Say
from tests.support.browser import accessibility_faults, hidden_sideways, submit
from tests.support.gateway import hello, providers_at
from tests.support.keys import PRICE
from tests.support.searching import Searching, search


def test_a_report_by_tag_and_model_is_shown_as_text_and_downloaded(gateway, upstream, page):
    upstream.default = Say()
    gateway.configure(providers=providers_at(upstream, price=PRICE))
    for tags in ("project=<b>x</b>", "project=<b>x</b>", "env=ci"):
        gateway.post(*hello("chat", "chat:m"), headers={"X-Gateway-Tags": tags})
    page.goto("/ui/reports")

    page.get_by_label("Group by tags").fill("Project")
    submit(page, "Show")

    rows = [row.split() for row in page.locator("tbody tr, tfoot tr").all_inner_texts()]
    assert [[*row[:2], row[-1]] for row in rows] == [
        ["chat:m", "<b>x</b>", "$3.00"],
        ["chat:m", "(none)", "$1.50"],
        ["Total", "3", "$4.50"],
    ]
    assert accessibility_faults(page) == []
    with page.expect_download() as download:
        page.get_by_role("link", name="Export CSV").click()
    assert Path(download.value.path()).read_text().splitlines()[1].startswith("m,<b>x</b>,chat,2,")

    page.get_by_role("link", name="Last month").click()
    expect(page.get_by_text("No request matches")).to_be_visible()
    page.goto("/ui/reports?by_tags=%3Cno%3E")
    expect(page.get_by_role("alert").first).to_contain_text('"<no>" is no name for a tag')


def test_searches_are_summed_wherever_their_cost_is_and_no_cost_is_out_of_sight(gateway, upstream, page):
    searching = Searching(gateway, upstream)
    searching.configure(engine={"price": 0.021})
    searching.say(search("otters", "seals"), Say())
    tools = [{"type": "web_search_20250305", "name": "web_search"}]
    record = gateway.record(gateway.post(*hello("messages", f"chat:{'long-name-' * 6}", tools=tools)))

    for path in ("", "logs", f"logs/conversations/{record['conversation']}", "reports?by=day&by=conversation&by=model"):
        page.goto(f"/ui/{path}")
        expect(page.locator(".badge", has_text="Web searches").last).to_have_text("Web searches 2")
        for width in (390, 1280):
            page.set_viewport_size({"width": width, "height": 800})
            assert hidden_sideways(page) == [], (path, width)
    expect(page.locator("#total")).to_contain_text("Requests: 1. Cost: $0.000042")
    expect(page.locator("tbody tr", has_text="searxng:search")).to_contain_text("Web searches 2")
