"""A worker's life: reloads, stops, its capacity, and clients and providers that never finish."""

import json
import os
import signal
import socket
import sqlite3
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from http.client import HTTPConnection, HTTPResponse
from itertools import product

import pytest

from tests.support.answers import DIALECTS, Say, chat_chunk
from tests.support.envelopes import refusal
from tests.support.gateway import KEY, ROOT, VOCABULARY, Gateway, hello, providers_at, wait_for
from tests.support.nginx import Nginx
from tests.support.streams import dial, ended_properly, ending_error, halves, open_stream, post, read_until, tune
from tests.support.upstream import STALL, Reply
from tests.support.workers import worker_ids

PATIENT = ("--graceful-timeout", "100")
KINDS = {"gevent": (), "preload": ("--preload",), "gthread": ("-k", "gthread", "--threads", "2")}
KINDS["gthread-preload"] = (*KINDS["gthread"], "--preload")


def own_gateway(folder, upstream, *flags, **variables):
    upstream.default = Say()
    return Gateway(folder, flags=flags, **variables).configure(providers=providers_at(upstream))


@pytest.fixture(scope="module")
def _threaded(tmp_path_factory):
    """Its clients have 2 s for their headers."""
    with Gateway(tmp_path_factory.mktemp("threaded"), flags=[*KINDS["gthread"], "--keep-alive", "2"]) as gateway:
        yield gateway


@pytest.fixture
def threaded(_threaded, upstream):
    _threaded.clear_log()
    return _threaded.configure(providers=providers_at(upstream))


@pytest.fixture(params=["gateway", "threaded"])
def either_worker(request):
    return request.getfixturevalue(request.param)


def held(gateway, upstream, client="chat"):
    """A stream that has begun. Gives a function that reads the rest, and the event that lets the provider go on."""
    (first, rest), go_on = halves("chat"), threading.Event()
    upstream.reply(Reply([*first, go_on, *rest]))
    response = open_stream(gateway, client, "chat")
    begun = read_until(response, b"Hel")
    return lambda: begun + response.raw.read(), go_on


def stored(gateway):
    """What is in the store itself. Any command would first move the journal there."""
    with closing(sqlite3.connect(gateway.home / "gateway.db")) as store:
        return sorted(store.execute("SELECT status, http_status FROM record"))


def endless(step):
    return Reply(halves("chat")[0] + step * 100_000)


@pytest.mark.parametrize("kind", KINDS)
def test_a_stop_lets_streams_finish_and_ends_the_rest_with_an_error_and_a_record(tmp_path, upstream, kind):
    with (
        own_gateway(tmp_path, upstream, *KINDS[kind], "--graceful-timeout", "6") as gateway,
        ThreadPoolExecutor() as pool,
    ):
        finishing, go_on = held(gateway, upstream)
        endless_streams = {client: held(gateway, upstream, client)[0] for client in DIALECTS}
        upstream.reply(Reply([], before=[STALL]))
        unstreamed = pool.submit(post, gateway, "messages", "chat", False)
        wait_for(lambda: len(upstream.requests) == 6)

        gateway.process.terminate()
        wait_for(lambda: "Handling signal: term" in gateway.log.read_text())
        go_on.set()

        assert ended_properly("chat", finishing())
        for client, read in endless_streams.items():
            assert "restarting or stopping" in ending_error(client, read())["message"]
        assert "restarting or stopping" in refusal(unstreamed.result(), "messages", 503)
        assert gateway.process.wait(30) == 0
    assert stored(gateway) == [*[("error", 503)] * 5, ("ok", 200)]
    assert "Traceback" not in gateway.log.read_text()


