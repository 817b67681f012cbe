"""Rivals that need more than a user's own observations: a shared clock, or messages."""

import copy
import math

import numpy as np

from macmem_env.errors import MacMemError
from macmem_env.policies.base import Policy
from macmem_env.scenarios.model import Scenario, Users
from macmem_env.symbols import MAX_LEVELS, TYPE_COLUMN, Array


class Turns(Policy):
    """The slots of all K channels go to the users in order, whichever policy each runs: on one
    channel, slot t belongs to user t mod N. With `priority`, critical users go first. With a
    `frame`, each user has `slots` slots of it instead, on one channel."""

    centralised = True
    reads_window = True
    finite_memory = True  # only its place in the frame matters

    def __init__(self, name: str, priority: bool, frame: int | None = None, slots: int = 1) -> None:
        self.name = name
        self.priority = priority
        self.frame = frame
        self.slots = slots
        self._first = self._size = self._n_users = 0  # of its team and of the network, once known
        self._n_channels = 1

    def for_users(self, users: slice, n_users: int) -> Policy:
        bound = copy.copy(self)
        bound._first = users.start
        bound._size = users.stop - users.start
        bound._n_users = n_users
        return bound

    def for_channels(self, n_channels: int) -> Policy:
        if self.frame and self._size > self.frame // self.slots * n_channels:
            raise MacMemError(f"{self.name}: its users need more than {self.frame} slots")
        bound = copy.copy(self)
        bound._n_channels = n_channels
        return bound

    def owners(self, times: Array, n_members: int) -> Array:
        """Whose slots these are on each channel, by place in the team: (times, channels). Other
        numbers stand for nobody."""
        channels = np.arange(self._n_channels)
        n_users = self._n_users or n_members
        if self.frame:
            each = self.frame // self.slots  # users on a channel
            if self._n_channels == 1:  # then a team may begin anywhere in the frame
                return (times[:, None] - self._first * self.slots) % self.frame // self.slots
            places = times[:, None] % self.frame // self.slots
            owners = (places + each * channels - self._first) % (each * self._n_channels)
            return np.where(places < each, owners, -1)
        used = min(self._n_channels, n_users)
        return np.where(
            channels < used, (used * times[:, None] + channels) % n_users - self._first, -1
        )

    def initial_state(self, n_rows: int) -> Array:
        return np.zeros(n_rows, np.int64)

    def act(self, inputs: Array, state: Array) -> Array:
        owners = self.owners(state, inputs.shape[1])
        in_order = np.ones(len(state), np.bool_)
        if self.priority and (types := inputs[..., TYPE_COLUMN]).any():
            in_order[:] = ~types.any(axis=1)
            owners[~in_order] = _critical_first(types[~in_order], owners[~in_order])
        state += in_order
        sends = np.arange(inputs.shape[1])[:, None] == owners[:, None]
        if self._n_channels == 1:
            return sends[..., 0]
        return np.concatenate([~sends.any(axis=2, keepdims=True), sends], axis=2)


def _critical_first(types: Array, owners: Array) -> Array:
    """The channels go to critical users by level, and any that are left to users who are due."""
    due = (np.arange(types.shape[1])[:, None] == owners[:, None]).any(axis=2)
    ranks = np.where(types > 0, types, MAX_LEVELS + 1 + ~due)
    first = ranks.argsort(axis=1, kind="stable")[:, : owners.shape[1]]
    chosen = np.full_like(owners, -1)
    wanted = np.take_along_axis(ranks, first, axis=1) <= MAX_LEVELS + 1
    chosen[:, : first.shape[1]] = np.where(wanted, first, -1)
    return chosen


def tdma(scenario: Scenario, frame: Users | None = None, slots: Users = 1) -> Policy:
    """centralised: fixed slots for each user, with no priority"""
    usual = math.ceil(scenario.users_per_channel) * slots if slots > 1 else None
    return Turns("tdma", False, frame or usual, slots)


def scheduler(scenario: Scenario) -> Policy:
    """centralised: free messages put critical users first, by level"""
    return Turns("scheduler", priority=True)
