"""A protocol: a policy that is a finite-state machine."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, Self, TypeGuard

import numpy as np
from numpy.typing import ArrayLike

from macmem_env.errors import MacMemError
from macmem_env.policies import tables
from macmem_env.policies.automata.diagram import as_svg
from macmem_env.policies.automata.outline import Outline
from macmem_env.policies.hops import by_action, folded
from macmem_env.policies.provenance import StorablePolicy
from macmem_env.symbols import (
    BUSY,
    COLLISION,
    FEEDBACK_OF_EVENT,
    IDLE,
    MAX_LEVELS,
    TUNING_COLUMN,
    Array,
    Feedback,
)

BEFORE_FIRST_SLOT = -1
_READ = 3  # columns of a row: the type now, the last observation and the type before
TABLES = ("transmit", "next", "start", "hops", "by_tuning", "planned")  # all that it does


class Protocol(StorablePolicy):
    """A finite-state machine that every user runs.

    Types are normal, critical or, for levels of priority, normal and then each level from the
    highest. Levels that a protocol lacks count as its lowest. The feedback is idle, busy,
    success, failure and, for a protocol that needs full feedback, a collision among others.
    A subclass that overrides how it acts is run through its methods, as any `Policy` is.

    Args:
        transmit: `transmit[state, type]` is the transmit probability.
        next: `next[state, type, feedback]` is the state after the slot.
        start: The state of every user at an episode's start.
        states: A name for each state.
        name: What rankings call it.
        provenance: How it was made. `"learned": True` marks it as learned.
        hops: `hops[state, type, j]` is the probability of sending j channels after the tuned
            one, where the first channel follows the last. By default it goes on the tuned one.
        by_tuning: Before each slot, a user goes to the state `by_tuning[state, tuning]`. Such a
            protocol runs only on as many channels as this has columns.
        planned: Whether users are split evenly among the channels by their numbers, and each sends
            only on its own. They then differ from the start, so it gets no verdict.
    """

    reads_window = True
    transmit: Array
    next: Array
    start: int
    successors: Array
    hops: Array | None = None
    by_tuning: Array | None = None
    planned: bool = False

    def __init__(
        self,
        transmit: ArrayLike,
        next: ArrayLike,
        *,
        start: int = 0,
        states: Sequence[str] | None = None,
        name: str = "protocol",
        provenance: Mapping[str, Any] | None = None,
        hops: ArrayLike | None = None,
        by_tuning: ArrayLike | None = None,
        planned: bool = False,
    ) -> None:
        self._set_tables(transmit, next, start, hops, by_tuning, planned)
        n_states = len(self.transmit)
        self.states = tuple(map(str, range(n_states) if states is None else states))
        if len(self.states) != n_states:
            raise MacMemError(f"states: {len(self.states)} names for {n_states} rows of transmit")
        super().__init__(name, provenance)

    def _set_tables(
        self,
        transmit: ArrayLike,
        next: ArrayLike,
        start: int,
        hops: ArrayLike | None,
        by_tuning: ArrayLike | None,
        planned: bool,
    ) -> None:
        chances = tables.checked_transmit(transmit)
        table = tables.checked_next(next, *chances.shape)
        if not (isinstance(start, int | np.integer) and 0 <= start < len(table)):
            raise MacMemError(f"start: expected a state from 0 to {len(table) - 1}, got {start}")
        if planned and not (hops is None and by_tuning is None):
            raise MacMemError(
                "planned: its users keep their channels, so leave out hops and by_tuning"
            )
        radio: dict[str, Any] = {
            "hops": tables.checked_hops(hops, chances.shape),
            "planned": bool(planned),
        }
        radio["by_tuning"] = tables.checked_by_tuning(by_tuning, len(table))
        if planned or self.planned:
            radio["uses_identities"] = bool(planned)
        # `next` with a column for every symbol: four-symbol protocols hear a collision as busy.
        columns = FEEDBACK_OF_EVENT["full" if table.shape[2] == 5 else "paper"]
        successors = np.ascontiguousarray(table[..., columns])
        successors.flags.writeable = False
        waiting = successors[chances < 1]
        feedback: Feedback = "ack"
        if (waiting[:, BUSY] != waiting[:, COLLISION]).any():
            feedback = "full"
        elif (waiting[:, BUSY] != waiting[:, IDLE]).any():
            feedback = "paper"
        feedback = max(feedback, type(self).feedback, key=list(FEEDBACK_OF_EVENT).index)
        vars(self).update(transmit=chances, next=table, start=int(start), successors=successors)
        vars(self).update(radio, feedback=feedback)

    def __setattr__(self, name: str, value: Any) -> None:
        """Kernels trust the tables, so a new one is checked as the constructor's are."""
        if name in TABLES:
            self._set_tables(**{key: getattr(self, key) for key in TABLES} | {name: value})
        elif name == "successors":
            raise MacMemError("successors: it follows from next; set that")
        else:
            super().__setattr__(name, value)

    def replace(self, **changes: Any) -> Self:
        """A validated copy with some of the constructor's arguments changed."""
        names = (*TABLES, "states", "name", "provenance")
        other = copy.copy(self)
        Protocol.__init__(other, **{name: getattr(self, name) for name in names} | changes)
        return other

    @property
    def picks_channels(self) -> bool:
        """Whether it does more than send on the tuned channel, whichever that is."""
        return self.planned or self.hops is not None or self.by_tuning is not None

    def for_channels(self, n_channels: int) -> Self:
        """With a column of `hops` for each channel, or without that table on one channel."""
        if self.by_tuning is not None and (own := self.by_tuning.shape[1]) != n_channels:
            cause = f"{self.name} reads which of {own} channels it is tuned to"
            raise MacMemError(f"{cause}, so it needs a scenario with n_channels = {own}")
        if self.hops is None or self.hops.shape[2] == n_channels:
            return self
        return self.replace(hops=folded(self.hops, n_channels))

    def initial_state(self, n_rows: int) -> Array:
        return np.full(n_rows, BEFORE_FIRST_SLOT, np.int32)

    def act(self, inputs: Array, state: Array) -> Array:
        rows = np.asarray(inputs)
        lowest = self.transmit.shape[1] - 1
        if (newest := _plain_columns(rows, state, len(self.transmit))) is None:
            raise MacMemError(f"{self.name} needs plain input rows and one valid state for each")
        now, heard, before = newest
        after = self.successors[state, np.minimum(before, lowest), heard]
        state[:] = np.where(state == BEFORE_FIRST_SLOT, self.start, after)
        if self.by_tuning is not None:
            state[:] = self.by_tuning[state, self._tunings_in(rows, self.by_tuning.shape[1])]
        here = state, np.minimum(now, lowest)
        if self.hops is None:
            return self.transmit[here]
        tunings = self._tunings_in(rows, self.hops.shape[2])
        return by_action(self.transmit[here], self.hops[here], tunings)

    def _tunings_in(self, rows: Array, n_channels: int) -> Array:
        tunings = rows[:, TUNING_COLUMN].astype(np.intp)
        if rows.shape[1] == _READ or not ((tunings >= 0) & (tunings < n_channels)).all():
            raise MacMemError(f"{self.name} needs rows that end in one of {n_channels} tunings")
        return tunings

    def __repr__(self) -> str:
        return f"Protocol({self.name!r}, {len(self.states)} states)"

    def _repr_svg_(self) -> str | None:
        """For Jupyter: the state diagram of a small machine."""
        return as_svg(Outline(self)) if is_protocol(self) else None


