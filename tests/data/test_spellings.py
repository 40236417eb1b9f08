"""Generated instants, written in many ways, against the instants that they were written from."""

import datetime as dt
import itertools
from zoneinfo import ZoneInfo

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import assume, given, settings, strategies as st
from numpy.testing import assert_allclose
from openpyxl.utils.datetime import CALENDAR_MAC_1904, CALENDAR_WINDOWS_1900

from pyident.data import DataFile, read_table
from pyident.errors import DataError

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
quick = settings(max_examples=150, derandomize=True, database=None, deadline=None)

DATES = ["%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%d.%m.%Y", "%d %b %Y", "%d-%b-%Y", "%d%b%Y"]
DATES += ["%B %d, %Y", "%a, %d %b %Y", "%A, %B %-d, %Y", "%Y-%b-%d"]
ORDERED_DATES = {"%d/%m/%Y": True, "%-m/%-d/%Y": False, "%d-%m-%Y": True, "%m/%d/%y": False}
ODD_DATES = ["%y/%m/%d", "%y-%m-%d", "%y.%m.%d", "%d/%m/%y", "%d-%b-%y", "%y-%b-%d", "%Y%m%d"]
CLOCKS = ["%H:%M", "%-H:%M:%S", "%H:%M:%S.%f", "%I:%M %p", "%-I:%M:%S%p", "%H-%M-%S", "%H.%M.%S"]
ODD_CLOCKS = ["%H-%M", "%H.%M", "%H%M", "%H%M%S", "%Hh%M", "%H_%M", "%I.%M %p", "%p %I:%M"]
OFFSETS = ["%z", " %z", " GMT%z"]
ODD_ZONES = [" %Z", " (%Z)", "%Z", " %z (%Z)"]
ZONES = ["UTC", "Europe/Madrid", "Europe/London", "America/New_York", "Asia/Kolkata"]
ZONES += ["Australia/Lord_Howe", "America/St_Johns"]
# Each is a few hours before a change of summer time in one of those zones.
CHANGES = [
    (2024, 3, 30, 20),
    (2024, 10, 26, 20),
    (2024, 3, 10, 2),
    (2023, 11, 5, 1),
    (2024, 4, 6, 9),
]
NUMBERS = itertools.count()


@st.composite
def instants(draw):
    """A few times in UTC, from minutes to weeks apart, that span at least one day."""
    anywhen = st.datetimes(dt.datetime(1971, 1, 1), dt.datetime(2037, 1, 1))
    start = draw(anywhen | st.sampled_from([dt.datetime(*change) for change in CHANGES]))
    longest = dt.timedelta(hours=draw(st.sampled_from([1, 9, 400])))
    steps = draw(st.lists(st.timedeltas(dt.timedelta(minutes=1), longest), min_size=1, max_size=5))
    times = itertools.accumulate([*steps, dt.timedelta(hours=30)], initial=start)
    return draw(st.permutations([time.replace(tzinfo=dt.UTC) for time in times]))


def as_written(times, form):
    """Without the parts that the format leaves out."""
    cut = {"microsecond": "f", "second": "S", "minute": "M"}
    zeros = {part: 0 for part, code in cut.items() if f"%{code}" not in form}
    return [time.replace(**zeros) for time in times]


def elapsed(times):
    return [(time - min(times)).total_seconds() for time in times]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("spellings")


def read(folder, kind, cells, epoch=CALENDAR_WINDOWS_1900, **options):
    if kind == "frame":
        return read_table(pd.DataFrame({"t (s)": cells})).times("t")
    path = folder / f"{next(NUMBERS)}.{kind}"
    if kind == "csv":
        path.write_text("t (s),y\n" + "".join(f'"{cell}",1\n' for cell in cells))
    else:
        book = openpyxl.Workbook()
        book.epoch = epoch
        for cell in ["t (s)", *cells]:
            book.active.append([cell, "y" if cell == "t (s)" else 1])
        book.save(path)
    return read_table(DataFile(path, **options)).times("t")


def spelt(times, form, zone):
    local = [time.astimezone(ZoneInfo(zone)) for time in times] if "%z" in form.lower() else times
    return [time.strftime(form) for time in local]


def one_of(*choices):
    return st.sampled_from([choice for some in choices for choice in some])


