"""The general simulator: any policies and custom functions, all networks a slot at a time."""

import copy
from typing import Any

import numpy as np

from macmem_env.channel.core import Channel
from macmem_env.channel.rules import OVERHEARD
from macmem_env.policies.population import Population
from macmem_env.policies.runner import Team
from macmem_env.runtime.jit import Direct
from macmem_env.scenarios.model import Scenario
from macmem_env.simulation.base import Simulator
from macmem_env.simulation.gauges import read_slots
from macmem_env.symbols import FAILURE, SUCCESS, TYPE_COLUMN, Array


class _Extremes(np.random.Generator):
    """For a policy that draws its actions itself: each draw is its least or its greatest value, so
    that every action which it allows is equally likely."""

    def random(self, size: Any = None, dtype: Any = np.float64, out: Any = None) -> Any:
        draws = np.asarray(super().random(size, dtype, out))
        draws[...] = (draws < 0.5) * (1 - np.finfo(dtype).epsneg)
        return draws[()]

    def uniform(self, low: Any = 0.0, high: Any = 1.0, size: Any = None) -> Any:
        return low + (high - np.asarray(low)) * self.random(size or np.broadcast(low, high).shape)

    def binomial(self, n: Any, p: Any, size: Any = None) -> Any:
        return super().binomial(n, np.where(np.asarray(p) % 1 == 0, p, 0.5), size)


class BatchedSimulator(Simulator):
    """It plays the channel that the environments use."""

    def __init__(
        self, teams: list[Team], scenario: Scenario, n_networks: int, rng: np.random.Generator
    ) -> None:
        self._population = Population(Channel(scenario, n_networks, rng), teams)
        self._read = Direct(read_slots)
        super().__init__(scenario, self._population.channel.records, rng)

    def run(self, slots: int, spacing: float = 0, patience: int = 0) -> None:
        probing = self.rng.random(slots) * spacing < 1 if spacing else np.zeros(slots, np.bool_)
        for due in probing.tolist():
            self._population.step()
            self._read.call(self.records, self.gauges, self._population.channel.io.report)
            if due and not self.unfinished.any():
                self.probe(patience)

    def probe(self, patience: int) -> None:
        """In a scenario with rounds, the channel has begun the critical phase by itself."""
        branch = copy.deepcopy(self._population)
        branch.channel.reseed(self.rng.spawn(1)[0])
        if not self.scenario.round_slots:
            branch.channel.strike()
        played, spent = branch.channel.records, 0
        while played.networks["n_critical"].any() and (
            spent < patience or played.users["delay"].max() < patience
        ):
            branch.step()
            spent += 1
        for name in ("messages", "lost", "worst", "missed"):
            self.records.users[name] = played.users[name]
        for name in ("level_lost", "lost_fourth"):
            self.records.ledgers[name] = played.ledgers[name]
        self.records.delays[:] = played.delays
        self.unfinished += played.users["remaining"] > 0
        self.records.users["remaining"] = 0

    def restart(self, chosen: Array) -> None:
        self._population.forget(chosen)

    def _imagine(self, lengths: Array, n_types: int) -> None:
        population, draw = self._population, self.rng.choice
        types = population.channel.io.rows[..., TYPE_COLUMN]
        extremes = _Extremes(self.rng.bit_generator)
        for left in range(lengths.max(), 0, -1):  # all histories end in the same slot
            population.forget(lengths == left)
            types[:] = draw(n_types, types.shape)
            chances = population.chances(extremes)
            sent = np.where(chances % 1 == 0, chances, draw((0, 1), chances.shape))
            overheard = draw(OVERHEARD[self.scenario.alphabet], sent.shape)
            population.channel.tell(np.where(sent, draw((SUCCESS, FAILURE), sent.shape), overheard))
        population.forget(lengths == 0)
        types[:] = 0
