"""The tables of weights that training and evolution fill in. Saved models name both classes.

In each, the log-odds of transmitting are a sum of a few weights, the *terms*. `positions` picks
them by a user's *full observation*: its traffic type, window and all counters, as `Recall` lays
them out. Position 0 is the weight of normal traffic, and position k that of level k of priority.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from macmem_baselines.designs.turns import streak_length
from macmem_env.errors import MacMemError
from macmem_env.policies.bound import bounded
from macmem_env.policies.protocol import Protocol
from macmem_env.policies.window import recall_states
from macmem_env.scenarios.inputs import MAX_FAILURES, ObservationLayout, Recall
from macmem_env.scenarios.model import Scenario
from macmem_env.symbols import (
    FAILURE,
    FAILURE_COUNTER,
    IDLE,
    IDLE_COUNTER,
    LAST_FEEDBACK_COLUMN,
    LAST_TYPE_COLUMN,
    N_COUNTERS,
    STREAK_COUNTER,
    SUCCESS,
    TYPE_COLUMN,
    Array,
)

MAX_TABLE_MEMORY = 5  # slots
WINDOW_TERM = 1  # the column of `positions` that depends on the window

_STREAK_BINS = 5

# The bins of the count of idle slots: three wide ones below N - 2, one for each count from there
# to N + 3, and three wide ones above.
_EARLY_BINS = 3
_NARROW_BINS = 6
_LATE_BINS = 3
_IDLE_COUNT_BINS = _EARLY_BINS + _NARROW_BINS + _LATE_BINS
# Each bin has a weight for whether the user has just failed, and whether it had failed before.
_FAILURE_CASES = 4


def fits_a_table(scenario: Scenario) -> bool:
    """Whether a table can read the scenario's observations, and has all of its actions."""
    has_extra_columns = scenario.queue_sizes or scenario.tuning_sizes or scenario.observed
    can_read = scenario.observation in (None, "features") and not has_extra_columns
    return can_read and scenario.modes == 1


def table_of(scenario: Scenario) -> "Table | FeatureTable":
    if scenario.memory > MAX_TABLE_MEMORY:
        raise MacMemError(
            f"memory: a table holds up to {MAX_TABLE_MEMORY} slots, got {scenario.memory}"
        )

    recall = ObservationLayout(scenario).recall
    if scenario.observation == "features":
        return FeatureTable(recall, n_users=scenario.n_users, run=streak_length(scenario.theta))
    return Table(
        memory=recall.memory,
        n_symbols=recall.n_symbols,
        n_counts=recall.caps[IDLE_COUNTER] + 1 if scenario.counters else 0,
        deaf=recall.deaf,
        n_types=recall.n_types,
    )


def open_protocol(
    table: "Table | FeatureTable", *, lone_critical: bool, max_delay: int | None
) -> Protocol:
    """A protocol on the table's states, with probability one half wherever a search may choose.

    With `lone_critical`, at most one user is critical at a time, so it always transmits.
    """
    states = recall_states(table.recall)
    is_critical = states.observations[..., TYPE_COLUMN] > 0
    critical_probability = 1.0 if lone_critical else 0.5
    protocol = states.protocol(np.where(is_critical, critical_probability, 0.5))
    return bounded(protocol, max_delay) if max_delay else protocol


def feedback_window(observations: Array, recall: Recall) -> Array:
    """The feedback in full observations, with the newest slot first: (batch, memory)."""
    return observations[:, LAST_FEEDBACK_COLUMN : recall.first_counter : 2]


def _window_index(observations: Array, recall: Recall) -> Array:
    """Each window of feedback as one number, whose digits are its slots: (batch,)."""
    place_values = recall.n_symbols ** np.arange(recall.memory)
    return feedback_window(observations, recall) @ place_values


