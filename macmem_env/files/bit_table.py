"""A table of zeros and ones, from a text file as spreadsheets and people save it."""

import csv
import re
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from macmem_env.errors import MacMemError
from macmem_env.files.text import decode
from macmem_env.symbols import Array

MAX_ROWS = 1_000_000
_MOST_HEADINGS = 100  # lines above the data
_LONGEST_LINE = 20_000  # characters
_SEPARATORS = ";\t|,"  # a comma comes last, since it may be a decimal one
_SAMPLED = 50  # lines, by which the separator is known
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_NUMBER = re.compile(r"[+-]?(\d++([.,]\d*+)?|[.,]\d++)([eE][+-]?\d++)?")
_INDEX_NAME = re.compile(r"(?i)|#|[it]|id|idx|index|no\.?|row|step|(time ?)?slot|time(stamp)?")
_TIME = re.compile(r"(?i)\d[-:/]\d|\d\.\d+\.\d|^\W*(slot|t|row|step)\W?\d+\W*$")
_MISSING = re.compile(r"(?i)#?n/?a|nan|null|none|nil|[-?.]+")
_PADDING = " \t\"'"
_ZERO, _ONE, _BLANK, _FIGURE, _WORD = range(5)  # the kinds of cell
_KINDS = {"0": _ZERO, "1": _ONE, "false": _ZERO, "true": _ONE, "": _BLANK}


class _Line(NamedTuple):
    number: int
    text: str
    separator: str

    def cells(self) -> list[str]:
        text = self.text.rstrip(f"{self.separator} ")
        if '"' not in text:
            return text.split(self.separator.strip(" ") or None)
        try:
            return next(csv.reader([text], delimiter=self.separator, skipinitialspace=True))
        except csv.Error as error:
            raise MacMemError(f"line {self.number}: {error}") from None


def read_bit_table(content: bytes, most_columns: int) -> Array:
    """Booleans by (rows, columns), without titles, a header, empty rows and columns, or an index.

    A row counts as data unless it plainly is none, and data that is not 0 or 1 is refused.
    """
    lines = _lines_of(content)
    first = _first_of_data(lines)
    above = lines[max(first - 1, 0)]
    lines = lines[first:]
    header = above.cells() if first else []
    _limit_rows(len(lines))
    kinds = _kinds_of(lines, most_columns)
    columns = np.flatnonzero((kinds != _BLANK).any(axis=0)).tolist()
    names = header if len(header) == kinds.shape[1] else ["?"] * kinds.shape[1]
    while columns[1:] and _is_index(lines, columns[0], kinds[:, columns[0]], names[columns[0]]):
        del columns[0]
    own = kinds[:, columns]
    for odd in (np.isin(own, (_BLANK, _WORD)), own == _FIGURE):  # the first can spoil an index
        if odd.any():
            row, place = divmod(int(odd.argmax()), len(columns))
            raise _refusal(lines[row], columns[place])
    if columns[0] == 0 and header and max(map(_kind, header)) == _BLANK:
        raise _refusal(above, 0)  # it was taken for the header of an index, and there is none
    _limit_columns(len(columns), most_columns)
    return own == _ONE


