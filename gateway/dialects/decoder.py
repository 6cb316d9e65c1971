"""What every dialect's reply decoder shares: the order of events, and the judgement of how a reply ended."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, Literal

from gateway.dialects.calls import Call, CallQueue
from gateway.dialects.errors import read_error
from gateway.dialects.repair.tools import OfferedTools
from gateway.dialects.stop_reasons import Failure, StopReasons
from gateway.neutral.billing import BillingDetails
from gateway.neutral.degradations import Degradations
from gateway.neutral.errors import UNKNOWN_STOP_REASON, GatewayError, bad_reply, malformed_output
from gateway.neutral.events import Event, ReasoningDelta, ReasoningEnd, RefusalDelta, StopReason, TextDelta
from gateway.neutral.parts import Json, Reasoning
from gateway.neutral.usage import Iteration, Usage
from gateway.text import msg

SAMPLE_LENGTH = 4096
MAX_TOKEN_COUNT = 10**12


class Decoder(ABC):
    """Turns one provider reply into `events`. A subclass reads its dialect's shapes and calls the `add_` methods.

    It raises GatewayError for an error in the reply. With `passing`, the reply goes to the client as it came, so
    only its usage and its ending matter, and what could not be converted is no fault.
    """

    # With a subclass's own, these are too many for Python's compact objects, and each open stream would pay 1 KiB.
    __slots__ = (
        "_calls", "_degradations", "_failure", "_has_text", "_issuer", "_thought", "_trailing_state", "billing",
        "done", "events", "in_text", "iterations", "model", "opening_usage", "output_length", "output_sample",
        "overran", "passing", "started", "stop", "stop_sequence", "usage", "writing",
    )  # fmt: skip

    #: The stream frames that tell a whole reply, for a dialect whose replies hold more than events can.
    unfold: ClassVar[Callable[[Json], list[bytes]] | None] = None

    def __init__(self, issuer: str, degradations: Degradations, passing: bool = False) -> None:
        self.passing = passing
        self.events: list[Event] = []
        #: Whether any content has come. Until then the request can still fail over.
        self.started = False
        #: Set once the provider has said why it stopped. Only usage and a closing mark should follow.
        self.stop: StopReason | None = None
        self.stop_sequence: str | None = None
        #: Whether output went on after a stop reason. Such a provider's stop reason does not show that all has come.
        self.overran = False
        #: Whether the stream's closing mark has come.
        self.done = False
        self.model: str | None = None
        self.usage: Usage | None = None
        #: What a stream had reported before its first output. The reader sets it.
        self.opening_usage: Usage | None = None
        #: The parts of `usage`, if the provider lists them.
        self.iterations: list[Iteration] = []
        #: What else the reply says about its bill.
        self.billing = BillingDetails()
        #: The length and the beginning of the output, for an estimate if usage never comes.
        self.output_length = 0
        #: Set by each piece of text. The reader clears it, to learn whether a frame held one.
        self.in_text = False
        #: The kind of the latest output.
        self.writing: Literal["text", "reasoning", "call"] = "text"
        self.output_sample = ""
        self._issuer = issuer
        self._degradations = degradations
        self._calls = CallQueue(self.events)
        self._thought: list[str] = []
        self._trailing_state: list[ReasoningEnd] = []
        self._has_text = False
        #: The error that the stop reason stands for. It waits for the reply's end, so that the usage is still read.
        self._failure: GatewayError | None = None

    @abstractmethod
    def decode_event(self, event: Json) -> None:
        """Reads the data of one stream event."""

    @abstractmethod
    def decode_reply(self, reply: Json) -> None:
        """Reads an unstreamed reply."""

    @abstractmethod
    def plain_texts(self, frames: Iterable[bytes]) -> list[str]:
        """Reads the frames that only go on with the text, up to the first other one, and gives the text of each."""

    def fit_calls(self, tools: OfferedTools) -> None:
        """Has each call that becomes events fitted to these tools."""
        self._calls.tools = tools

    def is_offered(self, name: str) -> bool:
        """Whether the tools that calls are fitted to have one of exactly this name."""
        return self._calls.tools is not None and self._calls.tools.find(name) == name

    def decode_done(self) -> None:
        """Reads `[DONE]`, which some providers send in any dialect."""
        self.done = True

    def decode_error(self, value: Json) -> GatewayError:
        """Reads an event or a reply that has an `error`. What it says of the usage still counts."""
        return read_error(value)

    def reasoning_state(self) -> Json | None:
        """The state of a thought that other output has just ended, for a dialect that does not mark the end."""
        return None

    def amend_ending(self, frames: list[bytes]) -> list[bytes]:
        """The last frames of a finished stream that passes through, corrected if a later one overruled their reason."""
        return frames

    def finish(self) -> StopReason:
        """Closes what is open and says why the reply stopped, or raises if it did not end properly."""
        if self._failure:
            raise self._failure
        if self.stop is None:
            raise bad_reply(msg("reply_ended_early") if self.started else msg("reply_empty"))
        self.end_reasoning(self.reasoning_state())
        self._calls.flush(out_of_tokens=self.stop in ("length", "content_filter"))
        if self._calls.count:
            self.events += self._trailing_state
        if self.stop in ("length", "content_filter"):
            return self.stop
        if self._calls.malformed:
            name = self._calls.malformed
            raise malformed_output(f'sent arguments that are not a JSON object for the tool call "{name}".')
        awaited = self._calls.count - (0 if self.stop == "tool_use" else self._calls.scripted)
        return "length" if self._calls.cut else "tool_use" if awaited else "end"

    def add_text(self, text: str) -> None:
        if text:
            self._measure(text)
            self.in_text, self.writing = True, "text"
            if not self.passing:
                self._has_text = True
                self.add(TextDelta(text))

    def read_text_run(self, frames: list[bytes], start: int) -> int:
        """A fast path for the frames from `start` that only go on with the text. Returns how many it took."""
        if self.stop or self.done or self._thought or self._calls.waiting or self._trailing_state:
            return 0
        texts = self.plain_texts(map(frames.__getitem__, range(start, len(frames))) if start else frames)
        self._measure("".join(texts))
        if not self.passing:
            self.events += map(TextDelta, filter(None, texts))
        return len(texts)

    def add_refusal(self, text: str) -> None:
        if text:
            self._measure(text)
            self.add(RefusalDelta(text))

    def add_reasoning(self, text: str) -> None:
        if text:
            self._measure(text)
            self.writing = "reasoning"
            if not self.passing:
                self._thought.append(text)
                self._emit(ReasoningDelta(text))

    def end_reasoning(self, state: Json | None) -> None:
        """Ends a thought, which may have been all state and no text."""
        if self.passing or not (self._thought or state):
            self.started = self.started or bool(state)
            return
        end = ReasoningEnd(Reasoning("".join(self._thought), self._issuer, state))
        self.started = True
        if self._has_text and not self._thought:
            # Clients take a reply's last block for its answer, and only a tool loop needs this state back.
            self._trailing_state.append(end)
        else:
            self._thought = []
            self._emit(end)

    def add_call(self, call_id: str, name: str, scripted: bool = False) -> Call:
        """Opens a tool call. An empty id gets a new one."""
        if not isinstance(call_id, str) or not isinstance(name, str):
            raise TypeError("a tool call's id and name must be strings")
        call, self.writing = Call(call_id, name, scripted), "call"
        self.add(call)
        return call

    def add_arguments(self, call: Call, fragment: str) -> None:
        if fragment:
            self._measure("" if call.scripted else fragment)
            self.writing = "call"
            if not self.passing:
                self._calls.extend(call, fragment)

    def add(self, item: Event | Call) -> None:
        """Adds output other than reasoning, which ends any thought under way."""
        self.started = True
        if not self.passing:
            if self._thought:
                self.end_reasoning(self.reasoning_state())
            self._emit(item)

    def skip(self, what: str) -> None:
        """Notes output that has no neutral form, such as the record of a tool that the provider ran."""
        self.started = True
        if not self.passing:
            self._degradations.drop(f"reply.{what}")

    def set_stop(self, reason: object, known: StopReasons, explanation: object = None) -> None:
        """Maps the provider's stop reason. One that is not known is never converted into a clean stop."""
        code = str(reason)
        meaning = known.get(code.lower())
        if isinstance(meaning, str):
            self.stop = meaning
            return
        why = f'stopped for the reason "{code}".'
        if meaning is Failure.PROVIDER:
            raise bad_reply(why)
        self.stop = "end"
        if meaning is Failure.OUTPUT:
            self._failure = malformed_output(why)
        elif meaning is Failure.ACCOUNT or (meaning is Failure.REQUEST and not self.passing):
            self._failure = read_error({"message": f"{why} {explanation or ''}", "code": code})
        elif not self.passing:
            self._failure = GatewayError(502, why, code=UNKNOWN_STOP_REASON)

    def _emit(self, item: Event | Call) -> None:
        if self._trailing_state:
            held, self._trailing_state = self._trailing_state, []
            for end in held:
                self._calls.add(end)
        if self._calls.waiting or isinstance(item, Call):
            self._calls.add(item)
        else:
            self.events.append(item)

    def _measure(self, text: str) -> None:
        if type(text) is not str:
            raise TypeError("output must be a string")
        self.started = True
        if self.stop and text:
            self.overran = True
        if self.output_length < SAMPLE_LENGTH:
            self.output_sample += text[: SAMPLE_LENGTH - self.output_length]
        self.output_length += len(text)


def count(source: Any, *path: str) -> int:
    """The token count at this path in a usage object, or 0 if there is no sensible one."""
    for name in path:
        if not isinstance(source, dict) or name not in source:
            return 0
        source = source[name]
    return int(source) if isinstance(source, (int, float)) and 0 < source < MAX_TOKEN_COUNT else 0
