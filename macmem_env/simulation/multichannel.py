"""Channels in the compiled simulator: who is tuned where, how senders hop, and who hears what."""

from typing import NamedTuple

import numpy as np

from macmem_env.channel import rules
from macmem_env.channel.state import (
    FEW_CHANNELS,
    NetworkRef,
    channel_count,
    is_multichannel,
    tuning_of,
)
from macmem_env.runtime.jit import count_bits, inline, lowest_bit
from macmem_env.runtime.records import Index, aligned
from macmem_env.simulation.bit_sets import (
    EMPTY,
    FULL,
    ONE,
    WORD_BITS,
    bit_if,
    full_if,
    only_user,
    without_lowest,
)
from macmem_env.simulation.hop_tables import UNPLANNED, HopTables
from macmem_env.simulation.protocol_table import ProtocolTable, UserMachines, n_words_of
from macmem_env.symbols import Array


class TuningSets(NamedTuple):
    """The tunings of one network's users, as sets. With a single channel they are not used."""

    hop_tables: HopTables
    tuned: Array  # (words, channels): the users who are tuned to each channel
    off_plan: Array  # (words,): the users who are not yet on their planned channel

    @classmethod
    def empty(cls, table: ProtocolTable, n_channels: int) -> "TuningSets":
        return cls(
            hop_tables=table.hop_tables,
            tuned=aligned(np.zeros((table.n_words, n_channels), np.uint64)),
            off_plan=aligned(np.zeros(table.n_words, np.uint64)),
        )


@inline
def fill_tuning_sets(net: NetworkRef, tuning_sets: TuningSets) -> None:
    tuning_sets.tuned[:] = 0
    tuning_sets.off_plan[:] = 0
    for u in range(np.uint64(len(net.users))):
        w = u // WORD_BITS
        bit = u % WORD_BITS
        planned = tuning_sets.hop_tables.planned_tunings[u]
        tuning_sets.tuned[w, tuning_of(net, u)] |= ONE << bit
        tuning_sets.off_plan[w] |= bit_if(planned != UNPLANNED and planned != net.tunings[u], bit)


@inline
def show_tunings(net: NetworkRef, machines: UserMachines, tuning_sets: TuningSets) -> bool:
    """Move users by their tuning, if any protocol reads it. Returns whether one does."""
    by_tuning = tuning_sets.hop_tables.by_tuning
    if len(by_tuning) == 0:
        return False

    for u in range(len(net.users)):
        machines.states[u] = by_tuning[machines.states[u], tuning_of(net, u)]
    return True


@inline
def send_on_channels(net: NetworkRef, machines: UserMachines, tuning_sets: TuningSets) -> None:
    """Let each sender go to its planned channel or hop, and put its packet on that channel."""
    few_channels = channel_count(net) <= FEW_CHANNELS
    any_hops = len(tuning_sets.hop_tables.hop_cdfs) > 0
    rules.clear_channels(net)

    for w in range(n_words_of(machines)):
        sending = machines.sets[w].sending
        pending = sending
        if few_channels and not any_hops:  # only these need a visit
            pending &= tuning_sets.off_plan[w]

        while pending:
            user = w * WORD_BITS + lowest_bit(pending)
            pending = without_lowest(pending)
            _choose_channel(net, machines, tuning_sets, user)
            if not few_channels:
                rules.send(net, user, tuning_of(net, user))

        if few_channels:
            _send_by_sets(net, tuning_sets, w, sending)


@inline
def _choose_channel(
    net: NetworkRef, machines: UserMachines, tuning_sets: TuningSets, user: Index
) -> None:
    hop_tables = tuning_sets.hop_tables
    w = user // WORD_BITS
    user_bit = ONE << (user % WORD_BITS)
    state = machines.states[user]

    if tuning_sets.off_plan[w] & user_bit:
        tuning_sets.off_plan[w] ^= user_bit
        _retune(net, tuning_sets, user, np.uint64(hop_tables.planned_tunings[user]))
    elif len(hop_tables.hop_cdfs) and machines.rows[state].hops:
        tuning = rules.tuning_after_hop(net, tuning_of(net, user), hop_tables.hop_cdfs[state])
        _retune(net, tuning_sets, user, tuning)


@inline
def _send_by_sets(net: NetworkRef, tuning_sets: TuningSets, w: Index, sending: Index) -> None:
    """Do `rules.send` for all senders of a word. On few channels this is quicker than a loop."""
    for c in range(channel_count(net)):
        channel = net.channels[c]
        senders = sending & tuning_sets.tuned[w, c]
        channel.senders += count_bits(senders)

        # `decoded` only counts if there is a sender, so word 0 always sets it and needs no branch.
        first_sender = w * WORD_BITS + lowest_bit(senders)
        channel.decoded = first_sender if senders or not w else np.uint64(channel.decoded)


@inline
def who_hears(
    net: NetworkRef, tuning_sets: TuningSets, w: Index, plain: bool
) -> tuple[Index, Index, Index]:
    """The three sets that `advance_users` takes for word `w`, if all users hear each other."""
    hear_activity = EMPTY
    hear_packet = EMPTY
    winners = EMPTY
    for c in range(channel_count(net)):
        tuned = _tuned_to(net, tuning_sets, w, c)
        has_activity, has_packet = rules.channel_activity(net, c, plain)
        hear_activity |= tuned & full_if(has_activity)
        hear_packet |= tuned & full_if(has_packet)
        winners |= only_user(net.channels[c].winner, w)
    return hear_activity, hear_packet, winners


@inline
def who_hears_in_range(
    net: NetworkRef, machines: UserMachines, tuning_sets: TuningSets, w: Index
) -> tuple[Index, Index]:
    """The first two sets of `who_hears`, if some users are hidden from each other."""
    hear_activity: Index = EMPTY
    hear_packet: Index = EMPTY
    for sender_word in range(n_words_of(machines)):
        pending = machines.sets[sender_word].sending
        while pending:
            sender = sender_word * WORD_BITS + lowest_bit(pending)
            pending = without_lowest(pending)
            c = tuning_of(net, sender)
            listeners = net.user_params[sender].heard_by[w] & _tuned_to(net, tuning_sets, w, c)
            hear_activity |= listeners
            hear_packet |= listeners & full_if(net.channels[c].decoded == sender)

    if net.params.has_primary_users:  # a primary user is in range of all, and sounds like a packet
        for c in range(channel_count(net)):
            listeners = _tuned_to(net, tuning_sets, w, c) & full_if(rules.is_taken(net, c))
            hear_activity |= listeners
            hear_packet |= listeners
    return hear_activity, hear_packet


@inline
def _retune(net: NetworkRef, tuning_sets: TuningSets, user: Index, tuning: Index) -> None:
    w = user // WORD_BITS
    user_bit = ONE << (user % WORD_BITS)
    tuning_sets.tuned[w, tuning_of(net, user)] ^= user_bit
    tuning_sets.tuned[w, tuning] ^= user_bit
    net.tunings[user] = tuning


@inline
def _tuned_to(net: NetworkRef, tuning_sets: TuningSets, w: Index, tuning: Index) -> Index:
    return tuning_sets.tuned[w, tuning] if is_multichannel(net) else FULL
