"""Knowledge bases through a real gateway: Cherry Studio's fields, grants, limits, and the tool of topics."""

import os
import subprocess
import sys
import threading
from base64 import b64encode
from dataclasses import replace
from pathlib import Path

import pytest

from tests.console.forms import Console
from tests.support.answers import Say
from tests.support.gateway import KEY, Gateway, hello, providers_at, wait_for
from tests.support.keys import Key, unused_name
from tests.support.knowledge import embeddings, pdf
from tests.support.topics import Topic
from tests.support.upstream import json_reply
from tests.support.workers import worker_ids

BASES = "/v1/knowledge-bases"
PETS = {"title": "Pets", "content": "# Cats\n\nA cat sleeps all day."}
CARS = {"title": "cars.pdf", "data": b64encode(pdf("The car needs fuel.")).decode()}


class Base:
    def __init__(self, gateway, *documents, model="chat:e"):
        self.gateway, self.name = gateway, unused_name()
        response = gateway.post(BASES, {"name": self.name, "embedding_model_id": model})
        assert response.status_code == 201, response.text
        self.id = response.json()["id"]
        self.path = f"{BASES}/{self.id}"
        if documents:
            self.add(*documents)
            wait_for(lambda: not self.read()["pendingChunkCount"])

    def add(self, *documents):
        response = self.gateway.post(f"{self.path}/documents", {"documents": documents})
        assert response.status_code == 202, response.text
        return response.json()

    def read(self, path=""):
        return self.gateway.request("GET", self.path + path).json()

    def search(self, query, key=KEY, **fields):
        return self.gateway.post(
            f"{BASES}/search", {"query": query, "knowledge_base_ids": [self.id], **fields}, key=key
        )


@pytest.fixture
def base(gateway, upstream):
    upstream.default = embeddings
    return Base(gateway, PETS, CARS)


def test_an_upload_may_name_its_encoding(gateway):
    base, text = Base(gateway, model=None), "Größe: 5 µm"
    upload = {"title": "size.txt", "data": b64encode(text.encode("cp1252")).decode()}

    assert "guess" in base.add(upload)["documents"][0]["note"]
    assert base.add(upload | {"encoding": "cp1252"})["documents"][0]["note"] is None
    assert base.search("größe").json()["results"][0]["pageContent"] == text
    assert gateway.post(f"{base.path}/documents", {"documents": [upload | {"encoding": "hex"}]}).status_code == 422


def test_replies_have_cherry_studios_fields(gateway, base):
    document = base.read("/documents")["documents"][1]
    answer = base.search("vehicle fuel", document_count=1).json()

    assert answer == {
        "query": "vehicle fuel",
        "total": 1,
        "searched_bases": [{"id": base.id, "name": base.name}],
        "results": [answer["results"][0] | {"pageContent": "The car needs fuel.", "rank": 1}],
    }
    (result,) = answer["results"]
    assert 0.5 <= result["score"] < 1
    assert (result["knowledge_base_id"], result["itemId"], type(result["chunkId"])) == (base.id, document["id"], str)
    assert result["metadata"].items() >= {"itemType": "file", "source": "cars.pdf", "chunkIndex": 0, "page": 1}.items()
    assert base.read().items() >= {"embeddingModelId": "chat:e", "dimensions": 4, "documentCount": 2}.items()

    assert gateway.request("DELETE", f"{base.path}/documents/{document['id']}").json()["deleted"] is True
    assert [one["metadata"]["source"] for one in base.search("vehicle", top_k=50).json()["results"]] == ["Pets"]
    assert gateway.request("DELETE", base.path).json()["deleted"] is True
    assert (base.read()["error"]["code"], base.search("cat").status_code) == ("knowledge_base_not_found", 404)


def test_bases_are_merged_by_score_and_one_that_fails_is_a_warning(gateway, upstream, base):
    other = Base(gateway, {"title": "Tea", "content": "Tea is best hot."})
    ids = [base.id, other.name, "unknown"]

    answer = base.search("drink", knowledge_base_ids=ids).json()
    assert [one["knowledge_base_id"] for one in answer["results"]] == [other.id, base.id, base.id]
    assert answer["results"][0]["score"] > answer["results"][1]["score"]
    assert answer["warnings"] == ['There is no knowledge base "unknown".']

    upstream.default = json_reply({"data": [{"embedding": [0, 0, 0, 0]}]})
    assert "all zero" in base.search("cat").json()["warnings"][0]
    assert base.search("cat", mode="vector").status_code == 503


