"""Works out the terms of a new or edited key, and checks them against its person and against the actor."""

import re
import time
from collections.abc import Mapping

import peewee
from msgspec.structs import replace

from gateway.access.caller import OWNER, Caller
from gateway.access.keyring import ClientKey, in_force, read_stored_keys, read_teams
from gateway.access.keys import is_agents_key, new_key_id
from gateway.access.terms import TERMS
from gateway.access.users import USER_TERMS, User
from gateway.admin import authority
from gateway.admin.access_state import insert_key
from gateway.admin.errors import AdminError, Conflict, Forbidden
from gateway.admin.granted_budgets import within_own_budget
from gateway.admin.key_options import is_none, read_name, with_terms
from gateway.admin.known_names import known_bases, known_endpoints, listed_keys
from gateway.admin.users import existing_user
from gateway.installation import Installation
from gateway.store.models import KeyRow, RemovedKeyRow
from gateway.text import msg

#: Bounds on the keys of one person, or those of one team that are nobody's: how many may work at a time, and how many
#: may be made in a day. For an admin, they hold only at a login.
MAX_KEYS, MAX_KEYS_A_DAY = 50, 200

#: The grants with which a person's key begins. As read, they are whatever the person has.
_FOLLOWS_USER = {"agents": True, "knowledge_bases": ("*",), "provider_ids": ("*",)}


def add_key(
    installation: Installation,
    database: peewee.Database,
    name: str,
    terms: Mapping[str, object],
    digest: str,
    hint: str,
    from_login: bool = False,
) -> ClientKey:
    """Checks and stores a new key, given its secret's SHA-256. The caller holds the transaction of `changing_keys`.

    A key `from_login` is the actor's own. Any person may have one, even if their role makes no keys by other means.
    """
    actor, name, now = installation.actor, read_name("name", name), time.time()
    if not from_login:
        authority.require(actor, "own")
    if name == OWNER.name:
        raise AdminError(msg("name_is_owner_key", name=name), "name")
    user = _user_of_new_key(installation, database, terms)
    blank = Caller(name, id=new_key_id(), from_login=from_login)
    if user:
        blank = replace(blank, user=user.name, **_FOLLOWS_USER)
    if not actor.may("administer"):
        blank = _inheriting(blank, user, actor, acting_terms(database, actor))
    if RemovedKeyRow.select().where(RemovedKeyRow.name == name).exists(database):
        blank = replace(blank, records_since=now)
    stored = ClientKey(blank, digest, hint, now, None, None)
    stored = replace(stored, caller=checked_terms(installation, database, stored, user, terms, is_new=True))
    _check_name(installation, database, name)
    if KeyRow.select().where(KeyRow.digest == digest).exists(database):
        raise Conflict(msg("secret_in_use"), "key")
    if from_login or not actor.may("administer"):
        _check_key_count(database, stored.caller, now)
    with within_own_budget(installation, database):
        insert_key(database, stored)
    return stored


def checked_terms(
    installation: Installation,
    database: peewee.Database,
    key: ClientKey,
    user: User | None,
    terms: Mapping[str, object],
    is_new: bool = False,
) -> Caller:
    """Returns a stored key's terms with those that are given. `user` is the person whose key it is to be."""
    actor, given = installation.actor, {field: value for field, value in terms.items() if field != "user"}
    caller = with_terms(key.caller, given, known_endpoints(installation, given), known_bases(installation, given))
    caller = replace(caller, user=user.name if user else caller.user)
    changed = in_force(replace(key, caller=caller), user, read_teams(database))
    authority.check_key_grant(actor, acting_terms(database, actor), changed, caller, None if is_new else key.caller)
    if user:
        is_adopted = key.caller.user is None
        _check_within_user(caller, user, {*USER_TERMS, "team"} if is_adopted else set(given))
        if changed.emptied_term in given or (is_new and changed.emptied_term):
            raise _beyond_user(changed.emptied_term, user)
    return caller


