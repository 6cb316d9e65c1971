"""`clients apply` and `clients restore` on the agents' files."""

import codecs
import json
import re
import tempfile
from pathlib import Path

import pytest

from gateway.admin.errors import AdminError
from gateway.admin.keys import list_keys
from gateway.admin.routes import list_routes
from gateway.client_setup.clients import CLIENTS
from gateway.client_setup.files import read_file
from gateway.installation import Installation
from gateway.neutral.lookup import value_at
from tests.support.agent_homes import FILES, PICKERS, THEIR_KEY, WINDOW, contents

every_agent = pytest.mark.parametrize("agent", CLIENTS)

SAVED_AS = {
    "plain": str.encode,
    "windows": lambda text: codecs.BOM_UTF8 + text.replace("\n", "\r\n").encode(),
    "utf-16 without a last line end": lambda text: text.rstrip().encode("utf-16"),
}


@every_agent
@pytest.mark.parametrize("saved_as", SAVED_AS)
def test_apply_then_restore_gives_back_the_same_bytes(user, agent, saved_as):
    paths, before = user.give(agent, SAVED_AS[saved_as]), user.files()

    user.apply(agent, model="p:wide")
    user.apply(agent, model="p:m")

    text = "".join(read_file(path).text for path in paths)
    assert user.key(agent) in text and "我的设置" in text and (agent in PICKERS or "wide" not in text)
    assert text.count("\r\n") == (text.count("\n") if saved_as == "windows" else 0)
    assert user.apply(agent)["files"] == []
    user.restore(agent)
    assert user.files() == before


@every_agent
def test_files_that_apply_made_are_private_and_go_again(user, agent):
    user.apply(agent)
    assert {path.stat().st_mode & 0o777 for path in CLIENTS[agent].files()} == {0o600}
    user.restore(agent)
    assert not CLIENTS[agent].folder().exists()


@every_agent
def test_hooks_and_servers_survive_apply_and_later_edits_survive_restore(user, agent):
    path, theirs = user.give(agent)[0], user.values(agent)
    conversation = user.write(path.parent / "projects" / "talk.jsonl", "{}")

    user.apply(agent)
    for place in ("hooks", "mcp_servers", "mcpServers", "plugin", "provider.mine", "providers.mine"):
        assert value_at(user.values(agent), place.split(".")) == value_at(theirs, place.split("."))

    def edited(text):
        return f"{text}\n# later\n[later]\nx = 1\n" if path.suffix == ".toml" else text.replace("{", '{"later": 1,', 1)

    path.write_text(edited(path.read_text()))
    user.restore(agent)

    assert user.values(agent) == read_file(path).editor.read(edited(next(iter(FILES[agent].values()))))
    for name, text in FILES[agent].items():
        now = (user.folder / name).read_text()
        assert [
            mark for mark in ("我的设置", "the old one", "// mine", "# Servers") if mark in text and mark not in now
        ] == []
    assert conversation.exists() and user.key(agent).encode() not in b"".join(user.files().values())


def test_edit_between_two_applies_stays(user):
    path = user.write(".codex/config.toml", 'model = "o3"\n')
    user.apply("codex")
    path.write_text(f"a = 1\n{path.read_text()}")
    user.apply("codex", model="p:wide")
    user.restore("codex")
    assert path.read_text() == 'a = 1\nmodel = "o3"\n'


def test_our_setting_stays_if_the_user_changed_it_but_the_key_never_does(user):
    user.apply("codex")
    path = CLIENTS["codex"].files()[0]
    path.write_text(path.read_text().replace('\nmodel = "default"', '\nmodel = "mine"') + "request_max_retries = 9\n")

    notes = user.restore("codex")["notes"]

    left = user.values("codex")
    table = left.pop("model_providers")["gatewayctl"]
    assert (left, table["request_max_retries"], table["name"]) == ({"model": "mine"}, 9, "gatewayctl")
    assert user.key("codex") not in path.read_text() and len(notes) == 2


