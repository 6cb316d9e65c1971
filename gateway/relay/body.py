"""A request's JSON body, and the ways to read it."""

from collections.abc import Callable, Hashable, Iterable
from typing import TypeVar

from msgspec import Raw

from gateway.dialects.spans import field_spans
from gateway.dialects.value_limit import SAFE_BYTES
from gateway.dialects.wire import decode_in_steps, decode_leniently, encode
from gateway.neutral.parts import Json
from gateway.relay.yielding import give_way
from gateway.usage.cache.digests import Ending, digest_ending
from gateway.usage.prompt_size import PromptSize, measure_prompt

T = TypeVar("T")


class Body:
    """A request's JSON body, as bytes and in parsed form. It can let both go, so that an open stream holds neither.

    `peek` and `take` decode every turn. The other methods need not, once the worker's memo has a conversation's old
    turns, so code that runs for every request uses those.
    """

    __slots__ = ("_marks", "_parsed", "data", "size")

    def __init__(self, data: bytes, parsed: Json | None = None) -> None:
        self.data = data
        self.size = len(data)
        self._parsed = parsed
        self._marks: dict[bytes, bool] = {}

    @staticmethod
    def of(parsed: Json) -> "Body":
        """The body that holds this value."""
        return Body(encode(parsed), parsed)

    def peek(self) -> Json:
        """The parsed body, for reading only."""
        if self._parsed is None:
            is_large = self.size > SAFE_BYTES
            self._parsed = decode_in_steps(self.data, give_way) if is_large else decode_leniently(self.data)
        return self._parsed

    def take(self) -> Json:
        """A parsed body that the caller may edit. Only a second attempt pays for decoding it again."""
        parsed, self._parsed = self.peek(), None
        return parsed

    def abridged(self) -> Json:
        """The parsed body, for reading only. It may lack ordinary turns from the middle of its history.

        It has the opening, the latest turns, and each that holds a cache marker, tools, settings or a summary.
        """
        return self.peek()

    def find(self, finder: Callable[..., Iterable[T]], *arguments: Hashable) -> list[T]:
        """What `finder(body, *arguments)` finds in the whole body.

        It may be shown the body in parts, some of which hold only turns, and what it found in those is remembered.
        """
        return list(finder(self.peek(), *arguments))

    def measure(self) -> PromptSize:
        """The size of the prompt."""
        return measure_prompt(self.peek())

    def ending(self) -> Ending:
        """The digests of the history's last turns."""
        return digest_ending(self.peek())

    def fields(self) -> dict[str, Raw]:
        """Each field as a span of the bytes. There are none if the JSON had to be mended."""
        return field_spans(self.data)

    def holds(self, mark: bytes) -> bool:
        """Whether the bytes hold this mark."""
        return holds_mark(self.data, mark, self._marks)

    def copy(self) -> "Body":
        """The same bytes, in a body that is released on its own."""
        return Body(self.data)

    def release(self, keep_bytes: bool) -> None:
        """Frees the parsed form, and unless they are to be kept, the bytes."""
        self._parsed = None
        if not keep_bytes:
            self.data = b""


def holds_mark(data: bytes | Raw, mark: bytes, known: dict[bytes, bool]) -> bool:
    """Whether some bytes hold a mark. `known` keeps the answers, so that they are searched only once for each."""
    if mark not in known:
        known[mark] = bytes(data).rfind(mark) >= 0  # twice as fast as a search from the left
    return known[mark]
