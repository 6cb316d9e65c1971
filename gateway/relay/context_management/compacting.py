"""The reply to a request whose history is summarized first."""

from dataclasses import replace

from msgspec import structs

from gateway.dialects.context_management import MIN_SUMMARY_TOKENS, Compact, Compaction, ContextReport
from gateway.dialects.repair.detection import holds_call
from gateway.dialects.wire import decode, encode
from gateway.neutral.errors import GatewayError, bad_reply
from gateway.neutral.events import CutCall, Finish, Refusal, Reply, fold
from gateway.neutral.parts import Json, Text, ToolCall
from gateway.neutral.usage import Usage
from gateway.providers.cancellation import Cancelled, ClientDisconnected
from gateway.relay.body import Body
from gateway.relay.context import Handler, RelayContext, route_input_of
from gateway.relay.context_management.fitting import CONTEXT_FORMS
from gateway.relay.recorder import as_gateway_error
from gateway.relay.request import RelayRequest
from gateway.relay.stream import ReplyEnd, ReplyHead, ReplyStream, StreamBatch
from gateway.relay.subrequests import call_again


def pass_on(request: RelayRequest, body: Json, context: RelayContext, call_next: Handler) -> ReplyStream:
    """Gives the later stages a request with this body. It is still the same conversation."""
    changed = replace(request, body=Body.of(body))
    context.route_input = route_input_of(changed, context)
    return call_next(changed, context)


class CompactingReply:
    """Asks the request's own targets for a summary, and unless that is to be all, for an answer that follows from it.

    Where the summary is all, its failure is the request's. Otherwise the answer is made from the whole history.
    """

    def __init__(
        self, request: RelayRequest, body: Json, compact: Compact, context: RelayContext, call_next: Handler
    ) -> None:
        self._request = request
        self._forms = CONTEXT_FORMS[request.dialect.name]
        self._body = body
        self._compact = compact
        self._context = context
        self._call_next = call_next
        self._tool_changes = self._forms.tool_changes(body)
        self._reply: ReplyStream | None = None

    def open(self) -> ReplyHead:
        context, body, self._body = self._context, self._body, {}
        context.needs_events = True
        if self._compact.pauses:
            context.recorder.degradations.supply("compaction")
            self._reply = pass_on(self._request, self._summary_request(body, 0), context, self._call_next)
            head = self._reply.open()
            compaction = self._read_summary(self._reply)
            if compaction.summary is None:
                why = "The model wrote no complete summary, so the conversation was not compacted."
                raise bad_reply(f"{why} Try again, with a higher max_tokens if that cut it off.")
        else:
            compaction = self._summarize_apart(body)
            if compaction.summary is None:
                context.recorder.degradations.drop("compaction")
            else:
                context.recorder.degradations.supply("compaction")
                self._forms.replace_history(body, compaction)
            self._reply = pass_on(self._request, body, context, self._call_next)
            del body
            head = self._reply.open()
        return structs.replace(head, context_report=ContextReport(compaction=compaction))

    def read(self, wait: float) -> StreamBatch:
        assert self._reply is not None
        return StreamBatch(end=ReplyEnd([Finish("end", Usage())])) if self._compact.pauses else self._reply.read(wait)

    def close(self, error: GatewayError | None) -> None:
        if self._reply:
            self._reply.close(error)

    def _summary_request(self, body: Json, least_tokens: int) -> Json:
        """A copy, since whoever sends a body may edit it."""
        copy: Json = decode(data := encode(body))
        self._forms.fit_history(copy, Body(data).holds, None, self._context.recorder.degradations)
        self._forms.ask_for_summary(copy, self._compact.instruction, least_tokens)
        return copy

    def _summarize_apart(self, body: Json) -> Compaction:
        context = self._context
        request = replace(self._request, body=Body.of(self._summary_request(body, MIN_SUMMARY_TOKENS)))
        reply, error = None, None
        try:
            reply = call_again(request, context, self._call_next, context.plan, "compaction")
            reply.open()
            return self._read_summary(reply)
        except BaseException as fault:
            error = as_gateway_error(fault) if isinstance(fault, Exception) else ClientDisconnected()
            if isinstance(error, Cancelled):
                raise
            return Compaction(None, Usage(), [])
        finally:
            if reply:
                reply.close(error)

    def _read_summary(self, stream: ReplyStream) -> Compaction:
        wait = self._context.settings.server.keep_alive_interval
        events = list((batch := stream.read(wait)).events)
        while batch.end is None:
            events += (batch := stream.read(wait)).events
        reply = fold([*events, *batch.end.events])
        return Compaction(_whole_summary(reply), reply.finish.usage, self._tool_changes, self._compact.pauses)


def _whole_summary(reply: Reply) -> str | None:
    """The client throws its history away for a summary, so anything but a finished text is none."""
    if reply.finish.reason != "end" or any(isinstance(part, (Refusal, ToolCall, CutCall)) for part in reply.parts):
        return None
    text = "".join([part.text for part in reply.parts if isinstance(part, Text)]).strip()
    return text if text and not holds_call(text) else None
