"""Reads the budgets in LiteLLM's settings: the proxy's, the tags', the teams' and the default for new users."""

from gateway.admin.budget_holders import NEW_USERS
from gateway.dialects.body_tags import tags_in_list
from gateway.importers.entries import Entry
from gateway.importers.imported_access import key_name
from gateway.importers.litellm.durations import budget_for
from gateway.importers.litellm.source import LeftOut, ProxySettings
from gateway.neutral.budget import Budget
from gateway.neutral.degradations import Degradations

SPENDING_NOTE = (
    "A budget from this file begins with what this gateway has recorded. LiteLLM's spending is not in the file."
)


def read_budgets(source: ProxySettings) -> None:
    """Adds them to what has been found, and lists those that can't be carried over."""
    if (proxy := source.holder("max_budget")).raw("max_budget") != 0:  # for the proxy alone, 0 is no limit
        _add(source, "gateway", proxy)
    _add(source, NEW_USERS, source.holder("default_internal_user_params").table("default_internal_user_params"))
    amount = "max_internal_user_budget"
    _add(source, NEW_USERS, source.holder(amount), amount, "internal_user_budget_duration")
    tags = source.holder("tag_budget_config").table("tag_budget_config")
    for name in tags.names():
        if tag := tags_in_list([name], Degradations()):
            _add(source, "tag:" + "=".join(*tag.items()), tags.table(name))
        else:
            source.found.skip(tags.at(name), "It is no tag here, which is a word or NAME=VALUE.", "safeguard")
            tags.ignore(name)
    for team in source.holder("default_team_settings").tables("default_team_settings"):
        _add(source, f"team:{key_name(team.text('team_id'))}", team)


def read_budget(
    source: ProxySettings, row: Entry, amount: str, duration: str, what: str, if_zero: str
) -> Budget | None:
    """Reads the budget in two of a row's settings. One that can't be carried over is listed."""
    try:
        if (dollars := source.number(row, amount)) is None:
            return None
        budget = budget_for(dollars, source.value(row, duration), what, source.found)
        if not budget.amount:
            raise LeftOut(if_zero)
    except LeftOut as why:
        source.found.skip(row.at(amount), str(why), "safeguard")
        return None
    return budget


def _add(
    source: ProxySettings, holder: str, row: Entry, amount: str = "max_budget", duration: str = "budget_duration"
) -> None:
    found = source.found
    if_zero = f"A budget here is above 0. Set one: gatewayctl budgets set {holder} --budget DOLLARS"
    if budget := read_budget(source, row, amount, duration, holder, if_zero):
        found.budgets.setdefault(holder, budget)
        found.notes += [SPENDING_NOTE] if holder != NEW_USERS else []
