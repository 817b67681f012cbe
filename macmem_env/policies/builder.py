"""Writing a protocol as two small functions instead of two tables."""

from collections.abc import Callable, Hashable, Sequence
from itertools import chain
from typing import Any, TypeVar

from macmem_env.errors import MacMemError
from macmem_env.policies.protocol import Protocol
from macmem_env.policies.tables import MAX_STATES

State = TypeVar("State", bound=Hashable)


def build_protocol(
    name: str,
    start: State,
    transmit: Callable[[State, Any], float],
    advance: Callable[[State, Any, int], State],
    *,
    label: Callable[[State], str] = str,
    n_observations: int = 4,
    priorities: int = 1,
    hops: Callable[[State, Any], Sequence[float]] | None = None,
) -> Protocol:
    """Tabulate the states that can be reached from `start`.

    Args:
        name: The protocol's name.
        start: The first state. A state is any hashable value.
        transmit: `transmit(state, critical)` gives the transmit probability.
        advance: `advance(state, critical, feedback)` gives the state after a slot.
        label: Names a state.
        n_observations: 4, or 5 for full feedback.
        priorities: Levels of critical traffic. Above 1, `critical` is not a bool but the
            level: 0 for normal traffic, and 1 for the highest.
        hops: `hops(state, critical)` gives the probabilities of sending 0, 1, 2 or more channels
            after the tuned one. By default it goes on the tuned one.

    Returns:
        The protocol. Its states are numbered in the order in which they are reached.

    Example:
        A normal user halves its probability after each of up to two failures in a row:

        >>> import macmem
        >>> def transmit(failures, critical):
        ...     return 1.0 if critical else 0.2 / 2**failures
        >>> def advance(failures, critical, feedback):
        ...     return min(failures + 1, 2) if feedback == macmem.FAILURE else 0
        >>> protocol = macmem.build_protocol("halving", 0, transmit, advance)
        >>> protocol.transmit.tolist()
        [[0.2, 1.0], [0.1, 1.0], [0.05, 1.0]]
    """
    states = [start]
    numbers = {start: 0}

    def number_of(state: State) -> int:
        if state not in numbers:
            if len(states) == MAX_STATES:
                raise MacMemError(f"{name} would have more than the limit of {MAX_STATES} states")
            numbers[state] = len(states)
            states.append(state)
        return numbers[state]

    def successors_of(state: State, critical: int) -> list[int]:
        return [number_of(advance(state, critical, feedback)) for feedback in range(n_observations)]

    types = (False, True) if priorities == 1 else range(1 + priorities)
    successors = []
    for state in states:  # `number_of` appends each new state, so this loop reaches them all
        successors.append([successors_of(state, critical) for critical in types])

    return Protocol(
        [[transmit(state, critical) for critical in types] for state in states],
        successors,
        hops=_hop_table(hops, states, types) if hops else None,
        states=[label(state) for state in states],
        name=name,
    )


def _hop_table(
    hops: Callable[[State, Any], Sequence[float]], states: Sequence[State], types: Sequence[int]
) -> list[list[list[float]]]:
    """The hops as (states, types, hops), with zeros after those that are shorter than others."""
    table = [[list(hops(state, critical)) for critical in types] for state in states]
    entries = list(chain.from_iterable(table))
    width = max(map(len, entries))
    for probabilities in entries:
        probabilities.extend([0] * (width - len(probabilities)))
    return table
