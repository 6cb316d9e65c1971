"""Through real gateways, a long conversation fares the same whether or not a worker remembers its old turns."""

import json
import random
import uuid

import pytest

from tests.support import decoding_log
from tests.support.answers import DIALECTS, Say
from tests.support.decoding_log import decoded_shares
from tests.support.gateway import KEY, Gateway, providers_at
from tests.support.growing import requests_of
from tests.support.keys import PRICE, Key
from tests.support.prompts import HISTORY, request
from tests.support.upstream import json_reply

#: What differs between any two records.
_OWN = ("id", "started_at", "started_ms", "duration_ms", "first_token_ms", "time")


@pytest.fixture(scope="module")
def _remembering(tmp_path_factory):
    with Gateway(tmp_path_factory.mktemp("remembering"), flags=decoding_log.FLAGS) as gateway:
        yield gateway


@pytest.fixture
def remembering(_remembering, upstream):
    upstream.default = Say(id="1")
    decoded_shares(_remembering)
    _remembering.clear_log()
    return _remembering.configure(providers=providers_at(upstream))


class Both:
    """A gateway with the memo and one without, which must do the same with each request."""

    def __init__(self, remembering, plain, upstream):
        self.remembering, self.plain, self.upstream = remembering, plain, upstream
        self.configure()

    def configure(self, **tables):
        tables.setdefault("providers", providers_at(self.upstream, price=PRICE))
        self.remembering.configure(**tables)
        self.plain.configure(**tables, server={"conversation_memo_bytes": 0})

    def post(self, path, body, *replies):
        """The reply of the gateway with the memo."""
        outcomes = []
        for gateway in (self.plain, self.remembering):
            self.upstream.requests.clear()
            self.upstream.reply(*replies)
            response = gateway.post(path, body)
            sent = [(one.path, one.data) for one in self.upstream.requests]
            degraded = response.headers.get("X-Gateway-Degraded")
            outcomes.append((response.status_code, degraded, sent, _shared_part(gateway.record(response))))
        assert outcomes[1] == outcomes[0]
        return response


def _shared_part(value):
    if isinstance(value, list):
        return list(map(_shared_part, value))
    return (
        {name: _shared_part(one) for name, one in value.items() if name not in _OWN} if type(value) is dict else value
    )


@pytest.fixture
def both(remembering, gateway, upstream):
    return Both(remembering, gateway, upstream)


def growing(dialect, model, steps=8, stream=True, **fields):
    """The path and body of each turn of a new tool loop, whose old turns soon make up most of it."""
    items = [("system", "Be brief."), ("user", f"Begin {uuid.uuid4()}.")]
    for step in range(steps):
        items += [("call", f"call_{step}", "read", {"path": f"{step}"}), ("result", f"call_{step}", "line " * 1200)]
        yield request(dialect, model, items, ["read", "write"], stream, **fields)


def is_warm(gateway):
    """Whether the last request was relayed without decoding all of it."""
    return decoded_shares(gateway)[-1] < 0.8


def warm_up(gateway, dialect, model, key=KEY, **fields):
    """The path and body of a conversation's last request."""
    for path, body in growing(dialect, model, **fields):
        assert gateway.post(path, body, key=key).status_code == 200
    return path, body


@pytest.mark.parametrize("provider", DIALECTS)
@pytest.mark.parametrize("client", DIALECTS)
def test_the_provider_gets_the_same_bytes_and_the_record_is_the_same(both, client, provider):
    path, _ = request(client, model := f"{provider}:m", stream=True)
    for data in requests_of(client, random.Random(3), 8, ("answers", "images", "markers", "odd_names", "system")):
        body = json.loads(data) | {"model": model} | ({} if client == "gemini" else {"stream": True})
        assert both.post(path, body).status_code == 200
    assert decoded_shares(both.remembering)[-1] < 1


def test_a_conversation_that_fails_over_and_back_is_remembered_for_both_targets(both):
    both.configure(routes={"m": ["messages:m", "chat:m"]})
    too_large = json_reply({"error": {"message": "prompt is too long: 9 tokens > 8 maximum"}}, 400)
    for step, (path, body) in enumerate(growing("messages", "m", 11)):
        assert both.post(path, body, *[too_large] * (step % 2)).status_code == 200
        assert both.upstream.last.dialect == ("chat" if step % 2 else "messages")
    assert is_warm(both.remembering)


def test_a_reply_without_usage_is_estimated_without_decoding_the_old_turns(both):
    for path, body in growing("messages", "chat:m", stream=False):
        assert both.post(path, body, Say(usage=None, id="1")).json()["usage"]["input_tokens"] > 1000
    assert is_warm(both.remembering)


