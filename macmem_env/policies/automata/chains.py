"""Finding the states of a protocol that do nothing but count, so that one rule can describe them.

For example, nine states that each wait and move on after an idle slot "count 9 idle slots".
"""

from typing import NamedTuple

import numpy as np

from macmem_env.symbols import BUSY, FAILURE, IDLE, SUCCESS, Array

NOWHERE = -1  # in place of a next state, where the feedback cannot occur

Trigger = tuple[int, ...]  # kinds of feedback, any of which moves a user on by one state
Pattern = tuple[Trigger, ...]  # the triggers that, one after another, add one to the count

_PATTERNS: tuple[Pattern, ...] = (
    ((IDLE, BUSY),),
    ((SUCCESS, FAILURE),),
    ((SUCCESS,),),
    ((IDLE,),),
    ((BUSY,),),
    ((FAILURE,),),
    # An idle slot after one to four busy ones.
    ((BUSY,), (IDLE,)),
    ((BUSY,), (BUSY,), (IDLE,)),
    ((BUSY,), (BUSY,), (BUSY,), (IDLE,)),
    ((BUSY,), (BUSY,), (BUSY,), (BUSY,), (IDLE,)),
)
_MAX_EXITS = 6  # states that a chain leads to; one with more does more than count


class CountingChain(NamedTuple):
    """States that act alike, in the order in which a user passes them.

    Attributes:
        states: Their numbers.
        counted: The pattern that they count. It is empty for a single state, which counts nothing.
    """

    states: tuple[int, ...]
    counted: Pattern = ()

    @property
    def count_to(self) -> int:
        return len(self.states) // len(self.counted)

    def step_at(self, position: int) -> Trigger:
        """The feedback that moves a user on from this position in the chain."""
        if not self.counted:
            return ()
        return self.counted[position % len(self.counted)]


class _Counts(NamedTuple):
    """What one count of a pattern does, from each state."""

    target: list[int]  # where it leads, or NOWHERE if the state does not count this pattern
    continues: list[bool]  # whether the target acts alike, so that the chain can go on there


def chains_of(outputs: Array, successors: Array) -> list[CountingChain]:
    """Put each state in exactly one chain, the longest chains first.

    Args:
        outputs: A number for each state, which is the same for states that act alike.
        successors: A normal user's next state, or `NOWHERE`, (states, feedback).
    """
    counts = [_counts_of(pattern, outputs, successors) for pattern in _PATTERNS]
    candidates = []
    for index, pattern in enumerate(_PATTERNS):
        for head, length in enumerate(_chain_lengths(counts[index])):
            if length > 1:
                candidates.append((-length * len(pattern), index, head))

    claimed: set[int] = set()
    chains = []
    for _, index, head in sorted(candidates):
        pattern = _PATTERNS[index]
        states = _claim_states(head, pattern, counts[index], successors, claimed)
        if len(states) <= len(pattern):  # a single count makes no chain
            claimed.difference_update(states)
            continue
        exits = set(successors[states].ravel().tolist()) - {*states, NOWHERE}
        if len(exits) <= _MAX_EXITS:
            chains.append(CountingChain(tuple(states), pattern))

    in_chains = set().union(*(chain.states for chain in chains))
    single_states = [state for state in range(len(successors)) if state not in in_chains]
    return chains + [CountingChain((state,)) for state in single_states]


def _counts_of(pattern: Pattern, outputs: Array, successors: Array) -> _Counts:
    """Follow a pattern from every state at once. It leads nowhere if a state on the way acts
    otherwise than the first, or stays where it is."""
    current = np.arange(len(successors))
    is_counting = np.ones(len(successors), np.bool_)
    for trigger in pattern:
        following = successors[current, trigger[0]]
        all_lead_there = (successors[current][:, trigger] == following[:, None]).all(axis=1)
        moves_on = (following != NOWHERE) & (following != current)
        is_counting &= all_lead_there & moves_on & (outputs[current] == outputs)
        current = following

    return _Counts(
        target=np.where(is_counting, current, NOWHERE).tolist(),
        continues=(is_counting & (outputs[current] == outputs)).tolist(),
    )


def _chain_lengths(counts: _Counts) -> list[int]:
    """How far a user can count from each state."""
    n_states = len(counts.target)
    lengths: dict[int, int] = {}
    for head in range(n_states):
        # Walk on until the chain ends, or meets a state whose length is known.
        path = []
        state = head
        continues = True
        while continues and state not in lengths and counts.target[state] != NOWHERE:
            lengths[state] = 0  # so that a loop ends here
            path.append(state)
            continues = counts.continues[state]
            state = counts.target[state]

        length = lengths.get(state, 0) if continues else 0
        for state in reversed(path):
            length += 1
            lengths[state] = length
    return [lengths.get(state, 0) for state in range(n_states)]


def _claim_states(
    head: int, pattern: Pattern, counts: _Counts, successors: Array, claimed: set[int]
) -> list[int]:
    """The states of whole counts from `head` on, up to one that another chain has claimed. They
    are added to `claimed`."""
    states = []
    state = head
    while counts.target[state] != NOWHERE:
        one_count = [state]
        for trigger in pattern[:-1]:
            one_count.append(int(successors[one_count[-1], trigger[0]]))
        if len(set(one_count) - claimed) < len(one_count):  # one is claimed, or comes twice
            break

        claimed.update(one_count)
        states += one_count
        if not counts.continues[state]:
            break
        state = counts.target[state]
    return states
