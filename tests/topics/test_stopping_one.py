"""One model of several is stopped, through any worker, and the others go on."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from tests.support.answers import Say
from tests.support.gateway import Gateway, providers_at, wait_for
from tests.support.keys import PRICE
from tests.support.topics import Topic, held
from tests.support.workers import each_worker

MODELS = ["chat:m", "messages:m"]
NOTE = Say(text=(), calls=(("c", "box__note", {"text": "once"}),))


@pytest.fixture(scope="module")
def _two(tmp_path_factory):
    with Gateway(tmp_path_factory.mktemp("two"), workers=2) as gateway:
        for _ in each_worker(gateway, 2):  # or one would load the API while the other is paused and its lease runs
            gateway.request("GET", "/api/v1/topics").raise_for_status()
        yield gateway


@pytest.fixture
def two(_two, upstream, mcp):
    return _two.configure(providers=providers_at(upstream, price=PRICE), mcp=mcp)


def by_dialect(upstream, **replies):
    upstream.default = lambda received: replies[received.dialect](received)


def test_the_stopped_answer_is_marked_and_charged_and_the_other_finishes(two, upstream):
    (first, never), (second, gate) = held(Say(text=("One", " two"))), held(Say(text=("Un", " deux")), 2)
    by_dialect(upstream, chat=first, messages=second)
    topic, workers = Topic(two, models=MODELS), each_worker(two, 2)
    with closing(workers), ThreadPoolExecutor(1) as pool:
        next(workers)
        answer = topic.send()["answers"][0]["id"]
        topic.said("One"), topic.said("Un")
        next(workers)  # the worker that runs the turn is paused, so the other takes the abort
        stopping = pool.submit(topic.do, "POST", f"/messages/{answer}/abort")
        wait_for(lambda: topic.read()["turn"]["aborting_executions"])
        workers.close()

    assert [stopping.result()[name] for name in ("status", "text", "aborted")] == ["paused", "One", True]
    assert topic.read()["status"] == "streaming"
    gate.set()

    ended = topic.rested()
    _, stopped, other = ended["messages"]
    assert (ended["status"], ended["head_id"], other["text"]) == ("done", other["id"], "Un deux")
    record = wait_for(lambda: next((one for one in two.records() if one["id"] == stopped["request_ids"][0]), None))
    assert float(record["cost"]) == float(stopped["cost"]) > 0
    assert topic.do("POST", f"/messages/{other['id']}/abort")["aborted"] is False
    assert topic.call("POST", "/messages/msg_none/abort").status_code == 404
    never.set()


@pytest.mark.parametrize("other_runs", [True, False])
def test_stopping_an_answer_that_awaits_approval_lets_the_queue_go_on(two, upstream, notes, other_runs):
    second, gate = held(Say(text=("Un", " deux")), 2)
    by_dialect(upstream, chat=NOTE, messages=second)
    topic = Topic(two, models=MODELS, mcp_servers=["box"])
    waiting = topic.send()["answers"][0]["id"]
    wait_for(lambda: topic.read()["messages"][1]["status"] == "awaiting-approval")
    topic.said("Un")
    if not other_runs:
        gate.set()
        topic.rested()
    assert topic.send("Next", models=["messages:m"])["queued"]

    stopped = topic.do("POST", f"/messages/{waiting}/abort")
    gate.set()

    assert (stopped["status"], stopped["approvals"][0]["state"]) == ("paused", "cancelled")
    assert [one["status"] for one in topic.rested()["messages"]] == ["sent", "paused", "success", "sent", "success"]
    assert notes() == []


def test_the_command_stops_a_model_by_name(two, upstream):
    first, never = held(Say(text=("One", " two")))
    by_dialect(upstream, chat=first, messages=Say())
    (topic := Topic(two, models=MODELS)).send()
    topic.said("One")
    command = ["chat", "--url", two.url, "--key", topic.key, "--topic", topic.id, "--stop"]

    assert "Answering now: chat:m" in two.command(*command, "chat:x", check=False).stderr
    assert "Stopped chat:m" in two.command(*command, "chat:m").stdout
    assert [one["status"] for one in topic.rested()["messages"]] == ["sent", "paused", "success"]
    never.set()
