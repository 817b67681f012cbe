"""What can happen in a critical phase at all, whatever the probabilities."""

import math

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra

from macmem_env.exact.chain import Chain
from macmem_env.exact.search import OWN_WIN
from macmem_env.runtime.jit import kernel
from macmem_env.scenarios.model import MessageLength
from macmem_env.symbols import Array


class Paths:
    """The critical chain's possible paths, for messages of a given law."""

    def __init__(self, chain: Chain, length: MessageLength) -> None:
        self._chain = chain
        self._longest = len(length.probabilities) or (1 if length.geometric == 1 else math.inf)
        self._losses = chain.graph(wins=False)
        # States from which the critical user can never succeed again.
        self.stuck = ~_reached(self._losses.T, chain.before_win)
        self._in_reach = self._states_in_reach()
        self.endless = bool((self.stuck & self._in_reach).any())

    def worst_delay(self) -> float:
        """The most slots that one message can lose."""
        chain = self._chain
        unlimited = math.isinf(self._longest)
        graph = chain.graph() if unlimited else self._losses
        labels = connected_components(graph, connection="strong")[1]
        origins = np.repeat(np.arange(chain.size), np.diff(self._losses.indptr))
        on_cycle = labels[origins] == labels[self._losses.indices]
        if (on_cycle & self._in_reach[origins]).any():
            return math.inf
        lost = np.full(chain.size, -1)
        lost[chain.starts] = worst = 0
        for _ in range(1 if unlimited else int(self._longest)):
            _extend(chain.first_edge, chain.targets, chain.outcomes, unlimited, lost)
            worst = max(worst, int(lost.max()))
            before = lost[chain.before_win]
            lost = np.full(chain.size, -1)
            np.maximum.at(lost, chain.after_win, before)
        return float(worst)

    def _states_in_reach(self) -> Array:
        """The states that a message can meet before its last packet is through."""
        chain = self._chain
        if math.isinf(self._longest):
            return np.ones(chain.size, np.bool_)
        reached = _reached(self._losses, chain.starts)
        for _ in range(int(self._longest) - 1):
            entered = chain.after_win[reached[chain.before_win]]
            if reached[entered].all():
                break
            reached |= _reached(self._losses, entered)
        return reached


def _reached(graph: sparse.sparray, origins: Array) -> Array:
    if len(origins) == 0:
        return np.zeros(graph.shape[0], np.bool_)
    return np.isfinite(dijkstra(graph, indices=np.unique(origins), unweighted=True, min_only=True))


@kernel
def _extend(
    first_edge: Array, targets: Array, outcomes: Array, through_wins: bool, lost: Array
) -> None:
    """Raise `lost`, the most slots lost on arriving in each state (-1: not reached)."""
    changed = True
    while changed:
        changed = False
        for state in range(len(lost)):
            if lost[state] >= 0:
                for edge in range(first_edge[state], first_edge[state + 1]):
                    won = outcomes[edge] == OWN_WIN
                    after = lost[state] + (0 if won else 1)
                    if (through_wins or not won) and after > lost[targets[edge]]:
                        lost[targets[edge]] = after
                        changed = True
