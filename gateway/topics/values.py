"""A topic and its messages, as they are stored and as the API shows them."""

import time
from decimal import Decimal
from itertools import groupby, takewhile
from typing import Literal

import msgspec
from msgspec import Struct, field
from msgspec.structs import asdict, replace

from gateway.dialects.identifiers import new_id
from gateway.neutral.agent_session import AgentSession
from gateway.neutral.parts import Json
from gateway.neutral.usage import Usage
from gateway.settings.agents import AgentOptions
from gateway.tools.mcp.protocol import KeptSession
from gateway.topics.broker.events import Status
from gateway.usage.record import PassedOver, Record
from gateway.usage.shares import is_incomplete

#: A user's message is `sent`, `queued` or `unanswered`. The others are an answer's.
MessageStatus = Literal["sent", "queued", "unanswered", "pending", "awaiting-approval", "success", "paused", "error"]
SourceKind = Literal["mcp_server", "knowledge_base", "web_search"]

STORED, TEMPORARY = "top_", "tmp_"
#: What each status of an answer means for its execution.
ENDINGS: dict[MessageStatus, Status] = {
    "pending": "pending",
    "awaiting-approval": "awaiting-approval",
    "success": "done",
    "paused": "aborted",
    "error": "error",
}


class Approval(Struct):
    """A tool call that needs the user's consent, and the user's decision."""

    id: str
    call_id: str
    tool: str
    arguments: str
    state: Literal["open", "approved", "denied", "cancelled"] = "open"
    reason: str | None = None


class AnswerError(Struct, frozen=True):
    """The error with which an answer ended."""

    status: int
    message: str
    code: str | None = None


class UnavailableSource(Struct, frozen=True):
    """A source of tools that the topic names, and that an answer had to do without."""

    kind: SourceKind
    #: As the topic's settings have it.
    name: str
    #: Whether it was removed or is no longer granted. Otherwise it failed, and may work next time.
    gone: bool
    message: str


class Changes(Struct, frozen=True):
    """The settings of its topic that a message replaces once its round begins. None leaves one as it is."""

    models: list[str] | None = None
    system: str | None = None
    max_tokens: int | None = None
    agent: AgentOptions | None = None


class TopicMessage(Struct, kw_only=True):
    """One message of a topic. An answer's `parts` hold all of its steps, with each result after its call."""

    id: str = field(default_factory=lambda: new_id("msg_"))
    #: Its place in the order of the topic's messages. One that is queued moves behind the answers that pass it.
    number: int
    parent_id: str | None
    role: Literal["user", "assistant"]
    status: MessageStatus
    created_at: float = field(default_factory=time.time)
    parts: list[Json] = []
    citations: list[Json] = []
    unavailable: list[UnavailableSource] = []
    translations: dict[str, str] = {}
    #: What its sender chose, so that sending it again adds nothing.
    idempotency_key: str | None = None
    #: The model that was asked for, and the `provider:model` that answered last.
    model: str | None = None
    target: str | None = None
    stop_reason: str | None = None
    error: AnswerError | None = None
    approvals: list[Approval] = []
    usage: Usage = Usage()
    cost: Decimal | None = None
    #: Whether `cost` lacks a part that has no known price.
    cost_partial: bool = False
    first_token_ms: float | None = None
    duration_ms: float = 0
    #: The record of each call to the model.
    request_ids: list[str] = []
    #: The record of each web search.
    search_ids: list[str] = []
    degradations: list[str] = []
    #: The targets that its latest call passed over.
    passed_over: list[PassedOver] = []
    #: Where an installed agent keeps this answer, if one gave it.
    agent_session: AgentSession | None = None
    #: By the name of their server.
    mcp_sessions: dict[str, KeptSession] = {}
    #: The position in its turn's log up to which `parts` are complete.
    position: int = 0
    #: What a queued message came with: the models that are to answer it in place of the topic's, and its changes.
    models: list[str] = []
    changes: Changes = Changes()

    @property
    def text(self) -> str:
        """The message's text. What was said before a tool call and after it are separate paragraphs."""
        runs = groupby(self.parts, lambda part: part["type"] in ("tool_call", "tool_result"))
        steps = ["".join([part["text"] for part in run if part["type"] == "text"]) for _, run in runs]
        return "\n\n".join(filter(None, steps))

    @property
    def files(self) -> list[Json]:
        """Its file parts in order, with those inside its tools' results."""
        return [one for part in self.parts for one in part.get("parts", [part]) if one["type"] == "file"]

    @property
    def decided(self) -> bool:
        """Whether it stopped for approvals, all of which are now decided."""
        return self.status == "awaiting-approval" and all(one.state != "open" for one in self.approvals)

    def add_call(self, record: Record) -> None:
        """Adds a call's usage and cost. The cost is unknown if that of any call which used tokens is."""
        usage = Usage.of(record)
        if not self.request_ids:
            self.cost = record.cost
        elif usage.total_tokens:
            self.cost = None if self.cost is None or record.cost is None else self.cost + record.cost
        self.cost_partial |= any(map(is_incomplete, record.charges))
        self.usage += usage
        self.request_ids.append(record.id)
        self.target = f"{record.provider}:{record.model}" if record.provider else self.target
        self.degradations = list(dict.fromkeys([*self.degradations, *record.degradations]))
        self.passed_over = record.passed_over

    def add_search(self, record: Record) -> None:
        """Adds the cost of a search that the model asked for: of the web, or of knowledge bases by an embedding."""
        self.search_ids.append(record.id)
        self.cost_partial |= any(map(is_incomplete, record.charges))
        if self.cost is not None and record.cost is not None:
            self.cost += record.cost

    def stop(self, status: MessageStatus, error: AnswerError | None = None) -> None:
        self.status, self.error = status, error
        for approval in self.approvals:
            if approval.state == "open":
                approval.state = "cancelled"


