"""An MCP server as a source of tools for a topic's answer."""

from collections.abc import Callable
from typing import Any, TypeVar

import msgspec
from msgspec import Struct

from gateway.catalog.patterns import matching
from gateway.dialects.media import kind_of
from gateway.dialects.wire import to_text
from gateway.neutral.parts import Json, Media, Text
from gateway.neutral.request import Tool
from gateway.settings.mcp import McpServer
from gateway.text import msg
from gateway.tools.mcp.protocol import KeptSession
from gateway.tools.mcp.session import McpSession
from gateway.tools.toolbox import OfferedTool, ToolOutput

T = TypeVar("T")


class _Tool(Struct, rename="camel"):
    name: str
    input_schema: Json
    description: str | None = None


class _Content(Struct, rename="camel"):
    type: str = "resource"
    text: str | None = None
    data: str | None = None
    blob: str | None = None
    uri: str | None = None
    mime_type: str | None = None
    resource: "_Content | None" = None


class _Result(Struct, rename="camel"):
    content: list[_Content]
    structured_content: Any = None
    is_error: bool | None = None


class McpTools:
    """The tools of one MCP server. Only the settings say what may run unasked: a server's hints are not trusted."""

    def __init__(self, server: McpServer, resolve_key: Callable[[str], str], kept: KeptSession | None = None) -> None:
        self.name = server.name
        self._server = server
        self._session = McpSession(server, resolve_key, kept)
        self._definitions: dict[str, Json] = {}

    def offers(self) -> list[OfferedTool]:
        self._definitions = {tool["name"]: tool for tool in self._session.list_tools()}
        return [self._offer(self._read(tool, _Tool)) for tool in self._definitions.values()]

    def call(self, tool: str, arguments: Json) -> ToolOutput:
        result = self._read(self._session.call_tool(self._definitions[tool], arguments), _Result)
        parts = [_part(content.resource or content) for content in result.content if content.text != ""]
        if not parts and result.structured_content is not None:
            parts = [Text(to_text(result.structured_content))]
        return ToolOutput(parts, bool(result.is_error))

    @property
    def kept(self) -> KeptSession | None:
        """The session at the server, if it keeps one."""
        return kept if (kept := self._session.kept) and kept.id else None

    def close(self, keep: bool = False) -> None:
        self._session.close(keep)

    def _offer(self, tool: _Tool) -> OfferedTool:
        declared = Tool(tool.name, tool.description, tool.input_schema)
        return OfferedTool(declared, needs_approval=not matching(self._server.auto_approve, tool.name))

    def _read(self, value: Json, shape: type[T]) -> T:
        try:
            return msgspec.convert(value, shape)
        except msgspec.ValidationError as error:
            raise self._session.failure(msg("mcp_bad_form", cause=error)) from None


def _part(content: _Content) -> Text | Media:
    if data := content.data or content.blob:
        return Media(kind_of(content.mime_type), content.mime_type, data)
    return Text(content.text or content.uri or f"[{content.type}]")
