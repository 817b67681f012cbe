"""Timing that is fair to both sides of a ratio."""

import time
from collections.abc import Callable
from dataclasses import dataclass

Work = Callable[[], int]  # does a short piece of work, and returns how many units that was

_ROUNDS = 15
_SECONDS_A_ROUND = 0.25


@dataclass(frozen=True)
class Line:
    """One comparison. `ratio` should be at least `target`, or at most that if `ceiling`."""

    what: str
    ours: str
    beside: str
    ratio: float
    target: float
    ceiling: bool = False

    @property
    def met(self) -> bool:
        return self.ratio <= self.target if self.ceiling else self.ratio >= self.target


def rates(*works: Work) -> list[float]:
    """Units a second for each: the median of rounds that take turns, after a first call."""
    for work in works:
        work()
    rounds = [[_rate(work) for work in works] for _ in range(_ROUNDS)]
    return [sorted(own)[_ROUNDS // 2] for own in zip(*rounds, strict=True)]


def per_second(rate: float, unit: str) -> str:
    scale, prefix = (1e6, "M") if rate >= 1e6 else (1e3, "k") if rate >= 1e3 else (1, "")
    return f"{rate / scale:.3g}{prefix} {unit}/s"


def _rate(work: Work) -> float:
    units = 0
    start = time.perf_counter()
    while (elapsed := time.perf_counter() - start) < _SECONDS_A_ROUND:
        units += work()
    return units / elapsed