def test_restore_copes_with_a_file_that_the_agent_has_written_anew(user):
    path = user.write(".claude/settings.json", '{"env": {"ANTHROPIC_API_KEY": "old"}}')
    user.apply("claude")
    path.write_text(json.dumps({**user.values("claude"), "model": "opus"}, indent=4, sort_keys=True))
    user.restore("claude")
    assert json.loads(path.read_text()) == {"env": {"ANTHROPIC_API_KEY": "old"}, "model": "opus"}


def test_a_file_that_others_can_read_is_closed_to_them_before_it_holds_a_key(user, monkeypatch):
    with tempfile.TemporaryDirectory(dir="/tmp") as folder:  # the tests' own folders are private
        Path(folder).chmod(0o755)
        (path := Path(folder) / "config.toml").write_text("a = 1\n")
        path.chmod(0o644)
        monkeypatch.setenv("CODEX_HOME", folder)

        notes = user.apply("codex")["notes"]

        assert path.stat().st_mode & 0o777 == 0o640
        assert f"Other users can no longer read {path}, since it now holds a key." in notes


def test_link_and_permissions_are_kept(user):
    real = user.write("dotfiles/codex.toml", "a = 1\n")
    real.chmod(0o640)
    (user.folder / ".codex").mkdir()
    (link := user.folder / ".codex/config.toml").symlink_to("../dotfiles/codex.toml")
    for step in (user.apply, user.restore):
        assert step("codex")["files"]
        assert link.is_symlink() and real.stat().st_mode & 0o777 == 0o640
    assert contents(real.parent) == {"codex.toml": b"a = 1\n"}


@pytest.mark.parametrize(
    ("agent", "variable", "file"),
    [
        ("claude", "CLAUDE_CONFIG_DIR", "x/settings.json"),
        ("codex", "CODEX_HOME", "x/config.toml"),
        ("gemini", "GEMINI_CLI_HOME", "x/.gemini/.env"),
        ("opencode", "XDG_CONFIG_HOME", "x/opencode/opencode.json"),
        ("opencode", "OPENCODE_CONFIG_DIR", "x/opencode.json"),
        ("opencode", "OPENCODE_CONFIG", "x"),
        ("atomcode", "ATOMCODE_HOME", "x/config.toml"),
    ],
)
def test_agents_own_folder_variable_is_honoured_and_restore_needs_it_no_more(user, monkeypatch, agent, variable, file):
    monkeypatch.setenv(variable, str(user.folder / "x"))
    user.apply(agent)
    assert user.key(agent).encode() in user.files()[file]
    monkeypatch.delenv(variable)
    user.restore(agent)
    assert user.files() == {}


@pytest.mark.parametrize(
    ("agent", "name", "data", "place"),
    [
        ("gemini", ".gemini/settings.json", b'{\n"a": 1\n"b": 2}', "settings.json, line 2"),
        ("gemini", ".gemini/.env", b"A=1\nB=\xe9\n", ".env, line 2"),
        ("claude", ".claude/settings.json", b'{\n\n"env": []}', "line 3: env must be an object"),
        ("codex", ".codex/config.toml", b"a = 1\n[b\n", "config.toml, line 2"),
        ("codex", ".codex/config.toml", b"\nmodel_providers = 1\n", "line 2: model_providers must be a table"),
    ],
)
def test_file_that_does_not_parse_is_left_with_its_line_named(user, agent, name, data, place):
    user.write(name, data)
    with pytest.raises(AdminError, match=place):
        user.apply(agent)
    assert user.files() == {name: data} and not user.restore(agent)["was_applied"]


def test_file_that_cannot_be_written_takes_the_others_back(user):
    user.give("gemini")[1].unlink()
    (user.folder / ".gemini/.env").symlink_to("x" * 250)  # leaves no room for a temporary file's name
    before = user.files()
    with pytest.raises(AdminError, match="can't be written"):
        user.apply("gemini")
    assert user.files() == before and not user.restore("gemini")["was_applied"]


