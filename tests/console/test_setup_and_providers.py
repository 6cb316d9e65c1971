"""Quick setup and the providers' pages in a browser: neither is green while requests would fail."""

import tomllib

import pytest
from playwright.sync_api import expect

from tests.console.forms import Console
from tests.support.answers import Say
from tests.support.browser import listing, press, visiting
from tests.support.gateway import PROVIDER_KEY, hello
from tests.support.upstream import json_reply

REFUSAL = json_reply({"error": {"message": "Wrong key."}}, 401)
DOWN = json_reply({"error": {"message": "Starting up."}}, 503)


@pytest.fixture
def gateway(running):
    running.configure().clear_state()
    return running


@pytest.fixture(scope="module")
def page(browser, running):
    with visiting(browser, running) as page:
        yield page


def taking_one_key(*models):
    def reply(sent):
        return listing(*models)(sent) if sent.headers.get("authorization") == f"Bearer {PROVIDER_KEY}" else REFUSAL

    return reply


def local(upstream, **table):
    own = {"urls": {"chat": upstream.base_url("chat")}, "keys": [PROVIDER_KEY], "default_model": "small"}
    return {"local": own | {"listed_models": ["small", "large"]} | table}


def add(page, upstream, key=PROVIDER_KEY, name="local"):
    page.goto("/ui/setup")
    page.get_by_label("API key").fill(key)
    page.get_by_text("Own server, name and model").click()
    page.get_by_label("Base URL").fill(upstream.base_url("chat"))
    page.get_by_label("Name", exact=True).fill(name)
    press(page, "Add provider")


def outcome(page, words, tone):
    expect(page.locator(f"#outcome[data-tone={tone}]")).to_contain_text(words)


def target_of_default(gateway):
    return gateway.post(*hello("chat", "default")).headers.get("X-Gateway-Target")


def saved(gateway):
    return tomllib.loads((gateway.home / "gateway.toml").read_text())


def test_a_provider_whose_first_fetch_failed_gets_defaults_and_only_then_ends_green(page, gateway, upstream):
    upstream.default = DOWN
    add(page, upstream)
    outcome(page, "Starting up", "warn")
    upstream.default = listing("small")
    press(page, "Send the requests")
    expect(page.locator("#trial")).to_contain_text('The gateway refused "default" with HTTP 404')
    expect(page.locator("#trial .verdicts a").first).to_have_attribute("href", "/ui/routes/default?name=completion")
    assert page.locator(".reached").count() == 0

    press(page, "Fetch models")
    outcome(page, "now go to local:small", "good")
    press(page, "Send the requests")
    expect(page.locator("#trial.reached")).to_contain_text("The gateway is ready")
    assert (gateway.record()["status"], target_of_default(gateway)) == ("ok", "local:small")


def test_a_typed_model_that_answers_becomes_the_default_of_a_server_with_no_list(page, gateway, upstream):
    upstream.default = lambda sent: json_reply({}, 404) if sent.method == "GET" else DOWN
    add(page, upstream)
    outcome(page, "Added local", "warn")
    upstream.reply(Say())
    page.get_by_label("Model", exact=True).fill("smol")
    press(page, "Run the test")
    expect(page.locator("#outcome")).to_contain_text("now go to local:smol")
    assert saved(gateway)["defaults"]["completion"] == "local:smol"


def test_a_refused_key_is_red_until_it_is_replaced(page, gateway, upstream):
    upstream.default = taking_one_key("small")
    add(page, upstream, key="sk-a-wrong-key-0123456789")
    notices = page.locator("main .notice:visible")
    for is_retry, lead in enumerate(("local was saved", "still gives no list")):
        if is_retry:
            press(page, "Try again")
        outcome(page, lead, "bad")
        expect(notices).to_have_count(1)
        assert [notices.inner_text().count(words) for words in ("401", "Give it a key that works")] == [1, 1]
    page.goto("/ui/setup")
    expect(notices).to_have_count(1)
    expect(page.locator("#key")).to_contain_text("the key is refused")
    assert page.locator(".reached, #key .badge.good").count() == 0

    page.get_by_label("Another key, in its place").fill(PROVIDER_KEY)
    press(page, "Try again")
    expect(page.locator("#key.reached .badge.good")).to_be_visible()
    assert target_of_default(gateway) == "local:small"


def test_a_key_that_was_not_active_yet_turns_green_when_it_is_tried_again(page, upstream, gateway):
    upstream.default = REFUSAL
    add(page, upstream)
    outcome(page, "the key is refused", "bad")
    upstream.default = listing("small")
    press(page, "Try again")
    expect(page.locator("#key.reached .badge.good")).to_be_visible()


