"""Two power levels and successive cancellation, and a policy that chooses between the levels."""

from dataclasses import dataclass

import numpy as np

import macmem
from macmem import Slot

State = dict[str, np.ndarray]
TRANSMIT_AFTER = np.array([0.105, 0, 0.9, 0.48])  # an idle slot, a busy one, success and failure


@dataclass(frozen=True)
class Cancellation(macmem.Dynamics):
    """The receiver decodes the strongest packet, subtracts it, and goes on until one fails."""

    powers: tuple[float, ...] = (2, 6)  # of each mode at the receiver, where the noise is 1
    threshold: float = 2  # the least SINR

    metrics = {"energy_per_packet": macmem.Ratio("energy", "packets", better="lower")}

    @property
    def modes(self) -> int:
        return len(self.powers)

    @property
    def most_packets(self) -> int:
        return len(self.powers)  # with a threshold of 1 or more, equal powers spoil each other

    def received(self, slot: Slot) -> np.ndarray:
        return np.array([0, *self.powers])[slot.mode]

    def deliver(self, state: State, slot: Slot, rng: np.random.Generator) -> np.ndarray:
        powers = self.received(slot)
        strongest_first = np.argsort(-powers, axis=1)
        signals = np.take_along_axis(powers, strongest_first, axis=1)
        weaker = signals.sum(axis=1, keepdims=True) - signals.cumsum(axis=1)
        decoded = np.logical_and.accumulate(signals >= self.threshold * (weaker + 1), axis=1)
        return np.take_along_axis(decoded, strongest_first.argsort(axis=1), axis=1)

    def advance(self, state: State, slot: Slot, rng: np.random.Generator) -> State:
        return {"energy": self.received(slot), "packets": slot.delivered}


def loud_if_critical(observations: np.ndarray) -> np.ndarray:
    """The paper's `adaptive` at the low power. A critical user speaks over it at the high one.

    Each row has the probabilities of waiting, of mode 1 and of mode 2.
    """
    is_critical = observations[:, :1] > 0
    low = TRANSMIT_AFTER[observations[:, 1]]
    return np.where(is_critical, [0, 0, 1], np.column_stack([1 - low, low, np.zeros_like(low)]))


POWER = macmem.register_variant("PowerLevels-v0", dynamics=Cancellation())

if __name__ == "__main__":
    macmem.check_variant(POWER)
    # The baselines only say whether to transmit, and so pick a level at random.
    policies = (loud_if_critical, "enhanced", "adaptive", "aloha")
    print(macmem.compare(policies, POWER, baselines=False, verdict=False, aim="d_crit"))
