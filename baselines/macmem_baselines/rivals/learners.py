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
from macmem_env.runtime.jit import kernel
from macmem_env.scenarios.model import Scenario
from macmem_env.symbols import FAILURE, IDLE, LAST_FEEDBACK_COLUMN, SUCCESS, Array

MAX_FRAME = 1000
Frame = Annotated[Count, Field(le=MAX_FRAME)]
# columns of the state
_PLAYED = 0
_CHOSEN = 1
_VALUES = 2


def aloha_q(scenario: Scenario, frame: Frame | None = None, rate: Probability = 0.1) -> Policy:
    """ALOHA-Q: each user learns its slot in a frame by Q-learning"""
    return _FrameLearner("aloha-q", frame or scenario.n_users, rate)


def zero_collision(scenario: Scenario, frame: Frame | None = None) -> Policy:
    """ZC: a user keeps a slot that worked, and otherwise picks one that was idle"""
    return _FrameLearner("zero-collision", frame or scenario.n_users, None)


class _FrameLearner(Policy):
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
        return np.zeros((n_rows, _VALUES + self._frame), np.float32)

    def act(self, inputs: Array, state: Array, rng: np.random.Generator | None = None) -> Array:
        draws = np.random.default_rng(rng).random(len(state))
        sent = np.empty(len(state), np.bool_)
        if len(inputs) != len(state):
            raise MacMemError(f"{self.name} needs one state for each row")
        heard = inputs[:, LAST_FEEDBACK_COLUMN]
        _play(heard, state, self._rate is None, self._rate or 0.0, draws, sent)
        return sent


@kernel
def _play(
    heard: Array, states: Array, listens: bool, rate: float, draws: Array, sent: Array
) -> None:
    """Learn from the last slot. At a frame's start, choose among the slots of the highest value."""
    for i in range(len(states)):
        values = states[i, _VALUES:]
        played = int(states[i, _PLAYED])
        if played and listens:  # its own success first, then an idle slot or its own failure
            values[played - 1] = 2 * (heard[i] == SUCCESS) + (heard[i] in (IDLE, FAILURE))
        elif played and heard[i] in (SUCCESS, FAILURE):
            values[played - 1] += rate * ((1 if heard[i] == SUCCESS else -1) - values[played - 1])
        if played in (0, len(values)):
            played = 0
            best = -np.inf
            ties = 0
            for value in values:
                best, ties = max(best, value), (value >= best) + ties * (value <= best)
            wanted = int(draws[i] * ties)
            for slot in range(len(values)):
                if values[slot] == best:
                    states[i, _CHOSEN] = slot if wanted == 0 else states[i, _CHOSEN]
                    wanted -= 1
        sent[i] = played == states[i, _CHOSEN]
        states[i, _PLAYED] = played + 1
