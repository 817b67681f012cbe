"""Primary users, who take channels whatever the network does."""

import numpy as np

from macmem_env.channel.rng import uniform
from macmem_env.channel.state import NetworkRef, channel_count
from macmem_env.runtime.jit import inline


@inline
def advance_primary_users(net: NetworkRef) -> None:
    """Find the channels that are taken in the slot that begins: by the trace if there is one, and
    otherwise by each channel's Markov chain."""
    state = net.variant_state
    if len(net.trace):
        next_row = state.trace_row + 1
        state.trace_row = 0 if next_row == len(net.trace) else next_row
        state.taken = net.trace[state.trace_row]
        return

    for c in range(channel_count(net)):
        was_taken = (state.taken >> c) & np.uint64(1)
        switches = uniform(net.state) >= net.params.stay_probabilities[c, was_taken]
        state.taken ^= np.uint64(switches) << c
