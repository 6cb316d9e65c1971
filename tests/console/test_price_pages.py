"""Editing prices in the console, with the command and through the API, without losing what was not edited."""

import re
from html import unescape

import pytest

from tests.support.answers import Say
from tests.support.gateway import PROVIDER_KEY, hello
from tests.support.upstream import json_reply

MODEL = "gpt-5.5"
PAGE = f"providers/p/price?model={MODEL}"


@pytest.fixture(autouse=True)
def _seller(gateway, upstream):
    table = {"preset": "openai", "urls": {"chat": upstream.base_url("chat")}, "dialect": "chat", "keys": [PROVIDER_KEY]}
    gateway.configure(providers={"p": table | {"models": [MODEL]}})


def price(gateway):
    return gateway.request("GET", f"/api/v1/prices?target=p:{MODEL}").json()["data"][0]


def submit(console, page, name, **typed):
    """Posts one of a page's forms as a browser would, with what its fields hold."""
    forms = re.findall(r'<form method="post" action="/ui/(.*?)"(.*?)</form>', console.get(page), re.DOTALL)
    ((action, form),) = [one for one in forms if f'name="form" value="{name}"' in one[1]]
    inputs = [dict(re.findall(r'(\w+)="(.*?)"', tag)) for tag in re.findall("<input (.*?)>", form)]
    fields = {one["name"]: unescape(one.get("value", "")) for one in inputs if one["type"] != "checkbox"}
    return console.post(unescape(action), **fields | typed)


def cost_of(gateway, upstream, input_tokens, output_tokens):
    upstream.reply(json_reply(Say(usage=(input_tokens, 0, output_tokens)).whole("chat") | {"model": MODEL}))
    return gateway.record(gateway.post(*hello("chat", f"p:{MODEL}")))["cost"]


@pytest.mark.parametrize("door", ["console", "command", "api"])
def test_a_new_output_price_keeps_the_published_long_context_tier(console, gateway, upstream, door):
    (short, long), long_cost = price(gateway)["tiers"], cost_of(gateway, upstream, 300_000, 1000)

    if door == "console":
        assert submit(console, "providers/p", f"price-0-{MODEL}", output="7").status_code == 303
    elif door == "command":
        rates = "--input", str(short["input"]), "--cache-read", str(short["cache_read"])
        gateway.command("prices", "set", f"p:{MODEL}", *rates, "--output", "7")
    else:
        rates = {"input": short["input"], "cache_read": short["cache_read"], "output": 7}
        gateway.request("PUT", f"/api/v1/prices/p:{MODEL}", json=rates).raise_for_status()

    assert price(gateway)["tiers"] == [short | {"output": 7}, long]
    assert cost_of(gateway, upstream, 300_000, 1000) == long_cost


def test_a_published_long_context_tier_is_edited_moved_removed_and_added(console, gateway):
    short, long = price(gateway)["tiers"]

    assert submit(console, "providers/p", f"price-{long['above']}-{MODEL}", output="70").status_code == 303
    assert price(gateway)["tiers"] == [short, long | {"output": 70}]
    submit(console, PAGE, f"standard-{long['above']}", above="100,000")
    assert price(gateway)["tiers"] == [short, long | {"output": 70, "above": 100_000}]
    submit(console, PAGE, "standard-100000", reset="")
    assert price(gateway)["tiers"] == [short]
    submit(console, PAGE, "new-length", above="9", input="1", output="2")
    assert [(tier["above"], tier["output"]) for tier in price(gateway)["tiers"]] == [(0, short["output"]), (9, 2)]


