"""The general engine's kernels: given actions in, and a window for each user out."""

from typing import NamedTuple

import numpy as np

from macmem_env.channel import rules, traffic
from macmem_env.channel.order import ACCOUNT, LISTEN, PREPARE, TRANSMIT, EngineHooks, make_play_slot
from macmem_env.channel.rewards import share_reward, team_reward
from macmem_env.channel.rules import happens, listener_event, misheard, sender_event, traffic_type
from macmem_env.channel.state import (
    FEW_CHANNELS,
    NOBODY,
    Batch,
    NetworkRef,
    channel_count,
    network_at,
    tuning_of,
)
from macmem_env.runtime.jit import inline, kernel, prefetch
from macmem_env.runtime.records import Index
from macmem_env.symbols import IDLE, LAST_FEEDBACK_COLUMN, TUNING_COLUMN, TYPE_COLUMN, Array

# Rows of the report that a step leaves for each network, and the values of ENDING. With several
# channels, the outcome and the winner of each follow from BY_CHANNEL on.
OUTCOME, WINNER, CRITICAL, ENDING, BY_CHANNEL = range(5)
RUNNING, TERMINATED, TRUNCATED = range(3)
_ONE_BY_ACTION = np.array([0, *(1 << 16 * c for c in range(FEW_CHANNELS))], np.uint64)
_LOOK_AHEAD = 16  # networks


class SlotBuffers(NamedTuple):
    """What goes into a slot of B networks, and what comes out."""

    actions: Array  # (B, users): the actions
    previous_observations: (
        Array  # (B, users, width): the windows before it, each with the tuning if any
    )
    observations: Array  # and after it
    rewards: Array  # (B,): the team's
    info: Array  # (rows, B)


@kernel
def play(batch: Batch, io: SlotBuffers, stages: int) -> None:
    """Run the given stages of one slot in each network."""
    if stages & LISTEN:
        age_windows(io)
    for b in range(np.uint64(len(batch.networks))):
        _play_slot(network_at(batch, b), io, stages, False)


@kernel
def play_plain(batch: Batch, io: SlotBuffers, _stages: int) -> None:
    """A whole slot on plain channels."""
    age_windows(io)
    if len(batch.static_channels):  # for the whole batch at once, since all users are ready
        _tune(io.actions.reshape(-1), batch.tunings.reshape(-1))
    for b in range(np.uint64(len(batch.networks))):
        _play_slot(network_at(batch, b), io, TRANSMIT | LISTEN, True)
    for b in range(np.uint64(len(batch.networks))):  # apart, so that later winners are known
        _look_ahead(batch, b)
        _play_slot(network_at(batch, b), io, ACCOUNT | PREPARE, True)


@kernel
def strike_all(batch: Batch, rows: Array) -> None:
    """Give one user of each network a critical message."""
    for b in range(np.uint64(len(batch.networks))):
        traffic.start_message_at_random(network_at(batch, b), 1)
        _show_types(network_at(batch, b), rows)


@kernel
def admit(batch: Batch, rows: Array, messages: Array, packets: Array, levels: Array) -> None:
    """Take in given traffic, all (B, N)."""
    for b in range(np.uint64(len(batch.networks))):
        net = network_at(batch, b)
        for level in range(1, net.params.priorities + 1):
            traffic.take_messages(net, messages[b], levels[b], level)
        for u in range(len(net.users)):
            if not net.users[u].away:
                traffic.enqueue(net, u, packets[b, u])
        _show_types(net, rows)


@inline
def age_windows(io: SlotBuffers) -> None:
    """Moving the whole batch two columns to the right ages every window at once. What spills
    into the first two columns of the next row is overwritten afterwards."""
    source = io.previous_observations.reshape(-1)
    target = io.observations.reshape(-1)
    for i in range(np.uint64(len(source) - 2)):
        target[i + np.uint64(2)] = source[i]


