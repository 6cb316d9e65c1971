"""Listing the prices in force, and setting and removing the user's own."""

import math
import re
import time
from collections.abc import Mapping
from typing import Any

from msgspec.structs import replace

from gateway.admin.errors import NotFound
from gateway.admin.providers.tables import no_such_provider, provider_table
from gateway.admin.record_filters import BadField, choose
from gateway.catalog.picks import known_names
from gateway.catalog.presets import load_preset
from gateway.neutral.billing import IMAGE_VARIANT_NAME, SERVICE_TIER_NAME, STANDARD, TOKEN_KINDS, UNITS
from gateway.neutral.parts import Json
from gateway.neutral.target import MAX_MODEL_LENGTH
from gateway.settings.document import Settings
from gateway.settings.editing import Table, inline_table, key_in, part_of, setting_in
from gateway.settings.errors import folded
from gateway.settings.file import SettingsFile
from gateway.settings.providers import Provider
from gateway.text import msg
from gateway.usage.money import plain
from gateway.usage.prices import tariff_for
from gateway.usage.rates import Rates, Tiers


def list_prices(file: SettingsFile, target: str | None = None) -> list[Json]:
    """Returns the rates in force for a `provider:model`, for one provider's models, or for all known models."""
    settings = file.load()
    if target is None:
        return [_describe(provider, model) for provider in settings.declared.values() for model in _models_of(provider)]
    provider, model = _find(settings, target)
    return [_describe(provider, name) for name in ([model] if model else _models_of(provider))]


def price_of(file: SettingsFile, target: str) -> Json:
    """Returns the rates in force for one `provider:model`, or a provider's rates for models with no others."""
    provider, model = _find(file.load(), target)
    return _describe(provider, model or "*")


def set_price(
    file: SettingsFile,
    target: str,
    rates: Mapping[str, str | float | None],
    above: int | None = None,
    service_tier: str | None = None,
    ignore_stated_cost: bool | None = None,
) -> Json:
    """Sets a price for `provider:model`, where the model may be a pattern, or for all of a provider's models.

    `rates` are for `TOKEN_KINDS`, which are replaced together, and for `UNITS`, which are set one by one and removed by
    an empty text. With `above`, they hold only for requests with more input than that, and with `service_tier` only for
    that tier or speed. All else that is in force stays, a published long-context tier included. A cache rate that is
    left out keeps its published proportion to input, and an empty one follows input.
    """
    provider, model = _find(file.load(), target)
    given = {choose("rate", name, (*TOKEN_KINDS, *UNITS)): rate for name, rate in rates.items() if rate is not None}
    tokens = {kind: read_rate(kind, given[kind]) for kind in TOKEN_KINDS if given.get(kind, "") != ""}
    units = {name: None if given[name] == "" else read_rate(name, given[name]) for name in UNITS if name in given}
    if tokens or above is not None or service_tier is not None or not (units or ignore_stated_cost is not None):
        for kind in ("input", "output"):
            if kind not in tokens:
                raise BadField(kind, "", msg("price_needs_rates"))
    if above is not None and not 1 <= above <= 10**9:
        raise BadField("above", above, msg("write_token_count"))
    if tokens:
        published = _published_cache_rates(provider, model, tokens["input"], above)
        tokens |= {kind: rate for kind, rate in published.items() if kind not in given}
    service_tier = _service_tier(service_tier)
    in_force = _in_force(provider, model, service_tier)
    with file.edit() as document:
        row = price = _copy(part_of(_priced_table(document, provider, model), "price"))
        if service_tier:
            row = price.setdefault("service_tiers", {}).setdefault(service_tier, {})
        if tokens and "input" not in row and in_force:
            row |= _token_rates(in_force[-1][1])
            if len(in_force) > 1 and (tokens["input"] or tokens["output"]):
                row["long_context"] = {"above": in_force[-2][0], **_token_rates(in_force[-2][1])}
        if above is not None:
            if "input" not in row:
                raise BadField("above", above, msg("set_base_price_first", target=target))
            row = row.setdefault("long_context", {})
            row["above"] = above
        _update(row, (dict.fromkeys(TOKEN_KINDS) if tokens else {}) | tokens | units)
        if ignore_stated_cost is not None:
            _update(price, {"ignore_stated_cost": ignore_stated_cost})
        _put_price(_own_table(document, provider), model, price)
    return _saved_price(file, provider, model)


