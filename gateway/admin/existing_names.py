"""The names of the keys, teams and people that exist, against which a list in the settings is checked."""

from typing import NamedTuple

from gateway.access.audit import connected
from gateway.access.caller import OWNER
from gateway.access.keyring import read_keys, read_teams
from gateway.access.users import SIGNED_IN_PREFIX, read_users
from gateway.installation import Installation
from gateway.store.errors import StoreError


class ExistingNames(NamedTuple):
    """Names in lower case. `keys` includes the owner's key and each person's sign-in, but no revoked key."""

    keys: set[str]
    teams: set[str]
    users: set[str]


def existing_names(installation: Installation) -> ExistingNames | None:
    """Returns None while the store is down."""
    try:
        with connected(database := installation.open_store()):
            callers = [key.caller for key in read_keys(database) if key.revoked_at is None]
            users, budgets = read_users(database), read_teams(database)
    except StoreError:
        return None
    keys = [OWNER.name, *(one.name for one in callers), *(SIGNED_IN_PREFIX + user.name for user in users)]
    teams = [*budgets, *(one.team for one in callers if one.team), *(team for user in users for team in user.teams)]
    return ExistingNames({*map(str.lower, keys)}, {*map(str.lower, teams)}, {user.name.lower() for user in users})
