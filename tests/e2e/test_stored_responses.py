"""`store` and `previous_response_id` work on any provider."""

import tracemalloc
import uuid
from types import SimpleNamespace

import openai
import pytest

from gateway.access.caller import Caller
from gateway.dialects.responses import CLIENT_DIALECT
from gateway.relay.body import Body
from gateway.relay.operations.generate import Generate
from gateway.relay.request import RelayRequest
from gateway.responses_store.conversations import Conversations
from gateway.responses_store.history import PreviousResponse
from gateway.responses_store.quota import RetentionPolicy
from gateway.responses_store.store import TURNS_PER_CHECKPOINT, StoredResponses
from gateway.settings.server import Server
from gateway.store.database import open_database
from gateway.store.state import SqliteState
from tests.support.answers import Say
from tests.support.gateway import Gateway, providers_at, wait_for
from tests.support.sdks import SCHEMA, client
from tests.support.streams import both_modes, every_provider
from tests.support.upstream import json_reply

TERMS = RetentionPolicy(60, 1 << 30)
TOOLS = [{"type": "function", "name": "read", "parameters": SCHEMA}]


def stored_in(folder, state=None):
    return StoredResponses(state or SqliteState(folder / "state.db"), Conversations(open_database(folder / "store.db")))


def create(gateway, stream=False, model="chat:m", **fields):
    responses = client("responses", gateway.url).responses
    if not stream:
        return responses.create(model=model, **fields)
    events = list(responses.create(model=model, stream=True, **fields))
    assert len({event.response.id for event in events if hasattr(event, "response")}) == 1
    return events[-1].response


@both_modes
@every_provider
def test_a_tool_result_alone_continues_the_conversation(gateway, upstream, provider, stream):
    call = Say(("Reading.",), "It needs the file.", calls=[("call_1", "read", {"path": "notes.txt"})])
    upstream.reply(call, Say())
    ask = {"stream": stream, "model": f"{provider}:m", "tools": TOOLS}
    first = create(gateway, input="What is in my notes?", instructions="Only for the first turn.", **ask)
    result = {"type": "function_call_output", "call_id": first.output[-1].call_id, "output": "Buy milk."}

    second = create(gateway, input=[result], previous_response_id=first.id, **ask)

    sent = upstream.last.data.decode()
    state = call.thought if provider == "chat" else call.signature
    assert sent.index("What is in my notes?") < sent.index("notes.txt") < sent.index("Buy milk.")
    assert (state in sent, "first turn" in sent, "previous_response_id" in sent) == (True, False, False)
    assert second.output_text == "Hello"


def test_a_response_is_retrieved_after_a_restart_and_is_gone_once_deleted(tmp_path, upstream):
    upstream.default = lambda received: Say()(received)
    with Gateway(tmp_path).configure(providers=providers_at(upstream)) as gateway:
        made = create(gateway, input="Hi")
    with gateway:
        responses = client("responses", gateway.url).responses
        assert responses.retrieve(made.id) == made

        responses.delete(made.id)

        with pytest.raises(openai.NotFoundError):
            responses.retrieve(made.id)
        with pytest.raises(openai.BadRequestError, match="no such response"):
            create(gateway, model="responses:m", input="More", previous_response_id=made.id)


def test_an_unknown_or_unstored_id_is_an_error_and_never_an_answer_without_history(gateway, upstream):
    upstream.default = Say()
    unstored = create(gateway, input="Hi", store=False)

    for response_id in (unstored.id, "resp_unknown"):
        with pytest.raises(
            openai.BadRequestError,
        ) as caught:
            create(gateway, input="More", previous_response_id=response_id)
        assert caught.value.code == "previous_response_not_found"
    assert len(upstream.requests) == 1


def test_a_stored_response_expires(gateway, upstream):
    gateway.configure(providers=providers_at(upstream), server={"stored_response_days": 2 / 86400})
    upstream.default = Say()
    path = f"/v1/responses/{create(gateway, input='Hi').id}"

    assert gateway.request("GET", path).status_code == 200
    wait_for(lambda: gateway.request("GET", path).status_code == 404)


def test_a_long_chain_and_a_branch_each_keep_their_own_history(gateway, upstream):
    upstream.default = Say()
    turns = [create(gateway, input="turn 0")]
    for n in range(1, 2 * TURNS_PER_CHECKPOINT + 2):
        turns.append(create(gateway, input=f"turn {n}", previous_response_id=turns[-1].id))

    def asked():
        return [message["content"] for message in upstream.last.body["messages"] if message["role"] == "user"]

    assert asked() == [f"turn {n}" for n in range(len(turns))]
    create(gateway, input="branch", previous_response_id=turns[1].id)
    assert asked() == ["turn 0", "turn 1", "branch"]


def test_a_reference_to_a_stored_item_becomes_the_item(gateway, upstream):
    upstream.default = Say(("Said before.",))
    reference = {"type": "item_reference", "id": create(gateway, input="Hi").output[0].id}

    create(gateway, input=[{"role": "user", "content": "Hi"}, reference, {"role": "user", "content": "Again"}])

    assert upstream.last.body["messages"][1] == {"role": "assistant", "content": "Said before."}


