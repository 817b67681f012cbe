"""A bound on the critical delay that follows from a protocol's tables alone, for any N.

If a lone critical user always transmits, every normal user observes only busy slots and failures
from then on. A slot can be lost only if some state that this leads to may transmit in it.
"""

import math

import numpy as np

from macmem_env.policies.automata.states import reachable
from macmem_env.policies.protocol import Protocol
from macmem_env.symbols import BUSY, COLLISION, FAILURE, Array

_MOST_STEPS = 1000


def delay_bound(protocol: Protocol) -> float:
    """No message loses more slots than this on the plain channel. Infinite if nothing is proved."""
    states = reachable(protocol)
    if (protocol.transmit[states, 1:] < 1).any():
        return math.inf
    losses = 0
    quiet = np.zeros(len(states), np.bool_)
    for _ in range(_MOST_STEPS):
        if protocol.transmit[states, 0].any():
            losses += 1
            quiet[:] = False
        elif not (states & ~quiet).any():  # only silent states, which lead to one another
            return float(losses)
        else:
            quiet |= states
        states, before = _while_jammed(protocol.transmit, protocol.successors, states), states
        if (states == before).all() and not quiet.any():
            break
    return math.inf


def bounded(protocol: Protocol, most: int) -> Protocol:
    """The protocol with critical users made to transmit, and normal users silenced in each state
    that they can be in after `most` slots of a critical message."""
    table = protocol.transmit.copy()
    successors = protocol.successors
    table[:, 1:] = 1
    # First the states of users who only listened: that alone puts most others out of reach.
    for chances in (np.zeros_like(table), table):
        states = np.ones(len(table), np.bool_)
        for _ in range(most):
            states = _while_jammed(chances, successors, states)
        while True:
            table[states, 0] = 0
            if not ((later := _while_jammed(table, successors, states)) & ~states).any():
                break
            states |= later
    return protocol.replace(transmit=table)


def _while_jammed(transmit: Array, successors: Array, states: Array) -> Array:
    after = np.zeros_like(states)
    after[successors[states & (transmit[:, 0] < 1), 0][:, [BUSY, COLLISION]]] = True
    after[successors[states & (transmit[:, 0] > 0), 0, FAILURE]] = True
    return after
