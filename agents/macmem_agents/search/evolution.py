"""Evolution strategies (CMA-ES) on the compiled simulator, for chains too large to solve."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.optimize import minimize
from scipy.special import expit

from macmem_agents.goals import Goal
from macmem_agents.search.cma import minimise_with_cma
from macmem_agents.search.fitness import Fitness
from macmem_agents.table import open_protocol, table_of
from macmem_env.errors import MacMemError
from macmem_env.policies.automata.states import reachable
from macmem_env.policies.protocol import Protocol
from macmem_env.policies.window import recollections
from macmem_env.symbols import Array

_CERTAIN = 7.0  # log-odds beyond which a choice is taken as certain, which lets users lie dormant
_DECAY = 4e-6  # keeps weights that do not matter from drifting away
_LIKENESS = 0.01  # the mean difference in probability up to which a table stands for a protocol


class Evolution:
    """Searches the weights of the first goal's table, for the mean fitness over all goals.
    Unless several users can be critical at once, a critical user always transmits."""

    def __init__(self, goals: Sequence[Goal]) -> None:
        self.goals = goals
        self.table = table_of(goals[0].scenario)
        lone = all(goal.scenario.most_critical == 1 and not goal.scenario.groups for goal in goals)
        self._shape = open_protocol(self.table, lone, goals[0].limits.d_max)
        self._open = (self._shape.transmit == 0.5) & reachable(self._shape)[:, None]
        rows = recollections(self.table.recall).rows[self._open]
        positions = self.table.positions(rows.astype(np.int64))
        # Many states share all their weights.
        distinct, kinds = np.unique(positions, axis=0, return_inverse=True)
        self._kinds = kinds.ravel()  # NumPy 2.0.0 gives a column
        terms = np.zeros((len(distinct), self.table.size))
        np.put_along_axis(terms, distinct, 1, axis=1)
        self._terms = sparse.csr_array(terms)
        self._searched = np.unique(distinct)
        self._fitnesses = [Fitness(goal, self._shape) for goal in goals]

    def blank(self) -> Array:
        """The weights of a normal user who transmits with probability 1 / (N + 1), whatever it
        hears."""
        return -np.log(self.goals[0].scenario.n_users) * np.eye(1, self.table.size)[0]

    def weights_of(self, protocol: Protocol) -> Array:
        """The weights that act as a protocol on the same inputs does, by logistic regression."""
        chances = _on_states_of(self._shape, protocol)[self._open]
        wanted = np.bincount(self._kinds, chances) / np.bincount(self._kinds)

        def loss(weights: Array) -> tuple[float, Array]:
            odds = self._terms @ weights
            value = (np.logaddexp(0, odds) - wanted * odds).sum() + _DECAY * weights @ weights
            return value, self._terms.T @ (expit(odds) - wanted) + 2 * _DECAY * weights

        weights = minimize(loss, self.blank(), jac=True, method="L-BFGS-B", tol=1e-12).x
        if np.abs(self._transmit(weights)[self._open] - chances).mean() > _LIKENESS:
            raise MacMemError(f"{protocol.name} is no table on these inputs, and cannot evolve")
        return weights

    def protocol(self, weights: Array) -> Protocol:
        return self._shape.replace(transmit=self._transmit(weights))

    def generations(
        self, start: Array, count: int, rng: np.random.Generator, spread: float, networks: int
    ) -> list[Array]:
        """The weights at the centre of each generation."""

        def complete(searched: Array) -> Array:
            weights = start.copy()
            weights[self._searched] = searched
            return weights

        means = minimise_with_cma(
            lambda x, seed: -self.fitness(complete(x), seed, networks),
            start[self._searched],
            rng,
            sigma=spread,
            generations=count,
            separable=False,
            seed_limit=2**63,
            title="evolving",
        )
        return list(map(complete, means))

    def fitness(self, weights: Array, seed: int, networks: int) -> float:
        transmit = self._transmit(weights)
        scores = [fitness(transmit, seed, networks) for fitness in self._fitnesses]
        return sum(scores) / len(scores) - _DECAY * float(weights @ weights)

    def _transmit(self, weights: Array) -> Array:
        odds = self._terms @ weights
        table = self._shape.transmit.round()
        table[self._open] = np.where(np.abs(odds) > _CERTAIN, odds > 0, expit(odds))[self._kinds]
        return table


def _on_states_of(shape: Protocol, protocol: Protocol) -> Array:
    """What `protocol` does after the shortest history that leads to each state of `shape`."""
    types = np.minimum(np.arange(shape.transmit.shape[1]), protocol.transmit.shape[1] - 1)
    twins = np.full(len(shape.transmit), -1)
    twins[shape.start] = protocol.start
    newest = np.array([shape.start])
    while len(newest):
        after = shape.successors[newest].ravel()
        theirs = protocol.successors[twins[newest]][:, types].ravel()
        new = twins[after] < 0
        twins[after[new]] = theirs[new]
        newest = np.unique(after[new])
    return protocol.transmit[twins][:, types]
