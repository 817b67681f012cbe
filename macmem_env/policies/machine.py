"""A protocol in the form that the compiled simulator and the exact evaluator run."""

from dataclasses import dataclass

import numpy as np

from macmem_env.policies.protocol import Protocol
from macmem_env.symbols import BUSY, COLLISION, FAILURE, HEARD, IDLE, SUCCESS, Array, Feedback

# Merging only saves work, so it is dropped for the rare machine that needs more passes.
_MAX_REFINEMENTS = 200


@dataclass(frozen=True)
class Machine:
    """One automaton for both traffic types, driven by true events and not by what is heard."""

    transmit: Array  # (states,)
    successors: Array  # (states, 5 events)
    twin: Array  # (states,): where a user goes at the moment its traffic type changes
    start: int


def lower(protocol: Protocol, feedback: Feedback) -> Machine:
    """State `2 * s + type` of the machine is state `s` of the protocol, with that type."""
    types = np.arange(2, dtype=np.int32)[None, :, None]
    successors = 2 * protocol.successors[..., HEARD[feedback]] + types
    return Machine(
        transmit=protocol.transmit.flatten(),
        successors=np.ascontiguousarray(successors.reshape(-1, 5)),
        twin=np.arange(protocol.transmit.size, dtype=np.int32) ^ 1,
        start=2 * protocol.start,
    )


def merge_equivalent(machine: Machine) -> Machine:
    """Merge states that no sequence of possible events tells apart (Moore's refinement)."""
    links = np.column_stack([machine.successors, machine.twin])
    itself = np.arange(len(links))[:, None]
    impossible = np.zeros(links.shape, np.bool_)
    impossible[np.ix_(machine.transmit == 0, [SUCCESS, FAILURE])] = True
    impossible[np.ix_(machine.transmit == 1, [IDLE, BUSY, COLLISION])] = True
    links = np.where(impossible, itself, links)

    _, members, classes = np.unique(machine.transmit, return_index=True, return_inverse=True)
    for _ in range(_MAX_REFINEMENTS):
        count = len(members)
        for column in classes[links].T:
            keys = classes * len(links) + column
            _, members, classes = np.unique(keys, return_index=True, return_inverse=True)
        if len(members) == count:
            merged = classes[links[members]].astype(np.int32)
            return Machine(
                transmit=machine.transmit[members],
                successors=np.ascontiguousarray(merged[:, :-1]),
                twin=np.ascontiguousarray(merged[:, -1]),
                start=int(classes[machine.start]),
            )
    return machine
