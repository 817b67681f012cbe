"""Whose packets get through where a channel can carry several at once.

These rules take the place of those of one receiver, which are in `order.py`. They work on each
channel's sets of users (see `bit_sets`), and end with the list of the slot's winners.
"""

import numpy as np

from macmem_env.channel import rules
from macmem_env.channel.bit_sets import EMPTY, ONE, WORD_BITS, without_lowest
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
    word_count,
)
from macmem_env.runtime.jit import inline, lowest_bit
from macmem_env.runtime.records import Index
from macmem_env.symbols import Array


@inline
def decode(net: NetworkRef, plain: bool) -> bool:
    """A packet gets through if no neighbour sends on its channel, or else by capture.

    As its counterpart in `order.py`, it returns whether a captured sender is still to be found.
    """
    for c in range(channel_count(net)):
        sets = net.user_sets[c]
        find_neighbours(net, CONFLICTS, sets[SENDERS], sets[SPOILED])
        for w in range(word_count(net)):
            sets[DECODED, w] = sets[SENDERS, w] & ~sets[SPOILED, w]
        if not plain and net.params.capture > 0:
            _capture(net, sets)
    return False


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
def acknowledge(net: NetworkRef, plain: bool) -> None:
    """Lose each packet and each ACK by itself, and list the users who are left as the winners."""
    n_winners = np.uint64(0)
    for c in range(channel_count(net)):
        sets = net.user_sets[c]
        first_of_channel = n_winners
        any_decoded = NOBODY

        for w in range(word_count(net)):
            decoded = EMPTY if not plain and rules.is_taken(net, c) else sets[DECODED, w]
            winners = EMPTY
            pending = decoded
            while pending:
                bit = lowest_bit(pending)
                pending = without_lowest(pending)
                if not plain and rules.is_lost(net):
                    decoded ^= ONE << bit
                    continue

                any_decoded = np.int64(w * WORD_BITS + bit)
                if plain or rules.acknowledged(net, any_decoded) != NOBODY:
                    winners |= ONE << bit
                    net.winners[n_winners].user = any_decoded
                    n_winners += ONE
            sets[DECODED, w] = decoded
            sets[WINNERS, w] = winners

        channel = net.channels[c]
        channel.decoded = any_decoded
        has_winner = n_winners > first_of_channel
        channel.winner = net.winners[first_of_channel].user if has_winner else NOBODY
    net.state.n_winners = int(n_winners)
