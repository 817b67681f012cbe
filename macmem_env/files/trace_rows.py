"""The rows of a trace's CSV file, and where its titles and header end."""

import csv
import re
from functools import partial
from itertools import islice, pairwise, zip_longest
from statistics import mode
from typing import NamedTuple

from macmem_env.errors import MacMemError
from macmem_env.files.invisible import as_seen
from macmem_env.files.text import decode
from macmem_env.files.trace_times import is_time, read_number
from macmem_env.symbols import MAX_CHANNELS

MAX_ROWS = 1_000_000
MAX_HEADINGS = 100  # rows above the data
MAX_COLUMNS = 4 * MAX_CHANNELS  # leaves room for times, notes and empty columns

_SEPARATORS = ";\t|,"  # a comma comes last, since it may be a decimal one
_SAMPLED_LINES = 50  # at the end of the file, which tell its separator and its width
_WORKBOOK_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # .xlsx or .ods, and .xls
_END_OF_FILE = "\x1a"  # as DOS programs write it
_COMMENT = "# "
_PADDING = " \t\n'"  # around a cell; the csv module takes off double quotes

_BITS = {"0": False, "1": True, "false": False, "true": True}
_NO_VALUE = re.compile(r"|#?n/?a|nan|null|none|nil|[-?.]+", re.IGNORECASE)
_TIME_NAME = re.compile(
    r"(id|idx|index|row|step|date|(date|time)?[ _]?(slot|time|stamp))(\s*[(\[].*[)\]])?",
    re.IGNORECASE,
)
SHORT_TIME_NAMES = ("t", "i", "#", "no", "no.")  # which a channel might have too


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
    while rows and not any(rows[-1]):
        rows.pop()
    if not rows:
        raise MacMemError("it has no rows of zeros and ones")

    last_rows = [row for row in reversed(rows[-_SAMPLED_LINES:]) if row]
    width = mode(map(len, last_rows))
    typical_row = next(row for row in last_rows if len(row) == width)
    header, start = _skip_headings(rows, typical_row)
    while header and not header[-1]:
        header.pop()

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
    text = as_seen(decode(content)).rstrip(f"{_END_OF_FILE}\n ")
    if "\0" in text:
        raise MacMemError("it is no text file; save it as CSV")
    _check_row_count(text.count("\n") // 2 - MAX_HEADINGS)  # every other line may be blank
    return text


def _separator_of(lines: list[str]) -> str:
    """The first separator that most of the last lines of data have, or else a space."""
    last_lines = lines[-_SAMPLED_LINES:]
    data_lines = [line for line in last_lines if re.search(r"(?i)\d|true|false", line)]
    for separator in _SEPARATORS:
        if sum(separator in line for line in data_lines) > len(data_lines) / 2:
            return separator
    return " "


def _split(text: str) -> tuple[list[list[str]], list[int]]:
    """The cells of each row but the comments, and the line on which each of those rows begins."""
    all_lines = text.split("\n")
    numbers = [number for number, line in enumerate(all_lines, 1) if not line.startswith(_COMMENT)]
    lines = [all_lines[number - 1] for number in numbers]
    separator = _separator_of(lines)
    if separator == " ":
        lines = [line.replace("\t", " ") for line in lines]
    lines = [line.strip(" ") + "\n" for line in lines]

    read_csv = partial(csv.reader, delimiter=separator, skipinitialspace=True)
    reader = read_csv(lines)
    rows = []
    first_lines = []
    start = 0
    try:
        for row in reader:
            if len(row) > MAX_COLUMNS:
                raise too_many_channels()
            if reader.line_num > start + 1:  # a stray quote must not swallow the rows below it
                next(read_csv(lines[start : reader.line_num], strict=True))
            rows.append([cell.strip(_PADDING) for cell in row])
            first_lines.append(numbers[start])
            start = reader.line_num
    except csv.Error as error:
        raise MacMemError(f"line {numbers[start]} is not valid CSV: {error}") from None
    return rows, first_lines


def _skip_headings(rows: list[list[str]], typical_row: list[str]) -> tuple[list[str], int]:
    """The names of the columns, if the file has any, and the index of the first row of data."""
    filled_rows = (index for index, row in enumerate(rows) if any(row))
    top = list(islice(filled_rows, MAX_HEADINGS + 1))
    header: list[str] = []
    for index, index_below in zip(top, [*top[1:], top[-1]], strict=True):
        row = rows[index]
        has_header = bool(header) and all(header[1:])  # a title leaves the other cells empty
        if not has_header and _is_numbered_header(row, rows[index_below]):
            return row, index + 1
        if not _is_heading(row, typical_row):
            return header, index
        header = row if len(row) == len(typical_row) else []
    raise MacMemError("it has no rows of zeros and ones")


def _is_heading(row: list[str], typical_row: list[str]) -> bool:
    """Whether a row is a title or a header of words, and not data with a fault in it."""
    first = next(filter(None, row))
    if read_number(first) is not None or read_bit(first) is not None or has_no_value(first):
        return False

    data_start = next(filter(None, typical_row), "")
    if is_time(first) and is_time(data_start) and read_number(data_start) is None:
        return len(row) == 1 < len(typical_row)  # a date may be a title too
    if all(read_bit(cell) is None for cell in row):
        return True

    # A title such as "Run 1" differs from the data in its width, and in how it begins and goes on.
    width = len(typical_row)
    data_starts_with_value = is_time(data_start) or read_bit(data_start) is not None
    goes_on_as_data = 1 < width < len(row) and None not in map(read_bit, row[1:width])
    return len(row) != width and data_starts_with_value and not goes_on_as_data


def _is_numbered_header(row: list[str], row_below: list[str]) -> bool:
    """Whether a row names the channels by rising numbers, such as `0,1,2` or `slot,1,6,11`."""
    columns = [pair for pair in zip_longest(row, row_below, fillvalue="") if any(pair)]
    names = [name for name, _ in columns]
    is_above_index = not names[0] and bool(row_below[0]) and all(names[1:])  # as pandas writes it
    names_a_time = any(
        (is_time_name(name) or name.lower() in SHORT_TIME_NAMES) and is_time(cell_below)
        for name, cell_below in columns
    )

    numbers = []
    for name, cell_below in columns:
        number = read_number(name)
        if not name or (number is None and names_a_time):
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


def _check_row_count(n_rows: int) -> None:
    if n_rows > MAX_ROWS:
        raise MacMemError(f"it has more than the limit of {MAX_ROWS:,} rows")


def too_many_channels() -> MacMemError:
    return MacMemError(
        f"it has more than the limit of {MAX_CHANNELS} columns; a row must be a slot"
    )
