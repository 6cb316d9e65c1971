"""Values that workers share, in SQLite and in Valkey. Each state has its own connection, as a worker does."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from gateway.store.state import SqliteState, StateSnapshot
from gateway.store.valkey import ValkeyState
from tests.support.gateway import wait_for


@pytest.fixture(params=["sqlite", "valkey"])
def worker(request, tmp_path):
    if request.param == "sqlite":
        return lambda: SqliteState(tmp_path / "state.db")
    url = request.getfixturevalue("valkey").url
    return lambda: ValkeyState(url)


def test_what_one_worker_writes_another_reads(worker):
    one, other = worker(), worker()

    one.put("a", b"old", 60)
    one.put("a", b"\0new", 60)
    one.put("b", b"gone", 60)
    other.delete("b")

    assert other.get(["a", "b", *map(str, range(40_000))]) == one.get(["a", "b"]) == one.scan("") == {"a": b"\0new"}
    assert one.get([]) == {}


def test_a_scan_takes_its_prefix_literally(worker):
    state = worker()
    for name in ("a%*:1", "a%*:😀", "ab*:1", "a%b:1", "A%*:1", "a%*"):
        state.put(name, b"", 60)

    assert set(state.scan("a%*:")) == {"a%*:1", "a%*:😀"}


def test_a_value_expires_unless_it_is_prolonged(worker):
    state = worker()
    for name, lifetime in (("kept", 600), ("expired", -1), ("prolonged", 2), ("brief", 2)):
        state.put(name, b"", lifetime)

    state.prolong(["prolonged", "absent"], 600)
    state.prolong(["kept"], 0.01)
    wait_for(lambda: not state.get(["brief"]))
    state.put("later", b"", 600)

    assert set(state.scan("")) == {"kept", "prolonged", "later"}
    assert set(state.get(["kept", "expired", "prolonged", "absent"])) == {"kept", "prolonged"}


def test_workers_that_start_and_write_together_lose_nothing(worker):
    start = threading.Barrier(4)

    def write(name):
        state = worker()
        start.wait()
        for number in range(25):
            state.put(f"{name}:{number}", b"", 60)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(write, range(4)))

    assert len(worker().scan("")) == 100


def test_a_snapshot_sees_its_own_writes_at_once_and_anothers_soon(worker):
    one, other = StateSnapshot(worker(), "cool:"), StateSnapshot(worker(), "cool:")
    assert one.values() == other.values() == {}

    one.put("a", b"1", 60)

    assert one.values() == {"a": b"1"}
    assert wait_for(other.values) == {"a": b"1"}


def test_updates_from_several_workers_lose_nothing(worker):
    def add_one(found):
        return {name: (b"%d" % (int(found.get(name, 0)) + 1), 60) for name in "ab"}, None

    def work(_):
        state = worker()
        for _ in range(50):
            state.update(["a", "b"], add_one)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, range(4)))

    assert worker().get(["a", "b"]) == {"a": b"200", "b": b"200"}


def test_an_update_that_fails_keeps_no_lock(worker):
    state = worker()

    with pytest.raises(KeyError):
        state.update(["a"], lambda found: found["a"])

    assert worker().update(["a"], lambda found: ({"a": (b"", 60)}, dict(found))) == {}
    assert state.update(["a"], lambda found: ({"a": (b"1", 60)}, dict(found))) == {"a": b""}


def test_a_log_keeps_its_order_and_lines_that_are_alike_and_expires_whole(worker):
    state = worker()
    state.append("log", {1: b"a", 2: b"b:", 3: b"old"}, 60)
    state.append("log", {3: b"b:", 10: b"a"}, 60, drop=[1])
    assert (state.read("log", 0), state.read("log", 3)) == ([b"b:", b"b:", b"a"], [b"a"])

    state.append("log", {}, -1)

    assert state.read("log", 0) == []