class Topic(Struct, kw_only=True):
    """A conversation that the gateway stores and runs: its settings, its status and its latest turn."""

    id: str
    key: str
    title: str = ""
    #: Whether its title is final: a person gave it, or the background model has been asked.
    titled: bool = False
    system: str = ""
    models: list[str] = field(default_factory=lambda: ["default"])
    #: What `Request.sampling` takes.
    sampling: dict[str, int | float] = {}
    max_tokens: int | None = None
    reasoning_effort: str | None = None
    mcp_servers: list[str] = []
    #: The ids of the bases that its models may search.
    knowledge_bases: list[str] = []
    web_search: bool = False
    channels: list[str] = []
    #: The options of a topic that was begun as a session.
    agent: AgentOptions | None = None
    on_disconnect: Literal["continue", "abort"] = "continue"
    status: Status | Literal["idle"] = "idle"
    created_at: float = field(default_factory=time.time)
    updated_at: float = field(default_factory=time.time)
    completed_at: float | None = None
    #: The message that the next one follows.
    head_id: str | None = None
    message_count: int = 0
    #: The latest turn, its latest answers, and the messages that wait for it.
    turn_id: str | None = None
    answers: list[str] = []
    queue: list[str] = []

    @property
    def temporary(self) -> bool:
        return self.id.startswith(TEMPORARY)

    @property
    def busy(self) -> bool:
        return self.status in ("pending", "streaming", "awaiting-approval")

    def take(self, changes: Changes) -> None:
        for name, value in asdict(changes).items():
            if value is not None:
                setattr(self, name, value)

    def begin_queued(self, queue: list[TopicMessage]) -> list[TopicMessage]:
        """Adds answers for the leading queued messages that have the same settings. The rest stay queued."""
        self.take(queue[0].changes)
        models = queue[0].models or self.models

        def asks_the_same(message: TopicMessage) -> bool:
            (then := replace(self)).take(message.changes)
            return then == self and (message.models or self.models) == models

        now = list(takewhile(asks_the_same, queue))
        for message in now:
            message.status = "sent"
        answers, later = self.add_answers(now[-1].id, models), queue[len(now) :]
        for message in later:
            self.message_count += 1
            message.number, message.parent_id, self.head_id = self.message_count, self.head_id, message.id
        self.queue = [message.id for message in later]
        return answers

    def add_question(
        self, parts: list[Json], status: MessageStatus, idempotency_key: str | None = None
    ) -> TopicMessage:
        """Adds a user's message after the head, and makes it the head."""
        self.message_count += 1
        message = TopicMessage(
            number=self.message_count, parent_id=self.head_id, role="user", status=status, parts=parts
        )
        message.idempotency_key, self.head_id = idempotency_key, message.id
        return message

    def add_answers(self, parent_id: str | None, models: list[str]) -> list[TopicMessage]:
        """Adds one pending answer for each model, as siblings. The first becomes the head."""
        answers = [
            TopicMessage(number=number, parent_id=parent_id, role="assistant", status="pending", model=model)
            for number, model in enumerate(models, self.message_count + 1)
        ]
        self.message_count += len(answers)
        self.answers, self.head_id = [answer.id for answer in answers], answers[0].id
        return answers


_INNER = ("key", "titled")


def topic_view(topic: Topic) -> Json:
    view = {name: value for name, value in msgspec.structs.asdict(topic).items() if name not in _INNER}
    return view | {"temporary": topic.temporary}


def message_view(message: TopicMessage, files: bool = False) -> Json:
    view = msgspec.structs.asdict(message)
    del view["position"], view["models"], view["changes"], view["mcp_sessions"]
    return view | {"text": message.text, "parts": [_part_view(part, files) for part in message.parts]}


def _part_view(part: Json, files: bool) -> Json:
    """Shows a part without its reasoning state. Without `files`, a file's size stands for its content."""
    if part["type"] == "reasoning":
        return {"type": "reasoning", "text": part["text"]}
    if part["type"] == "tool_result":
        return part | {"parts": [_part_view(inner, files) for inner in part["parts"]]}
    if "data" in part and not files:
        size = len(part["data"].rstrip("=")) * 3 // 4
        return {name: value for name, value in part.items() if name not in ("data", "text")} | {"bytes": size}
    return part
