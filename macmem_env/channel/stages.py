"""The general engine's kernels: given actions in, and a window for each user out."""

from typing import NamedTuple

import numpy as np

from macmem_env.channel import traffic
from macmem_env.channel.order import ACCOUNT, LISTEN, PREPARE, TRANSMIT, Course, slot_of
from macmem_env.channel.rewards import team_reward
from macmem_env.channel.rules import happens, listener_event, misheard, sender_event, traffic_type
from macmem_env.channel.state import NOBODY, Batch, Net, net_of
from macmem_env.runtime.jit import inline, kernel, prefetch
from macmem_env.runtime.records import Index
from macmem_env.symbols import IDLE, LAST_HEARD_COLUMN, TYPE_COLUMN, Array

# Rows of the report that a step leaves for each network, and the values of ENDING.
OUTCOME, WINNER, CRITICAL, ENDING = range(4)
RUNNING, TERMINATED, TRUNCATED = range(3)
_LOOK_AHEAD = 16  # networks


class Buffers(NamedTuple):
    """What goes into a slot of B networks, and what comes out."""

    sent: Array  # (B, users)
    old_rows: Array  # (B, users, width): the windows before it
    rows: Array  # and after it
    rewards: Array  # (B,): the team's
    report: Array  # (4, B)


@kernel
def play(batch: Batch, io: Buffers, stages: int) -> None:
    """Run the given stages of one slot in each network."""
    if stages & LISTEN:
        age_windows(io)
    for b in range(np.uint64(len(batch.networks))):
        _play_slot(net_of(batch, b), io, stages, False)


@kernel
def play_plain(batch: Batch, io: Buffers, _stages: int) -> None:
    """A whole slot on a plain channel."""
    age_windows(io)
    for b in range(np.uint64(len(batch.networks))):
        _play_slot(net_of(batch, b), io, TRANSMIT | LISTEN, True)
    for b in range(np.uint64(len(batch.networks))):  # apart, so that later winners are known
        _look_ahead(batch, b)
        _play_slot(net_of(batch, b), io, ACCOUNT | PREPARE, True)


@kernel
def strike_all(batch: Batch, rows: Array) -> None:
    """Give one user of each network a critical message."""
    for b in range(np.uint64(len(batch.networks))):
        traffic.strike(net_of(batch, b), 1)
        _show_types(net_of(batch, b), rows)


@kernel
def admit(batch: Batch, rows: Array, messages: Array, packets: Array, levels: Array) -> int:
    """Take in given traffic, all (B, N). Returns how many messages found no room."""
    refused = 0
    for b in range(np.uint64(len(batch.networks))):
        net = net_of(batch, b)
        for level in range(1, net.rule.priorities + 1):
            refused += traffic.take_messages(net, messages[b], levels[b], level)
        for u in range(len(net.users)):
            if not net.users[u].away:
                traffic.enqueue(net, u, packets[b, u])
        _show_types(net, rows)
    return refused


@inline
def age_windows(io: Buffers) -> None:
    """Moving the whole batch two columns to the right ages every window at once. What spills
    into the first two columns of the next row is overwritten afterwards."""
    source, target = io.old_rows.reshape(-1), io.rows.reshape(-1)
    for i in range(np.uint64(len(source) - 2)):
        target[i + np.uint64(2)] = source[i]


@inline
def _look_ahead(batch: Batch, b: Index) -> None:
    """In a large batch, the record that a slot changes would otherwise come late from memory."""
    soon = min(b + np.uint64(_LOOK_AHEAD), np.uint64(len(batch.networks) - 1))
    network = batch.networks[soon]
    user = network.critical_sum if network.n_critical else network.winner
    place = (np.int64(soon) * batch.users.shape[1] + user) * (user != NOBODY)
    prefetch(batch.users, place)


@inline
def _choose(net: Net, io: Buffers, plain: bool) -> tuple[int, int]:
    if not plain and net.rule.intermittent:
        for u in range(len(net.users)):
            io.sent[net.b, u] &= traffic.is_ready(net, net.users[u])
    senders = from_end = 0
    for i in range(np.uint64(len(net.users))):
        senders += io.sent[net.b, i]
        from_end += senders  # for a lone sender, its distance from the end
    return senders, len(net.users) - from_end


