"""Who hears what, where not all users hear each other. Sets of users are bits (see `bit_sets`)."""

import numpy as np

from macmem_env.channel import rules
from macmem_env.channel.bit_sets import (
    BYTE_BITS,
    EMPTY,
    FULL,
    WORD_BITS,
    full_if,
    only_user,
    without_lowest,
)
from macmem_env.channel.state import (
    DECODED,
    HEAR_ACTIVITY,
    HEAR_PACKET,
    HEARD_BY,
    SENDERS,
    SPOILED,
    NetworkRef,
    channel_count,
    has_graphs,
    has_one_word,
    has_several_packets,
    word_count,
)
from macmem_env.runtime.jit import inline, lowest_bit
from macmem_env.runtime.records import Index
from macmem_env.symbols import BUSY, COLLISION, Array


@inline
def find_neighbours(net: NetworkRef, graph: int, users: Array, neighbours: Array) -> None:
    """Fill the set `neighbours` with all who are joined to one of `users` in one of the graphs."""
    if has_one_word(net):
        # A look-up for every eight users costs less than a visit to each of `users`.
        found = EMPTY
        for byte in range(np.uint64(net.graphs_by_byte.shape[1])):
            found |= net.graphs_by_byte[graph, byte, np.uint8(users[0] >> (byte * BYTE_BITS))]
        neighbours[0] = found
        return

    for w in range(word_count(net)):
        neighbours[w] = EMPTY

    for w in range(word_count(net)):
        pending = users[w]
        while pending:
            user = w * WORD_BITS + lowest_bit(pending)
            pending = without_lowest(pending)
            # Only a few words can hold its neighbours, so a sparse graph takes linear time.
            reach = net.user_params[user]
            for other in range(np.uint64(reach.first_word), np.uint64(reach.stop_word)):
                neighbours[other] |= net.graphs[graph, user, other]


@inline
def find_listeners(net: NetworkRef) -> None:
    """On each channel, find who is in range of a sender, and who of one that is decoded."""
    tells_packets_apart = net.params.heard[BUSY] != net.params.heard[COLLISION]
    for c in range(channel_count(net)):
        sets = net.user_sets[c]
        if net.params.hears_neighbours:
            for w in range(word_count(net)):
                sets[HEAR_ACTIVITY, w] = sets[SPOILED, w]
        else:
            find_neighbours(net, HEARD_BY, sets[SENDERS], sets[HEAR_ACTIVITY])
        if not tells_packets_apart:
            continue

        if not has_several_packets(net):  # then the one decoded packet is not yet in a set
            for w in range(word_count(net)):
                sets[DECODED, w] = only_user(net.channels[c].decoded, w)
        find_neighbours(net, HEARD_BY, sets[DECODED], sets[HEAR_PACKET])


@inline
def listeners_on(net: NetworkRef, tuning: Index, w: Index) -> tuple[Index, Index]:
    """Word `w` of the users who would hear a sender on a channel, and a decoded packet there."""
    if not has_graphs(net):
        has_activity, has_packet = rules.channel_activity(net, tuning)
        return full_if(has_activity), full_if(has_packet)
    if rules.is_taken(net, tuning):  # a primary user is in range of all, and sounds like a packet
        return FULL, FULL
    return net.user_sets[tuning, HEAR_ACTIVITY, w], net.user_sets[tuning, HEAR_PACKET, w]
