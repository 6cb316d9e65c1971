"""Finds the passwords in a `.pgpass` file, whose lines are `host:port:database:user:password`."""

import re
from collections.abc import Callable, Iterator

from gateway.guard.spellings import MIN_LENGTH, Finding, pieces
from gateway.guard.values import is_made_up, names_a_secret
from gateway.redaction import PASSWORD

#: The most bytes of a line before its port, and from there on.
_LONGEST_HOST, _LONGEST_REST = 300, 2048
_NAME = rb"(?:\*|[A-Za-z_][\w.@$-]{0,127}+)"
#: A password has a colon only after a backslash. In text, a quote after it closes something else.
_FROM_PORT = re.compile(
    rb""":(\*|[1-9]\d{3,4}+):%b:%b:((?:[^\s"'`\\:]|['`](?=\w)|(?:\\\\)++(?![nrt"\\]):?){%d,512}+)(?![:\x80-\xbf])"""
    % (_NAME, _NAME, MIN_LENGTH)
)
#: The host begins a line, a word or a string, or follows a BOM or what grep or a diff puts before a line.
_HOST = re.compile(
    rb"""(?:(?:\\[nt]|["' `#]|\xe2\x86\x92|\xef\xbb\xbf)(?:[+-]|\d+:)?|pgpass(?:\.conf)?:(?:\d+:)?)(\*|\w[\w.-]*+)\Z"""
)
#: Grep's `file:line:` looks like a host and a port, so one of the two must leave no doubt.
_CLEAR_HOST = re.compile(rb"\*|localhost|\d+(?:\.\d+){3}|.+\.(?:com|net|org|io|cloud|internal|local)")
_CLEAR_PORT = re.compile(rb"\d?543\d\d?|6432|6543")
_LOG_FILES = (b".log", b".txt", b".out")


def find_pgpass_passwords(data: bytes, start: int, end: int, step: Callable[[], None]) -> Iterator[Finding]:
    """The passwords whose port begins in this range of some JSON. `step` is called for each candidate."""
    for line in _FROM_PORT.finditer(data, start, end + _LONGEST_REST):
        step()
        at, port, password = line.start(), line[1], line[2]
        if at >= end or not (host := _HOST.search(data, max(at - _LONGEST_HOST, 0), at)):
            continue
        is_server = _CLEAR_HOST.fullmatch(host[1]) or (_CLEAR_PORT.fullmatch(port) and not host[1].endswith(_LOG_FILES))
        if is_server and not (is_made_up(password) or names_a_secret(password)):
            yield from pieces(data, *line.span(2), PASSWORD)
