"""Saving and loading."""

import datetime as dt
import io
import json
import os
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
from cases import EXAMPLES, rate_problem, rate_sets
from results import DAYS, MAKERS, assert_same, black_box, example, load_example, puromycin

import pyident
from pyident import DataError, PyidentError, load, save
from pyident.atomic import atomic_write
from pyident.files.content import content_of


@pytest.fixture
def path(tmp_path):
    return tmp_path / "result.pyident"


def rewrite(path, change=None, members=None):
    """Change the document or some members, and keep the archive valid."""
    with zipfile.ZipFile(path) as archive:
        content = {name: archive.read(name) for name in archive.namelist()}
    if change:
        change(document := json.loads(content["pyident.json"]))
        content["pyident.json"] = json.dumps(document)
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in (content | (members or {})).items():
            archive.writestr(name, data)


@pytest.mark.parametrize("name", MAKERS)
def test_round_trip(name, path):
    save(example(name), path)
    loaded = load_example(path, name)
    assert_same(example(name), loaded)
    assert str(loaded) == str(example(name))


@pytest.mark.parametrize("file", sorted(EXAMPLES.glob("*.toml")), ids=lambda file: file.stem)
def test_a_loaded_problem_gives_the_same_fit(file, path):
    problem = pyident.read_problem(file)
    save(problem, path)
    assert_same(pyident.fit(problem), pyident.fit(load(path)))


@pytest.mark.parametrize("analysis", ["reliability", "profile", "residuals", "monte_carlo"])
def test_a_loaded_fit_can_be_analysed(analysis, path):
    save(puromycin(), path)
    analyse = getattr(pyident, analysis)
    assert_same(analyse(puromycin()), analyse(load(path)))


def test_defaults_are_stored_so_that_later_ones_cannot_change_a_result(path):
    save(puromycin(), path)
    problem = json.loads(zipfile.ZipFile(path).read("pyident.json"))["shared"][0]
    assert problem["solver"] == {"type": "Solver", **vars(pyident.Solver())}
    assert problem["noise"] == {"type": "Noise", **vars(pyident.Noise())}


def test_the_file_is_strict_json_and_plain_arrays(path):
    save(example("fit_of_ode"), path)
    with np.load(path, allow_pickle=False) as archive:
        fit = json.loads(archive["pyident.json"], parse_constant=pytest.fail)["content"]
        estimates = dict(zip(fit["parameters"], archive[fit["estimates"]["file"]], strict=True))
    assert estimates == example("fit_of_ode").estimates.to_dict()
    assert fit["status"] == {"type": "Status", "value": "converged"}


def test_equal_problems_have_equal_content():
    assert_same(content_of(rate_problem()), content_of(rate_problem()))
    assert content_of(rate_problem())[0] != content_of(rate_problem(t0=1))[0]


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([3, 1, 2], name=("a", 1)),
        pd.Index([0.5, np.nan, np.inf]),
        pd.Index(["a", None, "\0\ud800"], dtype=object),
        pd.Index([1, "1", (2.5, "x")]),
        pd.Index([1, None, 3], dtype="Int64"),
        pd.Index([dt.date(2024, 1, 1), pd.Timestamp("2024-01-02 03:04"), True]),
        pd.RangeIndex(10, 4, -2),
        pd.MultiIndex.from_tuples([("a", 1), ("a", 2), ("b", 1)], names=["plate", None]),
        pd.CategoricalIndex(["low", "high", "low"], ["low", "high"], ordered=True),
        pd.interval_range(0, 3),
        DAYS,
        DAYS - DAYS[0],
        DAYS.tz_localize("Europe/Rome"),
        DAYS.to_period("D"),
    ],
)
def test_data_sets_keep_their_labels(index, path):
    sets = pd.DataFrame(rate_sets(3), index)
    batch = pyident.fit_many(rate_problem(), observations={"rate": sets})
    save(batch, path)
    assert_same(batch, load(path))


def test_a_long_index_is_stored_once(path):
    sets = pd.DataFrame(rate_sets(200), [f"well {k}" for k in range(200)])
    batch = pyident.fit_many(rate_problem(), observations={"rate": sets})
    save(batch, path)
    assert path.read_bytes().count(b"well 199") == 1
    assert_same(batch, load(path))


