"""Shows a topic's answers as they are written: their text on standard output, and all else on standard error."""

import sys
from dataclasses import dataclass, field

import click

from gateway.commands.terminal import CONTROLS
from gateway.knowledge.places import describe_place, heading_of
from gateway.neutral.parts import Json
from gateway.usage.record import storable

_TOOL_KINDS = ("tool_call", "tool_result")


def without_controls(text: str) -> str:
    """Replaces the characters that a terminal would obey."""
    return CONTROLS.sub("\ufffd", text.replace("\r", ""))


def one_line(text: str) -> str:
    """Returns the whole text on one line, with invisible characters escaped."""
    return storable(text, len(text))


def _source(citation: Json) -> str:
    title = citation["title"] or ""
    return ", ".join(filter(None, [title, citation["url"], describe_place(citation), heading_of(citation, title)]))


@dataclass
class _Answer:
    """One model's answer, and the part of it that has not been shown yet."""

    message: Json
    text: list[str] = field(default_factory=list)
    #: What is still to be shown, by kind: `text`, `reasoning`, `note` or `break`.
    waiting: list[tuple[str, str]] = field(default_factory=list)
    #: After an overflow, deltas are of no use until the whole message comes.
    gap: bool = False
    begun: bool = False
    #: Whether a tool came after the latest text.
    after_tool: bool = False

    def add_text(self, text: str) -> None:
        """Adds a delta. After a tool call it adds the blank line that the stored text has, so the two compare."""
        if self.after_tool and self.text:
            self.text.append("\n\n")
            self.waiting.append(("break", ""))
        self.after_tool = False
        self.text.append(text)
        self.waiting.append(("text", text))


class ChatScreen:
    """Prints a topic's events. One answer streams at a time, and those of other models wait for their turn."""

    def __init__(self, quiet: bool = False) -> None:
        self._quiet = quiet
        self._answers: dict[str, _Answer] = {}
        self._queue: list[_Answer] = []
        self._labelled = False
        #: The kind of the line that has not been ended.
        self._open = ""

    def take(self, event: Json) -> None:
        kind, answer = event["type"], self._answers.get(event.get("execution") or "")
        if kind == "status":
            self._labelled |= len(event["executions"]) > 1
        elif kind == "message" and event["message"]["role"] == "assistant":
            self._take_whole(event["message"])
        elif kind == "overflow" and answer:
            answer.gap = True
        elif answer and not answer.gap:
            answer.after_tool |= kind in _TOOL_KINDS
            if kind == "text" and event["text"]:
                answer.add_text(event["text"])
            elif kind == "reasoning":
                answer.waiting.append((kind, event["text"]))
            elif kind == "tool_call":
                answer.waiting.append(("note", f"Tool: {event['name']} {event['arguments'][:200]}"))
            elif kind == "file":
                answer.waiting.append(("note", "The answer has a file, which the topics API can give you."))
        self._advance(everything=kind == "end")

    def catch_up(self) -> None:
        """Prints all that is waiting, when a turn is no longer followed, so that no later answer waits for it."""
        self._advance(everything=True)

    def expect(self, models: int) -> None:
        """Says how many models will answer. With several, each answer gets a heading."""
        self._labelled = models > 1

    def question(self, text: str) -> None:
        self._write("text", f"> {text}")
        self.end_line()

    def note(self, text: str) -> None:
        self.end_line()
        click.secho(one_line(text), dim=True, err=True)

    def end_line(self) -> None:
        if self._open:
            click.echo(err=self._open == "reasoning")
        self._open = ""

    def _take_whole(self, message: Json) -> None:
        answer = self._answers.setdefault(message["id"], _Answer(message))
        if not any(other is answer for other in self._queue):
            self._queue.append(answer)
        answer.message, answer.gap, known = message, False, "".join(answer.text)
        if message["text"].startswith(known) and (rest := message["text"][len(known) :]):
            answer.waiting.append(("text", rest))
            answer.text = [message["text"]]
        kinds = [part["type"] for part in message.get("parts", ()) if part["type"] in ("text", *_TOOL_KINDS)]
        answer.after_tool = bool(kinds) and kinds[-1] != "text"

    def _advance(self, everything: bool) -> None:
        while self._queue:
            answer = self._queue[0]
            if self._labelled and not answer.begun:
                self._write("text", f"## {one_line(answer.message['model'] or '')}\n")
            answer.begun = True
            for kind, text in answer.waiting:
                if kind == "break":
                    self.end_line()
                    self._write("text", "\n")
                else:
                    self.note(text) if kind == "note" else self._write(kind, text)
            answer.waiting.clear()
            if answer.message["status"] == "pending" and not everything:
                return
            self.end_line()
            self._print_summary(self._queue.pop(0))

    def _print_summary(self, answer: _Answer) -> None:
        message = answer.message
        if message["status"] == "awaiting-approval":
            answer.begun = False
            return
        for missing in message.get("unavailable", ()):
            self.note(f"Answered without some tools. {missing['message']}")
        for source in dict.fromkeys(map(_source, message.get("citations", ()))):
            self.note(f"Source: {source}")
        if message["stop_reason"] == "length":
            self.note("The answer reached its length limit.")
        if sys.stderr.isatty() and message["status"] == "success":
            usage, cost = message["usage"], "" if message["cost"] is None else f", ${message['cost']:.4f}"
            cost += "+" if cost and message.get("cost_partial") else ""
            tokens = f"{usage['input_tokens']:,} tokens in, {usage['output_tokens']:,} out"
            self.note(f"{message['target']}: {tokens}{cost}, {message['duration_ms'] / 1000:.1f} s")
        if self._labelled:
            self._write("text", "\n")

    def _write(self, kind: str, text: str) -> None:
        if self._quiet or not text or (kind == "reasoning" and not sys.stderr.isatty()):
            return
        if kind != self._open:
            self.end_line()
        text = without_controls(text)
        click.echo(click.style(text, dim=True) if kind == "reasoning" else text, nl=False, err=kind == "reasoning")
        self._open = "" if text.endswith("\n") else kind
