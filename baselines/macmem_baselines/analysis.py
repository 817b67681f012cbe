"""The closed forms of Section IV, for the theta-fair non-intrusive protocol (q, r).

The paper inverts a matrix over the number of senders. The same sums come out as short series:
after an idle slot, each user is still transmitting j slots later with probability q r^j, on
its own, until fewer than two are left. A *round* is one such stretch and the idle slot before it.
"""

import math
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from macmem_env import Metrics
from macmem_env.evaluation.metrics import COLD_SLOTS
from macmem_env.scenario import Theta, Users
from macmem_env.validation import Model, Positive, Probability


class _Point(Model):
    n_users: Users
    theta: Theta
    q: Annotated[Positive, Field(lt=1)]
    r: Annotated[Probability, Field(le=0.9999)]


class Rounds:
    """The law of a round, for one `r` and a number or an array of `q`."""

    def __init__(self, n_users: int, q: Any, r: float) -> None:
        self.n, self.r = n_users, r
        needed = math.log(1e-17 / n_users) / math.log(r) if r > 0 else 0
        self.stage = np.arange(max(int(needed) + 1, COLD_SLOTS))
        sending = np.multiply.outer(q, r**self.stage)
        others_silent = (n_users - 1) * np.log1p(-sending)
        self.interfered = -np.expm1(others_silent)  # any of N - 1 users transmits
        self.one = n_users * sending * np.exp(others_silent)
        self.several = self.interfered - self.one * (n_users - 1) / n_users
        self.won = (1 - r) * self.one.sum(axis=-1)  # the chance that a round ends in a success
        self.length = 1 + self.several.sum(axis=-1)  # its slots without a success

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
        n, t_s = self.n, 1 / theta
        after_idle = n * self.t_c + (n - 1) * t_s
        after_other = (n - 1) / n * (t_s + after_idle)
        after_success = (1 + theta * after_idle) / n + after_other
        # Collisions in rounds that end in a success; the others are followed by an idle slot.
        fruitful = (1 - self.r) * (self.one @ self.stage) - self.r * self.one.sum(axis=-1)
        total = (
            (self.length - fruitful) * after_idle
            + self.several @ (self.stage + 1)
            + fruitful * after_other
            + self.won * t_s * after_success
        )
        return total / self._slots(theta)

    def c_cold(self, theta: float) -> float:
        """By the renewal equation over idle slots, for a single `q`."""
        one = self.one[:COLD_SLOTS]
        to_success = one - self.r * np.append(0, one[:-1])
        to_idle = -np.diff(self.several[:COLD_SLOTS], prepend=1) - to_success
        idle, success = np.eye(1, COLD_SLOTS + 1)[0], np.zeros(COLD_SLOTS + 1)
        for slot in range(1, COLD_SLOTS + 1):
            begun = idle[:slot][::-1]
            success[slot] = begun @ to_success[:slot] + (1 - theta) * success[slot - 1]
            idle[slot] = begun @ to_idle[:slot] + theta * success[slot - 1]
        return float(success[1:].mean())

    def _slots(self, theta: float) -> Any:
        """The mean slots in a round and the run that may follow it."""
        return self.length + self.won / theta


def closed_forms(n_users: int, theta: float, q: float, r: float) -> Metrics:
    """Every metric of `adaptive`, for 0 < q < 1 and 0 <= r <= 0.9999."""
    point = _Point(n_users=n_users, theta=theta, q=q, r=r)
    rounds, theta = Rounds(point.n_users, point.q, point.r), point.theta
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
    return Metrics.of(figures)
