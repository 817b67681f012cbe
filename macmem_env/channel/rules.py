"""The rules of one slot (Section II of the paper), shared by every simulator and evaluator."""

import math

import numpy as np

from macmem_env.channel.state import DELAY_BINS, NOBODY, Net, Network, User
from macmem_env.runtime.jit import inline
from macmem_env.runtime.records import Index
from macmem_env.symbols import BUSY, COLLISION, FAILURE, IDLE, SUCCESS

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
    stream, least = network.stream, int(DRAWS)
    for _ in range(trials):
        stream += STREAM_STEP
        least = min(least, int(draw_at(stream)))
    never = least >= probability * DRAWS
    network.stream = stream if never else network.stream
    return never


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
def acknowledged(net: Net) -> int:
    """The user who learns that its packet was decoded, or NOBODY."""
    return NOBODY if happens(net.network, net.rule.ack_loss) else net.network.decoded


@inline
def misheard(event: int) -> int:
    """A sensing error swaps idle and busy."""
    return BUSY if event == IDLE else IDLE


@inline
def listener_event(senders: Index, decoded: Index) -> int:
    """What the slot was to a user who waited, given what it can hear of it."""
    return (BUSY if decoded else COLLISION) * (senders > 0)  # IDLE is 0, and this needs no branch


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
    user.level, user.remaining, user.delay, user.elapsed = level, length, 0, 0
    user.messages += 1
    if net.rule.priorities > 1:
        net.ledger.at_level[level - 1] += 1
        net.ledger.level_messages[level - 1] += 1
    net.network.n_critical += 1
    net.network.critical_sum += index


@inline
def count_critical_slot(net: Net) -> None:
    net.network.last_winner = NOBODY
    if net.network.n_critical == 1:
        _move_message_on(net, np.uint32(net.network.critical_sum))
    else:
        for u in range(len(net.users)):
            if net.users[u].remaining > 0:
                _move_message_on(net, np.uint32(u))


@inline
def _move_message_on(net: Net, index: Index) -> None:
    user, network = net.users[index], net.network
    lost = index != network.winner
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
def count_normal_slot(net: Net) -> int:
    """Tally a normal slot, and return how long its winner had waited (0 without one)."""
    network, winner, wait = net.network, net.network.winner, 0
    network.clock += 1
    network.normal += 1
    network.idle += network.senders == 0
    network.carried += network.decoded != NOBODY
    network.followed += network.last_winner != NOBODY
    if winner != NOBODY:
        user = net.users[np.uint32(winner)]
        wait = network.clock - user.since
        user.since = network.clock
        user.age += wait * (wait + 1) >> 1
        user.successes += 1
        network.since_total += wait
        network.repeats += winner == network.last_winner
    network.last_winner = winner
    return wait
