"""Notices that a provider has been silent for far longer than it usually is."""

import math
from time import monotonic
from typing import TYPE_CHECKING, Any

from gateway.dialects.references import objects_in
from gateway.neutral.errors import GatewayError
from gateway.providers.client import ProviderClient
from gateway.providers.connector import UpstreamRequest, UpstreamResponse
from gateway.relay.operations.attempt import Attempt
from gateway.relay.recovery.gaps import GapHistory, Phase, history_of
from gateway.text import msg

if TYPE_CHECKING:
    from gateway.relay.recovery.calls import Calls

STALLED = "upstream_stalled"
#: A stall may be the request's doing, as with a hard question. Each multiplies the limit of its later attempts.
_PATIENCE = 2
#: A target that sends a call in this many reads does not keep its calls back.
_STREAMED_CALL_READS = 8
#: So many bytes with no whole event are part of a large one, and no keep-alive.
_LARGE_PIECE = 1024
_UNMARKED_BLOCKS = ("chat", "gemini")
_PINGS = ("ping", "keepalive", "keep_alive", "response.in_progress", "response.queued")


class StallWatch:
    """Times one attempt's silences. Only the time that is spent waiting for the provider counts.

    Inside text, a silence lasts until the next content. Elsewhere the model may be at work unseen, so a provider's
    keep-alive ends a silence too, until `first_output_timeout` has passed with nothing else.
    """

    #: Each wait is at most this long, and counts for no more. A worker that was busy thus adds little to a silence.
    step = 1.0

    def __init__(self, attempt: Attempt, calls: "Calls", prompt_bytes: int) -> None:
        self._attempt = attempt
        self._calls = calls
        self._may_think = bool(calls.asks_to_think or attempt.target.traits.reasoning)
        self._size_class = prompt_bytes.bit_length() // 2  # a longer prompt takes longer to read
        self._phase: Phase = "start"
        #: The seconds since anything came, and since anything but a keep-alive came.
        self._silent = self._without_content = 0.0
        self._longest: dict[Phase, float] = {}
        self._call_reads = 0
        #: The output's length after the last read, and before the last event of this read that was no keep-alive.
        self._length = 0
        self._length_before_event: int | None = None
        self._saw_ping = False
        #: The silence before which nothing is asked again, once there proved to be no alternative.
        self._spared_until = 0.0
        self._observer, attempt.reader.observer = attempt.reader.observer, self._observe

    def open(self, client: ProviderClient, call: UpstreamRequest) -> UpstreamResponse:
        """Sends the call. The wait for its headers is a silence like any other before the first content."""
        began, limit, usual = monotonic(), self._limit(), client.max_silence
        if limit < usual and self._calls.has_alternative(self._attempt):
            client.max_silence = limit
        try:
            response = client.open(call)
        except GatewayError as error:
            if error.code == "upstream_timeout" and client.max_silence < usual and monotonic() - began >= limit:
                self._note_stall()
            raise
        finally:
            client.max_silence = usual
        self._silent = self._without_content = monotonic() - began
        self._end_silence()
        return response

    def read(self, response: UpstreamResponse, wait: float) -> bytes | None:
        """Reads from the response, and counts the wait."""
        began = monotonic()
        data = response.read(wait)
        waited = min(monotonic() - began, wait)
        self._silent += waited
        self._without_content += waited
        return data

    def note_data(self, size: int) -> None:
        """Is called once the reader has been fed so many bytes."""
        decoder, before = self._attempt.decoder, self._length_before_event
        has_output = decoder.output_length > (self._length if before is None else before)
        has_content = has_output or before is not None or (size >= _LARGE_PIECE and not self._saw_ping)
        if has_content or self._phase != "text":
            self._end_silence()
        if has_content:
            self._without_content = self._spared_until = 0
        if has_output:
            self._phase = self._phase_in(decoder.writing)
            self._call_reads += decoder.writing == "call"
        elif before is not None and decoder.started:
            self._phase = "call" if decoder.writing == "call" else "between"
        self._length, self._length_before_event, self._saw_ping = decoder.output_length, None, False

    def check(self, is_timed_out: bool = False) -> None:
        """Raises GatewayError for a stall, unless this attempt is the answer's last hope.

        `idle_timeout` after the first content is one too, so that the same target may be asked again.
        """
        attempt, decoder = self._attempt, self._attempt.decoder
        if decoder.stop and not decoder.overran:  # the answer is whole
            return
        limit = self._limit()
        is_late = self._silent >= limit or self._without_content >= max(limit, attempt.provider.deadlines.first_output)
        if not ((is_late and self._without_content >= self._spared_until) or (is_timed_out and decoder.started)):
            return
        if not self._calls.has_alternative(attempt):
            self._spared_until = self._without_content + limit
            return
        self._note_stall()
        raise GatewayError(504, msg("reply_stalled", seconds=f"{self._without_content:.0f}"), code=STALLED)

    def finish(self) -> None:
        """Learns from the pauses that ended, however the attempt did."""
        for phase, gap in self._longest.items():
            self._history(phase).add(gap)
        if self._call_reads >= _STREAMED_CALL_READS:
            self._streamed_calls().add(0)
        self._attempt.reader.observer = self._observer

    def _observe(self, value: Any) -> None:
        if self._observer:
            self._observer(value)
        if _is_ping(value):
            self._saw_ping = True
        else:
            self._length_before_event = self._attempt.decoder.output_length

    def _end_silence(self) -> None:
        self._longest[self._phase] = max(self._longest.get(self._phase, 0), self._silent)
        self._silent = 0

    def _phase_in(self, writing: Phase) -> Phase:
        """Where a dialect does not mark the end of a text, the silence after it may be a call that is kept back."""
        if writing == "text" and self._calls.offers_tools and self._attempt.target.dialect in _UNMARKED_BLOCKS:
            return "text" if self._streamed_calls().is_known else "call"
        return writing

    def _limit(self) -> float:
        limit = self._history(self._phase).limit(self._phase, self._may_think)
        return limit * math.pow(_PATIENCE, self._calls.stalls)

    def _note_stall(self) -> None:
        self._longest.pop(self._phase, None)
        self._history(self._phase).add_stall()
        self._calls.stalls += 1

    def _history(self, phase: Phase) -> GapHistory:
        kind = (self._may_think, self._size_class) if phase == "start" else phase == "between" and self._may_think
        return history_of(self._attempt.target.name, phase, kind)

    def _streamed_calls(self) -> GapHistory:
        return history_of(self._attempt.target.name, "call", "streamed")


def _is_ping(event: Any) -> bool:
    """Whether an event only says that the provider is still there, in any dialect."""
    if "choices" in event:
        return all(_is_empty_choice(choice) for choice in objects_in(event["choices"]))
    if "candidates" in event:
        contents = [one.get("content") for one in objects_in(event["candidates"])]
        return not any(any(part.values()) for one in objects_in(contents) for part in objects_in(one.get("parts")))
    return event.get("type") in _PINGS


def _is_empty_choice(choice: dict[str, Any]) -> bool:
    delta = choice.get("delta")
    has_delta = isinstance(delta, dict) and any(value for name, value in delta.items() if name != "role")
    return not (has_delta or choice.get("text") or choice.get("finish_reason"))