@dataclass(frozen=True)
class Table:
    """A table for plain observations. It does not read past traffic types.

    Its terms are a weight for the traffic type, and one for the type and the window of feedback.
    With counters, a normal user adds one for its last feedback and its count of idle slots.

    Attributes:
        memory: The slots in the window.
        n_symbols: The kinds of feedback.
        n_counts: The values that the count of idle slots can take, or 0 without counters.
        deaf: Whether it is made for ACK-only feedback.
        n_types: The traffic types.
    """

    memory: int
    n_symbols: int
    n_counts: int
    deaf: bool
    n_types: int = 2  # the default is for models that the first release saved, which lack it

    @property
    def recall(self) -> Recall:
        caps = [0] * N_COUNTERS
        caps[IDLE_COUNTER] = max(self.n_counts - 1, 0)
        return Recall(self.memory, self.n_symbols, self.n_types, caps=tuple(caps), deaf=self.deaf)

    @property
    def first_count_weight(self) -> int:
        """The position of the first weight that depends on the count of idle slots."""
        return self.n_types * (1 + self.n_symbols**self.memory)

    @property
    def size(self) -> int:
        """The number of weights."""
        return self.first_count_weight + self.n_symbols * self.n_counts

    def full_observations(self, observations: Array) -> Array:
        """Plain observations serve as full ones: the columns that are read have the same place."""
        return observations.astype(np.int64)

    def positions(self, observations: Array) -> Array:
        """Which weights apply to each full observation: (batch, terms)."""
        recall = self.recall
        types = observations[:, TYPE_COLUMN]
        window_term = self.n_types * (1 + _window_index(observations, recall)) + types
        terms = [types, window_term]

        if self.n_counts:
            feedback = observations[:, LAST_FEEDBACK_COLUMN]
            idle_count = observations[:, recall.first_counter + IDLE_COUNTER]
            count_term = self.first_count_weight + feedback * self.n_counts + idle_count
            # A critical user repeats its first term instead, and a repeated weight counts once.
            terms.append(np.where(types > 0, types, count_term))
        return np.column_stack(terms)

    def carried_over(self, weights: Array, source: Any) -> Array:
        """Adapt the weights of `source`, a `Table` for another number of users, to this one.

        The scale of its counts of idle slots is stretched to fit.
        """
        if not source.n_counts:
            return weights.copy()
        nearest_counts = np.rint(np.linspace(0, source.n_counts - 1, self.n_counts)).astype(int)
        first = source.first_count_weight
        count_weights = weights[first:].reshape(source.n_symbols, -1)[:, nearest_counts]
        return np.concatenate([weights[:first], count_weights.ravel()])


