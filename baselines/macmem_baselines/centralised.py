"""Rivals that need more than a user's own observations: a shared clock, or messages."""

import numpy as np

from macmem_env import Policy, Scenario
from macmem_env.symbols import TYPE_COLUMN, Array


class _Turns(Policy):
    """Users take one slot each, in order. With `priority`, critical users go first."""

    centralised = True
    reads_window = True

    def __init__(self, name: str, priority: bool) -> None:
        self.name, self._priority = name, priority

    def initial_state(self, n_rows: int) -> Array:
        return np.zeros(n_rows, np.int64)

    def act(self, inputs: Array, state: Array) -> Array:
        users = np.arange(inputs.shape[1])
        chosen = state % len(users)
        in_order = np.ones(len(state), np.bool_)
        if self._priority and (critical := inputs[..., TYPE_COLUMN]).any():
            in_order[:] = ~critical.any(axis=1)
            chosen = np.where(in_order, chosen, critical.argmax(axis=1))
        state += in_order
        return users == chosen[:, None]


def tdma(scenario: Scenario) -> Policy:
    """centralised: a fixed slot for each user, with no priority"""
    return _Turns("tdma", priority=False)


def scheduler(scenario: Scenario) -> Policy:
    """centralised: free messages put critical users first"""
    return _Turns("scheduler", priority=True)
