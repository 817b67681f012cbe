"""Random numbers inside kernels. Each network has its own SplitMix64 generator.

Its state only counts up by `RNG_STEP`, and a draw is a hash of the state. So a network's draws do
not depend on other networks or on threads, and a loop can keep the state in a register.
"""

import numpy as np

from macmem_env.channel.state import NetworkState
from macmem_env.runtime.jit import inline

RNG_STEP = np.uint64(0x9E3779B97F4A7C15)
DRAW_RANGE = 2.0**53  # a draw is a whole number below this


@inline
def draw_at(rng_state: np.uint64) -> np.int64:
    """The draw that belongs to a state of the generator."""
    bits = (rng_state ^ (rng_state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    bits = bits ^ (bits >> np.uint64(31))
    return np.int64(bits >> np.uint64(11))


@inline
def uniform(network: NetworkState) -> float:
    """The network's next random number in [0, 1)."""
    network.rng_state += RNG_STEP
    return float(draw_at(network.rng_state)) * (1 / DRAW_RANGE)


@inline
def happens(network: NetworkState, probability: float) -> bool:
    """A Bernoulli trial. One of probability 0 takes no draw."""
    return probability > 0 and uniform(network) < probability


@inline
def skip_if_none_happens(network: NetworkState, probability: float, n_trials: int) -> bool:
    """Look ahead at some Bernoulli trials, which is quicker than making them one by one.

    If all would fail, use up their draws and return True. Otherwise leave the generator as it is.
    """
    rng_state = network.rng_state
    lowest_draw = int(DRAW_RANGE)
    for _ in range(n_trials):
        rng_state += RNG_STEP
        lowest_draw = min(lowest_draw, int(draw_at(rng_state)))
    none_happens = lowest_draw >= probability * DRAW_RANGE
    if none_happens:
        network.rng_state = rng_state
    return none_happens