@pytest.mark.parametrize(
    ("kind", "number"),
    [
        ("gevent", signal.SIGINT),
        ("gthread-preload", signal.SIGINT),
        ("gevent", signal.SIGKILL),
        ("gthread", signal.SIGKILL),
    ],
)
def test_a_quit_or_a_dead_master_ends_streams_with_an_error_and_blames_no_provider(tmp_path, upstream, kind, number):
    with own_gateway(tmp_path, upstream, *KINDS[kind], *PATIENT) as gateway:
        read, _ = held(gateway, upstream)
        gateway.process.send_signal(number)

        assert ending_error("chat", read())["code"] == "gateway_stopping"
        assert wait_for(lambda: stored(gateway)) == [("error", 503)]
        gateway.process.wait(30)
    with closing(sqlite3.connect(gateway.home / "state.db")) as state:
        assert not [line for line in state.iterdump() if "cool" in line]


def test_a_worker_with_no_time_left_estimates_from_size_and_does_not_wait_for_the_vocabulary(tmp_path, upstream):
    with own_gateway(tmp_path, upstream, *PATIENT) as gateway:
        (gateway.home / VOCABULARY.name).unlink()
        os.mkfifo(gateway.home / VOCABULARY.name)  # reading it never ends
        upstream.reply(Reply([chat_chunk({"content": "a" * 400}), STALL]))
        response = open_stream(gateway, "chat", "chat")
        begun = read_until(response, b"a" * 400)

        gateway.process.send_signal(signal.SIGINT)

        assert ending_error("chat", begun + response.raw.read())["code"] == "gateway_stopping"
        record = gateway.record(response)
        assert (record["output_tokens"], record["estimated"]) == (100, True)


@pytest.mark.parametrize("kind", ["preload", "gthread-preload"])
def test_a_master_that_preloaded_replaces_a_dead_worker(tmp_path, upstream, kind):
    with own_gateway(tmp_path, upstream, *KINDS[kind]) as gateway:
        os.kill(worker_ids(gateway)[0], signal.SIGKILL)

        wait_for(lambda: len(worker_ids(gateway)) == 2)
        assert post(gateway, "chat", "chat", True).ok


@pytest.mark.outside
def test_a_reload_under_load_fails_no_request_and_a_stream_outlives_the_worker_time_out(tmp_path, upstream):
    flags = "-c", str(ROOT / "config" / "gunicorn.conf.py"), "--timeout", "12", *PATIENT
    with own_gateway(tmp_path, upstream, *flags) as gateway, Nginx(tmp_path / "nginx", gateway.port) as nginx:
        (read, go_on), done = held(nginx, upstream), threading.Event()

        def load():
            return [post(nginx, "messages", "chat", True) for _ in iter(done.is_set, True)]

        with ThreadPoolExecutor() as pool:
            loads = [pool.submit(load) for _ in range(2)]
            gateway.process.send_signal(signal.SIGHUP)
            done.wait(5)
            done.set()
        time.sleep(8)  # the rest of the time-out, which must be long enough for a new worker to load
        go_on.set()

        assert ended_properly("chat", read())
        assert all(ended_properly("messages", answer.content) for one in loads for answer in one.result())
        old, _ = worker_ids(gateway)
        wait_for(lambda: f"Worker exiting (pid: {old})" in gateway.log.read_text())  # despite nginx's idle connections


def test_a_stopping_worker_is_alive_and_not_ready(tmp_path, upstream):
    with (
        own_gateway(tmp_path, upstream, *PATIENT) as gateway,
        closing(HTTPConnection("127.0.0.1", gateway.port)) as one,
    ):

        def ask(path):
            one.request("GET", path)
            response = one.getresponse()
            return response.status, response.read()

        assert ask("/ready") == (200, b'{"status":"ready"}')
        os.kill(worker_ids(gateway)[0], signal.SIGTERM)
        assert wait_for(lambda: (answer := ask("/ready"))[0] == 503 and answer[1]) == b'{"status":"stopping"}'