def test_a_client_key_reaches_only_its_bases_and_changes_none(gateway, base):
    secret, key = Base(gateway, PETS, model=None), Key(gateway)
    assert key.get(BASES).json() == {"knowledge_bases": [], "total": 0}
    assert base.search("cat", key.secret, knowledge_base_ids=[]).json()["warnings"]

    key.edit(knowledge_bases=[base.name])

    assert [one["id"] for one in key.get(BASES).json()["knowledge_bases"]] == [base.id]
    for ids in ([], [base.id, secret.id]):
        results = base.search("cat", key.secret, knowledge_base_ids=ids).json()["results"]
        assert {one["knowledge_base_id"] for one in results} == {base.id}
    hidden = [key.get(secret.path), key.get(f"{secret.path}/documents"), secret.search("cat", key.secret)]
    assert [(one.status_code, secret.name in one.text) for one in hidden] == [(404, False)] * 3
    writes = [("POST", BASES), ("DELETE", base.path), ("POST", f"{base.path}/documents")]
    writes += [("DELETE", f"{base.path}/documents/Pets"), ("POST", f"{base.path}/documents/Pets/reindex")]
    assert {gateway.request(*write, key=key.secret).status_code for write in writes} == {403}
    assert gateway.request("GET", BASES, key=None).status_code == 401


def test_a_query_is_embedded_under_the_callers_limits_with_a_record(gateway, upstream, base):
    key = Key(gateway, knowledge_bases=["*"], requests_per_minute=1)
    bound = Key(gateway, knowledge_bases=["*"], models=["chat:m"])

    assert "warnings" not in base.search("cat", key.secret).json()
    assert gateway.record().items() >= {"key": key.name, "status": "ok", "input_tokens": 7}.items()
    upstream.requests.clear()
    refused = base.search("cat", key.secret)
    assert (refused.status_code, "retry-after" in refused.headers) == (429, True)
    assert "full text only" in base.search("cat", bound.secret).json()["warnings"][0]
    assert upstream.requests == []


def test_an_upload_is_searchable_before_its_vectors_and_failed_embedding_resumes(gateway, upstream, base):
    gate, failure = threading.Event(), json_reply({"error": {"message": "Out of order"}}, 500)
    failure.before = [gate]
    upstream.reply(failure)

    added = base.add({"title": "Tea", "content": "Tea is hot."}, {"title": "a.pdf", "data": "?"}, PETS)

    assert [(one["outcome"], one["status"]) for one in added["documents"]] == [
        ("added", "pending"),
        ("unchanged", "completed"),
    ]
    assert added["skipped"] == [{"source": "a.pdf", "reason": "has data that is not base64."}]
    assert base.search("hot", mode="bm25").json()["total"] == 1
    assert gateway.post(*hello("chat", "echo")).ok
    gate.set()
    assert "Out of order" in wait_for(lambda: base.read()["error"])
    assert gateway.post(f"{base.path}/documents/{added['documents'][0]['id']}/reindex", {}).status_code == 202
    wait_for(lambda: not base.read()["pendingChunkCount"])
    assert base.search("drink").json()["results"][0]["pageContent"] == "Tea is hot."


def test_a_retry_clears_the_failure_at_once_and_embeds_what_was_left(gateway, upstream, base):
    upstream.default = json_reply({"error": {"message": "Not today"}}, 400)
    base.add({"title": "tea.md", "content": "Tea is hot."})
    wait_for(lambda: base.read()["status"] == "failed")
    upstream.default = embeddings

    retried = gateway.post(f"{base.path}/retry", {})
    assert (retried.status_code, retried.json()["error"]) == (202, None)
    wait_for(lambda: not base.read()["pendingChunkCount"])
    assert base.search("drink", mode="vector").json()["results"][0]["pageContent"] == "Tea is hot."


