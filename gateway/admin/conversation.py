"""One conversation in the log: its turns, its growing context, its cache misses, its targets and its cost."""

from collections import Counter
from datetime import UTC
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

from msgspec.structs import replace

from gateway.admin.cache import explain_misses
from gateway.admin.errors import NotFound
from gateway.admin.logs import list_records
from gateway.admin.record_filters import LOG_FILTERS, Filters, select
from gateway.installation import Installation
from gateway.neutral.parts import Json
from gateway.text import msg
from gateway.usage.money import plain
from gateway.usage.periods import in_zone
from gateway.usage.record import storable
from gateway.usage.selection import Selection
from gateway.usage.totals import Total

if TYPE_CHECKING:
    from gateway.usage.record_store import RecordStore

#: The most steps in `context`, and the most changes in `target_changes`.
MAX_STEPS, MAX_CHANGES = 100, 10
#: By how many turns before and after a page its misses are judged, so that a long conversation is not read whole.
_EARLIER, _LATER = 300, 100
#: The forms of the requests with which a topic searches. They add to its cost, but are not turns.
_SEARCHES = ("search", "embeddings")


class _Turn(NamedTuple):
    """What the figures of a whole conversation need of each record."""

    number: int
    id: str
    started_at: float
    #: The target that answered, if one did.
    target: str | None
    input_tokens: int
    cache_read_tokens: int
    status: str


def show_conversation(
    installation: Installation,
    record_store: "RecordStore",
    conversation_id: str,
    filters: Filters | None = None,
    limit: int = 20,
    before: str | None = None,
) -> Json:
    """Returns a conversation's figures and a page of its `turns`, newest first. Only what the filters allow counts.

    Its searches are listed among the turns, with no `number`, so that the costs of the list add up to the total.
    """
    conversation_id = storable(conversation_id.strip())
    filters = {**(filters or {}), "conversation": conversation_id}
    selection, _ = select(filters, LOG_FILTERS)
    page = list_records(record_store, filters, limit, before)
    turns, searches = _read_turns(record_store, selection)
    if not (times := [*(turn.started_at for turn in turns), *searches.values()]):
        raise NotFound(msg("no_such_logged_conversation", id=conversation_id))
    numbers = {turn.id: turn.number for turn in turns}
    known = numbers.keys() | searches
    listed = [{**entry, "number": numbers.get(entry["id"])} for entry in page["records"] if entry["id"] in known]
    misses: dict[str, Json] = {}
    if shown := [entry["number"] for entry in listed if entry["number"]]:
        first, last = shown[-1] - 1, shown[0] - 1
        since, until = _period(turns, first, last)
        within = _period(turns, first - _EARLIER, last + _LATER)
        misses = explain_misses(installation, record_store, replace(selection, since=since, until=until), within)
    answered = [turn for turn in turns if turn.target]
    changes = {
        new.id: {"number": new.number, "id": new.id, "old": old.target, "new": new.target}
        for old, new in pairwise(answered)
        if old.target != new.target
    }
    for entry in listed:
        entry["cache_miss"] = misses.get(entry["id"])
        entry["previous_target"] = changes.get(entry["id"], {}).get("old")
    figures = {
        "id": conversation_id,
        "first_at": in_zone(min(times), UTC),
        "last_at": in_zone(max(times), UTC),
        "turn_count": len(turns),
        "failed_turn_count": sum(turn.status == "error" for turn in turns),
        "search_count": len(searches),
        "total": (record_store.total(selection, 2**31) or Total()).figures(),
        "largest_context": max((turn.input_tokens for turn in turns), default=0),
        "cache_hits": sum(turn.cache_read_tokens > 0 for turn in turns),
        "context": _context([turn for turn in turns if turn.input_tokens]),
        "targets": dict(Counter(turn.target for turn in answered).most_common()),
        "target_change_count": len(changes),
        "target_changes": list(changes.values())[: -MAX_CHANGES - 1 : -1],
    }
    return {**plain(figures), "turns": listed, "next": page["next"]}


def _read_turns(record_store: "RecordStore", selection: Selection) -> tuple[list[_Turn], dict[str, float]]:
    """Returns the turns, and when each search began, by its id."""
    conditions, values = selection.conditions()
    target = "CASE WHEN status = 'ok' OR first_token_ms IS NOT NULL THEN provider || ':' || model END"
    query = (
        f"SELECT id, started_at, {target}, input_tokens, cache_read_tokens, status, client_dialect FROM record"
        f" WHERE started_at >= ?{conditions} ORDER BY started_at, id"
    )
    with record_store.reading() as sql:
        rows = list(sql.run(query, selection.since, *values))
    turns = (row[:-1] for row in rows if row[-1] not in _SEARCHES)
    searches = {row[0]: row[1] for row in rows if row[-1] in _SEARCHES}
    return [_Turn(number, *row) for number, row in enumerate(turns, 1)], searches


def _period(turns: list[_Turn], first: int, last: int) -> tuple[float, float]:
    """The period of the turns from one index to another, either of which may lie outside the list."""
    return turns[max(first, 0)].started_at, turns[min(last, len(turns) - 1)].started_at + 0.001


def _context(turns: list[_Turn]) -> list[Json]:
    """A step for each turn. Where they are too many, the largest of a few stands for them, so no peak is lost."""
    size = -(-len(turns) // MAX_STEPS) or 1
    largest = (max(turns[at : at + size], key=lambda turn: turn.input_tokens) for at in range(0, len(turns), size))
    return [
        {"number": turn.number, "input_tokens": turn.input_tokens, "cache_read_tokens": turn.cache_read_tokens}
        for turn in largest
    ]
