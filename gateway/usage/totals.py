"""The sums that reports are made of, and the table in which they outlive their records.

Every share of a request (see `gateway.usage.shares`) is added to one row at each `Level`. A quarter of an hour is the
longest span that divides the days of every time zone; rows of whole days, and rows with no names, keep long reports
short. Most requests have one share, which their row in `record` states. The others are `split`, with rows in `share`.
"""

import math
import struct
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Sequence
from decimal import Decimal
from enum import IntEnum
from itertools import accumulate
from operator import add
from typing import Any

from msgspec.structs import asdict

from gateway.neutral.parts import Json
from gateway.neutral.tags import to_stored
from gateway.neutral.usage import Usage
from gateway.store.sql import Sql, quoted, slots
from gateway.usage import money
from gateway.usage import totals as latency
from gateway.usage.record import Record
from gateway.usage.selection import NAMES
from gateway.usage.shares import SUMMED_UNITS, Share

QUARTER_HOUR, DAY = 900, 86400


class Level(IntEnum):
    """How fine a row of totals is, in time and in names."""

    #: A quarter of an hour, with no names.
    CLOCK = 0
    #: A quarter of an hour, with the tags and all names but the conversation.
    QUARTERS = 1
    #: A day in UTC, with the same names and no tags.
    DAYS = 2
    #: A day in UTC, with tags and all names. There can be as many of these rows as records, so they go with those.
    CONVERSATIONS = 3
    #: As `DAYS`, with the tags. `gateway.usage.tag_totals` bounds their number.
    TAGGED_DAYS = 4


def _one_if(condition: str) -> str:
    return f"CASE WHEN {condition} THEN 1 ELSE 0 END"


_AMOUNTS = ("cost", "plan_value", "cache_saving", "response_cache_saving")
#: Each counter, with what a record that is not split adds to it.
COUNTERS = {
    "requests": "1",
    "errors": _one_if("status = 'error'"),
    "aborted": _one_if("status = 'aborted'"),
    "attempts": _one_if("provider <> ''"),
    "failed_attempts": _one_if("provider <> '' AND status = 'error'"),
    "estimated_requests": _one_if("estimated"),
    "unpriced_requests": _one_if("cost_milli IS NULL"),
    "partial_requests": "0",
    "flat_rate_requests": _one_if("flat_rate"),
    "incomplete_charges": _one_if("cost_milli IS NULL"),
    "response_cache_hits": "0",  # a hit has a target and no attempt, so it is always split
    "response_cache_misses": _one_if("response_cache = 'miss'"),
    **{name: name for name in Usage.__struct_fields__},
    **{f"{name}_{part}": f"COALESCE({name}_{part}, 0)" for name in _AMOUNTS for part in ("milli", "pico")},
    **dict.fromkeys(SUMMED_UNITS, "0"),  # a record that has any is always split
}
_TIMINGS = ("duration_ms", "first_token_ms")
#: Where shares are stored, as SQL that a condition follows, with the values there that `Total.add_share` takes.
#: A failure's speed says nothing of the model's, so only answers are timed.
SHARE_SOURCES = {
    "FROM record WHERE split IS NULL AND": ", ".join(
        [*COUNTERS.values(), *(f"CASE WHEN status = 'ok' THEN {name} END" for name in _TIMINGS)]
    ),
    "FROM share WHERE": quoted((*COUNTERS, *_TIMINGS)),
}
SHARE_COLUMNS = ("id", "started_at", "status", *NAMES, "tags", *COUNTERS, *_TIMINGS)

TOTAL_KEY = ("level", "start", *NAMES, "tags")
_VALUES = (*COUNTERS, "durations", "first_tokens")
_FIND = f"SELECT {quoted(_VALUES)} FROM total WHERE ({quoted(TOTAL_KEY)}) = ({slots(len(TOTAL_KEY))})"
_SAVE = (
    f"INSERT INTO total ({quoted(TOTAL_KEY + _VALUES)}) VALUES ({slots(len(TOTAL_KEY + _VALUES))})"
    f" ON CONFLICT ({quoted(TOTAL_KEY)}) DO UPDATE"
    f" SET {', '.join(f'{name} = excluded.{name}' for name in _VALUES)}"
)