def test_only_its_owner_can_reach_a_response(tmp_path):
    stored, owner, other = stored_in(tmp_path), Caller("one"), Caller("two")
    stored.save(owner, {"id": "resp_1", "output": [{"id": "msg_1"}]}, [], None, TERMS)

    assert (bool(stored.turn(owner, "resp_1")), stored.item(owner, "msg_1")) == (True, {"id": "msg_1"})
    assert (stored.turn(other, "resp_1"), stored.item(other, "msg_1"), stored.knows("resp_1")) == (None, None, True)


@both_modes
def test_a_providers_repeated_id_does_not_mix_two_conversations(gateway, upstream, stream):
    upstream.default = Say(id=uuid.uuid4().hex)
    first, second = (create(gateway, stream, "responses:m", input=text) for text in ("Mine", "Yours"))

    for made, text in ((first, "Mine"), (second, "Yours")):
        create(gateway, input="More", previous_response_id=made.id)
        assert upstream.last.body["messages"][0]["content"] == text


def test_a_large_input_waits_outside_memory_and_is_still_stored(tmp_path):
    stored, text = stored_in(tmp_path), "x" * (4 << 20)
    incoming = RelayRequest(Generate, CLIENT_DIALECT, Body(b"", {"input": text}), "m", True, Caller("one"))
    context = SimpleNamespace(services=SimpleNamespace(ownership=None), settings=SimpleNamespace(server=Server()))
    tracemalloc.start()
    writer = PreviousResponse(incoming, stored, context).writer(TERMS)
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()

    writer.commit(writer.forward_reply(b'{"id": "resp_1", "output": []}'))

    assert held < 1 << 20
    assert stored.items(stored.turn(Caller("one"), "resp_1")) == [{"role": "user", "content": text}]


def test_storing_can_be_turned_off(gateway, upstream):
    gateway.configure(providers=providers_at(upstream), server={"store_responses": False})
    upstream.default = Say()

    made = create(gateway, input="Hi")

    assert (made.store, gateway.request("GET", f"/v1/responses/{made.id}").status_code) == (False, 404)
    with pytest.raises(openai.BadRequestError, match="store_responses"):
        create(gateway, input="Hi", background=True)


def test_a_keys_oldest_responses_go_first_and_deleting_makes_room(tmp_path):
    state = SqliteState(tmp_path / "state.db")
    stored, terms, owner, other = stored_in(tmp_path, state), RetentionPolicy(60, 35_000), Caller("one"), Caller("two")

    def save(caller, *numbers):
        for n in numbers:
            stored.save(caller, {"id": f"r{n}", "output": [{"id": f"m{n}"}]}, [{"text": "x" * 10_000}], None, terms)
        return [n for n in range(100) if stored.turn(caller, f"r{n}")]

    save(other, 99)
    assert save(owner, *range(50)) == [47, 48, 49]
    assert sum(map(len, state.scan("").values())) < 45_000
    stored.delete(owner, "r48", terms)
    assert (save(owner, 50), save(owner, 51), save(other)) == ([47, 49, 50], [49, 50, 51], [99])


def test_an_expired_response_gives_its_room_back(tmp_path, monkeypatch):
    stored, terms, owner = (
        stored_in(tmp_path),
        RetentionPolicy(60, 25_000),
        Caller("one"),
    )
    for n, now in enumerate((0, 50, 70, 115)):
        monkeypatch.setattr("time.time", lambda now=now: 1e9 + now)
        stored.save(owner, {"id": f"r{n}"}, [{"text": "x" * 10_000}], None, terms)

    assert [n for n in range(4) if stored.turn(owner, f"r{n}")] == [2, 3]


@every_provider
@pytest.mark.parametrize("method", ["trigger", "streamed trigger", "compact"])
def test_a_provider_with_no_compaction_writes_a_summary(gateway, upstream, provider, method):
    upstream.default, model = Say(("We fixed it.",), "Hm."), f"{provider}:m"
    said = [{"role": "user", "content": "A long story"}]
    if method == "compact":
        made = client("responses", gateway.url).responses.compact(model=model, input="A long story")
    else:
        made = create(gateway, method != "trigger", model, input=[*said, {"type": "compaction_trigger"}], tools=TOOLS)
    assert [item.type for item in made.output] == ["compaction"]
    assert b"A long story" in upstream.last.data and "compact" not in upstream.last.path + upstream.last.data.decode()

    if method == "compact":
        create(gateway, model=model, input=[made.output[0].to_dict(), {"role": "user", "content": "Go on"}])
    else:
        create(gateway, model=model, input="Go on", previous_response_id=made.id)
    assert b"We fixed it." in upstream.last.data and b"A long story" not in upstream.last.data


@pytest.mark.parametrize("known", [True, False], ids=["by its trait", "by its own item"])
def test_a_provider_with_compaction_gets_the_request_as_it_is(gateway, upstream, known):
    gateway.configure(providers=providers_at(upstream, compaction=known))
    item = {"type": "compaction", "encrypted_content": "gAAAA"}
    reply = {"id": "resp_c", "object": "response.compaction", "output": [item]}
    upstream.reply(json_reply(reply))
    given = [{"role": "user", "content": "Hi"} if known else item]

    assert gateway.post("/v1/responses/compact", {"model": "responses:m", "input": given}).json() == reply
    assert (upstream.last.path, upstream.last.body["input"]) == ("/v1/responses/compact", given)
