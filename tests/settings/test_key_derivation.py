"""Requests that need an encryption key at the same moment share one derivation, since each takes 16 MiB."""

import hashlib
import os
import threading
from concurrent.futures import ThreadPoolExecutor

import gevent
import pytest

from gateway.guard.state import GuardState
from gateway.settings.home import Home
from gateway.settings.secrets import VARIABLE, Secrets
from gateway.store.state import SqliteState

CALLERS = 4


@pytest.fixture
def derivations(monkeypatch):
    """The salt of each call of scrypt."""
    salts, scrypt = [], hashlib.scrypt
    monkeypatch.setattr(hashlib, "scrypt", lambda secret, **how: salts.append(how["salt"]) or scrypt(secret, **how))
    return salts


def test_the_first_requests_derive_the_guards_key_once(tmp_path, derivations):
    secret, together = os.urandom(16), threading.Barrier(CALLERS, timeout=30)

    def read_secret():
        together.wait()
        return secret

    state = GuardState(SqliteState(tmp_path / "state.db"), read_secret)
    requests = [gevent.spawn(state.stand_in, "key", b"a secret") for _ in range(CALLERS)]

    assert (len({one.get() for one in requests}), len(derivations)) == (1, 1)


def test_threads_derive_the_cipher_of_stored_secrets_once(tmp_path, monkeypatch, derivations):
    monkeypatch.setenv(VARIABLE, os.urandom(16).hex())
    secrets, together = Secrets(Home(tmp_path)), threading.Barrier(CALLERS, timeout=30)

    def seal(text):
        together.wait()
        return secrets.seal(text, "label")

    with ThreadPoolExecutor(CALLERS) as pool:
        sealed = list(pool.map(seal, ["text"] * CALLERS))

    assert ({secrets.unseal(one, "label") for one in sealed}, len(derivations)) == ({"text"}, 1)
