"""`gatewayctl kb`, with and without a provider of embeddings."""

import os
import signal
import socket
import subprocess
import sys
import time
from functools import partial

import pytest
import tomlkit

from gateway.extras import install_command
from gateway.store.urls import database_url
from tests.support.ctl import Ctl
from tests.support.gateway import ROOT, Gateway, providers_at, wait_for
from tests.support.knowledge import embedded, embeddings, pdf
from tests.support.outside import missing
from tests.support.stores import give_store
from tests.support.upstream import STALL, Reply, json_reply

MODEL = "Xenova/all-MiniLM-L6-v2"


@pytest.fixture
def ctl(either_store, tmp_path, upstream):
    ctl, upstream.default = Ctl(tmp_path), embeddings
    give_store(ctl.here.home)
    tables = {"server": {"retries": 0}, "providers": providers_at(upstream), "knowledge": {"max_file_bytes": 9000}}
    ctl.here.settings.replace(tomlkit.dumps(tables | {"routes": {"e": ["chat:e", "responses:other"]}}).encode())
    return ctl


@pytest.fixture
def docs(tmp_path):
    (folder := tmp_path / "docs").mkdir()
    (folder / "pets.md").write_text("# Pets\n\nA cat sleeps all day.\n\n# Travel\n\nThe car needs fuel.\n")
    return folder


def sections(count):
    return "".join(f"# Part {n}\n\nText number {n}.\n\n" for n in range(count))


def found(ctl, query, *options):
    return [one["metadata"]["section"] for one in ctl("kb", "search", "--json", *options, "--", "b", query)["results"]]


def failed_add(ctl, *paths):
    server = {"GATEWAY_DATABASE_URL": url} if (url := database_url()) else {}
    done = Gateway(ctl.here.home.path.parent, **server).command("kb", "add", "b", *paths, check=False)
    assert (done.returncode, done.stderr.count("\n")) == (1, 1), done.stderr
    return done.stderr


def test_full_text_finds_stems_chinese_words_and_parts_of_names_and_takes_syntax_as_text(ctl, docs):
    (docs / "more.md").write_text("# 中文\n\n网关记录费用和猫\n\n# Code\n\nmaxBodyBytes, Café\n")
    ctl("kb", "create", "b")
    ctl("kb", "add", "b", str(docs))
    expected = {
        "sleeping cats": ["Pets"],
        "费用": ["中文"],
        "猫": ["中文"],
        "关": ["中文"],
        "用费": [],
        "body": ["Code"],
    }
    expected |= {"CAFE": ["Code"], 'NOT "fuel': ["Travel"], "terms:fuel* -(^": ["Travel"], "fue*": [], '"\0*': []}

    assert {query: found(ctl, query) for query in expected} == expected
    assert "full text only" in ctl("kb", "search", "b", "cat", "--json")["warnings"][0]
    assert "no embedding model" in ctl.refusal("kb", "search", "b", "cat", "--mode", "vector")


def test_a_name_is_found_whole_though_its_parts_are_common(ctl, docs):
    parts = "".join(f"# Part {n}\n\nThe route is starting. No route starts.\n\n" for n in range(8))
    (docs / "more.md").write_text(f"{parts}# Names\n\nGive `--no-route`, or `starting_after` with the last id seen.\n")
    ctl("kb", "create", "b")
    ctl("kb", "add", "b", str(docs))

    assert [found(ctl, query)[0] for query in ("--no-route", "NO_ROUTE", "startingAfter")] == ["Names"] * 3


def test_hybrid_search_finds_by_meaning_and_by_word(ctl, docs):
    ctl("kb", "create", "b", "--model", "chat:e")
    ctl("kb", "add", "b", str(docs))

    assert found(ctl, "vehicle", "--mode", "bm25") == []
    assert found(ctl, "vehicle") == ["Travel", "Pets"]
    assert ctl("kb", "search", "b", "fuel prices", "--mode", "bm25", "--json")["results"][0]["score"] > 0.05
    assert ctl("kb", "search", "b", "kitten").startswith(f"1. {docs}/pets.md:1 (Pets)\n   # Pets")
    assert {record["client_dialect"] for record in ctl("logs", "--json")} == {"embeddings"}


def test_an_exact_word_beats_a_near_meaning_and_a_stray_word_does_not(ctl, docs):
    (docs / "more.md").write_text(sections(8) + "# Errors\n\nE1234 stops the car.\n")
    ctl("kb", "create", "b", "--model", "chat:e")
    ctl("kb", "add", "b", str(docs))

    assert "Errors" not in found(ctl, "e1234", "--mode", "vector")
    assert found(ctl, "e1234")[0] == "Errors"
    assert found(ctl, "when a kitten stops purring", "--mode", "bm25") == ["Errors"]
    assert found(ctl, "when a kitten stops purring")[0] == "Pets"


