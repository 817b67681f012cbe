"""Metrics as functions of time: throughput from a cold start, and fairness by its window."""

import math
from collections.abc import Sequence

import numpy as np

from macmem_env.metrics.definitions import JAIN_KEYS
from macmem_env.metrics.result import Settling
from macmem_env.metrics.tally import metrics_from_totals, pooled
from macmem_env.simulation.plan import SimulationPlan
from macmem_env.symbols import Array

_MAX_SEGMENTS = 24
_FIRST_SEGMENT = 20  # slots; every segment is a multiple of it
_MIN_HORIZON = 10 * _FIRST_SEGMENT
_MIN_NETWORKS = 64
_SETTLED_TOLERANCE = 0.02  # the part of the long run's `c_norm` by which a segment may differ
_MIN_WINDOWS = 4  # of the longest kind, in a run for `sharing_curve`


def settling_curve(plan: SimulationPlan, c_norm: float) -> Settling:
    """The throughput in ever longer segments from a cold start, on its way to `c_norm`."""
    horizon = max(plan.default_slots // 4, _MIN_HORIZON)
    multiples = np.geomspace(_FIRST_SEGMENT, horizon, _MAX_SEGMENTS) // _FIRST_SEGMENT
    ends = np.unique(multiples).astype(int) * _FIRST_SEGMENT
    lengths = np.diff(ends, prepend=0)

    simulator = plan.simulator(max(plan.n_networks, _MIN_NETWORKS))
    points = []
    for length in lengths.tolist():
        simulator.clear()
        simulator.run(length)
        throughput = simulator.estimates()["c_norm"]
        points.append((throughput.value, throughput.low, throughput.high))
    values, low, high = np.array(points).T

    if math.isnan(c_norm) or math.isnan(values[-1]):  # no normal slots are left
        return Settling(ends, values, low, high, math.nan)

    slack = _SETTLED_TOLERANCE * c_norm + 1 / lengths  # a segment can cut a period by a slot
    differs = (high < c_norm - slack) | (low > c_norm + slack)
    return Settling(ends, values, low, high, _settling_time(ends, differs))


def _settling_time(ends: Array, differs: Array) -> float:
    """The end of the last segment that `differs` from the long run."""
    if differs[-1]:
        return math.inf
    return float(ends[differs].max(initial=0))


def sharing_curve(plan: SimulationPlan, windows: Sequence[int]) -> list[float]:
    """Jain's index for windows of these lengths. Their number is even, as a run measures two."""
    slots = max(_MIN_WINDOWS * max(windows), plan.default_slots // 8)
    slots = min(slots, plan.default_slots)
    simulator = plan.simulator()
    simulator.run(slots)  # the warm-up

    indices = []
    for pair in zip(windows[::2], windows[1::2], strict=True):
        simulator.fairness_counters["window_lengths"] = pair
        metrics = metrics_from_totals(plan.scenario, pooled(simulator.measure(slots)))
        indices += [float(metrics[key]) for key in JAIN_KEYS]
    return indices
