"""Yields to a worker's other greenlets during work on a large request, so that their streams keep moving."""

from collections.abc import Iterator
from time import monotonic
from typing import TypeVar

import gevent

from gateway.dialects.wire import history_of
from gateway.neutral.parts import Json

T = TypeVar("T")

#: A step on fewer bytes takes a few milliseconds at most, and so does one on this many turns.
LARGE, TURNS = 1 << 19, 500
#: A loop gives way only after this long, since each time delays its own request by a millisecond or more.
SECONDS = 0.004
#: A reader gives way after this many bytes, since a provider that never pauses would not make it wait.
READ_BYTES = 1 << 17


def give_way() -> None:
    gevent.sleep(0.001)  # with 0, the event loop would not look at its sockets


def give_way_if_due(last: float) -> float:
    """Gives way unless the caller did so only just now, at `last`. Returns the time at which it last has."""
    if monotonic() - last < SECONDS:
        return last
    give_way()
    return monotonic()


def yield_if_large(size: int) -> None:
    if size >= LARGE:
        give_way()


class _Long(list[T]):
    """A loop over it gives way now and then, so the dialects need know nothing of the event loop."""

    def __iter__(self) -> Iterator[T]:
        gave_way = monotonic()
        for start in range(0, len(self), TURNS):
            if start:
                gave_way = give_way_if_due(gave_way)
            yield from self[start : start + TURNS]
        give_way()


def yielding_list(turns: list[T]) -> list[T]:
    return _Long(turns) if len(turns) > TURNS else turns


def with_yielding_history(body: Json) -> Json:
    """Only for parsing: the encoder and `wire.levels` need plain lists."""
    history = history_of(body)
    if type(history) is not list or len(history) <= TURNS:
        return body
    return {name: _Long(value) if value is history else value for name, value in body.items()}
