"""What comes out of the relay: a reply as a stream of batches. An unstreamed reply is a stream of one batch."""

from collections.abc import Callable, Mapping, Sequence

from msgspec import Struct
from msgspec.structs import replace

from gateway.dialects.context_management import ContextReport
from gateway.neutral.degradations import Degradations
from gateway.neutral.errors import GatewayError
from gateway.neutral.events import Event
from gateway.neutral.target import Target
from gateway.neutral.usage import Usage


class ReplyHead(Struct, frozen=True):
    """What is known once a target has begun to answer. There is no `target` if no model wrote the reply."""

    target: Target | None
    degradations: Degradations
    #: Further headers for the client.
    headers: Mapping[str, str] = {}
    #: Gives the prompt's tokens, counted or estimated, for a dialect whose stream opens with them.
    opening_usage: Callable[[], Usage] = Usage
    #: What the gateway did about the request's history, if the reply has to tell.
    context_report: ContextReport | None = None


class ReplyEnd(Struct, frozen=True):
    """The proper ending of a reply, in one of three forms."""

    #: The last events of a converted reply. `Finish` is the very last.
    events: Sequence[Event] = ()
    #: The last frames of a stream that passes through, and whether the provider sent its closing mark.
    frames: Sequence[bytes] | None = None
    has_closing_mark: bool = False
    #: All of an unstreamed reply that is already in the client's form.
    document: bytes | None = None


class StreamBatch(Struct, gc=False):
    """What one read from the provider gave: events if the reply is converted, else frames. Silence gives neither."""

    events: Sequence[Event] = ()
    frames: Sequence[bytes] = ()
    end: ReplyEnd | None = None


class ReplyStream(Struct, frozen=True):
    """A reply that has been routed and admitted, but not yet asked for.

    Its consumer calls `open`, then `read` until a batch has an `end`, and in every case `close`, exactly once. A stage
    replaces only the functions that it cares about, so one that leaves `read` alone costs nothing for each delta.
    """

    #: Waits until a target has begun to answer. Raises GatewayError if none does.
    open: Callable[[], ReplyHead]
    #: Waits at most so many seconds for the next batch. Raises GatewayError if the reply breaks off.
    read: Callable[[float], StreamBatch]
    #: Ends the request with this error, or with None as a success, and writes its record. The consumer calls it after
    #: it has encoded the ending and before it sends that, so a client never sees an ending that has no record.
    close: Callable[[GatewayError | None], None]

    def after_close(self, callback: Callable[[GatewayError | None], None]) -> "ReplyStream":
        """The same stream, with a function that is called once the later stages have closed."""
        inner = self.close

        def close(error: GatewayError | None) -> None:
            try:
                inner(error)
            finally:
                callback(error)

        return replace(self, close=close)
