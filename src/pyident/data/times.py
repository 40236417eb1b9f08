"""Elapsed time from dates, clock times and durations."""

import datetime as dt
import re
import warnings
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from pyident.arrays import Floats, Integers
from pyident.data.clocks import CLOCK, CLOCK_FORMAT, to_seconds
from pyident.data.column import Array, CellError, Column, Conventions, quoted
from pyident.data.date_text import split_date
from pyident.data.dates import to_dates
from pyident.data.numbers import is_missing, to_numbers
from pyident.data.options import SECONDS_IN

# The years 2000 to 2050, as a spreadsheet numbers their days from 1900 or from 1904.
_SERIALS = (35_064, 54_789)
# The years 1900 to 2099, as in 20240331 or 202403311430.
_DIGITS = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)(?:(\d\d)(\d\d)(\d\d)?)?")
_TIME_LIKE = re.compile(r"\d[-/:]\d|\d\.\d+\.|\d.? ?[^\W\d]{3}.* \d{4}|^PT?\d")
_TICKS_IN_SECOND = {
    unit: 1000.0**power for power, unit in enumerate(["s", "ms", "us", "ns", "ps", "fs", "as"])
}


def is_time(text: str) -> bool:
    """Whether the text looks like a date or a clock time."""
    return bool(CLOCK.fullmatch(text) or split_date(text))


def holds_times(column: Column) -> bool:
    """Whether a column begins with a date, a clock time or a duration, and not with a number."""
    return is_time(_first_text(column)) if column.is_text else column.cells.dtype.kind in "Mm"


def holds_dates(column: Column) -> bool:
    return bool(split_date(_first_text(column))) or column.cells.dtype.kind == "M"


def to_times(
    column: Column,
    conventions: Conventions,
    name: str,
    run_of_row: Integers | None,
    others: Mapping[str, Column],
) -> Floats:
    """Numbers and durations as they are; dates and times of day from the earliest of each run."""
    cells = column.cells
    if not holds_times(column):
        try:
            values = to_numbers(column, conventions)
        except CellError as error:
            if not _TIME_LIKE.search(str(cells[error.index])):
                raise
            raise CellError(
                error.index,
                f"{quoted(cells[error.index])} is not a number, nor in a column of dates or clock "
                "times that can be read. Write all cells like 1.5, 26:30:00 or 2024-03-31 14:30.",
            ) from None
        _check_plain_numbers(values, column, conventions, name)
        return values
    unit = _seconds_in_unit(column, conventions, name)
    if cells.dtype.kind == "m":
        return _seconds(cells) / unit
    runs = _rows_of_runs(run_of_row, len(cells))
    if CLOCK.fullmatch(_first_text(column)):
        days = {other: d for other, each in others.items() if (d := _days(other, each)) is not None}
        return to_seconds(cells.tolist(), column.unit, name, runs, days) / unit
    dates = to_dates(cells.tolist(), conventions) if column.is_text else cells
    if np.datetime_data(dates.dtype)[0] in "YM":
        dates = dates.astype("datetime64[D]")
    seconds = np.full(len(cells), np.nan)
    for rows in runs if conventions.origin is None else ():
        if len(rows := rows[~np.isnat(dates[rows])]):
            seconds[rows] = _seconds(dates[rows], since=dates[rows].min())
    if conventions.origin is not None:
        seconds = elapsed(dates, np.array(conventions.origin, "datetime64[us]"))
    if column.is_text:
        _check_half_days(column, dates, runs, name)
    if not np.nansum(seconds % SECONDS_IN["d"]):
        _check_clock_apart(name, others)
    return np.asarray(seconds / unit)


def elapsed(dates: Array, since: Array) -> Floats:
    """In seconds, to the microsecond."""
    return _seconds(dates.astype("datetime64[us]") - since.astype("datetime64[us]"))


def _first_text(column: Column) -> str:
    return (
        next((cell for cell in column.cells if not is_missing(cell)), "") if column.is_text else ""
    )


def _rows_of_runs(run_of_row: Integers | None, length: int) -> Sequence[Integers]:
    if run_of_row is None or not run_of_row.any():
        return [np.arange(length)]
    return [np.asarray(rows) for rows in pd.Series(run_of_row).groupby(run_of_row).indices.values()]


