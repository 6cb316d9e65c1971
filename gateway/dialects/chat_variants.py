"""The bodies that clients such as Cursor post to the chat dialect's path, though they are not wholly of that dialect.

No provider takes one as it is, so each is converted for every target. The answer is a chat answer.
"""

from dataclasses import replace
from functools import partial

from gateway.dialects.chat import CLIENT_DIALECT as CHAT
from gateway.dialects.chat.borrowed import borrows_forms, in_own_forms
from gateway.dialects.chat.parse import ChatRequest
from gateway.dialects.chat.write import ChatWriter
from gateway.dialects.dialect import ClientDialect
from gateway.dialects.fields import maybe
from gateway.dialects.responses import CLIENT_DIALECT as RESPONSES
from gateway.neutral.parts import Json


class AnyChatRequest(ChatRequest):
    """Checks the outer fields of a chat request, or of a Responses request in its place."""

    def check(self, body: Json) -> None:
        if _is_responses_body(body):
            RESPONSES.envelope.check(body)
            maybe(body, "stream_options", dict)
        else:
            super().check(body)


def variant_forms(body: Json) -> list[str]:
    """The ways in which a checked body is not of the chat dialect."""
    return ["responses"] if _is_responses_body(body) else ["borrowed"] if borrows_forms(body) else []


def read_variant(body: Json, user_agent: str) -> tuple[ClientDialect, Json]:
    """The dialect in which to read and answer a checked body, and the body to read, which may be a rewritten copy."""
    if _is_responses_body(body):
        dialect = replace(RESPONSES, has_state_slot=False, call_id=CHAT.call_id)
    elif borrows_forms(body):
        dialect, body = CHAT, in_own_forms(body)
    else:
        return CHAT, body
    # Both envelopes are written, so that Cursor also works behind a proxy that hides its name.
    envelopes = ("function", "custom") if user_agent.lower().startswith("cursor") else ("custom", "function")
    return replace(dialect, passes_through=False, writer=partial(ChatWriter, envelopes=envelopes)), body


def _is_responses_body(body: Json) -> bool:
    return "input" in body and not body.get("messages")
