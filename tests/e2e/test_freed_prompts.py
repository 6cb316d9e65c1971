"""However a request ends, its prompt is freed at once. The garbage collector would wait for a hundred more."""

import json
import socket

import pytest

from tests.support import garbage_watch
from tests.support.answers import Say
from tests.support.gateway import KEY, Gateway, hello, providers_at, wait_for
from tests.support.guarding import TOKEN
from tests.support.searching import offer, search
from tests.support.streams import halves
from tests.support.upstream import CUT, STALL, Reply, json_reply

PROMPT = "word " * garbage_watch.LARGE
DOWN = json_reply({"error": {"message": "Overloaded"}}, 503)
RESULTS = json_reply({"results": [{"url": "https://a.example/", "title": "A page", "content": "Found."}]})


def cut(received):
    return Reply([*halves(received.dialect)[0], CUT])


def garbled(received):
    return Reply([*halves(received.dialect)[0], b"data: {]\n\n"])


#: What the providers do in turn, and the status in the record.
ENDINGS = {
    "answered": ([Say()], 200),
    "refused": ([json_reply({"error": {"message": "Bad"}}, 400)], 400),
    "all down": ([DOWN, DOWN], 503),
    "failed over": ([DOWN, Say()], 200),
    "no reply": ([Reply([CUT]), Reply([CUT])], 502),
    "cut": ([cut, cut], 502),
    "garbled": ([garbled, garbled], 502),
}


@pytest.fixture(scope="module")
def watched(tmp_path_factory):
    with Gateway(tmp_path_factory.mktemp("watched"), flags=garbage_watch.FLAGS) as gateway:
        yield gateway


@pytest.fixture
def gateway(watched, upstream):
    chain = {"targets": ["chat:m", "messages:m"]}
    watched.configure(
        providers=providers_at(upstream, web_search=False),
        routes={"off": chain, "hold": chain | {"recover": "hold"}, "continue": chain | {"recover": "continue"}},
        search={"engine": "searxng", "url": f"{upstream.url}/engine"},
        guard={"secrets": "block"},
    )
    watched.clear_log()
    return watched


def large(client, route, stream, text=PROMPT, **fields):
    path, body = hello(client, route, stream, **fields)
    return path, json.dumps(body).replace("Hello", text).encode()


@pytest.mark.parametrize("ending", ENDINGS)
@pytest.mark.parametrize(("route", "stream"), [("off", False), ("off", True), ("hold", True), ("continue", True)])
def test_a_prompt_is_freed_whatever_its_providers_do(gateway, upstream, route, stream, ending):
    replies, status = ENDINGS[ending]
    upstream.reply(*replies)

    response = gateway.post(*large("responses", route, stream))

    assert gateway.record(response)["http_status"] == status
    assert garbage_watch.large_texts_in_garbage(gateway) == []


@pytest.mark.parametrize("headers", [{}, {"X-Forwarded-For": "127.0.0.1"}], ids=["direct", "proxied"])
@pytest.mark.parametrize(
    ("route", "text", "status"),
    [("unknown", PROMPT, 404), ("off", PROMPT + TOKEN, 400), ("off", PROMPT + '"', 400)],
    ids=["no route", "a secret", "no JSON"],
)
def test_a_prompt_that_the_gateway_refuses_is_freed(gateway, route, text, status, headers):
    response = gateway.post(*large("chat", route, False, text), headers=headers)

    assert response.status_code == status
    assert garbage_watch.large_texts_in_garbage(gateway) == []


@pytest.mark.parametrize("route", ["off", "hold", "continue"])
def test_a_prompt_is_freed_after_a_search(gateway, upstream, route):
    upstream.reply(search("tides"), RESULTS, Say())

    response = gateway.post(*large("messages", route, True, **offer("messages")))

    assert [one["status"] for one in gateway.record(response)["attempts"]] == ["ok"] * 3
    assert garbage_watch.large_texts_in_garbage(gateway) == []


@pytest.mark.parametrize(("route", "stream"), [("off", False), ("off", True), ("hold", True), ("continue", True)])
def test_a_prompt_is_freed_when_its_client_leaves(gateway, upstream, route, stream):
    upstream.reply(Reply([], before=[STALL]))
    path, data = large("messages", route, stream)
    head = f"POST {path} HTTP/1.1\r\nHost: gateway\r\nX-Gateway-Key: {KEY}\r\nContent-Length: {len(data)}\r\n\r\n"

    with socket.create_connection(("127.0.0.1", gateway.port)) as connection:
        connection.sendall(head.encode() + data)
        wait_for(lambda: upstream.requests)

    assert gateway.record()["status"] == "aborted"
    assert garbage_watch.large_texts_in_garbage(gateway) == []
