"""The kernels that list a chain's states and edges."""

import math
from typing import Any, NamedTuple

import numpy as np

from macmem_env.channel.rules import gets_through, listener_event, misheard, sender_event
from macmem_env.channel.state import Params
from macmem_env.runtime.jit import inline, kernel
from macmem_env.symbols import BUSY, IDLE, Array

MAX_STATES = 200_000
MAX_CLASSES = 8_000_000  # over all states
MEMBER, COUNT = range(2)  # columns of `classes`
N_OUTCOMES = 5
IDLE_SLOT, UNDECODED, UNACKNOWLEDGED, OTHERS_WIN, OWN_WIN = range(N_OUTCOMES)

TABLE_SIZE = 2**19
STATES_FULL = -1
EDGES_FULL = -2
CLASSES_FULL = -3
# in place of the winner's class
_NOT_DECODED = -2
_NOT_ACKNOWLEDGED = -1


class Users(NamedTuple):
    transmit: Array
    successors: Array
    keys: Array  # (2, machine states): for the tagged user, and for any other
    rules: Array


class Edges(NamedTuple):
    targets: Array
    outcomes: Array
    patterns: Array
    factors: Array


class Store(NamedTuple):
    """A `Chain` while it is being listed."""

    users: Users
    table: Array  # a hash table of each state's key, and its number plus 1
    classes: Array
    edges: Edges
    first_class: Array
    first_pattern: Array
    first_edge: Array
    reserved: Array  # edges, before each state


class Wheels(NamedTuple):
    """For each class of a state, how many users send and how many mishear."""

    parts: Array  # the classes that this leads to
    sending: Array
    mistaken: Array


@inline
def sender_range(chance: float, count: int) -> tuple[int, int]:
    """The fewest and the most users of a class who can transmit."""
    return (count if chance == 1 else 0), (0 if chance == 0 else count)


@kernel
def breadth_first(store: Store, given: Array, spans: Array, starts: Array, wheels: Wheels) -> int:
    """Returns the number of states, or which limit was passed."""
    transmit = store.users.transmit
    successors = store.users.successors
    classes = store.classes
    targets, outcomes, patterns, factors = store.edges
    parts, sending, mistaken = wheels
    params: Params = store.users.rules[0]
    error = params.sensing_error
    size = 0
    for i in range(len(spans)):
        starts[i] = _find_or_add(store, given[spans[i, 0] : spans[i, 1]], size)
        if starts[i] < 0:
            return starts[i]
        size += starts[i] == size
    state = edge = 0
    while state < size:
        own = classes[store.first_class[state] : store.first_class[state + 1]]
        senders = 0
        for c in range(len(own)):
            sending[c] = sender_range(transmit[own[c, MEMBER]], own[c, COUNT])[0]
            mistaken[c] = 0
            senders += sending[c]
        for pattern in range(store.first_pattern[state], store.first_pattern[state + 1]):
            survives = gets_through(senders) + (senders > 1) * params.capture
            decoded = survives * (1 - params.packet_loss)
            for winner in range(_NOT_DECODED, len(own) if decoded > 0 else _NOT_ACKNOWLEDGED):
                chance = _chance_of(winner, decoded, params.ack_loss, sending, senders)
                heard = listener_event(senders, winner != _NOT_DECODED)
                more = chance > 0
                while more:  # through each way in which listeners can mishear
                    factor = chance
                    if error > 0:
                        factor *= _chance_of_errors(successors, own, wheels, heard, error)
                    if factor >= 0:
                        if edge == len(targets):
                            return EDGES_FULL
                        after = parts[: _after(successors, own, wheels, winner, heard)]
                        targets[edge] = _find_or_add(store, after, size)
                        if targets[edge] < 0:
                            return targets[edge]
                        size += targets[edge] == size
                        outcomes[edge] = _outcome(senders, winner)
                        if len(factors) > 0:
                            patterns[edge] = pattern
                            factors[edge] = factor
                        edge += 1
                    more = error > 0 and _next_errors(successors, own, wheels, heard)
            senders += _next_pattern(transmit, own, sending)
        state += 1
        store.first_edge[state] = edge
    return size


@inline
def _chance_of(winner: int, decoded: float, ack_loss: float, sending: Array, senders: int) -> float:
    if winner < 0:
        return 1 - decoded if winner == _NOT_DECODED else decoded * ack_loss
    return decoded * (1 - ack_loss) * sending[winner] / senders


@inline
def _outcome(senders: int, winner: int) -> int:
    if winner >= 0:
        return OWN_WIN if winner == 0 else OTHERS_WIN
    return IDLE_SLOT if senders == 0 else UNDECODED if winner == _NOT_DECODED else UNACKNOWLEDGED


