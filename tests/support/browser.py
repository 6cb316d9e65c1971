"""The console in a real Chromium, which may reach nothing but the gateway."""

from contextlib import contextmanager

from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import expect, sync_playwright

from tests.support import outside
from tests.support.answers import Say
from tests.support.gateway import KEY
from tests.support.upstream import json_reply

_PATIENCE_MS = 30_000
_FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--disable-background-networking",
    "--disable-component-update",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


@contextmanager
def chromium():
    expect.set_options(timeout=_PATIENCE_MS)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=outside.program("chromium"), args=_FLAGS)
        yield browser
        browser.close()


@contextmanager
def visiting(browser, gateway, signed_in=True, also=(), **options):
    """A page of a new browser profile. A script error or a request to a host not in `also` fails the test."""
    faults = []
    with browser.new_context(base_url=gateway.url, **options) as context:
        context.set_default_timeout(_PATIENCE_MS)
        context.on("weberror", lambda error: faults.append(str(error.error)))
        context.on("console", lambda message: _is_fault(message) and faults.append(message.text))
        own = (gateway.url, *also, "data:", "blob:")
        context.on("request", lambda request: request.url.startswith(own) or faults.append(request.url))
        if signed_in:
            assert context.request.post("/ui/sign-in", form={"secret": KEY}, max_redirects=0).status == 303
        yield context.new_page()
    assert faults == []


def _is_fault(message):
    """The browser also reports the status of a form that was rightly refused, and a connection that a test cut."""
    if "ERR_INTERNET_DISCONNECTED" in message.text:
        return False
    return message.type == "error" and "responded with a status of 4" not in message.text.replace("404", "")


def listing(*models):
    """A provider's replies: these models when they are fetched, and otherwise a greeting."""
    return lambda sent: json_reply({"data": [{"id": one} for one in models]}) if sent.method == "GET" else Say()(sent)


def press(page, name):
    page.get_by_role("button", name=name, exact=True).click()


def submit(page, name):
    """Presses a form's button, and waits until the page that follows has run its scripts."""
    with page.expect_navigation():
        press(page, name)


def say(page, text):
    page.get_by_label("Message", exact=True).fill(text)
    page.keyboard.press("Enter")


def accessibility_faults(page):
    page.wait_for_load_state()
    found = Axe().run(page).response["violations"]
    serious = [fault for fault in found if fault["impact"] in ("serious", "critical")]
    return [(fault["id"], node["html"]) for fault in serious for node in fault["nodes"]]


def hidden_sideways(page):
    """How many pixels the page and each of its tables hide to the side, where they hide any."""
    return page.locator("html, .scroll").evaluate_all(
        "all => all.map(e => e.scrollWidth - e.clientWidth).filter(Boolean)"
    )