def test_a_refused_form_never_adds_a_provider_without_its_key(browser, page, gateway, upstream):
    upstream.default = taking_one_key("small")
    with visiting(browser, gateway, java_script_enabled=False) as plain:
        add(plain, upstream, name="")
        expect(plain.locator(".error")).to_contain_text("Give this provider a name")
        plain.get_by_label("Name", exact=True).fill("local")
        press(plain, "Add provider")
        expect(plain.locator(".error")).to_contain_text("Paste the key again")
        assert "providers" not in saved(gateway)
        plain.get_by_label("Add it without a key").check()
        press(plain, "Add provider")
        outcome(plain, "its requests would fail", "bad")

    gateway.configure()
    add(page, upstream, name="")
    expect(page.locator(".error")).to_contain_text("Give this provider a name")
    page.get_by_label("Name", exact=True).fill("local")
    press(page, "Add provider")
    outcome(page, "Added local", "good")


def test_the_last_step_asks_for_the_agents_own_names_in_its_dialect(page, gateway, upstream):
    missing = json_reply({"error": {"message": "The model `large` does not exist", "code": "model_not_found"}}, 404)
    upstream.default = lambda sent: missing if sent.body["model"] == "large" else Say()(sent)
    routes = {"claude-*": "local:small", "claude-haiku-*": "local:large"}
    gateway.configure(providers=local(upstream), defaults={"completion": "local:small"}, routes=routes)
    page.goto("/ui/setup")
    press(page, "Apply Claude Code")
    expect(page.locator("#agents.reached")).to_be_visible()
    gateway.clear_log()
    press(page, "Send the requests")

    failed = page.locator("#trial li", has=page.locator(".badge.bad"))
    expect(failed).to_contain_text('"claude-haiku-4-5" went to local:large, which failed with HTTP 404')
    assert (failed.get_by_role("link").count(), page.locator("#trial.reached").count()) == (1, 0)
    sent = {(one["key"], one["client_dialect"]) for one in gateway.log_lines() if "attempts" in one}
    assert sent == {("owner", "chat"), ("claude", "messages")}
    press(page, "Restore Claude Code")
    expect(page.locator("#agents.reached")).to_have_count(0)


def test_default_model_changes_where_default_goes_and_a_typo_is_remarked(page, gateway, upstream):
    upstream.default = listing()
    gateway.configure(providers=local(upstream), defaults=dict.fromkeys(("completion", "reasoning"), "local:small"))
    page.goto("/ui/providers/local")
    page.get_by_label("Default model").fill("lagre")
    press(page, "Save changes")
    outcome(page, 'local does not list "lagre". Did you mean "large"?', "warn")
    page.get_by_label("Default model").fill("large")
    press(page, "Save changes")
    outcome(page, "Saved the connection", "good")
    assert (target_of_default(gateway), saved(gateway)["defaults"]["reasoning"]) == ("local:large", "local:large")


def test_saving_one_price_row_keeps_the_typing_of_another(page, gateway, upstream):
    gateway.configure(providers=local(upstream))
    page.goto("/ui/providers/local")
    rows = [page.get_by_role("group", name=name, exact=True) for name in ("small", "large")]
    for row in rows:
        row.get_by_label("Input").fill("3")
        row.get_by_label("Output").fill("4")
    for row, name in zip(rows, ("small", "large"), strict=True):
        expect(row.get_by_label("Output")).to_have_value("4")
        row.get_by_role("button", name="Save").click()
        outcome(page, f"Saved the price of local:{name}", "good")


def test_a_key_cannot_be_added_twice_and_fetching_tries_every_key(page, gateway, upstream):
    upstream.default = taking_one_key("small", "large", "new")
    gateway.configure(providers=local(upstream, keys=["sk-a-revoked-key-0123456789"]))
    page.goto("/ui/providers/local")
    page.get_by_label("Another key").fill(PROVIDER_KEY)
    press(page, "Add key")
    outcome(page, "Added the key", "good")
    page.get_by_label("Another key").fill(f" {PROVIDER_KEY} ")
    press(page, "Add key")
    expect(page.locator(".error")).to_contain_text("has this key already, as key 2")

    press(page, "Fetch models")
    outcome(page, "Key 1 did not work", "warn")
    table = saved(gateway)["providers"]["local"]
    assert (len(table["keys"]), list(table["listed_models"])) == (2, ["small", "large", "new"])


def test_removing_a_provider_says_what_depends_on_it(page, gateway, upstream):
    gateway.configure(providers=local(upstream), defaults={"completion": "local:small"}, routes={"fast": "local:small"})
    gateway.post("/api/v1/keys", {"name": "ci", "models": ["local:small"]}).raise_for_status()
    page.goto("/ui/providers/local")
    press(page, "Remove provider")
    for words in ("Route fast", "Default route completion", "all its requests will fail"):
        expect(page.locator("#confirm")).to_contain_text(words)
    press(page, "Confirm")
    outcome(page, "Removed local", "warn")
    outcome(page, "No provider is left, so every request will fail.", "warn")


def test_an_empty_form_of_limits_changes_nothing(gateway, upstream):
    gateway.configure(providers=local(upstream))
    assert Console(gateway).saves("providers/local/limits")["providers"] == local(upstream)
