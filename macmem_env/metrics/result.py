"""The result of an evaluation."""

import math
from dataclasses import dataclass, field, fields
from typing import Any, Literal

import numpy as np

from macmem_env.errors import MacMemError
from macmem_env.metrics.definitions import STANDARD_KEYS
from macmem_env.metrics.notebook import Tabular
from macmem_env.metrics.tails import Tail
from macmem_env.scenarios.model import Scenario
from macmem_env.symbols import Array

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


@dataclass(frozen=True, eq=False)
class Settling:
    """`c_norm` over time from a cold start. Stretch `i` ends at `slots[i]`, and has `c_norm[i]`
    with the 95% interval from `low[i]` to `high[i]`. From slot `time` on, no stretch is clearly
    more than 2% from the long run; it is infinite if the last one still is, and NaN if that has
    no normal slot."""

    slots: Array
    c_norm: Array
    low: Array
    high: Array
    time: float


@dataclass(frozen=True)
class Metrics(Tabular):
    """A policy's metrics, as `docs/metrics.md` defines them. An undefined one is NaN.

    `metrics.c_norm` and `metrics["c_norm"]` are the same. The second form also reaches `extras`.

    Attributes:
        c_norm: The share of normal slots with a success, as a mean over the channels.
        d_crit: The mean slots that a critical message loses.
        d_max: The most that one can lose or, if simulated, the most that one did.
        f_norm: 1 / `t_s`.
        t_s: The mean length of a streak: one user's successes in consecutive slots.
        t_c: The mean slots without a success, for each streak.
        access_delay: The mean slots from a random moment to a given user's next success.
        c_cold: `c_norm` over the first 100 slots.
        jain_short: Jain's index of successes over one round of turns, N / (K theta) slots.
        jain_long: The same over ten rounds.
        method: `exact` or `simulate`.
        ci95: The 95% interval of each simulated metric.
        censored: Metrics with waits that outlasted the simulation. Each stands as infinite, and
            is only known to be at least the lower end of its interval.
        unsettled: Whether the networks were still drifting, or may have been, when the simulation
            ended. Their steady state is then not known.
        note: Why it was simulated, and whatever else limits the metrics.
        extras: The metrics that a variant adds.
        groups: The metrics of each group of users, where the scenario has groups.
        shares: Each user's part of `c_norm`, for a list of policies.
        delays: The distribution of the critical delay, if it was asked for.
        settling: `c_norm` over time from a cold start, if it was asked for.
        tail: What the verdict takes its `delay_tail` from.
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
    jain_short: float = math.nan
    jain_long: float = math.nan
    unsettled: bool = False
    shares: tuple[float, ...] = ()
    settling: Settling | None = field(default=None, compare=False, repr=False)
    tail: Tail | None = field(default=None, compare=False, repr=False)

    @classmethod
    def of(cls, figures: dict[str, Any], **details: Any) -> "Metrics":
        """Sort `figures` into the standard ones and the extras."""
        extras = {key: comparable(value) for key, value in figures.items()}
        standard: dict[str, Any] = {key: extras.pop(key) for key in STANDARD_KEYS if key in extras}
        return cls(**standard, extras=extras, **details)

    def __eq__(self, other: object) -> bool:
        """As lists, in which the one NaN equals itself. From Python 3.13 on, a dataclass's own
        comparison finds two undefined figures unequal."""
        if type(other) is not type(self):
            return NotImplemented
        names = [one.name for one in fields(self) if one.compare]
        return [getattr(self, name) for name in names] == [getattr(other, name) for name in names]

    def __getitem__(self, key: str) -> float:
        return self.sum_rate if key == "sum_rate" else self.figures()[key]

    @property
    def sum_rate(self) -> float:
        """The successes in a normal slot, on all channels together."""
        return self.extras.get("sum_rate", self.c_norm)

    def figures(self) -> dict[str, float]:
        """Every metric by name."""
        return {key: getattr(self, key) for key in STANDARD_KEYS} | self.extras

    def interval(self, key: str) -> tuple[float, float]:
        """The 95% interval of a metric, which is a single point if the metric is exact."""
        key = "c_norm" if key == "sum_rate" and key not in self.extras else key
        return self.ci95.get(key, (self[key], self[key]))

    def to_dict(self) -> dict[str, Any]:
        """The object that `macmem evaluate --json` prints."""
        names = ("ci95", "censored", "unsettled", "note", "groups", "shares")
        details = {name: getattr(self, name) for name in names}
        details["settling"] = self.settling and vars(self.settling)
        return {**self.figures(), "method": self.method} | {k: v for k, v in details.items() if v}

    def records(self) -> list[dict[str, Any]]:
        """A row for each metric, with the ends of its interval and, if any has one, its mark."""
        rows: list[dict[str, Any]] = []
        for key, value in self.figures().items():
            low, high = self.interval(key)
            rows.append({"metric": key, "value": value, "low": low, "high": high})
            if self.unsettled or self.censored:
                rows[-1]["mark"] = self.mark(key)
        return rows

    def mark(self, key: str) -> str:
        """`censored` or `unsettled` if a metric is that, and otherwise nothing."""
        if key in self.censored:
            return "censored"
        return "unsettled" if self.unsettled and key != "c_cold" else ""

    def marks(self) -> dict[str, Any]:
        """For a row of a table: whether it is `unsettled`, and which metrics are `censored`."""
        return {"unsettled": self.unsettled, "censored": " ".join(self.censored)}

    def on_a_curve(self) -> dict[str, Any]:
        """Every metric, and whether they are `unsettled`. A censored one stands as infinite."""
        return self.figures() | {"unsettled": self.unsettled}


def comparable(value: Any) -> float:
    """A float. Every NaN becomes the same object, so that equal results compare equal."""
    return math.nan if math.isnan(value) else float(value)


def windows_of(scenario: Scenario) -> dict[str, int]:
    """The normal slots over which each index of fairness is taken."""
    return {"jain_short": scenario.round_length, "jain_long": 10 * scenario.round_length}


def streak_metrics(c_norm: Any, f_norm: Any) -> dict[str, Any]:
    """`t_s` and `t_c`, for numbers or arrays."""
    with np.errstate(all="ignore"):
        t_s = np.divide(1, f_norm)
        return {"t_s": t_s, "t_c": t_s * (np.divide(1, c_norm) - 1)}
