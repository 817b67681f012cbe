"""The rows of a trace's CSV file, and where its titles and header end."""

import csv
import io
import re
from collections.abc import Iterator
from itertools import islice, pairwise
from statistics import mode
from typing import NamedTuple

from macmem_env.errors import MacMemError
from macmem_env.files.text import decode
from macmem_env.files.trace_times import has_clock, has_date, read_number
from macmem_env.symbols import MAX_CHANNELS

MAX_ROWS = 1_000_000
MAX_HEADINGS = 100  # rows above the data
MAX_COLUMNS = 4 * MAX_CHANNELS  # leaves room for times, notes and empty columns

_SEPARATORS = ";\t|,"  # a comma comes last, since it may be a decimal one
_SAMPLED_LINES = 50  # at the end of the file, which tell its separator and its width
_WORKBOOK_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # .xlsx or .ods, and .xls
_END_OF_FILE = "\x1a"  # as DOS programs write it
_COMMENT = "# "

_BITS = {"0": False, "1": True, "false": False, "true": True}
_NO_VALUE = re.compile(r"|#?n/?a|nan|null|none|nil|[-?.]+", re.IGNORECASE)
_TIME_NAME = re.compile(
    r"(id|idx|index|row|step|date|(date|time)?[ _]?(slot|time|stamp))(\s*[(\[].*[)\]])?",
    re.IGNORECASE,
)


class TraceRows(NamedTuple):
    """The data of a trace file as text.

    Attributes:
        header: The name of each column, or nothing if the file names none.
        rows: The cells of each row, from the first row of data to the last.
        lines: The number of the line on which each row begins.
    """

    header: list[str]
    rows: list[list[str]]
    lines: list[int]


def read_rows(content: bytes) -> TraceRows:
    """Split a file into cells, and set aside its titles, its header and its comments."""
    rows, lines = _split(_text_of(content))
    while rows and not _filled(rows[-1]):
        rows.pop()
    if not rows:
        raise MacMemError("it has no rows of zeros and ones")

    width = mode(len(row) for row in rows[-_SAMPLED_LINES:][::-1] if row)
    header, start = _skip_headings(rows, width)
    # A blank line stands for an empty cell only if there is a single column.
    data = [index for index in range(start, len(rows)) if rows[index] or width == 1]
    _check_row_count(len(data))
    return TraceRows(header, [rows[index] for index in data], [lines[index] for index in data])


def read_bit(cell: str) -> bool | None:
    """The truth of 0, 1, 1.0, TRUE and the like, or None if the cell holds anything else."""
    if cell.lower() in _BITS:
        return _BITS[cell.lower()]
    if re.match(r"0\d", cell):  # 001 is more likely three channels than one
        return None
    number = read_number(cell)
    return bool(number) if number in (0, 1) else None


def has_no_value(cell: str) -> bool:
    """Whether a cell is empty, or holds a mark for a missing value such as NaN."""
    return _NO_VALUE.fullmatch(cell) is not None


def is_time_name(name: str) -> bool:
    return _TIME_NAME.fullmatch(name) is not None


