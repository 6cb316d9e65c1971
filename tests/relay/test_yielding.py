"""A long history lets other requests run while it is converted, and comes out the same for it."""

import gc
from itertools import permutations

import gevent
import pytest

from gateway.relay import garbage, yielding
from gateway.relay.memo import turns as memo_turns
from tests.support.answers import DIALECTS
from tests.support.sending import send, speaking

TURNS = 41


def history(dialect):
    if dialect == "gemini":
        return {"contents": [{"role": ("user", "model")[n % 2], "parts": [{"text": f"{n}"}]} for n in range(TURNS)]}
    turns = [{"role": ("user", "assistant")[n % 2], "content": f"{n}"} for n in range(TURNS)]
    return {"input": turns} if dialect == "responses" else {"messages": turns, "max_tokens": 9}


@pytest.mark.parametrize(("client", "target"), list(permutations(DIALECTS, 2)))
def test_each_pass_over_a_long_history_yields(monkeypatch, client, target):
    pauses = []
    monkeypatch.setattr(yielding, "give_way", lambda: pauses.append(1))
    plain = send(speaking(target), "m", client, history(client))
    assert pauses == []

    monkeypatch.setattr(yielding, "TURNS", 10)
    monkeypatch.setattr(yielding, "SECONDS", 0)

    assert send(speaking(target), "m", client, history(client)).data == plain.data
    passes = ("parse", "call ids", "pair", "fit", "build")
    assert len(pauses) >= len(passes) * 5


def test_old_turns_are_searched_in_parts_of_whole_steps(monkeypatch):
    monkeypatch.setattr(memo_turns, "TURNS", 1)
    step = [{"type": "reasoning"}, {"type": "local_shell_call"}, {"type": "local_shell_call_output"}]
    assert list(memo_turns.in_parts("input", step * 5)) == [{"input": step * count} for count in (2, 2, 1)]


@pytest.mark.parametrize("limit", ["WAIT", "LONGEST_WAIT"])
def test_the_collection_of_garbage_is_put_off_only_for_a_while(monkeypatch, limit):
    monkeypatch.setattr(garbage, limit, 0)
    before, delay = gc.get_threshold(), garbage.CollectionDelay()
    gc.set_threshold(700)
    try:
        delay.extend()
        delay.extend()
        assert gc.get_threshold()[0] > 1_000_000
        gevent.sleep(0.01)
        assert gc.get_threshold()[0] == 700
    finally:
        gc.set_threshold(*before)
