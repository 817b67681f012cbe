"""The reachable states of one tagged user and the counts of all the others.

A state is a list of classes, each a machine state and a number of users. The first class is
the tagged user alone. A state has one edge for each way to choose how many users of each class
transmit, in the order of an odometer whose last wheel turns fastest.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from macmem_env.channel.rules import gets_through, listener_event, sender_event
from macmem_env.errors import NotExactError
from macmem_env.jit import inline, kernel
from macmem_env.policies.machine import Machine
from macmem_env.symbols import Array

MAX_STATES = 200_000
MAX_EDGES = 30_000_000
MAX_CLASSES = 8_000_000  # over all states
NO_EDGE = -1
MEMBER, COUNT = range(2)  # columns of `classes`

_TABLE_SIZE = 2**19
_STATES_FULL, _EDGES_FULL, _CLASSES_FULL = -1, -2, -3
_EXCESS = {
    _STATES_FULL: f"{MAX_STATES:,} states",
    _EDGES_FULL: f"{MAX_EDGES:,} transitions",
    _CLASSES_FULL: f"{MAX_CLASSES:,} entries in its states",
}
_FIRST_CLASS, _FIRST_EDGE, _WIN_EDGE, _IDLE_EDGE = range(4)  # rows of the index of states


@dataclass(frozen=True)
class Chain:
    """Which states there are and where their edges lead, without the probabilities."""

    classes: Array  # (entries, 2)
    first_class: Array  # (states + 1,)
    targets: Array  # (edges,)
    first_edge: Array  # (states + 1,)
    win_edge: Array  # (states,): the edge on which the tagged user succeeds, or NO_EDGE
    idle_edge: Array  # (states,): the edge on which nobody transmits, or NO_EDGE
    starts: Array  # the state that each given start became

    @property
    def size(self) -> int:
        return len(self.win_edge)

    @cached_property
    def sources(self) -> Array:
        return np.repeat(np.arange(self.size, dtype=np.int32), np.diff(self.first_edge))

    @cached_property
    def winners(self) -> Array:
        """The states from which the tagged user can succeed."""
        return np.flatnonzero(self.win_edge != NO_EDGE)

    @cached_property
    def after_win(self) -> Array:
        """Where a success leads from each state. It means nothing where there can be none."""
        return self.targets[self.win_edge]

    def matrix(self, weights: Array) -> sparse.csr_array:
        """Edge weights as a matrix that shares their memory. Parallel edges stay apart."""
        return sparse.csr_array((weights, self.targets, self.first_edge), (self.size, self.size))

    def graph(self, wins: bool = True) -> sparse.csr_array:
        """The possible moves, with or without the tagged user's successes."""
        possible = np.ones(len(self.targets), np.bool_)
        possible[self.win_edge[self.winners]] = wins
        graph = self.matrix(possible).copy()
        graph.sum_duplicates()
        graph.eliminate_zeros()
        return graph


def normal_chain(machine: Machine, n_users: int) -> Chain:
    """The chain of a normal phase from an all-idle start."""
    classes = np.array([[machine.start, 1], [machine.start, n_users - 1]], np.int32)
    return _explore(machine, n_users, classes, np.array([[0, 2]], np.int32))


def critical_chain(machine: Machine, n_users: int, normal: Chain, struck: Array) -> Chain:
    """The chain after the tagged user turns critical in one of the `struck` normal states."""
    classes, tagged = normal.classes.copy(), normal.first_class[:-1]
    classes[tagged, MEMBER] = machine.twin[classes[tagged, MEMBER]]
    spans = np.column_stack([normal.first_class[struck], normal.first_class[struck + 1]])
    return _explore(machine, n_users, classes, spans)


@inline
def sender_range(chance: float, count: int) -> tuple[int, int]:
    """The fewest and the most users of a class who can transmit."""
    return (count if chance == 1 else 0), (0 if chance == 0 else count)


def _explore(machine: Machine, n_users: int, given: Array, spans: Array) -> Chain:
    # A state is known by the sum of a random 64-bit key for each user. At the size limit, the
    # chance that two states share a sum is about one in a billion.
    keys = np.random.default_rng(0).integers(2**64, size=(2, len(machine.transmit)), dtype="u8")
    index = np.zeros((4, MAX_STATES + 1), np.int32)
    classes = np.empty((MAX_CLASSES, 2), np.int32)
    targets = np.empty(MAX_EDGES, np.int32)
    starts = np.empty(len(spans), np.int32)
    size = _search(
        *(machine.transmit, machine.successors, keys, given, spans),
        *(np.zeros((_TABLE_SIZE, 2), np.uint64), index, classes, targets, starts),
        *(np.empty(n_users + 1, np.int32), np.empty((2 * n_users + 2, 2), np.int32)),
    )
    if size < 0:
        raise NotExactError(f"the exact chain has more than the limit of {_EXCESS[size]}")
    first_class, first_edge, win_edge, idle_edge = index[:, : size + 1].copy()
    classes, targets = classes[: first_class[-1]].copy(), targets[: first_edge[-1]].copy()
    return Chain(classes, first_class, targets, first_edge, win_edge[:-1], idle_edge[:-1], starts)


