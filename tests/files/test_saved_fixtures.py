"""Files in version 1 of the format must open whole in every release. Never write them again."""

import json
import pkgutil
import re
from importlib import import_module

import numpy as np
import pytest
from cases import ROOT
from numpy.testing import assert_allclose, assert_array_equal
from results import load_example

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


@pytest.mark.parametrize("file", FILES, ids=lambda file: f"{file.parent.name}/{file.stem}")
def test_everything_in_the_file_is_still_there_after_loading(file):
    loaded, before = load_example(file, file.stem), document_of(file)
    after, arrays = content_of(loaded)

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
