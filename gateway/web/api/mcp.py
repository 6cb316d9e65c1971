"""The paths of the MCP servers."""

from typing import Any

from flask import Blueprint, Response
from marshmallow import Schema, fields, validate

from gateway.admin import mcp
from gateway.settings.mcp import REVISIONS
from gateway.web.api.envelope import PREFIX, reply
from gateway.web.api.operation import about, administer, caller, operation
from gateway.web.context import app_services, http_context

blueprint = Blueprint("mcp_servers", __name__, url_prefix=f"{PREFIX}/mcp-servers")


def _names(description: str) -> fields.List[str]:
    return fields.List(fields.String(), allow_none=True, metadata=about(description))


class McpServerChange(Schema):
    """The body that changes an MCP server. A null removes a setting."""

    url = fields.String(metadata=about("A new one needs the key and the headers again."))
    key = fields.String(
        allow_none=True, metadata={**about("The token itself. It is stored encrypted."), "writeOnly": True}
    )
    headers = fields.Dict(fields.String(), fields.String(allow_none=True), allow_none=True)
    tools = _names("Names or patterns of the tools that are offered at all.")
    shared = _names("Those among them that /mcp offers. By default, all.")
    auto_approve = _names("Those among them that a topic runs without approval.")
    allowed_keys = _names("The keys that may use it. With no keys, teams or people, all may.")
    allowed_teams = _names("The teams that may use it.")
    allowed_users = _names("The people who may use it.")
    timeout = fields.Float(allow_none=True, metadata=about("Seconds for each call."))
    requests_per_minute = fields.Integer(strict=True, allow_none=True, metadata=about("Calls of all keys at /mcp."))
    concurrency = fields.Integer(strict=True, allow_none=True, metadata=about("Calls at /mcp at a time."))
    protocol = fields.String(allow_none=True, validate=validate.OneOf(REVISIONS), metadata=about("The revision."))


class NewMcpServer(McpServerChange):
    """The body that adds an MCP server."""

    name = fields.String(required=True)
    url = fields.String(required=True, metadata=about("Its address, which must speak streamable HTTP."))


@blueprint.get("")
@operation(("relay", "read"), result=list[mcp.McpServerStatus])
def list_servers() -> Response:
    """List the MCP servers that this key may use, with their tools. A key that may read the settings gets all."""
    return reply(mcp.list_servers(http_context().settings, app_services().mcp.listings, caller()))


@blueprint.post("")
@operation("administer", body=NewMcpServer, status=201, result=mcp.SavedMcpServer, versioned=True)
def add(name: str, **given: Any) -> Response:
    """Add an MCP server."""
    return reply(administer(lambda here: mcp.add_server(here, name, given)), 201)


@blueprint.patch("/<name>")
@operation("administer", body=McpServerChange, result=mcp.SavedMcpServer, versioned=True)
def change(name: str, **given: Any) -> Response:
    """Change an MCP server's settings."""
    return reply(administer(lambda here: mcp.change_server(here, name, given)))


@blueprint.delete("/<name>")
@operation("administer", versioned=True)
def remove(name: str) -> Response:
    """Remove an MCP server, and delete its stored key."""
    return reply(administer(lambda here: mcp.remove_server(here, name)))


@blueprint.post("/<name>/test")
@operation("administer", result=mcp.McpServerStatus)
def test(name: str) -> Response:
    """Ask an MCP server for its tools now. No tool is called."""
    settings = administer(lambda here: here.settings.load())
    return reply(mcp.try_server(settings, app_services().mcp.listings, caller(), name))
