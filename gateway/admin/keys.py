"""Creating, changing and ending keys. A secret is in the result of the operation that made it, and in no store.

Only that of a coding agent's key is also saved in the home, for `run` and `clients apply`.
Every operation blocks on the store. `terms` holds any of `key_options.FIELDS`, as JSON values or as text.
"""

import time
from collections.abc import Callable, Mapping
from contextlib import suppress

import peewee
from msgspec.structs import replace

from gateway.access.audit import connected, timestamp
from gateway.access.caller import OWNER, Caller
from gateway.access.keyring import ClientKey, read_keys, read_stored_keys
from gateway.access.keys import key_digest, new_key
from gateway.access.users import read_users
from gateway.admin import authority
from gateway.admin.access_state import changing_keys, save_terms
from gateway.admin.budgets import BudgetReader
from gateway.admin.errors import AdminError, Conflict, Forbidden, NotFound
from gateway.admin.granted_budgets import within_own_budget
from gateway.admin.key_options import COUNT_FIELDS, FIELDS, is_none, phrases, read_name
from gateway.admin.key_standing import KeyStandings
from gateway.admin.key_terms import acting_terms, add_key, checked_terms
from gateway.admin.known_models import with_model_warnings
from gateway.admin.known_names import listed_keys
from gateway.admin.saved_keys import client_using, save_secret
from gateway.admin.user_options import read_user_name
from gateway.admin.users import existing_user
from gateway.installation import Installation
from gateway.neutral.parts import Json
from gateway.settings.errors import SettingsError, suggest
from gateway.store.models import FileTextRow, KeyRow
from gateway.text import msg


def create_key(installation: Installation, name: str, terms: Mapping[str, object]) -> Json:
    name, key = read_name("name", name), new_key()
    with changing_keys(installation, "key.create", name, phrases(terms)) as database:
        add_key(installation, database, name, terms, from_login=False, **secret_columns(key))
        keys = read_keys(database)
    return with_model_warnings(installation, _issue(installation, name, key, keys), terms)


def list_keys(installation: Installation, include_revoked: bool = False, user: str | None = None) -> list[Json]:
    """Returns the keys that the actor may see, or those of them that are one person's."""
    actor, database = installation.actor, installation.open_store()
    authority.require(actor, "own", "read")
    with connected(database):
        keys = [key for key in read_keys(database) if authority.sees_key(actor, key.caller)]
        if user is not None:
            name = existing_user(database, actor, user, "user").name
            keys = [key for key in keys if key.caller.user == name]
    standings = KeyStandings(installation, BudgetReader(installation, database))
    return [_describe(actor, key, standings) for key in keys if include_revoked or key.revoked_at is None]


def get_key(installation: Installation, name: str) -> Json:
    return _read_back(installation, read_name("name", name), recount=False)


def refused_actions(installation: Installation, name: str) -> dict[str, str]:
    """Returns those of "edit", "rotate" and "revoke" that the actor may not do to a key, each with the reason."""
    actor, name, refused = installation.actor, read_name("name", name), {}
    with connected(database := installation.open_store()):
        checks: dict[str, Callable[[], object]] = {
            "edit": lambda: _managed(database, actor, name, gets_secret=False),
            "rotate": lambda: _rotatable(installation, database, name),
            "revoke": lambda: authority.check_key_ending(actor, _unrevoked(database, actor, name)),
        }
        for action, check in checks.items():
            try:
                check()
            except (Forbidden, Conflict) as refusal:
                refused[action] = refusal.args[0]
            except SettingsError:
                refused[action] = ""  # their fault is not for everybody to read
    return refused


def key_recipients(installation: Installation) -> list[str]:
    """Returns the names of the people for whom the actor may make a key."""
    actor, names = installation.actor, []
    with connected(database := installation.open_store()):
        people = [user for user in read_users(database) if user.disabled_at is None]
    for user in people:
        with suppress(Forbidden):
            if user.name != actor.user:
                authority.check_user_ending(actor, user)
            names.append(user.name)
    return names


def edit_key(installation: Installation, name: str, terms: Mapping[str, object]) -> Json:
    """Changes only what is given. What the key has spent in this period counts against a new budget.

    A key that is nobody's can be given to a person. It then stays theirs, since its records and topics are.
    """
    actor, name = installation.actor, read_name("name", name)
    if not terms:
        raise AdminError(msg("nothing_to_change", names=", ".join(FIELDS)))
    with changing_keys(installation, "key.edit", name, phrases(terms)) as database:
        key, stored = _managed(database, actor, name, gets_secret=False)
        user, given = key.user, terms.get("user", key.caller.user)
        if (None if is_none(given) else read_user_name("user", given)) != key.caller.user:
            if key.caller.user:
                raise Conflict(msg("key_stays_with_user", name=name), "user")
            user = existing_user(database, actor, given, "user")
        with within_own_budget(installation, database):
            save_terms(database, checked_terms(installation, database, stored, user, terms))
    return with_model_warnings(installation, _read_back(installation, name, recount=True), terms)


def rotate_key(installation: Installation, name: str) -> Json:
    """Gives a key a new secret, and ends the old one. Its identity stays, and with it all that is kept for it."""
    name = read_name("name", name)
    with changing_keys(installation, "key.rotate", name, []) as database:
        keys, secret = read_keys(database), replace_secret(installation, database, name)
    return _issue(installation, name, secret, keys)


