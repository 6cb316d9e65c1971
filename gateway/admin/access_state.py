"""Reads and writes who has access to a gateway: its client keys, people and teams, and the console's password.

Every change is also copied to a file in the home. A restore reads that copy when the store is damaged or lost, and so
still knows which keys were revoked or rotated.
"""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import msgspec
import peewee

from gateway.access.caller import Budget, Caller
from gateway.access.keyring import KEY_COLUMNS, ClientKey, read_stored_keys, read_teams
from gateway.access.sessions import PASSWORD_ENTRY
from gateway.access.users import User, read_users, save_user
from gateway.installation import Installation
from gateway.settings.home import Home, write_atomically
from gateway.store.errors import StoreError
from gateway.store.models import AuditRow, KeyRow, RemovedKeyRow, SignInRow, TeamRow, UserRow
from gateway.store.sql import transaction

log = logging.getLogger(__name__)


class AccessState(msgspec.Struct):
    """The keys, people, team budgets and console password of one store."""

    keys: list[ClientKey] = []
    #: Keys that a restore removed, as they last were. A later backup may hold an earlier state of one.
    removed_keys: list[ClientKey] = []
    teams: dict[str, Budget] = {}
    #: Empty if the password was removed, and None if there has never been one.
    password_hash: str | None = None
    users: list[User] = []


class Unsaved(Exception):
    """Leaves `changing_keys` with nothing saved and no entry in the audit log, as a dry run does."""


@contextmanager
def changing_keys(
    installation: Installation, action: str, subject: str, changes: Sequence[str] = ()
) -> Iterator[peewee.Database]:
    """Opens an audited transaction for a change of access, which every worker learns of before its next request."""
    with installation.home.lock("keys"):
        with installation.audited(action, subject, changes) as database:
            yield database
        installation.announce_keys()
        save_access_copy(installation)


def read_access(database: peewee.Database) -> AccessState:
    """Returns what one store holds. Raises StoreError."""
    with transaction(database, snapshot=True):
        rows = RemovedKeyRow.select().order_by(RemovedKeyRow.id).execute(database)
        removed = [msgspec.json.decode(row.document, type=ClientKey) for row in rows]
        password = SignInRow.select(SignInRow.value).where(SignInRow.name == PASSWORD_ENTRY).scalar(database)
        if password is None and AuditRow.select().where(AuditRow.action == "console.password").exists(database):
            password = ""
        return AccessState(read_stored_keys(database), removed, read_teams(database), password, read_users(database))


def write_access(database: peewee.Database, access: AccessState) -> None:
    """Replaces what one store holds, and ends all of its sign-ins. Raises StoreError."""
    with transaction(database):
        for model in (KeyRow, RemovedKeyRow, TeamRow, UserRow, SignInRow):
            model.delete().execute(database)
        for key in access.keys:
            insert_key(database, key)
        for user in access.users:
            save_user(database, user)
        for key in access.removed_keys:
            RemovedKeyRow.insert(id=key.caller.id, name=key.caller.name, document=_text(key)).execute(database)
        for name, budget in access.teams.items():
            TeamRow.insert(name=name, budget=_text(budget)).execute(database)
        if access.password_hash is not None:
            SignInRow.insert(name=PASSWORD_ENTRY, value=access.password_hash).execute(database)


def present_access(installation: Installation) -> AccessState | None:
    """Returns all that the store and the home's copy know, or None if the store is new and there is no copy."""
    database, copy = installation.open_store(), _read_copy(installation.home)
    with transaction(database):
        is_new = not AuditRow.select().exists(database)
    if is_new:
        return copy
    access = read_access(database)
    if copy:
        known = {key.caller.id for key in (*access.keys, *access.removed_keys)}
        access.removed_keys += [key for key in (*copy.keys, *copy.removed_keys) if key.caller.id not in known]
        names = {user.name for user in access.users}
        access.users += [user for user in copy.users if user.name not in names]
        if access.password_hash is None:
            access.password_hash = copy.password_hash
    return access


def save_access_copy(installation: Installation) -> None:
    """Brings the home's copy up to date, if it can. The caller holds the lock `keys`."""
    try:
        if access := present_access(installation):
            write_atomically(_copy_path(installation.home), msgspec.json.encode(access))
    except (StoreError, OSError, msgspec.DecodeError) as error:
        log.info("The home's copy of the keys was not renewed: %s", error)


def insert_key(database: peewee.Database, key: ClientKey) -> None:
    """Stores a new key, which has only its own terms."""
    columns = {column: getattr(key, column) for column in KEY_COLUMNS}
    KeyRow.insert(name=key.caller.name, terms=_text(key.caller), **columns).execute(database)


def save_terms(database: peewee.Database, caller: Caller) -> None:
    """Stores a key's changed terms, which began as those of `read_stored_keys`."""
    KeyRow.update(terms=_text(caller)).where(KeyRow.name == caller.name).execute(database)


def _read_copy(home: Home) -> AccessState | None:
    with suppress(FileNotFoundError, msgspec.DecodeError, UnicodeDecodeError):
        return msgspec.json.decode(_copy_path(home).read_bytes(), type=AccessState)
    return None


def _copy_path(home: Home) -> Path:
    return home.path / "access.json"


def _text(value: object) -> str:
    return msgspec.json.encode(value).decode()
