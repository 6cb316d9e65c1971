"""The service that all work on topics shares in a worker: storage, the broker, model calls and repair of lost turns."""

import re
import time
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import TYPE_CHECKING, Protocol, TypeVar

import gevent
import peewee

from gateway.access.caller import Caller
from gateway.neutral.errors import GatewayError, bad_field
from gateway.neutral.events import Event
from gateway.neutral.request import Request
from gateway.providers.cancellation import CancelScope
from gateway.relay.context import RelayContext
from gateway.relay.internal import NEUTRAL, stream_events
from gateway.relay.request import RequestSource
from gateway.relay.services import Services
from gateway.settings.document import Settings
from gateway.settings.mcp import McpServer
from gateway.settings.topics import Channel
from gateway.store.state import SharedState
from gateway.text import msg
from gateway.tools.mcp.access import servers_for
from gateway.topics.broker.broker import Broker
from gateway.topics.broker.events import LIVE, Status
from gateway.topics.conversion import branch, catch_up
from gateway.topics.feed import Feed
from gateway.topics.open_calls import OpenCalls
from gateway.topics.repository import DatabaseTopicRepository, TemporaryTopicRepository, TopicRepository, locked
from gateway.topics.values import TEMPORARY, AnswerError, Topic, TopicMessage
from gateway.usage.record import Record

if TYPE_CHECKING:
    from gateway.knowledge.service import KnowledgeService
    from gateway.providers.agents.run_options import RunOptions

_ID = re.compile(r"[a-z]{3}_[0-9a-f]{24}")
_LOST = AnswerError(503, msg("answer_worker_stopped"), "turn_lost")
#: A place in a trace, as the W3C headers that name it, in their WSGI spelling. It is empty while tracing is off.
Trace = Mapping[str, str]

_Granted = TypeVar("_Granted", McpServer, Channel)


class TopicTracer(Protocol):
    """The tracing that topics need. Telemetry, which lies above them, implements it."""

    def span(self, name: str, parent: Trace, attributes: Mapping[str, str]) -> AbstractContextManager[Trace]:
        """Opens a span. Its attributes are read as the block ends, and `error.type` among them marks a failure."""


class TopicGone(GatewayError):
    """The topic does not exist, or belongs to another key."""

    def __init__(self) -> None:
        super().__init__(404, msg("no_such_topic"), code="topic_not_found")


