"""The normal phase: where the chain spends the long run, and the tagged user's wait."""

from functools import cached_property

import numpy as np
from scipy.sparse.csgraph import connected_components

from macmem_env.exact.chain import Chain
from macmem_env.exact.linear import Fundamental
from macmem_env.exact.weights import Moves
from macmem_env.metrics.result import COLD_SLOTS
from macmem_env.symbols import Array


class ClosedClasses:
    """The sets of states that the chain never leaves."""

    def __init__(self, chain: Chain) -> None:
        graph = chain.graph()
        count, labels = connected_components(graph, connection="strong")
        origins = np.repeat(labels, np.diff(graph.indptr))
        closed = np.ones(count, np.bool_)
        closed[origins[origins != labels[graph.indices]]] = False
        self.is_recurrent = closed[labels]
        self.states = np.flatnonzero(self.is_recurrent)
        self.labels = np.unique(labels[self.states], return_inverse=True)[1]
        self.can_starve = not self.sum(np.isin(np.arange(chain.size), chain.before_win)).all()

    def sum(self, values: Array) -> Array:
        """Per-state values, added up in each class."""
        return np.bincount(self.labels, values[self.states])

    def heaviest(self, mass: Array) -> Array:
        """The state of each class with the most mass."""
        order = np.lexsort((-mass[self.states], self.labels))
        return self.states[order[np.unique(self.labels[order], return_index=True)[1]]]


class NormalPhase:
    """Holds for periodic and reducible chains alike.

    Each closed class has a reference state. The visits between two returns to it give the
    class's stationary law, and the first reference that is hit gives the class's weight.
    """

    def __init__(self, moves: Moves, closed: ClosedClasses) -> None:
        self.moves = moves
        self.closed = closed
        size = moves.chain.size
        self._matrix = matrix = moves.chain.matrix(moves.weights)
        self._early = np.zeros((COLD_SLOTS, size))  # the law of each slot from the all-idle start
        self._early[0, 0] = 1
        forward = matrix.T
        for slot in range(1, COLD_SLOTS):
            self._early[slot] = forward @ self._early[slot - 1]
        self._references = closed.heaviest(self._early[COLD_SLOTS // 2 :].sum(axis=0))
        reference = np.zeros(size)
        reference[self._references] = 1
        # The chain that stops on arriving at a reference state.
        stopped = moves.chain.matrix(moves.weights * (1 - reference)[moves.chain.targets])
        self._until_return = Fundamental(stopped, matrix @ reference)
        cycle = self._until_return.visits(reference)
        self._within = np.zeros(size)
        self._within[closed.states] = cycle[closed.states] / closed.sum(cycle)[closed.labels]
        self._settling = np.zeros(size)
        reach = np.ones(1)
        if len(self._references) > 1:
            self._settling = self._until_return.visits(self._early[0])
            reach = (forward @ self._settling)[self._references]
        self.law = np.zeros(size)
        self.law[closed.states] = self._within[closed.states] * reach[closed.labels] / reach.sum()

    def cold_share(self) -> float:
        """The tagged user's share of the first `COLD_SLOTS` slots."""
        return float(self._early.mean(axis=0) @ self.moves.win)

    def cold_share_gradient(self) -> Array:
        moves = self.moves
        by_edge = np.zeros(len(moves.weights))
        to_come = np.zeros(moves.chain.size)
        for law in self._early[::-1]:
            by_edge += moves.on_edges(law, to_come)
            to_come = moves.win + self._matrix @ to_come
        return moves.pull_back(by_edge, moves.on_wins(self._early.sum(axis=0))) / COLD_SLOTS

    def sensitivity(self, values: Array) -> Array:
        """The derivative of `law @ values` by each edge weight, with `values` held fixed."""
        closed = self.closed
        size = len(values)
        means = closed.sum(self._within * values)
        excess = np.zeros(size)
        excess[closed.states] = values[closed.states] - means[closed.labels]
        bias = self._until_return.total(excess)
        bias[self._references] = 0
        by_edge = self.moves.on_edges(self.law, bias)
        if len(self._references) > 1:
            on_arrival = np.zeros(size)
            on_arrival[self._references] = means
            gain = self._until_return.total(self._matrix @ on_arrival)
            by_edge += self.moves.on_edges(self._settling, gain)
        return by_edge

    def access_delay(self) -> float:
        return np.inf if self.closed.can_starve else float(self.law @ self._waits)

    def access_delay_gradient(self) -> Array:
        moves = self.moves
        waits = self._waits
        waiting = self._until_win.visits(self.law)
        by_edge = self.sensitivity(waits) + moves.on_edges(waiting, waits)
        return moves.pull_back(by_edge, -moves.on_wins(waiting, waits))

    @cached_property
    def _until_win(self) -> Fundamental:
        recurrent = self.closed.is_recurrent
        losses = self.moves.matrix(win_share=0)
        losses.data *= recurrent[self.moves.chain.sources]  # the other states have no weight
        return Fundamental(losses, np.where(recurrent, self.moves.win, 1))

    @cached_property
    def _waits(self) -> Array:
        return self._until_win.total(np.ones(self.moves.chain.size))
