"""What a user remembers of its past, and which of it goes into an agent's observation.

A user's *history* is a vector of whole numbers: its traffic type, then the feedback and the type of
each past slot from the newest, and then four counters. The queue's length, its age and the tuning
follow, if the scenario shows them.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium import spaces

from macmem_env.input_spaces import ObservationSpace, multi_discrete
from macmem_env.runtime.jit import kernel
from macmem_env.scenarios.model import Scenario, fields_with
from macmem_env.scenarios.roles import OBSERVATION
from macmem_env.symbols import (
    FAILURE_COUNTER,
    IDLE_COUNTER,
    LAST_FEEDBACK_COLUMN,
    N_COUNTERS,
    OBSERVATION_DTYPE,
    STREAK_COUNTER,
    Array,
)

MAX_FAILURES = 3  # that the observation `features` tells apart
_MAX_STREAK = 256  # slots that `features` tells apart, however small theta is
_N_PLAIN_COUNTERS = STREAK_COUNTER  # `counters=True` shows all that come before the streak's


@dataclass(frozen=True)
class Recall:
    """How much of its history a user keeps. Whatever is not kept stands as 0.

    Attributes:
        memory: The number of past slots.
        n_symbols: The number of kinds of feedback.
        n_types: The number of traffic types.
        typed_slots: The number of the newest past slots whose traffic type is kept.
        caps: The highest value of each counter.
        deaf: Whether it is for ACK-only feedback, so that a busy slot is taken for an idle one.
    """

    memory: int
    n_symbols: int = 4
    n_types: int = 2
    typed_slots: int = 0
    caps: tuple[int, ...] = (0,) * N_COUNTERS
    deaf: bool = False

    @property
    def first_counter(self) -> int:
        """The column of the history at which the counters begin."""
        return 1 + 2 * self.memory

    @property
    def sizes(self) -> tuple[int, ...]:
        """How many values each column of the history can take, up to the last counter."""
        sizes = [self.n_types]
        for age in range(self.memory):
            sizes.append(self.n_symbols)
            sizes.append(self.n_types if age < self.typed_slots else 1)
        sizes += [cap + 1 for cap in self.caps]
        return tuple(sizes)

    @property
    def feature_columns(self) -> list[int]:
        """The columns of the history that the observation `features` shows."""
        type_and_last_slot = [0, LAST_FEEDBACK_COLUMN, LAST_FEEDBACK_COLUMN + 1]
        older_feedback = list(range(LAST_FEEDBACK_COLUMN + 2, self.first_counter, 2))
        counters = [
            self.first_counter + counter
            for counter in (STREAK_COUNTER, IDLE_COUNTER, FAILURE_COUNTER)
        ]
        return type_and_last_slot + older_feedback + counters


class ObservationLayout:
    """The built-in observation of a scenario: columns of the history, as they are or one-hot.

    Attributes:
        encoded: Whether the columns are one-hot.
        recall: What a user must keep of its history to give the observation.
        columns: The columns of the history that are shown. Shape (columns,).
        sizes: How many values each of those can take. Shape (columns,).
    """

    def __init__(self, scenario: Scenario, *, plain: bool = False) -> None:
        """With `plain`, lay out the plain observation, whichever the scenario asks for."""
        self._scenario = scenario
        encoding = None if plain or callable(scenario.observation) else scenario.observation
        self.encoded = encoding is not None
        self.recall = _recall_of(scenario, features=encoding == "features")

        if encoding == "features":
            columns = self.recall.feature_columns
        elif scenario.counters:
            columns = list(range(self.recall.first_counter + _N_PLAIN_COUNTERS))
        else:
            columns = list(range(self.recall.first_counter))

        sizes = self.recall.sizes + scenario.queue_sizes + scenario.tuning_sizes
        queue_and_tuning = list(range(len(self.recall.sizes), len(sizes)))
        self.columns = np.array(columns + queue_and_tuning)
        self.sizes = np.array(sizes)[self.columns]

    @cached_property
    def width(self) -> int:
        """The length of one user's observation."""
        return int(self.sizes.sum()) if self.encoded else len(self.sizes)

    def space(self) -> ObservationSpace:
        """The space of one user's observation.

        It carries the fields that shaped it, so that a model which is saved with it does too.
        """
        space: Any
        if self.encoded:
            space = spaces.Box(low=0, high=1, shape=(self.width,), dtype=np.float32)
        else:
            space = multi_discrete(self.sizes)

        if not callable(self._scenario.observation):
            names = fields_with(OBSERVATION)
            space.macmem_fields = {name: getattr(self._scenario, name) for name in names}
        return space

    def observations(self, histories: Array) -> Array:
        """A new array of shape (..., width), for histories with any leading axes."""
        if not self.encoded:
            capped = np.minimum(histories[..., self.columns], self.sizes - 1)
            return capped.astype(OBSERVATION_DTYPE, order="C")

        observations = np.zeros((*histories.shape[:-1], self.width), np.float32)
        flat = np.ascontiguousarray(histories, OBSERVATION_DTYPE).reshape(-1, histories.shape[-1])
        _one_hot(flat, self.columns, self.sizes, observations.reshape(len(flat), -1))
        return observations

    def decoded(self, observations: Array) -> Array:
        """The whole numbers behind one-hot observations. Shape (..., columns)."""
        blocks = np.split(observations, np.cumsum(self.sizes)[:-1], axis=-1)
        values = [block.argmax(axis=-1) for block in blocks]
        return np.stack(values, axis=-1).astype(OBSERVATION_DTYPE)


def _recall_of(scenario: Scenario, *, features: bool) -> Recall:
    """What a user keeps for the observation `features`, or else for the plain or one-hot one."""
    sizes = scenario.input_sizes
    caps = [0] * N_COUNTERS
    if features:
        caps[IDLE_COUNTER] = 2 * scenario.n_users
        caps[FAILURE_COUNTER] = MAX_FAILURES
        caps[STREAK_COUNTER] = min(math.ceil(2 / scenario.theta), _MAX_STREAK)
    elif scenario.counters:
        first_counter = Recall(scenario.memory).first_counter
        for counter in range(_N_PLAIN_COUNTERS):
            caps[counter] = sizes[first_counter + counter] - 1

    return Recall(
        memory=scenario.memory,
        n_symbols=sizes[LAST_FEEDBACK_COLUMN],
        n_types=sizes[0],
        typed_slots=1 if features else scenario.memory,
        caps=tuple(caps),
        deaf=scenario.alphabet == "ack",
    )


@kernel
def _one_hot(histories: Array, columns: Array, sizes: Array, observations: Array) -> None:
    """Set the ones in `observations`, of shape (users, width), which must hold only zeros."""
    for user in range(len(histories)):
        block_start = 0
        for block in range(len(columns)):
            value = min(histories[user, columns[block]], sizes[block] - 1)
            observations[user, block_start + value] = 1
            block_start += sizes[block]
