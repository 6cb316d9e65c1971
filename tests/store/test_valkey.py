"""What is particular to Valkey: its indexes, its outages, and updates during which other greenlets run."""

import signal
import time
from decimal import Decimal

import gevent
import pytest

from gateway.access.account import ZERO, Consumption
from gateway.access.caller import Limits
from gateway.access.holders import Holder
from gateway.access.limiter import Limiter
from gateway.store.errors import StoreUnreachable
from gateway.store.fallback import FallbackState
from gateway.store.state import SqliteState
from gateway.store.valkey import ValkeyState
from tests.support.gateway import wait_for
from tests.support.servers import PASSWORD


def test_expired_names_leave_the_indexes(valkey):
    state = ValkeyState(valkey.url)
    state.update((), lambda _: ({f"brief:{number}": (b"", 0.001) for number in range(300)}, None))

    def sizes():
        state.put("kept", b"", 60)
        return [client.zcard(f"gatewayctl:{index}") for index in ("names", "expiries")]

    with valkey.client() as client:
        wait_for(lambda: sizes() == [1, 1])


@pytest.mark.parametrize("fault", ["stopped", "frozen", "full"])
def test_a_host_goes_by_its_own_state_until_valkey_is_back_and_says_so_once(
    valkey, tmp_path, monkeypatch, caplog, fault
):
    monkeypatch.setattr("gateway.store.valkey.TIMEOUT", 1.5)
    shared, own, client = ValkeyState(valkey.url), SqliteState(tmp_path / "state.db"), valkey.client()
    state = FallbackState(shared, shared.check, own)
    begin, end = {
        "stopped": (valkey.stop, valkey.start),
        "frozen": [lambda n=n: valkey.process.send_signal(n) for n in (signal.SIGSTOP, signal.SIGCONT)],
        "full": [lambda n=n: client.config_set("maxmemory", n) for n in (1, 0)],
    }[fault]
    state.put("before", b"", 60)

    begin()
    try:
        state.put("during", b"1", 60)
        state.check()
        assert (state.fallen_back, state.scan("")) == (True, {"during": b"1"})
        with pytest.raises(StoreUnreachable):
            shared.get(["before"])
    finally:
        end()
    state.check()
    state.put("after", b"2", 60)

    assert (shared.get(["after"]), own.get(["after"])) == ({"after": b"2"}, {})
    assert [line.fields["event"] for line in caplog.records] == ["valkey_down", "valkey_up"]
    assert PASSWORD not in caplog.text


def test_requests_that_end_while_an_update_is_under_way_are_each_charged_once(valkey):
    class Distant(ValkeyState):
        def _write(self, *arguments):
            gevent.sleep(0.001)
            return super()._write(*arguments)

    holders = [Holder("key", "k", Limits(requests_per_minute=100, tokens_per_minute=10**6))]
    meters = [Limiter(Distant(valkey.url), lambda *_: ZERO) for _ in range(2)]

    def request(limiter):
        limiter.settle(limiter.reserve(holders, 5, ZERO), Consumption(time.time(), time.time(), 7, Decimal(0)))

    gevent.joinall([gevent.spawn(request, limiter) for limiter in meters * 20], raise_error=True)

    account = meters[0].recounter.standing(holders[0])
    assert (account.minute.requests, account.minute.tokens, account.holds) == (40, 280, {})
