"""What happens in time: prompt delivery, keep-alives, deadlines, and clients that are slow or leave."""

import socket
import threading
from itertools import chain

import pytest

from tests.support.answers import Say, typed
from tests.support.gateway import providers_at, wait_for
from tests.support.sdks import API_ERRORS, ask
from tests.support.streams import (
    both_modes,
    dial,
    each_side,
    ended_properly,
    ending_error,
    events,
    every_client,
    every_pair,
    frames,
    halves,
    open_stream,
    post,
    read_until,
    tune,
)
from tests.support.upstream import STALL, Reply, json_reply

KEEP_ALIVES = {
    "messages": b"event: ping\n",
    "chat": b": keep-alive\n\n",
    "responses": b"event: response.in_progress\n",
    "gemini": b"\n\n",
}
ALIVE = typed("ping")


@every_pair
def test_each_event_reaches_the_client_before_the_next_is_sent(gateway, upstream, client, provider):
    gates = {b'"%b"' % word: threading.Event() for word in (b"Hm.", b"one", b"two", b"three")}
    steps, waiting = [], dict(gates)
    for frame in frames(provider, Say(("one", "two", "three"), thought="Hm.")):
        steps += [frame, *(waiting.pop(mark) for mark in list(waiting) if mark in frame)]
    upstream.reply(Reply(steps))
    if client == "gemini":  # it has not asked to see thoughts
        gates.pop(b'"Hm."').set()
    with open_stream(gateway, client, provider) as response:
        assert response.headers["X-Accel-Buffering"] == "no"
        for mark, gate in gates.items():
            read_until(response, mark)
            gate.set()
        assert ended_properly(client, response.raw.read())


@each_side
def test_keep_alives_go_out_before_the_providers_headers_and_in_mid_stream(gateway, upstream, client, provider):
    tune(gateway, upstream, keep_alive_interval=0.02)
    (begun, rest), answer, go_on = halves(provider), threading.Event(), threading.Event()
    upstream.reply(Reply([*begun, go_on, *rest], before=[answer]))
    with open_stream(gateway, client, provider) as response:
        body = read_until(response, KEEP_ALIVES[client], 3)
        answer.set()
        body += read_until(response, b'"Hel"') + read_until(response, KEEP_ALIVES[client], 3)
        go_on.set()
        body += response.raw.read()
    assert ended_properly(client, body)
    assert (len(upstream.requests), gateway.record(response)["status"]) == (1, "ok")
    if client == "responses":
        told = events(body)
        assert [event["sequence_number"] for event in told] == list(range(len(told)))
        assert len({event["response"]["id"] for event in told if "response" in event}) == 1
        assert [event["type"] for event in told].count("response.created") == 1


@each_side
def test_the_sdk_assembles_a_stream_with_keep_alives_between_all_its_events(gateway, upstream, client, provider):
    tune(gateway, upstream, keep_alive_interval=0.005)
    parts = frames(provider, Say(thought="Hm.", calls=[("call_a", "read", {"path": "a"})]))
    upstream.reply(Reply([*chain.from_iterable((0.012, b"id: 1\n" + frame) for frame in parts)], before=[0.03]))
    heard = ask(gateway, client, f"{provider}:m", True, ["read"])
    assert (heard.thought, heard.text, heard.calls) == ("Hm.", "Hello", [("read", {"path": "a"})])


@every_client
def test_a_provider_that_sends_only_comments_does_not_silence_the_keep_alives(gateway, upstream, client):
    tune(gateway, upstream, keep_alive_interval=0.03)
    upstream.reply(Reply([*halves("chat")[0], *[b": working\n\n", 0.005] * 4000]))
    with open_stream(gateway, client, "chat") as response:
        read_until(response, b'"Hel"')
        assert b"working" not in read_until(response, KEEP_ALIVES[client], 3)


@every_client
def test_a_refusal_after_keep_alives_comes_inside_the_stream(gateway, upstream, client):
    tune(gateway, upstream, keep_alive_interval=0.02)
    refusal, answer = json_reply({"error": {"message": "Bad tool"}}, 400), threading.Event()
    refusal.before = [answer]
    upstream.reply(refusal)
    with open_stream(gateway, client, "chat") as response:
        body = read_until(response, KEEP_ALIVES[client])
        answer.set()
        assert "Bad tool" in ending_error(client, body + response.raw.read())["message"]
    assert (response.status_code, gateway.record(response)["http_status"]) == (200, 400)


@each_side
def test_a_stalled_stream_ends_in_an_error_despite_keep_alives(gateway, upstream, client, provider):
    tune(gateway, upstream, keep_alive_interval=0.03, idle_timeout=0.25)
    upstream.reply(Reply([*halves(provider)[0], STALL]))
    with pytest.raises(API_ERRORS, match="idle_timeout"):
        ask(gateway, client, f"{provider}:m", True)
    assert (gateway.record()["status"], gateway.record()["http_status"]) == ("error", 504)
    assert wait_for(lambda: upstream.requests)[0].hung_up.wait(15)


