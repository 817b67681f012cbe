"""Improving one protocol on exact gradients, by sequential quadratic programming."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from macmem_agents.limits import Limits
from macmem_baselines.verdict import LIMITED, ROUNDING
from macmem_env import NotExactError, Protocol, Scenario
from macmem_env.exact.model import ExactModel, Solution
from macmem_env.symbols import Array

_EDGE = 1e-3  # the least angle: probabilities stay a millionth away from 0 and 1
_MARGIN = 1e-6  # aim this far inside each limit, since the solver stops a little short
_NEAR_CERTAIN = 2e-4


@dataclass(frozen=True)
class Found:
    """A protocol, its `c_norm`, and its greatest excess over the limits."""

    protocol: Protocol
    c_norm: float
    excess: float

    def rank(self) -> tuple[float, float]:
        """Higher is better: first to be inside the limits, or nearer to them, then `c_norm`."""
        return -max(self.excess, 0.0), self.c_norm


def climb(model: ExactModel, start: Array, limits: Limits, iterations: int = 120) -> Found:
    """The best transmit table met on the way from `start` to a local optimum."""
    problem = _Problem(model, start, limits)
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


def polish(protocol: Protocol, scenario: Scenario, limits: Limits) -> Found:
    """Climb from a protocol. Then round what is nearly 0 or 1, if that does no harm."""
    found = climb(ExactModel(protocol, scenario, free=True), protocol.transmit, limits)
    plain = rounded(found.protocol)
    tidy = climb(ExactModel(plain, scenario, free=True), plain.transmit, limits)
    harmless = tidy.rank() >= (found.rank()[0], found.c_norm - 1e-5)
    return tidy if harmless else found


def rounded(protocol: Protocol) -> Protocol:
    """The protocol with its near-certain choices made certain, which shrinks its chain."""
    table = protocol.transmit
    certain = np.minimum(table, 1 - table) < _NEAR_CERTAIN
    return protocol.replace(transmit=np.where(certain, table.round(), table))


class _Problem:
    """A probability is the squared sine of an angle, which scales small and large ones alike."""

    def __init__(self, model: ExactModel, start: Array, limits: Limits) -> None:
        self._model, self._table, self._limits = model, start.copy(), limits
        self._angles = np.full(1, np.nan)
        self.best = Found(model.protocol, 0.0, math.inf)

    def visit(self, angles: Array) -> Solution:
        if not np.array_equal(angles, self._angles):
            self._angles = angles.copy()
            self._table[self._model.used] = np.sin(np.clip(angles, _EDGE, np.pi / 2 - _EDGE)) ** 2
            self._solution = self._model.solve(self._table)
            figures = self._solution.figures
            self._excess = np.array([self._limits.excess_of(key, figures[key]) for key in LIMITED])
            protocol = self._model.protocol.replace(transmit=self._table)
            found = Found(protocol, figures["c_norm"], self._excess.max() - ROUNDING / 2)
            self.best = max(self.best, found, key=Found.rank)
        return self._solution

    def loss(self, angles: Array) -> float:
        return -self.visit(angles).figures["c_norm"]

    def loss_gradient(self, angles: Array) -> Array:
        return -self._gradient("c_norm", angles)

    def slack(self, angles: Array) -> Array:
        self.visit(angles)
        return -self._excess - _MARGIN

    def slack_gradient(self, angles: Array) -> Array:
        figures = self.visit(angles).figures
        return np.array(
            [
                sign * self._gradient(k, angles) / max(figures[k], 1e-12)
                for k, sign in LIMITED.items()
            ]
        )

    def _gradient(self, key: str, angles: Array) -> Array:
        return np.nan_to_num(self.visit(angles).gradient(key)[self._model.used]) * np.sin(
            2 * angles
        )
