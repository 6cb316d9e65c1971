"""The two halves of a dialect. Any client half works with any provider half, through neutral values alone."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from gateway.dialects.decoder import Decoder
from gateway.dialects.envelope import Envelope
from gateway.dialects.identifiers import IdentifierRules
from gateway.dialects.reader import Framing
from gateway.dialects.references import IdChanges, Reference
from gateway.dialects.search import SearchForm
from gateway.dialects.sse import FrameReader
from gateway.dialects.writer import Writer
from gateway.neutral.degradations import Degradations
from gateway.neutral.errors import GatewayError
from gateway.neutral.parts import Json
from gateway.neutral.request import Request
from gateway.neutral.target import Target, Traits


@dataclass(frozen=True)
class ModelPage:
    """A page of a model list: names with their traits, and where the page lies in the whole."""

    models: Sequence[tuple[str, Traits]]
    offset: int
    total: int
    backwards: bool = False

    @property
    def has_more(self) -> bool:
        return self.offset > 0 if self.backwards else self.offset + len(self.models) < self.total


@dataclass(frozen=True)
class ClientCounting:
    """How a client asks for a prompt's size."""

    envelope: Envelope
    #: Turns a counting request into an ordinary one.
    to_request: Callable[[Json], Json]
    reply: Callable[[int], Json]


@dataclass(frozen=True)
class ProviderCounting:
    """How a provider is asked for a prompt's size."""

    #: The method's path under a provider's base URL, for a model.
    path: Callable[[str], str]
    #: Turns an ordinary request, ready for a model, into a counting one.
    from_request: Callable[[Json, str], Json]
    #: The reply's field that holds the count.
    field: str


@dataclass(frozen=True, kw_only=True)
class RequestDialect:
    """The form of a request that enters the relay, from a client or from the gateway itself."""

    name: str
    #: Reads a body whose envelope has been checked. It records what has no neutral form, and leaves the body as it is.
    parse_request: Callable[[Json, Degradations], Request]
    #: Finds a body's references to things that a provider holds.
    references: Callable[[Json], Iterable[Reference]]
    #: The ids that a reply's tool calls may have.
    call_id: re.Pattern[str]
    #: False if clients have nowhere to carry reasoning state, so that the gateway must keep it for them.
    has_state_slot: bool = True
    #: Whether clients may keep no ids of tool calls, so that a call's id is its number within the conversation.
    numbers_calls: bool = False
    #: False for a variant that no provider takes, which is converted even for one of the same name.
    passes_through: bool = True
    counting: ClientCounting | None = None
    #: Its web search tool, for which the gateway can then stand in.
    search: SearchForm | None = None


@dataclass(frozen=True, kw_only=True)
class ClientDialect(RequestDialect):
    """The half of a dialect that faces clients: it checks their requests, and writes replies, errors and models."""

    envelope: Envelope
    writer: Callable[[Json, str], Writer]
    error_body: Callable[[GatewayError], Json]
    model_entry: Callable[[str, Traits], Json]
    model_list: Callable[[ModelPage], Json]
    #: The client's headers and query fields that go on to a provider of the same dialect.
    request_headers: Sequence[str] = ()
    query_fields: Sequence[str] = ()


@dataclass(frozen=True, kw_only=True)
class ProviderDialect:
    """The half of a dialect that faces providers: it builds their requests, and decodes their replies."""

    name: str
    identifiers: IdentifierRules
    #: Writes a request whose history is paired and whose identifiers fit.
    build_request: Callable[[Request, Target, Degradations], Json]
    #: Edits a body in place, built or passing through, to name the target's model and keep within its limits.
    conform_request: Callable[[Json, Target, bool, Degradations], None]
    #: The method's path under a provider's base URL, for a model, streamed or not.
    path: Callable[[str, bool], str]
    decoder: Callable[[str, Degradations, bool], Decoder]
    framing: Callable[[], Framing] = FrameReader
    #: Whether a target streams its reply to a body that was built. If not, its whole reply is sent on as a stream.
    can_stream: Callable[[Json, Target], bool] = lambda body, target: True
    #: The headers that carry a provider's key, unless its settings say otherwise.
    key_headers: Sequence[str] = ("authorization",)
    #: Headers that every request needs.
    headers: Mapping[str, str] = field(default_factory=dict)
    counting: ProviderCounting | None = None
    #: How many stop sequences its providers take, if there is a limit. The gateway supplies the rest.
    max_stops: int | None = None
    #: False if its providers refuse a stop sequence of only white space, which the gateway then supplies too.
    takes_blank_stops: bool = True
    #: Whether its builder writes a request's `openai_options`.
    takes_openai_options: bool = False
    #: If the way a tool loop began binds the thinking of its later steps: whether a body's loop forbids what it asks.
    loop_conflicts: Callable[[Json], bool] | None = None
    #: Given a request's body, makes the function that finds new ids in each event or document of its reply.
    created_ids: Callable[[Json], Callable[[Json], Iterable[str]]] = lambda body: lambda value: ()

    # The rest is for requests that pass through, so a dialect that no client speaks leaves it out.
    #: The beginnings of the provider's headers that go on to the client.
    reply_headers: tuple[str, ...] = ()
    #: Edits a body in place to remove reasoning state that the target did not issue: sealed state of other issuers,
    #: and with the flag set, all state.
    remove_state: Callable[[Json, Target, bool, Degradations], None] | None = None
    #: Whether a body has forms that a target without the trait `openai_forms` gets only by conversion.
    has_openai_forms: Callable[[Json], bool] = lambda body: False
    #: Edits a body in place to replace ids or leave them out, where the dialect has any that can be.
    change_ids: Callable[[Json, IdChanges, Degradations], None] | None = None
    #: Given a body and the path of its method, if that is not the usual one: where the target lacks that method,
    #: edits the body into an ordinary request that does its work, and says so. The reply is then converted.
    stand_in: Callable[[Json, str | None, Target, Degradations], bool] | None = None
