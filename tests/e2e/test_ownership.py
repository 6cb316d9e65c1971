"""What a provider holds belongs to the key that made it, and later requests go to where it is."""

import json
import sqlite3
import uuid
from contextlib import closing

import pytest

from tests.support.answers import Say, chat_chunk, sse, typed
from tests.support.chains import key_of, refusal
from tests.support.gateway import KEY, PROVIDER_KEY, Gateway, hello, providers_at, wait_for
from tests.support.holding import HoldingProvider
from tests.support.keys import Key
from tests.support.streams import both_modes, either, events, frames, tune
from tests.support.upstream import CUT, Reply

GOOGLE = "https://generativelanguage.googleapis.com/v1beta/"


def user(*parts, field="content"):
    return [{"role": "user", field: list(parts)}]


def tool(**fields):
    return {"tools": [fields]}


#: Each way in which a request can name a stored thing: its dialect, the id's form, and the request's fields.
REFERENCES = {
    "previous response": ("responses", "resp_{}", lambda i: {"previous_response_id": i}),
    "item reference": ("responses", "msg_{}", lambda i: {"input": [{"type": "item_reference", "id": i}]}),
    "bare item id": ("responses", "msg_{}", lambda i: {"input": [{"id": i}]}),
    "conversation": ("responses", "conv_{}", lambda i: {"conversation": i}),
    "conversation object": ("responses", "conv_{}", lambda i: {"conversation": {"id": i}}),
    "prompt": ("responses", "pmpt_{}", lambda i: {"prompt": {"id": i}}),
    "input file": ("responses", "file-{}", lambda i: {"input": user({"type": "input_file", "file_id": i})}),
    "file in a result": (
        "responses",
        "file-{}",
        lambda i: {"input": [{"type": "function_call_output", "call_id": "c", "output": [{"file_id": i}]}]},
    ),
    "interpreter's container": ("responses", "cntr_{}", lambda i: tool(type="code_interpreter", container=i)),
    "interpreter's files": ("responses", "file-{}", lambda i: tool(container={"type": "auto", "file_ids": [i]})),
    "shell's container": ("responses", "cntr_{}", lambda i: tool(type="shell", environment={"container_id": i})),
    "vector store": ("responses", "vs_{}", lambda i: tool(type="file_search", vector_store_ids=[i])),
    "tool added later": (
        "responses",
        "vs_{}",
        lambda i: {"input": [{"type": "additional_tools", **tool(type="file_search", vector_store_ids=[i])}]},
    ),
    "container": ("messages", "container_{}", lambda i: {"container": i}),
    "skill": ("messages", "skill_{}", lambda i: {"container": {"skills": [{"type": "custom", "skill_id": i}]}}),
    "thread": ("messages", "msg_{}", lambda i: {"thread": {"type": "continue", "previous_message_id": i}}),
    "upload": ("messages", "file_{}", lambda i: {"messages": user({"type": "container_upload", "file_id": i})}),
    "document in a result": (
        "messages",
        "file_{}",
        lambda i: {"messages": user({"type": "tool_result", "content": [{"source": {"type": "file", "file_id": i}}]})},
    ),
    "chat file": ("chat", "file-{}", lambda i: {"messages": user({"type": "file", "file": {"file_id": i}})}),
    "GLM's knowledge base": ("chat", "{}", lambda i: tool(type="retrieval", retrieval={"knowledge_id": i})),
    "Baichuan's knowledge base": ("chat", "kb-{}", lambda i: tool(type="retrieval", retrieval={"kb_ids": [i]})),
    "StepFun's store": ("chat", "{}", lambda i: tool(type="retrieval", function={"options": {"vector_store_id": i}})),
    "spoken answer": ("chat", "audio_{}", lambda i: {"messages": [{"role": "assistant", "audio": {"id": i}}]}),
    "Kimi's upload": ("chat", "ms://{}", lambda i: {"messages": user({"type": "image_url", "image_url": {"url": i}})}),
    "DashScope's upload": ("chat", "fileid://{}", lambda i: {"messages": [{"role": "system", "content": i}]}),
    "cache in chat": ("chat", "cachedContents/{}", lambda i: {"extra_body": {"google": {"cached_content": i}}}),
    "cache": ("gemini", "cachedContents/{}", lambda i: {"cachedContent": i}),
    "cache in snake case": ("gemini", "cachedContents/{}", lambda i: {"cached_content": i}),
    "search store": ("gemini", "fileSearchStores/{}", lambda i: tool(fileSearch={"fileSearchStoreNames": [i]})),
    "bucket": ("gemini", "gs://b/{}", lambda i: {"contents": user({"file_data": {"file_uri": i}}, field="parts")}),
    "Google's upload": (
        "gemini",
        "files/{}",
        lambda i: {"contents": user({"fileData": {"fileUri": GOOGLE + i}}, field="parts")},
    ),
}


