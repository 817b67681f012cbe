"""The breadth-first search that lists a chain's states and edges, in the words of `chain.py`.

A state has one edge for each pattern of senders, each fate of their packets, and each way in which
the listeners can mishear. A hash table tells whether the state that an edge leads to is new.
"""

import math
from typing import NamedTuple

import numpy as np

from macmem_env.channel.rules import gets_through, listener_event, misheard, sender_event
from macmem_env.channel.state import Params
from macmem_env.runtime.jit import inline, keep_apart, kernel, subroutine
from macmem_env.runtime.records import Int64, Record
from macmem_env.runtime.references import by_reference
from macmem_env.symbols import BUSY, IDLE, Array

MAX_STATES = 200_000
MAX_CLASSES = 8_000_000  # over all states
HASH_TABLE_SIZE = 2**19  # so that it is never half full

# The columns of an array of classes.
MACHINE_STATE, COUNT = range(2)

# The outcomes of a slot. The successes come last.
N_OUTCOMES = 5
IDLE_SLOT, UNDECODED, UNACKNOWLEDGED, OTHER_WINS, TAGGED_WINS = range(N_OUTCOMES)

# A function that passes a limit returns one of these. Any result that is not negative is fine.
TOO_MANY_STATES = -1
TOO_MANY_EDGES = -2
TOO_MANY_CLASSES = -3
_OK = 0

# A `winner` is the index of the class whose user succeeds, or one of the two negative values.
_NOT_DECODED = -2
_NOT_ACKNOWLEDGED = -1
_TAGGED_CLASS = 0

_TAGGED_KEYS, _OTHER_KEYS = range(2)  # the rows of `hash_keys`
_HASH, _NUMBER = range(2)  # the columns of `hash_table`
_IMPOSSIBLE = -1.0  # as a probability, since that of a possible edge may underflow to 0


class Dynamics(NamedTuple):
    """The machine that every user runs, and the channel."""

    transmit: Array  # (machine states,)
    successors: Array  # (machine states, events)
    params: Array  # (1,) of `Params`


class ChainSize(Record):
    """How much of a chain has been listed so far."""

    n_states: Int64
    n_edges: Int64


class ChainBuffers(NamedTuple):
    """A chain while it is being listed. The fields from `classes` on become a `MarkovChain`."""

    dynamics: Dynamics
    hash_keys: Array  # (2, machine states): random numbers for the tagged user, and for any other
    hash_table: Array  # (HASH_TABLE_SIZE, 2): a state's hash, and its number plus 1; 0 if free
    size: Array  # (1,) of `ChainSize`
    reserved_edges: Array  # (states + 1,): a lower bound on the edges of all earlier states
    classes: Array
    first_class: Array
    first_pattern: Array
    first_edge: Array
    targets: Array
    outcomes: Array
    patterns: Array
    factors: Array


class Odometer(NamedTuple):
    """It counts through the edges of one state."""

    sending: Array  # (classes,): how many users of each class transmit
    mistaken: Array  # (classes,): how many of its listeners mishear
    next_classes: Array  # (classes, 2): where that leads, before equal classes are merged

    @classmethod
    def for_users(cls, n_users: int) -> "Odometer":
        max_classes = n_users + 1
        return cls(
            sending=np.empty(max_classes, np.int32),
            mistaken=np.empty(max_classes, np.int32),
            next_classes=np.empty((4 * max_classes, 2), np.int32),  # a class splits by four events
        )


@inline
def sender_range(probability: float, count: int) -> tuple[int, int]:
    """The fewest and the most users of a class who can transmit."""
    fewest = count if probability == 1 else 0
    most = 0 if probability == 0 else count
    return fewest, most


@kernel
def breadth_first(
    buffers: ChainBuffers, start_classes: Array, spans: Array, starts: Array, odometer: Odometer
) -> int:
    """List all that can be reached from the start states, which are `spans` of `start_classes`.

    It writes their numbers to `starts`, and returns the number of states or the limit passed.
    """
    buffers = by_reference(buffers)
    odometer = by_reference(odometer)
    for i in range(len(spans)):
        starts[i] = _find_or_add_state(buffers, start_classes[spans[i, 0] : spans[i, 1]])
        if starts[i] < 0:
            return starts[i]

    size: ChainSize = buffers.size[0]
    state = 0
    while state < size.n_states:
        status = _add_edges_of_state(buffers, state, odometer)
        if status < 0:
            return status
        state += 1
        buffers.first_edge[state] = size.n_edges
    return size.n_states


@inline
def _add_edges_of_state(buffers: ChainBuffers, state: int, odometer: Odometer) -> int:
    transmit = buffers.dynamics.transmit
    classes = buffers.classes[buffers.first_class[state] : buffers.first_class[state + 1]]

    n_senders = 0
    for c in range(len(classes)):
        fewest, _ = sender_range(transmit[classes[c, MACHINE_STATE]], classes[c, COUNT])
        odometer.sending[c] = fewest
        odometer.mistaken[c] = 0
        n_senders += fewest

    for pattern in range(buffers.first_pattern[state], buffers.first_pattern[state + 1]):
        status = _add_edges_of_pattern(buffers, classes, odometer, pattern, n_senders)
        if status < 0:
            return status
        n_senders += _next_pattern(transmit, classes, odometer.sending)
    return _OK