def _text_of(content: bytes) -> str:
    if content.startswith(_WORKBOOK_SIGNATURES):
        raise MacMemError("it is a workbook or an archive; save the sheet as CSV")
    text = decode(content).replace("\N{NO-BREAK SPACE}", " ").rstrip(f"{_END_OF_FILE}\n ")
    if "\0" in text:
        raise MacMemError("it is no text file; save it as CSV")
    _check_row_count(text.count("\n") // 2 - MAX_HEADINGS)  # every other line may be blank
    return text


def _separator_of(text: str) -> str:
    """The first separator that most of the last lines of data have, or else a space."""
    last_lines = text.rsplit("\n", _SAMPLED_LINES)[-_SAMPLED_LINES:]
    data_lines = [line for line in last_lines if re.search(r"(?i)\d|true|false", line)]
    for separator in _SEPARATORS:
        if sum(separator in line for line in data_lines) > len(data_lines) / 2:
            return separator
    return " "


def _split(text: str) -> tuple[list[list[str]], list[int]]:
    """The cells of each row but the comments, and the line on which each of those rows begins."""
    line_numbers = []  # of the lines that the reader has taken

    def uncommented_lines() -> Iterator[str]:
        for number, line in enumerate(io.StringIO(text), start=1):
            if not line.startswith(_COMMENT):
                line_numbers.append(number)
                yield line.strip(" \n") + "\n"

    separator = _separator_of(text)
    reader = csv.reader(
        uncommented_lines(), delimiter=separator, skipinitialspace=True, strict=True
    )
    rows = []
    first_lines = []
    lines_before = 0
    try:
        for row in reader:
            if len(row) > MAX_COLUMNS:
                raise too_many_channels()
            rows.append(row)
            first_lines.append(line_numbers[lines_before])
            lines_before = reader.line_num
    except csv.Error as error:
        line = line_numbers[lines_before]
        raise MacMemError(f"line {line} is not valid CSV: {error}") from None
    return rows, first_lines


def _skip_headings(rows: list[list[str]], width: int) -> tuple[list[str], int]:
    """The names of the columns, if the file has any, and the index of the first row of data."""
    filled_rows = (index for index, row in enumerate(rows) if _filled(row))
    top = list(islice(filled_rows, MAX_HEADINGS + 1))
    header: list[str] = []
    for index, index_below in zip(top, [*top[1:], top[-1]], strict=True):
        row = [cell.strip() for cell in rows[index]]
        has_header = bool(header) and all(header[1:])  # a title leaves the other cells empty
        if not has_header and _is_numbered_header(row, rows[index_below]):
            return row, index + 1
        if not _is_heading(row, width):
            return header, index
        header = row if len(row) == width else []
    raise MacMemError("it has no rows of zeros and ones")


def _is_heading(row: list[str], width: int) -> bool:
    """Whether a row is a title or a header of words, and not data with a fault in it."""
    cells = _filled(row)
    first = cells[0]
    if read_number(first) is not None or read_bit(first) is not None or has_no_value(first):
        return False
    if first[0].isdigit() and (has_date(first) or has_clock(first)):
        return len(row) == 1 < width  # a date may be a title too

    has_bits = any(read_bit(cell) is not None for cell in cells)
    return not has_bits or len(row) != width  # as the title "Run 1" has, if spaces separate


def _is_numbered_header(row: list[str], row_below: list[str]) -> bool:
    """Whether a row names the channels by rising numbers, such as `0,1,2` or `slot,1,6,11`."""
    below = [cell.strip() for cell in row_below]
    if len(row) != len(below):
        return False

    is_above_index = not row[0] and bool(below[0])  # pandas leaves the name of its index empty
    names_a_time = any(map(is_time_name, row))
    numbers = []
    for cell, cell_below in zip(row, below, strict=True):
        number = read_number(cell)
        if not cell or (number is None and names_a_time):
            continue
        if number is None or number < 0 or read_bit(cell_below) is None:
            return False
        numbers.append(number)

    if not numbers or any(later <= earlier for earlier, later in pairwise(numbers)):
        return False
    if is_above_index or names_a_time:
        return True

    # A single number above 1 may be a slip among zeros and ones, unless the row counts up to it.
    n_above_one = sum(number > 1 for number in numbers)
    return n_above_one > 1 or numbers in ([0, 1, 2], [1, 2])


def _filled(row: list[str]) -> list[str]:
    return [cell.strip() for cell in row if cell.strip()]


def _check_row_count(n_rows: int) -> None:
    if n_rows > MAX_ROWS:
        raise MacMemError(f"it has more than the limit of {MAX_ROWS:,} rows")


def too_many_channels() -> MacMemError:
    return MacMemError(
        f"it has more than the limit of {MAX_CHANNELS} columns; a row must be a slot"
    )
