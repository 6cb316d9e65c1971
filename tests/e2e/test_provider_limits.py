"""A provider's own limits, and its queue."""

import json
import os
import pathlib
import signal
import tomllib
from concurrent.futures import ThreadPoolExecutor

import pytest

from gateway.admin import users
from gateway.admin.budget_holders import list_budgets
from gateway.admin.providers.limits import limits_standing
from gateway.installation import Installation
from gateway.settings.home import Home
from tests.console.forms import Console
from tests.support import prompts
from tests.support.answers import DIALECTS, Say
from tests.support.chains import refusal
from tests.support.cluster import Cluster
from tests.support.gateway import Gateway, hello, wait_for
from tests.support.keys import COST, PRICE, Key, unused_name
from tests.support.native import Api
from tests.support.queueing import CountingProvider, ask, await_depth, check_a_crowd, metric
from tests.support.searching import Searching, offer, search
from tests.support.servers import query
from tests.support.streams import dial, ended_properly, ending_error, halves, post
from tests.support.upstream import CUT, STALL, Reply, json_reply

#: gunicorn's settings for workers whose leases last 1.5 seconds.
SHORT_LEASES = """
def post_worker_init(worker):
    from gateway.access import account, limiter
    from gateway.relay.queueing import dispatcher
    account.LEASE = limiter.LEASE = dispatcher.TICKET_LEASE = 1.5
    limiter.RENEWAL_INTERVAL = dispatcher._RENEWAL_INTERVAL = 0.2
"""


class Limited:
    """One provider with limits, under a name whose account is empty."""

    def __init__(self, gateway, upstream):
        self.gateway, self.upstream, self.name = gateway, upstream, unused_name()
        upstream.default = Say()

    def tables(self, server=None, **limits):
        provider = {"urls": {"chat": self.upstream.base_url("chat")}, **limits}
        return {"providers": {self.name: provider}, "server": server or {}}

    def configure(self, **limits):
        self.gateway.configure(**self.tables(**limits))

    def post(self, client="chat", stream=False, **fields):
        return post(self.gateway, client, self.name, stream, **fields)

    def occupy(self):
        """Returns the connection of a request that holds a place until it is closed."""
        count = len(self.upstream.requests)
        self.upstream.reply(Reply([STALL]))
        connection = dial(self.gateway, "chat", self.name, True)
        wait_for(lambda: len(self.upstream.requests) > count)
        return connection

    def used(self, limit):
        return used(self.gateway, self.name, limit)


def used(gateway, provider, limit):
    here = Installation(Home(gateway.home))
    return [one[limit]["used"] for one in limits_standing(here, here.settings.load().providers[provider])]


def passed_over(gateway, response):
    return [(one["target"][0], one["code"]) for one in gateway.record(response)["passed_over"]]


@pytest.fixture
def limited(gateway, upstream):
    return Limited(gateway, upstream)


def test_three_workers_keep_to_two_at_once_and_share_turns(tmp_path, upstream):
    limited = Limited(gateway := Gateway(tmp_path, workers=3), upstream)
    limited.configure(concurrency=2)
    with gateway:
        check_a_crowd([gateway], upstream, limited.name)
        wait_for(lambda: metric(gateway, "gateway_wait_seconds_count", limited.name) == 198)


def test_two_hosts_share_the_limit_and_each_keeps_it_while_valkey_is_down(tmp_path, postgres, valkey, upstream):
    limited = Limited(None, upstream)
    with Cluster(tmp_path, postgres, valkey, limited.tables(concurrency=2, price=PRICE, budget=10**6)) as cluster:
        check_a_crowd(cluster.hosts, upstream, limited.name)
        budgets = lambda: cluster.hosts[1].request("GET", "/api/v1/budgets").json()["data"]  # noqa: E731
        wait_for(lambda: budgets()[0]["budget"]["spent"] == 200 * COST)
        wait_for(lambda: query(cluster.database_url, "SELECT COUNT(*) FROM record") == [(200,)])
        with valkey.client() as client:
            client.flushall()
        wait_for(lambda: budgets()[0]["budget"]["spent"] == 200 * COST)

        valkey.stop()
        upstream.default = counting = CountingProvider()
        counting.may_answer.set()
        with ThreadPoolExecutor(10) as pool:
            answers = list(pool.map(lambda _: post(cluster.hosts[0], "chat", limited.name, False), range(10)))
        assert ([one.status_code for one in answers], counting.most) == ([200] * 10, 2)