def test_background_work_is_waited_for_and_then_ended(tmp_path, upstream):
    flags = "-c", "python:tests.support.background_work", "--graceful-timeout", "6"
    with own_gateway(tmp_path, upstream, *flags) as gateway:
        gateway.process.terminate()
        gateway.process.wait(30)

    assert (gateway.home / "short").read_text() == "finished"
    assert (gateway.home / "endless").read_text() == "gateway_stopping"


@pytest.mark.parametrize("kind", ["gevent", "gthread"])
def test_past_its_capacity_a_worker_refuses_at_once_and_still_answers_health(tmp_path, upstream, kind):
    with own_gateway(tmp_path, upstream, *KINDS[kind], "--worker-connections", "130") as gateway:
        streams = [held(gateway, upstream) for _ in range(117)]  # more than any usual pool holds

        for client in DIALECTS:
            refused = post(gateway, client, "chat", True)
            assert (refused.status_code, refused.headers["Retry-After"]) == (503, "1")
            assert "117 requests" in refused.json()["error"]["message"]
        assert gateway.request("GET", "/health").ok
        assert gateway.request("GET", "/ready").json() == {"status": "full"}

        for _, go_on in streams:
            go_on.set()
        assert all(ended_properly("chat", read()) for read, _ in streams)
        assert post(gateway, "chat", "chat", False).ok


def test_a_setting_lowers_the_capacity(gateway, upstream):
    tune(gateway, upstream, max_open_requests=1)
    wait_for(lambda: gateway.request("GET", "/ready").ok)
    read, go_on = held(gateway, upstream)

    assert "server.max_open_requests" in refusal(post(gateway, "chat", "chat", False), "chat", 503)
    go_on.set()
    assert ended_properly("chat", read())


def test_threads_relay_every_pair_and_pass_a_hang_up_on(threaded, upstream):
    upstream.default = Say()
    pairs = list(product(DIALECTS, DIALECTS))
    with ThreadPoolExecutor(len(pairs)) as pool:
        assert all(pool.map(lambda pair: ended_properly(pair[0], post(threaded, *pair, True).content), pairs))

    upstream.reply(Reply([*halves("chat")[0], STALL]))
    with closing(open_stream(threaded, "messages", "chat")) as response:
        read_until(response, b"Hel")
    assert upstream.last.hung_up.wait(15)
    assert threaded.record(response)["status"] == "aborted"


def test_the_time_for_headers_does_not_limit_a_reply_or_the_next_request(threaded, upstream):
    upstream.default = Say()
    first, rest = halves("chat")
    upstream.reply(Reply([*first, 2.2, *rest]))
    path, body = hello("chat", "chat:m", stream=True)
    with closing(HTTPConnection("127.0.0.1", threaded.port, timeout=15)) as connection:
        for _ in range(2):
            connection.request("POST", path, json.dumps(body), {"x-api-key": KEY})
            assert ended_properly("chat", connection.getresponse().read())


def test_the_default_worker_says_that_it_will_not_do(tmp_path, upstream):
    with own_gateway(tmp_path, upstream, "-k", "sync") as gateway:
        assert "-k gevent" in gateway.log.read_text()
        assert ended_properly("chat", post(gateway, "chat", "chat", True).content)


@pytest.mark.parametrize(
    ("header", "begun"), [("Content-Length: 9999", b"{"), ("Transfer-Encoding: chunked", b"270F\r\n")]
)
def test_a_body_that_trickles_in_is_a_408(either_worker, upstream, header, begun):
    tune(gateway := either_worker, upstream, client_timeout=0.5)
    with socket.create_connection(("127.0.0.1", gateway.port), timeout=15) as client, HTTPResponse(client) as response:
        client.sendall(
            f"POST /v1/messages HTTP/1.1\r\nHost: a\r\nx-api-key: {KEY}\r\n{header}\r\n\r\n".encode() + begun
        )

        wait_for(lambda: '"http_status":408' in gateway.log.read_text() or not client.send(b" "))
        response.begin()

        assert response.status == 408
        assert b"server.client_timeout" in response.read()


