"""What a simulation measures beyond the channel's own tallies: windows, waits and turns."""

from typing import Annotated

import numpy as np

from macmem_env.channel.stages import CRITICAL
from macmem_env.channel.state import NOBODY, Batch, Net, Network, User, n_bands, net_of
from macmem_env.runtime.jit import inline, kernel
from macmem_env.runtime.records import TALLY, Each, Int64, Record, Tally
from macmem_env.symbols import MAX_CHANNELS, Array

NEVER = 2**62


class Gauge(Record):
    """Each pair is for the short window of fairness and the long one."""

    next_close: Int64
    turns: Tally
    waits_seen: Tally
    waits_fourth: Annotated[float, np.float64, TALLY]
    span: Annotated[Array, (np.int64, 2)]
    closes: Annotated[Array, (np.int64, 2)]  # by the clock
    whole: Annotated[Array, (np.int64, 2)]  # whether the window that is open began at a close
    totals_squared: Annotated[Array, (np.float64, 2), TALLY]
    shares_squared: Annotated[Array, (np.float64, 2), TALLY]
    holders: Annotated[Array, (np.int16, MAX_CHANNELS)]  # the last user to succeed on each channel


@inline
def read_normal_slot(net: Net, gauge: Gauge) -> None:
    for c in range(n_bands(net)):
        winner = net.bands[c].winner
        holder = gauge.holders[c]
        if len(net.several) or winner != NOBODY:  # among several, a branch is hard to foresee
            new = (winner != NOBODY) & (winner != holder)
            gauge.turns += new
            gauge.holders[c] = winner if new else holder
    if net.network.clock == gauge.next_close:
        _close_windows(gauge, net.network, net.users)


@kernel
def read_slots(batch: Batch, gauges: Array, report: Array) -> None:
    """Read the slot that a channel has just played."""
    for b in range(len(gauges)):
        if report[CRITICAL, b] == 0:
            read_normal_slot(net_of(batch, b), gauges[b])


@kernel
def _close_windows(gauge: Gauge, network: Network, users: Each[User]) -> None:
    for kind in range(2):
        if network.clock == gauge.closes[kind]:
            total = squares = 0.0
            for u in range(len(users)):
                share = float(users[u].successes - users[u].marks[kind])
                users[u].marks[kind] = users[u].successes
                total += share
                squares += share * share
                gauge.waits_fourth += float(network.clock - users[u].since) ** 4
            gauge.waits_seen += len(users)
            gauge.totals_squared[kind] += total * total / len(users) * gauge.whole[kind]
            gauge.shares_squared[kind] += squares * gauge.whole[kind]
            gauge.whole[kind] = True
            gauge.closes[kind] += gauge.span[kind]
    gauge.next_close = min(gauge.closes[0], gauge.closes[1])
