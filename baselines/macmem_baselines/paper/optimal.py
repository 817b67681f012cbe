"""The design problem of Section V: the best (q, r), with or without a limit on the delay."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Annotated, Any

import numpy as np
from pydantic import Field
from scipy.optimize import minimize

from macmem_baselines.paper.analysis import Rounds, closed_forms
from macmem_env.errors import MacMemError
from macmem_env.files.validation import FrozenModel, Positive
from macmem_env.metrics.result import Metrics
from macmem_env.runtime.numerics import ignoring_underflow
from macmem_env.scenarios.model import Theta, Users
from macmem_env.symbols import Array

EPSILON = 0.01  # the paper searches [EPSILON, 1 - EPSILON] for both q and r

Objective = Callable[[Rounds], Any]


class InfeasibleError(MacMemError):
    """No (q, r) meets the limit.

    Args:
        eta: The limit.
        min_d_crit: The smallest delay within reach.
    """

    def __init__(self, eta: float, min_d_crit: float) -> None:
        super().__init__(eta, min_d_crit)
        self.eta = eta
        self.min_d_crit = min_d_crit

    def __str__(self) -> str:
        reason = f"the smallest reachable d_crit is {self.min_d_crit:.4f}"
        return f"eta = {self.eta:g} is infeasible: {reason}"


@dataclass(frozen=True)
class Design:
    """The paper's optimal protocol.

    Attributes:
        q: The probability of transmitting after an idle slot.
        r: The probability of transmitting after a failure.
        metrics: Those of `adaptive` with them.
    """

    q: float
    r: float
    metrics: Metrics


class _Problem(FrozenModel):
    n_users: Users
    theta: Theta
    eta: Positive | None
    estimated_users: Users | None
    floor: Annotated[Positive, Field(lt=1 - EPSILON)] | None


@ignoring_underflow
def design(
    n_users: int = 10,
    theta: float = 0.1,
    eta: float | None = None,
    *,
    estimated_users: int | None = None,
    floor: float | None = None,
) -> Design:
    """Maximise `c_norm`, subject to `d_crit <= eta` if `eta` is given.

    Args:
        n_users: N.
        theta: The fairness level.
        eta: The most `d_crit`, or None for no limit.
        estimated_users: Design for this many users. The metrics are still for `n_users`.
        floor: The least `q`: by default 0.01, or 0.5 / N for more than 50 users.

    Raises:
        InfeasibleError: If no (q, r) meets `eta`.
    """
    problem = _Problem(
        n_users=n_users, theta=theta, eta=eta, estimated_users=estimated_users, floor=floor
    )
    assumed = problem.estimated_users or problem.n_users
    least_q = problem.floor or min(EPSILON, 0.5 / assumed)
    q, r = _unconstrained(assumed, least_q)
    if problem.eta is not None and Rounds(assumed, q, r).d_crit(problem.theta) > problem.eta:
        q, r = _constrained(assumed, least_q, problem.theta, problem.eta)
    return Design(q, r, closed_forms(problem.n_users, problem.theta, q, r))


class _Search:
    """A coarse grid, then SLSQP from its best point. Points are (log q, r)."""

    def __init__(self, n_users: int, least_q: float) -> None:
        self._n_users = n_users
        self._limits = np.array([[least_q, 1 - EPSILON], [EPSILON, 1 - EPSILON]])
        qs = np.geomspace(least_q, 1 - EPSILON, 40)
        rs = np.linspace(EPSILON, 0.9, 12)
        self._grid = [Rounds(n_users, qs, r) for r in rs]
        self.points = np.array([(np.log(q), r) for r in rs for q in qs])

    def on_grid(self, objective: Objective) -> Array:
        with np.errstate(all="ignore"):
            return np.concatenate([objective(rounds) for rounds in self._grid])

    def at(self, objective: Objective, point: Array) -> float:
        with np.errstate(all="ignore"):
            return float(objective(Rounds(self._n_users, *self.as_q_and_r(point))))

    def as_q_and_r(self, point: Array) -> tuple[float, float]:
        found = np.array([np.exp(point[0]), point[1]])
        for bound in self._limits.T:  # a corner solution lies exactly on its bound
            found = np.where(np.isclose(found, bound, rtol=1e-9, atol=0), bound, found)
        return float(found[0]), float(found[1])

    def refine(self, objective: Objective, start: Array, slack: Objective | None = None) -> Array:
        return minimize(
            lambda point: self.at(objective, point),
            start,
            method="SLSQP",
            jac="3-point",
            bounds=[np.log(self._limits[0]), self._limits[1]],
            constraints=[{"type": "ineq", "fun": lambda x: self.at(slack, x)}] if slack else (),
            options={"ftol": 1e-13, "maxiter": 200},
        ).x

    def minimum(self, objective: Objective) -> Array:
        return self.refine(objective, self.points[np.nanargmin(self.on_grid(objective))])


def _contention(rounds: Rounds) -> Any:
    """Maximising `c_norm` is minimising `t_c`, whatever theta is."""
    return np.log(rounds.t_c)


@lru_cache(maxsize=256)
def _unconstrained(n_users: int, least_q: float) -> tuple[float, float]:
    search = _Search(n_users, least_q)
    return search.as_q_and_r(search.minimum(_contention))


def _constrained(n_users: int, least_q: float, theta: float, eta: float) -> tuple[float, float]:
    def slack(rounds: Rounds) -> Any:
        return eta - rounds.d_crit(theta)

    search = _Search(n_users, least_q)
    quickest = search.minimum(lambda rounds: rounds.d_crit(theta))
    if (room := search.at(slack, quickest)) < 0:
        raise InfeasibleError(eta, eta - room)
    costs = np.where(search.on_grid(slack) >= 0, search.on_grid(_contention), np.inf)
    starts = [quickest, search.points[np.argmin(costs)]]
    # Aim a hair inside the limit, so that the solver's rounding cannot leave it outside.
    found = [search.refine(_contention, x, lambda rounds: slack(rounds) - 1e-10) for x in starts]
    feasible = [point for point in starts + found if search.at(slack, point) >= 0]
    return search.as_q_and_r(min(feasible, key=lambda point: search.at(_contention, point)))
