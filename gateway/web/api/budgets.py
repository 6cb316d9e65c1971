"""The paths of budgets, whoever holds them."""

from typing import Any, Literal

from flask import Blueprint, Response
from msgspec import Struct

from gateway.admin import budget_holders
from gateway.web.api.access_results import BudgetStanding
from gateway.web.api.envelope import PREFIX, page, reply
from gateway.web.api.keys import BudgetTerms
from gateway.web.api.operation import PageQuery, administer, operation

blueprint = Blueprint("budgets", __name__, url_prefix=f"{PREFIX}/budgets")


class BudgetEntry(Struct):
    """A budget and whose it is. That of `new-users` is only a default, and has no figures.

    For the gateway's budget, `unpriced` has the models that it refuses for want of a price.
    """

    holder: str
    kind: Literal["gateway", "provider", "provider-key", "tag", "team", "user", "key", "new-users"]
    name: str | None
    budget: BudgetStanding | None
    unpriced: list[str]
    #: Likely mistakes in what was just saved. Only the reply to a change has it.
    warnings: list[str] = []


@blueprint.get("")
@operation(None, query=PageQuery, result=list[BudgetEntry])
def list_budgets(**paging: int) -> Response:
    """List every budget that the caller may see, with what is spent of it."""
    return page(administer(budget_holders.list_budgets), **paging)


@blueprint.put("/<path:holder>")
@operation("administer", body=BudgetTerms, result=BudgetEntry)
def set_budget(holder: str, **terms: Any) -> Response:
    """Set the budget of gateway, new-users, provider:NAME, tag:NAME=VALUE, team:NAME, user:NAME or key:NAME."""
    return reply(administer(lambda here: budget_holders.set_budget(here, holder, terms)))


@blueprint.delete("/<path:holder>")
@operation("administer", result=BudgetEntry)
def remove_budget(holder: str) -> Response:
    """Remove a budget."""
    return reply(administer(lambda here: budget_holders.remove_budget(here, holder)))
