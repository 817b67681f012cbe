"""Adding a slot to the tallies, from which `metrics/tally.py` computes the metrics."""

from typing import Any

import numpy as np

from macmem_env.channel.rules import is_taken
from macmem_env.channel.state import (
    DELAY_BINS,
    NOBODY,
    NetworkRef,
    channel_count,
    has_several_packets,
    is_plain,
    only_critical_user,
)
from macmem_env.channel.winners import has_won, place_count, set_wait_at, winner_at
from macmem_env.runtime.jit import inline
from macmem_env.runtime.records import Index


@inline
def fourth_power(value: Any) -> Any:
    """`value**4`, for which numba would compile a general loop too."""
    square = value * value
    return square * square


@inline
def count_normal_slot(net: NetworkRef) -> None:
    """Count a slot in which nobody is critical."""
    network = net.state
    clock = network.clock + 1
    slot = int(np.int32(network.slot))  # it wraps as `streak_slot` does

    if not is_plain(net) and net.params.has_primary_users:
        for c in range(channel_count(net)):
            if is_taken(net, c):
                net.variant_state.taken_slots += 1
                net.variant_state.interfered += net.channels[c].senders > 0

    # The sums over the winners stay in registers until the end.
    n_winners = 0
    n_repeats = 0
    ended_waits = 0
    for place in range(place_count(net)):
        winner = winner_at(net, place)
        wait = 0
        if winner != NOBODY:
            user = net.users[np.uint32(winner)]
            wait = clock - user.last_success
            user.wait_sum += (wait * (wait + 1)) >> 1  # 1 + 2 + ... + wait
            user.successes += 1
            if not (has_several_packets(net) and net.user_params[np.uint32(winner)].is_isolated):
                n_winners += 1
                n_repeats += user.streak_slot == slot
            ended_waits += wait
            user.last_success = clock
            user.streak_slot = slot + 1
        set_wait_at(net, place, wait)

    network.clock = clock
    network.normal_slots += 1
    network.followed_successes += network.last_wins
    network.repeats += n_repeats
    network.last_success_sum += ended_waits
    network.last_wins = n_winners


@inline
def count_critical_slot(net: NetworkRef) -> None:
    """Count a slot in which someone is critical, and move each critical message on."""
    network = net.state
    network.last_wins = 0
    if is_plain(net) or network.n_critical == 1:
        _advance_message(net, np.uint32(only_critical_user(network)))
    else:
        for u in range(len(net.users)):
            if net.users[u].remaining > 0:
                _advance_message(net, np.uint32(u))


@inline
def _advance_message(net: NetworkRef, u: Index) -> None:
    """A critical user has either delivered a packet in this slot, or lost the slot."""
    user = net.users[u]
    lost = not has_won(net, u)

    user.elapsed += 1
    user.remaining -= not lost
    user.delay += lost
    user.lost_slots += lost
    user.max_delay = max(user.max_delay, user.delay)
    if not is_plain(net) and net.params.priorities > 1:
        net.variant_state.level_lost[user.level - 1] += lost
    if lost:  # added slot by slot, so that a message which is still open counts too
        increase = fourth_power(np.float64(user.delay)) - fourth_power(np.float64(user.delay - 1))
        net.variant_state.delay_fourth_power += increase

    if user.remaining == 0:
        net.state.n_critical -= 1
        net.state.critical_sum -= u
        if not is_plain(net) and net.params.priorities > 1:
            net.variant_state.at_level[user.level - 1] -= 1
        net.delays[min(user.delay, DELAY_BINS - 1)] += 1
    elif user.elapsed == net.params.deadline:
        user.missed += 1
