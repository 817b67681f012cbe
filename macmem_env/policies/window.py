"""Protocols whose state is what a user recalls: a window of its last slots, and perhaps counters.

A *full observation* has every column that a `Recall` describes: the traffic type, the feedback and
the type of each slot in the window, newest first, and then the four counters.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from itertools import product

import numpy as np

from macmem_env.channel.counters import count_since_success
from macmem_env.errors import NotExactError
from macmem_env.policies.hops import actions_to_hops
from macmem_env.policies.protocol import Protocol
from macmem_env.policies.tables import MAX_STATES
from macmem_env.scenarios.inputs import Recall
from macmem_env.symbols import (
    FEEDBACK_OF_EVENT,
    LAST_FEEDBACK_COLUMN,
    LAST_TYPE_COLUMN,
    N_COUNTERS,
    OBSERVATION_DTYPE,
    TUNING_COLUMN,
    TYPE_COLUMN,
    Array,
)

_TOO_MANY_STATES = f"the inputs take more than the limit of {MAX_STATES} states"
_FEEDBACK_INITIALS = "IBSFC"
_COUNTER_PREFIXES = ("t", "", "f", "r")  # for slots, idle slots, failures and the streak


@dataclass(frozen=True)
class RecallStates:
    """Every state that a user's recall can reach. The first is the start, with only idle slots.

    Attributes:
        observations: The full observation in each state, (states, types, columns).
        successors: The next state, (states, types, feedback).
        names: A short name for each state.
    """

    observations: Array
    successors: Array
    names: tuple[str, ...]

    def protocol(self, transmit: Array) -> Protocol:
        """The protocol on these states, given a probability for each state and type."""
        transmit = transmit.reshape(self.observations.shape[:2])
        return Protocol(transmit, self.successors, states=self.names)


def window_protocol(
    function: Callable[[Array], Array], recall: Recall, n_channels: int = 1
) -> Protocol:
    """Tabulate a function from (n, columns) full observations to a policy's probabilities. On
    several channels, it gets the tuning as a further column."""
    states = recall_states(recall)
    if n_channels > 1:
        return _protocol_on_channels(function, states, n_channels)

    observations = states.observations.reshape(-1, len(recall.sizes))
    return states.protocol(np.asarray(function(observations.copy())))


def _protocol_on_channels(
    function: Callable[[Array], Array], states: RecallStates, n_channels: int
) -> Protocol:
    """Each state comes once for each tuning, unless the function treats all channels alike."""
    n_states = len(states.names)
    if n_states * n_channels > MAX_STATES:
        raise NotExactError(_TOO_MANY_STATES)

    transmit, hops = _tables_by_tuning(function, states, n_channels)
    if _is_same_for_all_tunings(transmit) and _is_same_for_all_tunings(hops):
        return states.protocol(transmit[:, 0]).replace(hops=hops[:, 0])

    # State s under tuning k becomes state `n_channels * s + k`.
    tunings = np.arange(n_channels)
    successors = n_channels * states.successors[:, None] + tunings[:, None, None]
    original_state = np.arange(n_states).repeat(n_channels)
    return Protocol(
        np.concatenate(transmit),
        np.concatenate(successors),
        states=[f"{name} @{tuning + 1}" for name, tuning in product(states.names, tunings)],
        hops=np.concatenate(hops),
        by_tuning=n_channels * original_state[:, None] + tunings,
    )


def _tables_by_tuning(
    function: Callable[[Array], Array], states: RecallStates, n_channels: int
) -> tuple[Array, Array]:
    """Transmit probabilities, (states, tunings, types), and hops, with a further axis."""
    n_states, n_types, n_columns = states.observations.shape
    shape = (n_states, n_channels, n_types)
    observations = np.empty((*shape, n_columns + 1), OBSERVATION_DTYPE)
    observations[..., :TUNING_COLUMN] = states.observations[:, None]
    observations[..., TUNING_COLUMN] = np.arange(n_channels)[:, None]

    answers = np.asarray(function(observations.reshape(-1, n_columns + 1).copy()))
    is_per_action = answers.ndim > 1
    if is_per_action:
        return actions_to_hops(answers.reshape(*shape, -1), observations[..., TUNING_COLUMN])
    never_hop = np.ones((*shape, 1))
    return answers.reshape(shape), never_hop


def _is_same_for_all_tunings(table: Array) -> bool:
    return np.allclose(table, table[:, :1], rtol=1e-9, atol=0)


@lru_cache(maxsize=16)
def recall_states(recall: Recall) -> RecallStates:
    """List the states of a recall, or raise `NotExactError` if a protocol cannot have so many."""
    if recall.n_symbols**recall.memory > MAX_STATES:
        raise NotExactError(_TOO_MANY_STATES)

    # A state is a full observation. Read as digits, its columns give it a unique integer code.
    place_values = np.cumprod([1, *recall.sizes[:-1]], dtype=np.int64)
    states = _reachable_states(recall, place_values)
    states = states[np.argsort(states @ place_values)]
    successors = np.searchsorted(states @ place_values, _successors(recall, states) @ place_values)
    return RecallStates(
        observations=_under_each_type(recall, states),
        successors=successors.astype(np.int32),
        names=tuple(_name_of(recall, state) for state in states.tolist()),
    )


def _reachable_states(recall: Recall, place_values: Array) -> Array:
    """Search breadth first from the start, and give (states, columns)."""
    n_columns = len(place_values)
    frontier = np.zeros((1, n_columns), OBSERVATION_DTYPE)
    layers = [frontier]
    known_codes = {0}
    while len(frontier):
        candidates = _successors(recall, frontier).reshape(-1, n_columns)
        codes, indices = np.unique(candidates @ place_values, return_index=True)
        is_new = [code not in known_codes for code in codes.tolist()]
        frontier = candidates[indices[is_new]]

        layers.append(frontier)
        known_codes.update(codes.tolist())
        if len(known_codes) > MAX_STATES:
            raise NotExactError(_TOO_MANY_STATES)
    return np.vstack(layers)


def _under_each_type(recall: Recall, states: Array) -> Array:
    """The full observations in these states, (states, types, columns)."""
    observations = np.repeat(states[:, None], recall.n_types, axis=1)
    observations[..., TYPE_COLUMN] = np.arange(recall.n_types)
    return observations


def _successors(recall: Recall, states: Array) -> Array:
    """The state after each type and feedback, (states, types, feedback, columns)."""
    before = np.repeat(_under_each_type(recall, states)[:, :, None], recall.n_symbols, axis=2)
    width = recall.first_counter  # of the columns before the counters

    # The window moves on by a slot, which is two columns, and takes in the new feedback.
    window = np.zeros((*before.shape[:3], width), np.int8)
    window[..., LAST_TYPE_COLUMN:] = before[..., : width - 2]
    feedback = FEEDBACK_OF_EVENT["ack" if recall.deaf else "full"]
    window[..., LAST_FEEDBACK_COLUMN] = feedback[: recall.n_symbols]

    counters = before[..., width:].copy()
    count_since_success(
        np.array(recall.caps),
        window.reshape(len(states), -1, width),
        counters.reshape(len(states), -1, N_COUNTERS),
    )

    is_recalled = np.array(recall.sizes[:width]) > 1
    return np.concatenate([np.where(is_recalled, window, 0), counters], axis=-1)


def _name_of(recall: Recall, state: list[int]) -> str:
    """The initials of the feedback, oldest first, with a `*` for each level of a critical slot.
    Then come the counters. One that has a prefix is left out at 0."""
    name = ""
    for column in reversed(range(LAST_FEEDBACK_COLUMN, recall.first_counter, 2)):
        feedback, traffic_type = state[column : column + 2]
        name += _FEEDBACK_INITIALS[feedback] + "*" * traffic_type

    counters = state[recall.first_counter :]
    for prefix, count, cap in zip(_COUNTER_PREFIXES, counters, recall.caps, strict=True):
        if cap > 0 and (count > 0 or not prefix):
            name += f" {prefix}{count}"
    return name
