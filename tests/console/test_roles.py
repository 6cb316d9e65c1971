"""The console as each role meets it, in the browser."""

import re
from contextlib import contextmanager

import pytest
from playwright.sync_api import expect

from gateway.admin import keys, users
from gateway.installation import Installation
from gateway.settings.home import Home
from tests.console.forms import Console
from tests.support.browser import accessibility_faults, press, say, submit, visiting
from tests.support.company import add_team, company_gateway
from tests.support.gateway import hello, wait_for
from tests.support.signed_in import person_session, sign_in_page
from tests.support.upstream import Upstream

PHONE = {"width": 390, "height": 844}


@pytest.fixture(scope="module")
def gateway(tmp_path_factory):
    with Upstream() as upstream, company_gateway(tmp_path_factory.mktemp("roles"), upstream, "red") as gateway:
        add_team(gateway, "red", 500)
        for name, role in (("auditor", "read-only"), ("chief", "admin")):
            users.create_user(Installation(Home(gateway.home)), name, {"role": role})
        yield gateway


@contextmanager
def as_person(browser, gateway, name, **options):
    with visiting(browser, gateway, signed_in=False, **options) as page:
        sign_in_page(page, gateway, name).goto("/ui")
        yield page


def follow(page, name):
    page.get_by_role("link", name=name, exact=True).first.click()


def sections(page):
    return [name.strip() for name in page.locator(".side nav a").all_inner_texts()]


def test_a_member_sees_their_budget_chats_at_their_own_cost_and_manages_their_keys(browser, gateway):
    with as_person(browser, gateway, "red-dev") as page:
        expect(page.locator(".who")).to_contain_text("red-dev Member")
        expect(page.locator("#own-budgets li")).to_contain_text(["red-dev", "Team red"])
        assert set(sections(page)) == {"Overview", "Chat", "Logs", "Reports", "Keys", "Clients"}

        follow(page, "Chat")
        page.get_by_label("Model", exact=True).fill("fast")
        say(page, "Hi")
        expect(page.locator("#progress")).to_have_text("The answer is complete.")
        record = gateway.record()
        assert (record["key"], record["user"], record["team"]) == ("user:red-dev", "red-dev", "red")

        follow(page, "Clients")
        expect(page.locator("main")).to_contain_text(f"gatewayctl login {gateway.url}")
        assert page.locator("main form[method=post]").count() == 0

        follow(page, "Keys")
        assert page.locator("[name=role] option").all_text_contents() == ["Client", "Member"]
        page.get_by_label("Name", exact=True).fill("my-script")
        submit(page, "Create key")
        first = page.locator(".issued pre").inner_text()
        follow(page, "my-script")
        page.on("dialog", lambda dialog: dialog.accept())
        submit(page, "New secret")
        second = page.locator(".issued pre").inner_text()
        assert [gateway.post(*hello("chat", "fast"), key=key).status_code for key in (first, second)] == [401, 200]
        submit(page, "Revoke")
        assert gateway.post(*hello("chat", "fast"), key=second).status_code == 401

        assert page.goto("/ui/settings").status == 403
        expect(page.get_by_role("alert")).to_contain_text("Your role, Member, may not open this page.")


def test_a_team_admin_adds_edits_invites_disables_and_enables_a_person_on_a_phone(browser, gateway):
    with as_person(browser, gateway, "red-lead", viewport=PHONE) as page:
        page.on("dialog", lambda dialog: dialog.accept())
        follow(page, "People")
        assert page.locator(".entries strong").all_inner_texts() == ["red-dev", "red-lead"]
        page.get_by_label("Name", exact=True).fill("O'Neil+x@example.com")
        page.get_by_label("Teams").fill("blue")
        submit(page, "Add person")
        expect(page.get_by_label("Teams")).to_have_attribute("aria-invalid", "true")
        page.get_by_label("Teams").fill("red")
        submit(page, "Add person")
        page.get_by_label("Budget in US dollars").fill("20")
        submit(page, "Save changes")
        expect(page.locator(".facts")).to_contain_text("/ $20.00")
        assert accessibility_faults(page) == []
        assert page.evaluate("document.documentElement.scrollWidth") <= PHONE["width"]

        submit(page, "Make an invitation link")
        code = {"code": page.locator(".issued pre").inner_text().partition("/ui/invitation#")[2]}
        assert "You are invited" in gateway.request("POST", "/ui/invitation", key=None, data=code).text
        submit(page, "Withdraw the open link")
        expect(page.get_by_role("button", name="Withdraw the open link")).to_have_count(0)
        assert "You are invited" not in gateway.request("POST", "/ui/invitation", key=None, data=code).text

        submit(page, "Disable")
        expect(page.locator(".facts")).to_contain_text("Disabled")
        submit(page, "Enable")
        follow(page, "Create a key")
        page.get_by_label("Name", exact=True).fill("theirs")
        submit(page, "Create key")
        assert keys.get_key(Installation(Home(gateway.home)), "theirs")["user"] == "o'neil+x@example.com"

        page.goto("/ui/people/red-lead")
        assert page.locator("main form").count() == 0


