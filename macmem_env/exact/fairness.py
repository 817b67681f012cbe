"""How evenly users share the channel: Jain's index over a window of slots, and the mean turn."""

import math
from typing import NamedTuple

import numpy as np

from macmem_env.exact.lags import LagSums
from macmem_env.exact.linear import FundamentalMatrix
from macmem_env.exact.normal import NormalPhase
from macmem_env.exact.search import OTHER_WINS
from macmem_env.symbols import Array


class _WindowMoments(NamedTuple):
    """The sums behind one index of `JainIndices`, each divided by the tagged user's share."""

    later_visits: Array  # (states,): the visits k slots after a win, weighted by W - k
    joint: float  # E[x S]
    square: float  # E[x^2]


class JainIndices:
    """Jain's index of the users' successes in windows of W slots.

    Let x be the tagged user's successes in a window, and S those of all users. Since users are
    exchangeable, the index is E[x S] / (N E[x^2]). Both moments are W s + 2 sum_k (W - k) p_k,
    where s is the tagged user's share. For E[x S], p_k is the probability that it succeeds now and
    anyone does so k slots later. For E[x^2], the later success must be its own.

    Attributes:
        indices: The index for each key of `windows`, or NaN where it is undefined.
        note: Which windows were too long to be summed.
    """

    def __init__(self, normal: NormalPhase, n_users: int, windows: dict[str, int]) -> None:
        self._normal = normal
        self._windows = windows
        self._moments: dict[str, _WindowMoments] = {}
        self.indices = dict.fromkeys(windows, math.nan)
        self.note = ""
        if normal.share == 0:
            return

        # Transient states have no weight. They are cut out if they are most of the chain.
        transitions = normal.transitions
        chain = transitions.chain
        self._states = np.arange(chain.size)
        self._matrix = chain.matrix(transitions.weights)
        if 2 * len(normal.closed.states) < chain.size:
            self._states = normal.closed.states
            self._matrix = self._matrix[self._states][:, self._states]

        after_win = transitions.win_matrix.T @ normal.stationary / normal.share
        forward = self._matrix.T
        self._forward_sums = LagSums(
            forward.dot,
            after_win[self._states],
            max_window=max(windows.values()),
            step_cost=forward.nnz,
        )

        notes = []
        for key, window in windows.items():
            if self._forward_sums.can_sum(window):
                moments = self._window_moments(window)
                self._moments[key] = moments
                self.indices[key] = min(moments.joint / (n_users * moments.square), 1.0)
            else:
                notes.append(f"{key} is undefined: its window of {window:,} slots is too long")
        self.note = "; ".join(notes)

    def gradient(self, key: str) -> Array:
        """The gradient of an index by the machine's transmit probabilities.

        It is the index times the gradient of log E[x S] - log E[x^2].
        """
        normal = self._normal
        transitions = normal.transitions
        chain = transitions.chain
        window = self._windows[key]
        later_visits, joint, square = self._moments[key]

        # What a later visit to each state adds to that difference.
        is_recurrent = normal.closed.is_recurrent[self._states]
        rewards = transitions.success_probability / joint - transitions.win_probability / square
        backward_sums = LagSums(
            lambda values: self._matrix @ values * is_recurrent,
            rewards[self._states] * is_recurrent,
            max_window=window,
            step_cost=self._matrix.nnz,
        )
        if not backward_sums.can_sum(window):
            return transitions.backward(np.full(len(transitions.weights), np.nan))

        # The first success of a pair. Its value depends on the state that it leads to.
        rewards_to_come = 2 * self._on_all_states(backward_sums.total(window))
        win_value = (window * (1 / joint - 1 / square) + rewards_to_come) / normal.share
        by_edge = normal.sensitivity(transitions.win_matrix @ win_value)
        by_win = transitions.on_wins(normal.stationary, win_value)

        # The second success.
        is_success = chain.outcomes >= OTHER_WINS
        by_edge += (2 * later_visits / joint)[chain.sources] * is_success
        by_win -= transitions.on_wins(2 * later_visits / square)

        # The slots between the two.
        for before, after in self._forward_sums.pairs(backward_sums, window):
            by_edge += transitions.on_edges(
                self._on_all_states(2 * before), self._on_all_states(after)
            )
        return self.indices[key] * transitions.backward(by_edge, by_win)

    def _window_moments(self, window: int) -> _WindowMoments:
        transitions = self._normal.transitions
        later_visits = self._on_all_states(self._forward_sums.total(window))
        return _WindowMoments(
            later_visits=later_visits,
            joint=window + 2 * later_visits @ transitions.success_probability,
            square=window + 2 * later_visits @ transitions.win_probability,
        )

    def _on_all_states(self, values: Array) -> Array:
        """Extend `values` with 0 for the states that were cut out."""
        n_states = self._normal.transitions.chain.size
        return np.bincount(self._states, weights=values, minlength=n_states)


class MeanTurn:
    """A user's successes before another user has one, whatever lies between them.

    Attributes:
        length: Their mean number, 1 / (1 - p), where p is the probability that the next success
            after one of the tagged user is its own again.
    """

    def __init__(self, normal: NormalPhase) -> None:
        self._normal = normal
        self.length = np.inf
        if normal.closed.can_starve:
            return

        transitions = normal.transitions
        chain = transitions.chain
        is_recurrent = normal.closed.is_recurrent
        self._without_success = (chain.outcomes < OTHER_WINS) & is_recurrent[chain.sources]
        self._until_success = FundamentalMatrix(
            chain.matrix(transitions.weights * self._without_success),
            exit_probability=np.where(is_recurrent, transitions.success_probability, 1),
        )

        # From each state, the probability that the next success is the tagged user's.
        self._wins_next = self._until_success.total(transitions.win_probability * is_recurrent)
        wins_again = transitions.win_matrix @ self._wins_next
        self._p_again = normal.stationary @ wins_again / normal.share
        if self._p_again < 1:
            self.length = 1 / (1 - self._p_again)

    def gradient(self) -> Array:
        """The gradient of `length` by the machine's transmit probabilities."""
        normal = self._normal
        transitions = normal.transitions
        wins_again = transitions.win_matrix @ self._wins_next
        visits_between = self._until_success.visits(transitions.win_matrix.T @ normal.stationary)

        by_edge = normal.sensitivity(wins_again - self._p_again * transitions.win_probability)
        by_edge += transitions.on_edges(visits_between, self._wins_next) * self._without_success
        by_win = transitions.on_wins(normal.stationary, self._wins_next - self._p_again)
        by_win += transitions.on_wins(visits_between)
        return self.length**2 / normal.share * transitions.backward(by_edge, by_win)
