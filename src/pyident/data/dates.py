"""Instants from a column of dates. What one cell leaves open, the whole column must settle."""

import datetime as dt
import re
from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import suppress
from itertools import pairwise
from typing import TypeVar

import numpy as np

from pyident.data.column import Array, CellError, Conventions, quoted
from pyident.data.date_text import NOT_A_DATE, Clock, Day, read_clock, read_day, split_date
from pyident.data.numbers import is_missing

Part = TypeVar("Part", Day, Clock)

# This form leaves nothing open, and NumPy reads it much faster.
_PLAIN = re.compile(r"|\d{4}-\d\d-\d\d(?:[ T]\d\d:\d\d(?::\d\d(?:\.\d{1,6})?)?)?", re.ASCII)
_EPOCH = dt.date(1970, 1, 1).toordinal()
_MINUTE = 60_000_000
_HOUR = 60 * _MINUTE
# POSIX reads the years 69 to 99 as 19xx, and the others as 20xx.
_FIRST_SHORT_YEAR = 69
_SHORT_YEAR = "could start with the year. Write the year in full."


class _Doubt(Exception):
    """The date or the clock at fault, and the rest of a sentence about its cell."""


def to_dates(cells: list[str], conventions: Conventions) -> Array:
    """The cells as `datetime64`, in UTC if they have offsets, with NaT for missing values."""
    if all(map(_PLAIN.fullmatch, cells)):
        with suppress(ValueError):
            return np.array(cells, dtype="datetime64[us]")
    # Dates and clocks repeat, so each spelling is read and checked once.
    known_days: dict[str, Day] = {}
    known_clocks: dict[str, Clock] = {}
    rows: dict[int, tuple[Day, Clock]] = {}
    for index, cell in enumerate(cells):
        if is_missing(cell):
            continue
        try:
            if not (parts := split_date(" ".join(cell.split()))):
                raise ValueError(NOT_A_DATE)
            date, rest = parts
            day = known_days.get(date[0]) or known_days.setdefault(date[0], read_day(date))
            clock = known_clocks.get(rest) or known_clocks.setdefault(rest, read_clock(rest))
        except ValueError as error:
            raise CellError(index, f"{quoted(cell)} {error}") from None
        rows[index] = day, clock
    try:
        dates = _calendar_dates(list(known_days.values()), conventions)
        _check_zones(list(known_clocks.values()))
        _check_clocks(list(known_clocks.values()))
        for day, clock in rows.values():
            if not {day.weekday, clock.weekday} <= {None, dates[day].weekday()}:
                raise _Doubt(
                    day,
                    f"is read as {dates[day]}, which is another day of the week. "
                    "Write it like 2024-03-31 14:30.",
                )
    except _Doubt as doubt:
        index = next(index for index, parts in rows.items() if doubt.args[0] in parts)
        raise CellError(index, f"{quoted(cells[index])} {doubt.args[1]}") from None
    instants = np.full(len(cells), np.datetime64("NaT", "us"))
    instants.view(np.int64)[list(rows)] = [
        (dates[day].toordinal() - _EPOCH) * 24 * _HOUR
        + clock.microseconds
        - (clock.offset or 0) * _MINUTE
        for day, clock in rows.values()
    ]
    return instants


def shown_order(columns: Iterable[list[str]]) -> bool | None:
    """Whether the day comes first, if the dates of a table are written alike and show it."""
    found = (split_date(cell) for cells in columns for cell in set(cells))
    days = [read_day(parts[0]) for parts in found if parts and "mark" in parts[0].re.groupindex]
    orders = {day.month > 12 for day in days if max(day.month, day.day) > 12}
    if len({day.mark for day in days}) != 1 or len(orders) != 1:
        return None
    dayfirst = orders.pop()
    return None if _may_start_with_year(days, dayfirst) else dayfirst


def _refuse_any(parts: Iterable[Part], is_bad: Callable[[Part], object], why: str) -> None:
    for part in filter(is_bad, parts):
        raise _Doubt(part, why)


def _calendar_dates(days: list[Day], conventions: Conventions) -> dict[Day, dt.date]:
    dates: dict[Day, dt.date] = {}
    for mark in dict.fromkeys(day.mark for day in days):
        alike = [day for day in days if day.mark == mark]
        dayfirst = bool(mark) and _is_day_first(alike, conventions)
        dates |= {day: _date(day, dayfirst) for day in alike}
    named = [day for day in days if day.named_month]
    if conventions.dayfirst is None and _may_start_with_year(named, False):
        raise _Doubt(named[0], _SHORT_YEAR)
    if any(day.short_year for day in days):
        years = sorted({date.year for date in dates.values()})
        if any(later - earlier > 50 for earlier, later in pairwise(years)):
            _refuse_any(
                days,
                lambda day: day.short_year,
                "could be in either of two centuries. Write the year in full.",
            )
    _check_half_converted(dates)
    return dates


