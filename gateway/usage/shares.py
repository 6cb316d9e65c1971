"""Divides a request among the targets that were called for it or billed it, for sums by attempt and by charge."""

from collections.abc import Iterator
from decimal import Decimal

from msgspec import Struct

from gateway.neutral.billing import UNITS
from gateway.neutral.usage import FREE_REFUSAL, Usage
from gateway.usage.money import ZERO
from gateway.usage.record import MAX_NAME_LENGTH, TOOL_CALL, Charge, Record, Status

#: A provider and a model. Both are empty for a request that was refused before it had a target.
_Target = tuple[str, str]

#: The units that are no tokens, and so have sums of their own. Each is a column of shares and of totals.
SUMMED_UNITS = tuple(name for name, unit in UNITS.items() if not unit.part_of)
#: The most of one unit that a charge counts for, so that no reply can make a sum overflow.
_MAX_USE = 10**12

_NO_TOKENS = Usage()


class Share(Struct):
    """One target's part in one request: the calls that were made to it, and what it billed.

    What concerns the request as a whole is in exactly one of its shares, so that any sum counts the request once.
    """

    provider: str
    model: str
    #: How the request ended, for its last target. For another, how the last call to that one ended.
    status: Status
    #: Whether the request ended at this target, which then has its count, its outcome and its timings.
    last: bool = False
    attempts: int = 0
    failed_attempts: int = 0
    usage: Usage = _NO_TOKENS
    #: How much it used of those of `SUMMED_UNITS` that it used at all.
    units: dict[str, int] = {}
    #: The part of each amount that is known.
    cost: Decimal = ZERO
    plan_value: Decimal = ZERO
    cache_saving: Decimal = ZERO
    response_cache_saving: Decimal = ZERO
    #: How many of its charges have no price, or a part with none.
    incomplete_charges: int = 0
    #: Each of these is said of the request, by the last share that gives cause for it.
    estimated: bool = False
    unpriced: bool = False
    partial: bool = False
    flat_rate: bool = False


def shares_of(record: Record) -> list[Share]:
    """The shares of a finished request, with its last target's first. Their amounts add up to the record's."""
    return [only_share(record)] if is_plain(record) else divide(record)


def is_plain(record: Record) -> bool:
    """Whether it is the usual request, with one call and one charge for tokens, so that `only_share` says it all."""
    if len(record.attempts) != 1 or len(record.charges) != 1 or record.response_cache == "hit":
        return False
    attempt, charge = record.attempts[0], record.charges[0]
    return (
        record.client_dialect != TOOL_CALL
        and (attempt.target, attempt.status) == (f"{record.provider}:{record.model}", record.status)
        and (charge.attempt, charge.provider, charge.kind) == (1, record.provider, "message")
        and (charge.usage, charge.cost, charge.estimated) == (Usage.of(record), record.cost, record.estimated)
        and not (charge.units or charge.partial or charge.flat_rate or record.flat_rate)
    )


def divide(record: Record) -> list[Share]:
    """Works out the shares of any request from its attempts and charges.

    A call at /mcp is no request to a model. Its share counts nothing, and only lets the log find it by its names.
    """
    if record.client_dialect == TOOL_CALL:
        return [Share(record.provider or "", record.model or "", record.status)]
    last = Share(record.provider or "", record.model or "", record.status, last=True)
    shares = {(last.provider, last.model): last}
    called = [_target_named(attempt.target, last) for attempt in record.attempts]
    for target, attempt in zip(called, record.attempts, strict=True):
        share = shares.setdefault(target, Share(*target, attempt.status))
        share.status = record.status if share is last else attempt.status
        share.attempts += 1
        share.failed_attempts += attempt.status == "error"
    if record.response_cache == "hit":
        last.response_cache_saving = record.response_cache_saving or ZERO
    elif last.provider and not called:
        last.attempts, last.failed_attempts = 1, int(record.status == "error")
    billed = [
        (shares.setdefault(target, Share(*target, status)), charge)
        for target, status, charge in _billers(record, called, last)
    ]
    for share, charge in billed:
        _add_charge(share, charge, record)
    if not billed:
        last.usage, last.incomplete_charges = Usage.of(record), int(record.cost is None)
    _mark(record, billed, last)
    found = list(shares.values())
    for name in ("cost", "plan_value", "cache_saving"):
        if (whole := getattr(record, name)) is not None:
            setattr(last, name, whole - sum(getattr(other, name) for other in found[1:]))
    return found


