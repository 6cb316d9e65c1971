"""Prometheus metrics, summed over the workers through prometheus-client's files."""

import fcntl
import os
import struct
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, generate_latest, multiprocess, values

from gateway.settings.home import Home
from gateway.telemetry.label_values import SUFFIX, LabelValues
from gateway.usage.record import TOOL_CALL, Record
from gateway.usage.shares import Share, shares_of

#: The bytes that are kept ready behind a file's last entry, which is more than the longest entry.
_ROOM = 1 << 15
_RETRY_PAUSE = 1.0
#: A file begins with the number of its bytes that are in use. This is the one use of the library's own format.
_USED = struct.Struct("i")


class MetricFiles:
    """Holds this process's metric values, so that a full disk can't end the worker.

    prometheus-client maps sparse files into memory, and the system kills a process that touches a new page of one when
    there is no room for it. So the room is taken first, by an ordinary write, and a value waits in memory while that
    fails.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._new_mapped = values.MultiProcessValue()  # type: ignore[no-untyped-call]
        self._retry_at = 0.0
        #: The values that are not in a file yet.
        self.waiting: list[_Value] = []
        os.environ["PROMETHEUS_MULTIPROC_DIR"] = str(folder)
        values.ValueClass = partial(_Value, self)

    def catch_up(self) -> None:
        """Moves the waiting values into this process's files, as far as there is room."""
        if time.monotonic() < self._retry_at:
            return
        try:
            while self.waiting:
                value = self.waiting[0]
                self._make_room(self._folder / f"{value.file_prefix}_{os.getpid()}.db")
                value.move_to(self._new_mapped)
                del self.waiting[0]
        except OSError:
            self._retry_at = time.monotonic() + _RETRY_PAUSE

    def _make_room(self, path: Path) -> None:
        self._folder.mkdir(mode=0o700, exist_ok=True)
        descriptor = os.open(path, os.O_CREAT | os.O_RDWR, 0o600)
        try:
            head = os.pread(descriptor, _USED.size, 0)
            used = _USED.unpack(head)[0] if len(head) == _USED.size else 0
            if os.pwrite(descriptor, bytes(_ROOM), used) < _ROOM:
                raise OSError("The disk took only a part.")
        finally:
            os.close(descriptor)


class _Value:
    """A number that counts in memory until it has its place in a file."""

    def __init__(self, files: MetricFiles, kind: str, *description: Any, multiprocess_mode: str = "") -> None:
        self.file_prefix = f"{kind}_{multiprocess_mode}" if kind == "gauge" else kind
        self._description = (kind, *description, multiprocess_mode)
        self._amount = 0.0
        #: Adds to the number. Once that is in a file, this is the library's own method.
        self.inc: Callable[[float], None] = self._inc_in_memory
        self._files = files
        files.waiting.append(self)

    def move_to(self, new_mapped: Any) -> None:
        mapped = new_mapped(*self._description)
        mapped.inc(self._amount)
        self.inc = mapped.inc

    def _inc_in_memory(self, amount: float) -> None:
        self._amount += amount
        self._files.catch_up()


CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
#: Clients choose model names, so a worker gives a label to only so many, and only once a provider has accepted them.
MAX_MODELS = 100

_SECONDS = (0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 120, 300, 600)
_TOKENS = ("input", "cache_read", "cache_write", "output", "reasoning")
_TARGET = ("provider", "model")
_OWN: dict[str, Any] = {"namespace": "gateway", "registry": None}