def test_new_settings_apply_to_the_old_turns(both):
    for step, (path, body) in enumerate(growing("messages", "chat:m", 10)):
        if step == 8:
            both.configure(providers=providers_at(both.upstream, quirks=["nine_character_ids"]))
        both.post(path, body)
    assert b"call_3" not in both.upstream.last.data
    assert is_warm(both.remembering)


@pytest.mark.parametrize("refuser", ["messages", "gemini"])
def test_kept_thoughts_return_to_old_turns_until_any_provider_refuses_them(both, refuser):
    refusal = json_reply({"error": {"message": "Corrupted thought signature."}}, 400)
    turns = list(growing("chat", "messages:m", 10))
    for step, (path, body) in enumerate(turns[:9], 1):
        call = (f"call_{step}", "read", {"path": f"{step}"})
        both.post(path, body, Say(text=(), thought="Hm.", signature=f"signed{step}", calls=[call], id="1"))
    assert b"signed3" in both.upstream.last.data
    assert is_warm(both.remembering)

    both.post(path, body | {"model": f"{refuser}:m"}, refusal)
    both.post(*turns[9])
    assert b"signed3" not in both.upstream.last.data


def test_a_call_with_plainer_forms_after_a_refusal_is_remembered_too(both):
    for path, body in growing("responses", "responses:m", 9):
        body["tools"].append({"type": "custom", "name": "patch"})
        refusal = json_reply({"error": {"message": "tools[2].type: 'custom' is not one of function"}}, 400)
        assert both.post(path, body, refusal).status_code == 200
        assert len(both.upstream.requests) == 2
    assert is_warm(both.remembering)


@pytest.mark.parametrize("model", ["responses:m", "chat:m"])
def test_search_may_be_offered_in_every_turn_as_codex_does(both, model):
    both.configure(search={"target": "chat:finder"})
    searched = {"type": "web_search_call", "status": "completed", "action": {"type": "search", "query": "tides"}}
    for step, (path, body) in enumerate(growing("responses", model, 14)):
        body["tools"].append({"type": "web_search"})
        body["input"][20:20] = [searched] * (step > 8)
        assert both.post(path, body).status_code == 200
        assert is_warm(both.remembering) == (step < 9) or step < 7


def test_tags_and_a_deployment_leave_the_turns_as_they_came(both):
    both.configure(routes={"deployed": "chat:m"})
    for _, body in growing("chat", "other", tags=["team=a"]):
        both.post("/openai/deployments/deployed/chat/completions?api-version=2024-10-21", body)
        assert json.dumps(body["messages"][-1]).encode() in both.upstream.last.data
    assert is_warm(both.remembering)


def test_a_request_that_continues_a_stored_response_leaves_the_remembered_tools_alone(remembering, upstream):
    providers = providers_at(upstream)
    providers["responses"] |= {"quirks": ["no_patterns_or_formats"]}
    remembering.configure(providers=providers)
    tool = {"type": "function", "name": "read", "parameters": {"properties": {"a": {"format": "uri"}}}}
    first = remembering.post("/v1/responses", {"model": "chat:m", "input": "Hello"}).json()["id"]
    path, body = warm_up(remembering, "responses", "chat:m", tools=[tool], stream=False)

    remembering.post(path, body | {"model": "responses:m", "previous_response_id": first}).raise_for_status()
    assert upstream.last.body["tools"] != [tool]
    assert remembering.post(path, body).json()["tools"] == [tool]


def test_two_keys_share_nothing(remembering):
    one, other = Key(remembering), Key(remembering)
    path, body = warm_up(remembering, "messages", "chat:m", one.secret)
    assert is_warm(remembering)
    remembering.post(path, body, key=other.secret)
    assert not is_warm(remembering)


@pytest.mark.parametrize("odd", [0, 2**70])
def test_an_id_that_is_not_the_keys_is_found_in_old_turns_that_no_stage_has_seen(remembering, upstream, odd):
    key, turns = Key(remembering), list(growing("messages", "nobody:m", 12))
    for step, (path, body) in enumerate(turns, 1):
        if step > 6:
            body["messages"][12]["content"].append({"type": "image", "source": {"type": "file", "file_id": "file_1"}})
            body["messages"][11]["content"][0]["input"]["odd"] = odd
        assert remembering.post(path, body, key=key.secret).status_code == 404
    refusal = remembering.post(path, body | {"model": "messages:m"}, key=key.secret)
    assert (refusal.status_code, "file_1" in refusal.text, upstream.requests) == (404, True, [])