def only_share(record: Record) -> Share:
    """The share that the record's own fields state. For most requests it is all that `shares_of` finds."""
    called, unpriced = bool(record.provider), record.cost is None
    return Share(
        record.provider or "",
        record.model or "",
        record.status,
        last=True,
        attempts=int(called),
        failed_attempts=int(called and record.status == "error"),
        usage=Usage.of(record),
        cost=record.cost or ZERO,
        plan_value=record.plan_value or ZERO,
        cache_saving=record.cache_saving or ZERO,
        incomplete_charges=int(unpriced),
        estimated=record.estimated,
        unpriced=unpriced,
        flat_rate=record.flat_rate,
    )


def is_incomplete(charge: Charge) -> bool:
    """Whether money was spent on something that has no known price."""
    return not charge.flat_rate and (charge.cost is None or charge.partial)


def _target_named(name: str, last: Share) -> _Target:
    """An attempt's name for its target is cut off at another place than the record's name for its model."""
    if name == f"{last.provider}:{last.model}"[:MAX_NAME_LENGTH]:
        return last.provider, last.model
    provider, _, model = name.partition(":")
    return provider, model


def _billers(record: Record, called: list[_Target], last: Share) -> Iterator[tuple[_Target, Status, Charge]]:
    """Each charge, with the target that it is summed under and the outcome of its attempt.

    A target's own work stays under the name that it was called by, even where the reply has a dated name for it. The
    work of another model, such as an advisor, goes under that model's name.
    """
    own_models = {charge.attempt: charge.model for charge in record.charges if charge.kind == "message"}
    # Where a provider fell back to another model by itself, the one that was called is the first that declined.
    own_models |= {one.attempt: one.model for one in reversed(record.charges) if one.kind in ("declined", FREE_REFUSAL)}
    for charge in record.charges:
        target, status = (last.provider, last.model), record.status
        if 0 < charge.attempt <= len(called):
            target, status = called[charge.attempt - 1], record.attempts[charge.attempt - 1].status
        own = charge.provider == target[0] and charge.model == own_models.get(charge.attempt)
        yield target if own else (charge.provider, charge.model), status, charge


def _add_charge(share: Share, charge: Charge, record: Record) -> None:
    share.usage = charge.usage if share.usage is _NO_TOKENS else share.usage + charge.usage
    for name, used in charge.units.items():
        if used > 0 and name in SUMMED_UNITS:
            share.units[name] = share.units.get(name, 0) + min(used, _MAX_USE)
    share.incomplete_charges += is_incomplete(charge)
    if not charge.flat_rate:
        share.cost += charge.cost or ZERO
        if record.cache_saving is not None and not share.last:
            share.cache_saving += charge.cache_saving()
    elif record.plan_value is not None:
        share.plan_value += charge.cost or ZERO


def _mark(record: Record, billed: list[tuple[Share, Charge]], last: Share) -> None:
    metered = [(share, charge) for share, charge in billed if not charge.flat_rate]
    if record.cost is None:
        [last, *(share for share, charge in metered if charge.cost is None)][-1].unpriced = True
    elif partial := [share for share, charge in metered if charge.partial]:
        partial[-1].partial = True
    if (estimated := [share for share, charge in billed if charge.estimated]) or record.estimated:
        (last if record.estimated else estimated[-1]).estimated = True
    if record.flat_rate:
        (billed[-1][0] if billed else last).flat_rate = True
