"""Rollouts and updates in turn."""

import math
from collections.abc import Sequence
from itertools import product

import numpy as np

from macmem_agents.learner.collector import Arena
from macmem_agents.learner.model import ActorCritic
from macmem_agents.learner.ppo import PPO, Pace
from macmem_agents.learner.hyperparameters import Recipe
from macmem_agents.learner.tasks import Task
from macmem_env.policies.lstm.model import LSTMPolicy
from macmem_env.policies.lstm.reading import InputEncoding
from macmem_env.runtime.threads import parallel_map

_WARM_UP = 20  # rollouts
_ROUNDING = 0.02
_CROWD_ROUNDING = 0.2


class Trainer:
    """The same seed gives the same weights on any number of threads."""

    def __init__(
        self, tasks: Sequence[Task], recipe: Recipe, units: int, seed: int, threads: int
    ) -> None:
        self.tasks = tasks
        self._recipe = recipe
        self._seed = seed
        first = tasks[0].goal.scenario
        rng = np.random.default_rng(seed)
        self.model = ActorCritic(InputEncoding.of(first), units, rng, threads)
        self._fitted = self.model.core.network().fitted_to(first)
        self.ppo = PPO(self.model, recipe)
        self.steps = 0
        self.rollouts = 0
        own_code = any(one.goal.scenario.functions() or one.goal.scenario.groups for one in tasks)
        self.threads = 1 if own_code else threads  # a user's own code stays in this thread
        self.begin_afresh()

    def begin_afresh(self) -> None:
        """New episodes everywhere. What follows depends only on what a checkpoint holds."""
        recipe = self._recipe
        tasks = self.tasks
        places = list(product(tasks, (True, False)))
        users = max(recipe.arena_users, recipe.fewest_users // len(places))
        rng = np.random.default_rng([self._seed, self.steps])
        self._arenas = [Arena(task, recipe, users, short, *rng.spawn(1)) for task, short in places]
        for task in tasks:
            task.forget()

    def advance(self, done: float) -> None:
        """One rollout and one update, when the share `done` of the budget is spent."""
        network = self.network()
        played = parallel_map(lambda arena: arena.play(network), self._arenas, self.threads)
        for arena in self._arenas:
            arena.report()
        self.rollouts += 1
        self.steps += sum(one.codes.size for one in played)
        self.ppo.update(played, self._pace(done))

    def network(self, rounding: float = 0.0) -> LSTMPolicy:
        return self._fitted.replace(tensors=self.model.core.network().tensors, rounding=rounding)

    def rounding(self) -> float:
        """How near to 0 or 1 a probability is noise. In a crowd, users contend with small ones."""
        return min(_ROUNDING, _CROWD_ROUNDING / max(task.sizes[-1] for task in self.tasks))

    def _pace(self, done: float) -> Pace:
        """The rate falls after the first third, and the entropy's weight ends before the run. A
        run that is longer than usual slows down besides, or it would not keep what it finds."""
        recipe = self._recipe
        share = min(self.rollouts / _WARM_UP, recipe.last_rate + 1.5 * (1 - done), 1)
        share *= math.sqrt(recipe.steps / max(self.steps, recipe.steps))
        return Pace(recipe.learning_rate * share, recipe.entropy_weight * max(1 - done / 0.8, 0))
