"""What a central critic is told of a network, in a form that does not depend on its size."""

import numpy as np
from gymnasium import spaces

from macmem_env.channel.core import Channel
from macmem_env.input_spaces import InputSpace, notes_on, whole_numbers
from macmem_env.symbols import Array

FACT_SIZES = (2, 4, 16)
_STEPS_A_FAIR_WAIT = 8


def with_facts(channel: Channel, rows: Array) -> Array:
    """Rows of (networks, agents, features), each with three more numbers: whether anyone is
    critical, how many sent in the last slot, and how long users have waited on average."""
    records = channel.records
    wait = records.waits().mean(axis=1) * _STEPS_A_FAIR_WAIT / channel.scenario.fair_wait
    senders = records.bands["senders"].sum(axis=1) * (records.networks["slot"] > 0)
    facts = np.column_stack([records.networks["n_critical"], senders, wait])
    whole = np.minimum(facts, np.array(FACT_SIZES) - 1).astype(np.int8).astype(rows.dtype)
    return np.concatenate([rows, whole[:, None].repeat(rows.shape[1], axis=1)], axis=2)


def space_with_facts(row: InputSpace) -> InputSpace:
    space: InputSpace
    zeros = np.zeros(len(FACT_SIZES), row.dtype)
    if isinstance(row, spaces.Box):
        highest = (np.array(FACT_SIZES) - 1).astype(row.dtype)
        space = spaces.Box(np.r_[row.low, zeros], np.r_[row.high, highest], dtype=zeros.dtype.type)
    else:
        space = whole_numbers([*row.nvec, *FACT_SIZES], row.dtype, np.r_[row.start, zeros])
    vars(space).update(notes_on(row))
    return space