def test_a_field_that_the_file_lacks_gets_its_default(path):
    save(example("curvature"), path)
    rewrite(path, lambda document: document["content"].pop("reason"))
    assert load(path).reason == ""


@pytest.mark.parametrize(
    "change",
    [
        lambda document: document.update(version=2),
        lambda document: document["content"].update(type="Posterior"),
        lambda document: document["content"].update(leverage=1),
        lambda document: document["content"]["status"].update(value="paused"),
        lambda document: document["shared"][0].update(censoring="left"),
        lambda document: document["shared"][0]["noise"].update(student=4),
    ],
)
def test_a_newer_file_is_refused_rather_than_read_in_part(change, path):
    save(puromycin(), path)
    rewrite(path, change)
    with pytest.raises(DataError, match="Upgrade pyident"):
        load(path)


def test_damage_is_noticed_or_harmless(path):
    save(puromycin(), path)
    whole, random = path.read_bytes(), np.random.default_rng(0)
    for length in random.integers(2, len(whole), 30):
        path.write_bytes(whole[:length])
        with pytest.raises(DataError, match="damaged or incomplete"):
            load(path)
    for place in random.integers(0, len(whole), 300):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 0x11]) + whole[place + 1 :])
        try:
            loaded = load(path)
        except DataError:
            continue
        assert_same(puromycin(), loaded)


@pytest.mark.parametrize(
    "change",
    [
        lambda document: document["content"].pop("estimates"),
        lambda document: document["content"].update(parameters=["K", "Vm"]),
        lambda document: document["content"].update(covariance=document["content"]["estimates"]),
        lambda document: document["shared"][0].update(data=str(EXAMPLES / "puromycin.csv")),
        lambda document: document.update(version="one"),
    ],
)
def test_inconsistent_content_is_refused(change, path):
    save(puromycin(), path)
    rewrite(path, change)
    with pytest.raises(DataError, match="damaged"):
        load(path)


def test_loading_neither_unpickles_nor_imports(path):
    save(puromycin(), path)
    np.save(pickled := io.BytesIO(), np.array([{}, {}]), allow_pickle=True)
    rewrite(path, members={"arrays/0.npy": pickled.getvalue()})
    with pytest.raises(DataError, match="damaged"):
        load(path)

    save(example("curvature"), path)
    rewrite(path, lambda document: document["content"].update(type="this.s"))
    with pytest.raises(DataError, match="does not know"):
        load(path)
    assert "this" not in sys.modules


def test_wrong_files_and_arguments(path):
    with pytest.raises(DataError, match="use read_problem"):
        load(EXAMPLES / "monod.toml")
    np.savez(path.with_suffix(".npz"), a=[1])
    with pytest.raises(DataError, match="not a saved problem or result"):
        load(path.with_suffix(".npz"))
    with pytest.raises(DataError, match=r"Did you mean 'result\.npz'"):
        load(path.with_suffix(".np"))
    with pytest.raises(PyidentError, match="and then the path"):
        save(path, puromycin())
    with pytest.raises(DataError, match="cannot be written"):
        save(puromycin(), path / "absent" / "fit")


def test_a_failed_write_leaves_the_old_file(path, monkeypatch):
    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    save(puromycin(), path)
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(DataError, match="No space left"):
        save(example("batch"), path)
    with pytest.raises(KeyboardInterrupt), atomic_write(path) as file:
        file.write(b"half")
        raise KeyboardInterrupt
    assert list(path.parent.iterdir()) == [path]
    assert_same(puromycin(), load(path))


def test_writing_keeps_links_and_permissions(path):
    path.touch(0o600)
    (link := path.with_name("latest")).symlink_to(path)
    save(puromycin(), link)
    assert link.is_symlink()
    assert path.stat().st_mode & 0o777 == 0o600
    assert_same(puromycin(), load(path))


def test_a_black_box_must_be_given_back_by_the_caller(path):
    save(example("fit_of_black_box"), path)
    with pytest.raises(DataError, match=r"black box.*load\(path, model="):
        load(path)
    with pytest.raises(DataError, match="Give that one"):
        load(path, model=black_box("speed"))
    with pytest.raises(PyidentError, match="only a black-box"):
        load(path, model=puromycin().problem.model)
