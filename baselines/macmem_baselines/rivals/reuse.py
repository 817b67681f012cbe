"""The centralised rivals where a channel can carry several packets at once."""

import copy
from typing import Self

import numpy as np

from macmem_baselines.reception import measure_reception
from macmem_baselines.rivals.colouring import colours_of, maximal_independent_sets
from macmem_env.errors import MacMemError
from macmem_env.policies.base import Policy
from macmem_env.runtime.jit import kernel
from macmem_env.scenarios.model import Scenario
from macmem_env.symbols import MAX_LEVELS, TYPE_COLUMN, Array

# Beyond these, the scheduler chooses among the sets of a colouring, and not among all.
_MAX_SETS = 1000
_MAX_SEARCH_STEPS = 10_000

_MAX_WAIT = 10_000  # slots, beyond which a user's weight grows no more


def _conflicts_of(scenario: Scenario) -> Array:
    """Without a graph, any users may transmit together."""
    graph = scenario.conflict_graph
    return graph.matrix if graph else np.zeros((scenario.n_users,) * 2, np.bool_)


class _Reusing(Policy):
    """It knows which users can transmit together.

    On a graph, those are users who are not in conflict. Without one, they are any users up to the
    number of which the scenario's model delivers most.
    """

    centralised = True
    reads_window = True
    finite_memory = True

    def __init__(self, name: str, scenario: Scenario) -> None:
        self.name = name
        self._n_channels = scenario.n_channels
        self._users = slice(None)

        n_users = scenario.n_users
        self._conflicts = _conflicts_of(scenario)
        if graph := scenario.conflict_graph:
            self._max_senders = n_users
            self._colours = colours_of(graph.matrix)
        else:
            self._max_senders = measure_reception(scenario).best_senders
            self._colours = np.arange(n_users) // self._max_senders

    def require_observations_of(self, scenario: Scenario) -> None:
        has_same_graph = np.array_equal(self._conflicts, _conflicts_of(scenario))
        if not (has_same_graph and scenario.has_several_packets):
            raise MacMemError("it was made for other conflicts; give its name in its place")

    def for_users(self, users: slice, n_users: int) -> Self:
        if n_users != len(self._colours):
            raise MacMemError(f"{self.name} was made for {len(self._colours)} users, not {n_users}")
        fitted = copy.copy(self)
        fitted._users = users
        return fitted

    def for_channels(self, n_channels: int) -> Self:
        fitted = copy.copy(self)
        fitted._n_channels = n_channels
        return fitted

    def _as_answer(self, actions: Array) -> Array:
        """What `act` returns for these (networks, users) actions."""
        if self._n_channels == 1:
            return actions > 0
        return actions[..., None] == np.arange(1 + self._n_channels)


class ColouredRoundRobin(_Reusing):
    """Gives the slots of all channels to the colours in turn. Its state is a network's clock."""

    def initial_state(self, n_rows: int) -> Array:
        return np.zeros(n_rows, np.int64)

    def act(self, inputs: Array, state: Array) -> Array:
        n_colours = self._colours.max() + 1
        channels_in_use = min(self._n_channels, n_colours)
        channels = (self._colours[self._users] - channels_in_use * state[:, None]) % n_colours
        state += 1
        return self._as_answer(np.where(channels < channels_in_use, channels + 1, 0))


class MaxWeightScheduler(_Reusing):
    """Serves, on each channel, the heaviest set of users who can transmit together.

    A user's weight is its wait, and each level of priority outweighs all that is below it. The
    state is the wait of each user of each network.
    """

    _needs_readiness = True

    # `for_users` sets these.
    _team_conflicts: Array  # (users, users)
    _sets: Array  # (sets, users), among which it picks the heaviest

    def for_users(self, users: slice, n_users: int) -> Self:
        fitted = super().for_users(users, n_users)
        conflicts = np.array(self._conflicts[users, users])
        sets = maximal_independent_sets(conflicts, max_sets=_MAX_SETS, max_steps=_MAX_SEARCH_STEPS)
        if sets is None:
            colours = self._colours[users]
            sets = colours == np.unique(colours)[:, None]

        fitted._team_conflicts = conflicts
        fitted._sets = sets
        return fitted

    def initial_state(self, n_rows: int) -> Array:
        return np.zeros((n_rows, len(self._colours[self._users])), np.int64)

    def act(self, inputs: Array, state: Array, ready: Array | None = None) -> Array:
        levels = inputs[..., TYPE_COLUMN]
        is_ready = np.ones(levels.shape, np.bool_) if ready is None else ready
        np.minimum(state + is_ready, _MAX_WAIT, out=state)

        n_users = levels.shape[1]
        urgency = np.where(levels > 0, MAX_LEVELS + 1 - levels, 0)
        weights: Array = (
            np.where(urgency > 0, _MAX_WAIT * (n_users + 1.0) ** urgency, state) * is_ready
        )

        actions = np.zeros(levels.shape, np.int8)
        for channel in range(1, self._n_channels + 1):
            heaviest = self._sets[(weights @ self._sets.T).argmax(axis=1)]
            order = np.lexsort((-weights, ~heaviest, -urgency))
            served = np.zeros(levels.shape, np.bool_)
            _serve_in_order(order, weights, self._team_conflicts, self._max_senders, served)
            actions[served] = channel
            weights[served] = 0

        state[(actions > 0) & (levels == 0)] = 0
        return self._as_answer(actions)


@kernel
def _serve_in_order(
    order: Array, weights: Array, conflicts: Array, max_senders: int, served: Array
) -> None:
    """Serve each user with any weight who fits beside those before it. All but `conflicts` are
    (networks, users)."""
    n_networks, n_users = order.shape
    for network in range(n_networks):
        n_served = 0
        for user in order[network]:
            is_blocked = weights[network, user] == 0 or n_served == max_senders
            for other in range(n_users):
                is_blocked |= served[network, other] & conflicts[user, other]
            served[network, user] = not is_blocked
            n_served += not is_blocked
