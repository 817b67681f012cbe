"""The tables of weights that training and evolution fill in. Saved models name both classes.

In each, the log-odds of transmitting are a sum of a few weights, which `positions` picks by a
user's full row. Position 0 is the weight of normal traffic, and position k that of level k.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from macmem_baselines.designs.turns import streak_length
from macmem_env import symbols
from macmem_env.errors import MacMemError
from macmem_env.policies.bound import bounded
from macmem_env.policies.protocol import Protocol
from macmem_env.policies.window import recollections
from macmem_env.scenarios.inputs import MAX_FAILURES, ObservationLayout, Recall
from macmem_env.scenarios.model import Scenario
from macmem_env.symbols import (
    FAILURE,
    IDLE,
    IDLE_COUNTER,
    LAST_FEEDBACK_COLUMN,
    SUCCESS,
    TYPE_COLUMN,
    Array,
)

MAX_MEMORY = 5
WINDOW_TERM = 1  # the column of `positions` that depends on the window
_RUN_BANDS = 5
_COUNT_BANDS = 12


def fits_a_table(scenario: Scenario) -> bool:
    further = scenario.queue_sizes + scenario.tuning_sizes
    return scenario.observation in (None, "features") and not further


def table_of(scenario: Scenario) -> "Table | FeatureTable":
    if scenario.memory > MAX_MEMORY:
        raise MacMemError(f"memory: a table holds up to {MAX_MEMORY} slots, got {scenario.memory}")
    recall = ObservationLayout(scenario).recall
    if scenario.observation == "features":
        return FeatureTable(recall, scenario.n_users, streak_length(scenario.theta))
    n_counts = recall.caps[IDLE_COUNTER] + 1 if scenario.counters else 0
    return Table(recall.memory, recall.n_symbols, n_counts, recall.deaf, recall.n_types)


def open_protocol(
    table: "Table | FeatureTable", lone_critical: bool, max_delay: int | None
) -> Protocol:
    """The table's states, with a probability of one half wherever a search may choose."""
    found = recollections(table.recall)
    protocol = found.protocol(np.where(found.rows[..., TYPE_COLUMN] * lone_critical, 1, 0.5))
    return bounded(protocol, max_delay) if max_delay else protocol


def _window(rows: Array, recall: Recall) -> Array:
    return rows[:, 1 : recall.first_counter : 2] @ recall.n_symbols ** np.arange(recall.memory)


@dataclass(frozen=True)
class Table:
    """For plain rows: a weight for the traffic type, one for the type and the window of
    observations, and, with counters, one for a normal user's last observation and its count of
    idle slots. Past traffic types are not read."""

    memory: int
    n_symbols: int
    n_counts: int  # 0 without counters
    deaf: bool = False  # made for ACK-only feedback
    n_types: int = 2

    @property
    def recall(self) -> Recall:
        caps = (0, max(self.n_counts - 1, 0), 0, 0)
        return Recall(self.memory, self.n_symbols, self.n_types, 0, caps, self.deaf)

    @property
    def first_count_weight(self) -> int:
        return self.n_types * (1 + self.n_symbols**self.memory)

    @property
    def size(self) -> int:
        return self.first_count_weight + self.n_symbols * self.n_counts

    def full_rows(self, inputs: Array) -> Array:
        """Of a full row, this table reads only columns that a plain row has in the same place."""
        return inputs.astype(np.int64)

    def positions(self, rows: Array) -> Array:
        """Which weights apply to each full row: (rows, terms)."""
        types = rows[:, TYPE_COLUMN]
        positions = [types, self.n_types * (1 + _window(rows, self.recall)) + types]
        if self.n_counts:
            count = rows[:, 1 + 2 * self.memory + IDLE_COUNTER]
            own = self.first_count_weight + rows[:, LAST_FEEDBACK_COLUMN] * self.n_counts + count
            positions.append(np.where(types > 0, types, own))
        return np.column_stack(positions)

    def carried_over(self, weights: Array, source: Any) -> Array:
        """Weights for another number of users, with the scale of counts stretched to fit."""
        if not source.n_counts:
            return weights.copy()
        nearest = np.rint(np.linspace(0, source.n_counts - 1, self.n_counts)).astype(int)
        first = source.first_count_weight
        by_count = weights[first:].reshape(source.n_symbols, -1)[:, nearest]
        return np.concatenate([weights[:first], by_count.ravel()])


