"""The cells of a trace's time column, and the check that no slot is missing or out of order."""

import datetime
import math
import re
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from macmem_env.symbols import Array

HOUR = 3600  # seconds
DAY = 24 * HOUR
MAX_JITTER = 0.4  # of the usual step; a missing slot makes a step twice as long
_EPOCH = datetime.datetime(1970, 1, 1)  # near enough for floats to keep microseconds

_NUMBER = re.compile(r"[+-]?(?:\d++(?:[.,]\d*+)?|[.,]\d++)(?:[eE][+-]?\d++)?")
_LABEL = re.compile(r"^(?:slot|step|row|t)\W?(?=\d+$)", re.IGNORECASE)  # as in "slot 17"
# 2024-03-01, 1.3.2024, 01-Mar-24, 1 March 2024, or March 1, 2024.
_DATE = re.compile(r"\d[-/.]\w{1,9}[-/.]\d|\d [^\W\d]{3,9}\.? \d{4}|[^\W\d]\.? \d\d?,? \d{4}")
_CLOCK = re.compile(
    r"""(?<!\d) (?: (?P<days> \d{1,6} ) \s days? ,? \s )?
        (?: (?= \d++ : ) | (?<= \d [T_\s] ) (?= \d\d [-.] \d\d [-.] ) )  # 10-00-01 needs a date
        (?P<hours> \d{1,4} ) (?P<mark> [-.:] ) (?P<minutes> \d\d )
        (?: (?P=mark) (?P<seconds> \d\d (?: [.,] \d++ )? ) | (?P<fraction> [.,] \d++ ) )?
        \s? (?P<half_day> [AP]M )?
        \s? (?: Z | UTC | GMT | (?-i: [A-Z]{3,5} | [A-Z][a-z]++ / \w++ ) )?  # CET, Europe/Paris
        (?P<offset> [+-] \d\d (?: :? \d\d )? )? $
    """,
    re.VERBOSE | re.IGNORECASE,
)


def read_number(cell: str) -> float | None:
    """The number in a cell, which may have a decimal comma, or None if it holds anything else."""
    if not _NUMBER.fullmatch(cell):
        return None
    return float(cell.replace(",", "."))


def has_date(cell: str) -> bool:
    return _DATE.search(cell) is not None


def has_clock(cell: str) -> bool:
    return _CLOCK.search(cell) is not None


def is_time(cell: str) -> bool:
    """Whether the whole cell is a number, a date or a time of day."""
    return math.isfinite(read_times([cell], day_first=False)[0])


def read_times(cells: Sequence[str], *, day_first: bool) -> Array:
    """The cells as numbers, which are seconds for dates and times of day. Shape (rows,).

    A cell that is not of the same kind as the first gives NaN.
    """
    if _LABEL.match(cells[0]):
        cells = [_LABEL.sub("", cell) for cell in cells]
    if read_number(cells[0]) is not None:
        return np.array([read_number(cell) for cell in cells], float)
    if has_date(cells[0]):
        return np.array([_timestamp(cell, day_first=day_first) for cell in cells])

    seconds = np.array([_time_of_day(_CLOCK.match(cell)) for cell in cells])
    # Spreadsheets show minutes and seconds as 59:59.9, which is read as 59 hours: only steps count.
    cycle = DAY if seconds.max() < DAY else 60 * HOUR
    starts_again = np.diff(seconds, prepend=seconds[0]) < -cycle / 2
    return seconds + cycle * starts_again.cumsum()


def first_fault(times: Array) -> tuple[int, str] | None:
    """The first row at which the times do not rise in equal steps, with what is wrong there."""
    unreadable = ~np.isfinite(times)
    if unreadable.any():
        row = int(unreadable.argmax())
        return row, "cannot be read as a number, a date or a time of day like the rest"
    if len(times) == 1:
        return None

    steps = np.diff(times)
    if (steps <= 0).any():
        step = int((steps <= 0).argmax())
        if steps[step] == 0:
            return step + 1, "repeats the time before it"
        return step + 1, "is earlier than the time before it"

    usual_step = np.quantile(steps, 0.5, method="lower")
    uneven = np.abs(steps - usual_step) > MAX_JITTER * usual_step
    if uneven.any():
        step = int(uneven.argmax())
        ratio = steps[step] / usual_step
        return step + 1, f"comes {ratio:.4g} times the usual step after the time before it"
    return None


def _timestamp(cell: str, *, day_first: bool) -> float:
    """The seconds of a date with an optional time of day, or NaN."""
    clock = _CLOCK.search(cell)
    if clock is None:
        return _read_date(cell, day_first=day_first)
    date = cell[: clock.start()].rstrip("T_, ")
    return _read_date(date, day_first=day_first) + _time_of_day(clock)


@lru_cache(maxsize=16)  # dateutil is slow, and a date stays the same for many rows
def _read_date(date: str, *, day_first: bool) -> float:
    from dateutil import parser

    if not has_date(date):
        return math.nan
    starts_with_year = date[:4].isdecimal()
    try:
        moment = parser.parse(date, dayfirst=day_first and not starts_with_year, ignoretz=True)
    except (ValueError, OverflowError):
        return math.nan
    return (moment - _EPOCH).total_seconds()


def _time_of_day(clock: re.Match[str] | None) -> float:
    """The seconds since midnight, in UTC if the clock gives its offset, or NaN without a clock."""
    if clock is None:
        return math.nan

    hours = int(clock["hours"])
    if clock["half_day"]:
        hours %= 12
        if clock["half_day"].upper() == "PM":
            hours += 12

    minutes = 60 * hours + int(clock["minutes"])
    if offset := clock["offset"]:
        offset_minutes = 60 * int(offset[1:3]) + int(offset[3:].lstrip(":") or 0)
        minutes -= offset_minutes if offset[0] == "+" else -offset_minutes
    fraction = read_number(clock["fraction"] or "") or 0
    seconds = read_number(clock["seconds"] or "") or 0
    return DAY * int(clock["days"] or 0) + 60 * (minutes + fraction) + seconds
