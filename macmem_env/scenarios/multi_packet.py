"""The model of `MultiPacket-v0`. It uses nothing that a user's own model could not."""

from dataclasses import dataclass

import numpy as np

from macmem_env.scenarios.dynamics import Dynamics, State
from macmem_env.scenarios.slot import Slot
from macmem_env.symbols import Array


@dataclass(frozen=True)
class MultiPacket(Dynamics):
    """A receiver that decodes all packets on a channel if they are few enough.

    Attributes:
        most_packets: How many it can decode at once. Of more, only one that is captured survives.
    """

    most_packets: int = 2

    def deliver(self, state: State, slot: Slot, rng: np.random.Generator) -> Array:
        delivered = slot.delivered
        for channel in range(1, slot.channel.max() + 1):
            senders = slot.transmitting & (slot.channel == channel)
            are_few = senders.sum(axis=1, keepdims=True) <= self.most_packets
            delivered = delivered | (senders & are_few)
        return delivered