def ask(gateway, secret, dialect="responses", model=None, stream=False, **fields):
    return gateway.post(*hello(dialect, model or f"{dialect}:m", stream, **fields), key=secret)


def final(response):
    assert response.status_code == 200, response.text
    return events(response.content)[-1]["response"] if b"event:" in response.content else response.json()


@pytest.fixture
def alice(gateway, upstream):
    upstream.default = lambda received: Say()(received)
    return Key(gateway)


@pytest.fixture
def bob(gateway):
    return Key(gateway)


@pytest.mark.parametrize("way", REFERENCES)
def test_an_id_made_elsewhere_passes_only_for_an_admin_or_with_a_grant(gateway, upstream, alice, bob, way):
    dialect, form, fields = REFERENCES[way]
    name = form.format(stem := uuid.uuid4().hex)
    alice.edit(provider_ids=[name])

    refused = ask(gateway, bob.secret, dialect, **fields(name))

    assert (refused.status_code, upstream.requests) == (404, [])
    assert "administrator to grant it" in refused.text
    for secret in (KEY, alice.secret):
        assert ask(gateway, secret, dialect, **fields(name)).status_code == 200
        assert stem.encode() in upstream.last.data


def _responses_reply(name):
    """A reply that makes a container and a file in it."""
    say = Say()
    whole = say.whole("responses")
    note = {"type": "container_file_citation", "container_id": f"cntr_{name}", "file_id": f"file-{name}"}
    whole["output"][0]["content"][0]["annotations"] = [note]
    return either([*frames("responses", say)[:-1], typed("response.completed", response=whole)], whole)


def _messages_reply(name):
    say = Say(id=name)
    output = {"type": "bash_code_execution_output", "file_id": f"file_{name}"}
    result = {"type": "bash_code_execution_result", "content": [output]}
    block = {"type": "bash_code_execution_tool_result", "tool_use_id": "srvtoolu_1", "content": result}
    opening, content, ending = say.stream("messages")
    content += [typed("content_block_start", index=1, content_block=block), typed("content_block_stop", index=1)]
    container = {"container": {"id": f"container_{name}"}}
    ending[0] = typed("message_delta", delta={"stop_reason": "end_turn", **container}, usage={"output_tokens": 5})
    whole = say.whole("messages") | container
    whole["content"].append(block)
    return either([*opening, *content, *ending], whole)


def _chat_reply(name):
    whole, audio = Say().whole("chat"), {"audio": {"id": f"audio_{name}", "transcript": "Hi"}}
    whole["choices"][0]["message"] |= audio
    return either([chat_chunk(audio), *frames("chat")], whole)


def _gemini_reply(name):
    whole = Say().whole("gemini")
    whole["candidates"][0]["content"]["parts"].append({"fileData": {"fileUri": f"{GOOGLE}files/{name}"}})
    return either([sse(whole)], whole)


MAKERS = {"responses": _responses_reply, "messages": _messages_reply, "chat": _chat_reply, "gemini": _gemini_reply}
MADE = ["interpreter's container", "input file", "container", "upload", "thread", "spoken answer", "Google's upload"]


@both_modes
@pytest.mark.parametrize("way", MADE)
def test_what_a_reply_made_is_its_makers_alone(gateway, upstream, alice, bob, way, stream):
    dialect, form, fields = REFERENCES[way]
    upstream.reply(MAKERS[dialect](stem := uuid.uuid4().hex))
    opening = {"thread": {"type": "create"}} if way == "thread" else {}
    assert ask(gateway, alice.secret, dialect, stream=stream, **opening).status_code == 200
    bob.edit(provider_ids=["*"])
    later = fields(form.format(stem))

    assert [ask(gateway, secret, dialect, **later).status_code for secret in (bob.secret, KEY)] == [404, 404]
    assert len(upstream.requests) == 1
    assert ask(gateway, alice.secret, dialect, **later).status_code == 200
    assert stem.encode() in upstream.last.data


