"""The vocabulary of a slot, and the columns of a user's input row."""

from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Feedback = Literal["ack", "paper", "full"]

# What can happen to a user in a slot. BUSY is another user's success, and COLLISION a
# collision among others: only full feedback tells these two apart.
IDLE, BUSY, SUCCESS, FAILURE, COLLISION = range(5)
SYMBOL_NAMES = ("idle", "busy", "success", "failure", "collision")

# The symbol that a user reads for each event, from the poorest feedback to the richest.
FEEDBACK_OF_EVENT: dict[Feedback, tuple[int, ...]] = {
    "ack": (IDLE, IDLE, SUCCESS, FAILURE, IDLE),
    "paper": (IDLE, BUSY, SUCCESS, FAILURE, BUSY),
    "full": (IDLE, BUSY, SUCCESS, FAILURE, COLLISION),
}

# A traffic type is 0 for normal, and otherwise a level of critical traffic, of which 1 is highest.
MAX_LEVELS = 4

# Action 0 waits, and action k transmits on channel k. A radio's tuning is its channel less 1.
MAX_CHANNELS = 64

# A row is the current traffic type, then (observation, type) for each remembered slot, newest
# first, then the counters and the queue if the scenario shows them, and the tuning if there are
# several channels.
TYPE_COLUMN, LAST_FEEDBACK_COLUMN, LAST_TYPE_COLUMN = range(3)
TUNING_COLUMN = -1
OBSERVATION_DTYPE = np.int16
MAX_MEMORY = 64

# What a user counts: slots, idle slots and failures since its last normal success, and the
# normal successes in its current run. Plain rows with `counters` show the first three.
SLOT_COUNTER, IDLE_COUNTER, FAILURE_COUNTER, STREAK_COUNTER = range(4)
N_COUNTERS = 4