def test_adding_again_embeds_only_what_changed(ctl, docs, upstream):
    ctl("kb", "create", "b", "--model", "chat:e")
    ctl("kb", "add", "b", str(docs))
    embedded(upstream)

    assert "1 unchanged" in ctl("kb", "add", "b", str(docs / ".." / "docs"))
    (docs / "pets.md").write_text((docs / "pets.md").read_text().replace("A cat sleeps", "Tea\nsteeps"))
    assert "1 updated" in ctl("kb", "add", "b", str(docs))
    (docs / "pets.md").rename(docs / "moved.md")
    assert ctl("kb", "add", "b", str(docs), "--prune", "--json")["removed"] == [str(docs / "pets.md")]

    assert embedded(upstream) == ["Pets\n\nTea\nsteeps all day."]
    assert found(ctl, "sleeps", "--mode", "bm25") == []
    assert ctl("kb", "search", "b", "vehicle").startswith(f"1. {docs}/moved.md:6 ")


def test_an_interrupted_run_resumes(ctl, docs, upstream):
    (docs / "pets.md").write_text(sections(40))
    ctl("kb", "create", "b", "--model", "chat:e")
    upstream.reply(embeddings, json_reply({"error": {"message": "Out of order"}}, 500))

    assert "Out of order" in failed_add(ctl, docs)
    assert [(base["status"], base["pendingChunkCount"]) for base in ctl("kb", "list", "--json")] == [("failed", 8)]
    assert "8 chunks" in ctl("kb", "search", "b", "39", "--json")["warnings"][0]
    embedded(upstream)
    assert ctl("kb", "retry", "b", "--json") == {"embedded": 8, "error": None}

    assert len(embedded(upstream)) == 8
    assert [(base["status"], base["pendingChunkCount"]) for base in ctl("kb", "list", "--json")] == [("completed", 0)]


def test_a_small_batch_limit_and_one_refused_chunk_stop_no_other(ctl, docs, upstream):
    def choosy(received):
        refused = len(received.body["input"]) > 10 or b"number 5." in received.data
        return json_reply({"error": {"message": "No"}}, 400) if refused else embeddings(received)

    (docs / "pets.md").write_text(sections(40))
    ctl("kb", "create", "b", "--model", "chat:e")
    upstream.default = choosy

    assert '"Part 5"' in failed_add(ctl, docs)
    assert ctl("kb", "list", "b", "--json")[0]["pendingChunkCount"] == 1


@pytest.mark.parametrize("change", [{"model": "other"}, {"padding": 2}])
def test_a_base_refuses_the_vectors_of_another_model(ctl, docs, upstream, change):
    assert ctl("kb", "create", "b", "--model", "e", "--json")["embeddingModelId"] == "chat:e"
    upstream.default = partial(embeddings, **change)

    assert 'made with "served" with 4 dimensions' in failed_add(ctl, docs)
    answer = ctl("kb", "search", "b", "cat", "--json")
    assert (answer["total"], "full text only" in answer["warnings"][0]) == (1, True)


def test_bad_files_are_named_and_the_rest_go_in(ctl, docs):
    files = {"scan.pdf": pdf(""), "text.pdf": pdf("Tea"), "huge.txt": b"x" * 9001, "a.bin": bytes(99), ".env": b"A=1"}
    for name, data in files.items():
        (docs / name).write_bytes(data)
    (docs / "link.md").symlink_to(ctl.here.home.settings)
    os.mkfifo(docs / "pipe")
    ctl("kb", "create", "b")

    report = ctl("kb", "add", "b", str(docs), str(docs / "typo"), str(docs.parent), "--json")

    reasons = {os.path.relpath(one["source"], docs): one["reason"] for one in report["skipped"]}
    expected = {"scan.pdf": "scanned", "huge.txt": "max_file_bytes", "a.bin": "of a kind", "link.md": "link"}
    expected |= {"pipe": "ordinary", "typo": "No such file"}
    assert {name: expected[name] in reason for name, reason in reasons.items()} == dict.fromkeys(expected, True)
    assert [row["Source"] for row in ctl.table("kb", "list", "b")] == [f"{docs}/pets.md", f"{docs}/text.pdf"]


