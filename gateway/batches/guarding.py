"""Masks the secrets in a batch's requests, and restores each in the result of the request that held it."""

import zlib
from collections.abc import Callable

import msgspec

from gateway.access.caller import Caller
from gateway.dialects.wire import decode, decode_object, encode
from gateway.guard.masking import Guard
from gateway.guard.stand_ins import MARK, Restorer
from gateway.neutral.errors import GatewayError
from gateway.neutral.parts import Json
from gateway.relay.guarding import new_guard
from gateway.relay.services import Services
from gateway.settings.document import Settings
from gateway.settings.guard import Mode
from gateway.settings.providers import Provider

#: The most bytes that a batch's secrets may take in the store, once they are compressed.
MAX_SEALED_BYTES = 1 << 20


class _Held(msgspec.Struct):
    #: Each secret with its kind, by its stand-in.
    secrets: dict[str, tuple[str, str]] = {}
    #: The stand-ins in each request, by its `custom_id`.
    requests: dict[str, list[str]] = {}


class BatchGuard:
    """Guards the requests of one batch. Results come days later, so the secrets are kept with it, encrypted."""

    def __init__(self, settings: Settings, services: Services, caller: Caller) -> None:
        self.guard: Guard = new_guard(settings, services, caller)
        self._state = services.guard_state()
        self._owner = caller.id
        self._held = _Held()

    def protect(self, custom_id: str, body: Json, mode: Mode, provider: Provider) -> Json:
        """One request's body as it may leave."""
        guard, data = self.guard, encode(body)
        guard.held.clear()
        masked = guard.protect(data, mode, encode(provider.body))
        if not guard.held:
            return body
        self._held.requests[custom_id] = list(guard.held)
        self._held.secrets |= {one: (secret, guard.kind_of(secret)) for one, secret in guard.held.items()}
        protected: Json = decode(masked)
        return protected

    def seal(self) -> bytes:
        """What `result_restorer` needs. It is empty if nothing was masked."""
        if not self._held.secrets:
            return b""
        if len(data := zlib.compress(encode(self._held), 1)) > MAX_SEALED_BYTES:
            raise GatewayError(413, "The batch holds too many secrets to keep. Split it.", code="batch_too_large")
        return self._state.seal(self._owner, data)


def result_restorer(sealed: bytes, owner: str, services: Services) -> Callable[[bytes], bytes]:
    """The function that restores one line of a batch's results."""
    guard_state = services.guard_state()
    data = guard_state.unseal(owner, sealed)
    held = msgspec.json.decode(zlib.decompress(data), type=_Held) if data else _Held()

    def remember(stand_ins: list[str]) -> None:
        guard_state.remember(owner, dict(held.secrets[one] for one in stand_ins))

    def restore(line: bytes) -> bytes:
        if MARK.encode() not in line:
            return line
        custom_id = (decode_object(line.decode(errors="replace")) or {}).get("custom_id")
        secrets = {one: held.secrets[one][0] for one in held.requests.get(str(custom_id), ())}
        return Restorer(secrets, remember).data(line)

    return restore
