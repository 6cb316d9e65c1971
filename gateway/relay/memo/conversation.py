"""What is remembered of one conversation: the bytes of its old turns and its tools, and what was found in them."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

from msgspec import Raw

from gateway.dialects.spans import item_spans, to_array
from gateway.dialects.value_limit import check_values
from gateway.dialects.wire import check_decoded, decode, encode
from gateway.neutral.parts import Json
from gateway.neutral.target import Traits
from gateway.relay.memo.turns import in_parts, telling_tools
from gateway.relay.yielding import give_way, yield_if_large
from gateway.usage.cache.digests import Ending, digest_ending
from gateway.usage.prompt_size import PartialSize, measure_part

if TYPE_CHECKING:
    from gateway.relay.memo.translated import TranslatedTurns

#: A finder with its arguments: see `Body.find`.
Search = tuple[Callable[..., Iterable[Any]], tuple[Hashable, ...]]

#: Rough bytes of memory: for a conversation as such, for each thing found in it, and for each value in its tools.
_OVERHEAD, _PER_FINDING, _PER_VALUE = 8192, 160, 100


class Tools:
    """The `tools` of a request that has been checked, which the conversations of one key may share."""

    def __init__(self, span: Raw) -> None:
        self.span = span.copy()
        self.marks: dict[bytes, bool] = {}

    @cached_property
    def decoded(self) -> list[Any]:
        """For reading only, since every request with these tools is given the same list."""
        tools: list[Any] = decode(self.span)
        return tools

    @cached_property
    def encoded(self) -> Raw:
        """The same, however the client spells them."""
        return self.span if (encoded := Raw(encode(self.decoded))) == self.span else encoded

    @cached_property
    def abridged(self) -> Raw:
        """Only those that may bear on the rest of the request."""
        spans = item_spans(self.span)
        return to_array([bytes(spans[at]) for at in telling_tools(self.decoded)])

    @cached_property
    def values(self) -> int:
        return _count_values(bytes(self.span), self.decoded)

    @cached_property
    def memory(self) -> int:
        """Roughly how many bytes its four forms keep alive."""
        return 4 * len(self.span) + _PER_VALUE * sum(map(bytes(self.span).count, (b"{", b"[", b",")))


@dataclass(eq=False)
class Conversation:
    """The beginning of a history that has been checked: its opening, and then the old turns that requests leave out.

    A request belongs to it if its history begins with the very same bytes. A longer beginning is a new `Conversation`.
    """

    #: The field that holds the history, and its JSON up to the end of the last old turn.
    history: str
    data: bytes
    #: The end of the opening in `data`, and how many turns come before it.
    opening_end: int
    opening_turns: int
    #: How many turns it has, with those of the opening.
    turns: int
    ending: Ending
    tools: Tools | None
    #: The size of all its turns, once that has been asked for.
    size: PartialSize | None = None
    #: How many JSON values the old turns hold, if the request was long enough for them to be counted.
    values: int | None = None
    found: dict[Search, list[Any]] = field(default_factory=dict)
    #: By the target's name and traits, since a refusal can lead to a second call with other traits.
    translated: dict[tuple[str, Traits], "TranslatedTurns"] = field(default_factory=dict)
    #: Whether `data` holds each mark that it has been searched for.
    marks: dict[bytes, bool] = field(default_factory=dict)

    def search(self, search: Search, turns: list[Json]) -> list[Any]:
        """What a finder finds in some old turns."""
        finder, arguments = search
        return [one for part in in_parts(self.history, turns) for one in finder(part, *arguments)]

    def extended(self, data: bytes, turns: list[Json]) -> "Conversation":
        """The conversation with further old turns, at the end of which `data` now ends."""
        part, added = {self.history: turns}, data[len(self.data) :]
        found = {search: known + self.search(search, turns) for search, known in list(self.found.items())}
        values = self.values
        if values is not None:
            values += _count_values(added, turns)
        yield_if_large(len(added))
        return replace(
            self,
            data=data,
            turns=self.turns + len(turns),
            ending=digest_ending(part, self.ending),
            size=self.size and measure_part(part, self.size),
            values=values,
            found=found,
            translated=dict(self.translated),
            marks={mark: holds or mark in added for mark, holds in self.marks.items()},
        )

    def memory(self) -> int:
        """Roughly how many bytes it keeps alive."""
        tools = self.tools.memory if self.tools else 0
        found = _PER_FINDING * sum(map(len, self.found.values()))
        return _OVERHEAD + len(self.data) + tools + found + sum(one.memory() for one in self.translated.values())


def _count_values(array: bytes, decoded: list[Any]) -> int:
    """The values inside an array, or in items that each follow a comma.

    `check_values` counts only from 1 up, and counts the array too.
    """
    return check_decoded(decoded, check_values(array, counted=1, pause=give_way), give_way) - 2