@pytest.mark.parametrize("either_store", ["sqlite"], indirect=True)
def test_reading_has_a_time_limit(ctl, docs):
    ctl.here.home.settings.write_text("[knowledge]\nread_timeout = 0.001\n")
    ctl("kb", "create", "b")

    assert "No file could be added" in failed_add(ctl, docs)


def test_removing(ctl, docs):
    ctl("kb", "create", "b", "--model", "chat:e")
    ctl("kb", "add", "b", str(docs))
    ctl("keys", "create", "reader", "--kb", "B", "--json")
    ctl("users", "create", "ann", "--kb", "b")
    assert ctl("keys", "create", "ann", "--user", "ann", "--json")["knowledge_bases"] == ["b"]

    assert "--yes" in ctl.refusal("kb", "remove", "b")
    for unknown in ("other.md", ""):
        assert "no document" in ctl.refusal("kb", "remove", "b", str(docs), unknown)
    assert ctl("kb", "remove", "b", str(docs)) == f"Removed {docs}/pets.md\n"
    assert found(ctl, "cat") == []
    ctl("kb", "remove", "b")
    assert ctl("kb", "list", "--json") == []
    assert [one["knowledge_bases"] for kind in ("keys", "users") for one in ctl(kind, "list", "--json")] == [[]] * 3
    assert {"kb.create", "kb.add", "kb.remove", "kb.delete"} <= {line["action"] for line in ctl("audit", "--json")}


def test_refusals(ctl, docs):
    ctl("kb", "create", "Manual")
    cases = {
        ("kb", "create", " manual "): "already",
        ("kb", "create", "a,b"): "no comma",
        ("kb", "create", "b", "--model", "chat:e", "--dimensions", "9"): "gives 4",
        ("kb", "create", "b", "--model", f"onnx:{docs}"): "tokenizer.json",
        ("kb", "search", "manuel", "x"): 'Did you mean "Manual"',
        ("kb", "search", "manual", " "): "query",
        ("kb", "add", "manual", str(docs), "--encoding", "hex"): "encoding",
        ("keys", "create", "k", "--kb", "manuel"): 'Did you mean "Manual"',
    }

    assert [command for command, why in cases.items() if why not in ctl.refusal(*command)] == []