@pytest.mark.parametrize("kind", ["gevent", "gthread"])
def test_headers_that_never_end_lose_their_connection_and_hold_nobody_up(tmp_path, upstream, kind):
    with (
        own_gateway(tmp_path, upstream, *KINDS[kind], "--keep-alive", "2") as gateway,
        ExitStack() as stack,
    ):
        address = "127.0.0.1", gateway.port
        clients = [stack.enter_context(socket.create_connection(address, timeout=15)) for _ in range(20)]
        for client in clients:
            client.sendall(b"POST /v1/messages HTTP/1.1\r\nHost: a")

        assert gateway.request("GET", "/health", timeout=15).ok
        assert {client.recv(100) for client in clients} == {b""}
        assert gateway.request("GET", "/health", timeout=15).ok  # though none of them has said goodbye
    assert "Traceback" not in gateway.log.read_text()


def test_a_client_that_never_reads_is_dropped_with_its_provider(either_worker, upstream):
    tune(gateway := either_worker, upstream, client_timeout=0.5)
    upstream.reply(endless([chat_chunk({"content": "word " * 10_000})]))

    with dial(gateway, "chat", "chat", True):
        record = gateway.record()
        assert upstream.last.hung_up.wait(15)

    assert (record["status"], "server.client_timeout" in record["error"]) == ("aborted", True)
    assert "Traceback" not in gateway.log.read_text()


def test_a_silent_provider_is_not_taken_for_a_slow_client(gateway, upstream):
    tune(gateway, upstream, client_timeout=0.2)
    first, rest = halves("chat")
    upstream.reply(Reply([*first, 0.8, *rest], before=[0.8]))

    assert ended_properly("chat", post(gateway, "chat", "chat", True).content)


@pytest.mark.parametrize("stream", [True, False])
@pytest.mark.parametrize(
    "frame", [chat_chunk({"content": "word " * 100}), b": comment\n\n" * 100], ids=["text", "comments"]
)
@pytest.mark.parametrize(("setting", "value", "pause"), [("max_reply_bytes", 200_000, 0), ("reply_timeout", 0.3, 0.02)])
def test_an_endless_reply_ends_at_a_stated_limit(gateway, upstream, setting, value, pause, frame, stream):
    tune(gateway, upstream, **{setting: value})
    upstream.reply(endless([frame, pause]))

    response = post(gateway, "messages", "chat", stream)

    error = ending_error("messages", response.content) if stream and response.ok else response.json()["error"]
    assert f"server.{setting}" in error["message"]
    assert wait_for(lambda: upstream.requests)[0].hung_up.wait(15)


def test_other_requests_are_served_while_a_provider_floods_the_worker(gateway, upstream):
    upstream.default = Say()
    tune(gateway, upstream, max_reply_bytes=1 << 40)
    upstream.reply(endless([b": comment\n\n" * 100_000]))
    with closing(open_stream(gateway, "messages", "chat")):
        assert all(post(gateway, "chat", "chat", False).ok for _ in range(3))
    assert upstream.requests[0].hung_up.wait(15)


def test_a_stream_flows_while_a_10_mb_request_is_half_sent_and_while_it_waits(gateway, upstream):
    first, second = held(gateway, upstream), held(gateway, upstream)
    path, _ = hello("messages", "chat:m")
    turn = b'{"role": "user", "content": "%b"}' % (b"word " * 200)

    def body():
        yield b'{"model": "chat:m", "max_tokens": 9, "messages": [' + b",".join([turn] * 5000)
        first[1].set()
        assert ended_properly("chat", first[0]())
        yield b"," + b",".join([turn] * 5000) + b"]}"

    def answer(received):
        second[1].set()
        assert ended_properly("chat", second[0]())
        return Say(usage=None)(received)

    upstream.reply(answer)
    response = gateway.request("POST", path, data=body())

    assert response.ok
    assert gateway.record(response)["input_tokens"] > 1_000_000
