"""Sparing a key that is near its rate limit, and waiting for a warm cache, through a real gateway."""

import json
import time
from dataclasses import replace

import pytest
import requests

from gateway.settings.backends import open_state
from gateway.settings.home import Home
from gateway.store.valkey import ValkeyState
from tests.support.answers import Say
from tests.support.chains import Chain, key_of, refusal
from tests.support.gateway import KEY, Gateway, hello, wait_for
from tests.support.upstream import json_reply
from tests.support.workers import each_worker

KEYS = ["key-number-one", "key-number-two"]
PRICED = {"models": {"m": {"price": {"input": 3, "output": 15, "cache_read": 0.3, "cache_write": 3.75}}}}
CHEAP = {"models": {"m": {"price": {"input": 0.59, "output": 1}}}}
WARM = Say(usage=(100_000, 90_000, 5))
FIRST = [{"role": "user", "content": "Read this."}]
SECOND = [*FIRST, {"role": "assistant", "content": "Done."}, {"role": "user", "content": "Go on. " * 2000}]


def leaving(remaining, unit="requests", limit=100, reset="100m0s", say=None):
    values = {"limit": limit, "remaining": remaining, "reset": reset}
    headers = {f"x-ratelimit-{name}-{unit}": str(value) for name, value in values.items()}
    return lambda received: replace((say or Say())(received), headers=headers)


def limited(milliseconds=300):
    return refusal(429, "Slow down.", retry_after_ms=str(milliseconds))


def warm_up(chain, reply=WARM, **settings):
    chain.configure(**{"a": PRICED, "b": PRICED, **settings})
    chain.behaviour["a"] = reply
    assert (chain.served(messages=FIRST), chain.tried()) == ("a", "a")
    chain.behaviour["a"] = WARM


def passed_over(chain, response):
    return [(one["target"][0], one["code"], one["reason"]) for one in chain.gateway.record(response)["passed_over"]]


def test_a_target_with_nothing_left_is_spared_but_still_the_last_resort(chain):
    chain.configure()
    chain.behaviour["a"] = leaving(0)
    assert chain.served("first") == "a"

    response = chain.post("second")
    assert passed_over(chain, response) == [("a", "near_rate_limit", "is near its rate limit")]
    assert ("near_rate_limit" in response.headers["X-Gateway-Passed-Over"], chain.tried()) == (True, "ab")

    chain.behaviour["b"] = refusal(500)
    response = chain.post("third")
    assert (response.status_code, chain.tried(), passed_over(chain, response)) == (200, "ba", [])


def test_a_key_is_spared_for_the_providers_other_key(chain):
    chain.configure("a", a={"keys": KEYS})
    chain.behaviour[KEYS[1]] = leaving(0)
    reasons = {reason for n in range(12) for _, _, reason in passed_over(chain, chain.post(f"conversation {n}"))}
    assert (chain.keys_used()[KEYS[1]], reasons) == (1, {"is near the rate limit of its key 2"})


def test_only_a_request_that_the_remainder_would_not_cover_goes_elsewhere(chain):
    chain.configure()
    chain.behaviour["a"] = leaving(500, "tokens", 30_000)
    assert [chain.served("one"), chain.served("two", messages=SECOND), chain.served("three")] == ["a", "b", "a"]


def test_a_key_is_used_again_once_enough_has_refilled(chain):
    chain.configure()
    chain.behaviour["a"] = leaving(0, reset="5m0s")  # one request in 3 s
    assert (chain.served("one"), chain.served("two")) == ("a", "b")
    names = (f"later {n}" for n in range(10_000))
    wait_for(lambda: chain.served(next(names)) == "a")


def test_an_errors_headers_count_and_so_do_those_of_embeddings(chain):
    chain.configure()
    headers = {"x_ratelimit_remaining_requests": "0", "x_ratelimit_reset_requests": "50s"}
    chain.behaviour["a"] = refusal(400, **headers)
    chain.behaviour["b"] = json_reply({"data": [{"index": 0, "embedding": [1.0]}], "usage": {"prompt_tokens": 1}})
    statuses = [chain.gateway.post("/v1/embeddings", {"model": "m", "input": "x"}).status_code for _ in range(2)]
    assert (statuses, chain.tried()) == ([400, 200], "ab")


def test_a_callers_own_credentials_say_nothing_of_anybody_elses(chain):
    chain.configure(a={"auth": "client"})
    chain.behaviour["a"] = leaving(0)
    for own in ("one-persons-token", "another-persons-token"):
        headers = {"X-Gateway-Key": KEY, "Authorization": f"Bearer {own}"}
        chain.gateway.post(*hello("chat", "m"), key=None, headers=headers)
        assert (key_of(chain.upstream.last), chain.tried()) == (own, "a")


@pytest.mark.parametrize("dialect", ["chat", "messages"])
def test_a_warm_conversation_waits_out_a_short_refusal_behind_keep_alives(chain, dialect):
    warm_up(chain, dialect=dialect, server={"keep_alive_interval": 0.1})
    chain.upstream.reply(limited(500))

    response = chain.post(stream=True, messages=SECOND)

    record = chain.gateway.record(response)
    (wait,) = record["waits"]
    assert (chain.tried(), response.text.startswith(":"), record["status"]) == ("aa", True, "ok")
    assert (wait["target"], wait["cause"]) == (f"{chain.name('a')}:m", "cache")
    assert (wait["cached_tokens"], wait["saving"], wait["duration_ms"] >= 500) == (100_000, 0.345, True)
    refused = record["attempts"][0]
    assert refused["started_ms"] + refused["duration_ms"] == pytest.approx(wait["started_ms"], abs=0.2)
    if dialect == "chat":
        shown = chain.gateway.command("logs", "show", record["id"]).stdout
        assert "its cache of 100,000 tokens, to save about $0.345" in shown


