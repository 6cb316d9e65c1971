"""Listing the batches that the actor may see, and checking, cancelling or abandoning one."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from gateway.access.audit import audited, connected, timestamp
from gateway.access.caller import Caller
from gateway.access.keyring import read_keys
from gateway.admin.authority import is_own
from gateway.admin.errors import Conflict, NotFound
from gateway.batches.forms import progress_of, replies_file
from gateway.batches.store import BatchStore, Makers
from gateway.batches.values import Batch
from gateway.installation import Installation
from gateway.neutral.parts import Json
from gateway.relay.resources import Resource
from gateway.store.threads import off_loop
from gateway.text import msg
from gateway.usage.money import ZERO, plain
from gateway.usage.record import storable

if TYPE_CHECKING:  # it loads requests, which a list does not need
    from gateway.batches.service import BatchService


def list_batches(
    installation: Installation, limit: int, offset: int = 0, unbooked: bool = False
) -> tuple[list[Json], int]:
    """Returns some batches, newest first, and how many there are."""
    batches, total = _open(installation).latest(limit, offset, unbooked, _visible_makers(installation))
    return list(map(_describe, batches)), total


def show_batch(installation: Installation, batch_id: str) -> Json:
    """Returns one batch, by its provider's id or its record's. One that the actor may not see does not exist."""
    return _describe(_find(_open(installation), batch_id, _visible_makers(installation)))


def check_batch(service: "BatchService", batch_id: str) -> Json:
    """Asks a batch's provider now, and books the batch if it has ended. A worker calls it on its event loop."""
    batch = off_loop(_find, service.store, batch_id)
    service.tracker.look(batch.id)
    return _describe(off_loop(_find, service.store, batch_id))


def cancel_batch(service: "BatchService", by: Caller, batch_id: str) -> Json:
    """Asks a batch's provider to stop it. Raises GatewayError if that fails. A worker calls it on its event loop."""
    batch = off_loop(_find, service.store, batch_id)
    if batch.provider_id is None or progress_of(batch).ended:
        raise Conflict(msg("batch_not_running"))
    service.cancel(batch)
    off_loop(_audit, service.store, by, "batch.cancel", batch)
    return _describe(off_loop(_find, service.store, batch_id))


def abandon_batch(service: "BatchService", by: Caller, batch_id: str) -> Json:
    """Books a batch that can't be reached with an unknown cost, and frees its hold. It is first checked once more."""
    was_booked = off_loop(_find, service.store, batch_id).booking
    check_batch(service, batch_id)
    batch = off_loop(_find, service.store, batch_id)
    if was_booked or not (batch.booking or batch.problem):
        raise Conflict(msg("batch_not_stuck"))
    if not batch.booking:
        service.tracker.abandon(batch, f"{msg('batch_given_up')} {batch.problem}")
        off_loop(_audit, service.store, by, "batch.abandon", batch)
    return _describe(off_loop(_find, service.store, batch_id))


def check_results_booked(installation: Installation, to_delete: Sequence[Resource]) -> None:
    """Raises Conflict if deleting these files would lose results that are not booked yet."""
    for owner in {resource.owner for resource in to_delete}:
        needed = set(map(replies_file, _open(installation).unbooked(owner)))
        if file := next((resource for resource in to_delete if resource.id in needed), None):
            raise Conflict(msg("batch_results_unbooked", name=file.id))


def _open(installation: Installation) -> BatchStore:
    return BatchStore(installation.open_store(), installation.journal)


def _visible_makers(installation: Installation) -> Makers | None:
    """Returns whose batches the actor may see: its own, its person's and its managed teams'. None is everybody's."""
    if (actor := installation.actor).may("read"):
        return None
    with connected(database := installation.open_store()):
        keys = [key.caller for key in read_keys(database)] if actor.may("own") else []
    return Makers((actor.id, *(key.id for key in keys if is_own(actor, key))), actor.managed_teams)


def _find(store: BatchStore, batch_id: str, makers: Makers | None = None) -> Batch:
    batch = store.get(storable(batch_id))
    if batch and (makers is None or batch.maker.id in makers.key_ids or batch.maker.team in makers.teams):
        return batch
    raise NotFound(msg("no_such_batch", name=storable(batch_id, 100)))


def _audit(store: BatchStore, by: Caller, action: str, batch: Batch) -> None:
    with audited(store.database, by, action, batch.provider_id or batch.id, [f"key = {batch.maker.name}"]):
        pass


def _describe(batch: Batch) -> Json:
    """Returns a batch's entry in the API, without what the key wrote itself, such as its metadata."""
    contents, progress, booking = batch.contents, progress_of(batch), batch.booking
    described: Json = plain(
        {
            "id": batch.provider_id or batch.id,
            "record": batch.id,
            "form": batch.form,
            "key": batch.maker.name,
            "team": batch.maker.team,
            "provider": contents.provider,
            "path": contents.method,
            "models": list(dict.fromkeys(one.model for one in contents.models)),
            "created_at": timestamp(batch.created_at),
            "state": _state(batch),
            "provider_status": storable(progress.status) if batch.description else None,
            "requests": contents.requests,
            "succeeded": progress.succeeded,
            "failed": progress.failed,
            "held": ZERO if booking else batch.held,
            "cost": booking and booking.cost,
            "booked_at": timestamp(booking.at) if booking else None,
            "problem": batch.problem,
        }
    )
    return described


def _state(batch: Batch) -> str:
    if batch.booking:
        return "abandoned" if batch.booking.abandoned else "booked"
    if batch.provider_id is None:
        return "sending"
    return "ended" if progress_of(batch).ended else "running"
