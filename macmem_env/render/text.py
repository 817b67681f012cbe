"""A timeline in plain ASCII."""

from string import ascii_letters, digits
from typing import NamedTuple

from macmem_env.render.cells import (
    NOT_PLAYED,
    OF_A_CHANNEL,
    ON_CHANNEL,
    TAKEN,
    labelled_rows,
    lowest_level,
)
from macmem_env.symbols import Array

LABEL_WIDTH = 9
_TICK_SPACING = 10  # slots

# Silence, success and collision: for normal traffic, and then for each level of priority.
_MARKS = dict(enumerate("".join([".#x", "!CX", ":2X", ":3X", ":4X"])))
_MARKS |= {NOT_PLAYED: " ", TAKEN: "="}
_CHANNEL_MARKS = f" {digits[1:]}{ascii_letters}@$%"  # by a channel's number, and blank for 0


class TextLine(NamedTuple):
    """A line of text. If it has `cells`, their marks begin in column `LABEL_WIDTH`."""

    text: str
    cells: Array | None = None


def draw_text(cells: Array, first_slot: int = 0, *, height: int | None = None) -> str:
    """A timeline and its legend, in at most `height` lines."""
    return "\n".join(line.text for line in lines_with_legend(cells, first_slot, height))


def lines_with_legend(cells: Array, first_slot: int, height: int | None) -> list[TextLine]:
    legend = legend_lines(cells)
    if height is not None:
        height -= len(legend)
    return timeline_lines(cells, first_slot, height) + legend


def timeline_lines(cells: Array, first_slot: int, height: int | None) -> list[TextLine]:
    """A ruler, and a line for each user and channel. With several channels, a second line for a
    user has the channel of each packet. Rows are folded to fit in `height` lines."""
    user_rows, channel_rows = labelled_rows(cells, None if height is None else height - 1)

    lines = [_line("slot", _ruler(first_slot, n_slots=cells.shape[1]))]
    for row in user_rows:
        lines.append(_marks_line(row.label, row.cells))
        if row.channels is not None:
            lines.append(_line("", "".join(_CHANNEL_MARKS[number] for number in row.channels)))

    for number, row in enumerate(channel_rows, start=1):
        label = row.label
        is_folded = label.endswith("+")
        if number >= len(digits) and not is_folded:  # say which letter stands for this channel
            label += f"={_CHANNEL_MARKS[number]}"
        lines.append(_marks_line(label, row.cells))
    return lines


def legend_lines(cells: Array) -> list[TextLine]:
    """What the marks of these cells mean."""
    lines = [". silent  # success  x collision   critical: ! silent  C success  X collision"]
    if lowest_level(cells) > 1:
        lines.append("below the highest level:  : silent  2, 3, 4 success at that level")
    if ((cells >= ON_CHANNEL) & (cells < OF_A_CHANNEL)).any():
        lines.append("under each packet: its channel")
    if (cells >= TAKEN).any():
        lines.append("= taken by a primary user")
    return [TextLine(line) for line in lines]


def _ruler(first_slot: int, n_slots: int) -> str:
    """The number of every tenth slot, where there is room for it."""
    ruler = ""
    for column in range(-first_slot % _TICK_SPACING, n_slots, _TICK_SPACING):
        tick = f"|{first_slot + column}"
        if column + len(tick) <= n_slots:
            ruler = ruler.ljust(column) + tick
    return ruler


def _marks_line(label: str, cells: Array) -> TextLine:
    return _line(label, "".join(_MARKS[cell] for cell in cells), cells)


def _line(label: str, marks: str, cells: Array | None = None) -> TextLine:
    return TextLine((label.ljust(LABEL_WIDTH) + marks).rstrip(), cells)
