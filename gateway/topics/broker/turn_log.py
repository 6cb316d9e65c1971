"""What all workers know of turns: who holds each lease, who listens, and the events so far."""

import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import msgspec
from gevent.lock import Semaphore
from msgspec.structs import replace

from gateway.dialects.identifiers import new_id
from gateway.neutral.errors import GatewayError
from gateway.settings.topics import TopicLimits
from gateway.store.errors import StoreError
from gateway.store.state import Change, Entry, SharedState, T
from gateway.text import msg
from gateway.topics.broker.events import Event, TurnSnapshot

#: Seconds for which an unfinished turn's entries last, so that what a dead worker left can still be read.
ENTRY_LIFETIME = 86400.0
#: Seconds that a turn gets to renew its lease once the shared state takes writes again.
_RENEWAL_TIME = 2.0

_encode = msgspec.json.encode
_snapshot = msgspec.json.Decoder(TurnSnapshot).decode
_deadlines = msgspec.json.Decoder(dict[str, float]).decode
_counts = msgspec.json.Decoder(dict[str, tuple[int, float]]).decode
_events = msgspec.msgpack.Decoder(list[Event]).decode

Found = Mapping[str, bytes]


class TurnLog:
    """Reads and writes turns in the shared state: their leases, statuses, listener counts and events."""

    def __init__(self, state: SharedState) -> None:
        self.state = state
        self._updating = Semaphore()
        self._expire_leases_from = 0.0
        #: The events that this worker's turns could not write, by turn. Its own listeners are given them meanwhile.
        self.unwritten: dict[str, list[Event]] = {}

    def update(self, names: Sequence[str], change: Change[T]) -> T:
        with self._updating:
            try:
                return self.state.update(names, change)
            except StoreError:
                self._expire_leases_from = time.monotonic() + _RENEWAL_TIME
                raise

    def claim(self, name: str, key: str, limits: TopicLimits, attachable: bool, counted: bool) -> TurnSnapshot:
        """Takes the name's lease. Raises GatewayError if a turn holds it, or if the key has too many."""
        if (last := self.current(name)) and last.live:
            raise _busy()
        turn = TurnSnapshot(new_id("turn_"), name, key, time.time() + limits.lease_seconds, attachable)
        pointer, running = f"turn-of:{name}", f"turns:{key}"

        def change(found: Found) -> tuple[dict[str, Entry], None]:
            if pointer in found and found[pointer].decode() != (last and last.id):
                raise _busy()
            entries = {pointer: (turn.id.encode(), ENTRY_LIFETIME), turn.id: (_encode(turn), ENTRY_LIFETIME)}
            if counted:
                live = _unexpired(found.get(running))
                if len(live) >= limits.live_topics:
                    raise GatewayError(
                        429,
                        msg("too_many_answers", count=len(live)),
                        code="too_many_live_topics",
                    )
                entries[running] = _encode(live | {turn.id: turn.until}), ENTRY_LIFETIME
            return entries, None

        self.update([pointer, running], change)
        return turn

    def current(self, name: str) -> TurnSnapshot | None:
        """The name's live turn, or the one that has just ended."""
        found = self.state.get([f"turn-of:{name}"])
        return self.read(found.popitem()[1].decode()) if found else None

    def read(self, turn_id: str) -> TurnSnapshot | None:
        """Reads a turn, and ends it as lost if its lease ran out, unless the state may have refused the renewal."""
        found = self.state.get([turn_id, f"seats:{turn_id}"])
        if turn_id not in found:
            return None
        turn: TurnSnapshot | None = _snapshot(found[turn_id])
        if turn and turn.live and turn.until < time.time():
            with suppress(StoreError):
                if time.monotonic() < self._expire_leases_from:
                    self.update((), lambda _: ({"writable": (new_id("").encode(), 1)}, None))  # is it still failing?
                else:
                    turn = self.edit(turn, TopicLimits().linger_seconds, if_expired=True, status="error", lost=True)
        return turn and replace(turn, listeners=sum(count for count, _ in _listener_counts(found, turn_id).values()))

    def edit(
        self, turn: TurnSnapshot, linger: float = ENTRY_LIFETIME, if_expired: bool = False, **fields: Any
    ) -> TurnSnapshot | None:
        """Changes a live turn, and gives it as it then is. One that has ended never changes."""
        pointer, running = f"turn-of:{turn.name}", f"turns:{turn.key}"

        def change(found: Found) -> tuple[dict[str, Entry], TurnSnapshot | None]:
            old = _snapshot(found[turn.id]) if turn.id in found else None
            if old is None or not old.live or (if_expired and old.until >= time.time()):
                return {}, old
            new = replace(old, **fields)
            if new.lost:
                ended = {name: "error" for name, status in new.executions.items() if status in ("pending", "streaming")}
                new = replace(new, executions=new.executions | ended)
            lifetime = ENTRY_LIFETIME if new.live else linger
            entries = {turn.id: (_encode(new), lifetime), pointer: (turn.id.encode(), lifetime)}
            live = _deadlines(found.get(running, b"{}"))
            if live.pop(turn.id, None):
                entries[running] = _encode(live | ({turn.id: new.until} if new.live else {})), ENTRY_LIFETIME
            return entries, new

        return self.update([turn.id, running], change)

    def set_listener_count(
        self, turn_id: str, reader: str, count: Callable[[], int], limits: TopicLimits, joining: bool
    ) -> None:
        """Writes how many listeners one reader has, which lapses unless it calls again within a lease.

        The whole count is written each time, so a call that failed is made good by the next. With `joining`, one of
        them is new, and GatewayError is raised if there is no room for it.
        """
        name = f"seats:{turn_id}"

        def change(found: Found) -> tuple[dict[str, Entry], None]:
            counts = _listener_counts(found, turn_id)
            counts.pop(reader, None)
            if own := count():
                counts[reader] = own, time.time() + limits.lease_seconds
            if joining and sum(taken for taken, _ in counts.values()) > limits.listeners:
                message = msg("too_many_listeners", count=limits.listeners)
                raise GatewayError(429, message, code="too_many_listeners")
            return {name: (_encode(counts), max(limits.lease_seconds * 2, 60))}, None

        self.update([name], change)

    def all_listeners_left(self, turn_id: str) -> bool:
        """Whether the turn had listeners, and has none now."""
        found = self.state.get([f"seats:{turn_id}"])
        return bool(found) and not _listener_counts(found, turn_id)

    def write(self, turn_id: str, chunks: Sequence[Sequence[Event]], drop: Sequence[int], lifetime: float) -> None:
        """Appends chunks of events and drops old ones. A chunk is named by the position of its last event."""
        lines = {chunk[-1].position: msgspec.msgpack.encode(chunk) for chunk in chunks}
        self.state.append(f"events:{turn_id}", lines, lifetime, drop)

    def events(self, turn_id: str, after: int) -> list[Event]:
        """The turn's events after a position, in order."""
        held = list(self.unwritten.get(turn_id, ()))  # taken first: they may be written while the log is read
        lines = self.state.read(f"events:{turn_id}", after)
        events = [event for line in lines for event in _events(line) if event.position > after]
        last = events[-1].position if events else after
        return events + [event for event in held if event.position > last]


def _unexpired(value: bytes | None) -> dict[str, float]:
    return {name: until for name, until in _deadlines(value or b"{}").items() if until > time.time()}


def _listener_counts(found: Found, turn_id: str) -> dict[str, tuple[int, float]]:
    counts = _counts(found.get(f"seats:{turn_id}", b"{}"))
    return {reader: entry for reader, entry in counts.items() if entry[1] > time.time()}


def _busy() -> GatewayError:
    return GatewayError(409, msg("answer_under_way"), code="turn_in_progress")
