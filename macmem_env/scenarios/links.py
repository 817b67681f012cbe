"""The model of `Links-v0`. It uses nothing that a user's own model could not."""

from dataclasses import dataclass

import numpy as np

from macmem_env.scenarios.dynamics import Dynamics, State
from macmem_env.scenarios.graphs import MAX_GRAPH_USERS
from macmem_env.scenarios.slot import Slot
from macmem_env.symbols import Array

Positions = tuple[tuple[float, float], ...]


@dataclass(frozen=True)
class Links(Dynamics):
    """Each user sends to a receiver of its own, under path loss, Rayleigh fading and noise.

    A packet gets through if its SINR reaches the threshold. All users send with power 1. Without
    positions, the links have length 1 and stand side by side in a row.

    Attributes:
        spacing: The distance between two links of that row.
        senders: The (x, y) of each user, in place of the row.
        receivers: The (x, y) of each user's receiver.
        path_loss: The exponent a, by which the mean power at distance d is d^-a.
        noise: The power of the noise at a receiver.
        threshold: The least SINR of a packet that is decoded, as a ratio and not in decibels.
    """

    spacing: float = 1.0
    senders: Positions | None = None
    receivers: Positions | None = None
    path_loss: float = 4.0
    noise: float = 0.01
    threshold: float = 5.0

    most_packets = MAX_GRAPH_USERS  # with luck, all links succeed at once

    def __post_init__(self) -> None:
        for name in ("spacing", "path_loss", "threshold"):
            if not 0 < getattr(self, name) < np.inf:
                raise ValueError(f"{name} must be above 0, got {getattr(self, name)}")
        if not 0 <= self.noise < np.inf:
            raise ValueError(f"noise must be 0 or more, got {self.noise}")

        if self.senders is not None or self.receivers is not None:
            shape = np.shape(self.senders or ())
            if shape[1:] != (2,) or np.shape(self.receivers or ()) != shape:
                raise ValueError("senders and receivers must both have an (x, y) for each user")
            if not np.isfinite(self.mean_gains(shape[0])).all():
                raise ValueError("every sender must lie at some distance from every receiver")

    def mean_gains(self, n_users: int) -> Array:
        """(receivers, senders): the mean power with which each receiver gets each sender."""
        if self.senders is None:
            senders = np.outer(np.arange(n_users), (self.spacing, 0))
            receivers = senders + np.array([0, 1])
        else:
            senders = np.array(self.senders)
            receivers = np.array(self.receivers)

        distances = np.linalg.norm(receivers[:, None] - senders, axis=2)
        with np.errstate(divide="ignore"):
            return distances**-self.path_loss

    def conflict_graph(self, n_users: int) -> Array:
        """Two links conflict if, at mean power, one alone spoils the other's packets."""
        if self.senders is not None and len(self.senders) != n_users:
            raise ValueError(f"Links has {len(self.senders)} senders, but n_users is {n_users}")
        gains = self.mean_gains(n_users)
        is_spoiled = self.threshold * gains > gains.diagonal()[:, None]
        return is_spoiled | is_spoiled.T

    def deliver(self, state: State, slot: Slot, rng: np.random.Generator) -> Array:
        n_networks, n_users = slot.transmitting.shape
        fading = rng.standard_exponential((n_networks, n_users, n_users))
        on_my_channel = slot.channel[:, :, None] == slot.channel[:, None, :]
        powers = fading * self.mean_gains(n_users) * (on_my_channel & slot.transmitting[:, None, :])

        signal = powers.diagonal(axis1=1, axis2=2)
        interference = powers.sum(axis=2) - signal
        return slot.transmitting & (signal >= self.threshold * (interference + self.noise))