def set_image_price(file: SettingsFile, target: str, variant: str, rate: str | float | None) -> Json:
    """Sets the rate of `images` for one quality, one size, or `quality/size`. An empty text removes it."""
    provider, model = _find(file.load(), target)
    if not re.match(IMAGE_VARIANT_NAME, name := variant.strip().lower()):
        raise BadField("image_variant", variant, msg("write_image_variant"))
    amount = None if rate == "" else read_rate("images", "" if rate is None else rate)
    with file.edit() as document:
        price = _copy(part_of(_priced_table(document, provider, model), "price"))
        _update(price.setdefault("image_variants", {}), {name: amount})
        _put_price(_own_table(document, provider), model, price)
    return _saved_price(file, provider, model)


def _saved_price(file: SettingsFile, provider: Provider, model: str) -> Json:
    """Returns the price now in force, with a warning if the provider does not list the model."""
    from gateway.admin.unknown_models import unknown_model  # it loads the dialects, which a listing does not need

    warning = unknown_model(provider, model or "*")
    return price_of(file, f"{provider.name}:{model}") | ({"warnings": [warning]} if warning else {})


def remove_price(file: SettingsFile, target: str, long_context: bool = False, service_tier: str | None = None) -> Json:
    """Removes the user's price, or only one of its service tiers or long-context tiers. Returns what holds then."""
    provider, model = _find(file.load(), target)
    service_tier = _service_tier(service_tier)
    place = [*(("service_tiers", service_tier) if service_tier else ()), *(("long_context",) if long_context else ())]
    with file.edit() as document:
        table = own = _own_table(document, provider)
        if model:
            models = part_of(table, "models")
            table = models.get(key_in(models, model), {})
        if setting_in(table, "price") not in table:
            raise NotFound(msg("no_such_price", target=target))
        holder = price = _copy(part_of(table, "price")) if place else {}
        for name in place[:-1]:
            holder = holder.get(name, {})
        if place and holder.pop(place[-1], None) is None:
            raise NotFound(msg("no_such_tier", target=target))
        _put_price(own, model, price)
    return price_of(file, target)


def _priced_table(document: Table, provider: Provider, model: str) -> Table:
    """The table that is to hold a price, added if there is none."""
    table = _table_for(_own_table(document, provider), model)
    if model and not table and "*" not in model and model.lower() not in map(str.lower, provider.models):
        table["offered"] = False  # or requests for the bare name would begin to come here
    return table


def _service_tier(name: str | None) -> str | None:
    """The name as a price holds it. None for the standard tier."""
    if name is None or (name := name.strip().lower()) in STANDARD:
        return None
    if not re.match(SERVICE_TIER_NAME, name):
        raise BadField("service_tier", name, msg("write_tier_name"))
    return name


def _in_force(provider: Provider, model: str, service_tier: str | None) -> Tiers:
    """The rates that an edit starts from. A pattern has no published ones, since it stands for many models."""
    tariff = tariff_for(provider, model or "*")
    if tariff.source == "genai-prices" and (not model or "*" in model):
        return ()
    return tariff.service_tiers(time.time()).get(service_tier, ()) if service_tier else tariff.tiers(time.time())


def _published_cache_rates(provider: Provider, model: str, input_rate: float, above: int | None) -> dict[str, float]:
    """The cache rates that stand to `input_rate` as one model's published ones do to its published input rate."""
    if not model or "*" in model or not input_rate:
        return {}
    published = tariff_for(provider, model).published_rates(time.time(), (above or 0) + 1)
    if not (published and published.input):
        return {}
    scale = input_rate / float(published.input)
    rates = {kind: rate for kind, rate in _token_rates(published).items() if "cache" in kind}
    return {kind: read_rate(kind, round(rate * scale, 9)) for kind, rate in rates.items()}


def _token_rates(rates: Rates) -> Json:
    """The rates as the settings hold them, without those that only follow the rate for input."""
    following = Rates.filled(rates.input, None, None, None, None)
    kinds = [kind for kind in TOKEN_KINDS if "cache" not in kind or getattr(rates, kind) != getattr(following, kind)]
    return {kind: read_rate(kind, str(getattr(rates, kind))) for kind in kinds}


