"""Gives out and ends the keys of `gatewayctl login`: one with the person's role for commands, and one for agents."""

import re
import secrets
import time
from collections.abc import Sequence

import peewee

from gateway.access.audit import connected, timestamp
from gateway.access.caller import RIGHTS, Caller, Role
from gateway.access.keyring import ClientKey, read_keys, read_stored_keys
from gateway.access.keys import key_digest, new_key
from gateway.admin.access_state import changing_keys
from gateway.admin.key_options import read_name
from gateway.admin.key_terms import add_key
from gateway.admin.keys import end_key, secret_columns
from gateway.admin.users import existing_user
from gateway.installation import Installation
from gateway.neutral.parts import Json
from gateway.store.models import KeyRow


def grant_login(installation: Installation, machine: str, team: str | None, former: Sequence[str]) -> Json:
    """Returns the keys for the person who is the actor. A person who may not call models gets none for agents.

    `former` are the secrets of this machine's last login. Those that still fit are kept, so that agents which were set
    up with one go on working. The others are revoked, also those of another person.
    """
    person, team = installation.actor, team and read_name("team", team)
    assert person.user
    with changing_keys(installation, "user.login", person.user, [f"machine = {machine}"]) as database:
        held = _login_keys(database, former)
        own = {secret: key for secret, key in held.items() if key.caller.user == person.user}
        roles: dict[str, Role] = {"command_key": person.role}
        if "relay" in RIGHTS[person.role]:
            roles["agent_key"] = "client"
        granted = {}
        for field, role in roles.items():
            kept = next((secret for secret, key in own.items() if _fits(database, key, role, team)), None)
            granted[field] = kept or _new_login_key(installation, database, machine, role, team)
        for secret in held.keys() - granted.values():
            end_key(database, held[secret])
        key = _login_keys(database, [granted.get("agent_key", granted["command_key"])]).popitem()[1]
        admitted_until = timestamp(existing_user(database, person, person.user).admitted_until)
    about = {"user": person.user, "role": person.role, "team": key.caller.team, "admitted_until": admitted_until}
    return about | {"agent_key": None} | granted


def end_login(installation: Installation, secrets_held: Sequence[str]) -> Json:
    """Revokes those of these secrets that a login gave. Holding a secret is all the authority that it takes."""
    with connected(store := installation.open_store()):
        keys = list(_login_keys(store, secrets_held).values())
    for key in keys:
        installation.actor = key.caller
        with changing_keys(installation, "key.revoke", key.caller.name) as database:
            end_key(database, key)
    return {"revoked": [key.caller.name for key in keys]}


def _login_keys(database: peewee.Database, given: Sequence[str]) -> dict[str, ClientKey]:
    """Returns the unrevoked keys of logins that have these secrets."""
    digests = {key_digest(secret): secret for secret in given}
    rows = KeyRow.select(KeyRow.name).where(KeyRow.digest.in_(list(digests))).execute(database)
    keys = [read_keys(database, row.name)[0] for row in list(rows)]
    return {digests[key.digest]: key for key in keys if key.caller.from_login and key.revoked_at is None}


def _fits(database: peewee.Database, key: ClientKey, role: Role, team: str | None) -> bool:
    stored: Caller = read_stored_keys(database, key.caller.name)[0].caller
    return key.status(time.time()) == "active" and stored.role == role and team in (None, key.caller.team)


def _new_login_key(
    installation: Installation, database: peewee.Database, machine: str, role: Role, team: str | None
) -> str:
    user = str(installation.actor.user)
    words = (user.partition("@")[0], machine.partition(".")[0], "agents" if role == "client" else "commands")
    plain = (re.sub(r"[^a-z0-9]+", "-", word.lower())[:20].strip("-") for word in words)
    name = ".".join([*filter(None, plain), secrets.token_hex(3)])
    terms = {"user": user, "role": role, "team": team}
    add_key(installation, database, name, terms, from_login=True, **secret_columns(secret := new_key()))
    return secret
