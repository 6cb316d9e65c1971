"""Finds the secrets that their own form gives away: keys with a known beginning, private keys and passwords in URLs.

Each pattern begins with one fixed character, which is found many times faster than a choice between words.
"""

import re
from collections.abc import Callable, Iterator
from functools import cache
from urllib.parse import unquote_to_bytes

from gateway.guard.spellings import MIN_LENGTH, Finding
from gateway.guard.values import is_made_up, is_wordy
from gateway.redaction import PRIVATE_KEY, PRIVATE_KEY_LABEL, URL_PASSWORD, Shape, named_shapes

#: The most bytes of one private key, with whatever marks its lines.
MAX_KEY_BYTES = 32 << 10
#: The most bytes between two of a key's lines, and between its first line and its data.
_LINE_GAP, _HEADER_GAP = 200, 400
#: Of a longer word, only the end is searched again for a key inside it, so that time stays linear.
_LONGEST_WORD = 256

#: In JSON, a word may also begin after an escape, a colour code or a URL's escape.
_WORD_START = re.compile(rb"(?:[^A-Za-z0-9]|\\[bfnrt]|\\u[0-9a-fA-F]{4}|%[0-9A-F]{2}|\[[0-9;]*m)\Z")
_ESCAPE = re.compile(rb"(?<=\\)[bfnrt]")
_BASE64 = re.compile(rb"(?=(?:[^A-Z]*+[A-Z]){12})[\w+/-]{64}")
_KEY_BEGINS = re.compile(rb"BEGIN%b|Private-Lines: \d+" % PRIVATE_KEY_LABEL.encode())
_KEY_HINT = re.compile(rb"P(?:RIVATE KEY|rivate-Lines)")
_KEY_ENDS = re.compile(rb'-{4,5} ?(?:END|BEGIN) |Private-MAC|(?<!\\)"')
_KEY_DATA = re.compile(rb"\\+(?:u[0-9a-fA-F]{4}|[nrt])|&#?\w+;|([A-Za-z0-9+/]+={0,2})")
#: A user and a password, a token in the user's place, the token of a chat service's webhook, or a password with a
#: slash. That must not begin as a port does, or it is a path with an @ in it.
_URL_PASSWORD = re.compile(
    rb"""://(?:([^\s"\\/:@]{0,128}+):([^\s"\\/]{%d,512})@(?=[\w\[$/{])|([0-9a-f]{32,128}+)@"""
    rb"|(?:hooks\.slack\.com/services/\w+|discord(?:app)?\.com/api/webhooks)/\w+/([\w-]{20,512})"
    rb"|[\w.%%-]{0,128}+:(?!(?:\d+|(?i:\w*port)|%%[sdv]|\*)/)(?P<slashed>[\w/+=.~!*^&#%%-]{%d,512}+)(?<!/)@(?=[\w\[$]))"
    % (MIN_LENGTH, MIN_LENGTH)
)
#: The anchors that most prefixes have, and those of the few others and of a private key's first line.
_USUAL_ANCHORS, _RARE_ANCHORS = "-_", "AJB9P"


def _anchor(prefix: str) -> int:
    """The position in a prefix of a character that is rare in text, and that many prefixes share."""
    return next(prefix.index(mark) for mark in _USUAL_ANCHORS + _RARE_ANCHORS if mark in prefix)


def _fold(text: bytes) -> bytes:
    """The text with an A for every rare anchor. For such characters, `replace` is faster than `translate`."""
    for anchor in _RARE_ANCHORS[1:]:
        text = text.replace(anchor.encode(), b"A")
    return text


@cache
def _rare_hint() -> re.Pattern[bytes]:
    """Matches in a folded text that may hold a secret with a rare anchor. For most, this one pass spares five."""
    prefixes = [shape.prefix for shape in named_shapes() if shape.prefix[_anchor(shape.prefix)] in _RARE_ANCHORS]
    words = [_fold(word.encode()) for word in (*prefixes, "PRIVATE", "Private-")]
    branches = (b"%b(?<=%b)" % (re.escape(word.partition(b"A")[2]), re.escape(word)) for word in words)
    return re.compile(rb"A(?:%b)[\w.~+/=: -]{8}" % b"|".join(branches))


