"""Finds the passwords that well-known programs take in a short option, such as `mysql -pSECRET` or `curl -u me:SECRET`.

The same options mean other things to other programs, so each is read only among its own program's arguments.
"""

import re
from collections.abc import Callable, Iterator

from gateway.guard.spellings import MIN_LENGTH, Finding, pieces
from gateway.guard.values import is_made_up, names_a_secret
from gateway.redaction import PASSWORD

#: The most bytes from a program's name to its password.
_LONGEST_COMMAND = 2048

#: A backslash and a line's end are three backslashes in JSON, and twice as many at each further depth.
_SPACE = rb"(?: |\\++t|(?:\\{3})++(?:r\\++)?n(?:[+-](?= )| *+\d++(?:\\++t|\xe2\x86\x92))?+)++"
_COMMA = rb"""\\*+["'], ?"""
_QUOTED = rb"""'(?!,)(?:[^'"\\]|\\.)*+'|\\++"(?!,)(?:[^"\\]|\\[^"])*+\\\""""
#: What lies between two arguments, in a shell's line or in a list.
_GAP = rb"""(?:%b|%b\\*+["'])""" % (_SPACE, _COMMA)
_ARGUMENT = rb"""(?:[^\s"'`\\|;&]++|%b)++""" % _QUOTED
_PARTS = {
    b"gap": _GAP,
    b"arguments": rb"(?:\.exe)?(?:%b%b){0,40}?%b" % (_GAP, _ARGUMENT, _GAP),
    b"to_value": rb"""(?:%b|%b(?=[\\"'])|=)?""" % (_SPACE, _COMMA),
}
#: After a space, mysql reads a database's name. The words that are left out are options of other programs.
_MYSQL = rb"(?:-?(?:dump|admin|import|check|show|binlog|pump|sh))?%(arguments)b-p(?!assword|rint[0f]|\d+:\d)"
_REDIS = rb"%(arguments)b-a%(to_value)b"
#: What follows each program's name, up to the value.
_PROGRAMS = {
    name: re.compile(rest % _PARTS)
    for name, rest in {
        b"mysql": _MYSQL,
        b"mariadb": _MYSQL,
        b"sshpass": rb"(?:%(gap)b-v)?%(gap)b-p%(to_value)b",
        b"docker": rb"%(gap)blogin%(arguments)b-p%(to_value)b",
        b"podman": rb"%(gap)blogin%(arguments)b-p%(to_value)b",
        b"redis-cli": _REDIS,
        b"valkey-cli": _REDIS,
        b"curl": rb"%(arguments)b(?:-[fiksvILS]*[uU]|--(?:proxy-)?user)%(to_value)b",
    }.items()
}
#: Most texts have none of those options, which one pass shows.
_ANY_OPTION = re.compile(rb"""-(?<=[ "'nt]-)(?:[pa]|[fiksvILS]*+[uU]|-user|-proxy-user)""")
_BEFORE_PROGRAM = re.compile(rb"(?:[^\w./-]|\\[nt]|bin/|\./)\Z")
_AS_OPTIONS_VALUE = re.compile(rb" --?[a-z][a-z-]*[ =]\Z")
_VALUE_PARTS = {
    b"character": rb"""(?:[^"\\]|\\\\(?![nr"\\]))""",
    #: In source code, the quote closes a string, and what follows is joined to that.
    b"no_code": rb"""(?![ ,)]|[+.][^"'\\]*+(?<=[+., (\[]))""",
}
#: A value is in double quotes, in single quotes, the rest of a list's item, or bare.
_VALUE = re.compile(
    rb"""(?:\\++|(?<=,))"%(no_code)b(%(character)b++)\\*+"|'%(no_code)b((?:(?!')%(character)b)++)'"""
    rb"""|(?<=["']-[pau])((?:(?!')%(character)b)++)|((?!-)[^\s"'`\\|;&<>()]++)""" % _VALUE_PARTS
)
_LONGEST_VALUE = 4096
_VARIABLE = re.compile(rb"\$\w+\Z|\$[({]")
#: A plain word after an option is a sentence's next word, unless the command clearly goes on.
_WORD = re.compile(rb"(?<= )[A-Za-z][a-z-]*+[.,:]?(?![^\s\\\"'`)])(?! (?:-\w|ssh |scp |sftp |rsync ))")


def find_command_passwords(data: bytes, start: int, end: int, step: Callable[[], None]) -> Iterator[Finding]:
    """The passwords whose program's name begins in this range of some JSON. `step` is called for each candidate."""
    if not _ANY_OPTION.search(data, start, end + _LONGEST_COMMAND):
        return
    for name, rest in _PROGRAMS.items():
        at = start - 1
        while (at := data.find(name, at + 1, end + len(name) - 1)) >= 0:
            step()
            if (option := rest.match(data, at + len(name), at + _LONGEST_COMMAND)) and _is_run(data, at):
                yield from _password_at(data, option.end(), has_user=name == b"curl")


def _is_run(data: bytes, at: int) -> bool:
    """Whether a name is a program to run. In `/var/lib/mysql` and `--name mysql` it is not."""
    before = data[max(at - 32, 0) : at]
    return bool(_BEFORE_PROGRAM.search(before)) and not _AS_OPTIONS_VALUE.search(before)


def _password_at(data: bytes, at: int, has_user: bool) -> Iterator[Finding]:
    """With `has_user`, the value is a user's name, a colon and the password."""
    if not (found := _VALUE.match(data, at, at + _LONGEST_VALUE)) or _WORD.match(data, at):
        return
    assert found.lastindex is not None
    start, end = found.span(found.lastindex)
    if has_user:
        start = data.find(b":", start, end) + 1 or end
    value = data[start:end]
    is_expanded = not found[2] and _VARIABLE.match(value)  # single quotes keep a dollar sign as it is
    if len(value) >= MIN_LENGTH and not (is_expanded or is_made_up(value) or names_a_secret(value)):
        yield from pieces(data, start, end, PASSWORD)
