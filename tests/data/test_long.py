"""Long tables are widened without losing or inventing a measurement."""

import pandas as pd
import pytest
from numpy import nan
from numpy.testing import assert_array_equal

from pyident.data import DataFile, read_table
from pyident.errors import DataError

ROWS = "0,S,10\n0,X,1\n0,S,11\n2,X,3\n"


@pytest.fixture
def read(tmp_path):
    def read(text, wanted=("S", "X"), **options):
        (tmp_path / "a.csv").write_text(text)
        return read_table(DataFile(tmp_path / "a.csv", **options), wanted=wanted)

    return read


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("t,name,value\n" + ROWS, {}),
        ("t,what,conc\n" + ROWS, {}),
        ("t,name,value\n" + ROWS.replace("S", "s", 1), {}),
        ("t,name,value\n" + ROWS.replace("S", "sugar"), {"columns": {"sugar": "S"}}),
        ("t,what,conc (g/L)\n" + ROWS, {"wanted": (), "names": "What", "values": "conc"}),
    ],
)
@pytest.mark.filterwarnings("ignore:.*'s' is read as 'S'")
def test_replicates_survive(read, text, options):
    table = read(text, **options)
    assert table.columns == ("t", "S", "X")
    assert_array_equal(table.to_frame(), [[0, 10, 1], [0, 11, nan], [2, nan, 3]])
    assert table.place(0, "X") == "a.csv, row 3, column 'X'"


def test_each_measurement_keeps_its_other_columns(read):
    table = read("t,name,value,sd,unit\n0,S,10,0.5,mM\n0,X,1,0.1,g/L\n")
    assert_array_equal(table.to_frame()[["sd", "S", "X"]], [[0.5, 10, nan], [0.1, nan, 1]])
    assert table.units == {"S": "mM", "X": "g/L"}


def test_groups_named_like_outputs_stay_groups(read):
    assert read("t,group,C,od\n0,A,1,2\n0,B,3,4\n", "ABC").columns == ("t", "group", "C", "od")


def test_first_row_without_a_value_is_not_the_header(read):
    assert_array_equal(read("run,name,value\nA,S,NA\nA,S,1\n").numbers("S"), [nan, 1])


def test_long_frame():
    frame = pd.DataFrame({"t": [0, 1], "S": [1, 2], "X": [3, 4]})
    table = read_table(frame.melt("t"), wanted=["S", "X"])
    assert_array_equal(table.to_frame(), frame)
    assert table.place(1, "X") == "the data, row 3, column 'X'"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,name,a,b\n0,S,1,2\n", 'names = "name", values = "b"'),
        ("t,name,subject,conc\n0,S,1,BLQ\n0,S,2,BLQ\n1,S,1,3\n", 'values = "conc"'),
        ("t,name,value\n0,S,1\n1,,2\n", "row 3, column 'name'"),
        ("t,name,value\n0,X,1\n0,S,<2\n1,S,3\n", "row 3, column 'S'"),
        ("t,name,value\n0,S,<1\n1,S,2\n", "row 2, column 'S'"),
        ("t,name,value,unit\n0,S,1,mM\n1,S,2,M\n", "row 3, column 'unit'"),
    ],
)
def test_errors_point_into_the_long_table(read, text, message):
    with pytest.raises(DataError, match=message):
        read(text).numbers("S")
