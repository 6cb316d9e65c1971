"""`gatewayctl mcp`: lists, adds, changes, tests and removes the MCP servers."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import click

from gateway.admin import mcp as operations
from gateway.admin.errors import AdminError
from gateway.commands import terminal
from gateway.commands.confirming import Edit, edit_options
from gateway.commands.options import combine_options, given
from gateway.commands.output import json_option, show, show_table, show_warnings
from gateway.commands.performing import ApiCall, key_itself, perform
from gateway.installation import Installation
from gateway.neutral.parts import Json
from gateway.providers.credentials import Credentials
from gateway.settings.mcp import REVISIONS
from gateway.settings.secrets import Secrets
from gateway.usage.money import plain

if TYPE_CHECKING:
    from gateway.tools.mcp.listings import ToolListings

_LISTS = {
    "tools": ("PATTERNS", "The tools that are offered at all.  [default: *]"),
    "shared": ("PATTERNS", "Those among them that /mcp offers. An empty text shares none.  [default: *]"),
    "auto_approve": ("PATTERNS", "Those among them that a topic runs without approval."),
    "allowed_keys": ("NAMES", "The keys that may use it. With no keys, teams or people, all may."),
    "allowed_teams": ("NAMES", "The teams that may use it."),
    "allowed_users": ("NAMES", "The people who may use it."),
}
#: click's own message about an extra word would repeat it, and it may be a key.
_EXTRA_WORDS = {"allow_extra_args": True}

_server_options = combine_options(
    click.option("--key", help="Its token, - to read it from standard input, or env:NAME, file:PATH or cmd:COMMAND."),
    click.option("--header", "headers", multiple=True, metavar="NAME=VALUE", help="A further header to send."),
    *(
        click.option(f"--{name.replace('_', '-')}", multiple=True, metavar=metavar, help=text)
        for name, (metavar, text) in _LISTS.items()
    ),
    click.option("--timeout", type=float, metavar="SECONDS", help="For one call.  [default: 120]"),
    click.option("--requests-per-minute", type=int, help="Calls of all keys through /mcp.  [default: 600]"),
    click.option("--concurrency", type=int, help="Calls through /mcp at a time.  [default: 32]"),
    click.option("--protocol", type=click.Choice(REVISIONS), help="The revision to speak.  [default: ask the server]"),
    edit_options,
)


@click.group()
def mcp() -> None:
    """Share the tools of MCP servers at /mcp, while their tokens stay on the gateway."""


@mcp.command("list")
@json_option
def list_(as_json: bool) -> None:
    """List the servers, whether each answers, and how many of its tools /mcp offers."""
    servers = perform(
        lambda here: plain(operations.list_servers(here.settings.load(), _listings(here), here.actor)),
        ApiCall("GET /api/v1/mcp-servers"),
    )
    if as_json or not servers:
        show(servers, as_json, "There is no MCP server. To add one: gatewayctl mcp add NAME URL")
        return
    rows = [(one["name"], str(len(one["tools"])), str(_shared_count(one)), one["error"] or "ok") for one in servers]
    show_table(("Server", "Tools", "At /mcp", "Status"), rows)
    _explain_unshared(servers)


@mcp.command(context_settings=_EXTRA_WORDS)
@click.argument("name")
@click.argument("url")
@_server_options
def add(name: str, as_json: bool, dry_run: bool, yes: bool, **options: Any) -> None:
    """Add a server that speaks streamable HTTP, and offer its tools at /mcp. A token is stored encrypted.

    Separate several names or patterns with commas.

    \b
    gatewayctl mcp add tracker https://tracker.example.com/mcp --key -
    gatewayctl mcp add files http://127.0.0.1:8000/mcp --shared 'read_*' --allowed-teams research
    """
    edit, table = Edit(as_json, dry_run, yes), _table(options)
    done = edit.run(
        lambda here: plain(operations.add_server(here, name, table)),
        lambda api: api.data(ApiCall("POST /api/v1/mcp-servers", body={"name": name, **_for_api(table)})),
    )
    edit.show(done, f"Added the MCP server {done['name']}. Check it: gatewayctl mcp test {done['name']}")
    show_warnings(done, as_json)


@mcp.command("set", context_settings=_EXTRA_WORDS)
@click.argument("name")
@click.option("--url", help="Its address.")
@_server_options
def set_(name: str, as_json: bool, dry_run: bool, yes: bool, **options: Any) -> None:
    """Change a server's settings. An empty text empties a list, or removes the token or a header.

    \b
    gatewayctl mcp set files --shared '*'
    gatewayctl mcp set tracker --key -
    """
    edit, table = Edit(as_json, dry_run, yes), _table(options)
    if not table:
        raise AdminError("Name a setting to change. See: gatewayctl mcp set --help")
    done = edit.run(
        lambda here: plain(operations.change_server(here, name, table)),
        lambda api: api.data(ApiCall("PATCH /api/v1/mcp-servers/<name>", name, body=_for_api(table))),
    )
    edit.show(done, f"Changed the MCP server {done['name']}.")
    show_warnings(done, as_json)


@mcp.command()
@click.argument("name")
@edit_options
def remove(name: str, **options: Any) -> None:
    """Remove a server, and delete its stored token."""
    edit = Edit(**options)
    done = edit.run(
        lambda here: operations.remove_server(here, name), ApiCall("DELETE /api/v1/mcp-servers/<name>", name)
    )
    edit.show(done, f"Removed the MCP server {done['name']}.")


@mcp.command()
@click.argument("name")
@json_option
def test(name: str, as_json: bool) -> None:
    """Ask a server for its tools now, and list them. No tool is called."""
    found = perform(
        lambda here: plain(operations.try_server(here.settings.load(), _listings(here), here.actor, name)),
        ApiCall("POST /api/v1/mcp-servers/<name>/test", name),
    )
    if as_json or not found["error"]:
        show(found, as_json, f"{found['name']} answers, in revision {found['revision']} of the protocol.")
    if found["error"]:
        raise AdminError(found["error"])
    if not as_json:
        rows = [
            (tool["name"], tool["shared_as"] or "-", "needs approval" if tool["needs_approval"] else "runs unasked")
            for tool in found["tools"]
        ]
        show_table(("Tool", "At /mcp", "In a topic"), rows)
        _explain_unshared([found])


def _listings(installation: Installation) -> "ToolListings":
    from gateway.tools.mcp.listings import ToolListings  # it loads requests, which an edit does not need

    return ToolListings(installation.open_state(), Credentials(Secrets(installation.home).get).resolve)


def _table(options: Json) -> Json:
    if click.get_current_context().args:
        raise AdminError("There is a word too many. Give a token as --key KEY.")
    table = given(options)
    for name in _LISTS.keys() & table.keys():
        table[name] = [word.strip() for text in table[name] for word in text.split(",") if word.strip()]
    if "headers" in table:
        if not all("=" in header for header in table["headers"]):
            raise AdminError("--header takes NAME=VALUE.")
        table["headers"] = {name: value or None for name, value in (one.split("=", 1) for one in table["headers"])}
    if "key" in table:
        table["key"] = terminal.read_key() if table["key"] == "-" else table["key"] or None
    return table


def _for_api(table: Json) -> Json:
    return table | ({"key": key_itself(table["key"])} if table.get("key") else {})


def _shared_count(server: Json) -> int:
    return sum(tool["shared_as"] is not None for tool in server["tools"])


def _explain_unshared(servers: Sequence[Json]) -> None:
    for server in servers:
        if server["settings"] and server["tools"] and not _shared_count(server):
            name = server["name"]
            click.echo(f"Only topics can use {name}. To offer it at /mcp: gatewayctl mcp set {name} --shared '*'")
