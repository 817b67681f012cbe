"""`Slot`: what a user's own model is told of the current slot."""

from dataclasses import dataclass, field

import numpy as np

from macmem_env.symbols import Array


def _one_for_all() -> Array:
    return np.ones((1, 1), np.int64)


@dataclass(frozen=True)
class Slot:
    """The current slot, as a `Dynamics` or a custom function sees it.

    Every array has the shape (networks, users). What the slot has not yet decided is 0 or false.

    Attributes:
        transmitting: Who transmits. For `Dynamics.transmit`, it is who wants to and has a packet.
        critical: Whose traffic is critical.
        delivered: Who succeeded. For `Dynamics.deliver`, it is who would get through by the
            built-in rule: a lone sender, or the survivor under `capture`.
        heard: Each user's feedback. Where that is about to be replaced, it is the built-in one.
        wait: Normal slots since the user's last success, before this one.
        time: Slots since the episode began, before this one.
        level: 0 for normal traffic, and otherwise its level of priority.
        channel: The channel, from 1, on which the user transmits or listens.
        taken: Whether a primary user has that channel.
        queue: The normal packets in the user's queue, before this slot. Without `arrival_rate`,
            each user always has one fresh packet.
        age: The slots that the oldest of them has waited, this one included, or 0 without any.
        mode: How the user transmits, from 1 to the model's `modes`, or 0 if it does not.

    Example:
        A reward that charges for each transmission:

        >>> import gymnasium, macmem
        >>> def energy_reward(slot, rng):
        ...     return slot.delivered - 0.25 * slot.transmitting
        >>> env = gymnasium.make("MacMem/Channel-v0", n_users=2, reward=energy_reward)
        >>> _ = env.reset(seed=0)
        >>> env.step([1, 0])[-1]["rewards"].tolist()
        [0.75, 0.0]
    """

    transmitting: Array
    critical: Array
    delivered: Array
    heard: Array
    wait: Array
    time: Array
    level: Array
    channel: Array
    taken: Array
    queue: Array = field(default_factory=_one_for_all)
    age: Array = field(default_factory=_one_for_all)
    mode: Array = field(default_factory=_one_for_all)
