"""Tables with a column or a row for each well, tables among others, and several at once."""

import numpy as np
import pandas as pd
import pytest
from cases import reference
from numpy.testing import assert_allclose

import pyident
from pyident import DataError, DataFile
from pyident.data import read_table

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def read(tmp_path):
    def from_text(text, wanted=("OD",), **options):
        (tmp_path / "a.csv").write_text(text, encoding="utf-8")
        return read_table(DataFile(tmp_path / "a.csv", **options), wanted=wanted)

    return from_text


def values_of(table, output="OD"):
    """By sample and time."""
    labels, axis = table.columns[:2]
    keys = zip(map(str, table.labels(labels)), table.times(axis).round(6), strict=True)
    return {key: v for key, v in zip(keys, table.numbers(output), strict=True) if not np.isnan(v)}


@pytest.mark.parametrize(
    ("name", "options", "shape", "facts"),
    [
        (
            "biotek_gen5.txt",
            {"wide": "OD", "time_unit": "s"},
            (24, 20),
            {("A1", 22): -0.066, ("B4", 2182): -0.063, ("D6", 4582): -0.056},
        ),
        (
            "tecan_spark.csv",
            {"wide": "OD", "block": "OD600"},
            (21, 48),
            {("C1", 0): 0.1074, ("E12", 23998.423): 0.0975, ("E12", 56396.416): 0.4918},
        ),
        ("tecan_spark.csv", {"wide": "GFP"}, (21, 48), {("E12", 56396.416): 24931}),
        (
            "tecan_magellan.asc",
            {"wide": "OD", "time_unit": "h"},
            (96, 145),
            {("A1", 0): 0.105, ("D7", 12): 0.561, ("H12", 24): 0.073},
        ),
        (
            "bioscreen.csv",
            {"wide": "OD", "time_unit": "s"},
            (84, 73),
            {("1", 67): 0.079, ("45", 43206): 0.431, ("84", 86406): 0.439},
        ),
    ],
)
def test_exports_of_plate_readers(name, options, shape, facts):
    found = values_of(
        read_table(DataFile(reference(f"instruments/{name}"), **options)), options["wide"]
    )
    assert tuple(len(set(part)) for part in zip(*found, strict=True)) == shape
    assert len(found) == np.prod(shape)
    assert {key: found[key] for key in facts} == facts


EXPECTED = {("A1", 0): 1, ("A1", 0.5): 2, ("A1", 1): 3, ("B2", 0): 4, ("B2", 0.5): 5, ("B2", 1): 6}
LAYOUTS = {
    "columns": "time,A1,B2\n0,1,4\n0.5,2,5\n1,3,6",
    "decimal commas": "Zeit (min);A1;B2\n0;1,0;4,0\n30;2,0;5,0\n60;3,0;6,0",
    "units below": "Time,Temp,A1,B2\ns,°C,,\n0,37,1,4\n1800,37,2,5\n3600,37,3,6",
    "empty rows": "Title\n\nTime,A1,B2\n\n0,1,4\n\n0.5,2,5\n\n1,3,6\n\nEnd,,",
    "minutes, then hours": "##BLOCKS= 1\nPlate:\tP1\t1.3\tTimeFormat\t3\t1800\n"
    "Time\tTemperature(¡C)\tA1\tA2\tB2\n0:00\t37\t1\t\t4\n30:00\t37\t2\t\t5\n1:00:00\t37\t3\t\t6\n"
    "\n\t\tA1\tA2\tB2\n\t\t9\t\t9\n~End",
    "an unnamed clock": ",Kinetic read,T° 600,A1,B2\n"
    ",0:00:00,30,1,4\n,0:30:00,30,2,5\n,1:00:00,30,3,6",
    "cycles": "Cycle Nr.,Time [s],Temp. [°C],A1,B2\n1,0,37,1,4\n2,1800,37,2,5\n3,3600,37,3,6",
    "continued": "600\nTime,A1,A2\n0,1,\n0.5,2,\n1,3,\n\nTime,B1,B2\n0,,4\n0.5,,5\n1,,6",
    "rows": "well,0,0.5,1\nA1,1,2,3\nB2,4,5,6",
    "rows with units": "\t0s\t1800s\t3600s\n\t37 °C\t37 °C\t37 °C\n"
    "A1\t1\t2\t3\nB2\t4\t5\t6\nDate: 1",
    "row and column apart": "User: x\n\nWell Row,Well Col,Content,Raw,Raw,Raw\n"
    ",,Time,0 h,0 h 30 min,1 h\nA,1,Sample X1,1,2,3\nB,2,Sample X2,4,5,6",
    "rows with a summary": "Time (h),0,0.5,1\nA1,1,2,3\nA2,,,\nB2,4,5,6\nMean,2.5,3.5,4.5",
}


