"""Text files as people save them give the clean file's numbers, or an error that helps."""

import re

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from pyident.data import DataFile, bulk, limits, read_table
from pyident.errors import DataError

WANTED = ("t", "S", "X")
CLEAN = "t,S,X\n0,10.5,0.1\n1.5,8.25,\n3,-0.5,2\n"
EXPECTED = {"t": [0, 1.5, 3], "S": [10.5, 8.25, -0.5], "X": [0.1, np.nan, 2]}
FULL = CLEAN.replace(",\n", ",NA\n")
BODY = CLEAN.partition("\n")[2]


@pytest.fixture
def read(tmp_path):
    def read(contents, wanted=WANTED, **options):
        path = tmp_path / "a.csv"
        path.write_bytes(contents if isinstance(contents, bytes) else contents.encode())
        return read_table(DataFile(path, **options), wanted=wanted)

    return read


SAME = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-32")},
    "code page": CLEAN.replace("S", "S (µg/L)").encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "spaces": "  " + FULL.replace(",", "   "),
    "aligning tabs": FULL.replace(",", "\t").replace("t\t", "t\t\t"),
    "spaces and units": FULL.replace(",", " ").replace("S", "S (mg/L)"),
    "spaces and decimal commas": FULL.replace(",", " ").replace(".", ","),
    "savetxt": "# " + FULL.replace(",", " "),
    "semicolons": CLEAN.replace(",", ";").replace(".", ","),
    "declared": "sep=;\n" + CLEAN.replace(",", ";"),
    "quoted commas": 't,S,X\n0,"10,5","0,1"\n"1,5","8,25",\n3,"-0,5",2\n',
    "stray spaces": CLEAN.replace(",", " , ").replace("S", '"S"'),
    "title": "Batch 7, second try\n\n" + CLEAN,
    "title as wide as the table": "Batch,second try,Ana\n" + CLEAN,
    "settings": "Temperature,25\npH,7\nS,10\n\n" + CLEAN,
    "comments": "# by Ana\n" + CLEAN.replace("3,", "# pump stopped\n3,"),
    "footer": CLEAN + "\nExported by the logger\n",
    "group names": ",measured,measured\n" + CLEAN,
    "units row": "t,S,X\nh,mg/L,g/L\n" + BODY,
    "full-width brackets": CLEAN.replace("S", "S（mg/L）"),
    "dashes for units": "t,S,X\n-,-,-\n" + BODY,
    "letter case": "T,s,x\n" + BODY,
    "empty rows": CLEAN.replace("\n", "\n,,\n \n"),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "notes": 't,S,X,note\n0,10.5,0.1,"a, b\nc"\n1.5,8.25,,<1\n3,-0.5,2\n',
    "minus sign": CLEAN.replace("-", "−"),
    "fortran": CLEAN.replace("10.5", "1.05D+01"),
    **{word: FULL.replace("NA", word) for word in ("NA", "n/a", "#N/A", "-", "NULL", "NaN")},
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("variant", SAME)
def test_variant_gives_the_clean_numbers(read, variant):
    table = read(SAME[variant])
    for name, expected in EXPECTED.items():
        assert_array_equal(table.numbers(table.find(name)), expected)


