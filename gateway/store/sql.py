"""Plain SQL, for batch inserts, reports and search, where peewee's query builder would cost more than the query."""

import os
import sqlite3
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from peewee import Database, PeeweeException

from gateway.store.errors import store_error


class Sql:
    """Runs statements that have `?` for each value and may use `INSTR`, in SQLite or PostgreSQL."""

    def __init__(self, database: Database) -> None:
        self._database = database

    def run(self, statement: str, *values: object) -> Any:
        """Returns the cursor."""
        cursor = self._database.cursor()
        cursor.execute(self.in_dialect(statement), values)
        return cursor

    def stream(self, statement: str, *values: object) -> Any:
        """Like `run`, for more rows than memory should hold. Close the cursor before the transaction ends."""
        if not is_postgres(self._database):
            return self.run(statement, *values)
        cursor = self._database.connection().cursor(f"rows_{os.urandom(6).hex()}")
        cursor.itersize = 1000
        return cursor.execute(self.in_dialect(statement), values)

    def run_many(self, statement: str, rows: Iterable[Sequence[object]]) -> None:
        self._database.cursor().executemany(self.in_dialect(statement), rows)

    def first_rows(self, statement: str, rows: Iterable[Sequence[object]]) -> list[Any]:
        """Runs a query with each of these rows of values, and returns the first row that each found, or None."""
        cursor, statement = self._database.cursor(), self.in_dialect(statement)
        return [cursor.execute(statement, values).fetchone() for values in rows]

    def json_member(self, text: str, name: str) -> tuple[str, str]:
        """SQL for one string in the text of a JSON object, and the value for its `?`. The name holds no quote."""
        if is_postgres(self._database):
            return f"(CAST({text} AS JSON) ->> CAST(? AS TEXT))", name
        return f"JSON_EXTRACT({text}, ?)", f'$."{name}"'

    def in_dialect(self, statement: str) -> str:
        """The statement as this database's driver takes it."""
        if is_postgres(self._database):
            return statement.replace("%", "%%").replace("?", "%s").replace("INSTR(", "STRPOS(")
        return statement


def is_postgres(database: Database) -> bool:
    return database.param != "?"


@contextmanager
def transaction(database: Database, snapshot: bool = False) -> Iterator[Sql]:
    """One transaction. With `snapshot`, which is for reading, it has one view of the store. Raises StoreError."""
    opened = database.is_closed()
    options = ["REPEATABLE READ"] if snapshot and is_postgres(database) and not database.in_transaction() else []
    try:
        with database.atomic(*options):
            yield Sql(database)
    except (PeeweeException, getattr(database, "driver_error", sqlite3.Error)) as error:
        raise store_error(database.database, error) from None
    finally:
        if opened:
            database.close()


def exclude_others(database: Database, purpose: str) -> None:
    """Makes the transactions with this purpose take turns. In SQLite all do, from their first write."""
    if is_postgres(database):
        database.execute_sql("SELECT pg_advisory_xact_lock(%s)", [zlib.crc32(f"gatewayctl {purpose}".encode())])


def quoted(names: Iterable[str]) -> str:
    return ", ".join(f'"{name}"' for name in names)


def slots(count: int) -> str:
    return ", ".join("?" * count)
