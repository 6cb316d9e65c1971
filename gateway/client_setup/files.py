"""Reads, replaces and diffs a client's files. Encoding, permissions, owner and links are kept, and diffs hide keys."""

import codecs
import difflib
import os
import re
import stat
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from msgspec import Struct

from gateway.client_setup import SetupProblem
from gateway.client_setup.editors import dotenv, jsonc, toml
from gateway.client_setup.editors.syntax import BadSyntax, Editor
from gateway.redaction import mask_keys
from gateway.settings.home import replacing
from gateway.text import msg

MAX_BYTES = 4 << 20

_MARKS = {codecs.BOM_UTF8: "utf-8", codecs.BOM_UTF16_LE: "utf-16-le", codecs.BOM_UTF16_BE: "utf-16-be"}

HIDDEN = "<hidden>"

_SECRET_NAME = re.compile(r"key|token|secret|passw|credential|authorization|cookie|headers", re.IGNORECASE)
#: What signs in, however short it is: a bearer token, or the password in a URL.
_SIGN_IN = re.compile(r"(?<=Bearer )[\w.~+/=-]+|(?<=:)[^\s:/@\"']+(?=@)")
#: What the parser passes over, in a comment or under a name that is set again, can only be told by its looks.
_SECRET_SETTING = re.compile(
    rf"""((?:{_SECRET_NAME.pattern})[\w.-]{{0,40}}["']?[ \t]*[:=][ \t]*)"""
    r"""(?!["'`]?\d+["'`]?(?:[\s,}]|$)|true\b|false\b|null\b)(?:(["'`])(?:(?!\2).){4,}|[^\s"'`{\[]{4,})""",
    re.IGNORECASE,
)
_COMMENT = re.compile(r"(?:^[-+]|\s)(?:#|//|/\*).*")
_LONG_WORD = re.compile(r"(?<![\w-])(?=[\w-]*\d)[\w-]{24,}", re.ASCII)


class FileProblem(SetupProblem):
    """A client's file can't be read, parsed or written, and was left as it is."""

    def __init__(self, path: Path, problem: str, line: int | None = None, fix: str = msg("correct_it")) -> None:
        located = msg("fault_at_line", file=path, line=line, problem=problem) if line else f"{path}: " + problem
        super().__init__(located + ".", msg("fix_and_try_again", fix=fix), msg("file_left_alone"))


class ConfigFile(Struct, frozen=True):
    """A file as it was read. `text` has no byte-order mark, and is None if there is no such file."""

    path: Path
    text: str | None = None
    mark: bytes = b""

    @property
    def editor(self) -> Editor:
        editors: dict[str, Editor] = {"toml": toml, "env": dotenv}
        return editors.get(self.path.name.rpartition(".")[2].lower(), jsonc)

    def values(self) -> dict[str, Any]:
        try:
            return self.editor.read(self.text or "")
        except BadSyntax as error:
            raise FileProblem(self.path, str(error), error.line) from None

    def replace(self, text: str | None) -> None:
        """Replaces the content atomically. A new file is private, and None removes the file."""
        if text == self.text:
            return
        if read_file(self.path) != self:
            raise FileProblem(self.path, msg("file_just_changed"), fix=msg("close_the_agent"))
        target = self.path.resolve()
        try:
            if text is None:
                target.unlink()
            else:
                _write(target, self.mark + text.encode(_MARKS.get(self.mark, "utf-8")))
        except OSError as error:
            fix = msg("make_file_writable")
            raise FileProblem(self.path, msg("file_unwritable", cause=error.strerror), fix=fix) from None


def read_file(path: Path) -> ConfigFile:
    try:
        if not stat.S_ISREG(path.stat().st_mode):
            raise FileProblem(path, msg("file_not_plain"), fix=msg("move_it_away"))
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except FileNotFoundError:
        return ConfigFile(path)
    except OSError as error:
        raise FileProblem(path, msg("file_unreadable", cause=error.strerror), fix=msg("check_path")) from None
    if len(data) > MAX_BYTES:
        raise FileProblem(path, msg("file_too_large", mib=MAX_BYTES >> 20))
    mark = next((mark for mark in _MARKS if data.startswith(mark)), b"")
    try:
        text = data[len(mark) :].decode(_MARKS.get(mark, "utf-8"))
    except UnicodeDecodeError as error:
        line = error.object.count(b"\n", 0, error.start) + 1
        raise FileProblem(path, msg("file_not_utf8"), line, msg("save_as_utf8")) from None
    if "\0" in text:
        raise FileProblem(path, msg("file_not_utf8"), fix=msg("save_as_utf8"))
    return ConfigFile(path, text, mark)


def close_to_others(path: Path) -> bool:
    """Takes a file's permissions away from other users if they can reach and read it, and says whether they could."""
    real = path.resolve()
    if not (real.exists() and (mode := real.stat().st_mode) & stat.S_IROTH):
        return False
    if not all(folder.stat().st_mode & stat.S_IXOTH for folder in real.parents):
        return False
    try:
        real.chmod(stat.S_IMODE(mode) & ~stat.S_IRWXO)
    except OSError as error:
        raise FileProblem(path, msg("file_not_private", cause=error.strerror), fix=msg("make_it_private")) from None
    return True


def _write(path: Path, data: bytes) -> None:
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    with replacing(path) as file:
        with suppress(FileNotFoundError):
            os.close(os.open(path, os.O_WRONLY))  # renaming would get past a file that was made read-only
            old = path.stat()
            with suppress(PermissionError):
                os.fchown(file.fileno(), old.st_uid, old.st_gid)
            os.fchmod(file.fileno(), stat.S_IMODE(old.st_mode))
        file.write(data)


def diff_of(file: ConfigFile, text: str | None) -> str:
    sides = (file.text or "", text or "")
    secrets = sorted({one for side in sides for one in _secrets(file.editor.read(side))}, key=len, reverse=True)
    old, new = (str(file.path) if side is not None else "/dev/null" for side in (file.text, text))
    lines = difflib.unified_diff(sides[0].splitlines(), sides[1].splitlines(), old, new, n=1, lineterm="")
    return "\n".join(line if number < 2 else _masked(line, secrets) for number, line in enumerate(lines))


def _masked(line: str, secrets: list[str]) -> str:
    for secret in secrets:
        line = line.replace(secret, HIDDEN)
    line = _SECRET_SETTING.sub(rf"\1\2{HIDDEN}", line)
    line = _COMMENT.sub(lambda comment: _LONG_WORD.sub(HIDDEN, comment[0]), line)
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", mask_keys(_SIGN_IN.sub(HIDDEN, line), HIDDEN))


def _secrets(value: Any, secret: bool = False) -> Iterator[str]:
    if isinstance(value, dict):
        for name, inner in value.items():
            yield from _secrets(inner, secret or bool(_SECRET_NAME.search(name)))
    elif isinstance(value, list):
        for previous, inner in zip([None, *value], value, strict=False):
            yield from _secrets(
                inner, secret or (str(previous)[:1] == "-" and bool(_SECRET_NAME.search(str(previous))))
            )
    elif secret and isinstance(value, str) and len(value) > 3 and not value.isdecimal():
        yield value
