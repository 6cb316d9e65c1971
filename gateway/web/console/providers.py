"""The providers' pages: adding, editing, testing and removing one, its keys, and its models with their prices."""

from urllib.parse import quote

from flask import Blueprint, g, request
from werkzeug.wrappers import Response

from gateway.admin import prices, settings
from gateway.admin.key_options import BUDGET_FIELDS, COUNT_FIELDS
from gateway.admin.providers import configured, limit_edits
from gateway.admin.providers.configured import list_models
from gateway.admin.record_filters import BadField
from gateway.catalog.presets import preset_or_blank
from gateway.installation import Installation
from gateway.neutral.billing import TOKEN_KINDS, UNITS
from gateway.neutral.parts import Json
from gateway.neutral.target import DIALECT_NAMES
from gateway.routing.route_input import CAPABILITIES
from gateway.settings.provider_limits import QUEUE_SETTINGS, ProviderLimits
from gateway.text import msg
from gateway.web.api.settings import current_problems
from gateway.web.console import form_values
from gateway.web.console.base import done, render, run_query, submit_form
from gateway.web.console.language import gettext
from gateway.web.console.outcome import Link, link
from gateway.web.console.provider_forms import add_posted, catalog, cleaned_keys, fetch_posted, report_added, run_test
from gateway.web.context import http_context
from gateway.web.views import requires

blueprint = Blueprint("providers", __name__, url_prefix="/providers")

_SHOWN_MODELS = 30


@blueprint.get("")
@requires("read")
def index() -> Response:
    return render("providers", providers=run_query(settings.read_providers), catalog=catalog())


@blueprint.post("")
@requires("administer")
def add() -> Response:
    if not add_posted():
        return index()
    return report_added(".show", _test_link(g.result["name"]), name=g.result["name"])


@blueprint.get("/<name>")
@requires("read")
def show(name: str, **outcome: object) -> Response:
    def read(here: Installation) -> tuple[Json, list[Json], list[Json]]:
        provider = settings.read_provider(here, name)
        return provider, list_models(here, name), prices.list_prices(here.settings, provider["name"])

    provider, models, rates = run_query(read)
    sought = request.args.get("q", "").strip().lower()
    found = sorted((one for one in models if sought in one["name"].lower()), key=lambda one: not one["default"])
    priced = sorted(
        (one for one in rates if sought in one["model"].lower()),
        key=lambda one: one["model"] != provider["default_model"],
    )
    preset = preset_or_blank(provider["preset"], provider["name"])
    return render(
        "provider",
        provider=provider,
        keys=_keys(provider),
        plans=[(plan, plan) for plan in preset.plans],
        takes_resource=bool(preset.resource_urls),
        platform_settings=preset.platform_settings,
        names=[one["name"] for one in models],
        models=found[:_SHOWN_MODELS],
        prices=priced[:_SHOWN_MODELS],
        more=max(len(found), len(priced)) > _SHOWN_MODELS,
        own={one["name"]: _own_traits(provider, one["name"]) for one in found[:_SHOWN_MODELS]},
        windows=_windows(provider, found, priced[:_SHOWN_MODELS]),
        limits=limit_edits.limits_in(provider["settings"]),
        usual_limits=ProviderLimits(),
        capabilities=CAPABILITIES,
        problems=[one for one in current_problems() if one.provider == provider["name"] and one.code != "cooling_down"],
        server=http_context().settings.server,
        **outcome,
    )


