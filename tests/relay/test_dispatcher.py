"""A request that waits for a provider is not forgotten when the store or the shared state fails for a moment."""

import pytest

from gateway.access.account import NOTHING_USED, ZERO
from gateway.access.limiter import Limiter
from gateway.neutral.target import Target
from gateway.relay.queueing.dispatcher import Dispatcher, Option, PlaceRequest
from gateway.relay.queueing.turns import Party
from gateway.routing.candidates import Candidate
from gateway.settings.document import parse_settings
from gateway.store.errors import StoreError
from gateway.store.state import SqliteState


@pytest.fixture
def state(tmp_path):
    return SqliteState(tmp_path / "state.db")


def options_at(settings):
    table = '[providers.p]\nurls.chat = "http://127.0.0.1/v1"\nkeys = ["first", "second"]\nconcurrency = 1\n'
    provider = parse_settings(table + settings, ()).providers["p"]
    return [Option(Candidate(Target("p", "m", "chat"), key), provider) for key in provider.keys]


def place_request():
    return PlaceRequest(Party("ana", "laptop"), is_under_way=False)


def test_a_waiting_request_takes_its_next_key_if_the_budget_of_the_first_cant_be_counted(state):
    def recorded_spending(holder, *_):
        if holder.name == "p/1":
            raise StoreError("The records can't be read.")
        return ZERO

    limiter, options, waiter = Limiter(state, recorded_spending), options_at("per_key.budget = 5"), place_request()

    Dispatcher(state, limiter, None).join(waiter, options)

    assert waiter.done.wait(10) and waiter.place[0] == options[1]
    assert [refusal.code for _, refusal in waiter.refused] == ["limits_unavailable"]
    limiter.settle(waiter.place[1], NOTHING_USED)


def test_a_request_that_was_let_into_a_queue_while_the_state_failed_stays_in_it(state, monkeypatch):
    limiter, [option, _] = Limiter(state, lambda *_: ZERO), options_at("queue_size = 1")
    dispatcher, running = Dispatcher(state, limiter, None), limiter.reserve(option.holders, 0, ZERO)
    first, second = place_request(), place_request()

    def fail(*_):
        raise StoreError("The state is locked.")

    with monkeypatch.context() as patch:
        patch.setattr(state, "update", fail)
        assert dispatcher.join(first, [option]) and dispatcher.join(second, [option])

    for waiter in (first, second):
        limiter.settle(running, NOTHING_USED)
        assert waiter.done.wait(10)
        running = waiter.place[1]
    limiter.settle(running, NOTHING_USED)