@pytest.mark.parametrize("variant", ["title", "units row", "semicolons", "settings", "spaces"])
def test_header_is_found_without_names(read, variant):
    assert_array_equal(read(SAME[variant], wanted=()).numbers("S"), EXPECTED["S"])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,S\n\n0,1\n1,<0.05\n", "a.csv, row 4, column 'S': '<0.05' is a limit"),
        ("t,S\n<1,<0.05\n1,2\n", "row 2, column 'S': '<0.05' is a limit"),
        ("t,S\n0,n.d.\n", 'missing = ["n.d."]'),
        ("t,S\n0,1_0\n", "'1_0' is not a number"),
        ('t,S\n0,"1,234"\n', 'could mean 1.234 or 1234. Set the data option decimal = ","'),
        ('t,S\n0,1.5\n1,"1,234"\n', "row 3, column 'S': '1,234' could mean"),
        ("t;S\n0,5;1.234\n", "'1.234' could mean"),
        ("t;S\n0;1.234\n", "'1.234' could mean"),
        ("t;S\n0;1.5\n1;2,5\n", "row 3, column 'S': '2,5' does not have the decimal mark"),
        ("t,S\n0,1,5\n1,2,5\n", "row 2: '5' lies beyond"),
        ("t,S,X\n0,1,2\n1,3\n2,4,5\n", "row 3: the row has 2 of the 3 cells"),
        ("t S X\n0 1 2\n1   3\n2 4 5\n", "row 3: the row has 2 of the 3 cells"),
        ('t,S,note\n0,1,"a\n1,2,b\n', "row 2: a cell cannot be read"),
        ("t,S,S\n0,1,2\n", "both named 'S'"),
        ("t,S (mg/L),S (mM)\n0,1,2\n", "both named 'S'"),
        ("t,S\n0,1\n\nt,S\n1,2\n", "several tables. Its tables are: row 1 and row 4"),
        ("id,t,S\nA,0,1\n\nid,t,S,X\nA,0,4,5\n", "row 4"),
        ("id,S\na,1\nb,2\nTotal,3\n", "row 4: the row starts with 'Total'"),
        ("0,1\n1,2\n", "no header"),
        ("t,S\n", "no data below its header"),
        ("\n \n", "a.csv is empty"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\0\0\1", "neither text nor a workbook"),
        ("t,S,id\n0,1,éé\n1,2,".encode() + b"\xe9\n", "row 3: the text is not valid utf-8"),
    ],
)
def test_doubt_is_an_error_with_its_place(read, text, message):
    with pytest.raises(DataError, match=re.escape(message)):
        read(text).numbers("S")


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("t;S\n0;1,234\n", {"decimal": ","}, [1.234]),
        ("t;S\n0;1,234\n", {"decimal": "."}, [1234]),
        ("t;S\n0,5;1,234\n", {}, [1.234]),
        ("t;S\n0;1.234\n1;2.345,5\n", {}, [1234, 2345.5]),
        ("t;S\n0;1\u00a0234,5\n", {}, [1234.5]),
        ("S\n1,5\n2,5\n", {}, [1.5, 2.5]),
        ("t,S\n0,inf\n1,-Inf\n", {}, [np.inf, -np.inf]),
        ("t,S\n0,N.D.\n1,-999.0\n2,3\n", {"missing": ["n.d.", -999]}, [np.nan, np.nan, 3]),
        ("t,Glucose (g/L)\n0,1\n", {"columns": {"glucose": "S"}}, [1]),
        ("t,450,600\n0,1,2\n", {"columns": {"600": "S"}}, [2]),
        ("t:S\n0:1\n", {"delimiter": ":"}, [1]),
        ("t,S,S (sd)\n0,1,2\n", {}, [1]),
        ("id,S\n#1,1\n#2,2\n", {}, [1, 2]),
        ("id,S\nA,NA\nB,2\n", {}, [np.nan, 2]),
    ],
)
def test_options_and_other_cells_settle_a_reading(read, text, options, expected):
    assert_array_equal(read(text, **options).numbers("S"), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,S\n0,1\n1,-999.0\n", "missing = [-999]"),
        ("t,S,id\n0,1,a\n0,2,b\n0,1.5,Mean\n", "some rows have 'Mean'"),
        ("t,name,kind,value\n0,S,mean,1\n0,S,sd,0.1\n", "some rows have 'mean'"),
        ("t,unit,S\n30,min,1\n1,h,2\n", "the units 'h' and 'min'"),
        ("t,half,S\n9:00,AM,1\n10:00,PM,2\n", "AM and PM of the column 'half'"),
        ("t,S,\n0,1,1.1\n1,2,2.1\n", "beside 'S' have no name"),
    ],
)
def test_a_table_that_may_mean_something_else_is_announced(read, text, message):
    with pytest.warns(UserWarning, match=re.escape(message)):
        read(text)


def test_units_and_places(read):
    table = read("Title\n\nt [h],S (mg/L),X\n,,g/L\n0,1,2\n\n1,2,3\n")
    assert table.columns == WANTED
    assert table.units == {"t": "h", "S": "mg/L", "X": "g/L"}
    assert table.take([1]).place(0, "S") == "a.csv, row 7, column 'S'"


