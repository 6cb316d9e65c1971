"""What a key can do with its topics. Arguments are plain values, and results are ready for JSON."""

import time
from base64 import b64decode
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import gevent

from gateway.access.caller import Caller
from gateway.dialects.identifiers import new_id
from gateway.lazy import LazyModule
from gateway.neutral.errors import GatewayError, bad_field
from gateway.neutral.parts import Json, Media, Text
from gateway.neutral.serialization import write_part
from gateway.relay.admission import check_model
from gateway.relay.internal import NEUTRAL
from gateway.text import msg
from gateway.topics import jobs
from gateway.topics.attachments import AttachmentReader
from gateway.topics.broker.events import LIVE
from gateway.topics.service import TopicService, find_channel, find_server
from gateway.topics.values import STORED, TEMPORARY, Changes, Topic, TopicMessage, message_view, topic_view

if TYPE_CHECKING:
    from gateway.topics import turn_runner
    from gateway.topics.channels import listener
else:  # only once a topic is answered
    turn_runner, listener = LazyModule("gateway.topics.turn_runner"), LazyModule("gateway.topics.channels.listener")

#: The longest that an abort waits for its turn to be stored.
ABORT_WAIT = 5.0


class Topics:
    """The operations on one key's topics. Another key's topic does not exist here, even for the owner.

    Methods raise GatewayError and StoreError.
    """

    def __init__(self, service: TopicService, caller: Caller) -> None:
        self._service = service
        self._caller = caller
        self._key = caller.id

    def create(self, temporary: bool = False, **options: Any) -> Json:
        topic = Topic(id=new_id(TEMPORARY if temporary else STORED), key=self._key)
        self._set(topic, options)
        self._service.add(topic)
        return topic_view(topic)

    def page(self, offset: int, limit: int) -> tuple[list[Json], int]:
        topics, total = self._service.stored.page(self._key, offset, limit)
        return [topic_view(self._service.refreshed(topic)) for topic in topics], total

    def read(self, topic_id: str) -> Json:
        topic = self._service.find(self._key, topic_id)
        self._service.record_lost_jobs(topic)
        messages = [message_view(message) for message in self._service.messages(topic)]
        return topic_view(topic) | {"messages": messages, "turn": self._service.broker.snapshot(topic.id)}

    def read_message(self, topic_id: str, message_id: str, files: bool = True) -> Json:
        return message_view(self._service.message(self._service.find(self._key, topic_id), message_id), files)

    def read_file(self, topic_id: str, message_id: str, number: str) -> tuple[bytes, str | None]:
        """The content and name of a message's file. They count from 0, in the order of its parts."""
        files = self._service.message(self._service.find(self._key, topic_id), message_id).files
        with suppress(LookupError, ValueError):  # a file may be only a URL, and a tool's may not be base64
            file = {str(at): one for at, one in enumerate(files)}[number]
            return b64decode(file["data"] + "==", altchars=b"-_"), file.get("filename")
        raise GatewayError(404, msg("no_such_attachment"), code="file_not_found")

    def edit(self, topic_id: str, **options: Any) -> Json:
        with self._service.changing(self._key, topic_id) as topic:
            if "head_id" in options:
                self._move_head(topic, options.pop("head_id"))
            self._set(topic, options)
            self._service.save(topic)
        return topic_view(topic)

    def delete(self, topic_id: str) -> Json:
        with self._service.changing(self._key, topic_id) as topic:
            self._service.broker.abort(topic.id)
            self._service.record_lost_jobs(topic)
            answers = self._service.messages(topic, topic.answers)
            self._service.end_sessions([answer for answer in answers if answer.status == "awaiting-approval"])
            self._service.repository(topic.id).delete(topic)
            self._service.announce(topic, "deleted")
        return {"id": topic.id, "deleted": True}

    def send(
        self,
        topic_id: str,
        text: str = "",
        attachments: list[Media] | None = None,
        models: list[str] | None = None,
        changes: Changes | None = None,
        idempotency_key: str | None = None,
        **place: str | None,
    ) -> Json:
        """Starts a turn, or joins the queue of the one under way. `parent_id` starts a new branch.

        If the topic has a message with this `idempotency_key`, that is the result, and nothing is added.
        """
        files, changes = attachments or [], changes or Changes()
        if not text.strip() and not files:
            raise bad_field("text", msg("needed_without_attachments"))
        parts = list(map(AttachmentReader(self._service.knowledge).part, files))
        parts += [write_part(Text(text))] if text.strip() else []
        with self._service.changing(self._key, topic_id) as topic:
            if idempotency_key and (earlier := self._sent_before(topic, idempotency_key)):
                return earlier
            if "parent_id" in place:
                self._move_head(topic, place["parent_id"])
            if topic.busy:
                self._checked(models or changes.models or [])
                return self._enqueue(topic, parts, models or [], changes, idempotency_key)
            topic.take(changes)
            question = topic.add_question(parts, "sent", idempotency_key)
            answers = topic.add_answers(question.id, self._checked(models or topic.models))
            topic.title = topic.title or jobs.as_title(text.strip() or files[0].filename or "")
            turn_runner.start_turn(self._service, self._caller, topic, [question, *answers])
            return _started(topic, question, answers)

    def regenerate(self, topic_id: str, message_id: str | None = None, models: list[str] | None = None) -> Json:
        """Adds a sibling to an answer, or an answer to a user's message. The default is the head."""
        with self._service.changing(self._key, topic_id) as topic:
            _require_idle(topic)
            if not (message_id := message_id or topic.head_id):
                raise GatewayError(409, msg("nothing_to_regenerate"), code="empty_topic")
            old = self._service.message(topic, message_id)
            question = old if old.role == "user" else self._service.message(topic, old.parent_id or "")
            question.status = "sent"
            models = self._checked(models or ([old.model] if old.model else topic.models))
            answers = topic.add_answers(question.id, models)
            turn_runner.start_turn(self._service, self._caller, topic, [question, *answers])
            return _started(topic, question, answers)

    def abort(self, topic_id: str) -> Json:
        """Stops the turn under way and cancels open approvals. On an idle topic it does nothing."""
        service = self._service
        with service.changing(self._key, topic_id) as topic:
            turn_id, aborted = topic.turn_id, topic.busy
            if topic.status == "awaiting-approval":
                awaiting = [one for one in service.messages(topic, topic.answers) if one.status == "awaiting-approval"]
                for answer in awaiting:
                    answer.stop("paused")
                service.end_turn(topic, "aborted", awaiting)
                listener.post_to_channels(service, self._caller, topic, awaiting)
            elif aborted:
                service.broker.abort(topic.id)
        deadline = time.monotonic() + ABORT_WAIT
        while topic.status in LIVE and topic.turn_id == turn_id and time.monotonic() < deadline:
            gevent.sleep(0.03)
            topic = service.find(self._key, topic_id)
        return topic_view(topic) | {"aborted": aborted}

    def abort_answer(self, topic_id: str, message_id: str) -> Json:
        """Stops one model's answer, while the turn's other answers go on. On a finished one it does nothing."""
        service = self._service
        with service.changing(self._key, topic_id) as topic:
            answer = service.message(topic, message_id)
            if aborted := answer.status in ("pending", "awaiting-approval"):
                service.broker.abort_execution(topic.id, answer.id)
            if answer.status == "awaiting-approval":
                answer.stop("paused")
                service.end_sessions([answer])
                if topic.status in LIVE:
                    service.save(topic, [answer])
                else:  # a turn with no work, which settles the topic's status and answers what is queued
                    turn_runner.start_turn(service, self._caller, topic, [answer])
        deadline = time.monotonic() + ABORT_WAIT
        while answer.status == "pending" and time.monotonic() < deadline:
            gevent.sleep(0.03)
            answer = service.message(service.find(self._key, topic_id), message_id)
        if answer.status == "awaiting-approval":  # it came to wait just before it heard of the abort
            return self.abort_answer(topic_id, message_id)
        return message_view(answer) | {"aborted": aborted}

    def decide(self, topic_id: str, approval_id: str, approve: bool, reason: str | None = None) -> Json:
        """Approves or denies a tool call. The answer resumes once all are decided and its round is over."""
        with self._service.changing(self._key, topic_id) as topic:
            pairs = ((one, approval) for one in self._service.messages(topic) for approval in one.approvals)
            answer, approval = next((pair for pair in pairs if pair[1].id == approval_id), (None, None))
            if answer is None or approval is None:
                raise GatewayError(404, msg("no_such_approval"), code="approval_not_found")
            if approval.state != "open":
                raise GatewayError(409, msg("approval_already_decided", state=approval.state), code="approval_closed")
            approval.state, approval.reason = "approved" if approve else "denied", reason
            if answer.decided and topic.status not in LIVE:
                answer.status = "pending"
                turn_runner.start_turn(self._service, self._caller, topic, [answer])
            else:
                self._service.save(topic, [answer])
            return {"approval": approval, "status": topic.status, "turn_id": topic.turn_id}

    def translate(self, topic_id: str, message_id: str, language: str, model: str | None = None) -> Json:
        topic = self._service.find(self._key, topic_id)
        message = self._service.message(topic, message_id)
        if message.status in ("pending", "awaiting-approval"):
            raise GatewayError(409, msg("answer_not_finished"), code="turn_in_progress")
        if not message.text.strip():
            raise GatewayError(400, msg("nothing_to_translate"))
        model = self._checked([model or message.model or topic.models[0]])[0]
        return message_view(jobs.translate(self._service, self._caller, topic, message, language, model))

    def _sent_before(self, topic: Topic, idempotency_key: str) -> Json | None:
        messages = self._service.messages(topic)
        if not (question := next((one for one in messages if one.idempotency_key == idempotency_key), None)):
            return None
        answers = [one for one in messages if one.parent_id == question.id and one.role == "assistant"]
        return _started(topic, question, answers) | {"queued": question.status == "queued"}

    def _enqueue(
        self, topic: Topic, parts: list[Json], models: list[str], changes: Changes, idempotency_key: str | None
    ) -> Json:
        if len(topic.queue) >= (limit := self._service.settings().topics.queued_messages):
            message = msg("too_many_queued", limit=limit)
            raise GatewayError(429, message, code="queue_full")
        question = topic.add_question(parts, "queued", idempotency_key)
        question.models, question.changes = models, changes
        topic.queue.append(question.id)
        self._service.save(topic, [question])
        return _started(topic, question, [])

    def _move_head(self, topic: Topic, message_id: str | None) -> None:
        if message_id != topic.head_id:
            _require_idle(topic)
            topic.head_id = None if message_id is None else self._service.message(topic, message_id).id

    def _set(self, topic: Topic, options: Json) -> None:
        if "models" in options:
            self._checked(options["models"])
        if "mcp_servers" in options:
            names = dict.fromkeys(name.strip().lower() for name in options["mcp_servers"])
            options["mcp_servers"] = [find_server(name, self._caller, self._service.settings()).name for name in names]
        if "knowledge_bases" in options:
            bases = [self._service.knowledge().find(self._caller, name) for name in options["knowledge_bases"]]
            options["knowledge_bases"] = list(dict.fromkeys(base.id for base in bases))
        if options.get("web_search") and self._service.settings().search is None:
            raise GatewayError(400, msg("search_not_set_up"), field="web_search")
        if "channels" in options:
            names = dict.fromkeys(name.strip().lower() for name in options["channels"])
            options["channels"] = [find_channel(name, self._caller, self._service.settings()).name for name in names]
        if "title" in options:
            topic.titled = bool(options["title"])
        for name, value in options.items():
            setattr(topic, name, value)

    def _checked(self, models: list[str]) -> list[str]:
        settings = self._service.settings()
        self._caller.require_endpoint("")
        if len(models) > settings.topics.models:
            raise bad_field("models", msg("too_many_topic_models", most=settings.topics.models))
        for model in models:
            check_model(self._caller, model, NEUTRAL, "", settings)
        return models


def _require_idle(topic: Topic) -> None:
    if topic.busy:
        raise GatewayError(409, msg("topic_is_busy", status=topic.status), code="turn_in_progress")


def _started(topic: Topic, question: TopicMessage, answers: list[TopicMessage]) -> Json:
    views = {"message": message_view(question), "answers": [message_view(answer) for answer in answers]}
    return {"status": topic.status, "turn_id": topic.turn_id, "queued": not answers, **views}
