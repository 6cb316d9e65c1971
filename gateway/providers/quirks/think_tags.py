"""The quirks of models that write their reasoning into the answer, between `<think>` or `<reasoning>` tags."""

from typing import Literal

from gateway.neutral.events import Event, Finish, ReasoningDelta, ReasoningEnd, TextDelta
from gateway.neutral.parts import Reasoning
from gateway.neutral.target import Target

_OPEN, _CLOSE = "<think>", "</think>"
_OPEN_REASONING, _CLOSE_REASONING = "<reasoning>", "</reasoning>"


class _Thought:
    """The reasoning that has been read between tags."""

    def __init__(self, target: Target) -> None:
        self._issuer = target.issuer
        self._pieces: list[str] = []

    @property
    def text(self) -> str:
        return "".join(self._pieces)

    def add(self, text: str) -> list[Event]:
        self._pieces.append(text)
        return [ReasoningDelta(text)] if text else []

    def end(self) -> list[Event]:
        return [ReasoningEnd(Reasoning(text, self._issuer))] if (text := self.text) else []


def _split_before_tag(text: str, tag: str) -> tuple[str, str]:
    """Cuts off the end of a text if it may be the beginning of a tag."""
    start = text.rfind("<")
    return (text[:start], text[start:]) if start >= 0 and tag.startswith(text[start:]) else (text, "")


class ThinkTags:
    """Turns a leading `<think>` block into reasoning, wherever the deltas split it.

    A later tag is plain text, and so is one that follows reasoning in the provider's own form.
    """

    def __init__(self, target: Target) -> None:
        self._place: Literal["start", "inside", "after", "text"] = "start"
        self._held = ""
        self._thought = _Thought(target)

    def __call__(self, events: list[Event]) -> list[Event]:
        if self._place == "text":
            return events
        out: list[Event] = []
        for event in events:
            if isinstance(event, TextDelta):
                out += self._read(event.text)
            else:
                out += [*self._before(event), event]
        return out

    def _before(self, event: Event) -> list[Event]:
        """An answer may begin with the word `<think>`. It is still open at a clean stop, and then recurs as text."""
        match event:
            case ReasoningDelta(text) if self._place == "start" and text.strip():
                return self._flush()
            case ReasoningDelta() | ReasoningEnd():
                return []
            case Finish(reason="end", stop_sequence=None) if self._place == "inside" and self._is_a_word():
                return [*self._flush(), TextDelta(_OPEN + self._thought.text)]
            case _:
                return self._flush()

    def _read(self, text: str) -> list[Event]:
        text, self._held = self._held + text, ""
        out: list[Event] = []
        if self._place == "start":
            if text.lstrip().startswith(_OPEN):
                self._place, text = "inside", text.lstrip()[len(_OPEN) :]
            elif _OPEN.startswith(text.lstrip()):
                self._held = text
                return []
            else:
                self._place = "text"
        if self._place == "inside":
            thought, closed, text = text.partition(_CLOSE)
            if not closed:
                thought, self._held = _split_before_tag(thought, _CLOSE)
                return self._thought.add(thought)
            out = self._thought.add(thought) + self._thought.end()
            self._place = "after"
        if self._place == "after":  # blank lines go, but the first line keeps its indentation
            line = text.rfind("\n", 0, len(text) - len(text.lstrip()))
            if not text.strip():
                self._held = text[line:] if line >= 0 else ""
                return out
            self._place, text = "text", text[line + 1 :] if line >= 0 else text.lstrip()
        return [*out, TextDelta(text)] if text else out

    def _is_a_word(self) -> bool:
        """A thought that a stop sequence has cut is open too, but it does not begin with a space."""
        return self._thought.text.startswith(" ")

    def _flush(self) -> list[Event]:
        held, place = self._held, self._place
        self._held, self._place = "", "text"
        if place == "inside":
            return self._thought.add(held) + self._thought.end()
        return [TextDelta(held)] if held and place == "start" else []


class ReasoningTags:
    """Turns the `<reasoning>` blocks with which an answer begins into reasoning. A stream has one for each delta."""

    def __init__(self, target: Target) -> None:
        self._is_inside = self._is_over = False
        self._held = ""
        self._thought = _Thought(target)

    def __call__(self, events: list[Event]) -> list[Event]:
        out: list[Event] = []
        for event in events:
            if self._is_over:
                out.append(event)
            elif isinstance(event, TextDelta):
                out += self._read(event.text)
            else:
                out += [*self._end(), event]
        return out

    def _read(self, text: str) -> list[Event]:
        self._held += text
        out: list[Event] = []
        while True:
            if self._is_inside:
                thought, closed, self._held = self._held.partition(_CLOSE_REASONING)
                if not closed:
                    thought, self._held = _split_before_tag(thought, _CLOSE_REASONING)
                out += self._thought.add(thought)
                if not closed:
                    return out
            elif self._held.startswith(_OPEN_REASONING):
                self._held = self._held.removeprefix(_OPEN_REASONING)
            else:
                return out if _OPEN_REASONING.startswith(self._held) else out + self._end()
            self._is_inside = not self._is_inside

    def _end(self) -> list[Event]:
        self._is_over = True
        out = self._thought.add(self._held) if self._is_inside else []
        out += self._thought.end()
        return [*out, TextDelta(self._held)] if self._held and not self._is_inside else out
