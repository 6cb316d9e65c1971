"""Which requests count as the same, which stay out of the cache, and what a hit does to the books."""

import json

import pytest

from gateway.admin import keys
from tests.console.forms import Console
from tests.support.caching import ask, cached_routes, outcome
from tests.support.gateway import HELLO, KEY, wait_for
from tests.support.hosted_agents import ScriptedAgent
from tests.support.keys import COST, Key


def schema(*names):
    return {"type": "json_schema", "json_schema": {"name": "a", "schema": {"properties": {one: {} for one in names}}}}


def tools(*orders):
    schemas = enumerate({"properties": {name: {} for name in order}} for order in orders)
    return {"tools": [{"type": "function", "function": {"name": f"f{at}", "parameters": one}} for at, one in schemas]}


def result(**fields):
    parts = [{"functionResponse": {"name": "read", "response": fields}}]
    return {"client": "gemini", "model": "gemini", "contents": [{"parts": parts}]}


def test_spacing_the_order_of_fields_streaming_and_tags_do_not_count(gateway):
    ask(gateway, seed=1, user="ann")
    body = {"seed": 1, "messages": [{"content": "Hello", "role": "user"}], "model": "chat", "metadata": {"a": "b"}}
    body |= {"stream": True, "stream_options": {"include_usage": True}}
    again = gateway.post("/v1/chat/completions", json.dumps(body, indent=3).encode(), headers={"X-Gateway-Tags": "c=d"})
    assert (outcome(again), again.headers["X-Gateway-Target"]) == ("hit", "chat:m")
    assert gateway.record(again)["tags"] == {"a": "b", "c": "d"}


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({}, {"temperature": 0}),
        ({}, {"a_field_of_tomorrow": 1}),
        ({}, {"messages": [{**HELLO[0], "name": "ann"}]}),
        ({}, {"messages": [{"role": "user", "content": "Hello "}]}),
        ({}, {"messages": [{"role": "user", "content": [{"type": "text", "text": one} for one in ("Hel", "lo")]}]}),
        ({"messages": [{"role": "system", "content": "A"}, *HELLO]}, {"messages": [*HELLO, *HELLO]}),
        ({"response_format": schema("why", "verdict")}, {"response_format": schema("verdict", "why")}),
        (tools("ab", "ba"), tools("ba", "ab")),
        (result(a=1, b=2), result(b=2, a=1)),
        ({"seed": 2**70}, {"seed": 2**70 + 1}),
        ({}, {"headers": {"X-Team": "red"}}),
        ({"client": "messages"}, {"client": "messages", "headers": {"anthropic-beta": "new-2027"}}),
        ({"max_tokens": 4096, "top_k": 1}, {"client": "messages", "top_k": 1}),
    ],
)
def test_whatever_can_change_the_answer_counts(gateway, upstream, first, second):
    cached_routes(gateway, upstream, provider={"forward_headers": ["x-team"]})
    assert [outcome(ask(gateway, **one)) for one in (first, second, first, second)] == ["miss", "miss", "hit", "hit"]


@pytest.mark.parametrize(
    "change",
    [
        {"routes": {"chat": {"targets": ["chat:other", "chat:m"], "cache": 600}}},
        {"routes": {"chat": {"targets": ["chat:m"], "cache": 600, "params": {"temperature": 0}}}},
        {"provider": {"body": {"seed": 1}}},
        {"guard": {"secrets": "block"}},
        {"seconds": 0.001},
    ],
)
def test_a_change_of_the_settings_counts(gateway, upstream, change):
    ask(gateway)
    cached_routes(gateway, upstream, **change)
    assert outcome(ask(gateway)) == "miss"


def test_the_callers_own_credentials_and_the_endpoint_count(gateway, upstream):
    cached_routes(gateway, upstream, provider={"auth": "client", "keys": []})
    key, body = Key(gateway), {"model": "chat", "messages": HELLO}

    def send(sign_in, prefix=""):
        return gateway.post(f"{prefix}/v1/chat/completions", body, key=sign_in, headers={"X-Gateway-Key": key.secret})

    replies = [send("one"), send("two"), send("one", "/openai"), send("one")]
    assert list(map(outcome, replies)) == ["miss", "miss", "miss", "hit"]


def test_answers_are_private_to_a_key_whose_terms_still_hold(gateway):
    ann, bob = Key(gateway, requests_per_minute=2), Key(gateway)
    assert [outcome(key.ask("chat")) for key in (ann, bob, ann, bob)] == ["miss", "miss", "hit", "hit"]
    assert ann.ask("chat").status_code == 429
    bob.edit(models=["other"])
    assert bob.ask("chat").status_code == 403
    keys.revoke_key(bob.here, bob.name)
    assert bob.ask("chat").status_code == 401


@pytest.mark.parametrize(
    ("value", "expected", "renews"),
    [
        ("No-Cache", "miss", True),
        ("max-age=0", "miss", True),
        ("max-age=soon", "miss", True),
        ('private, max-age="60"', "hit", False),
        ("no-cache, no-store", "bypass", False),
        ("no-cache; no-store", "bypass", False),
    ],
)
def test_cache_control_is_obeyed(gateway, value, expected, renews):
    first, second = ask(gateway), ask(gateway, headers={"Cache-Control": value})
    assert outcome(second) == expected
    assert gateway.record(ask(gateway))["cached_from"] == (second if renews else first).headers["X-Request-ID"]


