"""A table of zeros and ones, from a text file as spreadsheets and people save it."""

import csv
import re
from collections import Counter
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from macmem_env.errors import MacMemError
from macmem_env.files.syntax import decode
from macmem_env.symbols import Array

MAX_ROWS = 1_000_000
_SEPARATORS = ";\t|,"  # a comma comes last, since it may be a decimal one
_SAMPLED = 50  # lines, by which the separator is known
_MOST_HEADINGS = 100  # lines above the table
_INDEX_NAME = re.compile(r"(?i)|#|[it]|idx|index|no\.?|row|step|(time ?)?slot|time(stamp)?")
_ZERO, _ONE, _BLANK, _OTHER = range(4)
_WORDS = {"false": _ZERO, "true": _ONE, "": _BLANK}
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


class _Line(NamedTuple):
    number: int
    text: str


def read_bit_table(content: bytes, most_columns: int) -> Array:
    """Booleans by (rows, columns), without titles, a header, empty rows and columns, or an index.

    A row counts as data unless it plainly is none, and data that is not 0 or 1 is refused.
    """
    lines = _lines_of(content)
    separator = _separator_of(lines)
    lines = [line for line in lines if line.text.strip(f"{separator} \t\"'")]
    if len(lines) > MAX_ROWS + _MOST_HEADINGS:
        raise MacMemError(f"it has more than the limit of {MAX_ROWS:,} rows")
    first = _first_of_data(lines, separator)
    heading = _cells(lines[first - 1], separator) if first else []
    lines = lines[first:]
    if len(lines) > MAX_ROWS:
        raise MacMemError(f"it has more than the limit of {MAX_ROWS:,} rows")
    kinds = _kinds_of(lines, separator, most_columns)
    columns = np.flatnonzero((kinds != _BLANK).any(axis=0)).tolist()
    while len(columns) > 1 and _is_index(lines, separator, kinds, columns[0], heading):
        del columns[0]
    for row, place in np.argwhere(kinds[:, columns] > _ONE)[:1].tolist():
        raise _refusal(lines[row], separator, columns[place])
    if len(columns) > most_columns:
        raise _too_wide(most_columns)
    return kinds[:, columns] == _ONE


def _lines_of(content: bytes) -> list[_Line]:
    """Those that are neither blank nor a comment."""
    if content.startswith(_WORKBOOKS):
        raise MacMemError("it is a workbook or an archive; save the sheet as CSV")
    text = decode(content)[0].replace("\xa0", " ").rstrip("\x1a")
    if "\0" in text:
        raise MacMemError("it is no text file; save it as CSV")
    if text.count("\n") > 2 * (MAX_ROWS + _MOST_HEADINGS):  # every other line may be blank
        raise MacMemError(f"it has more than the limit of {MAX_ROWS:,} rows")
    numbered = enumerate(text.split("\n"), 1)
    return [_Line(n, line) for n, line in numbered if line.strip() and not line.startswith("# ")]


def _separator_of(lines: list[_Line]) -> str:
    """The first that most of the last lines of data have, or else a space."""
    sample = [line.text for line in lines[-_SAMPLED:] if re.search(r"(?i)\d|true|false", line.text)]
    counts = Counter(mark for text in sample for mark in _SEPARATORS if mark in text)
    usual = (mark for mark in _SEPARATORS if 2 * counts[mark] > len(sample))
    return next(usual, next((mark for mark in _SEPARATORS if sample and mark in sample[-1]), " "))


def _cells(line: _Line, separator: str) -> list[str]:
    if separator == " " or '"' not in line.text:
        return line.text.split(separator.strip(" ") or None)
    try:
        return next(csv.reader([line.text], delimiter=separator, skipinitialspace=True))
    except csv.Error as error:
        raise MacMemError(f"line {line.number}: {error}") from None