@inline
def _sender(net: Net, io: Buffers, rank: int) -> int:
    user = NOBODY
    while rank >= 0:
        user += 1
        rank -= io.sent[net.b, user]
    return user


@inline
def _tell(net: Net, io: Buffers, plain: bool) -> None:
    head_windows(net, io, len(net.users), plain and net.network.winner != NOBODY)
    if not plain:
        _tell_apart(net, io.sent[net.b], io.rows[net.b])


@inline
def head_windows(net: Net, io: Buffers, n_users: int, succeeded: bool) -> None:
    """Give the first users what all senders, or all listeners, observe."""
    heard, network = net.rule.heard, net.network
    overheard = heard[np.uint8(listener_event(network.senders, network.decoded != NOBODY))]
    own = heard[np.uint8(sender_event(succeeded))]
    for u in range(np.uint64(n_users)):
        io.rows[net.b, u, TYPE_COLUMN] = 0
        io.rows[net.b, u, LAST_HEARD_COLUMN] = own if io.sent[net.b, u] else overheard


@inline
def _tell_apart(net: Net, sent: Array, rows: Array) -> None:
    """Correct the observations of users who differ from the rest."""
    rule, network, earshot = net.rule, net.network, net.ledger.earshot
    if network.winner != NOBODY:
        rows[network.winner, LAST_HEARD_COLUMN] = rule.heard[sender_event(True)]
    if rule.hidden:
        for word in range(len(earshot)):
            earshot[word] = 0
            for u in range(len(sent)):
                earshot[word] |= net.traits[u].heard_by[word] * np.uint64(sent[u])
    if rule.sensing_error > 0 or rule.intermittent or rule.hidden:
        event = listener_event(network.senders, network.decoded != NOBODY)
        for u in range(len(sent)):
            if net.users[u].away:
                rows[u, LAST_HEARD_COLUMN] = IDLE
            elif not sent[u]:
                if rule.hidden:
                    decoded = network.decoded
                    clear = decoded != NOBODY and _has(net.traits[decoded].heard_by, u)
                    event = listener_event(_has(earshot, u), clear)
                wrong = happens(network, rule.sensing_error)
                rows[u, LAST_HEARD_COLUMN] = rule.heard[misheard(event) if wrong else event]


@inline
def _has(users: Array, user: int) -> bool:
    return (users[user >> 6] >> np.uint64(user & 63)) & np.uint64(1) != 0


@inline
def pay_and_report(net: Net, io: Buffers, wait: int, plain: bool) -> None:
    network = net.network
    if not plain and net.rule.intermittent:
        traffic.settle_all(net)
    io.rewards[net.b] = team_reward(net, wait)
    io.report[OUTCOME, net.b] = sender_event(network.winner != NOBODY) * (network.senders > 0)
    io.report[WINNER, net.b] = network.winner
    io.report[CRITICAL, net.b] = network.n_critical
    io.report[ENDING, net.b] = TRUNCATED * (network.slot >= net.rule.episode_length)


@inline
def _close(net: Net, io: Buffers, _changed: bool, plain: bool) -> None:
    network = net.network
    if plain:  # without a critical user, this writes 0 into the first row
        io.rows[net.b, np.uint32(network.critical_sum), TYPE_COLUMN] = network.n_critical
        return
    _show_types(net, io.rows)
    if net.rule.round_slots > 0 and io.report[CRITICAL, net.b] > 0 and network.n_critical == 0:
        io.report[ENDING, net.b] = TERMINATED


@inline
def _show_types(net: Net, rows: Array) -> None:
    if net.network.n_critical > 0:
        for u in range(len(net.users)):
            rows[net.b, u, TYPE_COLUMN] = traffic_type(net.users[u])


_play_slot = slot_of(Course(_choose, _tell, pay_and_report, _close, _sender))
