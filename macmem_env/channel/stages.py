"""The general engine's kernels, and the hooks by which it plays the stages of `order.py`.

Loop indices are unsigned, which spares numba's test for a negative index.
"""

import numpy as np

from macmem_env.channel import rules, traffic
from macmem_env.channel.bit_sets import EMPTY, ONE, WORD_BITS, bit_if, without_lowest
from macmem_env.channel.buffers import (
    BY_CHANNEL,
    CRITICAL,
    ENDING,
    OUTCOME,
    RUNNING,
    TERMINATED,
    TRUNCATED,
    WINNER,
    SlotBuffers,
)
from macmem_env.channel.feedback import (
    shift_windows,
    write_common_feedback,
    write_feedback_from_sets,
    write_successes,
    write_what_listeners_miss,
)
from macmem_env.channel.order import ACCOUNT, LISTEN, PREPARE, TRANSMIT, EngineHooks, make_play_slot
from macmem_env.channel.rewards import network_reward, share_reward
from macmem_env.channel.state import (
    FEW_CHANNELS,
    NOBODY,
    SENDERS,
    TUNED,
    WINNERS,
    Batch,
    NetworkRef,
    channel_count,
    has_few_channels,
    has_graphs,
    has_several_packets,
    has_share_reward,
    is_multichannel,
    is_plain,
    network_at,
    only_critical_user,
    tuning_of,
    word_count,
)
from macmem_env.runtime.jit import count_bits, inline, kernel, lowest_bit, prefetch
from macmem_env.runtime.records import Index
from macmem_env.runtime.references import by_reference
from macmem_env.symbols import TYPE_COLUMN, Array

_PREFETCH_DISTANCE = 16  # networks
_FURTHER_PREFETCHES = 2  # of winners after the first, where there can be several

# A 64-bit number holds a field of 16 bits for each of a few channels. This has, for each action,
# the number with a 1 in the field of its channel.
_FIELD_BITS = 16
_ONE_IN_FIELD = np.array([0, *(1 << (_FIELD_BITS * c) for c in range(FEW_CHANNELS))], np.uint64)


@kernel
def play(batch: Batch, buffers: SlotBuffers, stages: int) -> None:
    """Play the given stages of one slot in each network."""
    io = by_reference(buffers)
    if stages & LISTEN:
        shift_windows(io)

    if is_plain(batch):
        _play_in_two_passes(by_reference(batch), io, stages)
    else:
        for b in range(np.uint64(len(batch.networks))):
            _play_slot(network_at(batch, b), io, stages)


@inline
def _play_in_two_passes(batch: Batch, io: SlotBuffers, stages: int) -> None:
    """The fast path for plain channels. A slot can stop only before its ACCOUNT.

    The second pass knows the winners of the networks that it will reach soon.
    """
    if stages & LISTEN:
        if is_multichannel(batch):  # for the whole batch at once, since all users are ready
            _tune_senders(io.actions.reshape(-1), batch.tunings.reshape(-1))
        for b in range(np.uint64(len(batch.networks))):
            _play_slot(network_at(batch, b), io, TRANSMIT | LISTEN)

    if stages & ACCOUNT:
        for b in range(np.uint64(len(batch.networks))):
            _prefetch_user(batch, b)
            _play_slot(network_at(batch, b), io, ACCOUNT | PREPARE)


@kernel
def start_random_messages(batch: Batch, windows: Array) -> None:
    """Give one random user of each network a critical message."""
    for b in range(np.uint64(len(batch.networks))):
        net = network_at(batch, b)
        traffic.start_message_at_random(net, level=1)
        _write_traffic_types(net, windows)


@kernel
def admit(batch: Batch, windows: Array, messages: Array, packets: Array, levels: Array) -> None:
    """Add traffic: lengths of critical messages, normal packets and levels, all (B, N)."""
    for b in range(np.uint64(len(batch.networks))):
        net = network_at(batch, b)
        for level in range(1, net.params.priorities + 1):
            traffic.start_given_messages(net, messages[b], levels[b], level)
        for u in range(len(net.users)):
            if not net.users[u].away:
                traffic.enqueue(net, u, packets[b, u])
        _write_traffic_types(net, windows)


