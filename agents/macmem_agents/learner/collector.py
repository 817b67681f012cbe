"""Where the learner plays: networks of one task, episode after episode."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from macmem_agents.learner.shaping import initial_user_stats, pay
from macmem_agents.learner.hyperparameters import Recipe
from macmem_agents.learner.tasks import Task
from macmem_env.policies.lstm.model import LSTMPolicy
from macmem_env.scenarios.model import Scenario
from macmem_env.simulation.lstm import LSTMSimulator
from macmem_env.symbols import Array

_SHORTEST_ROUND = 100  # slots, so that a small network's episodes are long enough too
_BRANCH = 2  # stretches
_LEAP = 4  # stretches that are learned from, between two skips
_SETTLING = 4  # stretches of an episode that move no price


class Experience(NamedTuple):
    """A stretch, by (slots, agents), and each agent's `memory` before it."""

    codes: Array
    extras: Array
    log_odds: Array
    chosen: Array  # whether each of those came true
    ready: Array
    rewards: Array
    hints: Array
    foresights: Array
    memory: Array

    def part(self, number: int, count: int) -> "Experience":
        agents = slice(*(end * len(self.memory) // count for end in (number, number + 1)))
        return Experience._make([*(one[:, agents] for one in self[:-1]), self.memory[agents]])

    @classmethod
    def joined(cls, parts: Sequence["Experience"]) -> "Experience":
        *by_slot, memories = zip(*parts, strict=True)
        return cls._make([*(np.concatenate(one, 1) for one in by_slot), np.concatenate(memories)])


class Arena:
    """Each episode draws its number of users, and may begin with scrambled memories. Now and then
    a user restarts.

    A *quiet* episode has no events, since they stir a network and so hide lock-outs. But without
    them users would learn not to listen. So what they learn from are short branches off the quiet
    network, in which events arrive at the usual rate.

    Where N varies, most of a long episode is played without learning, which is many times quicker.
    Otherwise a whole run would meet only a few old networks of each size.
    """

    def __init__(
        self, task: Task, recipe: Recipe, users: int, short: bool, rng: np.random.Generator
    ) -> None:
        self.task = task
        self._recipe = recipe
        self._users = users
        self._rng = rng
        self._short = short
        self._played = 0
        self._length = 0
        self._skipped = 0  # stretches of this episode, for each that is learned from
        self._simulator: LSTMSimulator
        self._accounts: Array
        self._trunk: tuple[LSTMSimulator, Array] | None = None  # and its accounts
        self._seen: tuple[Array, Array | None] | None = None

    def play(self, network: LSTMPolicy) -> Experience:
        """The next stretch. Arenas may play at the same time."""
        if self._played == self._length:
            self._begin(network)
        slots = self._recipe.stretch
        terms = self.task.terms()
        quiet = None
        if self._skipped and self._played % _LEAP == 0:
            simulator, accounts = self._trunk or (self._simulator, self._accounts)
            self._pass(simulator, accounts, _LEAP * self._skipped * slots, network)
        if self._trunk and self._played % _BRANCH == 0:
            trunk, accounts = self._trunk
            if self._played:
                quiet = self._pass(trunk, accounts, _BRANCH * slots, network)
            self._simulator = trunk.branch()
            self._accounts = accounts.copy()
        self._restart_some(self._simulator, slots)
        memory = self._simulator.memory.copy()
        trace = self._simulator.record(slots, network)
        paid = pay(trace, self._accounts, terms)
        agents = self._simulator.scenario.n_agents
        self._played += 1
        self._seen = (paid.tallies, quiet) if self._played > _SETTLING else None
        self._reward_size = 0.0 if self.task.steered else math.sqrt(np.square(trace.rewards).mean())
        by_user = trace.actions, trace.tunings, trace.ready
        actions, tunings, ready = (one[..., :agents].reshape(slots, -1) for one in by_user)
        chosen = [actions > 0, *[actions != tunings + 1] * network.reading.hops]
        return Experience(
            *(trace.codes, trace.extras, trace.log_odds, np.stack(chosen, axis=2), ready),
            *(paid.rewards, paid.hints, paid.foresights, memory),
        )

    def report(self) -> None:
        """Tell the task of the last stretch. Arenas do so one by one, so that a run repeats."""
        steering = self.task.steering
        steering.reward_size = max(steering.reward_size, self._reward_size)
        if self._seen and self.task.steered:
            self.task.note(self._simulator.scenario.n_users, *self._seen)

    def _begin(self, network: LSTMPolicy) -> None:
        recipe = self._recipe
        rng = self._rng
        scenario = self.task.drawn(rng)
        count = max(round(self._users / scenario.n_agents), 1)
        self._simulator = simulator = LSTMSimulator(network, scenario, count, rng)
        self._accounts = initial_user_stats(scenario, count)
        self._trunk = None
        self._played, counted = 0, self.task.goal.scenario.round_slots
        skips = self.task.varies and not self._short and simulator.compiled
        self._skipped = recipe.skipped * skips
        if counted and self._short:  # only a cold start is measured
            self._length = math.ceil(counted / recipe.stretch)
            return
        if rng.random() < recipe.scrambled_share:
            simulator.scramble(scenario.round_length, rng.random() < recipe.upset_share)
        if rng.random() < recipe.quiet_share:
            simulator.stop_events()
            self._trunk = simulator, self._accounts
        slots = (recipe.short_rounds if self._short else recipe.long_rounds) * _round_of(scenario)
        self._length = math.ceil(rng.uniform(0.1, 2) * slots / recipe.stretch / (1 + self._skipped))

    def _pass(
        self, simulator: LSTMSimulator, accounts: Array, slots: int, network: LSTMPolicy
    ) -> Array:
        """Play slots that are not learned from, and give their tallies."""
        self._restart_some(simulator, slots)
        return pay(simulator.record(slots, network), accounts, self.task.terms()).tallies

    def _restart_some(self, simulator: LSTMSimulator, slots: int) -> None:
        count, n_users = simulator.records.users.shape
        scenario = simulator.scenario
        gap = self._recipe.restart_rounds * _round_of(scenario)
        if (due := self._rng.random((count, 1)) * gap < slots).any():
            users = self._rng.integers(scenario.n_agents, size=(count, 1))
            simulator.restart(due & (np.arange(n_users) == users))


def _round_of(scenario: Scenario) -> int:
    return max(scenario.round_length, _SHORTEST_ROUND)