@dataclass(frozen=True)
class FeatureTable:
    """For `features`: a weight for the traffic type, and one for the type, the window and whether
    the last slot was critical. A normal user adds one for its run if it holds the channel, and
    otherwise one for its last observation and failures, and one for its count of idle slots.

    Runs are banded by how they stand to 1 / theta, and counts by how they stand to N, so the same
    weights mean much the same in a network of any size.
    """

    recall: Recall
    n_users: int
    run: int

    @cached_property
    def _firsts(self) -> Array:
        recall = self.recall
        sizes = [
            recall.n_types,
            2 * recall.n_types * recall.n_symbols**recall.memory,
            _RUN_BANDS,
            recall.n_symbols * (MAX_FAILURES + 1),
            4 * _COUNT_BANDS,
            1,  # stands in where a term does not apply
        ]
        return np.cumsum([0, *sizes])

    @property
    def size(self) -> int:
        return int(self._firsts[-1])

    def full_rows(self, inputs: Array) -> Array:
        return (inputs[:, : len(self._values)] @ self._values).astype(np.int64)

    @cached_property
    def _values(self) -> Array:
        """What each one-hot input adds to a full row."""
        columns = self.recall.feature_columns
        sizes = np.array(self.recall.sizes)[columns]
        values = np.zeros((sizes.sum(), self.recall.first_counter + symbols.N_COUNTERS), np.float32)
        codes = np.concatenate(list(map(np.arange, sizes)))
        values[np.arange(len(values)), np.repeat(columns, sizes)] = codes
        return values

    def positions(self, rows: Array) -> Array:
        _, windows, runs, failures, counts, unused, _ = self._firsts
        types = rows[:, TYPE_COLUMN]
        heard = rows[:, LAST_FEEDBACK_COLUMN]
        was_critical = rows[:, symbols.LAST_TYPE_COLUMN] > 0
        counters = rows[:, self.recall.first_counter :]
        run = counters[:, symbols.STREAK_COUNTER]
        failed = counters[:, symbols.FAILURE_COUNTER]
        window = (_window(rows, self.recall) * 2 + was_critical) * self.recall.n_types + types
        own = np.where(
            (heard == SUCCESS) & ~was_critical,
            runs + np.digitize(run, np.sort([2, self.run - 1, self.run, self.run + 1]).clip(1)),
            failures + heard * (MAX_FAILURES + 1) + failed,
        )
        kind = 2 * (heard == FAILURE) + (failed > (heard == FAILURE))  # of moment, and of past
        count = counts + kind * _COUNT_BANDS + self._count_bands[counters[:, IDLE_COUNTER]]
        contends = (types == 0) & ((heard == IDLE) | (heard == FAILURE))
        optional = np.where(types > 0, unused, own), np.where(contends, count, unused)
        terms = [types, windows + window, *optional]
        return np.column_stack(terms)

    def carried_over(self, weights: Array, source: Any) -> Array:
        """Weights for another number of users. In a band that spans many counts, the odds fall
        as N grows, so that about as many users as before send at once."""
        wide = np.tile(~np.isin(np.arange(_COUNT_BANDS), range(3, 9)), 4)
        carried = weights.copy()
        carried[self._firsts[4] : self._firsts[5]] -= wide * np.log(self.n_users / source.n_users)
        return carried

    @cached_property
    def _count_bands(self) -> Array:
        """Three bands below N - 2, one for each count from there to N + 3, and three above."""
        n = self.n_users
        counts = np.arange(2 * self.n_users + 1)
        early = 3 * counts // n
        late = 9 + (2 * counts >= 3 * n + 4)
        channels = np.select([counts < n - 2, counts <= n + 3], [early, counts - n + 5], late)
        channels[-1] = _COUNT_BANDS - 1
        return channels
