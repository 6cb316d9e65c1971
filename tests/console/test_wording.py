"""What the pages say, in a browser: no command for what a page can do, no settings path, and one language."""

import re
import tomllib

import pytest
from markupsafe import Markup
from playwright.sync_api import expect

from tests.support.browser import press, visiting
from tests.support.gateway import PROVIDER_KEY, free_port, hello
from tests.support.keys import Key, unused_name
from tests.support.upstream import json_reply

COMMAND = re.compile(r"gatewayctl [a-z]|gateway\.toml")
ENGLISH = re.compile("[A-Za-z]+ [a-z]+")


@pytest.fixture
def providers(upstream):
    table = {"urls": {"chat": upstream.base_url("chat")}, "keys": [PROVIDER_KEY], "listed_models": ["small", "large"]}
    return {"local": table, "spare": table}


@pytest.fixture
def gateway(running, providers):
    running.configure(providers=providers, defaults={"completion": "local:small"}, routes={"t7": "spare:small"})
    running.clear_state()
    return running


@pytest.fixture
def chinese(browser, gateway):
    with visiting(browser, gateway, locale="zh-CN") as page:
        yield page


def said(page, words, tone):
    expect(page.locator(f"#outcome[data-tone={tone}]")).to_contain_text(words)


def form(page, name):
    return page.locator(f'form:has([name=form][value="{name}"])')


def own_models(gateway):
    return tomllib.loads((gateway.home / "gateway.toml").read_text())["providers"]["local"].get("models", {})


def test_a_message_links_the_page_that_does_the_job(page, gateway, providers):
    gateway.configure(providers=providers)
    page.goto("/ui/routes?model=unheard-of")
    notice = page.locator(".notice", has_text="No route for model")
    expect(notice.get_by_role("link", name="Routes")).to_be_visible()
    assert not COMMAND.search(notice.inner_text())

    providers["local"] = providers["local"] | {"models": {"small": {"vision": False, "web_search": False}}}
    gateway.configure(providers={"local": providers["local"]}, defaults={"completion": "local:small"})
    page.goto("/ui/clients")
    gap = page.locator("p", has_text="Set up web search.")
    assert not COMMAND.search(gap.inner_text())
    gap.get_by_role("link").click()
    expect(page).to_have_url(re.compile("/ui/search$"))


def test_a_context_window_is_set_refused_and_cleared_beside_the_price(page, gateway):
    def send(tokens):
        window = form(page, "window-small")
        if not window.get_by_label("Context window").is_visible():
            window.locator("summary").click()
        window.get_by_label("Context window").fill(tokens)
        window.get_by_role("button").click()

    page.goto("/ui/providers/local")
    send("64,000")
    expect(form(page, "window-small")).to_contain_text("Context window: 64,000 tokens")
    assert own_models(gateway) == {"small": {"context_window": 64000}}

    send("lots")
    expect(page.get_by_role("alert")).to_contain_text("Context window must be a whole number")
    assert own_models(gateway) == {"small": {"context_window": 64000}}

    send("")
    expect(form(page, "window-small")).to_contain_text("Context window: unknown")
    assert not own_models(gateway).get("small")


def test_a_refusal_names_no_settings_path(page):
    page.goto("/ui/routes/route?name=t7")
    page.get_by_label("Order").select_option("weighted")
    page.locator("[name=weight]").fill("heavy")
    press(page, "Save")

    expect(page.get_by_role("alert")).to_contain_text("“t7” · Weights")
    assert "routes.t7" not in page.inner_text("main")


def test_a_refusal_beside_its_field_reads_as_a_sentence(page, gateway):
    gateway.post("/api/v1/keys", {"name": (name := unused_name())}).raise_for_status()
    page.goto("/ui/keys")
    field = form(page, "create").locator("[name=name]")
    field.evaluate("field => field.closest('details')?.setAttribute('open', '')")
    field.fill(name)
    field.press("Enter")

    expect(page.get_by_role("alert")).to_have_text(re.compile(f'^The key "{name}" exists'))


def test_each_outcome_has_its_own_words_and_tone(page, upstream):
    def save(target):
        page.goto("/ui/routes/route?name=t7")
        page.get_by_label("Target 1", exact=True).fill(target)
        press(page, "Save")

    save("spare:large")
    said(page, "t7 now goes to spare:large", "good")
    save("spare:large")
    said(page, "Nothing changed", "plain")
    save("spare:lrage")
    said(page, "Did you mean", "warn")

    upstream.default = json_reply({"error": {"message": "Wrong key."}}, 401)
    page.goto("/ui/providers/local")
    press(page, "Fetch models")
    expect(page.get_by_role("alert")).to_contain_text("Wrong key (HTTP 401)")
    expect(page.locator("#outcome[data-tone=good]")).to_have_count(0)


def test_removing_the_provider_of_the_only_default_is_not_green(page):
    page.goto("/ui/providers/local")
    press(page, "Remove provider")
    press(page, "Confirm")

    said(page, 'No default model is left, so requests for "default" will fail.', "warn")


