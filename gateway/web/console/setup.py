"""The quick setup page: paste a key, test it, connect an agent, and send the requests that the agent will."""

from flask import Blueprint, g, request
from werkzeug.wrappers import Response

from gateway.admin import settings
from gateway.web.api.settings import current_problems
from gateway.web.console import clients, form_values, provider_forms
from gateway.web.console.base import done, render, run_query, submit_form
from gateway.web.console.language import gettext
from gateway.web.context import app_services
from gateway.web.views import requires

blueprint = Blueprint("setup", __name__, url_prefix="/setup")


@blueprint.get("")
@requires("administer")
def show(**outcome: object) -> Response:
    known = run_query(settings.read_providers)
    if not known:
        return render("setup", provider=None, catalog=provider_forms.catalog())
    agents = clients.agents()
    agents["agent_options"] = [(agent["name"], agent["title"]) for agent in agents["agents"]]
    shown = {"catalog": provider_forms.catalog(), "problems": current_problems(), **agents, **outcome}
    return render("setup", provider=known[-1], **shown)


@blueprint.post("")
@requires("administer")
def add() -> Response:
    return provider_forms.report_added(".show") if provider_forms.add_posted() else show()


@blueprint.post("/models")
@requires("administer")
def fetch_models() -> Response:
    """Asks the provider for its models again, after replacing its keys if any were posted."""
    name, keys = form_values.text("provider"), form_values.listed("keys")
    if keys and not submit_form(
        lambda here: settings.edit_provider(here, name, {"keys": provider_forms.cleaned_keys(keys)})
    ):
        return show()
    if provider_forms.fetch_posted(name):
        sentence = gettext("providers.models_fetched", name=name, count=g.result["listed_models"])
        return done(".show", sentence, changed=True)
    g.warnings = [*g.get("warnings", ()), g.refusal.message]
    return provider_forms.report_failure(".show", name, gettext("setup.still_no_models"))


@blueprint.post("/test")
@requires("administer")
def test() -> Response:
    """Tests the provider. A model that had to be typed becomes the default once it has answered."""
    return show(steps=provider_forms.run_test(form_values.text("provider"), adopts=True))


@blueprint.post("/agents")
@requires("administer")
def change_agent() -> Response:
    if not clients.change_posted():
        return show()
    sentence = gettext("clients.settings_changed", agent=g.result["title"])
    return done(".show", sentence, changed=bool(g.result["paths"]), _anchor="trial")


@blueprint.post("/trial")
@requires("administer")
def send_requests() -> Response:
    """Sends the curl line's request, and those of the chosen agent and of the connected ones."""
    from gateway.client_setup.relayed_trial import RelayedTrial

    names = request.form.getlist("agent")
    if not submit_form(lambda here: RelayedTrial(here, names)):
        return show()
    return show(trial=g.result.run(app_services().services))
