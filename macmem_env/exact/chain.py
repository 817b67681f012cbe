"""The reachable states of one tagged user and the counts of all the others.

A state is a list of classes, each a machine state and a number of users. The first class is
the tagged user alone. A state has one *pattern* for each way to choose how many users of each
class transmit, in the order of an odometer whose last wheel turns fastest. On the plain channel
each pattern is one edge. Noise splits it into several, each with a fixed factor.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from macmem_env.channel.batches import make_params
from macmem_env.errors import NotExactError
from macmem_env.exact import search
from macmem_env.exact.search import MAX_CLASSES, MAX_STATES, MEMBER, OWN_WIN
from macmem_env.policies.machine import Machine
from macmem_env.scenarios.model import Scenario
from macmem_env.symbols import Array

MAX_EDGES = 30_000_000


@dataclass(frozen=True)
class Chain:
    """Which states there are and where their edges lead, without the probabilities."""

    classes: Array  # (entries, 2)
    first_class: Array  # (states + 1,)
    first_pattern: Array  # (states + 1,)
    first_edge: Array  # (states + 1,)
    targets: Array  # (edges,)
    outcomes: Array  # (edges,)
    patterns: Array  # (edges,), and empty without noise
    factors: Array  # the same
    starts: Array  # the state that each given start became

    @property
    def size(self) -> int:
        return len(self.first_edge) - 1

    @property
    def noisy(self) -> bool:
        return len(self.factors) > 0

    @cached_property
    def sources(self) -> Array:
        return np.repeat(np.arange(self.size, dtype=np.int32), np.diff(self.first_edge))

    @cached_property
    def wins(self) -> Array:
        """The edges on which the tagged user succeeds."""
        return np.flatnonzero(self.outcomes == OWN_WIN)

    @cached_property
    def before_win(self) -> Array:
        return np.searchsorted(self.first_edge, self.wins, "right") - 1

    @cached_property
    def after_win(self) -> Array:
        return self.targets[self.wins]

    def matrix(self, weights: Array) -> sparse.csr_array:
        """Edge weights as a matrix that shares their memory. Parallel edges stay apart."""
        return sparse.csr_array((weights, self.targets, self.first_edge), (self.size, self.size))

    def graph(self, wins: bool = True) -> sparse.csr_array:
        """The possible moves, with or without the tagged user's successes."""
        possible = np.ones(len(self.targets), np.bool_)
        possible[self.wins] = wins
        graph = self.matrix(possible).copy()
        graph.sum_duplicates()
        graph.eliminate_zeros()
        return graph


@dataclass(frozen=True)
class Explorer:
    machine: Machine
    scenario: Scenario
    most_edges: int

    def normal_chain(self) -> Chain:
        """The chain of a normal phase from an all-idle start."""
        start = self.machine.start
        others = self.scenario.n_users - 1
        return self._explore(np.array([[start, 1], [start, others]], np.int32), np.array([[0, 2]]))

    def critical_chain(self, normal: Chain, struck: Array) -> Chain:
        """The chain after the tagged user turns critical in one of the `struck` normal states."""
        classes = normal.classes.copy()
        tagged = normal.first_class[:-1]
        classes[tagged, MEMBER] = self.machine.twin[classes[tagged, MEMBER]]
        spans = np.column_stack([normal.first_class[struck], normal.first_class[struck + 1]])
        return self._explore(classes, spans)

    def _explore(self, given: Array, spans: Array) -> Chain:
        machine = self.machine
        n_users = self.scenario.n_users
        # A state is known by the sum of a random 64-bit key for each user. At the size limit, the
        # chance that two states share a sum is about one in a billion.
        keys = np.random.default_rng(0).integers(2**64, size=(2, len(machine.transmit)), dtype="u8")
        table = np.zeros((search.TABLE_SIZE, 2), np.uint64)
        firsts = np.zeros((4, MAX_STATES + 1), np.int32)
        classes = np.empty((MAX_CLASSES, 2), np.int32)
        starts = np.empty(len(spans), np.int32)
        plain = self.most_edges
        split = self.most_edges * bool(self.scenario.departures())
        edges = search.Edges(*map(np.empty, (plain, plain, split, split), ("i4", "u1", "i4", "f8")))
        users = search.Users(machine.transmit, machine.successors, keys, make_params(self.scenario))
        store = search.Store(users, table, classes, edges, *firsts)
        parts = np.empty((4 * n_users + 4, 2), np.int32)
        wheels = search.Wheels(parts, *np.empty((2, n_users + 1), np.int32))
        size = search.breadth_first(store, given, spans.astype(np.int32), starts, wheels)
        if size < 0:
            excess = {
                search.STATES_FULL: f"{MAX_STATES:,} states",
                search.EDGES_FULL: f"{self.most_edges:,} transitions",
                search.CLASSES_FULL: f"{MAX_CLASSES:,} entries in its states",
            }
            raise NotExactError(f"the exact chain has more than the limit of {excess[size]}")
        first_class, first_pattern, first_edge, _ = firsts[:, : size + 1].copy()
        targets, outcomes, patterns, factors = (part[: first_edge[-1]].copy() for part in edges)
        layout = classes[: first_class[-1]].copy(), first_class, first_pattern, first_edge
        return Chain(*layout, targets, outcomes, patterns, factors, starts)
