"""The paths of routing: routes, defaults, rules, pins, profiles and endpoints, and where a request would go."""

from typing import Any, get_args

from flask import Blueprint, Response
from marshmallow import Schema, fields, validate

from gateway.admin import endpoints, profiles, routes, settings
from gateway.admin.explain import explain
from gateway.admin.rules import replace_rules
from gateway.dialects.wire import encode
from gateway.neutral.parts import Json
from gateway.neutral.request import EFFORTS
from gateway.neutral.target import CLIENT_DIALECT_NAMES
from gateway.settings.routing import Order
from gateway.web.api import results
from gateway.web.api.envelope import PREFIX, page, reply
from gateway.web.api.operation import PageQuery, Query, about, administer, caller, operation

blueprint = Blueprint("routes", __name__, url_prefix=PREFIX)

_DEFAULT = f"/defaults/<any({','.join(routes.DEFAULTS)}):kind>"


class RoutingScope(Query):
    """A query that chooses whose routing is meant."""

    endpoint = fields.String(metadata=about("An endpoint's own routing, in place of the gateway's."))


class PagedScope(RoutingScope, PageQuery):
    """The query for a page of rules."""


class RouteParams(Schema):
    """The values that a route sets on each request, in place of the client's own."""

    reasoning_effort = fields.String(validate=validate.OneOf(EFFORTS))
    thinking_budget = fields.Integer(strict=True, metadata=about("Tokens to reason with. 0 turns reasoning off."))
    max_tokens = fields.Integer(strict=True)
    temperature = fields.Float()
    top_p = fields.Float()


class RouteChain(Schema):
    """The body that sets a route or a default."""

    targets = fields.List(
        fields.String(),
        required=True,
        validate=validate.Length(1, 200),
        metadata=about("Each provider:model, or provider:* to keep the requested name."),
    )
    order = fields.String(validate=validate.OneOf(get_args(Order)))
    weights = fields.List(fields.Float(), validate=validate.Length(max=200), metadata=about("One for each target."))
    pin = fields.String(allow_none=True, metadata=about("The only target to use for now."))
    strip_prefix = fields.String(metadata=about("What provider:* takes off the front of the requested name."))
    params = fields.Nested(RouteParams)
    recover = fields.String(
        allow_none=True,
        validate=validate.OneOf(routes.RECOVER_CHOICES),
        metadata=about("How an answer that breaks in the middle is saved. It stays until set to off or null."),
    )
    cache = fields.Float(
        allow_none=True, metadata=about("Seconds for which an answer is served again. It stays until set to 0 or null.")
    )


class RuleList(Schema):
    """The body that replaces the rules."""

    rules = fields.List(fields.Dict(), required=True, metadata=about("Each as a [[rules]] table, first to last."))


class RoutePin(Schema):
    """The body that pins a target."""

    target = fields.String(required=True, validate=validate.Length(1), metadata=about("One of the chain's targets."))


class RouteQuestion(Schema):
    """The body that asks where a request would go."""

    model = fields.String(metadata=about("The requested name, unless `request` has it."))
    request = fields.Dict(metadata=about("A request's body, for the rules that look at one."))
    dialect = fields.String(validate=validate.OneOf(CLIENT_DIALECT_NAMES))
    features = fields.List(
        fields.String(validate=validate.OneOf(routes.FEATURES)),
        validate=validate.Length(max=len(routes.FEATURES)),
        metadata=about("What the request is taken to have, besides what `request` shows."),
    )
    endpoint = fields.String()
    key_name = fields.String(metadata=about("Whose request it would be. The caller's, unless given."))


@blueprint.get("/routes")
@operation("read", query=PageQuery, result=list[results.RouteEntry], versioned=True)
def list_routes(**paging: int) -> Response:
    """List rules, routes and defaults in the order in which they are asked: the gateway's, then each endpoint's."""
    return page(administer(lambda here: routes.list_routes(here.settings)), **paging)


@blueprint.put("/routes/<path:pattern>")
@operation("administer", query=RoutingScope, body=RouteChain, result=results.RouteEntry, versioned=True)
def set_route(pattern: str, endpoint: str | None = None, **chain: Any) -> Response:
    """Add or replace a route."""
    return reply(administer(lambda here: routes.edit_chain(here.settings, "routes", pattern, chain, endpoint)))


@blueprint.delete("/routes/<path:pattern>")
@operation("administer", query=RoutingScope, versioned=True)
def remove_route(pattern: str, endpoint: str | None = None) -> Response:
    """Remove a route, or a refused name."""
    administer(lambda here: routes.remove_route(here, pattern, endpoint))
    return reply({"removed": pattern})


@blueprint.put(_DEFAULT)
@operation("administer", query=RoutingScope, body=RouteChain, result=results.RouteEntry, versioned=True)
def set_default(kind: str, endpoint: str | None = None, **chain: Any) -> Response:
    """Say where requests of one kind go that no route claims."""
    return reply(administer(lambda here: routes.edit_chain(here.settings, "defaults", kind, chain, endpoint)))


