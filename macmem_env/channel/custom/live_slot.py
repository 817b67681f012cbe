"""The `Slot` that the engine hands to users' code."""

from dataclasses import fields
from functools import cached_property
from typing import Any, Self

import numpy as np

from macmem_env.channel import order
from macmem_env.channel.buffers import SlotBuffers
from macmem_env.channel.custom.kernels import mark_users
from macmem_env.channel.state import DECODED, WINNERS, Batch
from macmem_env.scenarios.slot import Slot
from macmem_env.symbols import LAST_FEEDBACK_COLUMN, TYPE_COLUMN, Array


class LiveSlot(Slot):
    """It reads each array from the engine only when that is asked for, since a model needs few.

    The arrays are copies, so users' code cannot harm the engine. They are right only until the
    engine plays on, so a slot that is kept for longer must first be given `read_all`.
    """

    _records: Batch
    _io: SlotBuffers
    _played: int
    _modes: Array | None

    @classmethod
    def of(
        cls, records: Batch, io: SlotBuffers, played: int, modes: Array | None, **arrays: Array
    ) -> Self:
        """The slot after the stages `played`, which end before ACCOUNT.

        `modes` are those that users have chosen, if there are several. `arrays` replace fields.
        """
        slot = cls.__new__(cls)
        vars(slot).update(arrays, _records=records, _io=io, _played=played, _modes=modes)
        return slot

    def read_all(self) -> list[Array]:
        return [getattr(self, field.name) for field in fields(Slot)]

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy is a plain `Slot`."""
        return Slot, tuple(self.read_all())

    # Each of these stands in for the field of its name.

    @cached_property
    def transmitting(self) -> Array:
        return self._io.actions > 0

    @cached_property
    def critical(self) -> Array:
        return self._io.previous_windows[..., TYPE_COLUMN] > 0

    @cached_property
    def delivered(self) -> Array:
        records = self._records
        is_acknowledged = self._played & order.LISTEN
        if self._played & order.TRANSMIT and records.has_several_packets:
            return records.users_in(WINNERS if is_acknowledged else DECODED)

        mask = np.zeros(self._io.actions.shape, np.bool_)
        if self._played & order.TRANSMIT:
            mark_users(records.channels["winner" if is_acknowledged else "decoded"], mask)
        return mask

    @cached_property
    def heard(self) -> Array:
        if self._played & order.LISTEN:
            return self._io.windows[..., LAST_FEEDBACK_COLUMN].copy()
        return np.zeros(self._io.actions.shape, np.int8)

    @cached_property
    def wait(self) -> Array:
        return self._records.waits()

    @cached_property
    def time(self) -> Array:
        by_network = self._records.networks["slot"][:, None].copy()
        return np.broadcast_to(by_network, self._io.actions.shape)

    @cached_property
    def level(self) -> Array:
        return self._io.previous_windows[..., TYPE_COLUMN].copy()

    @cached_property
    def channel(self) -> Array:
        return self._tunings() + 1

    @cached_property
    def taken(self) -> Array:
        taken = self._records.variant_states["taken"][:, None]
        return ((taken >> self._tunings().view(np.uint8)) & 1).astype(np.bool_)

    @cached_property
    def queue(self) -> Array:
        if not self._records.params["queued"][0]:
            return np.ones(self._io.actions.shape, np.int64)
        return self._records.users["queue"].astype(np.int64)

    @cached_property
    def age(self) -> Array:
        records = self._records
        if not records.params["queued"][0]:
            return np.ones(self._io.actions.shape, np.int64)
        heads = records.users["head"][..., None]
        arrival_times = np.take_along_axis(records.arrival_times, heads, axis=2)[..., 0]
        ages = records.networks["slot"][:, None] + 1 - arrival_times
        return np.where(records.users["queue"] > 0, ages, 0)

    @cached_property
    def mode(self) -> Array:
        transmits = (self._io.actions > 0).astype(np.int64)
        return transmits if self._modes is None else transmits * self._modes

    def _tunings(self) -> Array:
        """Each user's channel from 0. A sender is tuned to its own only in the stage TRANSMIT."""
        tunings = self._records.tunings.view(np.int8)
        if self._played & order.TRANSMIT:
            return tunings
        actions = self._io.actions
        return np.where(actions > 0, actions - 1, tunings)
