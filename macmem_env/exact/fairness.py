"""How evenly users share: Jain's index over a window of W slots, and the mean turn.

With x the tagged user's successes and S those of all, exchangeability makes the index
E[x S] / (N E[x^2]). Both moments are W s + 2 sum_k (W - k) p_k, where s is the tagged user's share
and p_k the chance that it succeeds now and that anyone, or it again, does so k slots later.
"""

import math

import numpy as np

from macmem_env.exact.lags import Lags
from macmem_env.exact.linear import Fundamental
from macmem_env.exact.normal import NormalPhase
from macmem_env.exact.search import OTHERS_WIN
from macmem_env.symbols import Array


class Fairness:
    def __init__(self, normal: NormalPhase, n_users: int, windows: dict[str, int]) -> None:
        self._normal = normal
        self._windows = windows
        moves = normal.moves
        self._matrix = moves.chain.matrix(moves.weights)
        self._kept = np.arange(moves.chain.size)
        recurrent = normal.closed.states
        if 2 * len(recurrent) < moves.chain.size:  # the others have no weight
            self._matrix = self._matrix[recurrent][:, recurrent]
            self._kept = recurrent
        self._anyone = moves.outcomes[:, OTHERS_WIN] + moves.win
        self._share = share = float(normal.law @ moves.win)
        self.indices = dict.fromkeys(windows, math.nan)
        self.note = ""
        self._moments: dict[str, tuple[Array, float, float]] = {}
        if share == 0:
            return
        just_won = moves.win_matrix.T @ normal.law / share
        forward = self._matrix.T
        self._ahead = Lags(forward.dot, just_won[self._kept], max(windows.values()), forward.nnz)
        for key, window in windows.items():
            if not self._ahead.can_sum(window):
                self.note += "; " * bool(self.note)
                self.note += f"{key} is undefined: its window of {window:,} slots is too long"
                continue
            later = self._spread(self._ahead.total(window))
            joint, own = (window + 2 * later @ chances for chances in (self._anyone, moves.win))
            self._moments[key] = later, joint, own  # each over the share
            self.indices[key] = min(joint / (n_users * own), 1.0)

    def gradient(self, key: str) -> Array:
        """By the machine's transmit probabilities."""
        normal = self._normal
        moves = self._normal.moves
        window = self._windows[key]
        later, joint, own = self._moments[key]
        recurrent = normal.closed.is_recurrent[self._kept]
        readout = (self._anyone / joint - moves.win / own)[self._kept] * recurrent
        behind = Lags(lambda x: self._matrix @ x * recurrent, readout, window, self._matrix.nnz)
        if not behind.can_sum(window):
            return moves.pull_back(np.full(len(moves.weights), np.nan))
        # The worth of a success, by the state that it leads to.
        to_come = 2 * self._spread(behind.total(window))
        worth = (window * (1 / joint - 1 / own) + to_come) / self._share
        by_edge = normal.sensitivity(moves.win_matrix @ worth)
        by_edge += (2 * later / joint)[moves.chain.sources] * (moves.chain.outcomes >= OTHERS_WIN)
        for before, after in self._ahead.pairs(behind, window):
            by_edge += moves.on_edges(self._spread(2 * before), self._spread(after))
        by_win = moves.on_wins(normal.law, worth) - moves.on_wins(2 * later / own)
        return self.indices[key] * moves.pull_back(by_edge, by_win)

    def _spread(self, values: Array) -> Array:
        return np.bincount(self._kept, values, self._normal.moves.chain.size)


class Turns:
    """The mean turn: a user's successes before another user has one, whatever lies between them.
    With k the chance that the next success is the same user's, it is 1 / (1 - k)."""

    def __init__(self, normal: NormalPhase) -> None:
        self._normal = normal
        self.length = np.inf
        if normal.closed.can_starve:
            return
        moves = normal.moves
        recurrent = normal.closed.is_recurrent
        self._winless = (moves.chain.outcomes < OTHERS_WIN) & recurrent[moves.chain.sources]
        anyone = np.where(recurrent, moves.outcomes[:, OTHERS_WIN] + moves.win, 1)
        self._until_anyone = Fundamental(moves.chain.matrix(moves.weights * self._winless), anyone)
        self._first = self._until_anyone.total(moves.win * recurrent)  # that the tagged user is
        self._share = normal.law @ moves.win
        self._kept = normal.law @ (moves.win_matrix @ self._first) / self._share
        self.length = 1 / (1 - self._kept) if self._kept < 1 else np.inf

    def gradient(self) -> Array:
        """By the machine's transmit probabilities."""
        normal = self._normal
        moves = self._normal.moves
        first = self._first
        between = self._until_anyone.visits(moves.win_matrix.T @ normal.law)
        by_edge = normal.sensitivity(moves.win_matrix @ first - self._kept * moves.win)
        by_edge += moves.on_edges(between, first) * self._winless
        by_win = moves.on_wins(normal.law, first - self._kept) + moves.on_wins(between)
        return self.length**2 / self._share * moves.pull_back(by_edge, by_win)