@pytest.mark.parametrize("either_store", ["sqlite"], indirect=True)
def test_the_core_install_searches_markdown_and_pdf_and_names_the_extra_for_the_rest(ctl, docs, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(
        "import sys\nsys.modules |= dict.fromkeys(['apsw', 'sqlite_vec', 'bs4', 'numpy'])\n"
    )
    (docs / "a.pdf").write_bytes(pdf("Tea"))
    (docs / "a.html").write_text("<p>Coffee</p>")

    def kb(*arguments):
        env = {"GATEWAY_HOME": str(ctl.here.home.path), "PYTHONPATH": str(tmp_path)}
        done = subprocess.run(
            [sys.executable, ROOT / "cli.py", "kb", *arguments], env=env, capture_output=True, text=True
        )
        return done.stdout + done.stderr

    assert install_command("knowledge") in kb("create", "v", "--model", "chat:e")
    assert "full text only" in kb("create", "b")
    assert "a.html is of a kind that needs an extra" in kb("add", "b", docs)
    assert "a.pdf" in kb("search", "b", "tea")
    assert "A cat sleeps" in kb("search", "b", "cats")
    assert found(ctl, "cats") == ["Pets"]


@pytest.mark.parametrize("either_store", ["sqlite"], indirect=True)
@pytest.mark.outside
def test_a_real_local_model_finds_a_paraphrase(ctl, docs, monkeypatch):
    from huggingface_hub import constants

    from gateway.knowledge.onnx_model import OnnxModel

    try:
        OnnxModel(MODEL)
    except OSError:
        missing(f"needs {MODEL} from its hub")
    monkeypatch.setenv("HF_HUB_CACHE", constants.HF_HUB_CACHE)
    monkeypatch.setenv("HF_HUB_OFFLINE", "1")
    (docs / "long.txt").write_text("1 " * 2000)

    assert ctl("kb", "create", "b", "--model", f"onnx:{MODEL}", "--chunk-size", "8000", "--json")["dimensions"] == 384
    assert ctl("kb", "add", "b", str(docs), "--json")["embedded"] == 3
    assert found(ctl, "gasoline for an automobile")[0] == "Travel"


def test_a_given_encoding_holds_when_the_folder_is_added_again(ctl, docs):
    (docs / "tree.txt").write_bytes("Ağaç ışığı".encode("cp1254"))
    ctl("kb", "create", "b")
    ctl("kb", "add", "b", str(docs), "--encoding", "cp1254")

    assert "2 unchanged" in ctl("kb", "add", "b", str(docs))
    assert found(ctl, "ışığı") == ["tree.txt"]


def test_a_provider_that_never_answers_times_a_command_out(tmp_path):
    ctl = Ctl(tmp_path)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        provider = {"urls": {"chat": f"http://127.0.0.1:{silent.getsockname()[1]}/v1"}, "idle_timeout": 0.1}
        ctl.here.settings.replace(tomlkit.dumps({"server": {"retries": 0}, "providers": {"slow": provider}}).encode())

        assert "idle_timeout" in ctl.refusal("kb", "create", "b", "--model", "slow:e")


def test_many_refused_chunks_stop_no_later_one_unless_the_model_takes_nothing(ctl, docs, upstream):
    no = json_reply({"error": {"message": "No"}}, 400)
    (docs / "long.md").write_text(sections(25))
    ctl("kb", "create", "b", "--model", "chat:e")

    upstream.default = no
    failed_add(ctl, docs)
    assert len(upstream.requests) < 25

    upstream.default = lambda received: no if b"number" in received.data else embeddings(received)
    failed_add(ctl)
    assert [one["pendingChunkCount"] for one in ctl("kb", "list", "b", "--json")] == [25, 0]


def test_an_emptied_file_takes_its_old_text_with_it(ctl, docs):
    ctl("kb", "create", "b")
    ctl("kb", "add", "b", str(docs))
    (docs / "pets.md").write_text("\n")
    (docs / "tea.md").write_text("Tea")

    assert "earlier version was removed" in ctl("kb", "add", "b", str(docs))
    assert found(ctl, "cat") == []


def test_a_search_does_not_wait_for_a_silent_provider(ctl, docs, upstream, monkeypatch):
    ctl("kb", "create", "b", "--model", "chat:e")
    ctl("kb", "add", "b", str(docs))
    monkeypatch.setattr("gateway.knowledge.embedding.QUERY_SECONDS", 0.5)
    asked, upstream.default = len(upstream.requests), Reply([], before=[STALL])

    answer = ctl("kb", "search", "b", "cat", "--json")

    assert wait_for(lambda: upstream.requests[asked:])[0].hung_up.wait(15)
    assert (answer["total"], "full text only" in answer["warnings"][0]) == (1, True)
    assert "sent nothing for 0.5 s." in ctl("logs", "--json")[0]["error"]


def test_a_command_writes_each_payload_before_the_next_call(ctl, docs, upstream, monkeypatch):
    with ctl.here.settings.edit() as document:
        document["server"]["payloads"] = True
    monkeypatch.setattr("gateway.usage.payloads.writer.MAX_WAITING_BYTES", 1)
    (docs / "pets.md").write_text(sections(70))
    ctl("kb", "create", "b", "--model", "chat:e")
    ctl("kb", "add", "b", str(docs))

    assert len([ctl("logs", "payload", one["id"]) for one in ctl("logs", "--json")]) == 4


@pytest.mark.parametrize("either_store", ["sqlite"], indirect=True)
def test_a_search_in_a_process_of_its_own_writes_its_payload_before_it_exits(ctl, docs):
    ctl("kb", "create", "b", "--model", "chat:e")
    ctl("kb", "add", "b", str(docs))
    with ctl.here.settings.edit() as document:
        document["server"]["payloads"] = True

    command = [sys.executable, ROOT / "cli.py", "kb", "search", "b", "a striped cat"]
    subprocess.run(command, env={"GATEWAY_HOME": str(ctl.here.home.path)}, capture_output=True, check=True)

    assert "a striped cat" in ctl("logs", "payload", ctl("logs", "--json")[0]["id"])


@pytest.mark.parametrize("either_store", ["sqlite"], indirect=True)
def test_a_search_whose_terminal_closes_records_its_call(ctl, docs, upstream):
    ctl("kb", "create", "b", "--model", "chat:e")
    ctl("kb", "add", "b", str(docs))
    asked, upstream.default = len(upstream.requests), Reply([], before=[STALL])
    command = [sys.executable, ROOT / "cli.py", "kb", "search", "b", "cat"]
    with subprocess.Popen(command, env={"GATEWAY_HOME": str(ctl.here.home.path)}, stderr=subprocess.DEVNULL) as process:
        wait_for(lambda: len(upstream.requests) > asked)
        while process.poll() is None:
            process.send_signal(signal.SIGHUP)
            time.sleep(0.0002)

    assert ctl("logs", "--json")[0]["status"] == "aborted"
