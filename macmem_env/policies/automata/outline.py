"""A protocol as a few named rules, which say all that it does."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from string import ascii_lowercase
from typing import Any, Generic, NamedTuple

import numpy as np

from macmem_env.policies.automata.chains import NOWHERE, Chain, chains_of
from macmem_env.policies.automata.states import (
    Automaton,
    Some,
    hops_of,
    minimal,
    possible,
    reached,
    tuned_moves,
)
from macmem_env.symbols import (
    BUSY,
    COLLISION,
    FAILURE,
    FEEDBACK_OF_EVENT,
    IDLE,
    SUCCESS,
    Array,
    Feedback,
)

STAY = -2
Hops = tuple[float, ...]  # the chances of going 0, 1 and more channels on


class Move(NamedTuple):
    level: int  # 0 for normal traffic
    heard: tuple[int, ...]
    target: int  # a state, or STAY
    sources: tuple[int, ...] = ()  # none if it holds for all of a rule's states that no other names


@dataclass(frozen=True)
class Rule:
    """One state, or a chain of them.

    Attributes:
        chances: To transmit, by traffic type: the normal one, and those that are not the usual.
        end: The state that follows a chain's last.
        moves: Those that are neither steps of the chain nor the usual ones.
        hops: For each of the `chances`.
        by_tuning: For each tuning under which it does not hold, the state that a user goes to.
    """

    name: str
    chain: Chain
    chances: dict[int, float]
    end: int
    moves: tuple[Move, ...]
    hops: dict[int, Hops]
    by_tuning: dict[int, int]


class Outline(Generic[Some]):
    """A normal user stays in its state unless a rule says otherwise.

    Attributes:
        protocol: Its minimal form, to whose states all numbers refer.
        rules: In the order in which a user meets them, from the start.
        names: Of each state that can occur.
        usual_chances: For each level of critical traffic.
        usual_hops: The same.
        usual_moves: Of critical users.
    """

    def __init__(self, protocol: Some, feedback: Feedback = "full", may_rest: bool = False) -> None:
        self.protocol = small = minimal(protocol, may_rest)
        self._moves = moves = _moves_that_occur(small, feedback, may_rest)
        occurs = (moves != NOWHERE).any(axis=2)
        self._chances = np.where(occurs, small.transmit, -1)
        self._hops = hops_of(small) * occurs[..., None]
        self._tuned = tuned_moves(small)
        own = np.arange(len(moves))
        apart = np.where((self._tuned != own[:, None]).any(axis=1), own, NOWHERE)  # in no chain
        acts = np.c_[self._chances, self._hops.reshape(len(own), -1), apart]
        outputs = np.unique(acts, axis=0, return_inverse=True)[1].ravel()
        chains = _as_met(chains_of(outputs, moves[:, 0]), moves, self._tuned, small.start)
        self._relative = np.where(moves == np.arange(len(moves))[:, None, None], STAY, moves)

        levels = range(1, occurs.shape[1])
        self.usual_chances = {k: _commonest(small.transmit[occurs[:, k], k]) for k in levels}
        self.usual_hops = {}
        for level, chance in self.usual_chances.items():
            alike = self._hops[self._chances[:, level] == chance, level].tolist()
            self.usual_hops[level] = Counter(map(tuple, alike)).most_common(1)[0][0]
        self._usual = {(0, heard): STAY for heard in range(5)}
        for level, heard in np.argwhere((moves[:, 1:] != NOWHERE).any(axis=0)).tolist():
            targets = moves[:, level + 1, heard]
            relative = self._relative[:, level + 1, heard]
            usual = _commonest(np.r_[targets[targets != NOWHERE], relative[relative == STAY]])
            self._usual[level + 1, heard] = relative[targets == usual] = usual
        self.usual_moves = _joined(
            Move(level, (heard,), target) for (level, heard), target in self._usual.items() if level
        )
        self.rules = list(map(self._rule, self._names_of(chains), chains))
        self.names = {state: name for rule in self.rules for state, name in _members(rule)}

    def _rule(self, name: str, chain: Chain) -> Rule:
        first = chain.states[0]
        last = chain.states[-1]
        hops = list(map(tuple, self._hops[first].tolist()))
        chances = {
            level: chance
            for level, chance in enumerate(self._chances[first].tolist())
            if chance >= 0
            and (chance, hops[level]) != (self.usual_chances.get(level), self.usual_hops.get(level))
        }
        end = int(self._moves[last, 0, chain.step_at(-1)[0]]) if chain.counted else NOWHERE
        moves = _joined(self._exceptions(chain))
        own = {level: hops[level] for level in chances}
        tuned = {k: state for k, state in enumerate(self._tuned[first].tolist()) if state != first}
        return Rule(name, chain, chances, end, moves, own, tuned)

    def _exceptions(self, chain: Chain) -> Iterator[Move]:
        rows = self._relative[list(chain.states)].tolist()
        for (level, heard), usual in self._usual.items():
            sources = defaultdict(list)
            for place, (state, row) in enumerate(zip(chain.states, rows, strict=True)):
                if row[level][heard] != NOWHERE and (level or heard not in chain.step_at(place)):
                    sources[row[level][heard]].append(state)
            main = max(sources, key=lambda one: (len(sources[one]), one == usual), default=usual)
            if not level and any(heard in step for step in chain.counted):
                main = usual  # a move of the whole rule would seem to replace the step
            if main != usual:
                yield Move(level, (heard,), main)
            for target in sorted(sources.keys() - {main}):
                yield Move(level, (heard,), target, tuple(sources[target]))

    def _names_of(self, chains: list[Chain]) -> Iterator[str]:
        entries = defaultdict(set)  # whether a user was critical, and what it heard
        for state, level, heard in np.argwhere(self._moves != NOWHERE).tolist():
            if (target := int(self._moves[state, level, heard])) != state:
                entries[target].add((level > 0, heard))
        used = Counter[str]()
        for chain in chains:
            first = chain.states[0]
            came_by = set() if first == self.protocol.start else entries[first]
            word = _word_for(chain, self._chances[first, 0], came_by)
            used[word] += 1
            yield word if used[word] == 1 else f"{word}-{used[word]}"


def _word_for(chain: Chain, chance: float, came_by: set[tuple[bool, int]]) -> str:
    normal = {heard for critical, heard in came_by if not critical}
    if chance < 0:
        return "urgent"
    if chain.counted:
        return "count" if chance == 0 else "run" if SUCCESS in chain.counted[0] else "contend"
    if came_by and not normal:
        return "resume" if chance else "recover"
    if normal == {FAILURE}:
        return "retry" if chance else "yield"
    if normal == {SUCCESS}:
        return "hold" if chance else "release"
    return "wait" if chance == 0 else "send" if chance == 1 else "try"


def _members(rule: Rule) -> Iterator[tuple[int, str]]:
    """A chain's are numbered by its count, with a letter for each step if a count has several."""
    period = len(rule.chain.counted)
    for place, state in enumerate(rule.chain.states):
        if not period:
            yield state, rule.name
        else:
            count, step = divmod(place, period)
            yield state, f"{rule.name}[{count + 1}{ascii_lowercase[step] * (period > 1)}]"


