"""The 4-norm of waits or delays, (E[x^4])^(1/4): a mean that rare, long ones dominate."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import gammaincinv, ndtri, stdtrit

from macmem_env.symbols import Array

POWER = 4

# The quantiles at the ends of a 95% interval
LOWER_QUANTILE = 0.025
UPPER_QUANTILE = 0.975


@dataclass(frozen=True, eq=False)
class Tail:
    """The sums from which a 4-norm and its interval follow.

    Attributes:
        powers: For each network, the sum of the fourth powers. A single entry is an exact mean.
        counts: For each network, the number of terms in that sum.
        censored: Whether some waits never ended, so that only a lower bound is known.
    """

    powers: Array
    counts: Array
    censored: bool = False

    @classmethod
    def exactly(cls, mean_power: float) -> "Tail":
        return cls(powers=np.array([mean_power]), counts=np.ones(1))

    def __add__(self, other: "Tail") -> "Tail":
        """Two simulations as one."""
        return Tail(
            powers=np.append(self.powers, other.powers),
            counts=np.append(self.counts, other.counts),
            censored=self.censored or other.censored,
        )

    def norm(self) -> tuple[float, float, float]:
        """The norm, and the low and high ends of its 95% interval."""
        n_terms = self.counts.sum()
        if not n_terms and self.censored:  # each network's open wait began before the measurement
            n_terms = len(self.counts)
        if not n_terms:
            return math.nan, math.nan, math.nan

        mean = self.powers.sum() / n_terms
        low, high = self._interval_of_mean(mean, n_terms)
        if self.censored:
            mean = math.inf
            high = math.inf
        root = 1 / POWER
        return float(mean**root), float(low**root), float(high**root)

    def _interval_of_mean(self, mean: float, n_terms: float) -> tuple[float, float]:
        """The interval of a Poisson count that has the same relative error as the mean.

        A few long terms can make up most of the mean, and a symmetric interval would then reach
        down to 0.
        """
        n_networks = len(self.counts)
        if n_networks < 2:
            return mean, mean
        deviation = (self.powers - mean * self.counts).std(ddof=1)
        if not deviation:
            return mean, mean

        standard_error = deviation * math.sqrt(n_networks) / n_terms
        widened = standard_error * stdtrit(n_networks - 1, UPPER_QUANTILE) / ndtri(UPPER_QUANTILE)
        count = (mean / widened) ** 2
        low_count, high_count = poisson_interval(count)
        return mean * low_count / count, mean * high_count / count


def poisson_interval(count: Any) -> tuple[Any, Any]:
    """The exact 95% limits of the mean of a Poisson count, for a number or an array."""
    low = np.nan_to_num(gammaincinv(count, LOWER_QUANTILE))  # which is NaN for a count of 0
    high = gammaincinv(count + 1, UPPER_QUANTILE)
    return low, high
