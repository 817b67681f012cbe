"""What a central critic is told of a network, in a form that does not depend on its size."""

import numpy as np
from gymnasium import spaces

from macmem_env.channel.engine import Engine
from macmem_env.input_spaces import ObservationSpace, copy_notes, multi_discrete
from macmem_env.symbols import Array

GLOBAL_STATE_SIZES = (2, 4, 16)  # how many values each of its three numbers can take
_HIGHEST_VALUES = np.array(GLOBAL_STATE_SIZES) - 1
_LEVELS_PER_FAIR_WAIT = 8  # the mean wait is counted in eighths of a fair one


def with_global_state(engine: Engine, observations: Array) -> Array:
    """Observations (networks, agents, features), each with three more numbers: whether anyone is
    critical, how many transmitted in the last slot, and how long users have waited on average."""
    records = engine.records
    n_critical = records.networks["n_critical"]
    has_played = records.networks["slot"] > 0
    n_senders = np.where(has_played, records.channels["senders"].sum(axis=1), 0)
    mean_wait = records.waits().mean(axis=1) * _LEVELS_PER_FAIR_WAIT / engine.scenario.fair_wait

    state = np.minimum(np.column_stack([n_critical, n_senders, mean_wait]), _HIGHEST_VALUES)
    state = np.floor(state).astype(observations.dtype)
    for_each_agent = state[:, None].repeat(observations.shape[1], axis=1)
    return np.concatenate([observations, for_each_agent], axis=2)


def space_with_global_state(agent_space: ObservationSpace) -> ObservationSpace:
    """The space of one observation from `with_global_state`."""
    dtype = agent_space.dtype
    zeros = np.zeros(len(GLOBAL_STATE_SIZES), dtype)

    space: ObservationSpace
    if isinstance(agent_space, spaces.Box):
        low = np.concatenate([agent_space.low, zeros])
        high = np.concatenate([agent_space.high, _HIGHEST_VALUES.astype(dtype)])
        space = spaces.Box(low, high, dtype=zeros.dtype.type)
    else:
        start = np.concatenate([agent_space.start, zeros])
        space = multi_discrete([*agent_space.nvec, *GLOBAL_STATE_SIZES], dtype, start)
    copy_notes(agent_space, space)
    return space
