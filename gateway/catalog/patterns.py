"""Patterns for model names, in which `*` stands for any text and letter case does not count."""

from collections.abc import Iterable


def matches(pattern: str, name: str) -> bool:
    first, *rest = pattern.lower().split("*")
    name = name.lower()
    if not rest:
        return name == first
    if not name.startswith(first):
        return False
    at = len(first)
    for piece in rest[:-1]:
        at = name.find(piece, at)
        if at < 0:
            return False
        at += len(piece)
    return len(name) - at >= len(rest[-1]) and name.endswith(rest[-1])


def matching(patterns: Iterable[str], *names: str) -> list[str]:
    """The patterns that match, the most specific first: an exact name, then by fixed characters, then as listed."""
    different = set(names)
    found = list(dict.fromkeys([pattern for pattern in patterns for name in different if matches(pattern, name)]))
    return sorted(found, key=lambda pattern: ("*" in pattern, pattern.count("*") - len(pattern)))
