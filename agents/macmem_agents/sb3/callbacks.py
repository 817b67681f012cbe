"""Callbacks for any SB3 code: the real metrics during training, and rewards that follow them."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback

from macmem_agents.checkpoints import Checkpoint
from macmem_agents.goals import Goal, Standing, rank
from macmem_agents.limits import Limits
from macmem_agents.rounding import revived, rounded
from macmem_agents.sb3.adapter import from_model
from macmem_baselines.judging.checks import LIMITED
from macmem_baselines.judging.trial import Trial
from macmem_env.errors import MacMemError
from macmem_env.policies.base import Policy
from macmem_env.policies.protocol import is_protocol
from macmem_env.runtime.numerics import ignoring_underflow
from macmem_env.scenarios.model import Scenario
from macmem_env.simulation.options import EvaluationOptions

_EFFORT = 0.3  # of a selecting simulation, against the usual length
_NEAR_CERTAIN = 0.002

# The controller, for the fairness weight and for the delay weight. The delay answers its weight
# only weakly, so it gets the higher gains, on an error that is capped lower.
_PROPORTIONAL = np.array([1.0, 4.0])
_INTEGRAL = np.array([0.1, 0.6])
_MARGIN = np.array([0.01, 0.01])
_LARGEST_ERROR = np.array([0.2, 0.05])
# The least and the most of each weight. A larger bonus for long waits pays for causing them.
_LEVELS = {"fair": np.log([[0.02, 0.02], [7.0, 50.0]]), "own": np.log([[3.6, 2.3], [14.0, 9.0]])}
# A policy this far over the delay limit is fair only because it has learned nothing yet. Letting
# the fairness weight fall then would push it into hogging the channel.
_STILL_LEARNING = 0.1


class EvaluationCallback(BaseCallback):
    """Evaluates the model between rollouts and at the end, and keeps the best policy.

    Metrics go to the model's logger as `macmem/<key>`, at the step of their evaluation. These are
    quick looks, which do not wait for a recurrent model's memory to settle, as `evaluate` does.

    Args:
        limits: By default those of the verdict.
        interval: The fewest steps between two evaluations.
        seed: Of the simulations that select a policy. Report its metrics on another.

    Attributes:
        history: The metrics of each evaluation.
        latest: The last checkpoint, with `steps`, `policy` and `metrics`.
        best: The checkpoint with the highest `c_norm` inside the limits, or None.
    """

    def __init__(
        self, limits: Limits | None = None, interval: int = 100_000, seed: int = 1
    ) -> None:
        super().__init__()
        self.limits = limits
        self.interval = interval
        self.seed = seed
        self.history: list[dict[str, Any]] = []
        self.latest: Checkpoint | None = None
        self.best: Checkpoint | None = None
        self._goals: Sequence[Goal] = ()
        self._given = self._rounds = False

    def _pursue(self, goals: Sequence[Goal], rounds: bool) -> None:
        """For `train`: a goal for each scenario, and whether to round near-certain choices."""
        self._goals = goals
        self._given = True
        self._rounds = rounds

    def _init_callback(self) -> None:
        env = self.training_env
        if not env.has_attr("scenario"):
            raise MacMemError("the callback needs a macmem environment")
        self.scenario: Scenario = env.get_attr("scenario", 0)[0]
        if not self._given:
            several = env.has_attr("scenarios")
            every = env.get_attr("scenarios", 0)[0] if several else [self.scenario]
            self._goals = [Goal(one, self.limits or Limits.of(one)) for one in every]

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

    def _policy_of(self, model: BaseAlgorithm) -> Policy:
        policy = from_model(model, self._goals[0].scenario)
        bound = self._goals[0].limits.d_max
        if is_protocol(policy) and (self._rounds or bound):
            plain = rounded(policy, _NEAR_CERTAIN * self._rounds, bound)
            return revived(plain, 1 / self._goals[0].scenario.n_users) if self._rounds else plain
        return policy

    @ignoring_underflow
    def _evaluate(self) -> None:
        policy = self._policy_of(self.model)
        exact = not self._rounds and (self.latest is None or self.latest.metrics.method == "exact")
        options = EvaluationOptions(
            method="auto" if exact else "simulate", seed=self.seed, brief=True
        )
        trials = [(goal, Trial(policy, goal.scenario, options, _EFFORT)) for goal in self._goals]
        quiet = [goal.quietly(trial) for goal, trial in trials]
        to_beat = rank(self.best.standings) if self.best else (1, -math.inf)
        standings = [goal.assess(trial, closely=False) for goal, trial in trials]
        if is_protocol(policy) and rank(standings) > to_beat:  # a rare lock-out needs a closer look
            standings = [goal.assess(trial) for goal, trial in trials]
        self.latest = Checkpoint(self.model.num_timesteps, policy, standings)
        if rank(standings) > to_beat:
            self.best = self.latest
        # What is missed in use steers the reward only where it kept a policy from being the best.
        reaction = self._react(standings if rank(quiet) > to_beat else quiet)
        row = {
            **self.latest.metrics.on_a_curve(),
            "inside_limits": self.latest.inside_limits,
            **reaction,
        }
        for key, value in row.items():
            if math.isfinite(value):
                self.logger.record(f"macmem/{key}", float(value))
        self.logger.dump(self.latest.steps)
        self.history.append({"steps": self.latest.steps, **row})

    def _react(self, standings: Sequence[Standing]) -> dict[str, float]:
        """Act on new metrics, and return anything else to log."""
        return {}


class ConstraintCallback(EvaluationCallback):
    """Also steers the two weights of the `fair` or `own` reward, towards the limits.

    Each weight is under proportional-integral control of its logarithm: `delay_weight` by the
    excess of `d_crit`, and `fairness_weight` by the greatest excess of the metrics of fairness.
    It needs an environment from `make_vec_env`.

    Args:
        limits: By default those of the verdict.
        interval: The fewest steps between two evaluations.
        seed: Of the simulations that select a policy.
    """

    def _init_callback(self) -> None:
        super()._init_callback()
        if not self.training_env.has_attr("set_reward_weights") or not can_steer(self.scenario):
            raise MacMemError("ConstraintCallback needs make_vec_env, and a fair or own reward")
        if not self.history:
            weights = [self.scenario.fairness_weight, self.scenario.delay_weight]
            self.levels = np.log(np.maximum(weights, 0.01))

    def _react(self, standings: Sequence[Standing]) -> dict[str, float]:
        pairs = zip(self._goals, standings, strict=True)
        worst = np.max([_errors(goal, one) for goal, one in pairs], axis=0)
        errors = np.clip(worst + _MARGIN, -_LARGEST_ERROR, _LARGEST_ERROR)
        if worst[1] > _STILL_LEARNING:
            errors[0] = max(errors[0], 0)
        least, most = _LEVELS[str(self.scenario.reward)]
        self.levels = np.clip(self.levels + _INTEGRAL * errors, least, most)
        floor = least if self.scenario.reward == "own" else -np.inf
        fairness, delay = np.exp(np.maximum(self.levels + _PROPORTIONAL * errors, floor)).tolist()
        self.training_env.env_method("set_reward_weights", fairness, delay)
        return {"fairness_weight": fairness, "delay_weight": delay}


def can_steer(scenario: Scenario) -> bool:
    return scenario.reward in tuple(_LEVELS)


def _errors(goal: Goal, standing: Standing) -> tuple[float, float]:
    """Where the aim is a low delay, its weight rises for as long as `c_norm` has room."""
    quiet = goal.limits.excess(standing.metrics)
    excess = {key: max(quiet[key], standing.missed.get(f"live {key}", -math.inf)) for key in quiet}
    unfair = max(excess[key] for key in LIMITED if key != "d_crit" and key in excess)
    late = max(excess.get("d_crit", -math.inf), standing.missed.get("delay_tail", -math.inf))
    return unfair, max(late, -excess.get("c_norm", math.inf))
