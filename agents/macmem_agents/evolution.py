"""Evolution strategies (CMA-ES) on the compiled simulator, for chains too large to solve."""

import dataclasses
from collections.abc import Iterator

import numpy as np
from scipy.special import expit, logit

from macmem_agents.limits import Limits
from macmem_agents.table import Table
from macmem_baselines.verdict import LIMITED
from macmem_env import Protocol, Scenario
from macmem_env.channel.state import clear_tallies
from macmem_env.evaluation.compiled import CompiledSimulator
from macmem_env.evaluation.tally import pooled_figures, totals_of
from macmem_env.policies.machine import lower
from macmem_env.symbols import Array

_POPULATION = 32
_PENALTY = 1.0  # c_norm lost for each unit of excess
_MARGIN = 0.02  # aim this far inside each limit, since fitness is noisy
_CERTAIN = 9.0  # log-odds beyond which a choice is taken as certain, which lets users lie dormant
_PROBES = 100
_DECAY = 4e-6  # keeps weights that do not matter from drifting away
_SLOTS_PER_TURN = 24  # measured slots in a network, in units of the fair wait


class Evolution:
    """Searches the table's weights for normal traffic. A critical user always transmits."""

    def __init__(self, scenario: Scenario, limits: Limits) -> None:
        self.scenario, self.limits = scenario, limits
        self.table = Table.of(scenario)
        self._shape = self.table.protocol(lambda rows: np.ones(len(rows)))
        self._machine = lower(self._shape, scenario.alphabet)
        self._positions = np.array(self.table.positions(self.table.rows()))
        self._searched = np.unique(self._positions[1:])

    def blank(self) -> Array:
        """The weights of a user who transmits with probability 1 / (N + 1), whatever it hears."""
        return -np.log(self.scenario.n_users) * np.eye(1, self.table.size)[0]

    def weights_of(self, window: Protocol) -> Array:
        weights = np.zeros(self.table.size)
        weights[self._positions[1]] = np.clip(
            logit(window.transmit[:, 0]), -_CERTAIN - 3, _CERTAIN + 3
        )
        return weights

    def carried_over(self, weights: Array, source: Table) -> Array:
        """Weights for another number of users, with the scale of counts stretched to fit."""
        first = source.first_count_weight
        if not source.n_counts:
            return weights.copy()
        nearest = np.rint(np.linspace(0, source.n_counts - 1, self.table.n_counts)).astype(int)
        by_count = weights[first:].reshape(source.n_symbols, -1)[:, nearest]
        return np.concatenate([weights[:first], by_count.ravel()])

    def protocol(self, weights: Array) -> Protocol:
        return self._shape.replace(transmit=self._transmit(weights))

    def generations(
        self, start: Array, rng: np.random.Generator, spread: float, networks: int
    ) -> Iterator[Array]:
        """The weights at the centre of each generation, without end."""
        from cmaes import CMA  # slow to import, and most commands never need it

        seed = int(rng.integers(2**31))
        search = CMA(start[self._searched], spread, seed=seed, population_size=_POPULATION)

        def complete(searched: Array) -> Array:
            weights = start.copy()
            weights[self._searched] = searched
            return weights

        while True:
            shared_seed = int(rng.integers(2**63))
            points = [search.ask() for _ in range(_POPULATION)]
            search.tell([(x, -self.fitness(complete(x), shared_seed, networks)) for x in points])
            yield complete(search.mean)

    def fitness(self, weights: Array, seed: int, networks: int) -> float:
        """The mean of two scores: from a cold start with critical events that disturb the network,
        and then in the undisturbed long run. The second alone favours protocols that take very
        long to settle, and never do in use."""
        scenario = self.scenario
        machine = dataclasses.replace(self._machine, transmit=self._transmit(weights).ravel())
        simulator = CompiledSimulator(machine, scenario, networks, np.random.default_rng(seed))
        slots = int(_SLOTS_PER_TURN * scenario.fair_wait)
        patience = int(20 + 10 * self.limits.d_crit)
        simulator.run(slots, max(int(slots * scenario.critical_rate), 2), patience, lasting=True)
        disturbed = self._score(simulator, margin=-2 * _MARGIN)
        simulator.run(slots // 2)
        clear_tallies(simulator.networks, simulator.users)
        simulator.run(slots, _PROBES, patience)
        return (disturbed + self._score(simulator, _MARGIN)) / 2 - _DECAY * float(weights @ weights)

    def _score(self, simulator: CompiledSimulator, margin: float) -> float:
        """`c_norm`, less a penalty for each limit that is not cleared by `margin`."""
        figures = pooled_figures(self.scenario, totals_of(simulator.networks, simulator.users))
        excess = np.array([self.limits.excess_of(key, float(figures[key])) for key in LIMITED])
        return float(figures["c_norm"] - _PENALTY * np.clip(excess + margin, 0, 10).sum())

    def _transmit(self, weights: Array) -> Array:
        odds = weights[self._positions].sum(axis=0)
        normal = np.where(np.abs(odds) > _CERTAIN, odds > 0, expit(odds))
        return np.column_stack([normal, np.ones(len(normal))])
