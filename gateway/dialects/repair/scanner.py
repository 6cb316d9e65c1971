"""Takes the tool calls that are written as markup out of a text that arrives in pieces."""

import re
from functools import cache
from typing import Any, NamedTuple

import regex

from gateway.dialects.repair.arguments import members_of
from gateway.dialects.repair.markup import FORMS, MarkupForm, hermes_name
from gateway.dialects.repair.quoting import Quoting
from gateway.dialects.repair.tools import OfferedTools
from gateway.neutral.parts import ToolCall

#: A text may look like a call this many times. After that it is only text.
MAX_LOOKS = 256
#: A call's arguments may hold the tag that ends it this many times.
_MAX_ENDS = 8
#: No tag that ends a call is longer.
_TAG_LENGTH = 48
_SPACE = re.compile(r"\s*")


@cache
def any_head() -> Any:
    """The pattern for the beginning of a call in any form."""
    return regex.compile("|".join([f"(?:{form.head})" for form in FORMS.values()]))


class _Patterns(NamedTuple):
    """A form with its patterns compiled."""

    form: MarkupForm
    head: Any
    end: Any
    closing: Any


@cache
def _compile(names: tuple[str, ...]) -> tuple[list[_Patterns], Any]:
    """Each form's patterns, and one that finds the next place where any head begins, or may yet."""
    forms = [FORMS[name] for name in names]
    each = [_Patterns(form, *map(regex.compile, (form.head, form.end, form.closing))) for form in forms]
    return each, regex.compile("|".join([f"(?:{form.head})" for form in forms]))


class MarkupScanner:
    """Gives back a text without its calls, and holds back only what may be one. No split changes the result.

    Markup is a row of calls if it is neither quoted nor announced as an example, names only offered tools and is whole.
    If prose follows it, it must also stand on lines of its own, with no colon before it. With `must_end_text`, no prose
    may follow at all.
    """

    def __init__(self, tools: OfferedTools, must_end_text: bool = False) -> None:
        #: The calls that were taken out. An id is empty unless the model wrote one.
        self.calls: list[ToolCall] = []
        self._tools = tools
        self._must_end_text = must_end_text
        self._forms, self._any_head = _compile(tools.markup)
        self._starts = re.compile("|".join({each.form.first for each in self._forms}))
        self._quoting = Quoting()
        self._looks = 0
        #: The text that is held back, and the character before it.
        self._held: list[str] = []
        self._before = "\n"
        #: While a call's body is being held: its form, and the last characters so far.
        self._awaited: _Patterns | None = None
        self._tail = ""
        #: The row of calls that is being read, their text, and the form of the last.
        self._row: list[ToolCall] = []
        self._row_text: list[str] = []
        self._last: _Patterns | None = None

    def feed(self, text: str) -> str:
        """The text that can be sent now."""
        if not (self._held or self._row or self._starts.search(self._before + text, 1)):
            self._before = text[-1:] or self._before
            self._quoting.add(text)
            return text
        self._held.append(text)
        if self._awaited:
            recent, self._tail = self._tail + text, (self._tail + text)[-_TAG_LENGTH:]
            if not any(end[0] and end.end() > len(recent) - len(text) for end in self._awaited.end.finditer(recent)):
                return ""
        return self._scan(is_over=False)

    def end(self) -> str:
        """The rest of the text, now that it has ended or other output has interrupted it."""
        return self._scan(is_over=True) if self._held or self._row else ""

    def _scan(self, is_over: bool) -> str:
        text, out, at = "".join([self._before, *self._held]), [], 1
        self._awaited = None
        while self._looks < MAX_LOOKS:
            if self._last:
                after = self._skip_closing(self._last, text, at)
                head = self._any_head.match(text, after, partial=True)
                if not head or head.partial:
                    unfinished = head or self._last.closing.match(text, after, partial=True)
                    if unfinished and not is_over:
                        break
                    kept = self._end_row(text[at:after], text[after:], is_cut=bool(unfinished))
                    out.append(self._release(kept))
                    at = after
                    continue
            else:
                head, after = self._next_head(text, at, is_over)
                out.append(self._release(text[at:after]))
                at = after
                if not head or head.partial:
                    break
                if self._quoting.is_quoted():
                    self._looks += 1
                    out.append(self._release(head[0]))
                    at = head.end()
                    continue
                if self._quoting.is_example():  # which may go on with more calls
                    self._looks = MAX_LOOKS
                    break
            if (end := self._read_call(text, after, is_over)) is None:
                break
            self._row_text.append(text[at:end])
            at = end
        if self._looks >= MAX_LOOKS:
            out += [*self._row_text, text[at:]]
            self._row, self._row_text, self._last, self._awaited, at = [], [], None, None, len(text)
        self._held, self._tail = [text[at:]] if at < len(text) else [], text[-_TAG_LENGTH:]
        self._before = text[at - 1]
        return "".join(out)

    def _next_head(self, text: str, at: int, is_over: bool) -> tuple[Any, int]:
        for start in self._starts.finditer(text, at):
            if head := self._any_head.match(text, start.start(), partial=not is_over):
                return head, start.start()
        return None, len(text)

    def _read_call(self, text: str, at: int, is_over: bool) -> int | None:
        """Adds a call to the row, and says where it ends.

        Markup that is no call may hold other markup in its arguments, so all that follows it is only text.
        """
        patterns, head = next((each, head) for each in self._forms if (head := each.head.match(text, at)))
        start = head.start("body") if head.groupdict().get("body") else head.end()
        is_offered = not head["name"] or self._tools.find_function(head["name"])
        for tries, end in enumerate(patterns.end.finditer(text, start) if is_offered else ()):
            if tries >= _MAX_ENDS:
                break
            if (end[0] or is_over) and (call := self._call(patterns.form, head, text[start : end.start()])):
                self._looks += 1
                self._row.append(call)
                self._last = patterns
                return int(end.end())
        else:
            if is_offered and not is_over:
                self._awaited = patterns
                return None
        self._looks = MAX_LOOKS
        return None

    def _call(self, form: MarkupForm, head: Any, body: str) -> ToolCall | None:
        if not (name := self._tools.find_function(head["name"] or hermes_name(body) or "")):
            return None
        if (arguments := form.read_body(body, self._tools.place(name))) is None:
            return None
        fitter = self._tools.fitter(name)
        fitter.feed(arguments)
        if members_of(arguments := fitter.finish()) is None:
            return None
        own_id = head.groupdict().get("id")
        return ToolCall(own_id if own_id and ":" in own_id else "", name, arguments)

    def _skip_closing(self, patterns: _Patterns, text: str, at: int) -> int:
        while True:
            space = _SPACE.match(text, at)
            at = space.end() if space else at
            if not (closing := patterns.closing.match(text, at)):
                return at
            at = closing.end()

    def _end_row(self, closing: str, following: str, is_cut: bool) -> str:
        """Takes the row's calls, or gives back its text. A row whose next call is cut off is not whole."""
        row, text = self._row, "".join([*self._row_text, closing])
        self._row, self._row_text, self._last = [], [], None
        if following:
            ends_line = "\n" in closing[len(closing.rstrip()) :]
            if is_cut or self._must_end_text or not (ends_line and self._quoting.is_set_apart()):
                return text
        self.calls += row
        return ""

    def _release(self, text: str) -> str:
        self._quoting.add(text)
        return text


def scan(tools: OfferedTools, text: str, must_end_text: bool = False) -> tuple[str, list[ToolCall]]:
    """A whole text without its calls, and the calls."""
    scanner = MarkupScanner(tools, must_end_text)
    return scanner.feed(text) + scanner.end(), scanner.calls