@inline
def _add_edges_of_pattern(
    buffers: ChainBuffers, classes: Array, odometer: Odometer, pattern: int, n_senders: int
) -> int:
    """Add an edge for each possible winner, and each way in which the listeners can mishear."""
    successors = buffers.dynamics.successors
    params: Params = buffers.dynamics.params[0]
    error_rate = params.sensing_error
    p_decoded = _decoding_probability(params, n_senders)
    last_winner = len(classes) - 1 if p_decoded > 0 else _NOT_DECODED

    for winner in range(_NOT_DECODED, last_winner + 1):
        p_winner = _winner_probability(winner, p_decoded, params.ack_loss, odometer, n_senders)
        event = listener_event(n_senders, winner != _NOT_DECODED)
        more_edges = p_winner > 0
        while more_edges:
            factor = p_winner
            if error_rate > 0:
                factor *= _error_probability(successors, classes, odometer, event, error_rate)
            if factor >= 0:
                n_classes = _fill_next_classes(successors, classes, odometer, winner, event)
                target = odometer.next_classes[:n_classes]
                status = _add_edge(buffers, target, _outcome(n_senders, winner), pattern, factor)
                if status < 0:
                    return status
            more_edges = error_rate > 0 and _next_errors(successors, classes, odometer, event)
    return _OK


@inline
def _add_edge(
    buffers: ChainBuffers, target_classes: Array, outcome: int, pattern: int, factor: float
) -> int:
    size: ChainSize = buffers.size[0]
    edge = size.n_edges
    if edge == len(buffers.targets):
        return TOO_MANY_EDGES

    target = _find_or_add_state(buffers, target_classes)
    if target < 0:
        return target

    buffers.targets[edge] = target
    buffers.outcomes[edge] = outcome
    if len(buffers.factors) > 0:
        buffers.patterns[edge] = pattern
        buffers.factors[edge] = factor
    size.n_edges = edge + 1
    return _OK


@inline
def _decoding_probability(params: Params, n_senders: int) -> float:
    """The probability that the receiver decodes one of so many packets."""
    if gets_through(n_senders):
        return 1 - params.packet_loss
    if n_senders > 1:
        return params.capture * (1 - params.packet_loss)
    return 0.0


@inline
def _winner_probability(
    winner: int, p_decoded: float, ack_loss: float, odometer: Odometer, n_senders: int
) -> float:
    if winner == _NOT_DECODED:
        return 1 - p_decoded
    if winner == _NOT_ACKNOWLEDGED:
        return p_decoded * ack_loss
    return p_decoded * (1 - ack_loss) * odometer.sending[winner] / n_senders


@inline
def _outcome(n_senders: int, winner: int) -> int:
    if n_senders == 0:
        return IDLE_SLOT
    if winner == _NOT_DECODED:
        return UNDECODED
    if winner == _NOT_ACKNOWLEDGED:
        return UNACKNOWLEDGED
    return TAGGED_WINS if winner == _TAGGED_CLASS else OTHER_WINS


@inline
def _next_pattern(transmit: Array, classes: Array, sending: Array) -> int:
    """Turn the odometer to the next pattern, and return the change in the number of senders."""
    change = 0
    for c in range(len(classes) - 1, -1, -1):
        fewest, most = sender_range(transmit[classes[c, MACHINE_STATE]], classes[c, COUNT])
        if sending[c] < most:
            sending[c] += 1
            return change + 1
        change -= sending[c] - fewest
        sending[c] = fewest
    return change


@inline
def _sensitive_listeners(
    successors: Array, classes: Array, odometer: Odometer, c: int, event: int
) -> int:
    """The number of listeners in class `c` whose next state a sensing error would change."""
    next_states = successors[classes[c, MACHINE_STATE]]
    if next_states[event] == next_states[misheard(event)]:
        return 0
    return classes[c, COUNT] - odometer.sending[c]


@inline
def _next_errors(successors: Array, classes: Array, odometer: Odometer, event: int) -> bool:
    """Turn the odometer to the next counts of sensing errors. False once it is back at none."""
    for c in range(len(classes)):
        if odometer.mistaken[c] < _sensitive_listeners(successors, classes, odometer, c, event):
            odometer.mistaken[c] += 1
            return True
        odometer.mistaken[c] = 0
    return False


@inline
def _error_probability(
    successors: Array, classes: Array, odometer: Odometer, event: int, error_rate: float
) -> float:
    """The probability of the odometer's sensing errors: in each class, k errors among n users."""
    probability = 1.0
    for c in range(len(classes)):
        n = _sensitive_listeners(successors, classes, odometer, c, event)
        k = odometer.mistaken[c]
        if error_rate == 1 and k < n:
            return _IMPOSSIBLE
        if error_rate < 1 and n > 0:
            log_ways = math.lgamma(n + 1) - math.lgamma(k + 1) - math.lgamma(n - k + 1)
            log_binomial = log_ways + k * math.log(error_rate) + (n - k) * math.log1p(-error_rate)
            probability *= math.exp(log_binomial)
    return probability


