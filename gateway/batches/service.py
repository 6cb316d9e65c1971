"""What a key can do with its batches: make, retrieve, list, cancel and delete them, and read their results."""

import logging
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

import gevent
from gevent.pool import Pool

from gateway.access.account import NOTHING_USED
from gateway.access.caller import Caller, forbidden
from gateway.access.holders import Holder, holders_of, provider_holders
from gateway.batches.forms import Form, progress_of, replies_file
from gateway.batches.provider_api import BatchApi, Unanswered
from gateway.batches.results import with_secrets
from gateway.batches.store import BatchStore
from gateway.batches.tracker import SHORTEST_INTERVAL, BatchTracker, new_lease
from gateway.batches.values import Batch
from gateway.neutral.errors import GatewayError
from gateway.neutral.parts import Json
from gateway.providers.cancellation import CancelScope
from gateway.relay.resources import is_storable_id
from gateway.relay.services import Services
from gateway.relay.uploads import UploadedFile
from gateway.resources.files import Download
from gateway.resources.provider_calls import KEY_REFUSED, ProviderCalls
from gateway.routing.candidates import key_name
from gateway.settings.document import Settings
from gateway.store.errors import StoreError
from gateway.store.threads import off_loop
from gateway.text import msg
from gateway.usage.money import ZERO
from gateway.usage.record import storable

#: Seconds for which a reply that shows a batch's end waits for its booking, and for which a deletion does.
BOOKING_WAIT, DELETION_WAIT = 2.0, 20.0
#: Seconds for which a list waits for the latest news of its running batches.
LIST_WAIT = 5.0
#: Seconds for which a batch that its provider has accepted waits for the store to take its id.
STORE_WAIT = 120.0

log = logging.getLogger(__name__)


