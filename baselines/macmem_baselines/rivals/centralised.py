"""Rivals that need more than a user's own observations: a shared clock, or messages."""

import copy
import math

import numpy as np

from macmem_env.errors import MacMemError
from macmem_env.policies.base import Policy
from macmem_env.scenarios.fields import Users
from macmem_env.scenarios.model import Scenario
from macmem_env.symbols import MAX_LEVELS, TYPE_COLUMN, Array

_NOBODY = -1

# A critical user's rank is its level. Normal users come after all of those.
_RANK_IF_DUE = MAX_LEVELS + 1
_RANK_IF_NOT_DUE = MAX_LEVELS + 2


def tdma(scenario: Scenario, frame: Users | None = None, slots: Users = 1) -> Policy:
    """centralised: fixed slots for each user, with no priority"""
    if frame is None and slots > 1:
        frame = math.ceil(scenario.users_per_channel) * slots
    return RoundRobin("tdma", priority=False, frame=frame, slots=slots)


def scheduler(scenario: Scenario) -> Policy:
    """centralised: free messages put critical users first, by level"""
    return RoundRobin("scheduler", priority=True)


class RoundRobin(Policy):
    """Gives the slots of all K channels to the users in order, whichever policy each user runs.
    On one channel, slot t belongs to user t mod N. Its state is each network's clock.

    Args:
        name: What rankings call it.
        priority: Whether critical users go first. The clock stands still while there are any.
        frame: If given, each user has its slots in a frame of this length, on one channel.
        slots: How many slots of that frame each user has.
    """

    centralised = True
    reads_window = True
    finite_memory = True  # only the clock's place in the frame matters

    def __init__(
        self, name: str, *, priority: bool, frame: int | None = None, slots: int = 1
    ) -> None:
        self.name = name
        self.priority = priority
        self.frame = frame
        self.slots = slots

        # `for_users` and `for_channels` set these.
        self._first_user = 0
        self._team_size = 0
        self._n_users = 0
        self._n_channels = 1

    def for_users(self, users: slice, n_users: int) -> Policy:
        fitted = copy.copy(self)
        fitted._first_user = users.start
        fitted._team_size = users.stop - users.start
        fitted._n_users = n_users
        return fitted

    def for_channels(self, n_channels: int) -> Policy:
        if self.frame and self._team_size > self.frame // self.slots * n_channels:
            raise MacMemError(f"{self.name}: its users need more than {self.frame} slots")
        fitted = copy.copy(self)
        fitted._n_channels = n_channels
        return fitted

    def initial_state(self, n_rows: int) -> Array:
        return np.zeros(n_rows, np.int64)

    def act(self, inputs: Array, state: Array) -> Array:
        team_size = inputs.shape[1]
        traffic_types = inputs[..., TYPE_COLUMN]
        owners = self.owners(state, team_size)

        if self.priority and traffic_types.any():
            is_critical = traffic_types.any(axis=1)  # by network
            owners[is_critical] = _critical_first(traffic_types[is_critical], owners[is_critical])
            state[~is_critical] += 1
        else:
            state += 1

        transmits = _owns_channel(owners, team_size)
        if self._n_channels == 1:
            return transmits[..., 0]
        waits = ~transmits.any(axis=2, keepdims=True)
        return np.concatenate([waits, transmits], axis=2)

    def owners(self, times: Array, team_size: int) -> Array:
        """Who owns each channel at these times, (times, channels). Owners are numbered within the
        team, and a number outside it stands for nobody."""
        if self.frame:
            return self._owners_in_frame(times[:, None], self.frame)

        n_users = self._n_users or team_size
        channels = np.arange(self._n_channels)
        channels_in_use = min(self._n_channels, n_users)
        users = (channels_in_use * times[:, None] + channels) % n_users
        return np.where(channels < channels_in_use, users - self._first_user, _NOBODY)

    def _owners_in_frame(self, times: Array, frame: int) -> Array:
        if self._n_channels == 1:  # then a team may begin anywhere in the frame
            return (times - self._first_user * self.slots) % frame // self.slots

        users_per_channel = frame // self.slots
        turns = times % frame // self.slots
        users = turns + users_per_channel * np.arange(self._n_channels)
        owners = (users - self._first_user) % (users_per_channel * self._n_channels)
        return np.where(turns < users_per_channel, owners, _NOBODY)


def _owns_channel(owners: Array, team_size: int) -> Array:
    """(networks, channels) owners as a (networks, users, channels) mask."""
    return np.arange(team_size)[:, None] == owners[:, None]


def _critical_first(traffic_types: Array, owners: Array) -> Array:
    """New (networks, channels) owners: critical users by level, and then users who are due."""
    team_size = traffic_types.shape[1]
    n_channels = owners.shape[1]
    is_due = _owns_channel(owners, team_size).any(axis=2)
    normal_ranks = np.where(is_due, _RANK_IF_DUE, _RANK_IF_NOT_DUE)
    ranks = np.where(traffic_types > 0, traffic_types, normal_ranks)

    first_users = ranks.argsort(axis=1, kind="stable")[:, :n_channels]
    is_served = np.take_along_axis(ranks, first_users, axis=1) <= _RANK_IF_DUE
    new_owners = np.full_like(owners, _NOBODY)
    new_owners[:, : first_users.shape[1]] = np.where(is_served, first_users, _NOBODY)
    return new_owners
