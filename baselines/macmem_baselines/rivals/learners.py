"""Rivals in which each user learns, while it runs, which slot of a frame is its own.

A user's state is its place in the frame, its chosen slot, and a value for each slot. Neither rule
gives critical traffic any priority.
"""

from typing import Annotated

import numpy as np
from pydantic import Field

from macmem_env.errors import MacMemError
from macmem_env.files.validation import Count, Probability
from macmem_env.policies.base import Policy
from macmem_env.runtime.jit import inline, kernel
from macmem_env.scenarios.model import Scenario
from macmem_env.symbols import FAILURE, IDLE, LAST_FEEDBACK_COLUMN, SUCCESS, Array

MAX_FRAME = 1000
Frame = Annotated[Count, Field(le=MAX_FRAME)]

# The columns of a user's state.
_SLOTS_PLAYED = 0  # in this frame
_CHOSEN_SLOT = 1
_FIRST_VALUE = 2

# What `zero-collision` takes a slot to be worth, by the user's last feedback in it.
_VALUE_IF_WON = 2
_VALUE_IF_FREE = 1  # it was idle, or the user's own attempt failed
_VALUE_IF_TAKEN = 0


def aloha_q(scenario: Scenario, frame: Frame | None = None, rate: Probability = 0.1) -> Policy:
    """ALOHA-Q: each user learns its slot in a frame by Q-learning"""
    return _FrameLearner("aloha-q", frame or scenario.n_users, rate=rate)


def zero_collision(scenario: Scenario, frame: Frame | None = None) -> Policy:
    """ZC: a user keeps a slot that worked, and otherwise picks one that was idle"""
    return _FrameLearner("zero-collision", frame or scenario.n_users, rate=None)


class _FrameLearner(Policy):
    """ALOHA-Q with a learning `rate`, and zero-collision without one."""

    reads_window = True

    def __init__(self, name: str, frame: int, rate: float | None) -> None:
        if frame > MAX_FRAME:
            raise MacMemError(f"frame: {frame} slots are over the limit of {MAX_FRAME}")
        self.name = name
        self._frame = frame
        self._rate = rate
        self.feedback = "paper" if rate is None else "ack"
        self.finite_memory = rate is None

    def initial_state(self, n_rows: int) -> Array:
        return np.zeros((n_rows, _FIRST_VALUE + self._frame), np.float32)

    def act(self, inputs: Array, state: Array, rng: np.random.Generator | None = None) -> Array:
        draws = np.random.default_rng(rng).random(len(state))
        if len(inputs) != len(state):
            raise MacMemError(f"{self.name} needs one state for each row")

        feedback = inputs[:, LAST_FEEDBACK_COLUMN]
        is_zero_collision = self._rate is None
        actions = np.empty(len(state), np.bool_)
        _learn_and_act(feedback, state, is_zero_collision, self._rate or 0.0, draws, actions)
        return actions


@kernel
def _learn_and_act(
    feedback: Array,
    states: Array,
    is_zero_collision: bool,
    rate: float,
    draws: Array,
    actions: Array,
) -> None:
    """Learn from the last slot, choose a slot at each frame's start, and fill `actions`."""
    for user in range(len(states)):
        values = states[user, _FIRST_VALUE:]
        slot = int(states[user, _SLOTS_PLAYED])

        if slot > 0 and is_zero_collision:
            values[slot - 1] = _zero_collision_value(feedback[user])
        elif slot > 0 and feedback[user] in (SUCCESS, FAILURE):
            reward = 1 if feedback[user] == SUCCESS else -1
            values[slot - 1] += rate * (reward - values[slot - 1])

        if slot in (0, len(values)):
            slot = 0
            states[user, _CHOSEN_SLOT] = _random_best_slot(values, draws[user])
        actions[user] = slot == states[user, _CHOSEN_SLOT]
        states[user, _SLOTS_PLAYED] = slot + 1


@inline
def _zero_collision_value(feedback: int) -> int:
    if feedback == SUCCESS:
        return _VALUE_IF_WON
    return _VALUE_IF_FREE if feedback in (IDLE, FAILURE) else _VALUE_IF_TAKEN


@inline
def _random_best_slot(values: Array, draw: float) -> int:
    """One of the slots with the highest value, picked by a uniform draw from [0, 1)."""
    best = -np.inf
    for value in values:
        best = max(best, value)
    n_best = 0
    for value in values:
        n_best += value == best

    to_skip = int(draw * n_best)
    for slot in range(len(values)):
        if values[slot] == best:
            if to_skip == 0:
                return slot
            to_skip -= 1
    return 0  # only if no value is a number
