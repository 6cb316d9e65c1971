"""Values that one worker keeps in memory for a while, within a bound on their size."""

from collections import OrderedDict
from collections.abc import Callable, Hashable
from time import monotonic
from typing import Generic, NamedTuple, TypeVar

import gevent

K = TypeVar("K", bound=Hashable)
V = TypeVar("V")

#: Seconds after its last use at which a value is forgotten.
LIFETIME = 15 * 60


class RecentValue(NamedTuple, Generic[V]):
    """A value, roughly how many bytes it keeps alive, and when it was last kept."""

    value: V
    memory: int
    used_at: float


class RecentValues(Generic[K, V]):
    """A cache that forgets the value that was used longest ago first, and tells `on_forget` of each.

    A timer ends their lifetime even if nothing else happens, since they hold users' prompts.
    """

    def __init__(self, on_forget: Callable[[K, V], None] = lambda key, value: None) -> None:
        self.memory = 0
        #: For reading only.
        self.entries: OrderedDict[K, RecentValue[V]] = OrderedDict()
        self._on_forget = on_forget
        self._timer: object = None

    def keep(self, key: K, value: V, memory: int) -> None:
        """Adds a value under a key that has none."""
        self.entries[key] = RecentValue(value, memory, monotonic())
        self.memory += memory
        if self._timer is None:
            self._timer = gevent.spawn_later(LIFETIME, self._expire)

    def forget(self, key: K) -> RecentValue[V] | None:
        if entry := self.entries.pop(key, None):
            self.memory -= entry.memory
            self._on_forget(key, entry.value)
        return entry

    def shrink_to(self, most_bytes: int) -> None:
        while self.memory > most_bytes:
            self.forget(next(iter(self.entries)))

    def _expire(self) -> None:
        self._timer = None
        for key, entry in list(self.entries.items()):
            if (left := entry.used_at + LIFETIME - monotonic()) > 0:
                self._timer = gevent.spawn_later(left, self._expire)
                return
            self.forget(key)
