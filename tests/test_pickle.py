"""Every public object survives the way to a spawned process and back."""

import copy
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import pytest
from results import MAKERS, assert_same, example

import pyident
from pyident import DataFile, Dose, Input, Noise, Parameter, Solver, Status, Verdict


@pytest.fixture(scope="module")
def process():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        yield pool


@pytest.mark.parametrize("name", MAKERS)
def test_problems_and_results(name, process):
    original = example(name)
    assert process.submit(str, original).result() == str(original)
    assert_same(original, process.submit(copy.deepcopy, original).result())


def test_options_and_words(process):
    values = (
        DataFile("a.csv", decimal=",", columns={"OD 600": "X"}),
        Dose("X", 1, time=2),
        Input(([0, 1], [2, 3]), interpolation="hold"),
        Noise(sd="spread", known=True),
        Parameter(1, prior=(1, 2)),
        Solver("cvodes"),
        Status.STALLED,
        Verdict.CURVED,
    )
    assert_same(values, process.submit(tuple, values).result())


def test_priors_and_solver_settings_travel_with_the_problem(process):
    assert_same(example("fit_of_ode"), process.submit(pyident.fit, example("problem")).result())


def test_an_error_arrives_as_itself(process):
    with pytest.raises(pyident.ModelError, match="line 1"):
        process.submit(pyident.Model, "y = a +").result()
