"""The counters that an observation may show after the window of recent slots."""

from macmem_env.channel.state import Batch, network_at
from macmem_env.channel.traffic import oldest_age
from macmem_env.runtime.jit import kernel
from macmem_env.symbols import (
    FAILURE,
    IDLE,
    LAST_FEEDBACK_COLUMN,
    LAST_TYPE_COLUMN,
    N_COUNTERS,
    STREAK_COUNTER,
    SUCCESS,
    Array,
)

# Where the queue is observed, these two follow the counters.
_QUEUE_LENGTH = N_COUNTERS
_QUEUE_AGE = N_COUNTERS + 1


@kernel
def count_since_success(caps: Array, windows: Array, counters: Array) -> None:
    """Advance each user's counters by the slot that it has just observed.

    Args:
        caps: The highest value of each counter.
        windows: (B, N, width), the users' windows after that slot.
        counters: (B, N, 4 or more), which are changed in place.
    """
    for b in range(len(windows)):
        for u in range(windows.shape[1]):
            counts = counters[b, u]
            feedback = windows[b, u, LAST_FEEDBACK_COLUMN]
            normal_success = feedback == SUCCESS and not windows[b, u, LAST_TYPE_COLUMN]

            increments = (True, feedback == IDLE, feedback == FAILURE)  # in the counters' order
            for i in range(STREAK_COUNTER):
                counts[i] = 0 if normal_success else min(counts[i] + increments[i], caps[i])

            longer_streak = min(counts[STREAK_COUNTER] + 1, caps[STREAK_COUNTER])
            counts[STREAK_COUNTER] = longer_streak if normal_success else 0


@kernel
def observe_queues(batch: Batch, counters: Array, max_age: int) -> None:
    """Write each queue's length, and the age of its oldest packet, after the user's counters."""
    for b in range(len(counters)):
        net = network_at(batch, b)
        for u in range(len(net.users)):
            counters[b, u, _QUEUE_LENGTH] = net.users[u].queue
            counters[b, u, _QUEUE_AGE] = min(oldest_age(net, u), max_age)
