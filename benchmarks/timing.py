"""Timing that is fair to both sides of a ratio."""

import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass

Work = Callable[[], int]  # does a short piece of work, and returns how many units that was

_ROUNDS = 15
_SECONDS_PER_ROUND = 0.25


@dataclass(frozen=True, kw_only=True)
class Benchmark:
    """One row of the table.

    Attributes:
        what: What was measured.
        ours: Our result, as text.
        beside: What it is compared with, as text.
        ratio: How the two compare.
        target: The least that the ratio should be or, with `at_most`, the most.
    """

    what: str
    ours: str
    beside: str
    ratio: float
    target: float
    at_most: bool = False

    @property
    def met(self) -> bool:
        return self.ratio <= self.target if self.at_most else self.ratio >= self.target


def compare_rates(
    what: str,
    rate: float,
    peer: str,
    peer_rate: float,
    *,
    target: float,
    unit: str = "slots",
    peer_unit: str = "slots",
) -> Benchmark:
    """A row in which our rate should be at least `target` times the peer's."""
    return Benchmark(
        what=what,
        ours=per_second(rate, unit),
        beside=f"{peer}, {per_second(peer_rate, peer_unit)}",
        ratio=rate / peer_rate,
        target=target,
    )


def compare_times(
    what: str, rate: float, peer: str, peer_rate: float, *, at_most: float
) -> Benchmark:
    """A row in which our slot should take at most so many times as long as the peer's."""
    return Benchmark(
        what=what,
        ours=per_second(rate, "slots"),
        beside=f"{peer}, {per_second(peer_rate, 'slots')}",
        ratio=peer_rate / rate,
        target=at_most,
        at_most=True,
    )


def within_budget(what: str, used: float, *, budget: float, unit: str = "s") -> Benchmark:
    return Benchmark(
        what=what,
        ours=f"{used:.3g} {unit}",
        beside=f"{budget:g} {unit}",
        ratio=used / budget,
        target=1,
        at_most=True,
    )


def rates(*works: Work) -> list[float]:
    """The units a second of each work: the median of rounds that take turns, after a first call."""
    for work in works:
        work()
    rounds = [[_rate(work) for work in works] for _ in range(_ROUNDS)]
    return [statistics.median(samples) for samples in zip(*rounds, strict=True)]


def seconds(work: Callable[[], object], *, tries: int = 1) -> float:
    """The time of the quickest of some calls, since the first may have to compile."""
    times = []
    for _ in range(tries):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def per_second(rate: float, unit: str) -> str:
    if rate >= 1e6:
        return f"{rate / 1e6:.3g}M {unit}/s"
    if rate >= 1e3:
        return f"{rate / 1e3:.3g}k {unit}/s"
    return f"{rate:.3g} {unit}/s"


def _rate(work: Work) -> float:
    units = 0
    start = time.perf_counter()
    while (elapsed := time.perf_counter() - start) < _SECONDS_PER_ROUND:
        units += work()
    return units / elapsed
