"""How the general engine writes a slot's feedback into the users' windows."""

import numpy as np

from macmem_env.channel import rules
from macmem_env.channel.bit_sets import ONE, WORD_BITS
from macmem_env.channel.buffers import SlotBuffers
from macmem_env.channel.hearing import listeners_on
from macmem_env.channel.rng import happens
from macmem_env.channel.state import (
    LISTENER,
    NOBODY,
    SENDER,
    NetworkRef,
    channel_count,
    is_multichannel,
    tuning_of,
)
from macmem_env.channel.winners import place_count, winner_at, winners_on
from macmem_env.runtime.jit import inline
from macmem_env.symbols import (
    COLUMNS_PER_SLOT,
    IDLE,
    LAST_FEEDBACK_COLUMN,
    TUNING_COLUMN,
    TYPE_COLUMN,
    Array,
)


@inline
def shift_windows(io: SlotBuffers) -> None:
    """Make every window one slot older, by one copy of the whole batch two columns to the right.

    The end of each window spills into the first two columns of the next one, which
    `write_common_feedback` overwrites.
    """
    source = io.previous_windows.reshape(-1)
    target = io.windows.reshape(-1)
    for i in range(np.uint64(len(source) - COLUMNS_PER_SLOT)):
        target[i + np.uint64(COLUMNS_PER_SLOT)] = source[i]


@inline
def write_common_feedback(net: NetworkRef, io: SlotBuffers, n_users: int, plain: bool) -> None:
    """Give the first `n_users` users the feedback of the senders or the listeners of their channel.

    On a plain channel that is all. Otherwise every sender is told of a failure here, and
    `write_successes` corrects that.
    """
    feedback_of = net.params.heard
    for_listeners = 0
    for_senders = 0
    for c in range(channel_count(net)):
        channel = net.channels[c]
        active, decoded = rules.channel_activity(net, c, plain)
        sender_succeeded = plain & (channel.winner != NOBODY)  # there, the winner was alone
        for_listeners = feedback_of[np.uint8(rules.listener_event(active, decoded))]
        for_senders = feedback_of[np.uint8(rules.sender_event(sender_succeeded))]
        if is_multichannel(net):
            channel.feedback[LISTENER] = for_listeners
            channel.feedback[SENDER] = for_senders

    for u in range(np.uint64(n_users)):
        io.windows[net.id, u, TYPE_COLUMN] = 0  # critical users get theirs as the slot closes
        if is_multichannel(net):
            tuning = tuning_of(net, u)
            role = np.uint8(io.actions[net.id, u] > 0)  # LISTENER or SENDER
            io.windows[net.id, u, LAST_FEEDBACK_COLUMN] = net.channels[tuning].feedback[role]
            io.windows[net.id, u, TUNING_COLUMN] = tuning
        else:
            feedback = for_senders if io.actions[net.id, u] else for_listeners
            io.windows[net.id, u, LAST_FEEDBACK_COLUMN] = feedback


@inline
def write_feedback_from_sets(net: NetworkRef, io: SlotBuffers) -> None:
    """Give each user its feedback where there is a graph, by the sets that it is in."""
    feedback_of = net.params.heard
    for u in range(np.uint64(len(net.users))):
        tuning = tuning_of(net, u)
        w = u // WORD_BITS
        bit = u % WORD_BITS
        hear_activity, hear_packet = listeners_on(net, tuning, w)
        if_waiting = rules.listener_event((hear_activity >> bit) & ONE, (hear_packet >> bit) & ONE)
        if_sending = rules.sender_event((winners_on(net, tuning, w) >> bit) & ONE)

        event = if_sending if io.actions[net.id, u] else if_waiting
        io.windows[net.id, u, TYPE_COLUMN] = 0  # critical users get theirs as the slot closes
        io.windows[net.id, u, LAST_FEEDBACK_COLUMN] = feedback_of[np.uint8(event)]
        if is_multichannel(net):
            io.windows[net.id, u, TUNING_COLUMN] = tuning


@inline
def write_successes(net: NetworkRef, windows: Array) -> None:
    """Correct the feedback of the winners, whom `write_common_feedback` has told of a failure."""
    for place in range(place_count(net)):
        winner = winner_at(net, place)
        if winner != NOBODY:
            event = rules.sender_event(acknowledged=True)
            windows[winner, LAST_FEEDBACK_COLUMN] = net.params.heard[event]


@inline
def write_what_listeners_miss(net: NetworkRef, actions: Array, windows: Array) -> None:
    """Correct the feedback of absent users, and of listeners who mishear."""
    params = net.params
    if not (params.sensing_error > 0 or params.intermittent):
        return
    for u in range(len(actions)):
        if net.users[u].away:
            windows[u, LAST_FEEDBACK_COLUMN] = IDLE
        elif not actions[u] and happens(net.state, params.sensing_error):
            event = rules.misheard(windows[u, LAST_FEEDBACK_COLUMN])
            windows[u, LAST_FEEDBACK_COLUMN] = params.heard[event]
