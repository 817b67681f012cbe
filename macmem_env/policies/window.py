"""Protocols whose state is what a user recalls: its last observations, and perhaps counters."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from macmem_env.channel.counters import count_since_success
from macmem_env.errors import NotExactError
from macmem_env.policies.hops import by_hop
from macmem_env.policies.protocol import Protocol
from macmem_env.policies.tables import MAX_STATES
from macmem_env.scenarios.inputs import Recall
from macmem_env.symbols import (
    FEEDBACK_OF_EVENT,
    LAST_FEEDBACK_COLUMN,
    OBSERVATION_DTYPE,
    TYPE_COLUMN,
    Array,
)

_TOO_MANY = f"the inputs take more than the limit of {MAX_STATES} states"
_LETTERS = "IBSFC"
_COUNTER_MARKS = ("t", "", "f", "r")


@dataclass(frozen=True)
class Recollections:
    """Every state that a user can come to, from the all-idle start, which is the first."""

    rows: Array  # (states, types, columns): the full row in each state, under each traffic type
    successors: Array  # (states, types, observations)
    names: tuple[str, ...]

    def protocol(self, transmit: Array) -> Protocol:
        return Protocol(transmit.reshape(self.rows.shape[:2]), self.successors, states=self.names)


def window_protocol(
    chances: Callable[[Array], Array], recall: Recall, n_channels: int = 1
) -> Protocol:
    """Tabulate `chances`, a function from full rows to a policy's probabilities. On several
    channels, the rows end in the tuning."""
    found = recollections(recall)
    if n_channels > 1:
        return _for_each_tuning(chances, found, n_channels)
    return found.protocol(np.asarray(chances(found.rows.reshape(-1, len(recall.sizes)).copy())))


def _for_each_tuning(
    chances: Callable[[Array], Array], found: Recollections, n_channels: int
) -> Protocol:
    """Each state comes once for each tuning, unless the function treats all channels alike."""
    n_states, n_types, width = found.rows.shape
    if n_states * n_channels > MAX_STATES:
        raise NotExactError(_TOO_MANY)
    rows = np.empty((n_states, n_channels, n_types, width + 1), OBSERVATION_DTYPE)
    rows[..., :-1] = found.rows[:, None]
    rows[..., -1] = np.arange(n_channels)[:, None]
    given = np.asarray(chances(rows.reshape(-1, width + 1).copy()))
    given = given.reshape(*rows.shape[:3], *given.shape[1:])
    transmit, hops = (
        by_hop(given, rows[..., -1]) if given.ndim > 3 else (given, np.ones_like(given)[..., None])
    )
    if all(np.allclose(one, one[:, :1], 1e-9, 0) for one in (transmit, hops)):
        return found.protocol(transmit[:, 0]).replace(hops=hops[:, 0])
    tunings = np.arange(n_channels)
    after = n_channels * found.successors[:, None] + tunings[:, None, None]
    return Protocol(
        np.concatenate(transmit),
        np.concatenate(after),
        states=[f"{name} @{k + 1}" for name in found.names for k in tunings],
        hops=np.concatenate(hops),
        by_tuning=np.arange(n_states).repeat(n_channels)[:, None] * n_channels + tunings,
    )


@lru_cache(maxsize=16)
def recollections(recall: Recall) -> Recollections:
    """Raises `NotExactError` if they are too many for a protocol.

    A state is named by its observations' initials, oldest first, with a `*` for each level of a
    critical slot, and then by its counters: `t` slots, idle slots, `f` failures and `r` the run.
    """
    too_many = NotExactError(_TOO_MANY)
    if recall.n_symbols**recall.memory > MAX_STATES:
        raise too_many
    weights = np.cumprod([1, *recall.sizes[:-1]], dtype=np.int64)
    newest = np.zeros((1, len(weights)), OBSERVATION_DTYPE)
    found = [newest]
    keys = {0}
    while len(newest):
        after = _successors(recall, newest).reshape(-1, len(weights))
        reached, places = np.unique(after @ weights, return_index=True)
        newest = after[places[[key not in keys for key in reached.tolist()]]]
        keys.update(reached.tolist())
        found.append(newest)
        if len(keys) > MAX_STATES:
            raise too_many
    states = np.vstack(found)
    states = states[np.argsort(states @ weights)]
    successors = np.searchsorted(states @ weights, _successors(recall, states) @ weights)
    names = tuple(_name(recall, row) for row in states.tolist())
    return Recollections(_under_each_type(recall, states), successors.astype(np.int32), names)


def _under_each_type(recall: Recall, states: Array) -> Array:
    rows = np.repeat(states[:, None], recall.n_types, axis=1)
    rows[..., TYPE_COLUMN] = np.arange(recall.n_types)
    return rows


def _successors(recall: Recall, states: Array) -> Array:
    """The state after each type and observation: (states, types, observations, columns)."""
    rows = np.repeat(_under_each_type(recall, states)[:, :, None], recall.n_symbols, axis=2)
    first = recall.first_counter
    window = np.zeros((*rows.shape[:3], first), np.int8)
    window[..., 2:] = rows[..., : first - 2]
    window[..., LAST_FEEDBACK_COLUMN] = FEEDBACK_OF_EVENT["ack" if recall.deaf else "full"][
        : recall.n_symbols
    ]
    counts = rows[..., first:].copy()
    flat = window.reshape(len(rows), -1, first), counts.reshape(len(rows), -1, 4)
    count_since_success(np.array(recall.caps), *flat)
    return np.concatenate([window * (np.array(recall.sizes[:first]) > 1), counts], axis=-1)


def _name(recall: Recall, row: list[int]) -> str:
    first = recall.first_counter
    window = "".join(_LETTERS[row[i]] + "*" * row[i + 1] for i in range(first - 2, 0, -2))
    counts = zip(_COUNTER_MARKS, row[first:], recall.caps, strict=True)
    return window + "".join(f" {mark}{n}" for mark, n, cap in counts if cap and (n or not mark))
