"""The compiled passes of a student over its demonstrations. A student starts in state 0."""

import numpy as np

from macmem_agents.distilling.teacher import RESET, Demonstrations
from macmem_env.runtime.jit import kernel
from macmem_env.symbols import Array

_DISCOUNT = np.float32(0.998)  # of a slot's loss, for each slot that it lies ahead


@kernel
def forward_pass(
    transitions: Array,
    demonstrations: Demonstrations,
    path: Array,
    visits: Array,
    transmit_sums: Array,
    hop_sums: Array,
) -> None:
    """Follow the demonstrations through a student's states, and add up what the teacher did there.

    Args:
        transitions: The next state, of shape (states, symbols).
        demonstrations: The histories to follow.
        path: Receives the state in each slot: (slots,).
        visits: Counts the slots: (states, types).
        transmit_sums: Adds up the teacher's probabilities of transmitting: (states, types).
        hop_sums: Adds up its probabilities of each hop: (states, types, channels - 1).
    """
    state = np.uint32(0)  # unsigned indices are quicker
    for t in range(len(path)):
        symbol = demonstrations.symbols[t]
        state = np.uint32(0 if symbol == RESET else transitions[state, np.uint8(symbol)])
        path[t] = state

        traffic_type = demonstrations.types[t]
        visits[state, traffic_type] += 1
        transmit_sums[state, traffic_type] += demonstrations.transmit[t]
        for hop in range(hop_sums.shape[2]):
            hop_sums[state, traffic_type, hop] += demonstrations.hops[t, hop]


@kernel
def backward_pass(
    transitions_by_symbol: Array,
    losses: Array,
    demonstrations: Demonstrations,
    path: Array,
    scratch: Array,
    costs: Array,
) -> None:
    """Add up how much the future loss would change if a transition led to another state.

    Args:
        transitions_by_symbol: The transposed transitions, of shape (symbols, states).
        losses: Of shape (types, 3, states). Its three rows are each state's loss if the teacher
            waits, what is added if it transmits, and what is added to that if it hops.
        demonstrations: The histories to follow, from their ends.
        path: The state in each slot, from `forward_pass`.
        scratch: Room for the future losses from two slots on: (2, states).
        costs: Receives the changes, of shape (states + 1, symbols, other states). `costs[-1, 0]`
            is for the choice of the start.
    """
    next_future_loss = scratch[0]
    future_loss = scratch[1]
    n_states = transitions_by_symbol.shape[1]
    for t in range(len(path) - 1, -1, -1):
        # The loss in this slot, for each state that the student might be in.
        traffic_type = demonstrations.types[t]
        wait_loss = losses[traffic_type, 0]
        transmit_loss = losses[traffic_type, 1]
        for state in range(n_states):
            future_loss[state] = (
                wait_loss[state] + demonstrations.transmit[t] * transmit_loss[state]
            )

        hop_loss = losses[traffic_type, 2]
        hop_probability = demonstrations.hops[t].sum()
        if hop_probability:
            for state in range(n_states):
                future_loss[state] += hop_probability * hop_loss[state]

        # The discounted loss in the rest of this history.
        if t + 1 < len(path) and demonstrations.symbols[t + 1] != RESET:
            next_states = transitions_by_symbol[demonstrations.symbols[t + 1]]
            for state in range(n_states):
                future_loss[state] += _DISCOUNT * next_future_loss[next_states[state]]

        # Only the differences from the state that the student was really in matter.
        actual_loss = future_loss[path[t]]
        for state in range(n_states):
            next_future_loss[state] = future_loss[state] - actual_loss

        symbol = demonstrations.symbols[t]
        cost = costs[n_states, 0] if symbol == RESET else costs[path[t - 1], symbol]
        for state in range(n_states):
            cost[state] += next_future_loss[state]
