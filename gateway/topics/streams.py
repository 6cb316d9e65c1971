"""The two event streams that a client can open: one topic's turn, and the feed of all its topics' statuses."""

import re
import socket
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import groupby

import gevent

from gateway.dialects.sse import escape_separators, named_event
from gateway.neutral.errors import GatewayError, bad_field
from gateway.providers.cancellation import Cancelled, CancelScope
from gateway.store.errors import StoreError
from gateway.text import msg
from gateway.topics import feed
from gateway.topics.broker.events import LIVE, Event, TurnSnapshot
from gateway.topics.broker.listeners import QueueListener
from gateway.topics.conversion import DELTAS
from gateway.topics.repository import StatusEntry
from gateway.topics.service import TopicGone, TopicService
from gateway.topics.values import ENDINGS, Topic, message_view

_ID = re.compile(r"(turn_[0-9a-f]{24})\.(?:(end)|([0-9]{1,15})((?:\.\w{1,40}-[0-9]{1,15}){0,64}))")
_TEXT = slice(len(b'{"text":"'), -len(b'"}'))


class Cursor:
    """A listener's position in a turn. It writes events as SSE frames, with ids from which the listener can resume.

    The listener has all events up to `position`, and those of some executions up to `ahead`. One number would not do,
    since merging one model's deltas moves them ahead of another's.
    """

    def __init__(self, turn_id: str = "") -> None:
        self.turn_id = turn_id
        self.ended = False
        self.position = 0
        self.ahead: dict[str, int] = {}

    @classmethod
    def parse(cls, text: str) -> "Cursor":
        if not text:
            return cls()
        if not (match := _ID.fullmatch(text)):
            raise bad_field("Last-Event-ID", "must be the id of an event from this stream.")
        cursor = cls(match[1])
        cursor.ended, cursor.position = bool(match[2]), int(match[3] or 0)
        cursor.ahead = {name: int(position) for name, position in re.findall(r"(\w+)-(\d+)", match[4] or "")}
        return cursor

    def write(self, events: Sequence[Event]) -> bytes:
        frames = []
        fresh = [event for event in events if event.position > self.ahead.get(event.execution, -1)]
        for is_delta, run in groupby(fresh, lambda event: event.kind in DELTAS):
            for groups in [_by_execution(list(run))] if is_delta else [[[event]] for event in run]:
                for group in groups:
                    self.ahead[group[0].execution] = group[-1].position
                    if group is groups[-1]:
                        self.position = max(one[-1].position for one in groups)
                    frames.append(self._frame(group))
        return escape_separators(b"".join(frames))

    def end(self, **fields: object) -> bytes:
        mark = f"id: {self.turn_id}.end\n" if self.turn_id else ""
        return mark.encode() + named_event("end", turn_id=self.turn_id or None, **fields)

    def _frame(self, group: list[Event]) -> bytes:
        first = group[0]
        self.ahead = {name: position for name, position in self.ahead.items() if position > self.position}
        mark = "".join([f".{name}-{position}" for name, position in self.ahead.items()])
        data = first.data if len(group) == 1 else b'{"text":"%b"}' % b"".join([one.data[_TEXT] for one in group])
        execution = f'"{first.execution}"' if first.execution else "null"
        head = f"id: {self.turn_id}.{self.position}{mark}\nevent: {first.kind}\n"
        return f'{head}data: {{"type":"{first.kind}","execution":{execution},'.encode() + data[1:] + b"\n\n"


def _by_execution(deltas: list[Event]) -> list[list[Event]]:
    groups: list[list[Event]] = []
    latest: dict[str, list[Event]] = {}
    for delta in deltas:
        if delta.execution not in latest or latest[delta.execution][0].kind != delta.kind:
            groups.append([])
            latest[delta.execution] = groups[-1]
        latest[delta.execution].append(delta)
    return groups


_KEEP_ALIVE = b": keep-alive\n\n"
#: Seconds between the feed's checks that the workers of its live turns are alive.
_LEASE_CHECK = 1.0