@pytest.mark.parametrize(
    ("settings", "refused", "messages"),
    [
        ({"reply": Say(usage=(100_000, 0, 5))}, limited(), SECOND),
        ({"reply": Say(usage=(5000, 4000, 5))}, limited(), SECOND),
        ({}, limited(), [{"role": "user", "content": "A side call."}]),
        ({}, limited(), [{"role": "system", "content": "New."}, *SECOND[1:]]),
        ({}, limited(21_000), SECOND),
        ({}, refusal(429), SECOND),
        ({}, refusal(429, code="insufficient_quota", retry_after="1"), SECOND),
        ({}, refusal(503, retry_after="1"), SECOND),
        ({"server": {"cache_wait": 0}}, limited(), SECOND),
        ({"server": {"cache_wait_saving": 1}}, limited(), SECOND),
        ({"b": CHEAP, "server": {"cache_wait_saving": 0}}, limited(), SECOND),
        ({"b": {**PRICED, "flat_rate": True}}, limited(), SECOND),
        ({"a": {}, "b": {}}, limited(), SECOND),
        ({"a": {"models": {"m": {**PRICED["models"]["m"], "cache_lifetime": 5}}}}, limited(6000), SECOND),
    ],
    ids=["cold", "small", "another history", "a changed history", "long", "no hint", "no credit", "no rate limit",
         "off", "below the least saving", "not much cheaper", "flat rate there", "no prices", "expiring"],
)  # fmt: skip
def test_any_other_refusal_fails_over_at_once(chain, settings, refused, messages):
    warm_up(chain, **settings)
    chain.upstream.reply(refused)
    response = chain.post(messages=messages)
    assert (chain.tried(), chain.gateway.record(response)["waits"]) == ("ab", [])


def test_a_flat_rate_here_saves_the_whole_price_there(chain):
    warm_up(chain, a={"flat_rate": True})
    chain.upstream.reply(limited(10))
    assert chain.gateway.record(chain.post(messages=SECOND))["waits"][0]["saving"] == 0.375


def test_a_second_refusal_fails_over(chain):
    warm_up(chain)
    chain.behaviour["a"] = limited(50)
    response = chain.post(messages=SECOND)
    assert (response.status_code, chain.tried(), len(chain.gateway.record(response)["waits"])) == (200, "aab", 1)


def test_a_warm_conversation_waits_for_its_own_key_to_refill(chain):
    warm_up(chain, leaving(0, reset="5m0s", say=WARM), a={**PRICED, "keys": KEYS})
    chain.behaviour.clear()
    response = chain.post(messages=SECOND)
    record = chain.gateway.record(response)
    assert (chain.tried(), len(record["waits"]), record["passed_over"]) == ("a", 1, [])


@pytest.mark.parametrize(
    ("reading", "settings"),
    [((500, "tokens", 30_000), {}), ((0,), {}), ((0,), {"a": {}, "b": {}}), ((0,), {"server": {"cache_wait": 0}})],
    ids=["tokens", "requests", "no prices", "no waiting"],
)
def test_headers_alone_never_move_a_warm_conversation(chain, reading, settings):
    warm_up(chain, leaving(*reading, say=WARM), **settings)
    assert (chain.served("cold", messages=SECOND), chain.served(messages=SECOND)) == ("b", "a")


def test_a_client_that_leaves_ends_the_wait(chain):
    warm_up(chain, server={"keep_alive_interval": 0.1})
    chain.upstream.reply(limited(19_000))
    headers = {"X-Session-Id": "one", "Authorization": f"Bearer {KEY}"}
    body = {"model": "m", "stream": True, "messages": SECOND}
    url = f"http://127.0.0.1:{chain.gateway.port}/v1/chat/completions"
    with requests.post(url, json.dumps(body), headers=headers, stream=True, timeout=10) as response:
        wait_for(lambda: open_state(Home(chain.gateway.home)).scan(f"cooldown:{chain.name('a')}"))

    record = chain.gateway.record(response)
    assert (record["status"], chain.tried()) == ("aborted", "a")
    assert 0 < record["waits"][0]["duration_ms"] < 19_000


@pytest.mark.parametrize("kind", ["sqlite", pytest.param("valkey", marks=pytest.mark.outside)])
def test_workers_share_warmth_cooldowns_and_remainders(tmp_path, upstream, request, kind):
    url = request.getfixturevalue("valkey").url if kind == "valkey" else None
    variables = {"GATEWAY_REDIS_URL": url} if url else {}
    with Gateway(tmp_path, workers=2, flags=["--log-level", "info"], **variables) as gateway:
        chain = Chain(gateway, upstream)
        chain.configure(c=PRICED)
        for _ in each_worker(gateway, 2):  # or the second would still have to load while the cooldown runs
            gateway.post(*hello("chat", f"{chain.name('c')}:m", messages=SECOND)).raise_for_status()
        chain.tried()
        workers = each_worker(gateway, 2)
        next(workers)
        warm_up(chain, letters="abc")
        chain.behaviour["b"] = leaving(0)
        upstream.reply(limited(5000))
        assert (chain.served("cold"), chain.tried()) == ("b", "ab")
        state = ValkeyState(url) if url else open_state(Home(gateway.home))
        wait_for(lambda: state.scan("warm:") and state.scan("rate-limits:"))

        next(workers)
        time.sleep(0.2)  # how long a worker trusts its copy of the state
        assert chain.served("also cold") == "c"
        response = chain.post(messages=SECOND)
        workers.close()
        assert (chain.tried(), len(gateway.record(response)["waits"])) == ("ca", 1)
