"""Puts the secret guard before each way out of the relay. While it is off, none of its code is loaded."""

from collections.abc import Callable, Collection
from dataclasses import replace
from typing import TYPE_CHECKING

from gateway.access.caller import Caller
from gateway.dialects.wire import encode
from gateway.neutral.parts import Json
from gateway.relay.context import RelayContext
from gateway.relay.request import RelayRequest
from gateway.relay.services import Services
from gateway.relay.uploads import PIECE, FormBody, UploadedFile
from gateway.relay.yielding import give_way
from gateway.settings.document import Settings
from gateway.settings.guard import Mode
from gateway.settings.providers import Provider

if TYPE_CHECKING:
    from gateway.guard.masking import Guard


def guard_mode(settings: Settings, caller: Caller, provider: Provider | None) -> Mode:
    """What the guard does with a caller's requests to a provider, or with None to a search engine."""
    return settings.guard.mode_for(provider.guard if provider else None, caller.guard)


def new_guard(settings: Settings, services: Services, caller: Caller) -> "Guard":
    """A guard that holds no secret yet. Signed reasoning is trusted unless some provider is sent real secrets."""
    from gateway.guard.masking import Guard

    trusts_signed = all(guard_mode(settings, caller, one) != "off" for one in settings.declared.values())
    memo_bytes = settings.server.conversation_memo_bytes // 2
    return Guard(settings.guard, services.guard_state(), caller.id, give_way, trusts_signed, memo_bytes)


def body_guard(request: RelayRequest, context: RelayContext, provider: Provider) -> Callable[[bytes], bytes] | None:
    """The function that makes a finished body fit to leave for a provider, or None if that is not guarded."""
    if (mode := guard_mode(context.settings, request.caller, provider)) == "off":
        return None
    body = request.body

    def protect(data: bytes) -> bytes:
        guard = _guard_of(context)
        data = guard.protect_request(data, mode, body.data, encode(provider.body))
        guard.report(context.root.recorder.degradations)
        return data

    return protect


def guard_text(text: str, place: str, context: RelayContext, provider: Provider | None = None) -> str:
    """A text as it may leave for a provider, or with None for a search engine. `place` names it in a refusal."""
    if (mode := guard_mode(context.settings, context.source.caller, provider)) == "off":
        return text
    guard = _guard_of(context)
    text = guard.protect_text(text, mode, place)
    guard.report(context.root.recorder.degradations)
    return text


def check_tool_arguments(arguments: Json, context: RelayContext) -> None:
    """Refuses a secret in a tool's arguments under `block`. Under `mask`, a tool needs the real one."""
    if guard_mode(context.settings, context.source.caller, None) == "block":
        _guard_of(context).protect(encode({"arguments": arguments}), "block")


def secrets_in(value: object, context: RelayContext) -> list[str]:
    """The secrets in decoded JSON, or none while the caller is not guarded."""
    if guard_mode(context.settings, context.source.caller, None) == "off":
        return []
    guard = _guard_of(context)
    guard.protect(encode(value), "mask")
    return list(guard.held.values())


def recall_secrets(stand_ins: Collection[str], request: RelayRequest, context: RelayContext) -> bool:
    """Has the guard hold a request's secrets, though no call is made. Says whether they have all these stand-ins."""
    if not stand_ins:
        return True
    guard = _guard_of(context)
    guard.protect(encode(request.body.peek()), "mask")
    return all(one in guard.held for one in stand_ins)


def guard_form(request: RelayRequest, context: RelayContext, provider: Provider) -> RelayRequest:
    """The request with the fields of its form, if it is one, as they may leave for a provider."""
    if not isinstance(body := request.body, FormBody):
        return request
    fields = [
        (name, value if name == "model" else guard_text(value, name, context, provider))
        for name, value in body.form.fields
    ]
    return request if fields == body.form.fields else replace(request, body=FormBody(body.form._replace(fields=fields)))


def guard_upload(
    file: UploadedFile, provider: Provider | None, caller: Caller, settings: Settings, services: Services
) -> None:
    """Overwrites the secrets in an uploaded text file with asterisks, or refuses it. Its length stays the same."""
    if (mode := guard_mode(settings, caller, provider)) == "off":
        return
    from gateway.guard.shapes import MAX_KEY_BYTES
    from gateway.guard.text_files import HEAD, encoding_of

    if not (encoding := encoding_of(file.read(0, HEAD))):
        return
    guard, before = new_guard(settings, services, caller), b""
    for offset in range(0, file.size, PIECE):  # each piece is read with the original bytes on both sides of it
        ahead = file.read(offset, PIECE + MAX_KEY_BYTES)
        blanked = guard.blank_out(before + ahead, encoding, mode, file.field)[len(before) :][:PIECE]
        if not ahead.startswith(blanked):
            file.spool.overwrite(file.start + offset, blanked)
        before = ahead[:PIECE][-MAX_KEY_BYTES:]


def _guard_of(context: RelayContext) -> "Guard":
    """One guard serves a request and all its subrequests."""
    root = context.root
    if root.guard is None:
        root.guard = new_guard(root.settings, root.services, root.source.caller)
    return root.guard
