"""Keeping time where slots differ in length, for the metrics that count time and not slots."""

import numpy as np

from macmem_env.channel.accounting import fourth_power
from macmem_env.channel.rules import is_taken
from macmem_env.channel.state import (
    COLLISION_SLOT,
    ELAPSED_TIME,
    IDLE_SLOT,
    NOBODY,
    SUCCESS_SLOT,
    SUCCESS_TIME,
    NetworkRef,
    channel_count,
    is_plain,
    only_critical_user,
)
from macmem_env.channel.winners import has_won, place_count, successes_on, winner_at
from macmem_env.runtime.jit import inline
from macmem_env.runtime.records import Index


@inline
def count_time(net: NetworkRef) -> None:
    """Add the slot's length to the tallies, before any critical message has been moved on.

    Each channel keeps its own time. For waits and delays, a slot has the mean of its lengths.
    """
    is_normal = net.state.n_critical == 0
    total_length = 0.0
    for c in range(channel_count(net)):
        length = _length_on_channel(net, c)
        total_length += length
        if is_normal:
            net.channel_times[c, ELAPSED_TIME] += length
            net.channel_times[c, SUCCESS_TIME] += length * successes_on(net, c)
    length = total_length / channel_count(net)

    if is_normal:
        _count_waits(net, length)
    elif net.state.n_critical == 1:
        _count_delay(net, np.uint32(only_critical_user(net.state)), length)
    else:
        for u in range(len(net.users)):
            if net.users[u].remaining > 0:
                _count_delay(net, np.uint32(u), length)
    net.variant_state.previous_length = length


@inline
def _length_on_channel(net: NetworkRef, c: Index) -> float:
    """A slot that a primary user has is as long as a collision."""
    if net.params.model_sets_length:
        return net.variant_state.model_length

    channel = net.channels[c]
    kind = COLLISION_SLOT
    if channel.senders == 0 and (is_plain(net) or not is_taken(net, c)):
        kind = IDLE_SLOT
    elif channel.decoded != NOBODY:
        kind = SUCCESS_SLOT
    return net.params.slot_durations[kind]


@inline
def _count_waits(net: NetworkRef, length: float) -> None:
    """Move the normal time on, and end the wait of each winner."""
    tallies = net.variant_state
    tallies.time += length
    for place in range(place_count(net)):
        winner = winner_at(net, place)
        if winner != NOBODY:
            user = net.user_times[np.uint32(winner)]
            wait = tallies.time - user.last_success
            tallies.wait_time_sum += wait * wait / 2  # its integral over the moments of that wait
            user.last_success = tallies.time


@inline
def _count_delay(net: NetworkRef, u: Index, length: float) -> None:
    """Count a slot of a critical message.

    An event comes at a random moment, and so more often in a long slot than in a short one. A
    message therefore weighs as much as the slot in which it arose, and has lost half of that slot.
    """
    message = net.user_times[u]
    tallies = net.variant_state
    lost_time = 0.0 if has_won(net, u) else length

    is_first_slot = net.users[u].elapsed == 0
    if is_first_slot:
        message.weight = tallies.previous_length
        message.delay = 0.0
        tallies.message_weight += message.weight
        lost_time += tallies.previous_length / 2

    delay = message.delay + lost_time
    tallies.lost_time += message.weight * lost_time
    increase = fourth_power(delay) - fourth_power(message.delay)
    tallies.lost_time_fourth_power += message.weight * increase
    message.delay = delay


@inline
def sync_wait_time(net: NetworkRef, u: Index, was_unready: bool) -> None:
    """Do for the user's wait in time what `traffic.sync_wait` does for that in slots."""
    user = net.user_times[u]
    tallies = net.variant_state
    unready_time = (tallies.time - user.synced_time) * was_unready
    user.synced_time = tallies.time
    user.last_success += unready_time
    tallies.unready_time += unready_time