def test_people_reach_their_own_batches_and_files_and_a_team_admin_the_teams_batches(browser, gateway):
    batches = {one["key"]: one["record"] for one in gateway.request("GET", "/api/v1/batches").json()["data"]}
    with as_person(browser, gateway, "red-dev") as page:
        page.on("dialog", lambda dialog: dialog.accept())
        follow(page, "Logs")
        follow(page, "Batches")
        expect(page.locator("tbody td:nth-child(3)")).to_contain_text(["red-client", "red-member"])
        page.get_by_role("button", name="Cancel the batch").first.click()
        expect(page.locator("tbody tr").first).to_contain_text("cancel")

        follow(page, "Keys")
        expect(page.get_by_role("link", name="owner key")).to_have_count(0)
        follow(page, "red-member")
        follow(page, "Files and conversations")
        expect(page.get_by_role("button", name="Forget")).to_have_count(0)
        page.get_by_role("button", name="Delete conv").click()
        expect(page.locator("tbody td:nth-child(2)")).to_have_text(["File"])

    member, lead = (person_session(gateway, name) for name in ("red-dev", "red-lead"))
    for action in ("check", "cancel"):
        assert member.post(f"{gateway.url}/ui/batches/{batches['red-team-admin']}/{action}").status_code == 404
    assert member.post(f"{gateway.url}/ui/keys/red-member/resources?all=1&forget=1").status_code == 403
    assert all(key in lead.get(f"{gateway.url}/ui/batches").text for key in batches)
    assert "/resources" not in lead.get(f"{gateway.url}/ui/keys/red-member").text
    assert lead.get(f"{gateway.url}/ui/keys/red-member/resources").status_code == 403


def test_a_conflict_over_a_person_shows_the_other_change_and_keeps_both(browser, gateway):
    here = Installation(Home(gateway.home))
    users.create_user(here, "shared", {"teams": ["red"], "budget": 10})
    with as_person(browser, gateway, "red-lead") as page:
        other = page.context.new_page()
        for tab in (page, other):
            tab.goto("/ui/people/shared")
        other.get_by_label("Budget in US dollars").fill("20")
        submit(other, "Save changes")
        page.locator("[name=models]").fill("fast")
        press(page, "Save changes")
        expect(page.get_by_role("alert").first).to_be_visible()
        expect(page.get_by_label("Budget in US dollars")).to_have_value("20")
        assert not users.get_user(here, "shared")["models"]
        submit(page, "Save changes")
    person = users.get_user(here, "shared")
    assert (person["models"], person["budget"]["amount"]) == (["fast"], 20)


def test_a_team_admins_form_shows_the_limits_that_a_new_person_inherits(browser, gateway):
    terms = {"role": "team-admin", "teams": ["grey"], "budget": 70, "concurrency": 3}
    users.create_user(Installation(Home(gateway.home)), "grey-lead", terms)
    with as_person(browser, gateway, "grey-lead") as page:
        follow(page, "People")
        expect(page.get_by_label("Budget in US dollars")).to_have_attribute("placeholder", "$70.00 · Monthly")
        expect(page.get_by_label("Requests at once")).to_have_attribute("placeholder", "3")
        page.get_by_label("Name", exact=True).fill("grey-dev")
        with page.expect_navigation():
            page.get_by_role("button", name="Add person").dblclick()
        expect(page.locator(".facts")).to_contain_text("/ $70.00")
        expect(page.get_by_label("Requests at once")).to_have_value("3")


