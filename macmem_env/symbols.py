"""The vocabulary of a slot, and the columns of a user's observation."""

from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Feedback = Literal["ack", "paper", "full"]

# The events that can happen to a user in a slot. Its feedback is one of the same symbols.
IDLE = 0  # it waited, and nobody sent
BUSY = 1  # it waited, and another user succeeded
SUCCESS = 2
FAILURE = 3
COLLISION = 4  # it waited, and others collided
SYMBOL_NAMES = ("idle", "busy", "success", "failure", "collision")

# The feedback that a user gets for each event, from the poorest kind of feedback to the richest.
FEEDBACK_OF_EVENT: dict[Feedback, tuple[int, ...]] = {
    "ack": (IDLE, IDLE, SUCCESS, FAILURE, IDLE),
    "paper": (IDLE, BUSY, SUCCESS, FAILURE, BUSY),
    "full": (IDLE, BUSY, SUCCESS, FAILURE, COLLISION),
}

# A traffic type is 0 for normal, and otherwise a level of critical traffic, of which 1 is highest.
MAX_LEVELS = 4

# Action 0 waits, and action k transmits on channel k. A user's tuning is its channel less 1.
MAX_CHANNELS = 64
MAX_MODES = 64  # where a model has modes, action m transmits in mode m instead

# A plain observation is the current traffic type, then (feedback, type) for each remembered slot,
# newest first, then the counters and the queue if the scenario shows them, and the tuning if there
# are several channels.
OBSERVATION_DTYPE = np.int16
TYPE_COLUMN = 0
LAST_FEEDBACK_COLUMN = 1
LAST_TYPE_COLUMN = 2
TUNING_COLUMN = -1
COLUMNS_PER_SLOT = 2
MAX_MEMORY = 64  # remembered slots

# What a user counts. An observation with `counters` shows the first three.
SLOT_COUNTER = 0  # slots since its last normal success
IDLE_COUNTER = 1  # idle slots since then
FAILURE_COUNTER = 2  # failures since then
STREAK_COUNTER = 3  # normal successes in its current streak
N_COUNTERS = 4
