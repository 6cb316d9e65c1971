"""The fault table's faults after content, through each official SDK, with and without recovery."""

import pytest

from tests.support.answers import Say, sse, stream_error
from tests.support.sdks import API_ERRORS, ask
from tests.support.streams import every_client, halves
from tests.support.upstream import CUT, STALL, Reply

#: What follows the text "Hel", for a provider of each dialect.
FAULTS = {
    "cut": lambda dialect: [CUT],
    "no ending": lambda dialect: [],
    "error event": lambda dialect: [stream_error(dialect)],
    "garbled event": lambda dialect: [sse('{"choices": [')],
    "silence": lambda dialect: [STALL],
}
every_fault = pytest.mark.parametrize("fault", FAULTS)


def break_first(chain, fault, dialect, recover):
    route = {"recover": recover} if recover else {}
    chain.configure(dialect=dialect, route=route, a={"idle_timeout": 1.5} if fault == "silence" else {})
    chain.behaviour = {"a": Reply([*halves(dialect)[0], *FAULTS[fault](dialect)]), "b": Say(("Hel", "lo", " there"))}


def provider_for(client, fault):
    """Each client meets faults both in a reply that passes through and in one that is converted."""
    return client if list(FAULTS).index(fault) % 2 else "messages" if client == "chat" else "chat"


@every_client
@every_fault
@pytest.mark.parametrize("recover", ["hold", "continue"])
def test_the_sdk_ends_with_the_whole_answer_once(chain, recover, fault, client):
    break_first(chain, fault, provider_for(client, fault), recover)

    heard = ask(chain.gateway, client, "m", True)

    assert (heard.text, heard.stop) == ("Hello there", "end")
    assert chain.tried() == "ab"


@every_client
@every_fault
def test_without_recovery_the_sdk_raises(chain, fault, client):
    break_first(chain, fault, provider_for(client, fault), None)

    with pytest.raises(API_ERRORS):
        ask(chain.gateway, client, "m", True)

    assert chain.tried() == "a"
