"""The result of an evaluation."""

import math
from collections.abc import Collection
from dataclasses import dataclass, field, fields
from typing import Any, Literal

import numpy as np

from macmem_env.errors import MacMemError
from macmem_env.metrics.definitions import STANDARD_KEYS
from macmem_env.metrics.notebook import Tabular
from macmem_env.metrics.tails import Tail
from macmem_env.scenarios.model import Scenario
from macmem_env.symbols import Array

COLD_SLOTS = 100  # over which `c_cold` is taken
_LONG_WINDOW_ROUNDS = 10  # of `jain_long`
_ROUNDING = 1e-9  # by which a sum of probabilities may be off


@dataclass(frozen=True, eq=False)
class DelayDistribution:
    """The distribution of the critical delay.

    Attributes:
        probabilities: Entry d is the probability that a message loses exactly d slots.
        beyond: The probability that it loses more than `probabilities` lists.
        endless: Whether a message can stay unfinished for good.
    """

    probabilities: Array
    beyond: float
    endless: bool = False

    def tails(self) -> Array:
        """The probability of more than d lost slots, for each listed d."""
        at_least = np.cumsum(self.probabilities[::-1])[::-1]
        return np.append(at_least[1:], 0) + self.beyond

    def tail(self, delay: int) -> float:
        """The probability of more than `delay` lost slots; an upper bound past the listed ones."""
        if delay < 0:
            return 1.0
        last_listed = len(self.probabilities) - 1
        return float(self.tails()[min(delay, last_listed)])

    def quantile(self, level: float) -> float:
        """The least delay that is not exceeded with probability `level`.

        Past the listed ones it is infinite if messages can stay unfinished, and otherwise NaN.
        """
        if not 0 <= level <= 1:
            raise MacMemError(f"level: expected a probability, got {level}")
        delays = np.flatnonzero(self.tails() <= (1 - level) * (1 + _ROUNDING))
        if len(delays):
            return float(delays[0])
        return math.inf if self.endless else math.nan


@dataclass(frozen=True, eq=False)
class Settling:
    """`c_norm` over time from a cold start, in consecutive windows.

    Attributes:
        slots: The slot at which each window ends.
        c_norm: Its value in each window.
        low: The low end of its 95% interval.
        high: The high end.
        time: The slot from which no window is clearly more than 2% from the long run. It is
            infinite if the last one still is, and NaN if that has no normal slot.
    """

    slots: Array
    c_norm: Array
    low: Array
    high: Array
    time: float


