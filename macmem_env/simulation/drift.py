"""Whether networks have settled: whether noise explains how two segments of a run differ."""

import math
from typing import NamedTuple

import numpy as np

from macmem_env.metrics.ratios import columns_by_metric
from macmem_env.metrics.tally import Totals
from macmem_env.scenarios.dynamics import SLOTS_COLUMN
from macmem_env.scenarios.model import Scenario
from macmem_env.simulation.fairness import SHORT_WINDOW
from macmem_env.simulation.state_samples import N_SAMPLES, amplitude, sampled_entries
from macmem_env.symbols import Array

# A drift is a change of at least so many standard errors, and of at least this size.
_MIN_STANDARD_ERRORS = 4
_MIN_CHANGE = 0.002  # relative to the value, or to its unit if that is larger

_FEW_NETWORKS = 4  # with so few, the errors count twice, much as in Student's t
_CUT_SLOTS = 2  # by which a segment can cut the period of a periodic protocol
_RELAXATION_TIMES = 5  # after which a start is forgotten


class Drift(NamedTuple):
    quantity: str  # the key of a metric, or a phrase for what is no metric
    change: float  # from one segment to the next


class _Ratio(NamedTuple):
    """A quantity in one segment, from the tallies of each network. All are (networks,)."""

    numerator: Array
    denominator: Array
    n_samples: Array  # how many values the quantity is the mean of
    unit: float = 1  # the size of one such value

    def value(self) -> float:
        return float(self.numerator.sum() / self.denominator.sum())

    def deviations(self) -> Array:
        """How far each network lies from the value of all."""
        return (self.numerator - self.value() * self.denominator) / self.denominator.mean()


def drift_between(scenario: Scenario, before: Totals, after: Totals) -> Drift | None:
    """The first watched quantity that differs clearly between two segments, if any."""
    later_ratios = _watched_ratios(scenario, after)
    for quantity, early in _watched_ratios(scenario, before).items():
        late = later_ratios[quantity]
        if not (early.denominator.any() and late.denominator.any()):
            continue

        change = late.value() - early.value()
        if quantity in sampled_entries(after) and _is_clock(early, late):
            continue
        if abs(change) > _tolerance(early, late):
            return Drift(quantity, change)
    return None


def turnover_slots(scenario: Scenario) -> int:
    """The slots until who is away no longer depends on the start, at which all are present.

    Users may come and go too seldom for any drift to show. It is 0 if hardly anyone is ever away.
    """
    rate = scenario.leave_rate + scenario.join_rate
    if scenario.leave_rate > _MIN_CHANGE * rate:
        return int(_RELAXATION_TIMES / rate)
    return 0


def _is_clock(early: _Ratio, late: _Ratio) -> bool:
    """Whether an entry of a model's state has risen by the same amount in every network."""
    changes = late.numerator / late.denominator - early.numerator / early.denominator
    return bool(changes[0] > 0 and np.allclose(changes, changes[0], rtol=1e-9, atol=0))


def _tolerance(early: _Ratio, late: _Ratio) -> float:
    """The largest change that is no drift."""
    n_networks = len(early.numerator)
    standard_error = (late.deviations() - early.deviations()).std(ddof=1) / math.sqrt(n_networks)
    noise = _MIN_STANDARD_ERRORS * standard_error * (1 + _FEW_NETWORKS / n_networks)

    # A periodic protocol has no noise, but its values depend on where a segment cuts its period.
    n_samples = max(min(early.n_samples.mean(), late.n_samples.mean()), 1)
    too_small = (_MIN_CHANGE + _CUT_SLOTS / n_samples) * max(abs(late.value()), late.unit)
    return max(noise, too_small)


def _watched_ratios(scenario: Scenario, totals: Totals) -> dict[str, _Ratio]:
    """`c_norm`, and the quantities that can go on changing while it is steady."""
    n_places = scenario.max_sum_rate  # the tallies count a slot once for each packet that it fits
    users_per_place = scenario.n_users / n_places
    normal = totals["normal_slots"]
    slots = totals["slots"]
    followed = totals["followed_successes"]
    ratios = {
        "c_norm": _Ratio(totals["successes"], normal, n_samples=normal / n_places),
        "the length of queues": _Ratio(
            totals["backlog"] / users_per_place, slots, n_samples=slots / n_places
        ),
        "the share of inactive users": _Ratio(
            totals["unready"] / users_per_place, normal, n_samples=normal / n_places
        ),
        "f_norm": _Ratio(followed - totals["repeats"], followed, n_samples=followed / n_places),
        "jain_short": _Ratio(
            totals["window_jain_numerator"][:, SHORT_WINDOW],
            totals["window_jain_denominator"][:, SHORT_WINDOW],
            n_samples=normal / (n_places * scenario.round_length),
        ),
    }
    return ratios | _ratios_of_models(scenario, totals)


def _ratios_of_models(scenario: Scenario, totals: Totals) -> dict[str, _Ratio]:
    """Their metrics, and the mean of each entry of their states. A large battery may drain for a
    long time before any metric shows it."""
    ratios = {}
    counts = totals["model_counts"]
    for key, columns in columns_by_metric(scenario).items():
        denominator = counts[:, columns.denominator]
        n_samples = counts[:, SLOTS_COLUMN]
        ratios[key] = _Ratio(counts[:, columns.numerator], denominator, n_samples=n_samples)
    for entry in sampled_entries(totals):
        n_samples = totals[N_SAMPLES]
        ratios[entry] = _Ratio(totals[entry], n_samples, n_samples, unit=amplitude(totals, entry))
    return ratios
