"""A timeline in plain ASCII. Colour only repeats what the characters say."""

from macmem_env.render.cells import labelled_rows
from macmem_env.symbols import Array

_MARKS = ".#x!CX "
_COLOURS = ("2", "34", "31", "30;43", "30;43", "31;43", "0")
_LABEL_WIDTH = 9
LEGEND = ". silent  # success  x collision   critical: ! silent  C success  X collision"


def draw_text(cells: Array, first_slot: int = 0, colour: bool = False, legend: bool = True) -> str:
    """One line a user, under a ruler of slot numbers."""
    marks = list(_MARKS)
    if colour:
        marks = [f"\x1b[{code}m{mark}\x1b[0m" for code, mark in zip(_COLOURS, marks, strict=True)]
    width = cells.shape[1]
    lead = -first_slot % 10
    ticks = [f"|{slot}" for slot in range(first_slot + lead, first_slot + width, 10)]
    fitting = [tick for i, tick in enumerate(ticks) if lead + 10 * i + len(tick) <= width]
    rows = [("slot", " " * lead + "".join(tick.ljust(10) for tick in fitting))]
    rows += [(label, "".join(marks[cell] for cell in row)) for label, row in labelled_rows(cells)]
    lines = [(label.ljust(_LABEL_WIDTH) + row).rstrip() for label, row in rows]
    return "\n".join([*lines, LEGEND] if legend else lines)
