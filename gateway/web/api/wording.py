"""Words the native API's messages in its own fields and routes, in errors and in results alike."""

from functools import cache

import msgspec
from flask import request

from gateway.dialects.wire import encode
from gateway.text import Translatable
from gateway.web.console.language import translate_with
from gateway.web.wording import rewordings

#: A reply with none of these names no command, option or file of settings, and need not be searched for messages.
_SIGNS_OF_A_TERMINAL = (b"gatewayctl ", b" --", b"gateway.toml")


def worded_for_api(message: str) -> str:
    """Rewords a message, unless the request comes from a command that acts on a remote gateway."""
    if not isinstance(message, Translatable) or request.headers.get("X-Gateway-Wording") == "commands":
        return message
    return translate_with(message, _texts())


def encode_worded(body: object) -> bytes:
    """Returns a reply's JSON, with each message in it reworded. Other text, such as a user's, stays as it is."""
    encoded = encode(body)
    return encode(_reworded(body)) if any(sign in encoded for sign in _SIGNS_OF_A_TERMINAL) else encoded


def _reworded(value: object) -> object:
    match value:
        case Translatable():
            return worded_for_api(value)
        case dict():
            return {name: _reworded(inner) for name, inner in value.items()}
        case list() | tuple():
            return [_reworded(inner) for inner in value]
        case msgspec.Struct():
            fields = msgspec.structs.asdict(value)
            changed = {name: new for name, old in fields.items() if (new := _reworded(old)) != old}
            return msgspec.structs.replace(value, **changed) if changed else value
    return value


@cache
def _texts() -> dict[str, str]:
    return {message_id: ways["api"] for message_id, ways in rewordings().items() if "api" in ways}
