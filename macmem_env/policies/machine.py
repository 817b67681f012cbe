"""A protocol in the form that the compiled simulator and the exact evaluator run."""

from dataclasses import dataclass

import numpy as np

from macmem_env.policies.protocol import Protocol
from macmem_env.symbols import BUSY, COLLISION, FAILURE, HEARD, IDLE, SUCCESS, Array, Feedback

# Merging only saves work, so it is dropped for the rare machine that needs more passes.
_MAX_REFINEMENTS, _MAX_REFINED_STATES = 1000, 1_500_000  # the second over all passes


@dataclass(frozen=True)
class Machine:
    """One automaton for all traffic types, driven by true events and not by what is heard."""

    transmit: Array  # (states,)
    successors: Array  # (states, 5 events)
    twin: Array  # (states,): where a user goes at the moment it turns critical, or normal
    start: int


def lower(protocol: Protocol, feedback: Feedback, n_types: int = 2) -> Machine:
    """State `n_types * s + type` of the machine is state `s` of the protocol, with that type."""
    types = np.arange(n_types, dtype=np.int32)
    known = np.minimum(types, protocol.transmit.shape[1] - 1)
    successors = n_types * protocol.successors[:, known][..., HEARD[feedback]] + types[:, None]
    firsts = n_types * np.arange(len(successors), dtype=np.int32)
    transmit, twin = protocol.transmit[:, known], firsts[:, None] + (types == 0)
    successors = np.ascontiguousarray(successors.reshape(-1, 5))
    return Machine(transmit.flatten(), successors, twin.ravel(), n_types * protocol.start)


def merge_equivalent(machine: Machine) -> Machine:
    """Merge states that no sequence of possible events tells apart (Moore's refinement)."""
    links = np.column_stack([machine.successors, machine.twin])
    itself = np.arange(len(links))[:, None]
    impossible = np.zeros(links.shape, np.bool_)
    impossible[np.ix_(machine.transmit == 0, [SUCCESS, FAILURE])] = True
    impossible[np.ix_(machine.transmit == 1, [IDLE, BUSY, COLLISION])] = True
    links = np.where(impossible, itself, links)

    _, members, classes = np.unique(machine.transmit, return_index=True, return_inverse=True)
    # A class and those that it links to are known by a sum of random 64-bit keys.
    keys = np.random.default_rng(0).integers(2**64, size=(7, len(links)), dtype=np.uint64)
    for _ in range(min(_MAX_REFINEMENTS, _MAX_REFINED_STATES // len(links))):
        count = len(members)
        linked = (key[classes][column] for key, column in zip(keys, links.T, strict=False))
        sums = sum(linked, keys[-1][classes])
        _, members, classes = np.unique(sums, return_index=True, return_inverse=True)
        if len(members) == count:
            merged = classes[links[members]].astype(np.int32)
            successors, twin = map(np.ascontiguousarray, (merged[:, :-1], merged[:, -1]))
            return Machine(machine.transmit[members], successors, twin, int(classes[machine.start]))
    return machine
