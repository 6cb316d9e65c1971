"""Keeps the latest rate-limit headers of each provider key and model, and shares them between workers."""

import time
from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property, lru_cache

import msgspec

from gateway.relay.rate_limits.headers import SUBSCRIPTION_HEADER, Window, read_windows
from gateway.routing.candidates import Candidate
from gateway.store.background_writer import BackgroundWriter
from gateway.store.errors import StoreError
from gateway.store.state import Entry, SharedState, StateSnapshot

#: Seconds for which a reading is shown.
LIFETIME = 3600
#: Seconds between a worker's writes of one reading: while some limit is half used, and otherwise.
SCARCE_INTERVAL, USUAL_INTERVAL = 0.2, 5.0
#: Clients choose model names, so only so many are kept.
MAX_READINGS = 1000

_PREFIX = "rate-limits:"


class RateLimitReading(msgspec.Struct, frozen=True):
    """The limits that one reply described, and when it came, in seconds since the epoch."""

    at: float
    windows: list[Window]

    @property
    def is_scarce(self) -> bool:
        return any(window.remaining < (window.limit or float("inf")) / 2 for window in self.windows)


class _Reply:
    """A reply's headers, which are parsed only if something asks before the next reply replaces them."""

    def __init__(self, headers: Mapping[str, str], for_all_models: bool) -> None:
        self.at = time.time()
        self.is_written = False
        self._headers = headers
        self._for_all_models = for_all_models

    @cached_property
    def reading(self) -> RateLimitReading:
        windows = read_windows(self._headers, self.at)
        return RateLimitReading(self.at, [one for one in windows if one.is_for_all_models == self._for_all_models])


class RateLimitReadings:
    """What all workers know of the providers' rate limits, by `provider#key:model` or, for all models, `provider#key:`.

    A request only leaves its reply's headers in memory. While the shared state is down, workers go by what they saw.
    """

    def __init__(self, state: SharedState) -> None:
        self._state = state
        self._shared = StateSnapshot(state, _PREFIX)
        self._own: dict[str, _Reply] = {}
        #: When this worker last wrote each of its own, by `time.monotonic`, and whether that one was scarce.
        self._written: dict[str, tuple[float, bool]] = {}
        self._writer = BackgroundWriter(self._write, SCARCE_INTERVAL)

    def note(self, candidate: Candidate, status: int, headers: Mapping[str, str]) -> None:
        """Takes the headers of any reply. After a 404 there is no such model for them to be about."""
        if status == 404 or "-ratelimit-" not in "".join(headers):
            return
        name = candidate.name
        if name in self._own or len(self._own) < MAX_READINGS:
            self._own[name] = _Reply(headers, for_all_models=False)
            if SUBSCRIPTION_HEADER in headers:
                self._own[f"{candidate.key_name}:"] = _Reply(headers, for_all_models=True)
            self._writer.wake()

    def has_any(self) -> bool:
        return bool(self._own or self._shared.values())

    def of(self, candidate: Candidate) -> list[RateLimitReading]:
        """The latest readings that hold for a key and a model."""
        key = f"{candidate.key_name}:"
        return [reading for name in (key + candidate.target.model, key) if (reading := self._latest(name))]

    def all(self) -> dict[str, RateLimitReading]:
        names = sorted({*self._shared.values(), *self._own})
        return {name: reading for name in names if (reading := self._latest(name))}

    def flush(self) -> None:
        """Writes all that waits, for a process that is about to exit."""
        self._written.clear()
        with suppress(StoreError):
            self._write()

    def _latest(self, name: str) -> RateLimitReading | None:
        value, own = self._shared.values().get(name), self._own.get(name)
        shared = _decode(value) if value else None
        return own.reading if own and not (shared and own.at < shared.at <= time.time() + USUAL_INTERVAL) else shared

    def _write(self) -> bool:
        now, due = time.monotonic(), {}
        for name, reply in list(self._own.items()):
            written_at, was_scarce = self._written.get(name, (-USUAL_INTERVAL, False))
            is_time = now - written_at >= USUAL_INTERVAL
            if not reply.is_written and (is_time or was_scarce or reply.reading.is_scarce):
                due[name] = reply
            elif is_time:
                del self._own[name]
                self._written.pop(name, None)
        if due:
            known = self._shared.values()
            kept = [name for name in due if name in known or (due[name].reading.windows and len(known) < MAX_READINGS)]
            if readings := {_PREFIX + name: due[name].reading for name in kept}:
                self._state.update(list(readings), lambda stored: (_newer(readings, stored), None))
        for name, reply in due.items():
            reply.is_written, self._written[name] = True, (now, reply.reading.is_scarce)
        return bool(self._own)


def _newer(readings: Mapping[str, RateLimitReading], stored: Mapping[str, bytes]) -> dict[str, Entry]:
    """A stored reading from the future, which a wrong clock leaves, does not keep the others out."""
    soon = time.time() + USUAL_INTERVAL
    return {
        name: (msgspec.json.encode(reading), LIFETIME)
        for name, reading in readings.items()
        if not (name in stored and reading.at < _decode(stored[name]).at <= soon)
    }


@lru_cache(64)
def _decode(value: bytes) -> RateLimitReading:
    return msgspec.json.decode(value, type=RateLimitReading)
