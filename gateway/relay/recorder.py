"""The one writer of a request's record."""

import logging
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from decimal import Decimal
from functools import partial
from typing import Protocol

from msgspec import Struct
from msgspec.structs import replace

from gateway.access.caller import Caller
from gateway.dialects.identifiers import new_id
from gateway.neutral.billing import BillingDetails
from gateway.neutral.degradations import Degradations
from gateway.neutral.errors import GatewayError
from gateway.neutral.target import Target
from gateway.neutral.usage import Iteration, Usage
from gateway.providers.cancellation import ClientDisconnected
from gateway.relay.request import RequestSource
from gateway.settings.providers import Provider
from gateway.usage.billing import add_up, charge
from gateway.usage.record import (
    FURTHER_ANSWERS,
    MAX_ERROR_LENGTH,
    AttemptRecord,
    CacheOutcome,
    Charge,
    Join,
    PassedOver,
    Purpose,
    Record,
    Status,
    Wait,
    WaitCause,
    storable,
)
from gateway.usage.record_writer import RecordWriter

log = logging.getLogger(__name__)


class RequestMonitor(Protocol):
    """Metrics and tracing, as the relay sees them."""

    def follow(self, trace: Mapping[str, str]) -> Callable[[Record], None]:
        """Is told that a request has begun, and gives the function that takes its finished record."""


class AttemptReport(Struct, kw_only=True):
    """What an operation says of one call to one target."""

    target: Target
    #: None if the settings no longer have it, so that nothing can be priced.
    provider: Provider | None
    #: When it began, and when its first content came, by `time.monotonic`.
    began: float
    first_content: float | None = None
    error: GatewayError | None = None
    degradations: Degradations | None = None
    #: The model that the reply names.
    served_model: object = None
    #: The provider's own counts.
    reported: Usage | None = None
    #: What is charged: those counts, with estimates for any that are missing. None if the call cost nothing.
    billed: Usage | None = None
    #: What the record shows as the request's own counts. None leaves them as they are.
    shown: Usage | None = None
    iterations: Sequence[Iteration] = ()
    details: BillingDetails | None = None
    #: Whether a unit in `details`, such as the seconds of a recording, is the gateway's estimate.
    has_estimated_units: bool = False