def _update(table: Json, values: Mapping[str, object]) -> None:
    for name, value in values.items():
        if value is None:
            table.pop(name, None)
        else:
            table[name] = value


def _copy(table: Mapping[str, Any], fold: bool = True) -> Json:
    """A price table as plain values, under the usual spelling of each setting. Tiers keep their own names."""
    copy: Json = {}
    for key, value in table.items():
        name = folded(key) if fold else key
        copy[name] = (
            _copy(value, name not in ("service_tiers", "image_variants")) if isinstance(value, Mapping) else value
        )
    return copy


def _put_price(provider: Table, model: str, price: Json) -> None:
    """Writes a price. An empty one is removed, and so is a model that was listed only for its sake."""
    table, price = _table_for(provider, model), {name: value for name, value in price.items() if value != {}}
    table.pop(setting_in(table, "price"), None)
    if price:
        table["price"] = inline_table(price)
    elif model and dict(table) == {"offered": False}:
        models = part_of(provider, "models")
        del models[key_in(models, model)]


def _find(settings: Settings, target: str) -> tuple[Provider, str]:
    name, _, model = (part.strip() for part in target.partition(":"))
    if name.lower() not in settings.providers:
        refusal = no_such_provider(name, list(settings.declared))
        advice = msg("write_price_target") + " " + str(refusal)
        raise NotFound(str(BadField("target", target, advice)), "target")
    if not model.isprintable() or len(model) > MAX_MODEL_LENGTH:
        raise BadField("target", target, msg("bad_model_name", most=MAX_MODEL_LENGTH))
    return settings.providers[name.lower()], "" if model == "*" else model


def _models_of(provider: Provider) -> list[str]:
    """Returns a provider's known models, first those with a price in the settings or the catalog."""
    priced = [name for layer in reversed(provider.layers) for name, traits in layer.items() if "price" in traits]
    known = provider.models or (known_names(load_preset(provider.preset)) if provider.preset else ())
    return list(dict.fromkeys(filter(None, (*priced, provider.default_model, *known))))


def _describe(provider: Provider, model: str) -> Json:
    tariff, now = tariff_for(provider, model), time.time()
    tiers = tariff.tiers(now)
    units = tariff.unit_rates(now)
    is_own = tariff.own_units or tariff.image_variants
    unit_source = tariff.unit_source if is_own else "genai-prices" if units else None
    own = provider.layers[-1].get(model) if model != "*" else provider.layers[-2].get("*")
    return {
        "provider": provider.name,
        "model": model,
        "source": tariff.source if tiers else unit_source,
        "flat_rate": provider.flat_rate,
        "tiers": _listed(tiers),
        "service_tiers": {name: _listed(rates) for name, rates in tariff.service_tiers(now).items()},
        "units": plain(units),
        "image_variants": plain(tariff.image_variants),
        "ignore_stated_cost": tariff.ignores_stated_cost,
        "own": (own or {}).get("price"),
    }


def _listed(tiers: Tiers) -> list[Json]:
    return [{"above": above, **plain(replace(rates, units={})), **plain(rates.units)} for above, rates in tiers[::-1]]


def read_rate(field: str, rate: str | float) -> float:
    """Reads a rate in US dollars, as people write it."""
    try:
        amount = float(str(rate).strip().removeprefix("$"))
    except ValueError:
        amount = math.nan
    if not 0 <= amount <= 10**6:
        if field in UNITS and not UNITS[field].part_of:
            raise BadField(field, rate, msg("write_dollars"))
        raise BadField(field, rate, msg("write_dollars_per_million"))
    return int(amount) if amount.is_integer() else amount


def _own_table(document: Table, provider: Provider) -> Table:
    if not provider.agent:
        return provider_table(document, provider.name)
    agents = part_of(document, "agents")
    table: Table = agents[key_in(agents, provider.name)]
    return table


def _table_for(provider: Table, model: str) -> Table:
    """The table that holds this model's traits, added if there is none."""
    if not model:
        return provider
    name = setting_in(provider, "models")
    if not isinstance(provider.get(name), Mapping):
        provider[name] = inline_table({listed: {} for listed in provider.get(name, ())})
    models = provider[name]
    if key_in(models, model) not in models:
        models[model] = inline_table({})
    table: Table = models[key_in(models, model)]
    return table
