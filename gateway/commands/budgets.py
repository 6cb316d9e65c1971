"""`gatewayctl budgets`: every budget in one place, whoever holds it."""

from decimal import Decimal

import click

from gateway.access.caller import dollars
from gateway.admin.budget_holders import list_budgets, remove_budget, set_budget
from gateway.commands.keys import sending_terms
from gateway.commands.options import budget_options, given
from gateway.commands.output import json_option, local_time, show, show_table, show_warnings
from gateway.commands.performing import ApiCall, perform, remote_gateway
from gateway.neutral.parts import Json

_FIGURES = {"Budget": "amount", "Spent": "spent", "Held": "held", "Left": "remaining"}


@click.group()
def budgets() -> None:
    """Limit what the whole gateway, a provider, a tag, a team, a person or a key may spend."""


@budgets.command("list")
@json_option
def list_(as_json: bool) -> None:
    """List every budget that you may see, with what is spent of it."""
    found = perform(list_budgets, ApiCall("GET /api/v1/budgets"))
    if as_json or not found:
        fix = "An admin sets one with" if remote_gateway() else "Set one"
        none = "There is no budget that you may see" if remote_gateway() else "There is no budget"
        show(found, as_json, f"{none}. {fix}: gatewayctl budgets set gateway --budget DOLLARS")
    else:
        _show_budgets(found)


@budgets.command("set")
@click.argument("holder")
@budget_options
@json_option
def set_(holder: str, as_json: bool, **options: object) -> None:
    """Set or change the budget of gateway, provider:NAME, tag:NAME=VALUE, team:NAME, user:NAME or key:NAME.

    That of new-users is given to each person who is added from now on.

    \b
    gatewayctl budgets set gateway --budget 5000
    gatewayctl budgets set tag:project=atlas --budget 200 --budget-period weekly
    gatewayctl budgets set new-users --budget 50
    """
    terms = given(options)
    call = sending_terms("PUT /api/v1/budgets/<path:holder>", holder, terms=terms)
    entry = perform(lambda here: set_budget(here, holder, terms), call)
    if as_json or not entry["budget"]:
        show(entry, as_json, f"{entry['holder']} has no budget.")
    else:
        _show_budgets([entry])
    show_warnings(entry, as_json)


@budgets.command()
@click.argument("holder")
@json_option
def remove(holder: str, as_json: bool) -> None:
    """Remove a budget."""
    entry = perform(lambda here: remove_budget(here, holder), ApiCall("DELETE /api/v1/budgets/<path:holder>", holder))
    show(entry, as_json, f"{entry['holder']} has no budget now.")


def _show_budgets(entries: list[Json]) -> None:
    rows = [
        (
            entry["holder"],
            *(None if budget[name] is None else dollars(Decimal(str(budget[name]))) for name in _FIGURES.values()),
            budget["period"],
            budget["action"],
            budget["resets_at"] and local_time(budget["resets_at"]),
        )
        for entry in entries
        if (budget := entry["budget"])
    ]
    show_table(("Holder", *_FIGURES, "Period", "Action", "Resets"), rows, right=_FIGURES)
    if unpriced := ", ".join(name for entry in entries for name in entry["unpriced"]):
        click.echo(f"The gateway's budget refuses these models, which have no price: {unpriced}")
        click.echo("For a free one: gatewayctl prices set PROVIDER:MODEL --input 0 --output 0")
