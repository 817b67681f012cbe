"""The result of an evaluation."""

import math
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from macmem_env.errors import MacMemError
from macmem_env.symbols import Array

KEYS = ("c_norm", "d_crit", "d_max", "f_norm", "t_s", "t_c", "access_delay", "c_cold")
GROUP_KEYS = ("c_norm", "d_crit", "access_delay")
COLD_SLOTS = 100


@dataclass(frozen=True, eq=False)
class DelayDistribution:
    """The critical delay. `probabilities[d]` is the chance of exactly `d` lost slots, and
    `beyond` that of more than it lists."""

    probabilities: Array
    beyond: float
    endless: bool = False  # whether a message can stay unfinished for good

    def tails(self) -> Array:
        """The chance of more than `d` lost slots, for each listed `d`."""
        return np.append(np.cumsum(self.probabilities[:0:-1])[::-1], 0) + self.beyond

    def tail(self, delay: int) -> float:
        """The chance of more than `delay` lost slots; an upper bound past the listed ones."""
        return 1.0 if delay < 0 else float(self.tails()[min(delay, len(self.probabilities) - 1)])

    def quantile(self, level: float) -> float:
        """The least delay that is not exceeded with probability `level`. Past the listed ones
        it is infinite if messages can stay unfinished, and otherwise NaN."""
        if not 0 <= level <= 1:
            raise MacMemError(f"level: expected a probability, got {level}")
        within = np.flatnonzero(self.tails() <= (1 - level) * (1 + 1e-9))
        return float(within[0]) if len(within) else math.inf if self.endless else math.nan


@dataclass(frozen=True)
class Metrics:
    """A policy's figures, as `docs/metrics.md` defines them. An undefined one is NaN.

    `metrics.c_norm` and `metrics["c_norm"]` are the same; the second form also reaches
    `extras`, the figures that a variant adds. A figure in `censored` had waits that outlasted
    the simulation: it stands as infinite, and its interval starts at what was seen.
    """

    c_norm: float
    d_crit: float
    d_max: float
    f_norm: float
    t_s: float
    t_c: float
    access_delay: float
    c_cold: float
    method: Literal["exact", "simulate"] = "exact"
    ci95: dict[str, tuple[float, float]] = field(default_factory=dict)
    censored: tuple[str, ...] = ()
    note: str = ""
    extras: dict[str, float] = field(default_factory=dict)
    groups: tuple[dict[str, Any], ...] = ()
    delays: DelayDistribution | None = field(default=None, compare=False, repr=False)

    @classmethod
    def of(cls, figures: dict[str, Any], **details: Any) -> "Metrics":
        """Sort `figures` into the standard ones and the extras."""
        extras = {key: float(value) for key, value in figures.items()}
        standard: dict[str, Any] = {key: extras.pop(key) for key in KEYS}
        return cls(**standard, extras=extras, **details)

    def __getitem__(self, key: str) -> float:
        return self.figures()[key]

    def figures(self) -> dict[str, float]:
        """Every figure by name."""
        return {key: getattr(self, key) for key in KEYS} | self.extras

    def interval(self, key: str) -> tuple[float, float]:
        """The 95% interval of a figure, which is a single point if the figure is exact."""
        return self.ci95.get(key, (self[key], self[key]))

    def to_dict(self) -> dict[str, Any]:
        """The object that `macmem evaluate --json` prints."""
        details = {name: getattr(self, name) for name in ("ci95", "censored", "note", "groups")}
        return {**self.figures(), "method": self.method} | {k: v for k, v in details.items() if v}


def run_figures(c_norm: Any, f_norm: Any) -> dict[str, Any]:
    """`t_s` and `t_c`, for numbers or arrays."""
    with np.errstate(all="ignore"):
        t_s = np.divide(1, f_norm)
        return {"t_s": t_s, "t_c": t_s * (np.divide(1, c_norm) - 1)}