@pytest.mark.parametrize(
    ("client", "fields"),
    [
        ("chat", {"web_search_options": {}}),
        ("messages", {"tools": [{"type": "code_execution_20250825", "name": "code_execution"}]}),
        ("messages", {"mcp_servers": [{"type": "url", "url": "https://example.com", "name": "a"}]}),
        ("responses", {"tools": [{"type": "web_search"}]}),
        ("responses", {"previous_response_id": "resp_at_the_provider"}),
        ("gemini", {"tools": [{"codeExecution": {}}]}),
    ],
)
def test_a_request_that_makes_a_provider_act_always_reaches_it(gateway, upstream, client, fields):
    assert [outcome(ask(gateway, client, client, **fields)) for _ in range(2)] == ["bypass"] * 2
    assert len(upstream.requests) == 2


def test_an_installed_agent_runs_for_every_request(gateway, tmp_path):
    routes = {"work": {"targets": ["claude:sonnet"], "cache": 600}}
    agent = ScriptedAgent(gateway, tmp_path).declare({"routes": routes})
    assert [outcome(ask(gateway, model="work")) for _ in range(2)] == ["bypass"] * 2
    assert len(agent.runs) == 2


def test_a_response_that_only_its_provider_would_store_is_not_cached(gateway, upstream):
    cached_routes(gateway, upstream, server={"store_responses": False})
    replies = [ask(gateway, "responses", "responses", store=store) for store in (True, False, False)]
    assert list(map(outcome, replies)) == ["bypass", "miss", "hit"]


def test_topics_leave_nothing_in_the_cache(gateway, upstream):
    for _ in range(2):
        gateway.post("/api/v1/prompt", {"model": "chat", "prompt": "Hello"}).raise_for_status()
    assert len(upstream.requests) == 2
    assert gateway.request("GET", "/api/v1/response-cache").json()["data"]["answers"] == 0


def test_a_hit_costs_nothing_and_shows_what_it_saved(gateway):
    key = Key(gateway, budget=100)
    miss, hit, _ = (key.ask("chat") for _ in range(3))
    record = gateway.record(hit)
    assert (record["status"], record["provider"], record["served_model"]) == ("ok", "chat", "served")
    assert (record["cost"], record["input_tokens"], record["charges"], record["attempts"]) == (0, 0, [], [])
    assert (record["cached_from"], record["response_cache_saving"]) == (miss.headers["X-Request-ID"], COST)
    assert key.budget["spent"] == COST

    def totals():
        total = key.get("/api/v1/usage").json()["data"]["total"]
        return total["requests"] == 3 and total

    expected = {"cost": COST, "input_tokens": 1000, "attempts": 1, "response_cache_saving": 2 * COST}
    assert (expected | {"response_cache_hits": 2, "response_cache_misses": 1}).items() <= wait_for(totals).items()
    assert key.get("/api/v1/cache").json()["data"]["causes"] == []
    summary = "The response cache answered 2 of 3 requests, and saved $3.00."
    console = Console(gateway)
    assert summary in gateway.command("usage", "--key", key.name).stdout
    assert summary in console.get(f"reports?key_name={key.name}")
    assert f"hit, from {record['cached_from']}" in gateway.command("logs", "show", record["id"]).stdout
    assert "From the cache" in console.get(f"logs/{record['id']}")
    metrics = gateway.request("GET", "/metrics").text
    assert 'gateway_response_cache_total{outcome="hit"}' in metrics
    assert 'gateway_response_cache_saving_usd_total{model="m",provider="chat"}' in metrics


def test_the_cache_is_shown_and_cleared_for_one_key_or_for_all(gateway):
    ann, bob, console = Key(gateway), Key(gateway), Console(gateway)
    ann.ask("chat"), ann.ask("messages"), bob.ask("chat")
    shown = json.loads(gateway.command("response-cache", "show", "--json").stdout)
    assert [(row["key"], row["answers"]) for row in shown["keys"]] == [(ann.name, 2), (bob.name, 1)]
    remote = gateway.environment | {"GATEWAY_URL": gateway.url, "GATEWAY_CLIENT_KEY": KEY}
    cleared = gateway.command("response-cache", "clear", "--key", ann.name, env=remote)
    assert (cleared.stdout, "Acting on" in cleared.stderr) == ("Deleted 2 cached answers.\n", True)
    for method, path in (("DELETE", "response-cache"), ("GET", "models")):
        unknown = gateway.request(method, f"/api/v1/{path}?key_name=nobody")
        assert (unknown.status_code, unknown.json()["error"]["details"]["field"]) == (404, "key_name")
        assert unknown.json()["error"]["message"].startswith('key_name: there is no client key "nobody".')
    assert (outcome(ann.ask("chat")), outcome(bob.ask("chat"))) == ("miss", "hit")
    assert bob.name in console.get("response-cache")
    console.saves("response-cache/clear")
    assert outcome(bob.ask("chat")) == "miss"
