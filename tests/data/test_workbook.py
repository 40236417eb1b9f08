"""Excel workbooks."""

import datetime as dt
import re
import zipfile

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_array_equal

from pyident.data import DataFile, read_table
from pyident.errors import DataError

DATA = [["t", "S"], [0, 1.234], [1, None], [2, 3]]


@pytest.fixture
def read(tmp_path):
    def read(sheets, cells=(), **options):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
            for reference, value in cells:
                sheet[reference] = value
        book.save(tmp_path / "a.xlsx")
        return read_table(DataFile(tmp_path / "a.xlsx", **options), wanted=["t", "S"])

    return read


def test_table_is_found_among_sheets_and_titles(read):
    table = read({"Notes": [["pH", 7]], "Run": [[], ["Title"], *([None, *row] for row in DATA)]})
    assert_array_equal(table.numbers("S"), [1.234, np.nan, 3])
    assert table.place(2, "S") == "a.xlsx (sheet 'Run'), row 6, column 'S'"


def test_rival_sheets_need_the_option(read):
    sheets = {"A": DATA, "B": [["t", "S"], [0, 7]]}
    with pytest.raises(DataError, match='sheet = "A"'):
        read(sheets)
    assert read(sheets, sheet="B").numbers("S") == read(sheets, sheet=2).numbers("S") == 7
    with pytest.raises(DataError, match="no sheet 'C'"):
        read(sheets, sheet="C")


def test_decimal_comma_applies_to_text_only(read):
    table = read({"A": DATA}, [("B3", "2,5")], decimal=",")
    assert_array_equal(table.numbers("S"), [1.234, 2.5, 3])


@pytest.mark.parametrize(("value", "message"), [("#DIV/0!", "DIV"), ("=1+1", "no stored result")])
def test_failed_formula_is_not_a_missing_value(read, value, message):
    with pytest.raises(DataError, match=f"row 4, column 'S'.*{message}"):
        read({"A": DATA}, [("B4", value)]).numbers("S")


@pytest.mark.parametrize(
    ("times", "hours"),
    [
        ([dt.datetime(2024, 1, 2), dt.datetime(2024, 1, 3, 6)], [0, 30]),
        ([dt.time(0, 0), dt.time(1, 30)], [0, 1.5]),
        ([dt.timedelta(hours=2), dt.timedelta(hours=6)], [2, 6]),
    ],
)
def test_times(read, times, hours):
    table = read({"A": [["t", "S"], *([time, 1] for time in times)]}, time_unit="h")
    assert_array_equal(table.times("t"), hours)


@pytest.mark.parametrize("references", [rb'(?<=<c) r="\w+"', rb'(?<=<row) r="\w+"', rb' r="\w+"'])
@pytest.mark.parametrize(("value", "message"), [("#DIV/0!", "DIV"), ("=1+1", "no stored result")])
def test_rows_and_cells_need_no_reference(read, tmp_path, references, value, message):
    read({"A": DATA}, [("B4", value)])
    with zipfile.ZipFile(tmp_path / "a.xlsx") as old, zipfile.ZipFile(tmp_path / "b", "w") as new:
        for name in old.namelist():
            new.writestr(name, re.sub(references, b"", old.read(name)))
    with pytest.raises(DataError, match=f"row 4, column 'S'.*{message}"):
        read_table(tmp_path / "b").numbers("S")


@pytest.mark.parametrize("epoch", [dt.datetime(1899, 12, 30), dt.datetime(1904, 1, 1)])
@pytest.mark.parametrize("days", [[1, 1.25, 2], [0.25, 0.5, 1.5]])
def test_durations_beyond_a_day_in_the_format_of_a_clock(tmp_path, epoch, days):
    book = openpyxl.Workbook()
    book.epoch = epoch
    for row in (["t (d)", "S"], *([day, 1] for day in days)):
        book.active.append(row)
        book.active.cell(book.active.max_row, 1).number_format = "h:mm"
    book.save(tmp_path / "a.xlsx")
    assert_array_equal(read_table(tmp_path / "a.xlsx").times("t"), days)


def test_truth_value_among_measurements(read):
    with pytest.raises(DataError, match="row 3, column 'S': 'True' is not a number"):
        read({"A": DATA}, [("B3", True)]).numbers("S")


def test_replicates_under_a_merged_header_are_announced(read):
    with pytest.warns(UserWarning, match="beside 'S' have no name"):
        read({"A": [["t", "S", None], [0, 1, 1.1], [1, 2, 2.1]]})


def test_stray_cell_in_the_far_corner_is_refused(read):
    with pytest.raises(DataError, match="which is the limit"):
        read({"A": DATA}, [("XFD20000", 1)])


def test_a_far_cell_beyond_the_stated_extent_does_not_end_the_process(read, tmp_path):
    read({"A": DATA})
    far = b'<row r="1048576"><c r="XFD1048576"><v>1</v></c></row></sheetData>'
    with (
        zipfile.ZipFile(tmp_path / "a.xlsx") as old,
        zipfile.ZipFile(tmp_path / "b.xlsx", "w") as new,
    ):
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b"</sheetData>", far))
    with pytest.raises(DataError, match="limit"):
        read_table(tmp_path / "b.xlsx", wanted=["t", "S"])


def test_damaged_workbook(tmp_path):
    (tmp_path / "a.xlsx").write_bytes(b"PK\x03\x04 cut short")
    with pytest.raises(DataError, match="cannot be opened as a workbook"):
        read_table(tmp_path / "a.xlsx")
