"""How a timeline is encoded, and how it is divided into the rows that are drawn.

A timeline is an integer array (rows, slots) of cells. It has a row for each user. With several
channels or with primary users, a row for each channel follows. A cell is the sum of

- an outcome: `WAITED`, `SUCCEEDED` or `FAILED`;
- `CRITICAL` times the level of priority, which is 0 for normal traffic;
- in a user's row, `ON_CHANNEL` times the number of its channel, if there are several;
- in a channel's row, `OF_A_CHANNEL`, and also `TAKEN` while a primary user has the channel.

`NOT_PLAYED` takes the place of the first two in a slot that is still to come.
"""

from typing import NamedTuple

import numpy as np

from macmem_env.symbols import MAX_LEVELS, Array

WAITED, SUCCEEDED, FAILED = range(3)
CRITICAL = 3
NOT_PLAYED = CRITICAL * (MAX_LEVELS + 1)
ON_CHANNEL = 16
OF_A_CHANNEL = 2048
TAKEN = 4096

NO_LEVEL = MAX_LEVELS + 1  # stands for normal traffic where the smallest level is sought
MAX_USER_ROWS = 50


class TimelineRow(NamedTuple):
    """One row as it is drawn.

    Attributes:
        label: Whose row it is.
        cells: For each slot, the outcome and the level alone, or else `TAKEN`.
        channels: For a user among several channels, the channel of each packet, or 0.
    """

    label: str
    cells: Array
    channels: Array | None = None


def labelled_rows(
    cells: Array, max_lines: int | None = None
) -> tuple[list[TimelineRow], list[TimelineRow]]:
    """The rows of the users, and those of the channels. Any beyond `MAX_USER_ROWS` users, or beyond
    what fits in `max_lines` of text, are folded into one row."""
    is_channel_row = (cells >= OF_A_CHANNEL).any(axis=1)
    user_cells = cells[~is_channel_row]
    channel_cells = cells[is_channel_row]
    n_channels = max(len(channel_cells), 1)
    max_users, max_channels = _rows_that_fit(len(user_cells), n_channels, max_lines)

    user_rows = _user_rows(user_cells, max_users, has_several_channels=n_channels > 1)
    if len(channel_cells):
        return user_rows, _channel_rows(channel_cells, max_channels)
    return user_rows, [TimelineRow("channel", _fold(user_cells))]


def lowest_level(cells: Array) -> int:
    """The lowest level of priority in the cells, which has the highest number; at least 1."""
    basic_cells = cells % ON_CHANNEL
    played_cells = basic_cells[basic_cells != NOT_PLAYED]
    return int(played_cells.max(initial=CRITICAL) // CRITICAL)


def _user_rows(cells: Array, max_rows: int, *, has_several_channels: bool) -> list[TimelineRow]:
    tuned_channels, basic_cells = np.divmod(cells, ON_CHANNEL)
    packet_channels = np.where(basic_cells % CRITICAL == WAITED, 0, tuned_channels)

    rows = []
    for user in range(max_rows):
        channels = packet_channels[user] if has_several_channels else None
        rows.append(TimelineRow(f"user {user}", basic_cells[user], channels))
    if len(cells) > max_rows:
        rows.append(TimelineRow("others", _fold(cells[max_rows:])))
    return rows


def _channel_rows(cells: Array, max_rows: int) -> list[TimelineRow]:
    basic_cells = np.where(cells >= TAKEN, TAKEN, cells % ON_CHANNEL)
    if len(cells) == 1:
        return [TimelineRow("channel", basic_cells[0])]

    rows = [TimelineRow(f"ch {index + 1}", basic_cells[index]) for index in range(max_rows)]
    if len(cells) > max_rows:
        rows.append(TimelineRow(f"ch {max_rows + 1}+", _fold(cells[max_rows:])))
    return rows


def _fold(cells: Array) -> Array:
    """Several rows as one: idle, success or collision, at the highest priority of any of them."""
    basic_cells = cells % ON_CHANNEL
    levels, outcomes = np.divmod(basic_cells, CRITICAL)
    outcome = np.where((outcomes == SUCCEEDED).any(axis=0), SUCCEEDED, outcomes.max(axis=0))

    level = np.where(levels > 0, levels, NO_LEVEL).min(axis=0)
    level[level == NO_LEVEL] = 0
    return np.where(basic_cells[0] == NOT_PLAYED, NOT_PLAYED, outcome + CRITICAL * level)


def _rows_that_fit(n_users: int, n_channels: int, max_lines: int | None) -> tuple[int, int]:
    """How many users and how many channels keep a row of their own."""
    lines_per_user = 2 if n_channels > 1 else 1
    user_rows = min(n_users, MAX_USER_ROWS)
    user_lines = lines_per_user * user_rows
    if n_users > user_rows:
        user_lines += 1  # for the folded row
    if max_lines is None or user_lines + n_channels <= max_lines:
        return user_rows, n_channels

    # The channels get the lines that the users leave, but at least a third of all.
    channel_lines = min(n_channels, max(max_lines - user_lines, max_lines // 3, 1))
    if user_lines + channel_lines > max_lines:
        user_rows = max((max_lines - channel_lines - 1) // lines_per_user, 0)
    if channel_lines < n_channels:
        return user_rows, channel_lines - 1  # the last line is the folded row
    return user_rows, n_channels
