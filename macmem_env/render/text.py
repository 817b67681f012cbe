"""A timeline in plain ASCII. Colour only repeats what the characters say."""

from string import ascii_letters, digits

from macmem_env.render.cells import (
    NOT_PLAYED,
    OF_A_CHANNEL,
    ON_CHANNEL,
    TAKEN,
    labelled_rows,
    lowest_level,
)
from macmem_env.symbols import Array

_MARKS = dict(zip((*range(NOT_PLAYED + 1), TAKEN), ".#x!CX:2X:3X:4X =", strict=True))
_COLOURS = ("2", "34", "31", "30;43", "30;43", "31;43", *("30;46", "30;46", "31;46") * 3, "0", "35")
_CHANNELS = f" {digits[1:]}{ascii_letters}@$%"  # one character for each
LABEL_WIDTH = 9


def legend_of(cells: Array) -> str:
    lines = [". silent  # success  x collision   critical: ! silent  C success  X collision"]
    if lowest_level(cells) > 1:
        lines.append("below the highest level:  : silent  2, 3, 4 success at that level")
    if ((cells >= ON_CHANNEL) & (cells < OF_A_CHANNEL)).any():
        lines.append("under each packet: its channel")
    if (cells >= TAKEN).any():
        lines.append("= taken by a primary user")
    return "\n".join(lines)


def draw_text(
    cells: Array,
    first_slot: int = 0,
    colour: bool = False,
    legend: bool = True,
    height: int | None = None,
) -> str:
    """One line a user, under a ruler of slot numbers. With several channels, a second line has
    that of each packet. Rows are folded so that it has at most `height` lines."""
    marks = _MARKS
    if colour:
        codes = zip(marks.items(), _COLOURS, strict=True)
        marks = {cell: f"\x1b[{code}m{mark}\x1b[0m" for (cell, mark), code in codes}
    width = cells.shape[1]
    lead = -first_slot % 10
    ticks = [f"|{slot}" for slot in range(first_slot + lead, first_slot + width, 10)]
    fitting = [tick for i, tick in enumerate(ticks) if lead + 10 * i + len(tick) <= width]
    rows = [("slot", " " * lead + "".join(tick.ljust(10) for tick in fitting))]
    below = legend_of(cells).split("\n") if legend else []
    users, channels = labelled_rows(cells, None if height is None else height - 1 - len(below))
    for place, row in enumerate([*users, *channels], 1 - len(users)):
        sign = f"={_CHANNELS[place]}" if place >= len(digits) and "+" not in row.label else ""
        rows.append((row.label + sign, "".join(marks[cell] for cell in row.cells)))
        if row.channels is not None:
            rows.append(("", "".join(_CHANNELS[channel] for channel in row.channels)))
    lines = [(label.ljust(LABEL_WIDTH) + row).rstrip() for label, row in rows]
    return "\n".join([*lines, *below])