@both_modes
@pytest.mark.parametrize("reply", [Reply([], before=[STALL]), Reply([b'{"id":', STALL])], ids=["no headers", "body"])
@pytest.mark.parametrize("setting", ["idle_timeout", "first_output_timeout"])
def test_a_stall_before_any_output_is_a_504_that_names_its_deadline(gateway, upstream, setting, reply, stream):
    tune(gateway, upstream, **{setting: 0.5})
    upstream.reply(reply)
    response = post(gateway, "messages", "chat", stream)
    assert (response.status_code, response.json()["error"]["type"]) == (504, "timeout_error")
    assert f"0.5 s ({setting})" in response.json()["error"]["message"]
    assert wait_for(lambda: upstream.requests)[0].hung_up.wait(15)


@both_modes
def test_pings_do_not_put_off_the_first_output_deadline(gateway, upstream, stream):
    tune(gateway, upstream, first_output_timeout=0.5)
    upstream.reply(Reply([*Say().stream("messages")[0], *[ALIVE, 0.02] * 1000]))
    response = post(gateway, "chat", "messages", stream)
    assert (response.status_code, "first_output_timeout" in response.text) == (504, True)
    assert wait_for(lambda: upstream.requests)[0].hung_up.wait(15)


def test_a_live_stream_outlasts_all_three_deadlines(gateway, upstream):
    tune(gateway, upstream, connect_timeout=2, first_output_timeout=2, idle_timeout=2)
    begun, rest = halves("messages")
    upstream.reply(Reply([*begun, *[ALIVE, 0.02] * 120, *rest]))
    assert ask(gateway, "chat", "messages:m", True).text == "Hello"


@both_modes
def test_the_connect_deadline_does_not_limit_the_wait_for_a_reply(gateway, upstream, stream):
    tune(gateway, upstream, connect_timeout=1.5)
    upstream.reply(Reply(frames("chat"), before=[1.7]))
    assert ask(gateway, "chat", "chat:m", stream).text == "Hello"


@both_modes
def test_a_providers_own_connect_deadline_ends_a_handshake_that_hangs(gateway, stream):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        url = f"https://127.0.0.1:{silent.getsockname()[1]}/v1"
        gateway.configure(providers={"chat": {"urls": {"chat": url}, "connect_timeout": 0.1}})
        response = post(gateway, "chat", "chat", stream)
    assert (response.status_code, "0.1 s (connect_timeout)" in response.text) == (504, True)


@pytest.mark.parametrize("provider", ["messages", "chat"])
def test_a_stall_after_the_stop_reason_loses_nothing(gateway, upstream, provider):
    gateway.configure(providers=providers_at(upstream, idle_timeout=2))
    upstream.reply(Reply([*frames(provider)[:-1], STALL]))
    assert ask(gateway, "chat", f"{provider}:m", True).usage == (1000, 800, 50)


@pytest.mark.parametrize(
    "moment", ["before headers", "before content", "among keep-alives", "mid-stream", "unstreamed"]
)
@each_side
def test_a_client_that_leaves_closes_the_upstream_without_any_deadline(gateway, upstream, client, provider, moment):
    steps = {"before content": Say().stream(provider)[0], "mid-stream": halves(provider)[0]}.get(moment)
    upstream.reply(Reply([], before=[STALL]) if steps is None else Reply([*steps, STALL]))
    tune(gateway, upstream, keep_alive_interval=0.02 if moment == "among keep-alives" else 600)
    awaited = {"mid-stream": b'"Hel"', "among keep-alives": KEEP_ALIVES[client]}.get(moment, b"")
    with dial(gateway, client, provider, moment != "unstreamed") as connection:
        wait_for(lambda: upstream.requests)
        received = b""
        while awaited not in received:
            received += connection.recv(65536) or pytest.fail("the gateway hung up first")
    assert upstream.last.hung_up.wait(10)
    record = gateway.record()
    assert (record["status"], [each["status"] for each in record["attempts"]]) == ("aborted", ["aborted"])
    assert len(upstream.requests) == 1
    assert "Traceback" not in gateway.log.read_text()


def flood(provider):
    """48 MB of text, which is more than the sockets on the way can hold."""
    begun, rest = halves(provider)
    return Reply([*begun, *[begun[-1].replace(b"Hel", b"x" * 60_000)] * 800, *rest])


def settled(received, polls):
    """How much the provider had sent when it could send no more."""
    seen = []
    wait_for(lambda: seen.append(received.bytes_sent) or (seen[-1] and seen[-polls:] == seen[-1:] * polls))
    return seen[-1]


@each_side
def test_a_client_that_stops_reading_stops_its_upstream_and_can_still_leave(gateway, upstream, client, provider):
    upstream.reply(flood(provider))
    with dial(gateway, client, provider, True):
        assert settled(wait_for(lambda: upstream.requests)[0], 6) < 32_000_000
    assert upstream.last.hung_up.wait(15)
    assert gateway.record()["status"] == "aborted"


def test_a_slow_client_is_not_taken_for_a_stalled_provider(gateway, upstream):
    tune(gateway, upstream, idle_timeout=1)
    upstream.reply(flood("chat"))
    with open_stream(gateway, "messages", "chat") as response:
        assert settled(upstream.last, 60) < 32_000_000
        size = sum(map(len, response.iter_content(1 << 20)))
    assert (size > 48_000_000, gateway.record(response)["status"]) == (True, "ok")
