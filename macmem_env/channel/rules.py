"""The rules of one slot (Section II of the paper), shared by every simulator and evaluator."""

import math

import numpy as np

from macmem_env.channel.state import (
    DELAY_BINS,
    FEW_CHANNELS,
    NOBODY,
    NetworkRef,
    NetworkState,
    UserState,
    channel_count,
    tuning_of,
)
from macmem_env.runtime.jit import inline
from macmem_env.runtime.records import Index
from macmem_env.symbols import BUSY, COLLISION, FAILURE, IDLE, SUCCESS, Array

RNG_STEP = np.uint64(0x9E3779B97F4A7C15)
DRAW_RANGE = 2.0**53  # the whole numbers that a draw can be


@inline
def uniform(network: NetworkState) -> float:
    """The next number in [0, 1) from the network's SplitMix64 stream."""
    network.rng_state += RNG_STEP
    return float(draw_at(network.rng_state)) * (1 / DRAW_RANGE)


@inline
def draw_at(bits: np.uint64) -> np.int64:
    """The whole number at a place in the stream, for loops that keep the place in a register."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64((bits ^ (bits >> np.uint64(31))) >> np.uint64(11))


@inline
def happens(network: NetworkState, probability: float) -> bool:
    return probability > 0 and uniform(network) < probability


@inline
def never_in(network: NetworkState, probability: float, trials: int) -> bool:
    """Whether nothing `happens` in so many trials, which only then count as drawn."""
    rng_state = network.rng_state
    least = int(DRAW_RANGE)
    for _ in range(trials):
        rng_state += RNG_STEP
        least = min(least, int(draw_at(rng_state)))
    never = least >= probability * DRAW_RANGE
    network.rng_state = rng_state if never else network.rng_state
    return never


@inline
def clear_channels(net: NetworkRef) -> None:
    for c in range(channel_count(net)):
        net.channels[c].senders = 0


@inline
def send(net: NetworkRef, user: Index, tuning: Index) -> None:
    """Put a user's packet on a channel."""
    net.channels[tuning].senders += 1
    net.channels[tuning].decoded = user


@inline
def tuning_after_hop(net: NetworkRef, tuning: Index, hop_cdf: Array) -> Index:
    """The tuning after a random hop. `hop_cdf` has the chance of at most 0, 1, ... channels on, and
    its length is a power of two."""
    draw = uniform(net.state)
    hop = np.uint64(0)
    if channel_count(net) <= FEW_CHANNELS:
        for rung in range(channel_count(net) - np.uint64(1)):
            hop += np.uint64(draw >= hop_cdf[rung])
    else:
        stride = np.uint64(len(hop_cdf) >> 1)
        while stride:
            hop += stride * np.uint64(draw >= hop_cdf[hop + stride - np.uint64(1)])
            stride >>= np.uint64(1)
    hop += np.uint64(tuning)
    return hop - channel_count(net) * np.uint64(hop >= channel_count(net))


@inline
def is_taken(net: NetworkRef, tuning: Index) -> bool:
    return net.params.occupied and net.variant_state.taken >> np.uint64(tuning) & np.uint64(1) != 0


@inline
def has_won(net: NetworkRef, user: Index) -> bool:
    return net.channels[tuning_of(net, user)].winner == user


@inline
def gets_through(senders: Index) -> bool:
    """On the plain channel a packet is decoded only if it is alone."""
    return senders == 1


@inline
def decoded_rank(net: NetworkRef, senders: int) -> int:
    """Which of the senders, counted from 0, is decoded on an imperfect channel, or NOBODY."""
    rank = 0 if gets_through(senders) else NOBODY
    if net.params.capture > 0 and senders > 1 and happens(net.state, net.params.capture):
        rank = int(uniform(net.state) * senders)
    return NOBODY if happens(net.state, net.params.packet_loss) else rank


@inline
def offer_for_capture(net: NetworkRef, sender: Index) -> None:
    """Given all senders in turn, this decodes the one of each channel's `rank`."""
    channel = net.channels[tuning_of(net, sender)]
    channel.decoded = sender if channel.rank == 0 else channel.decoded
    channel.rank -= 1


@inline
def acknowledged(net: NetworkRef, decoded: int) -> int:
    """The user who learns that its packet was decoded, or NOBODY."""
    return NOBODY if happens(net.state, net.params.ack_loss) else decoded


@inline
def misheard(event: int) -> int:
    """A sensing error swaps idle and busy."""
    return BUSY if event == IDLE else IDLE