def _seconds(values: Array, since: np.datetime64 | None = None) -> Floats:
    """NumPy's own arithmetic overflows in its finest units, and for nanoseconds over 292 years."""
    unit, count = np.datetime_data(values.dtype)
    if unit in ("Y", "M", "generic") and not np.isnat(values).all():
        raise CellError(
            int(np.isnat(values).argmin()),
            "a duration in months, in years or without a unit has no one length. Give plain "
            "numbers, or durations in days.",
        )
    ticks = values.astype(np.int64)
    if since is not None:
        ticks = (ticks - since.astype(np.int64)).view(np.uint64)
    seconds = np.where(np.isnat(values), np.nan, ticks * float(count))
    longer = {"m": 60, "h": 3600, "D": 86_400, "W": 604_800}.get(unit, 1)
    return np.asarray(seconds * longer / _TICKS_IN_SECOND.get(unit, 1))


def _seconds_in_unit(column: Column, conventions: Conventions, name: str) -> float:
    unit = conventions.time_unit or column.unit.casefold()
    if unit in SECONDS_IN:
        return SECONDS_IN[unit]
    cure = f"Put the unit in the column's name, as in '{name} (h)'"
    if conventions.from_file:
        cure += ', or set the data option time_unit = "h"'
    index = int(np.argmax(column.cells == _first_text(column))) if column.is_text else 0
    raise CellError(
        index,
        f"{quoted(column.cells[index])} does not say in which unit the model counts time. "
        f"{cure}. The units are ms, s, min, h, d and wk.",
    )


def _days(name: str, column: Column) -> Array | None:
    """For a column of dates or of days, a value for each day, or None in a row that has none."""
    if column.cells.dtype.kind == "M":
        return column.cells.astype("datetime64[D]")
    if not split_date(_first_text(column)):
        if name.casefold() not in ("day", "date"):
            return None
        return np.array([None if is_missing(str(cell)) else cell for cell in column.cells.tolist()])
    return np.array([parts and parts[0][0] for parts in map(split_date, column.cells.tolist())])


def _check_half_days(column: Column, dates: Array, runs: Sequence[Integers], name: str) -> None:
    """A 12-hour clock without AM and PM goes back within a day, to a time that is new."""
    days = dates.astype("datetime64[D]")
    hours = (dates - days) / np.timedelta64(1, "h")
    if np.any((hours < 1) | (hours >= 13)):
        return
    for rows in runs:
        back = (np.diff(hours[rows]) < 0) & (days[rows][1:] == days[rows][:-1])
        for row in rows[1:][back & ~pd.Index(dates[rows]).duplicated()[1:]]:
            if not re.search(r"[ap]\.? ?m", column.cells[row], re.IGNORECASE):
                warnings.warn(
                    f"In column '{name}', {quoted(column.cells[row])} is read as earlier than the "
                    "time above it. If it is in the afternoon, add PM.",
                    stacklevel=2,
                )
                return


def _check_clock_apart(name: str, others: Mapping[str, Column]) -> None:
    for other, column in others.items():
        if CLOCK.fullmatch(_first_text(column)) and len(set(column.cells.tolist()) - {""}) > 1:
            warnings.warn(
                f"The time is read from the dates in '{name}', without the clock times in "
                f"'{other}'. To count both, join them in one column, like 2024-03-31 14:30.",
                stacklevel=2,
            )


def _check_plain_numbers(
    values: Floats, column: Column, conventions: Conventions, name: str
) -> None:
    """Dates and clock times may have lost their form, and become numbers."""
    known = values[np.isfinite(values)]
    if not len(known):
        return
    if all(map(_spells_date, known)):
        index = int(np.isfinite(values).argmax())
        raise CellError(
            index,
            f"{known[0]:.0f} looks like a date without its dashes, which is no count of days. "
            "Write it like 2024-03-31 14:30, or give the time since the start.",
        )
    doubt = ""
    if CLOCK_FORMAT.fullmatch(column.unit):
        doubt = f"its header says {column.unit}. If they are clock times, write them like 14:30."
    elif conventions.from_file and _SERIALS[0] < known.min() <= known.max() < _SERIALS[1]:
        doubt = (
            "they look like a spreadsheet's count of days since 1900 or 1904. If so, format them "
            "as dates and save the file again."
        )
    if doubt:
        warnings.warn(f"Column '{name}' is read as plain numbers, but {doubt}", stacklevel=2)


def _spells_date(value: float) -> bool:
    if value % 1 or not (match := _DIGITS.fullmatch(f"{value:.0f}")):
        return False
    year, month, day, hour, minute, second = map(int, match.groups("0"))
    try:
        dt.datetime(year, month, day, hour, minute, second)
    except ValueError:
        return False
    return True
