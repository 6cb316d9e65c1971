"""A long history lets other requests run while it is converted, and comes out the same for it."""

from itertools import permutations

import pytest

from gateway.relay import yielding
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

    assert send(speaking(target), "m", client, history(client)).data == plain.data
    passes = ("parse", "call ids", "pair", "fit", "build")
    assert len(pauses) >= len(passes) * 5