class TurnStream:
    """The response body that streams one turn. Close it after use. One that stops with no `end` event was cut."""

    def __init__(
        self,
        service: TopicService,
        key: str,
        topic_id: str,
        last_id: str,
        cancel_scope: CancelScope,
        client: socket.socket | None,
    ) -> None:
        self._service, self._client = service, client
        self._topic = topic = service.find(key, topic_id)
        self._cursor = cursor = Cursor.parse(last_id)
        self._cancel_scope, self._listener = cancel_scope, QueueListener(self._cut)
        #: Whether the client has had the end of the latest turn, so that there is nothing to send.
        self.exhausted = cursor.ended and cursor.turn_id == topic.turn_id
        turn = None if self.exhausted else self._choose_turn()
        if turn is None or turn.id != cursor.turn_id:
            self._cursor = Cursor(turn.id if turn else topic.turn_id or "")
        self._subscription = turn and service.broker.attach(turn, self._listener, self._cursor.position)

    def __iter__(self) -> Iterator[bytes]:
        yield _KEEP_ALIVE
        if self._subscription is None:
            yield self._from_store(self._topic)
            return
        batches = self._listener.batches(self._service.settings().server.keep_alive_interval)
        with suppress(Cancelled, TopicGone, StoreError):
            while True:
                with self._cancel_scope:
                    events = next(batches, None)
                if events is None:
                    break
                yield self._cursor.write(events) or _KEEP_ALIVE
            if turn := self._listener.turn:
                yield self._ending(turn)

    def close(self) -> None:
        self._client = None
        if self._subscription:
            self._subscription.detach()

    def _choose_turn(self) -> TurnSnapshot | None:
        """The turn that the client was following, if it is still there; else the latest, unless it is outdated."""
        turn_log, topic, cursor = self._service.broker.turn_log, self._topic, self._cursor
        for turn_id in filter(None, (None if cursor.ended else cursor.turn_id, topic.turn_id)):
            if (turn := turn_log.read(turn_id)) and turn.name == topic.id:
                outdated = turn.id == topic.turn_id and not turn.live and topic.status not in (turn.status, *LIVE)
                return None if outdated else turn
        return None

    def _ending(self, turn: TurnSnapshot) -> bytes:
        if not turn.lost:
            return self._cursor.end(status=turn.status, executions=turn.executions, dropped=turn.dropped, stored=False)
        topic = self._service.find(self._topic.key, self._topic.id)
        if topic.turn_id == turn.id:
            return self._from_store(topic)
        return self._cursor.end(status="error", executions=turn.executions, dropped=turn.dropped, stored=False)

    def _from_store(self, topic: Topic) -> bytes:
        answers = self._service.messages(topic, topic.answers)
        frames = [named_event("message", execution=one.id, message=message_view(one)) for one in answers]
        executions = {answer.id: ENDINGS[answer.status] for answer in answers}
        ending = self._cursor.end(status=topic.status, executions=executions, dropped={}, stored=True)
        return escape_separators(b"".join(frames)) + ending

    def _cut(self) -> None:
        """Frees the greenlet that is stuck in a write to a client who does not read."""
        if self._client:
            with suppress(OSError):
                self._client.shutdown(socket.SHUT_RDWR)


class FeedStream:
    """The response body of the feed: a `topics` event with all of a key's topics, then a `topic` for each change."""

    def __init__(self, service: TopicService, key: str, cancel_scope: CancelScope) -> None:
        self._service, self._key, self._cancel_scope = service, key, cancel_scope
        self._open: Counter[str] | None = service.feed.open
        if service.feed.open[key] >= (limit := service.settings().topics.listeners):
            message = msg("too_many_feeds", count=limit)
            raise GatewayError(429, message, code="too_many_listeners")
        service.feed.open[key] += 1
        self._live: set[str] = set()
        self._count = 0

    def __iter__(self) -> Iterator[bytes]:
        interval = self._service.settings().server.keep_alive_interval
        with suppress(Cancelled, StoreError):
            yield self._everything()
            wrote = checked = time.monotonic()
            while not self._service.services.tasks.stopping.is_set():
                with self._cancel_scope:
                    gevent.sleep(feed.INTERVAL)
                if time.monotonic() > checked + _LEASE_CHECK:
                    checked = time.monotonic()
                    self._repair_lost()
                if chunk := self._changes() or (time.monotonic() > wrote + interval and _KEEP_ALIVE):
                    yield chunk
                    wrote = time.monotonic()

    def close(self) -> None:
        counts, self._open = self._open, None
        if counts is not None:
            counts[self._key] -= 1

    def _everything(self) -> bytes:
        service, entries = self._service, []
        self._count, self._live = service.feed.changes(self._key, fresh=True).count, set()
        for repository in (service.stored, service.temporary):
            for topic_id, status, updated_at, completed_at in repository.statuses(self._key):
                if status in LIVE and (turn := service.broker.snapshot(topic_id)) and turn.live:
                    status = turn.status
                entries.append(self._entry((topic_id, status, updated_at, completed_at)))
        return named_event("topics", topics=entries)

    def _changes(self) -> bytes:
        changes = self._service.feed.changes(self._key)
        missed, self._count = changes.count - self._count, changes.count
        if not 0 <= missed <= len(changes.latest):
            return self._everything()
        latest = changes.latest[len(changes.latest) - missed :]
        return b"".join([named_event("topic", **self._entry(entry)) for entry in latest])

    def _entry(self, entry: StatusEntry) -> dict[str, object]:
        (self._live.add if entry[1] in LIVE else self._live.discard)(entry[0])
        return dict(zip(("id", "status", "updated_at", "completed_at"), entry, strict=True))

    def _repair_lost(self) -> None:
        for topic_id in list(self._live):
            if not ((turn := self._service.broker.snapshot(topic_id)) and turn.live):
                self._live.discard(topic_id)
                with suppress(TopicGone):
                    self._service.find(self._key, topic_id)
