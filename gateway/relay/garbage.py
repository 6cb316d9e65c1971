"""Puts off Python's collection of garbage while a very large request is decoded and translated.

A collection would visit each of its objects, up to a million, and no stream would move meanwhile. They form no cycles,
so they are freed without it.
"""

import gc
from time import monotonic

import gevent

#: Seconds for which collections wait after the latest such request, and at most in a row.
WAIT, LONGEST_WAIT = 15.0, 60.0
#: So many new objects start a collection all the same.
_MOST_OBJECTS = 3_000_000


class CollectionDelay:
    """Raises the collector's threshold for a while. A process needs only one."""

    def __init__(self) -> None:
        self._until: float | None = None

    def extend(self) -> None:
        is_waiting, self._until = self._until is not None, monotonic() + WAIT
        if not is_waiting:
            gevent.spawn(self._restore, gc.get_threshold()[0], monotonic() + LONGEST_WAIT)
            gc.set_threshold(_MOST_OBJECTS)

    def _restore(self, threshold: int, latest: float) -> None:
        while (left := min(self._until or 0, latest) - monotonic()) > 0:
            gevent.sleep(left)
        self._until = None
        gc.set_threshold(threshold)


put_off_collection = CollectionDelay().extend
