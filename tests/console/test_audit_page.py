"""The audit log's page, in a browser."""

import re

from playwright.sync_api import expect

from gateway.admin import keys, users
from gateway.installation import Installation
from gateway.settings.home import Home
from gateway.web.console.audit import PAGE
from tests.support.browser import accessibility_faults, hidden_sideways, visiting
from tests.support.gateway import ROOT
from tests.support.signed_in import person_session


def test_the_page_says_who_changed_what_in_both_languages_and_never_a_value(browser, page, gateway):
    here = Installation(Home(gateway.home))
    users.create_user(here, "mei", {"role": "admin"})
    key = keys.create_key(here, "laptop", {"user": "mei", "role": "admin"})["key"]
    gateway.post("/api/v1/keys", {"name": "ci", "models": ["<b>x</b>"], "concurrency": 4}, key=key).raise_for_status()
    gateway.request("PATCH", "/api/v1/settings", json={"routes": {"t7": "chat:unseen"}}).raise_for_status()

    page.goto("/ui/settings")
    page.get_by_role("link", name="Open the audit log").click()
    rows = page.locator("tbody tr")
    expect(rows.nth(0)).to_contain_text(re.compile(r"owner\s+Changed the settings.*Added: Route “t7”", re.DOTALL))
    expect(rows.nth(1)).to_contain_text(re.compile(r"mei laptop\s+Created a key\s+ci"))
    expect(rows.nth(1)).to_contain_text("Models: <b>x</b>")
    assert "unseen" not in page.inner_text("main")
    assert accessibility_faults(page) == []

    with visiting(browser, gateway, locale="zh-CN", viewport={"width": 390, "height": 844}) as chinese:
        chinese.goto("/ui/audit")
        expect(chinese.locator("tbody tr").first).to_contain_text(re.compile("更改设置.*路由“t7”", re.DOTALL))
        assert hidden_sideways(chinese) == []

    users.create_user(here, "lead", {"role": "team-admin", "teams": ["red"]})
    lead = person_session(gateway, "lead")
    assert lead.get(f"{gateway.url}/ui/audit").status_code == 403
    assert "/ui/audit" not in lead.get(f"{gateway.url}/ui/keys").text


def test_paging_shows_each_entry_once_while_more_arrive(page, gateway):
    def change(name):
        with here.audited("later.action", name):
            pass

    here, names = Installation(Home(gateway.home)), [f"n{number}" for number in range(PAGE + 2)]
    for name in names:
        change(name)
    subjects = page.locator("tbody tr", has_text="later.action").locator(".mono")
    page.goto("/ui/audit")
    expect(subjects).to_have_text(names[:1:-1])
    change("newer")
    page.get_by_role("link", name="Older").click()
    expect(subjects).to_have_text(names[1::-1])
    expect(page.get_by_role("link", name="Older")).to_have_count(0)

    assert [page.goto(f"/ui/audit?before={one}").status for one in ("x", "-1", "9" * 30, "1")] == [200] * 4
    expect(page.locator(".empty")).to_contain_text("There are no older changes")


def test_every_action_that_is_logged_has_a_name():
    call = re.compile(
        r'(?:audited|changing_keys|_changing|_logged|_audit|announce_replacement)\b.*?"([a-z_]+\.[a-z-]+)"'
    )
    logged = {action for file in (ROOT / "gateway").rglob("*.py") for action in call.findall(file.read_text("utf-8"))}
    template = (ROOT / "gateway/web/console/templates/console/audit.html").read_text("utf-8")
    assert len(logged) > 25
    assert logged - set(re.findall(r'"([\w.-]+)": _\(', template)) == set()
