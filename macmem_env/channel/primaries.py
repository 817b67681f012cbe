"""Primary users, who take channels whatever the network does."""

import numpy as np

from macmem_env.channel.rules import uniform
from macmem_env.channel.state import Net, n_bands
from macmem_env.runtime.jit import inline


@inline
def move_on(net: Net) -> None:
    """Find the channels that are taken in the slot that begins."""
    ledger = net.ledger
    if len(net.trace):
        ledger.trace_row = 0 if ledger.trace_row + 1 == len(net.trace) else ledger.trace_row + 1
        ledger.taken = net.trace[ledger.trace_row]
        return
    for c in range(n_bands(net)):
        stays = net.rule.staying[c, ledger.taken >> c & np.uint64(1)]
        ledger.taken ^= np.uint64(uniform(net.network) >= stays) << c
