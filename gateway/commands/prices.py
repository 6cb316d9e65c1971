"""`gatewayctl prices`: lists, sets and removes the prices of models."""

from collections.abc import Callable, Iterator
from typing import Any

import click

from gateway.admin import prices as admin
from gateway.commands import completion
from gateway.commands.confirming import Edit, edit_options
from gateway.commands.options import given
from gateway.commands.output import json_option, show, show_table, show_warnings
from gateway.commands.performing import Api, ApiCall, perform
from gateway.installation import Installation
from gateway.neutral.billing import TOKEN_KINDS, UNITS
from gateway.neutral.parts import Json

_RATES = ("Input", "Output", "Cache read", "Cache write", "1 h write")

_service_tier_option = click.option(
    "--service-tier", metavar="NAME", help="Only for this tier or speed, such as priority, flex, batch or fast."
)


def _unit_options(command: Callable[..., None]) -> Callable[..., None]:
    for name, unit in reversed(UNITS.items()):
        option = click.option(f"--{name.replace('_', '-')}", metavar="USD", help=f"{unit.label}, per {unit.per_words}.")
        command = option(command)
    return command


@click.group()
def prices() -> None:
    """See and set what models cost, in US dollars per million tokens."""


@prices.command("list")
@click.argument("target", required=False, shell_complete=completion.targets)
@json_option
def list_(target: str | None, as_json: bool) -> None:
    """List the prices in force: all, a provider's, or that of any PROVIDER:MODEL with its service tiers and tools."""
    found = perform(
        lambda here: admin.list_prices(here.settings, target), ApiCall("GET /api/v1/prices", query={"target": target})
    )
    if as_json or not found:
        show(found, as_json, "No model is known yet. Look one up with: gatewayctl prices list PROVIDER:MODEL")
    else:
        _show(found, in_full=":" in (target or ""))


@prices.command("set")
@click.argument("target", shell_complete=completion.targets)
@click.option("--input", metavar="USD", help="Needed with any other rate for text.")
@click.option("--output", metavar="USD", help="Needed with any other rate for text.")
@click.option("--cache-read", metavar="USD", help="[default: in its published proportion to input, else as input]")
@click.option("--cache-write", metavar="USD", help="[default: in its published proportion to input, else as input]")
@click.option("--cache-write-1h", metavar="USD", help="[default: in its published proportion to input, else twice it]")
@_unit_options
@click.option("--image-variant", metavar="NAME", help="Set --images only for a quality, a size, or QUALITY/SIZE.")
@click.option("--above", type=int, metavar="TOKENS", help="Set the price for requests with more input than this.")
@_service_tier_option
@click.option(
    "--ignore-stated-cost/--use-stated-cost",
    default=None,
    help="Whether the rates hold even where a reply states its own cost.  [default: use it]",
)
@edit_options
def set_(
    target: str,
    image_variant: str | None,
    above: int | None,
    service_tier: str | None,
    ignore_stated_cost: bool | None,
    as_json: bool,
    dry_run: bool,
    yes: bool,
    **rates: Any,
) -> None:
    """Set your own price for a model, a pattern, or a whole provider. It holds for requests from now on.

    The five rates for text are replaced together. Other rates and tiers stay until you set them; '' removes a rate.

    \b
    gatewayctl prices set reseller:big-1 --input 3 --output 15 --cache-read 0.3
    gatewayctl prices set reseller:big-1 --input 6 --output 22.5 --above 200000
    gatewayctl prices set reseller:big-1 --input 1.5 --output 7.5 --service-tier flex
    gatewayctl prices set reseller --web-searches 10
    gatewayctl prices set reseller:painter --images 80 --image-variant hd/1024x1024
    gatewayctl prices set local --input 0 --output 0
    """
    if (rates["input"] is None) != (rates["output"] is None):
        raise click.UsageError("Give --input and --output together.")
    rates = given(rates)
    terms = given({"above": above, "service_tier": service_tier, "ignore_stated_cost": ignore_stated_cost})
    if image_variant is not None and (terms or list(rates) != ["images"]):
        raise click.UsageError("Give --image-variant with --images, and with no other rate or tier.")

    def set_here(here: Installation) -> Json:
        if image_variant is None:
            return admin.set_price(here.settings, target, rates, **terms)
        return admin.set_image_price(here.settings, target, image_variant, rates["images"])

    def set_there(api: Api) -> Any:
        numbers = {name: None if rate == "" else admin.read_rate(name, rate) for name, rate in rates.items()}
        body = numbers | terms | given({"image_variant": image_variant})
        return api.data(ApiCall("PUT /api/v1/prices/<path:target>", target, body=body))

    edit = Edit(as_json, dry_run, yes)
    _show_edit(edit, edit.run(set_here, set_there))


@prices.command()
@click.argument("target", shell_complete=completion.targets)
@click.option("--long-context", is_flag=True, help="Only the rates for long requests.")
@_service_tier_option
@edit_options
def remove(target: str, long_context: bool, service_tier: str | None, as_json: bool, dry_run: bool, yes: bool) -> None:
    """Remove your own price, and show the one that holds without it."""
    edit = Edit(as_json, dry_run, yes)
    part: Json = {"long_context": long_context, "service_tier": service_tier}
    call = ApiCall("DELETE /api/v1/prices/<path:target>", target, query=part)
    _show_edit(edit, edit.run(lambda here: admin.remove_price(here.settings, target, **part), call))


def _show_edit(edit: Edit, price: Json) -> None:
    edit.show(price, "Saved." if edit.changes else "Nothing changed.")
    show_warnings(price, edit.as_json)
    if not edit.as_json:
        click.echo()
        _show([price], in_full=True)


def _show(found: list[Json], in_full: bool) -> None:
    rows = (row for price in found for row in _rows(price, in_full))
    show_table(("Model", *_RATES, "Source"), rows, right=_RATES)
    if in_full and (others := list(_other_rows(found[0]))):
        click.echo()
        show_table(("Also billed", "USD", "For"), others, right=("USD",))


def _rows(price: Json, in_full: bool) -> Iterator[tuple[object, ...]]:
    name = f"{price['provider']}:{price['model']}"
    source = (price["source"] or "unknown") + (", flat rate" if price["flat_rate"] else "")
    if not price["tiers"]:
        yield name, *[None] * len(TOKEN_KINDS), source
    own = (price["own"] or {}).get("service_tiers", ())
    for service_tier, tiers in ({"": price["tiers"]} | (price["service_tiers"] if in_full else {})).items():
        for tier in tiers:
            label = " ".join(filter(None, (name, service_tier, tier["above"] and f"above {tier['above']:,}")))
            yield label, *(f"{tier[kind]:.10g}" for kind in TOKEN_KINDS), "settings" if service_tier in own else source


def _other_rows(price: Json) -> Iterator[tuple[object, ...]]:
    for name, unit in UNITS.items():
        if name in price["units"]:
            yield unit.label, f"{price['units'][name]:.10g}", f"per {unit.per_words}"
    for variant, rate in price["image_variants"].items():
        yield f"{UNITS['images'].label}, {variant}", f"{rate:.10g}", f"per {UNITS['images'].per_words}"
