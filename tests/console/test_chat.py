"""The chat page in a browser. The tests share a gateway, and each has a topic of its own."""

import re
from base64 import b64decode

import pytest
from playwright.sync_api import expect

from tests.support.answers import Say
from tests.support.browser import accessibility_faults, press, say
from tests.support.gateway import providers_at, wait_for
from tests.support.keys import Key
from tests.support.searching import Searching, search
from tests.support.topics import Topic, held

PIXEL = b64decode("iVBORw0KGgoAAAANSUhEUgAAAAEAAAABCAYAAAAfFcSJAAAADUlEQVR42mNkYPhfDwAChwGA60e6kgAAAABJRU5ErkJggg==")
GIVE_FILE = """(target, [type, name]) => {
  const data = new DataTransfer();
  data.items.add(new File([`Inside ${name}`], name));
  const options = { bubbles: true, cancelable: true, clipboardData: data, dataTransfer: data };
  target.dispatchEvent(type === "paste" ? new ClipboardEvent(type, options) : new DragEvent(type, options));
}"""


@pytest.fixture
def gateway(gateway, upstream):
    upstream.default = Say()
    return gateway


def opened(page, gateway, **options):
    topic = Topic(gateway, **options)
    page.goto(f"/ui/chat/{topic.id}")
    return topic


def composer(page):
    return page.get_by_label("Message", exact=True)


def test_one_of_two_models_is_stopped_alone(page, gateway, upstream):
    (first, never), (second, gate) = held(Say(text=("One", " two"))), held(Say(text=("Un", " deux")), 2)
    upstream.default = lambda received: (first if received.dialect == "chat" else second)(received)
    opened(page, gateway, models=["chat:m", "messages:m"])
    say(page, "Count")
    expect(page.locator(".prose")).to_have_text(["One", "Un"])

    page.get_by_role("button", name="Stop this model").first.click()

    expect(page.locator(".answer header")).to_contain_text(["Stopped", "Answering"])
    expect(page.locator(".chosen")).to_have_count(0)
    gate.set()
    expect(page.locator(".prose")).to_have_text(["One", "Un deux"])
    expect(page.locator(".chosen .prose")).to_have_text("Un deux")
    never.set()


def test_a_chosen_base_gives_sources_and_the_topic_goes_on_without_it(page, gateway, upstream):
    bases = "/v1/knowledge-bases"
    base = gateway.post(bases, {"name": "handbook", "embedding_model_id": None}).json()["id"]
    note = {"title": "otters.md", "content": "# Habits\n\nOtters hold hands."}
    gateway.post(f"{bases}/{base}/documents", {"documents": [note]}).raise_for_status()
    upstream.reply(Say(text=(), calls=(("c", "knowledge__search", {"query": "otters"}),)))
    topic = opened(page, gateway)
    page.get_by_text("System prompt and tools").click()
    page.get_by_label("handbook").check()

    say(page, "What do otters do?")
    expect(page.locator(".sources summary")).to_have_text("otters.md line 1 · Habits · handbook")
    expect(page.get_by_text("Tool result")).to_contain_text("knowledge__search")
    topic.rested()
    assert gateway.post("/api/v1/topics", {"knowledge_bases": [base]}, key=Key(gateway).secret).status_code == 404
    upstream.reply(Say(text=(), calls=(("c", "knowledge__search", {"query": "otters"}),)))
    command = ["chat", "--url", gateway.url, "--key", topic.key, "-m", "chat:m", "--kb", "handbook"]
    assert "Source: otters.md, line 1, Habits" in gateway.command(*command, input="Otters?").stderr

    gateway.request("DELETE", f"{bases}/{base}").raise_for_status()
    say(page, "And now?")
    expect(page.locator(".answer").nth(1)).to_contain_text(re.compile("without a knowledge base.*Hello", re.S))
    press(page, "Stop using it")
    wait_for(lambda: topic.read()["knowledge_bases"] == [])


