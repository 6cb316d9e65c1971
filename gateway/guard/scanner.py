"""Finds every secret in a request's JSON, and every further place where one of them occurs."""

import json
import re
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

from gateway.guard.assignments import find_assignments
from gateway.guard.dsns import find_dsns
from gateway.guard.netrc import find_netrc_passwords
from gateway.guard.places import Place, Use, places_of
from gateway.guard.prefilter import prefilter
from gateway.guard.shapes import find_shapes
from gateway.guard.spellings import MAX_REMEMBERED_LENGTH, MIN_LENGTH, Finding, PlainText, escapes_before
from gateway.guard.stand_ins import STAND_IN
from gateway.neutral.errors import Withheld
from gateway.settings.guard import GuardSettings

#: The most different secrets in one request. Each line of a private key is one.
MAX_SECRETS = 2000
#: So many bytes are searched between two pauses.
WINDOW = 1 << 19

#: The beginning of a string that may be a file in base64.
_FILE_MARKS = re.compile(rb':"(?:(?<=data":")|(?<=bytes":")|(?=data:))')

#: Whatever lies outside these, such as the system prompt, comes before the history wherever the JSON has it.
_HISTORIES = frozenset(("messages", "input", "contents"))


class Secret(NamedTuple):
    """One occurrence of a secret: its range in the request's bytes, its value, its kind and its string."""

    start: int
    end: int
    value: bytes
    kind: str
    continues: bool
    place: Place


class Scan(NamedTuple):
    """The secrets of a request in order, and the strings that are files in base64, with their ranges."""

    secrets: list[Secret]
    files: list[Place]


class Scanner:
    """Searches JSON for the built-in kinds of secret and the operator's own. It calls `pause` amid long work."""

    def __init__(self, settings: GuardSettings, pause: Callable[[], None] = lambda: None) -> None:
        self._settings = settings
        self._pause = pause
        self._work = 0

    def scan(
        self,
        encoded: bytes,
        known: Mapping[bytes, str] | None = None,
        trusts_signed: bool = False,
    ) -> Scan:
        """`known` are secrets with their kinds that are to be found wherever they occur.

        With `trusts_signed`, what first occurs in signed reasoning is taken for the model's own invention, and is left
        there, so that the signature stays valid.
        """
        plain, known = PlainText(encoded, self._step), known or {}
        data = plain.data
        found, marks = list[Finding](), list[int]()
        for start in range(0, len(data), WINDOW):
            end = start + WINDOW
            for find in (find_shapes, find_assignments, find_dsns, find_netrc_passwords):
                found += find(data, start, end, self._step)
            marks += [mark.end() for mark in _FILE_MARKS.finditer(data, start, end + 8) if mark.start() < end]
            self._spend(WINDOW if end < len(data) else 0)
        found = [one for one in found if one.kind not in self._settings.ignore]
        found = [part for one in found for part in _without_stand_ins(data, one)]
        values = {data[one.start : one.end]: (one.kind, one.continues) for one in reversed(found)}
        custom = self._find_custom(encoded)
        if len(values.keys() | custom.keys()) > MAX_SECRETS:
            why = f"it holds more than {MAX_SECRETS:,} secrets, which is the most that the secret guard masks."
            raise Withheld("request", why, "too_many_secrets")
        given = prefilter(data, known, self._spend) | custom
        values |= {value: (kind, value in values and values[value][1]) for value, kind in given.items()}
        spans = {(one.start, one.end): data[one.start : one.end] for one in found}
        direct = set(spans)
        for value in values:
            spans |= dict.fromkeys(self._occurrences(data, value) if len(value) >= MIN_LENGTH else (), value)
        places = places_of(encoded, sorted({plain.original(at) for at in (*marks, *(start for start, _ in spans))}))
        secrets, real = list[Secret](), set(given)
        for (start, end), value in sorted(spans.items()):
            self._step()
            place = places.get(at := plain.original(start))
            if place and place.use in (Use.TEXT, Use.SIGNED) and (stop := plain.original(end)) <= place.end:
                secrets.append(Secret(at, stop, value, *values[value], place))
                real |= {value} if (start, end) in direct else set()
        secrets = [one for one in secrets if one.value in real]
        files = [place for at in marks if (place := places.get(plain.original(at))) and place.use is Use.FILE]
        return Scan(_apart(_keeping_signatures(secrets, known) if trusts_signed else secrets), files)

    def _find_custom(self, encoded: bytes) -> dict[bytes, str]:
        if not self._settings.patterns:
            return {}
        from gateway.guard.custom import find_custom  # only they need the library with time limits

        found = find_custom(encoded, self._settings.patterns)
        parts = ((part, kind) for value, kind in found.items() for part in STAND_IN.split(value))
        return {part: kind for part, kind in parts if len(part) >= MIN_LENGTH}

    def _occurrences(self, data: bytes, value: bytes) -> Iterator[tuple[int, int]]:
        spellings = [value]
        if not value.isascii():  # as JSON inside a string may have it
            spellings.append(json.dumps(value.decode(errors="replace"))[1:-1].replace("\\", "\\\\").encode())
        for spelling in spellings:
            at = data.find(spelling)
            while at >= 0:
                if escapes_before(data, at) % 2 == 0:
                    yield at, at + len(spelling)
                at = data.find(spelling, at + len(spelling))
            self._spend(len(data) // 16)

    def _step(self) -> None:
        """Looking closer at one candidate takes as long as searching so many bytes."""
        self._spend(1024)

    def _spend(self, work: int) -> None:
        self._work += work
        if self._work >= WINDOW:
            self._work = 0
            self._pause()


def _without_stand_ins(data: bytes, finding: Finding) -> Iterator[Finding]:
    """A stand-in in a secret's place is left as it is, so that masking twice changes nothing."""
    if not STAND_IN.search(data, finding.start, finding.end):
        yield finding
        return
    at = finding.start
    for start, end in (*(one.span() for one in STAND_IN.finditer(data, at, finding.end)), (finding.end, 0)):
        if start - at >= 2 * MIN_LENGTH:
            yield finding._replace(start=at, end=start)
        at = end


def _keeping_signatures(secrets: list[Secret], known: Mapping[bytes, str]) -> list[Secret]:
    """The provider signed its reasoning with a stand-in for each secret that it had been sent by then, and no other."""
    sent, kept = {*known, *(one.value for one in secrets if not _HISTORIES.intersection(one.place.path[:1]))}, []
    for one in secrets:
        if one.place.use is Use.TEXT or one.value in sent or len(one.value) > MAX_REMEMBERED_LENGTH:
            sent.add(one.value)
            kept.append(one)
    return kept


def _apart(secrets: list[Secret]) -> list[Secret]:
    """The secrets without overlaps. The longest wins, and what another has beyond it is masked as a further piece."""
    kept: list[Secret] = []
    for one in sorted(secrets, key=lambda one: (one.start, -one.end)):
        if not kept or one.start >= kept[-1].end:
            kept.append(one)
        elif one.end > kept[-1].end:
            last = kept[-1]
            rest = one.value[-(one.end - last.end) :]
            if one.end - one.start == len(one.value):
                kept.append(one._replace(start=last.end, value=rest, continues=True))
    return kept
