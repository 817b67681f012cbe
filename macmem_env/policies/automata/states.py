"""Which states of a protocol a user can reach, and which of them nothing tells apart.

Several functions take `may_rest`. It says that a user sometimes has nothing to send, and so can
listen even in a state in which it would always transmit.
"""

import typing
from typing import Any, Self, TypeVar

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from macmem_env.symbols import FAILURE, SUCCESS, SYMBOL_NAMES, Array

N_EVENTS = len(SYMBOL_NAMES)  # that can happen to a user in a slot

# Limits on the work of merging states.
_MAX_PASSES = 1000
_MAX_STATES_IN_ALL_PASSES = 1_500_000


class HasProtocolTables(typing.Protocol):
    """What this folder needs of a `Protocol`, which it cannot import, since that draws itself."""

    name: str
    states: tuple[str, ...]
    transmit: Array
    next: Array
    successors: Array
    start: int
    hops: Array | None
    by_tuning: Array | None
    planned: bool

    def replace(self, **changes: Any) -> Self: ...


ProtocolT = TypeVar("ProtocolT", bound=HasProtocolTables)


def possible_events(transmit: Array, *, may_rest: bool = False) -> Array:
    """Which of the five events can follow each transmit probability, along a further axis."""
    may_transmit = transmit[..., None] > 0
    may_listen = (transmit[..., None] < 1) | may_rest
    follows_transmission = np.isin(np.arange(N_EVENTS), (SUCCESS, FAILURE))
    return np.where(follows_transmission, may_transmit, may_listen)


def reachable(protocol: HasProtocolTables, *, may_rest: bool = False) -> Array:
    """Which states a user can come to, as a (states,) mask."""
    sources, types, feedback = np.nonzero(possible_events(protocol.transmit, may_rest=may_rest))
    targets = protocol.successors[sources, types, feedback]

    by_tuning = by_tuning_of(protocol)
    n_states, n_tunings = by_tuning.shape
    sources = np.concatenate([sources, np.arange(n_states).repeat(n_tunings)])
    targets = np.concatenate([targets, by_tuning.ravel()])
    return reachable_nodes(sources, targets, protocol.start, n_states)


def reachable_nodes(sources: Array, targets: Array, start: int, n_nodes: int) -> Array:
    """Which nodes have a path from `start`, in the graph with an edge from each source to its
    target."""
    graph = sparse.csr_array((np.ones(len(sources)), (sources, targets)), shape=(n_nodes, n_nodes))
    is_reached = np.zeros(n_nodes, np.bool_)
    is_reached[breadth_first_order(graph, start, return_predecessors=False)] = True
    return is_reached


def by_tuning_of(protocol: HasProtocolTables) -> Array:
    """The protocol's `by_tuning`, or a table without columns if it has none."""
    if protocol.by_tuning is None:
        return np.zeros((len(protocol.transmit), 0), np.int32)
    return protocol.by_tuning


def hops_of(protocol: HasProtocolTables) -> Array:
    """The protocol's `hops`, (states, types, hops), or a single column if it has none. A user who
    never transmits stays on its channel."""
    if protocol.hops is None:
        return np.ones((*protocol.transmit.shape, 1))
    never_hop = np.eye(1, protocol.hops.shape[2])[0]
    return np.where(protocol.transmit[..., None] > 0, protocol.hops, never_hop)


def number_rows(table: Array) -> Array:
    """A number for each row of a table. Rows get the same number if they are equal."""
    _, numbers = np.unique(table, axis=0, return_inverse=True)
    return numbers.ravel()


def equivalence_classes(outputs: Array, links: Array) -> tuple[Array, Array] | None:
    """Group the states that nothing tells apart, by Moore's refinement.

    Args:
        outputs: What a user does in each state, as one number, (states,).
        links: The states to which each state leads, (states, links).

    Returns:
        The first state of each class, and the class of each state. None for the rare machine that
        needs too many passes.
    """
    n_states, n_links = links.shape
    _, representatives, class_of = np.unique(outputs, return_index=True, return_inverse=True)

    # A state's signature is a sum of random 64-bit keys: for its class, and for those it links to.
    keys = np.random.default_rng(0).integers(2**64, size=(n_links + 1, n_states), dtype=np.uint64)
    for _ in range(min(_MAX_PASSES, _MAX_STATES_IN_ALL_PASSES // n_states)):
        signatures = keys[-1][class_of]
        for link in range(n_links):
            signatures += keys[link][class_of][links[:, link]]

        n_classes = len(representatives)
        _, representatives, class_of = np.unique(signatures, return_index=True, return_inverse=True)
        if len(representatives) == n_classes:
            return representatives, class_of
    return None


def minimal(protocol: ProtocolT, *, may_rest: bool = False) -> ProtocolT:
    """The same protocol without the states that no user reaches, and with those merged that nothing
    tells apart. States keep their order and their names, and a move that cannot occur stays put."""
    # Number the reachable states from 0, and write the tables in those numbers.
    reached = np.flatnonzero(reachable(protocol, may_rest=may_rest))
    numbers = np.arange(len(reached))
    number_of = np.zeros(len(protocol.states), np.intp)
    number_of[reached] = numbers

    transmit = protocol.transmit[reached]
    hops = hops_of(protocol)[reached]
    by_tuning = number_of[by_tuning_of(protocol)[reached]]
    n_symbols = protocol.next.shape[2]
    can_occur = possible_events(transmit, may_rest=may_rest)[..., :n_symbols]
    successors = np.where(can_occur, number_of[protocol.next[reached]], numbers[:, None, None])

    # Merge the equivalent ones, and number the classes in the order of their first states.
    outputs = number_rows(np.column_stack([transmit, hops.reshape(len(reached), -1)]))
    links = np.column_stack([successors.reshape(len(reached), -1), by_tuning])
    representatives, class_of = equivalence_classes(outputs, links) or (numbers, numbers)
    representatives, class_of = np.unique(representatives[class_of], return_inverse=True)

    return protocol.replace(
        transmit=transmit[representatives],
        next=class_of[successors[representatives]],
        start=class_of[number_of[protocol.start]],
        states=[protocol.states[state] for state in reached[representatives]],
        hops=None if protocol.hops is None else hops[representatives],
        by_tuning=class_of[by_tuning[representatives]] if by_tuning.size else None,
    )