def test_restore_can_be_repeated_once_a_broken_file_is_mended(user):
    user.apply("codex")
    path = CLIENTS["codex"].files()[0]
    path.write_text(f"oops\n{(applied := path.read_text())}")
    with pytest.raises(AdminError, match="line 1"):
        user.restore("codex")
    path.write_text(applied)
    assert user.restore("codex")["was_applied"] and not path.exists()


@every_agent
def test_dry_run_shows_a_diff_with_no_key_and_changes_nothing(user, agent):
    user.configure()
    user.give(agent)
    before, settings = user.files(), user.home.settings.read_bytes()

    planned = str(user.apply(agent, dry_run=True))

    assert (user.files(), user.home.settings.read_bytes()) == (before, settings)
    assert list_keys(Installation(user.home)) == []
    user.apply(agent)
    applied, undone = user.files(), json.dumps(user.restore(agent, dry_run=True))
    assert user.files() == applied
    for report in (planned, undone):
        assert "@@" in report and "<hidden>" in report and THEIR_KEY not in report and user.key(agent) not in report


def test_each_agent_has_one_key_of_its_own(user):
    for agent in ("claude", "codex", "claude"):
        user.apply(agent)

    keys = {key["name"]: (key["role"], key["rotated_at"]) for key in list_keys(Installation(user.home))}
    assert keys == dict.fromkeys(["claude", "codex"], ("client", None))
    assert user.values("claude")["env"]["ANTHROPIC_AUTH_TOKEN"] == user.key("claude") != user.key("codex")


@pytest.mark.parametrize(
    ("agent", "place", "told"),
    [
        ("claude", "env.CLAUDE_CODE_MAX_CONTEXT_TOKENS", "64000"),
        ("gemini", "model.compressionThreshold", 0.0488),
        ("opencode", "provider.gatewayctl.models.default.limit", {"context": WINDOW, "output": 16_000}),
        ("atomcode", "providers.gatewayctl.context_window", WINDOW),
    ],
)
def test_agent_is_told_the_routed_models_window(user, agent, place, told):
    user.apply(agent)
    assert value_at(user.values(agent), place.split(".")) == told


@pytest.mark.parametrize(
    ("model", "told"), [("default", None), ("p:wide", None), ("wide", 3 * WINDOW), ("gpt-5.5", WINDOW)]
)
def test_codex_has_a_window_in_its_settings_only_for_a_model_that_is_not_in_the_catalog(user, model, told):
    user.apply("codex", model=model)
    assert user.values("codex").get("model_context_window") == told


def test_claude_code_keeps_its_names_where_a_route_is_meant_for_them(user):
    user.configure(defaults={"completion": "p:m"}, routes={"claude-*": "p:wide"})
    user.apply("claude")
    variables = user.values("claude")["env"]
    assert [name for name in variables if name.endswith("_MODEL")] == []
    assert variables["CLAUDE_CODE_AUTO_COMPACT_WINDOW"] == str(3 * WINDOW)


@pytest.mark.parametrize(("defaults", "routes"), [({}, [("gemini-*", ("p:m",))]), ({"completion": "p:m"}, [])])
def test_side_calls_get_a_way_only_where_they_have_none(user, defaults, routes):
    user.configure(defaults=defaults)
    user.apply("claude")
    user.apply("gemini")
    listed = list_routes(Installation(user.home).settings)
    assert [(one["pattern"], one["targets"]) for one in listed if one["kind"] == "route"] == routes
    assert user.values("claude")["env"].get("ANTHROPIC_DEFAULT_HAIKU_MODEL") == (
        "default-background" if defaults else "p:m"
    )


