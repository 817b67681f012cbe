"""Improving one protocol on exact gradients, by sequential quadratic programming."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from macmem_agents.goals import Goal
from macmem_agents.limits import excess
from macmem_agents.rounding import rounded
from macmem_baselines.judging.checks import ROUNDING
from macmem_env.errors import NotExactError
from macmem_env.exact.model import ExactModel, Solution
from macmem_env.metrics.definitions import sign_of
from macmem_env.policies.protocol import Protocol
from macmem_env.scenarios.model import Scenario
from macmem_env.symbols import Array

_EDGE = 1e-3  # the least angle: probabilities stay a millionth away from 0 and 1
_MARGIN = 1e-6  # aim this far inside each limit, since the solver stops a little short
_OF_CONDUCT = 0.95  # of such a limit, whose slack is for the noise of a simulation
NEAR_CERTAIN = 2e-4
MOST_TRANSITIONS = 6_000_000  # of a chain to climb on


@dataclass(frozen=True)
class LocalOptimum:
    """A protocol, its `c_norm` or else minus its `d_crit`, and its greatest excess."""

    protocol: Protocol
    merit: float
    excess: float

    def rank(self) -> tuple[float, float]:
        """Higher is better: first to be inside the limits, or nearer to them, then by merit."""
        return -max(self.excess, 0.0), self.merit


def optimise_locally(model: ExactModel, start: Array, goal: Goal, iterations: int = 120) -> LocalOptimum:
    """The best transmit table met on the way from `start` to a local optimum."""
    problem = _Problem(model, start, goal)
    angles = np.clip(np.arcsin(np.sqrt(start[model.used])), _EDGE, np.pi / 2 - _EDGE)
    try:
        problem.visit(angles)
        if len(angles) and math.isfinite(problem.best.excess):
            minimize(
                problem.loss,
                angles,
                jac=problem.loss_gradient,
                method="SLSQP",
                bounds=[(_EDGE, np.pi / 2 - _EDGE)] * len(angles),
                constraints={"type": "ineq", "fun": problem.slack, "jac": problem.slack_gradient},
                options={"maxiter": iterations, "ftol": 1e-8},
            )
    except NotExactError:  # a step into a corner where the chain hardly moves ends this climb
        pass
    return problem.best


def differentiable_model(protocol: Protocol, scenario: Scenario) -> ExactModel:
    return ExactModel(protocol, scenario, free=True, most=MOST_TRANSITIONS)


def polish(model: ExactModel, goal: Goal) -> LocalOptimum:
    """Climb from the model's protocol. Then round what is nearly 0 or 1, if that does no harm."""
    found = optimise_locally(model, model.protocol.transmit, goal)
    plain = rounded(found.protocol, NEAR_CERTAIN)
    tidy = optimise_locally(differentiable_model(plain, model.scenario), plain.transmit, goal)
    harmless = tidy.rank() >= (found.rank()[0], found.merit - 1e-5)
    return tidy if harmless else found


class _Problem:
    """A probability is the squared sine of an angle, which scales small and large ones alike."""

    def __init__(self, model: ExactModel, start: Array, goal: Goal) -> None:
        self._model = model
        self._table = start.copy()
        self._aim = goal.aim
        self._angles = np.full(1, np.nan)
        self._limits = {key: limit for key, limit in goal.limits if key != "d_max"}  # held by shape
        if goal.scenario.n_users > 1:
            self._limits |= {key: most * _OF_CONDUCT for key, most in goal.quiet_safety.items()}
        self.best = LocalOptimum(model.protocol, 0.0, math.inf)

    def visit(self, angles: Array) -> Solution:
        if not np.array_equal(angles, self._angles):
            self._angles = angles.copy()
            self._table[self._model.used] = np.sin(np.clip(angles, _EDGE, np.pi / 2 - _EDGE)) ** 2
            self._solution = self._model.solve(self._table)
            figures = self._solution.figures
            self._values = {key: self._solution.value(key) for key in self._limits}
            limits = self._limits.items()
            self._excess = np.array([excess(key, self._values[key], most) for key, most in limits])
            protocol = self._model.protocol.replace(transmit=self._table)
            merit = sign_of(self._aim) * figures[self._aim]
            found = LocalOptimum(protocol, merit, self._excess.max() - ROUNDING / 2)
            self.best = max(self.best, found, key=LocalOptimum.rank)
        return self._solution

    def loss(self, angles: Array) -> float:
        return -sign_of(self._aim) * self.visit(angles).figures[self._aim]

    def loss_gradient(self, angles: Array) -> Array:
        return -sign_of(self._aim) * self._gradient(self._aim, angles)

    def slack(self, angles: Array) -> Array:
        self.visit(angles)
        return -self._excess - _MARGIN

    def slack_gradient(self, angles: Array) -> Array:
        self.visit(angles)
        values = self._values.items()
        return np.array([sign_of(k) * self._gradient(k, angles) / max(x, 1e-12) for k, x in values])

    def _gradient(self, key: str, angles: Array) -> Array:
        by_chance = np.nan_to_num(self.visit(angles).gradient(key)[self._model.used])
        return by_chance * np.sin(2 * angles)
