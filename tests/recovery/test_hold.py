"""`recover = "hold"`: the client gets one provider's whole answer, or an error and none of it."""

import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.answers import Say, sse, stream_error
from tests.support.chains import Chain, refusal
from tests.support.gateway import Gateway, hello, wait_for
from tests.support.keys import PRICE, Key
from tests.support.sdks import ask
from tests.support.streams import ended_properly, ending_error, events, every_client, frames, halves, read_until
from tests.support.upstream import CUT, STALL, Reply

HOLD = {"recover": "hold"}
PRICED = {"models": {"m": {"price": PRICE}}}
CALL = Say(text=("Hel", "lo"), thought="Hm", calls=(("call_b", "read", {"path": "b.txt"}),), usage=(700, 0, 9))


def broken(dialect="chat", *steps):
    return Reply([*halves(dialect)[0], *steps, CUT])


def attempts(record):
    return [(one["target"][0], one["status"]) for one in record["attempts"]]


@every_client
def test_the_client_gets_the_second_targets_own_frames_and_no_other(chain, client):
    chain.configure(dialect=client, route=HOLD)
    first = Say(thought="Lost", calls=(("call_a", "read", {"path": "a.txt"}),), usage=(123, 0, 1))
    opening, content, _ = first.stream(client)
    chain.behaviour = {"a": Reply([*opening, *content, CUT]), "b": (answer := Say(thought="Hm", usage=(700, 0, 9)))}
    usage = {"stream_options": {"include_usage": True}} if client == "chat" else {}

    response = chain.post(client=client, stream=True, **usage)

    record = chain.gateway.record(response)
    assert response.content.split() == b"".join(frames(client, answer)).split()
    assert response.headers["X-Gateway-Target"] == f"{chain.name('b')}:m"
    assert "supplied:recover" in response.headers["X-Gateway-Degraded"]
    assert "X-Gateway-Passed-Over" not in response.headers
    assert (attempts(record), record["input_tokens"]) == ([("a", "error"), ("b", "ok")], 700)


@every_client
@pytest.mark.parametrize("converted", [False, True])
def test_keep_alives_cover_the_wait(chain, client, converted):
    dialect = client if not converted else "messages" if client == "chat" else "chat"
    chain.configure(dialect=dialect, route=HOLD, server={"keep_alive_interval": 0.02})
    chain.behaviour = {"a": broken(dialect, 0.1), "b": CALL}

    heard = ask(chain.gateway, client, "m", True, tools=["read"])

    assert (heard.text, heard.calls, heard.usage) == ("Hello", [("read", {"path": "b.txt"})], (700, 0, 9))


def test_nothing_but_keep_alives_goes_out_before_the_ending(chain):
    chain.configure(route=HOLD, server={"keep_alive_interval": 0.02})
    beginning, rest = halves("chat")
    chain.behaviour["a"] = Reply([*beginning, go_on := threading.Event(), *rest])
    response = chain.gateway.post(*hello("chat", "m", True), stream=True)

    assert b"Hel" not in read_until(response, b"keep-alive", 5)
    go_on.set()
    assert ended_properly("chat", response.raw.read())


def test_a_converted_stream_opens_with_the_count_of_the_target_that_answered(chain):
    chain.configure(route=HOLD)
    chain.behaviour = {"a": broken(), "b": CALL}

    opening = events(chain.post(client="messages", stream=True).content)[0]

    assert opening["message"]["usage"]["input_tokens"] == 700


def test_one_target_is_asked_again_though_its_time_for_retries_began_long_ago(chain, upstream):
    chain.configure("a", route=HOLD, server={"retries": 1, "retry_budget": 0.4})
    upstream.reply(refusal(503), broken("chat", 0.4), Say())

    assert ask(chain.gateway, "chat", "m", True).text == "Hello"
    assert chain.tried() == "aaa"


def test_after_three_recoveries_the_client_gets_the_error_and_no_content(chain):
    chain.configure("a", route=HOLD, server={"retries": 2})
    chain.behaviour["a"] = broken()

    response = chain.post(stream=True)

    assert (response.status_code, chain.tried()) == (502, "aaaa")
    assert "Hel" not in response.text


