"""What a model costs: the user's price, else the catalog's, else that of genai-prices."""

import re
import time
from decimal import Decimal
from typing import TYPE_CHECKING, Literal

import msgspec

from gateway.catalog.patterns import matching
from gateway.catalog.presets import load_preset
from gateway.neutral.parts import Json
from gateway.neutral.target import Price, Target
from gateway.settings.values import Provider
from gateway.usage import published
from gateway.usage.money import ZERO
from gateway.usage.rates import Rates, Tiers

if TYPE_CHECKING:
    from genai_prices.types import ModelInfo

__all__ = ["KINDS", "Rates", "Tariff", "list_price", "rates_for", "tariff_for"]

Source = Literal["settings", "catalog", "genai-prices"]

#: The kinds of token that a price names. The first two are needed.
KINDS = ("input", "output", "cache_read", "cache_write", "cache_write_1h")

_MAX_TARIFFS = 4096
_SNAPSHOT_DATE = re.compile(r"[-@]20\d\d-?\d\d-?\d\d\Z")


class Tariff:
    """One model's rates at one provider, for any time and any length of prompt. With no `source` it has none."""

    def __init__(self, source: Source | None = None, tiers: Tiers = (), listing: "ModelInfo | None" = None) -> None:
        self.source = source
        self._tiers = tiers
        self._listing = listing
        self._minute: float | None = None

    def tiers(self, when: float) -> Tiers:
        """A published price changes by date or by time of day, so it holds for at least a minute."""
        if self._listing is not None and when // 60 != self._minute:
            self._minute, self._tiers = when // 60, published.tiers_at(self._listing, when)
        return self._tiers

    def rates(self, when: float, input_tokens: int) -> Rates | None:
        for above, rates in self.tiers(when):
            if input_tokens > above or not above:
                return rates
        return None


#: A provider can't be hashed. Each entry holds on to its own, so that no other can take over its id.
_tariffs: dict[tuple[int, str, str | None, Price | None], tuple[Provider, Tariff]] = {}


def rates_for(target: Target, provider: Provider, when: float, input_tokens: int) -> Rates | None:
    """None where the price is unknown. `input_tokens` includes cached ones, and picks the long-context tier.

    At a provider with `flat_rate`, these say what the tokens are worth, and no money is spent.
    """
    return tariff_for(provider, target.model, target).rates(when, input_tokens)


def list_price(target: Target, provider: Provider) -> float | None:
    """US dollars for a million tokens in and a million out, by which targets can be compared."""
    rates = rates_for(target, provider, time.time(), 0)
    return None if rates is None else float(rates.input + rates.output)


def tariff_for(provider: Provider, model: str, asked: Target | None = None) -> Tariff:
    """The tariff of the model that served. Where it has none of its own, that of the target that was `asked` holds."""
    key = id(provider), model, asked.model if asked else None, asked.traits.price if asked else None
    if key not in _tariffs:
        if len(_tariffs) >= _MAX_TARIFFS:
            _tariffs.clear()
        _tariffs[key] = provider, _resolve(provider, model, asked)
    return _tariffs[key][1]


def _resolve(provider: Provider, model: str, asked: Target | None) -> Tariff:
    names = list(dict.fromkeys([model, asked.model] if asked else [model]))
    # The last two layers are the user's: what holds for the whole provider, and for each model.
    for depth, layer in enumerate(reversed(provider.layers)):
        if price := _price_in(layer, names):
            return Tariff("settings" if depth < 2 else "catalog", _tiers(price))
    if asked and asked.traits.price:
        return Tariff("catalog", _tiers(msgspec.to_builtins(asked.traits.price)))
    if provider.built_in:
        return Tariff("catalog", _tiers({"input": 0}))
    price_id = load_preset(provider.preset).price_id if provider.preset else None
    for name in names:
        if listing := published.find_model(name, price_id, provider.urls.values()):
            return Tariff("genai-prices", listing=listing)
    return Tariff()


def _price_in(layer: dict[str, Json], names: list[str]) -> Json | None:
    """A dated snapshot also goes by its plain name. A price for all models yields to one for any of the names."""
    priced: dict[str, Json] = {pattern: traits["price"] for pattern, traits in layer.items() if "price" in traits}
    for name in names:
        spellings = (name, _SNAPSHOT_DATE.sub("", name))
        found = matching(priced, *spellings, *(one.rpartition("/")[2] for one in spellings))
        if found and found[0] != "*":
            return priced[found[0]]
    return priced.get("*")


def _tiers(price: Json) -> Tiers:
    long = price.get("long_context")
    return ((long["above"], _rates(long)), (0, _rates(price))) if long else ((0, _rates(price)),)


def _rates(price: Json) -> Rates:
    fresh, output, read, write, long = (
        None if price.get(kind) is None else Decimal(str(price[kind])) for kind in KINDS
    )
    return Rates.filled(fresh or ZERO, output, read, write, long)
