"""What goes into the relay: who sent a request, and what it asks for."""

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from gateway.access.caller import Caller
from gateway.dialects.dialect import RequestDialect
from gateway.dialects.identifiers import new_id
from gateway.neutral.degradations import Degradations
from gateway.neutral.parts import Json
from gateway.neutral.request import Request
from gateway.neutral.target import Target
from gateway.relay.body import Body

if TYPE_CHECKING:
    from gateway.providers.agents.run_options import RunOptions
    from gateway.relay.operations.base import Operation
    from gateway.relay.recovery.calls import Calls
    from gateway.relay.recovery.continuation import Continuation


@dataclass(frozen=True, slots=True)
class RequestSource:
    """Who sent a request, and how it came in. All of it is known before the body is read."""

    caller: Caller
    #: The User-Agent, or the part of the gateway that asks.
    client: str
    #: What the record calls the request's form: a dialect's name, `embeddings` or `neutral`.
    form: str
    #: The endpoint's name, which is empty for the root.
    endpoint: str = ""
    #: The request's place in a trace, as the W3C headers in their WSGI spelling.
    trace: Mapping[str, str] = field(default_factory=dict)
    id: str = field(default_factory=lambda: new_id("req_"))
    started_at: float = field(default_factory=time.time)
    #: Those of the client's headers that some provider's `forward_headers` ask for, by lower-case name.
    headers: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True, slots=True)
class RelayRequest:
    """A request with a checked envelope. A stage that changes it passes on a copy, made with `dataclasses.replace`."""

    operation: "type[Operation]"
    dialect: RequestDialect
    body: Body
    model: str
    stream: bool
    caller: Caller
    #: The client's headers and query that go on to a provider of the same dialect.
    headers: Mapping[str, str] = field(default_factory=dict)
    query: str = ""
    #: For a method other than the dialect's usual one: its path at a provider of the same dialect, and the edit
    #: that makes an ordinary request do its work at any other.
    path: str | None = None
    adapt: Callable[[Request, Degradations], None] | None = None
    #: Edits the body, still in the client's dialect, for each target that it is tried at. It returns whether the reply
    #: must be read as events.
    prepare: Callable[[Json, Target, Degradations], bool] | None = None
    #: Whether `prepare` does the same to a body that lacks old turns and ordinary tools, so that the memo can be used.
    prepares_by_steps: bool = False
    #: Applies the request's context edits to its body, for a target that lacks them and takes over from one that has.
    edit_context: Callable[[Json, Degradations], None] | None = None
    #: For a later round of an answer, the tokens that the earlier ones have left of its output limit.
    output_left: int | None = None
    #: The client's own name for this conversation.
    session: str | None = None
    #: The caller's own provider credentials, as headers, if it sent the gateway's key apart from them.
    credentials: Mapping[str, str] = field(default_factory=dict)
    #: Its options and its session, if an installed agent answers it.
    run_options: "RunOptions | None" = None
    #: Seconds for which a provider may be silent, where that is less than the provider's own setting.
    max_silence: float = math.inf
    #: False for a request that could not be replayed from its payload.
    keeps_payload: bool = True
    #: The client's `Cache-Control`. None for the gateway's own requests, which the response cache leaves alone.
    cache_control: str | None = None
    #: The calls that it is one of, if its answer is recovered when it breaks.
    recovery: "Calls | None" = None
    #: Adds a broken answer's text to the body for each target, if the request is to finish that answer.
    continuation: "Continuation | None" = None