def test_a_person_gains_no_turns_by_having_many_keys(limited, gateway, upstream):
    limited.configure(concurrency=1)
    users.create_user(Installation(Home(gateway.home)), person := unused_name(), {})
    many, lone = [Key(gateway, user=person) for _ in range(3)], Key(gateway)
    with ThreadPoolExecutor(9) as pool, limited.occupy():
        upstream.default = counting = CountingProvider(0)
        counting.may_answer.set()
        askers = [(key, "xyz"[at]) for at, key in enumerate(many) for _ in range(2)] + [(lone, "-")] * 3
        for depth, (key, text) in enumerate(askers, 1):
            pool.submit(ask, gateway, key.secret, limited.name, text)
            await_depth(gateway, limited.name, depth)
    assert "".join(counting.served) == "x-y-z-xyz"


def test_a_busy_target_is_no_failure_and_keeps_its_conversations(chain, gateway, upstream):
    chain.configure(a={"concurrency": 1})
    upstream.reply(Reply([STALL]))
    with dial(gateway, "chat", chain.name("a"), True):
        wait_for(lambda: upstream.requests)
        response = chain.post()
    assert (response.headers["X-Gateway-Target"][0], passed_over(gateway, response)) == ("b", [("a", "busy")])
    wait_for(lambda: used(gateway, chain.name("a"), "concurrency") == [0])
    assert chain.served() == "a"


def test_a_warm_conversation_waits_for_its_busy_target(chain, gateway, upstream):
    price = PRICE | {"cache_read": 100}
    chain.configure(a={"concurrency": 1, "price": price}, b={"price": price})
    chain.behaviour["a"] = Say(usage=(50_000, 40_000, 5))
    turns = [{"role": "user", "content": "Hello"}]
    assert chain.served(messages=turns) == "a"
    turns += [{"role": "assistant", "content": "Hello"}, {"role": "user", "content": "Go on."}]
    wait_for(lambda: Installation(Home(gateway.home)).open_state().scan("warm"))
    upstream.reply(Reply([STALL]))
    with ThreadPoolExecutor(1) as pool, dial(gateway, "chat", chain.name("a"), True):
        wait_for(lambda: len(upstream.requests) == 2)
        waiting = pool.submit(chain.post, messages=turns)
        await_depth(gateway, chain.name("a"), 1)
    record = gateway.record(waiting.result())
    assert (record["provider"][0], [wait["cause"] for wait in record["waits"]]) == ("a", ["cache"])


def test_a_waiting_request_takes_a_target_whose_cooldown_ends(chain, gateway, upstream):
    chain.configure(a={"concurrency": 1, "queue_timeout": 10})
    upstream.reply(Reply([STALL]), refusal(429, retry_after="1"))
    with dial(gateway, "chat", chain.name("a"), True):
        wait_for(lambda: upstream.requests)
        assert post(gateway, "chat", chain.name("b"), False).status_code == 429
        assert (chain.served(), chain.tried()) == ("b", "abb")


@pytest.mark.parametrize("limits", [{"concurrency": 2}, {}, {"concurrency": 2, "keys": ["new"]}])
def test_waiting_requests_follow_a_changed_limit(limited, gateway, limits):
    limited.configure(concurrency=1, queue_timeout=10)
    with ThreadPoolExecutor(1) as pool, limited.occupy():
        waiting = pool.submit(limited.post)
        await_depth(gateway, limited.name, 1)
        limited.configure(**limits)
        assert waiting.result().status_code == 200
        await_depth(gateway, limited.name, 0)