@kernel
def add_packets(batch: Batch, n_packets: int) -> None:
    """Offer so many normal packets to the queue of every user."""
    for b in range(np.uint64(len(batch.networks))):
        net = network_at(batch, b)
        for u in range(len(net.users)):
            traffic.enqueue(net, u, n_packets)


@inline
def _prefetch_user(batch: Batch, b: Index) -> None:
    """Start to load the user's record that a network further on will change. In a large batch it
    would otherwise come late from memory."""
    ahead = b + np.uint64(_PREFETCH_DISTANCE)
    if ahead >= np.uint64(len(batch.networks)):
        return
    network = batch.networks[ahead]
    first_record = np.int64(ahead) * batch.users.shape[1]
    for c in range(len(batch.kind.channels)):  # of many channels, only the first few
        winner = batch.channels[ahead, c].winner
        user = only_critical_user(network) if network.n_critical else winner
        prefetch(batch.users, (first_record + user) * (user != NOBODY))  # or 0, without a branch

        if has_several_packets(batch):  # a fixed number of them, since that needs no prediction
            winners = batch.user_sets[ahead, c, WINNERS, 0]
            for _ in range(_FURTHER_PREFETCHES):
                winners = without_lowest(winners)
                record = first_record + np.int64(lowest_bit(winners))
                prefetch(batch.users, record * (winners > 0))


# The stages BEGIN and TRANSMIT


@inline
def _silence_unready(net: NetworkRef, io: SlotBuffers) -> None:
    for u in range(len(net.users)):
        io.actions[net.id, u] *= traffic.is_ready(net, net.users[u])


@inline
def _count_senders(net: NetworkRef, io: SlotBuffers) -> None:
    """Count the senders on each channel. Where there is just one, note it as decoded."""
    if not is_plain(net) and is_multichannel(net):
        _tune_senders(io.actions[net.id], net.tunings)

    if has_graphs(net):
        _mark_senders(net, io)
    elif not is_multichannel(net):
        _count_senders_on_one_channel(net, io)
    elif has_few_channels(net):
        _count_senders_on_few_channels(net, io)
    else:
        rules.clear_channels(net)
        for u in range(np.uint64(len(net.users))):
            if io.actions[net.id, u]:
                rules.send(net, u, tuning_of(net, u))


@inline
def _count_senders_on_one_channel(net: NetworkRef, io: SlotBuffers) -> None:
    """No branch depends on an action, which the processor could not predict.

    From a lone sender on, `n_senders` is 1, so its running sum is N less that sender's index. With
    any other number of senders `decoded` means nothing, and `order.py` clears it.
    """
    n_senders = 0
    distance_from_end = 0
    for u in range(np.uint64(len(net.users))):
        n_senders += io.actions[net.id, u]
        distance_from_end += n_senders
    net.channels[0].senders = n_senders
    net.channels[0].decoded = len(net.users) - distance_from_end


@inline
def _count_senders_on_few_channels(net: NetworkRef, io: SlotBuffers) -> None:
    """This too has no branch on an action: it counts on all channels at once, in their fields."""
    counts = np.uint64(0)
    indices = np.uint64(0)  # the XOR of the senders' indices, which is the index of a lone sender
    for u in range(np.uint64(len(net.users))):
        increment = _ONE_IN_FIELD[np.uint8(io.actions[net.id, u])]
        counts += increment
        indices ^= increment * u

    for c in range(channel_count(net)):
        shift = c * np.uint64(_FIELD_BITS)
        net.channels[c].senders = int(np.uint16(counts >> shift))
        net.channels[c].decoded = np.uint16(indices >> shift)


@inline
def _tune_senders(actions: Array, tunings: Array) -> None:
    """Tune each user who transmits to that channel. A mask takes the place of a branch."""
    for u in range(np.uint64(len(actions))):
        transmits = np.int8(actions[u] > 0)
        keep_mask = transmits - 1  # all ones for a user who waits
        tunings[u] = (actions[u] - transmits) | (tunings[u] & keep_mask)


