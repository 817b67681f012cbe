"""Rows of results as terminal tables and as CSV."""

import csv
import io
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from macmem_bench.text import for_spreadsheet, printable
from macmem_env.files import PathLike, strict_json, write_text

_RULE_UNDER_HEAD = box.Box("    \n    \n -- \n    \n    \n    \n    \n    \n", ascii=True)


def text_table(columns: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """A column whose title starts with `>` is set to the right, and never wrapped."""
    table = Table(box=_RULE_UNDER_HEAD, show_edge=False, pad_edge=False, padding=0)
    for title in columns:
        numeric = title.startswith(">")
        table.add_column(
            Text(title.lstrip(">")),
            justify="right" if numeric else "left",
            no_wrap=numeric,
            overflow="fold",
        )
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    console = Console(file=io.StringIO(), width=80, color_system=None)
    with console.capture() as capture:
        console.print(table)
    return "\n".join(line.rstrip() for line in capture.get().splitlines())


def write_csv(path: PathLike, rows: Sequence[Mapping[str, Any]]) -> None:
    """Columns come in the order first met. An undefined figure is an empty cell."""
    text = io.StringIO()
    writer = csv.DictWriter(text, list({key: None for row in rows for key in row}))
    writer.writeheader()
    writer.writerows({key: _cell(value) for key, value in row.items()} for row in rows)
    write_text(path, text.getvalue())


def _cell(value: Any) -> Any:
    if isinstance(value, float) and math.isnan(value):
        return ""
    if isinstance(value, dict | list | tuple):
        return strict_json(value)
    return for_spreadsheet(value) if isinstance(value, str) else value
