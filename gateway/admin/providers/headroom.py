"""What is left of providers' limits: of those that their replies tell of, and of those in the settings."""

import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from datetime import datetime
from typing import Literal

from msgspec import Struct

from gateway.installation import Installation
from gateway.providers.key_names import key_name
from gateway.relay.rate_limits.headers import Unit
from gateway.relay.rate_limits.readings import RateLimitReading, RateLimitReadings
from gateway.settings.providers import Provider
from gateway.store.errors import StoreError
from gateway.usage.record import storable

#: The unit and the period of each limit in the settings.
_COUNTS: dict[str, tuple[Literal["concurrency", "requests", "tokens"], str | None]] = {
    "concurrency": ("concurrency", None),
    "requests_per_minute": ("requests", "1m"),
    "tokens_per_minute": ("tokens", "1m"),
}


class Headroom(Struct, kw_only=True):
    """What is left of one of a provider's limits. A figure is null where it is not known."""

    source: Literal["headers", "settings"]
    #: The key's number in the provider's list, and the model. Each is null for a limit that holds for all.
    key: int | None = None
    model: str | None = None
    #: `percent` is a subscription's allowance, `usd` a budget, and `queue` the places in the queue.
    unit: Unit | Literal["concurrency", "usd", "queue"]
    #: Such as `1m`, `5h` or `monthly`, and the part of the account that it is for, such as `project`.
    period: str | None = None
    scope: str | None = None
    limit: float | None
    #: With the refill since the reply.
    remaining: float | None
    #: The time until all of it is there again, and the time since the reply that told of it.
    reset_seconds: float | None = None
    age_seconds: float | None = None


def headroom_of(installation: Installation, providers: Iterable[Provider]) -> dict[str, list[Headroom]]:
    """Returns the limits of each provider, by its name."""
    readings = RateLimitReadings(installation.open_state()).all()
    return {one.name: [*_from_settings(installation, one), *_from_headers(one, readings)] for one in providers}


def _from_headers(provider: Provider, readings: dict[str, RateLimitReading]) -> Iterator[Headroom]:
    """A key that the provider has no longer is left out."""
    for number, key in enumerate(provider.keys or (None,), 1):
        holder = key_name(provider.name, key)
        for name in (name for name in readings if name.startswith(f"{holder}:")):
            age = max(time.time() - readings[name].at, 0)
            for window in readings[name].windows:
                left = window.left(age)
                yield Headroom(
                    source="headers",
                    key=number if key else None,
                    model=storable(name.partition(":")[2]) or None,
                    unit=window.unit,
                    period=_period(window.period) if window.period else None,
                    scope=window.scope or None,
                    limit=window.limit and int(window.limit),
                    remaining=left if left is None or window.unit == "percent" else int(left),
                    reset_seconds=round(max(window.reset - age, 0), 1),
                    age_seconds=round(age, 1),
                )


def _period(seconds: int) -> str:
    units = ((86400, "d"), (3600, "h"), (60, "m"), (1, "s"))
    return next(f"{seconds // length}{letter}" for length, letter in units if not seconds % length)


def _from_settings(installation: Installation, provider: Provider) -> Iterator[Headroom]:
    if not provider.limits:
        return
    from gateway.admin.providers.limits import limits_standing  # these load the limiter and the store
    from gateway.relay.queueing.dispatcher import queue_depth

    for standing in limits_standing(installation, provider):
        key = standing["key"]
        for name, (unit, period) in _COUNTS.items():
            if figures := standing[name]:
                limit, left = figures["limit"], figures["remaining"]
                yield Headroom(source="settings", key=key, unit=unit, period=period, limit=limit, remaining=left)
        if budget := standing["budget"]:
            ends = budget["resets_at"]
            yield Headroom(
                source="settings",
                key=key,
                unit="usd",
                period=budget["period"],
                limit=budget["amount"],
                remaining=budget["remaining"],
                reset_seconds=round(datetime.fromisoformat(ends).timestamp() - time.time()) if ends else None,
            )
    if size := provider.limits.queue_size:
        free = None
        with suppress(StoreError):
            free = max(size - queue_depth(installation.open_state(), provider.name), 0)
        yield Headroom(source="settings", unit="queue", limit=size, remaining=free)