def acting_terms(database: peewee.Database, actor: Caller) -> Caller:
    """Returns the actor's terms before its person's bound them. A signed-in person has none but the person's."""
    stored = (key.caller for key in read_stored_keys(database, actor.name) if key.caller.id == actor.id)
    unbounded = replace(Caller(actor.name, "admin"), **_FOLLOWS_USER)
    return next(stored, unbounded if actor.user else actor)


def _user_of_new_key(installation: Installation, database: peewee.Database, terms: Mapping[str, object]) -> User | None:
    """A key that a member makes is their own. One that a team-admin makes is too, unless it is given `user`."""
    actor = installation.actor
    name = terms.get("user", None if actor.may("administer") else actor.user)
    if is_none(name):
        authority.require(actor, "team")
        return None
    if (user := existing_user(database, actor, name, "user")).disabled_at is not None:
        raise Conflict(msg("user_is_disabled", field="user", name=user.name), "user")
    return user


def _inheriting(blank: Caller, user: User | None, actor: Caller, acting: Caller) -> Caller:
    """Gives a new key the actor's team and limits, so that what is left out never makes it more than the actor."""
    if authority.is_own(actor, blank):
        return replace(blank, team=actor.team, **authority.inherited_terms(blank, acting))
    if user:
        terms = authority.inherited_terms(blank, acting) | {"limits": blank.limits}
        return authority.within_actor(replace(blank, **terms), actor)
    bound = replace(authority.with_all_limits(actor), tags=acting.tags)
    return replace(blank, team=actor.team, **authority.inherited_terms(blank, bound))


def _check_within_user(key: Caller, user: User, fields: set[str]) -> None:
    """Refuses a term that the key would not have as it is read, where it would otherwise be cut without a word."""
    if "team" in fields and key.team and key.team not in user.teams:
        raise AdminError(msg("user_not_in_team", name=user.name, team=key.team), "team")
    for field in USER_TERMS:
        value = getattr(key, field)
        is_open = value in (getattr(Caller(""), field), ("*",)) and field != "role"
        if field in fields and not is_open and not TERMS[field].within(value, getattr(user, field)):
            raise _beyond_user(field, user)


def _beyond_user(field: str, user: User) -> AdminError:
    return Forbidden(msg("key_beyond_user", field=field, name=user.name), field)


def _check_name(installation: Installation, database: peewee.Database, name: str) -> None:
    """Only an admin may take a name that the settings list, or one that `run` would use on the gateway's host."""
    actor, taken = installation.actor, read_stored_keys(database, name)
    if taken and (actor.may("administer") or authority.is_own(actor, taken[0].caller)):
        why = msg("name_of_revoked_key") if taken[0].revoked_at else msg("name_of_existing_key", name=name)
        raise Conflict(msg("key_name_taken", name=name, why=why), "name")
    if actor.may("administer"):
        return
    if taken or name in listed_keys(installation) or is_agents_key(name):
        owner = re.sub(r"[^a-z0-9_.-]+", "", (actor.user or actor.team or actor.name).partition("@")[0])
        example = f"{owner.lstrip('_.-') or 'my'}.{name}"[:64]
        raise Conflict(msg("key_name_not_available", name=name, example=example), "name")


def _check_key_count(database: peewee.Database, new: Caller, now: float) -> None:
    """Raises Conflict if the new key's person, or its team if it is nobody's, has or has made too many."""

    def is_alike(other: Caller) -> bool:
        return other.user == new.user and (new.user is not None or other.team == new.team)

    keys = [key for key in read_stored_keys(database) if is_alike(key.caller)]
    if sum(key.revoked_at is None and not key.has_expired(now) for key in keys) >= MAX_KEYS:
        raise Conflict(msg("too_many_client_keys", most=MAX_KEYS))
    if sum(key.created_at > now - 86400 for key in keys) >= MAX_KEYS_A_DAY:
        raise Conflict(msg("too_many_client_keys_today", most=MAX_KEYS_A_DAY))