@inline
def _mark_senders(net: NetworkRef, io: SlotBuffers) -> None:
    """Count the senders by way of their sets, which a slot needs where there are graphs."""
    rules.clear_channels(net)
    n_users = np.uint64(len(net.users))
    for w in range(word_count(net)):
        first_user = w * WORD_BITS
        n_bits = min(n_users - first_user, WORD_BITS)
        sending = EMPTY
        for bit in range(n_bits):
            sending |= bit_if(io.actions[net.id, first_user + bit] > 0, bit)

        if is_multichannel(net):
            net.user_sets[:, TUNED, w] = EMPTY
            for bit in range(n_bits):
                net.user_sets[tuning_of(net, first_user + bit), TUNED, w] |= ONE << bit

        for c in range(channel_count(net)):
            senders = sending & net.user_sets[c, TUNED, w] if is_multichannel(net) else sending
            net.user_sets[c, SENDERS, w] = senders
            net.channels[c].senders += count_bits(senders)
            if not has_several_packets(net) and senders:
                net.channels[c].decoded = first_user + lowest_bit(senders)


@inline
def _capture(net: NetworkRef, io: SlotBuffers) -> None:
    for u in range(len(net.users)):
        if io.actions[net.id, u]:
            rules.offer_for_capture(net, u)


# The stage LISTEN


@inline
def _write_feedback(net: NetworkRef, io: SlotBuffers) -> None:
    if has_graphs(net):
        write_feedback_from_sets(net, io)
    else:
        write_common_feedback(net, io, len(net.users))
        if not is_plain(net):
            write_successes(net, io.windows[net.id])
    if not is_plain(net):
        write_what_listeners_miss(net, io.actions[net.id], io.windows[net.id])


# The stage ACCOUNT


@inline
def write_reward_and_info(net: NetworkRef, io: SlotBuffers) -> None:
    b = net.id
    if not is_plain(net) and net.params.intermittent:
        traffic.sync_waits(net)
    if has_share_reward(net):
        io.rewards[b] = share_reward(net, transmitted=io.actions[b, 0] > 0)
    else:
        io.rewards[b] = network_reward(net)

    first_winner = NOBODY
    n_senders = 0
    for c in range(channel_count(net)):
        channel = net.channels[c]
        # This sets it to the channel's winner if it is still NOBODY, without a branch.
        first_winner += (first_winner == NOBODY) * (channel.winner - NOBODY)
        n_senders += channel.senders
        if is_multichannel(net):
            first_row = np.uint64(BY_CHANNEL + 2 * np.int64(c))
            io.info[first_row + np.uint64(OUTCOME), b] = _outcome(channel.winner, channel.senders)
            io.info[first_row + np.uint64(WINNER), b] = channel.winner

    io.info[OUTCOME, b] = _outcome(first_winner, n_senders)
    io.info[WINNER, b] = first_winner
    io.info[CRITICAL, b] = net.state.n_critical
    io.info[ENDING, b] = TRUNCATED if net.state.slot >= net.params.episode_length else RUNNING


@inline
def _outcome(winner: int, n_senders: int) -> int:
    """SUCCESS, FAILURE or, if nobody sent, IDLE."""
    return rules.sender_event(winner != NOBODY) * (n_senders > 0)  # IDLE is 0


# The stage PREPARE


@inline
def _close_slot(net: NetworkRef, io: SlotBuffers, _changed: bool) -> None:
    """Show the next slot's traffic types, and end an episode whose critical phase is over."""
    network = net.state
    if is_plain(net):  # at most one user is critical; if none is, this writes type 0 for user 0
        critical_user = np.uint32(only_critical_user(network))
        traffic_type = network.n_critical  # 1 for critical, since there is a single level
        io.windows[net.id, critical_user, TYPE_COLUMN] = traffic_type
        return

    _write_traffic_types(net, io.windows)
    if net.params.round_slots > 0:
        was_critical = io.info[CRITICAL, net.id] > 0
        if was_critical and network.n_critical == 0:
            io.info[ENDING, net.id] = TERMINATED


@inline
def _write_traffic_types(net: NetworkRef, windows: Array) -> None:
    if net.state.n_critical > 0:
        for u in range(len(net.users)):
            windows[net.id, u, TYPE_COLUMN] = traffic.traffic_type(net.users[u])


_play_slot = make_play_slot(
    EngineHooks(
        transmit=_count_senders,
        listen=_write_feedback,
        account=write_reward_and_info,
        prepare=_close_slot,
        silence_unready=_silence_unready,
        capture=_capture,
    )
)
