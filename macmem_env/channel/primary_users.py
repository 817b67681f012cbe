"""Primary users, who take channels whatever the network does."""

import numpy as np

from macmem_env.channel.rules import uniform
from macmem_env.channel.state import NetworkRef, channel_count
from macmem_env.runtime.jit import inline


@inline
def move_on(net: NetworkRef) -> None:
    """Find the channels that are taken in the slot that begins."""
    variant_state = net.variant_state
    if len(net.trace):
        variant_state.trace_row = (
            0 if variant_state.trace_row + 1 == len(net.trace) else variant_state.trace_row + 1
        )
        variant_state.taken = net.trace[variant_state.trace_row]
        return
    for c in range(channel_count(net)):
        stays = net.params.staying[c, variant_state.taken >> c & np.uint64(1)]
        variant_state.taken ^= np.uint64(uniform(net.state) >= stays) << c
