"""Traffic: critical messages, queues of normal packets, and users who leave and join."""

import math

import numpy as np

from macmem_env.channel.rng import happens, skip_if_none_happens, uniform
from macmem_env.channel.state import (
    NOBODY,
    NetworkRef,
    UserState,
    channel_count,
    is_plain,
    is_timed,
)
from macmem_env.channel.timing import sync_wait_time
from macmem_env.channel.winners import place_count, winner_at
from macmem_env.runtime.jit import inline
from macmem_env.runtime.records import Index
from macmem_env.symbols import Array

_MIN_TRIALS_TO_SKIP = 3  # fewer are as quick one by one


# Critical messages


@inline
def traffic_type(user: UserState) -> int:
    """0 for normal traffic, and otherwise the level of the user's critical message."""
    return user.level * (user.remaining > 0)


@inline
def can_turn_critical(user: UserState) -> bool:
    return user.remaining == 0 and not user.away


@inline
def room_at(net: NetworkRef, level: int) -> int:
    """How many more users may turn critical at a level."""
    if net.params.priorities > 1:
        return net.params.capacity - net.variant_state.at_level[level - 1]
    return net.params.capacity - net.state.n_critical


@inline
def draw_events(net: NetworkRef) -> None:
    """Draw the critical events that begin in the next slot."""
    params = net.params
    network = net.state
    if is_plain(net) or params.one_event_at_a_time:
        if network.n_critical == 0 and happens(network, params.event_rates[0]):
            start_message_at_random(net, level=1)
        return

    for level in range(1, params.priorities + 1):
        rate = params.event_rates[level - 1]
        if params.round_slots > 0:
            rate = 1.0 if network.slot == params.round_slots else 0.0
        if rate > 0:
            _draw_events_at_level(net, level, rate)


@inline
def _draw_events_at_level(net: NetworkRef, level: int, rate: float) -> None:
    """Make one trial for each further event that there is room for."""
    alarm_size = net.params.alarm_size
    room = room_at(net, level)
    many_trials = alarm_size == 1 and room >= _MIN_TRIALS_TO_SKIP
    if many_trials and skip_if_none_happens(net.state, rate, room):
        return

    while room >= alarm_size:
        room -= alarm_size
        if happens(net.state, rate):
            for _ in range(alarm_size):
                start_message_at_random(net, level=level)


@inline
def start_message_at_random(net: NetworkRef, level: int) -> None:
    """Give a critical message to a uniformly chosen user who can take one."""
    chosen = int(uniform(net.state) * len(net.users))
    if not can_turn_critical(net.users[chosen]):  # then sample among those who can, in one pass
        chosen = NOBODY
        n_candidates = 0
        for u in range(len(net.users)):
            if can_turn_critical(net.users[u]):
                n_candidates += 1
                if uniform(net.state) * n_candidates < 1:
                    chosen = u
    if chosen != NOBODY:
        _start_message(net, chosen, _draw_length(net), level)


@inline
def start_given_messages(net: NetworkRef, lengths: Array, levels: Array, level: int) -> None:
    """Begin the given messages of one level, or as many as there is room for, chosen at random.

    `lengths` and `levels` have an entry for each user, and a length of 0 means no message.
    """
    n_waiting = 0
    for u in range(len(net.users)):
        n_waiting += lengths[u] > 0 and levels[u] == level and can_turn_critical(net.users[u])

    all_fit = n_waiting <= room_at(net, level)
    for u in range(len(net.users)):
        if lengths[u] > 0 and levels[u] == level and can_turn_critical(net.users[u]):
            if all_fit or uniform(net.state) * n_waiting < room_at(net, level):
                _start_message(net, u, lengths[u], level)
            n_waiting -= 1


@inline
def _draw_length(net: NetworkRef) -> int:
    """Draw the number of packets in a new critical message, by inverting its distribution."""
    draw = uniform(net.state)
    mean_length = net.params.mean_length
    if mean_length > 0:
        return 1 + int(math.log1p(-draw) / math.log1p(-1 / mean_length))

    length = 1
    while length < len(net.length_cdf) and draw >= net.length_cdf[length - 1]:
        length += 1
    return length


@inline
def _start_message(net: NetworkRef, u: int, length: int, level: int) -> None:
    user = net.users[u]
    user.level = level
    user.remaining = length
    user.delay = 0
    user.elapsed = 0
    user.messages += 1
    if not is_plain(net) and net.params.priorities > 1:
        net.variant_state.at_level[level - 1] += 1
        net.variant_state.level_messages[level - 1] += 1
    net.state.n_critical += 1
    net.state.critical_sum += u


