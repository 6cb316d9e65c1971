"""Runs a topic's turn: a round of answers, then more while approvals or queued messages call for them."""

from collections.abc import Sequence
from functools import partial

from gateway.access.caller import Caller
from gateway.dialects.wire import encode
from gateway.store.errors import Unstorable
from gateway.text import msg
from gateway.topics.broker.events import Status, derive
from gateway.topics.broker.turn import Execution, Turn
from gateway.topics.channels.listener import attach_channels
from gateway.topics.jobs import start_title
from gateway.topics.service import TopicGone, TopicService
from gateway.topics.tool_loop import ToolLoop
from gateway.topics.values import ENDINGS, Topic, TopicMessage, message_view


def start_turn(service: TopicService, caller: Caller, topic: Topic, messages: Sequence[TopicMessage]) -> None:
    """Stores the messages, and only then starts the pending ones. Call it inside `TopicService.changing`."""
    turn = service.broker.open(topic.id, topic.key, needs_listener=topic.on_disconnect == "abort")
    topic.status, topic.turn_id = "pending", turn.id
    for message in messages:
        message.position = 0
    try:
        service.save(topic, messages)
    except BaseException:
        turn.finish("error")
        raise
    turn.start(_TurnRunner(service, caller, topic, messages).run)


class _TurnRunner:
    """Runs the rounds of one turn, and decides after each whether another follows."""

    def __init__(self, service: TopicService, caller: Caller, topic: Topic, messages: Sequence[TopicMessage]) -> None:
        self._service, self._caller, self._topic = service, caller, topic
        self._messages = messages

    def run(self, turn: Turn) -> None:
        attributes = {
            "gen_ai.conversation.id": self._topic.id,
            "gateway.turn_id": turn.id,
            "gateway.key": self._caller.name,
        }
        with self._service.tracer.span("gateway turn", {}, attributes) as turn.trace:
            attach_channels(self._service, self._caller, self._topic)
            self._run_rounds(turn)
            attributes["gateway.turn_status"] = turn.status
            if turn.status == "error":
                attributes["error.type"] = "turn_error"

    def _run_rounds(self, turn: Turn) -> None:
        service = self._service
        turn.on_streaming = lambda: service.announce(self._topic, "streaming")
        while not turn.ended:
            _emit_messages(turn, [message for message in self._messages if message.status != "pending"])
            turn.run({one.id: partial(self._answer, one) for one in self._messages if one.status == "pending"})
            turn.persist(partial(self._end_round, turn))

    def _end_round(self, turn: Turn) -> None:
        try:
            with self._service.changing(self._topic.key, self._topic.id) as self._topic:
                if not turn.holds_lease():
                    turn.finish(lost=True)
                elif status := self._decide(turn):
                    turn.finish(status)
        except TopicGone:
            turn.finish("aborted")

    def _answer(self, message: TopicMessage, execution: Execution) -> Status:
        return ToolLoop(self._service, self._caller, self._topic, message, execution).run()

    def _stop_awaiting(self, turn: Turn, answers: list[TopicMessage]) -> None:
        """Stops the aborted answers that had no work to interrupt, because they were waiting for an approval."""
        aborted = [one for one in answers if one.approvals and (turn.aborted or one.id in turn.aborted_executions)]
        if awaiting := [answer for answer in aborted if answer.status == "awaiting-approval"]:
            for answer in awaiting:
                answer.stop("paused")
            self._service.end_sessions(awaiting)
            self._service.repository(self._topic.id).save(self._topic, awaiting)
        _emit_messages(turn, [answer for answer in aborted if answer.status == "paused"])

    def _decide(self, turn: Turn) -> Status | None:
        """Stores what comes next. Gives the status to end with, or None if there is another round."""
        service, topic = self._service, self._topic
        answers, queue = service.messages(topic, topic.answers), service.messages(topic, topic.queue)
        if any(answer.status == "pending" for answer in answers):
            raise Unstorable(msg("answer_not_stored"))
        self._stop_awaiting(turn, answers)
        status = derive([ENDINGS[answer.status] for answer in answers])
        if status == "aborted" and not turn.aborted and any(answer.status == "success" for answer in answers):
            status = "done"  # some models were stopped, and the turn was not
        _follow_a_success(topic, answers, queue)
        if decided := [answer for answer in answers if answer.decided]:
            for answer in decided:
                answer.status, answer.position = "pending", turn.position
            self._messages = decided
            service.save(topic, [*decided, *queue])
            return None
        if status == "awaiting-approval":
            topic.status = status
            service.save(topic, queue)
            return status
        if status == "done" and queue and not turn.aborted:
            begun = topic.begin_queued(queue)
            self._messages = [*(message for message in queue if message.status == "sent"), *begun]
            service.save(topic, [*queue, *begun])
            return None
        status = "aborted" if turn.aborted and queue else status
        wants_title = status == "done" and not topic.titled and not topic.temporary
        topic.titled |= wants_title
        service.end_turn(topic, status, [*answers, *queue])
        _emit_messages(turn, queue)
        if wants_title:
            start_title(service, self._caller, topic)
        return status


def _follow_a_success(topic: Topic, answers: list[TopicMessage], queue: list[TopicMessage]) -> None:
    """Makes the conversation go on from the first answer that succeeded."""
    if best := next((answer for answer in answers if answer.status == "success"), None):
        if queue:
            queue[0].parent_id = best.id
        else:
            topic.head_id = best.id


def _emit_messages(turn: Turn, messages: Sequence[TopicMessage]) -> None:
    for message in messages:
        execution = message.id if message.role == "assistant" else ""
        turn.emit(execution, "message", encode({"message": message_view(message)}))