def replace_secret(installation: Installation, database: peewee.Database, name: str) -> str:
    """Stores and returns a key's new secret. The caller holds the transaction of `changing_keys`."""
    actor, secret = installation.actor, new_key()
    key, stored = _rotatable(installation, database, name)
    if not (actor.may("administer") or authority.is_own(actor, key.caller)):
        save_terms(database, authority.within_actor(stored.caller, actor))
    # A restore keeps the later of two secrets, so this must rise even if the clock has gone back.
    rotated_at = max(time.time(), (key.rotated_at or 0) + 0.001)
    KeyRow.update(rotated_at=rotated_at, **secret_columns(secret)).where(KeyRow.name == name).execute(database)
    return secret


def revoke_key(installation: Installation, name: str) -> Json:
    """Revokes a key for good, and deletes the text made of its images and PDFs. Requests under way finish."""
    name = read_name("name", name)
    with changing_keys(installation, "key.revoke", name, []) as database:
        authority.check_key_ending(installation.actor, key := _unrevoked(database, installation.actor, name))
        end_key(database, key)
    return get_key(installation, name)


def end_key(database: peewee.Database, key: ClientKey) -> None:
    """Revokes a key, whoever asks. The caller holds the transaction of `changing_keys`."""
    FileTextRow.delete().where(FileTextRow.owner == key.caller.id).execute(database)
    KeyRow.update(revoked_at=time.time()).where(KeyRow.name == key.caller.name).execute(database)


def rotate_owner_key(installation: Installation) -> Json:
    """Replaces the owner key, and returns the new one. Only the owner may do this."""
    if installation.actor.id != OWNER.id:
        raise AdminError(msg("only_owner_rotates_owner"))
    if installation.owner_key.from_environment:
        raise AdminError(msg("owner_key_from_variable"))
    with installation.audited("key.rotate", OWNER.name):
        key = installation.owner_key.rotate()
    return {"token": key}


def _read_back(installation: Installation, name: str, recount: bool) -> Json:
    database = installation.open_store()
    with connected(database):
        key = existing_key(database, name, installation.actor)
    return _describe(installation.actor, key, KeyStandings(installation, BudgetReader(installation, database, recount)))


def existing_key(database: peewee.Database, name: str, actor: Caller = OWNER, field: str = "name") -> ClientKey:
    """The client key of this name, revoked or not. Raises NotFound, also for one that the actor may not see."""
    authority.require(actor, "own", "read")
    if (found := read_keys(database, name)) and authority.sees_key(actor, found[0].caller):
        return found[0]
    others = msg("run_token_rotate") if name == OWNER.name and actor.id == OWNER.id else msg("see_keys_list")
    seen = [key.caller.name for key in read_keys(database) if authority.sees_key(actor, key.caller)]
    raise NotFound(msg("no_such_client_key", field=field, name=name) + " " + suggest(name, seen, others), field)


def _unrevoked(database: peewee.Database, actor: Caller, name: str) -> ClientKey:
    key = existing_key(database, name, actor)
    if key.revoked_at is not None:
        raise Conflict(msg("key_is_revoked", name=name), "name")
    return key


def _managed(database: peewee.Database, actor: Caller, name: str, gets_secret: bool) -> tuple[ClientKey, ClientKey]:
    """Returns a key that the actor may change: as requests meet it, and as it is stored."""
    key, stored = _unrevoked(database, actor, name), read_stored_keys(database, name)[0]
    authority.check_key_managed(actor, acting_terms(database, actor), key, stored.caller, gets_secret)
    return key, stored


def _rotatable(installation: Installation, database: peewee.Database, name: str) -> tuple[ClientKey, ClientKey]:
    """Returns what `_managed` does, of a key whose new secret the actor may see."""
    actor = installation.actor
    key, stored = _managed(database, actor, name, gets_secret=True)
    if not (actor.may("administer") or authority.is_own(actor, key.caller)) and name in listed_keys(installation):
        raise Forbidden(msg("key_is_listed", name=name), "name")
    return key, stored


def secret_columns(key: str) -> dict[str, str]:
    """Returns what the store keeps of a secret."""
    return {"digest": key_digest(key), "hint": key[-4:]}


def _issue(installation: Installation, name: str, secret: str, keys: list[ClientKey]) -> Json:
    """Returns a new secret with its key's entry. If the key is a coding agent's, the secret is saved for the agent."""
    with suppress(OSError):  # the secret must be shown even so, and `run` says what to do without it
        if agent := client_using(installation.home, name, keys):
            save_secret(installation.home, agent, secret)
    return {"key": secret, **get_key(installation, name)}


def _describe(actor: Caller, key: ClientKey, standings: KeyStandings) -> Json:
    caller, status = key.caller, key.status(time.time())
    if key.user and not authority.sees_all_of(actor, key.user):
        caller = replace(caller, user_budget=None)  # it counts what they spend in other teams
    return {
        "name": caller.name,
        "hint": key.hint,
        "status": status,
        "role": caller.role,
        "user": caller.user,
        "team": caller.team,
        "models": list(caller.models),
        "endpoints": list(caller.endpoints),
        "knowledge_bases": list(caller.knowledge_bases),
        "provider_ids": list(caller.provider_ids),
        "agents": caller.agents,
        "guard": caller.guard,
        "tags": caller.tags,
        **{field: getattr(caller.limits, field) for field in COUNT_FIELDS},
        **standings.budgets.of_key(caller),
        "blocked_by": standings.blocked_by(key.caller) if status == "active" else None,
        "spent_this_month": standings.spent_this_month(caller),
        "created_at": timestamp(key.created_at),
        "rotated_at": timestamp(key.rotated_at),
        "expires_at": timestamp(caller.expires_at),
        "revoked_at": timestamp(key.revoked_at),
    }
