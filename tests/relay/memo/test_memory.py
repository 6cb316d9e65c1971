"""What a worker remembers is bounded in size and in time, and a released body keeps none of it."""

import gc
import json
import tracemalloc
import weakref

import gevent
import pytest

from gateway.relay.memo import store
from gateway.store import recent
from tests.support.growing import Worker, settings_of
from tests.support.prompts import request

SETTINGS = settings_of(urls={"chat": "http://127.0.0.1/v1"})


def conversation(name, **fields):
    items = [("user", f"Begin {name}.")]
    for step in range(6):
        items += [("call", f"call_{step}", "read", {}), ("result", f"call_{step}", "line " * 1000)]
    return json.dumps(request("messages", "m", items, ["read"], **fields)[1]).encode()


def is_remembered(worker, name, owner="owner"):
    return worker.services.memo.find(owner, conversation(name)) is not None


def test_the_conversation_that_was_used_longest_ago_makes_room():
    worker = Worker(160_000)
    for name in "abcad":
        worker.send("messages", conversation(name), SETTINGS, "m")
        assert worker.services.memo.recent.memory <= 160_000
    assert [name for name in "abcd" if is_remembered(worker, name)] == list("acd")


def test_an_owner_with_too_many_conversations_loses_only_its_own(monkeypatch):
    monkeypatch.setattr(store, "MAX_PER_OWNER", 2)
    worker = Worker()
    for owner, name in ("xa", "yb", "yc", "yd"):
        worker.read("messages", conversation(name), owner)
    assert [name for owner, name in ("xa", "yb", "yc", "yd") if is_remembered(worker, name, owner)] == list("acd")


def test_a_conversation_is_forgotten_after_its_lifetime_without_another_request(monkeypatch):
    now, worker = 0, Worker()
    monkeypatch.setattr(recent, "LIFETIME", 0.002)
    monkeypatch.setattr(recent, "monotonic", lambda: now)
    for name, now in (("a", 0), ("b", 0.001)):  # noqa: B007
        worker.read("messages", conversation(name))
    for now, left in ((0.0025, ["b"]), (0.004, [])):  # noqa: B007
        gevent.sleep(0.01)
        assert [name for name in "ab" if is_remembered(worker, name)] == left
    assert worker.services.memo.recent.memory == 0


@pytest.mark.parametrize(
    "fields",
    [
        {},
        {"stop_sequences": ["long " * 100_000]},
        {"tools": [{"name": "read", "input_schema": {"anyOf": [{}] * 2000}}]},
    ],
    ids=["turns", "settings", "tools"],
)
def test_the_bound_counts_what_is_kept(fields):
    worker, requests = Worker(), [conversation(name, **fields) for name in range(4)]
    worker.send("messages", requests.pop(), SETTINGS, "m", owner="first")
    before = worker.services.memo.recent.memory
    tracemalloc.start()
    try:
        for data in requests * 2:
            worker.send("messages", data, SETTINGS, "m", owner=data)
        gc.collect()
        kept = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    assert kept < 1.2 * (worker.services.memo.recent.memory - before)


def test_a_released_body_does_not_keep_a_forgotten_conversation_alive():
    worker = Worker()
    body = worker.read("messages", conversation("a"))
    remembered = weakref.ref(body.conversation)
    worker.services.memo.forget(body.conversation)
    body.release(keep_bytes=False)
    assert remembered() is None
