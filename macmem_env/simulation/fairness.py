"""What a simulation measures beyond the channel's own tallies: windows, waits and turns."""

from typing import Annotated

import numpy as np

from macmem_env.channel.stages import CRITICAL
from macmem_env.channel.state import (
    NOBODY,
    Batch,
    NetworkRef,
    NetworkState,
    UserState,
    channel_count,
    network_at,
)
from macmem_env.runtime.jit import inline, kernel
from macmem_env.runtime.records import TALLY, Each, Int64, Record, Tally
from macmem_env.symbols import MAX_CHANNELS, Array

NEVER = 2**62


class FairnessCounters(Record):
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
def read_normal_slot(net: NetworkRef, fairness: FairnessCounters) -> None:
    for c in range(channel_count(net)):
        winner = net.channels[c].winner
        holder = fairness.holders[c]
        if (
            len(net.static_channels) or winner != NOBODY
        ):  # among several, a branch is hard to foresee
            new = (winner != NOBODY) & (winner != holder)
            fairness.turns += new
            fairness.holders[c] = winner if new else holder
    if net.state.clock == fairness.next_close:
        _close_windows(fairness, net.state, net.users)


@kernel
def read_slots(batch: Batch, fairness_counters: Array, report: Array) -> None:
    """Read the slot that a channel has just played."""
    for b in range(len(fairness_counters)):
        if report[CRITICAL, b] == 0:
            read_normal_slot(network_at(batch, b), fairness_counters[b])


@kernel
def _close_windows(
    fairness: FairnessCounters, network: NetworkState, users: Each[UserState]
) -> None:
    for kind in range(2):
        if network.clock == fairness.closes[kind]:
            total = squares = 0.0
            for u in range(len(users)):
                share = float(users[u].successes - users[u].successes_at_window_start[kind])
                users[u].successes_at_window_start[kind] = users[u].successes
                total += share
                squares += share * share
                fairness.waits_fourth += float(network.clock - users[u].last_success) ** 4
            fairness.waits_seen += len(users)
            fairness.totals_squared[kind] += total * total / len(users) * fairness.whole[kind]
            fairness.shares_squared[kind] += squares * fairness.whole[kind]
            fairness.whole[kind] = True
            fairness.closes[kind] += fairness.span[kind]
    fairness.next_close = min(fairness.closes[0], fairness.closes[1])
