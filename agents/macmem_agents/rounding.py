"""Making near-certain choices certain, which bounds the delay and shrinks the Markov chain."""

import numpy as np

from macmem_env.policies.bound import bounded
from macmem_env.policies.protocol import Protocol
from macmem_env.symbols import BUSY, COLLISION, IDLE, Array

_NORMAL = 0  # the traffic type, as an index into a protocol's tables


def rounded(protocol: Protocol, within: float, max_delay: int | None = None) -> Protocol:
    """Round the probabilities that are `within` that distance of 0 or 1.

    With `max_delay`, every choice that could delay a critical message longer is also made certain.
    The provenance records how many `entries` changed, and how many of them the bound `forced`.
    """
    transmit = protocol.transmit
    near_certain = np.minimum(transmit, 1 - transmit) < within
    result = protocol.replace(transmit=np.where(near_certain, transmit.round(), transmit))
    if protocol.hops is not None:
        result = result.replace(hops=_rounded_hops(protocol.hops, within))
    if max_delay:
        result = bounded(result, max_delay)

    change = np.abs(result.transmit - transmit)
    record = {
        "within": within,
        "max_delay": max_delay,
        "entries": int(np.count_nonzero(change > 0)),
        "forced": int(np.count_nonzero(change > within)),
    }
    return result.replace(provenance=protocol.provenance | {"rounding": record})


def _rounded_hops(hops: Array, within: float) -> Array:
    """Round the choice whether to leave the tuned channel. `hops` is (states, types, channels)."""
    stay = hops[..., :1]
    leave = hops[..., 1:]
    rounded_stay = np.where(stay >= within, stay, 0)
    rounded_leave = np.where(1 - stay >= within, leave, 0)
    weights = np.concatenate([rounded_stay, rounded_leave], axis=2)
    return weights / weights.sum(axis=2, keepdims=True)


def revived(protocol: Protocol, probability: float) -> Protocol:
    """Let a user who would be silent for good transmit with `probability` after an idle slot.

    Rounding can do that to a user who has missed its turn. The provenance records how many states
    were changed.
    """
    to_revive = _dead_states(protocol)
    after_other_feedback = np.delete(protocol.successors, IDLE, axis=2)
    to_revive[after_other_feedback] = False
    if not to_revive.any():
        return protocol

    transmit = protocol.transmit.copy()
    transmit[to_revive, _NORMAL] = probability
    record = protocol.provenance.get("rounding", {}) | {"revived": int(to_revive.sum())}
    return protocol.replace(
        transmit=transmit, provenance=protocol.provenance | {"rounding": record}
    )


def _dead_states(protocol: Protocol) -> Array:
    """Whether a normal user never transmits again from each state: (states,) of bool."""
    after_waiting = protocol.successors[:, _NORMAL][:, [IDLE, BUSY, COLLISION]]
    dead = protocol.transmit[:, _NORMAL] == 0
    while True:
        still_dead = dead & dead[after_waiting].all(axis=1)
        if np.array_equal(still_dead, dead):
            return dead
        dead = still_dead
