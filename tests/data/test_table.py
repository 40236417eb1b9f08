"""Data in memory, and what a table does once it is read."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from pyident.data import DataFile, read_table
from pyident.errors import DataError
from pyident.files.content import content_of, from_content


def test_table_shares_nothing_with_its_caller():
    values = np.array([1.0, 2.0])
    table = read_table({"S": values})
    values[0] = table.numbers("S")[1] = table.labels("S")[1] = 9
    assert_array_equal(table.numbers("S"), [1, 2])
    assert read_table(table) is table


@pytest.mark.parametrize(
    "values",
    [
        [1.5, None],
        ["1,5", "NA"],
        [1.5, "n/a"],
        pd.array([1.5, None], dtype="Float64"),
        pd.Series([1.5, None], dtype="category"),
        np.ma.array([1.5, 7], mask=[False, True]),
        np.array([[1.5], [np.nan]], dtype=np.float32),
    ],
)
def test_kinds_of_column(values):
    table = read_table({"S": values, "dose": 3})
    assert_array_equal(table.to_frame(), [[1.5, 3], [np.nan, 3]])


def test_named_index_is_a_column_and_names_the_rows():
    frame = pd.DataFrame({"S (mM)": [1, "x"]}, index=pd.Index([0.5, 2.5], name="t"))
    table = read_table(frame)
    assert_array_equal(table.times("t"), [0.5, 2.5])
    assert table.units == {"S": "mM"}
    with pytest.raises(DataError, match=r"the data, row 2\.5, column 'S': 'x'"):
        table.numbers("S")


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"t": [1, 2], "S": [1]}, "'t' of the data has 2 values, but 'S' has 1"),
        ({"S": np.ones((2, 2))}, "shape"),
        ({"S": [1j]}, "not a number"),
        ({"S": [1, np.nan], "S ": [1, 2]}, "both named 'S'"),
        ({"t": pd.Series([1, 2]), "S": pd.Series([1, 2], index=[1, 0])}, "different indexes"),
        ({"t": ["0,5"], "S": ["1.234"]}, "could mean"),
        ({"SS": [1]}, "Did you mean 'SS'"),
        ({"S": []}, "no rows"),
        ({}, "no columns"),
        ([1, 2], "of type list"),
    ],
)
def test_bad_data(data, message):
    with pytest.raises(DataError, match=message):
        read_table(data).numbers("S")


def test_find():
    table = read_table({"S": [1], "Time": [1], "od": [1], "Od": [1]})
    assert [table.find(name) for name in ("s", "time", "od", "OD")] == ["S", "Time", "od", None]
    assert table.find("s", taken=("S", "s")) is None


def saved_and_loaded(table):
    document, arrays = content_of(table)
    return from_content(json.loads(json.dumps(document)), arrays.get)


@pytest.mark.parametrize("copy", [saved_and_loaded, lambda t: pickle.loads(pickle.dumps(t))])
def test_round_trip(tmp_path, copy):
    path = tmp_path / "a.csv"
    path.write_text("t;run;name;value\n0:30;é;S (mM);1,234\n0:30;é;X;<1\n", encoding="utf-8")
    table = copy(read_table(DataFile(path, decimal=",", time_unit="min"), wanted=["S", "X"]))
    assert (table.times("t"), table.numbers("S"), table.labels("run")) == (30, 1.234, "é")
    assert table.units == {"S": "mM"}
    with pytest.raises(DataError, match=r"a\.csv, row 3, column 'X'"):
        table.numbers("X")

    frame = pd.DataFrame({"t (h)": pd.to_timedelta([1, 2], "h"), "S": [1.234, "2,5"]}, ["a", "b"])
    table = copy(read_table(frame))
    assert_array_equal([table.times("t"), table.numbers("S")], [[1, 2], [1.234, 2.5]])
    assert table.place(1) == "the data, row b"
