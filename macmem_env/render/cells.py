"""A timeline is an array (users, slots) of these cells."""

import numpy as np

from macmem_env.symbols import Array

WAITED, SUCCEEDED, FAILED = range(3)
CRITICAL = 3  # added to one of the three while the user's traffic is critical
NOT_PLAYED = 6

MAX_ROWS = 50


def channel_row(cells: Array) -> Array:
    """The channel as one more row: idle, success or collision, critical if any user is."""
    action = cells % CRITICAL
    outcome = np.where((action == SUCCEEDED).any(axis=0), SUCCEEDED, action.max(axis=0))
    row = outcome + CRITICAL * (cells >= CRITICAL).any(axis=0)
    return np.where(cells[0] == NOT_PLAYED, NOT_PLAYED, row)


def labelled_rows(cells: Array) -> list[tuple[str, Array]]:
    """The first `MAX_ROWS` users, all further ones folded into one row, then the channel."""
    rows = [(f"user {user}", row) for user, row in enumerate(cells[:MAX_ROWS])]
    if len(cells) > MAX_ROWS:
        rows.append(("others", channel_row(cells[MAX_ROWS:])))
    return [*rows, ("channel", channel_row(cells))]
