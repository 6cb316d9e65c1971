"""Requests that need an encryption key at the same moment share one derivation, since each takes 16 MiB."""

import hashlib
import os
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from gateway.settings.home import Home
from gateway.settings.secrets import VARIABLE, Secrets

CALLERS = 4


@pytest.fixture
def derivations(monkeypatch):
    """The salt of each call of scrypt."""
    salts, scrypt = [], hashlib.scrypt
    monkeypatch.setattr(hashlib, "scrypt", lambda secret, **how: salts.append(how["salt"]) or scrypt(secret, **how))
    return salts


def test_threads_derive_the_cipher_of_stored_secrets_once(tmp_path, monkeypatch, derivations):
    monkeypatch.setenv(VARIABLE, os.urandom(16).hex())
    secrets, together = Secrets(Home(tmp_path)), threading.Barrier(CALLERS, timeout=30)

    def seal(text):
        together.wait()
        return secrets.seal(text, "label")

    with ThreadPoolExecutor(CALLERS) as pool:
        sealed = list(pool.map(seal, ["text"] * CALLERS))

    assert ({secrets.unseal(one, "label") for one in sealed}, len(derivations)) == ({"text"}, 1)