def test_a_spent_budget_is_explained_in_chinese_in_the_chat_and_on_the_requests_page(browser, gateway):
    users.create_user(Installation(Home(gateway.home)), "thrifty", {"budget": 0.25})
    with as_person(browser, gateway, "thrifty", locale="zh-CN") as page:
        page.goto("/ui/chat")
        page.locator("[name=model]").fill("fast")
        for count in (1, 2):
            page.locator("[name=text]").fill("Hi")
            page.keyboard.press("Enter")
            expect(page.locator(".answer footer")).to_have_count(count)
            expect(page.locator("#thread[data-busy]")).to_have_count(0)
        words = re.compile(r"用户“thrifty”的每月预算为 \$0.25.已花费 \$0.30。\s*预算将于")
        expect(page.locator(".answer .notice")).to_contain_text(words)
        request = page.locator(".answer footer a").last.get_attribute("href")
        wait_for(lambda: page.goto(request).ok)
        expect(page.locator("main .notice.bad")).to_contain_text(words)


def test_a_short_conversations_chart_names_each_turn_once(browser, gateway):
    (record, *_) = gateway.request("GET", "/api/v1/logs?key_name=red-member&model=fast").json()["data"]
    with as_person(browser, gateway, "red-dev") as page:
        page.goto(f"/ui/logs/{record['id']}")
        follow(page, "Its conversation")
        expect(page.locator(".plot text", has_text="Turn")).to_have_text(["Turn 1"])


def test_read_only_sees_every_page_and_no_way_to_change_one(browser, gateway):
    pages = ["providers", "providers/gpt", "providers/gpt/price?model=small", "routes", "search", "keys", "batches"]
    pages += ["keys/red-ci", "people", "people/red-dev", "clients", "knowledge", "audit", "settings"]
    with as_person(browser, gateway, "auditor") as page:
        assert "Chat" not in sections(page)
        links = set()
        for path in pages:
            assert page.goto(f"/ui/{path}").ok, path
            assert page.locator("main form[method=post], .locked button:not(.mark):visible").count() == 0, path
            links.update(page.locator("a[href^='/ui']").evaluate_all("all => all.map(one => one.href)"))
        expect(page.get_by_label("Retries")).to_have_value("0")
        assert [link for link in links if not page.request.get(link).ok] == []


def test_saving_a_persons_key_leaves_it_following_the_person(gateway):
    here, console = Installation(Home(gateway.home)), Console(gateway)
    users.create_user(here, "mover", {"models": ["fast"], "teams": ["green"]})
    keys.create_key(here, "movers", {"user": "mover"})
    seen = console.get("keys/movers").partition('name="seen" value="')[2].partition('"')[0]

    assert console.post("keys/movers", seen=seen, models="fast", team="green", concurrency="2").status_code == 303
    users.edit_user(here, "mover", {"models": ["either"]})
    key = keys.get_key(here, "movers")
    assert (key["models"], key["concurrency"], key["status"]) == (["either"], 2, "active")


def test_only_those_who_may_read_the_settings_are_told_of_their_fault(gateway):
    file, sessions = gateway.home / "gateway.toml", [person_session(gateway, name) for name in ("auditor", "red-lead")]
    good = file.read_text()
    file.write_text(good + "\n[mistyped]\n")
    try:
        pages = [session.get(f"{gateway.url}/ui") for session in sessions]
    finally:
        file.write_text(good)
    assert [(page.status_code, "mistyped" in page.text) for page in pages] == [(200, True), (200, False)]


def test_an_administrator_is_not_offered_the_owners_password(gateway):
    assert 'name="password"' in Console(gateway).get("settings")
    assert 'name="password"' not in person_session(gateway, "chief").get(f"{gateway.url}/ui/settings").text


def test_a_new_person_gets_the_newcomers_budget_that_the_form_shows_unless_told_none(gateway):
    here, console = Installation(Home(gateway.home)), Console(gateway)
    default = {"budgets": {"new_users": {"amount": 25, "period": "weekly"}}}
    assert gateway.request("PATCH", "/api/v1/settings", json=default).ok

    assert 'placeholder="$25.00 · Weekly"' in console.get("people")
    for name, budget in (("usual", ""), ("free", "none")):
        assert console.post("people", name=name, budget=budget).status_code == 303
    assert users.get_user(here, "usual")["budget"]["period"] == "weekly"
    assert users.get_user(here, "free")["budget"] is None