def test_service_tiers_and_tools_are_priced_and_reset(console, gateway):
    before = price(gateway)

    submit(console, PAGE, "tier-0-flex", output="3")
    submit(console, PAGE, "new-tier", service_tier="Scale", input="1", output="2")
    submit(console, PAGE, "units", code_executions="30", ignore_stated_cost="true")
    after = price(gateway)

    flex, long_flex = before["service_tiers"]["flex"]
    tools = {"code_executions": 30}
    assert after["service_tiers"]["flex"] == [flex | tools | {"output": 3}, long_flex | tools]
    assert (after["service_tiers"]["scale"][0]["output"], after["ignore_stated_cost"]) == (2, True)
    assert (after["source"], after["tiers"][0]) == ("genai-prices", before["tiers"][0] | tools)
    submit(console, PAGE, "tier-0-flex", reset="")
    submit(console, PAGE, "units", code_executions="")
    assert price(gateway)["service_tiers"]["flex"] == before["service_tiers"]["flex"]
    submit(console, PAGE, "standard-0", reset="")
    assert price(gateway) == before


@pytest.mark.parametrize(
    ("form", "typed", "field"),
    [
        ("units", {"web_searches": "ten"}, "web_searches"),
        ("new-tier", {"service_tier": "", "input": "1", "output": "1"}, "service_tier"),
        ("new-tier", {"service_tier": "scale", "input": "1"}, "output"),
        ("standard-272000", {"above": "many"}, "above"),
    ],
)
def test_a_bad_rate_is_shown_at_its_field_and_changes_nothing(console, form, typed, field):
    before = console.file.read_text()

    response = submit(console, PAGE, form, **typed)

    assert (response.status_code, f'id="{form}-{field}-note" role="alert"' in response.text) == (400, True)
    assert console.file.read_text() == before


def test_the_command_and_the_api_set_and_remove_one_part_at_a_time(gateway):
    target, path = f"p:{MODEL}", f"/api/v1/prices/p:{MODEL}"
    gateway.command("prices", "set", target, "--web-searches", "7", "--images", "40")
    rates = "--input", "1", "--output", "2", "--cache-read", "0.5"
    gateway.command("prices", "set", target, *rates, "--service-tier", "scale")
    shown = gateway.command("prices", "set", target, "--input", "0", "--output", "0").stdout
    gateway.request("PUT", path, json={"images": None}).raise_for_status()

    assert re.search(r"Web searches\s+7\s+per thousand", shown)
    assert price(gateway)["own"] == {
        "input": 0,
        "output": 0,
        "web_searches": 7,
        "service_tiers": {"scale": {"input": 1, "output": 2, "cache_read": 0.5}},
    }
    assert price(gateway)["service_tiers"]["scale"][0]["output"] == 2
    assert [gateway.request("DELETE", f"{path}?service_tier=scale").status_code for _ in range(2)] == [200, 404]
    assert price(gateway)["own"] == {"input": 0, "output": 0, "web_searches": 7}


def test_images_are_priced_by_variant_in_the_console_and_with_the_command(console, gateway):
    submit(console, PAGE, "variant-", image_variant="high/1024x1536", images="250")
    shown = gateway.command("prices", "set", f"p:{MODEL}", "--images", "11", "--image-variant", "low").stdout
    assert re.search(r"Generated images, high/1024x1536 +250 +per thousand", shown)
    submit(console, PAGE, "variant-high/1024x1536", images="")
    assert price(gateway)["image_variants"] == {"low": 11}


def test_reset_asks_first_if_it_would_remove_more_than_its_row(page, console, gateway):
    before = price(gateway)
    submit(console, PAGE, "units", code_executions="30")
    page.goto("/ui/providers/p")

    page.get_by_role("button", name="Reset", exact=True).click()

    assert "Code executions 30" in page.inner_text("#confirm") and price(gateway) != before
    with page.expect_navigation():
        page.get_by_role("button", name="Confirm").click()
    assert price(gateway) == before


def test_a_price_for_a_misspelt_model_is_saved_with_a_warning(gateway):
    def set_price(target):
        return gateway.command("prices", "set", target, "--input", "1", "--output", "2").stderr

    assert f'Did you mean "{MODEL}"?' in set_price("p:gtp-5.5")
    assert set_price(f"p:{MODEL}") == ""