@inline
def _look_ahead(batch: Batch, b: Index) -> None:
    """In a large batch, the record that a slot changes would otherwise come late from memory."""
    soon = min(b + np.uint64(_LOOK_AHEAD), np.uint64(len(batch.networks) - 1))
    network = batch.networks[soon]
    for c in range(channel_count(network_at(batch, soon))):
        user = network.critical_sum if network.n_critical else batch.channels[soon, c].winner
        prefetch(batch.users, (np.int64(soon) * batch.users.shape[1] + user) * (user != NOBODY))


@inline
def _choose(net: NetworkRef, io: SlotBuffers, plain: bool) -> None:
    if not plain and net.params.intermittent:
        for u in range(len(net.users)):
            io.actions[net.id, u] *= traffic.is_ready(net, net.users[u])
    if not plain and len(net.static_channels):
        _tune(io.actions[net.id], net.tunings)
    if not len(net.static_channels):
        _count_on_one(net, io)
    elif channel_count(net) <= FEW_CHANNELS:
        _count_on_few(net, io)
    else:
        rules.clear_channels(net)
        for i in range(np.uint64(len(net.users))):
            if io.actions[net.id, i]:
                rules.send(net, i, tuning_of(net, i))


@inline
def _count_on_one(net: NetworkRef, io: SlotBuffers) -> None:
    senders = from_end = 0
    for i in range(np.uint64(len(net.users))):
        senders += io.actions[net.id, i]
        from_end += senders  # for a lone sender, its distance from the end
    net.channels[0].senders, net.channels[0].decoded = senders, len(net.users) - from_end


@inline
def _count_on_few(net: NetworkRef, io: SlotBuffers) -> None:
    """Each channel has 16 bits of two numbers, so that no branch depends on an action."""
    senders = indices = np.uint64(0)
    for i in range(np.uint64(len(net.users))):
        one = _ONE_BY_ACTION[np.uint8(io.actions[net.id, i])]
        senders = senders + one
        indices = indices ^ one * i
    for c in range(channel_count(net)):
        channel = net.channels[c]
        shift = c * np.uint64(16)
        channel.senders = int(np.uint16(senders >> shift))
        channel.decoded = np.uint16(indices >> shift)


@inline
def _tune(sent: Array, tunings: Array) -> None:
    """Each radio that transmits is tuned to that channel."""
    for i in range(np.uint64(len(sent))):
        sends = np.int8(sent[i] > 0)
        tunings[i] = sent[i] - sends | tunings[i] & sends - 1  # without a branch


@inline
def _capture(net: NetworkRef, io: SlotBuffers) -> None:
    for u in range(len(net.users)):
        if io.actions[net.id, u]:
            rules.offer_for_capture(net, u)


@inline
def _tell(net: NetworkRef, io: SlotBuffers, plain: bool) -> None:
    head_windows(net, io, len(net.users), plain)
    if not plain:
        _tell_apart(net, io.actions[net.id], io.observations[net.id])


@inline
def head_windows(net: NetworkRef, io: SlotBuffers, n_users: int, plain: bool) -> None:
    """Give the first users what the senders, or the listeners, of their channel observe."""
    heard = net.params.heard
    overheard = 0
    own = 0
    for c in range(channel_count(net)):
        channel = net.channels[c]
        noisy, clear = rules.channel_activity(net, c, plain)
        overheard = heard[np.uint8(listener_event(noisy, clear))]
        own = heard[np.uint8(sender_event(plain & (channel.winner != NOBODY)))]  # if it was alone
        if len(net.static_channels):
            channel.symbols[0] = overheard
            channel.symbols[1] = own
    for u in range(np.uint64(n_users)):
        io.observations[net.id, u, TYPE_COLUMN] = 0
        if len(net.static_channels):
            tuning = tuning_of(net, u)
            sent = np.uint8(io.actions[net.id, u] > 0)
            io.observations[net.id, u, LAST_FEEDBACK_COLUMN] = net.channels[tuning].symbols[sent]
            io.observations[net.id, u, TUNING_COLUMN] = tuning
        else:
            io.observations[net.id, u, LAST_FEEDBACK_COLUMN] = (
                own if io.actions[net.id, u] else overheard
            )


