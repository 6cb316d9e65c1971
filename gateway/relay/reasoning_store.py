"""Keeps reasoning state for clients whose dialect has no place for it, by key and tool call."""

import logging
import re
from typing import Any

import msgspec

from gateway.access.caller import Caller
from gateway.dialects.identifiers import digest
from gateway.dialects.wire import decode_object
from gateway.neutral.events import Event, ReasoningEnd, TextDelta, ToolCallEnd, ToolCallStart
from gateway.neutral.parts import Part, Reasoning, ToolCall
from gateway.neutral.request import Request
from gateway.store.errors import StoreError
from gateway.store.state import SharedState

LIFETIME = 30 * 86400

#: One that is short, ends in a counter as `functions.read:0` does, or is only a name.
_PLAIN_ID = re.compile(r".{0,7}|.*[^A-Za-z0-9]\d{1,6}|[a-z_.-]*\d{0,3}")

log = logging.getLogger(__name__)


class _Kept(msgspec.Struct):
    """The thoughts that opened the turn (kept with its first call), and those right before a call."""

    opening: list[Reasoning] = []
    before: list[Reasoning] = []


class ReasoningCollector:
    """Watches a reply's events for the thoughts that belong with each call."""

    def __init__(self, conversation: str | None) -> None:
        self.conversation = conversation
        self.calls: list[tuple[ToolCall, _Kept]] = []
        self._next = _Kept()
        self._start = ToolCallStart("", "")

    def __call__(self, events: list[Event]) -> list[Event]:
        for event in events:
            if isinstance(event, TextDelta):
                if self._next.before and not self.calls and not self._next.opening:
                    self._next = _Kept(self._next.before)
            elif isinstance(event, ReasoningEnd):
                self._next.before.append(event.reasoning)
            elif isinstance(event, ToolCallStart):
                self._start = event
            elif isinstance(event, ToolCallEnd):
                self.calls.append((ToolCall(self._start.id, self._start.name, event.arguments), self._next))
                self._next = _Kept()
        return events

    def finish(self) -> list[tuple[ToolCall, _Kept]]:
        if self.calls:
            self.calls[-1][1].before += self._next.before
        return [(call, kept) for call, kept in self.calls if kept.opening or kept.before]


class ReasoningStore:
    """Keeps and restores the reasoning that belongs with tool calls.

    If the shared state is out of reach, requests go on without their thoughts, as after a change of provider.
    """

    def __init__(self, state: SharedState) -> None:
        self._state = state
        #: How often thoughts could not be restored, because the shared state was out of reach.
        self.outages = 0

    def keep(self, caller: Caller, collector: ReasoningCollector) -> None:
        try:
            for call, kept in collector.finish():
                self._state.put(_name(caller, collector.conversation, call), msgspec.json.encode(kept), LIFETIME)
        except StoreError as error:
            log.error("Reasoning state was not kept: %s", error)

    def restore(self, caller: Caller, conversation: str | None, request: Request, forget: bool) -> None:
        """Puts kept thoughts in the place of the bare text that the client echoed; or, with `forget`, deletes them."""
        turns = [message for message in request.messages if message.role == "assistant"]
        calls = [part for turn in turns for part in turn.parts if isinstance(part, ToolCall)]
        names = {id(call): _name(caller, conversation, call) for call in calls}
        try:
            found = self._state.get(list(names.values())) if names else {}
            while forget and found:
                self._state.delete(found.popitem()[0])
        except StoreError as error:
            log.error("Reasoning state was not restored: %s", error)
            self.outages += 1
            return
        for turn in turns:
            stored = [found.get(names.get(id(part), "")) for part in turn.parts]
            if any(stored):
                parts: list[Part] = []
                for part, value in zip(turn.parts, stored, strict=True):
                    kept = msgspec.json.decode(value, type=_Kept) if value else _Kept()
                    parts = [*kept.opening, *parts, *kept.before, *([] if isinstance(part, Reasoning) else [part])]
                turn.parts = parts


def _name(caller: Caller, conversation: str | None, call: ToolCall) -> str:
    """Ids as plain as `call_0` recur, so the call's content counts too, and so does the conversation.

    A random id needs no conversation, and so keeps its thoughts when the client forks or trims its history.
    """
    owner = f"{caller.id} {conversation}" if _PLAIN_ID.fullmatch(call.id) else caller.id
    return f"thought:{digest(f'{owner} {call.id} {call.name} {_canonical(call.arguments)}', 32)}"


def _canonical(arguments: str) -> str:
    """The same however a client respells them: in another order, with other spacing, or with 1 for 1.0."""
    try:
        value: object = _decode_arguments(arguments)
    except (ValueError, RecursionError):
        value = decode_object(arguments)
    return msgspec.json.encode(value, order="sorted").decode()


def _number(text: str) -> float:
    value = float(text)
    return int(value) if value.is_integer() else value


_decode_arguments = msgspec.json.Decoder(dict[str, Any], float_hook=_number).decode
