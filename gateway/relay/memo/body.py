"""The body of a request whose old turns the worker remembers, and so need not decode."""

from collections.abc import Callable, Hashable, Iterable
from typing import TypeVar

from msgspec import Raw

from gateway.dialects.wire import decode, encode
from gateway.neutral.parts import Json
from gateway.relay.body import Body, holds_mark
from gateway.relay.memo.conversation import Conversation
from gateway.relay.memo.spans import Spans
from gateway.usage.cache.digests import Ending, digest_ending
from gateway.usage.prompt_size import PromptSize, measure_part, measure_prompt

T = TypeVar("T")


class ConversationBody(Body):
    """A body that continues a remembered conversation. It is decoded whole only for `peek` and `take`.

    `keep` tells the memo that the conversation has been used, or has grown in memory.
    """

    __slots__ = ("_abridged", "keep", "spans")

    def __init__(
        self,
        data: bytes,
        spans: Spans,
        keep: Callable[[Conversation], None],
        abridged: Json | None = None,
        parsed: Json | None = None,
    ) -> None:
        super().__init__(data, parsed)
        self.spans = spans
        self.keep = keep
        self._abridged = abridged

    @property
    def conversation(self) -> Conversation:
        return self.spans.conversation

    def take(self) -> Json:
        self._abridged = None  # it may share turns with the parsed body
        return super().take()

    def abridged(self) -> Json:
        if self._abridged is None:
            known = self.conversation
            self._abridged = decode(self.spans.to_rest(known.tools is not None))
            if known.tools:
                self._abridged["tools"] = known.tools.decoded
        return self._abridged

    def find(self, finder: Callable[..., Iterable[T]], *arguments: Hashable) -> list[T]:
        known, abridged = self.conversation, self.abridged()
        field, turns = known.history, abridged[known.history]
        if (old := known.found.get((finder, arguments))) is None:
            old = known.search((finder, arguments), self.peek()[field][known.opening_turns : known.turns])
            known.found[finder, arguments] = old
        opening, latest = abridged | {field: turns[: known.opening_turns]}, {field: turns[known.opening_turns :]}
        return [*finder(opening, *arguments), *old, *finder(latest, *arguments)]

    def measure(self) -> PromptSize:
        known = self.conversation
        if known.size is None:
            known.size = measure_part({known.history: self.peek()[known.history][: known.turns]})
        rest = self.abridged() | self._latest() | ({"tools": known.tools.encoded} if known.tools else {})
        return measure_prompt(rest, known.size)

    def ending(self) -> Ending:
        return digest_ending(self._latest(), self.conversation.ending)

    def holds(self, mark: bytes) -> bool:
        if mark not in self._marks:
            known = self.conversation
            self._marks[mark] = (
                holds_mark(known.data, mark, known.marks)
                or (known.tools is not None and holds_mark(known.tools.span, mark, known.tools.marks))
                or self.spans.to_rest(known.tools is not None).rfind(mark) >= 0
            )
        return self._marks[mark]

    def shortened(self, end: int, abridges_tools: bool) -> Body:
        """A body to translate, without the old turns up to this offset in the history."""
        known = self.conversation
        tools = known.tools.abridged if known.tools and abridges_tools else None
        fields, parsed = self.spans.without(end, tools), None
        if end == len(known.data) and self._abridged and self._parsed is None:  # it is handed over, as by `take`
            parsed, self._abridged = self._abridged, None
            parsed = parsed | {"tools": decode(fields["tools"])} if known.tools else parsed
        return _ShortBody(fields, parsed, self)

    def copy(self) -> Body:
        return ConversationBody(self.data, self.spans, self.keep)

    def release(self, keep_bytes: bool) -> None:
        self._abridged = None
        if self.data and not keep_bytes:
            del self.spans
        super().release(keep_bytes)

    def _latest(self) -> Json:
        field = self.conversation.history
        return {field: self.abridged()[field][self.conversation.opening_turns :]}


class _ShortBody(Body):
    """A body that lacks a conversation's old turns and some tools, but still tells of the marks that they hold."""

    __slots__ = ("_fields", "_whole")

    def __init__(self, fields: dict[str, Raw], parsed: Json | None, whole: Body) -> None:
        super().__init__(encode(fields), parsed)
        self._fields = fields
        self._whole = whole

    def fields(self) -> dict[str, Raw]:
        return self._fields

    def holds(self, mark: bytes) -> bool:
        return self._whole.holds(mark)
