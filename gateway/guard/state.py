"""What the guard keeps beyond one request: the installation's key, restored secrets, and what it has searched."""

import hashlib
import hmac
import logging
import os
import time
from collections.abc import Callable, Mapping
from typing import NamedTuple

import msgspec
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from gateway.guard.spellings import MAX_REMEMBERED_LENGTH, MIN_LENGTH
from gateway.guard.stand_ins import DIGITS, MARK
from gateway.guard.stretches import StretchMemo
from gateway.neutral.errors import Withheld
from gateway.settings.key_derivation import derive_key
from gateway.store.errors import StoreError
from gateway.store.state import Entry, SharedState
from gateway.store.threads import off_loop

#: The most restored secrets that are remembered for one key, and for how many seconds after their last use.
MAX_REMEMBERED, LIFETIME = 256, 30 * 86400
#: A secret's time of last use is written again only after so many seconds.
_RENEWAL = 86400
_MAX_OWNERS, _NONCE = 256, 12

#: Each remembered secret, with its kind and when it was last used.
_Remembered = dict[str, tuple[str, float]]

log = logging.getLogger(__name__)


class _Latest(NamedTuple):
    """What a worker knows of one key's secrets. It holds until `stored` changes, or the oldest of them expires."""

    entries: _Remembered
    kinds: Mapping[bytes, str]
    stored: bytes | None
    expires: float


_NOTHING = _Latest({}, {}, None, 0)


class GuardState:
    """Makes stand-ins, and remembers restored secrets in the shared state, encrypted.

    A restored secret may come back where no pattern would know it. While the shared state is out of reach, a worker
    goes by what it last read and what it has restored itself.
    """

    def __init__(self, state: SharedState, read_secret: Callable[[], bytes]) -> None:
        self.searched = StretchMemo()
        self._state = state
        self._read_secret = read_secret
        self._key = b""
        self._latest: dict[str, _Latest] = {}

    def stand_in(self, owner: str, secret: bytes) -> str:
        """The stand-in for one key's secret. Another key gets another, so it can't use the guard to test a guess."""
        return MARK + hmac.digest(self._key_for("stand-in", owner), secret, "sha256").hex()[:DIGITS]

    def seal(self, owner: str, data: bytes) -> bytes:
        """Encrypts data for one key."""
        nonce = os.urandom(_NONCE)
        return nonce + AESGCM(self._key_for("seal", owner)).encrypt(nonce, data, None)

    def unseal(self, owner: str, sealed: bytes) -> bytes | None:
        """Decrypts what `seal` gave. It is None if the installation's secret has changed since."""
        try:
            return AESGCM(self._key_for("seal", owner)).decrypt(sealed[:_NONCE], sealed[_NONCE:], None)
        except (InvalidTag, ValueError):
            return None

    def remembered(self, owner: str) -> tuple[Mapping[bytes, str], bool]:
        """The secrets that were restored for a key, with their kinds, and whether none can be missing."""
        self.load_key()
        try:
            stored, is_read = self._state.get([_name(owner)]).get(_name(owner)), True
        except StoreError as error:
            log.error("The secret guard could not read what it has restored: %s", error)
            stored, is_read = None, False
        latest = self._latest.get(owner)
        if not (latest and latest.stored == stored and time.time() < latest.expires):
            latest = self._merge(owner, stored)
        return latest.kinds, is_read and len(latest.kinds) < MAX_REMEMBERED

    def remember(self, owner: str, secrets: Mapping[str, str]) -> None:
        """Notes secrets, with their kinds, that a key's client has been given."""
        now, latest = time.time(), self._latest.get(owner, _NOTHING).entries
        due = [one for one in secrets if latest.get(one, ("", 0))[1] < now - _RENEWAL]
        new = {one: (secrets[one], now) for one in due if MIN_LENGTH <= len(one.encode()) <= MAX_REMEMBERED_LENGTH}
        if not new:
            return
        self._merge(owner, None, new)

        def change(found: Mapping[str, bytes]) -> tuple[Mapping[str, Entry], None]:
            merged = self._merge(owner, found.get(_name(owner)), new).entries
            return {_name(owner): (self.seal(owner, msgspec.json.encode(merged)), LIFETIME)}, None

        try:
            self._state.update([_name(owner)], change)
        except StoreError as error:
            log.error("The secret guard could not note what it has restored: %s", error)

    def load_key(self) -> bytes:
        """The installation's key, which is derived from its secret on first need."""
        if not self._key:
            try:
                self._key = off_loop(lambda: derive_key(self._read_secret(), b"gatewayctl guard"))
            except (StoreError, OSError) as error:
                why = error.strerror if isinstance(error, OSError) else error
                refusal = Withheld("guard", f"nothing is sent, as the guard has no secret. {why}", "guard_unavailable")
                refusal.status = 503
                raise refusal from None
        return self._key

    def _key_for(self, purpose: str, owner: str) -> bytes:
        return hmac.digest(self.load_key(), f"{purpose} {owner}".encode(), "sha256")

    def _merge(self, owner: str, stored: bytes | None, new: _Remembered | None = None) -> _Latest:
        """The newest of what is stored, of what this worker knows, and of what is new."""
        data = stored and self.unseal(owner, stored)
        shared = msgspec.json.decode(data, type=_Remembered) if data else {}
        own = self._latest.get(owner, _NOTHING).entries | (new or {})
        by_age = sorted([*shared.items(), *own.items()], key=lambda one: one[1][1])
        newest = sorted(dict(by_age).items(), key=lambda one: one[1][1])[-MAX_REMEMBERED:]
        entries = {secret: entry for secret, entry in newest if entry[1] > time.time() - LIFETIME}
        kinds = {secret.encode(): kind for secret, (kind, _) in entries.items()}
        merged = _Latest(entries, kinds, stored, min((used for _, used in entries.values()), default=0) + LIFETIME)
        self._latest.pop(owner, None)
        if entries:
            if len(self._latest) >= _MAX_OWNERS:
                self._latest.pop(next(iter(self._latest)), None)
            self._latest[owner] = merged
        return merged


def _name(owner: str) -> str:
    return f"guard:{hashlib.sha256(owner.encode()).hexdigest()[:32]}"
