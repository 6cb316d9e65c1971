"""The forms that quick setup and the providers' pages share: adding a provider, fetching its models, testing it."""

from typing import Any

from flask import g
from werkzeug.wrappers import Response

from gateway.admin.errors import AdminError
from gateway.admin.providers import configured
from gateway.admin.providers.adding import add_provider
from gateway.admin.providers.configured import save_listing
from gateway.admin.providers.connection_test import ConnectionTest, TestedStep
from gateway.admin.providers.draft import ProviderDraft
from gateway.admin.providers.key_detection import clean_key, issuer_of, looks_like_key
from gateway.admin.providers.model_fetch import fetch_listing
from gateway.catalog.presets import load_preset, preset_names
from gateway.settings.document import NAME
from gateway.text import join, msg
from gateway.web.api.settings import current_problems
from gateway.web.console import form_values
from gateway.web.console.base import done, refuse, refuse_name, run_query, submit_form
from gateway.web.console.language import gettext
from gateway.web.console.outcome import Link, report_test
from gateway.web.context import app_services, http_context


def catalog() -> list[tuple[str, str]]:
    return sorted(((name, load_preset(name).title) for name in preset_names()), key=lambda one: one[1].lower())


def add_posted() -> bool:
    """Adds the provider that the posted form describes. What is missing is asked for in the form's own words."""
    name, preset, url = form_values.text("name"), form_values.text("preset"), form_values.text("urls")
    try:
        keys = cleaned_keys(form_values.listed("keys"))
    except AdminError:
        refuse("keys", "providers.not_a_key")
        return False
    if not (preset or url) and keys:
        preset = issuer_of(keys[0]) or ""
    if not keys and form_values.ticked("had_key") and not form_values.ticked("keyless"):
        refuse("keys", "providers.paste_key_again")
    elif looks_like_key(name):
        refuse("name", "providers.name_is_key")
    elif name and not NAME.match(name):
        refuse_name("name")
    elif not (preset or url):
        refuse("preset", "providers.choose_provider")
    elif not (preset or name):
        refuse("name", "providers.needs_name")
    elif (name or preset).lower() in http_context().settings.providers:
        refuse("name", "providers.name_taken", 409)
    elif not url and (issuer := next(filter(None, map(issuer_of, keys)), None)) and issuer != preset:
        refuse("keys", "providers.key_of_other")
    else:
        urls = {form_values.text("dialect") or "chat": url} if url else {}
        draft = ProviderDraft(
            name, preset, form_values.text("plan"), tuple(keys), urls, form_values.text("default_model")
        )
        draft.region, draft.project = form_values.text("region"), form_values.text("project")
        draft.inference_profile = form_values.text("inference_profile")
        draft.resource = form_values.text("resource")
        return submit_form(lambda here: add_provider(here, draft))
    return False


def report_added(view: str, step: Link | None = None, /, **arguments: Any) -> Response:
    """Redirects to a page that says how adding the provider went. It is red if the provider refused the key."""
    added = g.result
    if added["key_refused"]:
        lead = gettext("providers.added_but_refused", name=added["name"])
        return report_failure(view, added["name"], lead, **arguments)
    sentence = gettext("providers.provider_added", name=added["name"], count=added["listed_models"])
    return done(view, sentence, next_step=step, **arguments)


def report_failure(view: str, provider: str, lead: str, /, **arguments: Any) -> Response:
    """Redirects to a page that says why a provider gave no models. A refused key is one notice, with its fix.

    The warnings that only follow from the refusal are left out, and the page does not repeat the problem.
    """
    refused = [one for one in current_problems() if (one.code, one.provider) == ("key_refused", provider)]
    if refused:
        regional = [warning for warning in g.pop("warnings", ()) if msg("key_is_regional") in warning]
        causes = dict.fromkeys(text for one in refused for text in (one.detail, one.quote) if text)
        lead = join(" ", [lead, *causes, refused[0].fix, *regional])
    return done(view, lead, tone="bad", **arguments)


def fetch_posted(name: str) -> bool:
    """Fetches and saves a provider's models, and says whether that worked."""
    provider = run_query(lambda here: configured.provider_named(here.settings.load(), name))
    # Outside `submit_form`, because a key's command can run only on the event loop.
    listing = fetch_listing(provider, app_services().services.credentials)
    return submit_form(lambda here: save_listing(here, provider, listing))


def run_test(name: str, adopts: bool = False) -> list[TestedStep]:
    """Runs the posted connection test and returns its steps, or none if it was refused. It also sets `g.gaps`.

    With `adopts`, a model that answers becomes the default where there is none.
    """
    services, model = app_services().services, form_values.text("model")
    if not submit_form(lambda here: ConnectionTest(here, name, model, None, services)):
        return []
    g.gaps, target = g.result.gaps, f"{name.lower()}:{model}" if model else g.result.target.name
    steps: list[TestedStep] = list(g.result.run())
    has_answered = any(step.result == "ok" for step in steps)
    if adopts and has_answered:
        submit_form(lambda here: {"notes": configured.adopt_model(here, target)})
    report_test(has_answered and all(step.result != "failed" for step in steps))
    return steps


def cleaned_keys(keys: list[str]) -> list[str]:
    try:
        return [clean_key(key) for key in keys]
    except AdminError as error:
        raise AdminError(str(error), "keys") from None
