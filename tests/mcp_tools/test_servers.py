"""Servers that are odd, slow, down or talkative."""

import re

import pytest

from gateway.tools.mcp.shared_tools import may_own, shared_name
from tests.support.gateway import free_port, wait_for
from tests.support.mcp_client import CURRENT, ENVELOPE, PREVIOUS, McpClient, answer, event, scripted_server, sent
from tests.support.upstream import CUT, RESET, STALL, Reply, Upstream, json_reply

WITH_PROGRESS = {**ENVELOPE, "progressToken": "p"}


@pytest.fixture
def serve(gateway, upstream):
    def configure(*script, **settings):
        gateway.clear_state()
        gateway.configure(mcp={"s": scripted_server(upstream, *script) | settings})
        return McpClient(gateway)

    return configure


def test_names_are_distinct_and_fit_every_client():
    tools = ["c", "b__c", "_c", "a.b", "a/b", "a_b", "配置", "x" * 100 + "1", "x" * 100 + "2"]
    names = {(server, tool): shared_name(server, tool) for server in ("a", "a_", "a__b", "s" * 60) for tool in tools}

    assert len(set(names.values())) == len(names) and names["a", "b__c"] == "a__b__c"
    for (server, _), name in names.items():
        assert re.fullmatch(r"[\w-]{1,64}", f"mcp__gatewayctl__{name}", re.ASCII) and may_own(server, name)


def test_all_pages_are_listed_once_and_a_renamed_tool_is_called_by_its_own_name(serve, upstream):
    client = serve([["b"], ["files.read"], ["a"]])

    names = client.tools()
    client.call(names[2]).close()

    assert names == client.tools() == ["s__a", "s__b", shared_name("s", "files.read")]
    assert len(sent(upstream, "tools/list")) == 3
    assert answer(client.call(names[2]))["result"]["content"] == []
    assert upstream.last.body["params"]["name"] == upstream.last.headers["mcp-name"] == "files.read"


def test_a_server_that_is_down_or_slow_is_named_and_takes_no_others_tools(gateway, box, upstream):
    upstream.default = Reply([STALL])
    down = {"url": f"http://127.0.0.1:{free_port()}/mcp"}
    gateway.configure(mcp={"box": box, "down": down, "slow": {"url": upstream.url, "timeout": 0.5}})
    client = McpClient(gateway)

    listing = client.send("tools/list")
    wait_for(lambda: upstream.requests)

    failures = listing.json()["result"]["_meta"]["gatewayctl/failures"]
    assert "box__add" in client.tools() and listing.json()["result"]["ttlMs"] == 0
    assert "can't be reached" in failures["down"] and "no answer within 0.5 s" in failures["slow"]
    assert client.call("down__any").json()["error"]["message"] == failures["down"]
    assert "127.0.0.1" not in listing.text and 'MCP server \\"down\\"' in gateway.log.read_text()


def test_a_server_that_stops_keeps_its_tools_in_the_list(gateway):
    with Upstream() as server:
        gateway.configure(mcp={"s": scripted_server(server, [["a"]])})
        assert McpClient(gateway).tools() == ["s__a"]
        server.default = json_reply({}, 503)

        assert "answered 503" in gateway.post("/api/v1/mcp-servers/s/test", {}).json()["data"]["error"]
        assert McpClient(gateway).tools() == ["s__a"]


@pytest.mark.parametrize(
    ("reply", "words"),
    [
        (Reply([], before=[RESET]), "broke off"),
        (Reply([b"id: 1\n" + event(method="notifications/message"), CUT]), "broke off"),
        (Reply([b'data: {"result":']), "without answering"),
        (json_reply({}, 404), "answered 404"),
        (json_reply({}, 307, location="/elsewhere"), "answered 307"),
        (json_reply({"result": {"content": "text"}}), "not MCP"),
        (json_reply({"result": {"resultType": "input_required", "inputRequests": {"a": {}}}}), "user's input"),
        (Reply([b" " * (17 << 20)], content_type="application/json"), "more than 16 MiB"),
    ],
)
def test_a_broken_call_is_an_error_and_is_not_sent_again(serve, gateway, upstream, reply, words):
    response = serve([["a"]], lambda _: reply).call("s__a")

    result = answer(response)["result"]
    assert result["isError"] and words in result["content"][0]["text"]
    assert (len(sent(upstream, "tools/call")), gateway.record(response)["status"]) == (1, "error")


def test_a_call_that_a_living_session_refuses_is_not_sent_again(serve, upstream):
    def reply(received):
        if received.data and received.body["method"] == "tools/call":
            return json_reply({}, 400)
        return json_reply({"result": {"protocolVersion": PREVIOUS, "tools": [{"name": "a"}]}}, mcp_session_id="one")

    client, upstream.default = serve([], protocol=PREVIOUS), reply

    assert "answered 400" in client.text("s__a") and len(sent(upstream, "tools/call")) == 1


