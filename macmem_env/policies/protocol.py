"""A protocol: a policy that is a finite-state machine."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, Self, TypeGuard

import numpy as np
from numpy.typing import ArrayLike

from macmem_env.errors import MacMemError
from macmem_env.policies import tables
from macmem_env.policies.automata.diagram import as_svg, can_draw
from macmem_env.policies.automata.outline import Outline
from macmem_env.policies.base import richness_of
from macmem_env.policies.hops import fold_hops, hops_to_actions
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

BEFORE_FIRST_SLOT = -1  # the state of a user who has not acted yet, and so has no feedback
TABLES = ("transmit", "next", "start", "hops", "by_tuning", "planned")  # they say all that it does

# A protocol reads the first columns of an observation: the traffic type now, and the feedback and
# the traffic type of the last slot.
_MAX_OF_COLUMNS = (MAX_LEVELS, COLLISION, MAX_LEVELS)
_N_COLUMNS = len(_MAX_OF_COLUMNS)
_ACTING_METHODS = ("act", "initial_state", "for_users", "for_channels")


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

    Example:
        Slotted Aloha has one state, to which all feedback leads back:

        >>> import macmem
        >>> aloha = macmem.Protocol(transmit=[[0.5, 0.5]], next=[[[0] * 4] * 2], name="aloha")
        >>> aloha
        Protocol('aloha', 1 states)
        >>> round(macmem.evaluate(aloha, {"n_users": 3}).c_norm, 3)  # 3 p (1 - p)^2
        0.375
    """

    reads_window = True
    transmit: Array
    next: Array
    start: int
    successors: Array  # `next` with a column for each of the five kinds of feedback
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
        self._set_tables(transmit, next, start, hops, by_tuning, planned=planned)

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
        *,
        planned: bool,
    ) -> None:
        """Check all tables, and only then store them and what follows from them."""
        transmit = tables.checked_transmit(transmit)
        n_states, n_types = transmit.shape
        next = tables.checked_next(next, n_states, n_types)
        if not (isinstance(start, int | np.integer) and 0 <= start < n_states):
            raise MacMemError(f"start: expected a state from 0 to {n_states - 1}, got {start}")
        if planned and not (hops is None and by_tuning is None):
            raise MacMemError(
                "planned: its users keep their channels, so leave out hops and by_tuning"
            )

        successors = _with_all_feedback(next)
        # The order of these attributes enters the keys of stored jobs.
        attributes: dict[str, Any] = {
            "transmit": transmit,
            "next": next,
            "start": int(start),
            "successors": successors,
            "hops": tables.checked_hops(hops, transmit.shape),
            "planned": bool(planned),
            "by_tuning": tables.checked_by_tuning(by_tuning, n_states),
        }
        if planned or self.planned:
            attributes["uses_identities"] = bool(planned)
        needed = _feedback_needed(transmit, successors)
        attributes["feedback"] = max(needed, type(self).feedback, key=richness_of)
        vars(self).update(attributes)  # past `__setattr__`, which would check each again

    def __setattr__(self, name: str, value: Any) -> None:
        """Kernels trust the tables, so a new one is checked as the constructor's are."""
        if name in TABLES:
            new_tables = {key: getattr(self, key) for key in TABLES}
            new_tables[name] = value
            self._set_tables(**new_tables)
        elif name == "successors":
            raise MacMemError("successors: it follows from next; set that")
        else:
            super().__setattr__(name, value)

    def replace(self, **changes: Any) -> Self:
        """Make a validated copy with some of the constructor's arguments changed.

        Args:
            **changes: Any of the arguments of `Protocol`, by name.

        Returns:
            The copy, which is of the same class.
        """
        arguments = {key: getattr(self, key) for key in (*TABLES, "states", "name", "provenance")}
        arguments.update(changes)
        duplicate = copy.copy(self)
        Protocol.__init__(duplicate, **arguments)
        return duplicate

    @property
    def picks_channels(self) -> bool:
        """Whether it does more than send on the tuned channel, whichever that is."""
        return self.planned or self.hops is not None or self.by_tuning is not None

    def for_channels(self, n_channels: int) -> Self:
        """The protocol with a column of `hops` for each channel. On one channel it has no hops."""
        if self.by_tuning is not None and self.by_tuning.shape[1] != n_channels:
            needed = self.by_tuning.shape[1]
            raise MacMemError(
                f"{self.name} reads which of {needed} channels it is tuned to, "
                f"so it needs a scenario with n_channels = {needed}"
            )
        if self.hops is None or self.hops.shape[2] == n_channels:
            return self
        return self.replace(hops=fold_hops(self.hops, n_channels))

    def initial_state(self, n_rows: int) -> Array:
        return np.full(n_rows, BEFORE_FIRST_SLOT, np.int32)

    def act(self, inputs: Array, state: Array) -> Array:
        observations = np.asarray(inputs)
        columns = _valid_columns(observations)
        if columns is None or not self._is_valid_state(state, len(observations)):
            raise MacMemError(f"{self.name} needs plain observations and one valid state for each")
        traffic_type, last_feedback, last_type = columns
        lowest_level = self.transmit.shape[1] - 1

        successor = self.successors[state, np.minimum(last_type, lowest_level), last_feedback]
        state[:] = np.where(state == BEFORE_FIRST_SLOT, self.start, successor)
        if self.by_tuning is not None:
            tunings = self._tunings_in(observations, self.by_tuning.shape[1])
            state[:] = self.by_tuning[state, tunings]

        traffic_type = np.minimum(traffic_type, lowest_level)
        transmit = self.transmit[state, traffic_type]
        if self.hops is None:
            return transmit
        tunings = self._tunings_in(observations, self.hops.shape[2])
        return hops_to_actions(transmit, self.hops[state, traffic_type], tunings)

    def _is_valid_state(self, state: Array, n_users: int) -> bool:
        if state.shape != (n_users,) or state.dtype.kind != "i" or not state.flags.writeable:
            return False
        n_states = len(self.transmit)
        return state.min(initial=0) >= BEFORE_FIRST_SLOT and state.max(initial=0) < n_states

    def _tunings_in(self, observations: Array, n_channels: int) -> Array:
        has_tuning_column = observations.shape[1] > _N_COLUMNS
        tunings = observations[:, TUNING_COLUMN].astype(np.intp)
        if not (has_tuning_column and ((tunings >= 0) & (tunings < n_channels)).all()):
            raise MacMemError(
                f"{self.name} needs observations that end in one of {n_channels} tunings"
            )
        return tunings

    def __repr__(self) -> str:
        return f"Protocol({self.name!r}, {len(self.states)} states)"

    def _repr_svg_(self) -> str | None:
        """The state diagram that Jupyter shows, if it is small. It needs the extra `diagrams`."""
        return as_svg(Outline(self)) if is_protocol(self) and can_draw() else None


