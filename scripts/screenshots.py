"""Takes the README's picture of the console, on a throw-away gateway with a made-up month and a scripted provider.

Run it as `python -m scripts.screenshots`, with the test tools and Chromium installed. With --all FOLDER it also saves
every page there, empty and filled, in both themes and at both widths. It then fails if a page scrolls sideways, or if
the console has a page that it did not visit.
"""

import argparse
import random
import re
import sys
import tempfile
import time
from collections.abc import Iterator
from decimal import Decimal
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from gateway.installation import Installation
from gateway.neutral.usage import Usage
from gateway.settings.home import Home
from gateway.usage.billing import add_up
from gateway.usage.rates import Rates
from gateway.usage.record import AttemptRecord, Charge, Record
from tests.support.answers import Say
from tests.support.batch_provider import BatchProvider
from tests.support.batching import Maker
from tests.support.browser import chromium, listing, press, submit, visiting
from tests.support.gateway import ROOT, Gateway, hello
from tests.support.mcp_server import mcp_server
from tests.support.signed_in import sign_in_page
from tests.support.topics import Topic
from tests.support.upstream import Upstream, json_reply
from tests.support.url_map import all_routes

#: Each target's share of the requests, and its price for a million tokens of input.
TARGETS = {
    "anthropic:claude-sonnet-4-5": (5, "3"),
    "openai:gpt-5": (3, "1.25"),
    "deepseek:deepseek-chat": (4, "0.28"),
    "anthropic:claude-haiku-4-5": (3, "1"),
}
KEYS = {"ada": 5, "grace": 3, "ci": 2, "owner": 1}
#: The pages that are saved twice: before there is anything to list, and after.
LISTS = (
    *("setup", "logs", "reports", "batches", "providers", "search", "guard", "routes", "response-cache"),
    *("keys", "budgets", "people", "mcp", "knowledge", "audit"),
)
PAGES = {name: f"/{name}" for name in (*LISTS, "clients", "settings")} | {
    "overview": "?period=30d",
    "provider": "/providers/anthropic",
    "price": "/providers/anthropic/price?model=claude-sonnet-4-5",
    "confirm": "/providers/deepseek",
    "routes": "/routes?model=claude-opus-4",
    "route": "/routes/route?name=coder",
    "rule": "/routes/rule?name=2",
    "default": "/routes/default?name=completion",
    "endpoint": "/routes?at=team",
    "key": "/keys/ada",
    "issued": "/keys/grace",
    "person": "/people/lin",
    "import": "/users/import",
    "sso": "/settings/sso",
    "refused": "/settings",
}
#: The pages that the owner, who is no person, has no use for.
MEMBER_PAGES = {"member-overview": "", "password": "/password", "login": "/login"}
#: The addresses that give a part of a page, a file or a redirect.
NOT_PAGES = re.compile(r"/ui/(static/|sso/|overview/|glance|<path|.*/(misses|answers)$)")
#: The field to fill in before the button is pressed, and its text.
TYPED = {"refused": ("[name=port]", "eighty"), "guard": ("#guard-text", f"export TOKEN=acme_{'0f' * 16}")}
#: The button to press first, on pages that then show results.
PRESSED = {
    "refused": "form:has([name=port]) button",
    "clients": "[name=apply][value=claude]",
    "issued": "form:has([name=form][value=end]) button >> nth=0",
    "provider": "form[action$='/test'] button",
    "confirm": "form[action*='/remove'] button",
    "guard": "form[action$='/test'] button",
    "search": "form[action$='/test'] button",
    "settings": "form[action$='/check'] button >> nth=0",
}
ANSWER = """Use **exponential backoff** with jitter, and honour `Retry-After`.

```python
for attempt in range(5):
    sleep(uniform(0, 2**attempt))
```

| Status | Tries |
|---|--:|
| 429 | 5 |
| 400 | 1 |"""


