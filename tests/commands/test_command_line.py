"""The command line as a whole: help, completion and typos."""

import os
import subprocess
import sys

import click
import pytest
from click.shell_completion import ShellComplete
from click.testing import CliRunner

from gateway.commands.main import main
from gateway.commands.output import show_table
from tests.support.gateway import ROOT

#: These hand the terminal to something else, or print a file in a form of its own.
WITHOUT_JSON = {"run", "tray", "logs export", "settings export"}


def commands(group=main, path=()):
    for name in group.list_commands(None):
        command = group.get_command(None, name)
        if isinstance(command, click.Group):
            yield from commands(command, (*path, name))
        else:
            yield " ".join((*path, name)), command


def test_every_command_has_help_and_takes_json():
    found = dict(commands())
    assert [name for name, command in found.items() if not command.help] == []
    lacking = {name for name, command in found.items() if not any("--json" in one.opts for one in command.params)}
    assert lacking <= WITHOUT_JSON


@pytest.mark.parametrize(
    ("words", "begun", "offered"),
    [
        ([], "prov", ["providers"]),
        (["providers", "add"], "deep", ["deepseek"]),
        (["providers", "test"], "", ["local"]),
        (["routes", "set", "x"], "local:s", ["local:small"]),
        (["routes", "explain"], "f", ["fast"]),
    ],
)
def test_the_shell_completes_providers_and_models(tmp_path, monkeypatch, words, begun, offered):
    local = '[providers.local]\nurls = { chat = "http://127.0.0.1:1" }\nmodels = ["small", "large"]\n'
    (tmp_path / "gateway.toml").write_text(f'{local}[routes]\nfast = "local:small"\n')
    monkeypatch.setenv("GATEWAY_HOME", str(tmp_path))

    assert [one.value for one in ShellComplete(main, {}, "gatewayctl", "").get_completions(words, begun)] == offered


@pytest.mark.parametrize(("words", "meant"), [(["rotes"], "routes"), (["routes", "explian"], "explain")])
def test_a_typo_gets_the_nearest_command(words, meant):
    result = CliRunner().invoke(main, words)
    assert (result.exit_code, "Did you mean" in result.stderr, meant in result.stderr) == (2, True, True)


def test_a_plain_command_loads_nothing_heavy(tmp_path):
    script = "import sys; from gateway.commands.main import main; main(['routes', 'list'], standalone_mode=False)"
    heavy = {"flask", "requests", "gevent", "peewee", "tiktoken", "genai_prices", "gateway.dialects"}
    script += f"; print({heavy} & set(sys.modules))"
    done = subprocess.run([sys.executable, "-c", script], cwd=ROOT, env={"HOME": str(tmp_path)}, capture_output=True)
    assert done.stdout.endswith(b"set()\n"), done


def run_alone(tmp_path, *arguments, stderr=subprocess.PIPE, **variables):
    command, variables = [sys.executable, "cli.py", *arguments], {"HOME": str(tmp_path), **variables}
    return subprocess.run(command, cwd=ROOT, env=variables, stdout=subprocess.PIPE, stderr=stderr, check=True).stdout


def test_a_name_that_the_locale_cannot_write_is_escaped_and_json_stays_utf8(tmp_path):
    run_alone(tmp_path, "routes", "set", "模é", "echo:echo")

    assert b"\\u6a21\xe9" in run_alone(tmp_path, "routes", "list", PYTHONIOENCODING="latin-1")
    assert "模é".encode() in run_alone(tmp_path, "routes", "list", "--json", PYTHONIOENCODING="latin-1")


def test_long_work_shows_progress_on_a_terminal_and_keeps_it_out_of_the_output(tmp_path):
    screen, terminal = os.openpty()
    with os.fdopen(screen, "rb", buffering=0) as shown, os.fdopen(terminal, "wb") as stderr:
        exported = run_alone(tmp_path, "logs", "export", stderr=stderr, TERM="xterm")

        assert (exported[:14], exported.count(b"\n")) == (b"id,started_at,", 1)
        assert b"Exporting" in shown.read(4096)


@pytest.mark.parametrize("width", [50, 80])
def test_help_has_whole_summaries_at_any_width(width):
    groups = {tuple(name.split()[:-1]) for name, _ in commands()}
    for words in groups:
        text = CliRunner().invoke(main, [*words, "--help"], terminal_width=width).stdout
        listed = text.partition("Commands:" if words else "Get started:")[2]
        assert listed.strip().endswith("."), words
        assert [line for line in listed.splitlines() if line.endswith("...") or len(line) > width] == []


def test_one_long_cell_does_not_pad_the_other_rows_of_a_table(capsys):
    show_table(("Name", "Note"), [("a", "long " * 99 + "note"), ("b", None)])
    assert capsys.readouterr().out.splitlines()[::2] == ["Name  Note", "b     -"]
