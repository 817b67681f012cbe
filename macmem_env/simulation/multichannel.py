"""Channels in the compiled simulator: who is tuned where, how senders hop, and who hears what."""

from typing import NamedTuple

import numpy as np

from macmem_env.channel import rules
from macmem_env.channel.bit_sets import (
    EMPTY,
    FULL,
    ONE,
    WORD_BITS,
    without_lowest,
)
from macmem_env.channel.hearing import listeners_on
from macmem_env.channel.state import SENDERS, NetworkRef, channel_count, is_multichannel, tuning_of
from macmem_env.channel.winners import winners_on
from macmem_env.runtime.jit import inline, lowest_bit
from macmem_env.runtime.records import Index, aligned
from macmem_env.simulation.hop_tables import UNPLANNED, HopTables
from macmem_env.simulation.protocol_table import ProtocolTable, UserMachines, n_words_of
from macmem_env.symbols import Array


class TuningSets(NamedTuple):
    """The tunings of one network's users, as sets. With a single channel they are not used."""

    hop_tables: HopTables
    tuned: Array  # (words, channels): the users who are tuned to each channel

    @classmethod
    def empty(cls, table: ProtocolTable, n_channels: int) -> "TuningSets":
        return cls(
            hop_tables=table.hop_tables,
            tuned=aligned(np.zeros((table.n_words, n_channels), np.uint64)),
        )


@inline
def fill_tuning_sets(net: NetworkRef, tuning_sets: TuningSets) -> None:
    tuning_sets.tuned[:] = 0
    for u in range(np.uint64(len(net.users))):
        tuning_sets.tuned[u // WORD_BITS, tuning_of(net, u)] |= ONE << (u % WORD_BITS)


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
    rules.clear_channels(net)
    for w in range(n_words_of(machines)):
        pending = machines.sets[w].sending
        while pending:
            user = w * WORD_BITS + lowest_bit(pending)
            pending = without_lowest(pending)
            _choose_channel(net, machines, tuning_sets, user)
            rules.send(net, user, tuning_of(net, user))


@inline
def _choose_channel(
    net: NetworkRef, machines: UserMachines, tuning_sets: TuningSets, user: Index
) -> None:
    hop_tables = tuning_sets.hop_tables
    planned = hop_tables.planned_tunings[user]
    state = machines.states[user]

    if planned != UNPLANNED:
        if planned != net.tunings[user]:
            _retune(net, tuning_sets, user, np.uint64(planned))
    elif machines.rows[state].hops:
        tuning = rules.tuning_after_hop(net, tuning_of(net, user), hop_tables.hop_cdfs[state])
        _retune(net, tuning_sets, user, tuning)


@inline
def who_hears(net: NetworkRef, tuning_sets: TuningSets, w: Index) -> tuple[Index, Index, Index]:
    """The three sets that `advance_users` takes for word `w`."""
    hear_activity: Index = EMPTY
    hear_packet: Index = EMPTY
    winners: Index = EMPTY
    for c in range(channel_count(net)):
        tuned = _tuned_to(net, tuning_sets, w, c)
        in_range_of_activity, in_range_of_packet = listeners_on(net, c, w)
        hear_activity |= tuned & in_range_of_activity
        hear_packet |= tuned & in_range_of_packet
        winners |= winners_on(net, c, w)
    return hear_activity, hear_packet, winners


@inline
def mark_senders(net: NetworkRef, machines: UserMachines, tuning_sets: TuningSets) -> None:
    for w in range(n_words_of(machines)):
        for c in range(channel_count(net)):
            tuned = _tuned_to(net, tuning_sets, w, c)
            net.user_sets[c, SENDERS, w] = machines.sets[w].sending & tuned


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
