"""Callbacks for any SB3 code: the real metrics during training, and rewards that follow them."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from stable_baselines3.common.callbacks import BaseCallback

from macmem_agents.limits import Limits
from macmem_agents.sb3_adapter import from_model
from macmem_env import MacMemError, Metrics, Policy, Protocol, Scenario, evaluate

# The length of a simulation, in units of the fair wait: the slower the simulator, the shorter.
_COMPILED_TURNS, _VARIANT_TURNS, _NETWORK_TURNS = 8000, 3000, 1000

# The controller, for the fairness weight and for the delay weight. The delay answers its weight
# only weakly, so it gets the higher gains, on an error that is capped lower.
_PROPORTIONAL = np.array([1.0, 4.0])
_INTEGRAL = np.array([0.1, 0.6])
_MARGIN = np.array([0.01, 0.01])
_LARGEST_ERROR = np.array([0.2, 0.05])
_LEVELS = np.log([[0.02, 0.02], [7.0, 50.0]])  # a larger bonus for long waits pays for causing them
# A policy this far over the delay limit is fair only because it has learned nothing yet. Letting
# the fairness weight fall then would push it into hogging the channel.
_STILL_LEARNING = 0.1


@dataclass(frozen=True)
class Checkpoint:
    """The policy after so many steps, and its metrics."""

    steps: int
    policy: Policy
    metrics: Metrics


class EvaluationCallback(BaseCallback):
    """Evaluates the model between rollouts, at most once in `interval` steps, and at the end.

    Figures go to the model's logger as `macmem/<key>` and to `history`. `best` is the checkpoint
    with the highest `c_norm` inside `limits` (by default those of `enhanced`), or None. Where
    figures are simulated, it must be inside by twice its intervals, under `seed`; report on
    another.
    """

    def __init__(
        self, limits: Limits | None = None, interval: int = 100_000, seed: int = 1
    ) -> None:
        super().__init__()
        self.limits, self.interval, self.seed = limits, interval, seed
        self.history: list[dict[str, Any]] = []
        self.latest: Checkpoint | None = None
        self.best: Checkpoint | None = None

    def _init_callback(self) -> None:
        if not self.training_env.has_attr("scenario"):
            raise MacMemError("the callback needs a macmem environment")
        self.scenario: Scenario = self.training_env.get_attr("scenario", 0)[0]
        self._limits = self.limits or Limits.of(self.scenario)

    def _on_rollout_start(self) -> None:
        if not 0 <= self._steps_since_evaluation() < self.interval:
            self._evaluate()

    def _on_training_end(self) -> None:
        if self._steps_since_evaluation():
            self._evaluate()

    def _steps_since_evaluation(self) -> int:
        """Negative before the first, and when a new call of `learn` has reset the count."""
        return self.model.num_timesteps - self.history[-1]["steps"] if self.history else -1

    def _on_step(self) -> bool:
        return True

    def _evaluate(self) -> None:
        policy = from_model(self.model, self.scenario)
        was_simulated = self.latest is not None and self.latest.metrics.method == "simulate"
        metrics = evaluate(
            policy,
            self.scenario,
            method="simulate" if was_simulated else "auto",
            seed=self.seed,
            slots=selection_slots(policy, self.scenario),
        )
        self.latest = Checkpoint(self.model.num_timesteps, policy, metrics)
        inside = not self._limits.broken_by(_with_wider_intervals(metrics))
        if inside and (self.best is None or metrics.c_norm > self.best.metrics.c_norm):
            self.best = self.latest
        row = {**metrics.figures(), "inside_limits": inside, **self._react(metrics)}
        for key, value in row.items():
            if math.isfinite(value):
                self.logger.record(f"macmem/{key}", float(value))
        self.history.append({"steps": self.latest.steps, **row})

    def _react(self, metrics: Metrics) -> dict[str, float]:
        """Act on new metrics, and return anything else to log."""
        return {}


class ConstraintCallback(EvaluationCallback):
    """Also steers the two weights of the `fair` reward, so that the policy settles at the limits.

    Each weight is under proportional-integral control of its logarithm: `delay_weight` by the
    excess of `d_crit`, and `fairness_weight` by the greater of those of `f_norm` and
    `access_delay`. It needs an environment from `make_vec_env`.
    """

    def _init_callback(self) -> None:
        super()._init_callback()
        if not self.training_env.has_attr("set_reward_weights") or self.scenario.reward != "fair":
            raise MacMemError("ConstraintCallback needs make_vec_env with the 'fair' reward")
        if not self.history:
            weights = [self.scenario.fairness_weight, self.scenario.delay_weight]
            self.levels = np.log(np.maximum(weights, 0.01))

    def _react(self, metrics: Metrics) -> dict[str, float]:
        excess = self._limits.excess(metrics)
        errors = np.array([max(excess["f_norm"], excess["access_delay"]), excess["d_crit"]])
        errors = np.clip(errors + _MARGIN, -_LARGEST_ERROR, _LARGEST_ERROR)
        if excess["d_crit"] > _STILL_LEARNING:
            errors[0] = max(errors[0], 0)
        self.levels = np.clip(self.levels + _INTEGRAL * errors, *_LEVELS)
        fairness, delay = np.exp(self.levels + _PROPORTIONAL * errors).tolist()
        self.training_env.env_method("set_reward_weights", fairness, delay)
        return {"fairness_weight": fairness, "delay_weight": delay}


def selection_slots(policy: Policy, scenario: Scenario) -> int:
    turns = _VARIANT_TURNS if scenario.departures() else _COMPILED_TURNS
    return int(scenario.fair_wait * (turns if isinstance(policy, Protocol) else _NETWORK_TURNS))


def _with_wider_intervals(metrics: Metrics) -> Metrics:
    """The best of many noisy checkpoints is often one that was lucky to look inside."""
    wider = {
        key: (2 * low - metrics[key], 2 * high - metrics[key])
        for key, (low, high) in metrics.ci95.items()
    }
    return replace(metrics, ci95=wider)
