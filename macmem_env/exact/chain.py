"""The Markov chain over one tagged user and the counts of all the others.

A *class* is a machine state and the number of users who are in it. A *state* of the chain is a list
of classes, of which the first is the tagged user alone. (A *closed class* is another thing: a set
of states that the chain never leaves.)

A *pattern* says how many users of each class transmit. A state lists its patterns as an odometer
counts, with the last class turning fastest. For two classes of one and two users, that is
(0, 0), (0, 1), (0, 2), (1, 0), (1, 1), (1, 2).

An *edge* leads from a state to the next. On the plain channel each pattern is one edge. Noise
splits it into several, each of which has a fixed factor of the pattern's probability.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from macmem_env.channel.batches import make_params
from macmem_env.errors import NotExactError
from macmem_env.exact import search
from macmem_env.exact.search import MACHINE_STATE, MAX_CLASSES, MAX_STATES, TAGGED_WINS
from macmem_env.policies.flat import FlatProtocol
from macmem_env.scenarios.model import Scenario
from macmem_env.symbols import Array

MAX_EDGES = 30_000_000


@dataclass(frozen=True, kw_only=True)
class MarkovChain:
    """Which states there are and where their edges lead, without the probabilities.

    The classes, patterns and edges of all states lie end to end, as in a CSR matrix. For example,
    the edges of state `s` are those from `first_edge[s]` up to `first_edge[s + 1]`.
    """

    classes: Array  # (classes, 2): the MACHINE_STATE and the COUNT of each
    first_class: Array  # (states + 1,)
    first_pattern: Array  # (states + 1,)
    first_edge: Array  # (states + 1,)
    targets: Array  # (edges,): the state that each edge leads to
    outcomes: Array  # (edges,): the outcome of its slot, such as TAGGED_WINS
    patterns: Array  # (edges,): the pattern that it belongs to; empty without noise
    factors: Array  # (edges,): its share of that pattern's probability; empty without noise
    starts: Array  # the numbers of the states from which the chain was explored

    @property
    def size(self) -> int:
        """The number of states."""
        return len(self.first_edge) - 1

    @property
    def noisy(self) -> bool:
        return len(self.factors) > 0

    @cached_property
    def sources(self) -> Array:
        """The state that each edge leaves."""
        return np.repeat(np.arange(self.size, dtype=np.int32), np.diff(self.first_edge))

    @cached_property
    def wins(self) -> Array:
        """The edges on which the tagged user succeeds."""
        return np.flatnonzero(self.outcomes == TAGGED_WINS)

    @cached_property
    def win_sources(self) -> Array:
        return np.searchsorted(self.first_edge, self.wins, side="right") - 1

    @cached_property
    def win_targets(self) -> Array:
        return self.targets[self.wins]

    def matrix(self, weights: Array) -> sparse.csr_array:
        """Edge weights as a matrix that shares their memory. Parallel edges stay apart."""
        shape = (self.size, self.size)
        return sparse.csr_array((weights, self.targets, self.first_edge), shape=shape)

    def graph(self, *, with_wins: bool = True) -> sparse.csr_array:
        """The adjacency matrix, with or without the tagged user's successes."""
        included = np.ones(len(self.targets), np.bool_)
        included[self.wins] = with_wins
        graph = self.matrix(included).copy()
        graph.sum_duplicates()
        graph.eliminate_zeros()
        return graph


@dataclass(frozen=True)
class ChainBuilder:
    """It lists the states that a network can reach if all its users run one machine."""

    machine: FlatProtocol
    scenario: Scenario
    max_edges: int

    def normal_chain(self) -> MarkovChain:
        """The chain of a normal phase from an all-idle start, which is its state 0."""
        tagged = [self.machine.start, 1]
        others = [self.machine.start, self.scenario.n_users - 1]
        classes = np.array([tagged, others], np.int32)
        return self._explore(classes, spans=np.array([[0, len(classes)]]))

    def critical_chain(self, normal: MarkovChain, states: Array) -> MarkovChain:
        """The chain after the tagged user turns critical in any of these `states` of `normal`."""
        classes = normal.classes.copy()
        tagged = normal.first_class[:-1]
        classes[tagged, MACHINE_STATE] = self.machine.twin[classes[tagged, MACHINE_STATE]]
        spans = np.column_stack([normal.first_class[states], normal.first_class[states + 1]])
        return self._explore(classes, spans)

    def _explore(self, classes: Array, spans: Array) -> MarkovChain:
        """The chain from some start states. Each is a span, (first, end), of `classes`."""
        buffers = self._empty_buffers()
        odometer = search.Odometer.for_users(self.scenario.n_users)
        starts = np.empty(len(spans), np.int32)

        n_states = search.breadth_first(buffers, classes, spans.astype(np.int32), starts, odometer)
        if n_states < 0:
            limits = {
                search.TOO_MANY_STATES: f"{MAX_STATES:,} states",
                search.TOO_MANY_EDGES: f"{self.max_edges:,} transitions",
                search.TOO_MANY_CLASSES: f"{MAX_CLASSES:,} entries in its states",
            }
            raise NotExactError(f"the exact chain has more than the limit of {limits[n_states]}")

        # The parts that were filled are copied, so that the large buffers can be freed.
        n_classes = buffers.first_class[n_states]
        n_edges = buffers.first_edge[n_states]
        return MarkovChain(
            classes=buffers.classes[:n_classes].copy(),
            first_class=buffers.first_class[: n_states + 1].copy(),
            first_pattern=buffers.first_pattern[: n_states + 1].copy(),
            first_edge=buffers.first_edge[: n_states + 1].copy(),
            targets=buffers.targets[:n_edges].copy(),
            outcomes=buffers.outcomes[:n_edges].copy(),
            patterns=buffers.patterns[:n_edges].copy(),
            factors=buffers.factors[:n_edges].copy(),
            starts=starts,
        )

    def _empty_buffers(self) -> search.ChainBuffers:
        rng = np.random.default_rng(0)
        hash_keys = rng.integers(2**64, size=(2, len(self.machine.transmit)), dtype=np.uint64)
        dynamics = search.Dynamics(
            transmit=self.machine.transmit,
            successors=self.machine.successors,
            params=make_params(self.scenario),
        )
        max_noisy_edges = self.max_edges if self.scenario.departures() else 0
        return search.ChainBuffers(
            dynamics=dynamics,
            hash_keys=hash_keys,
            hash_table=np.zeros((search.HASH_TABLE_SIZE, 2), np.uint64),
            size=search.ChainSize.zeros(1),
            reserved_edges=np.zeros(MAX_STATES + 1, np.int32),
            classes=np.empty((MAX_CLASSES, 2), np.int32),
            first_class=np.zeros(MAX_STATES + 1, np.int32),
            first_pattern=np.zeros(MAX_STATES + 1, np.int32),
            first_edge=np.zeros(MAX_STATES + 1, np.int32),
            targets=np.empty(self.max_edges, np.int32),
            outcomes=np.empty(self.max_edges, np.uint8),
            patterns=np.empty(max_noisy_edges, np.int32),
            factors=np.empty(max_noisy_edges, np.float64),
        )
