"""The records in the store: saving them, adding each to the totals once, reading them and deleting the old.

The one row of the table `bookmark` holds the last number of arrival that was given out, and the last that is in the
totals. Every writer first locks that row, so numbers rise in the order in which they become visible.
"""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from decimal import Decimal
from itertools import chain
from operator import attrgetter
from pathlib import Path
from typing import Any

import msgspec
import peewee
from msgspec import inspect
from msgspec.structs import replace

from gateway.neutral.tags import to_stored
from gateway.store.models import RecordRow
from gateway.store.sql import Sql, quoted, slots, transaction
from gateway.usage import money
from gateway.usage.journal import Journal
from gateway.usage.record import Record
from gateway.usage.selection import Selection
from gateway.usage.shares import divide, is_plain, only_share
from gateway.usage.tag_totals import TagLimiter
from gateway.usage.totals import COUNTERS, DAY, SHARE_COLUMNS, TOTAL_KEY, Level, Total, roll_up, share_row

_SCALARS = (inspect.StrType, inspect.IntType, inspect.FloatType, inspect.BoolType, inspect.LiteralType)


def _is_scalar(kind: inspect.Type) -> bool:
    if isinstance(kind, inspect.UnionType):
        return all(map(_is_scalar, kind.types))
    return isinstance(kind, (*_SCALARS, inspect.NoneType))


_FIELDS = {field.name: inspect.type_info(field.type) for field in msgspec.structs.fields(Record)}
_AMOUNTS = [name for name in _FIELDS if hasattr(RecordRow, f"{name}_milli")]
_PLAIN = [name for name, kind in _FIELDS.items() if _is_scalar(kind)]
_JSON = [name for name in _FIELDS if name not in (*_AMOUNTS, *_PLAIN)]

#: In the order of a row's values.
COLUMNS = (*_PLAIN, *_JSON, *(f"{name}_{part}" for name in _AMOUNTS for part in ("milli", "pico")))

_plain_values = attrgetter(*_PLAIN)
_encode = msgspec.json.Encoder(decimal_format="number").encode
_decode = msgspec.json.Decoder(float_hook=Decimal).decode


def to_row(record: Record) -> list[object]:
    row: list[object] = [*_plain_values(record)]
    for name in _JSON:
        if name == "tags":
            row.append(to_stored(record.tags) or None)
        else:
            value = getattr(record, name)
            row.append(None if value is None else _encode(value).decode())
    for name in _AMOUNTS:
        amount = getattr(record, name)
        row += (None, None) if amount is None else money.split(amount)
    return row


def from_row(row: Sequence[Any]) -> Record:
    """An empty column, as a migration leaves one in older rows, gives the field its default."""
    values = iter(row)
    fields = {name: value for name, value in zip(_PLAIN, values, strict=False) if value is not None}
    fields |= {name: _decode(str(value)) for name, value in zip(_JSON, values, strict=False) if value is not None}
    for name, milli, pico in zip(_AMOUNTS, values, values, strict=False):
        if milli is not None:
            fields[name] = money.join(milli, pico)
    return msgspec.convert(fields, Record, strict=False)


#: The most rows that one transaction sums up, deletes or exports.
BATCH = 1000
#: About how many records an export searches at a time.
_STRETCH = 20_000

_INSERT = (
    f"INSERT INTO record (arrival, split, summed_tags, {quoted(COLUMNS)}) VALUES ({slots(len(COLUMNS) + 3)})"
    " ON CONFLICT (id) DO NOTHING"
)
_INSERT_SHARE = (
    f"INSERT INTO share (arrival, summed_tags, {quoted(SHARE_COLUMNS)}) VALUES ({slots(len(SHARE_COLUMNS) + 2)})"
    " ON CONFLICT DO NOTHING"
)
_SELECT = f"SELECT {quoted(COLUMNS)} FROM record"
_SUMMED = "SELECT summed FROM bookmark"
_EVERYTHING = Selection()
_NEWEST_FIRST = "started_at DESC, id DESC"
_IS_FOUND = "id IN (SELECT id FROM few)"
#: The counters of the records that `total` has found, and where they are: in a record's own row, or in its shares.
_FOUND_SHARES = (
    (COUNTERS.values(), f"record WHERE {_IS_FOUND} AND split IS NULL"),
    (COUNTERS.keys(), f"share WHERE (started_at, id) IN (SELECT started_at, id FROM record WHERE {_IS_FOUND})"),
)

#: SQL that selects the ids of records, and its values.
_Query = tuple[str, list[object]]