@every_client
def test_a_chain_that_fails_behind_keep_alives_ends_in_the_error_event(chain, client):
    chain.configure(route=HOLD, server={"keep_alive_interval": 0.02})
    chain.behaviour = {"a": broken("chat", 0.1), "b": broken()}

    body = chain.post(client=client, stream=True).content

    assert "Tried:" in ending_error(client, body)["message"]
    assert (b"Hel" in body, chain.tried()) == (False, "ab")


def test_a_fault_of_the_request_goes_to_no_other_target(chain):
    chain.configure(route=HOLD)
    refused = sse({"error": {"message": "Against the policy.", "code": "content_policy_violation"}})
    chain.behaviour["a"] = Reply([*halves("chat")[0], refused])

    assert (chain.post(stream=True).status_code, chain.tried()) == (400, "a")


def test_a_target_that_broke_cools_down(chain):
    chain.configure(route=HOLD)
    chain.behaviour["a"] = Reply([*halves("chat")[0], stream_error("chat")])
    chain.post(stream=True)
    chain.tried()

    assert (chain.served("another"), chain.tried()) == ("b", "b")


def test_a_large_prompt_is_sent_whole_again(chain, upstream):
    chain.configure(route=HOLD)
    chain.behaviour["a"] = broken()

    response = chain.post(stream=True, messages=[{"role": "user", "content": "word " * 20_000}])

    assert ended_properly("chat", response.content)
    assert upstream.requests[0].data == upstream.requests[1].data


def test_an_unstreamed_reply_that_is_cut_fails_over(chain):
    chain.configure(route=HOLD)
    chain.behaviour["a"] = Reply([b'{"choices": [{"message": {"content": "Hel', CUT], content_type="application/json")

    assert chain.served() == "b"


def test_each_of_several_answers_is_held(chain, upstream):
    chain.configure("a", "messages", route=HOLD, server={"retries": 1})
    upstream.reply(broken("messages"), Say(), broken("messages"), Say())

    body = chain.post(stream=True, n=2).content

    texts = [(one["index"], one["delta"].get("content")) for event in events(body) for one in event["choices"]]
    assert [text for text in texts if text[1]] == [(0, "Hel"), (0, "lo"), (1, "Hel"), (1, "lo")]


def test_every_attempt_is_charged_to_the_key(chain):
    chain.configure(dialect="messages", route=HOLD, a=PRICED, b=PRICED)
    chain.behaviour = {
        "a": Reply([*halves("messages", Say(usage=(2000, 0, 1)))[0], CUT]),
        "b": Say(usage=(1000, 0, 50)),
    }
    key = Key(chain.gateway, budget=1000)

    record = chain.gateway.record(key.ask("m", stream=True, max_tokens=100))

    first, second = (float(charge["cost"]) for charge in record["charges"])
    assert (first, second) == (pytest.approx(2, abs=0.05), 1.5)
    assert float(key.budget["spent"]) == pytest.approx(first + second)


def test_a_budget_that_the_broken_attempt_used_up_allows_no_other(chain):
    chain.configure(dialect="messages", route=HOLD, a=PRICED, b=PRICED)
    chain.behaviour["a"] = Reply([*halves("messages", Say(usage=(9000, 0, 1)))[0], CUT])

    response = Key(chain.gateway, budget=5).ask("m", stream=True, max_tokens=100)

    assert ("budget" in response.json()["error"]["message"], chain.tried()) == (True, "a")
    assert float(chain.gateway.record(response)["cost"]) >= 9


def test_a_provider_limited_to_one_call_is_free_for_the_next_attempt(chain, upstream):
    chain.configure("a", route=HOLD, server={"retries": 1}, a={"limits": {"concurrency": 1}})
    upstream.reply(broken(), Say())

    assert ask(chain.gateway, "chat", "m", True).text == "Hello"


@pytest.mark.parametrize(
    ("client", "fields"),
    [
        ("responses", {"tools": [{"type": "mcp", "server_label": "pay", "server_url": "https://mcp.example"}]}),
        ("responses", {"tools": [{"type": "shell", "environment": {"type": "container_auto"}}]}),
        ("messages", {"mcp_servers": [{"type": "url", "name": "pay", "url": "https://mcp.example"}]}),
    ],
)
def test_a_request_whose_tools_act_at_the_provider_is_not_sent_twice(chain, client, fields):
    chain.configure(dialect=client, route=HOLD)
    chain.behaviour["a"] = broken(client)

    response = chain.post(client=client, stream=True, **fields)

    assert ending_error(client, response.content)
    assert ("dropped:recover.provider_tools" in response.headers["X-Gateway-Degraded"], chain.tried()) == (True, "a")