def test_bad_input_names_its_field_and_nothing_reaches_into_the_host(gateway, base, tmp_path):
    (path := tmp_path / "private.md").write_text("Private")
    documents, search = f"{base.path}/documents", f"{BASES}/search"
    cases = [
        (search, {}, "query"),
        (search, {"query": "x" * 1001}, "query"),
        (search, {"query": "x", "document_count": 21}, "document_count"),
        (BASES, {"name": ""}, "name"),
        (BASES, {"name": "x", "dimensions": 4}, "dimensions"),
        (documents, {"documents": [PETS, PETS]}, "documents"),
        (documents, {"documents": [{"title": str(path)}]}, "documents.0"),
        (documents, {"documents": [PETS | {"path": str(path)}]}, "documents.0.path"),
        (documents, {"documents": [PETS | {"url": path.as_uri()}]}, "documents.0.url"),
    ]
    for url, body, field in cases:
        response = gateway.post(url, body)
        assert (response.status_code, response.json()["error"]["details"]["field"]) == (422, field)
    assert gateway.post(BASES, {"name": "x", "embedding_model_id": f"ONNX:{tmp_path}"}).status_code == 403
    assert gateway.post(BASES, {"name": base.name.upper()}).status_code == 409
    assert gateway.request("GET", f"{BASES}?limit=0").status_code == 422
    assert base.search("cat \ud83d\0").json()["total"] == 2


def test_a_topic_searches_its_bases_as_a_tool(gateway, upstream, base):
    key = Key(gateway, knowledge_bases=[base.name])
    topic = Topic(gateway, key.secret, knowledge_bases=[base.name])
    upstream.reply(Say(text=(), calls=(("call_1", "knowledge__search", '{"query": "vehicle"}'),)), embeddings, Say())

    assert topic.ask("What does it run on?")["status"] == "success"
    assert upstream.last.body["tools"][0]["function"]["name"] == "knowledge__search"
    assert upstream.last.body["messages"][-1]["content"].startswith(
        "[1] cars.pdf, page 1 (cars.pdf)\nThe car needs fuel."
    )

    key.edit(knowledge_bases=None)
    upstream.reply(Say())
    answer = topic.ask()
    assert (answer["text"], [one["name"] for one in answer["unavailable"]]) == ("Hello", [base.id])
    assert not upstream.last.body.get("tools")
    assert topic.call("PATCH", knowledge_bases=[base.id]).status_code == 404


def test_a_topics_query_is_in_the_cost_of_its_answer_and_conversation_but_is_no_turn(gateway, upstream, base):
    gateway.configure(providers=providers_at(upstream, models={"*": {"price": {"input": 1000, "output": 2000}}}))
    upstream.reply(Say(text=(), calls=(("call_1", "knowledge__search", '{"query": "vehicle"}'),)), embeddings, Say())

    answer = Topic(gateway, knowledge_bases=[base.name]).ask("What does it run on?")

    ids = {*answer["search_ids"], *answer["request_ids"]}
    records = wait_for(lambda: len(found := [one for one in gateway.records() if one["id"] in ids]) == 3 and found)
    [conversation] = {one["conversation"] for one in records}
    found = gateway.request("GET", f"/api/v1/logs/conversations/{conversation}").json()["data"]
    costs = [float(one["cost"]) for one in found["turns"]]
    assert all(costs) and float(answer["cost"]) == pytest.approx(sum(costs)) == float(found["total"]["cost"])
    assert [one["number"] for one in found["turns"]] == [2, None, 1]
    assert (found["turn_count"], found["search_count"], found["target_change_count"]) == (2, 1, 0)
    page = Console(gateway).get(f"logs/conversations/{conversation}")
    assert "<dt>Turns</dt><dd><strong>2</strong>" in page and "Searches: 1" in page


def test_nothing_of_it_is_imported_before_it_is_used(tmp_path):
    heavy = "('gateway.knowledge', 'apsw', 'numpy', 'pypdfium2', 'markdown_it')"
    code = f"import sys, gateway.wsgi, gateway.commands.main; print([m for m in sys.modules if m.startswith({heavy})])"
    env = {"HOME": str(tmp_path), "PYTHONPATH": ":".join(sys.path)}

    assert subprocess.run([sys.executable, "-c", code], env=env, capture_output=True, text=True).stdout == "[]\n"


@pytest.mark.skipif(sys.platform != "linux", reason="It counts open files in /proc.")
def test_uploads_behind_a_slow_provider_share_one_waiting_run(tmp_path, upstream):
    upstream.default, gate = embeddings, threading.Event()
    with Gateway(tmp_path).configure(providers=providers_at(upstream)) as gateway:
        base, [worker] = Base(gateway), worker_ids(gateway)
        upstream.reply(lambda received: replace(embeddings(received), before=[gate]))
        for number in range(10):
            base.add({"title": f"Note {number}", "content": f"Tea number {number}"})
        locks = [file for file in Path(f"/proc/{worker}/fd").iterdir() if base.id in os.path.realpath(file)]
        gate.set()

        assert len(locks) == 2
        wait_for(lambda: not base.read()["pendingChunkCount"])
