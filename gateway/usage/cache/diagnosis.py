"""Walks conversations turn by turn, finds their cache misses, and sums up what those cost."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from decimal import Decimal
from heapq import nlargest
from itertools import groupby

from msgspec.structs import replace

from gateway.neutral.target import Traits
from gateway.usage.cache.causes import Miss, MissCause, find_miss
from gateway.usage.cache.turns import CacheTurn, parent_of
from gateway.usage.money import ZERO

#: How many of a conversation's turns are remembered.
WINDOW = 64

#: What sets a side call that borrows the history apart from the conversation itself.
_SIDE_CALL_SIGNS = (MissCause.TOOLS, MissCause.SYSTEM, MissCause.ROUTE)
#: Where markers decide, these hold even if the provider has never had a cached token to report.
_EVIDENT = (MissCause.NO_MARKER, MissCause.UNDER_MINIMUM)

EXAMPLES = 3


@dataclass(slots=True)
class _Remembered:
    miss: Miss | None = None
    #: Whether a later turn has gone on from this one.
    continued: bool = False


class Diagnosis:
    """Finds the cache misses in conversations.

    `traits_of` describes a provider's model in a dialect, and `has_cached` says whether it has ever reported a cached
    token.
    """

    def __init__(self, traits_of: Callable[[str, str, str], Traits], has_cached: Callable[[str, str], bool]) -> None:
        self._traits_of = traits_of
        self._has_cached = has_cached

    def misses(self, turns: Iterable[CacheTurn]) -> Iterator[Miss]:
        """`turns` come by conversation, then by time."""
        for _, conversation in groupby(turns, key=lambda turn: turn.conversation):
            yield from self._follow(conversation)

    def _follow(self, turns: Iterable[CacheTurn]) -> Iterator[Miss]:
        """A miss is held back while its turn is remembered, since a later turn may show it to be a side call."""
        window: dict[CacheTurn, _Remembered] = {}
        for turn in turns:
            entry = _Remembered()
            if parent := parent_of(turn, window):
                window[parent].continued = True
                entry.miss = self._judge(turn, parent)
                turn.tokens = turn.tokens or parent.tokens
                _acquit_side_calls(turn, parent, window)
            window[turn] = entry
            if len(window) > WINDOW and (miss := window.pop(_least_needed(window)).miss):
                yield miss
        yield from (entry.miss for entry in window.values() if entry.miss)

    def _judge(self, turn: CacheTurn, parent: CacheTurn) -> Miss | None:
        is_summary = parent.prompt.tools and not turn.prompt.tools  # agents take the tools away for such a side call
        if turn.repeats(parent) or is_summary or not turn.selected:
            return None
        traits = self._traits_of(turn.provider, turn.model, turn.dialect)
        miss = find_miss(turn, parent, traits)
        if miss is None or traits.cache_reported or (miss.cause in _EVIDENT and _caches_by_marker(turn, traits)):
            return miss
        return miss if self._has_cached(turn.provider, turn.model) else None


def _caches_by_marker(turn: CacheTurn, traits: Traits) -> bool:
    takes_markers = turn.dialect == "messages" if traits.cache_markers is None else traits.cache_markers
    return traits.cache_needs_marker and takes_markers


def _acquit_side_calls(turn: CacheTurn, parent: CacheTurn, window: dict[CacheTurn, _Remembered]) -> None:
    """A turn that left its parent's ways was a side call, if the conversation goes on in those ways without it."""
    if (turn.head, turn.target) != (parent.head, parent.target) or turn.repeats(parent):
        return
    for other, entry in window.items():
        if entry.miss and entry.miss.parent is parent and entry.miss.cause in _SIDE_CALL_SIGNS:
            entry.miss = entry.miss if turn.extends(other) else None


def _least_needed(window: dict[CacheTurn, _Remembered]) -> CacheTurn:
    """The end of a line of turns is kept longest: an agent waits there while its sub-agents work."""
    older = list(window)[: -WINDOW // 4]
    return next((turn for turn in older if window[turn].continued), older[0])


def loss_of(miss: Miss) -> Decimal | None:
    """What the turn cost, less what it would have with the lost tokens read, at the rates kept in its record.

    The lost tokens come first in the prompt, so they were written to the cache if any were.
    """
    rates, usage = miss.turn.charge.rates, miss.turn.usage
    if rates is None:
        return None
    hit = replace(
        usage,
        cache_read_tokens=usage.cache_read_tokens + miss.lost_tokens,
        cache_write_tokens=max(usage.cache_write_tokens - miss.lost_tokens, 0),
        cache_write_1h_tokens=max(usage.cache_write_1h_tokens - miss.lost_tokens, 0),
    )
    units = miss.turn.charge.units
    return max(rates.cost(usage, units) - rates.cost(hit, units), ZERO)


@dataclass
class Losses:
    """The sums of some misses. Those on a flat-rate plan cost no money, and those with no price an unknown amount."""

    misses: int = 0
    lost_tokens: int = 0
    priced: Decimal = ZERO
    plan_value: Decimal = ZERO
    kinds: Counter[str] = field(default_factory=Counter)
    #: The costliest few.
    worst: list[tuple[Decimal, int, Miss]] = field(default_factory=list)

    def add(self, miss: Miss, loss: Decimal | None) -> None:
        self.misses += 1
        self.lost_tokens += miss.lost_tokens
        kind = "flat_rate" if miss.turn.charge.flat_rate else "unpriced" if loss is None else "priced"
        self.kinds[kind] += 1
        if kind == "flat_rate":
            self.plan_value += loss or ZERO
        money = loss if loss and kind == "priced" else ZERO
        self.priced += money
        self.worst = nlargest(EXAMPLES, [*self.worst, (money, miss.lost_tokens, miss)], key=lambda entry: entry[:2])

    @property
    def money(self) -> Decimal | None:
        """None if there are misses that cost money, and none of them has a price."""
        return None if self.kinds["unpriced"] and not self.kinds["priced"] else self.priced


def rank(misses: Iterable[Miss]) -> tuple[Losses, list[tuple[MissCause, Losses]]]:
    """The sums of all, and of each cause: by money lost, then by tokens."""
    total, causes = Losses(), {cause: Losses() for cause in MissCause}
    for miss in misses:
        loss = loss_of(miss)
        total.add(miss, loss)
        causes[miss.cause].add(miss, loss)
    found = [(cause, losses) for cause, losses in causes.items() if losses.misses]
    return total, sorted(found, key=lambda entry: (entry[1].priced, entry[1].lost_tokens), reverse=True)
