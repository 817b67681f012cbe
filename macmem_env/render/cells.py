"""A timeline is an array (users, slots) of these cells. With several channels or primary users, a
row for each channel follows those of the users."""

from typing import NamedTuple

import numpy as np

from macmem_env.symbols import MAX_LEVELS, Array

WAITED, SUCCEEDED, FAILED = range(3)
CRITICAL = 3  # times the level, added to one of the three while the user's traffic is critical
NOT_PLAYED = CRITICAL * (MAX_LEVELS + 1)
ON_CHANNEL = 16  # times the channel, added to a user's cell where there are several
# added in a channel's own row, and while a primary user has it
OF_A_CHANNEL = 2048
TAKEN = 4096

MAX_ROWS = 50


class Row(NamedTuple):
    """The cells are below `ON_CHANNEL`, or else `TAKEN`."""

    label: str
    cells: Array
    channels: Array | None = None  # that of each packet, or 0; for a user among several channels


def channel_row(cells: Array) -> Array:
    """Some users as one row: idle, success or collision, at the highest level of any of them."""
    action = cells % CRITICAL
    outcome = np.where((action == SUCCEEDED).any(axis=0), SUCCEEDED, action.max(axis=0))
    level = np.where(cells >= CRITICAL, cells // CRITICAL, MAX_LEVELS + 1).min(axis=0)
    row = outcome + CRITICAL * (level % (MAX_LEVELS + 1))
    return np.where(cells[0] == NOT_PLAYED, NOT_PLAYED, row)


def labelled_rows(cells: Array, lines: int | None = None) -> tuple[list[Row], list[Row]]:
    """The users and the channels. Those beyond `MAX_ROWS` users, or beyond what fits in so many
    `lines` of text, are folded into one row."""
    of_a_channel = (cells >= OF_A_CHANNEL).any(axis=1)
    users = cells[~of_a_channel]
    given = cells[of_a_channel]
    own = users % ON_CHANNEL
    channels = users // ON_CHANNEL * (own % CRITICAL != WAITED)
    n_users, n_channels = _fitting(len(users), max(len(given), 1), lines)
    rows = [
        Row(f"user {user}", own[user], channels[user] if len(given) > 1 else None)
        for user in range(n_users)
    ]
    if len(users) > n_users:
        rows.append(Row("others", channel_row(own[n_users:])))
    shown = (
        np.where(given >= TAKEN, TAKEN, given % ON_CHANNEL) if len(given) else [channel_row(own)]
    )
    labels = [f"ch {k + 1}" for k in range(len(given))] if len(given) > 1 else ["channel"]
    channels = list(map(Row, labels, shown))[:n_channels]
    if len(given) > n_channels:
        channels.append(Row(f"ch {n_channels + 1}+", channel_row(given[n_channels:] % ON_CHANNEL)))
    return rows, channels


def _fitting(n_users: int, n_channels: int, lines: int | None) -> tuple[int, int]:
    """How many of each keep a row of their own. Among several channels, a user's has two lines."""
    each = 1 + (n_channels > 1)
    users = min(n_users, MAX_ROWS)
    needed = each * users + (n_users > users)
    if lines is None or needed + n_channels <= lines:
        return users, n_channels
    for_channels = min(n_channels, max(lines - needed, lines // 3, 1))
    if needed + for_channels > lines:
        users = max((lines - for_channels - 1) // each, 0)
    return users, for_channels - (for_channels < n_channels)


def lowest_level(cells: Array) -> int:
    """The lowest level of priority among them, which has the highest number; at least 1."""
    return int((cells % ON_CHANNEL % NOT_PLAYED).max(initial=CRITICAL) // CRITICAL)