@dataclass(frozen=True)
class FeatureTable:
    """A table for the observation `features`.

    Its terms are a weight for the traffic type, and one for the type, the window and whether the
    last slot was critical. A normal user adds one for its streak if it holds the channel, and
    otherwise one for its last feedback and its failures. After an idle slot or a failure, it also
    adds one for its count of idle slots.

    Streaks are binned relative to 1 / theta, and counts relative to N, so the same weights mean
    much the same in a network of any size.

    Attributes:
        recall: The layout of a full observation.
        n_users: N, the number of users.
        run: The length that a streak should have, about 1 / theta. Saved models hold this name.
    """

    recall: Recall
    n_users: int
    run: int

    @cached_property
    def _offsets(self) -> dict[str, int]:
        """The position at which each block of weights begins."""
        recall = self.recall
        block_sizes = {
            "type": recall.n_types,
            "window": 2 * recall.n_types * recall.n_symbols**recall.memory,
            "streak": _STREAK_BINS,
            "failures": recall.n_symbols * (MAX_FAILURES + 1),
            "idle_count": _FAILURE_CASES * _IDLE_COUNT_BINS,
            "unused": 1,  # stands in where a term does not apply
        }
        offsets = {}
        position = 0
        for block, size in block_sizes.items():
            offsets[block] = position
            position += size
        return offsets

    @property
    def size(self) -> int:
        """The number of weights."""
        return self._offsets["unused"] + 1

    def full_observations(self, observations: Array) -> Array:
        """Decode one-hot features, and ignore any columns after them."""
        features = observations[:, : len(self._decoder)]
        return (features @ self._decoder).astype(np.int64)

    @cached_property
    def _decoder(self) -> Array:
        """What each one-hot feature adds to a full observation: (features, columns)."""
        columns = self.recall.feature_columns
        sizes = np.array(self.recall.sizes)[columns]
        n_features = sizes.sum()
        column_of_feature = np.repeat(columns, sizes)
        value_of_feature = np.concatenate([np.arange(size) for size in sizes])

        decoder = np.zeros((n_features, self.recall.first_counter + N_COUNTERS), np.float32)
        decoder[np.arange(n_features), column_of_feature] = value_of_feature
        return decoder

    def positions(self, observations: Array) -> Array:
        """Which weights apply to each full observation: (batch, terms)."""
        offsets = self._offsets
        types = observations[:, TYPE_COLUMN]
        feedback = observations[:, LAST_FEEDBACK_COLUMN]
        was_critical = observations[:, LAST_TYPE_COLUMN] > 0
        counters = observations[:, self.recall.first_counter :]
        failures = counters[:, FAILURE_COUNTER]
        is_normal = types == 0

        window = 2 * _window_index(observations, self.recall) + was_critical
        window_term = offsets["window"] + window * self.recall.n_types + types

        streak_edges = np.sort([2, self.run - 1, self.run, self.run + 1]).clip(min=1)
        streak_term = offsets["streak"] + np.digitize(counters[:, STREAK_COUNTER], streak_edges)
        failure_term = offsets["failures"] + feedback * (MAX_FAILURES + 1) + failures
        holds_channel = (feedback == SUCCESS) & ~was_critical
        history_term = np.where(holds_channel, streak_term, failure_term)

        just_failed = feedback == FAILURE
        failed_before = failures - just_failed > 0
        failure_case = 2 * just_failed + failed_before
        idle_bin = self._idle_count_bins[counters[:, IDLE_COUNTER]]
        idle_term = offsets["idle_count"] + failure_case * _IDLE_COUNT_BINS + idle_bin
        contends = is_normal & ((feedback == IDLE) | just_failed)

        terms = [
            types,
            window_term,
            np.where(is_normal, history_term, offsets["unused"]),
            np.where(contends, idle_term, offsets["unused"]),
        ]
        return np.column_stack(terms)

    @cached_property
    def _idle_count_bins(self) -> Array:
        """The bin of each count of idle slots, from 0 to its cap of 2 N."""
        n = self.n_users
        counts = np.arange(2 * n + 1)
        first_narrow_count = n - 2
        first_late_count = first_narrow_count + _NARROW_BINS
        first_late_bin = _EARLY_BINS + _NARROW_BINS

        early = _EARLY_BINS * counts // n
        narrow = _EARLY_BINS + counts - first_narrow_count
        halfway_to_cap = (first_late_count + 2 * n) / 2
        late = np.where(counts < halfway_to_cap, first_late_bin, first_late_bin + 1)

        is_early = counts < first_narrow_count
        bins = np.select([is_early, counts < first_late_count], [early, narrow], default=late)
        bins[-1] = _IDLE_COUNT_BINS - 1  # the cap has a bin of its own
        return bins

    def carried_over(self, weights: Array, source: Any) -> Array:
        """Adapt the weights of `source`, a `FeatureTable` for another number of users, to this one.

        In a bin that spans many counts, the odds fall as N grows, so that about as many users as
        before transmit at once.
        """
        shifts = np.full((_FAILURE_CASES, _IDLE_COUNT_BINS), np.log(self.n_users / source.n_users))
        shifts[:, _EARLY_BINS : _EARLY_BINS + _NARROW_BINS] = 0

        adapted = weights.copy()
        adapted[self._offsets["idle_count"] : self._offsets["unused"]] -= shifts.ravel()
        return adapted
