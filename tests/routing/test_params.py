"""A route's params reach the provider in its own dialect, whatever the client's, and what they replace is named."""

from decimal import Decimal

import pytest

from gateway.access.audit import connected
from gateway.access.keyring import read_keys
from gateway.dialects.params import write_params
from gateway.dialects.registry import CLIENT_DIALECTS
from gateway.neutral.degradations import Degradations
from gateway.neutral.params import Params
from gateway.neutral.target import Target, Traits
from gateway.relay.admission import assess
from gateway.relay.body import Body
from gateway.routing.plan import plan
from gateway.routing.route_input import RouteInput
from gateway.settings.document import parse_settings
from tests.console.forms import Console
from tests.support.answers import DIALECTS, Say
from tests.support.ctl import Ctl
from tests.support.gateway import HELLO, hello, providers_at
from tests.support.keys import PRICE, Key
from tests.support.native import Api
from tests.support.upstream import json_reply

SAMPLING = {"max_tokens": 3000, "temperature": 0, "top_p": 0.5}
OWN_SAMPLING = {
    "messages": {"temperature": 0.9},
    "chat": {"temperature": 0.9, "max_completion_tokens": 9},
    "responses": {"temperature": 0.9, "max_output_tokens": 99},
    "gemini": {"generation_config": {"temperature": 0.9, "max_output_tokens": 9}},
}
OWN_EFFORT = {
    "messages": {"thinking": {"type": "disabled"}},
    "chat": {"enable_thinking": False},
    "responses": {"reasoning": {"effort": "low"}},
    "gemini": {"generationConfig": {"thinkingConfig": {"thinkingLevel": "LOW"}}},
}


@pytest.fixture
def route(gateway, upstream):
    def configure(provider, params, defaults=None, **traits):
        upstream.default = Say()
        routes = {"tuned": {"targets": [f"{provider}:m"], "params": params}}
        gateway.configure(providers=providers_at(upstream, **traits), routes=routes, defaults=defaults or {})

    return configure


def overridden(response):
    assert response.ok, response.text
    names = response.headers.get("X-Gateway-Degraded", "").split(", ")
    return {name.removeprefix("overridden:") for name in names if name.startswith("overridden:")}


@pytest.mark.parametrize("provider", DIALECTS)
def test_the_limit_and_the_sampling_replace_the_clients(gateway, upstream, route, provider):
    route(provider, SAMPLING)
    for client in DIALECTS:
        response = gateway.post(*hello(client, "tuned", **OWN_SAMPLING[client]))

        body = upstream.last.body
        sent = body.get("generationConfig") or body.get("generation_config") or body
        limits = [value for name, value in sent.items() if name.startswith("max")]
        assert (limits, sent["temperature"], sent.get("top_p") or sent["topP"]) == ([3000], 0, 0.5), client
        assert overridden(response) == {"max_tokens", "temperature"}, client


@pytest.mark.parametrize(
    ("provider", "read", "expected"),
    [
        ("messages", lambda body: body["thinking"], {"type": "enabled", "budget_tokens": 2000}),
        ("chat", lambda body: (body["reasoning_effort"], body.get("enable_thinking")), ("xhigh", None)),
        ("responses", lambda body: body["reasoning"]["effort"], "xhigh"),
        ("gemini", lambda body: body["generationConfig"]["thinkingConfig"]["thinkingBudget"], 2000),
    ],
)
def test_each_target_gets_the_effort_or_the_budget(gateway, upstream, route, provider, read, expected):
    route(provider, {"reasoning_effort": "xhigh", "thinking_budget": 2000})
    for client in DIALECTS:
        assert overridden(gateway.post(*hello(client, "tuned"))) == set()
        assert read(upstream.last.body) == expected, client
        assert overridden(gateway.post(*hello(client, "tuned", **OWN_EFFORT[client]))) == {"reasoning_effort"}
        assert read(upstream.last.body) == expected, client


@pytest.mark.parametrize(
    ("params", "own", "expected", "named"),
    [
        (
            Params("high"),
            {"thinking": {"type": "enabled", "budget_tokens": 1024, "display": "omitted"}, "temperature": 0},
            {"thinking": {"type": "adaptive", "display": "omitted"}, "output_config": {"effort": "high"}},
            ["overridden:reasoning_effort", "dropped:temperature"],
        ),
        (
            Params(thinking_budget=0),
            {"thinking": {"type": "adaptive"}, "context_management": {"edits": [{"type": "clear_thinking_20251015"}]}},
            {"thinking": {"type": "disabled"}, "context_management": {"edits": []}},
            ["overridden:thinking_budget"],
        ),
        (
            Params("high"),
            {"messages": [*HELLO, {"role": "system", "content": [], "output_config": {"effort": "low"}}]},
            {"thinking": {"type": "adaptive"}, "output_config": {"effort": "high"}},
            ["overridden:reasoning_effort"],
        ),
        (Params(max_tokens=9), {"max_tokens": 0}, {"max_tokens": 0}, []),
    ],
)
def test_a_messages_request_that_passes_through_stays_valid(params, own, expected, named):
    plain, degradations = {"messages": HELLO, "max_tokens": 4096}, Degradations()
    body, target = plain | own, Target("p", "m", "messages", Traits(thinking="effort"), params=params)
    write_params(body, params, target, degradations)
    assert (body, list(degradations)) == (plain | expected, named)


