"""Teams' budgets, and what is left of any budget, read from the same accounts by which requests are judged."""

from collections.abc import Mapping
from contextlib import suppress
from functools import partial

import msgspec
import peewee

from gateway.access.account import ZERO, Account
from gateway.access.audit import connected, timestamp
from gateway.access.batch_holds import batch_holds
from gateway.access.caller import Budget, Caller
from gateway.access.holders import Holder, provider_holders
from gateway.access.keyring import read_keys, read_teams
from gateway.access.limiter import Limiter
from gateway.access.recorded_spending import recorded_spending
from gateway.access.users import read_users
from gateway.admin import authority
from gateway.admin.access_state import changing_keys
from gateway.admin.errors import AdminError
from gateway.admin.key_options import read_name, with_budget
from gateway.admin.monthly_costs import cost_of, monthly_costs
from gateway.installation import Installation
from gateway.neutral.budget import NEVER
from gateway.neutral.parts import Json
from gateway.settings.budgets import Budgets
from gateway.settings.errors import SettingsError, sentences, suggest
from gateway.settings.providers import Provider
from gateway.store.errors import StoreError
from gateway.store.models import TeamRow
from gateway.text import msg
from gateway.usage.money import plain


class BudgetReader:
    """Reads how much of each budget is spent. With `recount`, each account is first compared with the records."""

    def __init__(self, installation: Installation, database: peewee.Database, recount: bool = False) -> None:
        spent = partial(recorded_spending, database, installation.journal)
        self._limiter = Limiter(installation.open_state(), spent, batch_holds=partial(batch_holds, database))
        self._recount = recount

    def of_key(self, caller: Caller) -> Json:
        return {
            "budget": self.describe(Holder.of_key(caller)),
            "user_budget": self.of_user(caller.user or "", caller.user_budget),
            "team_budget": self.of_team(caller.team or "", caller.team_budget),
        }

    def of_team(self, name: str, budget: Budget | None) -> Json | None:
        return self.describe(Holder.of_budget("team", name, budget))

    def of_user(self, name: str, budget: Budget | None) -> Json | None:
        return self.describe(Holder.of_budget("user", name, budget))

    def carry_unrecorded(self, holder: Holder) -> None:
        """Recounts a budget whose records were replaced, unless the shared state is out of reach."""
        if holder.limits.budget:
            with suppress(StoreError):
                self._limiter.recounter.carry_unrecorded(holder)

    def account(self, holder: Holder) -> Account | None:
        """Returns a holder's account, or None while the shared state is out of reach."""
        with suppress(StoreError):
            return self._limiter.recounter.standing(holder, self._recount)
        return None

    def describe(self, holder: Holder) -> Json | None:
        """Returns a budget with its figures, which are null while the shared state is out of reach."""
        if (budget := holder.limits.budget) is None:
            return None
        figures: Json = dict.fromkeys(("spent", "held", "remaining", "resets_at"))
        if account := self.account(holder):
            assert account.spending is not None
            spent, end = account.spending.spent, account.spending.end
            resets_at = timestamp(end) if end < NEVER else None
            remaining = max(budget.amount - spent, ZERO)
            figures = {"spent": spent, "held": account.held_money, "remaining": remaining, "resets_at": resets_at}
        described: Json = plain(terms_of(budget) | figures)
        return described


def terms_of(budget: Budget) -> Json:
    return {"amount": budget.amount, "period": budget.period, "action": budget.action}


def all_holders(installation: Installation) -> list[Holder]:
    """Returns everything that has a budget, the widest first. Faulty settings have none."""
    database, shared, providers = installation.open_store(), Budgets(), list[Provider]()
    with suppress(SettingsError):
        settings = installation.settings.load()
        shared, providers = settings.budgets, list(settings.providers.values())
    with connected(database):
        teams, users, keys = read_teams(database), read_users(database), read_keys(database)
    holders = [
        Holder.of_budget("gateway", "", shared.gateway),
        *(holder for provider in providers for holder in provider_holders(provider)),
        *(Holder.of_budget("tag", tag, shared.tags[tag]) for tag in sorted(shared.tags)),
        *(Holder.of_budget("team", name, teams[name]) for name in sorted(teams)),
        *(Holder.of_budget("user", user.name, user.budget) for user in users),
        *(Holder.of_key(key.caller) for key in keys if key.revoked_at is None),
    ]
    return [holder for holder in holders if holder.limits.budget]


def own_budget(installation: Installation, caller: Caller) -> Json:
    """Returns the budgets of a key, its person and its team, each null if there is none. Any key may ask this."""
    return {
        "key": caller.name,
        "team": caller.team,
        **BudgetReader(installation, installation.open_store()).of_key(caller),
    }


def list_teams(installation: Installation) -> list[Json]:
    """Returns every team that the actor may see and that has a budget, a person, or a key that is not revoked."""
    authority.require(installation.actor, "team", "read")
    return _teams(installation)


def set_team(installation: Installation, name: str, terms: Mapping[str, object]) -> Json:
    """Changes those of `budget`, `budget_period` and `budget_action` that are given."""
    name = read_name("name", name)
    authority.check_team_managed(installation.actor, name)
    if not terms:
        raise AdminError(msg("budget_needed"), "budget")
    changes = [f"{field} = {'none' if value is None else value}" for field, value in terms.items()]
    with changing_keys(installation, "team.set", name, changes) as database:
        budget = with_budget(before := read_teams(database).get(name), terms)
        authority.check_team_budget(installation.actor, name, before, budget)
        save_team_budget(database, name, budget)
    team = _teams(installation, name)[0]
    if budget and not (team["users"] or team["keys"]):
        others = [one["name"] for one in _teams(installation) if one["name"] != name]
        if hint := suggest(name, others):  # otherwise it is a new team, whose budget often comes first
            team["warnings"] = [sentences(msg("team_is_empty", name=name), hint)]
    return team


def save_team_budget(database: peewee.Database, name: str, budget: Budget | None) -> None:
    """Stores or removes a team's budget. The caller holds the transaction of `changing_keys`."""
    TeamRow.delete().where(TeamRow.name == name).execute(database)
    if budget:
        TeamRow.insert(name=name, budget=msgspec.json.encode(budget).decode()).execute(database)


def recount_budgets(installation: Installation, records_replaced: bool = False) -> None:
    """Recounts all budgets after records were copied in or replaced, which workers would take minutes to notice."""
    reader = BudgetReader(installation, installation.open_store(), recount=True)
    for holder in all_holders(installation):
        if records_replaced:
            reader.carry_unrecorded(holder)
        else:
            reader.describe(holder)


def _teams(installation: Installation, changed: str | None = None) -> list[Json]:
    database = installation.open_store()
    with connected(database):
        budgets, callers = read_teams(database), [key.caller for key in read_keys(database) if key.revoked_at is None]
        users = [user for user in read_users(database) if user.disabled_at is None]
    known = {
        *budgets,
        *(caller.team for caller in callers if caller.team),
        *(one for user in users for one in user.teams),
    }
    names = [changed] if changed else sorted(name for name in known if authority.sees_team(installation.actor, name))
    reader = BudgetReader(installation, database, recount=bool(changed))
    costs = monthly_costs(installation, "team") if names else None
    return [
        {
            "name": name,
            "users": [user.name for user in users if name in user.teams],
            "keys": [caller.name for caller in callers if caller.team == name],
            "budget": reader.of_team(name, budgets.get(name)),
            "spent_this_month": cost_of(costs, name),
        }
        for name in names
    ]