@inline
def listener_event(senders: Index, decoded: Index) -> int:
    """What the slot was to a user who waited, given what it can hear of it."""
    return (BUSY if decoded else COLLISION) * (senders > 0)  # IDLE is 0, and this needs no branch


@inline
def channel_activity(net: NetworkRef, tuning: Index, plain: bool) -> tuple[bool, bool]:
    """The arguments of `listener_event` for all of a channel. A primary user sounds like a
    success."""
    if not plain and is_taken(net, tuning):
        return True, True
    return net.channels[tuning].senders > 0, net.channels[tuning].decoded != NOBODY


@inline
def sender_event(acknowledged: bool) -> int:
    """What the slot was to a user who transmitted."""
    return SUCCESS if acknowledged else FAILURE


@inline
def draw_length(net: NetworkRef) -> int:
    """Packets in a new critical message."""
    draw = uniform(net.state)
    if net.params.mean_length > 0:
        return 1 + int(math.log1p(-draw) / math.log1p(-1 / net.params.mean_length))
    length = 1
    while length < len(net.length_cdf) and draw >= net.length_cdf[length - 1]:
        length += 1
    return length


@inline
def begin_message(net: NetworkRef, index: int, length: int, level: int) -> None:
    user = net.users[index]
    user.level = level
    user.remaining = length
    user.delay = 0
    user.elapsed = 0
    user.messages += 1
    if net.params.priorities > 1:
        net.variant_state.at_level[level - 1] += 1
        net.variant_state.level_messages[level - 1] += 1
    net.state.n_critical += 1
    net.state.critical_sum += index


@inline
def count_critical_slot(net: NetworkRef) -> None:
    net.state.last_wins = 0
    if net.state.n_critical == 1:
        _move_message_on(net, np.uint32(net.state.critical_sum))
    else:
        for u in range(len(net.users)):
            if net.users[u].remaining > 0:
                _move_message_on(net, np.uint32(u))


@inline
def _move_message_on(net: NetworkRef, index: Index) -> None:
    user = net.users[index]
    network = net.state
    lost = not has_won(net, index)
    if net.params.priorities > 1:
        net.variant_state.level_lost[user.level - 1] += lost
    user.elapsed += 1
    user.remaining -= not lost
    user.delay += lost
    user.lost += lost
    if lost:  # slot by slot, so that a message which is still open counts too
        net.variant_state.delay_fourth_power += float(user.delay) ** 4 - float(user.delay - 1) ** 4
    user.max_delay = max(user.max_delay, user.delay)
    if user.remaining == 0:
        network.n_critical -= 1
        network.critical_sum -= index
        if net.params.priorities > 1:
            net.variant_state.at_level[user.level - 1] -= 1
        net.delays[min(user.delay, DELAY_BINS - 1)] += 1
    elif user.elapsed == net.params.deadline:
        user.missed += 1


@inline
def traffic_type(user: UserState) -> int:
    return user.level * (user.remaining > 0)


@inline
def count_normal_slot(net: NetworkRef, plain: bool) -> None:
    network = net.state
    # as `streak_slot` wraps
    clock = network.clock + 1
    slot = int(np.int32(network.slot))
    idle = carried = wins = waited = repeats = 0
    for c in range(channel_count(net)):
        channel = net.channels[c]
        wait = 0
        carried += channel.decoded != NOBODY
        if not plain and is_taken(net, c):
            net.variant_state.primary += 1
            net.variant_state.interfered += channel.senders > 0
        else:
            idle += channel.senders == 0
        if channel.winner != NOBODY:
            user = net.users[np.uint32(channel.winner)]
            wait = clock - user.last_success
            user.age += wait * (wait + 1) >> 1
            user.successes += 1
            wins = wins + 1
            waited = waited + wait
            repeats = repeats + (user.streak_slot == slot)
            user.last_success = clock
            user.streak_slot = slot + 1
        channel.wait = wait
        if len(net.static_channels) and len(net.channel_times):
            _count_time(net, c, plain)
    network.clock = clock
    network.normal += 1
    network.idle += idle
    network.carried += carried
    network.followed += network.last_wins
    network.repeats += repeats
    network.last_success_sum += waited
    network.last_wins = wins


@inline
def _count_time(net: NetworkRef, c: Index, plain: bool) -> None:
    """Each channel keeps its own time. A slot that a primary user has is as long as a collision."""
    channel = net.channels[c]
    lengths = net.params.slot_lengths
    length = lengths[1] if channel.decoded != NOBODY else lengths[2]
    if channel.senders == 0 and (plain or not is_taken(net, c)):
        length = lengths[0]
    net.channel_times[c, 0] += length
    net.channel_times[c, 1] += length * (channel.winner != NOBODY)
