"""Making near-certain choices certain, which bounds the delay and shrinks the chain."""

import numpy as np

from macmem_env.policies.bound import bounded
from macmem_env.policies.protocol import Protocol
from macmem_env.symbols import BUSY, COLLISION, IDLE, Array


def rounded(protocol: Protocol, within: float, max_delay: int | None = None) -> Protocol:
    """With `max_delay`, whatever could delay a critical message longer is also made certain. The
    provenance records both."""
    table = protocol.transmit
    certain = np.minimum(table, 1 - table) < within
    result = protocol.replace(transmit=np.where(certain, table.round(), table))
    if protocol.hops is not None:
        result = result.replace(hops=_rounded_hops(protocol.hops, within))
    if max_delay:
        result = bounded(result, max_delay)
    change = np.abs(result.transmit - table)
    entries, forced = (int(np.count_nonzero(change > least)) for least in (0, within))
    record = {"within": within, "max_delay": max_delay, "entries": entries, "forced": forced}
    return result.replace(provenance=protocol.provenance | {"rounding": record})


def _rounded_hops(hops: Array, within: float) -> Array:
    """Whether to leave the tuned channel is the choice that becomes certain."""
    stays = hops[..., :1]
    kept = np.concatenate(
        [stays * (stays >= within), hops[..., 1:] * (1 - stays >= within)], axis=2
    )
    return kept / kept.sum(axis=2, keepdims=True)


def revived(protocol: Protocol, chance: float) -> Protocol:
    """Rounding can leave a user who missed its turn silent for good. In such states, it now sends
    with `chance` after an idle slot. The provenance records how many there were."""
    dead = protocol.transmit[:, 0] == 0
    after = protocol.successors[:, 0]
    while (dead != (still := dead & dead[after[:, [IDLE, BUSY, COLLISION]]].all(axis=1))).any():
        dead = still
    dead[np.delete(protocol.successors, IDLE, axis=2)] = False  # it may not follow an idle slot
    if not dead.any():
        return protocol
    table = protocol.transmit.copy()
    table[dead, 0] = chance
    record = protocol.provenance.get("rounding", {}) | {"revived": int(dead.sum())}
    return protocol.replace(transmit=table, provenance=protocol.provenance | {"rounding": record})
