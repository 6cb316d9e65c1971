"""Follows each batch until it ends, and books it once, whether or not its maker ever asks about it."""

import logging
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from math import inf

import gevent
from gevent.event import Event
from gevent.pool import Pool
from msgspec.structs import replace

from gateway.access.account import CLOCK_SLACK
from gateway.access.holders import Holder, holders_of, provider_holders
from gateway.access.keyring import read_keys, read_teams
from gateway.access.users import read_users
from gateway.batches.billing import abandoned_record
from gateway.batches.forms import FORMS, progress_of
from gateway.batches.provider_api import BatchApi
from gateway.batches.results import read_results, register_result_files
from gateway.batches.store import LEASE, BatchStore
from gateway.batches.values import Batch
from gateway.dialects.decoder import count
from gateway.neutral.errors import GatewayError
from gateway.neutral.parts import Json
from gateway.relay.services import Services
from gateway.resources.provider_calls import ProviderCalls
from gateway.settings.budgets import Budgets
from gateway.settings.document import Settings
from gateway.store.errors import StoreError
from gateway.store.sql import transaction
from gateway.store.threads import off_loop
from gateway.text import msg
from gateway.usage.record import MAX_ERROR_LENGTH, Record, storable

#: The least and the most seconds between two looks at a running batch. In between, it is a tenth of the batch's age.
SHORTEST_INTERVAL, LONGEST_INTERVAL = 3.0, 60.0
#: The most seconds between two looks that fail, and the age at which a batch that can't be reached is given up.
LONGEST_RETRY, GIVE_UP_AGE = 600.0, 30 * 86400.0
#: Seconds for which a batch whose creation got no answer is looked for at its provider.
SEARCH_TIME = 120.0
#: The most seconds for which a worker does not ask the store what is due, and how many batches it looks at at once.
IDLE_INTERVAL, PARALLEL_LOOKS = 30.0, 4

_PRUNING_INTERVAL = 6 * 3600.0

log = logging.getLogger(__name__)