#: The values of `TOTAL_KEY` in one row, and those of `_VALUES`, with the histograms unpacked.
_Key = tuple[Any, ...]
_Figures = tuple[int, ...]


class Total:
    """The counters and timings of any number of requests."""

    __slots__ = ("counts", "durations", "first_tokens")

    def __init__(self) -> None:
        self.counts = [0] * len(COUNTERS)
        self.durations = self.first_tokens = 0

    def add(self, counts: Sequence[int], durations: int = 0, first_tokens: int = 0) -> None:
        self.counts = list(map(add, self.counts, counts))
        self.durations += durations
        self.first_tokens += first_tokens

    def add_share(self, values: Sequence[Any]) -> None:
        self.add(values, latency.one(values[-2]), latency.one(values[-1]))

    def __bool__(self) -> bool:
        """Whether anything was counted. A target can have attempts or charges, and no request that ended there."""
        return any(self.counts)

    def add_total(self, other: "Total") -> None:
        self.add(other.counts, other.durations, other.first_tokens)

    def subtract(self, other: "Total") -> None:
        self.add([-count for count in other.counts], -other.durations, -other.first_tokens)

    def amount(self, name: str) -> Decimal:
        at = list(COUNTERS).index(f"{name}_milli")
        return money.join(*self.counts[at : at + 2])

    def figures(self) -> Json:
        """An amount covers the charges that had a price. It is None where only unpriced ones could add to it."""
        counts = {name: n for name, n in zip(COUNTERS, self.counts, strict=True) if not name.startswith(_AMOUNTS)}
        units = {name: counts.pop(name) for name in SUMMED_UNITS}
        cost, value, saving, spared = (money.trimmed(self.amount(name)) for name in _AMOUNTS)
        unknown = counts["incomplete_charges"] and not cost
        return {
            **counts,
            "cost": None if unknown else cost,
            "cache_saving": None if unknown else saving,
            "plan_value": value or None,
            "response_cache_saving": spared,
            "hit_rate": _ratio(counts["cache_read_tokens"], counts["input_tokens"]),
            "error_rate": _ratio(counts["errors"], counts["requests"]),
            "attempt_error_rate": _ratio(counts["failed_attempts"], counts["attempts"]),
            "duration_ms": latency.percentiles(self.durations),
            "first_token_ms": latency.percentiles(self.first_tokens),
            "units": units,
        }


def share_row(record: Record, share: Share) -> list[object]:
    """The values of `SHARE_COLUMNS`."""
    counts = {
        "requests": share.last,
        "errors": share.last and record.status == "error",
        "aborted": share.last and record.status == "aborted",
        "attempts": share.attempts,
        "failed_attempts": share.failed_attempts,
        "estimated_requests": share.estimated,
        "unpriced_requests": share.unpriced,
        "partial_requests": share.partial,
        "flat_rate_requests": share.flat_rate,
        "incomplete_charges": share.incomplete_charges,
        "response_cache_hits": share.last and record.response_cache == "hit",
        "response_cache_misses": share.last and record.response_cache == "miss",
        **asdict(share.usage),
        **{name: share.units.get(name, 0) for name in SUMMED_UNITS},
    }
    for name in _AMOUNTS:
        counts[f"{name}_milli"], counts[f"{name}_pico"] = money.split(getattr(share, name))
    names = (getattr(share if name in ("provider", "model") else record, name) or "" for name in NAMES)
    is_timed = share.last and record.status == "ok" and record.response_cache != "hit"
    timings = (record.duration_ms, record.first_token_ms) if is_timed else (None, None)
    numbers = (int(counts[name]) for name in COUNTERS)
    return [record.id, record.started_at, share.status, *names, to_stored(record.tags), *numbers, *timings]


