"""Decisions about tools and output formats that every builder shares."""

from gateway.dialects.schemas import is_exhaustive
from gateway.dialects.spans import field_spans
from gateway.dialects.wire import decode_object, to_text
from gateway.neutral.degradations import Degradations
from gateway.neutral.errors import Unconvertible
from gateway.neutral.parts import Json, Text, ToolCall
from gateway.neutral.request import HostedTool, OutputFormat, Request, Tool, ToolChoice
from gateway.text import msg

#: The `caller` of a call that the model made itself, and not through a program.
DIRECT_CALLER: Json = {"type": "direct"}
NO_PARAMETERS: Json = {"type": "object", "properties": {}}


def choose_search(request: Request, can_search: bool, degradations: Degradations) -> HostedTool | None:
    """The web search to map to the target's own. Other hosted tools are dropped, unless that would leave no tool."""
    search = next((tool for tool in request.hosted_tools if tool.kind == "web_search" and can_search), None)
    for tool in request.hosted_tools:
        if tool is not search:
            if not request.tools and not search:
                raise _lone_tool(tool.kind)
            degradations.drop(f"tools.{tool.kind}")
    return search


def _lone_tool(kind: str) -> Unconvertible:
    """The refusal of a request whose only tool is one of the provider's that the target lacks."""
    why = msg("lone_tool_not_run", kind=kind)
    if kind.endswith("web_search"):
        why += " " + msg("gateway_can_search")
    return Unconvertible("tools", why)


def choose_functions(request: Request, degradations: Degradations) -> tuple[list[Tool], ToolChoice | None]:
    """The functions to offer and a choice with at most one name, for a dialect that can't limit it to several."""
    tools, choice = request.tools, request.tool_choice
    if choice is None:
        return tools, None
    named = [tool for tool in tools if tool.name in choice.names]
    if not tools or (choice.names and not named):
        if choice.mode == "required":
            degradations.drop("tool_choice")
        return tools, None
    if len(named) == 1 and choice.mode == "required":
        return tools, ToolChoice("required", [named[0].name])
    if 0 < len(named) < len(tools):  # which changes the prompt's prefix
        degradations.repair("allowed_tools_as_list")
    return named or tools, ToolChoice(choice.mode)


def arguments_of(call: ToolCall, degradations: Degradations) -> Json:
    """A past call's arguments as an object. Broken ones are wrapped, or they would be refused on every later turn."""
    arguments = decode_object(call.arguments) if call.arguments.strip() else {}
    if arguments is None:
        degradations.repair("tool_arguments")
        return {"invalid_json": call.arguments}
    return arguments


def arguments_text(call: ToolCall, degradations: Degradations) -> str:
    """As `arguments_of`, for a dialect that takes JSON text: valid arguments keep their exact spelling."""
    is_valid = field_spans(call.arguments) or decode_object(call.arguments) is not None  # the first builds no values
    return call.arguments if is_valid else to_text(arguments_of(call, degradations))


def is_strict(schema: Json, asked: bool | None, field: str, degradations: Degradations) -> bool:
    """Whether to ask for OpenAI's strict mode. Fitting a schema to it would require what is optional."""
    if asked and not is_exhaustive(schema):
        degradations.drop(field)
        return False
    return bool(asked)


def format_instruction(output: OutputFormat, degradations: Degradations) -> Text:
    """Asks in words for JSON that the target can't be made to produce."""
    degradations.repair("output_format_as_instruction")
    shape = f" It must follow this JSON Schema: {to_text(output.schema)}" if output.schema else ""
    kind = "object" if not output.schema or output.schema.get("type") == "object" else "value"
    return Text(f"Your final answer must be one JSON {kind}, with no other text and no code fence.{shape}")
