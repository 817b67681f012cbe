"""How users pick among several channels.

A *hop* counts channels on from the tuned one, and the first channel follows the last. A table of
hops has the probabilities of 0, 1, 2 and so on along its last axis. K is the number of channels.
"""

import math

import numpy as np

from macmem_env.symbols import Array


def fold_hops(hops: Array, n_channels: int) -> Array:
    """Hops of any width as (..., K): those that end on the same channel are added up."""
    *batch, width = hops.shape
    laps = math.ceil(width / n_channels)
    padded = np.zeros((*batch, laps * n_channels))
    padded[..., :width] = hops
    return padded.reshape(*batch, laps, n_channels).sum(axis=-2)


def hops_to_any_other(leaving: Array, n_channels: int) -> Array:
    """The (..., K) hops of users who go to another channel at random, with the probabilities
    `leaving`."""
    hops = np.repeat(leaving[..., None] / (n_channels - 1), n_channels, axis=-1)
    hops[..., 0] = 1 - leaving
    return hops


def hop_cdfs_of(hops: Array) -> Array:
    """Cumulative probabilities, padded with ones to a power of two, as `tuning_after_hop` takes
    them. They reach exactly 1, so rounding cannot lead past the last hop that is possible."""
    *batch, width = hops.shape
    padded_width = 2 ** (width - 1).bit_length()
    cumulative = hops.cumsum(axis=-1)

    hop_cdfs = np.ones((*batch, padded_width))
    hop_cdfs[..., :width] = cumulative / cumulative[..., -1:]
    return hop_cdfs


def hops_to_actions(transmit: Array, hops: Array, tunings: Array) -> Array:
    """The (..., K + 1) probabilities of waiting and of transmitting on each channel.

    Args:
        transmit: The users' transmit probabilities, (...).
        hops: Their hops, (..., K), or (K,) if all have the same.
        tunings: Their tunings, (...).
    """
    n_channels = hops.shape[-1]
    hop_to_channel = (np.arange(n_channels) - tunings[..., None].astype(np.intp)) % n_channels
    hops = np.broadcast_to(np.minimum(hops, 1), hop_to_channel.shape)
    channel_shares = np.take_along_axis(hops, hop_to_channel, axis=-1)

    transmit = transmit[..., None]
    return np.concatenate([1 - transmit, transmit * channel_shares], axis=-1)


def actions_to_hops(probabilities: Array, tunings: Array) -> tuple[Array, Array]:
    """The transmit probabilities (...) and hops (..., K) behind (..., K + 1) probabilities of
    actions. A user who never transmits stays on its channel."""
    n_channels = probabilities.shape[-1] - 1
    channel_of_hop = (np.arange(n_channels) + tunings[..., None].astype(np.intp)) % n_channels
    hops = np.take_along_axis(probabilities[..., 1:], channel_of_hop, axis=-1).astype(np.float64)

    sending = hops.sum(axis=-1)
    waiting = probabilities[..., 0]
    hops[sending == 0, 0] = 1
    return sending / (sending + waiting), hops / hops.sum(axis=-1, keepdims=True)