@blueprint.delete(_DEFAULT)
@operation("administer", query=RoutingScope, versioned=True)
def remove_default(kind: str, endpoint: str | None = None) -> Response:
    """Remove a default."""
    administer(lambda here: routes.remove_default(here.settings, kind, endpoint))
    return reply({"removed": kind})


@blueprint.get("/rules")
@operation("read", query=PagedScope, result=list[Json], versioned=True)
def list_rules(endpoint: str | None = None, **paging: int) -> Response:
    """List the rules, in the form in which they are set."""
    return page(administer(lambda here: settings.read_rules(here, endpoint)), **paging)


@blueprint.put("/rules")
@operation("administer", query=RoutingScope, body=RuleList, versioned=True)
def set_rules(rules: list[Json], endpoint: str | None = None) -> Response:
    """Replace all the rules."""
    return reply(administer(lambda here: replace_rules(here, rules, endpoint)))


@blueprint.put("/pins/<path:name>")
@operation("administer", query=RoutingScope, body=RoutePin, result=results.RouteEntry, versioned=True)
def pin(name: str, target: str, endpoint: str | None = None) -> Response:
    """Send a route, or a kind of default, to one of its targets alone."""
    return reply(administer(lambda here: routes.pin_route(here.settings, name, target, endpoint)))


@blueprint.delete("/pins/<path:name>")
@operation("administer", query=RoutingScope, result=results.RouteEntry, versioned=True)
def unpin(name: str, endpoint: str | None = None) -> Response:
    """Let a route, or a kind of default, use all of its targets again."""
    return reply(administer(lambda here: routes.pin_route(here.settings, name, None, endpoint)))


@blueprint.post("/explain")
@operation("read", body=RouteQuestion, result=results.Explanation)
def explain_route(
    model: str | None = None, request: Json | None = None, key_name: str | None = None, **where: Any
) -> Response:
    """Say where a request would go, which targets it would pass over, and why, without sending it."""
    saved, key = None if request is None else encode(request), key_name or caller().name
    return reply(administer(lambda here: explain(here, model, saved, key=key, **where)))


profiles_blueprint = Blueprint("profiles", __name__, url_prefix=f"{PREFIX}/profiles")


@profiles_blueprint.get("")
@operation("read", query=PageQuery, result=list[results.ProfileEntry], versioned=True)
def list_profiles(**paging: int) -> Response:
    """List the profiles."""
    return page(administer(lambda here: profiles.list_profiles(here.settings)), **paging)


@profiles_blueprint.get("/<name>")
@operation("read", result=results.ProfileContents, versioned=True)
def read_profile(name: str) -> Response:
    """Read the rules, routes and defaults that a profile holds."""
    return reply(administer(lambda here: profiles.read_profile(here.settings, name)))


@profiles_blueprint.put("/<name>")
@operation("administer", result=results.ProfileEntry, versioned=True)
def save_profile(name: str) -> Response:
    """Save the routing that is in force under this name. Replacing a profile that differs needs `confirm`."""
    administer(lambda here: profiles.save_profile(here.settings, name))
    return reply({"name": name.strip(), "in_use": True})


@profiles_blueprint.post("/<name>/use")
@operation("administer", versioned=True)
def use_profile(name: str) -> Response:
    """Switch to a profile. A routing that no profile holds is kept as "previous"."""
    return reply(administer(lambda here: profiles.switch_profile(here.settings, name)))


@profiles_blueprint.delete("/<name>")
@operation("administer", versioned=True)
def remove_profile(name: str) -> Response:
    """Remove a profile."""
    administer(lambda here: profiles.remove_profile(here.settings, name))
    return reply({"removed": name})


endpoints_blueprint = Blueprint("endpoints", __name__, url_prefix=f"{PREFIX}/endpoints")


class EndpointChange(Schema):
    """The body that adds or changes an endpoint."""

    paths = fields.List(fields.String(), validate=validate.Length(max=200), metadata=about("Empty or new: /NAME."))
    dialects = fields.List(
        fields.String(validate=validate.OneOf(CLIENT_DIALECT_NAMES)), validate=validate.Length(max=200)
    )
    enabled = fields.Boolean()


@endpoints_blueprint.get("")
@operation("read", query=PageQuery, result=list[results.EndpointEntry], versioned=True)
def list_endpoints(**paging: int) -> Response:
    """List the endpoints, the built-in ones too."""
    return page(administer(lambda here: endpoints.list_endpoints(here.settings)), **paging)


@endpoints_blueprint.put("/<name>")
@operation("administer", body=EndpointChange, result=results.EndpointEntry, versioned=True)
def set_endpoint(name: str, **given: Any) -> Response:
    """Add an endpoint, or change only what is given."""
    return reply(administer(lambda here: endpoints.set_endpoint(here.settings, name, **given)))


@endpoints_blueprint.delete("/<name>")
@operation("administer", versioned=True)
def remove_endpoint(name: str) -> Response:
    """Remove an endpoint. A built-in one only loses its own settings."""
    administer(lambda here: endpoints.remove_endpoint(here.settings, name))
    return reply({"removed": name})
