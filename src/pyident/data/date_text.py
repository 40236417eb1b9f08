"""The spellings of a date with a clock time and a zone.

Every character must be accounted for. pandas and dateutil are not used, since they settle by
a guess what they do not understand: to them, the minutes of 14-10 are an offset from UTC.
"""

import re
from typing import NamedTuple

_MONTHS = (
    "january february march april may june july august september october november december".split()  # noqa: SIM905
)
_WEEKDAYS = "monday tuesday wednesday thursday friday saturday sunday".split()  # noqa: SIM905


def _numbered(names: list[str], first: int) -> dict[str, int]:
    """Each name, whole or cut to three letters or more."""
    return {
        name[:end]: number
        for number, name in enumerate(names, first)
        for end in range(3, len(name) + 1)
    }


_MONTH_NUMBERS, _WEEKDAY_NUMBERS = _numbered(_MONTHS, 1), _numbered(_WEEKDAYS, 0)
_MONTH = r"(?P<month>(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*)\.?"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_YEAR = r"(?P<year>\d{4}|'?\d\d(?!:))(?!\d)"
_WEEKDAY = r"(?:(?P<weekday>[a-z]{3,9})\.?,? )?"
# Where `mark` is a group, the month may as well be the day.
_DATES = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)(?!\d|\.\d)",
        rf"{_WEEKDAY}(?P<month>\d\d?)(?P<mark>[-/.])(?P<day>\d\d?)[-/.]{_YEAR}(?!\.\d)",
        rf"{_WEEKDAY}{_DAY}[-/. ]*{_MONTH}[-/, ]*{_YEAR}",
        rf"{_WEEKDAY}{_MONTH}[-/ ]{_DAY}[-/, ]+{_YEAR}",
        rf"(?P<year>\d{{4}})[-/ ]{_MONTH}[-/ ]{_DAY}(?!\d)",
        r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)(?=T\d\d|[ _]\d\d:?\d\d)",
    )
]
_AFTER_DATE = re.compile(
    r"""\.?(?:,?\ \(?(?P<weekday>(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*)\.?\)?)?
    (?:(?:[T_:/-]|\ ?[,;]\ ?|\ (?:(?:at|-|T)\ ?)?)
        (?P<hour>\d\d?)
        (?:(?:(?P<mark>[:._-])|\ ?h\ ?|(?<=\d\d)(?=\d\d))(?P<minute>\d\d|(?<=[:h])\d)
            (?:(?:(?P=mark)|(?(mark)(?!)|(?:m\ ?)?))(?P<second>\d\d|(?<=[:m])\d)
                (?:[.,](?P<fraction>\d+))?
            # Two digits after the minutes could be seconds as well as decimals.
            |(?<=:\d\d)\.(?P<minute_fraction>\d{3,}|\d))?
        )?
        (?:\ ?(?:h|m|s|min|hrs?|uhr)\b)?
        (?:\ ?(?P<half>[ap])(?:\.?\ ?m)?\b\.?)?
    )?
    (?:\ ?(?P<utc>Z|UTC|GMT))?
    (?:\ ?(?P<sign>[-+−])(?P<ahead>\d\d?)(?::?(?P<ahead_minutes>[0-5]\d))?)?
    (?:\ ?[(\[]?(?P<zone>(?-i:(?![AP]M)[A-Z]{3,5})|(?<=\()[a-z ]+(?=\))|[a-z]+/[a-z_/]+)[)\]]?)?
    (?:,?\ (?P<last_weekday>(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*))?""",
    re.IGNORECASE | re.VERBOSE,
)
# The zones of the world, in minutes ahead of UTC.
_OFFSETS = range(-12 * 60, 14 * 60 + 1)

NOT_A_DATE = "is not a date that can be read. Write it like 2024-03-31 14:30."


class Day(NamedTuple):
    year: int
    month: int
    day: int
    short_year: bool
    mark: str
    """Between the parts, if the month may as well be the day. They are then as in month/day."""
    named_month: bool
    weekday: int | None


class Clock(NamedTuple):
    microseconds: int
    """Since midnight, as the clock shows it."""
    offset: int | None
    """Minutes ahead of UTC."""
    zone: str
    """A name, where there is no offset."""
    has_half: bool
    """Whether it has AM or PM."""
    short_mark: str
    """Between hours and minutes, if there are no seconds."""
    weekday: int | None


def split_date(text: str) -> tuple[re.Match[str], str] | None:
    """The date with which a text begins, and the rest."""
    for pattern in _DATES:
        if match := pattern.match(text):
            return match, text[match.end() :]
    return None


def read_day(match: re.Match[str]) -> Day:
    """Raises ValueError with the rest of a sentence about the cell."""
    parts = match.groupdict()
    year, month = parts["year"].lstrip("'"), parts["month"].casefold()
    if not month.isdigit() and month not in _MONTH_NUMBERS:
        raise ValueError(NOT_A_DATE)
    return Day(
        int(year),
        _MONTH_NUMBERS.get(month) or int(month),
        int(parts["day"]),
        short_year=len(year) == 2,
        mark=parts.get("mark", ""),
        named_month=not month.isdigit(),
        weekday=_weekday(parts.get("weekday")),
    )


def read_clock(text: str) -> Clock:
    """What follows a date. Raises ValueError with the rest of a sentence about the cell."""
    if not (match := _AFTER_DATE.fullmatch(text)):
        raise ValueError(NOT_A_DATE)
    hour, minute, second = (int(part or 0) for part in match.group("hour", "minute", "second"))
    if half := match["half"]:
        if hour > 12 and half in "aA":
            raise ValueError(NOT_A_DATE)
        hour = hour if hour > 12 else hour % 12 + 12 * (half in "pP")
    seconds = 3600 * hour + 60 * minute + second
    if minute > 59 or second > 59 or seconds > 86_400:
        raise ValueError(NOT_A_DATE)
    short_mark = "" if match["second"] else match["mark"] or ""
    if short_mark == "." and not half:
        raise ValueError(
            "could have minutes or decimals of an hour after the point. Write the clock like 14:30."
        )
    offset = 0 if match["utc"] else None
    if match["sign"]:
        offset = 60 * int(match["ahead"]) + int(match["ahead_minutes"] or 0)
        offset *= 1 if match["sign"] == "+" else -1
        if offset not in _OFFSETS:
            raise ValueError("ends in no offset from UTC. Give one time, like 2024-03-31 14:30.")
    microseconds = int((match["fraction"] or "")[:6].ljust(6, "0"))
    microseconds += round(60e6 * float(f"0.{match['minute_fraction'] or 0}"))
    return Clock(
        1_000_000 * seconds + microseconds,
        offset,
        (match["zone"] or "") if offset is None else "",
        has_half=bool(half),
        short_mark=short_mark,
        weekday=_weekday(match["weekday"] or match["last_weekday"]),
    )


def _weekday(name: str | None) -> int | None:
    if name is not None and name.casefold() not in _WEEKDAY_NUMBERS:
        raise ValueError(NOT_A_DATE)
    return None if name is None else _WEEKDAY_NUMBERS[name.casefold()]