@kernel
def _search(
    transmit: Array,
    successors: Array,
    keys: Array,
    given: Array,
    spans: Array,
    table: Array,
    index: Array,
    classes: Array,
    targets: Array,
    starts: Array,
    sending: Array,
    parts: Array,
) -> int:
    """Breadth-first search. Returns the number of states, or which limit was passed."""
    size = 0
    for i in range(len(spans)):
        start = given[spans[i, 0] : spans[i, 1]]
        starts[i] = _find_or_add(transmit, keys, start, table, index, classes, size)
        if starts[i] < 0:
            return starts[i]
        size += starts[i] == size
    state = 0
    while state < size:
        own = classes[index[_FIRST_CLASS, state] : index[_FIRST_CLASS, state + 1]]
        senders = 0
        for c in range(len(own)):
            sending[c] = sender_range(transmit[own[c, MEMBER]], own[c, COUNT])[0]
            senders += sending[c]
        index[_WIN_EDGE, state] = index[_IDLE_EDGE, state] = NO_EDGE
        for edge in range(index[_FIRST_EDGE, state], index[_FIRST_EDGE, state + 1]):
            decoded = gets_through(senders)
            if senders == 0:
                index[_IDLE_EDGE, state] = edge
            elif decoded and sending[0]:
                index[_WIN_EDGE, state] = edge
            sent, heard = sender_event(decoded), listener_event(senders, decoded)
            parts[0, MEMBER] = successors[own[0, MEMBER], sent if sending[0] else heard]
            parts[0, COUNT] = 1
            for c in range(1, len(own)):
                parts[2 * c - 1, MEMBER] = successors[own[c, MEMBER], sent]
                parts[2 * c - 1, COUNT] = sending[c]
                parts[2 * c, MEMBER] = successors[own[c, MEMBER], heard]
                parts[2 * c, COUNT] = own[c, COUNT] - sending[c]
            after = parts[: 2 * len(own) - 1]
            targets[edge] = _find_or_add(transmit, keys, after, table, index, classes, size)
            if targets[edge] < 0:
                return targets[edge]
            size += targets[edge] == size
            for c in range(len(own) - 1, -1, -1):
                fewest, most = sender_range(transmit[own[c, MEMBER]], own[c, COUNT])
                if sending[c] < most:
                    sending[c] += 1
                    senders += 1
                    break
                senders -= sending[c] - fewest
                sending[c] = fewest
        state += 1
    return size


@inline
def _find_or_add(
    transmit: Array,
    keys: Array,
    parts: Array,
    table: Array,
    index: Array,
    classes: Array,
    size: int,
) -> int:
    """The number of the state made of `parts`; `size` if it is new."""
    key = keys[0, parts[0, MEMBER]]
    for p in range(1, len(parts)):
        key += keys[1, parts[p, MEMBER]] * np.uint64(parts[p, COUNT])
    place = np.int64(key >> np.uint64(32)) % _TABLE_SIZE
    while table[place, 1] != 0:
        if table[place, 0] == key:
            return int(np.int64(table[place, 1])) - 1
        place = (place + 1) % _TABLE_SIZE
    table[place, 0], table[place, 1] = key, size + 1
    return _add(transmit, parts, index, classes, size)


@kernel
def _add(transmit: Array, parts: Array, index: Array, classes: Array, size: int) -> int:
    """Store a state and reserve its edges, so that too large a chain is refused early."""
    first = end = index[_FIRST_CLASS, size]
    if size == MAX_STATES:
        return _STATES_FULL
    if first + len(parts) > MAX_CLASSES:
        return _CLASSES_FULL
    for p in range(len(parts)):
        if parts[p, COUNT] > 0:
            place = min(first + 1, end)
            while place < end and classes[place, MEMBER] != parts[p, MEMBER]:
                place += 1
            if place == end:
                classes[end, MEMBER], classes[end, COUNT] = parts[p, MEMBER], 0
                end += 1
            classes[place, COUNT] += parts[p, COUNT]
    edges = 1
    for c in range(first, end):
        fewest, most = sender_range(transmit[classes[c, MEMBER]], classes[c, COUNT])
        edges *= most - fewest + 1
        if index[_FIRST_EDGE, size] + edges > MAX_EDGES:
            return _EDGES_FULL
    index[_FIRST_CLASS, size + 1] = end
    index[_FIRST_EDGE, size + 1] = index[_FIRST_EDGE, size] + edges
    return size
