"""A protocol in the flat form that the compiled simulator and the exact evaluator run."""

from dataclasses import dataclass

import numpy as np

from macmem_env.policies.automata.states import N_EVENTS, equivalence_classes, possible_events
from macmem_env.policies.protocol import Protocol
from macmem_env.symbols import FEEDBACK_OF_EVENT, Array, Feedback


@dataclass(frozen=True, kw_only=True)
class FlatProtocol:
    """A protocol whose state includes the user's traffic type, and which moves on what really
    happened in a slot, rather than on the feedback.

    Attributes:
        transmit: The transmit probabilities, (states,).
        successors: The state after each event, (states, 5).
        twin: Where a normal user goes when it turns critical, and a critical one when it turns
            normal, (states,).
        start: The first state.
    """

    transmit: Array
    successors: Array
    twin: Array
    start: int


def flatten_protocol(protocol: Protocol, feedback: Feedback, n_types: int = 2) -> FlatProtocol:
    """State `s` of the protocol, with the traffic type `z`, becomes state `n_types * s + z`."""
    types = np.arange(n_types, dtype=np.int32)
    known_types = np.minimum(types, protocol.transmit.shape[1] - 1)  # its lowest level stands in

    after_event = protocol.successors[:, known_types][..., FEEDBACK_OF_EVENT[feedback]]
    successors = n_types * after_event + types[:, None]

    normal_states = n_types * np.arange(len(successors), dtype=np.int32)
    other_type = (types == 0).astype(np.int32)  # 1 for normal traffic, and 0 for every level
    return FlatProtocol(
        transmit=protocol.transmit[:, known_types].flatten(),
        successors=np.ascontiguousarray(successors.reshape(-1, N_EVENTS)),
        twin=(normal_states[:, None] + other_type).ravel(),
        start=n_types * protocol.start,
    )


def merge_equivalent(flat: FlatProtocol) -> FlatProtocol:
    """Merge states that no sequence of possible events tells apart."""
    staying = np.arange(len(flat.transmit))[:, None]
    successors = np.where(possible_events(flat.transmit), flat.successors, staying)
    links = np.column_stack([successors, flat.twin])

    partition = equivalence_classes(flat.transmit, links)
    if partition is None:
        return flat

    representatives, class_of = partition
    return FlatProtocol(
        transmit=flat.transmit[representatives],
        successors=class_of[successors[representatives]].astype(np.int32, order="C"),
        twin=class_of[flat.twin[representatives]].astype(np.int32),
        start=int(class_of[flat.start]),
    )