def test_a_budget_that_refuses_models_without_a_price_is_named_as_the_cause(user):
    tables, notes = {"defaults": {"completion": "p:m"}, "budgets": {"gateway": 50}}, "p:m has no known price"
    user.configure(**tables)
    assert notes in " ".join(user.apply("codex")["notes"])
    with pytest.raises(AdminError, match="p:wide has no known price"):
        user.apply("codex", model="p:wide")

    free = {
        "urls": {"chat": "http://127.0.0.1:9/v1"},
        "models": {"m": {}, "free": {"price": {"input": 0, "output": 0}}},
    }
    user.configure(providers={"p": free}, **tables)
    assert re.search(f"{notes}.* So Codex asks for p:free", " ".join(user.apply("codex")["notes"]))


def test_model_that_is_not_served_is_refused_with_a_suggestion(user):
    user.configure()
    with pytest.raises(AdminError, match='Did you mean "p:wide"'):
        user.apply("codex", model="q:wide")
    assert user.files() == {}


@pytest.mark.parametrize("how", ["moved", "shared"])
def test_a_file_that_was_applied_to_under_two_names_is_restored(user, monkeypatch, how):
    path = user.write(".codex/config.toml", 'model = "o3"\n')
    user.apply("codex")
    other = user.folder / "dotfiles"
    if how == "moved":
        path.parent.rename(other)
        path.parent.symlink_to(other)
    else:
        other.mkdir()
        (other / path.name).symlink_to(path)
        monkeypatch.setenv("CODEX_HOME", str(other))
    user.apply("codex", model="p:wide")
    assert (user.restore("codex")["notes"], path.read_text()) == ([], 'model = "o3"\n')


VENDOR = {"ANTHROPIC_BASE_URL": "http://127.0.0.1:9/vendor", "ANTHROPIC_AUTH_TOKEN": "the-vendors-key"}


def change_by_hand(user, name):
    path = user.write(".claude/settings.json", json.dumps({"env": VENDOR}))
    url = user.apply("claude")["url"]
    path.write_text(json.dumps({"env": user.values("claude")["env"] | {name: "by-hand"}}))
    return url


@pytest.mark.parametrize("name", VENDOR)
def test_an_address_and_its_key_go_back_together_or_stay_in_a_copy(user, name):
    url = change_by_hand(user, name)

    copy = Path(user.restore("claude")["notes"][-1].rpartition(" is in ")[2])

    left = [user.values("claude")["env"].get(one) for one in VENDOR]
    assert left == (["by-hand", None] if name == "ANTHROPIC_BASE_URL" else [url, "by-hand"])
    assert (json.loads(copy.read_text()), copy.stat().st_mode & 0o777) == ({"env": VENDOR}, 0o600)


def test_a_key_that_a_second_apply_overwrites_stays_in_a_copy(user):
    change_by_hand(user, "ANTHROPIC_API_KEY")
    (copy,) = [note.rpartition(" is in ")[2] for note in user.apply("claude")["notes"] if "A copy" in note]
    assert json.loads(Path(copy).read_text())["env"]["ANTHROPIC_API_KEY"] == "by-hand"


def test_applying_over_a_replaced_token_still_remembers_the_vendor(user):
    change_by_hand(user, "ANTHROPIC_AUTH_TOKEN")
    user.apply("claude")
    user.restore("claude")
    assert user.values("claude") == {"env": VENDOR}


@pytest.mark.parametrize(
    "line",
    [
        "# GEMINI_API_KEY=AIzaSyDummy0ld-KeyDummy_0ldKeyDummy-0ldK",
        "# at work: Dummy0ld-KeyDummy_0ldKeyDummy-0ldK",
        "#OLD_TOKEN = 'a Dummy one'",
        "GEMINI_API_KEY=Dummy-set_again",
    ],
)
def test_a_diff_hides_keys_that_the_agent_does_not_read(user, line):
    user.write(".gemini/.env", f"{line}\nGEMINI_API_KEY=current\n")
    diff = user.apply("gemini", dry_run=True)["files"][-1]["diff"]
    assert line[:9] in diff and "Dummy" not in diff
