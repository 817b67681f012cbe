"""The rules of one slot (Section II of the paper), shared by every simulator and evaluator."""

import math

import numpy as np

from macmem_env.channel.state import (
    DELAY_BINS,
    FEW_CHANNELS,
    NOBODY,
    Net,
    Network,
    User,
    n_bands,
    tuning_of,
)
from macmem_env.runtime.jit import inline
from macmem_env.runtime.records import Index
from macmem_env.symbols import BUSY, COLLISION, FAILURE, IDLE, SUCCESS, Array

STREAM_STEP = np.uint64(0x9E3779B97F4A7C15)
DRAWS = 2.0**53  # the whole numbers that a draw can be


@inline
def uniform(network: Network) -> float:
    """The next number in [0, 1) from the network's SplitMix64 stream."""
    network.stream += STREAM_STEP
    return float(draw_at(network.stream)) * (1 / DRAWS)


@inline
def draw_at(bits: np.uint64) -> np.int64:
    """The whole number at a place in the stream, for loops that keep the place in a register."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64((bits ^ (bits >> np.uint64(31))) >> np.uint64(11))


@inline
def happens(network: Network, probability: float) -> bool:
    return probability > 0 and uniform(network) < probability


@inline
def never_in(network: Network, probability: float, trials: int) -> bool:
    """Whether nothing `happens` in so many trials, which only then count as drawn."""
    stream = network.stream
    least = int(DRAWS)
    for _ in range(trials):
        stream += STREAM_STEP
        least = min(least, int(draw_at(stream)))
    never = least >= probability * DRAWS
    network.stream = stream if never else network.stream
    return never


@inline
def clear_bands(net: Net) -> None:
    for c in range(n_bands(net)):
        net.bands[c].senders = 0


@inline
def send(net: Net, user: Index, tuning: Index) -> None:
    """Put a user's packet on a channel."""
    net.bands[tuning].senders += 1
    net.bands[tuning].decoded = user


@inline
def hopped(net: Net, tuning: Index, ladder: Array) -> Index:
    """The tuning after a random hop. `ladder` has the chance of at most 0, 1, ... channels on, and
    its length is a power of two."""
    draw = uniform(net.network)
    hop = np.uint64(0)
    if n_bands(net) <= FEW_CHANNELS:
        for rung in range(n_bands(net) - np.uint64(1)):
            hop += np.uint64(draw >= ladder[rung])
    else:
        stride = np.uint64(len(ladder) >> 1)
        while stride:
            hop += stride * np.uint64(draw >= ladder[hop + stride - np.uint64(1)])
            stride >>= np.uint64(1)
    hop += np.uint64(tuning)
    return hop - n_bands(net) * np.uint64(hop >= n_bands(net))


@inline
def is_taken(net: Net, tuning: Index) -> bool:
    return net.rule.occupied and net.ledger.taken >> np.uint64(tuning) & np.uint64(1) != 0


@inline
def has_won(net: Net, user: Index) -> bool:
    return net.bands[tuning_of(net, user)].winner == user


@inline
def gets_through(senders: Index) -> bool:
    """On the plain channel a packet is decoded only if it is alone."""
    return senders == 1


@inline
def decoded_rank(net: Net, senders: int) -> int:
    """Which of the senders, counted from 0, is decoded on an imperfect channel, or NOBODY."""
    rank = 0 if gets_through(senders) else NOBODY
    if net.rule.capture > 0 and senders > 1 and happens(net.network, net.rule.capture):
        rank = int(uniform(net.network) * senders)
    return NOBODY if happens(net.network, net.rule.packet_loss) else rank


@inline
def offer_for_capture(net: Net, sender: Index) -> None:
    """Given all senders in turn, this decodes the one of each channel's `rank`."""
    band = net.bands[tuning_of(net, sender)]
    band.decoded = sender if band.rank == 0 else band.decoded
    band.rank -= 1


@inline
def acknowledged(net: Net, decoded: int) -> int:
    """The user who learns that its packet was decoded, or NOBODY."""
    return NOBODY if happens(net.network, net.rule.ack_loss) else decoded


@inline
def misheard(event: int) -> int:
    """A sensing error swaps idle and busy."""
    return BUSY if event == IDLE else IDLE


@inline
def listener_event(senders: Index, decoded: Index) -> int:
    """What the slot was to a user who waited, given what it can hear of it."""
    return (BUSY if decoded else COLLISION) * (senders > 0)  # IDLE is 0, and this needs no branch