def test_a_prompt_over_the_whole_limit_goes_to_the_next_target_or_the_one_for_long_prompts(chain):
    long, small = [{"role": "user", "content": "word " * 5000}], {"tokens_per_minute": 2000}
    chain.configure(a=small)
    assert (chain.served(messages=long), chain.served()) == ("b", "a")
    chain.configure("a", defaults={"long_context": f"{chain.name('c')}:m"}, a=small)
    assert chain.served(messages=long) == "c"
    chain.configure("a", defaults={"long_context": f"{chain.name('c')}:m"}, a=small, c=small)
    assert chain.post(messages=long).json()["error"]["code"] == "over_token_limit"


def test_each_key_has_its_own_limit(chain):
    chain.configure("a", a={"keys": ["one", "two"], "per_key": {"requests_per_minute": 2}, "queue_size": 0})
    answers = [chain.post() for _ in range(5)]
    assert [one.status_code for one in answers] == [200] * 4 + [429]
    assert chain.keys_used() == {"one": 2, "two": 2}
    assert 50 <= int(answers[-1].headers["Retry-After"]) <= 60


@pytest.mark.parametrize("client", DIALECTS)
def test_a_wait_that_runs_out_is_a_429_or_an_error_event(limited, gateway, client):
    limited.configure(concurrency=1, queue_timeout=0.8, server={"keep_alive_interval": 0.05})
    with limited.occupy():
        whole, streamed = limited.post(client), limited.post(client, stream=True)
    assert (whole.status_code, whole.headers["Retry-After"]) == (429, "2")
    assert "waited 0.8 seconds" in whole.json()["error"]["message"]
    field, value = {
        "messages": ("type", "overloaded_error"),
        "chat": ("code", "queue_timeout"),
        "responses": ("code", "rate_limit_exceeded"),
        "gemini": ("code", 429),
    }[client]
    assert (streamed.status_code, ending_error(client, streamed.content)[field]) == (200, value)
    [wait] = gateway.record(whole)["waits"]
    assert (wait["cause"], wait["duration_ms"] >= 800) == ("queue", True)


def test_one_key_cannot_fill_the_queue_and_a_client_that_leaves_gives_up_its_place(limited, gateway, upstream):
    limited.configure(concurrency=1, queue_size=4)
    with ThreadPoolExecutor(1) as pool, limited.occupy():
        with dial(gateway, "chat", limited.name, True), dial(gateway, "chat", limited.name, False):
            await_depth(gateway, limited.name, 2)
            full = limited.post(stream=True)
            other = pool.submit(ask, gateway, Key(gateway).secret, limited.name, "Hello")
            await_depth(gateway, limited.name, 3)
        await_depth(gateway, limited.name, 1)
    assert (full.status_code, full.headers["Retry-After"], full.json()["error"]["code"]) == (429, "2", "queue_full")
    assert (other.result().status_code, len(upstream.requests)) == (200, 2)


@pytest.mark.parametrize("fault", [refusal(400), refusal(500), Reply([*halves("chat")[0], CUT]), Reply([b"junk"])])
def test_a_place_is_given_back_after_any_fault(limited, upstream, fault):
    limited.configure(concurrency=1, queue_size=0)
    upstream.reply(fault)
    limited.post(stream=True)
    assert (limited.post().status_code, limited.used("concurrency")) == (200, [0])


@pytest.mark.parametrize("recover", ["hold", "continue"])
def test_a_recovery_takes_the_place_of_the_call_that_broke(chain, gateway, upstream, recover):
    limits = {"concurrency": 1, "requests_per_minute": 100, "queue_timeout": 5}
    chain.configure("a", route={"recover": recover}, server={"retries": 1}, a=limits)
    upstream.reply(Reply([*halves("chat")[0], CUT]))
    assert ended_properly("chat", chain.post(stream=True).content)
    assert [used(gateway, chain.name("a"), limit) for limit in ("requests_per_minute", "concurrency")] == [[2], [0]]


