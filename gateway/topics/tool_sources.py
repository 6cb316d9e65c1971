"""Opens the sources of tools that a topic names, for one answer, and notes those that it must do without."""

from collections.abc import Callable

import gevent

from gateway.access.caller import Caller
from gateway.neutral.errors import GatewayError
from gateway.providers.cancellation import CancelScope
from gateway.relay.context import RelayContext
from gateway.routing.route_input import conversation_id
from gateway.settings.document import Settings
from gateway.tools.mcp.access import servers_for
from gateway.tools.mcp.source import McpTools
from gateway.tools.toolbox import Toolbox, ToolSource
from gateway.topics.service import TopicService
from gateway.topics.values import SourceKind, Topic, TopicMessage, UnavailableSource


class ToolSources:
    """The MCP servers, knowledge bases and web search of one answer. Call `release` once the answer rests."""

    def __init__(self, service: TopicService, topic: Topic, message: TopicMessage, settings: Settings) -> None:
        self._service, self._topic, self._message, self._settings = service, topic, message, settings
        self._sources: list[ToolSource] = []

    def open(self, caller: Caller, cancel_scope: CancelScope, new_context: Callable[[], RelayContext]) -> Toolbox:
        """Lists the tools. A source that has gone or fails is left out, and named in the answer's `unavailable`."""
        self._add_servers(caller)
        if self._topic.knowledge_bases:
            self._add_bases(caller)
        if self._topic.web_search:
            self._add_web_search(caller, new_context)
        with cancel_scope:
            toolbox = Toolbox(self._sources)
        for name, error in toolbox.failures.items():
            self._note("mcp_server", name, error.message, gone=False)
        return toolbox

    def release(self) -> None:
        """Closes the sources. An answer that awaits approval keeps its MCP sessions and their state."""
        message = self._message
        awaiting = message.status == "awaiting-approval"
        for source in self._sources:
            if isinstance(source, McpTools):
                message.mcp_sessions.pop(source.name, None)
                if awaiting and (kept := source.kept):
                    message.mcp_sessions[source.name] = kept
                    source.close(keep=True)
                    continue
            gevent.spawn(source.close)
        if not awaiting:
            self._service.end_sessions([message])

    def _add_servers(self, caller: Caller) -> None:
        granted, resolve = servers_for(caller, self._settings), self._service.services.credentials.resolve
        for name in self._topic.mcp_servers:
            if name in granted:
                self._sources.append(McpTools(granted[name], resolve, self._message.mcp_sessions.get(name)))
            else:
                self._note("mcp_server", name, f'MCP server "{name}" was removed, or this key may no longer use it.')

    def _add_bases(self, caller: Caller) -> None:
        from gateway.knowledge.search import KnowledgeTools  # only once a base is used

        wanted = self._topic.knowledge_bases
        try:
            knowledge = self._service.knowledge()
            granted = {base.id: base for base in knowledge.bases(caller)}
        except GatewayError as error:
            for base_id in wanted:
                self._note("knowledge_base", base_id, error.message, gone=False)
            return
        for base_id in wanted:
            if base_id not in granted:
                why = f"Knowledge base {base_id} was deleted, or this key may no longer search it."
                self._note("knowledge_base", base_id, why)
        if bases := [granted[base_id] for base_id in wanted if base_id in granted]:
            embedder = knowledge.embedder(caller, "", self._conversation(caller), self._message.add_search)
            self._sources.append(KnowledgeTools(knowledge, embedder, bases))

    def _add_web_search(self, caller: Caller, new_context: Callable[[], RelayContext]) -> None:
        from gateway.topics.web_search import WebSearchTools  # only once a topic searches

        if self._settings.search:
            self._sources.append(WebSearchTools(new_context, self._conversation(caller), self._message.add_search))
        else:
            self._note("web_search", "web", "The gateway's web search was turned off.")

    def _conversation(self, caller: Caller) -> str:
        return conversation_id(caller.id or caller.name, self._topic.id)

    def _note(self, kind: SourceKind, name: str, why: str, gone: bool = True) -> None:
        if not any((one.kind, one.name) == (kind, name) for one in self._message.unavailable):
            self._message.unavailable.append(UnavailableSource(kind, name, gone, why))