# Users who are away, or have nothing to send


@inline
def is_ready(net: NetworkRef, user: UserState) -> bool:
    """Whether the user is present and has a packet to send."""
    has_packet = (not net.params.queued) | (user.queue > 0) | (user.remaining > 0)
    return (not user.away) & has_packet


@inline
def sync_wait(net: NetworkRef, u: Index) -> None:
    """Take the normal slots since the last call out of the user's wait, if it was not ready.

    The wait of such a user must not grow. Doing this lazily spares a visit to each user in every
    slot, but it must be called before readiness changes and before the wait is read.
    """
    network = net.state
    user = net.users[u]
    was_unready = user.away | (net.params.queued & (user.queue == 0))
    unready_slots = (network.clock - user.synced_clock) * was_unready  # without a branch
    user.synced_clock = network.clock
    user.unready += unready_slots
    user.last_success += unready_slots
    network.last_success_sum += unready_slots
    if is_timed(net):
        sync_wait_time(net, u, was_unready)


@inline
def sync_waits(net: NetworkRef) -> None:
    for u in range(len(net.users)):
        sync_wait(net, u)


@inline
def update_traffic(net: NetworkRef, _engine_state: object) -> bool:
    """Let users leave or join, old packets expire, and new ones arrive.

    As a hook of `order.EngineHooks`, it returns that readiness may have changed.
    """
    for u in range(len(net.users)):
        user = net.users[u]
        if happens(net.state, switch_probability(net, user)):
            switch_presence(net, u)
        if net.params.queued:
            expire(net, u)
            if not user.away:
                user.just_arrived = happens(
                    net.state, net.user_params[u].arrival[user.just_arrived]
                )
                enqueue(net, u, n_packets=user.just_arrived)
    return True


@inline
def switch_probability(net: NetworkRef, user: UserState) -> float:
    """The probability that a user leaves, or that an absent one joins. A critical user stays."""
    if user.remaining > 0:
        return 0.0
    return net.params.join_rate if user.away else net.params.leave_rate


@inline
def switch_presence(net: NetworkRef, u: Index) -> None:
    sync_wait(net, u)
    net.users[u].away = not net.users[u].away


# Queues


@inline
def serve_queues(net: NetworkRef) -> None:
    """Count the slot for the queues, and take each delivered normal packet from its queue."""
    tallies = net.variant_state
    tallies.slots += 1
    tallies.backlog += tallies.n_waiting
    if net.state.n_critical == 0:
        for c in range(channel_count(net)):
            tallies.attempts += net.channels[c].senders

    for place in range(place_count(net)):
        winner = winner_at(net, place)
        if winner != NOBODY and net.users[winner].remaining == 0:
            tallies.delivered += 1
            _dequeue(net, np.uint32(winner))


@inline
def expire(net: NetworkRef, u: Index) -> None:
    """Drop the user's packets that would be past their deadline after the next slot."""
    while 0 < net.params.packet_deadline < oldest_age(net, u):
        net.variant_state.expired += 1
        _dequeue(net, u)


@inline
def oldest_age(net: NetworkRef, u: Index) -> int:
    """The slots that the user's oldest packet will have waited after the next; 0 without one."""
    user = net.users[u]
    if user.queue <= 0:
        return 0
    return net.state.slot + 1 - net.arrival_times[u, user.head]


@inline
def enqueue(net: NetworkRef, u: Index, n_packets: int) -> None:
    """Add packets to the user's queue. Those that do not fit are dropped."""
    params = net.params
    user = net.users[u]
    sync_wait(net, u)

    n_accepted = min(n_packets, params.queue_size - user.queue)
    if params.keeps_arrival_times:
        for position in range(user.queue, user.queue + n_accepted):
            net.arrival_times[u, (user.head + position) % params.queue_size] = net.state.slot

    user.offered += n_packets
    user.dropped += n_packets - n_accepted
    user.queue += n_accepted
    net.variant_state.n_waiting += n_accepted


@inline
def _dequeue(net: NetworkRef, u: Index) -> None:
    user = net.users[u]
    sync_wait(net, u)
    net.variant_state.n_waiting -= 1
    user.queue -= 1
    next_head = user.head + 1
    user.head = 0 if next_head == net.params.queue_size else next_head
