"""Screening the policies that a run passes through, for the one that is worth an evaluation."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from macmem_agents.goals import Goal
from macmem_agents.learner.tasks import Task
from macmem_env.policies.lstm.model import LSTMPolicy
from macmem_env.runtime.threads import parallel_map
from macmem_env.scenarios.model import Scenario
from macmem_env.simulation.options import EvaluationOptions
from macmem_env.simulation.plan import SimulationPlan
from macmem_env.simulation.safety import quick_fairness

_SIZE_SPACING = 1.15  # the least factor between two numbers of users that are screened
_CLEAR_LEAD = 0.003  # in `c_norm`, which a screening measures to about that
_C_NORM_WEIGHT = 10  # of a shortfall in `c_norm`, against one in `share_lasting`


class Snapshot(NamedTuple):
    """The policy after so many user-steps."""

    steps: int
    lstm: LSTMPolicy


class Screener:
    """Keeps the best policy that short simulations find between two evaluations.

    How a policy for many sizes behaves over a hundred rounds is beyond the reach of its gradients,
    and so comes and goes as it learns. An evaluation takes too long to catch the good moments.

    Args:
        tasks: The tasks of the run. If each has only one size, no screening is ever due.
        interval: The user-steps between two screenings.
        seed: The seed of the simulations.
        threads: How many simulations may run at once.
    """

    def __init__(self, tasks: Sequence[Task], *, interval: int, seed: int, threads: int) -> None:
        self._tasks = tasks
        self._interval = interval if any(task.size_varies for task in tasks) else math.inf
        self._options = EvaluationOptions(seed=seed, live=True)
        self._threads = threads

        # Each task's own scenario comes first. At the other sizes of a range, the first task with
        # that range stands in for all that have it.
        self._scenarios = [task.goal.scenario for task in tasks]
        self._nearby: dict[range, slice] = {}  # where in `_scenarios` those of each range are
        for task in tasks:
            if task.sizes not in self._nearby:
                start = len(self._scenarios)
                self._scenarios += task.nearby_scenarios(_SIZE_SPACING, clearance=_SIZE_SPACING)
                self._nearby[task.sizes] = slice(start, len(self._scenarios))
        self.reset(steps=0)

    def reset(self, steps: int) -> None:
        """Forget the best policy, to screen for the next evaluation."""
        self._last_steps = steps
        self._best: Snapshot | None = None
        self._best_score = (0, -math.inf)

    def is_due(self, steps: int) -> bool:
        return steps >= self._last_steps + self._interval

    def screen(self, steps: int, lstm: LSTMPolicy) -> None:
        """Keep the policy if it falls short in the fewest tasks so far, and then by the least."""
        shortfalls = self._shortfalls(lstm)
        score = (shortfalls.count(0), -sum(shortfalls))
        self._last_steps = steps
        if self._best is None or score >= self._best_score:
            self._best = Snapshot(steps, lstm)
            self._best_score = score

    def choose(self, steps: int, latest: LSTMPolicy) -> Snapshot:
        """The best policy since the last reset, which may be the `latest`."""
        if self._best is None:
            return Snapshot(steps, latest)
        self.screen(steps, latest)
        return self._best

    def _shortfalls(self, lstm: LSTMPolicy) -> list[float]:
        """For each task, how far the policy is from being ahead, and fair at all its sizes."""

        def measure(scenario: Scenario) -> dict[str, float]:
            return quick_fairness(SimulationPlan(lstm, scenario, self._options))

        metrics = parallel_map(measure, self._scenarios, self._threads)
        shares = [scenario_metrics["share_lasting"] for scenario_metrics in metrics]

        shortfalls = []
        for index, task in enumerate(self._tasks):
            worst_share = min([shares[index], *shares[self._nearby[task.sizes]]])
            shortfalls.append(_shortfall(task.goal, metrics[index]["c_norm"], worst_share))
        return shortfalls


def _shortfall(goal: Goal, c_norm: float, share_lasting: float) -> float:
    c_norm_gap = goal.c_norm_to_reach + _CLEAR_LEAD - c_norm
    share_gap = goal.safety_limits.get("share_lasting", 0) - share_lasting
    return _C_NORM_WEIGHT * max(c_norm_gap, 0) + max(share_gap, 0)
