"""The closed forms of Section IV, for the theta-fair non-intrusive protocol (q, r).

The paper inverts a matrix over the number of senders. The same sums come out as short series:
after an idle slot, each user is still transmitting j slots later with probability q r^j, on
its own, until fewer than two are left. A *round* is one such stretch and the idle slot before it.
"""

import math
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from macmem_env.files.validation import FrozenModel, Positive, Probability
from macmem_env.metrics.result import COLD_SLOTS, Metrics, windows_of
from macmem_env.runtime.jit import kernel
from macmem_env.runtime.numerics import ignoring_underflow
from macmem_env.scenarios.model import Scenario, Theta, Users
from macmem_env.symbols import Array

# After so many contention periods, a success says nothing more of later slots.
_MIXING = 400
_MOST_LAGS = 20_000


class _Point(FrozenModel):
    n_users: Users
    theta: Theta
    q: Annotated[Positive, Field(lt=1)]
    r: Annotated[Probability, Field(le=0.9999)]


class Rounds:
    """The law of a round, for one `r` and a number or an array of `q`."""

    def __init__(self, n_users: int, q: Any, r: float) -> None:
        self.n = n_users
        self.r = r
        needed = math.log(1e-17 / n_users) / math.log(r) if r > 0 else 0
        self.stage = np.arange(max(int(needed) + 1, COLD_SLOTS))
        sending = np.multiply.outer(q, r**self.stage)
        others_silent = (n_users - 1) * np.log1p(-sending)
        self.interfered = -np.expm1(others_silent)  # any of N - 1 users transmits
        self.one = n_users * sending * np.exp(others_silent)
        self.static_channels = self.interfered - self.one * (n_users - 1) / n_users
        self.won = (1 - r) * self.one.sum(axis=-1)  # the chance that a round ends in a success
        self.length = 1 + self.static_channels.sum(axis=-1)  # its slots without a success

    @property
    def t_c(self) -> Any:
        return self.length / self.won

    def c_norm(self, theta: float) -> Any:
        return self.won / theta / self._slots(theta)

    def d_crit(self, theta: float) -> Any:
        """The delay after each kind of last normal slot, weighted by how often it occurs."""
        by_another = self.won * (self.n - 1) / self.n
        in_contention = self.interfered @ (self.stage + 1) - by_another * self.r / (1 - self.r) ** 2
        in_a_run = by_another / theta * (1 - theta) / (1 - self.r)
        return (in_contention + in_a_run) / self._slots(theta)

    def access_delay(self, theta: float) -> Any:
        n = self.n
        t_s = 1 / theta
        after_idle = n * self.t_c + (n - 1) * t_s
        after_other = (n - 1) / n * (t_s + after_idle)
        after_success = (1 + theta * after_idle) / n + after_other
        # Collisions in rounds that end in a success; the others are followed by an idle slot.
        fruitful = (1 - self.r) * (self.one @ self.stage) - self.r * self.one.sum(axis=-1)
        total = (
            (self.length - fruitful) * after_idle
            + self.static_channels @ (self.stage + 1)
            + fruitful * after_other
            + self.won * t_s * after_success
        )
        return total / self._slots(theta)

    def c_cold(self, theta: float) -> float:
        return float(self._successes(theta, COLD_SLOTS, after_success=False).mean())

    def jain(self, theta: float, window: int) -> float:
        """A success k slots after another is the same user's if the run has lasted, and
        otherwise anyone's alike."""
        mixed = min(int(_MIXING * self.t_c) + len(self.stage), _MOST_LAGS)
        lags = np.arange(1, min(window, mixed + 1))
        level = self.c_norm(theta)
        excess = self._successes(theta, len(lags), after_success=True) - level
        if len(lags) < window - 1 and abs(excess[-1]) > 1e-9:
            return math.nan
        anyone = level * window * (window - 1) / 2 + (window - lags) @ excess
        stays = 1 - theta
        same_run = stays * (window * theta - 1 + stays**window) / theta**2
        return (window + 2 * anyone) / (self.n * (window + 2 * same_run) + 2 * (anyone - same_run))

    def _successes(self, theta: float, slots: int, after_success: bool) -> Array:
        """The chance of a success in each of the next slots, by the renewal equation over idle
        slots, for a single `q`."""
        one = self.one[:slots]
        to_success = one - self.r * np.append(0, one)[:-1]
        to_idle = -np.diff(self.static_channels[:slots], prepend=1) - to_success
        idle, success = np.zeros((2, slots + 1))
        (success if after_success else idle)[0] = 1
        _renew(to_success, to_idle, theta, idle, success)
        return success[1:]

    def _slots(self, theta: float) -> Any:
        """The mean slots in a round and the run that may follow it."""
        return self.length + self.won / theta


@kernel
def _renew(to_success: Array, to_idle: Array, theta: float, idle: Array, success: Array) -> None:
    for slot in range(1, len(idle)):
        idle[slot] = theta * success[slot - 1]
        success[slot] = (1 - theta) * success[slot - 1]
        for age in range(min(slot, len(to_idle))):
            idle[slot] += idle[slot - 1 - age] * to_idle[age]
            success[slot] += idle[slot - 1 - age] * to_success[age]


@ignoring_underflow
def closed_forms(n_users: int, theta: float, q: float, r: float) -> Metrics:
    """Every metric of `adaptive` on the plain channel, by the paper's analysis.

    Args:
        n_users: N.
        theta: The probability that a streak ends after a success.
        q: The probability of transmitting after an idle slot, between 0 and 1.
        r: The probability of transmitting after a failure, up to 0.9999.
    """
    point = _Point(n_users=n_users, theta=theta, q=q, r=r)
    rounds = Rounds(point.n_users, point.q, point.r)
    theta = point.theta
    with np.errstate(all="ignore"):
        figures = {
            "c_norm": rounds.c_norm(theta),
            "d_crit": rounds.d_crit(theta),
            "d_max": 0 if point.n_users == 1 else math.inf if point.r > 0 else 1,
            "f_norm": theta,
            "t_s": 1 / theta,
            "t_c": rounds.t_c,
            "access_delay": rounds.access_delay(theta) if rounds.won > 0 else math.inf,
            "c_cold": rounds.c_cold(theta),
        }
        for key, window in windows_of(Scenario(n_users=point.n_users, theta=theta)).items():
            figures[key] = rounds.jain(theta, window) if 0 < rounds.t_c < math.inf else math.nan
    return Metrics.of(figures)
