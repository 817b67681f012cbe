"""The columns of a full row that follow the window: four counters, and perhaps the queue."""

from macmem_env import symbols
from macmem_env.channel.state import Batch, network_at
from macmem_env.channel.traffic import oldest_age
from macmem_env.runtime.jit import kernel
from macmem_env.symbols import LAST_FEEDBACK_COLUMN, N_COUNTERS, STREAK_COUNTER, Array


@kernel
def count_since_success(caps: Array, rows: Array, counts: Array) -> None:
    """Move each user's counters, (B, N, 4 or more), on by the slot that it has just observed."""
    for b in range(len(rows)):
        for u in range(rows.shape[1]):
            heard = rows[b, u, LAST_FEEDBACK_COLUMN]
            own = counts[b, u]
            won = heard == symbols.SUCCESS and not rows[b, u, symbols.LAST_TYPE_COLUMN]
            steps = (True, heard == symbols.IDLE, heard == symbols.FAILURE)
            for c in range(STREAK_COUNTER):
                own[c] = 0 if won else min(own[c] + steps[c], caps[c])
            own[STREAK_COUNTER] = min(own[STREAK_COUNTER] + 1, caps[STREAK_COUNTER]) if won else 0


@kernel
def show_queues(batch: Batch, counts: Array, oldest: int) -> None:
    for b in range(len(counts)):
        net = network_at(batch, b)
        for u in range(len(net.users)):
            counts[b, u, N_COUNTERS] = net.users[u].queue
            counts[b, u, N_COUNTERS + 1] = min(oldest_age(net, u), oldest)