@inline
def _fill_next_classes(
    successors: Array, classes: Array, odometer: Odometer, winner: int, event: int
) -> int:
    """Split each class by what its users observe, and return the number of `next_classes`."""
    next_classes = odometer.next_classes
    n_filled = 0
    for c in range(len(classes)):
        machine_state = classes[c, MACHINE_STATE]
        n_winners = int(c == winner)
        n_senders = odometer.sending[c]
        n_mistaken = np.int64(odometer.mistaken[c])
        for observed, count in (
            (sender_event(acknowledged=True), n_winners),
            (sender_event(acknowledged=False), n_senders - n_winners),
            (event, classes[c, COUNT] - n_senders - n_mistaken),
            (misheard(event), n_mistaken),
        ):
            next_classes[n_filled, MACHINE_STATE] = successors[machine_state, observed]
            next_classes[n_filled, COUNT] = count
            n_filled += int(count > 0)  # without a branch: an empty class is overwritten
    return n_filled


@inline
def _find_or_add_state(buffers: ChainBuffers, classes: Array) -> int:
    """The number of the state that has these classes, in any order but for the tagged user's.

    A state is known by its hash alone: the sum of a random 64-bit key for each user's machine
    state. At the limit of size, two states share a hash with a probability of about 1e-9.
    """
    keys = buffers.hash_keys
    state_hash = keys[_TAGGED_KEYS, classes[_TAGGED_CLASS, MACHINE_STATE]]
    for c in range(1, len(classes)):
        state_hash += keys[_OTHER_KEYS, classes[c, MACHINE_STATE]] * np.uint64(classes[c, COUNT])

    table = buffers.hash_table
    row = np.int64(state_hash >> np.uint64(32)) % HASH_TABLE_SIZE
    while table[row, _NUMBER] != 0:
        if table[row, _HASH] == state_hash:
            return int(np.int64(table[row, _NUMBER])) - 1
        row = (row + 1) % HASH_TABLE_SIZE

    table[row, _HASH] = state_hash
    table[row, _NUMBER] = buffers.size[0].n_states + 1
    return _add_state(buffers, classes)


@subroutine
def _add_state(buffers: ChainBuffers, classes: Array) -> int:
    """Store a new state and return its number.

    Its edges are reserved at once, so that a chain which is too large is refused early.
    """
    keep_apart()
    size: ChainSize = buffers.size[0]
    state = size.n_states
    first = buffers.first_class[state]
    if state == MAX_STATES:
        return TOO_MANY_STATES
    if first + len(classes) > MAX_CLASSES:
        return TOO_MANY_CLASSES

    end = _append_merged(buffers.classes, first, classes)

    n_patterns = 1
    n_edges = 1
    for c in range(first, end):
        machine_state = buffers.classes[c, MACHINE_STATE]
        count = buffers.classes[c, COUNT]
        patterns, edges = _count_cases(buffers.dynamics, machine_state, count)
        n_patterns *= patterns
        n_edges *= edges
        if buffers.reserved_edges[state] + n_edges > len(buffers.targets):
            return TOO_MANY_EDGES

    buffers.first_class[state + 1] = end
    buffers.first_pattern[state + 1] = buffers.first_pattern[state] + n_patterns
    buffers.reserved_edges[state + 1] = buffers.reserved_edges[state] + n_edges
    size.n_states = state + 1
    return state


@inline
def _append_merged(stored: Array, first: int, classes: Array) -> int:
    """Write `classes` to `stored` from `first` on, and return where they end.

    Classes of the same machine state are merged, but the tagged user's stays apart.
    """
    end = first
    for c in range(len(classes)):
        if classes[c, COUNT] == 0:
            continue
        machine_state = classes[c, MACHINE_STATE]
        row = min(first + 1, end)
        while row < end and stored[row, MACHINE_STATE] != machine_state:
            row += 1
        if row == end:
            stored[row, MACHINE_STATE] = machine_state
            stored[row, COUNT] = 0
            end += 1
        stored[row, COUNT] += classes[c, COUNT]
    return end


@inline
def _count_cases(dynamics: Dynamics, machine_state: int, count: int) -> tuple[int, int]:
    """The factors by which a class multiplies a state's patterns, and its edges."""
    fewest, most = sender_range(dynamics.transmit[machine_state], count)
    n_patterns = most - fewest + 1

    next_states = dynamics.successors[machine_state]
    if 0 < dynamics.params[0].sensing_error < 1 and next_states[IDLE] != next_states[BUSY]:
        # With k senders, 0 to count - k listeners mishear. This is the sum of count - k + 1.
        return n_patterns, n_patterns * (2 * count + 2 - fewest - most) // 2
    return n_patterns, n_patterns
