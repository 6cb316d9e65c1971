"""Where topics are kept: in `gateway.db`, or if they are temporary, in the shared state.

A `key` here is the id of the key that owns the topic, never its name.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, Protocol

import gevent
import msgspec
import peewee

from gateway.dialects.identifiers import new_id
from gateway.dialects.wire import to_text
from gateway.store.errors import StoreError
from gateway.store.models import MessageRow, TopicRow
from gateway.store.sql import transaction
from gateway.store.state import Entry
from gateway.store.threads import off_loop
from gateway.text import msg
from gateway.topics.broker.turn_log import Found, TurnLog
from gateway.topics.values import Topic, TopicMessage

#: A topic's id, status, last change and last completion.
StatusEntry = tuple[str, str, float, float | None]

_topic = msgspec.json.Decoder(Topic).decode
_message = msgspec.json.Decoder(TopicMessage).decode


class TopicRepository(Protocol):
    """The interface of a store of topics and their messages. Its methods raise StoreError."""

    def topic(self, key: str, topic_id: str) -> Topic | None: ...

    def messages(self, topic_id: str, ids: Sequence[str] | None = None) -> list[TopicMessage]:
        """Loads all messages or those with these ids, oldest first."""

    def statuses(self, key: str) -> list[StatusEntry]: ...

    def count(self, key: str) -> int: ...

    def save(self, topic: Topic, messages: Sequence[TopicMessage]) -> None:
        """Saves the topic and these messages atomically."""

    def delete(self, topic: Topic) -> None: ...


class DatabaseTopicRepository:
    """Stores topics and their messages in SQLite or PostgreSQL, each as one JSON document."""

    def __init__(self, database: peewee.Database) -> None:
        self._database = database

    def topic(self, key: str, topic_id: str) -> Topic | None:
        rows = self._select(TopicRow.select(TopicRow.document).where(TopicRow.id == topic_id, TopicRow.key == key))
        return _topic(rows[0][0]) if rows else None

    def page(self, key: str, offset: int, limit: int) -> tuple[list[Topic], int]:
        """One page of a key's topics, the most recently changed first, and how many it has in all."""
        query = TopicRow.select(TopicRow.document).where(TopicRow.key == key)
        rows = self._select(query.order_by(TopicRow.updated_at.desc(), TopicRow.id).limit(limit).offset(offset))
        return [_topic(document) for (document,) in rows], self.count(key)

    def count(self, key: str) -> int:
        return int(self._select(TopicRow.select(peewee.fn.COUNT(TopicRow.id)).where(TopicRow.key == key))[0][0])

    def messages(self, topic_id: str, ids: Sequence[str] | None = None) -> list[TopicMessage]:
        if ids is not None and not ids:
            return []
        query = MessageRow.select(MessageRow.document).where(MessageRow.topic == topic_id)
        rows = self._select(query.where(MessageRow.id.in_(ids)) if ids else query)
        return sorted([_message(document) for (document,) in rows], key=lambda message: message.number)

    def statuses(self, key: str) -> list[StatusEntry]:
        columns = TopicRow.id, TopicRow.status, TopicRow.updated_at, TopicRow.completed_at
        return self._select(TopicRow.select(*columns).where(TopicRow.key == key))

    def save(self, topic: Topic, messages: Sequence[TopicMessage]) -> None:
        changing = {
            TopicRow.status: topic.status,
            TopicRow.updated_at: topic.updated_at,
            TopicRow.completed_at: topic.completed_at,
            TopicRow.document: to_text(topic),
        }
        save_topic = TopicRow.insert({TopicRow.id: topic.id, TopicRow.key: topic.key, **changing})
        queries = [save_topic.on_conflict(conflict_target=[TopicRow.id], preserve=list(changing))]
        for message in messages:
            insert = MessageRow.insert(id=message.id, topic=topic.id, document=msgspec.json.encode(message).decode())
            queries.append(insert.on_conflict(conflict_target=[MessageRow.id], preserve=[MessageRow.document]))
        self._write(*queries)

    def delete(self, topic: Topic) -> None:
        messages = MessageRow.delete().where(MessageRow.topic == topic.id)
        self._write(messages, TopicRow.delete().where(TopicRow.id == topic.id))

    def _select(self, query: Any) -> list[Any]:
        def read() -> list[Any]:
            with transaction(self._database):
                return list(query.tuples().execute(self._database))

        return off_loop(read)

    def _write(self, *queries: Any) -> None:
        def write() -> None:
            with transaction(self._database):
                for query in queries:
                    query.execute(self._database)

        off_loop(write)


class TemporaryTopicRepository:
    """Stores temporary topics in the shared state. Each expires a fixed time after it was made."""

    def __init__(self, turn_log: TurnLog, hours: Callable[[], float]) -> None:
        self._turn_log = turn_log
        self._state = turn_log.state
        self._hours = hours

    def topic(self, key: str, topic_id: str) -> Topic | None:
        found = self._state.get([f"topic:{key}:{topic_id}"])
        return _topic(found.popitem()[1]) if found else None

    def messages(self, topic_id: str, ids: Sequence[str] | None = None) -> list[TopicMessage]:
        prefix = f"message:{topic_id}:"
        found = self._state.scan(prefix) if ids is None else self._state.get([prefix + one for one in ids])
        return sorted(map(_message, found.values()), key=lambda message: message.number)

    def statuses(self, key: str) -> list[StatusEntry]:
        topics = map(_topic, self._state.scan(f"topic:{key}:").values())
        return [(one.id, one.status, one.updated_at, one.completed_at) for one in topics if one.key == key]

    def count(self, key: str) -> int:
        return len(self.statuses(key))

    def save(self, topic: Topic, messages: Sequence[TopicMessage]) -> None:
        lifetime = max(topic.created_at + self._hours() * 3600 - time.time(), 0.001)
        entries = {f"message:{topic.id}:{one.id}": (msgspec.json.encode(one), lifetime) for one in messages}
        entries[f"topic:{topic.key}:{topic.id}"] = msgspec.json.encode(topic), lifetime
        self._turn_log.update((), lambda _: (entries, None))

    def delete(self, topic: Topic) -> None:
        for name in (f"topic:{topic.key}:{topic.id}", *self._state.scan(f"message:{topic.id}:")):
            self._state.delete(name)


_WAIT = 30.0


@contextmanager
def locked(turn_log: TurnLog, subject: str, lease: float) -> Iterator[None]:
    """Holds a lock that all workers share. The holder renews it, so a dead worker's lapses within `lease` seconds."""
    name, token = f"lock:{subject}", new_id("").encode()

    def put(value: bytes) -> bool:
        def change(found: Found) -> tuple[dict[str, Entry], bool]:
            free = found.get(name, b"") in (b"", token)
            return {name: (value, lease)} if free else {}, free

        return turn_log.update([name], change)

    def renew() -> None:
        while True:
            gevent.sleep(lease / 4)
            with suppress(StoreError):
                put(token)

    def release_later() -> None:
        """Retries the release, or one busy moment of the store would block the topic for a whole lease."""
        lapses = time.monotonic() + lease
        while time.monotonic() < lapses:
            gevent.sleep(0.1)
            with suppress(StoreError):
                put(b"")
                return

    deadline = time.monotonic() + lease + _WAIT
    while not put(token):
        if time.monotonic() > deadline:
            raise StoreError(msg("topic_is_held"))
        gevent.sleep(0.01)
    renewing = gevent.spawn(renew)
    try:
        yield
    finally:
        renewing.kill()
        try:
            put(b"")
        except StoreError:
            gevent.spawn(release_later)
