"""One slot for a batch of networks, in four stages that a variant can come between.

Shapes: `networks` and `rewards` (B,), `users` and `sent` (B, N), `rows` (B, N, width),
`report` (4, B). `rules` has one element.
"""

import math

import numpy as np

from macmem_env.channel import state
from macmem_env.channel.rules import (
    begin_message,
    count_critical_slot,
    count_normal_slot,
    draw_length,
    gets_through,
    happens,
    listener_event,
    sender_event,
    uniform,
)
from macmem_env.channel.state import NOBODY, Record
from macmem_env.jit import inline, kernel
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


@kernel
def play_slot(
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
    """All four stages in one call."""
    transmit(rules, networks, users, sent)
    listen(rules, networks, users, sent, old_rows, rows)
    account(rules, networks, users, rows, delays, rewards, report)
    prepare(rules, networks, users, rows, lengths)


@kernel
def transmit(rules: Array, networks: Array, users: Array, sent: Array) -> None:
    """Silence users who cannot send, and find whose packet is decoded."""
    rule = rules[0]
    n_users, flags, i = sent.shape[1], sent.reshape(-1).view(np.uint8), np.uint64(0)
    for b in range(len(networks)):
        network = networks[b]
        if rule.intermittent:
            for u in range(n_users):
                sent[b, u] &= _is_ready(rule, users[b, u])
        senders = from_end = 0
        for _ in range(n_users):
            senders += np.int64(flags[i])
            from_end += senders  # for a lone sender, its distance from the end
            i += np.uint64(1)
        decoded = n_users - from_end if gets_through(senders) else NOBODY
        if rule.capture > 0 and senders > 1 and happens(network, rule.capture):
            decoded = _nth_sender(sent[b], int(uniform(network) * senders))
        if happens(network, rule.packet_loss):
            decoded = NOBODY
        network.senders = senders
        network.decoded = decoded


@kernel
def listen(
    rules: Array, networks: Array, users: Array, sent: Array, old_rows: Array, rows: Array
) -> None:
    """Push what each user observes into its window."""
    rule = rules[0]
    n_users, width = rows.shape[1:]
    # Moving the whole batch two columns to the right ages every window at once. What spills
    # into the first two columns of the next row is overwritten below.
    source, target = old_rows.reshape(-1), rows.reshape(-1)
    for i in range(np.uint64(len(source) - 2)):
        target[i + np.uint64(2)] = source[i]
    flags, i, row = sent.reshape(-1), np.uint64(0), np.uint64(0)
    failure, success = rule.heard[sender_event(False)], rule.heard[sender_event(True)]
    for b in range(len(networks)):
        network = networks[b]
        network.winner = NOBODY if happens(network, rule.ack_loss) else network.decoded
        overheard = rule.heard[listener_event(network.senders, network.decoded != NOBODY)]
        own = success if (network.senders == 1) & (network.winner != NOBODY) else failure
        for _ in range(n_users):
            target[row] = source[row]
            target[row + np.uint64(1)] = own if flags[i] else overheard
            row += np.uint64(width)
            i += np.uint64(1)
        if (network.senders > 1) & (network.winner != NOBODY):  # it outdid the other senders
            rows[b, network.winner, LAST_HEARD_COLUMN] = success
    if rule.sensing_error > 0 or rule.intermittent:
        for b in range(len(networks)):
            network = networks[b]
            for u in range(n_users):
                if users[b, u].away:
                    rows[b, u, LAST_HEARD_COLUMN] = IDLE
                elif not sent[b, u] and happens(network, rule.sensing_error):
                    rows[b, u, LAST_HEARD_COLUMN] = rule.heard[IDLE if network.senders else BUSY]


@kernel
def account(
    rules: Array,
    networks: Array,
    users: Array,
    rows: Array,
    delays: Array,
    rewards: Array,
    report: Array,
) -> None:
    """Tally the slot, take delivered packets away, and work out the reward."""
    rule = rules[0]
    n_users = users.shape[1]
    for b in range(len(networks)):  # fetch the records needed below, many at a time
        network = networks[b]
        first = network.critical_sum if network.n_critical == 1 else max(network.winner, 0)
        rewards[b] = users[b, np.uint32(first)].since
    for b in range(len(networks)):
        network = networks[b]
        winner = network.winner
        critical = network.n_critical
        network.slot += 1
        if rule.intermittent:
            _serve_queues(rule, network, users[b])
        if critical == 0:
            wait = count_normal_slot(
                network, users[b], network.senders, network.decoded != NOBODY, winner
            )
            reward = _fair_reward(rule, network, n_users, wait)
        else:
            network.last_winner = NOBODY
            reward = -rule.delay_weight
            first = network.critical_sum if critical == 1 else 0
            for u in range(first, first + 1 if critical == 1 else n_users):
                if rows[b, u, LAST_TYPE_COLUMN]:
                    count_critical_slot(rule, network, users[b], u, winner, delays)
                    rows[b, u, TYPE_COLUMN] = users[b, u].remaining > 0
                    reward = 1.0 if u == winner else reward
        rewards[b] = reward if rule.fair_reward else winner != NOBODY
        report[state.OUTCOME, b] = sender_event(winner != NOBODY) * (network.senders > 0)  # or IDLE
        report[state.WINNER, b] = winner
        report[state.CRITICAL, b] = critical
        if rule.round_slots > 0 and critical > 0 and network.n_critical == 0:
            report[state.ENDING, b] = state.TERMINATED
        elif network.slot >= rule.episode_length:
            report[state.ENDING, b] = state.TRUNCATED
        else:
            report[state.ENDING, b] = state.RUNNING


@kernel
def prepare(rules: Array, networks: Array, users: Array, rows: Array, lengths: Array) -> None:
    """Draw the traffic of the next slot."""
    rule = rules[0]
    for b in range(len(networks)):
        network = networks[b]
        if rule.intermittent:
            _come_and_go(rule, network, users[b])
        rate = rule.critical_rate
        if rule.round_slots > 0:
            rate = 1.0 if network.slot == rule.round_slots else 0.0
        for _ in range(rule.max_critical - network.n_critical):
            if happens(network, rate):
                _strike(rule, network, users[b], rows[b], lengths)


@kernel
def strike(
    rules: Array, networks: Array, users: Array, rows: Array, lengths: Array, chosen: Array
) -> None:
    """Start a critical event in each chosen network."""
    for b in range(len(networks)):
        if chosen[b]:
            _strike(rules[0], networks[b], users[b], rows[b], lengths)


@kernel
def admit(
    rules: Array, networks: Array, users: Array, rows: Array, messages: Array, packets: Array
) -> None:
    """Take in given traffic: critical message lengths and normal packets, both (B, N)."""
    for b in range(len(networks)):
        for u in range(users.shape[1]):
            user = users[b, u]
            if messages[b, u] > 0 and _can_turn_critical(user):
                begin_message(networks[b], users[b], u, messages[b, u])
                rows[b, u, TYPE_COLUMN] = 1
            if not user.away:
                _enqueue(rules[0], user, packets[b, u])


@inline
def _is_ready(rule: Record, user: Record) -> bool:
    return not user.away and (not rule.queued or user.queue > 0 or user.remaining > 0)


@inline
def _can_turn_critical(user: Record) -> bool:
    return user.remaining == 0 and not user.away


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


@inline
def _serve_queues(rule: Record, network: Record, users: Array) -> None:
    for u in range(len(users)):
        user = users[u]
        user.backlog += user.queue
        if network.n_critical == 0 and not _is_ready(rule, user):  # its wait does not grow
            user.unready += 1
            user.since += 1
            network.since_total += 1
        if rule.queued and u == network.winner and user.remaining == 0:
            user.queue -= 1


@inline
def _come_and_go(rule: Record, network: Record, users: Array) -> None:
    for u in range(len(users)):
        user = users[u]
        if user.remaining == 0 and happens(network, rule.join_rate if user.away else rule.leave_rate):
            user.away = not user.away
        if not user.away and happens(network, rule.arrival_rate):
            _enqueue(rule, user, 1)


@inline
def _enqueue(rule: Record, user: Record, packets: int) -> None:
    accepted = min(packets, rule.queue_size - user.queue)
    user.offered += packets
    user.dropped += packets - accepted
    user.queue += accepted


@inline
def _strike(rule: Record, network: Record, users: Array, rows: Array, lengths: Array) -> None:
    """Give a critical message to a uniformly chosen user who can take one."""
    first = int(uniform(network) * len(users))
    chosen = first if _can_turn_critical(users[first]) else NOBODY
    if chosen == NOBODY:
        candidates = 0
        for u in range(len(users)):
            if _can_turn_critical(users[u]):
                candidates += 1
                chosen = u if uniform(network) * candidates < 1 else chosen
    if chosen != NOBODY:
        begin_message(network, users, chosen, draw_length(rule, network, lengths))
        rows[chosen, TYPE_COLUMN] = 1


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
