"""Lists and changes any budget by the name of its holder, such as `gateway`, `tag:project=atlas` or `user:ana`."""

import time
from collections.abc import Mapping
from contextlib import suppress

from gateway.access.audit import connected
from gateway.access.holders import Holder, provider_holders
from gateway.access.keyring import read_keys
from gateway.access.users import read_users
from gateway.admin import authority
from gateway.admin.budgets import BudgetReader, all_holders, set_team, terms_of
from gateway.admin.errors import AdminError, NotFound
from gateway.admin.key_options import read_name, with_budget
from gateway.admin.keys import edit_key
from gateway.admin.users import edit_user
from gateway.installation import Installation
from gateway.neutral.budget import Budget
from gateway.neutral.parts import Json
from gateway.neutral.tags import BadTag, read_tag
from gateway.neutral.target import Target
from gateway.routing.models import model_names
from gateway.routing.targets import target_named
from gateway.settings.budgets import Budgets, as_setting
from gateway.settings.document import Settings
from gateway.settings.editing import Table, inline_table, setting_in, table_in
from gateway.text import msg
from gateway.usage.ceiling import ceiling_for, read_asked
from gateway.usage.money import plain

#: Stands where a holder does, for the budget that each new person is given.
NEW_USERS = "new-users"

#: The operations that change the budgets which are kept in the store. All others are in the settings.
_STORED = {"team": set_team, "user": edit_user, "key": edit_key}
_NO_FIGURES = dict.fromkeys(("spent", "held", "remaining", "resets_at"))


def list_budgets(installation: Installation) -> list[Json]:
    """Returns every budget that the actor may see, with its figures, the widest first."""
    reader, settings = BudgetReader(installation, installation.open_store()), installation.settings.load()
    entries = [_described(holder, reader, settings) for holder in _visible_holders(installation)]
    default = settings.budgets.new_users if installation.actor.may("read") else None
    return [*entries, _default_entry(default)] if default else entries


def set_budget(installation: Installation, holder: str, terms: Mapping[str, object]) -> Json:
    """Changes those of `budget`, `budget_period` and `budget_action` that are given. What is spent already counts."""
    kind, name = _read_holder(holder)
    if not terms:
        raise AdminError(msg("budget_needed"), "budget")
    if kind in _STORED:
        changed = _STORED[kind](installation, name, terms)
        warnings = {"warnings": changed["warnings"]} if changed.get("warnings") else {}
        return _entry(kind, name, changed["budget"]) | warnings
    authority.require(installation.actor, "administer")
    if kind == "provider":
        return _set_provider_budget(installation, name, terms)
    with installation.settings.edit() as document:
        budget = with_budget(budgets_by_holder(installation.settings.load().budgets).get(_label(kind, name)), terms)
        write_budget(document, _label(kind, name), budget)
    if kind == NEW_USERS:
        return _default_entry(budget)
    reader = BudgetReader(installation, installation.open_store(), recount=True)
    return _described(
        Holder.of_budget("tag" if name else "gateway", name, budget), reader, installation.settings.load()
    )


def remove_budget(installation: Installation, holder: str) -> Json:
    """Removes a budget. Raises NotFound if there is none, since a mistyped name must not pass for a removal."""
    label = _label(*_read_holder(holder))
    known = {_label(one.kind, one.name) for one in all_holders(installation)}
    if label not in known and label not in budgets_by_holder(installation.settings.load().budgets):
        raise NotFound(msg("no_such_budget", holder=label), "holder")
    return set_budget(installation, label, {"budget": None})


def budgets_by_holder(budgets: Budgets) -> dict[str, Budget]:
    """Returns the budgets of the settings, by the names that `set_budget` takes."""
    named = {"gateway": budgets.gateway, NEW_USERS: budgets.new_users}
    named |= {_label("tag", tag): budget for tag, budget in budgets.tags.items()}
    return {label: budget for label, budget in named.items() if budget}


