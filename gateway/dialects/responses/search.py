"""The responses dialect's web search: the tool `web_search`, and its items in a history."""

from collections.abc import Sequence

from gateway.dialects.fields import maybe, strings
from gateway.dialects.responses.envelope import items_of
from gateway.dialects.responses.item_ids import SEARCH_ID, is_own_id
from gateway.dialects.responses.write import ResponsesWriter
from gateway.dialects.search import (
    LOST_RESULTS,
    Entries,
    KeptSearch,
    Round,
    SearchForm,
    Step,
    entries_by_id,
    read_limit,
    read_location,
    shown_reply,
    tables_in,
    unused_settings,
)
from gateway.dialects.wire import to_text
from gateway.neutral.degradations import Degradations
from gateway.neutral.parts import Json
from gateway.neutral.request import Tool
from gateway.neutral.search import SearchOffer

_CALL = "web_search_call"
_SETTINGS = {"type", "filters", "user_location", "external_web_access"}
_FILTERS = {"allowed_domains", "blocked_domains"}


class ResponsesSearch(SearchForm):
    """Web search in a Responses request."""

    def is_offered(self, body: Json) -> bool:
        return _holder(body) is not None

    def read_offer(self, body: Json) -> SearchOffer:
        holder = _holder(body) or body
        field = "tools" if holder is body else "input[0].tools"
        tool, where = next((tool, f"{field}[{at}]") for at, tool in enumerate(holder["tools"]) if _is_search(tool))
        filters = maybe(tool, "filters", dict, where) or {}
        return SearchOffer(
            max_uses=read_limit(body, "max_tool_calls"),
            allowed_domains=strings(filters, "allowed_domains", f"{where}.filters"),
            blocked_domains=strings(filters, "blocked_domains", f"{where}.filters"),
            location=read_location(tool, where),
            index_only=tool.get("external_web_access") is False,
            unused=[*unused_settings(tool, _SETTINGS), *unused_settings(filters, _FILTERS)],
        )

    def other_tools(self, body: Json) -> set[str]:
        declaring = [body, *(item for item in items_of(body) if "tools" in item)]
        tools = [tool for holder in declaring for tool in tables_in(holder.get("tools")) if not _is_search(tool)]
        tools += [member for tool in tools for member in tables_in(tool.get("tools"))]
        return {str(tool.get("name") or tool.get("type")) for tool in tools}

    def offer_function(self, body: Json, function: Tool, step: Step) -> None:
        is_alone = not self.other_tools(body)
        named = {"type": "function", "name": function.name}
        declared = {**named, "description": function.description, "parameters": function.schema, "strict": False}
        is_kept = is_alone or step != "last"
        holder = _holder(body) or body
        tools = _replaced(holder["tools"], declared if is_kept else None)
        body |= {"tools": tools} if holder is body else {"input": [{**holder, "tools": tools}, *body["input"][1:]]}
        body.pop("max_tool_calls", None)
        if isinstance(body.get("include"), list):
            body["include"] = [extra for extra in body["include"] if not str(extra).startswith(_CALL)]
        choice = body.get("tool_choice")
        if is_alone and step == "last":
            body["tool_choice"] = "none"
        elif step != "first" and (choice == "required" or _is_search(choice)):
            body["tool_choice"] = "auto"
        elif _is_search(choice):
            body["tool_choice"] = named
        elif isinstance(choice, dict) and any(map(_is_search, allowed := tables_in(choice.get("tools")))):
            allowed = _replaced(allowed, named if is_kept else None)
            mode = choice.get("mode") if step == "first" else "auto"
            body["tool_choice"] = {**choice, "tools": allowed, "mode": mode} if allowed else "none"

    def entry_names(self, body: Json) -> list[str]:
        return [found for item in items_of(body) if item.get("type") == _CALL and (found := _own_search_id(item))]

    def past_searches(self, body: Json) -> list[bool]:
        return [True for item in items_of(body) if item.get("type") == _CALL]

    def write_entries(self, body: Json, rounds: Sequence[Round]) -> Entries:
        return entries_by_id(rounds)

    def append_reply(self, body: Json, rounds: Sequence[Round]) -> None:
        given = body.get("input") or []
        items = [{"role": "user", "content": given}] if isinstance(given, str) else given
        body["input"] = [*items, *ResponsesWriter({}, "").encode_reply(shown_reply(rounds))["output"]]

    def restore(self, body: Json, entries: Entries, name: str, supplied: bool, degradations: Degradations) -> None:
        if not (items := items_of(body)):
            return
        history: list[Json] = []
        results: list[Json] = []
        for item in items:
            kept = None
            if item.get("type") == _CALL and (supplied or _own_search_id(item)):
                kept = _kept(item, entries, len(history), degradations)
            if results and not (kept and kept.joins):
                history += results
                results = []
            if kept:
                call = {"call_id": kept.call_id, "name": name, "arguments": kept.arguments}
                history.append({"type": "function_call", **call})
                results.append({"type": "function_call_output", "call_id": kept.call_id, "output": kept.output})
            else:
                history.append(_plain(item) if item.get("role") == "assistant" and is_own_id(item.get("id")) else item)
        body["input"] = history + results


def _is_search(tool: object) -> bool:
    return type(tool) is dict and (kind := tool.get("type")) != "function" and str(kind).startswith("web_search")


def _holder(body: Json) -> Json | None:
    """What declares the search tool: the request, or the item with which Codex opens the input for some models."""
    opening = [item for item in tables_in(items_of(body)[:1]) if item.get("type") == "additional_tools"]
    return next((one for one in (body, *opening) if any(map(_is_search, tables_in(one.get("tools"))))), None)


def _replaced(tools: list[Json], function: Json | None) -> list[Json]:
    place = next(at for at, tool in enumerate(tools) if _is_search(tool))
    return [*tools[:place], *([function] if function else []), *(one for one in tools[place:] if not _is_search(one))]


def _own_search_id(item: Json) -> str:
    return item["id"].removeprefix(SEARCH_ID) if is_own_id(item.get("id")) else ""


def _kept(item: Json, entries: Entries, position: int, degradations: Degradations) -> KeptSearch:
    if entry := entries.pop(_own_search_id(item), None):
        return KeptSearch(**entry)
    degradations.drop(LOST_RESULTS)
    action = item["action"] if isinstance(item.get("action"), dict) else {}
    pages = [str(source.get("url")) for source in tables_in(action.get("sources"))]
    return KeptSearch.in_place_of(to_text([item.get("id"), position]), action.get("query") or action.get("url"), pages)


def _plain(message: Json) -> Json:
    """A message of the gateway's without its citations, which the model never wrote, and whatever else clients vary."""
    if not isinstance(message.get("content"), list):
        return message
    content: list[object] = [
        {"type": "output_text", "text": part.get("text"), "annotations": []}
        if isinstance(part, dict) and part.get("type") == "output_text"
        else part
        for part in message["content"]
    ]
    return {"type": "message", "id": message["id"], "role": "assistant", "status": "completed", "content": content}
