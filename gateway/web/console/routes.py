"""The routes' page: rules, routes, defaults, profiles and endpoints, and where a model name would go."""

from collections.abc import Callable

from flask import Blueprint, g, request
from werkzeug.wrappers import Response

from gateway.access.caller import OWNER
from gateway.admin import endpoints, profiles, routes, rules, settings
from gateway.admin.errors import AdminError
from gateway.admin.explain import explain
from gateway.installation import Installation
from gateway.neutral.parts import Json
from gateway.neutral.target import CLIENT_DIALECT_NAMES
from gateway.settings.document import NAME
from gateway.settings.routing import BUILT_IN_ENDPOINTS
from gateway.web.console import form_values
from gateway.web.console.base import done, refuse, refuse_name, render, run_query, submit_form
from gateway.web.console.language import gettext
from gateway.web.views import requires

blueprint = Blueprint("routes", __name__, url_prefix="/routes")


@blueprint.get("")
@requires("read")
def show() -> Response:
    endpoint, model, dialect = scope(), request.args.get("model", "").strip(), request.args.get("dialect")
    key = request.args.get("key_name", "").strip() or OWNER.name
    features = [name for name in routes.FEATURES if name in request.args]

    def read(here: Installation) -> Json:
        settings.read_rules(here, endpoint)  # refuses an endpoint that does not exist
        saved = profiles.list_profiles(here.settings)
        found: Json = {
            "entries": [one for one in routes.list_routes(here.settings) if one["endpoint"] == endpoint],
            "profiles": [profiles.read_profile(here.settings, one["name"]) for one in saved],
            "endpoints": endpoints.list_endpoints(here.settings),
        }
        try:
            spoken = dialect if dialect in CLIENT_DIALECT_NAMES else None
            return found | {"explanation": model and explain(here, model, None, spoken, endpoint or "", key, features)}
        except AdminError as error:
            return found | {"unexplained": str(error)}

    return render("routes", scope=endpoint, **run_query(read))


@blueprint.post("/rules")
@requires("administer")
def move_rule() -> Response:
    number, to = request.args.get("number", 0, int), request.args.get("to", type=int)
    endpoint, place = scope(), "rules" if to is None else f"rule-{to}-{'up' if to < number else 'down'}"
    sentence = gettext("routes.rule_removed") if to is None else gettext("routes.rule_moved", number=max(to, 1))
    return _change(lambda here: rules.move_rule(here.settings, number, to, endpoint), sentence, place)


@blueprint.post("/remove")
@requires("administer")
def remove() -> Response:
    route, default, endpoint = form_values.text("route"), form_values.text("default"), scope()
    if default:
        sentence = gettext("routes.default_removed", name=default)
        return _change(lambda here: routes.remove_default(here.settings, default, endpoint), sentence)
    sentence = gettext("routes.route_removed", name=route)
    return _change(lambda here: routes.remove_route(here, route, endpoint), sentence)


@blueprint.post("/profiles")
@requires("administer")
def change_profiles() -> Response:
    used, removed, name = form_values.text("use"), form_values.text("remove"), form_values.text("profiles")
    if used:
        return _use_profile(used)
    if removed:
        sentence = gettext("routes.profile_removed", name=removed)
        return _change(lambda here: profiles.remove_profile(here.settings, removed), sentence)
    if not NAME.match(name):
        refuse_name("profiles")
        return show()
    return _change(lambda here: profiles.save_profile(here.settings, name), gettext("routes.profile_saved", name=name))


@blueprint.post("/endpoints")
@requires("administer")
def set_endpoint() -> Response:
    name, paths, enabled = (
        form_values.text("endpoints").strip("/ ").lower(),
        form_values.listed("paths"),
        form_values.ticked("enabled"),
    )
    dialects = [dialect for dialect in CLIENT_DIALECT_NAMES if form_values.ticked(dialect)]
    is_new = form_values.text("form") == "new-endpoint"
    if not dialects:
        refuse(None, "routes.needs_dialect")
    elif is_new and not NAME.match(name):
        refuse_name("endpoints")
    elif is_new and any(one["name"] == name for one in run_query(lambda it: endpoints.list_endpoints(it.settings))):
        refuse("endpoints", "routes.endpoint_exists", 409)
    elif submit_form(lambda here: endpoints.set_endpoint(here.settings, name, paths, dialects, enabled)):
        serves = gettext("routes.endpoint_serves", name=name, paths=", ".join(g.result["paths"]))
        return done(".show", serves if enabled else gettext("routes.endpoint_is_off", name=name), at=name)
    return show()


@blueprint.post("/endpoints/remove")
@requires("administer")
def remove_endpoint() -> Response:
    name = scope() or ""
    if not submit_form(lambda here: endpoints.remove_endpoint(here.settings, name)):
        return show()
    if name in BUILT_IN_ENDPOINTS:
        return done(".show", gettext("routes.endpoint_restored", name=name))
    return done(".show", gettext("routes.endpoint_removed", name=name))


def scope() -> str | None:
    """Returns the endpoint whose routing the page shows, or None for the gateway's own."""
    return request.args.get("at", "").strip("/ ").lower() or None


def _use_profile(name: str) -> Response:
    if not submit_form(lambda here: profiles.switch_profile(here.settings, name)):
        return show()
    sentences = [gettext("routes.profile_used", name=name)]
    if kept := g.result["kept_as"]:
        sentences.append(gettext("routes.profile_kept_as", name=kept))
    skipped = [gettext("routes.profile_skipped", name=endpoint) for endpoint in g.result["skipped_endpoints"]]
    return done(".show", " ".join(sentences), warnings=skipped, at=scope())


def _change(action: Callable[[Installation], object], sentence: str, place: str | None = None) -> Response:
    return done(".show", sentence, at=scope(), _anchor=place) if submit_form(action) else show()
