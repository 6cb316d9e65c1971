"""Words the native API's messages in its own fields and routes, and any API's errors for who is asking."""

from functools import cache

import msgspec
from flask import request

from gateway.access.keys import is_agents_key
from gateway.dialects.wire import encode
from gateway.text import Translatable
from gateway.web.console.language import translate_with
from gateway.web.context import http_context
from gateway.web.wording import rewordings

#: A reply with none of these names no command, option or file of settings, and need not be searched for messages.
_SIGNS_OF_A_TERMINAL = (b"gatewayctl ", b" --", b"gateway.toml")


def worded_for_api(message: str) -> str:
    """Rewords a message for the native API. A command that acts on a remote gateway is still told of commands."""
    if request.headers.get("X-Gateway-Wording") == "commands":
        return worded_for_caller(message)
    return _worded(message, ("api", "member") if _is_member() else ("api",))


def worded_for_caller(message: str) -> str:
    """Replaces advice that only an administrator can follow, unless the caller is one."""
    return _worded(message, ("member",)) if _is_member() else message


def _is_member() -> bool:
    """Says whether the caller can't change the gateway. The agents that its owner connected speak to the owner."""
    caller = http_context().caller
    return caller is not None and not caller.may("administer") and bool(caller.user or not is_agents_key(caller.name))


def _worded(message: str, doors: tuple[str, ...]) -> str:
    return translate_with(message, _texts(doors)) if isinstance(message, Translatable) else message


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
def _texts(doors: tuple[str, ...]) -> dict[str, str]:
    """Returns the wordings for these doors, of which a later one prevails."""
    return {message_id: ways[door] for door in doors for message_id, ways in rewordings().items() if door in ways}