def month() -> Iterator[Record]:
    dice, now = random.Random(4), time.time()
    for day in range(31):
        quiet = time.localtime(now - day * 86400).tm_wday > 4
        cached, failing = dice.uniform(0.7, 0.92), 0.05 if day == 9 else 0.008
        for _ in range(int(dice.uniform(170, 260) * (0.35 if quiet else 1) * (1 - day / 70))):
            (target,) = dice.choices(list(TARGETS), [share for share, _ in TARGETS.values()])
            (key,), price = dice.choices(list(KEYS), list(KEYS.values())), Decimal(TARGETS[target][1])
            provider, model = target.split(":")
            prompt, took = dice.randrange(4000, 120_000), dice.lognormvariate(8.3, 0.5)
            usage = Usage(prompt, dice.randrange(100, 4000), int(prompt * cached))
            rates = Rates.filled(price, price * 5, price / 10, price, None)
            at = now - (day + dice.random()) * 86400
            record = Record(f"req_{dice.getrandbits(96):024x}", at, key, "/", "claude-cli/2.1.0", "messages")
            record.provider, record.model, record.duration_ms, record.first_token_ms = provider, model, took, took / 6
            record.status, record.http_status = ("error", 529) if dice.random() < failing else ("ok", 200)
            record.team = "platform" if key in ("ada", "grace") else None
            record.set_usage(usage, estimated=False)
            record.attempts = [AttemptRecord(target, "chat", record.status, record.http_status, took)]
            record.charges = [Charge(1, provider, model, usage, rates, rates.cost(usage))]
            add_up(record)
            yield record


def settle(gateway: Gateway, upstream: Upstream, tools_url: str) -> None:
    providers: dict[str, Any] = {}
    for provider, model in (target.split(":") for target in TARGETS):
        table = {"urls": {"chat": upstream.base_url("chat")}, "keys": ["made-up"], "default_model": model}
        providers.setdefault(provider, table).setdefault("models", {})[model] = {}
    providers["openai"]["urls"]["responses"] = upstream.base_url("responses")
    sonnet, gpt, deepseek, haiku = TARGETS
    gateway.configure(
        server={"payloads": True},
        providers=providers,
        routes={"coder": [gpt, deepseek], "claude-*": ["anthropic:*", deepseek], "gpt-*": "openai:*"},
        rules=[{"name": "screenshots", "scene": "images", "to": sonnet}, {"name": "ci", "keys": ["ci"], "to": haiku}],
        defaults={"completion": [sonnet, gpt], "background": haiku},
        endpoints={"team": {}},
        mcp={"notes": {"url": tools_url}},
        search={"engine": "searxng", "url": upstream.url},
        guard={"secrets": "mask", "patterns": {"acme_token": "acme_[0-9a-f]{32}"}},
    )


def spend(gateway: Gateway) -> None:
    Installation(Home(gateway.home)).open_record_store().save(list(month()))
    for key in (
        {"name": "ada", "budget": 250, "team": "platform"},
        {"name": "grace", "budget": 90, "team": "platform", "role": "admin"},
        {"name": "ci", "requests_per_minute": 60, "concurrency": 4, "models": ["claude-*"]},
    ):
        gateway.post("/api/v1/keys", key).raise_for_status()


def stage(gateway: Gateway, upstream: Upstream) -> dict[str, str]:
    """Returns the path of each page that shows what happened."""
    gateway.post("/api/v1/users", {"name": "lin", "teams": ["platform"], "budget": 50}).raise_for_status()
    upstream.default = BatchProvider(upstream)
    maker = Maker(gateway)
    maker.submit("openai", model="openai:gpt-5")
    upstream.default = Say(text=(ANSWER,), thought="They need a policy that spreads the load.")
    Topic(gateway, models=list(TARGETS)[:1], title="The migration plan").ask("Review the migration plan")
    topic = Topic(gateway, models=list(TARGETS)[:2], title="Retries")
    topic.ask("How should a client retry?")
    upstream.reply(Say(text=("I'll note that down.",), calls=(("c1", "notes__note", {"text": "Ship on Friday"}),)))
    waiting = Topic(gateway, models=list(TARGETS)[:1], title="Release notes", mcp_servers=["notes"])
    waiting.ask("Remember that we ship on Friday.")
    marked = {"role": "user", "content": [{"type": "text", "text": "Hello", "cache_control": {"type": "ephemeral"}}]}
    upstream.reply(Say(usage=(52_000, 48_000, 400)), Say(usage=(56_000, 0, 700)))
    for turn, day in enumerate(("Monday", "Tuesday")):
        messages = [{"role": "system", "content": f"It is {day}."}, marked]
        messages += [{"role": "assistant", "content": "Hi"}, marked] * turn
        miss = gateway.record(gateway.post(*hello("chat", "default", messages=messages, prompt_cache_key="a talk")))
    upstream.reply(json_reply({"error": {"message": "Rate limit reached."}}, 429, retry_after="900"))
    request = gateway.record(gateway.post(*hello("messages", "coder", top_k=5)))
    models = listing(*(target.partition(":")[2] for target in TARGETS))
    hit = {"url": "https://example.com/backoff", "title": "Exponential backoff", "content": "Wait longer each time."}
    upstream.default = lambda sent: json_reply({"results": [hit]}) if sent.path.startswith("/search") else models(sent)
    logs = {"request": f"/logs/{request['id']}", "miss": f"/logs/{miss['id']}"}
    logs["conversation"] = f"/logs/conversations/{miss['conversation']}"
    chats = {"chat": f"/chat/{topic.id}", "approval": f"/chat/{waiting.id}"}
    return logs | chats | {"resources": f"/keys/{maker.name}/resources"}