def test_a_client_that_leaves_ends_the_call_and_starts_no_other(chain, upstream):
    chain.configure(route=HOLD, server={"keep_alive_interval": 0.02}, a=PRICED)
    chain.behaviour["a"] = Reply([*halves("chat")[0], STALL])
    response = chain.gateway.post(*hello("chat", "m", True), stream=True)
    wait_for(lambda: upstream.requests and upstream.last.bytes_sent == len(b"".join(halves("chat")[0])))
    read_until(response, b"keep-alive", 3)

    response.close()

    record = chain.gateway.record(response)
    assert upstream.last.hung_up.wait(10)
    assert (record["status"], len(record["charges"]), chain.tried()) == ("aborted", 1, "a")


@pytest.fixture(scope="module")
def _small(tmp_path_factory):
    flags = ["-c", "python:tests.support.small_recovery_limits"]
    with Gateway(tmp_path_factory.mktemp("small"), flags=flags) as gateway:
        yield gateway


@pytest.fixture
def small(_small, upstream):
    return Chain(_small, upstream)


def long_answer(pieces):
    return Say(tuple(f"{number:0>999} " for number in range(pieces)))


@pytest.mark.parametrize("client", ["chat", "messages"])
def test_a_long_answer_waits_in_a_file(small, client):
    small.configure(route=HOLD)
    say = long_answer(600)
    small.behaviour = {"a": Reply([*frames("chat", long_answer(700))[:-5], CUT]), "b": say}

    assert ask(small.gateway, client, "m", True).text == "".join(say.text)
    assert "supplied:recover.temporary_file" in small.gateway.record()["degradations"]


@pytest.mark.parametrize("is_cut", [False, True])
def test_an_answer_for_which_there_is_no_room_goes_on_live(small, is_cut):
    small.configure(route=HOLD)
    say = long_answer(1500)
    small.behaviour["a"] = Reply([*frames("chat", say)[:-5], CUT]) if is_cut else say

    response = small.post(stream=True)

    text = "".join(
        one["delta"].get("content") or "" for event in events(response.content) for one in event.get("choices", ())
    )
    assert "".join(say.text).startswith(text)
    assert ending_error("chat", response.content) if is_cut else len(text) == 1500_000
    assert ("dropped:recover.no_room" in small.gateway.record(response)["degradations"], small.tried()) == (True, "a")


def test_a_stall_fails_over_long_before_the_idle_timeout(small, upstream):
    small.configure(route=HOLD)
    small.behaviour["a"] = Reply([*halves("chat")[0], STALL])

    response = small.post(stream=True)

    assert ended_properly("chat", response.content)
    assert "stalled" in small.gateway.record(response)["attempts"][0]["error"]
    assert upstream.requests[0].hung_up.wait(10)


def test_a_target_that_sends_no_headers_is_left_once_its_usual_wait_is_known(small):
    small.configure(route=HOLD)
    for _ in range(5):
        small.served(stream=True)
    small.behaviour["a"] = Reply([], before=[STALL])

    assert small.served(stream=True) == "b"


def test_the_last_hope_is_waited_for(small):
    small.configure("a", route=HOLD)
    beginning, rest = halves("chat")
    small.behaviour["a"] = Reply([*beginning, 1.3, *rest])

    assert (ask(small.gateway, "chat", "m", True).text, small.tried()) == ("Hello", "a")


def test_a_worker_that_stops_ends_a_held_answer_in_an_error(tmp_path, upstream):
    with Gateway(tmp_path) as gateway, ThreadPoolExecutor() as pool:
        (chain := Chain(gateway, upstream)).configure(route=HOLD, server={"keep_alive_interval": 0.05})
        chain.behaviour["a"] = Reply([*halves("chat")[0], STALL])
        response = pool.submit(chain.post, stream=True)
        wait_for(lambda: upstream.requests)

        gateway.process.send_signal(signal.SIGTERM)

        assert ending_error("chat", response.result().content)["code"] == "gateway_stopping"
        assert (b"Hel" in response.result().content, chain.tried()) == (False, "a")