class Metrics:
    """The Prometheus counters and histograms of one worker, which can render those of all."""

    def __init__(self, home: Home) -> None:
        self._folder = home.cache / "metrics"
        with suppress(OSError):  # a worker must start even on a disk that takes no writes
            self._in_use = self._join(home)
        self._files = MetricFiles(self._folder)
        self._attempts = Counter("attempts", "Calls to a provider, however they ended.", _TARGET, **_OWN)
        self._failures = Counter("failed_attempts", "Calls that a provider failed.", ("provider", "code"), **_OWN)
        self._recoveries = Counter("recoveries", "Answers that broke, by what followed.", ("outcome",), **_OWN)
        self._units = Counter("billed_units", "Images, seconds and other units.", (*_TARGET, "unit"), **_OWN)
        self._incomplete = Counter("incomplete_charges", "Charges with no price, or a part with none.", _TARGET, **_OWN)
        self._duration = Histogram("request_duration_seconds", "Whole requests.", _TARGET, buckets=_SECONDS, **_OWN)
        self._first = Histogram("first_token_seconds", "Time to the first content.", _TARGET, buckets=_SECONDS, **_OWN)
        self._waits = Histogram("wait_seconds", "Waits for a target.", ("provider", "cause"), buckets=_SECONDS, **_OWN)
        self._tool_calls = Counter("mcp_calls", "Calls of tools at /mcp.", ("server", "status"), **_OWN)
        self._cached = Counter("response_cache", "Requests on routes with a response cache.", ("outcome",), **_OWN)
        self._saved = Counter("response_cache_saving_usd", "What hits would have cost.", _TARGET, **_OWN)
        self._open = Gauge("requests_in_flight", "Requests under way.", multiprocess_mode="livesum", **_OWN)
        self._models: set[tuple[str, str]] = set()
        self._series: dict[tuple[object, ...], Any] = {}
        self.use_labels((), 0)

    def use_labels(self, names: Sequence[str], most: int) -> None:
        """Gives the counters of requests, tokens and cost these fields of a record as labels, with so many values."""
        self._payers = [LabelValues(self._folder, name, most) for name in dict.fromkeys(names)]
        labels = (*_TARGET, *(payer.name for payer in self._payers))
        self._requests = Counter("requests", "Finished requests.", (*labels, "dialect", "status", "code"), **_OWN)
        self._tokens = Counter("tokens", "Input includes cache; output includes reasoning.", (*labels, "kind"), **_OWN)
        self._cost = Counter("cost_usd", "Money spent, where the price is known.", labels, **_OWN)
        self._series.clear()

    def opened(self) -> None:
        """Counts a request as under way."""
        if self._files.waiting:
            self._files.catch_up()
        self._open.inc()

    def closed(self, record: Record) -> None:
        """Counts a finished request."""
        self._open.dec()
        if record.client_dialect == TOOL_CALL:
            self._series_of(self._tool_calls, (record.provider or "").removeprefix("mcp:"), record.status).inc()
            return
        last, *others = shares_of(record)
        payer = [values.label(getattr(record, values.name)) for values in self._payers]
        target = self._count_share(last, record, payer)
        for share in others:
            self._count_share(share, record, payer)
        self._series_of(self._requests, *target, *payer, record.client_dialect, record.status, record.http_status).inc()
        for attempt in record.attempts:
            if attempt.status == "error":
                self._series_of(self._failures, attempt.target.partition(":")[0], attempt.http_status).inc()
            if join := attempt.join:
                self._series_of(self._recoveries, join.obstacle or join.method or "abandoned").inc()
        for wait in record.waits:
            self._series_of(self._waits, wait.target.partition(":")[0], wait.cause).observe(wait.duration_ms / 1000)
        if record.response_cache:
            self._series_of(self._cached, record.response_cache).inc()
        if record.response_cache == "hit":  # its speed says nothing of the model's
            self._series_of(self._saved, *target).inc(float(last.response_cache_saving))
        elif record.status == "ok":
            self._series_of(self._duration, *target).observe(record.duration_ms / 1000)
        if record.first_token_ms is not None:
            self._series_of(self._first, *target).observe(record.first_token_ms / 1000)

    def in_flight(self) -> int:
        """Returns the number of requests under way on all of this host's workers."""
        gauges = multiprocess.MultiProcessCollector.merge(self._live_files())  # type: ignore[no-untyped-call]
        return int(sum(sample.value for gauge in gauges for sample in gauge.samples))

    def render(self) -> bytes:
        """Returns all workers' metrics in Prometheus's text form."""
        self._live_files()
        registry = CollectorRegistry()
        multiprocess.MultiProcessCollector(registry, str(self._folder))  # type: ignore[no-untyped-call]
        return generate_latest(registry)

    def _live_files(self) -> list[str]:
        """Returns the gauges' files, after deleting those of dead workers."""
        self._files.catch_up()
        live = []
        for path in self._folder.glob("gauge_livesum_*.db"):
            if _is_running(int(path.stem.rpartition("_")[2])):
                live.append(str(path))
            else:
                with suppress(OSError):
                    path.unlink()
        return live

    def _series_of(self, metric: Counter | Histogram, *labels: object) -> Any:
        """Returns a labelled series from a cache, as the library's look-up takes several times as long as counting."""
        series = self._series.get((metric, *labels))
        if series is None:
            series = self._series[metric, *labels] = metric.labels(*labels)
        return series

    def _count_share(self, share: Share, record: Record, payer: list[str]) -> tuple[str, str]:
        """Counts one target's attempts and charges, and returns its labels."""
        target = self._labels(share, record)
        if share.attempts:
            self._series_of(self._attempts, *target).inc(share.attempts)
        for kind in _TOKENS:
            if tokens := getattr(share.usage, f"{kind}_tokens"):
                self._series_of(self._tokens, *target, *payer, kind).inc(tokens)
        for charge in record.charges:
            attempts = record.attempts[charge.attempt - 1 : charge.attempt]
            if charge.units and any(attempt.target == f"{share.provider}:{share.model}" for attempt in attempts):
                for unit, used in charge.units.items():
                    self._series_of(self._units, *target, unit).inc(used)
        if share.cost > 0:
            self._series_of(self._cost, *target, *payer).inc(float(share.cost))
        if share.incomplete_charges:
            self._series_of(self._incomplete, *target).inc(share.incomplete_charges)
        return target

    def _labels(self, share: Share, record: Record) -> tuple[str, str]:
        """Returns a target's labels. A model is "other" until its provider has answered with it or reported usage."""
        target = share.provider, share.model
        if target not in self._models and len(self._models) < MAX_MODELS:
            name = ":".join(target)
            if share.status == "ok" or any(one.usage and one.target == name for one in record.attempts):
                self._models.add(target)
        return target if target in self._models or not share.model else (share.provider, "other")

    def _join(self, home: Home) -> int:
        """Takes the shared lock that every worker holds on the folder. The first worker resets the counts."""
        with home.lock("metrics"):
            self._folder.mkdir(mode=0o700, exist_ok=True)
            descriptor = os.open(self._folder, os.O_RDONLY)
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                pass
            else:
                for path in (*self._folder.glob("*.db"), *self._folder.glob(f"*{SUFFIX}")):
                    path.unlink()
            fcntl.flock(descriptor, fcntl.LOCK_SH)
        return descriptor


def _is_running(process: int) -> bool:
    try:
        os.kill(process, 0)
    except OSError as error:
        return isinstance(error, PermissionError)
    return True