@cache
def _patterns(anchors: str) -> list[tuple[re.Pattern[bytes], list[Shape]]]:
    """One pattern for each of these anchors, with a group for each of its shapes."""
    groups: dict[str, list[Shape]] = {}
    for shape in named_shapes():
        groups.setdefault(shape.prefix[_anchor(shape.prefix)], []).append(shape)

    def branch(shape: Shape) -> str:
        cut = _anchor(shape.prefix) + 1
        return f"(?<={re.escape(shape.prefix[:cut])}){re.escape(shape.prefix[cut:])}({shape.rest})"

    def pattern(mark: str, shapes: list[Shape]) -> re.Pattern[bytes]:
        """The two characters before the anchor rule out most places at once."""
        pairs = [shape.prefix[: _anchor(shape.prefix)][-2:] for shape in shapes]
        before = [f"[{re.escape(''.join(letters))}]" for letters in zip(*(pair[::-1] for pair in pairs), strict=False)]
        anchor, branches = re.escape(mark), "|".join(map(branch, shapes))
        return re.compile(rf"{anchor}(?<={''.join(before[::-1])}{anchor})(?=[\w.~+/= -]{{16}})(?:{branches})".encode())

    return [(pattern(mark, shapes), shapes) for mark, shapes in groups.items() if mark in anchors]


def find_shapes(data: bytes, start: int, end: int, step: Callable[[], None]) -> Iterator[Finding]:
    """The secrets that begin in this range of some JSON. `step` is called for each candidate."""
    has_rare = _rare_hint().search(_fold(data[max(start - 64, 0) : end + 64]))
    for pattern, shapes in _patterns(_USUAL_ANCHORS + _RARE_ANCHORS if has_rare else _USUAL_ANCHORS):
        at = start
        while (found := pattern.search(data, at, end + MAX_KEY_BYTES)) and found.start() < end:
            step()
            if found.end() == end + MAX_KEY_BYTES:  # it may go on past the range
                found = pattern.match(data, found.start()) or found
            assert found.lastindex is not None
            shape, rest = shapes[found.lastindex - 1], found[found.lastindex]
            begins = found.start(found.lastindex) - len(shape.prefix)
            at = max(found.start() + 1, found.end() - _LONGEST_WORD)
            if _begins_word(data, begins):
                at = found.end()
                if not ((not rest.isalnum() and is_wordy(rest)) or b"xxxxxxxx" in rest.lower()):
                    is_scheme = shape.prefix.endswith(" ")
                    ends = at - len(rest) + len(rest.rstrip(b"."))
                    yield Finding(begins + len(shape.prefix) * is_scheme, ends, shape.kind)
    for url in _URL_PASSWORD.finditer(data, start, end + 1024):
        step()
        assert url.lastindex is not None
        if url["slashed"] and is_wordy(url["slashed"]):
            continue
        if url[1] != url[url.lastindex] and not is_made_up(unquote_to_bytes(url[url.lastindex])):
            yield Finding(*url.span(url.lastindex), URL_PASSWORD)
    if has_rare and _KEY_HINT.search(data, start, end + 64):
        for header in _KEY_BEGINS.finditer(data, start, end + 64):
            step()
            yield from _key_lines(data, header.end())


def _begins_word(data: bytes, at: int) -> bool:
    """A prefix amid base64 is chance, and so is one whose first letter is an escape's, as with a tab before `p-`."""
    if _ESCAPE.match(data, at):
        return False
    return bool(_WORD_START.search(data, max(at - 12, 0), at)) and not (at >= 64 and _BASE64.match(data, at - 64, at))


def _key_lines(data: bytes, start: int) -> Iterator[Finding]:
    """Each line of a private key is masked by itself, so that line numbers, indents and escapes stay as they are."""
    closing = _KEY_ENDS.search(data, start, start + MAX_KEY_BYTES)
    limit, has_begun = start + _HEADER_GAP, False
    for run in _KEY_DATA.finditer(data, start, closing.start() if closing else start + MAX_KEY_BYTES):
        if run.start() > limit:
            return
        line = run[1] or b""
        if line.startswith(b"+") and len(line) % 2:  # a diff's mark
            line = line[1:]
        is_last = has_begun and len(line) % 4 == 0 and _ends_line(data, run.end(), line)
        if (len(line) >= 40 and not is_wordy(line)) or is_last:
            yield Finding(run.end() - len(line), run.end(), PRIVATE_KEY, has_begun)
            if is_last and len(line) < 40:
                return
            limit, has_begun = run.end() + _LINE_GAP, True


def _ends_line(data: bytes, at: int, line: bytes) -> bool:
    """Whether a short run is a key's last line, and not a line's number or a part of a file's name."""
    return bool(line) and not line.isdigit() and (line.endswith(b"=") or data.startswith((b"\\", b" -", b"'"), at))