@inline
def _next_pattern(transmit: Array, own: Array, sending: Array) -> int:
    """Turn the odometer, and return the change in the number of senders."""
    change = 0
    for c in range(len(own) - 1, -1, -1):
        fewest, most = sender_range(transmit[own[c, MEMBER]], own[c, COUNT])
        if sending[c] < most:
            sending[c] += 1
            return change + 1
        change -= sending[c] - fewest
        sending[c] = fewest
    return change


@inline
def _sensitive(successors: Array, own: Array, wheels: Wheels, c: int, heard: int) -> int:
    """The listeners of a class, if a sensing error would change their next state."""
    moves = successors[own[c, MEMBER]]
    return (own[c, COUNT] - wheels.sending[c]) * (moves[heard] != moves[misheard(heard)])


@inline
def _next_errors(successors: Array, own: Array, wheels: Wheels, heard: int) -> bool:
    for c in range(len(own)):
        if wheels.mistaken[c] < _sensitive(successors, own, wheels, c, heard):
            wheels.mistaken[c] += 1
            return True
        wheels.mistaken[c] = 0
    return False


@inline
def _chance_of_errors(
    successors: Array, own: Array, wheels: Wheels, heard: int, error: float
) -> float:
    """Negative if they cannot occur, since a possible edge may underflow to 0."""
    chance = 1.0
    for c in range(len(own)):
        n = _sensitive(successors, own, wheels, c, heard)
        k = wheels.mistaken[c]
        if error == 1 and k < n:
            return -1.0
        if error < 1 and n > 0:
            ways = math.lgamma(n + 1) - math.lgamma(k + 1) - math.lgamma(n - k + 1)
            chance *= math.exp(ways + k * math.log(error) + (n - k) * math.log1p(-error))
    return chance


@inline
def _after(successors: Array, own: Array, wheels: Wheels, winner: int, heard: int) -> int:
    """Put the classes after a slot in `wheels.parts`, the tagged user's first, and count them."""
    filled: Any = 0
    parts = wheels.parts
    for c in range(len(own)):
        member = own[c, MEMBER]
        won = int(c == winner)
        sent = wheels.sending[c]
        wrong = wheels.mistaken[c]
        for event, count in (
            (sender_event(True), won),
            (sender_event(False), sent - won),
            (heard, own[c, COUNT] - sent - np.int64(wrong)),
            (misheard(heard), np.int64(wrong)),
        ):
            parts[filled, MEMBER] = successors[member, event]
            parts[filled, COUNT] = count
            filled += count > 0
    return filled


@inline
def _find_or_add(store: Store, parts: Array, size: int) -> int:
    """The number of the state made of `parts`; `size` if it is new."""
    keys = store.users.keys
    table = store.table
    key = keys[0, parts[0, MEMBER]]
    for p in range(1, len(parts)):
        key += keys[1, parts[p, MEMBER]] * np.uint64(parts[p, COUNT])
    place = np.int64(key >> np.uint64(32)) % TABLE_SIZE
    while table[place, 1] != 0:
        if table[place, 0] == key:
            return int(np.int64(table[place, 1])) - 1
        place = (place + 1) % TABLE_SIZE
    table[place, 0] = key
    table[place, 1] = size + 1
    return _add(store, parts, size)


@kernel
def _add(store: Store, parts: Array, size: int) -> int:
    """Store a state and reserve its edges, so that too large a chain is refused early."""
    transmit = store.users.transmit
    successors = store.users.successors
    classes = store.classes
    error = store.users.rules[0].sensing_error
    first = end = store.first_class[size]
    if size == MAX_STATES:
        return STATES_FULL
    if first + len(parts) > MAX_CLASSES:
        return CLASSES_FULL
    for p in range(len(parts)):
        if parts[p, COUNT] > 0:
            place = min(first + 1, end)
            while place < end and classes[place, MEMBER] != parts[p, MEMBER]:
                place += 1
            if place == end:
                classes[end, MEMBER] = parts[p, MEMBER]
                classes[end, COUNT] = 0
                end += 1
            classes[place, COUNT] += parts[p, COUNT]
    patterns = edges = 1
    for c in range(first, end):
        member = classes[c, MEMBER]
        count = classes[c, COUNT]
        fewest, most = sender_range(transmit[member], count)
        ways = most - fewest + 1
        patterns *= ways
        splits = 0 < error < 1 and successors[member, IDLE] != successors[member, BUSY]
        edges *= ways * (2 * count + 2 - fewest - most) // 2 if splits else ways
        if store.reserved[size] + edges > len(store.edges.targets):
            return EDGES_FULL
    store.first_class[size + 1] = end
    store.first_pattern[size + 1] = store.first_pattern[size] + patterns
    store.reserved[size + 1] = store.reserved[size] + edges
    return size
