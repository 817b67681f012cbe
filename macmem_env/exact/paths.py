"""What can happen in a critical phase at all, whatever the probabilities."""

import math

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra

from macmem_env.exact.chain import MarkovChain
from macmem_env.exact.search import TAGGED_WINS
from macmem_env.runtime.jit import kernel
from macmem_env.scenarios.fields import MessageLength
from macmem_env.symbols import Array

_UNREACHED = -1  # in place of the slots that were lost on the way to a state


class PossiblePaths:
    """The paths that a message can take through the critical chain.

    Attributes:
        stuck: Whether the critical user can never succeed again, from each state.
        endless: Whether a message can get stuck, which makes the mean delay infinite.
    """

    def __init__(self, chain: MarkovChain, length: MessageLength) -> None:
        self._chain = chain
        self._max_packets = _max_packets(length)
        self._losses = chain.graph(with_wins=False)
        self._in_reach = self._states_in_reach()
        self.stuck = ~_reachable(self._losses.T, chain.win_sources)
        self.endless = bool((self.stuck & self._in_reach).any())

    def worst_delay(self) -> float:
        """The most slots that one message can lose."""
        if self._can_lose_in_a_cycle():
            return math.inf

        # A message of limited length takes one pass for each packet. Any other takes a single
        # pass, whose paths go on through successes.
        chain = self._chain
        through_wins = math.isinf(self._max_packets)
        n_passes = 1 if through_wins else int(self._max_packets)

        lost = np.full(chain.size, _UNREACHED)
        lost[chain.starts] = 0
        worst = 0
        for _ in range(n_passes):
            _longest_paths(chain.first_edge, chain.targets, chain.outcomes, through_wins, lost)
            worst = max(worst, int(lost.max()))

            lost_before_win = lost[chain.win_sources]
            lost = np.full(chain.size, _UNREACHED)
            np.maximum.at(lost, chain.win_targets, lost_before_win)
        return float(worst)

    def _can_lose_in_a_cycle(self) -> bool:
        """Whether a message can come back to the same lost slot any number of times."""
        graph = self._chain.graph() if math.isinf(self._max_packets) else self._losses
        _, components = connected_components(graph, connection="strong")
        sources = np.repeat(np.arange(self._chain.size), np.diff(self._losses.indptr))
        on_cycle = components[sources] == components[self._losses.indices]
        return bool((on_cycle & self._in_reach[sources]).any())

    def _states_in_reach(self) -> Array:
        """Whether a message can meet each state before its last packet is through."""
        chain = self._chain
        if math.isinf(self._max_packets):
            return np.ones(chain.size, np.bool_)

        reached = _reachable(self._losses, chain.starts)
        for _ in range(int(self._max_packets) - 1):
            after_win = chain.win_targets[reached[chain.win_sources]]
            if reached[after_win].all():
                break
            reached |= _reachable(self._losses, after_win)
        return reached


def _max_packets(length: MessageLength) -> float:
    if len(length.probabilities):
        return len(length.probabilities)
    return 1 if length.geometric == 1 else math.inf


def _reachable(graph: sparse.sparray, origins: Array) -> Array:
    """Whether each state can be reached from any of `origins`."""
    if len(origins) == 0:
        return np.zeros(graph.shape[0], np.bool_)
    distances = dijkstra(graph, indices=np.unique(origins), unweighted=True, min_only=True)
    return np.isfinite(distances)


@kernel
def _longest_paths(
    first_edge: Array, targets: Array, outcomes: Array, through_wins: bool, lost: Array
) -> None:
    """Raise `lost` to the most slots that can be lost on the way to each state (Bellman-Ford)."""
    changed = True
    while changed:
        changed = False
        for state in range(len(lost)):
            if lost[state] == _UNREACHED:
                continue
            for edge in range(first_edge[state], first_edge[state + 1]):
                won = outcomes[edge] == TAGGED_WINS
                if won and not through_wins:
                    continue
                lost_after = lost[state] if won else lost[state] + 1
                if lost_after > lost[targets[edge]]:
                    lost[targets[edge]] = lost_after
                    changed = True
