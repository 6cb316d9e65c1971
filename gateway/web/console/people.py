"""The people's pages: listing, adding, editing and disabling people, with each one's keys and spending."""

from collections.abc import Callable

from flask import Blueprint, g, request
from msgspec.structs import asdict
from werkzeug.wrappers import Response

from gateway.access.audit import connected
from gateway.access.invitations import open_invitations
from gateway.admin import authority, invitations, keys, users
from gateway.admin.errors import Forbidden
from gateway.admin.key_options import is_none
from gateway.admin.record_filters import seen_by
from gateway.admin.usage import usage_report
from gateway.admin.user_options import FIELDS, ROLES
from gateway.installation import Installation
from gateway.neutral.parts import Json
from gateway.web.api.operation import caller
from gateway.web.api.records import current_record_store
from gateway.web.console import figures, form_values
from gateway.web.console.base import done, render, run_query, submit_form
from gateway.web.console.keys import grantable_roles
from gateway.web.console.language import gettext
from gateway.web.console.outcome import link, report
from gateway.web.console.terms_form import changed_terms, posted_terms, submit_if_unchanged, version_of
from gateway.web.context import http_context
from gateway.web.views import requires

blueprint = Blueprint("people", __name__, url_prefix="/people")


@blueprint.get("")
@requires("team", "read")
def index() -> Response:
    """Lists the people whose name or team holds the query's `q`."""
    wanted = request.args.get("q", "").strip().lower()
    everybody, spent = run_query(lambda here: (users.list_users(here, True), _spent_this_month(here)))
    people = [one for one in everybody if any(wanted in name for name in (one["name"], *one["teams"]))]
    shown = {"people": people, "total": len(everybody), "spent": spent, "roles": _roles()}
    new = users.newcomer(caller(), http_context().settings.budgets.new_users)
    usual = asdict(new.rates) | {"budget": new.budget, "models": new.models, "endpoints": new.endpoints}
    return render("people", **shown, usual=usual, partly_seen=run_query(users.partly_seen), show=figures)


@blueprint.post("")
@requires("team")
def create() -> Response:
    name, terms = form_values.text("name"), {field: value for field, value in posted_terms(FIELDS).items() if value}
    if is_none(form_values.text("budget")):  # an empty field gives the newcomers' default
        terms["budget"] = None
    if not submit_form(lambda here: users.create_user(here, name, terms)):
        return index()
    name = g.result["name"]
    step = link(gettext("common.create_a_key"), "keys.index", user=name, _anchor="create")
    return done(".show", gettext("people.person_added", name=name), next_step=step, name=name)


@blueprint.get("/<name>")
@requires("team", "read")
def show(name: str, invitation: Json | None = None) -> Response:
    def read(here: Installation) -> Json:
        person = users.get_user(here, name)
        spent = _spent_this_month(here, person["name"]).get(person["name"])
        actions = _actions(here, name)
        actions["may_invite"] = actions["may_edit"] and invitations.may_invite(here)
        return {"person": person, "keys": keys.list_keys(here, user=name), "spent": spent, **actions}

    return render(
        "person", **run_query(read), invitation=invitation, roles=_roles(), show=figures, version_of=version_of
    )


@blueprint.post("/<name>")
@requires("team")
def edit(name: str) -> Response:
    posted = posted_terms(FIELDS)

    def change(here: Installation, person: Json) -> Json:
        return users.edit_user(here, name, terms) if (terms := changed_terms(posted, person)) else person

    worked = submit_if_unchanged(lambda here: users.get_user(here, name), change)
    return done(".show", gettext("people.person_saved", name=name), name=name) if worked else show(name)


@blueprint.post("/<name>/invitation")
@requires("team")
def invite(name: str) -> Response:
    """Makes an invitation. Only this reply shows its link, so there is no redirect."""
    if not submit_form(lambda here: invitations.invite_user(here, name)):
        return show(name)
    report(gettext("people.invited", name=name))
    return show(name, g.result)


@blueprint.post("/<name>/invitation/withdraw")
@requires("team")
def withdraw(name: str) -> Response:
    worked = submit_form(lambda here: invitations.withdraw_invitation(here, name))
    return done(".show", gettext("people.invitation_withdrawn", name=name), name=name) if worked else show(name)


@blueprint.post("/<name>/disable")
@requires("team")
def disable(name: str) -> Response:
    return _change_standing(name, users.disable_user, gettext("people.person_disabled", name=name))


@blueprint.post("/<name>/enable")
@requires("team")
def enable(name: str) -> Response:
    return _change_standing(name, users.enable_user, gettext("people.person_enabled", name=name))


def _change_standing(name: str, operation: Callable[[Installation, str], Json], sentence: str) -> Response:
    """Disables or enables a person. The audit log records either even if they already were, so it can't tell."""

    def change(here: Installation) -> bool:
        before = users.get_user(here, name)["disabled_at"]
        return bool(operation(here, name)["disabled_at"] != before)

    return done(".show", sentence, changed=g.result, name=name) if submit_form(change) else show(name)


def _roles() -> list[str]:
    return [role for role in grantable_roles(caller()) if role in ROLES]


def _spent_this_month(here: Installation, name: str | None = None) -> dict[str, Json]:
    """Returns each person's figures, of the records that the actor may see."""
    filters = seen_by(here.actor, {"since": "month", "user": name})
    return {row["user"]: row for row in usage_report(current_record_store(here), "user", filters)["rows"]}


def _actions(here: Installation, name: str) -> Json:
    """Says whether the actor may disable, edit and enable a person, and if it is a team's admin who may not, why."""
    with connected(database := here.open_store()):
        user = users.existing_user(database, here.actor, name)
        is_invited = bool(open_invitations(database, user.id))
    actions: Json = {"may_disable": False, "may_edit": False, "may_enable": False, "is_invited": is_invited}
    try:
        authority.check_user_ending(here.actor, user)
        actions["may_disable"] = user.name != here.actor.user
        authority.check_user_managed(here.actor, user)
        actions["may_edit"] = True
        authority.check_user_enabling(here.actor, user)
        actions["may_enable"] = True
    except Forbidden as refusal:
        actions["why_not"] = refusal.args[0] if here.actor.may("team") else None
    return actions
