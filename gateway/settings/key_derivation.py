"""Derives encryption keys from the installation's secret."""

import hashlib
from functools import lru_cache

from gevent.monkey import get_original

#: A lock between real threads. Nothing switches greenlets while it is held.
_deriving = get_original("_thread", "allocate_lock")()


def derive_key(secret: bytes, salt: bytes) -> bytes:
    """A key of 32 bytes, by scrypt, since the secret may be a phrase that somebody chose. It blocks.

    Callers that come together share one derivation. Each takes 16 MiB, which glibc may then keep for its thread.
    """
    with _deriving:
        return _scrypt(secret, salt)


@lru_cache(maxsize=8)
def _scrypt(secret: bytes, salt: bytes) -> bytes:
    return hashlib.scrypt(secret, salt=salt, n=2**14, r=8, p=1, dklen=32)
