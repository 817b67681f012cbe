"""The rules of one slot (Section II of the paper): whose packet gets through, and who hears what.

Every simulator and the exact chain share them. A *tuning* is the index of a channel, from 0. An
*event* is what happened to a user, from which the kind of feedback decides what it is told.
"""

import numpy as np

from macmem_env.channel.bit_sets import contains
from macmem_env.channel.rng import happens, uniform
from macmem_env.channel.state import (
    CONFLICTS,
    FEW_CHANNELS,
    NOBODY,
    NetworkRef,
    channel_count,
    has_several_packets,
    is_plain,
    tuning_of,
)
from macmem_env.runtime.jit import inline
from macmem_env.runtime.records import Index
from macmem_env.symbols import BUSY, COLLISION, FAILURE, IDLE, SUCCESS, Array


@inline
def clear_channels(net: NetworkRef) -> None:
    for c in range(channel_count(net)):
        net.channels[c].senders = 0


@inline
def send(net: NetworkRef, user: Index, tuning: Index) -> None:
    """Put a user's packet on a channel. It counts as decoded until a collision says otherwise."""
    net.channels[tuning].senders += 1
    net.channels[tuning].decoded = user


@inline
def tuning_after_hop(net: NetworkRef, tuning: Index, hop_cdf: Array) -> Index:
    """Draw a hop from a tuning, and return the tuning that it reaches.

    `hop_cdf[j]` is the probability of moving at most j channels on. Its length is a power of two.
    Comparisons are added up as 0 or 1, since the processor could not predict a branch on them.
    """
    n_channels = channel_count(net)
    draw = uniform(net.state)
    hop = np.uint64(0)
    if n_channels <= FEW_CHANNELS:
        for j in range(n_channels - np.uint64(1)):
            hop += np.uint64(draw >= hop_cdf[j])
    else:  # a binary search
        stride = np.uint64(len(hop_cdf) >> 1)
        while stride:
            hop += stride * np.uint64(draw >= hop_cdf[hop + stride - np.uint64(1)])
            stride >>= np.uint64(1)

    target = hop + np.uint64(tuning)
    wraps_around = np.uint64(target >= n_channels)
    return target - n_channels * wraps_around


@inline
def is_taken(net: NetworkRef, tuning: Index) -> bool:
    """Whether a primary user has the channel in this slot."""
    if not net.params.has_primary_users:
        return False
    return (net.variant_state.taken >> np.uint64(tuning)) & np.uint64(1) != 0


@inline
def are_rivals(net: NetworkRef, user: Index, other: Index) -> bool:
    """Whether two users are on one channel, and in conflict there. A user is its own rival."""
    if tuning_of(net, user) != tuning_of(net, other):
        return False
    if has_several_packets(net):
        return user == other or contains(net.graphs[CONFLICTS, user], other)
    return True


@inline
def gets_through(n_senders: Index) -> bool:
    """On the plain channel a packet is decoded only if it is alone."""
    return n_senders == 1


@inline
def decoded_rank(net: NetworkRef, n_senders: int) -> int:
    """Under capture: which sender is decoded, counted from 0, or NOBODY."""
    rank = 0 if gets_through(n_senders) else NOBODY
    if net.params.capture > 0 and n_senders > 1 and happens(net.state, net.params.capture):
        rank = int(uniform(net.state) * n_senders)
    return rank


@inline
def is_lost(net: NetworkRef) -> bool:
    """Whether noise destroys whichever packet gets through on a channel in this slot."""
    return happens(net.state, net.params.packet_loss)


@inline
def offer_for_capture(net: NetworkRef, sender: Index) -> None:
    """Count down the `rank` of the sender's channel. Called for all senders in turn, this marks
    the one of that rank as decoded."""
    channel = net.channels[tuning_of(net, sender)]
    channel.decoded = sender if channel.rank == 0 else channel.decoded
    channel.rank -= 1


@inline
def acknowledged(net: NetworkRef, decoded: int) -> int:
    """The user who learns that its packet was decoded, or NOBODY if the ACK is lost."""
    return NOBODY if happens(net.state, net.params.ack_loss) else decoded


@inline
def channel_activity(net: NetworkRef, tuning: Index) -> tuple[bool, bool]:
    """Whether anyone sent on a channel, and whether a packet was decoded there.

    A primary user sounds like a success.
    """
    if not is_plain(net) and is_taken(net, tuning):
        return True, True
    channel = net.channels[tuning]
    return channel.senders > 0, channel.decoded != NOBODY


@inline
def listener_event(n_senders: Index, decoded: Index) -> int:
    """The event of a user who waited, given the senders it hears and whether one was decoded."""
    event_if_active = BUSY if decoded else COLLISION
    return event_if_active * (n_senders > 0)  # IDLE is 0, so this needs no branch


@inline
def sender_event(acknowledged: bool) -> int:
    """The event of a user who transmitted."""
    return SUCCESS if acknowledged else FAILURE


@inline
def misheard(event: int) -> int:
    """A sensing error swaps idle and busy."""
    return BUSY if event == IDLE else IDLE
