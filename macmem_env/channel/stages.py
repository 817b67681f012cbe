"""One slot for a batch of networks, in four stages that a variant can come between.

Shapes: `networks` and `rewards` (B,), `users` and `sent` (B, N), `rows` (B, N, width),
`report` (4, B). `rules` has one element.
"""

import math

import numpy as np

from macmem_env.channel import state
from macmem_env.channel.rules import (
    count_critical_slot,
    count_normal_slot,
    gets_through,
    happens,
    listener_event,
    sender_event,
    uniform,
)
from macmem_env.channel.state import NOBODY, Record
from macmem_env.channel.traffic import draw_traffic, is_ready, serve_queues
from macmem_env.jit import Index, inline, kernel, prefetch
from macmem_env.symbols import (
    BUSY,
    FAILURE,
    IDLE,
    LAST_HEARD_COLUMN,
    LAST_TYPE_COLUMN,
    N_COUNTERS,
    SUCCESS,
    TYPE_COLUMN,
    Array,
)

# Stages, as bits. A variant's own function runs between two calls of `play`.
TRANSMIT, LISTEN, ACCOUNT, PREPARE = (1 << stage for stage in range(4))
WHOLE_SLOT = TRANSMIT | LISTEN | ACCOUNT | PREPARE
_LOOK_AHEAD = 8  # networks


@kernel
def play(
    stages: int,
    rules: Array,
    networks: Array,
    users: Array,
    sent: Array,
    old_rows: Array,
    rows: Array,
    lengths: Array,
    delays: Array,
    rewards: Array,
    report: Array,
) -> None:
    """Run the given stages of one slot in each network."""
    rule, n_users, width = rules[0], rows.shape[1], rows.shape[2]
    source, target, flags = old_rows.reshape(-1), rows.reshape(-1), sent.reshape(-1)
    if stages & LISTEN:
        # Moving the whole batch two columns to the right ages every window at once. What spills
        # into the first two columns of the next row is overwritten in `_listen`.
        for i in range(np.uint64(len(source) - 2)):
            target[i + np.uint64(2)] = source[i]
    if stages == WHOLE_SLOT and rule.plain:
        # The same calls as below, in which the compiler can drop what a plain channel lacks.
        for b in range(np.uint64(len(networks))):
            network, first = networks[b], b * np.uint64(n_users)
            # In a large batch, the user's record would otherwise come late from memory.
            soon = min(b + np.uint64(_LOOK_AHEAD), np.uint64(len(networks) - 1))
            prefetch(users[soon], np.uint32(networks[soon].critical_sum))
            _transmit(rule, network, users[b], flags, first, True)
            _listen(rule, network, users[b], flags, first, source, target, width, True)
            rewards[b] = _account(rule, network, users[b], rows[b], delays, report, b, True)
            draw_traffic(rule, network, users[b], rows[b], lengths, True)
        return
    for b in range(np.uint64(len(networks))):
        network, first = networks[b], b * np.uint64(n_users)
        if stages & TRANSMIT:
            _transmit(rule, network, users[b], flags, first, False)
        if stages & LISTEN:
            _listen(rule, network, users[b], flags, first, source, target, width, False)
        if stages & ACCOUNT:
            rewards[b] = _account(rule, network, users[b], rows[b], delays, report, b, False)
        if stages & PREPARE:
            draw_traffic(rule, network, users[b], rows[b], lengths, False)


@inline
def _transmit(
    rule: Record, network: Record, users: Array, sent: Array, first: Index, plain: bool
) -> None:
    """Silence users who cannot send, and find whose packet is decoded."""
    if not plain and rule.intermittent:
        for u in range(len(users)):
            sent[np.int64(first) + u] &= is_ready(rule, users[u])
    senders = from_end = 0
    for i in range(first, first + np.uint64(len(users))):
        senders += sent[i]
        from_end += senders  # for a lone sender, its distance from the end
    decoded = (len(users) - from_end + 1) * gets_through(senders) + NOBODY
    if not plain and senders > 1 and happens(network, rule.capture):
        decoded = _nth_sender(sent[first:], int(uniform(network) * senders))
    if not plain and happens(network, rule.packet_loss):
        decoded = NOBODY
    network.senders = senders
    network.decoded = decoded


