"""How users pick among several channels.

A *hop* counts channels on from the tuned one, and the first channel follows the last. A table of
hops has the chances of 0, 1, 2 and so on along its last axis.
"""

import numpy as np

from macmem_env.symbols import Array


def folded(hops: Array, n_channels: int) -> Array:
    """The same hops on so many channels, with a column for each."""
    padded = np.zeros((*hops.shape[:-1], -(-hops.shape[-1] // n_channels) * n_channels))
    padded[..., : hops.shape[-1]] = hops
    return padded.reshape(*hops.shape[:-1], -1, n_channels).sum(axis=-2)


def to_any_other(chances: Array, n_channels: int) -> Array:
    """The hops of users who leave with these chances, each for another channel at random."""
    hops = np.repeat(chances[..., None] / (n_channels - 1), n_channels, axis=-1)
    hops[..., 0] = 1 - chances
    return hops


def hop_cdfs_of(hops: Array) -> Array:
    """As `rules.tuning_after_hop` takes them. No rounding can lead past the last hop that has a chance."""
    hop_cdfs = np.ones((*hops.shape[:-1], 1 << (hops.shape[-1] - 1).bit_length()))
    sums = hops.cumsum(axis=-1)
    hop_cdfs[..., : hops.shape[-1]] = sums / sums[..., -1:]
    return hop_cdfs


def by_action(transmit: Array, hops: Array, tunings: Array) -> Array:
    """The K + 1 probabilities of users with these tunings, from their folded hops."""
    n_channels = hops.shape[-1]
    steps = (np.arange(n_channels) - tunings[..., None].astype(np.intp)) % n_channels
    channels = np.take_along_axis(np.broadcast_to(np.minimum(hops, 1), steps.shape), steps, axis=-1)
    return np.concatenate([1 - transmit[..., None], transmit[..., None] * channels], axis=-1)


def by_hop(chances: Array, tunings: Array) -> tuple[Array, Array]:
    """The reverse: transmit probabilities and hops. A user who never transmits stays."""
    n_channels = chances.shape[-1] - 1
    channels = (np.arange(n_channels) + tunings[..., None].astype(np.intp)) % n_channels
    hops = np.take_along_axis(chances[..., 1:], channels, axis=-1).astype(np.float64)
    sending = hops.sum(axis=-1)
    hops[sending == 0, 0] = 1
    return sending / (sending + chances[..., 0]), hops / hops.sum(axis=-1, keepdims=True)
