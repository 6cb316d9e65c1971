"""The response cache tells an agent's long requests apart without decoding the turns that the worker remembers."""

import uuid

import pytest

from tests.support import decoding_log
from tests.support.answers import DIALECTS, Say
from tests.support.caching import cached_routes, outcome
from tests.support.gateway import Gateway
from tests.support.prompts import request


@pytest.fixture(scope="module")
def _watched(tmp_path_factory):
    with Gateway(tmp_path_factory.mktemp("watched"), flags=decoding_log.FLAGS) as gateway:
        yield gateway


@pytest.mark.parametrize("client", DIALECTS)
def test_a_long_request_has_one_digest_however_much_of_it_is_remembered(_watched, upstream, client):
    upstream.default = lambda received: Say()(received)
    gateway, opening = cached_routes(_watched, upstream), ("user", f"Begin {uuid.uuid4()}.")

    def ask(steps, changed=None):
        items = [opening]
        for step in range(steps):
            text = "edit " if step == changed else "line "
            items += [("call", f"call_{step}", "read", {}), ("result", f"call_{step}", text * 1200)]
        fields = {"store": False} if client == "responses" else {}
        return outcome(gateway.post(*request(client, client, items, ["read", "write"], **fields)))

    def was_decoded_whole():
        return decoding_log.decoded_shares(gateway)[-1] > 0.8

    assert [ask(steps) for steps in range(5, 12)] == ["miss"] * 7
    assert not was_decoded_whole()
    assert (ask(11), was_decoded_whole()) == ("hit", False)
    assert [ask(11, changed=step) for step in (0, 3, 10)] == ["miss"] * 3

    cached_routes(gateway, upstream, server={"conversation_memo_bytes": 0})
    assert (ask(11), was_decoded_whole()) == ("hit", True)
