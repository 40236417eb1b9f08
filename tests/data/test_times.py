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