class UsageRecorder:
    """Fills in one request's record, and writes it exactly once. Others only read `record`."""

    def __init__(
        self, source: RequestSource, writer: RecordWriter, monitor: RequestMonitor | None, free: bool = False
    ) -> None:
        caller = source.caller
        self.record = Record(
            source.id, source.started_at, caller.name, f"/{source.endpoint}", storable(source.client), source.form
        )
        self.record.team, self.record.user, self.record.tags = caller.team, caller.user, caller.tags
        #: Whether the record has been written, or will be.
        self.is_kept = not free
        #: Whether `note_request` has been called.
        self.has_request = False
        #: What stages dropped, repaired or supplied. The record and the reply's header name it, after the attempt's.
        self.degradations = Degradations()
        #: Why it was made, if it is a subrequest.
        self.purpose: Purpose | None = None
        self._source = source
        #: The records of the subrequests that added to the answer.
        self._further: list[Record] = []
        self._open_waits: list[Wait] = []
        self._writer = writer
        self._write: Callable[[Record], None] = writer.write
        self._began = time.monotonic() - (time.time() - source.started_at)
        self._finished = False
        self._callbacks = [monitor.follow(source.trace)] if monitor and not free else []

    @classmethod
    def resume(cls, record: Record, writer: RecordWriter, monitor: RequestMonitor | None) -> "UsageRecorder":
        """The recorder of a request whose worker died, from a copy of its record that says how long it had run."""
        source = RequestSource(Caller(record.key), record.client, record.client_dialect)
        recorder = cls(source, writer, monitor)
        recorder.record, recorder._began = record, time.monotonic() - record.duration_ms / 1000
        return recorder

    def child(self, purpose: Purpose) -> "UsageRecorder":
        """The recorder of a subrequest. When it finishes, this one takes over its attempts and charges."""
        child = UsageRecorder(self._source, self._writer, None)
        child.purpose, child._write, child._began = purpose, partial(self._take_over, purpose), self._began
        return child

    @property
    def began(self) -> float:
        """When the request arrived, by `time.monotonic`."""
        return self._began

    def note_request(self, model: str | None, stream: bool) -> None:
        """Notes what the client asked for. It can be known before the request has proved valid."""
        self.record.requested_model, self.record.stream = model and storable(model), stream
        self.has_request = True

    def note_conversation(self, conversation: str) -> None:
        self.record.conversation = conversation

    def note_source(self, source: RequestSource) -> None:
        """Takes the source again, once its caller has the tags of the request's body."""
        self._source, self.record.tags = source, source.caller.tags

    def note_route(self, reasons: Sequence[str]) -> None:
        self.record.route = storable("; ".join(reasons), MAX_ERROR_LENGTH)

    def note_passed_over(self, passed_over: list[PassedOver]) -> None:
        self.record.passed_over = passed_over

    def note_prompt_digests(self, digests: str | None) -> None:
        self.record.prompt_digests = digests

    def note_target(self, target: Target) -> None:
        record = self.record
        record.provider, record.model, record.upstream_dialect = target.provider, storable(target.model), target.dialect

    def note_subrequests_target(self) -> None:
        """Makes the last target that a subrequest called the record's own, for a request that calls none itself."""
        for attempt in self.record.attempts[-1:]:
            self.record.provider, _, self.record.model = attempt.target.partition(":")

    def note_cache(self, outcome: CacheOutcome) -> None:
        self.record.response_cache = outcome

    def note_cache_hit(self, target: Target, served_model: str | None, original_id: str, saving: Decimal) -> None:
        """Notes that the response cache gives the answer that a target gave to an earlier request."""
        self.note_target(target)
        record = self.record
        record.served_model, record.cached_from = served_model, original_id
        record.response_cache, record.response_cache_saving = "hit", saving

    def note_tool(self, server: str, tool: str) -> None:
        """Notes what a call at /mcp goes to. No provider's name has a colon."""
        self.record.provider, self.record.model = f"mcp:{server}", storable(tool)

    def add_attempt(self, report: AttemptReport) -> None:
        """Lists a call that has just ended, charges it, and makes its target the record's own."""
        record, target, served = self.record, report.target, report.served_model
        status, http_status, message = _outcome(report.error)
        if report.error:
            report.error.drop_traceback()
        duration, start = _milliseconds(time.monotonic() - report.began), _milliseconds(report.began - self._began)
        if report.error and record.waits and record.waits[-1].started_ms >= start:  # it is reported after the wait
            duration = round(record.waits[-1].started_ms - start, 1)
        name = storable(target.name)
        record.attempts.append(
            AttemptRecord(name, target.dialect, status, http_status, duration, message, report.reported, start)
        )
        self.note_target(target)
        record.served_model = storable(served) if served and isinstance(served, str) else record.model
        record.degradations = list(report.degradations or ())
        record.first_token_ms = report.first_content and _milliseconds(report.first_content - self._began)
        estimated = report.has_estimated_units or report.billed != (report.reported or Usage())
        if report.shown:
            record.set_usage(report.shown, estimated)
        if report.billed and report.provider:
            charge(record, target, report.provider, report.billed, report.iterations, report.details, estimated)

    def note_join(self, join: Join) -> None:
        """Gives the attempt that has just broken its join, which is filled in as the answer goes on."""
        for attempt in self.record.attempts[-1:]:
            attempt.join = join

    def add_fee(self, name: str, began: float, error: GatewayError | None, charge: Charge | None) -> None:
        """Lists a call to something that is no model, such as a search engine, with its charge if it has one."""
        status, http_status, message = _outcome(error)
        duration, start = _milliseconds(time.monotonic() - began), _milliseconds(began - self._began)
        self.record.attempts.append(AttemptRecord(name, "", status, http_status, duration, message, None, start))
        if charge:
            self.record.charges.append(replace(charge, attempt=len(self.record.attempts)))

    @contextmanager
    def waiting(
        self, target: Target, cause: WaitCause, saving: Decimal | None = None, cached_tokens: int = 0
    ) -> Iterator[None]:
        """Lists the block's time as a wait for a target, even if the request ends meanwhile."""
        began = time.monotonic()
        wait = Wait(storable(target.name), cause, _milliseconds(began - self._began), 0, saving, cached_tokens)
        self.record.waits.append(wait)
        self._open_waits.append(wait)
        try:
            yield
        finally:
            self._open_waits.remove(wait)
            if not self._finished:
                wait.duration_ms = _milliseconds(time.monotonic() - began)

    def claim_charges(self, provider: str, since: float, until: float, key_name: str | None) -> list[Charge]:
        """Returns the charges of the request's own calls that began in a span of `time.monotonic`.

        Only those of one provider count. They are marked as billed to its key of this name.
        """
        attempts, first, last = self.record.attempts, *(_milliseconds(one - self._began) for one in (since, until))
        own = [one for one in self.record.charges if one.provider == provider and not one.purpose]
        claimed = [one for one in own if first <= attempts[one.attempt - 1].started_ms < last]
        for one in claimed:
            one.provider_key = key_name
        return claimed

    def on_finish(self, callback: Callable[[Record], None]) -> None:
        """Calls this with the finished record just before it is written, however the request ends."""
        self._callbacks.append(callback)

    @contextmanager
    def refusals(self) -> Iterator[None]:
        """Finishes the record if the block raises. A fault of the gateway's own leaves it as a GatewayError."""
        try:
            yield
        except Exception as fault:
            error = as_gateway_error(fault)
            self.finish(error)
            raise error from None
        except BaseException:
            self.finish(ClientDisconnected())
            raise

    def finish(self, error: GatewayError | None, is_cost_known: bool = True) -> None:
        """Writes the record. Later calls do nothing."""
        if error:
            error.drop_traceback()
        if self._finished:
            return
        self._finished, record = True, self.record
        self.is_kept |= error is not None and error.status == 403
        if not self.is_kept:
            return
        record.status, record.http_status, record.error = _outcome(error)
        record.duration_ms = _milliseconds(time.monotonic() - self._began)
        for wait in self._open_waits:
            wait.duration_ms = round(record.duration_ms - wait.started_ms, 1)
        self._add_further_answers()
        if error and record.first_token_ms is None:
            record.served_model = None
        if self.degradations:
            record.degradations = list(dict.fromkeys([*record.degradations, *self.degradations]))
        if is_cost_known:
            add_up(record)
        try:
            while self._callbacks:
                try:
                    self._callbacks.pop()(record)
                except Exception:  # the record matters more than anything that follows from it
                    log.exception("Closing request %s met a fault in the gateway.", record.id)
        finally:  # a callback may wait, and the request's greenlet be killed meanwhile
            self._write(record)

    def _take_over(self, purpose: Purpose, child: Record) -> None:
        if self._finished:
            if child.charges:  # it outlived its request, and was billed all the same
                self._write(replace(child, id=new_id("req_")))
            return
        record, earlier = self.record, len(self.record.attempts)
        record.attempts += [replace(one, purpose=one.purpose or purpose) for one in child.attempts]
        record.waits += child.waits
        record.charges += [
            replace(one, attempt=earlier + one.attempt, purpose=one.purpose or purpose) for one in child.charges
        ]
        if purpose in FURTHER_ANSWERS and child.provider:
            self._further.append(replace(child, attempts=[], charges=[]))

    def _add_further_answers(self) -> None:
        record = self.record
        for further in self._further:
            record.set_usage(Usage.of(record) + Usage.of(further), record.estimated or further.estimated)
            record.degradations = list(dict.fromkeys([*record.degradations, *further.degradations]))
            record.first_token_ms = record.first_token_ms or further.first_token_ms
            if not record.provider:
                record.provider, record.model = further.provider, further.model
                record.served_model, record.upstream_dialect = further.served_model, further.upstream_dialect


def as_gateway_error(fault: Exception) -> GatewayError:
    """What the client and the record are told of a fault. One of the gateway's own goes to the log."""
    if isinstance(fault, GatewayError):
        return fault
    log.error("A request met a fault in the gateway.", exc_info=fault)
    return GatewayError(500, "The gateway failed. Its log has the details.")


def _outcome(error: GatewayError | None) -> tuple[Status, int, str | None]:
    if error is None:
        return "ok", 200, None
    status: Status = "aborted" if isinstance(error, ClientDisconnected) else "error"
    return status, error.status, storable(error.message, MAX_ERROR_LENGTH)


def _milliseconds(seconds: float) -> float:
    return round(max(seconds, 0) * 1000, 1)
