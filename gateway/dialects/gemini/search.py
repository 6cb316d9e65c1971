"""The gemini dialect's web search: the tool `googleSearch` and its older forms."""

from collections.abc import Iterator, Sequence
from itertools import groupby

from gateway.dialects.fields import strings
from gateway.dialects.gemini.field_names import camel, child, children, repeated, section, spelled
from gateway.dialects.gemini.write import GeminiWriter
from gateway.dialects.search import BlocklessForm, HistoryTurn, SearchCall, Step, unused_settings
from gateway.neutral.events import Finish, Reply, ReplyPart
from gateway.neutral.parts import Json
from gateway.neutral.request import Tool
from gateway.neutral.search import SearchOffer
from gateway.neutral.target import Target
from gateway.neutral.usage import Usage

SEARCH_TOOLS = ("googleSearch", "googleSearchRetrieval", "enterpriseWebSearch")

_SPELLINGS = frozenset((*SEARCH_TOOLS, "google_search", "google_search_retrieval", "enterprise_web_search"))


class GeminiSearch(BlocklessForm):
    """Web search in a generateContent request."""

    history = "contents"

    def is_offered(self, body: Json) -> bool:
        return any(tool[name] is not None for tool in children(body, "tools") for name in _SPELLINGS & tool.keys())

    def read_offer(self, body: Json) -> SearchOffer:
        settings, where = next(
            (section(tool, name, at), f"{at}.{name}")
            for tool, at in repeated(body, "tools")
            for name in SEARCH_TOOLS
            if tool.get(name) is not None
        )
        unused = unused_settings(settings, {"excludeDomains"})
        return SearchOffer(blocked_domains=strings(settings, "excludeDomains", where), unused=unused)

    def other_tools(self, body: Json) -> set[str]:
        functions = (one for tool in children(body, "tools") for one in children(tool, "functionDeclarations"))
        return {str(function.get("name")) for function in functions}

    def offer_function(self, body: Json, function: Tool, step: Step) -> None:
        """A choice among the client's own functions still has to be met after a search, so it stays."""
        is_alone = not self.other_tools(body)
        rest = ({name: one for name, one in tool.items() if name not in _SPELLINGS} for tool in children(body, "tools"))
        body["tools"] = [tool for tool in rest if tool]
        if is_alone or step != "last":
            declared = {"name": function.name, "description": function.description, "parameters": function.schema}
            body["tools"].append({"functionDeclarations": [declared]})
        config = dict(camel(child(body, "toolConfig")))
        config.pop("includeServerSideToolInvocations", None)
        if is_alone and step != "first":
            config.pop("functionCallingConfig", None)
        if is_alone and step == "last":
            config["functionCallingConfig"] = {"mode": "NONE"}
        body.pop(spelled(body, "toolConfig"), None)
        if config:
            body["toolConfig"] = config

    def read_turns(self, body: Json) -> Iterator[HistoryTurn]:
        """An SDK that keeps a streamed reply's chunks sends one turn as several entries."""
        for is_models, run in groupby(children(body, "contents"), lambda entry: entry.get("role") == "model"):
            entries = list(run)
            parts = [part for entry in entries for part in children(entry, "parts")]
            text = "".join([str(part.get("text") or "") for part in parts if not part.get("thought")])
            calls = [(call.get("id"), call.get("name")) for part in parts if (call := child(part, "functionCall"))]
            yield HistoryTurn(is_models, text, calls, entries)

    def write_turn(self, parts: list[ReplyPart], target: Target) -> Json:
        reply = GeminiWriter({}, "").encode_reply(Reply(parts, Finish("end", Usage())))
        content: Json = reply["candidates"][0]["content"]
        return content

    def write_results(self, searches: Sequence[SearchCall]) -> list[Json]:
        responses = [
            {
                "id": one.call.id,
                "name": one.call.name,
                "response": {"error" if one.shown.failure else "output": one.output},
            }
            for one in searches
        ]
        return [{"role": "user", "parts": [{"functionResponse": response} for response in responses]}]

    def join_results(self, own: Json, clients: Json) -> list[Json]:
        """The responses to one turn must share an entry, in the order of the calls."""
        parts = children(clients, "parts")
        responses = [part for part in parts if child(part, "functionResponse")]
        rest = [part for part in parts if not child(part, "functionResponse")]
        return [{**clients, "parts": [*responses, *own["parts"], *rest]}]
