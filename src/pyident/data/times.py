"""Elapsed time from dates, clock times and durations."""

import re
import warnings
from collections.abc import Iterable

import numpy as np
import pandas as pd

from pyident.arrays import Floats
from pyident.data.column import Array, CellError, Column, Conventions, quoted
from pyident.data.numbers import is_missing, to_numbers
from pyident.data.options import SECONDS_IN

_CLOCK = re.compile(
    r"(?:(?P<days>\d+) days?,? )?(?P<hours>\d+):(?P<minutes>[0-5]\d)"
    r"(?::(?P<seconds>[0-5]\d(?:[.,]\d+)?))?(?:\s?(?P<half>[ap])\.?m\.?)?",
    re.IGNORECASE,
)
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)(?![\d.])")
_YEAR_LAST = re.compile(r"(\d\d?)[-/.](\d\d?)[-/.](\d{4}|\d\d)(?![\d.])")
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_NAMED_MONTH = re.compile(
    rf"(?:[a-z]{{3,9}},? )?(?:\d\d?[-. ]*{_MONTH}|{_MONTH} \d\d?)[-, ]+(?:\d{{4}}|\d\d)(?![\d:])",
    re.IGNORECASE,
)
_ZONE = re.compile(r":\d\d(?:\.\d+)? ?(?:Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)$")
# The years 2000 to 2050, as a spreadsheet numbers their days.
_SERIALS = (36_526, 54_789)
_HOUR = 3600.0
_SECOND = np.timedelta64(1, "s")


def is_time(text: str) -> bool:
    """Whether the text looks like a date or a clock time."""
    return bool(
        _CLOCK.fullmatch(text)
        or _YEAR_FIRST.match(text)
        or _YEAR_LAST.match(text)
        or _NAMED_MONTH.match(text)
    )


def is_day_first(cells: Iterable[str]) -> bool | None:
    """The order of day and month, if some date shows it."""
    for cell in cells:
        if match := _YEAR_LAST.match(cell):
            if int(match[1]) > 12 or "." in match[0]:
                return True
            if int(match[2]) > 12:
                return False
    return None


def to_times(column: Column, conventions: Conventions, name: str) -> Floats:
    """Numbers and durations as they are; dates and times of day counted from the earliest."""
    cells = column.cells
    if cells.dtype.kind == "m":
        return np.asarray(cells / _SECOND) / _seconds_in_unit(column, conventions, name, 0)
    if cells.dtype.kind == "M":
        return _since_earliest(cells) / _seconds_in_unit(column, conventions, name, 0)
    first = None
    if column.is_text:
        first = next((index for index, cell in enumerate(cells) if not is_missing(cell)), None)
    if first is None or not is_time(cells[first]):
        values = to_numbers(column, conventions)
        if conventions.from_file and np.all((values > _SERIALS[0]) & (values < _SERIALS[1])):
            warnings.warn(
                f"Column '{name}' is read as plain numbers, but they look like a spreadsheet's "
                "count of days since 1900. If so, format them as dates and save the file again.",
                stacklevel=2,
            )
        return values
    unit = _seconds_in_unit(column, conventions, name, first)
    if _CLOCK.fullmatch(cells[first]):
        return _clock_seconds(cells.tolist(), column.unit, name) / unit
    return _since_earliest(_dates(cells.tolist(), conventions)) / unit


def _seconds_in_unit(column: Column, conventions: Conventions, name: str, index: int) -> float:
    unit = conventions.time_unit or column.unit.casefold()
    if unit in SECONDS_IN:
        return SECONDS_IN[unit]
    cure = f"Put the unit in the column's name, as in '{name} (h)'"
    if conventions.from_file:
        cure += ', or set the data option time_unit = "h"'
    raise CellError(
        index,
        f"{quoted(column.cells[index])} does not say in which unit the model counts time. "
        f"{cure}. The units are ms, s, min, h, d and wk.",
    )


def _since_earliest(dates: Array) -> Floats:
    known = dates[~np.isnat(dates)]
    if not len(known):
        return np.full(len(dates), np.nan)
    return np.asarray((dates - known.min()) / _SECOND)


