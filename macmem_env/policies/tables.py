"""Checking a protocol's tables, which kernels then trust. Each comes back read-only."""

import numpy as np
from numpy.typing import ArrayLike

from macmem_env.errors import MacMemError
from macmem_env.symbols import MAX_CHANNELS, MAX_LEVELS, Array

MAX_STATES = 65_536
_SUM_TOLERANCE = 1e-6  # how far from 1 the probabilities of hops may sum


def checked_transmit(values: ArrayLike) -> Array:
    """The transmit probabilities, (states, types)."""
    transmit = _as_floats("transmit", values)
    if transmit.ndim != 2 or not 2 <= transmit.shape[1] <= 1 + MAX_LEVELS or len(transmit) == 0:
        raise MacMemError(
            "transmit: expected [normal, critical] probabilities for each state, "
            f"or one for normal traffic and for each of up to {MAX_LEVELS} levels"
        )
    if len(transmit) > MAX_STATES:
        raise MacMemError(f"transmit: {len(transmit)} states are over the limit of {MAX_STATES}")
    _require_all("transmit", transmit, (transmit >= 0) & (transmit <= 1), "a probability")
    transmit.flags.writeable = False
    return transmit


def checked_next(values: ArrayLike, n_states: int, n_types: int) -> Array:
    """The next states, (states, types, 4), or (states, types, 5) for full feedback."""
    table = _as_floats("next", values)
    if table.shape not in ((n_states, n_types, 4), (n_states, n_types, 5)):
        expected = f"{n_states} states x {n_types} types x 4 observations"
        raise MacMemError(f"next: expected {expected}, got shape {table.shape}")
    return _as_states("next", table, n_states)


def checked_hops(values: ArrayLike | None, shape: tuple[int, ...]) -> Array | None:
    """The hops, (states, types, hops), or None if every packet goes on the tuned channel."""
    if values is None:
        return None
    hops = _as_floats("hops", values)
    if hops.shape[:-1] != shape or not 1 <= hops.shape[-1] <= MAX_CHANNELS:
        expected = f"{shape[0]} states x {shape[1]} types x up to {MAX_CHANNELS} probabilities"
        raise MacMemError(f"hops: expected {expected}, got shape {hops.shape}")

    _require_all("hops", hops, (hops >= 0) & (hops <= 1 + _SUM_TOLERANCE), "a probability")
    sums = hops.sum(axis=2)
    _require_all("hops", sums, np.abs(sums - 1) <= _SUM_TOLERANCE, "probabilities that sum to 1")

    hops.flags.writeable = False
    return hops if hops[..., 1:].any() else None


def checked_by_tuning(values: ArrayLike | None, n_states: int) -> Array | None:
    """The state for each tuning, (states, channels), or None if the tuning never matters."""
    if values is None:
        return None
    table = _as_floats("by_tuning", values)
    if table.ndim != 2 or len(table) != n_states or not 2 <= table.shape[1] <= MAX_CHANNELS:
        expected = f"{n_states} states x 2 to {MAX_CHANNELS} channels"
        raise MacMemError(f"by_tuning: expected {expected}, got shape {table.shape}")

    states = _as_states("by_tuning", table, n_states)
    is_stable = np.take_along_axis(states, states, axis=0) == states
    _require_all("by_tuning", table, is_stable, "a state that leads to itself under this tuning")

    never_moves = (states == np.arange(n_states)[:, None]).all()
    return None if never_moves else states


def _as_states(name: str, table: Array, n_states: int) -> Array:
    valid = (table >= 0) & (table < n_states) & (table == np.floor(table))
    _require_all(name, table, valid, f"a state from 0 to {n_states - 1}")
    indices = table.astype(np.int32)
    indices.flags.writeable = False
    return indices


def _as_floats(name: str, values: ArrayLike) -> Array:
    try:
        return np.array(values, np.float64, order="C")
    except (TypeError, ValueError, OverflowError):
        raise MacMemError(f"{name}: expected numbers in rows of equal length") from None


def _require_all(name: str, values: Array, valid: Array, expected: str) -> None:
    """Refuse a table unless all entries are `valid`, and name the first that is not."""
    if not valid.all():
        index = tuple(np.argwhere(~valid)[0])
        where = "".join(f"[{i}]" for i in index)
        raise MacMemError(f"{name}{where}: expected {expected}, got {values[index]:g}")
