"""Protocols whose state is a user's last few observations."""

import itertools
from collections.abc import Callable

import numpy as np

from macmem_env.errors import MacMemError
from macmem_env.policies.protocol import MAX_STATES, Protocol
from macmem_env.symbols import ROW_DTYPE, Array

_LETTERS = "IBSFC"


def fits_in_a_protocol(memory: int, n_symbols: int, typed: bool) -> bool:
    return (n_symbols * (1 + typed)) ** memory <= MAX_STATES


def window_protocol(
    chances: Callable[[Array], Array], memory: int, n_symbols: int = 4, typed: bool = True
) -> Protocol:
    """Tabulate `chances`, a function from input rows to transmit probabilities.

    A state is named by its observations' initials, oldest first, with `*` after a slot in which
    the user was critical. Without `typed`, past traffic types are left out and read as normal.
    """
    if not fits_in_a_protocol(memory, n_symbols, typed):
        raise MacMemError(f"memory: {memory} slots need more than the limit of {MAX_STATES} states")
    slots = list(itertools.product(range(n_symbols), range(1 + typed)))
    windows = list(itertools.product(slots, repeat=memory))
    past = np.array(windows, ROW_DTYPE)[:, ::-1].reshape(len(windows), -1)
    transmit = np.column_stack([chances(np.insert(past, 0, now, axis=1)) for now in range(2)])
    newest = np.arange(n_symbols) * (1 + typed) + np.arange(2)[:, None] * typed
    shifted = np.arange(len(windows)) * len(slots) % len(windows)
    names = ["".join(_LETTERS[y] + "*" * z for y, z in window) for window in windows]
    return Protocol(transmit, shifted[:, None, None] + newest, states=names)
