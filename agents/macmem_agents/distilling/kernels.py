"""The compiled passes over lessons. `moves` is by state and symbol, and the start is state 0."""

import numpy as np

from macmem_agents.distilling.teacher import RESET, Demonstrations
from macmem_env.runtime.jit import kernel
from macmem_env.symbols import Array

_DISCOUNT = np.float32(0.998)  # of a slot's loss, for each slot that it lies ahead


@kernel
def follow(
    moves: Array, lessons: Demonstrations, path: Array, visits: Array, sent: Array, tuning_after_hop: Array
) -> None:
    """Fill in the state of each slot. Add up, by state and type, the slots and the teacher's
    probabilities of transmitting and of each hop."""
    state = np.uint32(0)
    for t in range(len(path)):
        symbol = lessons.symbols[t]
        state = np.uint32(0 if symbol == RESET else moves[state, np.uint8(symbol)])
        path[t] = state
        visits[state, lessons.types[t]] += 1
        sent[state, lessons.types[t]] += lessons.chances[t]
        for hop in range(tuning_after_hop.shape[2]):
            tuning_after_hop[state, lessons.types[t], hop] += lessons.hops[t, hop]


@kernel
def look_back(
    targets: Array, losses: Array, lessons: Demonstrations, path: Array, ahead: Array, costs: Array
) -> None:
    """Add to `costs[state, symbol, other]` the loss to come if that move led to `other`, less that
    of where it leads. A further last state has one move, which is the start.

    `targets` is `moves` transposed. `losses[type]` has three rows: each state's loss if the teacher
    waits, what is added if it sends, and then if it hops. `ahead` is room for two rows of the loss
    to come.
    """
    later = ahead[0]
    now = ahead[1]
    n_states = targets.shape[1]
    for t in range(len(path) - 1, -1, -1):
        waiting = losses[lessons.types[t], 0]
        sending = losses[lessons.types[t], 1]
        for state in range(n_states):
            now[state] = waiting[state] + lessons.chances[t] * sending[state]
        hopping = losses[lessons.types[t], 2]
        leaves = lessons.hops[t].sum()
        for state in range(n_states if leaves else 0):
            now[state] += leaves * hopping[state]
        if t + 1 < len(path) and lessons.symbols[t + 1] != RESET:
            after = targets[lessons.symbols[t + 1]]
            for state in range(n_states):
                now[state] += _DISCOUNT * later[after[state]]
        own = now[path[t]]
        for state in range(n_states):
            later[state] = now[state] - own
        symbol = lessons.symbols[t]
        cost = costs[n_states, 0] if symbol == RESET else costs[path[t - 1], symbol]
        for state in range(n_states):
            cost[state] += later[state]