class BatchService:
    """The batches of all keys. Its methods wait on the event loop, and raise GatewayError or StoreError."""

    def __init__(self, store: BatchStore, services: Services, settings: Callable[[], Settings]) -> None:
        self.store = store
        self.tracker = BatchTracker(store, services, settings)
        self._services = services
        self._settings = settings

    def create(self, batch: Batch, body: bytes | UploadedFile, keys: Sequence[str | None] = ()) -> Batch:
        """Holds a batch's money and sends it. `keys` are the provider keys to try, beginning with its own.

        The batch is stored before it is sent, and a client that leaves does not stop the sending. So a provider never
        runs a batch that the gateway has not heard of.
        """
        lease, tracker = new_lease(), self.tracker
        self._api(batch)  # raises if the provider has left the settings
        holders = holders_of(batch.maker, self._settings().budgets)
        self._count_request(holders)
        off_loop(self.store.add, batch, lease)
        try:
            with tracker.renewing(batch.id, lease):
                if holders:
                    self._services.admission.limiter.hold_for_batch(holders, batch.id, batch.created_at, batch.held)
                description = self._send(batch, body, keys)
                batch.submission_ms = round((time.time() - batch.created_at) * 1000, 1)
                batch = self._note_accepted(batch, description)
        except Unanswered:
            with suppress(StoreError):  # whose error would have the client send the batch again
                tracker.release(batch.id, lease, time.time())
            raise
        except (GatewayError, StoreError):
            with suppress(StoreError):  # then the tracker finds it
                off_loop(self.store.remove, batch.id)
                tracker.settle(batch)
            raise
        with suppress(StoreError):  # the lease then runs out
            tracker.release(batch.id, lease, time.time() + SHORTEST_INTERVAL)
        return batch

    def find(self, caller: Caller, form: Form, provider_id: str, even_deleted: bool = False) -> Batch:
        """Returns one of the caller's batches. Another key's gets the same 404 as one that never was."""
        batch = off_loop(self.store.find, caller.id, form.name, provider_id) if is_storable_id(provider_id) else None
        if batch is None or (batch.deleted and not even_deleted):
            message = msg("no_such_batch_id", id=storable(provider_id, 100))
            raise GatewayError(404, message, code="batch_not_found")
        return batch

    def refresh(self, batch: Batch) -> Batch:
        """Returns a batch as its provider describes it now. One that has ended is booked, if that is quick."""
        if not progress_of(batch).ended:
            batch = self.tracker.note(batch, self._api(batch).retrieve())
        return self._book_if_ended(batch)

    def page(
        self, caller: Caller, form: Form, limit: int, after: str | None, before: str | None = None
    ) -> tuple[list[Batch], bool]:
        """Returns some of the caller's batches, newest first, and whether there are more in that direction."""
        # A deleted batch still marks a place, for a client that deletes as it pages.
        marks = [self.find(caller, form, one, even_deleted=True) if one else None for one in (after, before)]
        found = off_loop(partial(self.store.page, caller.id, form.name, limit + 1, *marks))
        batches = found[:limit][::-1] if before else found[:limit]

        def update(at: int) -> None:
            with suppress(GatewayError, StoreError):  # the list then shows what was last known
                batches[at] = self.tracker.note(batches[at], self._api(batches[at]).retrieve())

        updates = Pool(8)
        with gevent.Timeout(LIST_WAIT, False):
            for at in [at for at, one in enumerate(batches) if not (one.booking or progress_of(one).ended)]:
                updates.spawn(update, at)
            updates.join()
        return list(batches), len(found) > limit

    def cancel(self, batch: Batch) -> Batch:
        """Asks the provider to stop a batch. What it has run by then is still booked."""
        return self._book_if_ended(self.tracker.note(batch, self._api(batch).cancel()))

    def delete(self, batch: Batch) -> None:
        """Deletes a batch and its results at the provider, once they are booked."""
        if not progress_of(batch := self.refresh(batch)).ended:
            raise GatewayError(400, msg("batch_still_running"), code="batch_running")
        self._require_booked(batch)
        try:
            self._api(batch).delete()
        except GatewayError as error:
            if error.status != 404:
                raise
        off_loop(self.store.change, batch.id, lambda stored: setattr(stored, "deleted", True))

    def results(self, batch: Batch, cancel_scope: CancelScope) -> Download:
        """Opens a batch's results."""
        if not progress_of(batch := self.refresh(batch)).ended:
            raise GatewayError(400, msg("batch_has_no_results"), code="batch_running")
        api = BatchApi(batch, ProviderCalls(self._settings(), self._services, cancel_scope))
        return with_secrets(api.results, batch.contents.sealed_secrets, batch.maker.id, self._services)

    def protect_results(self, owner: str, file_id: str) -> None:
        """Books the batch whose replies are in a file that is about to be deleted. Raises a 409 if it can't yet."""
        for batch in off_loop(self.store.unbooked, owner):
            if replies_file(batch) == file_id:
                self._require_booked(batch)

    def _send(self, batch: Batch, body: bytes | UploadedFile, keys: Sequence[str | None]) -> Json:
        """Sends a batch, with the next key if one is refused or limited. After other failures it may be running."""
        spare = [key_name(batch.contents.provider, key) for key in keys[1:]]
        while True:
            try:
                self._hold_at_provider(batch)
                return self._api(batch).create(body)
            except GatewayError as error:
                if not (spare and _is_key_refusal(error)):
                    raise
            self._move_to_key(batch, spare.pop(0))

    def _move_to_key(self, batch: Batch, name: str) -> None:
        """Gives a batch to another of its provider's keys, and frees what it held of the last one's budget."""
        batch.contents.provider_key = name
        off_loop(self.store.change, batch.id, lambda stored: setattr(stored.contents, "provider_key", name))
        self.tracker.settle(batch)

    def _hold_at_provider(self, batch: Batch) -> None:
        """Holds a batch's money in the budgets of its provider and of that one's key. No other limit applies."""
        contents, limiter = batch.contents, self._services.admission.limiter
        provider = self._settings().providers.get(contents.provider)
        own = (one for one in provider_holders(provider) if one.id in ("", contents.provider_key)) if provider else ()
        if not (holders := [one for one in own if one.limits.budget]):
            return
        if contents.unpriced and (payer := next((one for one in holders if one.blocks), None)):
            why = msg("batch_unpriced", what=payer.title, target=contents.unpriced)
            raise forbidden(why + " " + msg("give_it_a_price"), "model_not_priced")
        try:
            limiter.recounter.recount(holders)
        except StoreError:
            why = msg("provider_budget_unchecked")
            raise GatewayError(503, why, code="limits_unavailable", headers={"retry-after": "2"}) from None
        limiter.hold_for_batch(holders, batch.id, batch.created_at, batch.held)

    def _note_accepted(self, batch: Batch, description: Json) -> Batch:
        """Stores the provider's id of a batch. Only this worker knows it so far, so it waits out a failing store."""
        deadline = time.monotonic() + STORE_WAIT
        while time.monotonic() < deadline:
            with suppress(StoreError):
                return self.tracker.note(batch, description)
            gevent.sleep(1)
        why = f"The provider is running the batch as {description['id']}, but the gateway's store could not keep it."
        log.error("%s", why)
        raise Unanswered(503, why, headers={"x-should-retry": "false"})

    def _count_request(self, holders: Sequence[Holder]) -> None:
        """Counts a batch as one request against its key's limits, which also makes sure that the spending is known."""
        if holders:
            limiter = self._services.admission.limiter
            limiter.settle(limiter.reserve(holders, 0, ZERO), NOTHING_USED)

    def _book_if_ended(self, batch: Batch) -> Batch:
        if progress_of(batch).ended and not batch.booking and not batch.failures:
            gevent.spawn(self.tracker.look, batch.id).join(BOOKING_WAIT)
        return batch

    def _require_booked(self, batch: Batch) -> None:
        deadline = time.monotonic() + DELETION_WAIT
        gevent.spawn(self.tracker.look, batch.id).join(DELETION_WAIT)
        while (latest := off_loop(self.store.get, batch.id)) and not latest.booking:
            if latest.problem or time.monotonic() > deadline or not progress_of(latest).ended:
                why = " " + latest.problem if latest.problem else ""
                message = msg("batch_not_booked") + why
                raise GatewayError(409, message, code="batch_not_booked", headers={"retry-after": "5"})
            gevent.sleep(0.2)

    def _api(self, batch: Batch) -> BatchApi:
        return BatchApi(batch, ProviderCalls(self._settings(), self._services))


def _is_key_refusal(error: GatewayError) -> bool:
    """Whether a provider turned a call down because of its key, so that another key may do."""
    return error.code == KEY_REFUSED or error.status in (402, 403, 429)