@pytest.mark.parametrize("text", LAYOUTS.values(), ids=LAYOUTS)
def test_layouts(read, text):
    assert values_of(read(text, wide="OD", time_unit="h")) == EXPECTED


def test_samples_with_any_names_along_any_predictor(read):
    table = read("dose (nM),wild type,wild type,mutant\n0,1,2,3\n5,4,5,<6", ["y", "dose"], wide="y")
    assert (table.columns, table.units) == (("sample", "dose", "y"), {"dose": "nM"})
    assert list(table.labels("sample")) == ["wild type"] * 4 + ["mutant"] * 2
    assert_allclose(table.censored("y"), [[1, 4, 2, 5, 3, 6], [0, 0, 0, 0, 0, -1]])


def test_what_is_noted_beside_the_wells_can_be_used(read):
    text = "Well,glucose,0,1,2\nA1,none,1,2,3\nA2,high,4,5,6"
    assert list(read(text, wide="OD").labels("glucose")) == ["none"] * 3 + ["high"] * 3
    table = read("time,heat,A1,A2\n0,30,1,2\n1,31,3,4", ["OD", "heat"], wide="OD")
    assert_allclose(table.numbers("heat"), [30, 31, 30, 31])


@pytest.mark.parametrize(
    ("blank", "first"),
    [(["A2", "b02"], [8, 15]), ("A2:B2", [8, 15]), ("Blank", [9.5, 19.5]), (0.25, [9.75, 19.75])],
)
def test_blanks_are_subtracted_at_each_time(read, blank, first):
    table = read("time,Blank,A1,A2,B2\n0,0.5,10,1,3\n1,0.5,20,5,NA", wide="OD", blank=blank)
    assert_allclose(table.numbers("OD")[:2], first)
    assert ("A2" in table.labels("well")) == (blank in ("Blank", 0.25))


TWO_READS = "OD\nTime,A1,A2\n0,1,2\n1,3,4\n\nRead 2:GFP\nTime,A1,A2\n0.1,5,6\n1.1,7,8\n"


def test_several_reads_keep_their_own_times(read):
    table = read(TWO_READS, wide=["OD", "GFP"], columns={"GFP": "F", "well": "culture"})
    assert (table.columns, table.sets) == (("culture", "Time", "OD", "F"), "culture")
    assert values_of(table, "F") == {("A1", 0.1): 5, ("A1", 1.1): 7, ("A2", 0.1): 6, ("A2", 1.1): 8}
    assert values_of(read(TWO_READS, wide="OD", block=2))["A2", 1.1] == 8


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (TWO_READS, {"wide": "X"}, "several tables.*'OD' .row 2. and 'Read 2:GFP'"),
        (TWO_READS, {"block": "RFP"}, "no table 'RFP'"),
        (TWO_READS, {"blank": "H12"}, "The blank 'H12' is not a sample"),
        ("time,1,2\n0,1,2\n1,3,4", {"blank": 2}, "a reading or the sample 2"),
        ("time,A1,A2\n0,1,2\n1,3,OVER", {}, r"row 3 \(A2\).*'OVER' is not a number.*missing"),
        ("time,A1,A2\n0,1,2\noops,3,4\n2,5,6", {}, "row 3.*'oops'"),
        ("time,A1,A2\n0,1,2\n1,3,4,5", {}, "'5' belongs to no sample"),
        ("time,A1,A2,A1\n0,1,2,3\n1,3,4,5", {}, "A1 comes twice"),
        ("time,A1,A2\n0:00:10,1,2\n0:10:10,3,4", {}, "time_unit"),
        ("Well,Time,0,1,0,1\nA1,x,1,2,3,4", {}, "starts again"),
        ("well,NA,1,2\nA1,1,2,3\nA2,4,5,6", {}, "'NA' in column B stands above numbers"),
        ("time,A1,A2\n#REF!,1,2\n1,3,4", {}, "row 2.*'#REF!'"),
        (",1,2,3\nA,1,2,3\nB,4,5,6", {}, "has no wide table"),
    ],
)
def test_what_could_be_misread_is_refused(read, text, options, message):
    with pytest.raises(DataError, match=message):
        read(text, **{"wide": "OD"} | options)


