"""Lists what a request lost or gained on its way to a provider."""

import re
from collections.abc import Iterable, Iterator, Mapping, Set

MAX_NAMES = 48
MAX_FIELD_LENGTH = 64
_UNSAFE = re.compile(r"[^\w.\[\]-]", re.ASCII)


class Degradations:
    """An ordered set of names such as `dropped:top_k`, each safe to put in a header."""

    def __init__(self) -> None:
        self._seen: dict[tuple[str, str], None] = {}

    def drop(self, field: str) -> None:
        self._add("dropped", field)

    def clamp(self, field: str) -> None:
        self._add("clamped", field)

    def repair(self, field: str) -> None:
        self._add("repaired", field)

    def supply(self, feature: str) -> None:
        """Records that the gateway stood in for something that the target lacks."""
        self._add("supplied", feature)

    def override(self, field: str) -> None:
        """Records that a route's params replaced the client's own value."""
        self._add("overridden", field)

    def mask(self, kind: str, count: int) -> None:
        """Records how many secrets of one kind the secret guard has masked so far."""
        self._seen = {name: None for name in self._seen if name[0] != "masked" or not name[1].startswith(f"{kind}[")}
        self._add("masked", f"{kind}[{count}]")

    def drop_unknown(self, source: Mapping[str, object], known: Set[str], prefix: str = "") -> None:
        """Records each field of `source` that is not `known` and holds something."""
        if not source.keys() <= known:
            for name, value in source.items():
                if name not in known and value not in (None, [], {}):
                    self.drop(prefix + name)

    def extend(self, names: Iterable[str]) -> None:
        """Records names that another such set gave."""
        for name in names:
            action, _, field = name.partition(":")
            self._add(action, field)

    def begin_with(self, names: Iterable[str]) -> None:
        """Records names that another such set gave, in their order and ahead of its own."""
        own, self._seen = list(self), {}
        self.extend([*names, *own])

    def __iter__(self) -> Iterator[str]:
        return (f"{action}:{_UNSAFE.sub('_', field)}" for action, field in self._seen)

    def __bool__(self) -> bool:
        return bool(self._seen)

    def _add(self, action: str, field: str) -> None:
        name = (action, field[:MAX_FIELD_LENGTH])
        if name not in self._seen:
            self._seen[name if len(self._seen) < MAX_NAMES else ("dropped", "more")] = None
