"""One call to one target, read as it arrives and within its deadlines."""

from time import monotonic
from typing import TYPE_CHECKING

from gateway.dialects.reader import ReplyReader
from gateway.dialects.registry import PASSING_REPAIRS, PROVIDER_DIALECTS
from gateway.neutral.errors import GatewayError
from gateway.neutral.events import Event, Finish, StopReason
from gateway.neutral.target import Target
from gateway.providers.cancellation import Cancelled
from gateway.providers.client import ProviderClient
from gateway.providers.connector import UpstreamRequest, UpstreamResponse
from gateway.relay.error_classes import final_status
from gateway.relay.request import RelayRequest
from gateway.relay.translate import Translation
from gateway.relay.yielding import LARGE, READ_BYTES, give_way, give_way_if_due

if TYPE_CHECKING:
    from gateway.relay.recovery.stalls import StallWatch

#: How many seconds usage may lag behind the stop reason. After that the answer stands, with estimated usage.
USAGE_WAIT = 10.0


class Attempt:
    """One call to one target. `open` sends it and reads up to the first content, and `read` goes on.

    Once `ended` is true, either `stop` or `error` is set.
    """

    def __init__(
        self,
        request: RelayRequest,
        target: Target,
        client: ProviderClient,
        translation: Translation,
        data: bytes,
        user_agent: str,
    ) -> None:
        self.target = target
        self.provider = client.provider
        self.degradations = translation.degradations
        self.reasoning = translation.reasoning
        self.began = self._heard = self._gave_way = monotonic()
        self.first_content: float | None = None
        self.ended = False
        self.stop: StopReason | None = None
        self.error: GatewayError | None = None
        self.headers: dict[str, str] = {}
        self._client = client
        self._user_agent = user_agent
        self._deadlines = client.provider.deadlines
        self._filters = translation.filters
        self._response: UpstreamResponse | None = None
        self._size = 0
        self._recovery = request.recovery
        self._watch: StallWatch | None = None
        upstream = PROVIDER_DIALECTS[target.dialect]
        same = target.dialect == request.dialect.name
        self.decoder = upstream.decoder(target.issuer, self.degradations, translation.passes)
        self.reader = ReplyReader(self.decoder, request.stream, upstream.framing)
        self._repair = None
        if translation.tools:
            self.decoder.fit_calls(translation.tools)
            self._repair = PASSING_REPAIRS[target.dialect](translation.tools) if translation.passes else None
        path = translation.path or upstream.path(target.model, request.stream)
        if same and request.query:
            path += ("&" if "?" in path else "?") + request.query
        self._call: UpstreamRequest | None = UpstreamRequest(target.dialect, path, data, translation.headers)
        self._reply_headers = upstream.reply_headers if same else ()

    def open(self, stream: bool) -> None:
        """Reads up to a stream's first content, or to the end of a whole reply. Raises if the client can't have it."""
        call, self._call = self._call, None
        assert call is not None
        self._watch = watch = self._recovery.watch(self) if self._recovery else None
        try:
            self._response = watch.open(self._client, call) if watch else self._client.open(call)
            self.headers = self._client.pass_headers(self._response.headers, self._reply_headers)
            self._heard = monotonic()
        except GatewayError as error:
            self._end(error)
        while not self.ended and not (stream and self.decoder.started):
            self.read(self._deadlines.idle)
        if self.error and not (stream and self._has_content()):
            raise self.error

    def read(self, wait: float) -> None:
        """Waits at most this long for more of the reply."""
        assert self._response is not None
        decoder, watch, now = self.decoder, self._watch, monotonic()
        silence = (
            min(self._deadlines.idle, USAGE_WAIT) if decoder.stop and not decoder.overran else self._deadlines.idle
        )
        left = self._heard + silence - now
        idle = decoder.started or left <= self.began + self._deadlines.first_output - now
        if not idle:
            left = self.began + self._deadlines.first_output - now
        try:
            if left <= 0 and not idle:
                raise self._client.timed_out(idle)
            # Time spent writing to a slow client is not the provider's silence, so there is always one more look.
            wait = min(wait, watch.step) if watch else wait
            with self._client.cancel_scope:
                most = max(min(wait, left), 0.001)
                data = watch.read(self._response, most) if watch else self._response.read(most)
                if data and self._size % READ_BYTES + len(data) >= READ_BYTES:
                    self._gave_way = give_way_if_due(self._gave_way)
            if data:
                self._size += len(data)
                self._client.check_length(self._size, now - self.began)
                stopped, length = decoder.stop, decoder.output_length
                self.reader.feed(data)
                if watch:
                    watch.note_data(len(data))
                if decoder.output_length > length + LARGE:  # writing one huge event takes as long as reading it
                    give_way()
                # Keep-alives after the stop reason don't prolong the wait.
                if not (stopped and decoder.stop) or decoder.output_length > length:
                    self._heard = monotonic()
                elif left <= 0 and not decoder.done:
                    raise self._client.timed_out(idle)
            elif data is None and left <= wait:
                if watch:
                    watch.check(is_timed_out=True)
                raise self._client.timed_out(idle)
            if data == b"" or decoder.done:
                self._end(None)
            elif watch:
                watch.check()
        except GatewayError as fault:
            error = self.reader.explain_cut(fault) if fault.code == "upstream_cut" else fault
            lost_only_the_tail = (
                decoder.stop and not decoder.overran and error.code in ("upstream_cut", "upstream_timeout")
            )
            self._end(None if lost_only_the_tail else error)
        if self.first_content is None and decoder.started:
            self.first_content = monotonic()

    def take_events(self, finish: Finish | None = None) -> list[Event]:
        events = self.decoder.events[:]
        self.decoder.events.clear()
        if finish:
            events.append(finish)
        for event_filter in self._filters:
            events = event_filter(events)
        return events

    def take_frames(self) -> list[bytes]:
        """The frames of a reply that passes through, as far as they are safe to send."""
        frames, self.reader.frames = self.reader.frames, []
        # Half a call in markup must not become text that another call goes on from.
        is_last = self.error is not None and not self._recovery
        return self._repair.feed(frames, is_last) if self._repair else frames

    def last_frames(self) -> list[bytes]:
        """The ending of a stream that passes through, once all its other frames have been taken."""
        frames = self.reader.last_frames
        return self._repair.finish(frames) if self._repair else frames

    def document(self) -> bytes | None:
        """All of an unstreamed reply that passes through."""
        document, is_cut = self.reader.document, self.stop in ("length", "content_filter")
        return self._repair.repair_document(document, is_cut) if self._repair and document else document

    def close(self) -> None:
        answer, watch = self._response, self._watch
        self._response = self._watch = None
        if watch:
            watch.finish()
        if answer:
            answer.close(expect_end=self.stop is not None)

    def _has_content(self) -> bool:
        """Whether content came before the error. The client then gets both, however the network split them."""
        gone = isinstance(self.error, Cancelled)
        return self.decoder.started and self.reader.document is None and not gone

    def _end(self, error: GatewayError | None) -> None:
        if error is None:
            try:
                self.stop = self.reader.finish()
            except GatewayError as improper:
                error = improper
        if error and error.details is not None:  # the provider's own error
            error.headers = self.headers | error.headers  # one inside a 200 gets that reply's rate limits
            error.status = final_status(error, self._user_agent, self.target.dialect)
        self.ended, self.error = True, error and self._client.sanitize_error(error)
        self.close()
