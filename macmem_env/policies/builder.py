"""Writing a protocol as two small functions instead of two tables."""

from collections.abc import Callable, Hashable, Sequence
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
    """
    states = [start]
    index = {start: 0}

    def number(state: State) -> int:
        if state not in index:
            if len(states) == MAX_STATES:
                raise MacMemError(f"{name} would have more than the limit of {MAX_STATES} states")
            index[state] = len(states)
            states.append(state)
        return index[state]

    types = (False, True) if priorities == 1 else range(1 + priorities)
    table = [  # `states` grows while it is walked
        [[number(advance(state, z, y)) for y in range(n_observations)] for z in types]
        for state in states
    ]
    probabilities = [[transmit(state, z) for z in types] for state in states]
    chances = None
    if hops:
        given = [[list(hops(state, z)) for z in types] for state in states]
        most = max(len(own) for row in given for own in row)
        chances = [[own + [0] * (most - len(own)) for own in row] for row in given]
    return Protocol(probabilities, table, states=list(map(label, states)), name=name, hops=chances)