@inline
def _listen(
    rule: Record,
    network: Record,
    users: Array,
    sent: Array,
    first: Index,
    old_rows: Array,
    rows: Array,
    width: int,
    plain: bool,
) -> None:
    """Put what each user observes at the head of its window. The arrays are flat."""
    lost = not plain and happens(network, rule.ack_loss)
    network.winner = winner = NOBODY if lost else network.decoded
    overheard = rule.heard[np.uint8(listener_event(network.senders, network.decoded != NOBODY))]
    own = rule.heard[np.uint8(sender_event(plain and winner != NOBODY))]
    row = first * np.uint64(width)
    for i in range(first, first + np.uint64(len(users))):
        rows[row] = 0 if plain else old_rows[row]
        rows[row + np.uint64(LAST_HEARD_COLUMN)] = own if sent[i] else overheard
        row += np.uint64(width)
    if plain:  # at most one user is critical, so two stores above became one
        rows[(first + np.uint64(network.critical_sum)) * np.uint64(width)] = network.n_critical
        return
    heard = rows[np.int64(first) * width + LAST_HEARD_COLUMN :: width]
    if winner != NOBODY:
        heard[winner] = rule.heard[sender_event(True)]
    if rule.sensing_error > 0 or rule.intermittent:
        for u in range(len(users)):
            if users[u].away:
                heard[u] = IDLE
            elif not sent[np.int64(first) + u] and happens(network, rule.sensing_error):
                heard[u] = rule.heard[IDLE if network.senders else BUSY]


@inline
def _account(
    rule: Record,
    network: Record,
    users: Array,
    rows: Array,
    delays: Array,
    report: Array,
    b: Index,
    plain: bool,
) -> float:
    """Tally the slot, take delivered packets away, fill in the report, and return the reward."""
    winner, critical = network.winner, network.n_critical
    network.slot += 1
    if not plain and rule.intermittent:
        serve_queues(rule, network, users)
    if critical == 0:
        wait = count_normal_slot(network, users, network.senders, network.decoded != NOBODY, winner)
        reward = _fair_reward(rule, network, len(users), wait)
    else:
        network.last_winner = NOBODY
        served = False
        if critical == 1:
            served = _move_message(rule, network, users, rows, network.critical_sum, delays)
        else:
            for u in range(len(users)):
                if rows[u, LAST_TYPE_COLUMN]:
                    served |= _move_message(rule, network, users, rows, u, delays)
        reward = 1.0 if served else -rule.delay_weight
    report[state.OUTCOME, b] = sender_event(winner != NOBODY) * (network.senders > 0)  # or IDLE
    report[state.WINNER, b] = winner
    report[state.CRITICAL, b] = critical
    if not plain and rule.round_slots > 0 and critical > 0 and network.n_critical == 0:
        report[state.ENDING, b] = state.TERMINATED
    else:
        report[state.ENDING, b] = state.TRUNCATED * (network.slot >= rule.episode_length)
    return reward if rule.fair_reward else winner != NOBODY


@inline
def _move_message(
    rule: Record, network: Record, users: Array, rows: Array, user: int, delays: Array
) -> bool:
    count_critical_slot(rule, network, users, np.uint32(user), network.winner, delays)
    rows[np.uint32(user), TYPE_COLUMN] = users[np.uint32(user)].remaining > 0
    return user == network.winner


@inline
def _nth_sender(sent: Array, n: int) -> int:
    for u in range(len(sent)):
        n -= sent[u]
        if n < 0:
            return u
    return NOBODY


@inline
def _fair_reward(rule: Record, network: Record, n_users: int, wait: int) -> float:
    """A success, plus a bonus for ending a long wait, less a charge while users starve."""
    reward = 1.0 if wait > 0 else 0.0
    if wait > n_users:
        reward += rule.fairness_weight * (1 - math.exp((n_users - wait) / (0.32 * rule.fair_wait)))
    total_wait = network.clock * n_users - network.since_total
    allowance = rule.fair_wait * n_users
    if total_wait > 2 * allowance:
        reward -= min(total_wait / allowance - 2, 2.0)
    return reward


@kernel
def count_since_success(caps: Array, rows: Array, counts: Array) -> None:
    """Move each user's counters, (B, N, 3), on by the slot that it has just observed."""
    for b in range(len(rows)):
        for u in range(rows.shape[1]):
            heard = rows[b, u, LAST_HEARD_COLUMN]
            restart = heard == SUCCESS and not rows[b, u, LAST_TYPE_COLUMN]
            steps = (True, heard == IDLE, heard == FAILURE)
            for c in range(N_COUNTERS):
                counts[b, u, c] = 0 if restart else min(counts[b, u, c] + steps[c], caps[c])
