"""One-time invitations, with which a person first gets into the console.

An invitation is remembered for a while after its end, so that a late use is told why it fails. Every function needs
the caller's transaction.
"""

import secrets
import time
from typing import Literal

import msgspec
import peewee
from msgspec.structs import replace

from gateway.access.sign_in_entries import entries_of, entry_name, get_entry, put_entry, swap_entry
from gateway.access.users import User, read_users
from gateway.neutral.errors import GatewayError
from gateway.text import msg

_KIND = "invitation"
_REMEMBERED = 90 * 86400


class Invitation(msgspec.Struct, frozen=True):
    """One invitation. The store knows it by the digest of its code."""

    user_id: str
    user_name: str
    expires_at: float
    state: Literal["open", "used", "withdrawn"] = "open"
    #: The person's role and teams, if whoever made the link could gain by holding it until they have more.
    only_as: tuple[str, ...] | None = None


def add_invitation(database: peewee.Database, user: User, expires_at: float, only_as_they_are: bool) -> str:
    """Stores an invitation, and returns its code."""
    code = secrets.token_urlsafe(32)
    invitation = Invitation(user.id, user.name, expires_at, only_as=_standing(user) if only_as_they_are else None)
    put_entry(database, entry_name(_KIND, code), _text(invitation), expires_at - time.time() + _REMEMBERED)
    return code


def open_invitations(database: peewee.Database, user_id: str) -> dict[str, str]:
    """Returns the entries of a person's invitations that were neither used nor withdrawn, by name."""
    return {
        name: text
        for name, text in entries_of(database, _KIND).items()
        if user_id in text and (one := _read(text)).user_id == user_id and one.state == "open"
    }


def withdraw_invitations(database: peewee.Database, user_id: str) -> bool:
    """Ends a person's open invitations, and says whether there was one."""
    found = False
    for name, text in open_invitations(database, user_id).items():
        found |= swap_entry(database, name, text, _text(replace(_read(text), state="withdrawn")))
    return found


def invited_user(database: peewee.Database, code: str) -> User:
    """Returns whom a code invites, without using it up. Raises GatewayError with the cause if it invites nobody."""
    if not (text := get_entry(database, entry_name(_KIND, code))):
        raise GatewayError(404, msg("invitation_unknown"))
    invitation = _read(text)
    if invitation.state == "used":
        raise GatewayError(410, msg("invitation_used"))
    user = next((one for one in read_users(database, invitation.user_name) if one.id == invitation.user_id), None)
    if invitation.state == "withdrawn" or user is None or user.disabled_at is not None:
        raise GatewayError(410, msg("invitation_withdrawn"))
    if invitation.expires_at <= time.time():
        raise GatewayError(410, msg("invitation_expired"))
    if invitation.only_as not in (None, _standing(user)):
        raise GatewayError(410, msg("invitation_outdated"))
    return user


def use_invitation(database: peewee.Database, code: str) -> User:
    """As `invited_user`, but uses the invitation up. The transaction must be that of `changing_keys`."""
    user, text = invited_user(database, code), get_entry(database, name := entry_name(_KIND, code))
    swap_entry(database, name, text, _text(replace(_read(text), state="used")))
    return user


def _standing(user: User) -> tuple[str, ...]:
    return (user.role, *sorted(user.teams))


def _read(text: str) -> Invitation:
    return msgspec.json.decode(text, type=Invitation)


def _text(invitation: Invitation) -> str:
    return msgspec.json.encode(invitation).decode()
