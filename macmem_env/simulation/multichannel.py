"""Several channels in the compiled simulator: who is tuned to which, and how senders hop."""

from typing import NamedTuple

import numpy as np

from macmem_env.channel import rules
from macmem_env.channel.state import NetworkRef, channel_count, tuning_of
from macmem_env.runtime.jit import inline, lowest_bit
from macmem_env.runtime.records import Index, aligned
from macmem_env.simulation.hop_tables import UNPLANNED, HopTables
from macmem_env.simulation.protocol_table import NONE, ONE, WORD, ProtocolTable, UserMachines, among
from macmem_env.symbols import Array


class TuningSets(NamedTuple):
    """Those of one network."""

    hop_tables: HopTables
    tuned: Array  # (words, channels): the users who are tuned to each
    astray: Array  # (words,): those who are not on their planned channel yet

    @classmethod
    def of(cls, program: ProtocolTable, n_channels: int) -> "TuningSets":
        sets = np.zeros((len(program.words), n_channels), np.uint64)
        return cls(program.hop_tables, aligned(sets), aligned(sets[:, 0]))


@inline
def gather(net: NetworkRef, radios: TuningSets) -> None:
    """Fill in the sets of users."""
    radios.tuned[:] = radios.astray[:] = 0
    for u in range(np.uint64(len(net.users))):
        radios.tuned[u // WORD, tuning_of(net, u)] |= ONE << u % WORD
        astray = (
            radios.hop_tables.plan[u] != UNPLANNED and radios.hop_tables.plan[u] != net.tunings[u]
        )
        radios.astray[u // WORD] |= np.uint64(astray) << u % WORD


@inline
def follow_tunings(net: NetworkRef, machines: UserMachines, radios: TuningSets) -> bool:
    """Let the protocols that read the tuning do so. Returns whether there are any."""
    by_tuning = radios.hop_tables.by_tuning
    for u in range(len(net.users) if len(by_tuning) else 0):
        machines.states[u] = by_tuning[machines.states[u], tuning_of(net, u)]
    return len(by_tuning) > 0


@inline
def send_all(net: NetworkRef, machines: UserMachines, radios: TuningSets) -> None:
    """Put the packet of each user who is sending on its channel."""
    hop_tables = radios.hop_tables
    rules.clear_channels(net)
    for w in range(np.uint64(len(machines.extent))):
        left = machines.words[w].sending
        while left:
            bit = lowest_bit(left)
            left = left & (left - ONE)
            user = w * WORD + bit
            state = machines.states[w * WORD + bit]
            if radios.astray[w] >> bit & ONE:
                radios.astray[w] ^= ONE << bit
                _retune(net, radios, user, np.uint64(hop_tables.plan[user]))
            elif len(hop_tables.hop_cdfs) and machines.steps[state].hops:
                tuning = rules.tuning_after_hop(
                    net, tuning_of(net, user), hop_tables.hop_cdfs[state]
                )
                _retune(net, radios, user, tuning)
            rules.send(net, user, tuning_of(net, user))


@inline
def _retune(net: NetworkRef, radios: TuningSets, user: Index, tuning: Index) -> None:
    radios.tuned[user // WORD, tuning_of(net, user)] ^= ONE << user % WORD
    radios.tuned[user // WORD, tuning] ^= ONE << user % WORD
    net.tunings[user] = tuning


@inline
def sounds(
    net: NetworkRef, radios: TuningSets, w: Index, plain: bool
) -> tuple[Index, Index, Index]:
    """Those of a word whose channel is noisy, those whose channel is clear, and the winners."""
    noisy = clear = won = NONE
    for c in range(channel_count(net)):
        tuned = _tuned_to(net, radios, w, c)
        some, one = rules.channel_activity(net, c, plain)
        noisy |= tuned & -np.uint64(some)
        clear |= tuned & -np.uint64(one)
        won |= among(net.channels[c].winner, w)
    return noisy, clear, won


@inline
def within_earshot(
    net: NetworkRef, machines: UserMachines, radios: TuningSets, w: Index
) -> tuple[Index, Index]:
    """Those of a word who can hear anyone on their channel, and those who can hear the one who is
    decoded there. All hear a primary user."""
    reached: Index = NONE
    clear: Index = NONE
    for other in range(np.uint64(len(machines.extent))):
        left = machines.words[other].sending
        while left:
            sender = other * WORD + lowest_bit(left)
            left = left & (left - ONE)
            c = tuning_of(net, sender)
            near = net.user_params[sender].heard_by[w] & _tuned_to(net, radios, w, c)
            reached |= near
            clear |= near & -np.uint64(net.channels[c].decoded == sender)
    for c in range(channel_count(net) if net.params.occupied else NONE):
        tuned = _tuned_to(net, radios, w, c) & -np.uint64(rules.is_taken(net, c))
        reached = reached | tuned
        clear = clear | tuned
    return reached, clear


@inline
def _tuned_to(net: NetworkRef, radios: TuningSets, w: Index, tuning: Index) -> Index:
    return radios.tuned[w, tuning] if len(net.static_channels) else ~NONE
