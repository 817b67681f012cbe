"""Several channels in the compiled simulator: who is tuned to which, and how senders hop."""

from typing import NamedTuple

import numpy as np

from macmem_env.channel import rules
from macmem_env.channel.state import FEW_CHANNELS, Net, n_bands, tuning_of
from macmem_env.runtime.jit import count_bits, first_of, inline
from macmem_env.runtime.records import Index, aligned
from macmem_env.simulation.dial import UNPLANNED, Dial
from macmem_env.simulation.program import NONE, ONE, WORD, Cast, Program, among
from macmem_env.symbols import Array


class Radios(NamedTuple):
    """Those of one network."""

    dial: Dial
    tuned: Array  # (words, channels): the users who are tuned to each
    astray: Array  # (words,): those who are not on their planned channel yet

    @classmethod
    def of(cls, program: Program, n_channels: int) -> "Radios":
        sets = np.zeros((len(program.words), n_channels), np.uint64)
        return cls(program.dial, aligned(sets), aligned(sets[:, 0]))


@inline
def gather(net: Net, radios: Radios) -> None:
    """Fill in the sets of users."""
    radios.tuned[:] = radios.astray[:] = 0
    for u in range(np.uint64(len(net.users))):
        radios.tuned[u // WORD, tuning_of(net, u)] |= ONE << u % WORD
        astray = radios.dial.plan[u] != UNPLANNED and radios.dial.plan[u] != net.tunings[u]
        radios.astray[u // WORD] |= np.uint64(astray) << u % WORD


@inline
def follow_tunings(net: Net, cast: Cast, radios: Radios) -> bool:
    """Let the protocols that read the tuning do so. Returns whether there are any."""
    by_tuning = radios.dial.by_tuning
    for u in range(len(net.users) if len(by_tuning) else 0):
        cast.states[u] = by_tuning[cast.states[u], tuning_of(net, u)]
    return len(by_tuning) > 0


@inline
def send_all(net: Net, cast: Cast, radios: Radios) -> None:
    """Put the packet of each user who is sending on its channel."""
    dial = radios.dial
    many = n_bands(net) > FEW_CHANNELS
    rules.clear_bands(net)
    for w in range(np.uint64(len(cast.extent))):
        sending = cast.words[w].sending
        left = sending if many or len(dial.ladders) else sending & radios.astray[w]
        while left:
            bit = first_of(left)
            left = left & (left - ONE)
            user = w * WORD + bit
            state = cast.states[w * WORD + bit]
            if radios.astray[w] >> bit & ONE:
                radios.astray[w] ^= ONE << bit
                _retune(net, radios, user, np.uint64(dial.plan[user]))
            elif len(dial.ladders) and cast.steps[state].hops:
                tuning = rules.hopped(net, tuning_of(net, user), dial.ladders[state])
                _retune(net, radios, user, tuning)
            if many:
                rules.send(net, user, tuning_of(net, user))
        for c in range(NONE if many else n_bands(net)):  # for so few, sets are quicker
            band = net.bands[c]
            own = sending & radios.tuned[w, c]
            band.senders += count_bits(own)
            # Within one word the first user is always noted, which needs no branch.
            band.decoded = w * WORD + first_of(own) if own or not w else np.uint64(band.decoded)


@inline
def _retune(net: Net, radios: Radios, user: Index, tuning: Index) -> None:
    radios.tuned[user // WORD, tuning_of(net, user)] ^= ONE << user % WORD
    radios.tuned[user // WORD, tuning] ^= ONE << user % WORD
    net.tunings[user] = tuning


@inline
def sounds(net: Net, radios: Radios, w: Index, plain: bool) -> tuple[Index, Index, Index]:
    """Those of a word whose channel is noisy, those whose channel is clear, and the winners."""
    noisy = clear = won = NONE
    for c in range(n_bands(net)):
        tuned = _tuned_to(net, radios, w, c)
        some, one = rules.sounds_of(net, c, plain)
        noisy |= tuned & -np.uint64(some)
        clear |= tuned & -np.uint64(one)
        won |= among(net.bands[c].winner, w)
    return noisy, clear, won


@inline
def within_earshot(net: Net, cast: Cast, radios: Radios, w: Index) -> tuple[Index, Index]:
    """Those of a word who can hear anyone on their channel, and those who can hear the one who is
    decoded there. All hear a primary user."""
    reached: Index = NONE
    clear: Index = NONE
    for other in range(np.uint64(len(cast.extent))):
        left = cast.words[other].sending
        while left:
            sender = other * WORD + first_of(left)
            left = left & (left - ONE)
            c = tuning_of(net, sender)
            near = net.traits[sender].heard_by[w] & _tuned_to(net, radios, w, c)
            reached |= near
            clear |= near & -np.uint64(net.bands[c].decoded == sender)
    for c in range(n_bands(net) if net.rule.occupied else NONE):
        tuned = _tuned_to(net, radios, w, c) & -np.uint64(rules.is_taken(net, c))
        reached = reached | tuned
        clear = clear | tuned
    return reached, clear


@inline
def _tuned_to(net: Net, radios: Radios, w: Index, tuning: Index) -> Index:
    return radios.tuned[w, tuning] if len(net.several) else ~NONE
