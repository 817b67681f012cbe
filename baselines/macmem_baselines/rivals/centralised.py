"""Rivals that need more than a user's own observations: a shared clock, or messages."""

import copy

import numpy as np

from macmem_env import MacMemError, Policy, Scenario
from macmem_env.settings import Users
from macmem_env.symbols import MAX_LEVELS, TYPE_COLUMN, Array


class Turns(Policy):
    """Slot t belongs to user t mod N, whichever policy that user runs. With `priority`, critical
    users go first. With a `frame`, each user has `slots` slots of it instead."""

    centralised = True
    reads_window = True

    def __init__(self, name: str, priority: bool, frame: int | None = None, slots: int = 1) -> None:
        self.name, self.priority, self.frame, self.slots = name, priority, frame, slots
        self._first = self._n_users = 0  # of its team and of the network, once they are known

    def for_users(self, users: slice, n_users: int) -> Policy:
        if self.frame and (users.stop - users.start) * self.slots > self.frame:
            raise MacMemError(f"{self.name}: its users need more than {self.frame} slots")
        bound = copy.copy(self)
        bound._first, bound._n_users = users.start, n_users
        return bound

    def owners(self, times: Array, n_members: int) -> Array:
        """Whose slots these are, by place in the team. Other numbers stand for nobody."""
        if self.frame:
            return (times - self._first * self.slots) % self.frame // self.slots
        return times % (self._n_users or n_members) - self._first

    def initial_state(self, n_rows: int) -> Array:
        return np.zeros(n_rows, np.int64)

    def act(self, inputs: Array, state: Array) -> Array:
        chosen, in_order = self.owners(state, inputs.shape[1]), np.ones(len(state), np.bool_)
        if self.priority and (types := inputs[..., TYPE_COLUMN]).any():
            in_order[:] = ~types.any(axis=1)
            highest = ((types - 1) % (MAX_LEVELS + 1)).argmin(axis=1)
            chosen = np.where(in_order, chosen, highest)
        state += in_order
        return np.arange(inputs.shape[1]) == chosen[:, None]


def tdma(scenario: Scenario, frame: Users | None = None, slots: Users = 1) -> Policy:
    """centralised: fixed slots for each user, with no priority"""
    return Turns("tdma", False, frame or (scenario.n_users * slots if slots > 1 else None), slots)


def scheduler(scenario: Scenario) -> Policy:
    """centralised: free messages put critical users first, by level"""
    return Turns("scheduler", priority=True)
