"""A measured figure, and the goal that it is judged by."""

from dataclasses import dataclass
from math import inf, isfinite


@dataclass(frozen=True)
class Goal:
    least: float = -inf
    most: float = inf

    def __str__(self) -> str:
        if self == NO_GOAL:
            return "no goal"
        if self.least == self.most:
            return f"{self.most:,}"
        if isfinite(self.least) and isfinite(self.most):
            return f"{self.least:,g} to {self.most:,g}"
        return f"at least {self.least:,g}" if isfinite(self.least) else f"at most {self.most:,g}"


NO_GOAL = Goal()


@dataclass(frozen=True)
class Figure:
    what: str
    value: float
    goal: Goal
    #: What it was worked out from.
    basis: str = ""

    @property
    def missed(self) -> bool:
        """NaN, which stands for what could not be measured, misses every goal."""
        return not self.goal.least <= self.value <= self.goal.most

    def __str__(self) -> str:
        value = f"{self.value:,}" if isinstance(self.value, int) else f"{self.value:.2f}"
        verdict = "MISSED" if self.missed else "" if self.goal == NO_GOAL else "met"
        return f"{self.what:<46}{value:>7}  {self.goal!s:<16}{verdict:<8}{self.basis}".rstrip()


def ratio(what: str, ours: float, theirs: float, unit: str, goal: Goal) -> Figure:
    """The two amounts are in seconds or bytes, and are shown in `unit`."""
    size = {"ms": 1e-3, "µs": 1e-6, "KiB": 1 << 10, "MiB": 1 << 20}[unit]
    value = ours / theirs if theirs > 0 else float("nan")
    return Figure(what, value, goal, f"{ours / size:.2f} against {theirs / size:.2f} {unit}")
