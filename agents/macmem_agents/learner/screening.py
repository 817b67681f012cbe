"""Finding the network that is worth an evaluation, among those that a run passes through."""

import math
from collections.abc import Sequence

from macmem_agents.learner.tasks import Task
from macmem_env.policies.lstm.model import LSTMPolicy
from macmem_env.runtime.threads import parallel_map
from macmem_env.simulation.options import EvaluationOptions
from macmem_env.simulation.plan import SimulationPlan
from macmem_env.simulation.safety import quick_fairness

_NEXT_SIZE = 1.15  # the least factor between sizes that are looked at
_CLEAR_LEAD = 0.003  # in `c_norm`, which a glance tells to about that
_LEAD_WEIGHT = 10  # of a shortfall in `c_norm`, against one in `share_lasting`


class Scout:
    """How a network for many sizes behaves over a hundred rounds is beyond the reach of its
    gradients, and so comes and goes as it learns. An evaluation takes too long to make often, so
    the scout glances at the network in between, and keeps the best that it has seen."""

    def __init__(self, tasks: Sequence[Task], every: int, seed: int, threads: int) -> None:
        """It looks `every` so many steps, and never where all tasks have one size."""
        self._every = every if any(task.varies for task in tasks) else math.inf
        self._options = EvaluationOptions(seed=seed, live=True)
        self._threads = threads
        self._scenarios = [task.goal.scenario for task in tasks]
        channels: dict[range, slice] = {}
        for task in tasks:  # the first task of a band stands for all others at its further sizes
            if task.sizes not in channels:
                start = len(self._scenarios)
                self._scenarios += task.nearby(_NEXT_SIZE, clear=_NEXT_SIZE)
                channels[task.sizes] = slice(start, len(self._scenarios))
        self._tasks = [(task, channels[task.sizes]) for task in tasks]
        self.start(0)

    def start(self, steps: int) -> None:
        """Begin the search for the next evaluation."""
        self._last = steps
        self._best: tuple[tuple[int, float], int, LSTMPolicy] | None = None

    def is_due(self, steps: int) -> bool:
        return steps >= self._last + self._every

    def look(self, steps: int, network: LSTMPolicy) -> None:
        shortfalls = self._shortfalls(network)
        self._last = steps
        worth = shortfalls.count(0), -sum(shortfalls)
        if self._best is None or worth >= self._best[0]:
            self._best = worth, steps, network

    def choose(self, steps: int, latest: LSTMPolicy) -> tuple[int, LSTMPolicy]:
        """The best since the start, which may be the `latest`, and its steps."""
        if self._best:
            self.look(steps, latest)
        return self._best[1:] if self._best else (steps, latest)

    def _shortfalls(self, network: LSTMPolicy) -> list[float]:
        seen = parallel_map(
            lambda one: quick_fairness(SimulationPlan(network, one, self._options)),
            self._scenarios,
            self._threads,
        )
        shares = [found["share_lasting"] for found in seen]
        return [
            _shortfall(task, seen[place]["c_norm"], min([shares[place], *shares[band]]))
            for place, (task, band) in enumerate(self._tasks)
        ]


def _shortfall(task: Task, c_norm: float, share_lasting: float) -> float:
    goal = task.goal
    behind = goal.c_norm_to_reach + _CLEAR_LEAD - c_norm
    unequal = goal.conduct.get("share_lasting", 0) - share_lasting
    return _LEAD_WEIGHT * max(behind, 0) + max(unequal, 0)