def test_a_web_searchs_pages_are_listed_as_sources(page, gateway, upstream):
    Searching(gateway, upstream).say(search("otters", name="web__search"), Say())
    topic = opened(page, gateway)
    page.get_by_text("System prompt and tools").click()
    page.get_by_label("Web search").check()
    say(page, "What do otters do?")

    expect(page.locator(".prose")).to_have_text("Hello")
    expect(page.locator(".sources a").first).to_have_attribute(
        "href", topic.rested()["messages"][1]["citations"][0]["url"]
    )


def test_a_tools_image_shows_a_denied_call_reads_denied_and_a_gone_server_is_named(page, gateway, upstream, _mcp):
    gateway.configure(providers=providers_at(upstream), mcp={"box": {"url": _mcp[0], "auto_approve": "picture"}})
    upstream.reply(Say(text=(), calls=(("c1", "box__picture", {}), ("c2", "box__note", {"text": "no"}))))
    topic = opened(page, gateway, mcp_servers=["box"])
    say(page, "Draw")
    press(page, "Deny")

    expect(page.locator(".prose")).to_have_text("Hello")
    expect(page.locator(".answer summary .badge")).to_have_text(["Denied"])
    assert page.request.get(page.locator(".answer img").get_attribute("src")).body() == b"\x89PNG"

    topic.rested()
    gateway.configure(providers=providers_at(upstream))
    say(page, "Again")
    expect(page.locator(".answer").nth(1)).to_contain_text(re.compile("without the tools of box.*Hello", re.S))


def test_files_are_chosen_pasted_and_dropped_and_bad_ones_are_named(page, gateway, upstream):
    gateway.configure(providers=providers_at(upstream), server={"max_body_bytes": 1 << 20})
    opened(page, gateway)
    contents = {"dot.png": PIXEL, "huge.txt": b"a" * (1 << 20), "app.exe": bytes(range(256)), "bad.pdf": b"%PDF-1.7"}
    page.locator("#files").set_input_files([{"name": n, "mimeType": "", "buffer": b} for n, b in contents.items()])
    for words in ("huge.txt is larger than 640.0 KiB", "app.exe is of a kind", "bad.pdf is not a PDF"):
        expect(page.locator("#refused")).to_contain_text(words)
    composer(page).evaluate(GIVE_FILE, ["paste", "pasted.py"])
    page.locator("#thread").evaluate(GIVE_FILE, ["drop", "dropped.md"])
    expect(page.locator("#attachments .clip")).to_have_text(["dot.png", "pasted.py", "dropped.md"])
    assert accessibility_faults(page) == []

    press(page, "Send")

    expect(page.locator(".prose")).to_have_text("Hello")
    assert all(words in upstream.last.data for words in (b"image/png", b"Inside pasted.py", b"Inside dropped.md"))
    expect(page.get_by_role("img", name="dot.png")).to_have_js_property("naturalWidth", 1)
    expect(page.locator("#attachments li")).to_have_count(0)
    with page.expect_download() as download:
        page.get_by_role("link", name="dropped.md").click()
    assert download.value.path().read_text() == "Inside dropped.md"


def test_an_answer_says_when_its_model_could_not_see_an_image(page, gateway, upstream):
    gateway.configure(providers=providers_at(upstream, vision=False))
    opened(page, gateway)
    page.locator("#files").set_input_files({"name": "dot.png", "mimeType": "image/png", "buffer": PIXEL})
    say(page, "Look")

    expect(page.locator(".answer")).to_contain_text("can't take one of the files")


