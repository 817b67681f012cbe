"""Figures that change with a length of time: settling, and fairness by the length of its window."""

import math
from collections.abc import Sequence

import numpy as np

from macmem_env.metrics.definitions import JAIN_KEYS
from macmem_env.metrics.result import Settling
from macmem_env.metrics.tally import metrics_from_totals, pooled
from macmem_env.simulation.plan import SimulationPlan

_STRETCHES = 24
_FIRST_STRETCH = 20  # slots
_SETTLED = 0.02  # the share of the long run's c_norm by which a stretch may differ


def settling_curve(runs: SimulationPlan, c_norm: float) -> Settling:
    """From a cold start, on the way to `c_norm` in the long run."""
    horizon = max(runs.usual // 4, 10 * _FIRST_STRETCH)
    ends = np.unique(np.geomspace(_FIRST_STRETCH, horizon, _STRETCHES) // _FIRST_STRETCH)
    ends = ends.astype(int) * _FIRST_STRETCH
    simulator = runs.simulator(max(runs.count, 64))
    found = []
    for length in np.diff(ends, prepend=0).tolist():
        simulator.clear()
        simulator.run(length)
        found.append(simulator.estimates()["c_norm"])
    values, low, high = np.array([(one.value, one.low, one.high) for one in found]).T
    slack = _SETTLED * c_norm + 1 / np.diff(ends, prepend=0)  # a stretch can cut a period
    apart = np.flatnonzero((high < c_norm - slack) | (low > c_norm + slack))
    time = float(ends[apart[-1]]) if len(apart) else 0.0
    if math.isnan(c_norm + values[-1]):  # it has no normal slots left
        time = math.nan
    return Settling(ends, values, low, high, math.inf if time == ends[-1] else time)


def sharing_curve(runs: SimulationPlan, windows: Sequence[int]) -> list[float]:
    """Jain's index, as for `jain_short`, over an even number of other windows."""
    simulator = runs.simulator()
    indices = []
    slots = min(max(4 * max(windows), runs.usual // 8), runs.usual)
    simulator.run(slots)
    for pair in zip(windows[::2], windows[1::2], strict=True):
        simulator.fairness_counters["span"] = pair
        figures = metrics_from_totals(runs.scenario, pooled(simulator.measure(slots)))
        indices += [float(figures[key]) for key in JAIN_KEYS]
    return indices
