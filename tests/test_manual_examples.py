"""The manual's commands are ones that the program has, and its settings are ones that it accepts."""

import re
import tomllib
from pathlib import Path

import click
import pytest
from markdown_it import MarkdownIt

from gateway.commands.main import main
from gateway.providers.quirks import QUIRK_NAMES
from gateway.settings.document import parse_settings

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCKS = [(page, block) for page in PAGES for block in MarkdownIt().parse(page.read_text(encoding="utf-8"))]
#: A command at the start of a line, or after a prompt, a pipe, `$(` or a variable. It ends where the shell's does.
COMMAND = re.compile(r"(?:^ *|\$ |\| |\$\(|=\S+ )gatewayctl ([^\n#|>)]+)", re.MULTILINE)
#: The TOML of these folders is that of other files.
NOT_SETTINGS = ("agents", "development")


def commands():
    for page, block in BLOCKS:
        texts = [part.content for part in block.children or () if part.type == "code_inline"]
        if block.type == "fence" and block.info in ("sh", "console"):
            texts.append(block.content.replace("\\\n", ""))
        yield from ((page.name, line) for text in texts for line in COMMAND.findall(text))


def unknown_words(line):
    """The subcommand and the options of a command line that the program lacks."""
    context, command, options, unknown = click.Context(main), main, {"--help"}, []
    for word in line.split():
        options |= {name for one in command.params for name in (*one.opts, *one.secondary_opts)}
        if word.startswith("--") and word not in options:
            unknown.append(word)
        elif isinstance(command, click.Group) and re.fullmatch("[a-z][a-z-]*", word) and not unknown:
            if subcommand := command.get_command(context, word):
                command, options = subcommand, {"--help"}
            elif not command.invoke_without_command:
                return [word]
    return unknown


def test_a_wrong_command_is_noticed():
    assert unknown_words("--local keys create ci --rpm 5 --speed 3") == ["--speed"]
    assert unknown_words("keys make ci") == ["make"]


def test_every_command_in_the_manual_exists_with_its_options():
    found = list(commands())
    assert ("quickstart.md", "keys create my-app") in found
    assert not [(page, line, words) for page, line in found if (words := unknown_words(line))]


def with_providers(text):
    """An example, and what it takes for granted: the providers that it names, each with an address."""
    declared = tomllib.loads(text).get("providers", {})
    for name in sorted(set(re.findall(r'"(\w+):', text)) - {*declared, "env", "http", "https", "arn"}):
        text += f'\n[providers.{name}]\nurls = {{ chat = "http://127.0.0.1:8081" }}\n'
    for name in declared.keys() & {"local", "proxy", "shop", "runtime", "bedrock"}:
        if "urls" not in declared[name]:
            text += f'\n[providers.{name}.urls]\nchat = "http://127.0.0.1:8081"\n'
    return text


@pytest.mark.parametrize(
    "text",
    [
        pytest.param(block.content, id=f"{page.name}:{block.map[0] + 1}")
        for page, block in BLOCKS
        if block.type == "fence" and block.info == "toml" and page.parent.name not in NOT_SETTINGS
    ],
)
def test_an_example_of_settings_loads(text):
    settings = parse_settings(with_providers(text), QUIRK_NAMES)
    assert set(settings.providers) >= set(tomllib.loads(text).get("providers", ()))