def is_protocol(policy: object) -> TypeGuard[Protocol]:
    """Whether a policy's tables say all that it does, so that they can be run or stored in its
    place. That is not so for a `Protocol` that overrides how it acts."""
    if not isinstance(policy, Protocol) or policy.centralised or not policy.reads_window:
        return False
    for name in _ACTING_METHODS:
        function = getattr(getattr(policy, name), "__func__", None)
        if function is not getattr(Protocol, name):
            return False
    return True


def _with_all_feedback(next_states: Array) -> Array:
    """`next` as (states, types, 5). A protocol of four columns hears a collision as a busy slot."""
    knows_collisions = next_states.shape[2] > COLLISION
    columns = FEEDBACK_OF_EVENT["full" if knows_collisions else "paper"]
    successors = np.ascontiguousarray(next_states[..., columns])
    successors.flags.writeable = False
    return successors


def _feedback_needed(transmit: Array, successors: Array) -> Feedback:
    """The poorest feedback that tells apart all that a waiting user reacts to."""
    after_waiting = successors[transmit < 1]
    if (after_waiting[:, BUSY] != after_waiting[:, COLLISION]).any():
        return "full"
    if (after_waiting[:, BUSY] != after_waiting[:, IDLE]).any():
        return "paper"
    return "ack"


def _valid_columns(observations: Array) -> Array | None:
    """The columns that a protocol reads, as (3, users), or None unless they are plain ones."""
    if observations.ndim != 2 or observations.shape[1] < _N_COLUMNS:
        return None

    # They are transposed first, since NumPy is slow along so short an axis.
    columns = np.ascontiguousarray(observations[:, :_N_COLUMNS].T)
    highest = columns.max(axis=1, initial=0)
    if columns.min(initial=0) >= 0 and (highest <= _MAX_OF_COLUMNS).all():
        return columns.astype(np.intp)
    return None
