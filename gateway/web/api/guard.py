"""The paths of the secret guard."""

from typing import Any

from flask import Blueprint, Response
from marshmallow import Schema, fields, validate
from msgspec import Struct

from gateway.admin import guard
from gateway.settings.guard import MAX_PATTERNS, MODES, Mode
from gateway.web.api.envelope import PREFIX, reply
from gateway.web.api.operation import about, administer, operation

blueprint = Blueprint("guard", __name__, url_prefix=f"{PREFIX}/guard")


class GuardChange(Schema):
    """The body that changes the guard's settings. A null removes one."""

    secrets = fields.String(allow_none=True, validate=validate.OneOf(MODES), metadata=about("What the guard does."))
    providers = fields.Dict(
        fields.String(),
        fields.String(allow_none=True, validate=validate.OneOf(MODES)),
        metadata=about("What it does for single providers, by name. Those that are not named stay as they are."),
    )
    patterns = fields.Dict(
        fields.String(),
        fields.String(allow_none=True),
        validate=validate.Length(max=MAX_PATTERNS),
        metadata=about("Your own regular expressions, by name. Those that are not named stay as they are."),
    )
    ignore = fields.List(fields.String(), allow_none=True, metadata=about("The built-in kinds to leave alone."))


class GuardTest(Schema):
    """The body that tries the guard."""

    text = fields.String(required=True, metadata=about("The text to search. It is not kept."))


class GuardInForce(Struct):
    """The guard's settings in force. `kinds` are the built-in kinds of secret."""

    secrets: Mode
    providers: dict[str, Mode]
    patterns: dict[str, str]
    ignore: list[str]
    kinds: list[str]


class FoundSecret(Struct):
    """Where a secret begins, and its kind."""

    line: int
    column: int
    kind: str


class GuardReport(Struct):
    """The secrets in a text."""

    found: list[FoundSecret]


@blueprint.get("")
@operation("read", result=GuardInForce, versioned=True)
def read() -> Response:
    """Read what the secret guard does."""
    return reply(administer(guard.read_guard))


@blueprint.patch("")
@operation("administer", body=GuardChange, result=GuardInForce, versioned=True)
def change(**given: Any) -> Response:
    """Set what the secret guard does, for the gateway or for single providers, or change its patterns."""
    return reply(administer(lambda here: guard.set_guard(here, given)))


@blueprint.post("/test")
@operation("administer", body=GuardTest, result=GuardReport)
def test(text: str) -> Response:
    """List the secrets that the guard finds in a text. No provider is called."""
    return reply(administer(lambda here: guard.try_guard(here, text)))
