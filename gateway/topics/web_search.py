"""The gateway's web search as a source of tools for a topic's answer."""

from collections.abc import Callable

from msgspec.structs import replace

from gateway.dialects.wire import to_text
from gateway.neutral.errors import bad_field
from gateway.neutral.parts import Json, Text
from gateway.neutral.search import Source
from gateway.relay.context import RelayContext
from gateway.relay.search_runner import run_search_alone
from gateway.relay.web_search.function import page_for_model, search_function
from gateway.search.values import SearchQuery
from gateway.tools.toolbox import OfferedTool, ToolOutput
from gateway.usage.record import Record


class WebSearchTools:
    """The tool with which a model searches the web. Each search has a record, which `on_record` is given."""

    name = "web"

    def __init__(
        self, new_context: Callable[[], RelayContext], conversation: str, on_record: Callable[[Record], None]
    ) -> None:
        self._new_context, self._conversation, self._on_record = new_context, conversation, on_record

    def offers(self) -> list[OfferedTool]:
        return [OfferedTool(replace(search_function(set()), name="search"), needs_approval=False)]

    def call(self, tool: str, arguments: Json) -> ToolOutput:
        if not isinstance(query := arguments.get("query"), str) or not query.strip():
            raise bad_field("query", "must be a text.")
        context = self._new_context()
        context.recorder.note_conversation(self._conversation)
        try:
            found = run_search_alone(SearchQuery(query.strip()), context)
        finally:
            self._on_record(context.recorder.record)
        pages = [Source(one.url, one.title, one.snippet, one.published or None) for one in found]
        citations = [{"url": page.url, "title": page.title, "quote": page.excerpt} for page in pages]
        return ToolOutput([Text(to_text({"results": list(map(page_for_model, pages))}))], citations=citations)

    def close(self) -> None:
        """Does nothing, as there is nothing to release."""
