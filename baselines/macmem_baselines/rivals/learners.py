"""Rivals in which each user learns, while it runs, which slot of a frame is its own.

On several channels it learns a channel too. Neither rule gives critical traffic any priority.
"""

import copy
from typing import Annotated

import numpy as np
from pydantic import Field

from macmem_baselines.paper.protocols import users_on_fullest_channel
from macmem_baselines.rivals.silence import can_silence_users
from macmem_env.errors import MacMemError
from macmem_env.files.validation import Count, Probability
from macmem_env.policies.base import Policy
from macmem_env.runtime.jit import inline, kernel
from macmem_env.scenarios.model import Scenario
from macmem_env.symbols import FAILURE, IDLE, LAST_FEEDBACK_COLUMN, SUCCESS, TUNING_COLUMN, Array

MAX_FRAME = 1000
Frame = Annotated[Count, Field(le=MAX_FRAME)]
Recycle = Annotated[Count, Field(le=10_000)]  # frames

_RECYCLE_IF_OWNERS_PAUSE = 20  # frames
_FAILURES_BEFORE_A_HOP = 2  # in a row, since a single one may be noise

# The columns of a user's state.
_SLOTS_PLAYED = 0  # in this frame
_CHOSEN_SLOT = 1
_CHOSEN_CHANNEL = 2
_FAILURES = 3  # in a row, for `zero-collision`
_IS_CONTESTED = 4  # for `zero-collision`: whether its slot failed, or another user sent in it
_FIRST_VALUE = 5


def aloha_q(scenario: Scenario, frame: Frame | None = None, rate: Probability = 0.1) -> Policy:
    """ALOHA-Q: each user learns its slot in a frame by Q-learning"""
    return _AlohaQ(frame or users_on_fullest_channel(scenario), rate)


def zero_collision(
    scenario: Scenario, frame: Frame | None = None, recycle: Recycle | None = None
) -> Policy:
    """ZC: a user keeps a slot that worked, and otherwise picks one that was idle"""
    if recycle is None:
        owners_pause = can_silence_users(scenario) or scenario.leave_rate > 0
        recycle = _RECYCLE_IF_OWNERS_PAUSE if owners_pause else 1
    return _ZeroCollision(frame or users_on_fullest_channel(scenario), recycle)


class _FrameLearner(Policy):
    """A user transmits once in each frame, in the slot and on the channel that it has chosen."""

    reads_window = True

    def __init__(self, frame: int) -> None:
        if frame > MAX_FRAME:
            raise MacMemError(f"frame: {frame} slots are over the limit of {MAX_FRAME}")
        self._frame = frame
        self._n_channels = 1

    def for_channels(self, n_channels: int) -> Policy:
        fitted = copy.copy(self)
        fitted._n_channels = n_channels
        return fitted

    def act(self, inputs: Array, state: Array, rng: np.random.Generator | None = None) -> Array:
        if len(inputs) != len(state):
            raise MacMemError(f"{self.name} needs one state for each row")

        draws = np.random.default_rng(rng).random(len(state))
        self._learn_and_choose(inputs, state, draws)
        transmits = state[:, _SLOTS_PLAYED] == state[:, _CHOSEN_SLOT]
        state[:, _SLOTS_PLAYED] += 1

        if self._n_channels == 1:
            return transmits
        actions = transmits * (1 + state[:, _CHOSEN_CHANNEL])
        return actions[:, None] == np.arange(1 + self._n_channels)

    def _learn_and_choose(self, inputs: Array, state: Array, draws: Array) -> None:
        """Learn from the last slot. If a frame has ended, begin the next, and choose for it."""
        raise NotImplementedError


class _AlohaQ(_FrameLearner):
    """A user has a Q-value for each slot of each channel."""

    name = "aloha-q"

    def __init__(self, frame: int, rate: float) -> None:
        super().__init__(frame)
        self._rate = rate

    def initial_state(self, n_rows: int) -> Array:
        return np.zeros((n_rows, _FIRST_VALUE + self._n_channels * self._frame), np.float32)

    def _learn_and_choose(self, inputs: Array, state: Array, draws: Array) -> None:
        _step_aloha_q(inputs[:, LAST_FEEDBACK_COLUMN], state, draws, self._frame, self._rate)