def _is_day_first(days: list[Day], conventions: Conventions) -> bool:
    """For dates with the same mark between their parts."""
    _refuse_any(days, lambda day: day.short_year and day.mark == "-", _SHORT_YEAR)
    if conventions.dayfirst is not None:
        return conventions.dayfirst
    shown = (day.month > 12 for day in days if max(day.month, day.day) > 12)
    # No country writes month.day.year.
    dayfirst = True if days[0].mark == "." else next(shown, None)
    if dayfirst is None:
        cure = (
            "Set the data option dayfirst = true or dayfirst = false."
            if conventions.from_file
            else "Convert the column with pandas.to_datetime, and give it the format."
        )
        why = f"could have the day or the month first. {cure}"
        _refuse_any(days, lambda day: day.day != day.month, why)
    if _may_start_with_year(days, bool(dayfirst)):
        raise _Doubt(days[0], _SHORT_YEAR)
    return bool(dayfirst)


def _date(day: Day, dayfirst: bool) -> dt.date:
    month, number = (day.day, day.month) if dayfirst else (day.month, day.day)
    if month > 12:
        raise _Doubt(day, f"would be in month {month}. Check the order of day and month.")
    try:
        return dt.date(_full_year(day.year) if day.short_year else day.year, month, number)
    except ValueError:
        raise _Doubt(day, NOT_A_DATE) from None


def _full_year(year: int) -> int:
    return year + (1900 if year >= _FIRST_SHORT_YEAR else 2000)


def _span(dates: Collection[dt.date]) -> dt.timedelta:
    return max(dates) - min(dates)


def _longest_gap(dates: Iterable[dt.date]) -> int:
    return max(((later - earlier).days for earlier, later in pairwise(sorted(dates))), default=0)


def _may_start_with_year(days: list[Day], dayfirst: bool) -> bool:
    """Whether dates such as 24/03/11 and 24/03/12 lie far closer as year, month and day."""
    if days and all(day.short_year for day in days):
        with suppress(ValueError, _Doubt):
            plain = [_date(day, dayfirst) for day in days]
            turned = [
                dt.date(_full_year(d.month), d.day, d.year)
                if d.mark
                else dt.date(_full_year(d.day), d.month, d.year)
                for d in days
            ]
            # Yearly figures are dated to the first or the last of a month.
            is_regular = {date.day for date in plain} in ({1}, {31})
            return not is_regular and 2 * _longest_gap(turned) < _longest_gap(plain)
    return False


def _check_half_converted(dates: Mapping[Day, dt.date]) -> None:
    """A spreadsheet that expects the other order swaps day and month wherever it can.

    It leaves the other cells as text, so the column is of two kinds.
    """
    converted = {day: date for day, date in dates.items() if not day.mark}
    left = [date for day, date in dates.items() if day.mark]
    if not left or min(date.day for date in left) <= 12:
        return
    with suppress(ValueError):
        swapped = [dt.date(date.year, date.day, date.month) for date in converted.values()]
        if _span([*swapped, *left]) < _span(dates.values()):
            _refuse_any(
                converted,
                lambda day: day.day != day.month,
                "seems to have had its day and month swapped by a spreadsheet, which left other "
                "dates as text. Check them, and write all of them like 2024-03-31.",
            )


def _check_zones(clocks: list[Clock]) -> None:
    if any(clock.offset is not None or clock.zone for clock in clocks):
        _refuse_any(
            clocks,
            lambda clock: clock.offset is None and not clock.zone,
            "has no time zone, but other cells do. Give it one.",
        )
    # An abbreviation stands for different offsets in different countries. One alone cancels.
    _refuse_any(
        clocks,
        lambda clock: "/" in clock.zone or clock.zone != clocks[0].zone,
        "is in a zone whose offset from UTC is not known. Write each zone as an offset, like "
        "2024-03-31 14:30+02:00.",
    )


def _check_clocks(clocks: list[Clock]) -> None:
    if any(clock.has_half for clock in clocks):
        _refuse_any(
            clocks,
            lambda clock: not clock.has_half and _HOUR <= clock.microseconds < 12 * _HOUR,
            "has no AM or PM, but other cells do. Give it one.",
        )
    # Where 14-05 gives way to 16-04, summer time may have changed an offset.
    minutes = {c.microseconds // _MINUTE % 60 for c in clocks if c.short_mark == "-"}
    if len(minutes) == 2 and max(minutes) == min(minutes) + 1 <= 12:
        _refuse_any(
            clocks,
            lambda clock: clock.short_mark == "-",
            "could end in minutes or in an offset from UTC. Write the clock like 14:05.",
        )
    # In 08:00-09:00 and 09:00-10:00, what looks like an offset follows the clock.
    periods = sorted((c.microseconds, -(c.offset or 0) * _MINUTE) for c in clocks if c.short_mark)
    if (
        len(periods) == len(clocks) > 1
        and all(begin < end for begin, end in periods)
        and periods[0][1] < periods[-1][1]
        and len({end for _, end in periods}) == len({begin for begin, _ in periods})
    ):
        raise _Doubt(
            clocks[0],
            "could be a period, or a time with an offset from UTC. Give one time, with seconds "
            "if it has an offset.",
        )