@dataclass(frozen=True, kw_only=True)
class Metrics(Tabular):
    """A policy's metrics, as `docs/metrics.md` defines them. An undefined one is NaN.

    `metrics.c_norm` and `metrics["c_norm"]` are the same. The second form also reaches `extras`.

    Attributes:
        c_norm: The share of normal slots with a success, as a mean over the channels. With
            several packets at once, it is `sum_rate` over the most that a slot can have.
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
        shares: Each user's part of `c_norm`, on a conflict graph or for a list of policies.
        share_intervals: The 95% interval of each of those.
        delays: The distribution of the critical delay, if it was asked for.
        settling: `c_norm` over time from a cold start, if it was asked for.
        tail: What the verdict takes its `delay_tail` from.

    Example:
        >>> import macmem
        >>> metrics = macmem.evaluate("adaptive")
        >>> round(metrics.c_norm, 3), round(metrics["d_crit"], 2)
        (0.804, 1.53)
    """

    c_norm: float
    d_crit: float
    d_max: float
    f_norm: float
    t_s: float
    t_c: float
    access_delay: float
    c_cold: float
    jain_short: float
    jain_long: float
    method: Literal["exact", "simulate"] = "exact"
    ci95: dict[str, tuple[float, float]] = field(default_factory=dict)
    censored: tuple[str, ...] = ()
    unsettled: bool = False
    note: str = ""
    extras: dict[str, float] = field(default_factory=dict)
    groups: tuple[dict[str, Any], ...] = ()
    shares: tuple[float, ...] = ()
    share_intervals: tuple[tuple[float, float], ...] = field(default=(), compare=False, repr=False)
    delays: DelayDistribution | None = field(default=None, compare=False, repr=False)
    settling: Settling | None = field(default=None, compare=False, repr=False)
    tail: Tail | None = field(default=None, compare=False, repr=False)

    @classmethod
    def of(cls, figures: dict[str, Any], **details: Any) -> "Metrics":
        """Build a result from metrics by key. A standard one that is left out is undefined.

        Args:
            figures: The standard metrics, and any that belong in `extras`.
            **details: The other attributes, such as `method`.
        """
        extras = {key: comparable(value) for key, value in figures.items()}
        standard: dict[str, Any] = {key: extras.pop(key, math.nan) for key in STANDARD_KEYS}
        return cls(**standard, extras=extras, **details)

    def __eq__(self, other: object) -> bool:
        """Compare the fields as lists, in which the one NaN of `comparable` equals itself.

        From Python 3.13 on, a dataclass's own comparison finds two undefined metrics unequal.
        """
        if type(other) is not type(self):
            return NotImplemented
        names = [attribute.name for attribute in fields(self) if attribute.compare]
        return [getattr(self, name) for name in names] == [getattr(other, name) for name in names]

    def __getitem__(self, key: str) -> float:
        return self.sum_rate if key == "sum_rate" else self.figures()[key]

    @property
    def sum_rate(self) -> float:
        """The successes in a normal slot, on all channels together."""
        return self.extras.get("sum_rate", self.c_norm)

    def figures(self) -> dict[str, float]:
        """Every metric by its key."""
        return {key: getattr(self, key) for key in STANDARD_KEYS} | self.extras

    def interval(self, key: str) -> tuple[float, float]:
        """The 95% interval of a metric, which is a single point if the metric is exact."""
        if key == "sum_rate" and key not in self.extras:  # on one channel
            key = "c_norm"
        return self.ci95.get(key, (self[key], self[key]))

    def to_dict(self) -> dict[str, Any]:
        """The object that `macmem evaluate --json` prints."""
        details = {
            "ci95": self.ci95,
            "censored": self.censored,
            "unsettled": self.unsettled,
            "note": self.note,
            "groups": self.groups,
            "shares": self.shares,
            "settling": vars(self.settling) if self.settling else None,
        }
        present = {name: value for name, value in details.items() if value}
        return {**self.figures(), "method": self.method, **present}

    def records(self) -> list[dict[str, Any]]:
        """A row for each metric, with the ends of its interval and, if any has one, its mark."""
        rows = []
        for key, value in self.figures().items():
            low, high = self.interval(key)
            row = {"metric": key, "value": value, "low": low, "high": high}
            if self.unsettled or self.censored:
                row["mark"] = self.mark(key)
            rows.append(row)
        return rows

    def mark(self, key: str) -> str:
        """`censored` or `unsettled` if a metric is that, and otherwise an empty string."""
        return mark_of(key, unsettled=self.unsettled, censored=self.censored)

    def mark_columns(self) -> dict[str, Any]:
        """For a row of a table: whether it is `unsettled`, and which metrics are `censored`."""
        return {"unsettled": self.unsettled, "censored": " ".join(self.censored)}

    def curve_columns(self) -> dict[str, Any]:
        """For a row of a learning curve: every metric, and whether they are `unsettled`."""
        return self.figures() | {"unsettled": self.unsettled}


def mark_of(key: str, *, unsettled: bool, censored: Collection[str]) -> str:
    """`censored` or `unsettled` if a metric of a result is that, and otherwise an empty string."""
    if key in censored:
        return "censored"
    if unsettled and key != "c_cold":  # which is about the start, and so need not settle
        return "unsettled"
    return ""


def comparable(value: Any) -> float:
    """A value as a float. Every NaN becomes the same object, so that equal results are equal."""
    return math.nan if math.isnan(value) else float(value)


def windows_of(scenario: Scenario) -> dict[str, int]:
    """The normal slots over which each of Jain's indices is taken."""
    return {
        "jain_short": scenario.round_length,
        "jain_long": _LONG_WINDOW_ROUNDS * scenario.round_length,
    }


def divisor_note(scenario: Scenario) -> str:
    """What a reader must know if `c_norm` is divided by a mere bound, and otherwise no text."""
    graph = scenario.conflict_graph
    if graph is None or scenario.model_packets > 1:
        return ""
    least, most = graph.independence
    if least == most:
        return ""
    return (
        f"the graph's independence number is only known to lie from {least} to {most}, so c_norm "
        f"takes {most}; sum_rate does not depend on it"
    )


def streak_metrics(c_norm: Any, f_norm: Any) -> dict[str, Any]:
    """`t_s` and `t_c`, for numbers or arrays."""
    with np.errstate(all="ignore"):
        t_s = np.divide(1, f_norm)
        t_c = t_s * (np.divide(1, c_norm) - 1)
    return {"t_s": t_s, "t_c": t_c}
