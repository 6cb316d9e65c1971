"""Searches one stretch of a request. What it finds depends on no other stretch, so it can be remembered."""

import json
import re
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from gateway.guard.assignments import find_assignments
from gateway.guard.commands import find_command_passwords
from gateway.guard.dsns import find_dsns
from gateway.guard.netrc import find_netrc_passwords
from gateway.guard.pgpass import find_pgpass_passwords
from gateway.guard.places import Path, Place, Use, places_of
from gateway.guard.shapes import find_shapes
from gateway.guard.spellings import MIN_LENGTH, Finding, PlainText, is_amid_escape
from gateway.guard.stand_ins import STAND_IN

#: So many bytes are searched between two pauses.
WINDOW = 1 << 19

_FINDERS = (
    find_shapes,
    find_assignments,
    find_dsns,
    find_netrc_passwords,
    find_pgpass_passwords,
    find_command_passwords,
)
#: The beginning of a string that may be a file in base64.
_FILE_MARKS = re.compile(rb':"(?:(?<=data":")|(?<=bytes":")|(?=data:))')
#: Rough bytes of memory: for a stretch as such, for a place in it, and for each step of that place's path.
_OVERHEAD, _PER_PLACE, _PER_STEP = 1024, 512, 64


class Occurrence(NamedTuple):
    """A value at a range of a stretch. It has a place only in a string that a model reads."""

    start: int
    end: int
    value: bytes
    place: Place | None


class Recognized(NamedTuple):
    """A secret that a built-in finder knows by its form or its surroundings. The first finder's `rank` is 0."""

    rank: int
    kind: str
    continues: bool
    occurrence: Occurrence


class Stretch(NamedTuple):
    """A part of a request as JSON of its own, and what was found in it. Offsets and indexes count from its start."""

    data: bytes
    #: The path of the array whose items it holds, if it does.
    path: Path
    plain: PlainText
    recognized: list[Recognized]
    files: list[Place]
    #: Where some values occur in it, and a SHA-256 of those that were sought.
    occurrences: list[Occurrence]
    sought: bytes = b""

    def memory(self) -> int:
        """Roughly how many bytes it keeps alive."""
        found = [*(one.occurrence for one in self.recognized), *self.occurrences]
        steps = [step for place in (*self.files, *(one.place for one in found)) if place for step in place.path]
        paths = sum(_PER_STEP + len(str(step)) for step in steps)
        places = _PER_PLACE * (len(found) + len(self.files)) + paths + sum(len(one.value) for one in found)
        return _OVERHEAD + len(self.data) + self.plain.memory() + places


class Searcher:
    """Searches stretches, and calls `pause` amid long work."""

    def __init__(self, pause: Callable[[], None]) -> None:
        self._pause = pause
        self._work = 0

    def recognize(self, encoded: bytes, path: Path = ()) -> Stretch:
        """The stretch with its files, and the secrets of every built-in kind."""
        plain = PlainText(encoded, self.step)
        data, found, marks = plain.data, list[tuple[int, Finding]](), list[int]()
        for start in range(0, len(data), WINDOW):
            end = start + WINDOW
            for rank, find in enumerate(_FINDERS):
                for one in find(data, start, end, self.step):
                    found += [(rank, part) for part in _without_stand_ins(data, one)]
            marks += [mark.end() for mark in _FILE_MARKS.finditer(data, start, end + 8) if mark.start() < end]
            self.spend(min(WINDOW, len(data) - start))
        found.sort(key=lambda one: one[1].start)
        places = self._places(encoded, path, plain, [*marks, *(one.start for _, one in found)])
        recognized = [
            Recognized(rank, kind, continues, self._occurrence(plain, places, start, end, data[start:end]))
            for rank, (start, end, kind, continues) in found
        ]
        files = [place for at in marks if (place := places.get(plain.original(at))) and place.use is Use.FILE]
        return Stretch(encoded, path, plain, recognized, files, [])

    def seek(self, stretch: Stretch, values: Iterable[bytes], sought: bytes) -> Stretch:
        """The stretch with every occurrence of these values."""
        plain = stretch.plain
        spans = [(*span, value) for value in values for span in self._spans(plain.data, value)]
        places = {one.occurrence.start: one.occurrence.place for one in stretch.recognized if one.occurrence.place}
        unplaced = [start for start, _, _ in spans if plain.original(start) not in places]
        places |= self._places(stretch.data, stretch.path, plain, unplaced)
        return stretch._replace(occurrences=[self._occurrence(plain, places, *span) for span in spans], sought=sought)

    def step(self) -> None:
        """Looking closer at one candidate takes as long as searching so many bytes."""
        self.spend(1024)

    def spend(self, work: int) -> None:
        """Notes work, as the number of bytes that could be searched in its time."""
        self._work += work
        if self._work >= WINDOW:
            self._work = 0
            self._pause()

    def _places(self, encoded: bytes, path: Path, plain: PlainText, offsets: list[int]) -> dict[int, Place]:
        return places_of(encoded, sorted(set(map(plain.original, offsets))), path, self.spend)

    def _occurrence(self, plain: PlainText, places: dict[int, Place], start: int, end: int, value: bytes) -> Occurrence:
        self.step()
        start, end = plain.original(start), plain.original(end)
        is_read = (place := places.get(start)) and place.use in (Use.TEXT, Use.SIGNED) and end <= place.end
        return Occurrence(start, end, value, place if is_read else None)

    def _spans(self, data: bytes, value: bytes) -> Iterator[tuple[int, int]]:
        spellings = [value]
        if not value.isascii():  # as JSON inside a string may have it
            spellings.append(json.dumps(value.decode(errors="replace"))[1:-1].replace("\\", "\\\\").encode())
        for spelling in spellings:
            at = data.find(spelling)
            while at >= 0:
                if is_whole := not is_amid_escape(data, at):
                    yield at, at + len(spelling)
                at = data.find(spelling, at + (len(spelling) if is_whole else 1))
            self.spend(len(data) // 16)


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