class RecordStore:
    """The stored records and their totals.

    Every method blocks, and raises StoreError. In a worker, call them from the thread pool.
    """

    def __init__(self, database: peewee.Database, journal: Journal) -> None:
        self._database = database
        self._journal = journal

    def reading(self) -> AbstractContextManager[Sql]:
        """One unchanging view of the store, for `gateway.usage.report`."""
        return transaction(self._database, snapshot=True)

    def catch_up(self, include_open: bool) -> list[Path]:
        """Moves the journal into the store, and returns any files that were damaged."""
        damaged = self._journal.drain(self.save, include_open)
        while self._is_behind():
            with transaction(self._database) as sql:
                self._sum_up(sql, *self._lock(sql, 0))
        return damaged

    def save(self, records: list[Record]) -> None:
        """A record that is stored already keeps its first number, and so is not summed up again."""
        rows, shares = list(map(to_row, records)), list(map(_share_rows, records))
        with transaction(self._database) as sql:
            stored, summed = self._lock(sql, len(rows))
            first = stored - len(rows) + 1
            tags = list(map(TagLimiter(sql).summed_tags, records))
            numbered = [(first + at, bool(shares[at]) or None, tags[at], *row) for at, row in enumerate(rows)]
            sql.run_many(_INSERT, numbered)
            if any(shares):
                new = sql.run("SELECT arrival FROM record WHERE arrival >= ? AND split", first).fetchall()
                places = [number - first for (number,) in new]
                sql.run_many(_INSERT_SHARE, [(first + at, tags[at], *row) for at in places for row in shares[at]])
            self._sum_up(sql, stored, summed, max(len(rows), BATCH))

    def find(self, record_id: str, selection: Selection = _EVERYTHING) -> Record | None:
        """The selection's period does not count, but for `not_before`."""
        found = self._search("id = ? AND started_at >= ?", [record_id, selection.not_before], selection, "id", 1)
        return found[0] if found else None

    def latest(self, limit: int, selection: Selection = _EVERYTHING, before: Record | None = None) -> list[Record]:
        """Newest first, from the one that follows `before`."""
        return self._read(self._newest(selection, limit, before), _NEWEST_FIRST, limit)

    def total(self, selection: Selection, most: int) -> Total | None:
        """The sums of the selected records, each with all its targets. None if there are more than `most`."""
        ids, values = _union(self._newest(selection, most + 1))
        sums = " UNION ALL ".join(
            f"SELECT {', '.join(f'CAST(COALESCE(SUM({counter}), 0) AS BIGINT)' for counter in counters)},"
            f" (SELECT COUNT(*) FROM found) FROM {source}"
            for counters, source in _FOUND_SHARES
        )
        few = "SELECT id FROM found WHERE (SELECT COUNT(*) FROM found) <= ?"
        with self.reading() as sql:
            rows = sql.run(f"WITH found AS ({ids}), few AS ({few}) {sums}", *values, most).fetchall()
        total = Total()
        for row in rows:
            total.add(row[:-1])
        return None if rows[0][-1] > most else total

    def batches(self, selection: Selection) -> Iterator[list[Record]]:
        """Oldest first. No connection is held between two batches."""
        period = "(started_at, id) > (?, ?) AND started_at < ?"
        for since, until in self._stretches(selection):
            last = since, ""
            while batch := self._search(period, [*last, until], selection, "started_at, id", BATCH):
                yield batch
                last = batch[-1].started_at, batch[-1].id

    def last_arrival(self) -> int:
        with self.reading() as sql:
            return int(sql.run("SELECT stored FROM bookmark").fetchone()[0])

    def arrivals(self, after: int, selection: Selection) -> tuple[list[Record], int]:
        """Some of the records that arrived after that number, however long ago they began, and the next `after`."""
        up_to = min(self.last_arrival(), after + BATCH)
        records = self._search("arrival > ? AND arrival <= ?", [after, up_to], selection, "arrival", BATCH)
        return [record for record in records if selection.since <= record.started_at < selection.until], up_to

    def prune(self, before: float) -> Iterator[int]:
        """Deletes the whole days (in UTC) before that time, a batch at each step, and yields how many records went.

        A record that is still in the journal stays, since only the stored one keeps it from being summed up again.
        """
        self.catch_up(include_open=False)
        end = min(chain([before], (record.started_at for record in self._journal.waiting()))) // DAY * DAY
        old_records = "SELECT id FROM record WHERE started_at < ? LIMIT ?"
        while deleted := self._delete(f"record WHERE id IN ({old_records}) AND arrival <= ({_SUMMED})", end, BATCH):
            yield deleted
        old_shares = "SELECT started_at, id FROM share WHERE started_at < ? LIMIT ?"
        while self._delete(f"share WHERE (started_at, id) IN ({old_shares}) AND arrival <= ({_SUMMED})", end, BATCH):
            yield 0
        key = quoted(TOTAL_KEY)
        old_totals = f"SELECT {key} FROM total WHERE level = ? AND start < ? LIMIT ?"
        while self._delete(f"total WHERE ({key}) IN ({old_totals})", Level.CONVERSATIONS.value, end, BATCH):
            yield 0
        old_values = "SELECT day, name, value FROM tag_value WHERE day < ? LIMIT ?"
        while self._delete(f"tag_value WHERE (day, name, value) IN ({old_values})", end, BATCH):
            yield 0

    def _narrowed(self, selection: Selection) -> Selection:
        """Asks the totals on which days the names occur, so that a search for a rare one reads little of the log."""
        names = replace(selection, status=None, conversation=None, requested_model=None, tags=())
        conditions, values = names.conditions()
        if not conditions or self._is_behind():
            return selection
        with self.reading() as sql:
            query = f"SELECT MIN(start), MAX(start) FROM total WHERE level = ?{conditions}"
            first, last = sql.run(query, Level.DAYS.value, *values).fetchone()
        if first is None:
            return replace(selection, until=selection.since)
        return replace(selection, since=max(selection.since, first), until=min(selection.until, last + DAY))

    def _newest(self, selection: Selection, limit: int, before: Record | None = None) -> list[_Query]:
        """Queries among whose ids are those of the newest records that follow `before`."""
        queries = list[_Query]()
        for one in map(self._narrowed, selection.alternatives()):
            end = min((before.started_at, before.id), (one.until, "")) if before else (one.until, "")
            period = "started_at >= ? AND (started_at, id) < (?, ?)"
            queries += _matching(period, [one.since, *end], one, _NEWEST_FIRST, limit)
        return queries

    def _search(self, where: str, values: list[object], selection: Selection, order: str, limit: int) -> list[Record]:
        queries = [query for one in selection.alternatives() for query in _matching(where, values, one, order, limit)]
        return self._read(queries, order, limit)

    def _read(self, queries: list[_Query], order: str, limit: int) -> list[Record]:
        ids, values = _union(queries)
        with self.reading() as sql:
            rows = sql.run(f"{_SELECT} WHERE id IN ({ids}) ORDER BY {order} LIMIT ?", *values, limit).fetchall()
        return list(map(from_row, rows))

    def _stretches(self, selection: Selection) -> Iterator[tuple[float, float]]:
        """Cuts the period up, so that a table in which nothing matches is not read to its end for every batch."""
        query = "SELECT started_at FROM record WHERE started_at > ? ORDER BY started_at LIMIT 1 OFFSET ?"
        since = selection.since
        while since < selection.until:
            with self.reading() as sql:
                until = min([selection.until, *(sql.run(query, since, _STRETCH).fetchone() or ())])
            yield since, until
            since = until

    def _delete(self, rows: str, *values: object) -> int:
        with transaction(self._database) as sql:
            return int(sql.run(f"DELETE FROM {rows}", *values).rowcount)

    def _is_behind(self) -> bool:
        with self.reading() as sql:
            return bool(sql.run("SELECT summed < stored FROM bookmark").fetchone()[0])

    def _lock(self, sql: Sql, new_records: int) -> tuple[int, int]:
        sql.run("UPDATE bookmark SET stored = stored + ?", new_records)
        stored, summed = sql.run("SELECT stored, summed FROM bookmark").fetchone()
        return stored, summed

    def _sum_up(self, sql: Sql, stored: int, summed: int, most: int = BATCH) -> None:
        up_to = min(stored, summed + most)
        roll_up(sql, summed, up_to)
        sql.run("UPDATE bookmark SET summed = ?", up_to)


def _matching(where: str, values: list[object], selection: Selection, order: str, limit: int) -> Iterator[_Query]:
    """The first records that match by their own row, and those that do by a share. Each table is read in order."""
    conditions, filters = selection.conditions()
    ending, columns = f"ORDER BY {order} LIMIT ?", "started_at, id" + (", arrival" if order == "arrival" else "")
    yield f"SELECT id FROM record WHERE {where}{conditions} {ending}", [*values, *filters, limit]
    if by_share := selection.share_conditions():
        query = f"SELECT DISTINCT {columns} FROM share WHERE {where}{by_share[0]} {ending}"
        yield query, [*values, *by_share[1], limit]


def _union(queries: list[_Query]) -> _Query:
    ids = " UNION ".join(f"SELECT id FROM ({query}) AS part" for query, _ in queries)
    return ids, [value for _, values in queries for value in values]


def _share_rows(record: Record) -> list[list[object]]:
    """Empty where the record's own row says all that its shares would."""
    if is_plain(record) or (shares := divide(record)) == [only_share(record)]:
        return []
    return [share_row(record, share) for share in shares]