@both_modes
@pytest.mark.parametrize("fate", ["stored", "deleted", "evicted", "never stored"])
def test_a_response_stays_its_makers_whatever_becomes_of_the_gateways_copy(gateway, upstream, alice, bob, fate, stream):
    upstream.default = HoldingProvider()
    tune(gateway, upstream, store_responses=fate != "never stored", stored_response_bytes=1024)
    made = final(ask(gateway, alice.secret, stream=stream, input="secret-alice " + "x" * 2000))
    if fate == "deleted":
        gateway.request("DELETE", f"/v1/responses/{made['id']}", key=alice.secret).raise_for_status()
    elif fate == "evicted":
        final(ask(gateway, alice.secret))
    thought, message = made["output"]
    by_item, calls = {"input": [{"type": "item_reference", "id": message["id"]}]}, len(upstream.requests)
    by_thought = {"input": [{"type": "reasoning", "id": thought["id"], "summary": []}]}

    for fields in ({"previous_response_id": made["id"]}, by_item, by_thought):
        for secret in (bob.secret, KEY):
            assert ask(gateway, secret, **fields).status_code == 404
            assert (
                gateway.post("/v1/responses/input_tokens", {"model": "responses:m", **fields}, key=secret).status_code
                == 404
            )
    assert len(upstream.requests) == calls
    if fate != "deleted":
        assert "secret-alice" in ask(gateway, alice.secret, previous_response_id=made["id"]).text
        assert "secret-alice" in ask(gateway, alice.secret, **by_item).text


@pytest.mark.parametrize("storing", [True, False])
def test_deleting_a_response_deletes_the_providers_copy(gateway, upstream, alice, bob, storing):
    tune(gateway, upstream, store_responses=storing)
    path = f"/v1/responses/{final(ask(gateway, alice.secret))['id']}"

    assert (gateway.request("DELETE", path, key=bob.secret).status_code, upstream.deletions) == (404, [])
    for upstream.deletion_status, status in ((503, 502), (200, 200), (404, 404)):
        assert gateway.request("DELETE", path, key=alice.secret).status_code == status
    assert {(one.path, key_of(one)) for one in upstream.deletions} == {(path, PROVIDER_KEY)}


def test_a_provider_that_will_not_delete_its_copy_is_named(gateway, upstream, alice):
    upstream.deletion_status = 405

    deleted = gateway.request("DELETE", f"/v1/responses/{final(ask(gateway, alice.secret))['id']}", key=alice.secret)

    assert (deleted.status_code, deleted.headers["X-Gateway-Degraded"]) == (200, "dropped:provider_deletion")


def test_a_conversation_goes_on_at_its_provider_when_its_first_turn_is_evicted(gateway, upstream, alice):
    upstream.default = HoldingProvider()
    tune(gateway, upstream, stored_response_bytes=1024)
    first = final(ask(gateway, alice.secret, input="secret-first " + "x" * 2000))
    second = final(ask(gateway, alice.secret, previous_response_id=first["id"]))

    assert "secret-first" in ask(gateway, alice.secret, previous_response_id=second["id"]).text


def test_an_item_that_is_sent_in_full_loses_an_id_that_is_not_the_keys_own(gateway, upstream, alice, bob):
    upstream.default = HoldingProvider()
    output = final(ask(gateway, alice.secret, store=False))["output"]
    unknown = {"type": "web_search_call", "id": "ws_1", "status": "completed"}

    assert "X-Gateway-Degraded" not in ask(gateway, alice.secret, input=output).headers
    assert upstream.last.body["input"] == output
    assert (
        ask(gateway, bob.secret, input=[*output, unknown]).headers["X-Gateway-Degraded"]
        == "dropped:input.web_search_call"
    )
    assert upstream.last.body["input"] == [{name: item[name] for name in item if name != "id"} for item in output]


