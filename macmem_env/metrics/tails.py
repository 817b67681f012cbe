"""The 4-norm of waits or delays: a mean that rare, long ones dominate."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import gammaincinv, ndtri, stdtrit

from macmem_env.symbols import Array

POWER = 4


@dataclass(frozen=True, eq=False)
class Tail:
    """For each network, a sum of fourth powers and the number of its terms. A single entry stands
    for an exact mean."""

    powers: Array
    counts: Array
    censored: bool = False  # some never ended, so that only a lower bound is known

    @classmethod
    def exactly(cls, mean_power: float) -> "Tail":
        return cls(np.array([mean_power]), np.ones(1))

    def __add__(self, other: "Tail") -> "Tail":
        """Two simulations as one."""
        powers = np.append(self.powers, other.powers)
        counts = np.append(self.counts, other.counts)
        return Tail(powers, counts, self.censored or other.censored)

    def norm(self) -> tuple[float, float, float]:
        """The norm, and the ends of its 95% interval.

        A few long terms can make up most of the mean, and a symmetric interval would then reach
        down to 0. This is the interval of a Poisson count with the same relative spread.
        """
        n = len(self.counts)
        total = self.counts.sum() or n * self.censored  # those that are open began earlier
        if not total:
            return math.nan, math.nan, math.nan
        low = high = mean = self.powers.sum() / total
        if n > 1 and (spread := (self.powers - mean * self.counts).std(ddof=1)):
            error = spread * math.sqrt(n) / total * stdtrit(n - 1, 0.975) / ndtri(0.975)
            count = (mean / error) ** 2
            low, high = mean * gammaincinv([count, count + 1], [0.025, 0.975]) / count
        if self.censored:
            mean = high = math.inf
        return float(mean ** (1 / POWER)), float(low ** (1 / POWER)), float(high ** (1 / POWER))
