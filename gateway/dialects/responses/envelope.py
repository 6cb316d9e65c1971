"""The outer fields of a Responses request."""

from gateway.dialects.envelope import Envelope, Typed
from gateway.neutral.errors import bad_field
from gateway.neutral.parts import Json
from gateway.text import msg

_OTHER_SOURCES = ("previous_response_id", "conversation", "prompt")


class InputTokensRequest(Envelope):
    """Checks the outer fields of a request to count input tokens."""

    model = Typed("string", about="A routed name, or provider:model. Without one, the default answers.")
    input = Typed("string", "array", about="One user message, or the items of the conversation so far.")
    instructions = Typed("string", about="The system prompt.")
    previous_response_id = Typed("string", about="A stored response that this request continues.")
    conversation = Typed("string", "object", about="A conversation that this request continues and is added to.")
    tools = Typed("array", about="The tools that the model may call.")
    tool_choice = Typed("string", "object", about="Whether the model must call a tool, and which.")
    parallel_tool_calls = Typed("boolean", about="Whether one turn may hold several calls.")
    reasoning = Typed("object", about="How hard the model reasons, and whether it gives a summary.")
    text = Typed("object", about="The answer's format and verbosity.")

    def check(self, body: Json) -> None:
        super().check(body)
        items = body.get("input")
        if items in (None, []) and not any(body.get(name) for name in _OTHER_SOURCES):
            raise bad_field("input", msg("field_required") if items is None else msg("field_no_item"))
        for index, item in enumerate(items if isinstance(items, list) else ()):
            if type(item) is not dict:
                raise bad_field(f"input[{index}]", msg("field_not_object"))
            if (kind := item.get("type")) is not None and type(kind) is not str:
                raise bad_field(f"input[{index}].type", msg("field_not_string"))


class ResponsesRequest(InputTokensRequest):
    """Checks the outer fields of a Responses request."""

    stream = Typed("boolean", about="Answer with server-sent events.")
    store = Typed("boolean", about="Keep the response, so that a later request can continue it.")
    background = Typed("boolean", about="Go on without the client, who can retrieve, cancel or stream it again.")
    include = Typed("array", about="Optional parts of the output to return.")
    max_output_tokens = Typed("integer", minimum=1, about="The output limit; brought within the model's own.")
    temperature = Typed("number", about="Sampling temperature.")
    top_p = Typed("number", about="Nucleus sampling.")
    metadata = Typed("object", about="Labels that the response repeats.")
    prompt_cache_key = Typed("string", about="Names the conversation, so that its turns reach the same cache.")


def items_of(body: Json) -> list[Json]:
    """The input items of a checked body; none if its input is a plain string."""
    items = body.get("input")
    return items if isinstance(items, list) else []
