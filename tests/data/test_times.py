"""Dates, clock times and durations become elapsed time."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from pyident.data import DataFile, read_table
from pyident.errors import DataError


@pytest.fixture
def read(tmp_path):
    def read(cells, header="t (h)", **options):
        path = tmp_path / "a.csv"
        path.write_text("\n".join([f"{header};S", *(f"{cell};1" for cell in cells)]))
        return read_table(DataFile(path, **options))

    return read


@pytest.mark.parametrize(
    ("cells", "options", "hours"),
    [
        (["2024-02-28 12:00", "", "2024-03-01"], {}, [0, np.nan, 36]),
        (["2024-03-31T01:00+01:00", "2024-03-31T03:30+02:00"], {}, [0, 1.5]),
        (["12/03/2024 08:00", "13/03/2024 09:30"], {}, [0, 25.5]),
        (["3/12/24 11:00 AM", "3/13/24 1:00 PM"], {}, [0, 26]),
        (["01.02.2024", "02.02.2024"], {}, [0, 24]),
        (["01/02/2024", "02/02/2024"], {"dayfirst": True}, [0, 24]),
        (["01/02/2024", "02/02/2024"], {"dayfirst": False}, [0, 31 * 24]),
        (["2 Mar 2024", "March 1, 2024", "03-Mar-2024"], {}, [24, 0, 48]),
        (["0:30", "1:00:36", "26:00"], {}, [0.5, 1.01, 26]),
        (["11:30 AM", "12:00 PM", "1:15 pm"], {}, [0, 0.5, 1.75]),
        (["0 days 02:00:00", "0 days 06:00:00"], {}, [2, 6]),
        (["0:30", "1:00"], {"time_unit": "min"}, [30, 60]),
        (["0:30", "1:00"], {"header": "t (mm:ss)", "time_unit": "s"}, [30, 60]),
        (["2", "3,5"], {}, [2, 3.5]),
        (["2024-03-31 14-10", "2024-03-31 15-20"], {}, [0, 7 / 6]),
        (["2024-03-31 14-30-00", "2024-03-31 14-45-00"], {}, [0, 0.25]),
        (["2024-03-31 01:00 UTC+1", "2024-03-31 04:00 UTC+2"], {}, [0, 2]),
        (["2024-03-10 01:30-05:00", "2024-03-10 03:30-04:00"], {}, [0, 1]),
        (["2024-01-31 14:00 CET", "2024-01-31 24:00 CET"], {}, [0, 10]),
        (["31st Dec 99 2 PM", "1 Jan 2000 12 a.m."], {}, [0, 10]),
        (["01-Jan-20", "01-Jan-21"], {}, [0, 366 * 24]),
        (["15/12/23", "15/01/24", "15/02/24"], {}, [0, 31 * 24, 62 * 24]),
        (["-1 days +23:00:00", "2 days"], {}, [-1, 48]),
        (["75:00", "90:00"], {"header": "t (mm:ss)", "time_unit": "h"}, [1.25, 1.5]),
    ],
)
@pytest.mark.filterwarnings("error")
def test_elapsed_time(read, cells, options, hours):
    assert_allclose(read(cells, **options).times("t"), hours)


@pytest.mark.parametrize(
    ("cells", "options", "message"),
    [
        (["01/02/2024"], {}, "row 2, column 't'.*dayfirst = true"),
        (["13/02/2024", "02/14/2024"], {}, "row 3.*month 14"),
        (["2024-02-28", "2024-02-30"], {}, "row 3.*not a date"),
        (["24-03-11"], {}, "could start with the year"),
        (["2024-02-28 10:00Z", "2024-02-28 11:00"], {}, "row 3.*no time zone"),
        (["2024-02-28"], {"header": "t"}, "time_unit"),
        (["23:00", "00:30"], {}, "row 3.*next day"),
        (["0:00", "5"], {}, "row 3.*not a clock time"),
        (["24/03/11", "24/03/12"], {}, "could start with the year"),
        (["24-Mar-11", "24-Mar-12"], {}, "could start with the year"),
        (["30/12/68", "14/01/69"], {}, "two centuries"),
        (["01.02.2024", "01/03/2024"], {}, "row 3.*day or the month first"),
        (["2024-11-03", "2024-12-03", "13/03/2024"], {}, "row 2.*swapped by a spreadsheet"),
        (["Mon 5 Mar 2024"], {}, "another day of the week"),
        (["2024-03-31 14.30"], {}, "minutes or decimals"),
        (["2024-03-10 01-05", "2024-03-10 03-04"], {}, "minutes or in an offset"),
        (["2024-03-31 08:00-09:00", "2024-03-31 09:00-10:00"], {}, "could be a period"),
        (["2024-03-31 01:00 CET", "2024-03-31 04:00 CEST"], {}, "row 3.*as an offset"),
        (["2024-03-31 01:00 Europe/Rome"], {}, "as an offset"),
        (["2024-03-31 1:00 PM", "2024-03-31 2:00"], {}, "row 3.*no AM or PM"),
        (["3. März 2024"], {}, "Write all cells like"),
        (["2024-03-31 6:01 PMUTC"], {}, "not a date"),
        (["20240331", "20240401"], {}, "without its dashes"),
        (["0:00:00", "1:30:00"], {"header": "t (mm:ss)", "time_unit": "s"}, "row 3.*has hours"),
        (["0:00", "1:12"], {"header": "t (dd:hh)", "time_unit": "h"}, "cannot be read as dd:hh"),
    ],
)
def test_doubtful_time_is_an_error(read, cells, options, message):
    with pytest.raises(DataError, match=message):
        read(cells, **options).times("t")


def test_times_of_day_count_from_the_first_and_say_so(read):
    with pytest.warns(UserWarning, match="counted from 09:00"):
        assert_allclose(read(["09:00", "10:30"]).times("t"), [0, 1.5])


def test_serial_days_are_kept_with_a_warning(read):
    with pytest.warns(UserWarning, match="days since 1900"):
        assert_allclose(read(["45362.5", "45363"]).times("t"), [45362.5, 45363])


@pytest.mark.parametrize(
    ("cells", "header", "message"),
    [
        (["43900.5", "NA"], "t", "1900 or 1904"),
        (["14.30", "15.10"], "t (hh.mm)", "header says hh.mm"),
        (["0:00", "1:30"], "t (min)", "read as hours and minutes"),
        (["0:30", "12:00", "23:00", "1:00"], "t (h)", "on several days"),
        (["2024-01-01 12:00", "2024-01-01 01:00"], "t (h)", "add PM"),
    ],
)
def test_a_doubtful_reading_is_announced(read, cells, header, message):
    with pytest.warns(UserWarning, match=message):
        read(cells, header).times("t")


def test_date_and_clock_in_two_columns():
    days, clocks = ["2024-03-01", "2024-03-02"], ["8:00 AM", "9:00 AM"]
    table = read_table({"date (h)": days, "time (h)": clocks})
    with pytest.raises(DataError, match="the date in 'date' changes"):
        table.times("time")
    assert_allclose(table.times("time", np.array([0, 1])), [0, 0])
    with pytest.warns(UserWarning, match="without the clock times in 'time'"):
        assert_allclose(table.times("date"), [0, 24])


def test_a_column_with_other_marks_does_not_show_the_order(read):
    with pytest.raises(DataError, match="day or the month first"):
        read(["01/02/2024;1.2.10", "01/03/2024;1.2.10"], "t (h);version").times("t")


def test_numpy_times_at_their_limits():
    def days(values):
        return read_table({"t (d)": values}).times("t")

    assert_allclose(days(np.array(["2024-01", "2024-03"], "M8[M]")), [0, 60])
    assert_allclose(days(np.array(["1700-01-01", "2100-01-01"], "M8[ns]")), [0, 146_097])
    with pytest.raises(DataError, match="no one length"):
        days(np.array([0, 1], "m8[M]"))
    with pytest.raises(DataError, match="'36' is not a clock time"):
        days([np.timedelta64(1, "D"), 36])


def test_part_of_a_table_keeps_the_order_of_day_and_month(read):
    table = read(["25/01/2024", "01/02/2024", "02/02/2024"])
    assert_allclose(table.take([1, 2]).times("t"), [0, 24])


def test_dates_and_durations_in_memory():
    dates = pd.date_range("2024-03-31", periods=2, freq="3h", tz="Europe/Madrid")
    table = read_table({"a (min)": dates, "b (h)": pd.to_timedelta([1, 2], "D"), "c": dates})
    assert_allclose(table.times("a"), [0, 180])
    assert_allclose(table.times("b"), [24, 48])
    with pytest.raises(DataError, match=r"as in 'c \(h\)'"):
        table.times("c")
    with pytest.raises(DataError, match="not a number"):
        table.numbers("a")
