"""A protocol in the form that the compiled simulator and the exact evaluator run."""

from dataclasses import dataclass

import numpy as np

from macmem_env.policies.automata.states import equivalents, possible
from macmem_env.policies.protocol import Protocol
from macmem_env.symbols import FEEDBACK_OF_EVENT, Array, Feedback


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
    successors = (
        n_types * protocol.successors[:, known][..., FEEDBACK_OF_EVENT[feedback]] + types[:, None]
    )
    firsts = n_types * np.arange(len(successors), dtype=np.int32)
    transmit = protocol.transmit[:, known]
    twin = firsts[:, None] + (types == 0)
    successors = np.ascontiguousarray(successors.reshape(-1, 5))
    return Machine(transmit.flatten(), successors, twin.ravel(), n_types * protocol.start)


def merge_equivalent(machine: Machine) -> Machine:
    """Merge states that no sequence of possible events tells apart."""
    links = np.column_stack([machine.successors, machine.twin])
    itself = np.arange(len(links))[:, None]
    links[:, :-1] = np.where(possible(machine.transmit), machine.successors, itself)
    if (found := equivalents(machine.transmit, links)) is None:
        return machine
    members, classes = found
    merged = classes[links[members]].astype(np.int32)
    successors, twin = map(np.ascontiguousarray, (merged[:, :-1], merged[:, -1]))
    return Machine(machine.transmit[members], successors, twin, int(classes[machine.start]))
