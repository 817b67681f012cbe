"""Whose packets get through where a channel can carry several at once.

These rules take the place of those of one receiver, which are in `order.py`. They work on each
channel's sets of users (see `bit_sets`).
"""

import numpy as np

from macmem_env.channel import rules
from macmem_env.channel.bit_sets import EMPTY, ONE, WORD_BITS, bit_if, without_lowest
from macmem_env.channel.hearing import find_neighbours
from macmem_env.channel.rng import RNG_STEP, draw_at, happens
from macmem_env.channel.state import (
    CONFLICTS,
    DECODED,
    NOBODY,
    SENDERS,
    SPOILED,
    WINNERS,
    NetworkRef,
    channel_count,
    is_plain,
    word_count,
)
from macmem_env.runtime.jit import inline, lowest_bit
from macmem_env.runtime.records import Index
from macmem_env.symbols import Array


@inline
def decode(net: NetworkRef) -> None:
    """A packet gets through if no neighbour sends on its channel, or else by capture."""
    for c in range(channel_count(net)):
        sets = net.user_sets[c]
        find_neighbours(net, CONFLICTS, sets[SENDERS], sets[SPOILED])
        for w in range(word_count(net)):
            sets[DECODED, w] = sets[SENDERS, w] & ~sets[SPOILED, w]
        if not is_plain(net) and net.params.capture > 0:
            _capture(net, sets)


@inline
def _capture(net: NetworkRef, sets: Array) -> None:
    """Each packet has a random strength. One that is stronger than all that it collides with
    survives with the probability `capture`, as does one packet at one receiver."""
    before_strengths = net.state.rng_state
    net.state.rng_state += np.uint64(len(net.users)) * RNG_STEP

    for w in range(word_count(net)):
        pending = sets[SENDERS, w] & sets[SPOILED, w]
        while pending:
            bit = lowest_bit(pending)
            pending = without_lowest(pending)
            is_strongest = _is_strongest(net, sets[SENDERS], w * WORD_BITS + bit, before_strengths)
            if is_strongest and happens(net.state, net.params.capture):
                sets[DECODED, w] |= ONE << bit


@inline
def _is_strongest(net: NetworkRef, senders: Array, user: Index, rng_state: np.uint64) -> bool:
    """The strengths of the users' packets are the N draws that follow `rng_state`."""
    strength = draw_at(rng_state + (user + ONE) * RNG_STEP)
    reach = net.user_params[user]
    for w in range(np.uint64(reach.first_word), np.uint64(reach.stop_word)):
        pending = senders[w] & net.graphs[CONFLICTS, user, w]
        while pending:
            rival = w * WORD_BITS + lowest_bit(pending)
            pending = without_lowest(pending)
            if draw_at(rng_state + (rival + ONE) * RNG_STEP) >= strength:
                return False
    return True


@inline
def acknowledge(net: NetworkRef) -> None:
    """Find the winners: the users whose packets are decoded and acknowledged."""
    for c in range(channel_count(net)):
        sets = net.user_sets[c]
        for w in range(word_count(net)):
            if is_plain(net):
                sets[WINNERS, w] = sets[DECODED, w]
            else:
                if rules.is_taken(net, c):
                    sets[DECODED, w] = EMPTY
                sets[DECODED, w] = _survivors(net, sets[DECODED, w], net.params.packet_loss)
                sets[WINNERS, w] = _survivors(net, sets[DECODED, w], net.params.ack_loss)

        net.channels[c].decoded = _first_user(net, sets[DECODED])
        net.channels[c].winner = _first_user(net, sets[WINNERS])


@inline
def _survivors(net: NetworkRef, users: Index, loss: float) -> Index:
    """What is left of one word of users, if each is lost with this probability."""
    pending = users if loss > 0 else EMPTY
    while pending:
        users ^= bit_if(happens(net.state, loss), lowest_bit(pending))
        pending = without_lowest(pending)
    return users


@inline
def _first_user(net: NetworkRef, users: Array) -> int:
    """The user of a set with the lowest number, or NOBODY."""
    first = NOBODY
    for w in range(word_count(net)):
        is_first = (first == NOBODY) & (users[w] != EMPTY)
        lowest = np.int64(w * WORD_BITS + lowest_bit(users[w]))
        first += is_first * (lowest - NOBODY)  # with no branch
    return first