def _lines_of(content: bytes) -> list[_Line]:
    """Those that are neither empty nor a comment."""
    if content.startswith(_WORKBOOKS):
        raise MacMemError("it is a workbook or an archive; save the sheet as CSV")
    text = decode(content).replace("\xa0", " ").rstrip("\x1a")
    if "\0" in text:
        raise MacMemError("it is no text file; save it as CSV")
    _limit_rows(text.count("\n") // 2 - _MOST_HEADINGS)  # every other line may be empty
    texts = text.split("\n")
    empty = f'{_SEPARATORS} "'
    if max(map(len, texts)) > _LONGEST_LINE:
        raise MacMemError(f"a line has over {_LONGEST_LINE:,} characters; a row must be a slot")
    _limit_rows(sum(bool(line.strip(empty)) for line in texts) - _MOST_HEADINGS)
    filled = [one for one in enumerate(texts, 1) if one[1].strip(empty) and one[1][:2] != "# "]
    last = [line for _, line in filled[-_SAMPLED:] if re.search(r"(?i)\d|true|false", line)]
    usual = (mark for mark in _SEPARATORS if 2 * sum(mark in line for line in last) > len(last))
    separator = next(usual, next((x for x in _SEPARATORS if last and x in last[-1]), " "))
    return [_Line(number, line, separator) for number, line in filled]


def _number(cell: str) -> float | None:
    if cell.isdecimal():
        return float(cell)
    text = cell.strip(_PADDING)
    return float(text.replace(",", ".")) if _NUMBER.fullmatch(text) else None


@lru_cache(256)
def _kind(cell: str) -> int:
    text = cell.strip(_PADDING).lower()
    number = _number(cell)
    if number is None:
        return _KINDS.get(text, _WORD)
    if text[0] == "0" and text[1:2].isdigit():  # 001 is more likely three channels than one
        return _FIGURE
    return int(number) if number in (0, 1) else _FIGURE


def _first_of_data(lines: list[_Line]) -> int:
    for place, line in enumerate(lines[: _MOST_HEADINGS + 1]):
        if not _is_heading(line.cells(), lines[min(place + 1, len(lines) - 1)].cells()):
            return place
    raise MacMemError("it has no rows of zeros and ones")


def _is_heading(row: list[str], below: list[str]) -> bool:
    """Whether a row is a title or a header, and not data with a fault in it."""
    cells = _filled(row)
    under = _filled(below)
    if not cells or not under:
        return not cells or min(map(_kind, cells)) > _ONE
    if _TIME.search(cells[0]) and _TIME.search(under[0]):
        return len(cells) == 1 < len(under)  # a date may be a title too
    names = [cell for cell in cells if _kind(cell) == _WORD and not _MISSING.fullmatch(cell)]
    if not names:
        above_an_index = len(row) == len(below) and not _filled(row[:1]) and _filled(below[:1])
        return _are_channel_numbers(cells, bool(above_an_index))
    has_bits = min(map(_kind, cells)) <= _ONE
    if len(cells) != len(under):  # a title, such as "Run 1"
        return _kind(cells[0]) == _WORD or not has_bits
    if names == cells[:1] and cells[1:] and _INDEX_NAME.fullmatch(cells[0]):
        return _are_channel_numbers(cells[1:], above_an_index=True)
    return not has_bits and not _kind(cells[0]) == _FIGURE == _kind(under[0])


def _filled(cells: list[str]) -> list[str]:
    return [text for cell in cells if (text := cell.strip(_PADDING))]


def _are_channel_numbers(cells: list[str], above_an_index: bool) -> bool:
    """Rising numbers or frequencies, which cannot be zeros and ones with a slip among them."""
    numbers = [-1 if number is None else number for number in map(_number, cells)]
    rising = numbers[0] >= 0 and all(a < b for a, b in pairwise(numbers))
    counting = numbers == [numbers[0] + i for i in range(len(numbers))] and numbers[-1] > 1
    return rising and (above_an_index or (len(numbers) > 1 and (counting or numbers[-2] > 1)))


def _kinds_of(lines: list[_Line], most_columns: int) -> Array:
    """Of each cell. A short row is filled with blanks."""
    rows = []
    for line in lines:
        cells = line.cells()
        if len(cells) > 2 * most_columns:  # there may be an index, and empty columns
            _limit_columns(len(cells), most_columns)
        rows.append(bytes([_KINDS[cell] if cell in _KINDS else _kind(cell) for cell in cells]))
    width = max(map(len, rows))
    filled = b"".join(row.ljust(width, bytes([_BLANK])) for row in rows)
    return np.frombuffer(filled, np.uint8).reshape(len(rows), width)


def _is_index(lines: list[_Line], column: int, kinds: Array, name: str) -> bool:
    """Whether a column has rising numbers, or else times that all differ."""
    if (kinds == _BLANK).any():
        return False
    if (kinds <= _ONE).all():  # only its name can tell
        return kinds.tolist() in ([0], [1], [0, 1]) and bool(_INDEX_NAME.fullmatch(name.strip()))
    cells = (line.cells()[column] for line in lines)
    if (kinds == _WORD).all():
        labels = list(cells)
        return all(map(_TIME.search, labels)) and len(set(labels)) == len(labels)
    numbers = (_number(cell) or 0 for cell in cells)
    return _WORD not in kinds and all(a < b for a, b in pairwise(numbers))


def _refusal(line: _Line, column: int) -> MacMemError:
    found = "".join(line.cells()[column : column + 1]).strip()
    where = f"line {line.number}, column {column + 1}"
    if not found:
        return MacMemError(f"{where} is empty, though other rows have a value there")
    index = ", or an index that rises from row to row" * (column == 0)
    return MacMemError(f"{where}: expected 0 or 1{index}, got {found!r:.40}")


def _limit_rows(count: int) -> None:
    if count > MAX_ROWS:
        raise MacMemError(f"it has more than the limit of {MAX_ROWS:,} rows")


def _limit_columns(count: int, most: int) -> None:
    if count > most:
        raise MacMemError(f"it has more than the limit of {most} columns; a row must be a slot")
