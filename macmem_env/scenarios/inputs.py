"""What a user remembers, and which of it an agent is shown."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium import spaces

from macmem_env import symbols
from macmem_env.input_spaces import ObservationSpace, multi_discrete
from macmem_env.runtime.jit import kernel
from macmem_env.scenarios.model import Scenario, fields_with
from macmem_env.scenarios.roles import OBSERVATION
from macmem_env.symbols import (
    LAST_FEEDBACK_COLUMN,
    N_COUNTERS,
    OBSERVATION_DTYPE,
    STREAK_COUNTER,
    Array,
)

MAX_FAILURES = 3  # that `features` tells apart
_LONGEST_RUN = 256


@dataclass(frozen=True)
class Recall:
    """What a user keeps of its past, as a *full row*: the type, the window and four counters.

    Whatever is not kept stands as 0.
    """

    memory: int
    n_symbols: int = 4
    n_types: int = 2
    typed_slots: int = 0  # the newest slots of the window, whose traffic type is kept
    caps: tuple[int, ...] = (0,) * N_COUNTERS  # the highest value of each counter
    deaf: bool = False  # made for ACK-only feedback, so a busy slot is taken for an idle one

    @property
    def first_counter(self) -> int:
        return 1 + 2 * self.memory

    @property
    def sizes(self) -> tuple[int, ...]:
        """How many values each column can take."""
        types = [self.n_types if age < self.typed_slots else 1 for age in range(self.memory)]
        window = [size for kept in types for size in (self.n_symbols, kept)]
        return (self.n_types, *window, *(cap + 1 for cap in self.caps))

    @property
    def feature_columns(self) -> list[int]:
        """The columns that `features` shows: the type, the window, and three counters."""
        older = range(LAST_FEEDBACK_COLUMN + 2, self.first_counter, 2)
        counters = (STREAK_COUNTER, symbols.IDLE_COUNTER, symbols.FAILURE_COUNTER)
        return [0, 1, 2, *older, *(self.first_counter + counter for counter in counters)]


class ObservationLayout:
    """The built-in inputs of a scenario: columns of a full row, as they are or one-hot.

    The backlog, its age and the tuning, where they are shown, follow the counters.
    """

    def __init__(self, scenario: Scenario, plain: bool = False) -> None:
        self._scenario = scenario
        word = None if plain or callable(scenario.observation) else scenario.observation
        self.encoded = word is not None
        sizes = scenario.input_sizes
        memory = scenario.memory
        first = 1 + 2 * memory
        typed = memory
        caps = (0,) * N_COUNTERS
        if word == "features":
            run = min(math.ceil(2 / scenario.theta), _LONGEST_RUN)
            typed = 1
            caps = (0, 2 * scenario.n_users, MAX_FAILURES, run)
        elif scenario.counters:
            caps = (*(size - 1 for size in sizes[first : first + STREAK_COUNTER]), 0)
        deaf = scenario.alphabet == "ack"
        self.recall = Recall(memory, sizes[LAST_FEEDBACK_COLUMN], sizes[0], typed, caps, deaf)
        own = range(first + STREAK_COUNTER * scenario.counters)
        further = (*scenario.queue_sizes, *scenario.tuning_sizes)
        shown = self.recall.feature_columns if word == "features" else own
        self.columns = np.array([*shown, *first + N_COUNTERS + np.arange(len(further))])
        self.sizes = np.array([*self.recall.sizes, *further])[self.columns]

    @cached_property
    def width(self) -> int:
        return int(self.sizes.sum()) if self.encoded else len(self.sizes)

    def space(self) -> ObservationSpace:
        """The space of one row. It carries the fields that shaped it, and so does a saved model."""
        one_hot = spaces.Box(0, 1, (self.width,), np.float32)
        space: Any = one_hot if self.encoded else multi_discrete(self.sizes)
        if not callable(self._scenario.observation):
            space.macmem_fields = {
                key: getattr(self._scenario, key) for key in fields_with(OBSERVATION)
            }
        return space

    def observations(self, full_rows: Array) -> Array:
        """A new array of inputs, for full rows with any leading axes."""
        if not self.encoded:
            shown = np.minimum(full_rows[..., self.columns], self.sizes - 1)
            return shown.astype(OBSERVATION_DTYPE, order="C")
        inputs = np.zeros((*full_rows.shape[:-1], self.width), np.float32)
        rows = np.ascontiguousarray(full_rows, OBSERVATION_DTYPE).reshape(-1, full_rows.shape[-1])
        _one_hot(rows, self.columns, self.sizes, inputs.reshape(len(rows), -1))
        return inputs

    def decoded(self, inputs: Array) -> Array:
        """The whole numbers behind one-hot inputs, a column for each of `columns`."""
        parts = np.split(inputs, np.cumsum(self.sizes)[:-1], axis=-1)
        return np.stack([part.argmax(axis=-1) for part in parts], axis=-1).astype(OBSERVATION_DTYPE)


@kernel
def _one_hot(rows: Array, columns: Array, sizes: Array, inputs: Array) -> None:
    for i in range(len(rows)):
        first = 0
        for c in range(len(columns)):
            inputs[i, first + min(rows[i, columns[c]], sizes[c] - 1)] = 1
            first += sizes[c]