def test_rows_that_go_on_below_a_remark_get_a_warning(read):
    with pytest.warns(UserWarning, match="If row 6 belongs to it"):
        read("time,A1,A2\n0,1,2\n1,3,4\n\nlid opened\n2,5,6", wide="OD")


BLOCKS = "Settings\nname,level\ngain,3\n\nRun 1\nt,y\n0,1\n1,2\n\nResults\nslope,r2\n1,0.99\n"


def test_an_ordinary_table_among_others(read):
    for block in ("run 1", 2):
        assert_allclose(read(BLOCKS, ["y"], block=block).numbers("y"), [1, 2])
    with pytest.warns(UserWarning, match="another table begins in row 10"):
        assert_allclose(read(BLOCKS, ["y"]).numbers("y"), [1, 2])
    with pytest.raises(DataError, match="several tables"):
        read(BLOCKS + "\nRun 2\nt,y\n0,3\n", ["y"])


def test_files_with_their_own_times_and_conventions_make_one_data_set(tmp_path):
    (log := tmp_path / "log.csv").write_text(
        "Time;a (g/L)\n13.05.2026 08:00;2,5\n13.05.2026 10:00;<1,5"
    )
    lab = {"time": pd.to_datetime(["2026-05-13 07:00", "2026-05-13 09:30"]), "b": [1.25, 7]}
    table = read_table([DataFile(log, time_unit="h"), lab], wanted=["a", "b"])
    assert_allclose(table.times("Time"), [1, 3, 0, 2.5])
    assert_allclose(table.censored("a"), [[2.5, 1.5, np.nan, np.nan], [0, -1, 0, 0]])
    assert_allclose(table.numbers("b"), [np.nan, np.nan, 1.25, 7])
    assert "row 3 of log.csv" in table.place(1, "a")
    with pytest.raises(DataError, match=r"g/L in log\.csv and mg/L in the data"):
        read_table([log, {"time": [0], "a (mg/L)": [1]}], wanted=["a"])
    with pytest.raises(DataError, match="'x' is not a number"):
        log.write_text("t;a\n0;1,5\n1;2,5\n2;x")
        read_table([log, lab], wanted=["a"])


def test_sheets_may_be_experiments(tmp_path):
    pytest.importorskip("openpyxl")
    with pd.ExcelWriter(path := tmp_path / "runs.xlsx") as book:
        for slope in (2, 3):
            x = np.arange(2.0 + slope)
            pd.DataFrame({"x": x, "y": slope * x}).to_excel(
                book, sheet_name=f"r{slope}", index=False
            )
    problem = pyident.Problem("y = a * x", DataFile(path, sheet=["r2", "r3"]), {"a": 1})
    assert_allclose(pyident.fit_many(problem, "data source").estimates["a"], [2, 3])


def test_a_wide_table_goes_straight_into_a_batch(tmp_path):
    (path := tmp_path / "a.csv").write_text("time,A1,A2,A3\n1,3,4,1\n2,5,7,1\n3,7,10,1")
    problem = pyident.Problem("y = a * t", DataFile(path, wide="y", blank="A3"), {"a": 1})
    assert pyident.fit_many(problem).estimates["a"].to_dict() == pytest.approx({"A1": 2, "A2": 3})
    assert any("fitted as replicates" in note for note in pyident.fit(problem).notes)
    with pytest.raises(DataError, match="the data option 'wide'"):
        problem.replace(data=path)