def test_params_follow_a_request_to_the_fallback_and_strict_lets_them(gateway, upstream, route):
    route("responses", {"temperature": 0}, {"fallback": "chat:other"}, strict=True)
    upstream.reply(json_reply({}, 500))
    assert overridden(gateway.post(*hello("chat", "tuned", temperature=1))) == {"temperature"}
    assert [(one.dialect, one.body["temperature"]) for one in upstream.requests] == [("responses", 0), ("chat", 0)]


def test_a_prompt_that_the_gateway_runs_gets_them(gateway, upstream, route):
    route("chat", {"reasoning_effort": "none"})
    assert gateway.post("/api/v1/prompt", {"model": "tuned", "prompt": "Hello"}).ok
    assert upstream.last.body["reasoning_effort"] == "none"


def test_a_budget_reserves_for_the_routes_limit(gateway, route):
    route("chat", {"max_tokens": 5000}, price=PRICE)
    key, held = Key(gateway, budget="1000"), {}
    with connected(store := key.here.open_store()):
        settings, caller = key.here.settings.load(), read_keys(store, key.name)[0].caller
    for model in ("tuned", "chat:m"):
        body = Body.of(hello("chat", model, max_tokens=1)[1])
        route_input = RouteInput(model, CLIENT_DIALECTS["chat"], body)
        held[model] = assess(caller, body, route_input, plan(settings, route_input), settings, True)[1].money
    assert held["tuned"] - held["chat:m"] == Decimal("49.99")


def test_a_sibling_takes_the_params_but_no_place_of_a_model_whose_reasoning_is_set():
    text = """
        [providers.p]
        urls.chat = "http://127.0.0.1:1"
        models = { plain = { reasoning = false }, deep = { reasoning = true } }
        [routes]
        cool = { targets = "p:plain", params.temperature = 0 }
        quick = { targets = "p:plain", params.reasoning_effort = "none" }
    """
    body, settings = {"messages": HELLO, "reasoning_effort": "high"}, parse_settings(text, ())
    chosen = [plan(settings, RouteInput(name, CLIENT_DIALECTS["chat"], Body.of(body))) for name in ("cool", "quick")]
    assert [(one.targets[0].model, one.targets[0].params) for one in chosen] == [
        ("deep", Params(temperature=0)),
        ("plain", Params("none")),
    ]


def test_a_model_list_gives_the_routes_limit(gateway, route):
    route("chat", {"max_tokens": 500}, max_output_tokens=8000)
    assert gateway.request("GET", "/v1beta/models/tuned").json()["outputTokenLimit"] == 500


def test_the_command_sets_keeps_and_removes_params(tmp_path):
    ctl = Ctl(tmp_path)
    ctl("routes", "set", "a", "echo:x", "--param", "reasoning-effort=High", "--param", "temperature=0")
    ctl("routes", "set", "a", "echo:y", "echo:z", "--param", "max_tokens=90")
    ctl("routes", "pin", "a", "echo:z")
    assert "reasoning_effort=high, max_tokens=90, temperature=0" in ctl("routes", "explain", "a")
    changed = ctl("routes", "set", "a", "echo:y", "--param", "temperature=", "--json")
    assert changed["params"] == {"reasoning_effort": "high", "max_tokens": 90}
    for param, fault in [
        ("top_p=2", "from 0 to 1"),
        ("seed=1", "is not a setting"),
        ("high", "NAME=VALUE"),
        ("thinking_budget=0", "contradicts"),
        ("thinking_budget=90", "below max_tokens"),
    ]:
        assert fault in ctl.refusal("routes", "set", "a", "echo:y", "--param", param)


def test_the_api_and_the_console_set_params(gateway):
    api, console = Api(gateway), Console(gateway)
    assert api("PUT", "/routes/a", {"targets": ["chat:m"], "params": SAMPLING})["params"] == SAMPLING
    assert api("POST", "/explain", {"model": "a"})["targets"][0]["params"] == SAMPLING
    assert 'value="3000"' in console.get("routes/route?name=a")
    form = {"target": "chat:m", "order": "listed", "param_reasoning_effort": "low", "param_temperature": "0"}
    saved = console.saves("routes/route?name=a", **form)
    assert saved["routes"]["a"]["params"] == {"reasoning_effort": "low", "temperature": 0}
    assert "reasoning_effort=low" in console.get("routes")