@pytest.mark.parametrize("recover", [None, "hold", "continue"])
def test_a_client_that_leaves_in_mid_answer_gives_its_place_back(chain, gateway, upstream, recover):
    chain.configure("a", route=recover and {"recover": recover}, a={"concurrency": 1, "queue_timeout": 5})
    upstream.reply(Reply([*halves("chat")[0], STALL]))
    with dial(gateway, "chat", None, True, model="m"):
        wait_for(lambda: upstream.requests)
    assert (chain.served(), used(gateway, chain.name("a"), "concurrency")) == ("a", [0])


def test_retries_and_repeated_calls_count(limited, upstream):
    limited.configure(concurrency=1, requests_per_minute=100, server={"retries": 1})
    too_high = refusal(400, "max_tokens is too large: 9000. This model supports at most 4096 completion tokens")
    upstream.reply(refusal(500), too_high)
    assert limited.post(max_tokens=9000).status_code == 200
    assert (len(upstream.requests), limited.used("requests_per_minute")) == (3, [3])


def test_tokens_are_settled_by_usage_and_a_request_over_the_whole_limit_is_refused_at_once(limited, gateway, upstream):
    limited.configure(tokens_per_minute=2000, queue_size=0)
    prompt = lambda words: [{"role": "user", "content": "word " * words}]  # noqa: E731
    huge = limited.post(messages=prompt(5000))
    assert (huge.status_code, huge.json()["error"]["code"]) == (400, "over_token_limit")
    assert (limited.post().status_code, limited.used("tokens_per_minute")) == (200, [1050])
    assert limited.post(messages=prompt(1200)).status_code == 429
    upstream.reply(json_reply({"data": [{"index": 0, "embedding": [1.0]}], "usage": {"prompt_tokens": 7}}))
    assert gateway.post("/v1/embeddings", {"model": f"{limited.name}:e", "input": "a"}).status_code == 200
    assert limited.used("tokens_per_minute") == [1057]


def test_subrequests_and_choices_do_not_wait_for_their_parents_place(limited, gateway, upstream):
    limits = {"concurrency": 1, "requests_per_minute": 100, "queue_timeout": 5}
    tables = limited.tables(**limits, choices=False, models={"m": {"vision": False}})
    gateway.configure(**tables, defaults={"vision": f"{limited.name}:eyes"})
    assert gateway.post(*prompts.request("chat", f"{limited.name}:m", [("user", "Look."), prompts.IMAGE], [])).ok
    assert [one.body["model"] for one in upstream.requests] == ["eyes", "m"]
    assert len(limited.post(n=3).json()["choices"]) == 3
    assert limited.used("requests_per_minute") == [5]

    searching = Searching(gateway, upstream)
    searching.configure(limits)
    searching.say(search("tides"), Say())
    assert gateway.post(*hello("messages", "chat:m", **offer("messages"))).ok
    assert len(searching.prompts) == 2


@pytest.mark.parametrize("kind", ["provider", "provider-key"])
def test_a_budget_counts_what_its_provider_billed_and_then_passes_it_over(chain, gateway, upstream, kind):
    budget = {"budget": 2} if kind == "provider" else {"per_key": {"budget": 2}}
    chain.configure(a={"price": PRICE, "keys": ["one"], **budget}, b={"price": PRICE})
    here = lambda: Installation(Home(gateway.home))  # noqa: E731
    spent = lambda: [one["budget"]["spent"] for one in list_budgets(here()) if one["kind"] == kind]  # noqa: E731
    assert chain.served() == "a"
    whole = Say().whole("chat")
    upstream.reply(json_reply(whole | {"choices": [whole["choices"][0] | {"finish_reason": "error"}]}))
    assert chain.served("two") == "b"  # both bill for this one
    assert spent() == [2 * COST]
    gateway.records()
    gateway.clear_state()
    assert spent() == [2 * COST]

    assert passed_over(gateway, chain.post("three")) == [("a", "budget_spent")]
    direct = post(gateway, "chat", chain.name("a"), False)
    assert (direct.status_code, direct.headers["x-should-retry"]) == (429, "false")
    assert "has spent $3.00 of its monthly budget of $2.00" in gateway.log.read_text()


