"""Confidence intervals from independent networks.

Slots of one network are correlated, so the network is the unit. Figures are ratios of pooled
tallies, and their standard errors come from the jackknife.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from macmem_env.evaluation.tally import Totals, figures_of, pooled_figures
from macmem_env.scenario import Scenario

_SHARES = ("c_norm", "f_norm", "throughput", "drop_rate", "miss_rate", "jain")


@dataclass(frozen=True)
class Estimate:
    value: float
    low: float
    high: float

    def censored(self) -> "Estimate":
        """What can be said when some of the waits behind a mean never ended."""
        return Estimate(math.inf, 0.0 if math.isnan(self.low) else self.low, math.inf)


def estimate(scenario: Scenario, totals: Totals) -> dict[str, Estimate]:
    """Each figure with its 95% interval."""
    n = len(totals["normal"])
    pooled = pooled_figures(scenario, totals)
    left_out = figures_of(scenario, {name: part.sum() - part for name, part in totals.items()})
    estimates = {}
    for key, figure in pooled.items():
        value, ceiling = float(figure), 1.0 if key in _SHARES else math.inf
        if math.isnan(value):
            estimates[key] = Estimate(value, value, value)
        elif np.isfinite(left_out[key]).all():
            margin = float(stdtrit(n - 1, 0.975) * math.sqrt(n - 1) * left_out[key].std())
            estimates[key] = Estimate(value, max(value - margin, 0.0), min(value + margin, ceiling))
        else:
            estimates[key] = Estimate(value, 0.0, ceiling)
    return estimates
