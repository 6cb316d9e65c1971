"""Says whose key a request carries."""

import hmac
import time
from collections.abc import Callable

from gateway.access.auth_throttle import FailedAuthThrottle
from gateway.access.caller import OWNER, Caller, forbidden
from gateway.access.keyring import ClientKey, Keyring, KeyringUnavailable
from gateway.access.keys import OwnerKey, is_agents_key, key_digest
from gateway.neutral.errors import GatewayError
from gateway.text import msg


class Authenticator:
    """Identifies the caller of a key: the owner's, or a client key.

    Only digests are compared, so that neither a key's content nor its length shows in the timing.
    """

    def __init__(self, owner_key: OwnerKey, keyring: Keyring, throttle: FailedAuthThrottle) -> None:
        self._owner_key = owner_key
        self._keyring = keyring
        self._throttle = throttle
        self._version: object = object()
        self._owner = ""

    def identify(self, key: str | None, address: Callable[[], str], is_direct: bool = False) -> Caller:
        """Returns the key's caller, or raises GatewayError. `address` is called only where keys are being guessed.

        `is_direct` says that the request came through no proxy, and so may be from the owner's own machine.
        """
        if not key:
            raise _unauthorized(
                f"No key was sent. Send yours as x-api-key or a Bearer token. {self._source(is_direct)}"
            )
        if (version := self._owner_key.version()) != self._version:
            self._version, self._owner = version, key_digest(self._owner_key.read())
        digest = key_digest(key)
        caller = OWNER if hmac.compare_digest(digest, self._owner) else self._client(digest, address, is_direct)
        if self._throttle.has_suspects():
            self._throttle.note_valid_key(address(), digest)
        return caller

    def is_client_key(self, key: str) -> bool:
        """Says whether a secret is a client key's, even one that no longer works. Raises a 503 if that is unknown."""
        try:
            return self._keyring.find(key_digest(key)) is not None
        except KeyringUnavailable:
            raise _unavailable() from None

    def person(self, user_id: str) -> Caller | None:
        """Returns the caller of a signed-in person, or None if they are unknown, disabled or no longer admitted."""
        return self._keyring.person(user_id)

    def recheck(self, caller: Caller) -> Caller:
        """Returns the present terms of a key or a signed-in person, for work that outlasts its request.

        Raises GatewayError.
        """
        tags = caller.tags
        if caller.id == OWNER.id:
            pass
        elif found := self._keyring.with_id(caller.id):
            caller = _valid(found)
        elif person := self.person(caller.id):
            caller = person
        elif user := self._keyring.user(caller.id):
            if user.disabled_at is not None:
                raise _unauthorized(msg("caller_disabled", name=user.name))
            raise _unauthorized(msg("caller_must_sign_in", name=user.name))
        else:
            raise _unauthorized(msg("key_removed_by_restore", name=caller.name))
        caller.require("relay")
        return caller.tagged(tags)

    def recheck_secret(self, key_id: str, digest: str) -> Caller:
        """As `recheck`, for a token that stands for one secret of a key, and so must end when the key is rotated."""
        caller, found = self.recheck(Caller("", id=key_id)), self._keyring.with_id(key_id)
        if not hmac.compare_digest(digest, found.digest if found else key_digest(self._owner_key.read())):
            raise _unauthorized(msg("key_was_rotated", name=caller.name))
        return caller

    def _source(self, is_direct: bool) -> str:
        """Says where to get a key. Only the lone user of a gateway is told of the owner's."""
        if self._keyring.has_people():
            return "To get a key, run gatewayctl login, or ask the gateway's administrator."
        if is_direct and all(map(is_agents_key, self._keyring.unrevoked_names())):
            return "If the gateway is yours, gatewayctl token prints its key."
        return "Ask the gateway's administrator for a key."

    def _client(self, digest: str, address: Callable[[], str], is_direct: bool) -> Caller:
        """Looks a client key up. One that can't be checked gets a 503, since a client gives up at a 401."""
        try:
            if found := self._keyring.find(digest):
                return _valid(found)
            refusal = _unauthorized(
                f"This is not a key of the gateway. It may be mistyped, or have been rotated. {self._source(is_direct)}"
            )
        except KeyringUnavailable:
            refusal = _unavailable()
        self._throttle.note_wrong_key(address(), digest)
        raise refusal


def _valid(key: ClientKey) -> Caller:
    """Returns the key's caller, or raises the cause for which the key does not work."""
    now = time.time()
    if (status := key.status(now)) == "active":
        return key.caller
    title, user = msg("title_of_key", name=key.caller.name), key.caller.user
    if status == "revoked":
        raise _unauthorized(msg("key_was_revoked", what=title))
    if status == "disabled":
        raise _unauthorized(msg("key_user_disabled", what=title, user=user))
    if status == "suspended":
        why = msg("key_was_suspended", what=title, term=key.emptied_term, same=key.emptied_term, user=user)
        raise forbidden(why, "key_suspended")
    if key.has_expired(now):
        raise _unauthorized(msg("key_has_expired", what=title))
    raise _unauthorized(msg("key_has_lapsed", what=title, user=user))


def _unavailable() -> GatewayError:
    message = msg("key_unchecked")
    return GatewayError(503, message, headers={"retry-after": "2"})


def _unauthorized(message: str) -> GatewayError:
    return GatewayError(401, message, code="invalid_api_key")