def test_a_budget_that_blocks_needs_a_price(chain, gateway):
    chain.configure(a={"budget": 5})
    assert passed_over(gateway, chain.post()) == [("a", "unpriced")]


def test_a_killed_workers_place_and_turn_are_freed(tmp_path, upstream):
    (tmp_path / "short_leases.py").write_text(SHORT_LEASES)
    limited = Limited(gateway := Gateway(tmp_path, flags=["-c", str(tmp_path / "short_leases.py")]), upstream)
    limited.configure(concurrency=1)
    with gateway, limited.occupy(), dial(gateway, "chat", limited.name, True):
        await_depth(gateway, limited.name, 1)
        pid = gateway.process.pid
        with pathlib.Path(f"/proc/{pid}/task/{pid}/children").open() as children:
            os.kill(int(children.read()), signal.SIGKILL)
        assert upstream.last.hung_up.wait(30)
        assert limited.post().status_code == 200


def test_a_stopping_worker_serves_its_queue(tmp_path, upstream):
    limited = Limited(gateway := Gateway(tmp_path, flags=["--graceful-timeout", "30"]), upstream)
    limited.configure(concurrency=1)
    with gateway, ThreadPoolExecutor(1) as pool:
        with limited.occupy():
            waiting = pool.submit(limited.post)
            await_depth(gateway, limited.name, 1)
            gateway.process.terminate()
            wait_for(lambda: "Handling signal: term" in gateway.log.read_text())
        assert waiting.result().status_code == 200


def test_limits_are_set_by_command_api_and_console(limited, gateway):
    limited.configure(Budget=50, keys=["one", "two"])
    name, console = limited.name, Console(gateway)

    def table():
        own = tomllib.loads(console.file.read_text())["providers"][name]
        return {field.lower(): value for field, value in own.items() if field not in ("urls", "keys")}

    gateway.command("providers", "set", name, "--rpm", "1,000", "--budget-period", "daily", "--queue-timeout", "30")
    gateway.command("providers", "set", name, "--per-key", "--budget", "5")
    assert "takes a number" in gateway.command("providers", "set", name, "--queue-timeout", "nan", check=False).stderr
    daily, each = ({"amount": n, "period": period, "action": "block"} for n, period in ((50, "daily"), (5, "monthly")))
    assert table() == {"requests_per_minute": 1000, "budget": daily, "queue_timeout": 30, "per_key": {"budget": each}}
    holders = [one["holder"] for one in json.loads(gateway.command("budgets", "list", "--json").stdout)]
    assert holders[:3] == [f"provider:{name}", f"provider-key:{name}/1", f"provider-key:{name}/2"]
    assert 'value="1000"' in console.get(f"providers/{name}")
    assert f"providers/{name}#limits" in console.get("budgets")

    api = Api(gateway)
    assert api("PUT", f"/budgets/provider:{name}", {"budget": 70})["budget"]["amount"] == 70
    assert "concurrency must be a whole number" in api.send("PATCH", f"/providers/{name}", {"concurrency": 0}).text
    refused = console.post(f"providers/{name}/limits", form="limits", concurrency="many")
    assert (refused.status_code, 'aria-invalid="true"' in refused.text) == (400, True)
    blank = {"requests_per_minute": "", "budget": "", "budget_period": "daily", "budget_action": "block"}
    console.saves(f"providers/{name}/limits?per_key=1", **blank)
    console.saves(f"providers/{name}/limits", concurrency="2", queue_timeout="", **blank)
    assert table() == {"concurrency": 2}
