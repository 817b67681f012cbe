"""What a simulation counts beyond the engine's own tallies: turns, windows of Jain's index, and
the tail of users' waits."""

from typing import Annotated

import numpy as np

from macmem_env.channel.buffers import CRITICAL
from macmem_env.channel.hearing import find_neighbours
from macmem_env.channel.state import (
    CONFLICTS,
    IN_TURN,
    NOBODY,
    SPOILED,
    WINNERS,
    Batch,
    NetworkRef,
    NetworkState,
    UserState,
    UserTime,
    channel_count,
    has_several_packets,
    is_multichannel,
    network_at,
    word_count,
)
from macmem_env.runtime.jit import count_bits, inline, kernel
from macmem_env.runtime.records import TALLY, Int64, RealTally, Record, RecordArray, Tally
from macmem_env.symbols import MAX_CHANNELS, Array

NEVER = 2**62  # a number of slots that no run reaches

N_WINDOWS = 2
SHORT_WINDOW, LONG_WINDOW = range(N_WINDOWS)


class FairnessCounters(Record):
    """The counters of one network. Times are by its clock, which counts normal slots only.

    With x the successes of each of N users in a window, Jain's index is sum(x)^2 / (N sum(x^2)).
    `window_jain_numerator` adds up sum(x)^2 / N over the windows, and `window_jain_denominator`
    adds up sum(x^2).
    """

    next_window_end: Int64  # the earlier of `window_ends`
    turns: Tally
    waits_seen: Tally  # each user's wait is sampled whenever a window ends
    waits_fourth: RealTally  # the sum of their fourth powers, in time if slots differ in length
    window_lengths: Annotated[Array, (np.int64, N_WINDOWS)]
    window_ends: Annotated[Array, (np.int64, N_WINDOWS)]
    window_is_whole: Annotated[Array, (np.int64, N_WINDOWS)]  # if not, it is not counted
    window_jain_numerator: Annotated[Array, (np.float64, N_WINDOWS), TALLY]
    window_jain_denominator: Annotated[Array, (np.float64, N_WINDOWS), TALLY]
    last_winners: Annotated[Array, (np.int16, MAX_CHANNELS)]  # on each channel


@inline
def count_fairness(net: NetworkRef, counters: FairnessCounters) -> None:
    """Count the normal slot that a network has just played."""
    if has_several_packets(net):
        _count_turns_among_neighbours(net, counters)
    else:
        _count_turns_at_receivers(net, counters)
    if net.state.clock == counters.next_window_end:
        _end_windows(counters, net.state, net.users, net.variant_state.time, net.user_times)


@inline
def _count_turns_at_receivers(net: NetworkRef, counters: FairnessCounters) -> None:
    several_channels = is_multichannel(net)
    for c in range(channel_count(net)):
        winner = net.channels[c].winner
        last_winner = counters.last_winners[c]
        # One channel skips a slot without a winner. Among several, the processor could not
        # predict that branch, so the lines below do without any.
        if several_channels or winner != NOBODY:
            is_new_turn = (winner != NOBODY) & (winner != last_winner)
            counters.turns += is_new_turn
            counters.last_winners[c] = winner if is_new_turn else last_winner


@inline
def _count_turns_among_neighbours(net: NetworkRef, counters: FairnessCounters) -> None:
    """A user's turn lasts until a slot in which a neighbour succeeds, and it does not."""
    for c in range(channel_count(net)):
        sets = net.user_sets[c]
        beside_a_winner = sets[SPOILED]  # which the slot no longer needs
        find_neighbours(net, CONFLICTS, sets[WINNERS], beside_a_winner)
        for w in range(word_count(net)):
            counters.turns += count_bits(sets[WINNERS, w] & ~sets[IN_TURN, w])
            sets[IN_TURN, w] = sets[WINNERS, w] | (sets[IN_TURN, w] & ~beside_a_winner[w])


@kernel
def read_slots(batch: Batch, fairness_counters: Array, info: Array) -> None:
    """Count the slot that an `Engine` has just played in each network, where it was normal."""
    for b in range(len(fairness_counters)):
        if info[CRITICAL, b] == 0:
            count_fairness(network_at(batch, b), fairness_counters[b])


@kernel
def _end_windows(
    counters: FairnessCounters,
    network: NetworkState,
    users: RecordArray[UserState],
    time: float,
    user_times: RecordArray[UserTime],
) -> None:
    """Tally each window that ends in this slot, and open the next."""
    for window in range(N_WINDOWS):
        if network.clock != counters.window_ends[window]:
            continue

        total = 0.0
        sum_of_squares = 0.0
        for u in range(len(users)):
            user = users[u]
            successes = float(user.successes - user.successes_at_window_start[window])
            user.successes_at_window_start[window] = user.successes
            total += successes
            sum_of_squares += successes * successes

            wait = float(network.clock - user.last_success)
            if len(user_times):
                wait = time - user_times[u].last_success
            counters.waits_fourth += wait**4
        counters.waits_seen += len(users)

        if counters.window_is_whole[window]:
            counters.window_jain_numerator[window] += total * total / len(users)
            counters.window_jain_denominator[window] += sum_of_squares
        counters.window_is_whole[window] = True
        counters.window_ends[window] += counters.window_lengths[window]

    ends = counters.window_ends
    counters.next_window_end = min(ends[SHORT_WINDOW], ends[LONG_WINDOW])
