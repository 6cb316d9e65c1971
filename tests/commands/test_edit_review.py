"""Commands list what an edit changes, and ask before they lose something."""

import tomllib

import pytest
from click.testing import CliRunner

from gateway.commands.main import main
from tests.support.ctl import Ctl

PROVIDERS = "".join(f'[providers.{name}]\nurls = {{ chat = "http://127.0.0.1:1" }}\n' for name in "ab")
USED = PROVIDERS + '[defaults]\ncompletion = "a:x"\n[routes]\nfast = ["a:x", "b:x"]\n[profiles.p.routes]\nm = "a:x"\n'


@pytest.fixture
def ctl(tmp_path):
    ctl = Ctl(tmp_path)
    ctl.file = ctl.here.home.settings
    ctl.file.write_text(USED)
    return ctl


def test_a_removal_that_loses_routing_lists_all_of_it_at_once_and_changes_nothing(ctl):
    said = ctl.refusal("providers", "remove", "a")

    for part in (
        "--yes",
        "removed default completion: a:x",
        "fast: a:x, b:x -> b:x",
        "route m in the profile p",
        "404",
    ):
        assert part in said
    assert ctl.file.read_text() == USED


def test_a_dry_run_lists_what_the_edit_then_does(ctl):
    previewed = ctl("providers", "remove", "a", "--dry-run", "--json")["changes"]
    assert ctl.file.read_text() == USED

    assert ctl("providers", "remove", "a", "--yes", "--json")["changes"] == previewed
    assert {(one["kind"], one["name"]) for one in previewed if one["loss"]} == {
        ("default", "completion"),
        ("route", "fast"),
        ("route", "m"),
    }


@pytest.mark.parametrize(("answer", "removed"), [("y\n", True), ("n\n", False), ("\n", False)])
def test_a_person_at_a_terminal_is_asked(ctl, monkeypatch, answer, removed):
    monkeypatch.setattr("gateway.commands.terminal.at_terminal", lambda: True)
    runner = CliRunner(env={"GATEWAY_HOME": str(ctl.here.home.path)})
    result = runner.invoke(main, ["providers", "remove", "a"], input=answer)

    assert "removed route m in the profile p: a:x" in result.stderr
    assert (result.exit_code == 0, "a" not in ctl.here.settings.load().providers) == (removed, removed)


def test_a_removal_that_loses_nothing_needs_no_answer(ctl):
    ctl.file.write_text(PROVIDERS + '[defaults]\ncompletion = ["a:x", "b:x"]\n')

    assert "changed default completion: a:x, b:x -> b:x" in ctl("providers", "remove", "a")
    last = ctl.invoke("providers", "remove", "b")
    assert last.exit_code == 0 and "removed default completion: b:x" in last.stdout
    assert "No provider is left" in last.stderr


@pytest.mark.parametrize("name", ["work", "Work"])
def test_saving_over_a_profile_that_differs_needs_an_answer(ctl, name):
    ctl("profiles", "save", "work")
    ctl("profiles", "save", name)
    ctl("routes", "set", "fast", "b:y")

    assert "fast in the profile work: a:x, b:x -> b:y" in ctl.refusal("profiles", "save", name)
    ctl("profiles", "save", name, "--yes")
    assert {"name": "work", "in_use": True} in ctl("profiles", "list", "--json")


def test_switching_never_overwrites_an_unsaved_routing_that_was_kept_before(ctl):
    for model in ("one", "two"):
        ctl("routes", "set", "fast", f"b:{model}")
        ctl("profiles", "use", "p")
    profiles = tomllib.loads(ctl.file.read_text())["profiles"]

    assert (profiles["previous"]["routes"]["fast"], profiles["previous-2"]["routes"]["fast"]) == ("b:two", "b:one")


@pytest.mark.parametrize(
    ("arguments", "change"),
    [
        (("routes", "set", "fast", "b:y"), "changed route fast: a:x, b:x -> b:y"),
        (("routes", "remove", "fast"), "removed route fast: a:x, b:x"),
        (("routes", "default", "completion", "--none"), "get a 404"),
        (("endpoints", "remove", "team"), "removed route t of the endpoint team: b:x"),
        (("profiles", "remove", "p"), "removed route m in the profile p: a:x"),
        (("profiles", "use", "p"), "removed route fast: a:x, b:x"),
    ],
)
def test_an_edit_says_what_it_replaces_before_and_after(ctl, arguments, change):
    ctl.file.write_text(before := USED + '[endpoints.team.routes]\nt = "b:x"\n')

    assert change in ctl(*arguments, "--dry-run")
    assert ctl.file.read_text() == before
    assert change in ctl(*arguments)


