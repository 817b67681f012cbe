"""The arrays through which actions go into the general engine, and results come out."""

from typing import NamedTuple

from macmem_env.symbols import Array

# The rows of `SlotBuffers.info`. With several channels, an OUTCOME and a WINNER for each of them
# follow from BY_CHANNEL on.
OUTCOME = 0  # IDLE, SUCCESS or FAILURE
WINNER = 1  # the first user who succeeded, or NOBODY
CRITICAL = 2  # the number of users who were critical in the slot
ENDING = 3  # one of the three values below
BY_CHANNEL = 4

RUNNING, TERMINATED, TRUNCATED = range(3)


class SlotBuffers(NamedTuple):
    """What goes into one slot of B networks, and what comes out.

    A user's *window* is its traffic type, then the feedback and the type of each of its last
    `memory` slots, newest first, and then its tuning if there are several channels. It is the
    plain observation without counters.

    Attributes:
        actions: (B, N), 0 to wait, or the channel to transmit on, from 1. A mode stands in its
            place only until the slot begins.
        previous_windows: (B, N, width), the windows before the slot.
        windows: (B, N, width), the windows after it.
        rewards: (B,), the reward of each network.
        info: (rows, B), with the rows that this module names.
    """

    actions: Array
    previous_windows: Array
    windows: Array
    rewards: Array
    info: Array
