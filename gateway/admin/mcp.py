"""Lists, adds, changes, tests and removes the MCP servers."""

from typing import TYPE_CHECKING
from urllib.parse import urlsplit

from msgspec import Struct
from msgspec.structs import asdict

from gateway.access.caller import Caller
from gateway.admin.errors import AdminError, Conflict, NotFound
from gateway.admin.existing_names import existing_names
from gateway.admin.providers.configured import key_source
from gateway.admin.settings import change_settings
from gateway.catalog.patterns import matching
from gateway.installation import Installation
from gateway.neutral.parts import Json
from gateway.settings.document import Settings
from gateway.settings.errors import sentences, suggest
from gateway.settings.mcp import McpServer
from gateway.text import msg
from gateway.tools.mcp.access import servers_for
from gateway.tools.mcp.shared_tools import is_shared, shared_name

if TYPE_CHECKING:  # it loads requests, which an edit does not need
    from gateway.tools.mcp.listings import Listing, ToolListings


class McpServerSettings(Struct, frozen=True):
    """An MCP server's settings in force. Any part of a URL but its host may be a secret, as may a header's value."""

    name: str
    host: str
    #: Where the key comes from.
    key: str | None
    header_names: list[str]
    tools: tuple[str, ...]
    auto_approve: tuple[str, ...]
    shared: tuple[str, ...]
    allowed_keys: tuple[str, ...]
    allowed_teams: tuple[str, ...]
    allowed_users: tuple[str, ...]
    timeout: float
    requests_per_minute: int
    concurrency: int
    protocol: str | None


class SavedMcpServer(McpServerSettings, frozen=True):
    """An MCP server's settings after a change, with a warning for each likely mistake in it."""

    warnings: list[str]


class McpTool(Struct, frozen=True):
    """One tool of an MCP server. `shared_as` is its name at /mcp, if it is offered there."""

    name: str
    description: str
    shared_as: str | None
    needs_approval: bool


class McpServerStatus(Struct, frozen=True):
    """An MCP server with its tools as last listed. Only a caller who may read the settings gets them."""

    name: str
    error: str | None
    revision: str | None
    tools: list[McpTool]
    settings: McpServerSettings | None


def list_servers(settings: Settings, listings: "ToolListings", caller: Caller) -> list[McpServerStatus]:
    """Returns the servers that the caller may use, or all for one who may read the settings.

    It waits on the network, so a worker calls it on its event loop.
    """
    servers = settings.mcp if caller.may("read") else servers_for(caller, settings)
    found = listings.of_all(servers.values())
    return [_status(servers[name], found[name], caller) for name in sorted(servers)]


def try_server(settings: Settings, listings: "ToolListings", caller: Caller, name: str) -> McpServerStatus:
    """Asks a server for its tools now, and calls none. It waits on the network too."""
    server = _named(settings, name)
    return _status(server, listings.test(server), caller)


def listing_warnings(settings: Settings, listings: "ToolListings", name: str) -> list[str]:
    """Returns why a server does not answer, or else a warning for each of its patterns that matches no tool.

    It waits on the network too.
    """
    server = _named(settings, name)
    listing = listings.of_all([server])[server.name]
    if listing.error:
        return [listing.error]
    tools = [tool["name"] for tool in listing.tools]
    patterns = dict.fromkeys(one for one in (*server.tools, *server.shared, *server.auto_approve) if one != "*")
    return [
        sentences(msg("mcp_pattern_matches_nothing", pattern=pattern, name=server.name), suggest(pattern, tools))
        for pattern in patterns
        if not matching([pattern], *tools)
    ]


def read_server(installation: Installation, name: str) -> McpServerSettings:
    return _settings_of(_named(installation.settings.load(), name))


def add_server(installation: Installation, name: str, given: Json) -> SavedMcpServer:
    """Adds a server. A key is stored encrypted."""
    if (name := name.strip().lower()) in installation.settings.load().mcp:
        raise Conflict(msg("mcp_server_exists", name=name), "name")
    if not name:
        raise AdminError(msg("mcp_name_needed"), "name")
    return _change(installation, name, {setting: value for setting, value in given.items() if value is not None})


def change_server(installation: Installation, name: str, given: Json) -> SavedMcpServer:
    """Changes the given settings, of which None removes one."""
    return _change(installation, _named(installation.settings.load(), name).name, given)


def remove_server(installation: Installation, name: str) -> Json:
    """Removes a server, with its stored key."""
    name = _named(installation.settings.load(), name).name
    change_settings(installation, {"mcp": {name: None}})
    return {"name": name}


def _change(installation: Installation, name: str, table: Json) -> SavedMcpServer:
    change_settings(installation, {"mcp": {name: table}})
    saved = read_server(installation, name)
    return SavedMcpServer(**asdict(saved), warnings=_unknown_name_warnings(installation, saved))


def _unknown_name_warnings(installation: Installation, server: McpServerSettings) -> list[str]:
    """Returns a warning for each allowed key, team or person that does not exist."""
    keys, teams, users = server.allowed_keys, server.allowed_teams, server.allowed_users
    if not ((keys or teams or users) and (known := existing_names(installation))):
        return []
    checks = [
        *((name, known.keys, msg("mcp_unknown_key", name=name)) for name in keys),
        *((name, known.teams, msg("mcp_unknown_team", name=name)) for name in teams),
        *((name, known.users, msg("mcp_unknown_user", name=name)) for name in users),
    ]
    return [sentences(warning, suggest(name, names)) for name, names, warning in checks if name.lower() not in names]


def _named(settings: Settings, name: str) -> McpServer:
    if server := settings.mcp.get(name.strip().lower()):
        return server
    raise NotFound(msg("no_such_mcp_server") + " " + suggest(name, settings.mcp, msg("see_mcp_list")))


def _status(server: McpServer, listing: "Listing", caller: Caller) -> McpServerStatus:
    tools = [
        McpTool(
            tool["name"],
            str(tool.get("description", "")),
            shared_name(server.name, tool["name"]) if is_shared(server, tool) else None,
            not matching(server.auto_approve, tool["name"]),
        )
        for tool in listing.tools
    ]
    shown = _settings_of(server) if caller.may("read") else None
    return McpServerStatus(server.name, listing.error, listing.revision, tools, shown)


def _settings_of(server: McpServer) -> McpServerSettings:
    plain = {name: getattr(server, name) for name in McpServerSettings.__struct_fields__ if hasattr(server, name)}
    plain |= {"key": server.key and key_source(server.key)}
    host = urlsplit(server.url).netloc.rpartition("@")[2]
    return McpServerSettings(host=host, header_names=list(server.headers), **plain)
