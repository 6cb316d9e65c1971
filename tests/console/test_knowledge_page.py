"""A knowledge base in the browser: its uploads, their warnings, its embedding and its searches."""

import re
import threading
from io import BytesIO

import pytest
from playwright.sync_api import expect
from pptx import Presentation

from tests.support.browser import accessibility_faults, press, visiting
from tests.support.gateway import KEY, Gateway, providers_at
from tests.support.keys import unused_name
from tests.support.knowledge import embeddings, pdf
from tests.support.nginx import Nginx
from tests.support.office import zipped
from tests.support.upstream import json_reply

MARKUP = "<img src=x onerror=alert(1)>"


@pytest.fixture(scope="module")
def gateway(tmp_path_factory, _upstream):
    gateway = Gateway(tmp_path_factory.mktemp("knowledge"))
    with gateway.configure(providers=providers_at(_upstream), server={"retries": 0}):
        yield gateway


def new_base(gateway, model=None):
    """Returns the address of its page."""
    made = gateway.post("/v1/knowledge-bases", {"name": unused_name(), "embedding_model_id": model})
    return f"/ui/knowledge/{made.json()['id']}"


def upload(page, files):
    chosen = [{"name": name, "mimeType": "", "buffer": data} for name, data in files.items()]
    page.locator("[name=documents]").set_input_files(chosen)
    page.locator("form:has([name=documents]) button").click()


def row(page, name):
    return page.locator("#uploads li", has_text=name)


def search(page, query):
    page.get_by_label("Question").fill(query)
    with page.expect_navigation():
        press(page, "Search the base")
    return page.locator("article")


def test_a_base_is_made_filled_searched_and_deleted_and_each_step_says_what_it_did(page):
    page.goto("/ui/knowledge")
    page.get_by_label("Name of the base").fill("handbook")
    page.get_by_label("Embedding model").fill("none")
    press(page, "Create the base")
    expect(page.locator("#outcome")).to_contain_text("Created the knowledge base handbook.")
    page.wait_for_load_state()

    upload(page, {f"{MARKUP}.md": f"Otters hold hands. {MARKUP}".encode()})
    expect(page.locator("#documents")).to_contain_text(MARKUP)
    assert page.locator("main img").count() == 0
    assert accessibility_faults(page) == []
    expect(search(page, "otters")).to_contain_text(f"Otters hold hands. {MARKUP}")
    assert page.locator("main img").count() == 0

    press(page, "Delete the base")
    press(page, "Confirm")
    expect(page.locator("#outcome")).to_contain_text("Deleted the knowledge base handbook.")
    assert page.get_by_role("link", name="handbook").count() == 0


def test_a_hit_shows_its_page_line_slide_or_heading_and_office_files_are_read_as_text(page, gateway):
    deck = Presentation()
    for title in ("Welcome", "Otters"):
        deck.slides.add_slide(deck.slide_layouts[0]).shapes.title.text = title
    deck.save(slides := BytesIO())
    body = '<w:p><w:pPr><w:pStyle w:val="Heading1"/></w:pPr><w:r><w:t>Sea otters</w:t></w:r></w:p>'
    namespace = 'xmlns:w="http://schemas.openxmlformats.org/wordprocessingml/2006/main"'
    word = {"[Content_Types].xml": "<a/>", "word/document.xml": f"<w:a {namespace}><w:body>{body}</w:body></w:a>"}
    files = {
        "a.pdf": pdf("Cats", "Otters"),
        "b.md": b"# Cats\n\nPurr\n\n# River\n\nOtters",
        "c.pptx": slides.getvalue(),
    }
    page.goto(new_base(gateway))
    upload(page, files | {"d.docx": zipped(word), "e.rtf": rb"{\rtf1\ansi {\b Otters} swim\par}"})
    expect(page.locator("#uploads")).to_contain_text("Files stored: 5 of 5.")

    hits = search(page, "otters")
    titles = ["a.pdf page 2", "b.md line 5 River", "c.pptx slide 2 Otters", "d.docx Sea otters", "e.rtf"]
    assert sorted(hits.locator("h3").all_text_contents()) == titles
    expect(hits.filter(has_text="e.rtf").locator("pre")).to_have_text("Otters swim")


def test_each_bad_file_is_named_while_the_rest_go_in_also_behind_nginx(browser, gateway, tmp_path):
    (folder := tmp_path / "files").mkdir()
    files = {
        "1-huge.pdf": (b"", 70_000_000, "is larger than 32.0 MiB"),
        "2-over-the-proxy.txt": (b"", 3 << 20, "or a proxy before it"),
        "3-photo.png": (b"\x89PNG\r\n\x1a\n", 99, "is of a kind that can't be read"),
        "4-broken.docx": (b"PK\x03\x04", 99, "is damaged"),
        "5-good.txt": (b"Otters", 6, "Added"),
    }
    for name, (start, size, _) in files.items():
        with (folder / name).open("wb") as file:
            file.write(start)
            file.truncate(size)
    proxy = Nginx(tmp_path / "nginx", gateway.port, edits={"client_max_body_size 65m": "client_max_body_size 2m"})
    with proxy, visiting(browser, proxy, ignore_https_errors=True) as page:
        page.goto(new_base(gateway))
        page.get_by_label("Files").set_input_files(sorted(folder.iterdir()))
        page.get_by_role("button", name="Upload").dblclick()

        for name, (_, _, said) in files.items():
            expect(row(page, name)).to_contain_text(said)
        expect(page.locator("#uploads")).to_contain_text("Files stored: 1 of 5.")
        expect(page.locator("#documents tbody th")).to_have_text(["5-good.txt"])