@inline
def sounds_of(net: Net, tuning: Index, plain: bool) -> tuple[bool, bool]:
    """The arguments of `listener_event` for all of a channel. A primary user sounds like a
    success."""
    if not plain and is_taken(net, tuning):
        return True, True
    return net.bands[tuning].senders > 0, net.bands[tuning].decoded != NOBODY


@inline
def sender_event(acknowledged: bool) -> int:
    """What the slot was to a user who transmitted."""
    return SUCCESS if acknowledged else FAILURE


@inline
def draw_length(net: Net) -> int:
    """Packets in a new critical message."""
    draw = uniform(net.network)
    if net.rule.mean_length > 0:
        return 1 + int(math.log1p(-draw) / math.log1p(-1 / net.rule.mean_length))
    length = 1
    while length < len(net.lengths) and draw >= net.lengths[length - 1]:
        length += 1
    return length


@inline
def begin_message(net: Net, index: int, length: int, level: int) -> None:
    user = net.users[index]
    user.level = level
    user.remaining = length
    user.delay = 0
    user.elapsed = 0
    user.messages += 1
    if net.rule.priorities > 1:
        net.ledger.at_level[level - 1] += 1
        net.ledger.level_messages[level - 1] += 1
    net.network.n_critical += 1
    net.network.critical_sum += index


@inline
def count_critical_slot(net: Net) -> None:
    net.network.last_wins = 0
    if net.network.n_critical == 1:
        _move_message_on(net, np.uint32(net.network.critical_sum))
    else:
        for u in range(len(net.users)):
            if net.users[u].remaining > 0:
                _move_message_on(net, np.uint32(u))


@inline
def _move_message_on(net: Net, index: Index) -> None:
    user = net.users[index]
    network = net.network
    lost = not has_won(net, index)
    if net.rule.priorities > 1:
        net.ledger.level_lost[user.level - 1] += lost
    user.elapsed += 1
    user.remaining -= not lost
    user.delay += lost
    user.lost += lost
    if lost:  # slot by slot, so that a message which is still open counts too
        net.ledger.lost_fourth += float(user.delay) ** 4 - float(user.delay - 1) ** 4
    user.worst = max(user.worst, user.delay)
    if user.remaining == 0:
        network.n_critical -= 1
        network.critical_sum -= index
        if net.rule.priorities > 1:
            net.ledger.at_level[user.level - 1] -= 1
        net.delays[min(user.delay, DELAY_BINS - 1)] += 1
    elif user.elapsed == net.rule.deadline:
        user.missed += 1


@inline
def traffic_type(user: User) -> int:
    return user.level * (user.remaining > 0)


@inline
def count_normal_slot(net: Net, plain: bool) -> None:
    network = net.network
    # as `run_due` wraps
    clock = network.clock + 1
    slot = int(np.int32(network.slot))
    idle = carried = wins = waited = repeats = 0
    for c in range(n_bands(net)):
        band = net.bands[c]
        wait = 0
        carried += band.decoded != NOBODY
        if not plain and is_taken(net, c):
            net.ledger.primary += 1
            net.ledger.interfered += band.senders > 0
        else:
            idle += band.senders == 0
        if band.winner != NOBODY:
            user = net.users[np.uint32(band.winner)]
            wait = clock - user.since
            user.age += wait * (wait + 1) >> 1
            user.successes += 1
            wins = wins + 1
            waited = waited + wait
            repeats = repeats + (user.run_due == slot)
            user.since = clock
            user.run_due = slot + 1
        band.wait = wait
        if len(net.several) and len(net.times):
            _count_time(net, c, plain)
    network.clock = clock
    network.normal += 1
    network.idle += idle
    network.carried += carried
    network.followed += network.last_wins
    network.repeats += repeats
    network.since_total += waited
    network.last_wins = wins


@inline
def _count_time(net: Net, c: Index, plain: bool) -> None:
    """Each channel keeps its own time. A slot that a primary user has is as long as a collision."""
    band = net.bands[c]
    lengths = net.rule.slot_lengths
    length = lengths[1] if band.decoded != NOBODY else lengths[2]
    if band.senders == 0 and (plain or not is_taken(net, c)):
        length = lengths[0]
    net.times[c, 0] += length
    net.times[c, 1] += length * (band.winner != NOBODY)
