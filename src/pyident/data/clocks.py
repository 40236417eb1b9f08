"""Seconds from clock times without a date: the readings of a stopwatch, or times of day."""

import re
import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd

from pyident.arrays import Floats, Integers
from pyident.data.column import Array, CellError, quoted
from pyident.data.numbers import is_missing

CLOCK = re.compile(
    r"(?:(?P<days>-?\d+) days?(?:,? \+?|$))?"
    r"(?:(?P<hours>\d{1,7}):(?P<minutes>[0-5]\d)(?::(?P<seconds>[0-5]\d(?:[.,]\d+)?))?"
    r"(?:\s?(?P<half>[ap])\.? ?m\.?)?|(?(days)|(?!)))",
    re.IGNORECASE,
)
# A header's unit that says how a clock is written, such as "hh:mm".
CLOCK_FORMAT = re.compile(r"[dhms][a-z]*(?:[:.][dhms][a-z]*)+", re.IGNORECASE)
_MINUTES_FIRST = re.compile(r"m[a-z]*:s[a-z]*", re.IGNORECASE)
_HOUR = 3600.0
_DAY = 24 * _HOUR


def to_seconds(
    cells: list[str], unit: str, name: str, runs: Sequence[Integers], dates: dict[str, Array]
) -> Floats:
    """Durations as they are, and times of day from the first of each run.

    `dates` are the table's columns of dates.
    """
    readings = np.array([_reading(index, cell) for index, cell in enumerate(cells)])
    seconds, (has_days, has_half, has_seconds) = readings[:, 0], readings[:, 1:].T > 0
    short = ~np.isnan(seconds) & ~has_days & ~has_half & ~has_seconds
    if _MINUTES_FIRST.fullmatch(unit):
        _check_not_hours(cells, seconds, has_seconds, unit)
        return np.where(short, seconds / 60, seconds)
    _check_format(cells, short, unit, name)
    for rows in runs:
        rows = rows[~np.isnan(seconds[rows])]
        if len(rows) and not has_days[rows].any():
            seconds[rows] -= _origin(cells, rows, seconds[rows], has_half[rows].any(), name, dates)
    return seconds


def _reading(index: int, cell: str) -> tuple[float, bool, bool, bool]:
    """The seconds, and whether the cell has days, AM or PM, and seconds."""
    if not (match := CLOCK.fullmatch(cell)) and is_missing(cell):
        return np.nan, False, False, False
    if not match or (match["half"] and int(match["hours"]) > 12):
        raise CellError(index, f"{quoted(cell)} is not a clock time. Write it like 14:30:00.")
    days, hours, minutes, seconds, half = match.groups("")
    hour = int(hours) % 12 + 12 * (half in "pP") if half else float(hours or 0)
    total = (hour + 24 * float(days or 0)) * _HOUR + 60 * int(minutes or 0)
    return total + float(seconds.replace(",", ".") or 0), bool(days), bool(half), bool(seconds)


def _check_not_hours(cells: list[str], seconds: Floats, has_seconds: Array, unit: str) -> None:
    """A spreadsheet stores a typed 1:30 as 1:30:00."""
    long = np.flatnonzero(has_seconds & (seconds >= _HOUR))
    if len(long) and np.array_equal(has_seconds, seconds % 60 == 0):
        raise CellError(
            int(long[0]),
            f"{quoted(cells[long[0]])} has hours, but the header says {unit}. If a spreadsheet "
            "took the minutes for hours, write them as plain numbers; or else correct the header.",
        )


def _check_format(cells: list[str], short: Array, unit: str, name: str) -> None:
    if CLOCK_FORMAT.fullmatch(unit) and unit[0] not in "hH":
        for index in (i for i, cell in enumerate(cells) if ":" in cell and "day" not in cell):
            raise CellError(
                index,
                f"{quoted(cells[index])} cannot be read as {unit}. Write hours, minutes and "
                "seconds, like 26:30:00, and correct the header.",
            )
    if short.any() and unit.casefold().startswith(("min", "s", "ms", "milli")):
        warnings.warn(
            f"Column '{name}' has {quoted(cells[short.argmax()])}, which is read as hours and "
            "minutes. For minutes and seconds, put the hours in front, as in 0:12:30.",
            stacklevel=2,
        )


def _origin(
    cells: list[str],
    rows: Integers,
    seconds: Floats,
    twelve_hour: bool,
    name: str,
    dates: dict[str, Array],
) -> float:
    """Zero for the readings of a stopwatch; the first reading for times of day."""
    if seconds.max() >= _DAY and not twelve_hour:
        return 0.0
    join = "join the date and the clock in one column, like 2024-03-31 14:30"
    changing = [
        column
        for column, days in dates.items()
        if len({day for day in days[rows].tolist() if day is not None}) > 1
    ]
    steps = np.diff(seconds)
    if seconds[0] < _HOUR and not twelve_hour:
        # Replicates begin again at a time that was there before. A new day need not.
        is_new = ~pd.Index(seconds).duplicated()[1:]
        if changing or np.any((steps < -_DAY / 2) & is_new):
            warnings.warn(
                f"Column '{name}' is read as durations. If it holds times of day on several "
                f"days, {join}.",
                stacklevel=2,
            )
        return 0.0
    for column in changing:
        raise CellError(
            int(rows[0]),
            f"{quoted(cells[rows[0]])} is a time of day, but the date in '{column}' changes within "
            f"the run. To count the days too, {join}.",
        )
    for index in rows[1:][steps < 0]:
        raise CellError(
            int(index),
            f"{quoted(cells[index])} is earlier than the time above it, so it may be on the next "
            "day. Add the dates, or sort the rows by time.",
        )
    if not twelve_hour:
        warnings.warn(
            f"Column '{name}' is read as times of day, counted from {cells[rows[0]]}. "
            "If it holds durations, write them as plain numbers.",
            stacklevel=2,
        )
    return float(seconds[0])