def test_an_item_that_must_have_an_id_gets_one_that_is_the_same_in_every_turn(gateway, upstream, alice, bob):
    theirs = final(ask(gateway, alice.secret))["output"][0]["id"]
    items = [
        {"type": "current_time_reminder", "id": theirs, "current_time": "2026-01-01T00:00:00Z"},
        {"type": "clock_call_output", "id": "clko_1", "call_id": "call_1", "output": "2026-01-01T00:00:00Z"},
        {"type": "local_shell_call", "id": "lsh_1", "call_id": "call_2", "action": {}, "status": "completed"},
        {"type": "local_shell_call_output", "id": "call_2", "output": "Done."},
    ]

    for _ in range(2):
        final(ask(gateway, bob.secret, input=items))

    first, second = ([item["id"] for item in one.body["input"]] for one in upstream.requests[1:])
    assert first == second
    assert [name.partition("_")[0] for name in first] == ["msg", "clko", "lsh", "call"]
    assert set(first) & {item["id"] for item in items} == {"call_2"}


def test_a_clients_own_data_and_public_files_are_no_references(gateway, upstream, alice):
    call = {"type": "tool_use", "id": "toolu_1", "name": "read", "input": {"file_id": "file_1", "container": "c"}}
    image = {"type": "image", "source": {"type": "url", "url": "https://example.com/v1/files/cat.png"}}
    messages = [
        {"role": "assistant", "content": [call]},
        *user({"type": "tool_result", "tool_use_id": "toolu_1"}, image),
    ]
    skills = {"skills": [{"type": "anthropic", "skill_id": "pdf"}]}
    schema = {"type": "object", "properties": {"file_id": {"type": "string"}}}

    assert ask(gateway, alice.secret, "messages", messages=messages, container=skills).status_code == 200
    assert ask(gateway, alice.secret, **tool(type="function", name="read", parameters=schema)).status_code == 200


@pytest.mark.parametrize("url", [f"{GOOGLE}files/abc", f"{GOOGLE.upper()}%66iles/abc?alt=media", "gs://bucket/abc"])
def test_conversion_is_no_way_to_a_stored_file(gateway, upstream, alice, url):
    messages = user({"type": "image_url", "image_url": {"url": url}})

    assert (ask(gateway, alice.secret, "chat", "gemini:m", messages=messages).status_code, upstream.requests) == (
        404,
        [],
    )


def test_an_id_that_a_reply_only_repeats_gets_no_owner(gateway, upstream, alice):
    whole = Say().whole("responses") | {"conversation": {"id": (name := f"conv_{uuid.uuid4().hex}")}}
    upstream.default = either([], whole)
    alice.edit(provider_ids=["conv_*"])

    assert [ask(gateway, secret, conversation=name).status_code for secret in (alice.secret, KEY)] == [200, 200]


def test_an_id_that_a_provider_gave_to_two_keys_is_nobodys(gateway, upstream, alice, bob):
    tune(gateway, upstream, store_responses=False)
    upstream.default = Say()
    (name,) = {final(ask(gateway, key.secret))["id"] for key in (alice, bob)}

    assert [ask(gateway, key.secret, previous_response_id=name).status_code for key in (alice, bob)] == [404, 404]


def test_what_a_cut_stream_made_has_its_owner(gateway, upstream, alice):
    say = Say()
    upstream.reply(Reply([*frames("responses", say)[:-2], CUT]))
    assert b"response.failed" in ask(gateway, alice.secret, stream=True).content

    assert ask(gateway, KEY, previous_response_id=f"resp_{say.id}").status_code == 404


def test_a_response_that_went_out_under_the_gateways_id_is_continued_under_the_providers(gateway, upstream, alice):
    tune(gateway, upstream, store_responses=False, keep_alive_interval=0.05)
    say = Say()
    upstream.reply(Reply(frames("responses", say), before=[0.5]))
    made = final(ask(gateway, alice.secret, stream=True))

    final(ask(gateway, alice.secret, previous_response_id=made["id"]))

    assert made["id"] != upstream.last.body["previous_response_id"] == f"resp_{say.id}"


def test_a_later_request_goes_to_the_provider_and_key_that_hold_the_id(chain):
    keys = {"keys": [f"sk-provider-key-{n}" for n in range(6)]}
    chain.configure(dialect="responses", server={"store_responses": False}, b=keys)
    chain.behaviour["a"] = refusal(404, "No such path.")
    made = final(chain.post(client="responses"))
    holder, chain.behaviour = key_of(chain.upstream.last), {}
    chain.tried()

    for conversation in "uvwxyz":
        later = chain.post(conversation, "responses", previous_response_id=made["id"])
        assert "code=held_elsewhere" in later.headers["X-Gateway-Passed-Over"]
    assert (chain.keys_used(), chain.tried()) == ({holder: 6}, "bbbbbb")
    chain.behaviour["b"] = refusal(500)
    assert (chain.post("one", "responses", previous_response_id=made["id"]).status_code, chain.tried()) == (500, "b")


