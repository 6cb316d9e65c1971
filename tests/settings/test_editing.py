"""An edit changes what it was asked to, and leaves the rest of the file as its owner wrote it."""

import codecs
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from gateway.admin.routes import remove_route, set_route
from gateway.installation import Installation
from gateway.settings.errors import SettingsError
from tests.support.gateway import ROOT

URL = '"http://127.0.0.1:8081/v1"'
LOCAL = f"[providers.local]  # mine\nurls = {{ chat = {URL} }}\n"
LAYOUTS = {
    "tables": f'# Zoë\n{LOCAL}\n[routes]\n# first\nold = "local:a"  # why\n',
    "routes first": f'[routes]\nold = "local:a"\n\n# Zoë\n{LOCAL}',
    "capitals": f'{LOCAL}[ Routes ]  # Zoë\n  old   =   "local:a"\n',
    "inline": f'routes = {{ old = "local:a" }}  # Zoë\n{LOCAL}',
    "dotted": f'routes.old = "local:a"  # Zoë\nproviders.local.urls.chat = {URL}\n',
    "scattered": f'routes.old = "local:a"\nproviders.local.urls.chat = {URL}  # Zoë\nroutes.b = "local:b"\n[server]\n',
    "no last line end": f'{LOCAL}[routes]\nold = "local:a"  # Zoë',
}
ENCODINGS = {
    "utf-8": b"",
    "utf-8 ": codecs.BOM_UTF8,
    "utf-16-le": codecs.BOM_UTF16_LE,
    "utf-16-be": codecs.BOM_UTF16_BE,
}


def routes(file):
    return {pattern: chain.targets for pattern, chain in file.load().routing.routes.items()}


def comments(text):
    return [line.partition("#")[2] for line in text.splitlines() if "#" in line]


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"], ids=["lf", "crlf", "cr"])
@pytest.mark.parametrize("encoding", ENCODINGS, ids=["plain", "bom", "utf-16-le", "utf-16-be"])
def test_an_edit_keeps_the_encoding_and_the_line_ends(file, encoding, line_end):
    def saved(text):
        return ENCODINGS[encoding] + text.replace("\n", line_end).encode(encoding)

    file.home.settings.write_bytes(saved(LAYOUTS["tables"]))

    set_route(file, "new-*", ["local:b", "local:c"])

    assert file.read() == saved(LAYOUTS["tables"] + '"new-*" = ["local:b", "local:c"]\n')


@pytest.mark.parametrize("layout", LAYOUTS)
def test_edits_keep_the_comments_of_any_layout(file, layout):
    file.home.settings.write_text(LAYOUTS[layout])
    old, providers = routes(file), file.load().providers

    set_route(file, "gpt-4.1", ["local:b", "local:c"])
    set_route(file, " OLD ", ["local:z"])
    assert routes(file) == old | {"old": ("local:z",), "gpt-4.1": ("local:b", "local:c")}
    remove_route(Installation(file.home), "GPT-4.1")

    assert routes(file) == old | {"old": ("local:z",)}
    assert file.load().providers == providers
    assert comments(file.read().decode()) == comments(LAYOUTS[layout])


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_last_route_of_any_layout_can_be_removed_and_another_set(file, layout):
    file.home.settings.write_text(LAYOUTS[layout])

    for pattern in routes(file):
        remove_route(Installation(file.home), pattern)
    set_route(file, "new", ["local:b"])

    assert routes(file) == {"new": ("local:b",)}


def test_a_refused_edit_saves_nothing_and_blames_no_line(file):
    before = file.read()

    with pytest.raises(SettingsError, match=r'^routes\.a goes to "nobody"'):
        set_route(file, "a", ["nobody:m"])

    assert file.read() == before


@pytest.mark.parametrize("text", ["\n[routes\n", "\nroutes = 1\n", '\nroutes = "a"\n', "\n[[routes]]\n", "\n[sever]\n"])
def test_an_edit_of_a_faulty_file_names_the_files_own_fault(file, text):
    file.home.settings.write_text(text)

    with pytest.raises(SettingsError, match="line 2"):
        set_route(file, "a", ["echo:echo"])

    assert file.read().decode() == text


def test_an_edit_can_mend_a_faulty_file(file):
    file.home.settings.write_text('[routes]\na = "nobody:m"\n')

    remove_route(Installation(file.home), "a")

    assert routes(file) == {}


def test_a_linked_file_stays_linked(file, tmp_path):
    kept = file.home.settings.rename(tmp_path / "dotfiles.toml")
    file.home.settings.symlink_to(kept)

    set_route(file, "a", ["echo:echo"])

    assert file.home.settings.is_symlink()
    assert "echo:echo" in kept.read_text()


def test_edits_that_run_at_once_lose_nothing_and_show_no_half_file(file):
    environment = {"GATEWAY_HOME": str(file.home.path), "HOME": str(file.home.path.parent)}
    command = [sys.executable, ROOT / "cli.py", "routes", "set"]
    commands = [subprocess.Popen([*command, name, "echo:echo"], env=environment) for name in ("one", "two")]

    def edit(thread):
        names = []
        while len(names) < 5 or any(process.poll() is None for process in commands):
            names.append(f"{thread}-{len(names)}")
            set_route(file, names[-1], ["echo:echo"])
            assert names[-1] in routes(file)
            time.sleep(0.05)
        return names

    with ThreadPoolExecutor(3) as pool:
        names = [name for batch in pool.map(edit, range(3)) for name in batch]

    assert [process.wait() for process in commands] == [0, 0]
    assert set(routes(file)) == {"one", "two", *names}