@blueprint.post("/<name>")
@requires("administer")
def edit(name: str) -> Response:
    urls = {dialect: form_values.text(dialect) or None for dialect in DIALECT_NAMES}
    changes: Json = {field: form_values.text(field) or None for field in ("default_model", "dialect", "plan")}
    changes |= {
        field: form_values.text(field) or None
        for field in ("region", "project", "inference_profile")
        if field in request.form
    }
    changes |= {
        field: form_values.number(field) for field in ("connect_timeout", "first_output_timeout", "idle_timeout")
    }
    changes |= {"urls": urls if any(urls.values()) else None, "flat_rate": None}
    changes |= {name: form_values.text(name) or None for name in ("resource", "api_version") if name in request.form}
    if "forward_headers" in request.form:
        changes["forward_headers"] = form_values.listed("forward_headers") or None
    if form_values.text("flat_rate"):
        changes["flat_rate"] = form_values.ticked("flat_rate")
    if keys := form_values.listed("keys"):
        changes["keys"] = keys
    worked = submit_form(lambda here: settings.edit_provider(here, name, changes))
    return _redirect_or_show(name, worked, gettext("providers.connection_saved", name=name), step=_test_link(name))


@blueprint.post("/<name>/limits")
@requires("administer")
def set_limits(name: str) -> Response:
    terms: Json = {field: form_values.text(field) for field in (*COUNT_FIELDS, *BUDGET_FIELDS) if field in request.form}
    if terms.get("budget") == "":  # the period and the action are always posted
        terms = {field: value for field, value in terms.items() if not field.startswith("budget_")}
    terms |= {field: form_values.number(field) for field in QUEUE_SETTINGS if field in request.form}
    per_key = "per_key" in request.args
    worked = submit_form(lambda here: limit_edits.set_limits(here, name, terms, per_key))
    return _redirect_or_show(name, worked, gettext("providers.limits_saved", name=name), "limits")


@blueprint.post("/<name>/remove")
@requires("administer")
def remove(name: str) -> Response:
    if not submit_form(lambda here: configured.remove_provider(here, name)):
        return show(name)
    step = link(gettext("common.routes"), "routes.show") if g.result["taken_out_of"] else None
    return done(".index", gettext("providers.provider_removed", name=name), next_step=step)


@blueprint.post("/<name>/keys")
@requires("administer")
def change_keys(name: str) -> Response:
    dropped, added = form_values.text("drop"), form_values.listed("keys")

    def change(here: Installation) -> None:
        keys = _keys(settings.read_provider(here, name))
        kept = [key for number, key in enumerate(keys, 1) if str(number) != dropped]
        settings.edit_provider(here, name, {"keys": [*kept, *cleaned_keys(added)] or None})

    sentence = gettext("providers.key_added") if added else gettext("providers.key_removed")
    return _redirect_or_show(name, submit_form(change), sentence, step=_test_link(name) if added else None)


@blueprint.post("/<name>/test")
@requires("administer")
def test(name: str) -> Response:
    return show(name, steps=run_test(name))


@blueprint.post("/<name>/cooldowns")
@requires("administer")
def reset_cooldowns(name: str) -> Response:
    if not submit_form(lambda here: configured.reset_cooldowns(here, name)):
        return show(name)
    return done(".show", gettext("providers.cooldown_ended"), changed=bool(g.result), name=name)


@blueprint.post("/<name>/fetch")
@requires("administer")
def fetch_models(name: str) -> Response:
    if not fetch_posted(name):
        return show(name)
    sentence = gettext("providers.models_fetched", name=name, count=g.result["listed_models"])
    return done(".show", sentence, changed=True, name=name, _anchor="models")


@blueprint.post("/<name>/capability")
@requires("administer")
def set_capability(name: str) -> Response:
    value, _, cell = form_values.text("cell").partition(" ")
    capability, _, model = cell.partition(" ")
    traits = {capability: {"yes": True, "no": False}.get(value)}
    place = f"{capability}-{quote(model)}"
    worked = submit_form(lambda here: settings.edit_model(here, name, model, traits))
    return _redirect_or_show(name, worked, gettext("providers.model_saved", model=model), place)


@blueprint.post("/<name>/base-model")
@requires("administer")
def set_base_model(name: str) -> Response:
    model, traits = form_values.text("model"), {"base_model": form_values.text("base_model") or None}
    worked = submit_form(lambda here: settings.edit_model(here, name, model, traits))
    return _redirect_or_show(name, worked, gettext("providers.model_saved", model=model), "models")