class BatchTracker:
    """Polls the providers of unfinished batches. Every worker has one, and a lease gives each batch to one at a time.

    The lease only saves work. That a batch is booked once rests on the store's transaction alone.
    """

    def __init__(self, store: BatchStore, services: Services, settings: Callable[[], Settings]) -> None:
        self._store = store
        self._services = services
        self._settings = settings
        self._changed = Event()
        self._process: int | None = None

    def start(self) -> None:
        """Begins to poll in this process, unless it does already."""
        if self._process != os.getpid():  # a greenlet from before a fork would run twice
            self._process = os.getpid()
            gevent.spawn(self._poll_forever)

    def look(self, batch_id: str, only_if_due: bool = False) -> None:
        """Takes a batch as far as it can go now, unless another worker is at it. A failure is noted on the batch."""
        lease = new_lease()
        try:
            if not off_loop(self._store.claim, batch_id, lease, only_if_due):
                return
            with self.renewing(batch_id, lease):
                batch = off_loop(self._store.get, batch_id)
                due_at = self._advance_or_wait(batch) if batch else None
            self.release(batch_id, lease, due_at)
        except StoreError as error:
            log.error("The batch %s will be looked at again later: %s", batch_id, error)

    @contextmanager
    def renewing(self, batch_id: str, lease: str) -> Iterator[None]:
        """Keeps a lease for as long as the block runs."""

        def renew() -> None:
            while True:
                gevent.sleep(LEASE / 4)
                with suppress(StoreError):
                    off_loop(self._store.renew, batch_id, lease)

        renewal = gevent.spawn(renew)
        try:
            yield
        finally:
            renewal.kill(block=False)

    def release(self, batch_id: str, lease: str, due_at: float | None) -> None:
        """Gives a lease back, and sets the time of the next look."""
        off_loop(self._store.release, batch_id, lease, due_at)
        self._changed.set()

    def note(self, batch: Batch, description: Json) -> Batch:
        """Stores what the provider says of a batch. An answer that was overtaken by the batch's end is left out."""

        def edit(stored: Batch) -> None:
            stored.provider_id = stored.provider_id or description["id"]
            stored.submission_ms = batch.submission_ms
            if not progress_of(stored).ended:
                stored.description, stored.problem, stored.failures = description, None, 0
            elif FORMS[batch.form].progress(description).ended:
                stored.description = description

        if description == batch.description and not batch.problem:
            return batch
        register_result_files(batch, description, ProviderCalls(self._settings(), self._services))
        return off_loop(self._store.change, batch.id, edit) or batch

    def abandon(self, batch: Batch, why: str) -> None:
        """Books a batch with an unknown cost, which frees what it holds."""
        self._book(batch, abandoned_record(batch, why), abandoned=True)
        self.settle(batch)

    def settle(self, batch: Batch) -> None:
        """Brings the budgets that a batch counts against up to date with the store."""
        settings = self._settings()
        holders = off_loop(self._holders, batch, settings.budgets)
        provider = settings.providers.get(batch.contents.provider)
        self._services.admission.limiter.recounter.recount(
            [*holders, *(provider_holders(provider) if provider else ())]
        )

    def _poll_forever(self) -> None:
        looks, stopping, pruned_at = Pool(PARALLEL_LOOKS), self._services.tasks.stopping, time.monotonic()
        gevent.sleep(1)
        while not stopping.is_set():
            self._changed.clear()
            wait = inf
            with suppress(StoreError):  # the writer of records reports a store that fails
                for batch_id, free_at in off_loop(self._store.upcoming, 100):
                    if (wait := free_at - time.time()) > 0:
                        break
                    looks.spawn(self.look, batch_id, True)
                if time.monotonic() - pruned_at > _PRUNING_INTERVAL:
                    pruned_at = time.monotonic()
                    off_loop(self._store.prune)
            gevent.sleep(0.5)
            self._changed.wait(min(max(wait - 0.5, 0), IDLE_INTERVAL))

    def _advance_or_wait(self, batch: Batch) -> float | None:
        """Returns when to look again, or None if the batch is finished."""
        try:
            return self._advance(batch)
        except GatewayError as error:
            problem = storable(error.message, MAX_ERROR_LENGTH)
        except StoreError:
            raise
        except Exception:
            log.exception("Following the batch %s met a fault in the gateway.", batch.id)
            problem = msg("gateway_failed")
        if time.time() - batch.created_at > GIVE_UP_AGE:
            self.abandon(batch, f"{msg('batch_given_up')} {problem}")
            return None

        def edit(stored: Batch) -> None:
            stored.problem, stored.failures = problem, stored.failures + 1

        if problem != batch.problem:
            log.warning("The batch %s can't be booked yet: %s", batch.provider_id or batch.id, problem)
        off_loop(self._store.change, batch.id, edit)
        return time.time() + min(SHORTEST_INTERVAL * 2 ** min(batch.failures, 10), LONGEST_RETRY)

    def _advance(self, batch: Batch) -> float | None:
        if not batch.booking:
            calls = ProviderCalls(self._settings(), self._services)
            if batch.provider_id is None:
                return self._search_for(batch, calls)
            if batch.failures or not progress_of(batch).ended:
                batch = self.note(batch, BatchApi(batch, calls).retrieve())
            if not progress_of(batch).ended:
                now = time.time()
                return now + min(max((now - batch.created_at) / 10, SHORTEST_INTERVAL), LONGEST_INTERVAL)
            self._book(batch, read_results(batch, calls))
        self.settle(batch)
        return None

    def _search_for(self, batch: Batch, calls: ProviderCalls) -> float | None:
        """Looks for a batch that was sent and got no answer. Only its input file can tell it from anyone else's."""
        if not FORMS[batch.form].result_files:
            self.abandon(batch, msg("batch_unanswered"))
            return None
        if not batch.unanswered:
            off_loop(self._store.change, batch.id, lambda stored: setattr(stored, "unanswered", True))
        latest = BatchApi(batch, calls).latest()
        if any(_goes_first(other, batch) for other in off_loop(self._store.unbooked, batch.maker.id)):
            return time.time() + SHORTEST_INTERVAL
        for description in latest:
            is_recent = count(description, "created_at") >= batch.created_at - CLOCK_SLACK
            is_alike = is_recent and description.get("input_file_id") == batch.input_file
            if is_alike and not off_loop(self._store.get, description["id"]):
                self.note(batch, description)
                return time.time()
        if time.time() - batch.created_at < SEARCH_TIME:
            return time.time() + SEARCH_TIME / 8
        off_loop(self._store.remove, batch.id)
        self.settle(batch)
        return None

    def _book(self, batch: Batch, record: Record, abandoned: bool = False) -> None:
        if off_loop(self._store.book, batch.id, record, abandoned):
            self._services.record_writer.on_written(record)
            if monitor := self._services.monitor:
                monitor.follow({})(record)

    def _holders(self, batch: Batch, budgets: Budgets) -> list[Holder]:
        """Those that the batch counted against when it was made, each with its budget of today."""
        database, maker = self._store.database, batch.maker
        with transaction(database):
            keys, teams = read_keys(database, maker.name), read_teams(database)
            users = read_users(database, maker.user) if maker.user else []
        key = next((one.caller for one in keys if one.caller.id == maker.id), maker)
        key = replace(key, team=maker.team, team_budget=teams.get(maker.team or ""))
        key = replace(key, tags=maker.tags, user=maker.user, user_budget=users[0].budget if users else None)
        return holders_of(key, budgets)


def _goes_first(other: Batch, sought: Batch) -> bool:
    """Whether another batch of the same file must learn its id before this one may, lest both take the same.

    One that is still being sent does. Of two that got no answer, the later does, as providers list the newest first.
    """
    if other.id == sought.id or other.provider_id or other.input_file != sought.input_file:
        return False
    return not other.unanswered or (other.created_at, other.id) > (sought.created_at, sought.id)


def new_lease() -> str:
    """Returns a mark for one worker's turn at a batch."""
    return os.urandom(8).hex()