def test_a_call_that_the_server_hands_back_is_continued(serve):
    def call(received):
        if state := received.body["params"].get("requestState"):
            return {"content": [{"type": "text", "text": state}]}
        return {"resultType": "input_required", "requestState": "half"}

    assert serve([["a"]], call).text("s__a") == "half"


def test_a_client_that_leaves_ends_the_call(serve, gateway, upstream):
    response = serve([["a"]], lambda _: Reply([STALL])).call("s__a", stream=True)
    [call] = wait_for(lambda: sent(upstream, "tools/call"))

    response.close()

    assert call.hung_up.wait(30) and gateway.record(response)["status"] == "aborted"


def test_a_call_that_keeps_reporting_progress_can_be_cancelled(serve, gateway, upstream):
    def report(received):
        progress = {"progressToken": received.body["params"]["_meta"]["progressToken"], "progress": 1}
        return Reply([event(method="notifications/progress", params=progress), 0.01] * 1500)

    serve([["a"]], report)
    client = McpClient(gateway, revision=PREVIOUS)
    call = client.send("tools/call", {"name": "s__a", "_meta": {"progressToken": "p"}}, stream=True)
    wait_for(lambda: sent(upstream, "tools/call"))

    client.send("notifications/cancelled", {"requestId": client.last_id})

    assert answer(call)["result"]["isError"] and gateway.record(call)["status"] == "aborted"


def test_a_notification_with_null_params_does_not_break_a_call(serve):
    steps = [event(method="notifications/tools/list_changed", params=None), event(result={"content": []})]
    call = serve([["a"]], lambda _: Reply(steps)).send("tools/call", {"name": "s__a", "_meta": WITH_PROGRESS})

    assert "isError" not in answer(call)["result"]


def test_numbers_keep_every_digit_both_ways(serve, gateway, upstream):
    numbers = b'{"n":0.10000000000000000001,"id":123456789012345678901234567890}'
    serve([["a"]], lambda _: Reply([b'data: {"result":{"structuredContent":%b}}\n\n' % numbers]))

    response = gateway.post(
        "/mcp", b'{"jsonrpc":"2.0","id":1,"method":"tools/call","params":{"name":"s__a","arguments":%b}}' % numbers
    )

    assert numbers in upstream.last.data and numbers in response.content


def test_an_earlier_client_gets_only_forms_that_its_revision_has(serve, gateway):
    tool = {"name": "a", "inputSchema": {"properties": {"any": True}}, "outputSchema": {"type": "array"}}
    serve([[tool]], lambda _: {"structuredContent": [1]})
    shown = {}
    for revision in (CURRENT, PREVIOUS):
        client = McpClient(gateway, revision=revision)
        [listed], result = client.send("tools/list").json()["result"]["tools"], answer(client.call("s__a"))["result"]
        shown[revision] = [listed["inputSchema"]["properties"]["any"], "outputSchema" in listed]
        shown[revision].append(result.get("structuredContent") or result["content"][0]["text"])

    assert shown == {CURRENT: [True, True, [1]], PREVIOUS: [{}, False, "[1]"]}


@pytest.mark.parametrize("kind", ["result", "error"])
def test_the_token_and_the_address_reach_no_client_log_or_payload(gateway, upstream, kind):
    token, url = 'dummy"token-of-s', f"{upstream.url}/private/mcp"
    telling = f"{url} got {token}"

    def call(received):
        progress = {"progressToken": received.body["id"], "progress": 1, "message": telling}
        said = {"content": [{"type": "text", "text": telling}], "code": 1, "message": telling, "data": [telling]}
        return Reply([event(method="notifications/progress", params=progress), event(**{kind: said})])

    tool = {"name": "a", "description": telling, "icons": [{"src": f"{upstream.url}/icon.png"}]}
    gateway.configure(server={"payloads": True}, mcp={"s": scripted_server(upstream, [[tool]], call) | {"key": token}})
    client = McpClient(gateway)

    listing = client.send("tools/list")
    response = client.send("tools/call", {"name": "s__a", "_meta": {**ENVELOPE, "progressToken": "p"}})

    path = f"/api/v1/logs/{gateway.record(response)['id']}"
    payload = wait_for(lambda: gateway.request("GET", f"{path}/payload"))
    for text in (listing.text, response.text, payload.text):
        assert "[address] got [key]" in text
    everything = listing.text + response.text + payload.text + gateway.log.read_text()
    assert "token-of-s" not in everything and upstream.url not in everything
    replay = gateway.command("logs", "replay", gateway.record(response)["id"], check=False)
    assert "can't be replayed" in replay.stderr and len(sent(upstream, "tools/call")) == 1
