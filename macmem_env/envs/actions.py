"""Checking the actions that a caller gives, and copying them into the engine's buffer."""

from typing import Any

import numpy as np

from macmem_env.errors import MacMemError
from macmem_env.runtime.jit import kernel
from macmem_env.scenarios.model import Scenario
from macmem_env.symbols import Array

# The kernel is compiled once for each type of array, so rarer types are converted.
KERNEL_DTYPES = frozenset(map(np.dtype, (np.bool_, np.int8, np.int64, np.float32, np.float64)))


def as_action_array(actions: Any, shape: tuple[int, ...]) -> Array:
    """The actions as an array of this shape. The last axis may be missing if it has one user."""
    try:
        array = np.asarray(actions)
    except ValueError:
        raise MacMemError(f"expected actions of shape {shape}, got uneven rows") from None
    if array.shape != shape and (*array.shape, 1) != shape:
        raise MacMemError(f"expected actions of shape {shape}, got {array.shape}")

    if array.dtype not in KERNEL_DTYPES and array.dtype.kind in "biuf":  # real numbers
        return array.astype(np.float64)
    return array


def invalid_actions(actions: Any, scenario: Scenario) -> MacMemError:
    """The error for actions outside the action space."""
    transmit = "1 (transmit)"
    if scenario.n_actions > 2:
        choice = "mode" if scenario.modes > 1 else "channel"
        transmit = f"a {choice} from 1 to {scenario.n_actions - 1}"
    return MacMemError(f"actions must be 0 (wait) or {transmit}, got {actions!r:.60}")


@kernel
def copy_if_valid(actions: Array, highest: int, buffer: Array) -> bool:
    """Copy the agents' flat `actions` to the first columns of `buffer`, (networks, users).

    Returns False, and copies nothing, unless all are whole numbers from 0 to `highest`.
    """
    valid = True
    for i in range(len(actions)):  # with no early exit, so that the compiler vectorises it
        in_range = (actions[i] >= 0) & (actions[i] <= np.int8(highest))
        as_integer = np.int8(actions[i] if in_range else np.int8(0))
        valid &= in_range & (as_integer == actions[i])
    if not valid:
        return False

    n_networks, n_users = buffer.shape
    n_agents = len(actions) // n_networks
    if n_agents == n_users:  # one flat loop is the quicker
        flat_buffer = buffer.flat
        for i in range(len(actions)):
            flat_buffer[i] = actions[i]
    else:
        for agent in range(n_agents):
            for network in range(n_networks):
                buffer[network, agent] = actions[network * n_agents + agent]
    return True