@pytest.mark.parametrize("most_bytes", [0, 60_000])
def test_a_conversation_is_decoded_whole_without_room_for_it(remembering, upstream, most_bytes):
    remembering.configure(providers=providers_at(upstream), server={"conversation_memo_bytes": most_bytes})
    warm_up(remembering, "messages", "chat:m")
    assert not is_warm(remembering)


def test_a_fault_in_a_new_turn_is_named_by_its_true_index(both):
    for path, body in growing("messages", "chat:m"):
        both.post(path, body)
    for turn, fault in (({"content": "Hi"}, "role"), ({"role": "user", "content": [{"type": "text"}]}, "content[0]")):
        refusal = both.post(path, body | {"messages": [*body["messages"], turn]})
        assert f"messages[17].{fault}" in refusal.json()["error"]["message"]


def test_the_limit_on_depth_holds_in_a_new_turn(remembering):
    path, body = warm_up(remembering, "messages", "messages:m")
    for depth, status in ((125, 200), (126, 400)):
        body["messages"][-1]["extra"] = json.loads("[" * depth + "]" * depth)
        assert remembering.post(path, body).status_code == status


def test_the_values_of_old_turns_count_towards_the_limit(remembering):
    path, body = list(growing("chat", "chat:m"))[-1]
    body["messages"][7]["extra"], body["messages"][9]["content"] = [0] * 900_000, "long " * 100_000
    for _ in range(2):
        assert remembering.post(path, body).status_code == 200
    assert is_warm(remembering)
    assert remembering.post(path, body | {"extra": [0] * 90_000}).status_code == 200
    assert remembering.post(path, body | {"extra": [0] * 110_000}).status_code == 413


def test_the_values_of_a_field_that_is_named_twice_count_too(remembering):
    path, body = warm_up(remembering, "chat", "chat:m")
    body["messages"][7]["content"] = "long " * 420_000
    remembering.post(path, body).raise_for_status()
    data = b'{"user": [%b0], "user": "a", %b' % (b"0," * 1_000_000, json.dumps(body).encode()[1:])
    assert remembering.post(path, data).status_code == 413


@pytest.mark.parametrize("dialect", DIALECTS)
def test_turns_pass_through_as_the_client_wrote_them_unless_they_name_a_field_twice(both, dialect):
    odd = b'"odd" : [ "\\u00e9\\/", 0.12345678901234567890123, 1E2 ]'
    for path, body in growing(dialect, f"{dialect}:m"):
        for at, turn in enumerate(body[HISTORY[dialect]]):
            turn["mark"] = at % 2
        data = json.dumps(body).encode().replace(b'"mark": 0', odd).replace(b'"mark": 1', b'"two": "a", "two": "b"')
        both.post(path, data)
        sent = both.upstream.last.data
        assert (sent.count(odd), sent.count(b'"two"')) == (data.count(odd), data.count(b'"two"') // 2)
    assert is_warm(both.remembering)


UNUSED = {
    "guard": {"guard": {"secrets": "mask"}},
    "rules": {"rules": [{"images": True, "to": "gemini:m"}, {"min_tokens": 10**6, "to": "gemini:m"}]},
    "hold": {"routes": {"m": {"targets": ["messages:m", "chat:m"], "recover": "hold"}}},
    "continue": {"routes": {"m": {"targets": ["messages:m", "chat:m"], "recover": "continue"}}},
    "search": {"search": {"target": "chat:finder"}},
    "vision": {"defaults": {"vision": "chat:seer"}},
    "payloads": {"server": {"payloads": True}},
}


@pytest.mark.parametrize("client", ["messages", "responses"])
@pytest.mark.parametrize("feature", UNUSED)
def test_a_feature_that_is_set_up_but_unused_decodes_no_old_turn(remembering, upstream, feature, client):
    remembering.configure(providers=providers_at(upstream), **{"routes": {"m": "messages:m"}} | UNUSED[feature])
    warm_up(remembering, client, "m")
    assert is_warm(remembering)


@pytest.mark.parametrize("stream", [True, False])
@pytest.mark.parametrize("client", DIALECTS)
def test_a_key_with_a_budget_limits_and_a_list_of_models_has_no_old_turn_decoded(remembering, upstream, client, stream):
    remembering.configure(providers=providers_at(upstream, price=PRICE, context_window=20_000))
    key = Key(remembering, budget=10**6, tokens_per_minute=10**8, models=["chat:*"])
    warm_up(remembering, client, "chat:m", key.secret, stream=stream)
    assert is_warm(remembering)
