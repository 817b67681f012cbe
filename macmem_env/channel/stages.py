"""The general engine's kernels: given actions in, and a window for each user out."""

from typing import NamedTuple

import numpy as np

from macmem_env.channel import rules, traffic
from macmem_env.channel.order import ACCOUNT, LISTEN, PREPARE, TRANSMIT, Course, slot_of
from macmem_env.channel.rewards import share_reward, team_reward
from macmem_env.channel.rules import happens, listener_event, misheard, sender_event, traffic_type
from macmem_env.channel.state import FEW_CHANNELS, NOBODY, Batch, Net, n_bands, net_of, tuning_of
from macmem_env.runtime.jit import inline, kernel, prefetch
from macmem_env.runtime.records import Index
from macmem_env.symbols import IDLE, LAST_HEARD_COLUMN, TUNING_COLUMN, TYPE_COLUMN, Array

# Rows of the report that a step leaves for each network, and the values of ENDING. With several
# channels, the outcome and the winner of each follow from BY_CHANNEL on.
OUTCOME, WINNER, CRITICAL, ENDING, BY_CHANNEL = range(5)
RUNNING, TERMINATED, TRUNCATED = range(3)
_ONE_BY_ACTION = np.array([0, *(1 << 16 * c for c in range(FEW_CHANNELS))], np.uint64)
_LOOK_AHEAD = 16  # networks


class Buffers(NamedTuple):
    """What goes into a slot of B networks, and what comes out."""

    sent: Array  # (B, users): the actions
    old_rows: Array  # (B, users, width): the windows before it, each with the tuning if any
    rows: Array  # and after it
    rewards: Array  # (B,): the team's
    report: Array  # (rows, B)


@kernel
def play(batch: Batch, io: Buffers, stages: int) -> None:
    """Run the given stages of one slot in each network."""
    if stages & LISTEN:
        age_windows(io)
    for b in range(np.uint64(len(batch.networks))):
        _play_slot(net_of(batch, b), io, stages, False)


@kernel
def play_plain(batch: Batch, io: Buffers, _stages: int) -> None:
    """A whole slot on plain channels."""
    age_windows(io)
    if len(batch.several):  # for the whole batch at once, since all users are ready
        _tune(io.sent.reshape(-1), batch.tunings.reshape(-1))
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
def admit(batch: Batch, rows: Array, messages: Array, packets: Array, levels: Array) -> None:
    """Take in given traffic, all (B, N)."""
    for b in range(np.uint64(len(batch.networks))):
        net = net_of(batch, b)
        for level in range(1, net.rule.priorities + 1):
            traffic.take_messages(net, messages[b], levels[b], level)
        for u in range(len(net.users)):
            if not net.users[u].away:
                traffic.enqueue(net, u, packets[b, u])
        _show_types(net, rows)


@inline
def age_windows(io: Buffers) -> None:
    """Moving the whole batch two columns to the right ages every window at once. What spills
    into the first two columns of the next row is overwritten afterwards."""
    source = io.old_rows.reshape(-1)
    target = io.rows.reshape(-1)
    for i in range(np.uint64(len(source) - 2)):
        target[i + np.uint64(2)] = source[i]


@inline
def _look_ahead(batch: Batch, b: Index) -> None:
    """In a large batch, the record that a slot changes would otherwise come late from memory."""
    soon = min(b + np.uint64(_LOOK_AHEAD), np.uint64(len(batch.networks) - 1))
    network = batch.networks[soon]
    for c in range(n_bands(net_of(batch, soon))):
        user = network.critical_sum if network.n_critical else batch.bands[soon, c].winner
        prefetch(batch.users, (np.int64(soon) * batch.users.shape[1] + user) * (user != NOBODY))


@inline
def _choose(net: Net, io: Buffers, plain: bool) -> None:
    if not plain and net.rule.intermittent:
        for u in range(len(net.users)):
            io.sent[net.b, u] *= traffic.is_ready(net, net.users[u])
    if not plain and len(net.several):
        _tune(io.sent[net.b], net.tunings)
    if not len(net.several):
        _count_on_one(net, io)
    elif n_bands(net) <= FEW_CHANNELS:
        _count_on_few(net, io)
    else:
        rules.clear_bands(net)
        for i in range(np.uint64(len(net.users))):
            if io.sent[net.b, i]:
                rules.send(net, i, tuning_of(net, i))


@inline
def _count_on_one(net: Net, io: Buffers) -> None:
    senders = from_end = 0
    for i in range(np.uint64(len(net.users))):
        senders += io.sent[net.b, i]
        from_end += senders  # for a lone sender, its distance from the end
    net.bands[0].senders, net.bands[0].decoded = senders, len(net.users) - from_end


@inline
def _count_on_few(net: Net, io: Buffers) -> None:
    """Each channel has 16 bits of two numbers, so that no branch depends on an action."""
    senders = indices = np.uint64(0)
    for i in range(np.uint64(len(net.users))):
        one = _ONE_BY_ACTION[np.uint8(io.sent[net.b, i])]
        senders = senders + one
        indices = indices ^ one * i
    for c in range(n_bands(net)):
        band = net.bands[c]
        shift = c * np.uint64(16)
        band.senders = int(np.uint16(senders >> shift))
        band.decoded = np.uint16(indices >> shift)


