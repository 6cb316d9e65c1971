"""Finds every secret in a request's JSON, and every further place where one of them occurs."""

import hashlib
from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

from gateway.dialects.wire import HISTORY_FIELDS
from gateway.guard.places import Place, Use
from gateway.guard.prefilter import prefilter
from gateway.guard.searching import Occurrence, Searcher
from gateway.guard.spellings import MAX_REMEMBERED_LENGTH, MIN_LENGTH
from gateway.guard.stand_ins import STAND_IN
from gateway.guard.stretches import Cutter, Part
from gateway.neutral.errors import Withheld
from gateway.settings.guard import GuardSettings

#: The most different secrets in one request. Each line of a private key is one.
MAX_SECRETS = 2000

#: Whatever lies outside these, such as the system prompt, comes before the history wherever the JSON has it.
_HISTORIES = frozenset(HISTORY_FIELDS)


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
    """Searches JSON for the built-in kinds of secret and the operator's own. It calls `pause` amid long work.

    With a `cutter`, it does not search again what earlier requests held. The result is the same.
    """

    def __init__(
        self, settings: GuardSettings, pause: Callable[[], None] = lambda: None, cutter: Cutter | None = None
    ) -> None:
        self._settings = settings
        self._pause = pause
        self._searcher = Searcher(pause)
        self._cutter = cutter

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
        known, searcher = known or {}, self._searcher
        parts = self._cutter.cut(encoded, searcher) if self._cutter else [Part(searcher.recognize(encoded))]
        found = [(one, part) for part in parts for one in part.stretch.recognized]
        found = [(one, part) for one, part in found if one.kind not in self._settings.ignore]
        found.sort(key=lambda pair: (pair[0].rank, pair[1].offset(pair[0].occurrence.start)))
        values = {one.occurrence.value: (one.kind, one.continues) for one, _ in reversed(found)}
        custom = self._find_custom(encoded)
        if len(own := values.keys() | custom.keys()) > MAX_SECRETS:
            why = f"it holds more than {MAX_SECRETS:,} secrets, which is the most that the secret guard masks."
            raise Withheld("request", why, "too_many_secrets")
        given = {**known, **custom}
        values |= {value: (kind, value in values and values[value][1]) for value, kind in given.items()}
        parts = self._seek(parts, own, known)
        if self._cutter:
            self._cutter.keep(parts)
        real = given.keys() | {one.occurrence.value for one, _ in found if one.occurrence.place}
        occurrences: list[tuple[Occurrence, Part]] = [(one.occurrence, part) for one, part in found]
        occurrences += [(one, part) for part in parts for one in part.stretch.occurrences]
        by_range = {}
        for (start, end, value, place), part in occurrences:
            searcher.step()
            if place and value in real:
                span = part.offset(start), part.offset(end)
                by_range[span] = Secret(*span, value, *values[value], part.place(place))
        secrets = [by_range[span] for span in sorted(by_range)]
        files = sorted((part.place(file) for part in parts for file in part.stretch.files), key=lambda file: file.start)
        return Scan(_apart(_keeping_signatures(secrets, known) if trusts_signed else secrets), files)

    def _seek(self, parts: list[Part], own: Collection[bytes], known: Mapping[bytes, str]) -> list[Part]:
        """The parts with every occurrence of these secrets. A new secret has every stretch searched for them again."""
        sought = hashlib.sha256(b"\0".join(sorted({*own, *known}))).digest()  # no secret holds a control character
        unsought = [part.stretch.plain.data for part in parts if part.stretch.sought != sought]
        possible = {*own, *prefilter(unsought, known, self._searcher.spend)}
        values = [value for value in possible if len(value) >= MIN_LENGTH]
        return [
            part
            if part.stretch.sought == sought
            else part._replace(stretch=self._searcher.seek(part.stretch, values, sought))
            for part in parts
        ]

    def _find_custom(self, encoded: bytes) -> dict[bytes, str]:
        if not self._settings.patterns:
            return {}
        from gateway.guard.custom import find_custom  # only they need the library with time limits

        found = find_custom(encoded, self._settings.patterns, self._pause)
        parts = ((part, kind) for value, kind in found.items() for part in STAND_IN.split(value))
        return {part: kind for part, kind in parts if len(part) >= MIN_LENGTH}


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
