"""Confidence intervals from independent networks.

Slots of one network are correlated, so the network is the unit. Metrics are ratios of pooled
tallies, and their standard errors come from the jackknife. That says nothing of an event that was
seen seldom or never, so the interval also covers what the Poisson limits of its count would give.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import stdtrit

from macmem_env.metrics.definitions import definition_of
from macmem_env.metrics.ratios import CountColumns, columns_by_metric
from macmem_env.metrics.result import comparable
from macmem_env.metrics.tails import UPPER_QUANTILE, poisson_interval
from macmem_env.metrics.tally import Totals, metrics_from_totals, pooled
from macmem_env.scenarios.model import Scenario
from macmem_env.symbols import Array

_RARE_COUNT = 30  # an event that was seen less often than this is rare

# The tallies that count events. Where the event's absence can be rare too, each maps to the tally
# of its trials.
_TRIALS_OF_EVENT: dict[str, str | None] = {
    "successes": "normal_slots",
    "repeats": "followed_successes",
    "missed": "messages",
    "dropped": "offered",
    "expired": "offered",
    "delivered": "slots",
    "interfered": "taken_slots",
    "lost_slots": None,
    "level_lost": None,
}


@dataclass(frozen=True)
class Estimate:
    """A value with the ends of its 95% interval."""

    value: float
    low: float
    high: float

    @classmethod
    def exactly(cls, value: float) -> "Estimate":
        return cls(value=value, low=value, high=value)

    @classmethod
    def at_least(cls, seen: float) -> "Estimate":
        """A censored mean: some of the waits behind it never ended."""
        return cls(value=math.inf, low=0.0 if math.isnan(seen) else seen, high=math.inf)

    def scaled(self, factor: float) -> "Estimate":
        """The estimate times a factor that is not negative."""
        return Estimate(factor * self.value, factor * self.low, factor * self.high)


def estimate(scenario: Scenario, totals: Totals) -> dict[str, Estimate]:
    """Each metric with its 95% interval, from the tallies of several networks."""
    estimates = jackknife(partial(metrics_from_totals, scenario), totals)
    n_networks = len(totals["normal_slots"])
    whole = pooled(totals)
    alternatives = [
        metrics_from_totals(scenario, _with_useful_time(counts, whole))
        for counts in _plausible_counts(whole, n_networks * scenario.max_sum_rate)
    ]

    model_metrics = columns_by_metric(scenario)
    for key, metric in estimates.items():
        if math.isnan(metric.value):
            continue
        if key in model_metrics:
            estimates[key] = _estimate_of_model(model_metrics[key], totals["model_counts"])
            continue

        values = [metric.low, metric.high]
        values += [float(alternative[key]) for alternative in alternatives]
        if key == "jain":
            values.append(jackknife(_jain_across_networks, totals)[key].high)
        least, most = definition_of(key).bounds
        low, high = np.clip([np.nanmin(values), np.nanmax(values)], least, most).tolist()
        estimates[key] = Estimate(value=metric.value, low=low, high=high)

    if "sum_rate" in estimates:  # from `c_norm`, whose interval has been clipped to its bounds
        estimates["sum_rate"] = estimates["c_norm"].scaled(scenario.max_sum_rate)
    return estimates


def jackknife(
    metrics_of: Callable[[Totals], dict[str, Array]], totals: Totals, *, least: float = 0.0
) -> dict[str, Estimate]:
    """Intervals for any metrics of the tallies, by leaving out one network at a time.

    No metric may ever be below `least`. `metrics_of` gets pooled tallies, with or without a first
    axis.
    """
    whole = pooled(totals)
    all_but_one = {name: whole[name] - tally for name, tally in totals.items()}
    with np.errstate(all="ignore"):
        values = metrics_of(whole)
        replicates = metrics_of(all_but_one)
    return {
        key: _from_replicates(comparable(values[key]), replicates[key], least) for key in values
    }


def user_shares(totals: Totals) -> list[Estimate]:
    """Each user's part of `c_norm`."""
    n_users = totals["successes_by_user"].shape[1]

    def shares(sums: Totals) -> dict[str, Array]:
        slots = np.maximum(sums["normal_slots"], 1)
        return {str(user): sums["successes_by_user"][..., user] / slots for user in range(n_users)}

    return list(jackknife(shares, totals).values())


