"""Decides whether a turn missed the cache that its parent left, and why."""

from enum import StrEnum

from msgspec import Struct

from gateway.neutral.target import Traits
from gateway.text import msg
from gateway.usage.cache.turns import CacheTurn

#: Providers cache in blocks and rewrite a turn's tail, so a small shortfall is no miss. These are the least share of
#: what could have been read, and the fewest tokens: for a miss with a cause, and for one with none.
EXPLAINED, UNEXPLAINED = (0.2, 32), (0.5, 1024)


class MissCause(StrEnum):
    """Why a turn missed the prompt cache."""

    TOOLS = "tools_changed"
    SYSTEM = "system_changed"
    MESSAGE = "message_changed"
    ROUTE = "route_changed"
    KEY = "key_changed"
    EXPIRED = "expired"
    NO_MARKER = "no_marker"
    UNDER_MINIMUM = "under_minimum"
    UNEXPLAINED = "unexplained"


#: Each cause in words, and what to do about it.
ADVICE = {
    MissCause.TOOLS: (msg("miss_tools"), msg("miss_tools_advice")),
    MissCause.SYSTEM: (msg("miss_system"), msg("miss_system_advice")),
    MissCause.MESSAGE: (msg("miss_message"), msg("miss_message_advice")),
    MissCause.ROUTE: (msg("miss_route"), msg("miss_route_advice")),
    MissCause.KEY: (msg("miss_key"), msg("miss_key_advice")),
    MissCause.EXPIRED: (msg("miss_expired"), msg("miss_expired_advice")),
    MissCause.NO_MARKER: (msg("miss_marker"), msg("miss_marker_advice")),
    MissCause.UNDER_MINIMUM: (msg("miss_short"), msg("miss_short_advice")),
    MissCause.UNEXPLAINED: ("Unexplained", msg("miss_unknown_advice")),
}


class Miss(Struct, frozen=True):
    """One turn's miss of the prompt cache, with its cause and its size."""

    turn: CacheTurn
    parent: CacheTurn
    cause: MissCause
    #: The cause as a sentence, with this turn's particulars.
    detail: str
    #: The tokens that the parent had sent already, and that were not read from the cache.
    lost_tokens: int


def find_miss(turn: CacheTurn, parent: CacheTurn, traits: Traits) -> Miss | None:
    """`traits` are those of the turn's target."""
    expected = min(parent.tokens, turn.tokens)
    lost = expected - turn.usage.cache_read_tokens
    if not _is_large(lost, expected, EXPLAINED):
        return None
    if found := _moved(turn, parent) or _never_cached(turn, parent, traits) or _voided(turn, parent, traits):
        return Miss(turn, parent, *found, lost)
    if _is_large(lost, expected, UNEXPLAINED):
        detail = msg("miss_nothing_changed", pause=_span(turn.started_at - parent.started_at))
        return Miss(turn, parent, MissCause.UNEXPLAINED, detail, lost)
    return None


def _is_large(lost: int, expected: int, least: tuple[float, int]) -> bool:
    return lost >= max(expected * least[0], least[1])


def _moved(turn: CacheTurn, parent: CacheTurn) -> tuple[MissCause, str] | None:
    if turn.target != parent.target:
        return MissCause.ROUTE, msg("miss_target_changed", old=parent.target, new=turn.target)
    if turn.dialect != parent.dialect:
        return MissCause.ROUTE, msg("miss_dialect_changed", old=parent.dialect, new=turn.dialect)
    if turn.prompt.key != parent.prompt.key:
        return MissCause.KEY, msg("miss_key_changed", old=parent.prompt.key, new=turn.prompt.key)
    return None


def _never_cached(turn: CacheTurn, parent: CacheTurn, traits: Traits) -> tuple[MissCause, str] | None:
    """What the provider says that it cached counts for more than what the catalog says that it can."""
    cached = parent.usage.cache_read_tokens + parent.usage.cache_write_tokens
    if not cached and parent.tokens < (least := traits.cache_minimum or 0):
        return MissCause.UNDER_MINIMUM, msg("miss_under_minimum", tokens=f"{parent.tokens:,}", least=f"{least:,}")
    if not traits.cache_needs_marker:
        return None
    if turn.prompt.marked is None:
        return MissCause.NO_MARKER, msg("miss_no_marker")
    if parent.prompt.marked is None and not cached:
        return MissCause.NO_MARKER, msg("miss_no_marker_before")
    # Having read all that the markers cover, it lost only what lies beyond them.
    reach = min(turn.prompt.marked, parent.prompt.marked or 0)
    if reach < len(parent.messages) and turn.usage.cache_read_tokens >= cached:
        return MissCause.NO_MARKER, (
            msg("miss_no_marker_after", number=reach) if reach else msg("miss_no_marker_after_system")
        )
    return None


def _voided(turn: CacheTurn, parent: CacheTurn, traits: Traits) -> tuple[MissCause, str] | None:
    """A marker's lifetime is exact, so a change after it cost nothing. Any other cache may well outlast its own."""
    pause, lifetime = turn.started_at - parent.started_at, parent.prompt.lifetime or traits.cache_lifetime
    expired = None
    if lifetime and pause > lifetime:
        expired = MissCause.EXPIRED, msg("miss_cache_expired", lifetime=_span(lifetime), pause=_span(pause))
    if expired and traits.cache_needs_marker:
        return expired
    if turn.prompt.tools != parent.prompt.tools:
        return MissCause.TOOLS, msg("miss_tools_changed")
    if turn.prompt.system != parent.prompt.system:
        return MissCause.SYSTEM, msg("miss_system_changed")
    if number := turn.first_change(parent):
        return MissCause.MESSAGE, msg("miss_message_changed", number=number, count=len(parent.messages))
    return expired


def _span(seconds: float) -> str:
    if seconds < 120:
        return msg("n_seconds", n=f"{seconds:.0f}")
    return (
        msg("n_minutes", n=f"{round(seconds / 60, 1):g}")
        if seconds < 7200
        else msg("n_hours", n=f"{round(seconds / 3600, 1):g}")
    )
