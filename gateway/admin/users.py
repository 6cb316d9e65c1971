"""Creating, changing, disabling and enabling people.

Every operation blocks on the store. `terms` holds any of `user_options.FIELDS`, as JSON values or as text. `add_user`
and `change_user` work within a transaction of `changing_keys` that their caller holds, so that many make one change.
"""

import time
from collections.abc import Mapping

import peewee
from msgspec.structs import replace

from gateway.access.audit import connected, timestamp
from gateway.access.caller import Budget, Caller
from gateway.access.keyring import ClientKey, read_keys
from gateway.access.keys import new_key_id
from gateway.access.sessions import end_sign_ins
from gateway.access.terms import RATES
from gateway.access.users import USER_TERMS, User, read_users, save_user
from gateway.admin import authority
from gateway.admin.access_state import changing_keys
from gateway.admin.budgets import BudgetReader
from gateway.admin.errors import AdminError, Conflict, NotFound
from gateway.admin.granted_budgets import within_own_budget
from gateway.admin.key_options import phrases
from gateway.admin.known_models import with_model_warnings
from gateway.admin.known_names import known_bases, known_endpoints, listed_users
from gateway.admin.monthly_costs import Costs, cost_of, monthly_costs
from gateway.admin.user_options import FIELDS, read_user_name, with_user_terms
from gateway.installation import Installation
from gateway.neutral.parts import Json
from gateway.settings.errors import suggest
from gateway.text import msg


def create_user(installation: Installation, name: str, terms: Mapping[str, object]) -> Json:
    name = read_user_name("name", name)
    with changing_keys(installation, "user.create", name, phrases(terms)) as database:
        add_user(installation, database, name, terms)
    return with_model_warnings(installation, get_user(installation, name), terms)


def newcomer(actor: Caller, usual: Budget | None, name: str = "") -> User:
    """Returns a person as the actor would add them with no term given. `usual` is the newcomers' default budget."""
    blank = User(name, new_key_id(), budget=usual, created_at=time.time())
    return blank if actor.may("administer") else _inheriting(blank, actor)


def add_user(installation: Installation, database: peewee.Database, name: str, terms: Mapping[str, object]) -> User:
    """Checks and stores a new person. Every person is made here, whichever way they come in."""
    actor, name = installation.actor, read_user_name("name", name)
    authority.require(actor, "team")
    blank = newcomer(actor, None if "budget" in terms else installation.settings.load().budgets.new_users, name)
    if not actor.may("administer"):
        if name in listed_users(installation) and not read_users(database, name):
            raise Conflict(msg("name_not_available", name=name), "name")
    elif "@" in name:  # only an admin's word links an address, or a team-admin could take over whoever has it
        blank = replace(blank, email=name)
    user = _with_terms(installation, blank, terms)
    if taken := read_users(database, name):
        is_seen = authority.sees_user(actor, taken[0])
        raise Conflict(msg("user_exists", name=name) if is_seen else msg("name_not_available", name=name), "name")
    with within_own_budget(installation, database):
        save_user(database, user)
    return user


def list_users(installation: Installation, include_disabled: bool = False) -> list[Json]:
    """Returns the people whom the actor may see."""
    actor, database = installation.actor, installation.open_store()
    authority.require(actor, "own", "read")
    with connected(database):
        users, keys = read_users(database), read_keys(database)
    reader, costs = BudgetReader(installation, database), monthly_costs(installation, "user") if users else None
    listed = (user for user in users if include_disabled or user.disabled_at is None)
    return [_describe(actor, user, keys, reader, costs) for user in listed if authority.sees_user(actor, user)]


def partly_seen(installation: Installation) -> set[str]:
    """Returns the people whose budget is kept from the actor, since it also counts what they spend in other teams."""
    actor = installation.actor
    with connected(database := installation.open_store()):
        users = read_users(database)
    return {user.name for user in users if authority.sees_user(actor, user) and not authority.sees_all_of(actor, user)}


def get_user(installation: Installation, name: str) -> Json:
    return _read_back(installation, name, recount=False)


def edit_user(installation: Installation, name: str, terms: Mapping[str, object]) -> Json:
    """Changes only what is given. It holds for the person's keys and sign-ins from their next request."""
    name = read_user_name("name", name)
    if not terms:
        raise AdminError(msg("nothing_to_change", names=", ".join(FIELDS)))
    with changing_keys(installation, "user.edit", name, phrases(terms)) as database:
        change_user(installation, database, name, terms)
    return with_model_warnings(installation, _read_back(installation, name, recount=True), terms)