def _dates(cells: list[str], conventions: Conventions) -> Array:
    dayfirst = is_day_first(cells) if conventions.dayfirst is None else conventions.dayfirst
    texts = [
        None if is_missing(cell) else _year_first(index, cell, dayfirst, conventions)
        for index, cell in enumerate(cells)
    ]
    present = np.flatnonzero([text is not None for text in texts])
    zoned = np.array([bool(_ZONE.search(cells[index])) for index in present])
    if zoned.any() and not zoned.all():
        index = int(present[np.argmin(zoned)])
        raise CellError(
            index, f"{quoted(cells[index])} has no time zone, but other cells do. Give it one."
        )
    series = pd.Series(texts, dtype=object)
    dates = _to_datetime(series, "ISO8601")
    rest = present[np.isnat(dates[present])]
    dates[rest] = _to_datetime(series.iloc[rest], "mixed")
    for index in rest[np.isnat(dates[rest])]:
        raise CellError(int(index), _not_a_date(cells[index]))
    return dates


def _to_datetime(texts: "pd.Series[str]", form: str) -> Array:
    dates = pd.to_datetime(texts, format=form, errors="coerce", utc=True)
    return np.array(dates.dt.tz_localize(None), dtype="datetime64[us]")


def _year_first(index: int, cell: str, dayfirst: bool | None, conventions: Conventions) -> str:
    """Rewrite a date so that pandas cannot swap its day and month."""
    if match := _YEAR_FIRST.match(cell):
        year, month, day = match.groups()
    elif match := _YEAR_LAST.match(cell):
        month, day, year = match.groups()
        if len(year) == 2 and "-" in match[0]:
            raise CellError(index, f"{quoted(cell)} could start with the year. Write it in full.")
        if dayfirst is None and int(day) != int(month):
            cure = (
                "Set the data option dayfirst = true or dayfirst = false."
                if conventions.from_file
                else "Convert the column with pandas.to_datetime."
            )
            raise CellError(index, f"{quoted(cell)} could have the day or the month first. {cure}")
        if dayfirst:
            day, month = month, day
        if len(year) == 2:
            year = ("19" if int(year) >= 69 else "20") + year
    elif _NAMED_MONTH.match(cell):
        return cell
    else:
        raise CellError(index, _not_a_date(cell))
    if int(month) > 12:
        raise CellError(
            index, f"{quoted(cell)} would be in month {month}. Check the order of day and month."
        )
    return f"{year}-{month:0>2}-{day:0>2}{cell[match.end() :]}"


def _not_a_date(cell: str) -> str:
    return f"{quoted(cell)} is not a date that can be read. Write it like 2024-03-31 14:30."


def _clock_seconds(cells: list[str], unit: str, name: str) -> Floats:
    seconds = np.full(len(cells), np.nan)
    twelve_hour = has_days = False
    for index, cell in enumerate(cells):
        if is_missing(cell):
            continue
        match = _CLOCK.fullmatch(cell)
        if not match or (match["half"] and int(match["hours"]) > 12):
            raise CellError(index, f"{quoted(cell)} is not a clock time. Write it like 14:30:00.")
        hours = float(match["hours"]) + 24 * float(match["days"] or 0)
        has_days |= bool(match["days"])
        if match["half"]:
            twelve_hour = True
            hours = hours % 12 + 12 * (match["half"] in "pP")
        seconds[index] = hours * _HOUR + 60 * int(match["minutes"])
        if match["seconds"]:
            seconds[index] += float(match["seconds"].replace(",", "."))
        elif unit.casefold() in ("mm:ss", "m:ss", "min:s", "min:sec"):
            seconds[index] /= 60
    if not has_days:
        seconds -= _clock_origin(cells, seconds, twelve_hour, name)
    return seconds


def _clock_origin(cells: list[str], seconds: Floats, twelve_hour: bool, name: str) -> float:
    """Zero for the readings of a stopwatch; the first reading for times of day."""
    present = np.flatnonzero(~np.isnan(seconds))
    known = seconds[present]
    if not twelve_hour and (known[0] < _HOUR or known.max() >= 24 * _HOUR):
        return 0.0
    for index in present[1:][np.diff(known) < 0]:
        raise CellError(
            int(index),
            f"{quoted(cells[index])} is earlier than the time above it, so it may be on the next "
            "day. Add the dates, or sort the rows by time.",
        )
    if not twelve_hour:
        warnings.warn(
            f"Column '{name}' is read as times of day, counted from {cells[present[0]]}. "
            "If it holds durations, write them as plain numbers.",
            stacklevel=2,
        )
    return float(known[0])
