"""The clients' page: each coding agent's state, applying and restoring, and snippets for everything else."""

import json
import re
import shlex
from collections.abc import Sequence
from contextlib import suppress
from ipaddress import ip_address
from urllib.parse import urlsplit

from flask import Blueprint, g, request
from werkzeug.wrappers import Response

from gateway.access.caller import Caller
from gateway.admin.access_state import AccessState, present_access
from gateway.admin.model_gaps import gaps_of
from gateway.client_setup.applying import apply_here, restore_here
from gateway.client_setup.snippets import SNIPPET_NAMES, choice_for, snippet_for
from gateway.client_setup.status import client_statuses
from gateway.installation import Installation
from gateway.neutral.parts import Json
from gateway.tools.mcp.access import servers_for
from gateway.web.api.clients import reached_at
from gateway.web.api.operation import caller
from gateway.web.console import form_values
from gateway.web.console.base import refuse, render, run_query, submit_form
from gateway.web.console.language import gettext
from gateway.web.console.outcome import link, report
from gateway.web.context import http_context
from gateway.web.views import requires

blueprint = Blueprint("clients", __name__, url_prefix="/clients")

_FORWARDING = re.compile(r"(?i)forwarded|^via$|^x-original-|(real|client|connecting)-?ip$|^x-envoy-|^tailscale-")
#: Whether each button that applies gives the agent the shared MCP tools. None leaves that as it is.
_MCP_BY_BUTTON = {"apply": None, "add_mcp": True, "remove_mcp": False}


@blueprint.get("")
@requires("own", "read")
def show(paths: Sequence[str] = ()) -> Response:
    url, wanted = reached_at(), request.args.get("for_key", "")
    snippets = run_query(lambda here: _snippets(here, url, wanted))
    on_the_host = agents() if caller().may("administer") else {}
    return render("clients", url=shlex.quote(url), paths=paths, **snippets, **on_the_host)


@blueprint.post("")
@requires("administer")
def change() -> Response:
    if not change_posted():
        return show()
    if g.result["paths"]:
        step = link(gettext("common.logs"), "logs.page") if "apply" in request.form else None
        report(gettext("clients.settings_changed", agent=g.result["title"]), changed=True, next_step=step)
    else:
        report(gettext("clients.nothing_changed", agent=g.result["title"]), tone="plain")
    return show(g.result["paths"])


def change_posted() -> bool:
    """Applies or restores the settings of the agent whose button was pressed, and says whether that worked."""
    if not is_at_the_host():
        refuse(None, "common.only_at_host", 403)
        return False
    if restored := form_values.text("restore"):
        return submit_form(lambda here: restore_here(here, restored))
    button = next((name for name in _MCP_BY_BUTTON if name in request.form), "apply")
    agent, url = form_values.text(button), request.host_url
    return submit_form(lambda here: apply_here(here, agent, url, _MCP_BY_BUTTON[button]))


def agents() -> Json:
    """Returns the template values for the list of agents."""
    offers_mcp = bool(http_context().settings.mcp)
    return {"agents": run_query(client_statuses), "at_the_host": is_at_the_host(), "offers_mcp": offers_mcp}


def _snippets(installation: Installation, url: str, wanted: str) -> Json:
    """Returns the template values for the snippets, with the models of the wanted key, or else all that one may use."""
    me, keys = installation.actor, (present_access(installation) or AccessState()).keys
    callers = {key.caller.name: key.caller for key in keys if key.revoked_at is None}
    names = [name for name, key in callers.items() if me.may("read") or key.user == me.user]
    choice = choice_for(installation, callers[wanted] if wanted in names else Caller("") if me.may("read") else me)
    has_tools = bool(servers_for(callers[wanted] if wanted in names else me, installation.settings.load()))
    greeting = {"model": choice.model.name, "messages": [{"role": "user", "content": "Hi"}]}
    return {
        "key_names": names,
        "for_key": wanted,
        "greeting": shlex.quote(json.dumps(greeting)),
        "gaps": gaps_of(choice.model, choice.models),
        "editors": [snippet_for(name, url, choice, has_tools) for name in SNIPPET_NAMES],
    }


def is_at_the_host() -> bool:
    """Says whether the browser is on the gateway's machine. A local proxy shows only in its headers."""
    if any(_FORWARDING.search(name) for name, _ in request.headers):
        return False
    with suppress(ValueError):
        host = urlsplit(f"//{request.headers.get('Host', '')}").hostname or ""
        return _is_loopback(request.remote_addr or "") and (host == "localhost" or _is_loopback(host))
    return False


def _is_loopback(text: str) -> bool:
    return ip_address(text.removeprefix("::ffff:")).is_loopback
