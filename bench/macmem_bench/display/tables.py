"""Rows of text as a table for the terminal."""

import io
from collections.abc import Sequence
from typing import Literal

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from macmem_env.files.writing import printable

_MOST_WRAPPED = 300  # rows: laying out more would take seconds
_RULE_UNDER_HEAD = box.Box("    \n    \n -- \n    \n    \n    \n    \n    \n", ascii=True)


def text_table(columns: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """A column whose title starts with `>` is set to the right, and never wrapped."""
    if len(rows) > _MOST_WRAPPED:
        return _unwrapped(columns, rows)
    table = Table(box=_RULE_UNDER_HEAD, show_edge=False, pad_edge=False, padding=0)
    for title in columns:
        numeric = title.startswith(">")
        side: Literal["left", "right"] = "right" if numeric else "left"
        table.add_column(Text(title.lstrip(">")), justify=side, no_wrap=numeric, overflow="fold")
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    console = Console(file=io.StringIO(), width=80, color_system=None)
    with console.capture() as capture:
        console.print(table)
    return "\n".join(line.rstrip() for line in capture.get().splitlines())


def _unwrapped(columns: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    cells = [[title.lstrip(">") for title in columns], *([*map(printable, row)] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    sides = (">" if title.startswith(">") else "<" for title in columns)
    pattern = " ".join(f"{{:{side}{width}}}" for side, width in zip(sides, widths, strict=True))
    head, *body = (pattern.format(*row).rstrip() for row in cells)
    return "\n".join([head, "-" * (sum(widths) + len(widths) - 1), *body])
