"""Keeps provider keys in the store, encrypted under a secret that the database never holds."""

import os
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from functools import lru_cache
from typing import TYPE_CHECKING

import peewee

from gateway.settings.backends import open_replica_database, open_store
from gateway.settings.home import Home, write_atomically
from gateway.store.errors import StoreError
from gateway.store.models import SecretRow
from gateway.store.sql import is_postgres
from gateway.store.urls import database_url
from gateway.text import msg

if TYPE_CHECKING:  # a gateway with no stored key starts without it
    from cryptography.hazmat.primitives.ciphers.aead import AESGCM

VARIABLE = "GATEWAY_SECRET_KEY"
FILE_NAME = "secret_key"

#: One for all that is sealed, so that a worker derives the cipher only once.
_SEALING_SALT = b"gatewayctl sealed"
_START_OVER = msg("add_keyed_providers_again")


class KeyGone(StoreError):
    """The store has no key of that name."""


class Secrets:
    """Stores, reads and deletes encrypted provider keys.

    Every method blocks on the store, and raises StoreError with a message that is safe to show to a client.
    """

    def __init__(self, home: Home) -> None:
        self._home = home
        self._file = home.path / FILE_NAME
        self._added: list[str] = []

    def get(self, name: str) -> str:
        """Returns a stored key. A key never changes, so this host's copy of a shared store is asked first."""
        for replica in (True, False) if database_url() else (False,):
            with self._database(replica) as database:
                for row in list(SecretRow.select().where(SecretRow.name == name).execute(database)):
                    return self._decrypt(row)
        raise KeyGone(msg("stored_key_missing"))

    def check(self, database: peewee.Database, names: Collection[str]) -> None:
        """Raises StoreError unless this host's secret decrypts those of these keys that a store or a backup has."""
        with database.connection_context():
            for row in list(SecretRow.select().where(SecretRow.name.in_(list(names))).execute(database)):
                self._decrypt(row)

    def put(self, keys: Mapping[str, str], beside: Collection[str]) -> None:
        """Stores all of the keys or none. `beside` names those in use, whose secret the new ones must share."""
        with self._home.lock("secrets"), self._database() as database:
            others = list(SecretRow.select().where(SecretRow.name.in_(list(beside))).limit(1).execute(database))
            if others:
                self._decrypt(others[0])
            elif is_postgres(database) and not given_secret():
                raise StoreError(msg("hosts_need_one_secret", variable=VARIABLE))
            else:
                self._make_secret()
            salt = bytes(others[0].salt) if others else os.urandom(16)  # shared, so that a worker derives only once
            cipher = _cipher(self._secret(), salt)
            with database.atomic():
                for name, key in keys.items():
                    nonce = os.urandom(12)
                    ciphertext = cipher.encrypt(nonce, key.encode(), name.encode())
                    SecretRow.insert(name=name, salt=salt, nonce=nonce, ciphertext=ciphertext).execute(database)
            self._added += keys

    def installation_secret(self) -> bytes:
        """Returns the secret that all workers and hosts share. A single host that has none yet makes one."""
        if not self._secret():
            if database_url():
                raise StoreError(msg("guard_needs_shared_secret", variable=VARIABLE))
            with self._home.lock("secrets"):
                self._make_secret()
        return self._secret()

    def seal(self, text: str, label: str) -> str:
        """Encrypts a secret that its caller stores. It opens only under the same label."""
        if database_url() and not given_secret():
            raise StoreError(msg("hosts_need_one_secret", variable=VARIABLE))
        nonce, cipher = os.urandom(12), _cipher(self.installation_secret(), _SEALING_SALT)
        return (nonce + cipher.encrypt(nonce, text.encode(), label.encode())).hex()

    def unseal(self, sealed: str, label: str) -> str | None:
        """Decrypts what `seal` made. Returns None if it was made under another label or secret."""
        from cryptography.exceptions import InvalidTag

        data = bytes.fromhex(sealed)
        try:
            return _cipher(self._secret(), _SEALING_SALT).decrypt(data[:12], data[12:], label.encode()).decode()
        except InvalidTag:
            return None

    @contextmanager
    def undoing_on_error(self) -> Iterator[None]:
        """Deletes the keys that this object has stored, if the edit that was to refer to them fails."""
        try:
            yield
        except BaseException:
            if self._added:
                self.delete(self._added)
            raise

    def delete(self, names: Collection[str]) -> None:
        """Deletes stored keys. It needs no secret, so it still works when the secret is lost."""
        with self._home.lock("secrets"), self._database() as database:
            SecretRow.delete().where(SecretRow.name.in_(list(names))).execute(database)

    def _decrypt(self, row: SecretRow) -> str:
        from cryptography.exceptions import InvalidTag

        secret = self._secret()
        if not secret:
            raise StoreError(msg("key_secret_missing", variable=VARIABLE, file_name=FILE_NAME, over=_START_OVER))
        try:
            cipher = _cipher(secret, bytes(row.salt))
            return cipher.decrypt(bytes(row.nonce), bytes(row.ciphertext), str(row.name).encode()).decode()
        except (InvalidTag, ValueError):
            source = VARIABLE if given_secret() else msg("the_file", name=FILE_NAME)
            raise StoreError(msg("wrong_key_secret", source=source, over=_START_OVER)) from None

    def _make_secret(self) -> None:
        if not self._secret():
            write_atomically(self._file, f"{os.urandom(32).hex()}\n".encode())

    def _secret(self) -> bytes:
        """Returns the secret that the keys are encrypted under, or nothing if there is none."""
        try:
            return given_secret() or self._file.read_bytes().strip()
        except FileNotFoundError:
            return b""
        except OSError as error:
            raise StoreError(msg("key_secret_unreadable", name=FILE_NAME, cause=error.strerror)) from None

    @contextmanager
    def _database(self, replica: bool = False) -> Iterator[peewee.Database]:
        database = None
        try:
            database = open_replica_database(self._home) if replica else open_store(self._home)
            with database.connection_context():
                yield database
        except (peewee.PeeweeException, StoreError, OSError) as error:
            if database is not None and type(error) is StoreError:
                raise
            why = error.strerror if isinstance(error, OSError) else error.__context__ or error
            line = str(why).partition("\n")[0]
            raise StoreError(msg("stored_keys_unreachable", cause=line)) from None


def given_secret() -> bytes:
    return os.environb.get(VARIABLE.encode(), b"").strip()


@lru_cache(maxsize=8)
def _cipher(secret: bytes, salt: bytes) -> "AESGCM":
    from cryptography.hazmat.primitives.ciphers.aead import AESGCM

    from gateway.settings.key_derivation import derive_key  # most commands start without gevent

    return AESGCM(derive_key(secret, salt))
