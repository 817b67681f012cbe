"""Confidence intervals from independent networks.

Slots of one network are correlated, so the network is the unit. Figures are ratios of pooled
tallies, and their standard errors come from the jackknife. That says nothing of an event that was
seen seldom or never, so the interval also covers what the Poisson limits of its count would give.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import astuple, dataclass
from functools import partial

import numpy as np
from scipy.special import gammaincinv, stdtrit

from macmem_env.metrics.definitions import definition_of
from macmem_env.metrics.result import comparable
from macmem_env.metrics.tally import Totals, metrics_from_totals, pooled
from macmem_env.scenarios.model import Scenario
from macmem_env.symbols import Array

_FEW = 30
# Counts of events, each with the count of trials if its opposite can be rare too.
_EVENTS = {"successes": "normal", "repeats": "followed", "missed": "messages", "dropped": "offered"}
_EVENTS |= {"expired": "offered", "delivered": "slots", "lost": "", "level_lost": ""}
_EVENTS |= {"interfered": "primary"}


@dataclass(frozen=True)
class Estimate:
    value: float
    low: float
    high: float

    @classmethod
    def exactly(cls, value: float) -> "Estimate":
        return cls(value, value, value)

    @classmethod
    def at_least(cls, seen: float) -> "Estimate":
        """What can be said when some of the waits behind a mean never ended."""
        return cls(math.inf, 0.0 if math.isnan(seen) else seen, math.inf)


def estimate(scenario: Scenario, totals: Totals) -> dict[str, Estimate]:
    """Each figure with its 95% interval."""
    found = jackknife(partial(metrics_from_totals, scenario), totals)
    varied = _with_counts_varied(pooled(totals), len(totals["normal"]) * scenario.n_channels)
    others = [metrics_from_totals(scenario, counts) for counts in varied]
    for key, own in found.items():
        if not math.isnan(own.value):
            ends = [own.low, own.high, *(float(figures[key]) for figures in others)]
            if key == "jain":
                ends.append(jackknife(_jain_across, totals)[key].high)
            least, most = definition_of(key).bounds
            low, high = np.clip([np.nanmin(ends), np.nanmax(ends)], least, most).tolist()
            found[key] = Estimate(own.value, low, high)
    if "sum_rate" in found:
        found["sum_rate"] = Estimate(*(scenario.n_channels * x for x in astuple(found["c_norm"])))
    return found


def _jain_across(totals: Totals) -> dict[str, Array]:
    """Chance alone makes a finite run uneven, so `jain` lies below the long run's. This lies at or
    above it: the same index of each user's mean over the networks. It leaves out the products of
    a network with itself, which hold that chance."""
    shares = totals["shares"]
    whole = totals["successes"] ** 2 / shares.shape[-1] - totals["whole_squared"]
    return {"jain": whole / ((shares**2).sum(axis=-1) - totals["parts_squared"])}


def jackknife(figures: Callable[[Totals], dict[str, Array]], totals: Totals) -> dict[str, Estimate]:
    """Intervals for any `figures` of the tallies that are never negative."""
    whole = pooled(totals)
    n = len(next(iter(totals.values())))
    with np.errstate(all="ignore"):
        left_out = figures({name: whole[name] - part for name, part in totals.items()})
        values = figures(whole)
    estimates = {}
    for key, figure in values.items():
        value = comparable(figure)
        if math.isnan(value):
            estimates[key] = Estimate.exactly(value)
        elif np.isfinite(left_out[key]).all():
            margin = float(stdtrit(n - 1, 0.975) * math.sqrt(n - 1) * left_out[key].std())
            estimates[key] = Estimate(value, max(value - margin, 0.0), value + margin)
        else:
            estimates[key] = Estimate(value, 0.0, math.inf)
    return estimates


def _with_counts_varied(whole: Totals, n_channels: int) -> Iterator[Totals]:
    """`n_channels` counts those of all networks."""
    # Networks that keep step with each other all cut a period at the same place.
    for name in ("successes", "repeats"):
        for shift in (-n_channels, n_channels) if whole[name] > _FEW * n_channels else ():
            yield whole | {name: whole[name] + shift}
    for name, trials in _EVENTS.items():
        count = whole[name]
        for limit in _poisson_limits(count):
            yield whole | {name: limit}
        if trials:
            for limit in _poisson_limits(np.maximum(whole[trials] - count, 0)):
                yield whole | {name: np.maximum(whole[trials] - limit, 0)}


def _poisson_limits(count: Array) -> list[Array]:
    if (count >= _FEW).all():
        return []
    limits = np.nan_to_num(gammaincinv(count, 0.025)), gammaincinv(count + 1, 0.975)
    return [np.where(count < _FEW, limit, count) for limit in limits]
