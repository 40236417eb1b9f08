"""What a Problem accepts, and how it refuses the rest."""

import numpy as np
import pytest
from cases import MICHAELIS_MENTEN, rate_problem

import pyident
from pyident import Dose, Input, Noise, Parameter, Problem, PyidentError, Solver

DECAY = "dx/dt = -k * x\nx(0) = 1"
DATA = {"t": [0, 1, 2, 3], "x": [1, 0.5, 0.3, 0.1]}


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Noise(known=True), "needs the size of the noise"),
        (lambda: Noise(weights="w", known=True), "weights are only ratios"),
        (lambda: Noise(sd=1, weights="w"), "Give weights, or else sd"),
        (lambda: Noise(sd=0), "sd must be above zero"),
        (lambda: Noise(sd=-1), "sd must be above zero"),
        (lambda: Noise(sd=[1, 2]), "in a data column"),
        (lambda: Noise(relative=0.1, log=True), "relative error already"),
        (lambda: Parameter(np.nan), "finite number"),
        (lambda: Parameter(-1, lower=0), "outside the bounds"),
        (lambda: Parameter(0, scale="log"), "cannot be reached on a log scale"),
        (lambda: Parameter(1, lower=2, upper=1), "must be below upper"),
        (lambda: Parameter(1, scale="Log"), "Did you mean 'log'"),
        (lambda: Solver(method="bdf"), "The choices are"),
        (lambda: pyident.fit(rate_problem(), "nelder"), "The choices are"),
        (lambda: pyident.fit(MICHAELIS_MENTEN), "needs a Problem"),
        (lambda: pyident.reliability(rate_problem()), "needs a Fit"),
        (lambda: pyident.fit(rate_problem()).confint(95), "between 0 and 1"),
    ],
)
def test_bad_options_are_refused_with_the_rule(make, message):
    with pytest.raises(PyidentError, match=message):
        make()


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"s": [1, 1, 0, 1]}, {"noise": Noise(sd="s")}, r"row 2, column 's': the sd of 'x' is 0"),
        ({"s": [1, -1, 1, 1]}, {"noise": Noise(sd="s")}, r"row 1, column 's': the sd of 'x' is -1"),
        ({"s": [1, 1, 1, np.nan]}, {"noise": Noise(sd="s")}, r"row 3, column 's': .* is missing"),
        ({"w": [1, 0, 1, 1]}, {"noise": Noise(weights="w")}, r"row 1, column 'w': the weight"),
        (
            {"x": [1, 0.5, 0, 1]},
            {"noise": Noise(log=True)},
            r"row 2, column 'x': 0 has no logarithm",
        ),
        (
            {"x": [1, 0.5, 0, 1]},
            {"noise": Noise(relative=0.1)},
            r"row 2, column 'x': .* no usable sd",
        ),
        ({"x": [1, np.inf, 0, 1]}, {}, r"row 1, column 'x': it is infinite"),
        ({"t": [0, np.nan, 2, 3]}, {}, r"row 1, column 't': .* no time"),
        ({}, {"t0": 0.5}, r"row 0, column 't': the time 0 is before the start"),
        ({}, {"time": "hour"}, "time='hour' is not a column"),
        ({}, {"noise": {"X": Noise()}}, "Did you mean 'x'"),
        ({}, {"constants": {"x": 1}}, r"defines 'x'.*x\(0\) = x0"),
        ({}, {"constants": {"k": 1}}, "'k' is in more than one"),
        ({}, {"doses": [Dose("y", 1)]}, "'y', which is not a state"),
        ({}, {"doses": [Dose("x", 1, time=-1)]}, "before the start"),
        ({}, {"doses": [Dose("x", 1, experiment="A")]}, "for experiment 'A'"),
        ({}, {"input_noise": {"k": Noise(sd=1)}}, "input_noise names 'k'"),
        ({}, {"loss": "huber", "noise": Noise(estimate=True)}, "Only one of these"),
    ],
)
def test_bad_data_is_refused_with_its_row(changes, options, message):
    with pytest.raises(PyidentError, match=message):
        Problem(DECAY, DATA | changes, {"k": 1}, **options)


@pytest.mark.parametrize("experiment", [None, "run"])
def test_a_condition_that_varies_within_a_run_names_the_row(experiment):
    data = DATA | {"run": ["A"] * 4, "temperature": [20, 20, 25, 20]}
    with pytest.raises(PyidentError, match=r"row 2, column 'temperature': it is 25 here but 20"):
        Problem("dx/dt = -k * temperature * x\nx(0) = 1", data, {"k": 1}, experiment=experiment)


def test_data_sets_that_differ_in_a_condition_can_only_be_fitted_apart():
    data = {"t": [1, 2, 1, 2], "x": [2, 4, 9, 18], "u": [1, 1, 3, 3], "id": list("aabb")}
    problem = Problem("dx/dt = k * u\nx(0) = 0", data, {"k": 1})
    assert pyident.fit_many(problem, by="id").estimates["k"].tolist() == pytest.approx([2, 3])
    with pytest.raises(PyidentError, match=r"row 2, column 'u'.*experiment="):
        pyident.fit(problem)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (
            ([0, 2.5], [1, 1]),
            r"row 3, column 't': .* from time 0 to 3, but it covers only 0 to 2\.5",
        ),
        (
            Input(([1, 5], [1, 1]), interpolation="hold"),
            r"row 0, column 't': .* covers only 1 to 5",
        ),
        (([0, 1, 1, 5], [1, 1, 2, 2]), r"row 2, column 'u': the input has two values"),
    ],
)
def test_an_input_must_cover_the_run(given, message):
    with pytest.raises(PyidentError, match=message):
        Problem("dx/dt = -k * u * x\nx(0) = 1", DATA, {"k": 1}, inputs={"u": given})


def test_a_table_without_an_observed_column_is_refused():
    with pytest.raises(PyidentError, match="nothing is observed"):
        Problem(DECAY, {"t": [0, 1], "biomass": [1, 2]}, {"k": 1})


def test_outputs_must_agree_on_whether_their_noise_is_known():
    noise = {"x": Noise(sd=1, known=True), "y": Noise()}
    with pytest.raises(PyidentError, match="known or estimated, but that of y is only a ratio"):
        Problem(f"{DECAY}\ny = 2 * x", DATA | {"y": DATA["x"]}, {"k": 1}, noise=noise)


def test_a_problem_is_immutable():
    data, start = {name: np.array(values, float) for name, values in DATA.items()}, {"k": 1}
    problem = Problem(DECAY, data, start)
    before = pyident.fit(problem).estimates
    data["x"][:], start["k"] = 7, 5
    copy = problem.data
    copy.loc[:, "x"] = 7
    assert pyident.fit(problem).estimates.equals(before)
    with pytest.raises(AttributeError, match="replace"):
        problem.solver = Solver()
    assert problem.replace(parameters={"k": 2}).parameters["k"].start == 2


def test_dates_count_from_the_first_of_each_run():
    days = np.array(["2024-03-01", "2024-03-03", "2024-06-10", "2024-06-14"], "datetime64[s]")
    data = {"time (d)": days, "x": [0, 2, 0, 4], "run": list("aabb")}
    fit = pyident.fit(Problem("dx/dt = k\nx(0) = 0", data, {"k": 3}, experiment="run"))
    assert fit.estimates["k"] == pytest.approx(1)
