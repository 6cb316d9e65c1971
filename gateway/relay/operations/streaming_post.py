"""The base of operations that post to one path of a provider, and can pass its reply on as it arrives."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from time import monotonic

from gateway.neutral.errors import GatewayError
from gateway.providers.client import ProviderClient
from gateway.providers.connector import UpstreamRequest, UpstreamResponse
from gateway.relay.operations.attempt import USAGE_WAIT
from gateway.relay.operations.post import PostOperation
from gateway.relay.recorder import AttemptReport
from gateway.relay.stream import ReplyEnd, StreamBatch
from gateway.relay.yielding import READ_BYTES, give_way


class PieceReader(ABC):
    """Turns one streamed reply into the pieces that its client gets: SSE frames, or plain bytes."""

    #: Whether all the content has come, so that the reply stands even if the provider then breaks off or stays silent.
    is_complete = False

    @abstractmethod
    def feed(self, data: bytes) -> list[bytes]:
        """The pieces that may go out now. The ending is kept for `finish`. Raises GatewayError for a bad reply."""

    @abstractmethod
    def finish(self) -> list[bytes]:
        """The last pieces, once the provider has sent all. Raises GatewayError unless the reply ended properly."""

    @abstractmethod
    def bill(self, report: AttemptReport) -> None:
        """Puts the usage into the report. If that has an `error`, the reply broke off."""


class StreamingPost(PostOperation):
    """A `PostOperation` that streams the reply to its one call, if the request is a stream.

    Another target is tried until the first piece has come. With a `FrameWriter` the pieces go out as server-sent
    events. With no writer they go out as they are, under the Content-Type in `headers`.
    """

    _stream: "_OpenStream | None" = None

    @abstractmethod
    def open_reader(self, headers: Mapping[str, str], report: AttemptReport) -> PieceReader:
        """The reader of a reply that came with these headers."""

    def exchange(self, client: ProviderClient, calls: list[UpstreamRequest], report: AttemptReport) -> None:
        if not self.request.stream:
            return super().exchange(client, calls, report)
        with self.reporting_failure(client, report, []):
            response = client.open(calls[0])
            try:
                self._stream = stream = _OpenStream(
                    client, response, self.open_reader(response.headers, report), report
                )
            except BaseException:
                response.close()
                raise
        while not (stream.pieces or stream.ended):
            self._advance(stream, client.provider.deadlines.idle)
        report.first_content = monotonic()
        return None

    def read(self, wait: float) -> StreamBatch:
        if (stream := self._stream) is None:
            return super().read(wait)
        if not (stream.pieces or stream.ended):
            self._advance(stream, wait)
        pieces, stream.pieces = stream.pieces, []
        return StreamBatch(end=ReplyEnd(frames=pieces)) if stream.ended else StreamBatch(frames=pieces)

    def close(self, error: GatewayError | None) -> None:
        stream, self._stream = self._stream, None
        if stream:
            stream.response.close()
            stream.report.error = error
            stream.reader.bill(stream.report)
            self.context.recorder.add_attempt(stream.report)

    def _advance(self, stream: "_OpenStream", wait: float) -> None:
        try:
            stream.advance(wait)
        except GatewayError as error:
            self.close(stream.client.sanitize_error(error))
            raise


class _OpenStream:
    """A reply that is being read, within its provider's deadlines."""

    def __init__(
        self, client: ProviderClient, response: UpstreamResponse, reader: PieceReader, report: AttemptReport
    ) -> None:
        self.client, self.response, self.reader, self.report = client, response, reader, report
        self.pieces: list[bytes] = []
        self.ended = False
        self._heard, self._size = monotonic(), 0

    def advance(self, wait: float) -> None:
        """Waits at most this long for more of the reply."""
        try:
            data = self._read(wait)
        except GatewayError as error:
            if not (self.reader.is_complete and error.code in ("upstream_cut", "upstream_timeout")):
                raise
            data = b""
        if data:
            self._size += len(data)
            self.client.check_length(self._size, monotonic() - self.report.began)
            if not self.reader.is_complete:
                self._heard = monotonic()
            self.pieces += self.reader.feed(data)
        elif data is not None:
            self.pieces += self.reader.finish()
            self.ended = True

    def _read(self, wait: float) -> bytes | None:
        idle, is_complete = self.client.provider.deadlines.idle, self.reader.is_complete
        left = self._heard + (min(idle, USAGE_WAIT) if is_complete else idle) - monotonic()
        with self.client.cancel_scope:
            data = self.response.read(max(min(wait, left), 0.001))
            if data and self._size % READ_BYTES + len(data) >= READ_BYTES:
                give_way()
        if (data is None and left <= wait) or (is_complete and left <= 0):
            raise self.client.timed_out(idle=True)
        return data