def test_a_held_conversation_that_grows_too_long_stays_with_its_provider_key(chain):
    keys, larger = {"keys": [f"sk-provider-key-{n}" for n in range(6)]}, {"long_context": f"{chain.name('a')}:large"}
    chain.configure("a", "responses", server={"store_responses": False}, defaults=larger, a=keys)
    made = final(chain.post(client="responses"))
    too_long = refusal(400, "Your input exceeds the context window of this model.", "context_length_exceeded")
    chain.behaviour["a"] = lambda received: too_long if received.body["model"] == "m" else Say()(received)

    for conversation in "uvwxyz":
        final(chain.post(conversation, "responses", previous_response_id=made["id"]))

    assert list(chain.keys_used().values()) == [13]


def test_a_changed_route_keeps_a_held_conversation_and_another_model_is_refused(chain):
    chain.configure("a", "responses", server={"store_responses": False})
    made = final(chain.post(client="responses"))
    chain.configure("b", "responses", server={"store_responses": False})
    chain.tried()

    assert chain.served(client="responses", previous_response_id=made["id"]) == "a"
    refused = ask(chain.gateway, KEY, model=f"{chain.name('b')}:m", previous_response_id=made["id"])
    assert (refused.status_code, chain.tried()) == (400, "a")
    assert f"Ask for {chain.name('a')}:m" in refused.text


def test_with_a_callers_own_sign_in_the_provider_judges_its_ids(gateway, upstream, alice):
    gateway.configure(providers={"own": {"urls": {"messages": upstream.base_url("messages")}, "auth": "client"}})
    headers = {"X-Gateway-Key": alice.secret, "x-api-key": "sk-her-own-key"}

    assert (
        gateway.post(*hello("messages", "own:m", container="container_1"), key=None, headers=headers).status_code == 200
    )


def test_owners_outlast_the_shared_state_and_a_restore_into_a_new_home(tmp_path, upstream):
    upstream.default = HoldingProvider()
    with Gateway(tmp_path / "old").configure(providers=providers_at(upstream)) as old:
        alice = Key(old)
        made = final(ask(old, alice.secret, input="secret-alice"))
        with closing(sqlite3.connect(old.home / "gateway.db")) as store:
            wait_for(lambda: store.execute("SELECT 1 FROM provider_id").fetchone())
            assert made["id"] not in json.dumps(store.execute("SELECT * FROM provider_id").fetchall())
        old.command("db", "backup", str(tmp_path / "backup.db"))
    new = Gateway(tmp_path / "new")
    new.command("db", "restore", str(tmp_path / "backup.db"))

    with new:
        assert ask(new, KEY, previous_response_id=made["id"]).status_code == 404
        assert "secret-alice" in ask(new, alice.secret, previous_response_id=made["id"]).text


@both_modes
@pytest.mark.parametrize("provider", ["responses", "chat"])
@pytest.mark.parametrize("fault", ["corrupt", "refusing"])
def test_an_answer_that_cannot_be_stored_arrives_and_says_so(tmp_path, upstream, fault, provider, stream):
    upstream.default = Say()
    with Gateway(tmp_path).configure(providers=providers_at(upstream)) as gateway:
        final(ask(gateway, KEY))
    upstream.default = lambda received: Say()(received)
    with closing(sqlite3.connect(gateway.home / "state.db")) as state:
        state.execute("CREATE TRIGGER full BEFORE INSERT ON entry BEGIN SELECT RAISE(FAIL, 'disk is full'); END")
    if fault == "corrupt":
        (gateway.home / "state.db").write_bytes(b"no database" * 1000)

    with gateway:
        response = ask(gateway, KEY, model=f"{provider}:m", stream=stream)

        made = final(response)
        assert (made["store"], made["output"][-1]["content"][0]["text"], len(upstream.requests)) == (False, "Hello", 2)
        assert "dropped:store" in gateway.record(response)["degradations"]
        assert stream or response.headers["X-Gateway-Degraded"] == "dropped:store"