@inline
def _tune(sent: Array, tunings: Array) -> None:
    """Each radio that transmits is tuned to that channel."""
    for i in range(np.uint64(len(sent))):
        sends = np.int8(sent[i] > 0)
        tunings[i] = sent[i] - sends | tunings[i] & sends - 1  # without a branch


@inline
def _capture(net: Net, io: Buffers) -> None:
    for u in range(len(net.users)):
        if io.sent[net.b, u]:
            rules.offer_for_capture(net, u)


@inline
def _tell(net: Net, io: Buffers, plain: bool) -> None:
    head_windows(net, io, len(net.users), plain)
    if not plain:
        _tell_apart(net, io.sent[net.b], io.rows[net.b])


@inline
def head_windows(net: Net, io: Buffers, n_users: int, plain: bool) -> None:
    """Give the first users what the senders, or the listeners, of their channel observe."""
    heard = net.rule.heard
    overheard = 0
    own = 0
    for c in range(n_bands(net)):
        band = net.bands[c]
        noisy, clear = rules.sounds_of(net, c, plain)
        overheard = heard[np.uint8(listener_event(noisy, clear))]
        own = heard[np.uint8(sender_event(plain & (band.winner != NOBODY)))]  # if it was alone
        if len(net.several):
            band.symbols[0] = overheard
            band.symbols[1] = own
    for u in range(np.uint64(n_users)):
        io.rows[net.b, u, TYPE_COLUMN] = 0
        if len(net.several):
            tuning = tuning_of(net, u)
            sent = np.uint8(io.sent[net.b, u] > 0)
            io.rows[net.b, u, LAST_HEARD_COLUMN] = net.bands[tuning].symbols[sent]
            io.rows[net.b, u, TUNING_COLUMN] = tuning
        else:
            io.rows[net.b, u, LAST_HEARD_COLUMN] = own if io.sent[net.b, u] else overheard


@inline
def _tell_apart(net: Net, sent: Array, rows: Array) -> None:
    """Correct the observations of users who differ from the rest."""
    rule = net.rule
    for c in range(n_bands(net)):
        if net.bands[c].winner != NOBODY:
            rows[net.bands[c].winner, LAST_HEARD_COLUMN] = rule.heard[sender_event(True)]
    if rule.hidden:
        _find_earshots(net, sent)
    if rule.sensing_error > 0 or rule.intermittent or rule.hidden:
        for u in range(len(sent)):
            if net.users[u].away:
                rows[u, LAST_HEARD_COLUMN] = IDLE
            elif not sent[u]:
                c = tuning_of(net, u)
                noisy, clear = rules.sounds_of(net, c, False)
                if rule.hidden and not rules.is_taken(net, c):  # all hear a primary user
                    noisy = _has(net.earshots[c], u)
                    clear = clear and _has(net.traits[net.bands[c].decoded].heard_by, u)
                event = listener_event(noisy, clear)
                wrong = happens(net.network, rule.sensing_error)
                rows[u, LAST_HEARD_COLUMN] = rule.heard[misheard(event) if wrong else event]


@inline
def _find_earshots(net: Net, sent: Array) -> None:
    for word in range((len(sent) + 63) >> 6):
        for c in range(n_bands(net)):
            net.earshots[c, word] = 0
        for u in range(len(sent)):
            reached = net.traits[u].heard_by[word] * np.uint64(sent[u] > 0)
            net.earshots[tuning_of(net, u), word] |= reached


@inline
def _has(users: Array, user: int) -> bool:
    return (users[user >> 6] >> np.uint64(user & 63)) & np.uint64(1) != 0


@inline
def pay_and_report(net: Net, io: Buffers, plain: bool) -> None:
    network = net.network
    first = NOBODY
    senders = 0
    if not plain and net.rule.intermittent:
        traffic.settle_all(net)
    if net.rule.share_reward:
        io.rewards[net.b] = share_reward(net, io.sent[net.b, 0] > 0)
    else:
        io.rewards[net.b] = team_reward(net)
    for c in range(n_bands(net)):
        band = net.bands[c]
        first = first + (first == NOBODY) * (band.winner - NOBODY)
        senders = senders + band.senders
        if len(net.several):
            row = np.uint64(BY_CHANNEL + 2 * np.int64(c))
            io.report[row, net.b] = _outcome(band.winner, band.senders)
            io.report[row + np.uint64(WINNER), net.b] = band.winner
    io.report[OUTCOME, net.b] = _outcome(first, senders)
    io.report[WINNER, net.b] = first
    io.report[CRITICAL, net.b] = network.n_critical
    io.report[ENDING, net.b] = TRUNCATED * (network.slot >= net.rule.episode_length)


@inline
def _outcome(winner: int, senders: int) -> int:
    return sender_event(winner != NOBODY) * (senders > 0)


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


_play_slot = slot_of(Course(_choose, _tell, pay_and_report, _close, _capture))
