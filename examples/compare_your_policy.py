"""Write a policy as a function and as a protocol, and rank both with the paper's."""

import numpy as np

from macmem import FAILURE, IDLE, SUCCESS, build_protocol, compare


def timid(rows: np.ndarray) -> np.ndarray:
    """A plain function is simulated. A row starts with the type and the last observation."""
    critical = rows[:, 0]
    heard = rows[:, 1]
    normal = np.select([heard == IDLE, heard == SUCCESS, heard == FAILURE], [0.1, 0.9, 0.2])
    return np.where(critical, 1.0, normal)


def transmit(state: int, critical: bool) -> float:
    """State 0 contends, -1 waits, and k has had k successes in a row. A run lasts ten slots."""
    return 1.0 if critical or 0 < state < 10 else 0.1 if state == 0 else 0.0


def advance(state: int, critical: bool, heard: int) -> int:
    return min(max(state, 0) + 1, 10) if heard == SUCCESS else 0 if heard == IDLE else -1


fixed_runs = build_protocol("fixed-runs", 0, transmit, advance)  # a protocol gets exact metrics
print(compare([timid, fixed_runs], baselines=False).explain())
