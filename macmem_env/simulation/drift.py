"""Whether a network has settled: whether chance explains how two stretches differ."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from macmem_env.metrics.tally import Totals
from macmem_env.scenarios.model import Scenario
from macmem_env.symbols import Array

# standard errors, and the share, by which two stretches must differ
_ERRORS = 4
_LEAST = 0.002
_RELAXATIONS = 5


class Drift(NamedTuple):
    figure: str
    change: float


class _Ratio(NamedTuple):
    """Something that is watched, by each network's tallies in one stretch."""

    name: str
    top: Array
    bottom: Array
    samples: Array  # how many values it is the mean of


def drift_of(scenario: Scenario, before: Totals, after: Totals) -> Drift | None:
    """Of `c_norm`, or of what can go on changing under a steady `c_norm`."""
    for early, late in zip(_watched(scenario, before), _watched(scenario, after), strict=True):
        if not (early.bottom.any() and late.bottom.any()):
            continue
        first, first_deviations = _mean(early)
        second, second_deviations = _mean(late)
        n_networks = len(early.top)
        error = (second_deviations - first_deviations).std(ddof=1) / math.sqrt(n_networks)
        by_chance = _ERRORS * error * (1 + 4 / n_networks)
        # A periodic protocol has no spread, but a stretch can cut its period by a slot or two.
        by_cutting = 2 / max(min(early.samples.mean(), late.samples.mean()), 1)
        if abs(second - first) > max(by_chance, (_LEAST + by_cutting) * max(second, 1)):
            return Drift(late.name, second - first)
    return None


def _watched(scenario: Scenario, totals: Totals) -> Iterator[_Ratio]:
    channels = scenario.n_channels  # slots are counted on each
    users = scenario.n_users / channels
    normal = totals["normal"]
    slots = totals["slots"]
    followed = totals["followed"]
    yield _Ratio("c_norm", totals["successes"], normal, normal / channels)
    yield _Ratio("the length of queues", totals["backlog"] / users, slots, slots / channels)
    yield _Ratio(
        "the share of inactive users", totals["unready"] / users, normal, normal / channels
    )
    yield _Ratio("f_norm", followed - totals["repeats"], followed, followed / channels)
    rounds = normal / (channels * scenario.round_length)
    yield _Ratio(
        "jain_short", totals["totals_squared"][:, 0], totals["shares_squared"][:, 0], rounds
    )


def turnover(scenario: Scenario) -> int:
    """The slots until who is away no longer depends on the start, at which all are there. Users
    may come and go too seldom for any drift to show."""
    rate = scenario.leave_rate + scenario.join_rate
    return int(_RELAXATIONS / rate) if scenario.leave_rate > _LEAST * rate else 0


def _mean(ratio: _Ratio) -> tuple[float, Array]:
    """Its value over all networks, and each network's deviation from that."""
    value = float(ratio.top.sum() / ratio.bottom.sum())
    return value, (ratio.top - value * ratio.bottom) / ratio.bottom.mean()
