"""The paths of prices: those in force, and the user's own."""

from typing import Any

from flask import Blueprint, Response
from marshmallow import Schema, fields
from msgspec import Struct

from gateway.admin import prices
from gateway.neutral.billing import UNITS
from gateway.neutral.errors import bad_field
from gateway.web.api.envelope import PREFIX, page, reply
from gateway.web.api.operation import PageQuery, about, administer, operation

blueprint = Blueprint("prices", __name__, url_prefix=f"{PREFIX}/prices")


class PriceQuery(PageQuery):
    """The query for a page of prices."""

    target = fields.String(metadata=about("provider:model, or a provider alone."))


_SERVICE_TIER = about("Only for this service tier or speed, such as priority, flex, batch or fast.")
_OtherRates: Any = Schema.from_dict(
    {
        name: fields.Float(
            allow_none=True, metadata=about(f"{unit.label}: US dollars per {unit.per_words}. Null removes the rate.")
        )
        for name, unit in UNITS.items()
    }
)


class NewPrice(_OtherRates):  # type: ignore[misc]
    """The body that sets a price.

    The five rates for text are replaced together, and need input and output. Other rates stay until they are set.
    """

    input = fields.Float(metadata=about("US dollars per million tokens, like the other rates for text."))
    output = fields.Float()
    cache_read = fields.Float(allow_none=True, metadata=about("Null follows input, as it does for the other two."))
    cache_write = fields.Float(allow_none=True)
    cache_write_1h = fields.Float(allow_none=True)
    image_variant = fields.String(metadata=about("Sets `images`, alone, for a quality, a size, or quality/size."))
    above = fields.Integer(strict=True, metadata=about("Sets the tier for requests with more input tokens than this."))
    service_tier = fields.String(metadata=_SERVICE_TIER)
    ignore_stated_cost = fields.Boolean(metadata=about("Whether the rates hold even where a reply states its cost."))


class PricePart(Schema):
    """Which part of a price to remove. With neither field, all of it goes."""

    long_context = fields.Boolean(metadata=about("Only the rates for long requests."))
    service_tier = fields.String(metadata=_SERVICE_TIER)


class PriceEntry(Struct):
    """A model's price.

    Each tier has the rates for requests with more input than its `above`, under the names that set them.
    """

    provider: str
    model: str
    source: str | None
    flat_rate: bool
    tiers: list[dict[str, float]]
    service_tiers: dict[str, list[dict[str, float]]]
    #: The standard rates of other units than text, which a model with no `tiers` can have too.
    units: dict[str, float]
    #: The rates of `images` for a quality, a size, or `quality/size`.
    image_variants: dict[str, float]
    ignore_stated_cost: bool
    #: The user's own price under this very name, as the settings hold it.
    own: dict[str, Any] | None
    #: Likely mistakes in a price that was just set.
    warnings: list[str] = []


@blueprint.get("")
@operation("read", query=PriceQuery, result=list[PriceEntry], versioned=True)
def list_prices(target: str | None = None, **paging: int) -> Response:
    """List the rates in force."""
    return page(administer(lambda here: prices.list_prices(here.settings, target)), **paging)


@blueprint.put("/<path:target>")
@operation("administer", body=NewPrice, result=PriceEntry, versioned=True)
def set_price(
    target: str,
    above: int | None = None,
    service_tier: str | None = None,
    ignore_stated_cost: bool | None = None,
    image_variant: str | None = None,
    **given: float | None,
) -> Response:
    """Set your own price for provider:model, for a pattern, or for all of a provider's models."""
    rates = {name: "" if rate is None else rate for name, rate in given.items()}
    terms = above, service_tier, ignore_stated_cost
    if image_variant is not None:
        if list(rates) != ["images"] or terms != (None, None, None):
            raise bad_field("image_variant", "goes with images, and with no other field.")
        return reply(
            administer(lambda here: prices.set_image_price(here.settings, target, image_variant, rates["images"]))
        )
    return reply(administer(lambda here: prices.set_price(here.settings, target, rates, *terms)))


@blueprint.delete("/<path:target>")
@operation("administer", query=PricePart, result=PriceEntry, versioned=True)
def remove(target: str, long_context: bool = False, service_tier: str | None = None) -> Response:
    """Remove your own price. The result is the one that holds from now on."""
    return reply(administer(lambda here: prices.remove_price(here.settings, target, long_context, service_tier)))