def test_regenerating_and_editing_leave_a_way_to_the_later_messages(page, gateway, upstream):
    topic = Topic(gateway)
    topic.ask("First", attachments=[{"filename": "a.txt", "url": "data:text/plain,Kept"}])
    topic.ask("Second")
    page.goto(f"/ui/chat/{topic.id}")
    questions = page.locator(".question .written")

    page.get_by_role("button", name="Regenerate").first.click()
    expect(page.get_by_text("Later messages on this branch: 2")).to_be_visible()
    press(page, "Show this branch")
    expect(questions).to_have_text(["First", "Second"])

    composer(page).fill("Half a thought")
    page.get_by_role("button", name="Edit").first.click()
    expect(composer(page)).to_have_value("First")
    say(page, "Changed")
    expect(questions).to_have_text(["Changed"])
    expect(page.locator(".branches")).to_contain_text("Branch 2 of 2")
    expect(composer(page)).to_have_value("Half a thought")
    topic.rested()
    assert b"Kept" in upstream.last.data and b"First" not in upstream.last.data
    press(page, "Previous branch")
    expect(questions.first).to_have_text("First")


def test_what_is_typed_just_after_the_first_send_is_kept(page, gateway):
    page.goto("/ui/chat")
    page.get_by_label("Model", exact=True).first.fill("chat:m")
    say(page, "First")
    page.keyboard.type("and then a second thought", delay=15)

    expect(page.locator(".prose").first).to_have_text("Hello")
    expect(page.get_by_role("button", name="Rename")).to_be_visible()
    expect(composer(page)).to_have_value("and then a second thought")
    page.reload()
    expect(page.locator(".question")).to_have_text("First")
    expect(composer(page)).to_have_value("and then a second thought")


def test_a_draft_outlives_a_topic_that_is_deleted_elsewhere(browser, page, gateway):
    """In a profile of its own, since `page` takes the 404 of the deleted topic for a fault."""
    with browser.new_context(base_url=gateway.url, storage_state=page.context.storage_state()) as context:
        topic = opened(tab := context.new_page(), gateway)
        composer(tab).fill("Half a thought")

        gateway.request("DELETE", f"/api/v1/topics/{topic.id}").raise_for_status()

        expect(tab).to_have_url(f"{gateway.url}/ui/chat")
        expect(composer(tab)).to_have_value("Half a thought")
        assert tab.page_errors() == []


@pytest.mark.parametrize("arrives", [False, True])
def test_a_send_with_no_reply_claims_nothing_and_ends_as_one_message(page, gateway, arrives):
    def lose(route):
        if arrives:
            route.fetch()
        route.abort("internetdisconnected")

    topic = opened(page, gateway)
    page.route("**/ui/chat/*", lambda route: route.abort("internetdisconnected"))
    page.route("**/messages", lose)
    say(page, "Once")
    expect(page.locator("#fault")).to_contain_text("your message is kept here")
    expect(page.locator("#fault")).not_to_contain_text("Trying again")
    expect(composer(page)).to_have_value("Once")

    page.unroute("**/messages")
    press(page, "Send")
    expect(composer(page)).to_have_value("")
    page.unroute("**/ui/chat/*")
    expect(page.locator(".prose")).to_have_text("Hello")
    expect(page.locator("#offline")).to_be_hidden()
    assert [message["text"] for message in topic.rested()["messages"]] == ["Once", "Hello"]


def test_a_message_whose_reply_was_lost_leaves_the_composer_once_it_shows(page, gateway):
    opened(page, gateway)
    page.route("**/messages", lambda route: (route.fetch(), route.abort("internetdisconnected")))
    say(page, "Once")

    expect(page.locator(".prose")).to_have_text("Hello")
    expect(composer(page)).to_have_value("")
    expect(page.locator("#fault")).to_be_hidden()


def test_an_answer_is_copied_where_the_browser_has_no_clipboard_api(page, gateway):
    page.add_init_script("delete Navigator.prototype.clipboard")  # as over plain HTTP
    opened(page, gateway)
    say(page, "Greet me")
    press(page, "Copy")

    composer(page).press("ControlOrMeta+V")

    expect(composer(page)).to_have_value("Hello")