def _from_replicates(value: float, replicates: Array, least: float) -> Estimate:
    if math.isnan(value):
        return Estimate.exactly(value)
    if not np.isfinite(replicates).all():
        return Estimate(value=value, low=least, high=math.inf)

    degrees_of_freedom = len(replicates) - 1
    t_quantile = stdtrit(degrees_of_freedom, UPPER_QUANTILE)
    margin = float(t_quantile * math.sqrt(degrees_of_freedom) * replicates.std())
    return Estimate(value=value, low=max(value - margin, least), high=value + margin)


def _estimate_of_model(columns: CountColumns, counts: Array) -> Estimate:
    """A metric of a user's model, whose counts, (networks, counts), may be of any sign and size.

    Those that are whole numbers in every network are taken to count events, which may be rare.
    """
    is_signed = (counts[:, columns] < 0).any()
    metric = jackknife(
        lambda sums: {"ratio": columns.ratio(sums["counts"])},
        {"counts": counts},
        least=-math.inf if is_signed else 0.0,
    )["ratio"]

    values = [metric.low, metric.high]
    for column in columns:
        if is_signed or (counts[:, column] % 1).any():
            continue
        alternative = counts.sum(axis=0)
        for limit in _limits_if_rare(alternative[column]):
            alternative[column] = limit
            with np.errstate(all="ignore"):
                values.append(float(columns.ratio(alternative)))
    return Estimate(value=metric.value, low=float(np.nanmin(values)), high=float(np.nanmax(values)))


def _jain_across_networks(totals: Totals) -> dict[str, Array]:
    """An estimate of `jain` that lies at or above the long run's value.

    Chance alone makes a finite simulation uneven, so `jain` itself lies below. This is the index of
    each user's mean over the networks, without the products of a network with itself, which hold
    that chance.
    """
    shares = totals["successes_by_user"]
    numerator = totals["successes"] ** 2 / shares.shape[-1] - totals["jain_numerator"]
    denominator = (shares**2).sum(axis=-1) - totals["jain_denominator"]
    return {"jain": numerator / denominator}


def _plausible_counts(whole: Totals, max_per_slot: int) -> Iterator[Totals]:
    """The pooled tallies, each time with one count moved as far as the jackknife cannot see."""
    # Networks that keep step with each other all cut a period at the same place.
    for name in ("successes", "repeats"):
        if whole[name] > _RARE_COUNT * max_per_slot:
            yield whole | {name: whole[name] - max_per_slot}
            yield whole | {name: whole[name] + max_per_slot}

    for name, trials in _TRIALS_OF_EVENT.items():
        for limit in _limits_if_rare(whole[name]):
            yield whole | {name: limit}
        if trials is not None:
            absences = np.maximum(whole[trials] - whole[name], 0)
            for limit in _limits_if_rare(absences):
                yield whole | {name: np.maximum(whole[trials] - limit, 0)}


def _with_useful_time(counts: Totals, whole: Totals) -> Totals:
    """Plausible counts, with the time that their successes would take if slots differ in length."""
    if "useful_time" not in whole:
        return counts
    if whole["successes"]:
        length = whole["useful_time"] / whole["successes"]
    else:  # then a slot of any kind stands in for a success
        length = whole["normal_time"] / max(whole["normal_slots"], 1)
    return counts | {"useful_time": length * counts["successes"]}


def _limits_if_rare(counts: Array) -> list[Array]:
    """The counts with the rare ones at their lower Poisson limit, and at their upper one."""
    rare = counts < _RARE_COUNT
    if not rare.any():
        return []
    return [np.where(rare, limit, counts) for limit in poisson_interval(counts)]
