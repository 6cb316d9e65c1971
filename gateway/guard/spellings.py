"""How a secret is written in JSON, at any depth of JSON inside strings.

The guard masks only pieces that hold no quote, backslash or control character. Such a piece has the same bytes in a
text, in a tool call's arguments and in JSON inside those, so a stand-in is restored by plain replacement everywhere.
"""

import re
from bisect import bisect_right
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

#: A shorter piece is masked only where it was found, since it would also be a part of ordinary text.
MIN_LENGTH = 6
#: A longer piece is not remembered beyond its request, which bounds what is kept for one key.
MAX_REMEMBERED_LENGTH = 4096

#: Escapes that JSON does not need. The gateway writes none, so they are those of JSON inside a string.
_NEEDLESS = re.compile(rb"\\\\(?<!\\\\\\)(?:\\\\){0,7}+(?:/|u00(?!22|5[cC]|7[fF])([2-7][0-9a-fA-F]))")
_PIECE = re.compile(rb'\\++(?:u[0-9a-fA-F]{4}|["bfnrt])?|([^"\\]+)')


class Finding(NamedTuple):
    """A secret, or a piece of one, at a range of some bytes."""

    start: int
    end: int
    kind: str
    #: Whether it is a later piece of a secret, such as a line of a private key, and so is not counted.
    continues: bool = False


def pieces(data: bytes, start: int, end: int, kind: str) -> Iterator[Finding]:
    """The findings for a secret at this range of a JSON string: the runs between its escapes."""
    runs = (run for run in _PIECE.finditer(data, start, end) if run[1])
    return (Finding(run.start(), run.end(), kind, at > 0) for at, run in enumerate(runs))


def is_amid_escape(data: bytes, at: int) -> bool:
    """Whether an offset of some JSON lies inside an escape such as `\\n` or `\\u001b`, so that a cut would break it."""
    last = data.rfind(b"\\", max(at - len(b"\\u001"), 0), at)
    if last < 0 or (last < at - 1 and data[last + 1] != ord("u")):
        return False
    first = last
    while first and data[first - 1] == 0x5C:
        first -= 1
    return (last - first) % 2 == 0


class PlainText:
    """JSON in which escapes such as `\\/` and `\\u002d` are written as their characters, and the way back."""

    def __init__(self, data: bytes, step: Callable[[], None]) -> None:
        """`step` is called for each escape."""
        #: Where each such character ends in `data`, and by how much the original is longer up to there.
        self._ends, self._shifts = [0], [0]
        self.data = _NEEDLESS.sub(partial(self._write_plainly, step), data)

    def original(self, at: int) -> int:
        """The offset in the original bytes for one in `data`."""
        return at + self._shifts[bisect_right(self._ends, at) - 1]

    def memory(self) -> int:
        """Roughly how many bytes it keeps alive beside the original."""
        return len(self.data) + 80 * len(self._ends) if self._shifts[-1] else 0

    def _write_plainly(self, step: Callable[[], None], escape: re.Match[bytes]) -> bytes:
        step()
        self._shifts.append(self._shifts[-1] + len(escape[0]) - 1)
        self._ends.append(escape.end() - self._shifts[-1])
        return bytes([int(escape[1], 16)]) if escape[1] else b"/"
