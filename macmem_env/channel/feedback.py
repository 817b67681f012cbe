"""How the general engine writes a slot's feedback into the users' windows."""

import numpy as np

from macmem_env.channel import rules
from macmem_env.channel.buffers import SlotBuffers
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
    `write_individual_feedback` corrects that.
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
def write_individual_feedback(net: NetworkRef, actions: Array, windows: Array) -> None:
    """Correct the feedback of users who differ from the rest of their channel: winners, absent
    users, and listeners who mishear or are out of range."""
    params = net.params
    for c in range(channel_count(net)):
        winner = net.channels[c].winner
        if winner != NOBODY:
            event = rules.sender_event(acknowledged=True)
            windows[winner, LAST_FEEDBACK_COLUMN] = params.heard[event]

    if params.hidden:
        _find_listeners(net, actions)
    if params.sensing_error > 0 or params.intermittent or params.hidden:
        for u in range(len(actions)):
            if net.users[u].away:
                windows[u, LAST_FEEDBACK_COLUMN] = IDLE
            elif not actions[u]:
                windows[u, LAST_FEEDBACK_COLUMN] = params.heard[_sense(net, u)]


@inline
def _sense(net: NetworkRef, u: int) -> int:
    """The event that a listener perceives."""
    c = tuning_of(net, u)
    active, decoded = rules.channel_activity(net, c, plain=False)
    if net.params.hidden and not rules.is_taken(net, c):  # all hear a primary user
        active = _contains(net.listeners[c], u)
        decoded = decoded and _contains(net.user_params[net.channels[c].decoded].heard_by, u)

    event = rules.listener_event(active, decoded)
    if happens(net.state, net.params.sensing_error):
        return rules.misheard(event)
    return event


@inline
def _find_listeners(net: NetworkRef, actions: Array) -> None:
    """For each channel, gather the set of users who can hear one of its senders."""
    n_words = (len(actions) + 63) >> 6
    for word in range(n_words):
        for c in range(channel_count(net)):
            net.listeners[c, word] = 0
        for u in range(len(actions)):
            transmits = np.uint64(actions[u] > 0)  # as a factor, which needs no branch
            net.listeners[tuning_of(net, u), word] |= net.user_params[u].heard_by[word] * transmits


@inline
def _contains(users: Array, user: int) -> bool:
    """Whether a set of users, with 64 of them in each word, has this one."""
    return (users[user >> 6] >> np.uint64(user & 63)) & np.uint64(1) != 0
