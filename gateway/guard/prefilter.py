"""Rules out most of many known secrets at once, so that a request is searched only for the rest.

Capitals and digits are a small part of a text. If a secret occurs in the text, its own occur in a row among them.
"""

import re
from collections.abc import Callable, Iterable, Mapping

_OTHERS = bytes(byte for byte in range(256) if byte not in b"ABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789")
_QUADRUPLE = re.compile(rb"....")
#: It does not pay for so few secrets, and its set would take too much memory for more characters than these.
_FEW, _MOST_INDEXED = 8, 1 << 16


def prefilter(texts: Iterable[bytes], known: Mapping[bytes, str], spend: Callable[[int], None]) -> dict[bytes, str]:
    """Those of the secrets that may occur in pieces of JSON. `spend` is told of long work, as a number of bytes."""
    if len(known) <= _FEW:
        return dict(known)
    pieces = []
    for text in texts:
        pieces.append(text.translate(None, _OTHERS))
        spend(len(text) // 8)
    rare = b"".join(pieces)
    parts = b"\0".join(known).translate(None, _OTHERS[1:]).split(b"\0")  # no secret holds a control character
    quadruples = set(_QUADRUPLE.findall(rare)) if len(rare) <= _MOST_INDEXED else None
    possible = {}
    for value, part in zip(known, parts, strict=True):
        if value.isascii():  # any other has a second spelling
            # Seven characters in a row include one whole quadruple, wherever they begin.
            if quadruples and len(part) >= 7 and quadruples.isdisjoint((part[:4], part[1:5], part[2:6], part[3:7])):
                continue
            spend(len(rare) // 16)
            if rare.find(part) < 0:
                continue
        possible[value] = known[value]
    return possible
