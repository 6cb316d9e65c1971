"""Responses with `background: true`, on any provider: the broker runs the stream, and the result is stored."""

import dataclasses
import time
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from functools import partial

import gevent
from msgspec.structs import replace

from gateway.access.caller import Caller
from gateway.dialects.responses.replay import ending, head_of, output_so_far, response_in
from gateway.dialects.responses.stream import ENDINGS
from gateway.dialects.responses.write import stream_error
from gateway.dialects.sse import escape_separators, named_event
from gateway.neutral.errors import GatewayError, bad_field
from gateway.neutral.parts import Json
from gateway.providers.cancellation import ClientDisconnected
from gateway.relay.body import Body
from gateway.relay.context import RelayContext
from gateway.relay.request import RelayRequest
from gateway.relay.responder import Responder
from gateway.relay.services import Services
from gateway.responses_store.history import PreviousResponse
from gateway.responses_store.quota import RetentionPolicy
from gateway.responses_store.store import BackgroundRun, StoredResponses, not_stored, retention_policy
from gateway.settings.document import Settings
from gateway.settings.topics import TopicLimits
from gateway.store.state import SharedState
from gateway.topics.broker.broker import Broker
from gateway.topics.broker.events import OVERFLOW, Status, TurnSnapshot
from gateway.topics.broker.listeners import QueueListener
from gateway.topics.broker.turn import Execution

#: A stream is sent again event for event, so it needs more room than a topic's: this is some 180,000 deltas.
BUFFER_BYTES = 64 << 20
#: For how many seconds a finished response waits for the shared state to take it.
SAVE_TIMEOUT = 3600
_EXECUTION = "response"
_STATUSES: dict[str, Status] = {"cancelled": "aborted", "failed": "error"}
_LOST = GatewayError(500, "The gateway stopped while it was writing this response.")