def setting_of(holder: str) -> tuple[str, ...]:
    """Returns the place in the settings of a budget that is kept there."""
    kind, _, tag = holder.partition(":")
    return ("budgets", "tags", tag) if tag else ("budgets", kind.replace("-", "_"))


def write_budget(document: Table, holder: str, budget: Budget | None) -> None:
    """Puts one of the settings' budgets into their document, or with None takes it out."""
    table, (_, *within, name) = table_in(document, "budgets"), setting_of(holder)
    if within:
        table = table_in(table, "tags")
        key = next((written for written in table if "=".join(read_tag(written)) == name), name)
    else:
        key = setting_in(table, name)
    if budget:
        table[key] = inline_table(as_setting(budget))
    else:
        table.pop(key, None)


def _visible_holders(installation: Installation) -> list[Holder]:
    """Without the right to read, these are the actor's own and those that it manages, and none that teams share."""
    actor, holders = installation.actor, all_holders(installation)
    if actor.may("read"):
        return holders
    with connected(database := installation.open_store()):
        keys, users = [key.caller for key in read_keys(database)], read_users(database)
    seen: dict[str, set[str | None]] = {
        "key": {key.name for key in keys if key.id == actor.id or authority.sees_key(actor, key)},
        "user": {user.name for user in users if authority.sees_all_of(actor, user)},
        "team": {actor.team, *actor.managed_teams, *(key.team for key in keys if authority.sees_key(actor, key))},
    }
    return [holder for holder in holders if holder.name in seen.get(holder.kind, ())]


def _set_provider_budget(installation: Installation, name: str, terms: Mapping[str, object]) -> Json:
    from gateway.admin.providers.limit_edits import set_limits  # it loads what edits providers

    set_limits(installation, name, terms)
    holders = provider_holders(installation.settings.load().providers[name], keys=())
    reader = BudgetReader(installation, installation.open_store(), recount=True)
    return _entry("provider", name, reader.describe(holders[0]) if holders else None)


def _read_holder(text: str) -> tuple[str, str]:
    kind, colon, name = text.partition(":")
    kind = kind.strip().lower().replace("_", "-")
    if kind in ("gateway", NEW_USERS) and not name.strip():
        return kind, ""
    if kind in _STORED and colon:
        return kind, read_name("holder", name)
    if kind == "provider" and name.strip():
        return kind, name.strip().lower()
    if kind == "provider-key":
        raise AdminError("holder: " + msg("provider_key_budget_is_shared"), "holder")
    if kind == "tag" and colon:
        with suppress(BadTag):
            return kind, "=".join(read_tag(name))
    raise AdminError("holder: " + msg("must_be_budget_holder"), "holder")


def _label(kind: str, name: str) -> str:
    return f"{kind}:{name}" if name else kind


def _entry(kind: str, name: str, budget: Json | None) -> Json:
    return {"holder": _label(kind, name), "kind": kind, "name": name or None, "budget": budget, "unpriced": []}


def _described(holder: Holder, reader: BudgetReader, settings: Settings) -> Json:
    entry = _entry(holder.kind, holder.name, reader.describe(holder))
    return entry | {"unpriced": _unpriced(settings)} if holder.kind == "gateway" and holder.blocks else entry


def _unpriced(settings: Settings) -> list[str]:
    """Returns the models of the settings that a budget which blocks refuses, since they have no price."""
    unpriced = []
    for name in dict.fromkeys(name for one in ("", *settings.endpoints) for name in model_names(settings, one)):
        provider = settings.providers.get(name.partition(":")[0]) if ":" in name else None
        if provider and is_unpriced(settings, target_named(settings, name, "chat")):
            unpriced.append(name)
    return unpriced


def is_unpriced(settings: Settings, target: Target) -> bool:
    """Says whether a budget that blocks would refuse a target, for want of a price."""
    provider = settings.providers[target.provider]
    return not provider.flat_rate and ceiling_for(target, provider, time.time(), 0, read_asked({})) is None


def _default_entry(budget: Budget | None) -> Json:
    return _entry(NEW_USERS, "", plain(terms_of(budget) | _NO_FIGURES) if budget else None)
