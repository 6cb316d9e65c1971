"""The page that sets and tries the secret guard."""

from flask import Blueprint, g, request
from werkzeug.wrappers import Response

from gateway.admin import guard
from gateway.installation import Installation
from gateway.neutral.parts import Json
from gateway.web.console import form_values
from gateway.web.console.base import done, refuse, render, run_query, submit_form
from gateway.web.console.language import gettext
from gateway.web.console.outcome import Link, link, report
from gateway.web.views import requires

blueprint = Blueprint("guard", __name__, url_prefix="/guard")

_PROVIDER = "provider-"


@blueprint.get("")
@requires("read")
def show(trial: Json | None = None) -> Response:
    """Shows the settings in force, and the forms that change them."""
    providers = run_query(lambda here: list(here.settings.load().declared))
    return render("guard", guard=run_query(guard.read_guard), provider_names=providers, trial=trial)


@blueprint.post("")
@requires("administer")
def save() -> Response:
    """Saves the modes of the gateway and of its providers, and the kinds that are left alone."""
    posted = {"secrets": form_values.text("secrets"), "ignore": form_values.text("ignore").replace(",", " ").split()}
    posted = {name: value for name, value in posted.items() if name in request.form}
    fields = (field for field in request.form if field.startswith(_PROVIDER))
    modes = {field.removeprefix(_PROVIDER): form_values.text(field) or None for field in fields}

    def change(here: Installation) -> object:
        shown = guard.read_guard(here)
        changes = {name: value or None for name, value in posted.items() if value != shown[name]}
        providers = {name: mode for name, mode in modes.items() if mode != shown["providers"].get(name)}
        return guard.set_guard(here, changes | {"providers": providers})

    return done(".show", gettext("outcome.guard_set"), next_step=_trial_link()) if submit_form(change) else show()


@blueprint.post("/patterns")
@requires("administer")
def add_pattern() -> Response:
    """Adds one of the operator's own patterns. Replacing one would let its secrets through, so its name is refused."""
    if form_values.text("name").lower() in map(str.lower, run_query(guard.read_guard)["patterns"]):
        refuse("name", "guard.pattern_exists", 409)
        return show()
    return _change_pattern(form_values.text("patterns"))


@blueprint.post("/patterns/remove")
@requires("administer")
def remove_pattern() -> Response:
    """Removes one of the operator's own patterns."""
    return _change_pattern(None)


@blueprint.post("/test")
@requires("administer")
def test() -> Response:
    """Lists the secrets in a text, which the page does not repeat."""
    text = request.form.get("text", "")
    if not submit_form(lambda here: guard.try_guard(here, text)):
        return show()
    report(gettext("outcome.guard_tested", count=len(g.result["found"])), tone="plain")
    return show(g.result)


def _change_pattern(pattern: str | None) -> Response:
    name = form_values.text("name")
    changes = {"patterns": {name: pattern}}
    sentence = gettext("outcome.pattern_set", name=name) if pattern else gettext("outcome.pattern_removed", name=name)
    worked = submit_form(lambda here: guard.set_guard(here, changes))
    return done(".show", sentence, next_step=_trial_link() if pattern else None) if worked else show()


def _trial_link() -> Link | None:
    return link(gettext("guard.try"), "guard.show", _anchor="guard-text")