def fill_a_base(page: Any) -> str:
    page.goto("/ui/knowledge")
    page.get_by_label("Name of the base").fill("handbook")
    page.get_by_label("Embedding model").fill("none")
    submit(page, "Create the base")
    page.locator("[type=file]").set_input_files([ROOT / "docs" / "guides" / name for name in ("keys.md", "routing.md")])
    press(page, "Upload")
    page.locator("#documents tbody tr").nth(1).wait_for()
    return f"{page.url.partition('/ui')[2].partition('?')[0]}?query=fallback"


class Tour:
    """Saves pages in a folder, and notes which it has seen and which scroll sideways."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.seen: set[str] = set()
        self.too_wide: list[str] = []

    def visit(self, page: Any, paths: dict[str, str]) -> None:
        page.on("dialog", lambda dialog: dialog.accept())
        for name, path in paths.items():
            page.goto(f"/ui{path}")
            self.seen.add(urlsplit(page.url).path)
            if name == "approval":
                with page.expect_navigation():
                    page.locator("[name=mascot]").click()
            if name in TYPED:
                page.fill(*TYPED[name])
            if name in PRESSED:
                with page.expect_navigation():
                    page.locator(PRESSED[name]).click()
            self.shoot(page, name)

    def shoot(self, page: Any, name: str) -> None:
        page.wait_for_function("() => !document.querySelector('#misses[data-source], #now > .muted')")
        for width in (390, 1280):
            page.set_viewport_size({"width": width, "height": 870})
            if page.evaluate("() => document.documentElement.scrollWidth") > width:
                self.too_wide.append(f"{name} scrolls sideways at {width} px.")
            for theme in ("dark", "light"):
                page.emulate_media(color_scheme=theme)
                page.evaluate("scrollTo(0, 0)")  # or the fixed menu is drawn halfway down
                page.screenshot(path=self.folder / f"{name}-{width}-{theme}.png", full_page=True)

    def faults(self) -> list[str]:
        rules = [one.rule for one in all_routes() if one.method == "GET" and one.rule.startswith("/ui")]
        pages = {rule: re.compile(re.sub("<.*?>", "[^/]+", rule)) for rule in rules if not NOT_PAGES.match(rule)}
        missed = [rule for rule, pattern in pages.items() if not any(map(pattern.fullmatch, self.seen))]
        return self.too_wide + [f"{rule} was not visited." for rule in missed]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--all", type=Path, metavar="FOLDER")
    parser.add_argument("--locale", default="en", help="of the pages in FOLDER: en or zh-CN")
    options = parser.parse_args()
    tour = Tour(options.all)
    with (
        tempfile.TemporaryDirectory() as home,
        mcp_server(Path(home, "notes")) as tools_url,
        Upstream() as upstream,
        Gateway(home) as gateway,
        chromium() as browser,
    ):
        if options.all:
            with visiting(browser, gateway, signed_in=False, locale=options.locale) as page:
                tour.visit(page, {"sign-in": "", "invitation": "/invitation"})
            with visiting(browser, gateway, locale=options.locale) as page:
                tour.visit(page, {f"empty-{name}": f"/{name}" for name in ("chat", *LISTS)})
        settle(gateway, upstream, tools_url)
        if options.all:
            with visiting(browser, gateway, locale=options.locale) as page:
                tour.visit(page, {"empty-overview": ""})
        spend(gateway)
        with visiting(browser, gateway, viewport={"width": 1280, "height": 940}, color_scheme="light") as page:
            page.goto(f"/ui{PAGES['overview']}")
            page.screenshot(path=ROOT / "docs" / "overview.png")
            if not options.all:
                return
            paths = PAGES | stage(gateway, upstream) | {"base": fill_a_base(page)}
        with visiting(browser, gateway, locale=options.locale) as page:
            tour.visit(page, paths)
            signed_in = page.context.storage_state()
        with visiting(browser, gateway, signed_in=False, locale=options.locale) as page:
            sign_in_page(page, gateway, "lin")
            tour.visit(page, MEMBER_PAGES)
        # Not through visiting(), which takes a 404 for a fault.
        with browser.new_context(base_url=gateway.url, storage_state=signed_in, locale=options.locale) as context:
            tour.visit(context.new_page(), {"not-found": "/nowhere"})
    sys.exit("\n".join(tour.faults()) or None)


if __name__ == "__main__":
    main()
