"""A form never loses what was typed, and says no more than is known."""

import re

import pytest
from playwright.sync_api import expect

from tests.console.forms import Console
from tests.support.browser import press, submit
from tests.support.gateway import KEY


@pytest.fixture
def gateway(running):
    """Has no providers."""
    return running


@pytest.fixture
def page(browser, gateway):
    """Unlike the usual one, it may lose its connection."""
    with browser.new_context(base_url=gateway.url) as context:
        context.set_default_timeout(15_000)
        context.request.post("/ui/sign-in", form={"secret": KEY})
        yield context.new_page()


def test_typing_outlasts_another_form_a_refusal_and_a_lost_connection(page):
    page.goto("/ui/settings")
    secret, retries = page.locator("[name=password]"), page.locator("[name=retries]")
    secret.fill("a long secret")
    retries.fill("many")
    page.get_by_label("Days to keep records").fill("12")
    submit(page, "Save Log and retention")
    expect(page.locator("#outcome .good")).to_be_in_viewport()
    submit(page, "Save Limits")
    expect(retries).to_have_attribute("aria-invalid", "true")
    assert (secret.input_value(), "a long secret" in page.content()) == ("a long secret", False)

    retries.fill("3")
    page.context.set_offline(True)
    press(page, "Save Limits")
    expect(page.locator("[data-failure]")).to_contain_text("may or may not have been done")
    assert (secret.input_value(), retries.input_value()) == ("a long secret", "3")


def test_an_earlier_success_is_not_shown_beside_a_lost_connection(page):
    page.goto("/ui/settings")
    page.locator("[name=retries]").fill("5")
    submit(page, "Save Limits")
    expect(page.locator("#outcome .good")).to_be_visible()
    page.context.set_offline(True)
    press(page, "Save Limits")
    expect(page.locator("[data-failure]")).to_be_visible()
    expect(page.locator("#outcome")).to_have_count(0)


def test_a_sign_in_that_ends_unnoticed_costs_no_typing(page):
    page.goto("/ui/keys")
    page.get_by_label("Name", exact=True).fill("late")
    page.route(re.compile("/api/v1/|/glance"), lambda route: route.abort())  # no poll finds it out first
    page.context.clear_cookies()
    with page.expect_response("**/ui/keys") as posted:
        press(page, "Create key")
    assert posted.value.status == 401
    expect(page.locator("#signed-out")).to_be_focused()
    expect(page.get_by_label("Name", exact=True)).to_have_value("late")


def test_the_guards_test_text_never_goes_into_the_browsers_storage(page):
    page.add_init_script("Storage.prototype.setItem = (_, value) => console.log(value)")
    stored = []
    page.on("console", lambda message: stored.append(message.text))
    page.goto("/ui/guard")
    page.locator("#guard-text").fill("my dummy secret")
    page.locator("[name=secrets]").select_option("block")
    submit(page, "Save")
    expect(page.locator("#outcome .next")).to_have_attribute("href", "/ui/guard#guard-text")
    expect(page.locator("#guard-text")).to_have_value("my dummy secret")
    assert "dummy" not in "".join(stored)


def test_a_snippet_is_copied_where_the_browser_has_no_clipboard_api(page):
    page.add_init_script("delete Navigator.prototype.clipboard")
    page.goto("/ui/settings/sso")
    press(page, "Copy")
    expect(page.get_by_role("button", name="Copied")).to_be_visible()
    page.locator("[name=issuer]").press("Control+V")
    expect(page.locator("[name=issuer]")).to_have_value(page.locator(".snippet pre").inner_text())


def test_removing_what_another_tab_has_removed_says_so(page, gateway):
    console = Console(gateway)
    console.saves("budgets", kind="gateway", budget="5", budget_period="monthly", budget_action="block")
    page.goto("/ui/budgets")
    console.post("budgets/remove", holder="gateway")
    page.on("dialog", lambda dialog: dialog.accept())
    page.locator(".holders summary").click()
    submit(page, "Remove the budget")
    expect(page.locator("#outcome .bad")).to_contain_text("has no budget.")


def test_disabling_or_enabling_a_person_again_claims_no_change(gateway):
    console = Console(gateway)
    console.post("people", name="ada")
    for action in ("disable", "enable"):
        places = [console.post(f"people/ada/{action}").headers["Location"] for _ in range(2)]
        assert ["Nothing changed" in console.get(place.removeprefix("/ui/")) for place in places] == [False, True]


def test_a_new_secret_outlasts_the_theme_and_the_language(page):
    page.goto("/ui/keys")
    page.get_by_label("Name", exact=True).fill("once")
    page.get_by_role("button", name="Create key").dblclick()
    secret = page.locator(".issued pre").inner_text()
    submit(page, "Dark")
    submit(page, "简体中文")
    expect(page.locator("html")).to_have_attribute("lang", "zh-Hans")
    expect(page.locator(".issued pre")).to_have_text(secret)


def test_a_conflict_shows_the_other_change_and_keeps_both(page, gateway):
    gateway.post("/api/v1/keys", {"name": "shared"}).raise_for_status()
    other = page.context.new_page()
    for tab, field, value in ((page, "concurrency", "4"), (other, "requests_per_minute", "77")):
        tab.goto("/ui/keys/shared")
        tab.locator(f"[name={field}]").fill(value)
    submit(other, "Save changes")
    submit(page, "Save changes")
    expect(page.locator(".conflict tbody")).to_contain_text("77")
    submit(page, "Save changes")
    key = gateway.request("GET", "/api/v1/keys/shared").json()["data"]
    assert (key["concurrency"], key["requests_per_minute"]) == (4, 77)


def test_a_form_that_is_too_large_gets_a_page(gateway):
    reply = Console(gateway).post("settings", form="x" * 2**21)
    assert (reply.status_code, "at most 1 MiB" in reply.text, "<main" in reply.text) == (413, True, True)
