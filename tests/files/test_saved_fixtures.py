"""Files in version 1 of the format must open whole in every release. Never write them again."""

import json
import pickle
import pkgutil
import re
import warnings
import zipfile
from importlib import import_module

import numpy as np
import pytest
from cases import ROOT
from numpy.testing import assert_allclose, assert_array_equal
from results import assert_same, load_example

import pyident
from pyident.display import Result
from pyident.files.content import content_of
from pyident.files.frames import FRAMES
from pyident.files.records import RECORDS

FIXTURES = ROOT / "tests" / "fixtures"
FILES = sorted(FIXTURES.glob("version_*/*.pyident"))


def document_of(file):
    with np.load(file) as archive:
        return json.loads(archive["pyident.json"])


def records_in(item):
    if isinstance(item, dict):
        yield item
        item = list(item.values())
    for part in item if isinstance(item, list) else ():
        yield from records_in(part)


def saved_records():
    documents = map(document_of, FILES)
    return [r for d in documents for r in records_in([d["content"], d["shared"]])]


def assert_whole(loaded, file):
    before, (after, arrays) = document_of(file), content_of(loaded)

    def compare(old, new):
        if isinstance(old, list):
            for pair in zip(old, new, strict=True):
                compare(*pair)
        elif not isinstance(old, dict):
            assert old == new
        elif old["type"] == "array":
            assert_array_equal(archive[old["file"]], arrays[new["file"]])
        else:
            # How text is typed depends on the version of pandas.
            for key in old.keys() - {"dtype"}:
                compare(old[key], new[key])

    with np.load(file) as archive:
        compare([before["content"], before["shared"]], [after["content"], after["shared"]])
    assert str(loaded)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("file", FILES, ids=lambda file: f"{file.parent.name}/{file.stem}")
def test_everything_in_the_file_is_still_there_after_loading(file):
    assert_whole(load_example(file, file.stem), file)


def changed(file, path, change):
    """The file as the first release would have saved it from other input."""
    document = document_of(file)
    for record in list(records_in([document["content"], document["shared"]])):
        change(record)
    with zipfile.ZipFile(file) as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            new.writestr(name, json.dumps(document) if name == "pyident.json" else old.read(name))
    return path


def date_in_the_model(record):
    if record["type"] == "Model":
        record["text"] += "\nday = 01/02/20"


def column_with_two_jobs(record):
    if record["type"] == "Noise":
        record["weights"] = "RATE"


def guessed_dates(record):
    """The first release took the minutes of 14-10 for an offset, and 14.30 for minutes."""
    if record["type"] == "Table":
        count = len(np.load(FIXTURES / "version_1" / "fit.pyident")[record["rows"]["file"]])
        cells = [f"2024-03-31 14.{10 + k}" for k in range(count)]
        column = {"type": "Column", "unit": "h"}
        column["cells"] = {"type": "list", "dtype": "text", "values": cells}
        record["columns"]["items"].append(["time", column])
    if record["type"] == "Model":
        record["text"] += " + 1e-300 * t"


WITH_MODELS = [
    file
    for file in sorted(FIXTURES.glob("version_1/*.pyident"))
    if '"Model"' in json.dumps(document_of(file))
]


@pytest.mark.parametrize("file", WITH_MODELS, ids=lambda file: file.stem)
def test_a_result_from_input_that_is_now_refused_opens_whole(file, tmp_path):
    path = changed(file, tmp_path / "old", date_in_the_model)
    with pytest.warns(UserWarning, match="may rest on a misreading.*01/02/20"):
        loaded = pyident.load(path)
    assert_whole(loaded, path)
    assert_same(loaded, pickle.loads(pickle.dumps(loaded)))
    if isinstance(loaded, Result):
        assert_same(loaded.to_frame(), pyident.load(file).to_frame())


@pytest.mark.parametrize("change", [date_in_the_model, column_with_two_jobs, guessed_dates])
def test_such_a_fit_keeps_its_numbers_and_its_problem_can_be_corrected(change, tmp_path):
    original = pyident.load(file := FIXTURES / "version_1" / "fit.pyident")
    with pytest.warns(UserWarning, match="may rest on a misreading"):
        fit = pyident.load(changed(file, tmp_path / "old", change))
    assert_same(fit.confint(), original.confint())
    assert fit.values == original.values
    assert all(part in " ".join(str(fit).split()) for part in ("212.68", "fit again"))
    for analysis in (pyident.profile, pyident.predict, pyident.plot, lambda fit: fit.loglik):
        with pytest.raises(pyident.DataError, match="correct the"):
            analysis(fit)
    with warnings.catch_warnings(action="error"):
        problem = fit.problem.replace(model=original.problem.model, noise=None)
    assert_allclose(pyident.fit(problem).estimates, original.estimates, rtol=1e-6)


def test_a_fit_whose_problem_now_means_something_else_says_so(tmp_path):
    def change(record):
        if record["type"] == "Model":
            record["text"] += " + 5"

    with pytest.warns(UserWarning, match="sum of squares of 1195.45, but its problem has"):
        pyident.load(changed(FIXTURES / "version_1" / "fit.pyident", tmp_path / "old", change))


def test_an_old_fit_has_the_published_values_and_can_be_analysed():
    fit = pyident.load(FIXTURES / "version_1" / "fit.pyident")
    # Bates and Watts (1988), for the treated cells.
    assert_allclose(fit.estimates, [212.7, 0.06412], rtol=1e-4)
    assert_allclose(fit.stderr, [6.947, 0.008281], rtol=1e-4)
    assert_allclose(pyident.fit(fit.problem).estimates, fit.estimates, rtol=1e-6)
    assert pyident.reliability(fit).verdict == "reliable"


def test_every_result_class_and_record_is_in_a_fixture():
    for module in pkgutil.walk_packages(pyident.__path__, "pyident."):
        if module.name.split(".")[1] in ("analyses", "fitting", "interop"):
            import_module(module.name)
    results = {kind.__name__ for kind in Result.__subclasses__() if "pyident." in kind.__module__}
    assert {*results, *RECORDS, *FRAMES} <= {record["type"] for record in saved_records()}


def test_every_saved_name_is_documented():
    page = (ROOT / "docs" / "saved-results.md").read_text(encoding="utf-8")
    rows = dict(re.findall(r"^\| `(\w+)` \|(.*)", page, re.MULTILINE))
    for record in saved_records():
        missing = [k for k in record if k != "type" and f"`{k}`" not in rows[record["type"]]]
        assert not missing, record["type"]
