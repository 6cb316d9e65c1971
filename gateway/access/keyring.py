"""Reads the client keys and their people from the store, and keeps a worker's copy of them."""

import logging
import time
from collections.abc import Callable, Iterator
from typing import Literal

import gevent
import msgspec
import peewee
from msgspec.structs import replace

from gateway.access.caller import Budget, Caller
from gateway.access.users import User, read_users
from gateway.settings.home import Home, fingerprint
from gateway.store.models import AuditRow, KeyRow, TeamRow
from gateway.store.threads import off_loop

#: Seconds after which a copy in use is compared with the store, even if no change was announced.
RECHECK_INTERVAL = 0.5
#: The longest that the requests which follow a change wait for it to be read.
CHANGE_WAIT = 0.5

#: The columns of a key's row beside its name and terms.
KEY_COLUMNS = ("digest", "hint", "created_at", "rotated_at", "revoked_at")

KeyStatus = Literal["active", "expired", "revoked", "disabled", "suspended"]

log = logging.getLogger(__name__)


class ClientKey(msgspec.Struct, frozen=True, omit_defaults=True):
    """A stored client key: its caller, the digest of its secret, and its history."""

    caller: Caller
    digest: str
    hint: str
    created_at: float
    rotated_at: float | None
    revoked_at: float | None
    #: Its person, and a term of which that person's own leaves it nothing. `read_keys` adds both.
    user: User | None = None
    emptied_term: str | None = None

    def status(self, now: float) -> KeyStatus:
        """Says whether the key works, or else why not."""
        if self.revoked_at is not None:
            return "revoked"
        if self.caller.user and (self.user is None or self.user.disabled_at is not None):
            return "disabled"
        if self.has_expired(now) or (self.user and self.user.is_lapsed(now)):
            return "expired"
        return "suspended" if self.emptied_term else "active"

    def has_expired(self, now: float) -> bool:
        """Says whether the key's own expiry has come."""
        return self.caller.expires_at is not None and self.caller.expires_at <= now


def read_teams(database: peewee.Database) -> dict[str, Budget]:
    """Returns each team's budget."""
    rows = TeamRow.select().dicts().execute(database)
    return {row["name"]: msgspec.json.decode(row["budget"], type=Budget) for row in rows}


def read_stored_keys(database: peewee.Database, name: str | None = None) -> list[ClientKey]:
    """Returns all keys or the named one, with only their own terms. These are what an edit starts from."""
    query = KeyRow.select().order_by(KeyRow.name) if name is None else KeyRow.select().where(KeyRow.name == name)
    return [
        ClientKey(msgspec.json.decode(row["terms"], type=Caller), *(row[column] for column in KEY_COLUMNS))
        for row in query.dicts().execute(database)
    ]


def read_keys(database: peewee.Database, name: str | None = None) -> list[ClientKey]:
    """Returns all keys or the named one, with their team's budget and within their person's terms."""
    keys, teams = read_stored_keys(database, name), read_teams(database)
    names = {key.caller.user for key in keys if key.caller.user}
    found = read_users(database, next(iter(names)) if len(names) == 1 else None) if names else []
    users = {user.name: user for user in found}
    return [in_force(key, users.get(key.caller.user or ""), teams) for key in keys]


def in_force(key: ClientKey, user: User | None, team_budgets: dict[str, Budget]) -> ClientKey:
    """Returns a stored key with what its person and its team add to it and take from it."""
    if user is None:
        return replace(key, caller=replace(key.caller, team_budget=team_budgets.get(key.caller.team or "")))
    caller, emptied = user.bound(key.caller, team_budgets)
    return replace(key, caller=caller, user=user, emptied_term=emptied)


class _Copy(msgspec.Struct, frozen=True):
    """One reading of the keys and the people."""

    version: object
    by_digest: dict[str, ClientKey] = {}
    by_id: dict[str, ClientKey] = {}
    users: dict[str, User] = {}
    team_budgets: dict[str, Budget] = {}


class KeyringUnavailable(Exception):
    """A key is not in the copy, but the store may have it."""


