"""The page of the secret guard."""

from playwright.sync_api import expect

from tests.support.browser import accessibility_faults
from tests.support.gateway import providers_at
from tests.support.guarding import ENV_FILE, TOKEN


def test_in_the_browser_the_guard_is_set_and_tried(page, gateway, upstream):
    gateway.configure(providers=providers_at(upstream))
    page.on("dialog", lambda dialog: dialog.accept())
    page.goto("/ui/providers")
    page.get_by_role("link", name="Set up the secret guard").click()
    page.get_by_label("For the whole gateway", exact=True).select_option("mask")
    page.get_by_label("For chat").select_option("off")
    with page.expect_navigation():
        page.get_by_role("button", name="Save").click()
    page.get_by_label("Name", exact=True).fill("acme")
    for pattern, shown in (("<b>(", "must be a regular expression"), ("<b>[0-9]{6}", "<b>[0-9]{6}")):
        page.get_by_label("Regular expression").fill(pattern)
        page.get_by_role("button", name="Add the pattern").click()
        expect(page.locator("main")).to_contain_text(shown)
    page.get_by_label("Text", exact=True).fill(f"{ENV_FILE}<b>123456")
    page.get_by_role("button", name="Find secrets").click()
    expect(page.locator("main")).to_contain_text("Line 4, column 1")
    expect(page.get_by_label("Text", exact=True)).to_have_value(f"{ENV_FILE}<b>123456")
    assert TOKEN not in page.content()
    assert accessibility_faults(page) == []
    page.get_by_role("button", name="Remove").click()
    expect(page.locator("main")).to_contain_text("There are none yet.")
    saved = gateway.request("GET", "/api/v1/guard").json()["data"]
    assert (saved["secrets"], saved["providers"], saved["patterns"]) == ("mask", {"chat": "off"}, {})


def test_a_form_without_its_fields_changes_nothing(page, gateway, upstream):
    gateway.configure(providers=providers_at(upstream), guard={"secrets": "block", "ignore": ["jwt"]})
    page.goto("/ui/guard")
    page.evaluate("document.querySelectorAll('main form .fields').forEach(fields => fields.remove())")
    with page.expect_navigation():
        page.get_by_role("button", name="Save").click()
    saved = gateway.request("GET", "/api/v1/guard").json()["data"]
    assert (saved["secrets"], saved["ignore"]) == ("block", ["jwt"])


def test_adding_a_pattern_never_replaces_one(console, gateway):
    gateway.configure(guard={"patterns": {"acme": "acme_[0-9]{8}"}})

    refused = console.post("guard/patterns", form="pattern", name="Acme", patterns="other_[0-9]{8}")

    assert refused.status_code == 409 and "other_[0-9]{8}" in refused.text
    assert gateway.request("GET", "/api/v1/guard").json()["data"]["patterns"] == {"acme": "acme_[0-9]{8}"}
