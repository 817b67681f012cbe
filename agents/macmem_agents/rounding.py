"""Making near-certain choices certain, which bounds the delay and shrinks the chain."""

import numpy as np

from macmem_env import Protocol
from macmem_env.plugins import bounded


def rounded(protocol: Protocol, within: float, max_delay: int | None = None) -> Protocol:
    """With `max_delay`, whatever could delay a critical message longer is also made certain. The
    provenance records both."""
    table = protocol.transmit
    certain = np.minimum(table, 1 - table) < within
    result = protocol.replace(transmit=np.where(certain, table.round(), table))
    if max_delay:
        result = bounded(result, max_delay)
    change = np.abs(result.transmit - table)
    entries, forced = (int(np.count_nonzero(change > least)) for least in (0, within))
    record = {"within": within, "max_delay": max_delay, "entries": entries, "forced": forced}
    return result.replace(provenance=protocol.provenance | {"rounding": record})
