"""The chat dialect's web search: `web_search_options`, or a tool of that type as some providers have it."""

from collections.abc import Iterator, Sequence

from gateway.dialects.chat.reasoning import write_thoughts
from gateway.dialects.chat.write import ChatWriter
from gateway.dialects.fields import maybe
from gateway.dialects.search import (
    BlocklessForm,
    HistoryTurn,
    SearchCall,
    Step,
    read_location,
    tables_in,
    unused_settings,
)
from gateway.neutral.degradations import Degradations
from gateway.neutral.events import Finish, Refusal, Reply, ReplyPart
from gateway.neutral.parts import Json, Reasoning, Text, ToolCall
from gateway.neutral.request import Tool
from gateway.neutral.search import SearchOffer
from gateway.neutral.target import Target
from gateway.neutral.usage import Usage

_OPTIONS = "web_search_options"


class ChatSearch(BlocklessForm):
    """Web search in a Chat Completions request."""

    history = "messages"

    def is_offered(self, body: Json) -> bool:
        return body.get(_OPTIONS) is not None or any(map(_is_search, tables_in(body.get("tools"))))

    def read_offer(self, body: Json) -> SearchOffer:
        options = maybe(body, _OPTIONS, dict) or next(filter(_is_search, body.get("tools") or ()), {})
        unused = unused_settings(options, {"type", "user_location"})
        return SearchOffer(location=read_location(options, _OPTIONS), unused=unused)

    def other_tools(self, body: Json) -> set[str]:
        older = {str(function.get("name")) for function in tables_in(body.get("functions"))}
        return older | {_name(tool) for tool in tables_in(body.get("tools")) if not _is_search(tool)}

    def offer_function(self, body: Json, function: Tool, step: Step) -> None:
        """A choice among the client's own functions still has to be met after a search, so it stays."""
        body.pop(_OPTIONS, None)
        _functions_as_tools(body)
        others = [tool for tool in body.get("tools") or () if not _is_search(tool)]
        declared = {"name": function.name, "description": function.description, "parameters": function.schema}
        body["tools"] = others if others and step == "last" else [*others, {"type": "function", "function": declared}]
        if step == "last" and not others:
            body["tool_choice"] = "none"
        elif step != "first" and body.get("tool_choice") and (not others or _is_search(body["tool_choice"])):
            body["tool_choice"] = "auto"
        elif _is_search(body.get("tool_choice")):
            body["tool_choice"] = {"type": "function", "function": {"name": function.name}}

    def read_turns(self, body: Json) -> Iterator[HistoryTurn]:
        for message in body["messages"]:
            role = message.get("role")
            calls = [(call.get("id"), _name(call)) for call in tables_in(message.get("tool_calls"))]
            yield HistoryTurn(
                role == "assistant", _text(message) if role in ("user", "assistant") else "", calls, [message]
            )

    def write_turn(self, parts: list[ReplyPart], target: Target) -> Json:
        """A provider of this dialect gets its thoughts back in its own form, for which a reply has no room."""
        thoughts = [part for part in parts if isinstance(part, Reasoning)] if target.dialect == "chat" else []
        kinds = (Text, Refusal, ToolCall) if thoughts else (Text, Refusal, ToolCall, Reasoning)
        reply = Reply([part for part in parts if isinstance(part, kinds)], Finish("end", Usage()))
        message: Json = ChatWriter({}, "").encode_reply(reply)["choices"][0]["message"]
        if not message["refusal"]:
            del message["refusal"]
        if thoughts:
            write_thoughts(message, thoughts, target, Degradations())
        return message

    def write_results(self, searches: Sequence[SearchCall]) -> list[Json]:
        return [{"role": "tool", "tool_call_id": search.call.id, "content": search.output} for search in searches]


def _functions_as_tools(body: Json) -> None:
    """No provider takes the older `functions` beside tools. The client is still answered in its own form."""
    if not (functions := tables_in(body.get("functions"))):
        return
    del body["functions"]
    body["tools"] = [*(body.get("tools") or ()), *({"type": "function", "function": one} for one in functions)]
    if choice := body.pop("function_call", None):
        body.setdefault("tool_choice", {"type": "function", "function": choice} if isinstance(choice, dict) else choice)


def _is_search(tool: object) -> bool:
    return type(tool) is dict and (kind := tool.get("type")) != "function" and "web_search" in str(kind)


def _name(tool: Json) -> str:
    inner = tool.get("function") or tool.get("custom")
    return str(inner.get("name") if isinstance(inner, dict) else tool.get("type"))


def _text(message: Json) -> str:
    content = message.get("content")
    return content if isinstance(content, str) else "".join([str(part.get("text", "")) for part in tables_in(content)])
