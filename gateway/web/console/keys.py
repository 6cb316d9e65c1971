"""The keys' pages: creating, limiting and revoking the keys that the reader may see, and the budgets of teams."""

from flask import Blueprint, g
from msgspec.structs import asdict
from werkzeug.wrappers import Response

from gateway.access.caller import RIGHTS, Caller, Role
from gateway.admin import authority, budgets, keys, users
from gateway.admin.errors import Conflict
from gateway.admin.key_options import FIELDS
from gateway.admin.known_models import with_model_warnings
from gateway.installation import Installation
from gateway.neutral.parts import Json
from gateway.text import msg
from gateway.web.api.operation import caller
from gateway.web.console import form_values
from gateway.web.console.base import done, render, run_query, submit_form
from gateway.web.console.language import gettext
from gateway.web.console.outcome import report
from gateway.web.console.terms_form import changed_terms, posted_terms, submit_if_unchanged, version_of
from gateway.web.views import requires

blueprint = Blueprint("keys", __name__)


@blueprint.get("/keys")
@requires("own", "read")
def index(issued: Json | None = None) -> Response:
    def read(here: Installation) -> Json:
        return {"keys": keys.list_keys(here, True), "recipients": keys.key_recipients(here), **_choices(here)}

    return render("keys", **run_query(read), inherited=_inherited(caller()), issued=issued, version_of=version_of)


@blueprint.post("/keys")
@requires("own")
def create() -> Response:
    """Creates a key. Only this reply shows its secret, so there is no redirect."""
    name, terms = form_values.text("name"), {field: value for field, value in posted_terms(FIELDS).items() if value}
    if not submit_form(lambda here: keys.create_key(here, name, terms)):
        return index()
    report(gettext("keys.key_created", name=g.result["name"]))
    return index(g.result)


@blueprint.get("/keys/<name>")
@requires("own", "read")
def show(name: str, issued: Json | None = None) -> Response:
    def read(here: Installation) -> Json:
        key, actor = keys.get_key(here, name), here.actor
        # A reader who is limited to some models does not know of the others, which a colleague's key may name.
        can_tell = actor.may("read") or key["user"] == actor.user or not (actor.models or actor.endpoints)
        warnings = with_model_warnings(here, key, key)["warnings"] if can_tell else []
        return {"key": key, "warnings": warnings, "refused": keys.refused_actions(here, name), **_choices(here)}

    return render("key", **run_query(read), issued=issued, version_of=version_of)


@blueprint.post("/keys/<name>")
@requires("own")
def edit(name: str) -> Response:
    posted = posted_terms(FIELDS)

    def change(here: Installation, key: Json) -> Json:
        return keys.edit_key(here, name, terms) if (terms := changed_terms(posted, key)) else key

    worked = submit_if_unchanged(lambda here: _unrevoked(here, name), change)
    return done(".index", gettext("keys.key_saved", name=name)) if worked else show(name)


@blueprint.post("/keys/<name>/rotate")
@requires("own")
def rotate(name: str) -> Response:
    worked = submit_if_unchanged(lambda here: _unrevoked(here, name), lambda here, _: keys.rotate_key(here, name))
    if worked:
        report(gettext("keys.key_rotated", name=name))
    return show(name, g.result if worked else None)


@blueprint.post("/keys/<name>/revoke")
@requires("own")
def revoke(name: str) -> Response:
    worked = submit_form(lambda here: keys.revoke_key(here, name))
    return done(".index", gettext("keys.key_revoked", name=name)) if worked else show(name)


@blueprint.post("/teams/<name>")
@requires("team")
def set_team(name: str) -> Response:
    terms = posted_terms(())

    def read(here: Installation) -> Json:
        return next((team for team in budgets.list_teams(here) if team["name"] == name), {"budget": None})

    if not submit_if_unchanged(read, lambda here, _: budgets.set_team(here, name, terms)):
        return index()
    if g.result["budget"]:
        return done(".index", gettext("keys.team_budget_set", name=name))
    return done(".index", gettext("keys.team_budget_removed", name=name))


def grantable_roles(actor: Caller) -> list[Role]:
    """Returns the roles that have no right that the actor lacks."""
    return [role for role, rights in RIGHTS.items() if all(map(actor.may, rights))]


def _unrevoked(here: Installation, name: str) -> Json:
    """Returns a key to change. One that was revoked meanwhile is refused as such, since trying again won't help."""
    if (key := keys.get_key(here, name))["revoked_at"]:
        raise Conflict(msg("key_is_revoked", name=name))
    return key


def _inherited(actor: Caller) -> Json:
    """Returns what a new key that is nobody's takes from the actor, in the fields that are left empty."""
    if actor.may("administer"):
        return {}
    return asdict(authority.with_all_limits(actor).limits) | {"models": actor.models, "endpoints": actor.endpoints}


def _choices(here: Installation) -> Json:
    """Returns the teams, people and roles that a key's form offers. With no people, it offers none of their roles."""
    actor = here.actor
    teams = budgets.list_teams(here) if actor.may("team") or actor.may("read") else []
    people = {user["name"]: user for user in users.list_users(here)}
    unused = [] if people else ["member"] if teams else ["member", "team-admin"]
    return {"teams": teams, "people": people, "roles": [role for role in grantable_roles(actor) if role not in unused]}