def roll_up(sql: Sql, after: int, up_to: int) -> None:
    """Adds the records with these numbers of arrival to the table. The caller holds the lock on the bookmark."""
    finest = defaultdict[_Key, list[_Figures]](list)
    for source, values in SHARE_SOURCES.items():
        columns = f"started_at, {quoted(NAMES)}, COALESCE(summed_tags, tags), {values}"
        for row in sql.run(f"SELECT {columns} {source} arrival > ? AND arrival <= ?", after, up_to).fetchall():
            figures = (*row[len(NAMES) + 2 : -2], latency.one(row[-2]), latency.one(row[-1]))
            finest[row[0] // QUARTER_HOUR, *row[1 : len(NAMES) + 2]].append(figures)
    parts = defaultdict[_Key, list[_Figures]](list)
    for (quarter, *given), shares in finest.items():
        *names, conversation, user, tags = [name or "" for name in given]
        start = int(quarter) * QUARTER_HOUR
        parts[Level.CONVERSATIONS.value, start - start % DAY, *names, conversation, user, tags] += shares
        parts[Level.QUARTERS.value, start, *names, "", user, tags] += shares
    for (level, start, *names, user, tags), shares in list(parts.items()):
        if level == Level.QUARTERS:
            figures, day = _summed(shares), start - start % DAY
            parts[Level.CLOCK.value, start, *[""] * (len(NAMES) + 1)].append(figures)
            parts[Level.DAYS.value, day, *names, user, ""].append(figures)
            parts[Level.TAGGED_DAYS.value, day, *names, user, tags].append(figures)
    rows = []
    for (key, shares), stored in zip(parts.items(), sql.first_rows(_FIND, parts), strict=True):
        if stored:
            shares.append((*stored[:-2], latency.unpack(stored[-2]), latency.unpack(stored[-1])))
        figures = _summed(shares)
        rows.append((*key, *figures[:-2], latency.pack(figures[-2]), latency.pack(figures[-1])))
    sql.run_many(_SAVE, rows)


def _summed(rows: list[_Figures]) -> _Figures:
    return rows[0] if len(rows) == 1 else tuple(map(sum, zip(*rows, strict=True)))


def _ratio(part: int, whole: int) -> float | None:
    return round(part / whole, 4) if whole else None


PERCENTILES = (50, 95, 99)

_BITS = 32
_BUCKETS_PER_DOUBLING = 8
_LAST_BUCKET = 255


def one(milliseconds: float | None) -> int:
    """The histogram of a single duration, or of none."""
    if milliseconds is None:
        return 0
    return 1 << _BITS * min(round(math.log2(max(milliseconds, 1)) * _BUCKETS_PER_DOUBLING), _LAST_BUCKET)


def pack(histogram: int) -> bytes:
    """The number of the first bucket in use, then the counts from there on."""
    if not histogram:
        return b""
    first = ((histogram & -histogram).bit_length() - 1) // _BITS
    rest = histogram >> _BITS * first
    return bytes([first]) + rest.to_bytes((rest.bit_length() + 7) // 8, "little")


def unpack(data: bytes) -> int:
    return int.from_bytes(data[1:], "little") << _BITS * data[0] if data else 0


def percentiles(histogram: int) -> dict[str, int | None]:
    """Milliseconds by nearest rank."""
    buckets = -(-histogram.bit_length() // _BITS)
    ranks = list(accumulate(struct.unpack(f"<{buckets}I", histogram.to_bytes(buckets * _BITS // 8, "little"))))
    return {
        f"p{share}": round(2 ** (bisect_left(ranks, ranks[-1] * share / 100) / _BUCKETS_PER_DOUBLING))
        if ranks
        else None
        for share in PERCENTILES
    }
