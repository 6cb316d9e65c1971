"""The page of what a key keeps."""

from markupsafe import escape
from playwright.sync_api import expect

from tests.support.batch_provider import BatchProvider
from tests.support.batching import Maker, batch_settings
from tests.support.browser import accessibility_faults, hidden_sideways
from tests.support.resources import FileProvider, User

MARKUP = "<img src=x>.txt"


def test_a_keys_files_are_shown_as_text_and_deleted_at_their_provider(console, gateway, upstream):
    FileProvider(upstream)
    user = User(gateway)
    file, path = user.openai.files.create(file=(MARKUP, b"Hi"), purpose="user_data"), f"keys/{user.name}/resources"
    assert path in console.get(f"keys/{user.name}")
    assert "&lt;img src=x&gt;.txt" in console.get(path)
    upstream.deletion_status = 500
    refused = console.get(console.post(f"{path}?id={file.id}").headers["Location"].removeprefix("/ui/"))
    assert ("still listed: 1. Deleted: 0." in refused, refused.count("answered 500")) == (True, 1)
    upstream.deletion_status = 200
    assert console.post(f"{path}?all=1").status_code == 303
    assert ("keeps no files" in console.get(path), len(upstream.deletions)) == (True, 2)


def test_in_the_browser_a_file_is_forgotten_and_a_conversation_is_deleted(page, gateway, upstream):
    FileProvider(upstream)
    user = User(gateway)
    file, conversation = user.upload().json()["id"], user.openai.conversations.create().id
    page.goto(f"/ui/keys/{user.name}/resources")
    assert accessibility_faults(page) == []
    page.on("dialog", lambda dialog: dialog.accept())
    upstream.deletion_status = 500
    page.get_by_role("button", name=f"Delete {file}").click()
    expect(page.locator("main .notice.bad:visible")).to_have_count(1)
    upstream.deletions.clear()
    for button in (f"Forget {file}", f"Delete {conversation}"):
        page.get_by_role("button", name=button).click()
        expect(page.get_by_role("button", name=button)).to_have_count(0)
    expect(page.locator("main")).to_contain_text("keeps no files")
    assert upstream.deletions == []


def test_a_phone_shows_all_of_a_batch_and_of_its_file(page, gateway, upstream):
    BatchProvider(upstream)
    maker = Maker(gateway.configure(**batch_settings(upstream)))
    maker.submit("openai")
    page.set_viewport_size({"width": 390, "height": 844})
    for path in ("batches", f"keys/{maker.name}/resources"):
        page.goto(f"/ui/{path}")
        expect(page.locator("tbody tr")).to_have_count(1)
        assert hidden_sideways(page) == []


def test_deleting_all_names_everything_that_remains(console, gateway, upstream):
    FileProvider(upstream)
    user, names = User(gateway), ("a.txt", "b.txt", MARKUP)
    for name in names:
        user.openai.files.create(file=(name, b"Hi"), purpose="user_data")
    user.openai.conversations.create()
    upstream.deletion_status = 500

    page = console.get(console.post(f"keys/{user.name}/resources?all=1").headers["Location"].removeprefix("/ui/"))

    outcome = page.partition('id="outcome"')[2].partition("</section>")[0]
    assert ("still listed: 3. Deleted: 1." in outcome, outcome.count("answered 500")) == (True, 1)
    assert all(f"“{escape(name)}”" in outcome for name in names)