def is_protocol(policy: object) -> TypeGuard[Protocol]:
    """Whether its tables say all that it does, so that they can be run or stored in its place."""
    if not isinstance(policy, Protocol) or policy.centralised or not policy.reads_window:
        return False
    methods = ("act", "initial_state", "for_users", "for_channels")
    own = (getattr(getattr(policy, name), "__func__", None) for name in methods)
    return all(one is getattr(Protocol, name) for one, name in zip(own, methods, strict=True))


def _plain_columns(rows: Array, state: Array, n_states: int) -> Array | None:
    """The columns that a protocol reads, one to a row, unless they or the states are invalid."""
    if rows.ndim != 2 or rows.shape[1] < _READ or state.shape != rows.shape[:1]:
        return None
    if state.dtype.kind != "i" or not state.flags.writeable:
        return None
    newest = np.ascontiguousarray(rows[:, :_READ].T)  # NumPy is slow along so short an axis
    highest = newest.max(axis=1, initial=0)
    valid = newest.min(initial=0) >= 0 and (highest <= (MAX_LEVELS, COLLISION, MAX_LEVELS)).all()
    known = state.min(initial=0) >= BEFORE_FIRST_SLOT and state.max(initial=0) < n_states
    return newest.astype(np.intp) if valid and known else None