class Keyring:
    """Looks keys up in memory. While the store can't be read, the last copy stands.

    Where the store is a host's copy of a shared one, `catch_up` waits for its renewal, and says whether that came.
    """

    def __init__(self, home: Home, database: peewee.Database, catch_up: Callable[[], bool] = lambda: True) -> None:
        self._database = database
        self._catch_up = catch_up
        self._stamp = home.keys_stamp
        self._copy = _Copy(object())
        #: The stamp for which requests have waited, and the one from before the latest reading that has ended.
        self._awaited = self._read_after = fingerprint(self._stamp)
        self._refresh: gevent.Greenlet[..., None] | None = None
        self._recheck_at = 0.0
        self._failing = False
        self._adopt(self._read())

    def find(self, digest: str) -> ClientKey | None:
        """Returns the key with this digest, or None.

        Raises KeyringUnavailable unless a reading that began after the last announced change confirms its absence.
        """
        if key := self._current().by_digest.get(digest):
            return key
        caught_up = self._catch_up()
        if key := self._current().by_digest.get(digest):
            return key
        if not caught_up or self._failing or self._read_after != self._awaited:
            raise KeyringUnavailable
        return None

    def with_id(self, key_id: str) -> ClientKey | None:
        """Returns the key with this identity, whether or not it is still valid."""
        return self._current().by_id.get(key_id)

    def user(self, user_id: str) -> User | None:
        """Returns the person with this identity, disabled or not."""
        return self._current().users.get(user_id)

    def has_people(self) -> bool:
        """Says whether any person was added."""
        return bool(self._current().users)

    def unrevoked_names(self) -> Iterator[str]:
        """Yields the names of the keys that are not revoked."""
        return (key.caller.name for key in self._current().by_id.values() if key.revoked_at is None)

    def person(self, user_id: str) -> Caller | None:
        """Returns the caller of a signed-in person, or None if they are unknown, disabled or no longer admitted."""
        copy = self._current()
        user = copy.users.get(user_id)
        return user.caller(copy.team_budgets) if user and user.is_active(time.time()) else None

    def _current(self) -> _Copy:
        if fingerprint(self._stamp) != self._awaited:
            (refresh := self._start_refresh()).join(CHANGE_WAIT)
            self._awaited = self._read_after if refresh.ready() else fingerprint(self._stamp)
        elif time.monotonic() > self._recheck_at:
            self._start_refresh()
        return self._copy

    def _start_refresh(self) -> "gevent.Greenlet[..., None]":
        self._recheck_at = time.monotonic() + RECHECK_INTERVAL
        if not self._refresh:  # a greenlet is true until it has finished
            self._refresh = gevent.spawn(self._read_until_current)
        return self._refresh

    def _read_until_current(self) -> None:
        """Reads the keys, and again if a change was announced during the reading."""
        while True:
            stamp = fingerprint(self._stamp)
            self._adopt(off_loop(self._read))
            self._read_after = stamp
            if fingerprint(self._stamp) == stamp:
                return

    def _read(self) -> _Copy | Exception:
        """Reads the keys, blocking. Every change adds a line to the audit log, so its last line is their version."""
        database = self._database
        try:
            with database.connection_context():
                version = list(AuditRow.select().order_by(AuditRow.id.desc()).limit(1).tuples().execute(database))
                if version == self._copy.version:
                    return self._copy
                keys, users = read_keys(database), {user.id: user for user in read_users(database)}
                by_digest, by_id = {key.digest: key for key in keys}, {key.caller.id: key for key in keys}
                return _Copy(version, by_digest, by_id, users, read_teams(database))
        except (peewee.PeeweeException, msgspec.DecodeError) as error:
            return error

    def _adopt(self, outcome: _Copy | Exception) -> None:
        if not isinstance(outcome, Exception):
            self._copy = outcome
        elif not self._failing:
            log.error("Client keys can't be read, so the last copy stays in force: %s", outcome)
        self._failing = isinstance(outcome, Exception)
