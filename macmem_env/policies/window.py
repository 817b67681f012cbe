"""Protocols whose state is a user's last few observations, and perhaps its count of idle slots."""

import itertools
from collections.abc import Callable

import numpy as np

from macmem_env.errors import MacMemError
from macmem_env.policies.protocol import MAX_STATES, Protocol
from macmem_env.symbols import (
    HEARD,
    IDLE,
    IDLE_COUNTER,
    N_COUNTERS,
    ROW_DTYPE,
    SUCCESS,
    TYPE_COLUMN,
    Array,
)

_LETTERS = "IBSFC"


def fits_in_a_protocol(memory: int, n_symbols: int, typed: bool, n_counts: int = 0) -> bool:
    return (n_symbols * (1 + typed)) ** memory * max(n_counts, 1) <= MAX_STATES


def window_rows(memory: int, n_symbols: int, typed: bool, n_counts: int = 0) -> Array:
    """The input row of a normal user in each state of `window_protocol`."""
    if not fits_in_a_protocol(memory, n_symbols, typed, n_counts):
        raise MacMemError(f"memory: {memory} slots need more than the limit of {MAX_STATES} states")
    slots = list(itertools.product(range(n_symbols), range(1 + typed)))
    past = np.array(list(itertools.product(slots, repeat=memory)), ROW_DTYPE)[:, ::-1]
    rows = np.insert(past.reshape(len(past), -1), TYPE_COLUMN, 0, axis=1)
    if not n_counts:
        return rows
    counters = np.zeros((len(rows) * n_counts, N_COUNTERS), ROW_DTYPE)
    counters[:, IDLE_COUNTER] = np.arange(n_counts).repeat(len(rows))
    return np.hstack([np.tile(rows, (n_counts, 1)), counters])


def window_protocol(
    chances: Callable[[Array], Array],
    memory: int,
    n_symbols: int,
    typed: bool,
    n_counts: int = 0,
    deaf: bool = False,
) -> Protocol:
    """Tabulate `chances`, a function from input rows to transmit probabilities.

    A state is named by its observations' initials, oldest first, with `*` after a slot in which
    the user was critical, and then by its count of idle slots if `n_counts` is above 0. Without
    `typed`, past traffic types are left out and read as normal. A `deaf` protocol is for
    ACK-only feedback, and takes a busy slot for an idle one.
    """
    normal = window_rows(memory, n_symbols, typed, n_counts)
    critical = normal.copy()
    critical[:, TYPE_COLUMN] = 1
    n_slots, top = n_symbols * (1 + typed), max(n_counts - 1, 0)
    n_windows = n_slots**memory
    count, window = np.divmod(np.arange(len(normal))[:, None, None], n_windows)
    heard, types = np.array(HEARD["ack" if deaf else "full"][:n_symbols]), np.arange(2)[:, None]
    newest = heard * (1 + typed) + types * typed
    restart = (heard == SUCCESS) & (types == 0)
    counted = np.where(restart, 0, np.minimum(count + (heard == IDLE), top))
    successors = counted * n_windows + window * n_slots % n_windows + newest
    names = [
        "".join(_LETTERS[row[i]] + "*" * row[i + 1] for i in range(2 * memory - 1, 0, -2))
        + (f" {row[IDLE_COUNTER - N_COUNTERS]}" if n_counts else "")
        for row in normal.tolist()
    ]
    return Protocol(np.column_stack([chances(normal), chances(critical)]), successors, states=names)
