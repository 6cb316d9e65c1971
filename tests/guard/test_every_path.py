"""Every way by which a client's text leaves the gateway is guarded."""

import io
import json
import re
import sys

import pytest

import gateway.web.full_app  # noqa: F401  it loads every operation
from gateway.relay.operations.base import Operation
from gateway.relay.uploads import PIECE
from tests.support import scripted_agent
from tests.support.answers import Say
from tests.support.batch_provider import BatchProvider
from tests.support.batching import Maker, batch_settings, line, message
from tests.support.gateway import ROOT, hello
from tests.support.guarding import ENV_FILE, PASSWORD, TOKEN, leaked, stand_ins
from tests.support.keys import unused_name
from tests.support.resources import FileProvider, User
from tests.support.upstream import json_reply

SAID = [{"role": "user", "content": TOKEN}]
PICTURE, SOUND = {"image": ("a.png", b"\x89PNG\0")}, {"file": ("a.wav", b"RIFF\0")}

#: For each operation, requests that hold a secret: a path with a JSON body, or with a form and its files.
REQUESTS = {
    "Generate": [hello("chat", "chat:m", messages=SAID)],
    "Complete": [("/v1/completions", {"model": "chat:m", "prompt": "x", "suffix": TOKEN})],
    "CountTokens": [("/v1/messages/count_tokens", {"model": "messages:m", "messages": SAID})],
    "Embed": [("/v1/embeddings", {"model": f"{name}:m", "input": TOKEN}) for name in ("chat", "gemini")],
    "Rerank": [("/v1/rerank", {"model": "chat:m", "query": "x", "documents": [TOKEN]})],
    "Moderate": [("/v1/moderations", {"model": "chat:m", "input": TOKEN})],
    "GenerateImages": [
        ("/v1/images/generations", {"model": f"{name}:m", "prompt": TOKEN}) for name in ("chat", "gemini")
    ],
    "EditImages": [
        ("/v1/images/edits", {"model": f"{name}:m", "prompt": TOKEN}, PICTURE) for name in ("chat", "gemini")
    ],
    "VaryImage": [("/v1/images/variations", {"model": "chat:m", "user": TOKEN}, PICTURE)],
    "Speak": [("/v1/audio/speech", {"model": "chat:m", "input": TOKEN, "voice": "alloy"})],
    "Transcribe": [
        ("/v1/audio/transcriptions", {"model": f"{name}:m", "prompt": TOKEN}, SOUND) for name in ("chat", "gemini")
    ],
    "Translate": [("/v1/audio/translations", {"model": "chat:m", "prompt": TOKEN}, SOUND)],
    "CreateCachedContent": [
        ("/v1beta/cachedContents", {"model": "gemini:m", "contents": [{"parts": [{"text": TOKEN}]}]})
    ],
}
#: One sends only a time, and the others run one of the above.
WITHOUT_OWN_TEXT = {"ExtendCachedContent", "FilesAsText"}
#: The modules that make a client for a provider, and why each is safe.
CLIENT_MAKERS = {
    "relay/provider_clients.py": "gives it the guard",
    "resources/provider_calls.py": "uploads and batches are guarded before they are sent",
    "responses_store/provider_copy.py": "sends no body",
    "admin/providers/model_fetch.py": "sends no body",
}


def operations(base=Operation):
    for kind in base.__subclasses__():
        if kind.__module__.startswith("gateway.") and not kind.__abstractmethods__:
            yield kind.__name__
        yield from operations(kind)


def test_no_operation_and_no_way_to_a_provider_is_left_out():
    assert set(operations()) - WITHOUT_OWN_TEXT == set(REQUESTS)
    sources = {str(path.relative_to(ROOT / "gateway")): path.read_text() for path in (ROOT / "gateway").rglob("*.py")}
    assert {name for name, text in sources.items() if re.search(r"(?<!class )\bProviderClient\(", text)} == set(
        CLIENT_MAKERS
    )


@pytest.mark.parametrize("mode", ["mask", "block"])
@pytest.mark.parametrize("operation", REQUESTS)
def test_no_operation_lets_a_secret_out(gateway, upstream, guarded, operation, mode):
    guarded(mode, traits={"fim": "openai"} if operation == "Complete" else {})
    upstream.default = json_reply({"error": {"message": "Enough."}}, 400)
    for path, body, *files in REQUESTS[operation]:
        upstream.requests.clear()
        response = gateway.request("POST", path, data=body, files=files[0]) if files else gateway.post(path, body)
        if mode == "mask":
            assert (len(stand_ins(upstream.last.data)), leaked(upstream)) == (1, [])
        else:
            assert upstream.requests == []
            assert response.ok if operation == "CountTokens" else "holds a secret (github_token)" in response.text


def test_the_documents_that_a_reranker_returns_are_restored(gateway, upstream, guarded):
    def rank(received):
        result = {"index": 0, "relevance_score": 1, "document": {"text": received.body["documents"][0]}}
        return json_reply({"results": [result]})

    upstream.reply(rank)
    path, body = REQUESTS["Rerank"][0]
    assert gateway.post(path, body | {"return_documents": True}).json()["results"][0]["document"]["text"] == TOKEN


