"""Listing and deleting what a key keeps: its files and cached contents at providers, and its conversations.

A revoked key's can be listed and deleted too. No operation shows any content. An admin reaches every key, and anybody
else only their own.
"""

from collections.abc import Collection
from dataclasses import dataclass

import peewee

from gateway.access.audit import connected, timestamp
from gateway.access.caller import OWNER, Caller
from gateway.admin import authority
from gateway.admin.batches import check_results_booked
from gateway.admin.errors import NotFound
from gateway.admin.key_options import read_name
from gateway.admin.keys import existing_key
from gateway.installation import Installation
from gateway.neutral.errors import GatewayError
from gateway.neutral.parts import Json
from gateway.relay.resources import Resource, ResourceRegistry, ResourceSelection
from gateway.resources import files
from gateway.resources.provider_calls import ProviderCalls
from gateway.responses_store.conversations import Conversations, StoredConversation
from gateway.text import msg
from gateway.usage.record import storable

#: The audit log names so many of the ids of one deletion.
_AUDITED_IDS = 20


@dataclass(frozen=True)
class Holdings:
    """Some or all of one key's resources and conversations, newest first."""

    entries: list[Resource | StoredConversation]
    #: The providers in the settings.
    providers: Collection[str]


def list_resources(installation: Installation, name: str) -> list[Json]:
    """Describes all that a key keeps, newest first. It blocks on the store."""
    held = _holdings(installation, name)
    return [_describe(entry, held.providers) for entry in held.entries]


def choose_for_deletion(installation: Installation, name: str, ids: Collection[str] | None, forget: bool) -> Holdings:
    """The entries with these ids, or with None all, once the audit log says that they are to be deleted."""
    if forget:  # it leaves files at the provider, where nobody sees them again
        authority.require(installation.actor, "administer")
    held = _holdings(installation, name)
    if ids is not None:
        if missing := set(ids).difference(entry.id for entry in held.entries):
            raise NotFound(msg("no_such_resource", name=name, id=storable(min(missing), 100)), "id")
        held = Holdings([entry for entry in held.entries if entry.id in ids], held.providers)
    if not forget:
        check_results_booked(installation, [entry for entry in held.entries if isinstance(entry, Resource)])
    if named := [entry.id for entry in held.entries]:
        more = [f"and {len(named) - _AUDITED_IDS} more"] if len(named) > _AUDITED_IDS else []
        with installation.audited(
            "resource.forget" if forget else "resource.delete", name, named[:_AUDITED_IDS] + more
        ):
            pass
    return held


def delete_resources(held: Holdings, calls: ProviderCalls, conversations: Conversations, forget: bool) -> Json:
    """Deletes each entry, at its provider unless it is only to be forgotten. One that fails stays, and is named.

    It calls providers, so in a worker it runs on the event loop.
    """
    deleted, failed = [], []
    for entry in held.entries:
        try:
            if isinstance(entry, StoredConversation):
                conversations.delete(entry)
            elif forget:
                calls.registry.remove(entry)
            else:
                files.delete(calls, entry)
        except GatewayError as error:
            failed.append({"id": entry.id, "error": error.message})
        else:
            deleted.append(entry.id)
    return {"deleted": deleted, "failed": failed}


def _holdings(installation: Installation, name: str) -> Holdings:
    name, database, settings = read_name("name", name), installation.open_store(), installation.settings.load()
    with connected(database):
        owner = _reachable_key(database, installation.actor, name)
    entries: list[Resource | StoredConversation] = [
        *ResourceRegistry(database).page(ResourceSelection(owner=owner), None).resources,
        *Conversations(database).of_owner(owner),
    ]
    return Holdings(sorted(entries, key=lambda entry: -entry.created_at), settings.providers)


def _reachable_key(database: peewee.Database, actor: Caller, name: str) -> str:
    """Returns the id of the named key. Raises Forbidden for a colleague's, since even a file's name is private."""
    if name == actor.name and not (actor.user and actor.may("own")):  # a person's name may be another's key's
        return actor.id
    if name == OWNER.name and actor.may("administer"):
        return OWNER.id
    if not actor.may("own"):
        raise NotFound(msg("no_such_client_key", field="name", name=name) + f' Yours is "{actor.name}".', "name")
    key = existing_key(database, name, actor).caller
    if not authority.is_own(actor, key):
        authority.require(actor, "administer")
    return key.id


def _describe(entry: Resource | StoredConversation, providers: Collection[str]) -> Json:
    described = {
        "id": entry.id,
        "bytes": entry.size,
        "created_at": timestamp(entry.created_at),
        "expires_at": None if isinstance(entry, StoredConversation) else timestamp(entry.expires_at),
    }
    if isinstance(entry, StoredConversation):
        return {**described, "kind": "conversation", "name": "", "provider": None, "provider_removed": False}
    holder = {"provider": entry.provider, "provider_removed": entry.provider not in providers}
    return {**described, "kind": entry.kind, "name": entry.name, **holder}
