"""What a central critic is told of a network, in a form that does not depend on its size."""

import numpy as np
from gymnasium import spaces

from macmem_env.channel.engine import Engine
from macmem_env.input_spaces import ObservationSpace, multi_discrete, notes_on
from macmem_env.symbols import Array

GLOBAL_STATE_SIZES = (2, 4, 16)
_STEPS_A_FAIR_WAIT = 8


def with_global_state(engine: Engine, rows: Array) -> Array:
    """Rows of (networks, agents, features), each with three more numbers: whether anyone is
    critical, how many sent in the last slot, and how long users have waited on average."""
    records = engine.records
    wait = records.waits().mean(axis=1) * _STEPS_A_FAIR_WAIT / engine.scenario.fair_wait
    senders = records.channels["senders"].sum(axis=1) * (records.networks["slot"] > 0)
    facts = np.column_stack([records.networks["n_critical"], senders, wait])
    whole = np.minimum(facts, np.array(GLOBAL_STATE_SIZES) - 1).astype(np.int8).astype(rows.dtype)
    return np.concatenate([rows, whole[:, None].repeat(rows.shape[1], axis=1)], axis=2)


def space_with_global_state(row: ObservationSpace) -> ObservationSpace:
    space: ObservationSpace
    zeros = np.zeros(len(GLOBAL_STATE_SIZES), row.dtype)
    if isinstance(row, spaces.Box):
        highest = (np.array(GLOBAL_STATE_SIZES) - 1).astype(row.dtype)
        space = spaces.Box(np.r_[row.low, zeros], np.r_[row.high, highest], dtype=zeros.dtype.type)
    else:
        space = multi_discrete([*row.nvec, *GLOBAL_STATE_SIZES], row.dtype, np.r_[row.start, zeros])
    vars(space).update(notes_on(row))
    return space
