"""What the stages share while they handle one request."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Protocol

from gateway.neutral.errors import GatewayError
from gateway.neutral.tags import Tags
from gateway.providers.cancellation import CancelScope
from gateway.relay.allowance import Allowance
from gateway.relay.ownership import Claims
from gateway.relay.recorder import UsageRecorder
from gateway.relay.request import RelayRequest, RequestSource
from gateway.relay.services import Services
from gateway.relay.stream import ReplyStream
from gateway.routing.plan import Plan
from gateway.routing.route_input import RouteInput
from gateway.settings.document import Settings
from gateway.usage.payloads.capture import Capture
from gateway.usage.record import Purpose

if TYPE_CHECKING:
    from gateway.guard.masking import Guard
    from gateway.relay.operations.base import Operation
    from gateway.relay.queueing.gate import ProviderGate


class ReplyCopy(Protocol):
    """Receives a copy of what a client is sent."""

    def add(self, data: bytes) -> None:
        """Takes the reply's next bytes."""

    def finish(self, refusal: GatewayError | None = None) -> None:
        """Is called once the reply is complete, or with the error that goes out in its place."""


class RelayContext:
    """The state of one request in the relay. Making one opens the request's record.

    A request that is `free`, as a token count is, leaves a record only if its key is refused.
    """

    #: What routing knows of the request, and the targets that may serve it. The routing stage sets both, later stages
    #: may narrow the plan, and both are deleted once a target has begun to answer.
    route_input: RouteInput
    plan: Plan
    #: The secrets that the calls for a client's own request have held, once the secret guard has seen one.
    guard: "Guard | None" = None
    #: What holds its calls to their providers' own limits, while it is at providers that have some.
    gate: "ProviderGate | None" = None
    #: What the failover runs in place of the request's operation, and which runs that in turn.
    operation_wrapper: "type[Operation] | None" = None

    def __init__(
        self,
        source: RequestSource,
        settings: Settings,
        services: Services,
        cancel_scope: CancelScope | None = None,
        free: bool = False,
        recorder: UsageRecorder | None = None,
    ) -> None:
        self.source = source
        self.settings = settings
        self.services = services
        self.cancel_scope = cancel_scope or CancelScope()
        self.recorder = recorder or UsageRecorder(source, services.record_writer, services.monitor, free)
        #: The request for which a stage made this one, if it is a subrequest.
        self.parent: RelayContext | None = None
        #: What it holds of its key's limits, if the key has any. A subrequest shares its parent's.
        self.allowance: Allowance | None = None
        #: The ids that the request refers to.
        self.claims = Claims()
        #: A stage that reads or changes the reply sets this, which turns pass-through off. A request that asks for
        #: more than events can hold is then refused.
        self.needs_events = False
        #: A test of what a model can see turns this off, so that the model gets its images, and its refusal stands.
        self.supplies_vision = True
        #: Whether nothing that the conversation says may reach the store, as in a temporary topic.
        self.is_temporary = False
        #: Where the calls to providers, and the client's reply, are copied if payloads are kept.
        self.capture: Capture | None = None
        self.reply_copy: ReplyCopy | None = None
        #: The id under which the client can continue the reply, if it has one. It is set before the stream is closed.
        self.response_id = ""

    @property
    def root(self) -> "RelayContext":
        """The context of the client's own request."""
        return self.parent.root if self.parent else self

    def add_tags(self, tags: Tags) -> None:
        """Adds tags to the caller and the record, below those that they have. Do it before the request is made."""
        if tags:
            self.source = replace(self.source, caller=self.source.caller.tagged(tags))
            self.recorder.note_source(self.source)

    def known_keys(self) -> list[str]:
        """Returns the owner's and the providers' keys, which no tag may hold."""
        return self.services.known_keys.recent(self.settings)

    def child(self, purpose: Purpose) -> "RelayContext":
        """The context for a subrequest, whose attempts and charges go onto this one's record when it ends."""
        recorder = self.recorder.child(purpose)
        child = RelayContext(self.source, self.settings, self.services, self.cancel_scope, recorder=recorder)
        child.parent, child.allowance = self, self.allowance
        return child


def route_input_of(request: RelayRequest, context: RelayContext) -> RouteInput:
    """What routing may know of a request. One that a stage has made or changed is still of the same conversation."""
    caller, body = request.caller, request.body
    route_input = RouteInput(
        request.model,
        request.dialect,
        body,
        caller.name,
        context.source.endpoint,
        request.session,
        caller.models,
        caller.id,
    )
    if conversation := context.recorder.record.conversation:
        route_input.conversation = conversation
    return route_input


#: The rest of the pipeline, as a stage sees it.
Handler = Callable[[RelayRequest, RelayContext], ReplyStream]
#: One step of the pipeline. It refuses a request by raising GatewayError, and must not wait for a provider.
Stage = Callable[[RelayRequest, RelayContext, Handler], ReplyStream]
