"""`gatewayctl routes`: edits and explains the routing."""

import json
from contextlib import suppress
from typing import Any, BinaryIO, get_args

import click

from gateway.admin import routes as admin
from gateway.admin.errors import AdminError
from gateway.commands import completion
from gateway.commands.confirming import Edit, edit_options
from gateway.commands.options import combine_options, given
from gateway.commands.output import json_option, show, show_warnings
from gateway.commands.performing import ApiCall, perform
from gateway.commands.route_views import chain_features, chain_text, params_text, show_entries
from gateway.neutral.params import Params
from gateway.neutral.parts import Json
from gateway.neutral.target import CLIENT_DIALECT_NAMES
from gateway.settings.errors import SettingsError, folded
from gateway.settings.routing import Order
from gateway.usage.record import storable

_endpoint_option = click.option("--endpoint", help="Use this endpoint's own routing, not the gateway's.")
_chain_options = combine_options(
    click.option("--order", type=click.Choice(get_args(Order), False), help="How to order the targets."),
    click.option("--weight", "weights", type=float, multiple=True, help="A target's share; once for each."),
    click.option(
        "--strip-prefix", metavar="TEXT", help="What provider:* takes off the name's front. It stays until set to ''."
    ),
    click.option(
        "--param",
        "params",
        multiple=True,
        metavar="NAME=VALUE",
        help=f"Sets {', '.join(Params.__struct_fields__)} on each request. It stays until set to nothing, as NAME=.",
    ),
    click.option(
        "--recover",
        type=click.Choice(admin.RECOVER_CHOICES, False),
        help="How to save an answer that breaks in the middle. It stays until set to off.",
    ),
    click.option(
        "--cache", type=float, metavar="SECONDS", help="How long to serve an answer again. It stays until set to 0."
    ),
    _endpoint_option,
    edit_options,
)


@click.group()
def routes() -> None:
    """Say which provider answers to which model names."""


@routes.command("set")
@click.argument("pattern", shell_complete=completion.patterns)
@click.argument("targets", nargs=-1, required=True, metavar="TARGET...", shell_complete=completion.targets)
@_chain_options
def set_(pattern: str, targets: tuple[str, ...], endpoint: str | None, **options: Any) -> None:
    """Route a name or a pattern. Several targets are a failover chain.

    \b
    gatewayctl routes set 'claude-*' deepseek:deepseek-chat local:smollm
    gatewayctl routes set 'gpt-*' 'openai:*'
    gatewayctl routes set fast groq:llama cerebras:llama --order fastest
    gatewayctl routes set gpt-5-high openai:gpt-5 --param reasoning_effort=high
    gatewayctl routes set 'claude-*' 'bedrock:*' 'anthropic:*' --recover hold
    """
    edit = _edit(options)
    chain = _chain_given("routes", pattern, targets, endpoint, options)
    route = edit.run(
        lambda here: admin.edit_chain(here.settings, "routes", pattern, chain, endpoint),
        ApiCall("PUT /api/v1/routes/<path:pattern>", pattern, query={"endpoint": endpoint}, body=chain),
    )
    edit.show(route, f"{route['pattern']} now goes to {chain_text(route)}.")
    show_warnings(route, edit.as_json)


@routes.command()
@click.argument("kind", type=click.Choice(admin.DEFAULTS, False))
@click.argument("targets", nargs=-1, metavar="TARGET...", shell_complete=completion.targets)
@click.option("--none", is_flag=True, help="Remove this default.")
@_chain_options
def default(kind: str, targets: tuple[str, ...], none: bool, endpoint: str | None, **options: Any) -> None:
    """Say where names go that no route claims, or which model describes images for those that can't see.

    \b
    gatewayctl routes default completion deepseek:deepseek-chat
    gatewayctl routes default fallback local:smollm
    gatewayctl routes default vision gemini:gemini-3-flash
    """
    if none == bool(targets):
        raise click.UsageError("Give either TARGET... or --none.")
    edit = _edit(options)
    if none:
        edit.run(
            lambda here: admin.remove_default(here.settings, kind, endpoint),
            ApiCall("DELETE /api/v1/defaults/<kind>", kind, query={"endpoint": endpoint}),
        )
        edit.show({"removed": kind}, f"There is no default for {kind} now.")
    else:
        chain = _chain_given("defaults", kind, targets, endpoint, options)
        entry = edit.run(
            lambda here: admin.edit_chain(here.settings, "defaults", kind, chain, endpoint),
            ApiCall("PUT /api/v1/defaults/<kind>", kind, query={"endpoint": endpoint}, body=chain),
        )
        edit.show(entry, f"The default for {kind} is now {chain_text(entry)}.")
        show_warnings(entry, edit.as_json)


@routes.command()
@click.argument("pattern", shell_complete=completion.patterns)
@click.argument("target", required=False, shell_complete=completion.targets)
@_endpoint_option
@json_option
def pin(pattern: str, target: str | None, endpoint: str | None, as_json: bool) -> None:
    """Send a route, or a kind of default, to one of its targets alone. With no TARGET, free it again.

    \b
    gatewayctl routes pin 'claude-*' local:smollm
    gatewayctl routes pin 'claude-*'
    """
    method, body = ("PUT", {"target": target}) if target else ("DELETE", None)
    entry = perform(
        lambda here: admin.pin_route(here.settings, pattern, target, endpoint),
        ApiCall(f"{method} /api/v1/pins/<path:name>", pattern, query={"endpoint": endpoint}, body=body),
    )
    show(entry, as_json, f"{entry['pattern']} now goes to {chain_text(entry)}.")
    show_warnings(entry, as_json)