def _moves_that_occur(protocol: Automaton, feedback: Feedback, may_rest: bool) -> Array:
    """By state, type and observation. A user stays critical until it has a success."""
    n_states, n_types = protocol.transmit.shape
    can = possible(protocol.transmit, may_rest) & np.isin(np.arange(5), FEEDBACK_OF_EVENT[feedback])
    after = protocol.successors
    if (after[..., COLLISION] == after[..., BUSY])[can[..., COLLISION]].all():
        can[..., COLLISION] = False
    # A node is a state and a type. One of normal traffic leads to all others of its state.
    states, types, heard = np.nonzero(can)
    ends = n_types * after[states, types, heard] + types * (heard != SUCCESS)
    nodes = np.arange(n_states * n_types)
    sources = np.r_[n_types * states + types, nodes - nodes % n_types]
    targets = np.r_[ends, nodes]
    for tuned in tuned_moves(protocol).T:
        sources = np.r_[sources, nodes]
        targets = np.r_[targets, n_types * tuned.repeat(n_types) + nodes % n_types]
    occurs = reached(sources, targets, n_types * protocol.start, len(nodes))
    return np.where(can & occurs.reshape(n_states, n_types, 1), after, NOWHERE)


def _as_met(chains: list[Chain], moves: Array, tuned: Array, start: int) -> list[Chain]:
    """Those that a user can come to: first all that it meets while its traffic is normal."""
    chain_of = {state: place for place, chain in enumerate(chains) for state in chain.states}
    met = [chain_of[start]]
    seen = set(met)
    order = [SUCCESS, IDLE, BUSY, FAILURE, COLLISION]
    for own in (moves[:, :1, order], moves[..., order]):
        known = np.c_[tuned, own.reshape(len(own), -1)]
        for place in met:  # which grows meanwhile
            for state in known[list(chains[place].states)].ravel().tolist():
                if state != NOWHERE and chain_of[state] not in seen:
                    seen.add(chain_of[state])
                    met.append(chain_of[state])
    return [chains[place] for place in met]


def _commonest(values: Array) -> Any:
    return Counter(values.tolist()).most_common(1)[0][0]


def _joined(moves: Iterable[Move]) -> tuple[Move, ...]:
    """One move for all observations that have the same effect."""
    heard = defaultdict[tuple[int, int, tuple[int, ...]], tuple[int, ...]](tuple)
    for move in moves:
        heard[move.level, move.target, move.sources] += move.heard
    return tuple(Move(level, own, to, sources) for (level, to, sources), own in heard.items())
