"""Adding, changing and removing MCP servers, by command, API and console."""

import json
import tomllib

import pytest

from gateway.admin import users
from gateway.installation import Installation
from gateway.settings.home import Home
from gateway.settings.secrets import KeyGone, Secrets
from tests.console.forms import Console
from tests.support.browser import accessibility_faults, chromium, submit, visiting
from tests.support.ctl import Ctl
from tests.support.gateway import KEY, free_port
from tests.support.keys import unused_name
from tests.support.mcp_client import McpClient, scripted_server
from tests.support.signed_in import person_session

PATH, TOKEN = "/api/v1/mcp-servers", "dummy-token-of-s"


@pytest.fixture
def url(upstream):
    return scripted_server(upstream, [["read", {"name": "write", "description": "<b>Writes</b>"}]])["url"]


def table_of(gateway):
    return tomllib.loads((gateway.home / "gateway.toml").read_text())["mcp"]["s"]


@pytest.mark.parametrize("where", ["here", "remote"])
def test_the_commands_store_a_token_and_delete_it_with_its_server(gateway, upstream, url, where):
    remote = {"GATEWAY_URL": gateway.url, "GATEWAY_CLIENT_KEY": KEY} if where == "remote" else {}

    def run(*arguments, **options):
        return gateway.command("mcp", *arguments, env=gateway.environment | remote, **options).stdout

    run("add", "S", url, "--key", "-", "--allowed-teams", "a, b", "--allowed-keys", "owner", input=TOKEN)
    assert McpClient(gateway).tools() == ["s__read", "s__write"]
    run("set", "s", "--shared", "r*")
    [tested], stored = json.loads(run("list", "--json")), table_of(gateway)["key"].removeprefix("secret:")

    assert [tool["shared_as"] for tool in tested["tools"]] == ["s__read", None] and "s__read" in run("test", "s")
    assert (tested["settings"]["allowed_teams"], upstream.last.headers["authorization"]) == (
        ["a", "b"],
        f"Bearer {TOKEN}",
    )
    run("remove", "s", "--yes")
    with pytest.raises(KeyGone):
        Secrets(Home(gateway.home)).get(stored)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["add", "s", "http://127.0.0.1:1/mcp"], "already"),
        (["add", "t", "ftp://127.0.0.1"], "http or https"),
        (["add", "t", "http://127.0.0.1:1", "dummy-secret"], "--key"),
        (["set", "s", "--header", "dummy-secret"], "NAME=VALUE"),
        (["set", "s", "--concurrency", "0"], "concurrency"),
        (["set", "t", "--timeout", "1"], "no such MCP server"),
    ],
)
def test_a_bad_command_names_its_cause(tmp_path, arguments, words):
    ctl = Ctl(tmp_path)
    ctl("mcp", "add", "s", "http://127.0.0.1:1/mcp")

    refusal = ctl.refusal("mcp", *arguments)

    assert words in refusal and "dummy-secret" not in refusal


def test_over_http_no_secret_moves_unless_it_is_given_again(gateway, url):
    headers, moved = {"X-Api-Key": "dummy-header"}, f"{url}/moved"
    added = gateway.post(PATH, {"name": "s", "url": url, "key": TOKEN, "headers": headers})
    stored = table_of(gateway)["key"]

    def change(**body):
        return gateway.request("PATCH", f"{PATH}/s", json=body).status_code

    assert added.status_code == 201 and not any(word in added.text for word in (TOKEN, "dummy-header", "private"))
    assert [change(url=moved), change(url=moved, key=TOKEN), change(headers={"Host": "other"})] == [403] * 3
    for key in (stored, "env:HOME"):
        assert gateway.post(PATH, {"name": "t", "url": url, "key": key}).status_code == 403
    assert [change(timeout=5), change(url=moved, key=TOKEN, headers=headers)] == [200] * 2


def test_the_console_saves_only_what_was_changed(gateway, url):
    gateway.configure(mcp={"s": {"url": url}})
    shown = {"tools": "*", "shared": "*", "timeout": "120", "requests_per_minute": "600", "concurrency": "32"}

    saved = Console(gateway).saves("mcp/s", **shown, auto_approve="read")

    assert saved["mcp"]["s"] == {"url": url, "auto_approve": ["read"]}


def test_a_list_that_names_nobody_is_saved_with_a_warning(gateway, url):
    gateway.post("/api/v1/keys", {"name": (key := unused_name()), "team": "research"}).raise_for_status()
    gateway.configure(mcp={"s": {"url": url}})

    lists = {"allowed_teams": ["Research", "reserch"], "allowed_keys": [key, "owner", "zz"], "allowed_users": ["zz"]}
    key_warning, team_warning, user_warning = gateway.request("PATCH", f"{PATH}/s", json=lists).json()["data"][
        "warnings"
    ]

    assert 'no key "zz"' in key_warning and 'no person "zz"' in user_warning
    assert 'no team "reserch"' in team_warning and 'Did you mean "research"?' in team_warning
    assert team_warning in gateway.command("mcp", "set", "s", "--timeout", "5").stderr


@pytest.mark.parametrize(
    ("typed", "tone", "words"),
    [
        ({"shared": "r*"}, "good", "is added"),
        ({"shared": "read, wrte"}, "warn", "Did you mean &#34;write&#34;?"),
        ({"tools": "nothing_*"}, "warn", "nothing_*"),
        ({"url": f"http://127.0.0.1:{free_port()}"}, "warn", "be reached"),
    ],
)
def test_the_console_adds_in_green_only_a_server_that_will_work(gateway, url, typed, tone, words):
    gateway.configure()
    console = Console(gateway)

    added = console.post("mcp", **{"name": "s", "url": url, "tools": "*", "shared": "*"} | typed)

    outcome = console.get(added.headers["Location"].removeprefix("/ui/")).partition('id="outcome"')[2]
    assert f'data-tone="{tone}"' in outcome and words in outcome.partition("<section")[0]


def test_a_member_sees_only_their_servers_and_no_address(gateway, url):
    name = users.create_user(Installation(Home(gateway.home)), unused_name(), {})["name"]
    gateway.configure(mcp={"s": {"url": url, "shared": "read"}, "theirs": {"url": url, "allowed_teams": "other"}})

    page = person_session(gateway, name).get(f"{gateway.url}/ui/mcp", headers={"accept-language": "zh"}).text

    assert all(words in page for words in ("s__read", "&lt;b&gt;Writes", "仅限话题"))
    assert not any(words in page for words in ("theirs", url.split("/")[2], 'name="url"'))


@pytest.mark.outside
def test_an_admin_adds_and_tests_a_server_in_a_browser(gateway, url):
    with chromium() as browser, visiting(browser, gateway) as page:
        page.goto(f"{gateway.url}/ui/mcp")
        for label, text in {"Name": "s", "Address": url, "Token": TOKEN}.items():
            page.get_by_label(label, exact=True).fill(text)
        submit(page, "Add a server")
        submit(page, "Test")

        assert "revision 2026-07-28" in page.inner_text("#server-s") and "s__write" in page.inner_text("#server-s")
        assert accessibility_faults(page) == [] and TOKEN not in page.content()