def test_applying_settings_shows_lost_routing_and_never_a_secret(ctl, tmp_path):
    (tmp_path / "new.toml").write_text(PROVIDERS + 'keys = ["dummy-secret-value"]\n')
    for options in (("--dry-run", "--json"), ()):
        said = str(ctl("settings", "apply", str(tmp_path / "new.toml"), *options))
        assert "a:x, b:x" in said
        assert "dummy-secret-value" not in said


LAYOUTS = {
    "headers": """
# above the routes
[routes]  # on the header
# about fast
fast = [
  "a:x",  # first
  "b:x",
]  # after fast
"#odd" = "a:x"

# above the defaults
[defaults]
completion = "a:x"  # cheap

# above a rule
[[rules]]
images = true  # seeing
to = "a:x"
# between rules
[[rules]]
tools = true
to = "b:x"

[endpoints.team.routes]
t = "a:x"  # the team's

# about the server
[server]
retries = 1
""",
    "chain as a table": '[routes]\nm = "a:x"  # one\n[routes.fast]\n# two\ntargets = ["a:x"]\n# three\n[server]\n',
    "split table": '[routes.fast]\ntargets = ["a:x"]  # one\n[server]\n[routes.slow]\ntargets = ["b:x"] # two\n',
    "dotted keys": '[endpoints.team]\nroutes.t = "a:x"  # one\n# two\ndialects = ["chat"]\n',
    "braces": '[endpoints]\nteam = { routes = { t = "a:x" } }  # one\n',
    "no final line end": '[routes]\nfast = "a:x"  # one',
}
OTHER = '[profiles.other.routes]\nother = "b:y"  # the other one\n'


@pytest.mark.parametrize("saved", [True, False])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_comments_survive_a_switch_and_back(ctl, layout, saved):
    ctl.file.write_text(PROVIDERS + OTHER + LAYOUTS[layout])
    before = ctl.here.settings.load()
    if saved:
        ctl("profiles", "save", "mine")
    for _ in range(2):
        ctl("profiles", "use", "other")
        assert list(ctl.here.settings.load().routing.routes) == ["other"]
        ctl("profiles", "use", "mine" if saved else "previous")
    text, after = ctl.file.read_text(), ctl.here.settings.load()

    assert (after.routing, after.endpoints, after.server) == (before.routing, before.endpoints, before.server)
    for line in (OTHER + LAYOUTS[layout]).splitlines():
        assert line.partition("# ")[2] in text


def test_comments_come_back_in_their_places_even_if_written_after_the_save(ctl):
    routes = '[routes]\n# about fast\nfast = "a:x"  # cheap\n\n# about the server\n[server]\nretries = 1\n'
    ctl.file.write_text(PROVIDERS + routes + OTHER + '[profiles.mine.routes]\nfast = "a:x"\n')

    ctl("profiles", "use", "other")
    assert '[routes]\nother = "b:y"  # the other one\n\n# about the server\n' in ctl.file.read_text()
    ctl("profiles", "use", "mine")
    assert routes in ctl.file.read_text()


@pytest.mark.parametrize(
    ("table", "command"),
    [
        ('[providers.x]\nurls = { chat = "http://127.0.0.1:1" }\n', "providers"),
        ('[profiles.x.routes]\nm = "a:x"\n', "profiles"),
        ('[endpoints.x]\ndialects = ["chat"]\n[endpoints.x.routes]\nm = "a:x"\n', "endpoints"),
    ],
)
def test_removing_a_table_keeps_the_comment_above_the_next(ctl, table, command):
    ctl.file.write_text(f"{PROVIDERS}{table}\n# about the server\n[server]\nretries = 1\n")
    ctl(command, "remove", "x")

    assert "# about the server\n[server]\n" in ctl.file.read_text()
    assert f"[{command}.x" not in ctl.file.read_text()
