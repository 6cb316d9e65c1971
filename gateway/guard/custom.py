"""Runs the operator's own patterns, in a thread and within a time limit, so that none can hold up a worker."""

import re
from collections.abc import Callable, Mapping

import regex

from gateway.dialects.wire import decode_in_steps, values_in
from gateway.guard.spellings import MIN_LENGTH
from gateway.neutral.errors import Withheld
from gateway.store.threads import off_loop

#: The seconds that one pattern may take: so many for any request, and as many again for each MiB of its text.
SECONDS = 0.5

_PIECE = re.compile(rf'[^"\\\x00-\x1f]{{{MIN_LENGTH},}}')
_FILE_LENGTH = 4096
_FILE = re.compile(rf"(?:data:[^,]{{0,200}},)?[A-Za-z0-9+/_-]{{{_FILE_LENGTH}}}")


def find_custom(data: bytes, patterns: Mapping[str, str], pause: Callable[[], None]) -> dict[bytes, str]:
    """The secrets that the patterns find in the strings of some JSON, with the kind of each."""
    strings = values_in([decode_in_steps(data, pause)], str, pause)
    texts = [text for text in strings if len(text) < _FILE_LENGTH or not _FILE.match(text)]
    return off_loop(_search, "\n".join(texts), patterns, brief=True)


def runs_away(pattern: str) -> bool:
    """Whether a pattern is too slow on long repeats of the characters that it names, as runaway ones are. It blocks."""
    word = re.match(r"[\w-]*", pattern.removeprefix(r"\b").lstrip("^"))
    marks = {*"a0A _-", *filter(str.isalnum, pattern[:100])}
    probe = "\n".join(f"{word[0] if word else ''}{mark * 200}\x01" for mark in sorted(marks))
    try:
        _search(probe, {"": pattern})
    except Withheld:
        return True
    return False


def _search(text: str, patterns: Mapping[str, str]) -> dict[bytes, str]:
    found: dict[bytes, str] = {}
    for kind, pattern in patterns.items():
        compiled, seconds = regex.compile(pattern, regex.MULTILINE), SECONDS * (1 + len(text) / (1 << 20))
        try:
            for match in compiled.finditer(text, concurrent=True, timeout=seconds):
                secret = match["secret"] if "secret" in compiled.groupindex else match[0]
                found |= {piece.encode(): kind for piece in _PIECE.findall(secret or "")}
        except (TimeoutError, MemoryError):
            why = f'the secret guard\'s pattern "{kind}" took too long on this request. Simplify it.'
            raise Withheld("guard.patterns", why, "guard_pattern_too_slow") from None
    return found