class BackgroundResponses:
    """Starts, streams, cancels and deletes background responses.

    The log has every event but the last, which is always made from the stored response, so the two agree.
    """

    def __init__(
        self,
        state: SharedState,
        stored: StoredResponses,
        services: Services,
        settings: Callable[[], Settings],
        recheck: Callable[[Caller], Caller],
    ) -> None:
        self._services, self._stored = services, stored
        self._settings, self._recheck = settings, recheck
        self._broker = Broker(state, services.tasks, self._limits)

    def start(self, request: RelayRequest, context: RelayContext) -> Json:
        """Starts a response and returns it as queued. After a GatewayError, the caller closes the record."""
        if not context.settings.server.store_responses:
            raise bad_field("background", "needs stored responses, which are turned off (server.store_responses).")
        if request.body.peek().get("store") is False:
            raise bad_field("background", "a background response must be stored. Leave out store: false.")
        retention = retention_policy(context.settings)
        previous = PreviousResponse(dataclasses.replace(request, stream=True), self._stored, context)
        writer, save = previous.writer(None), previous.saver(retention)
        body = {**previous.request.body.peek(), "stream": True}
        del body["background"]  # the provider is asked for an ordinary stream
        request = dataclasses.replace(previous.request, body=Body.of(body))
        responder = Responder(request, context, writer)
        opening = writer.keep_alive()
        queued = {**response_in(opening.partition(b"\n\n")[0]), "status": "queued"}
        turn = self._broker.open(writer.response_id, request.caller.id)
        run = BackgroundRun(turn.id, f"events:{turn.id}")
        try:
            self._stored.begin(request.caller, queued, run, retention)
        except GatewayError:
            turn.finish("error")
            raise

        def chunks() -> Iterator[bytes]:
            yield opening
            try:
                responder.respond()
            except GatewayError as error:
                yield b"" if isinstance(error, ClientDisconnected) else writer.fail(error)
                return
            with closing(responder):
                for chunk in responder:
                    if refusal := self._refusal(request.caller):
                        yield writer.fail(refusal)
                        return
                    yield chunk

        def work(execution: Execution) -> Status:
            context.cancel_scope = execution.cancel_scope
            final = _write(execution, chunks(), run) or {**queued, "status": "cancelled"}
            final |= {"background": True, "store": True}
            if final["status"] in _STATUSES:
                turn.flush()
                final["output"] = self._output(run)
                self._keep_trying(partial(self._stored.save, request.caller, final, None, None, retention, run))
            else:
                self._keep_trying(partial(save, final, run))
            return _STATUSES.get(final["status"], "done")

        turn.start(lambda turn: turn.run({_EXECUTION: work}))
        return queued

    def _refusal(self, caller: Caller) -> GatewayError | None:
        """Returns why a person's key no longer works, if so. Nobody is connected who could end its response."""
        try:
            if caller.user:
                self._recheck(caller)
        except GatewayError as error:
            return error
        return None

    def retrieve(self, caller: Caller, response_id: str) -> Json:
        """Returns any stored response. A running one whose worker is gone is first stored as failed."""
        response, run = self._find(caller, response_id)
        if run is None or response["status"] != "queued":
            return response
        if (turn := self._broker.turn_log.read(run.id)) and turn.live:
            return {**response, "status": "in_progress"}
        failed = {**response, "status": "failed", "error": stream_error(_LOST), "output": self._output(run)}
        run.size = sum(event.size for event in self._broker.turn_log.events(run.id, 0))
        self._stored.save(caller, failed, None, None, self._retention(), run)
        return self._find(caller, response_id)[0]

    def cancel(self, caller: Caller, response_id: str) -> Json:
        """Cancels a response, and returns it once it has ended."""
        if (run := self._find(caller, response_id)[1]) is None:
            raise GatewayError(400, "Only a response that was made with background: true can be cancelled.")
        self._broker.abort(response_id)
        deadline = time.monotonic() + self._limits().lease_seconds + 1
        while (turn := self._broker.turn_log.read(run.id)) and turn.live and time.monotonic() < deadline:
            gevent.sleep(0.02)
        return self.retrieve(caller, response_id)

    def delete(self, caller: Caller, response_id: str) -> None:
        """Deletes any stored response. One that is running is cancelled first."""
        if self._find(caller, response_id)[1]:
            self.cancel(caller, response_id)
        self._stored.delete(caller, response_id, self._retention())

    def stream(self, caller: Caller, response_id: str, after: int) -> tuple[Iterator[bytes], Callable[[], None]]:
        """The events with a sequence number above `after`, old and new, and what to call when the client has left."""
        if (run := self._find(caller, response_id)[1]) is None:
            raise bad_field("stream", "only a response that was made with background: true can be streamed again.")
        turn = self._broker.turn_log.read(run.id) or TurnSnapshot(run.id, response_id, caller.id, 0, status="error")
        inbox = QueueListener()
        attachment = self._broker.attach(turn, inbox, counted=turn.live)
        return self._chunks(inbox, after, partial(self.retrieve, caller, response_id)), attachment.detach

    def _chunks(self, inbox: QueueListener, after: int, retrieve: Callable[[], Json]) -> Iterator[bytes]:
        latest, gap = -1, False
        try:
            for batch in inbox.batches(self._settings().server.keep_alive_interval):
                frames = []
                for event in batch:
                    if event.execution == _EXECUTION and event.kind == OVERFLOW:
                        gap = True
                    elif event.execution == _EXECUTION:
                        number = head_of(event.data).sequence_number
                        if gap and number > max(after, latest) + 1:
                            raise GatewayError(500, "The next events are no longer kept. Retrieve the response whole.")
                        latest, gap = number, False
                        frames += [event.data, b"\n\n"] if number > after else []
                yield b"".join(frames) or b": keep-alive\n\n"
            if inbox.turn is None:
                raise GatewayError(500, "This stream was read too slowly. Ask for it again with starting_after.")
            if latest < 0 or latest >= after:
                yield escape_separators(ending(retrieve(), max(latest, after) + 1))
        except GatewayError as error:
            failure = stream_error(error)
            yield named_event("error", code=failure["code"], message=failure["message"], param=None, error=failure)

    def _keep_trying(self, save: Callable[[], None]) -> None:
        """Retries a save while the shared state is out of reach, so a paid answer is not lost."""
        deadline = time.monotonic() + SAVE_TIMEOUT
        while time.monotonic() < deadline and not self._services.tasks.closed:
            with suppress(GatewayError):
                return save()
            gevent.sleep(1)
        return save()

    def _find(self, caller: Caller, response_id: str) -> tuple[Json, BackgroundRun | None]:
        turn = self._stored.turn(caller, response_id)
        if turn is None or turn.response is None:
            raise not_stored()
        return turn.response, turn.run

    def _output(self, run: BackgroundRun) -> list[Json]:
        events = self._broker.turn_log.events(run.id, 0)
        return output_so_far(event.data for event in events if event.execution == _EXECUTION)

    def _retention(self) -> RetentionPolicy:
        return retention_policy(self._settings())

    def _limits(self) -> TopicLimits:
        return replace(self._settings().topics, buffer_bytes=BUFFER_BYTES, linger_seconds=self._retention().lifetime)


def _write(execution: Execution, chunks: Iterator[bytes], run: BackgroundRun) -> Json | None:
    """Logs a stream up to its ending, and gives the response in that. An aborted stream has none."""
    final = None
    for chunk in chunks:
        for frame in chunk.split(b"\n\n"):
            kind = head_of(frame).type
            if kind in ENDINGS:
                final = {**response_in(frame), "status": ENDINGS[kind]}
            elif kind:
                execution.emit("frame", frame)
                run.size += len(frame)
        execution.turn.yield_to_writer()
    return final
