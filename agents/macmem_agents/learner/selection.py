"""Choosing among the checkpoints of a run."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch

from macmem_agents.checkpoints import Checkpoint
from macmem_agents.goals import Goal, Standing, rank
from macmem_agents.learner.tasks import Task
from macmem_agents.limits import excess
from macmem_baselines.judging.trial import Trial
from macmem_env.metrics.definitions import SAFETY_KEYS, definition_of
from macmem_env.policies.lstm.model import LSTMPolicy
from macmem_env.simulation.options import EvaluationOptions
from macmem_env.simulation.plan import SimulationPlan
from macmem_env.simulation.safety import lasting_shares

# the least factor between sizes that are looked at
_BIAS = "share_lasting"
_NEXT_SIZE = 1.1
_WAIT_TAILS = {key for key in SAFETY_KEYS if definition_of(key).topic == "waiting"}
_SIGNS_OF_SILENCE = _WAIT_TAILS | {"c_recovery", "share_recovery"}


@dataclass(frozen=True)
class Candidate(Checkpoint):
    policy: LSTMPolicy
    closely: bool = False  # whether its conduct was watched for as long as the verdict would

    @property
    def missed(self) -> set[str]:
        return {name for standing in self.standings for name in standing.missed}


class Selection:
    """Each checkpoint gets a quick look, and only the best in the end a long and close one.

    Attributes:
        candidates: The checkpoints so far, in their order.
    """

    def __init__(self, tasks: Sequence[Task], options: EvaluationOptions) -> None:
        self._tasks = tasks
        self._goals = [task.goal for task in tasks]
        self._options = options
        self.candidates: list[Candidate] = []

    @property
    def best(self) -> Candidate | None:
        """Among those that are inside the limits in any scenario."""
        found = max(reversed(self.candidates), key=self._rank, default=None)
        return found if found and self._rank(found)[1] else None

    def add(self, steps: int, network: LSTMPolicy) -> Candidate:
        self.candidates.append(self._judged(steps, network, closely=False))
        return self.candidates[-1]

    def confirm(self) -> None:
        """Look closely at the best, until that leaves it the best."""
        while (best := self.best) and not best.closely:
            judged = self._judged(best.steps, best.policy, closely=True)
            self.candidates = [judged if one is best else one for one in self.candidates]

    def biases(self, candidate: Candidate) -> list[str]:
        """What it misses at sizes that the verdict will not see."""
        names = {_bias_name(size) for task in self._tasks for size in task.sizes}
        return sorted(names & candidate.missed)

    def as_data(self) -> list[dict[str, Any]]:
        return [
            one.as_data({name: torch.tensor(x) for name, x in one.policy.tensors.items()})
            | {"rounding": one.policy.rounding, "closely": one.closely}
            for one in self.candidates
        ]

    def take_up(self, data: list[dict[str, Any]], like: LSTMPolicy) -> None:
        for one in data:
            tensors = {name: tensor.numpy() for name, tensor in one["weights"].items()}
            network = like.replace(tensors=tensors, rounding=one["rounding"])
            point = Checkpoint.from_data(one, network, self._goals)
            self.candidates.append(Candidate(point.steps, network, point.standings, one["closely"]))

    def _judged(self, steps: int, network: LSTMPolicy, closely: bool) -> Candidate:
        """Rounding can leave a user silent for good, so after long waits it is tried without."""
        standings = [self._standing(task, network, closely) for task in self._tasks]
        found = Candidate(steps, network, standings, closely)
        if network.rounding and found.missed & _SIGNS_OF_SILENCE:
            return max(
                found, self._judged(steps, network.replace(rounding=0), closely), key=self._rank
            )
        return found

    def _standing(self, task: Task, network: LSTMPolicy, closely: bool) -> Standing:
        """Many checkpoints tie in the quiet, so the live figure counts as much."""
        goal = task.goal
        trial = Trial(network, goal.scenario, self._options.replace(brief=not closely))
        standing = goal.assess(trial, closely)
        if closely or not standing.missed:
            standing = replace(standing, missed=standing.missed | self._bias_nearby(task, network))
        if standing.missed:
            return standing
        return replace(standing, merit=(standing.merit + goal.merit(trial.live().figures())) / 2)

    def _bias_nearby(self, task: Task, network: LSTMPolicy) -> dict[str, float]:
        """The first of the task's other sizes at which some users are clearly favoured for good."""
        limit = task.goal.conduct.get(_BIAS, 0)
        for scenario in task.nearby(_NEXT_SIZE):
            found = lasting_shares(
                SimulationPlan(network, scenario, self._options.replace(live=True))
            )
            if found.high < limit:
                return {_bias_name(scenario.n_users): excess(_BIAS, found.value, limit)}
        return {}

    def _rank(self, candidate: Candidate) -> tuple[int, int, float]:
        return sum(map(Goal.is_won, self._goals, candidate.standings)), *rank(candidate.standings)


def _bias_name(n_users: int) -> str:
    return f"{_BIAS} with {n_users} users"
