"""A bound on the critical delay that follows from a protocol's tables alone, for any N.

If a lone critical user always transmits, every normal user observes only busy slots and failures
from then on. A slot can be lost only if some state that this leads to may transmit in it.

A set of states is a boolean array of shape (states,).
"""

import math

import numpy as np

from macmem_env.policies.automata.states import reachable
from macmem_env.policies.protocol import Protocol
from macmem_env.symbols import BUSY, COLLISION, FAILURE, Array

_MAX_SLOTS = 1000  # of a critical message, after which the search for a bound gives up


def delay_bound(protocol: Protocol) -> float:
    """No message loses more slots than this on the plain channel. Infinite if nothing is proved."""
    states = reachable(protocol)  # in which a normal user may be, slot by slot of a message
    if (protocol.transmit[states, 1:] < 1).any():
        return math.inf

    lost_slots = 0
    silent_states = np.zeros(len(states), np.bool_)  # those met since the last lost slot
    for _ in range(_MAX_SLOTS):
        if protocol.transmit[states, 0].any():
            lost_slots += 1
            silent_states[:] = False
        elif _is_subset(states, silent_states):  # they lead only to one another
            return float(lost_slots)
        else:
            silent_states |= states

        next_states = _after_critical_slot(protocol.transmit, protocol.successors, states)
        if (next_states == states).all() and not silent_states.any():
            break  # every further slot may be lost too
        states = next_states
    return math.inf


def bounded(protocol: Protocol, max_delay: int) -> Protocol:
    """The protocol with critical users made to transmit, and normal users silenced in each state
    that they can be in after `max_delay` slots of a critical message."""
    transmit = protocol.transmit.copy()
    transmit[:, 1:] = 1

    # Users who only listened come first: silencing them puts most other states out of reach.
    only_listening = np.zeros_like(transmit)
    for behaviour in (only_listening, transmit):
        states = np.ones(len(transmit), np.bool_)
        for _ in range(max_delay):
            states = _after_critical_slot(behaviour, protocol.successors, states)
        _silence_from(states, transmit, protocol.successors)
    return protocol.replace(transmit=transmit)


def _silence_from(states: Array, transmit: Array, successors: Array) -> None:
    """Change `transmit`, so that normal users in these states wait until the message ends."""
    while True:
        transmit[states, 0] = 0
        next_states = _after_critical_slot(transmit, successors, states)
        if _is_subset(next_states, states):
            return
        states = states | next_states


def _after_critical_slot(transmit: Array, successors: Array, states: Array) -> Array:
    """Where normal users in these states can be after a slot in which a critical user transmits."""
    may_wait = states & (transmit[:, 0] < 1)
    may_transmit = states & (transmit[:, 0] > 0)

    next_states = np.zeros_like(states)
    next_states[successors[may_wait, 0, BUSY]] = True
    next_states[successors[may_wait, 0, COLLISION]] = True
    next_states[successors[may_transmit, 0, FAILURE]] = True
    return next_states


def _is_subset(states: Array, others: Array) -> bool:
    return not (states & ~others).any()
