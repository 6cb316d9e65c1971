"""Cuts a request into stretches that later requests will repeat, and remembers what was found in those.

A cut lies between two turns, tools or system blocks. No built-in finder looks across one, since a secret and its name
are in one string or one field.
"""

from bisect import bisect_right
from collections.abc import Hashable, Iterator
from typing import NamedTuple

from xxhash import xxh3_64_intdigest

from gateway.dialects.spans import field_spans
from gateway.dialects.wire import HISTORY_FIELDS
from gateway.guard.places import STEP_BYTES, Place, item_ranges, member_ranges
from gateway.guard.searching import Searcher, Stretch
from gateway.store.recent import RecentValues

#: A stretch ends with the item that takes it to this size. A history's shorter rest is searched on every turn.
STRETCH_BYTES = 16 << 10

_ARRAYS = (*HISTORY_FIELDS, "tools", "system")


class Part(NamedTuple):
    """A stretch at its position in one request."""

    stretch: Stretch
    #: From each of these offsets of the stretch on, the request's offsets are greater by the shift.
    starts: tuple[int, ...] = (0,)
    shifts: tuple[int, ...] = (0,)
    #: The index of its first item in its array, and how many items it has.
    first: int = 0
    items: int = 0
    #: What it is remembered under, if it is.
    key: Hashable = None

    def offset(self, at: int) -> int:
        """The request's offset for one of the stretch."""
        return at + self.shifts[bisect_right(self.starts, at) - 1]

    def place(self, place: Place) -> Place:
        """The request's place for one of the stretch."""
        start, end, path, use = place
        if self.first:
            path = (path[0], self.first + int(path[1]), *path[2:])
        return Place(self.offset(start), self.offset(end), path, use)


#: One worker's searched stretches, by their parts' keys.
StretchMemo = RecentValues[Hashable, Part]


class Cutter:
    """Cuts one owner's requests into searched parts. Only that owner's stretches are used, and only for equal bytes."""

    def __init__(self, memo: StretchMemo, owner: str, most_bytes: int) -> None:
        self._memo = memo
        self._owner = owner
        self._most_bytes = most_bytes

    def cut(self, data: bytes, searcher: Searcher) -> list[Part]:
        """The parts of the arrays that requests repeat, and then one with all else, in which those arrays are empty."""
        fields = field_spans(data) if STRETCH_BYTES <= len(data) <= self._most_bytes else {}
        parts, rest, starts, shifts, at = list[Part](), list[bytes](), [0], [0], 0
        for name, (start, end) in zip(fields, member_ranges(data, 0, fields.values()), strict=True):
            if name in _ARRAYS and data.startswith(b"[{", start):
                parts += self._cut_array(data, name, start + 1, end, searcher)
                rest.append(data[at : start + 1])
                at = end - 1
                starts.append(sum(map(len, rest)))
                shifts.append(at - starts[-1])
        return [*parts, Part(searcher.recognize(b"".join([*rest, data[at:]])), tuple(starts), tuple(shifts))]

    def keep(self, parts: list[Part]) -> None:
        """The first is kept last, and so longest: it is the likeliest to come again."""
        for part in reversed(parts):
            if part.key:
                earlier = self._memo.forget(part.key)
                memory = earlier.memory if earlier and earlier.value.stretch is part.stretch else part.stretch.memory()
                if memory <= self._most_bytes:
                    self._memo.keep(part.key, part, memory)
                self._memo.shrink_to(self._most_bytes)

    def _cut_array(self, data: bytes, name: str, at: int, end: int, searcher: Searcher) -> Iterator[Part]:
        """`at` is where the first item begins, and `end` is after the closing bracket."""
        view, index, item_ends = memoryview(data), 0, None
        while at < end:
            key = self._owner, name, xxh3_64_intdigest(view[at : min(at + STRETCH_BYTES, end)])  # only a hint
            if (known := self._memo.entries.get(key)) and _is_at(data, at, known.value.stretch):
                stretch, items = known.value.stretch, known.value.items
            else:
                item_ends = item_ends or _item_ends(view, at, end)
                stop, items = _next_cut(item_ends, at, searcher)
                stretch = searcher.recognize(b"[%b]" % data[at:stop], (name,))
            size = len(stretch.data) - len(b"[]")
            will_grow = name in HISTORY_FIELDS and size < STRETCH_BYTES
            yield Part(stretch, (0,), (at - 1,), index, items, None if will_grow else key)
            at, index = data.find(b",", at + size, end) + 1 or end, index + items


def _is_at(data: bytes, at: int, stretch: Stretch) -> bool:
    """Whether the items that begin at an offset are the stretch's own, byte for byte."""
    items = memoryview(stretch.data)[1:-1]
    return data.startswith(items, at) and data.startswith((b",", b"]"), at + len(items))


def _item_ends(view: memoryview, at: int, end: int) -> Iterator[int]:
    """Where each item of an array ends, from the one at an offset on."""
    return (at - 1 + stop for _, stop in item_ranges(b"[" + view[at:end]))


def _next_cut(item_ends: Iterator[int], at: int, searcher: Searcher) -> tuple[int, int]:
    """The end of the stretch that begins at an offset, and the number of its items."""
    stop, items = at, 0
    for stop in item_ends:
        searcher.spend(STEP_BYTES)
        items += stop > at
        if stop - at >= STRETCH_BYTES:
            break
    return stop, items
