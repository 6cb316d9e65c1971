"""Prices a batch's results one by one, and sums them up as the batch's record."""

import re
from collections.abc import Hashable

from msgspec.structs import replace

from gateway.batches.forms import progress_of
from gateway.batches.methods import METHODS, ReplyUsage
from gateway.batches.reading import taking_turns
from gateway.batches.values import Batch, Routed
from gateway.dialects.responses.usage import read_usage
from gateway.dialects.wire import encode
from gateway.neutral.billing import BillingDetails
from gateway.neutral.target import Target
from gateway.neutral.usage import Usage
from gateway.settings.providers import Provider
from gateway.text import msg
from gateway.usage.billing import add_up, charge
from gateway.usage.ceiling import BATCH_CONTEXT
from gateway.usage.record import MAX_ERROR_LENGTH, AttemptRecord, Charge, Record, storable

#: For the estimate of a reply that has no usage.
_CHARACTERS_PER_TOKEN = 4
#: As in `claude-3-5-haiku-latest` and `claude-opus-4-0`, whose replies have a date in its place.
_ALIAS_ENDING = re.compile(r"-(latest|0)$")


class BatchBill:
    """The charges of one batch. Each reply is priced alone, as its prompt's length picks its rates.

    Replies of one model at the same rates then share a charge, so a record's size does not grow with its batch's.
    """

    def __init__(self, batch: Batch, provider: Provider) -> None:
        self.replies = 0
        self._batch = batch
        self._provider = provider
        self._models = _models_of(batch)
        self._first = batch.contents.models[0]
        self._name_starts = _name_starts(batch.contents.models)
        self._charges: dict[Hashable, Charge] = {}
        is_by_key = provider.limits and provider.limits.per_key.budget
        self._provider_key = batch.contents.provider_key if is_by_key else None
        self._scratch = blank_record(batch)

    def routed_for(self, served: str | None) -> Routed:
        """Finds what was asked for by the name that a reply gives its model, which may have a date at its end."""
        return next((one for start, one in self._name_starts if served and served.startswith(start)), self._first)

    def add(self, reply: ReplyUsage) -> None:
        """Charges one reply. One without usage is estimated from its length and the batch's average prompt."""
        contents, usage = self._batch.contents, reply.usage
        if usage is None:
            usage = Usage(contents.prompt_tokens // contents.requests, reply.output_length // _CHARACTERS_PER_TOKEN)
        self.replies += 1
        self._charge(reply, usage, estimated=reply.usage is None)

    def add_stated_total(self) -> bool:
        """Charges the usage that the provider states for the whole batch, if it does, as equal replies."""
        description = self._batch.description
        replies = min(progress_of(self._batch).succeeded or 1, self._batch.contents.requests)
        if not (
            isinstance(description.get("usage"), dict) and (total := read_usage(description["usage"])).total_tokens
        ):
            return False
        counts, model = [getattr(total, name) for name in Usage.__struct_fields__], description.get("model")
        for at in taking_turns(range(replies)):
            usage = Usage(*((count + at) // replies for count in counts))
            self._charge(ReplyUsage(model if isinstance(model, str) else None, usage, BillingDetails()), usage, True)
        return True

    def record(self, problem: str | None = None) -> Record:
        """Returns the finished record. `problem` says why it may differ from the provider's bill."""
        record, progress = blank_record(self._batch), progress_of(self._batch)
        if error := " ".join(filter(None, (progress.error, problem))):
            record.status, record.http_status, record.error = "error", 502, storable(error, MAX_ERROR_LENGTH)
        elif progress.cancelled:
            record.status, record.http_status, record.error = "aborted", 499, msg("batch_was_cancelled")
        record.charges = sorted(self._charges.values(), key=lambda one: one.attempt)
        for number, attempt in enumerate(record.attempts, 1):
            own = [one for one in record.charges if one.attempt == number]
            attempt.status, attempt.http_status = record.status, record.http_status
            attempt.usage = sum((one.usage for one in own), Usage())
        estimated = problem is not None or any(one.estimated for one in record.charges)
        record.set_usage(sum((one.usage for one in record.charges), Usage()), estimated)
        served = (one.model for one in reversed(record.charges) if one.kind == "message")
        record.served_model = next(served, record.model)
        add_up(record)
        return record

    def _charge(self, reply: ReplyUsage, usage: Usage, estimated: bool) -> None:
        scratch, model = self._scratch, self.routed_for(reply.model).model
        scratch.charges, scratch.served_model = [], storable(reply.model or model)
        reply.details.context |= BATCH_CONTEXT
        target = Target(self._provider.name, model, self._batch.contents.dialect)
        charge(scratch, target, self._provider, usage, reply.iterations, reply.details, estimated)
        for one in scratch.charges:
            one.attempt, one.provider_key = self._models.index(model) + 1, self._provider_key
            kind = encode(replace(one, usage=Usage(), cost=None, units={})), one.cost is None
            if (total := self._charges.setdefault(kind, one)) is not one:
                total.usage += one.usage
                total.cost = None if total.cost is None or one.cost is None else total.cost + one.cost
                total.units = total.units | {name: total.units.get(name, 0) + n for name, n in one.units.items()}


def blank_record(batch: Batch) -> Record:
    """Returns a batch's record with no charges. It is dated when the batch was made, as its hold was."""
    contents, maker, models = batch.contents, batch.maker, _models_of(batch)
    form = METHODS[contents.method].form
    record = Record(batch.id, batch.created_at, maker.name, f"/{contents.endpoint}", batch.client, form)
    record.team, record.duration_ms, record.upstream_dialect = maker.team, batch.submission_ms, contents.dialect
    record.user, record.tags = maker.user, maker.tags
    record.provider, record.model = contents.provider, storable(models[-1])
    record.requested_model = storable(", ".join(dict.fromkeys(one.requested for one in contents.models)))
    reasons = dict.fromkeys(one.reason for one in contents.models)
    record.route = storable("; ".join(reasons), MAX_ERROR_LENGTH)
    record.conversation = batch.provider_id
    record.degradations, record.passed_over = contents.degradations, contents.passed_over
    record.attempts = [
        AttemptRecord(storable(f"{contents.provider}:{model}"), contents.dialect, "ok", 200, batch.submission_ms)
        for model in models
    ]
    return record


def abandoned_record(batch: Batch, why: str) -> Record:
    """Returns the record of a batch whose results can't be read. Its cost is unknown, and not zero."""
    record = blank_record(batch)
    record.status, record.http_status, record.error = "error", 502, storable(why, MAX_ERROR_LENGTH)
    for attempt in record.attempts:
        attempt.status, attempt.http_status = "error", 502
    return record


def _name_starts(models: list[Routed]) -> list[tuple[str, Routed]]:
    """Returns how a reply's name for each model may begin, the longest first. An alias loses its ending there."""
    starts = [(one.model, one) for one in models] + [(_ALIAS_ENDING.sub("", one.model), one) for one in models]
    return sorted(starts, key=lambda pair: -len(pair[0]))


def _models_of(batch: Batch) -> list[str]:
    return list(dict.fromkeys(one.model for one in batch.contents.models))
