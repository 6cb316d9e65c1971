"""The fault table: with a healthy second target, a fault is invisible before the first content and an error after."""

import random
import re
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.answers import DIALECTS, Say, chat_chunk, sse, stream_error
from tests.support.chains import Chain, refusal
from tests.support.gateway import ROOT, Gateway, free_port
from tests.support.sdks import ask
from tests.support.streams import ending_error, every_client, halves
from tests.support.upstream import CUT, RESET, STALL, Reply, json_reply

OPENING = chat_chunk({"role": "assistant", "content": ""})
TEXT = halves("chat")[0]


#: By the words that the manual's table has for each. None stands for a port that nothing listens on.
EARLY = {
    "Connection refused": None,
    "Connection reset": Reply([], before=[RESET]),
    "Connection closed with no reply": Reply([], before=[CUT]),
    "No headers in time": Reply([], before=[STALL]),
    "Redirect": Reply([], 307, headers={"Location": "/elsewhere"}),
    "401, key refused": refusal(401),
    "402, no credit": refusal(402),
    "404, no such model": refusal(404, code="model_not_found"),
    "429, rate limit": refusal(429),
    "429, quota spent": refusal(429, code="insufficient_quota"),
    "500": refusal(500),
    "502 with a web page": Reply([b"<html>Bad gateway</html>"], 502, "text/html"),
    "503": refusal(503),
    "529, overloaded": refusal(529),
    "200 with an empty body": Reply([]),
    "200 with a web page": Reply([b"<html>Sign in</html>"], 200, "text/html"),
    "200 with an error object": json_reply({"error": {"message": "Overloaded", "code": 503}}),
    "Error event after the preamble": Reply([OPENING, stream_error("chat")]),
    "Cut after the preamble": Reply([OPENING, CUT]),
    "Silence after the preamble": Reply([OPENING, STALL]),
}
LATE = {
    "Cut after content": Reply([*TEXT, CUT]),
    "Clean end with no stop reason": Reply(TEXT),
    "Error event after content": Reply([*TEXT, stream_error("chat")]),
    "Garbled event after content": Reply([*TEXT, sse('{"choices": [')]),
    "Silence after content": Reply([*TEXT, STALL]),
}


def break_first(chain, reply, idle_timeout=0.5):
    refused = {"urls": {"chat": f"http://127.0.0.1:{free_port()}/v1"}} if reply is None else {}
    stalls = {"idle_timeout": idle_timeout} if reply and STALL in reply.steps + reply.before else {}
    chain.configure(a=refused | stalls)
    chain.behaviour = {"a": reply, "b": Say(("From ", "b"))}


@pytest.mark.parametrize("stream", [False, True], ids=["whole", "stream"])
@every_client
@pytest.mark.parametrize("fault", EARLY)
def test_a_fault_before_the_first_content_is_invisible(chain, fault, client, stream):
    break_first(chain, EARLY[fault])

    assert ask(chain.gateway, client, "m", stream).text == "From b"

    record = chain.gateway.record()
    attempts = [(attempt["target"][0], attempt["status"]) for attempt in record["attempts"]]
    assert (record["status"], attempts) == ("ok", [("a", "error"), ("b", "ok")])


@every_client
@pytest.mark.parametrize("fault", LATE)
def test_a_fault_after_the_first_content_is_an_error_event(chain, fault, client):
    break_first(chain, LATE[fault], idle_timeout=2)  # the content must come within it

    body = chain.post(client=client, stream=True).content

    assert chain.name("a") in ending_error(client, body)["message"]
    assert b"Hel" in body
    assert chain.tried() == "a"
    assert chain.gateway.record()["status"] == "error"
    assert chain.served() == "b", "the client's own retry goes elsewhere"


@pytest.mark.parametrize("dialect", ["messages", "responses"])
def test_a_client_that_passes_through_sees_one_preamble(chain, dialect):
    chain.configure(dialect=dialect)
    chain.behaviour["a"] = Reply([*Say().stream(dialect)[0], stream_error(dialect)])

    body = chain.post(client=dialect, stream=True).text

    assert len(re.findall("event: (message_start|response.created)", body)) == 1
    assert chain.tried() == "ab"


@every_client
def test_failover_stays_open_after_keep_alives_have_gone_out(chain, client):
    chain.configure(server={"keep_alive_interval": 0.05})
    chain.behaviour["a"] = Reply([b"{}"], 503, before=[0.3])

    assert ask(chain.gateway, client, "m", True).text == "Hello"
    assert chain.gateway.record()["provider"] == chain.name("b")


def test_the_manual_lists_every_fault():
    manual = (ROOT / "docs" / "guides" / "failover.md").read_text()
    assert [fault for fault in [*EARLY, *LATE] if f"| {fault} |" not in manual] == []


def test_no_client_sees_a_provider_that_fails_at_random_under_load(tmp_path, upstream):
    faults = [reply for reply in EARLY.values() if reply and STALL not in reply.steps + reply.before]
    dice = random.Random(4)

    def flaky(received):
        fault = dice.choice(faults) if dice.random() < 0.5 else Say(("From ", "a"))(received)
        return Reply(fault.steps, fault.status, fault.content_type, fault.headers, [0.3, *fault.before])

    with Gateway(tmp_path, workers=2) as gateway, ThreadPoolExecutor(200) as pool:
        chain = Chain(gateway, upstream)
        chain.configure()
        chain.behaviour = {"a": flaky, "b": Say(("From ", "b"))}
        for client in DIALECTS:
            ask(gateway, client, f"{chain.name('b')}:m", True)

        texts = list(pool.map(lambda n: ask(gateway, DIALECTS[n % 4], "m", n % 8 < 4).text, range(200)))

        records = gateway.records()[:200]
    assert set(texts) == {"From a", "From b"}
    assert all([one["status"] for one in record["attempts"]].count("ok") == 1 for record in records)
    assert any(len(record["attempts"]) == 2 for record in records)
    assert sum(record["provider"] == chain.name("a") for record in records) == texts.count("From a")
