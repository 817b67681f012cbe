"""Whether a network has settled: whether chance explains how two stretches differ."""

import math
from typing import NamedTuple

from macmem_env.metrics.tally import Totals
from macmem_env.scenarios.model import Scenario
from macmem_env.symbols import Array

_ERRORS, _LEAST = 4, 0.002  # standard errors, and the share, by which two stretches must differ
_RELAXATIONS = 5


class Drift(NamedTuple):
    figure: str
    change: float


def drift_of(scenario: Scenario, before: Totals, after: Totals) -> Drift | None:
    """Of `c_norm`, or of what can go on changing under a steady `c_norm`."""
    users = scenario.n_users / scenario.n_channels  # slots are counted on each channel
    watched = {
        "c_norm": ("successes", "normal", 1),
        "the filling of queues": ("backlog", "slots", users * scenario.queue_size),
        "the share of inactive users": ("unready", "normal", users),
    }
    for figure, (top, bottom, most) in watched.items():
        if not (before[bottom].any() and after[bottom].any()):
            continue
        first, early = _mean(before[top] / most, before[bottom])
        second, late = _mean(after[top] / most, after[bottom])
        error = (late - early).std(ddof=1) / math.sqrt(len(early))
        # A periodic protocol has no spread, but a stretch can cut its period by a slot or two.
        floor = _LEAST + 2 * scenario.n_channels / min(before[bottom].mean(), after[bottom].mean())
        if abs(second - first) > max(_ERRORS * error * (1 + 4 / len(early)), floor):
            return Drift(figure, second - first)
    return None


def turnover(scenario: Scenario) -> int:
    """The slots until who is away no longer depends on the start, at which all are there. Users
    may come and go too seldom for any drift to show."""
    rate = scenario.leave_rate + scenario.join_rate
    return int(_RELAXATIONS / rate) if scenario.leave_rate > _LEAST * rate else 0


def _mean(counts: Array, slots: Array) -> tuple[float, Array]:
    """A share, and each network's deviation from it."""
    share = float(counts.sum() / slots.sum())
    return share, (counts - share * slots) / slots.mean()
