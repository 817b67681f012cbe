"""Finding the states that do nothing but count."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from macmem_env.symbols import BUSY, FAILURE, IDLE, SUCCESS, Array

Step = tuple[int, ...]  # the observations, of which any one moves a chain on
Counted = tuple[Step, ...]  # the steps that add one to its count

_LONGEST_RUN = 4  # of busy slots before an idle one
_COUNTED: tuple[Counted, ...] = (
    ((IDLE, BUSY),),
    ((SUCCESS, FAILURE),),
    *(((heard,),) for heard in (SUCCESS, IDLE, BUSY, FAILURE)),
    *((*[(BUSY,)] * run, (IDLE,)) for run in range(1, 1 + _LONGEST_RUN)),
)
_MOST_EXITS = 6  # states that a chain leads to; one with more does more than count
NOWHERE = -1


class Chain(NamedTuple):
    """States that act alike, in the order in which a user passes them. A single state counts
    nothing."""

    states: tuple[int, ...]
    counted: Counted = ()

    @property
    def count_to(self) -> int:
        return len(self.states) // len(self.counted)

    def step_at(self, place: int) -> Step:
        return self.counted[place % len(self.counted)] if self.counted else ()


def chains_of(outputs: Array, moves: Array) -> list[Chain]:
    """Each state in exactly one chain, the longest first. `moves` is by state and observation, and
    holds `NOWHERE` for one that cannot occur."""
    onward = {counted: _onward(outputs, moves, counted) for counted in _COUNTED}
    heads = [
        (-length * len(counted), kind, state)
        for kind, counted in enumerate(_COUNTED)
        for state, length in enumerate(_lengths(onward[counted]))
        if length > 1
    ]
    taken: set[int] = set()
    found = []
    for _, kind, head in sorted(heads):
        counted = _COUNTED[kind]
        states = list(_free_path(head, counted, onward[counted], moves, taken))
        if len(states) <= len(counted):
            taken.difference_update(states)
        elif len({*moves[states].ravel().tolist()} - {*states, NOWHERE}) <= _MOST_EXITS:
            found.append(Chain(tuple(states), counted))
    folded = {state for chain in found for state in chain.states}
    return found + [Chain((state,)) for state in range(len(moves)) if state not in folded]


def _onward(outputs: Array, moves: Array, counted: Counted) -> list[tuple[int, bool]]:
    """For each state, where one count leads, and whether that state acts alike. It leads nowhere
    if a state on the way acts otherwise, or stays."""
    at = np.arange(len(moves))
    sound = np.ones(len(moves), np.bool_)
    for step in counted:
        after = moves[at, step[0]]
        agree = (moves[at][:, step] == after[:, None]).all(axis=1)
        sound &= agree & (outputs[at] == outputs) & (after != NOWHERE) & (after != at)
        at = after
    ends = np.where(sound, at, NOWHERE)
    alike = sound & (outputs[at] == outputs)
    return list(zip(ends.tolist(), alike.tolist(), strict=True))


def _lengths(onward: list[tuple[int, bool]]) -> list[int]:
    """How far each state can count."""
    lengths: dict[int, int] = {}
    for first in range(len(onward)):
        state = first
        path = []
        goes_on = True
        while goes_on and state not in lengths and onward[state][0] != NOWHERE:
            lengths[state] = 0  # so that a loop ends here
            path.append(state)
            state, goes_on = onward[state]
        beyond = lengths.get(state, 0) * goes_on
        lengths |= {one: beyond + len(path) - place for place, one in enumerate(path)}
    return [lengths.get(state, 0) for state in range(len(onward))]


def _free_path(
    state: int, counted: Counted, onward: list[tuple[int, bool]], moves: Array, taken: set[int]
) -> Iterator[int]:
    """It takes the states of whole counts, until it meets one that is taken."""
    goes_on = True
    while goes_on and onward[state][0] != NOWHERE:
        passed = [state]
        for step in counted[:-1]:
            passed.append(int(moves[passed[-1], step[0]]))
        if len(set(passed) - taken) < len(passed):
            return
        taken.update(passed)
        yield from passed
        state, goes_on = onward[state]
