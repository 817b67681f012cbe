"""The critical phase: the moments and the distribution of the tagged user's delay.

With Q the moves in which it loses the slot and S those in which it succeeds, a geometric
message is one chain, Q + (1 - 1 / mean) S. Any other law is one stage of Q for each packet.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from math import comb

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from macmem_env.errors import NotExactError
from macmem_env.exact.linear import Fundamental
from macmem_env.exact.paths import Paths
from macmem_env.exact.weights import Moves
from macmem_env.metrics.result import DelayDistribution
from macmem_env.scenarios.model import MessageLength
from macmem_env.symbols import Array

MAX_STAGED_EDGES = 3 * 10**8  # transitions, times the packets of the longest message

# A distribution is listed until what is left is negligible, or one of these runs out.
_NEGLIGIBLE = 1e-12
_MAX_LISTED_STEPS = 200_000
_MAX_LISTED_EDGES = 2 * 10**9


class CriticalPhase:
    """A message that starts from the law `start` over the critical chain's states."""

    def __init__(self, moves: Moves, paths: Paths, length: MessageLength, start: Array) -> None:
        self.moves = moves
        self._paths = paths
        self._start = start
        self._goes_on = 1 - 1 / length.geometric if length.geometric else 0.0
        self._ends = np.ones(1) if length.geometric else length.probabilities
        self._needed = np.cumsum(self._ends[::-1])[::-1]  # the chance that each stage is played
        if len(self._ends) * len(moves.weights) > MAX_STAGED_EDGES:
            limit = f"{MAX_STAGED_EDGES:,} transitions over the packets of the longest message"
            raise NotExactError(f"the exact chain has more than the limit of {limit}")
        self._wins = moves.win_matrix
        self._losses = moves.matrix(win_share=0)
        self._loss = self._losses @ np.ones(len(start))

    def mean_delay(self) -> float:
        if self._paths.endless:
            return np.inf
        return float(self._needed @ [visits @ self._loss for visits in self._visits()])

    def moment(self, power: int) -> float:
        """The mean of a power of the delay."""
        if self._paths.endless:
            return np.inf
        return max(float(self._start @ self._moments(power)[0][power]), 0.0)

    def moment_gradient(self, power: int) -> tuple[Array, Array]:
        """By the transmit probabilities, and by the start law."""
        moves = self.moves
        stages = self._moments(power)
        nothing = np.zeros(len(self._start))
        by_edge = np.zeros(len(moves.weights))
        by_win = np.zeros(len(moves.chain.wins))
        # How much of each lower power, from each state, goes into the result.
        entering = {k: self._start * (k == power) for k in range(power, 0, -1)}
        for own, later in zip(stages, [*stages[1:], [nothing] * (power + 1)], strict=True):
            visits: dict[int, Array] = {}
            for k in entering:
                higher = sum((comb(j, k) * visits[j] for j in visits), nothing)
                visits[k] = self._stage.visits(entering[k] + self._losses.T @ higher)
                on_loss = own[k] + _lower_terms(own, k)
                by_edge += moves.on_edges(visits[k], on_loss)
                by_win += moves.on_wins(visits[k], self._goes_on * own[k] + later[k] - on_loss)
            entering = {k: self._wins.T @ visits[k] for k in visits}
        return moves.pull_back(by_edge, by_win), stages[0][power]

    def distribution(self) -> DelayDistribution:
        losses = self._losses.T
        stages = len(self._ends)
        win_through = self._run_of_wins()
        wins = self._wins.T
        finishing = self.moves.win * (1 - self._goes_on)
        limit = min(_MAX_LISTED_STEPS, _MAX_LISTED_EDGES // losses.nnz) // stages
        mass = np.zeros((len(self._start), stages))  # after so many losses, by state and stage
        mass[:, 0] = self._start
        probabilities: list[float] = []
        going = ~self._paths.stuck
        while len(probabilities) <= limit and going @ mass @ self._needed > _NEGLIGIBLE:
            mass = win_through(mass)
            for stage in range(1, stages):
                mass[:, stage] += wins @ mass[:, stage - 1]
            probabilities.append(float(finishing @ mass @ self._ends))
            mass = losses @ mass
        beyond = float(mass.sum(axis=0) @ self._needed)
        return DelayDistribution(np.array(probabilities or [0.0]), beyond, self._paths.endless)

    def _run_of_wins(self) -> Callable[[Array], Array]:
        if not self._goes_on:
            return lambda mass: mass
        identity = sparse.eye_array(len(self._start))
        return splu((identity - self._goes_on * self._wins.T).tocsc()).solve

    @cached_property
    def _stage(self) -> Fundamental:
        stuck = self._paths.stuck
        moves = self.moves.matrix(self._goes_on)
        moves.data *= ~stuck[self.moves.chain.sources]  # out of reach, since the delay is finite
        return Fundamental(moves, np.where(stuck, 1, self.moves.win * (1 - self._goes_on)))

    def _moments(self, power: int) -> list[list[Array]]:
        """For each stage and each power up to this one, its mean for the delay still to come from
        each state, times the chance that the stage is played."""
        size = len(self._start)
        stages = list[list[Array]]()
        for needed in self._needed[::-1]:
            own = [np.full(size, needed)]
            for k in range(1, power + 1):
                later = self._wins @ stages[-1][k] if stages else 0
                own.append(self._stage.total(self._losses @ _lower_terms(own, k) + later))
            stages.append(own)
        return stages[::-1]

    def _visits(self) -> Iterator[Array]:
        entering = self._start
        for _ in self._needed:
            visits = self._stage.visits(entering)
            yield visits
            entering = self._wins.T @ visits


def _lower_terms(moments: list[Array], power: int) -> Array:
    """The mean of (1 + D)^power - D^power, from the lower moments of D."""
    return sum((comb(power, k) * moments[k] for k in range(1, power)), moments[0])