def test_a_conflict_on_a_button_does_not_speak_of_typing(page, gateway, providers):
    page.goto("/ui/providers/local")
    gateway.configure(providers=providers, routes={"other": "spare:large"})
    page.locator("#vision-small").click()

    expect(page.locator(".conflict")).to_contain_text("press the button again")
    expect(page.locator(".conflict")).not_to_contain_text("typing")
    page.locator("#vision-small").click()
    said(page, "Saved the settings of small", "good")


def test_an_mcp_servers_fault_is_all_in_chinese(chinese, gateway, upstream):
    upstream.default = json_reply({}, 401)
    gateway.configure(mcp={"gone": {"url": f"http://127.0.0.1:{free_port()}/mcp"}, "shut": {"url": upstream.url}})
    chinese.goto("/ui/mcp")

    for name, words in {"gone": "无法连接", "shut": "返回了 401。请检查其密钥。"}.items():
        fault = chinese.locator(f"#server-{name} .notice.bad")
        expect(fault).to_contain_text(f"MCP 服务器“{name}”：{words}")
        assert not ENGLISH.search(fault.inner_text())


def test_a_stored_refusal_is_all_in_chinese(chinese, gateway):
    key = gateway.post("/api/v1/keys", {"name": unused_name(), "budget": 1}).json()["data"]["key"]
    body = {"model": "local:small", "messages": [{"role": "user", "content": "Hi"}]}
    record = gateway.record(gateway.post("/v1/chat/completions", body, key=key))
    chinese.goto(f"/ui/logs/{record['id']}")

    fault = chinese.locator("main .notice.bad")
    expect(fault).to_contain_text("local:small 没有已知价格")
    assert not ENGLISH.search(fault.inner_text())
    expect(fault.get_by_role("link")).to_have_attribute("href", "/ui/providers")


@pytest.mark.parametrize("dialect", ["chat", "messages", "responses"])
def test_a_model_apis_error_fits_who_is_asking(gateway, providers, dialect):
    key = Key(gateway.configure(providers=providers))

    def told(model):
        replies = gateway.post(*hello(dialect, model)), key.ask(model, dialect)
        return [reply.json()["error"]["message"] for reply in replies]

    owner, member = told("unheard-of")
    assert "gatewayctl routes set" in owner
    assert "gatewayctl" not in member and "ask the gateway's administrator" in member
    owner, member = told("nope:x")
    assert 'There is no provider "nope".' in owner and "gatewayctl providers list" in owner
    assert 'There is no provider "nope".' in member and "gatewayctl" not in member
    assert "no provider" not in told("llama3:8b")[0]


def test_a_list_of_changes_says_what_a_name_is_and_labels_a_price(console, gateway, providers):
    providers["local"] = providers["local"] | {
        "models": {"small": {"price": {"input": 1, "output": 2, "cache_read": 3}}}
    }
    gateway.configure(providers=providers, mcp={"notes": {"url": providers["local"]["urls"]["chat"]}})

    def changes(path, **form):
        response = console.post(path, **form)
        html = console.get(response.headers["Location"].removeprefix("/ui/")) if response.is_redirect else response.text
        return Markup(re.search('<ul class="entries changes">.*?</ul>', html, re.DOTALL)[0]).striptags()

    priced = changes("providers/local/price", model="small", reset="")
    assert "Provider “local” · Model “small” · Price" in priced
    assert "Input 1, Output 2, Cache read 3" in priced and "cache_read" not in priced
    removed = changes("mcp/notes/remove")
    assert "MCP server “notes”" in removed and "Setting" not in removed


def test_a_chinese_request_page_is_never_half_english(chinese, gateway, providers, upstream):
    def shown(response):
        chinese.goto(f"/ui/logs/{gateway.record(response)['id']}")
        return chinese.locator("main .notice.bad, #timeline .error")

    upstream.default = json_reply({"error": {"message": "<b>Slow</b> down."}}, 400)
    notices = shown(gateway.post(*hello("messages", "local:small")))
    expect(notices.first.locator("q[lang=en]")).to_have_text("<b>Slow</b> down.")
    for notice in notices.all():
        own = notice.inner_text().replace(notice.locator("q[lang=en]").inner_text(), "")
        assert "请求有误" in own and re.findall("[A-Za-z]+", own) == ["local"]

    upstream.default = json_reply({"choices": "none"})
    for (path, body), words in (
        (hello("chat", "nope:x"), "没有路由"),
        (hello("chat", "local:small", messages=7), "必须是数组"),
        (hello("chat", "local:small", messages=[{"role": "user"}]), "messages[0].content: 必须提供"),
        (hello("messages", "local:small"), "服务商“local”：返回的回复不符合其协议"),
    ):
        translated = shown(gateway.post(path, body))
        expect(translated.first).to_contain_text(words)
        expect(translated.locator("q")).to_have_count(0)