def change_user(installation: Installation, database: peewee.Database, name: str, terms: Mapping[str, object]) -> User:
    """Checks and stores a person's changed terms."""
    user = _with_terms(installation, managed_user(database, installation.actor, name), terms)
    with within_own_budget(installation, database):
        save_user(database, user)
    return user


def disable_user(installation: Installation, name: str) -> Json:
    """Ends a person's sign-ins, and has all of their keys refused. Their records and topics stay."""
    actor, name = installation.actor, read_user_name("name", name)
    with changing_keys(installation, "user.disable", name) as database:
        authority.check_user_ending(actor, user := existing_user(database, actor, name))
        if user.name == actor.user:
            raise Conflict(msg("cannot_disable_yourself"), "name")
        by_team = not actor.may("administer") and (user.disabled_at is None or user.disabled_by_team)
        save_user(database, replace(user, disabled_at=user.disabled_at or time.time(), disabled_by_team=by_team))
        end_sign_ins(database, user.id)
    return get_user(installation, name)


def enable_user(installation: Installation, name: str) -> Json:
    """Lets a person in again, with the keys that are neither revoked nor expired. They must sign in anew."""
    name = read_user_name("name", name)
    with changing_keys(installation, "user.enable", name) as database:
        authority.check_user_enabling(installation.actor, user := existing_user(database, installation.actor, name))
        if user.disabled_at is not None:
            save_user(database, replace(user, disabled_at=None, disabled_by_team=False))
            end_sign_ins(database, user.id)  # one may have begun while they were being disabled
    return get_user(installation, name)


def existing_user(database: peewee.Database, actor: Caller, name: object, field: str = "name") -> User:
    """Returns the person of this name, disabled or not. Raises NotFound, also for one whom the actor may not see."""
    authority.require(actor, "own", "read")
    name = read_user_name(field, name)
    if (found := read_users(database, name)) and authority.sees_user(actor, found[0]):
        return found[0]
    seen = [user.name for user in read_users(database) if authority.sees_user(actor, user)]
    raise NotFound(
        msg("no_such_user", field=field, name=name) + " " + suggest(name, seen, msg("see_users_list")), field
    )


def managed_user(database: peewee.Database, actor: Caller, name: str) -> User:
    """Returns a person whom the actor may edit or invite. Raises NotFound or Forbidden."""
    authority.check_user_managed(actor, user := existing_user(database, actor, name))
    return user


def _inheriting(blank: User, actor: Caller) -> User:
    """Gives a new person the actor's team and limits, so that what is left out never makes them more than the actor."""
    usual = replace(blank.caller({}), limits=replace(blank.rates, budget=blank.budget))
    terms = authority.inherited_terms(usual, authority.with_all_limits(actor))
    limits, shared = terms["limits"], {name: terms[name] for name in USER_TERMS}
    teams = (actor.team,) if actor.team else ()
    return replace(blank, **shared, teams=teams, budget=limits.budget, rates=replace(limits, budget=None))


def _with_terms(installation: Installation, user: User, terms: Mapping[str, object]) -> User:
    user = with_user_terms(user, terms, known_endpoints(installation, terms), known_bases(installation, terms))
    authority.check_user_grant(installation.actor, user)
    return user


def _read_back(installation: Installation, name: str, recount: bool) -> Json:
    database = installation.open_store()
    with connected(database):
        user, keys = existing_user(database, installation.actor, name), read_keys(database)
    costs = monthly_costs(installation, "user", user=user.name)
    return _describe(installation.actor, user, keys, BudgetReader(installation, database, recount), costs)


def _describe(actor: Caller, user: User, keys: list[ClientKey], reader: BudgetReader, costs: Costs) -> Json:
    """A team-admin is shown neither a person's other teams, nor a budget that spans them."""
    sees_all = authority.sees_all_of(actor, user)
    theirs = (key.caller for key in keys if key.caller.user == user.name and key.revoked_at is None)
    terms = {name: getattr(user, name) for name in USER_TERMS}
    return {
        "name": user.name,
        "status": "disabled" if user.disabled_at is not None else "lapsed" if user.is_lapsed(time.time()) else "active",
        "teams": [team for team in user.teams if sees_all or authority.sees_team(actor, team)],
        **{name: list(value) if isinstance(value, tuple) else value for name, value in terms.items()},
        **{rate: getattr(user.rates, rate) for rate in RATES},
        "budget": reader.of_user(user.name, user.budget) if sees_all else None,
        "spent_this_month": cost_of(costs, user.name),
        "keys": [key.name for key in theirs if authority.sees_key(actor, key)],
        "single_sign_on": user.sso is not None,
        "admitted_until": timestamp(user.admitted_until),
        "created_at": timestamp(user.created_at),
        "disabled_at": timestamp(user.disabled_at),
    }
