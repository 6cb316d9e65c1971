"""The interface of an operation."""

from abc import ABC, abstractmethod
from typing import ClassVar

from gateway.neutral.errors import GatewayError
from gateway.neutral.target import Target
from gateway.relay.context import RelayContext
from gateway.relay.request import RelayRequest
from gateway.relay.stream import ReplyEnd, ReplyHead, StreamBatch
from gateway.routing.candidates import Candidate
from gateway.usage.billing import Use


class Operation(ABC):
    """One kind of call to a provider, made for one request.

    The pipeline routes it, limits it, fails it over and records it. A subclass calls one target, and reports each call
    to `context.recorder`. If its reply is one JSON document, it only has to set `document`.
    """

    #: Whether the request is a conversation that any model could answer, so that rules, defaults and fallbacks apply.
    #: Otherwise only the model that it names will do.
    is_conversation: ClassVar[bool] = False
    #: Whether a budget holds money for as many output tokens as its body allows. For a conversation it always does.
    has_output: ClassVar[bool] = False
    #: Whether its stream holds text in the client's dialect, as a conversation's always does.
    streams_text: ClassVar[bool] = False
    #: Whether providers charge nothing for it. It then uses up no limit, and says nothing about a target's health.
    is_free: ClassVar[bool] = False

    def __init__(self, request: RelayRequest, context: RelayContext) -> None:
        self.request = request
        self.context = context
        #: The reply for the client.
        self.document = b""

    @classmethod
    def most_use(cls, request: RelayRequest, target: Target) -> Use | None:
        """The most that a request should use at a target, for a budget to hold. With None, its body is measured."""
        return None

    @abstractmethod
    def call(self, candidate: Candidate) -> ReplyHead:
        """Asks one target with one key, and returns once it has begun to answer. Raises GatewayError if it does not."""

    def read(self, wait: float) -> StreamBatch:
        """The next part of the reply of the last `call`. See `ReplyStream.read`."""
        return StreamBatch(end=ReplyEnd(document=self.document))

    def close(self, error: GatewayError | None) -> None:  # noqa: B027
        """Ends whatever is still open, and reports any call that has not been reported."""