@blueprint.post("/<name>/context-window")
@requires("administer")
def set_context_window(name: str) -> Response:
    model, tokens = form_values.text("model"), form_values.text("context_window").replace(",", "")
    traits = {"context_window": form_values.as_number(tokens)}
    worked = submit_form(lambda here: settings.edit_model(here, name, model, traits))
    return _redirect_or_show(name, worked, gettext("providers.model_saved", model=model), "prices")


def _redirect_or_show(
    name: str, worked: bool, sentence: str, place: str | None = None, step: Link | None = None
) -> Response:
    query = request.args.get("q") or None
    return done(".show", sentence, next_step=step, name=name, q=query, _anchor=place) if worked else show(name)


def _test_link(name: str) -> Link | None:
    return link(gettext("setup.test_it"), "providers.show", name=name, _anchor="test")


def _keys(provider: Json) -> list[str]:
    """Returns a provider's keys as references or masks, which an edit takes to mean the unchanged key."""
    keys = provider["settings"].get("keys", [])
    return [keys] if isinstance(keys, str) else list(keys)


def _windows(provider: Json, models: list[Json], rates: list[Json]) -> dict[str, Json]:
    """Returns the context window of each model with a row of prices: the one in force, and the user's own."""
    known = {one["name"].lower(): one["context_window"] for one in models}
    return {
        model: {"tokens": known.get(model.lower()), "own": _own_traits(provider, model).get("context_window")}
        for model in (one["model"] for one in rates)
        if "*" not in model
    }


def _own_traits(provider: Json, model: str) -> Json:
    models = provider["settings"].get("models", {})
    own = models.items() if isinstance(models, dict) else ()
    return next((traits for name, traits in own if name.strip().lower() == model.lower()), {})


@blueprint.get("/<name>/price")
@requires("read")
def show_price(name: str) -> Response:
    """Shows every rate of the model in the query, or those that hold for all the provider's models."""
    target = f"{name}:{request.args.get('model', '').strip()}"
    price = run_query(lambda here: prices.price_of(here.settings, target))
    return render("price", price=price, units=UNITS)


@blueprint.post("/<name>/price")
@requires("administer")
def edit_price(name: str) -> Response:
    """Saves or removes one row of rates, and goes back to the page that it was on."""
    target, form = f"{name}:{form_values.text('model')}", {field: form_values.text(field) for field in request.form}
    worked = submit_form(lambda here: _change_price(here, target, form))
    sentence = (
        gettext("prices.price_reset", target=target) if "reset" in form else gettext("prices.saved", target=target)
    )
    if model := request.args.get("model"):
        return done(".show_price", sentence, name=name, model=model) if worked else show_price(name)
    return _redirect_or_show(name, worked, sentence, "prices")


def _change_price(here: Installation, target: str, form: dict[str, str]) -> object:
    service_tier = form.get("service_tier")
    if "reset" in form:
        return prices.remove_price(here.settings, target, bool(form.get("above")), service_tier)
    if "image_variant" in form:
        return prices.set_image_price(here.settings, target, form["image_variant"], form.get("images", ""))
    if "units" in form:
        # An empty box is written down only where it has to overrule a setting.
        ignore = True if form.get("ignore_stated_cost") else False if form.get("ignored") else None
        return prices.set_price(here.settings, target, {unit: form.get(unit) for unit in UNITS}, None, None, ignore)
    rates = {kind: form.get(kind) or "" for kind in TOKEN_KINDS}
    above = _token_count(form["above"]) if "above" in form else None
    return prices.set_price(here.settings, target, rates, above, service_tier)


def _token_count(text: str) -> int:
    if not isinstance(tokens := form_values.as_number(text.replace(",", "")), int):
        raise BadField("above", text, msg("write_token_count"))
    return tokens
