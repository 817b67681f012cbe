"""Write a policy as a function and as a protocol, and rank both with the paper's."""

import numpy as np

from macmem import FAILURE, IDLE, SUCCESS, build_protocol, compare

WAITING = -1
CONTENDING = 0  # a state k above this has had k successes in a row
STREAK = 10


def timid(observations: np.ndarray) -> np.ndarray:
    """A plain function is simulated. An observation starts with the type and the last feedback."""
    critical = observations[:, 0]
    feedback = observations[:, 1]
    normal = np.select(
        [feedback == IDLE, feedback == SUCCESS, feedback == FAILURE], [0.1, 0.9, 0.2]
    )
    return np.where(critical, 1.0, normal)


def transmit(state: int, critical: bool) -> float:
    if critical or CONTENDING < state < STREAK:
        return 1.0
    return 0.1 if state == CONTENDING else 0.0


def advance(state: int, critical: bool, feedback: int) -> int:
    if feedback == SUCCESS:
        return min(max(state, CONTENDING) + 1, STREAK)
    return CONTENDING if feedback == IDLE else WAITING


# A protocol gets exact metrics.
fixed_streaks = build_protocol("fixed-streaks", CONTENDING, transmit, advance)
print(compare([timid, fixed_streaks], baselines=False).explain())