def test_a_topic_is_guarded_and_keeps_the_real_answer(gateway, upstream, guarded):
    upstream.default = lambda received: Say(tuple(f"Got {' '.join(stand_ins(received.data))}"))(received)
    answer = gateway.post("/api/v1/prompt", {"prompt": TOKEN, "model": "chat:m"})
    assert f"Got {TOKEN}" in answer.text
    assert not leaked(upstream)


@pytest.mark.parametrize("form", ["openai", "anthropic"])
def test_a_batch_is_masked_and_each_result_gets_only_its_own_secrets(gateway, upstream, form):
    gateway.configure(**batch_settings(upstream), guard={"secrets": "mask"})
    upstream.default = provider = BatchProvider(upstream)
    maker, said = Maker(gateway), [{"role": "user", "content": ENV_FILE}]
    if form == "openai":
        batch = maker.create(maker.upload([line("own", messages=said), line("other")]))
    else:
        batch = maker.messages.create(requests=[message("own", messages=said), message("other")])
    shown = " ".join(stand_ins(json.dumps(provider.lines[batch.id]).encode()))
    provider.end(batch.id)
    results = provider.files if form == "openai" else provider.results
    name = provider.batches[batch.id].get("output_file_id", batch.id)
    results[name] = results[name].replace(b'"Hi"', f'"{shown}"'.encode())
    if form == "openai":
        lines = maker.openai.files.content(maker.openai.batches.retrieve(batch.id).output_file_id).text.splitlines()
    else:
        lines = [one.model_dump_json() for one in maker.messages.results(batch.id)]
    assert [(f"{TOKEN} {PASSWORD}" in one, shown in one) for one in lines] == [(True, False), (False, True)]
    assert not leaked(upstream)


def test_a_batch_under_block_names_its_line(gateway, upstream):
    gateway.configure(**batch_settings(upstream), guard={"secrets": "block"})
    with pytest.raises(Exception, match=r"Line 2.*messages\[0\].content: holds a secret"):
        Maker(gateway).upload([line("clean"), line("not", messages=SAID)])
    assert upstream.requests == []


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252"])
def test_an_uploaded_text_file_has_asterisks_for_its_secrets(gateway, upstream, guarded, encoding):
    guarded(traits={"files": True})
    upstream.default = FileProvider(upstream)
    text = "é" + " " * (PIECE - 40) + ENV_FILE
    blanked = text.replace(TOKEN, "*" * len(TOKEN)).replace(PASSWORD, "*" * len(PASSWORD))
    assert User(gateway).upload(content=text.encode(encoding)).ok
    assert blanked.encode(encoding) in upstream.last.data


def test_geminis_upload_is_guarded_and_a_binary_file_is_not_read(gateway, upstream, guarded):
    guarded(traits={"files": True})
    upstream.default, user = FileProvider(upstream), User(gateway)
    with user.gemini() as sdk:
        sdk.files.upload(file=io.BytesIO(f"a {TOKEN}".encode()), config={"mime_type": "text/plain"})
    assert upstream.last.data == b"a " + b"*" * len(TOKEN)
    guarded("block", traits={"files": True})
    assert "file: holds a secret (github_token)" in user.upload(content=TOKEN.encode()).text
    assert user.upload(content=b"\0 " + TOKEN.encode()).ok


def test_a_description_of_a_picture_is_masked_for_the_model_that_reads_it(gateway, upstream, guarded):
    eyes = {"urls": {"chat": upstream.base_url("chat")}, "guard": "off"}
    guarded(traits={"vision": False}, providers={"eyes": eyes}, defaults={"vision": "eyes:m"})
    upstream.reply(Say((f"A terminal that shows {TOKEN}",)))
    picture = {"type": "image_url", "image_url": {"url": "https://pictures.example/terminal.png"}}
    response = gateway.post(*hello("chat", "chat:m", messages=[{"role": "user", "content": [picture]}]))
    assert (f"Got {TOKEN}" in response.text, len(upstream.requests), leaked(upstream)) == (True, 2, [])


def test_a_knowledge_base_embeds_stand_ins(gateway, upstream, guarded):
    def embed(received):
        return json_reply({"data": [{"index": at, "embedding": [1, 0]} for at in range(len(received.body["input"]))]})

    upstream.default, name = embed, unused_name()
    (file := gateway.home / "notes.txt").write_text(ENV_FILE)
    gateway.command("kb", "create", name, "--model", "chat:m")
    gateway.command("kb", "add", name, str(file))
    assert (len(stand_ins(upstream.last.data)), leaked(upstream)) == (2, [])
    gateway.command("kb", "remove", name, "--yes")


def test_an_installed_agent_is_given_stand_ins(gateway, guarded, tmp_path):
    (program := tmp_path / "claude").write_text(f'#!/bin/sh\nexec {sys.executable} {scripted_agent.__file__} "$@"\n')
    program.chmod(0o700)
    (tmp_path / "steps.json").write_text('[["say", "Done"]]')
    guarded(agents={"claude": {"path": str(program), "isolate": False, "env": {"SCRIPT_FOLDER": str(tmp_path)}}})
    assert gateway.post(*hello("chat", "claude:default", messages=SAID)).ok
    run = (tmp_path / "runs").read_bytes()
    assert (len(stand_ins(run)), TOKEN.encode() in run) == (1, False)
