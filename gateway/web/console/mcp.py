"""The page that shows each reader their MCP servers and tools, and lets an admin change them."""

from flask import Blueprint, g
from werkzeug.wrappers import Response

from gateway.admin import mcp
from gateway.installation import Installation
from gateway.neutral.parts import Json
from gateway.settings.document import NAME
from gateway.settings.mcp import McpServer
from gateway.web.api.clients import reached_at
from gateway.web.api.operation import caller
from gateway.web.console import form_values
from gateway.web.console.base import done, refuse_name, render, run_query, submit_form
from gateway.web.console.clients import is_at_the_host
from gateway.web.console.language import gettext
from gateway.web.console.outcome import link, report_test
from gateway.web.context import app_services
from gateway.web.views import requires

blueprint = Blueprint("mcp", __name__, url_prefix="/mcp")

_LISTS = ("tools", "shared", "auto_approve", "allowed_keys", "allowed_teams", "allowed_users")
_NUMBERS = ("timeout", "requests_per_minute", "concurrency")


@blueprint.get("")
@requires("relay", "read")
def show(tested: str | None = None) -> Response:
    """Shows the servers with their tools."""
    settings = run_query(lambda here: here.settings.load())
    servers = mcp.list_servers(settings, app_services().mcp.listings, caller())
    shown = {"servers": servers, "tested": tested, "usual": McpServer("", "")}
    return render("mcp", **shown, url=reached_at(), at_the_host=is_at_the_host())


@blueprint.post("")
@requires("administer")
def add() -> Response:
    """Adds a server."""
    name, table = form_values.text("name"), _posted()
    if not NAME.match(name):
        refuse_name("name")
    elif submit_form(lambda here: mcp.add_server(here, name, table)):
        warnings = _listing_warnings(g.result.name)
        step = None if warnings else link(gettext("common.connect_an_agent"), "mcp.show", _anchor="connect")
        return done(".show", gettext("outcome.mcp_added", name=name), warnings=warnings, next_step=step)
    return show()


@blueprint.post("/<name>")
@requires("administer")
def save(name: str) -> Response:
    """Saves what was changed in a server's form. What it only showed stays a default."""
    posted = _posted()

    def change(here: Installation) -> object:
        shown = mcp.read_server(here, name)
        changed = {field: value for field, value in posted.items() if field not in (*_LISTS, *_NUMBERS)}
        changed |= {field: posted[field] for field in _LISTS if tuple(posted[field]) != getattr(shown, field)}
        changed |= {field: posted[field] for field in _NUMBERS if posted[field] != getattr(shown, field)}
        return mcp.change_server(here, name, changed)

    if not submit_form(change):
        return show()
    return done(".show", gettext("outcome.mcp_changed", name=name), warnings=_listing_warnings(name))


@blueprint.post("/<name>/test")
@requires("administer")
def test(name: str) -> Response:
    """Asks a server for its tools now."""
    name = run_query(lambda here: mcp.read_server(here, name)).name
    status = mcp.try_server(run_query(lambda here: here.settings.load()), app_services().mcp.listings, caller(), name)
    report_test(not status.error)
    return show(tested=name)


@blueprint.post("/<name>/remove")
@requires("administer")
def remove(name: str) -> Response:
    """Removes a server and its stored key."""
    return (
        done(".show", gettext("outcome.mcp_removed", name=name))
        if submit_form(lambda here: mcp.remove_server(here, name))
        else show()
    )


def _listing_warnings(name: str) -> list[str]:
    return mcp.listing_warnings(run_query(lambda here: here.settings.load()), app_services().mcp.listings, name)


def _posted() -> Json:
    """Returns the form's settings. An empty address or key leaves the present one."""
    table: Json = {name: text for name in ("url", "key") if (text := form_values.text(name))}
    table |= {name: form_values.listed(name) for name in _LISTS}
    return table | {name: form_values.number(name) for name in _NUMBERS}
