"""Who has succeeded in the current slot. All that counts successes reads them through these.

One receiver has a place for one winner on each channel, which may hold NOBODY. Where a channel can
carry several packets, there is a place for each winner. This loop serves both:

    for place in range(place_count(net)):
        winner = winner_at(net, place)
        if winner != NOBODY:
"""

import numpy as np

from macmem_env.channel.bit_sets import ONE, WORD_BITS, contains, only_user, without_lowest
from macmem_env.channel.state import (
    NOBODY,
    WINNERS,
    NetworkRef,
    channel_count,
    has_several_packets,
    tuning_of,
    word_count,
)
from macmem_env.runtime.jit import count_bits, inline, lowest_bit
from macmem_env.runtime.records import Index


@inline
def list_winners(net: NetworkRef) -> None:
    """Where a channel can carry several packets, give each winner its place, before it counts."""
    n_winners = np.uint64(0)
    for c in range(channel_count(net)):
        for w in range(word_count(net)):
            pending = net.user_sets[c, WINNERS, w]
            while pending:
                net.winners[n_winners].user = w * WORD_BITS + lowest_bit(pending)
                pending = without_lowest(pending)
                n_winners += ONE
    net.state.n_winners = int(n_winners)


@inline
def place_count(net: NetworkRef) -> Index:
    return np.uint64(net.state.n_winners) if has_several_packets(net) else channel_count(net)


@inline
def winner_at(net: NetworkRef, place: Index) -> int:
    return net.winners[place].user if has_several_packets(net) else net.channels[place].winner


@inline
def wait_at(net: NetworkRef, place: Index) -> int:
    """How long the winner of a normal slot had waited, or 0 for NOBODY."""
    return net.winners[place].wait if has_several_packets(net) else net.channels[place].wait


@inline
def set_wait_at(net: NetworkRef, place: Index, wait: int) -> None:
    if has_several_packets(net):
        net.winners[place].wait = wait
    else:
        net.channels[place].wait = wait


@inline
def has_won(net: NetworkRef, user: Index) -> bool:
    tuning = tuning_of(net, user)
    if has_several_packets(net):
        return contains(net.user_sets[tuning, WINNERS], user)
    return net.channels[tuning].winner == user


@inline
def winners_on(net: NetworkRef, tuning: Index, w: Index) -> Index:
    """Word `w` of the set of a channel's winners."""
    if has_several_packets(net):
        return net.user_sets[tuning, WINNERS, w]
    return only_user(net.channels[tuning].winner, w)


@inline
def successes_on(net: NetworkRef, tuning: Index) -> int:
    if not has_several_packets(net):
        return int(net.channels[tuning].winner != NOBODY)
    successes = 0
    for w in range(word_count(net)):
        successes += count_bits(net.user_sets[tuning, WINNERS, w])
    return successes
