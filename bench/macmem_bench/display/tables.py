"""Rows of text as a table for the terminal."""

import io
from collections.abc import Sequence
from dataclasses import dataclass

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from macmem_env.files.writing import printable

TERMINAL_WIDTH = 80  # characters

_MAX_WRAPPED_ROWS = 300  # Rich would take seconds to lay out more
_RULE_UNDER_TITLES = box.Box("    \n    \n -- \n    \n    \n    \n    \n    \n", ascii=True)


@dataclass(frozen=True)
class RightAligned:
    """The title of a column that is aligned to the right and never wrapped, as numbers are."""

    title: str

    def __str__(self) -> str:
        return self.title


Title = str | RightAligned


def text_table(titles: Sequence[Title], rows: Sequence[Sequence[str]]) -> str:
    """A table whose columns are one space apart. Spaces in a title make its column wider."""
    if len(rows) > _MAX_WRAPPED_ROWS:
        return _unwrapped_table(titles, rows)

    table = Table(box=_RULE_UNDER_TITLES, show_edge=False, pad_edge=False, padding=0)
    for title in titles:
        if isinstance(title, RightAligned):
            table.add_column(Text(str(title)), justify="right", no_wrap=True, overflow="fold")
        else:
            table.add_column(Text(title), overflow="fold")
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))

    console = Console(file=io.StringIO(), width=TERMINAL_WIDTH, color_system=None)
    with console.capture() as capture:
        console.print(table)
    return "\n".join(line.rstrip() for line in capture.get().splitlines())


def _unwrapped_table(titles: Sequence[Title], rows: Sequence[Sequence[str]]) -> str:
    columns = []
    for index, title in enumerate(titles):
        cells = [str(title), *(printable(row[index]) for row in rows)]
        width = max(map(len, cells))
        pad = str.rjust if isinstance(title, RightAligned) else str.ljust
        columns.append([pad(cell, width) for cell in cells])

    head, *body = (" ".join(cells) for cells in zip(*columns, strict=True))
    lines = [head, "-" * len(head), *body]
    return "\n".join(line.rstrip() for line in lines)
