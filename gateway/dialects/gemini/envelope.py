"""The outer fields of generateContent and countTokens requests. The model, and whether to stream, are in the URL."""

from gateway.dialects.envelope import Envelope, Typed
from gateway.dialects.fields import maybe, objects
from gateway.dialects.gemini.field_names import camel, child
from gateway.neutral.errors import bad_field
from gateway.neutral.parts import Json
from gateway.text import msg


def to_request(body: Json) -> Json:
    return child(body, "generateContentRequest") or body


def from_request(body: Json, model: str) -> Json:
    if body.keys() == {"contents"}:
        return body
    return {"generateContentRequest": {**body, "model": f"models/{model.removeprefix('models/')}"}}


class GenerateContentRequest(Envelope):
    """Checks the outer fields of a generateContent request."""

    contents = Typed("array", "object", required=True, about="The conversation so far.")
    systemInstruction = Typed("object", about="The system prompt.")
    tools = Typed("array", "object", about="The functions that the model may call, and tools that the provider runs.")
    toolConfig = Typed("object", about="Whether the model must call a function, and which.")
    generationConfig = Typed("object", about="The output limit, sampling, thinking, and a schema for the answer.")

    def check(self, body: Json) -> None:
        super().check(camel(body))
        if not body["contents"]:
            raise bad_field("contents", msg("field_no_turn"))
        single = isinstance(body["contents"], dict)
        for content, where in [(body["contents"], "contents")] if single else objects(body, "contents"):
            maybe(content, "role", str, where)
            if content.get("parts") is not None and type(content["parts"]) not in (list, dict):
                raise bad_field(f"{where}.parts", msg("field_not_array"))


class GeminiCountTokensRequest(GenerateContentRequest):
    """Checks a countTokens request, in either of its forms."""

    contents = Typed("array", "object", about="The turns to count.")
    generateContentRequest = Typed("object", about="A whole request to count, in place of the other fields.")

    def check(self, body: Json) -> None:
        maybe(camel(body), "generateContentRequest", dict)
        request = to_request(body)
        if request.get("contents") is None:
            raise bad_field("contents", "is required, alone or inside generateContentRequest.")
        super().check(request)
