"""How the general engine writes a slot's feedback into the users' windows."""

import numpy as np

from macmem_env.channel import rules
from macmem_env.channel.bit_sets import BYTE_BITS, EMPTY, FULL, WORD_BITS
from macmem_env.channel.buffers import SlotBuffers
from macmem_env.channel.hearing import listeners_on
from macmem_env.channel.rng import happens
from macmem_env.channel.state import (
    LISTENER,
    NOBODY,
    SENDER,
    SENDERS,
    TUNED,
    NetworkRef,
    channel_count,
    is_multichannel,
    is_plain,
    tuning_of,
    word_count,
)
from macmem_env.channel.winners import place_count, winner_at, winners_on
from macmem_env.runtime.jit import inline
from macmem_env.runtime.records import Index
from macmem_env.symbols import (
    BUSY,
    COLUMNS_PER_SLOT,
    IDLE,
    LAST_FEEDBACK_COLUMN,
    TUNING_COLUMN,
    TYPE_COLUMN,
    Array,
)

# For each set of eight users, a number with a byte for each: 1 if it is in the set, and else 0.
_BYTES_OF_BITS = np.unpackbits(np.arange(256, dtype=np.uint8), bitorder="little").view("<u8")


@inline
def shift_windows(io: SlotBuffers) -> None:
    """Make every window one slot older, by one copy of the whole batch two columns to the right.

    The end of each window spills into the first two columns of the next one, which
    `write_common_feedback` overwrites.
    """
    source = io.previous_windows.flat
    target = io.windows.flat
    for i in range(np.uint64(len(source) - COLUMNS_PER_SLOT)):
        target[i + np.uint64(COLUMNS_PER_SLOT)] = source[i]


@inline
def write_common_feedback(net: NetworkRef, io: SlotBuffers, n_users: int) -> None:
    """Give the first `n_users` users the feedback of the senders or the listeners of their channel.

    On a plain channel that is all. Otherwise every sender is told of a failure here, and
    `write_successes` corrects that.
    """
    feedback_of = net.params.heard
    for_listeners = 0
    for_senders = 0
    for c in range(channel_count(net)):
        channel = net.channels[c]
        active, decoded = rules.channel_activity(net, c)
        sender_succeeded = is_plain(net) & (channel.winner != NOBODY)  # there, the winner was alone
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
    n_users = np.uint64(len(net.users))
    for w in range(word_count(net)):
        users_by_event = _users_by_event(net, w)
        for first_bit in range(EMPTY, min(n_users - w * WORD_BITS, WORD_BITS), BYTE_BITS):
            # One number holds the feedback of eight users, so that no branch picks it.
            feedback = EMPTY
            for event in range(BUSY, len(users_by_event)):  # IDLE is 0
                members = _BYTES_OF_BITS[np.uint8(users_by_event[event] >> first_bit)]
                feedback += members * np.uint64(feedback_of[event])

            for offset in range(BYTE_BITS):  # a fixed length lets the compiler unroll the loop
                u = w * WORD_BITS + first_bit + offset
                if u == n_users:
                    break
                io.windows[net.id, u, TYPE_COLUMN] = 0  # as in `write_common_feedback`
                io.windows[net.id, u, LAST_FEEDBACK_COLUMN] = np.int8(feedback)
                feedback >>= BYTE_BITS
                if is_multichannel(net):
                    io.windows[net.id, u, TUNING_COLUMN] = tuning_of(net, u)


@inline
def _users_by_event(net: NetworkRef, w: Index) -> tuple[Index, ...]:
    """Word `w` of the users who have each event, in the order of the symbols."""
    senders: Index = EMPTY
    winners: Index = EMPTY
    hear_activity: Index = EMPTY
    hear_packet: Index = EMPTY
    for c in range(channel_count(net)):
        tuned = net.user_sets[c, TUNED, w] if is_multichannel(net) else FULL
        in_range_of_activity, in_range_of_packet = listeners_on(net, c, w)
        hear_activity |= tuned & in_range_of_activity
        hear_packet |= tuned & in_range_of_packet
        senders |= net.user_sets[c, SENDERS, w]
        winners |= winners_on(net, c, w)

    idle = ~senders & ~hear_activity
    busy = ~senders & hear_activity & hear_packet
    collision = ~senders & hear_activity & ~hear_packet
    return idle, busy, winners, senders & ~winners, collision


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