@routes.command("list")
@json_option
def list_(as_json: bool) -> None:
    """List the rules, routes, defaults and refused names."""
    found = _entries()
    if as_json or not found:
        show(found, as_json, "There is no route yet. Add one: gatewayctl routes set --help")
    else:
        show_entries(found)


@routes.command()
@click.argument("pattern", shell_complete=completion.patterns)
@_endpoint_option
@edit_options
def remove(pattern: str, endpoint: str | None, **options: Any) -> None:
    """Remove a route, or a refused name."""
    edit = Edit(**options)
    edit.run(
        lambda here: admin.remove_route(here, pattern, endpoint),
        ApiCall("DELETE /api/v1/routes/<path:pattern>", pattern, query={"endpoint": endpoint}),
    )
    edit.show({"removed": pattern}, f"Removed {pattern}.")


@routes.command()
@click.argument("model", required=False, shell_complete=completion.models)
@click.option(
    "--request", "saved", type=click.File("rb"), help="A saved request body, as JSON; - reads standard input."
)
@click.option(
    "--dialect", type=click.Choice(CLIENT_DIALECT_NAMES, False), help="The client's, if the request does not show it."
)
@click.option(
    "--with",
    "features",
    type=click.Choice(admin.FEATURES, False),
    multiple=True,
    help="What the request has. May be repeated.",
)
@click.option("--key", help="The name of the key whose models and budget count.  [default: owner, or your own]")
@_endpoint_option
@json_option
def explain(
    model: str | None,
    saved: BinaryIO | None,
    dialect: str | None,
    features: tuple[str, ...],
    key: str | None,
    endpoint: str | None,
    as_json: bool,
) -> None:
    """Say where a model name or a saved request would go, and why.

    \b
    gatewayctl routes explain claude-sonnet-4-5
    gatewayctl routes explain claude-sonnet-4-5 --key alice
    gatewayctl routes explain default --with image --with tools
    gatewayctl routes explain --request saved.json --dialect messages
    """
    from gateway.admin.explain import explain  # it loads the dialects

    data = saved.read() if saved else None
    question = {"model": model, "dialect": dialect, "endpoint": endpoint, "key_name": key, "features": features}
    decision = perform(
        lambda here: explain(here, model, data, dialect, endpoint or "", key or here.actor.name, features),
        lambda api: api.data(ApiCall("POST /api/v1/explain", body=given(question | {"request": _request(data)}))),
    )
    kinds = [name for name in ("background", "reasoning") if decision[name]]
    facts = [f"about {decision['tokens']:,} tokens"] if saved else []
    facts += [f"needs {name}" for name in decision["needs"]]
    lines = [
        f"Request: {decision['model'] or 'no model'} ({', '.join([decision['dialect'], *kinds, *facts])})",
        f"Chosen by {'; '.join(decision['reasons'])}.",
        f"Order: {decision['order']}",
        *(f"{name.capitalize()}: {value}" for name, value in chain_features(decision).items()),
    ]
    for place, target in enumerate(decision["targets"], 1):
        way = f"converted to {target['dialect']}" if target["converted"] else "passed through"
        way += params_text(target)
        lines.append(f"  {place}. {target['target']}, {way}{' (cooling down)' if target['cooling'] else ''}")
    if decision["passed_over"]:
        lines += ["Passed over:", *(f"  {one['target']} {one['reason']}" for one in decision["passed_over"])]
    if not decision["key_exists"]:
        lines.append(f'There is no key "{decision["key"]}", so no list of models or budget was applied.')
    show(decision, as_json, "\n".join(storable(line, 2000) for line in lines))


def _request(data: bytes | None) -> Json | None:
    with suppress(ValueError, RecursionError):
        if isinstance(request := None if data is None else json.loads(data), dict | None):
            return request
    raise AdminError("--request takes a file that holds one JSON object.")


def _edit(options: Json) -> Edit:
    """Removes the options of `Edit` from those of the command, and returns the edit."""
    return Edit(**{name: options.pop(name) for name in ("as_json", "dry_run", "yes")})


def _entries() -> list[Json]:
    return perform(lambda here: admin.list_routes(here.settings), ApiCall("GET /api/v1/routes"))


def _chain_given(section: str, name: str, targets: tuple[str, ...], endpoint: str | None, options: Json) -> Json:
    """Returns the arguments of `chain_of`, with the prefix and the parameters that stay from the present chain."""
    params, present = dict(map(_param, options["params"])), None
    with suppress(SettingsError):  # the edit may be what mends them
        present = admin.find_entry(_entries(), section, name, endpoint)
    if present and options["strip_prefix"] is None and any(target.strip().endswith("*") for target in targets):
        options["strip_prefix"] = present["strip_prefix"]
    params = (present["params"] if present else {}) | params
    return given(options | {"targets": targets, "params": given(params)})


def _param(given: str) -> tuple[str, object]:
    """Reads NAME=VALUE. The settings judge the name and the value."""
    name, equals, value = (part.strip() for part in given.partition("="))
    if not equals:
        raise click.UsageError("--param takes NAME=VALUE, as in --param reasoning_effort=high.")
    for number in (int, float):
        with suppress(ValueError):
            return folded(name), number(value)
    return folded(name), value or None
