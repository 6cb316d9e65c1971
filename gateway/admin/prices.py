"""Listing the prices in force, and setting and removing the user's own."""

import math
import time
from collections.abc import Mapping

import tomlkit

from gateway.admin.installation import NotFound
from gateway.admin.providers.tables import Table, no_such_provider, part_of, provider_table, setting_in
from gateway.admin.selecting import BadField, choose
from gateway.catalog.picks import known_names
from gateway.catalog.presets import load_preset
from gateway.neutral.parts import Json
from gateway.neutral.target import MAX_MODEL_LENGTH
from gateway.settings.file import SettingsFile, key_in
from gateway.settings.values import Provider, Settings
from gateway.usage.money import plain
from gateway.usage.prices import KINDS, tariff_for


def list_prices(file: SettingsFile, target: str | None = None) -> list[Json]:
    """The rates in force now for a `provider:model`, or for every model that one provider or any is known to have."""
    settings = file.load()
    if target is None:
        return [_describe(provider, model) for provider in settings.declared.values() for model in _models_of(provider)]
    provider, model = _find(settings, target)
    return [_describe(provider, name) for name in ([model] if model else _models_of(provider))]


def set_price(
    file: SettingsFile, target: str, rates: Mapping[str, str | float | None], above: int | None = None
) -> Json:
    """`target` is `provider:model`, with a pattern if need be, or a provider alone for all its models.

    `rates` are US dollars per million tokens. With `above`, they hold only for requests with more input than that.
    """
    provider, model = _find(file.load(), target)
    price = tomlkit.inline_table()
    price.update({} if above is None else {"above": above})
    price.update({choose("rate", kind, KINDS): _amount(kind, rate) for kind, rate in rates.items() if rate is not None})
    for kind in KINDS[:2]:
        if kind not in price:
            raise BadField(kind, "", "A price needs input and output, in US dollars per million tokens.")
    if above is not None and not 1 <= above <= 10**9:
        raise BadField("above", above, "Write a number of input tokens, such as 200000.")
    with file.edit() as document:
        table = _table_for(_own_table(document, provider), model)
        before = part_of(table, "price")
        if model and not table and "*" not in model and model.lower() not in map(str.lower, provider.models):
            table["offered"] = False  # or requests for the bare name would begin to come here
        if above is None:
            if long := part_of(before, "long_context"):
                price["long_context"] = _inline(long)
        elif before:
            base = {name: rate for name, rate in before.items() if name != setting_in(before, "long_context")}
            price = _inline({**base, "long_context": price})
        else:
            raise BadField("above", above, f"First set the price of {target} for shorter requests.")
        table.pop(setting_in(table, "price"), None)
        table["price"] = price
    return _describe(file.load().providers[provider.name], model or "*")


def remove_price(file: SettingsFile, target: str) -> Json:
    """Returns the price that holds from now on."""
    provider, model = _find(file.load(), target)
    with file.edit() as document:
        table = _own_table(document, provider)
        if model:
            models = part_of(table, "models")
            table = models.get(key_in(models, model), {})
        if setting_in(table, "price") not in table:
            raise NotFound(f'The settings hold no price for "{target}". See: gatewayctl prices list')
        del table[setting_in(table, "price")]
        if model and dict(table) == {"offered": False}:
            del models[key_in(models, model)]
    return _describe(file.load().providers[provider.name], model or "*")


def _find(settings: Settings, target: str) -> tuple[Provider, str]:
    name, _, model = (part.strip() for part in target.partition(":"))
    if name.lower() not in settings.providers:
        refusal = no_such_provider(name, list(settings.declared))
        advice = f"Write PROVIDER:MODEL, or a provider alone. {refusal}"
        raise NotFound(str(BadField("target", target, advice)), "target")
    if not model.isprintable() or len(model) > MAX_MODEL_LENGTH:
        raise BadField("target", target, f"A model's name is one line of up to {MAX_MODEL_LENGTH} characters.")
    return settings.providers[name.lower()], "" if model == "*" else model


def _models_of(provider: Provider) -> list[str]:
    """Those with a price in the settings or the catalog come first."""
    priced = [name for layer in reversed(provider.layers) for name, traits in layer.items() if "price" in traits]
    known = provider.models or (known_names(load_preset(provider.preset)) if provider.preset else ())
    return list(dict.fromkeys(filter(None, (*priced, provider.default_model, *known))))


def _describe(provider: Provider, model: str) -> Json:
    tariff = tariff_for(provider, model)
    tiers = [{"above": above, **plain(rates)} for above, rates in reversed(tariff.tiers(time.time()))]
    return {
        "provider": provider.name,
        "model": model,
        "source": tariff.source if tiers else None,
        "flat_rate": provider.flat_rate,
        "tiers": tiers,
    }


def _amount(field: str, rate: str | float) -> float:
    try:
        amount = float(str(rate).strip().removeprefix("$"))
    except ValueError:
        amount = math.nan
    if not 0 <= amount <= 10**6:
        raise BadField(field, rate, "Write US dollars per million tokens, from 0 to 1000000, such as 3 or 0.25.")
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
        provider[name] = _inline({listed: tomlkit.inline_table() for listed in provider.get(name, ())})
    models = provider[name]
    if key_in(models, model) not in models:
        models[model] = tomlkit.inline_table()
    table: Table = models[key_in(models, model)]
    return table


def _inline(values: Mapping[str, object]) -> tomlkit.items.InlineTable:
    table = tomlkit.inline_table()
    table.update(values)
    return table
