"""Which states a user can reach, and which of them nothing tells apart."""

import typing
from typing import Any, Self, TypeVar

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from macmem_env.symbols import FAILURE, SUCCESS, Array

# the second over all passes
_MAX_REFINEMENTS = 1000
_MAX_REFINED_STATES = 1_500_000


class Automaton(typing.Protocol):
    """What this folder needs of a protocol."""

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


Some = TypeVar("Some", bound=Automaton)


def possible(transmit: Array, may_rest: bool = False) -> Array:
    """Which of the five observations can follow each probability. A user who `may_rest` sometimes
    has nothing to send, and so can listen in any state."""
    chances = transmit[..., None]
    sending = np.isin(np.arange(5), (SUCCESS, FAILURE))
    return np.where(sending, chances > 0, (chances < 1) | may_rest)


def reachable(protocol: Automaton, may_rest: bool = False) -> Array:
    """Which states a user can come to."""
    sources, types, heard = np.nonzero(possible(protocol.transmit, may_rest))
    targets = protocol.successors[sources, types, heard]
    tuned = tuned_moves(protocol)
    sources = np.r_[sources, np.indices(tuned.shape)[0].ravel()]
    targets = np.r_[targets, tuned.ravel()]
    return reached(sources, targets, protocol.start, len(protocol.transmit))


def tuned_moves(protocol: Automaton) -> Array:
    """Its `by_tuning`, or a table without columns."""
    own = protocol.by_tuning
    return np.zeros((len(protocol.transmit), 0), np.int32) if own is None else own


def hops_of(protocol: Automaton) -> Array:
    """Its `hops`, by which a user who never transmits stays. Without any, there is one column."""
    if protocol.hops is None:
        return np.ones((*protocol.transmit.shape, 1))
    staying = np.eye(1, protocol.hops.shape[2])[0]
    return np.where(protocol.transmit[..., None] > 0, protocol.hops, staying)


def reached(sources: Array, targets: Array, start: int, n_nodes: int) -> Array:
    """Which nodes of a graph there is a path to."""
    graph = sparse.csr_array((np.ones(len(sources)), (sources, targets)), (n_nodes, n_nodes))
    found = np.zeros(n_nodes, np.bool_)
    found[breadth_first_order(graph, start, return_predecessors=False)] = True
    return found


def equivalents(outputs: Array, links: Array) -> tuple[Array, Array] | None:
    """The first member of each class, and each state's class, by Moore's refinement. It is None
    for the rare machine that needs too many passes."""
    _, members, classes = np.unique(outputs, return_index=True, return_inverse=True)
    # A class and those that it links to are known by a sum of random 64-bit keys.
    shape = 1 + links.shape[1], len(links)
    keys = np.random.default_rng(0).integers(2**64, size=shape, dtype=np.uint64)
    for _ in range(min(_MAX_REFINEMENTS, _MAX_REFINED_STATES // len(links))):
        count = len(members)
        linked = (key[classes][column] for key, column in zip(keys, links.T, strict=False))
        sums = sum(linked, keys[-1][classes])
        _, members, classes = np.unique(sums, return_index=True, return_inverse=True)
        if len(members) == count:
            return members, classes
    return None


def minimal(protocol: Some, may_rest: bool = False) -> Some:
    """The same protocol without the states that no user reaches, and with those merged that nothing
    tells apart. States keep their order and their names, and a move that cannot occur stays put."""
    kept = np.flatnonzero(reachable(protocol, may_rest))
    place = np.zeros(len(protocol.states), np.intp)
    place[kept] = own = np.arange(len(kept))
    transmit = protocol.transmit[kept]
    moves = place[protocol.next[kept]]
    moves = np.where(possible(transmit, may_rest)[..., : moves.shape[2]], moves, own[:, None, None])
    hops = hops_of(protocol)[kept]
    tuned = place[tuned_moves(protocol)[kept]]
    acts = np.c_[transmit, hops.reshape(len(kept), -1)]
    links = np.c_[moves.reshape(len(kept), -1), tuned]
    outputs = np.unique(acts, axis=0, return_inverse=True)[1]
    members, classes = equivalents(outputs.ravel(), links) or (own, own)
    firsts, classes = np.unique(members[classes], return_inverse=True)
    return protocol.replace(
        transmit=transmit[firsts],
        next=classes[moves[firsts]],
        start=classes[place[protocol.start]],
        states=[protocol.states[state] for state in kept[firsts]],
        hops=None if protocol.hops is None else hops[firsts],
        by_tuning=classes[tuned[firsts]] if tuned.size else None,
    )
