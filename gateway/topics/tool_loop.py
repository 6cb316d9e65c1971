"""Produces one model's answer by calling the model and its tools in turn."""

import logging
import time
from contextlib import closing, suppress
from copy import deepcopy
from functools import partial

import gevent
import msgspec

from gateway.access.caller import Caller
from gateway.dialects.identifiers import new_id
from gateway.dialects.wire import encode
from gateway.neutral import events
from gateway.neutral.errors import GatewayError
from gateway.neutral.parts import Json, Media, Part, ToolCall
from gateway.neutral.serialization import write_part
from gateway.providers.cancellation import ClientDisconnected
from gateway.store.errors import StoreError
from gateway.text import msg
from gateway.tools.toolbox import Toolbox, refusal
from gateway.topics.broker.events import Status
from gateway.topics.broker.turn import Execution
from gateway.topics.conversion import AnswerBuilder, branch, build_request
from gateway.topics.service import TopicGone, TopicService
from gateway.topics.tool_sources import ToolSources
from gateway.topics.values import ENDINGS, AnswerError, Approval, MessageStatus, Topic, TopicMessage, message_view

#: Seconds between two saves of an answer that is under way. The turn's log holds what came since.
CHECKPOINT_INTERVAL = 5.0

log = logging.getLogger(__name__)


