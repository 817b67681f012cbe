"""Define a two-state fading channel, register it, train on it and benchmark it."""

import numpy as np

from macmem import Slot, check_variant, compare, register_variant, train


class Fading:
    """Each link is good or faded. A faded link delivers nothing."""

    def reset(self, restarting: np.ndarray, rng: np.random.Generator) -> None:
        self.faded: np.ndarray = ~restarting & getattr(self, "faded", False)

    def __call__(self, slot: Slot, rng: np.random.Generator) -> np.ndarray:
        self.faded ^= rng.random(self.faded.shape) < np.where(self.faded, 0.2, 0.01)
        alone = slot.transmitting.sum(axis=1, keepdims=True) == 1
        return slot.transmitting & alone & ~self.faded


FADING = register_variant("Fading-v0", n_users=3, channel=Fading)

if __name__ == "__main__":
    check_variant(FADING)
    result = train(FADING, steps=1_000_000)
    print(compare([result.policy, "adaptive"], FADING, baselines=False))