def test_with_no_script_a_bad_file_is_named_and_a_70_mb_upload_ends_on_a_page(browser, gateway, tmp_path):
    with (huge := tmp_path / "huge.pdf").open("wb") as file:
        file.truncate(70_000_000)
    with visiting(browser, gateway, java_script_enabled=False) as page:
        page.goto(base := new_base(gateway))
        upload(page, {"good.txt": b"Otters", "bad.docx": b"PK\x03\x04"})
        for words in ("Files stored: 1 of 2.", "Skipped: bad.docx is damaged"):
            expect(page.locator("main")).to_contain_text(words)

        page.goto(base)
        page.get_by_label("Files").set_input_files(huge)
        press(page, "Upload")
        expect(page.get_by_role("alert")).to_contain_text("takes at most 64 MiB at once")
        page.get_by_role("link", name="Back to the page").click()
        expect(page.locator("#documents")).to_contain_text("good.txt")


def test_warnings_stay_beside_their_documents_in_both_languages(page, gateway):
    page.goto(new_base(gateway))
    upload(page, {"scan.pdf": pdf("Text", ""), "ru.txt": "Выдры плавают в реке и держатся за лапы.".encode("cp1251")})
    expect(row(page, "scan.pdf")).to_contain_text("has no text on 1 of its 2 pages")
    expect(row(page, "ru.txt")).to_contain_text("which is a guess")

    page.reload()
    expect(page.locator("#documents .caution")).to_contain_text(["which is a guess", "may be scans"])
    press(page, "简体中文")
    expect(page.locator("#documents .caution")).to_contain_text(["推测", "扫描"])


def test_a_file_replaces_another_of_its_name_only_when_asked_to_and_in_the_named_encoding(page, gateway):
    page.goto(address := new_base(gateway))
    search_body = {"query": "otters", "knowledge_base_ids": [address.rpartition("/")[2]]}

    def stored():
        return gateway.post("/v1/knowledge-bases/search", search_body).json()["results"][0]["pageContent"]

    upload(page, {"notes.txt": b"otters"})
    expect(row(page, "notes.txt")).to_contain_text("Added")
    page.get_by_label("Encoding").fill("cp1251")
    upload(page, {"notes.txt": "otters Я".encode("cp1251")})
    expect(row(page, "notes.txt")).to_contain_text("would replace a different document")
    assert stored() == "otters"
    press(page, "Replace the earlier documents")
    expect(row(page, "notes.txt")).to_contain_text("Updated")
    assert stored() == "otters Я"


def test_an_upload_while_offline_claims_nothing_and_can_be_sent_again(browser, gateway):
    with browser.new_context(base_url=gateway.url) as context:  # `visiting` takes a failed request for a fault
        context.request.post("/ui/sign-in", form={"secret": KEY})
        (page := context.new_page()).goto(new_base(gateway))
        context.set_offline(True)
        upload(page, {"notes.txt": b"otters"})
        expect(row(page, "notes.txt")).to_contain_text("got no reply")
        expect(page.locator("#uploads")).to_contain_text("Files stored: 0 of 1.")

        context.set_offline(False)
        press(page, "Send the failed files again")
        expect(page.locator("#documents")).to_contain_text("notes.txt")

        gateway.request("DELETE", f"/v1/knowledge-bases/{page.url.rpartition('/')[2]}").raise_for_status()
        upload(page, {"late.txt": b"otters"})
        expect(row(page, "late.txt").locator("[data-said]")).to_have_text(re.compile(r"no knowledge base.*\.$"))


def test_a_failed_embedding_shows_its_cause_and_a_retry_shows_its_progress(page, gateway, upstream):
    upstream.default, go_on = embeddings, threading.Event()
    page.goto(new_base(gateway, "chat:e"))
    upstream.default = json_reply({"error": {"message": "Input is not welcome today."}}, 400)
    upload(page, {"pets.md": b"A cat sleeps."})
    expect(page.locator("#embedding")).to_contain_text("Input is not welcome today.")

    upstream.default = lambda sent: go_on.wait(30) and embeddings(sent)
    press(page, "Retry embedding")
    expect(page.locator("#outcome")).to_contain_text("Embedding was started again.")
    expect(page.locator("#embedding")).to_contain_text("Chunks embedded: 0 of 1.")
    expect(page.locator("#embedding")).not_to_contain_text("failed")
    go_on.set()
    expect(page.locator("#embedding")).to_be_hidden()
    expect(search(page, "kitten")).to_contain_text("A cat sleeps.")
