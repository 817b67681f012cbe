"""The general simulator: any policies and custom functions, all networks a slot at a time."""

import copy

import numpy as np

from macmem_env.channel.engine import Engine
from macmem_env.policies.population import Population
from macmem_env.policies.runner import Team
from macmem_env.runtime.jit import BoundKernel
from macmem_env.scenarios.model import Scenario
from macmem_env.simulation.base import Simulator
from macmem_env.simulation.fairness import read_slots
from macmem_env.simulation.histories import (
    ACTION,
    OUTCOME,
    OVERHEARD,
    TYPE,
    Extremes,
    Histories,
    choice,
)
from macmem_env.symbols import FAILURE, SUCCESS, TYPE_COLUMN, Array


class GeneralSimulator(Simulator):
    """It plays the channel that the environments use."""

    def __init__(
        self, teams: list[Team], scenario: Scenario, n_networks: int, rng: np.random.Generator
    ) -> None:
        self._population = Population(Engine(scenario, n_networks, rng), teams)
        self._read = BoundKernel(read_slots)
        super().__init__(scenario, self._population.engine.records, rng)

    def run(self, slots: int, spacing: float = 0, patience: int = 0) -> None:
        probing = self.rng.random(slots) * spacing < 1 if spacing else np.zeros(slots, np.bool_)
        probing[-1:] |= bool(spacing) and not probing.any()  # as a short run may have drawn none
        played = 0
        for due in (np.flatnonzero(probing) + 1).tolist():
            self._play(due - played)
            played = due
            if not self.unfinished.any():
                self.probe(patience)
        self._play(slots - played)

    def _play(self, slots: int) -> None:
        for _ in range(slots):
            self._population.step()
            self._read.call(self.records, self.fairness_counters, self._population.engine.io.info)

    def probe(self, patience: int) -> None:
        """In a scenario with rounds, the channel has begun the critical phase by itself."""
        branch = copy.deepcopy(self._population)
        branch.engine.reseed(self.rng.spawn(1)[0])
        if not self.scenario.round_slots:
            branch.engine.start_message_at_random()
        played = branch.engine.records
        spent = 0
        while played.networks["n_critical"].any() and (
            spent < patience or played.users["delay"].max() < patience
        ):
            branch.step()
            spent += 1
        for name in ("messages", "lost", "max_delay", "missed"):
            self.records.users[name] = played.users[name]
        for name in ("level_lost", "delay_fourth_power"):
            self.records.variant_states[name] = played.variant_states[name]
        self.records.delays[:] = played.delays
        self.unfinished += played.users["remaining"] > 0
        self.records.users["remaining"] = 0

    def restart(self, chosen: Array) -> None:
        self._population.forget(chosen)

    def _imagine(self, histories: Histories) -> None:
        population = self._population
        (lengths, skews, n_types, overheard) = histories
        types = population.engine.io.observations[..., TYPE_COLUMN]
        extremes = Extremes(self.rng.bit_generator)

        def draw(what: int, n_choices: int) -> Array:
            return choice(self.rng.random(lengths.shape), skews[..., what], n_choices).astype(int)

        for left in range(lengths.max(), 0, -1):  # all histories end in the same slot
            population.forget(lengths == left)
            types[:] = draw(TYPE, n_types)
            actions = self._any_allowed(population.chances(extremes), draw(ACTION, 2))
            own = np.where(draw(OUTCOME, 2), SUCCESS, FAILURE)
            heard = np.where(actions, own, overheard[draw(OVERHEARD, len(overheard))])
            population.engine.tell(actions, heard)
        population.forget(lengths == 0)
        types[:] = 0

    def _any_allowed(self, chances: Array, sends: Array) -> Array:
        """Actions by `sends` where users have the choice, each on any channel that has a chance."""
        if chances.ndim == 2:
            return np.where(chances % 1 == 0, chances, sends).astype(int)
        may_wait = chances[..., 0] > 0
        channels = chances[..., 1:] > 0
        picked = 1 + (channels * (1 + self.rng.random(channels.shape))).argmax(axis=2)
        return picked * (channels.any(axis=2) & ((sends > 0) | ~may_wait))