class TopicService:
    """Loads, locks and saves topics, calls models for them, and repairs the turns of workers that died."""

    def __init__(
        self,
        database: peewee.Database,
        state: SharedState,
        settings: Callable[[], Settings],
        services: Services,
        tracer: TopicTracer,
        knowledge: Callable[[], "KnowledgeService"],
        recheck: Callable[[Caller], Caller],
    ) -> None:
        self.settings = settings
        self.services = services
        self.broker = Broker(state, services.tasks, lambda: settings().topics)
        self.feed = Feed(self.broker.turn_log)
        self.stored = DatabaseTopicRepository(database)
        self.temporary = TemporaryTopicRepository(self.broker.turn_log, lambda: settings().topics.temporary_hours)
        self.calls = OpenCalls(self.broker.turn_log, services)
        self.tracer = tracer
        self.knowledge = knowledge
        #: Reloads a caller's rights, since queued messages can keep one turn going for ever.
        self.recheck = recheck

    def repository(self, topic_id: str) -> TopicRepository:
        return self.temporary if topic_id.startswith(TEMPORARY) else self.stored

    def add(self, topic: Topic) -> None:
        """Stores a new topic. Raises GatewayError if its key has too many of that kind."""
        limits = self.settings().topics
        with locked(self.broker.turn_log, f"{topic.key}:new", limits.lease_seconds):
            if (count := self.repository(topic.id).count(topic.key)) >= limits.kept_topics:
                kind = "temporary" if topic.temporary else "stored"
                why = msg("too_many_topics", count=f"{count:,}", kind=kind)
                raise GatewayError(409, why, code="too_many_topics")
            self.save(topic)

    def find(self, key: str, topic_id: str) -> Topic:
        """Loads a topic for reading. Raises TopicGone."""
        return self.refreshed(self._load(key, topic_id))

    def refreshed(self, topic: Topic) -> Topic:
        """Returns the topic with its turn's current status, after repairing it if the turn was lost."""
        if not self._is_lost(topic):
            return topic
        with self.changing(topic.key, topic.id) as repaired:
            return repaired

    @contextmanager
    def changing(self, key: str, topic_id: str) -> Iterator[Topic]:
        """Locks and loads a topic. Every change is made inside this block. Raises TopicGone."""
        if not _ID.fullmatch(topic_id):
            raise TopicGone
        with locked(self.broker.turn_log, f"{key}:{topic_id}", self.settings().topics.lease_seconds):
            topic = self._load(key, topic_id)
            if self._is_lost(topic):
                self._repair(topic)
            yield topic

    def messages(self, topic: Topic, ids: Sequence[str] | None = None) -> list[TopicMessage]:
        """Loads all messages, or those with these ids. An answer under way comes with its text so far."""
        messages = self.repository(topic.id).messages(topic.id, ids and list(filter(_ID.fullmatch, ids)))
        if topic.turn_id and (pending := [message for message in messages if message.status == "pending"]):
            events = self.broker.turn_log.events(topic.turn_id, min(message.position for message in pending))
            for message in pending:
                catch_up(message, events)
        return messages

    def message(self, topic: Topic, message_id: str) -> TopicMessage:
        if not (found := self.messages(topic, [message_id])):
            raise GatewayError(404, msg("no_such_message"), code="message_not_found")
        return found[0]

    def save(self, topic: Topic, messages: Sequence[TopicMessage] = ()) -> None:
        topic.updated_at = time.time()
        self.repository(topic.id).save(topic, messages)
        self.announce(topic, topic.status)

    def announce(self, topic: Topic, status: str) -> None:
        self.feed.publish(topic.key, (topic.id, status, topic.updated_at, topic.completed_at))

    def end_turn(self, topic: Topic, status: Status, changed: Sequence[TopicMessage]) -> None:
        """Stores the end of a turn. Whatever still waits in the queue stays in the history, unanswered."""
        waiting = [message for message in changed if message.id in topic.queue]
        waiting += self.messages(topic, [one for one in topic.queue if one not in [known.id for known in waiting]])
        for message in waiting:
            message.status = "unanswered"
        topic.status, topic.completed_at, topic.queue = status, time.time(), []
        self.end_sessions(changed)
        self.save(topic, [*changed, *waiting])

    def end_sessions(self, answers: Sequence[TopicMessage]) -> None:
        """Ends, in the background, the MCP sessions that were kept for these answers."""
        for answer in answers:
            while answer.mcp_sessions:
                name, kept = answer.mcp_sessions.popitem()
                if server := self.settings().mcp.get(name):
                    from gateway.tools.mcp.session import McpSession  # only once a server is used

                    gevent.spawn(McpSession(server, self.services.credentials.resolve, kept).close)

    def call_model(
        self,
        request: Request,
        model: str,
        caller: Caller,
        cancel_scope: CancelScope,
        topic_id: str,
        settings: Settings,
        trace: Trace | None = None,
        run_options: "RunOptions | None" = None,
    ) -> tuple[Record, Generator[list[Event]]]:
        """Makes one call to a model. Its record is complete once the events have ended."""
        context = self.relay_context(caller, cancel_scope, topic_id, settings, trace)
        context.recorder.note_request(model, stream=True)
        return context.recorder.record, stream_events(request, model, context, topic_id, run_options)

    def relay_context(
        self,
        caller: Caller,
        cancel_scope: CancelScope,
        topic_id: str,
        settings: Settings,
        trace: Trace | None,
        form: str = NEUTRAL.name,
    ) -> RelayContext:
        """The context of one request that a topic makes, with the caller's rights as they are now."""
        source = RequestSource(self.recheck(caller), "gatewayctl topics", form, trace=trace or {})
        context = RelayContext(source, settings, self.services, cancel_scope)
        context.is_temporary = topic_id.startswith(TEMPORARY)
        return context

    def record_lost_jobs(self, topic: Topic) -> None:
        """Writes the records of the topic's titles and translations whose workers died."""
        self.calls.record_lost_jobs(topic, GatewayError(_LOST.status, _LOST.message), self.settings())

    def _repair(self, topic: Topic) -> None:
        """Ends a lost turn's answers with their text so far, and writes the records that its worker could not."""
        messages = self.messages(topic)
        answers = [message for message in messages if message.id in topic.answers]
        for answer in answers:
            if answer.status in ("pending", "awaiting-approval"):
                answer.stop("error", _LOST)
                if record := self.calls.record_lost(topic, branch(messages, answer.id), self.settings()):
                    answer.add_call(record)
        self.end_turn(topic, "error", answers)

    def _load(self, key: str, topic_id: str) -> Topic:
        if not (topic := _ID.fullmatch(topic_id) and self.repository(topic_id).topic(key, topic_id)):
            raise TopicGone
        return topic

    def _is_lost(self, topic: Topic) -> bool:
        """Whether the topic's turn lost its worker. If the turn is live, this updates the topic's status."""
        if topic.status not in LIVE or topic.turn_id is None:
            return False
        turn = self.broker.turn_log.read(topic.turn_id)
        if turn and turn.live:
            topic.status = turn.status
        return not (turn and turn.live)


def channels_for(caller: Caller, settings: Settings) -> dict[str, Channel]:
    return {name: one for name, one in settings.channels.items() if caller.is_admitted_by(one.allowed_keys)}


def find_server(name: str, caller: Caller, settings: Settings) -> McpServer:
    return _find(
        name, servers_for(caller, settings), "mcp_servers", msg("key_has_no_server", name=name), msg("add_mcp_table")
    )


def find_channel(name: str, caller: Caller, settings: Settings) -> Channel:
    return _find(
        name, channels_for(caller, settings), "channels", msg("key_has_no_channel", name=name), msg("add_channel_table")
    )


def _find(name: str, granted: Mapping[str, _Granted], field: str, missing: str, how_to_add: str) -> _Granted:
    if name not in granted:
        known = msg("choose_from", names=", ".join(granted)) if granted else how_to_add
        raise bad_field(field, missing + " " + known)
    return granted[name]