@quick
@given(
    instants(),
    one_of(DATES, ORDERED_DATES),
    one_of([" ", "T", ", "]),
    one_of(CLOCKS),
    one_of([""], OFFSETS),
    one_of(ZONES),
    one_of(["csv", "csv", "frame", "xlsx"]),
)
def test_common_spellings_are_right(folder, times, date, between, clock, offset, zone, kind):
    form = date + between + clock + offset
    times, options = as_written(times, form), {}
    if date in ORDERED_DATES:
        kind, options = "csv", {"dayfirst": ORDERED_DATES[date]}
    found = read(folder, kind, spelt(times, form, zone), **options)
    assert_allclose(found, elapsed(times), rtol=0, atol=1e-6)


@pytest.mark.slow
@settings(quick, max_examples=600)
@given(
    instants(),
    one_of(DATES, ORDERED_DATES, ODD_DATES),
    one_of([" ", "T", "_", "-", " at "]),
    one_of(CLOCKS, ODD_CLOCKS),
    one_of(["", "", ""], OFFSETS, ODD_ZONES),
    one_of(ZONES),
)
def test_any_spelling_is_right_or_refused(times, date, between, clock, name, zone):
    form = date + between + clock + name
    times = as_written(times, form)
    # 01-Jan-01 and 01-Jan-02 are taken for yearly figures.
    assume(not date.startswith("%y") or {time.year for time in times}.isdisjoint({2001, 2031}))
    try:
        found = read_table({"t (s)": spelt(times, form, zone)}).times("t")
    except DataError as error:
        assert "row" in str(error)
    else:
        assert_allclose(found, elapsed(times), rtol=0, atol=1e-6)


@settings(quick, max_examples=30)
@given(instants(), one_of([CALENDAR_WINDOWS_1900, CALENDAR_MAC_1904]), st.booleans())
def test_dates_and_durations_that_a_workbook_stores(folder, times, epoch, as_durations):
    times = [time.replace(tzinfo=None) for time in as_written(times, "%M%S")]
    cells = [time - min(times) for time in times] if as_durations else times
    assert_allclose(read(folder, "xlsx", cells, epoch), elapsed(times), rtol=0, atol=1e-3)


HOLDERS = {
    "list": list,
    "objects": lambda values: np.array(values, dtype=object),
    "series": pd.Series,
    "categories": lambda values: pd.Series(values, dtype="category"),
    "text": lambda values: pd.Series(values).astype(str),
}


@quick
@given(instants(), one_of(ZONES), one_of(HOLDERS), st.booleans())
def test_dates_and_durations_of_python_and_pandas(times, zone, holder, as_durations):
    cells = [
        time - min(times) if as_durations else time.astimezone(ZoneInfo(zone)) for time in times
    ]
    found = read_table({"t (s)": HOLDERS[holder]([None, *cells])}).times("t")
    assert_allclose(found, [np.nan, *elapsed(times)], rtol=0, atol=1e-6)


TICKS = {"W": 604_800, "D": 86_400, "h": 3600, "15m": 900, "s": 1, "ms": 1e-3, "us": 1e-6}
TICKS |= {"ns": 1e-9, "ps": 1e-12, "as": 1e-18}


@quick
@given(
    st.lists(st.integers(-(10**6), 10**6), min_size=1, max_size=5),
    one_of(TICKS),
    one_of("Mm"),
    one_of(["masked", "NaT"]),
)
def test_numpy_times_of_every_unit(ticks, unit, kind, gap):
    values = np.array([-(10**7), *ticks]).astype(f"{kind}8[{unit}]")
    if gap == "masked":
        values = np.ma.array(values, mask=np.arange(len(values)) == 0)
    else:
        values[0] = "NaT"
    expected = (np.array(ticks) - (min(ticks) if kind == "M" else 0)) * TICKS[unit]
    assert_allclose(read_table({"t (s)": values}).times("t"), [np.nan, *expected], rtol=1e-14)


@quick
@given(
    st.lists(st.integers(60, 1439), min_size=1, max_size=5),
    one_of(["%H:%M", "%-H:%M:%S", "%I:%M %p", "%-I:%M:%S%p"]),
)
def test_times_of_day(minutes, form):
    times = [dt.datetime(2024, 1, 1) + dt.timedelta(minutes=m) for m in sorted(minutes)]
    found = read_table({"t (s)": [time.strftime(form) for time in times]}).times("t")
    assert_allclose(found, elapsed(times))
