"""A topic's files, its searches of the web, and the sources of tools that it has to do without."""

from base64 import b64encode

import pytest

from tests.support.answers import DIALECTS, Say
from tests.support.gateway import providers_at, wait_for
from tests.support.keys import Key
from tests.support.searching import Searching, search
from tests.support.strict import Strict, strict_providers
from tests.support.topics import Topic

PNG = b"\x89PNG\r\n\x1a\n"


def file(name, content, **fields):
    return {"filename": name, "data": b64encode(content).decode(), **fields}


@pytest.fixture
def topic(gateway, upstream):
    upstream.default = Say()
    return Topic(gateway.configure(providers=providers_at(upstream)))


def test_only_a_real_image_is_served_as_one_and_only_to_the_topics_key(gateway, topic):
    page = b"<svg onload=alert(1)>"
    files = [file("a.png", PNG), file("fake.png", page), file('图 "1".svg', page), file("a.html", page)]
    path = f"/messages/{topic.send(attachments=files)['message']['id']}/files"

    image, *others = [topic.call("GET", f"{path}/{number}") for number in range(4)]

    assert (image.content, image.headers["content-type"]) == (PNG, "image/png")
    for served in others:
        assert (served.content, served.headers["content-type"]) == (page, "application/octet-stream")
        assert served.headers["content-disposition"].startswith("attachment")
        assert served.headers["x-content-type-options"] == "nosniff"
    assert topic.call("GET", f"{path}/4").status_code == 404
    assert Key(gateway).get(f"{topic.path}{path}/0").status_code == 404
    topic.rested()


def test_documents_reach_the_model_as_text_and_the_same_on_every_turn(topic, upstream):
    document = rb"{\rtf1\ansi Otters {\b hold} hands.\par}"

    topic.ask(attachments=[file("otters.rtf", document), file("notes.txt", "Zoë".encode("utf-16"))])
    first = upstream.last.body["messages"][0]
    topic.ask()

    assert all(words in str(first) for words in ("otters.rtf", "Otters hold hands.", "Zoë"))
    assert upstream.last.body["messages"][0] == first
    assert "Otters" not in str(topic.read()["messages"][0]["parts"])


def test_a_message_that_is_sent_again_with_its_key_is_added_once(topic, upstream):
    first = topic.send(idempotency_key="one")
    topic.rested()

    assert topic.send(idempotency_key="one")["message"]["id"] == first["message"]["id"]
    assert (len(topic.rested()["messages"]), len(upstream.requests)) == (2, 1)


@pytest.mark.parametrize("dialect", DIALECTS)
def test_a_topic_that_used_a_server_goes_on_once_it_is_removed(gateway, upstream, mcp, dialect):
    script = iter([Say(text=(), calls=(("c", "box__add", {"a": 1, "b": 2}),)), Say(), Say()])
    upstream.default = strict = Strict(lambda received: next(script))
    gateway.configure(providers=strict_providers(upstream), mcp=mcp)
    topic = Topic(gateway, models=[f"{dialect}:m"], mcp_servers=["box"])
    assert topic.ask()["unavailable"] == []
    gateway.configure(providers=strict_providers(upstream))

    answer = topic.ask()

    assert (answer["status"], strict.refusals) == ("success", [])
    assert [(one["kind"], one["name"], one["gone"]) for one in answer["unavailable"]] == [("mcp_server", "box", True)]


def test_a_web_search_is_cited_and_charged(gateway, upstream):
    searching = Searching(gateway, upstream)
    searching.configure(engine={"price": 5})
    searching.say(search("otters", name="web__search"), Say())
    topic = Topic(gateway, web_search=True)

    answer = topic.ask()

    assert (answer["text"], searching.queries) == ("Hello", ["otters"])
    assert answer["citations"] and all(one["url"] in str(searching.prompts[-1]) for one in answer["citations"])
    record = wait_for(lambda: next((one for one in gateway.records() if [one["id"]] == answer["search_ids"]), None))
    assert float(record["cost"]) > 0
    asked = gateway.request("GET", f"/api/v1/logs/{answer['request_ids'][0]}").json()["data"]
    assert record["conversation"] == asked["conversation"] is not None
    wait_for(lambda: {*answer["request_ids"]} <= {one["id"] for one in gateway.records()})
    found = gateway.request("GET", f"/api/v1/logs/conversations/{asked['conversation']}").json()["data"]
    assert (found["turn_count"], [one["number"] for one in found["turns"]]) == (2, [2, None, 1])

    gateway.configure(providers=strict_providers(upstream))
    assert topic.ask()["unavailable"][0]["kind"] == "web_search"
    assert topic.call("PATCH", web_search=True).status_code == 400
