"""`background: true` works on any provider, and from any worker."""

import os
import signal
from threading import Event

import openai
import pytest

from gateway.store.state import SqliteState
from tests.support.answers import Say
from tests.support.gateway import Gateway, providers_at, wait_for
from tests.support.keys import Key
from tests.support.sdks import client
from tests.support.streams import every_provider, halves
from tests.support.upstream import CUT, STALL, Reply, json_reply

ASK = {"input": "Hi", "background": True}
DELTA = "response.output_text.delta"


@pytest.fixture
def responses(gateway):
    return client("responses", gateway.url).responses


def until_text(stream):
    """The events up to the first text. The connection is then dropped."""
    seen = []
    with stream:
        for event in stream:
            seen.append(event)
            if event.type == DELTA:
                return seen
    raise AssertionError(f"no text in {seen}")


def ended(responses, response_id):
    return wait_for(lambda: (found := responses.retrieve(response_id)).status != "in_progress" and found)


@pytest.fixture(scope="module")
def second(running):
    """A worker of the same gateway on a port of its own, so that a test can choose which one it reaches."""
    with Gateway(running.home.parent, flags=["--graceful-timeout", "6"]) as worker:
        yield worker


def test_the_sdk_drops_its_connection_and_resumes_through_another_worker(responses, second, upstream):
    say, go = Say(("Hel", *(f" wörd\u2028{n}" for n in range(300))), "Hm."), Event()
    before, after = halves("messages", say)
    upstream.reply(Reply([*before, go, *after]))
    seen = until_text(client("responses", second.url).responses.create(model="messages:m", stream=True, **ASK))

    rest = responses.retrieve(seen[0].response.id, stream=True, starting_after=seen[-1].sequence_number)
    go.set()
    seen += rest

    assert "".join(event.delta for event in seen if event.type == DELTA) == "".join(say.text)
    assert [event.sequence_number for event in seen] == list(range(len(seen)))
    assert (seen[-1].response.output_text, len(upstream.requests)) == ("".join(say.text), 1)


@pytest.mark.parametrize(("how", "lease"), [(signal.SIGKILL, 2), (signal.SIGTERM, 60)], ids=["killed", "stopped"])
def test_a_response_whose_worker_ends_fails_with_its_text_so_far(gateway, responses, second, upstream, how, lease):
    gateway.configure(providers=providers_at(upstream), topics={"lease_seconds": lease})
    upstream.reply(Reply([*halves("messages")[0], STALL]))
    if second.process.poll() is not None:
        second.start()
    seen = until_text(client("responses", second.url).responses.create(model="messages:m", stream=True, **ASK))

    os.killpg(second.process.pid, how)

    with pytest.raises(openai.APIError, match="gateway stopped" if how == signal.SIGKILL else "restarting"):
        list(responses.retrieve(seen[0].response.id, stream=True, starting_after=seen[-1].sequence_number))
    found = responses.retrieve(seen[0].response.id)
    assert (found.status, found.output_text, found.output[0].status) == ("failed", "Hel", "incomplete")
    second.stop()


@every_provider
def test_it_is_queued_then_retrieved_streamed_again_and_continued(gateway, responses, upstream, provider):
    before, after = halves(provider)
    upstream.reply(Reply([*before, go := Event(), *after]), Say())

    made = responses.create(model=f"{provider}:m", **ASK)

    assert (made.status, made.background, responses.retrieve(made.id).status) == ("queued", True, "in_progress")
    with pytest.raises(openai.BadRequestError, match="not finished"):
        responses.create(model="chat:m", input="Too soon", previous_response_id=made.id)
    go.set()
    final = ended(responses, made.id)
    assert (final.id, final.status, final.output_text, final.background) == (made.id, "completed", "Hello", True)
    assert "background" not in upstream.last.body
    assert (gateway.record()["status"], gateway.record()["output_tokens"]) == ("ok", 50)
    whole = list(responses.retrieve(made.id, stream=True))
    assert whole[-1].response == final == responses.cancel(made.id)
    for at in range(len(whole)):
        assert list(responses.retrieve(made.id, stream=True, starting_after=at)) == whole[at + 1 :]
    with responses.stream(response_id=made.id, starting_after=2) as stream:
        assert stream.get_final_response().output_text == "Hello"
    responses.create(model="chat:m", input="More", previous_response_id=made.id)
    assert [message["content"] for message in upstream.last.body["messages"]] == ["Hi", "Hello", "More"]


@every_provider
def test_cancelling_closes_the_providers_call_and_keeps_the_text(gateway, responses, upstream, provider):
    upstream.reply(Reply([*halves(provider)[0], STALL]))
    response_id = until_text(responses.create(model=f"{provider}:m", stream=True, **ASK))[0].response.id

    cancelled = responses.cancel(response_id)

    assert (cancelled.status, cancelled.output_text) == ("cancelled", "Hel")
    assert upstream.last.hung_up.wait(15) and gateway.record()["status"] == "aborted"
    assert responses.cancel(response_id) == cancelled
    assert list(responses.retrieve(response_id, stream=True))[-1].type == "response.cancelled"


@pytest.mark.parametrize(
    ("reply", "text"),
    [(json_reply({"error": {"message": "No."}}, 500), ""), (Reply([*halves("chat")[0], CUT]), "Hel")],
    ids=["refused", "cut"],
)
def test_a_providers_failure_is_a_failed_response(responses, upstream, reply, text):
    upstream.reply(reply)
    final = ended(responses, responses.create(model="chat:m", **ASK).id)
    assert (final.status, final.error.code, final.output_text) == ("failed", "server_error", text)


def test_deleting_a_running_response_stops_it_and_removes_its_events(gateway, responses, upstream):
    upstream.reply(Reply([*halves("chat")[0], STALL]))
    response_id = until_text(responses.create(model="chat:m", stream=True, **ASK))[0].response.id
    state = SqliteState(gateway.home / "state.db")
    log = f"events:{state.get([f'turn-of:{response_id}']).popitem()[1].decode()}"
    assert state.read(log, 0)

    responses.delete(response_id)

    assert upstream.last.hung_up.wait(15) and not state.read(log, 0)
    assert gateway.request("GET", f"/v1/responses/{response_id}").status_code == 404


def test_bad_requests_and_limits_are_refused_at_once(gateway, responses, upstream):
    gateway.configure(providers=providers_at(upstream), topics={"live_topics": 1})
    upstream.reply(Say(), Reply([STALL]))
    plain, key = responses.create(model="chat:m", input="Hi").id, Key(gateway, models=["chat:*"])
    path = f"/v1/responses/{key.ask(dialect='responses', background=True).json()['id']}"
    wait_for(lambda: len(upstream.requests) == 2)

    replies = {
        "too many": key.ask(dialect="responses", background=True),
        "model": key.ask("messages:m", "responses", background=True),
        "unstored": key.ask(dialect="responses", background=True, store=False),
        "cursor": key.get(f"{path}?stream=true&starting_after=x"),
        "plain stream": gateway.request("GET", f"/v1/responses/{plain}?stream=true"),
        "plain cancel": gateway.request("POST", f"/v1/responses/{plain}/cancel"),
        "other's stream": gateway.request("GET", f"{path}?stream=true"),
        "other's cancel": gateway.request("POST", f"{path}/cancel"),
    }

    assert [reply.status_code for reply in replies.values()] == [429, 403, 400, 400, 400, 400, 404, 404]
    assert gateway.request("POST", f"{path}/cancel", key=key.secret).json()["status"] == "cancelled"
