"""Finds the passwords in a `.netrc` file, whose entries are words such as `machine HOST login USER password VALUE`."""

import re
from collections.abc import Callable, Iterator

from gateway.guard.spellings import MIN_LENGTH, Finding, pieces
from gateway.guard.values import is_made_up
from gateway.redaction import PASSWORD

#: The most bytes of an entry before its password.
_LONGEST_ENTRY = 512
_PARTS = {
    #: Spaces, and line ends with what a diff or an agent's listing puts before a line.
    b"gap": rb"(?: |\\++[rt]|\\++n(?:[+-]| *+\d++(?:\\++t|\xe2\x86\x92|[:|]))?+){1,80}+",
    b"word": rb"""[^\s"\\]{1,256}+""",
}
#: The value is in quotes, or ends at a space. In text, a quote after it closes something else.
_PASSWORD = re.compile(
    rb"""password(?: |\\++t){1,80}+(?:\\++"([^"\\]{1,512}+)\\++"|"""
    rb"""((?:[^\s"'`\\]|['`](?=\w)|\\\\(?![nrtu"\\])){%d,512}+)(?![\x80-\xbf]))""" % MIN_LENGTH
)
#: Sentences have these words too, so an entry needs its login, or a host's full name.
_ENTRY = re.compile(
    rb"(?:(?:machine%(gap)b%(word)b|default)%(gap)b(?:%(field)b)?login%(gap)b%(word)b|machine%(gap)b[\w-]++(?:\.[\w-]++)++)"
    rb"%(gap)b(?:%(field)b)?\Z" % {**_PARTS, b"field": rb"(?:account|port)%(gap)b%(word)b%(gap)b" % _PARTS}
)


def find_netrc_passwords(data: bytes, start: int, end: int, step: Callable[[], None]) -> Iterator[Finding]:
    """The passwords whose keyword begins in this range of some JSON. `step` is called for each candidate."""
    at = start - 1
    while (at := data.find(b"password", at + 1, end + len(b"password") - 1)) >= 0:
        step()
        if (found := _PASSWORD.match(data, at)) and _ENTRY.search(data, max(at - _LONGEST_ENTRY, 0), at):
            first, last = found.span(1 if found[1] else 2)
            if last - first >= MIN_LENGTH and not is_made_up(data[first:last]):
                yield from pieces(data, first, last, PASSWORD)