def _number(cell: str) -> float | None:
    text = cell.strip().strip("\"'")
    if re.fullmatch(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", text):
        return float(text.replace(",", "."))
    return None


@lru_cache(256)
def _kind(cell: str) -> int:
    if (number := _number(cell)) is None:
        return _WORDS.get(cell.strip().strip("\"'").lower(), _OTHER)
    return (
        int(number)
        if number in (0, 1) and not re.search(r"0\d", cell.partition(".")[0])
        else _OTHER
    )


def _first_of_data(lines: list[_Line], separator: str) -> int:
    """Titles and a header have no 0 or 1 in them, or they number the columns."""
    for place, line in enumerate(lines[: _MOST_HEADINGS + 1]):
        cells = _cells(line, separator)
        below = _cells(lines[min(place + 1, len(lines) - 1)], separator)
        if any(_kind(cell) <= _ONE for cell in cells) and not _is_heading(cells, below, separator):
            return place
        if len(cells) > 1 and None not in map(_number, cells) and not _counts_up(cells):
            return place  # numbers, which are then refused
    raise MacMemError("it has no rows of zeros and ones")


def _is_heading(cells: list[str], below: list[str], separator: str) -> bool:
    """For a row that has a 0 or a 1. One that could as well be data is none."""
    own, others = ([cell for cell in row if _kind(cell) != _BLANK] for row in (cells, below))
    words = [cell for cell in own if _kind(cell) == _OTHER and _number(cell) is None]
    if words and (len(own) != len(others) or (separator == " " and len(words) > 1)):
        return True  # a title, such as "Run 1"
    first, *rest = cells
    named = _number(first) is None and _kind(first) > _ONE and _number(below[0]) is not None
    if named and _kind(below[0]) != _BLANK and _counts_up(rest):
        return True  # above an index
    return _counts_up(own) and max(map(_kind, own)) == _OTHER and not _leads(own, others)


def _leads(row: list[str], below: list[str]) -> bool:
    """Whether only its first cell is no 0 or 1, as in a row with an index."""
    return len(row) == len(below) and all(_kind(cell) <= _ONE for cell in row[1:])


def _counts_up(cells: list[str]) -> bool:
    numbers = [_number(cell) for cell in cells if _kind(cell) != _BLANK]
    return bool(numbers) and any(numbers == [*range(n, n + len(numbers))] for n in (0, 1))


def _kinds_of(lines: list[_Line], separator: str, most_columns: int) -> Array:
    """Of each cell. A short row is filled with blanks."""
    known = {"0": _ZERO, "1": _ONE}
    rows = []
    for line in lines:
        cells = _cells(line._replace(text=line.text.rstrip(f"{separator} ")), separator)
        if len(cells) > 2 * most_columns:
            raise _too_wide(most_columns)
        rows.append(bytes([known[cell] if cell in known else _kind(cell) for cell in cells]))
    width = max(map(len, rows))
    filled = b"".join(row.ljust(width, bytes([_BLANK])) for row in rows)
    return np.frombuffer(filled, np.uint8).reshape(len(rows), width)


def _is_index(
    lines: list[_Line], separator: str, kinds: Array, column: int, heading: list[str]
) -> bool:
    """Whether a column has rising numbers, or else labels such as times, for every row."""
    own = kinds[:, column]
    if (own == _BLANK).any():
        return False
    if (own <= _ONE).all():  # only its name can tell
        name = heading[column].strip() if len(heading) >= kinds.shape[1] else "?"
        return own.tolist() in ([0], [1], [0, 1]) and bool(_INDEX_NAME.fullmatch(name))
    cells = [_cells(line, separator)[column] for line in lines]
    if (own == _OTHER).all() and _number(cells[0]) is None:
        return all(re.search(r"\d", cell) for cell in cells)
    numbers = list(map(_number, cells))
    return all(a is not None and b is not None and a < b for a, b in pairwise(numbers))


def _refusal(line: _Line, separator: str, column: int) -> MacMemError:
    cells = _cells(line, separator)
    found = cells[column].strip() if column < len(cells) else ""
    where = f"line {line.number}, column {column + 1}"
    if not found:
        return MacMemError(f"{where} is empty, though other rows have a value there")
    return MacMemError(f"{where}: expected 0 or 1, or a rising index in front, got {found!r:.40}")


def _too_wide(most: int) -> MacMemError:
    return MacMemError(f"it has more than the limit of {most} columns; a row must be a slot")
