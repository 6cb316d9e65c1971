"""Sessions at a server that keeps state: whose they are, and how long they last."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import requests

from tests.support.cluster import Cluster
from tests.support.gateway import wait_for
from tests.support.keys import Key
from tests.support.mcp_client import CURRENT, PREVIOUS, McpClient, answer


def at_server(box, session, method="POST"):
    headers = {"mcp-session-id": session, "accept": "application/json, text/event-stream"}
    ping = {"jsonrpc": "2.0", "id": "probe", "method": "ping"}
    return requests.request(method, box["url"], headers=headers, json=ping, timeout=30).status_code


@pytest.mark.parametrize("revision", [CURRENT, PREVIOUS])
def test_a_client_keeps_its_session_and_no_other_key_gets_it(gateway, box, revision):
    client, other = McpClient(gateway, revision=revision), McpClient(gateway, Key(gateway).secret, revision)
    other.headers = client.headers

    with ThreadPoolExecutor(4) as pool:
        sessions = set(pool.map(lambda _: client.text("box__session"), range(8)))

    assert len(sessions) == 1 and other.text("box__session") not in sessions


def test_a_session_ends_with_its_client_and_spares_the_keys_others(gateway, box):
    client, other = McpClient(gateway, revision=PREVIOUS), McpClient(gateway, revision=PREVIOUS)
    sessions = [one.text("box__session") for one in (client, other)]

    assert gateway.request("DELETE", "/mcp", headers=client.headers).status_code == 204

    assert [at_server(box, session) for session in sessions] == [404, 200]
    assert [one.send("ping").status_code for one in (client, other)] == [404, 200]


def test_a_forgotten_session_is_replaced_and_the_call_runs_once(gateway, box, notes):
    client = McpClient(gateway)
    at_server(box, first := client.text("box__session"), "DELETE")

    response = client.call("box__note", {"text": "once"})

    assert (notes(), gateway.record(response)["degradations"]) == (["once"], ["dropped:mcp_session"])
    assert first != client.text("box__session") == client.text("box__session")


def test_only_its_own_client_can_cancel_a_call(gateway, box, notes):
    gateway.configure(mcp={"box": {**box, "timeout": 3}})
    client, other = McpClient(gateway, revision=PREVIOUS), McpClient(gateway, Key(gateway).secret, PREVIOUS)
    other.headers = client.headers
    call = client.call("box__hang", stream=True)

    other.send("notifications/cancelled", {"requestId": client.last_id})

    assert "gave no answer within 3 s" in answer(call)["result"]["content"][0]["text"]
    wait_for(lambda: notes() == ["hanging", "cancelled"])


@pytest.mark.outside
def test_two_hosts_serve_one_client_and_keep_its_long_call_alive(tmp_path, postgres, valkey, _mcp, notes):
    tables = {"server": {"keep_alive_interval": 0.1}, "mcp": {"box": {"url": _mcp[0], "concurrency": 1}}}
    with Cluster(tmp_path, postgres, valkey, tables) as cluster:
        client, sessions = McpClient(cluster.nginx, revision=PREVIOUS), set()
        for client.host in (*cluster.hosts, cluster.nginx):
            sessions.add(client.text("box__session"))
        call, number = client.call("box__hang", stream=True), client.last_id
        lines = filter(None, call.iter_lines(1))
        assert [next(lines) for _ in range(3)] == [b": keep-alive"] * 3
        wait_for(notes)

        for client.host in cluster.hosts:
            assert client.call("box__session").status_code == 429
        client.host = next(host for host in cluster.hosts if host.request("GET", "/metrics").text.count("flight 0.0"))
        client.send("notifications/cancelled", {"requestId": number})

        wait_for(lambda: notes() == ["hanging", "cancelled"])
        valkey.stop()
        for client.host in cluster.hosts:
            assert "box__session" in client.tools()
            assert client.text("box__session") == client.text("box__session")
    assert len(sessions) == 1
