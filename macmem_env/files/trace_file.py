"""Reading a trace of primary users: which columns of a CSV file are channels, times or notes.

`docs/file-formats.md` states the rule. Channels are kept, times are checked, and notes are ignored.
"""

import re
from collections.abc import Iterator
from enum import Enum, auto
from itertools import compress, zip_longest
from typing import NamedTuple

import numpy as np

from macmem_env.errors import MacMemError
from macmem_env.files.trace_rows import (
    SHORT_TIME_NAMES,
    TraceRows,
    has_no_value,
    is_time_name,
    read_bit,
    read_rows,
    too_many_channels,
)
from macmem_env.files.trace_times import first_fault, has_clock, has_date, read_number, read_times
from macmem_env.symbols import MAX_CHANNELS, Array

_SAMPLED_CELLS = 200  # spread over a column, to tell what it holds
_SHORT_COUNTS = (("0",), ("1",), ("0", "1"))  # only a name tells these from a channel
# Such as `[0` or `1 0`, which are channels that were split wrongly, and no notes.
_BITS_AND_PUNCTUATION = re.compile(r"(?:\W*+(?:[01]|true|false))++\W*", re.IGNORECASE)


class _Kind(Enum):
    CHANNEL = auto()
    TIME = auto()
    NOTES = auto()
    NO_VALUES = auto()


class _Column(NamedTuple):
    number: int  # counted from 1
    cells: list[str]
    lines: list[int]  # of each cell
    is_named_as_time: bool

    def place(self, row: int) -> str:
        return f"line {self.lines[row]}, column {self.number}"

    def without_empty_rows(self, is_filled: list[bool]) -> "_Column":
        cells = list(compress(self.cells, is_filled))
        return self._replace(cells=cells, lines=list(compress(self.lines, is_filled)))


def read_trace(content: bytes) -> Array:
    """The channels of a trace file, as booleans of shape (slots, channels)."""
    table = read_rows(content)
    channels = []
    times = []
    without_values = []
    for column in _columns_of(table):
        kind = _kind_of(column)
        if kind is _Kind.CHANNEL:
            channels.append(column)
        elif kind is _Kind.TIME:
            times.append(column)
        elif kind is _Kind.NO_VALUES:
            without_values.append(column)

    if not channels:
        first_row = f"line {table.lines[0]} has {table.rows[0]!r:.60}"
        raise MacMemError(f"it has no column of zeros and ones; {first_row}")
    if len(channels) > MAX_CHANNELS:
        raise too_many_channels()
    if without_values and without_values[0].number < channels[-1].number:
        raise MacMemError(
            f"column {without_values[0].number} has only missing values; fill it in or delete it"
        )

    # Without times, an empty row may be a missing slot. With them, a missing slot shows anyway.
    is_filled = [any(row) for row in table.rows]
    if times and not all(is_filled):
        channels = [column.without_empty_rows(is_filled) for column in channels]
        times = [column.without_empty_rows(is_filled) for column in times]

    bits = np.column_stack([_read_channel(column) for column in channels])
    for column in _with_dates_joined(times):
        _check_times(column)
    return bits


def _columns_of(table: TraceRows) -> Iterator[_Column]:
    """The columns that hold anything. A short row ends in empty cells."""
    for index, cells in enumerate(zip_longest(*table.rows, fillvalue="")):
        if not any(cells):
            continue
        name = table.header[index] if index < len(table.header) else None
        is_pandas_index = index == 0 and name == "" and all(table.header[1:])
        is_named_as_time = is_pandas_index or is_time_name(name or "")
        if cells in _SHORT_COUNTS and (name or "").lower() in SHORT_TIME_NAMES:
            is_named_as_time = True
        yield _Column(index + 1, list(cells), table.lines, is_named_as_time)


def _kind_of(column: _Column) -> _Kind:
    """What most of a column's cells are, so that a faulty cell is blamed, and not its column."""
    if column.is_named_as_time:
        return _Kind.TIME

    cells = _sample(column.cells)
    if sum(has_date(cell) or has_clock(cell) for cell in cells) >= len(cells) / 2:
        return _Kind.TIME

    values = [cell for cell in _sample(list(filter(None, column.cells))) if not has_no_value(cell)]
    if not values:
        return _Kind.NO_VALUES

    n_bits = sum(read_bit(cell) is not None for cell in values)
    n_others = sum(read_bit(cell) is None and read_number(cell) is not None for cell in values)
    if sum(map(_is_note, values)) > len(values) / 2:
        return _Kind.NOTES

    all_differ = len(set(values)) == len(values)  # as in the short count 0, 1, 2
    if n_others > n_bits or (n_others and all_differ):
        return _Kind.TIME
    return _Kind.CHANNEL


def _is_note(cell: str) -> bool:
    return read_number(cell) is None and not _BITS_AND_PUNCTUATION.fullmatch(cell)


def _sample(cells: list[str]) -> list[str]:
    return cells[:: 1 + len(cells) // _SAMPLED_CELLS]


def _read_channel(column: _Column) -> Array:
    """A channel's cells as booleans of shape (slots,)."""
    bit_of_cell = {}
    for cell in dict.fromkeys(column.cells):
        bit = read_bit(cell)
        if bit is None:
            place = column.place(column.cells.index(cell))
            if not cell:
                raise MacMemError(f"{place} is empty, though other rows have a value there")
            raise MacMemError(f"{place}: expected 0 or 1, got {cell!r:.40}")
        bit_of_cell[cell] = bit
    return np.array([bit_of_cell[cell] for cell in column.cells], np.bool_)


def _with_dates_joined(times: list[_Column]) -> list[_Column]:
    """The time columns, with a column of plain dates put in front of the times of day.

    Many slots share a date, so beside any other time column it is not checked by itself.
    """
    dates = [column for column in times if _is_plain_date(column.cells[0])]
    others = [column for column in times if not _is_plain_date(column.cells[0])]
    if not dates or not others:
        return times

    joined = []
    for column in others:
        if has_clock(column.cells[0]) and not has_date(column.cells[0]):
            pairs = zip(dates[0].cells, column.cells, strict=True)
            column = column._replace(cells=[f"{date} {clock}" for date, clock in pairs])
        joined.append(column)
    return joined


def _is_plain_date(cell: str) -> bool:
    return has_date(cell) and not has_clock(cell)


def _check_times(column: _Column) -> None:
    fault = first_fault(read_times(column.cells, day_first=False))
    if fault and has_date(column.cells[0]):
        # 01/02/2024 has two readings. Either may fit, and else the one that fits for longer counts.
        other_fault = first_fault(read_times(column.cells, day_first=True))
        fault = other_fault and max(fault, other_fault)
    if fault is None:
        return

    row, cause = fault
    rule = "the times of a trace must rise in equal steps"
    if not column.is_named_as_time and read_number(column.cells[0]) is not None:
        rule = "a column of numbers must hold only 0 and 1, or times that rise in equal steps"
    raise MacMemError(f"{column.place(row)}: {column.cells[row]!r:.40} {cause}; {rule}")
