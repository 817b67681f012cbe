"""Writing a protocol as two small functions instead of two tables."""

from collections.abc import Callable, Hashable
from typing import TypeVar

from macmem_env.errors import MacMemError
from macmem_env.policies.protocol import MAX_STATES, Protocol

State = TypeVar("State", bound=Hashable)


def build_protocol(
    name: str,
    start: State,
    transmit: Callable[[State, bool], float],
    advance: Callable[[State, bool, int], State],
    *,
    label: Callable[[State], str] = str,
    n_observations: int = 4,
) -> Protocol:
    """Tabulate the states that can be reached from `start`.

    `transmit(state, critical)` gives the transmit probability, and
    `advance(state, critical, observation)` the state after a slot. A state is any hashable
    value, and `label` names it. `n_observations` is 5 for full feedback.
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

    types = (False, True)
    table = [  # `states` grows while it is walked
        [[number(advance(state, z, y)) for y in range(n_observations)] for z in types]
        for state in states
    ]
    probabilities = [[transmit(state, z) for z in types] for state in states]
    return Protocol(probabilities, table, states=[label(state) for state in states], name=name)
