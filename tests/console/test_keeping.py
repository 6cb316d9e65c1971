"""A browser keeps what was typed, what is shown only once, and the focus."""

import re

from playwright.sync_api import expect

from tests.support.answers import Say
from tests.support.browser import press, say, submit, visiting
from tests.support.gateway import KEY, Gateway, providers_at
from tests.support.topics import Topic, held


def sign_in(page, secret):
    page.get_by_label("Owner key").fill(secret)
    submit(page, "Sign in")


def test_a_new_owner_key_stays_on_show_and_every_tab_goes_on(browser, tmp_path):
    with Gateway(tmp_path, GATEWAY_API_KEY="") as gateway, visiting(browser, gateway, signed_in=False) as page:
        page.on("dialog", lambda dialog: dialog.accept())
        page.goto("/ui/settings")
        sign_in(page, gateway.command("token").stdout.strip())
        other = page.context.new_page()
        other.goto("/ui/keys")

        with page.expect_response(re.compile("/api/v1/topics")) as poll:
            submit(page, "Replace the owner key")

        assert poll.value.status == 200
        expect(page.locator(".issued pre")).to_have_text(gateway.command("token").stdout.strip())
        token = page.locator("meta[name=form-token]").get_attribute("content")
        expect(other.locator("main [name=form_token]")).to_have_value(token)
        submit(page, "Save Limits")
        expect(page.get_by_text("Nothing changed")).to_be_visible()


def test_the_outcome_does_not_cover_a_new_secret(page, gateway):
    gateway.post("/api/v1/keys", {"name": "ada", "budget": 90, "team": "red"}).raise_for_status()
    page.on("dialog", lambda dialog: dialog.accept())
    page.set_viewport_size({"width": 1280, "height": 700})
    page.goto("/ui/keys/ada")
    submit(page, "New secret")
    expect(page.locator(".issued")).to_be_focused()

    outcome, secret = (page.locator(one).bounding_box() for one in ("#outcome", ".issued"))
    assert 0 <= outcome["y"] <= secret["y"] - outcome["height"]


def test_a_form_outlives_its_sign_in(page):
    page.clock.install()
    page.goto("/ui/keys")
    page.get_by_label("Name", exact=True).fill("mei")
    page.context.clear_cookies()
    page.clock.run_for(10_000)
    expect(page.locator("#signed-out")).to_be_visible()
    press(page, "Create key")
    expect(page.locator("#signed-out")).to_be_focused()

    with page.context.expect_page() as opened:
        page.get_by_role("link", name="Sign in again").click()
    sign_in(opened.value, KEY)

    token = opened.value.locator("meta[name=form-token]").get_attribute("content")
    expect(page.locator("main [name=form_token]")).to_have_value(token)
    expect(page.locator("#signed-out")).to_be_hidden()
    submit(page, "Create key")
    expect(page.locator(".issued")).to_contain_text("mei")


def test_a_form_is_sent_once_but_again_after_a_stop_or_a_download(page):
    page.goto("/ui/settings")
    for _ in range(2):
        with page.expect_download():
            press(page, "Download a bundle")
    page.goto("/ui/keys")
    page.get_by_label("Name", exact=True).fill("mei")
    waiting = []
    page.route("**/ui/keys", lambda route: waiting.append(route), times=1)
    button = page.get_by_role("button", name="Create key")
    button.click()
    expect(button).to_have_attribute("aria-busy", "true")
    page.keyboard.press("Escape")
    expect(button).not_to_have_attribute("aria-busy", "true")
    page.unroute_all()

    sent = []
    page.on("request", lambda request: request.method == "POST" and sent.append(request))
    button.evaluate("button => { button.click(); button.click(); }")
    expect(page.locator(".issued")).to_contain_text("mei")
    assert len(sent) == 1


def test_the_focus_follows_a_move_and_a_refusal_and_a_new_language_keeps_the_page(page, gateway, upstream):
    providers = providers_at(upstream, models=["org/Model X"])
    gateway.configure(providers=providers, rules=[{"name": name, "to": "chat:m", "models": name} for name in "abc"])
    page.goto("/ui/routes")
    page.get_by_label("Move c up").focus()
    for focused in ("Move c up", "Move c down", "Move c down", "Move c up"):
        with page.expect_navigation():
            page.keyboard.press("Enter")
        expect(page.get_by_label(focused)).to_be_focused()
    page.goto("/ui/providers/chat")
    with page.expect_navigation():
        page.locator(".mark").first.press("Enter")
    expect(page.locator(".mark.own")).to_be_focused()

    submit(page, "Remove provider")
    expect(page.get_by_role("alert")).to_be_focused()
    expect(page.get_by_role("alert")).to_be_in_viewport()
    submit(page, "简体中文")
    expect(page).to_have_url("/ui/providers/chat")


def test_the_overview_quotes_a_refusal_instead_of_calling_the_gateway_out_of_reach(page):
    page.route("**/overview/now", lambda route: route.fulfill(status=409, body='<p id="refusal">Mend it.</p>'))
    page.goto("/ui")
    expect(page.locator("#offline")).to_have_text("Mend it.")
    expect(page.locator("#offline")).to_be_visible()


def test_a_chats_options_outlive_a_reload_and_count_for_regenerate_and_steer(page, gateway, upstream):
    def asked():
        return upstream.last.body["model"], upstream.last.body["messages"][0]["content"]

    topic = Topic(gateway, models=["chat:small"], title="Options")
    upstream.reply(Say(text=("One",)))
    topic.ask("Count")
    page.goto(f"/ui/chat/{topic.id}")
    model, system = page.get_by_label("Model", exact=True), page.get_by_label("System prompt", exact=True)
    page.get_by_text("System prompt and tools").click()
    model.fill("chat:large")
    system.fill("Be French")
    page.reload()
    expect(system).to_have_value("Be French")

    reply, gate = held(Say(text=("Un", " deux")))
    upstream.reply(reply, Say(text=("Drei",)))
    press(page, "Regenerate")
    expect(page.locator(".prose").last).to_have_text("Un")
    assert asked() == ("large", "Be French")

    model.fill("chat:huge")
    system.fill("Be German")
    say(page, "Go on")
    expect(page.get_by_text("Queued")).to_be_visible()
    gate.set()
    expect(page.locator(".prose").last).to_have_text("Drei")
    assert asked() == ("huge", "Be German")