class _ZeroCollision(_FrameLearner):
    """A user's value for a slot is the number of idle frames until it counts as free.

    Args:
        frame: The slots of a frame.
        recycle: For how many frames a slot that was heard in use counts as somebody's.
    """

    name = "zero-collision"
    feedback = "paper"
    finite_memory = True

    def __init__(self, frame: int, recycle: int) -> None:
        super().__init__(frame)
        self._recycle = recycle

    def initial_state(self, n_rows: int) -> Array:
        state = np.zeros((n_rows, _FIRST_VALUE + self._frame), np.int16)
        state[:, _IS_CONTESTED] = True  # so that a user draws its first slot
        return state

    def _learn_and_choose(self, inputs: Array, state: Array, draws: Array) -> None:
        if self._n_channels > 1:
            is_new = state[:, _SLOTS_PLAYED] == 0
            state[is_new, _CHOSEN_CHANNEL] = inputs[is_new, TUNING_COLUMN]
        feedback = inputs[:, LAST_FEEDBACK_COLUMN]
        _step_zero_collision(feedback, state, draws, self._recycle, self._n_channels)


@kernel
def _step_aloha_q(feedback: Array, states: Array, draws: Array, frame: int, rate: float) -> None:
    for user in range(len(states)):
        state = states[user]
        values = state[_FIRST_VALUE:]
        slots_played = int(state[_SLOTS_PLAYED])

        if slots_played > 0 and feedback[user] in (SUCCESS, FAILURE):
            tried = int(state[_CHOSEN_CHANNEL]) * frame + slots_played - 1
            reward = 1 if feedback[user] == SUCCESS else -1
            values[tried] += rate * (reward - values[tried])

        if slots_played in (0, frame):
            best = _random_place_of(max(values), values, draws[user])
            state[_SLOTS_PLAYED] = 0
            state[_CHOSEN_CHANNEL] = best // frame
            state[_CHOSEN_SLOT] = best % frame


@kernel
def _step_zero_collision(
    feedback: Array, states: Array, draws: Array, recycle: int, n_channels: int
) -> None:
    for user in range(len(states)):
        state = states[user]
        frame = len(state) - _FIRST_VALUE
        if state[_SLOTS_PLAYED] > 0:
            _note_slot(state, feedback[user], recycle)

        if state[_SLOTS_PLAYED] in (0, frame):
            state[_SLOTS_PLAYED] = 0
            if state[_IS_CONTESTED]:
                _choose_again(state, draws[user], n_channels)


@inline
def _note_slot(state: Array, feedback: int, recycle: int) -> None:
    """Learn from the feedback of the slot that has just been played."""
    frames_until_free = state[_FIRST_VALUE:]
    slot = state[_SLOTS_PLAYED] - 1
    if feedback == IDLE:
        frames_until_free[slot] = max(frames_until_free[slot] - 1, 0)
    else:
        frames_until_free[slot] = recycle

    if slot == state[_CHOSEN_SLOT]:
        state[_IS_CONTESTED] = feedback not in (IDLE, SUCCESS)
        if feedback == SUCCESS:
            state[_FAILURES] = 0
        elif feedback == FAILURE:
            state[_FAILURES] = min(state[_FAILURES] + 1, _FAILURES_BEFORE_A_HOP)


@inline
def _choose_again(state: Array, draw: float, n_channels: int) -> None:
    """Draw among the free slots and the user's own. If it keeps failing on a channel that has no
    free slot, draw a channel instead, which may be the same."""
    frames_until_free = state[_FIRST_VALUE:]
    is_full = min(frames_until_free) > 0
    if is_full and state[_FAILURES] == _FAILURES_BEFORE_A_HOP:
        state[_CHOSEN_CHANNEL] = int(draw * n_channels)
        return

    frames_until_free[state[_CHOSEN_SLOT]] = 0
    state[_CHOSEN_SLOT] = _random_place_of(0, frames_until_free, draw)


@inline
def _random_place_of(wanted: float, values: Array, draw: float) -> int:
    """One of the places that hold the wanted value, picked by a uniform draw from [0, 1)."""
    n_places = 0
    for value in values:
        n_places += value == wanted

    to_skip = int(draw * n_places)
    for place in range(len(values)):
        if values[place] == wanted:
            if to_skip == 0:
                return place
            to_skip -= 1
    return 0  # only if the wanted value is not a number