def test_code_page_is_told_from_names_or_announced(read):
    assert read("t,μ\n0,1\n".encode("cp1253"), wanted=["μ"]).columns == ("t", "μ")
    russian = "t,S,id\n0,1,первый опыт\n".encode("cp1251")
    assert read(russian, encoding="cp1251").labels("id")[0] == "первый опыт"
    with pytest.warns(UserWarning, match="'encoding'"):
        assert read(russian).numbers("S") == 1


def test_labels_keep_their_spelling(read):
    table = read("a,b,c,d,e\n1,1.1,007,None,z\n2,1.10,7,B,\n")
    labels = [table.labels(name).tolist() for name in "abcd"]
    assert labels == [[1, 2], ["1.1", "1.10"], ["007", "7"], ["None", "B"]]
    with pytest.raises(DataError, match="row 3, column 'e': the cell has no label"):
        table.labels("e")


@pytest.mark.parametrize(
    "options",
    [
        {"decimal": ";"},
        {"sheet": 0},
        {"encoding": "utf-9"},
        {"delimiter": "tab"},
        {"dayfirst": "yes"},
        {"time_unit": "m"},
        {"missing": [None]},
        {"columns": ["S"]},
        {"names": "name"},
        {"columns": {"Q": "S"}},
        {"sheet": "Data"},
    ],
)
def test_bad_option_is_named(read, options):
    with pytest.raises(DataError, match=f"'{next(iter(options))}'"):
        read(CLEAN, **options)


def test_missing_file_suggests_its_neighbour(tmp_path):
    (tmp_path / "monod.csv").write_text(CLEAN)
    with pytest.raises(DataError, match=r"Did you mean 'monod\.csv'"):
        read_table(tmp_path / "mond.csv")


@pytest.mark.parametrize("limit", ["MAX_ROWS", "MAX_COLUMNS", "MAX_CELLS", "MAX_BYTES"])
def test_limits(read, monkeypatch, limit):
    monkeypatch.setattr(limits, limit, 2)
    with pytest.raises(DataError, match="which is the limit"):
        read(CLEAN)


def large(delimiter=",", decimal="."):
    values = np.random.default_rng(1).lognormal(0, 30, 8000)
    lines = [
        delimiter.join([str(row), repr(value).replace(".", decimal), f"{row // 100:03}"])
        for row, value in enumerate(values.tolist())
    ]
    return [delimiter.join(["t", "S", "run"]), *lines], values


@pytest.mark.parametrize(("delimiter", "decimal"), [",.", ";,", "\t.", " ."])
def test_large_file_is_read_in_bulk_and_rounded_correctly(read, monkeypatch, delimiter, decimal):
    results = []
    read_bulk = bulk.read_bulk
    monkeypatch.setattr(bulk, "read_bulk", lambda *a: results.append(read_bulk(*a)) or results[0])
    lines, values = large(delimiter, decimal)
    lines[5001] = delimiter.join(["5000", "NA", "050"])
    values[5000] = np.nan
    table = read("Title\r\n" + "\r\n".join(lines) + "\r\n")
    assert results[0] is not None
    assert_array_equal(table.numbers("S"), values)
    assert table.labels("run")[7000] == "070"
    assert table.place(7999) == "a.csv, row 8002"


@pytest.mark.parametrize(
    ("line", "message"),
    [("1,<2,a", "row 5001, column 'S'"), ("1,2", "row 5001: the row has 2"), ("1,2,3,4", "beyond")],
)
def test_fault_deep_in_a_large_file_is_found(read, line, message):
    lines, _ = large()
    lines[5000] = line
    with pytest.raises(DataError, match=message):
        read("\n".join(lines)).numbers("S")


@pytest.mark.parametrize("line", ["", ",,", "# a,b,c"])
def test_gap_deep_in_a_large_file_is_skipped(read, line):
    lines, values = large()
    lines.insert(5000, line)
    table = read("\n".join(lines))
    assert_array_equal(table.numbers("S"), values)
    assert table.place(7999) == "a.csv, row 8002"