class ToolLoop:
    """Runs one answer until it ends or needs an approval, emitting its events and saving it as it goes."""

    def __init__(
        self, service: TopicService, caller: Caller, topic: Topic, message: TopicMessage, execution: Execution
    ) -> None:
        self._service, self._caller, self._topic, self._execution = service, caller, topic, execution
        self._message, self._builder = message, AnswerBuilder(message)
        self._settings = service.settings()
        self._began = time.monotonic() - message.duration_ms / 1000
        self._saved_at, self._unsaved = time.monotonic(), 0
        self._saving: gevent.Greenlet[..., None] | None = None
        self._sources = ToolSources(service, topic, message, self._settings)
        self._call = events.ToolCallStart("", "")

    def run(self) -> Status:
        """Runs the answer and returns how it ended. Raises StoreError if the result can never be stored."""
        try:
            return self._run()
        finally:
            self._service.calls.latest.pop(self._message.id, None)

    def _run(self) -> Status:
        message = self._message
        self._emit_message()
        try:
            message.status = self._loop()
        except ClientDisconnected:
            message.stop("paused")
        except GatewayError as error:
            message.stop("error", AnswerError(error.status, error.message, error.code))
        except StoreError as error:
            message.stop("error", AnswerError(503, str(error)))
        except Exception:
            log.exception("The answer %s met a fault in the gateway.", message.id)
            message.stop("error", AnswerError(500, msg("gateway_failed")))
        self._sources.release()
        if self._saving:
            self._saving.join()
        if not self._save_whole(self._so_far()):
            self._service.end_sessions([message])
        self._emit_message()
        return ENDINGS[message.status]

    def _loop(self) -> MessageStatus:
        message, topic, limit = self._message, self._topic, self._settings.topics.steps
        self._caller = self._service.recheck(self._caller)
        path = branch(self._service.repository(topic.id).messages(topic.id), message.parent_id)
        scope, trace = self._execution.cancel_scope, self._execution.turn.trace
        new_context = partial(
            self._service.relay_context, self._caller, scope, topic.id, self._settings, trace, "search"
        )
        toolbox = self._sources.open(self._caller, scope, new_context)
        if message.unavailable:
            self._emit_message()
            self._checkpoint(now=True)
        while True:
            if calls := self._open_calls():
                if not self._run_tools(calls, toolbox):
                    return "awaiting-approval"
                self._checkpoint(now=True)
                if self._service.find(topic.key, topic.id).queue:
                    message.stop_reason = "steered"
                    return "success"
            self._ask_model(path, toolbox)
            if not self._open_calls():
                return "success"
            if len(message.request_ids) >= limit:
                why = msg("too_many_steps", limit=limit)
                raise GatewayError(422, why, code="step_limit")

    def _ask_model(self, path: list[TopicMessage], toolbox: Toolbox) -> None:
        with self._execution.cancel_scope:  # nothing is spent on an answer that was aborted already
            request = build_request(self._topic, [*path, self._builder.message()], toolbox.tools)
        model, cancel_scope = self._message.model or "", self._execution.cancel_scope
        trace = self._execution.turn.trace
        run_options = None
        if self._settings.agents:
            from gateway.topics.sessions.run_options import run_options_for

            known = self._service.repository(self._topic.id).messages(self._topic.id)
            run_options = run_options_for(
                self._topic, known, self._message, self._emit, lambda: self._checkpoint(now=True)
            )
        record, stream = self._service.call_model(
            request, model, self._caller, cancel_scope, self._topic.id, self._settings, trace, run_options=run_options
        )
        calls = self._service.calls
        calls.note(self._message, record)
        try:
            with closing(stream):
                for number, batch in enumerate(stream):
                    if number == 0:
                        calls.note(self._message, record)
                    for event in batch:
                        self._take(event)
                    self._checkpoint()
                    self._execution.turn.yield_to_writer()
        finally:
            self._message.add_call(record)
            calls.forget(self._message)

    def _take(self, event: events.Event) -> None:
        match event:
            case events.TextDelta(text) | events.RefusalDelta(text):
                self._emit("text", {"text": text})
            case events.ReasoningDelta(text):
                self._emit("reasoning", {"text": text})
            case events.ReasoningEnd(reasoning):
                if reasoning.text and not self._builder.thinking:
                    self._emit("reasoning", {"text": reasoning.text})
                self._builder.close_reasoning(write_part(reasoning))
            case events.ToolCallStart():
                self._call = event
            case events.ToolCallEnd(arguments, complete) if complete:
                self._emit_part(ToolCall(self._call.id, self._call.name, arguments))
            case events.Citation():
                self._emit("citation", msgspec.structs.asdict(event))
            case Media():
                self._emit_part(event)
            case events.Finish(reason):
                self._message.stop_reason = reason

    def _open_calls(self) -> list[ToolCall]:
        parts = self._builder.message().parts
        answered = {part["call_id"] for part in parts if part["type"] == "tool_result"}
        calls = [part for part in parts if part["type"] == "tool_call" and part["id"] not in answered]
        return [ToolCall(call["id"], call["name"], call["arguments"]) for call in calls]

    def _run_tools(self, calls: list[ToolCall], toolbox: Toolbox) -> bool:
        """Runs the calls that may run. Returns False if some must wait for approval."""
        approvals, ready = {one.call_id: one for one in self._message.approvals}, True
        for call in calls:
            approval = approvals.get(call.id)
            if approval is None and toolbox.needs_approval(call):
                self._message.approvals.append(Approval(new_id("apr_"), call.id, call.name, call.arguments))
                ready = False
            elif approval and approval.state != "approved":
                self._emit_part(refusal(call, f"The user denied this call. {approval.reason or ''}".strip()))
            else:
                self._execution.turn.holds_lease()  # an abort or a lost lease must stop a tool before it starts
                self._run_tool(call, toolbox)
        return ready

    def _run_tool(self, call: ToolCall, toolbox: Toolbox) -> None:
        attributes = {
            "gen_ai.operation.name": "execute_tool",
            "gen_ai.tool.name": call.name,
            "gen_ai.tool.call.id": call.id,
        }
        with self._service.tracer.span(f"execute_tool {call.name}", self._execution.turn.trace, attributes):
            with self._execution.cancel_scope:
                result, citations = toolbox.run(call)
            if result.is_error:
                attributes["error.type"] = "tool_error"
        self._emit_part(result)
        for citation in citations:
            if citation not in self._message.citations:
                self._emit("citation", citation)

    def _emit_part(self, part: Part) -> None:
        form = write_part(part)
        self._emit(form.pop("type"), form)

    def _emit(self, kind: str, data: Json) -> None:
        if self._message.first_token_ms is None:
            self._message.first_token_ms = self._elapsed()
        encoded = encode(data)
        self._builder.add(kind, data)
        self._message.position = self._execution.emit(kind, encoded)
        self._unsaved += len(encoded) + 160

    def _emit_message(self) -> None:
        data = encode({"message": message_view(self._builder.message())})
        self._message.position = self._execution.emit("message", data, begins=False)

    def _so_far(self) -> TopicMessage:
        self._message.duration_ms = self._elapsed()
        return deepcopy(self._builder.message())

    def _elapsed(self) -> float:
        return round((time.monotonic() - self._began) * 1000, 1)

    def _checkpoint(self, now: bool = False) -> None:
        """Saves in the background, so that a busy store never holds up the stream."""
        full = self._unsaved > self._settings.topics.buffer_bytes // 2
        if (now or full or time.monotonic() > self._saved_at + CHECKPOINT_INTERVAL) and not self._saving:
            self._saved_at, self._unsaved = time.monotonic(), 0
            self._saving = gevent.spawn(self._try_to_save, self._so_far())

    def _try_to_save(self, message: TopicMessage) -> None:
        try:
            self._save(message)
        except StoreError as error:
            log.error("The answer %s could not be saved so far: %s", message.id, error)

    def _save_whole(self, message: TopicMessage) -> bool:
        """Saves the finished answer. If the store fails, listeners get it at once and the save is retried."""
        try:
            return self._save(message)
        except StoreError:
            self._service.calls.unsaved[message.id] = message
        try:
            self._emit_message()
            return self._execution.turn.persist(lambda: self._save(message))
        finally:
            del self._service.calls.unsaved[message.id]

    def _save(self, message: TopicMessage) -> bool:
        """Saves the answer. Returns False if the topic is gone, or the turn has lost its lease."""
        with suppress(TopicGone), self._service.changing(self._topic.key, self._topic.id) as topic:
            if self._execution.turn.holds_lease():
                self._service.repository(topic.id).save(topic, [message])
                return True
        return False