@inline
def _tell_apart(net: NetworkRef, sent: Array, rows: Array) -> None:
    """Correct the observations of users who differ from the rest."""
    params = net.params
    for c in range(channel_count(net)):
        if net.channels[c].winner != NOBODY:
            rows[net.channels[c].winner, LAST_FEEDBACK_COLUMN] = params.heard[sender_event(True)]
    if params.hidden:
        _find_earshots(net, sent)
    if params.sensing_error > 0 or params.intermittent or params.hidden:
        for u in range(len(sent)):
            if net.users[u].away:
                rows[u, LAST_FEEDBACK_COLUMN] = IDLE
            elif not sent[u]:
                c = tuning_of(net, u)
                noisy, clear = rules.channel_activity(net, c, False)
                if params.hidden and not rules.is_taken(net, c):  # all hear a primary user
                    noisy = _has(net.listeners[c], u)
                    clear = clear and _has(net.user_params[net.channels[c].decoded].heard_by, u)
                event = listener_event(noisy, clear)
                wrong = happens(net.state, params.sensing_error)
                rows[u, LAST_FEEDBACK_COLUMN] = params.heard[misheard(event) if wrong else event]


@inline
def _find_earshots(net: NetworkRef, sent: Array) -> None:
    for word in range((len(sent) + 63) >> 6):
        for c in range(channel_count(net)):
            net.listeners[c, word] = 0
        for u in range(len(sent)):
            reached = net.user_params[u].heard_by[word] * np.uint64(sent[u] > 0)
            net.listeners[tuning_of(net, u), word] |= reached


@inline
def _has(users: Array, user: int) -> bool:
    return (users[user >> 6] >> np.uint64(user & 63)) & np.uint64(1) != 0


@inline
def pay_and_report(net: NetworkRef, io: SlotBuffers, plain: bool) -> None:
    network = net.state
    first = NOBODY
    senders = 0
    if not plain and net.params.intermittent:
        traffic.sync_waits(net)
    if net.params.share_reward:
        io.rewards[net.id] = share_reward(net, io.actions[net.id, 0] > 0)
    else:
        io.rewards[net.id] = team_reward(net)
    for c in range(channel_count(net)):
        channel = net.channels[c]
        first = first + (first == NOBODY) * (channel.winner - NOBODY)
        senders = senders + channel.senders
        if len(net.static_channels):
            row = np.uint64(BY_CHANNEL + 2 * np.int64(c))
            io.info[row, net.id] = _outcome(channel.winner, channel.senders)
            io.info[row + np.uint64(WINNER), net.id] = channel.winner
    io.info[OUTCOME, net.id] = _outcome(first, senders)
    io.info[WINNER, net.id] = first
    io.info[CRITICAL, net.id] = network.n_critical
    io.info[ENDING, net.id] = TRUNCATED * (network.slot >= net.params.episode_length)


@inline
def _outcome(winner: int, senders: int) -> int:
    return sender_event(winner != NOBODY) * (senders > 0)


@inline
def _close(net: NetworkRef, io: SlotBuffers, _changed: bool, plain: bool) -> None:
    network = net.state
    if plain:  # without a critical user, this writes 0 into the first row
        io.observations[net.id, np.uint32(network.critical_sum), TYPE_COLUMN] = network.n_critical
        return
    _show_types(net, io.observations)
    if net.params.round_slots > 0 and io.info[CRITICAL, net.id] > 0 and network.n_critical == 0:
        io.info[ENDING, net.id] = TERMINATED


@inline
def _show_types(net: NetworkRef, rows: Array) -> None:
    if net.state.n_critical > 0:
        for u in range(len(net.users)):
            rows[net.id, u, TYPE_COLUMN] = traffic_type(net.users[u])


_play_slot = make_play_slot(EngineHooks(_choose, _tell, pay_and_report, _close, _capture))
