"""Keeps the console's sessions, its password and its one-time links.

They are in the store, so they hold on every host, and whether Valkey is up or not.
"""

import hmac
import secrets
import time
from collections.abc import Callable
from typing import TypeVar

import peewee
from gevent.lock import Semaphore

from gateway.access.caller import OWNER, Caller
from gateway.access.invitations import invited_user, withdraw_invitations
from gateway.access.keyring import read_teams
from gateway.access.keys import OwnerKey
from gateway.access.sign_in_entries import add_entry, entry_name, get_entry, put_entry, take_entry
from gateway.access.try_counts import count_try
from gateway.access.users import User, read_users
from gateway.neutral.errors import GatewayError
from gateway.store.errors import StoreError
from gateway.store.models import SignInRow, UserRow
from gateway.store.sql import transaction
from gateway.store.state import SharedState
from gateway.store.threads import off_loop

T = TypeVar("T")

LIFETIME = 14 * 86400
LINK_LIFETIME = 120
#: Tries of the password in a minute: from one address, and from all together.
TRIES_PER_ADDRESS, TRIES_IN_ALL = 5, 30
#: The name of the entry that holds the hash of the console's password.
PASSWORD_ENTRY = "password"

#: What a person's session holds before their id and name. The owner's holds a proof of the owner's secrets.
_PERSON = "person "


def put_password_hash(database: peewee.Database, hashed: str | None) -> None:
    """Replaces the hash of the console's password. None removes the password."""
    with transaction(database):
        SignInRow.delete().where(SignInRow.name == PASSWORD_ENTRY).execute(database)
        if hashed:
            SignInRow.insert(name=PASSWORD_ENTRY, value=hashed).execute(database)


def new_link_code(database: peewee.Database) -> str:
    """Stores a one-time link, and returns its code."""
    with transaction(database):
        put_entry(database, entry_name("link", code := secrets.token_urlsafe(32)), "", LINK_LIFETIME)
    return code


def end_sign_ins(database: peewee.Database, user_id: str) -> None:
    """Ends all of a person's sessions and their invitation, for good. The caller holds a transaction."""
    withdraw_invitations(database, user_id)
    SignInRow.delete().where(SignInRow.value.startswith(f"{_PERSON}{user_id} ")).execute(database)


class ConsoleSessions:
    """Opens, checks and closes the console's sessions. A new owner key or password ends all of the owner's.

    Only digests of tokens are stored. The methods raise a 503 while the store can't be used. `state` only counts tries
    of the password.
    """

    def __init__(self, database: peewee.Database, state: SharedState, owner_key: OwnerKey) -> None:
        self._database = database
        self._state = state
        self._owner_key = owner_key
        # Anybody can make it ask the store. If that hangs, they must not take all the threads.
        self._threads = Semaphore(2)

    def open(self, user: User | None = None) -> str:
        """Opens a session of this person, or else of the owner, and returns its token."""
        token = secrets.token_urlsafe(32)
        value = f"{_PERSON}{user.id} {user.name}" if user else self._proof(token, self.password_hash())
        self._query(lambda store: put_entry(store, entry_name("sign-in", token), value, LIFETIME))
        return token

    def caller(self, token: str) -> Caller | None:
        """Returns whose open session this is: the owner, or a person with the role and teams that they have now."""

        def read(store: peewee.Database) -> Caller | None:
            value = get_entry(store, entry_name("sign-in", token))
            if not value.startswith(_PERSON):
                return (
                    OWNER if hmac.compare_digest(value, self._proof(token, get_entry(store, PASSWORD_ENTRY))) else None
                )
            user_id, _, name = value.removeprefix(_PERSON).partition(" ")
            for user in read_users(store, name):
                if user.id == user_id and user.is_active(time.time()):
                    return user.caller(read_teams(store))
            return None

        return self._query(read) if token else None

    def close(self, token: str) -> None:
        """Ends a session."""
        self._query(lambda store: take_entry(store, entry_name("sign-in", token)))

    def redeem_link(self, code: str) -> bool:
        """Uses up a one-time link, and says whether it was valid."""
        return self._query(lambda store: take_entry(store, entry_name("link", code)))

    def invited_user(self, code: str) -> User:
        """Returns whom an invitation is for, without using it up. Raises GatewayError with the cause if nobody."""
        return self._query(lambda store: invited_user(store, code))

    def user(self, name: str) -> User | None:
        """Returns the person of this name, disabled or not."""
        return next(iter(self._query(lambda store: read_users(store, name))), None) if name.isprintable() else None

    def has_people(self) -> bool:
        """Says whether there is anybody but the owner."""
        return self._query(lambda store: bool(UserRow.select().exists(store)))

    def spend(self, state: str, lifetime: float) -> bool:
        """Marks the state of a single sign-on as used, and says whether this was its first use."""
        return self._query(lambda store: add_entry(store, entry_name("state", state), lifetime))

    def is_spent(self, state: str) -> bool:
        """Says whether the state of a single sign-on was used."""
        return bool(self._query(lambda store: get_entry(store, entry_name("state", state))))

    def password_hash(self) -> str:
        """Returns the password's hash, or an empty string if none is set."""
        return self._query(lambda store: get_entry(store, PASSWORD_ENTRY))

    def count_try(self, address: str) -> None:
        """Counts a try, before the password is checked. Raises a 429 past the limits, which spare the owner key."""
        if not count_try(self._state, "tries", address, TRIES_PER_ADDRESS, TRIES_IN_ALL):
            raise GatewayError(429, "Too many tries.", headers={"retry-after": "60"})

    def _proof(self, token: str, password_hash: str) -> str:
        return hmac.digest(token.encode(), f"{self._owner_key.read()} {password_hash}".encode(), "sha256").hex()

    def _query(self, work: Callable[[peewee.Database], T]) -> T:
        def in_transaction() -> T:
            with transaction(self._database):
                return work(self._database)

        try:
            with self._threads:
                return off_loop(in_transaction)
        except StoreError as error:
            raise GatewayError(503, str(error), headers={"retry-after": "5"}) from None


def form_token(token: str) -> str:
    """Returns what a page must send with each change. Another site can have the cookie sent, but not this."""
    return hmac.digest(token.encode(), b"form", "sha256").hex()
