"""The choice of the next measurements."""

import math
import pickle
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from cases import CONC, MICHAELIS_MENTEN, rate_problem

from pyident import Noise, Parameter, Problem, PyidentError, design, evaluate, fit

RATE = {"Vm": 200, "K": 0.1}


def unmeasured(model, values, output, **columns):
    return Problem(model, columns, values, noise={output: Noise(sd=1, known=True)})


def rate_jacobian(conc, Vm, K):
    return np.c_[conc / (K + conc), -Vm * conc / (K + conc) ** 2]


def loss(rows, criterion):
    information = rows.T @ rows
    if criterion == "gamma":
        return (
            np.linalg.eigvalsh(information / np.outer(*[np.diag(information) ** 0.5] * 2))[0]
            ** -0.5
        )
    variances = 1 / np.linalg.eigvalsh(information)
    return {"D": np.prod, "A": np.sum, "E": np.max}[criterion](variances)


@pytest.mark.parametrize(("points", "n"), [(241, 2), (2401, 2), (241, 10)])
def test_michaelis_menten_has_its_known_two_point_design(points, n):
    problem = unmeasured(MICHAELIS_MENTEN, RATE, "rate", conc=[1.0])
    result = design(problem, np.linspace(0, 1.0, points), n)
    # Half at the highest concentration, and half at K·max/(2K + max).
    expected = np.repeat([0.1 / 1.2, 1.0], n // 2)
    np.testing.assert_allclose(result.measurements["conc"], expected)
    jacobian = rate_jacobian(expected, **RATE)
    stderr = np.diag(np.linalg.inv(jacobian.T @ jacobian)) ** 0.5
    np.testing.assert_allclose(result.stderr["after"], stderr)
    assert list(result.stderr["before"]) == [math.inf] * 2


@pytest.mark.slow
@pytest.mark.parametrize("criterion", ["D", "E", "A", "gamma"])
@pytest.mark.parametrize("budget", [10**7, 4000])
def test_each_criterion_agrees_with_trying_every_design(criterion, budget):
    x = np.linspace(0.2, 8, 20)
    problem = unmeasured("y = a * exp(-k * x) + c", {"a": 3, "k": 0.7, "c": 0.5}, "y", x=[1.0])
    result = design(problem, x, 4, criterion=criterion, replicates=False, budget=budget)
    rows = np.c_[3 * np.exp(-0.7 * x), -2.1 * x * np.exp(-0.7 * x), np.full(20, 0.5)]
    lowest = min(loss(rows[list(chosen)], criterion) for chosen in combinations(range(20), 4))
    assert loss(rows[result.candidates["count"] == 1], criterion) == pytest.approx(lowest)
    assert result.proven == (budget > math.comb(20, 4))


@pytest.mark.parametrize(
    ("criterion", "counts"), [("D", [20, 20, 20]), ("A", [15, 30, 15]), ("E", [12, 36, 12])]
)
def test_quadratic_regression_has_its_known_designs(criterion, counts):
    problem = unmeasured("y = a + b * x + c * x^2", dict.fromkeys("abc", 1), "y", x=[0.0])
    found = design(problem, np.linspace(-1, 1, 21), 60, criterion=criterion).candidates
    assert list(found["count"][[0, 10, 20]]) == counts


def test_new_measurements_add_to_a_fit():
    found = fit(rate_problem())
    result = design(found, {"conc": np.linspace(0.01, 2, 50)}, 3)
    np.testing.assert_allclose(result.stderr["before"], found.stderr)
    jacobian = rate_jacobian(np.r_[CONC, result.measurements["conc"]], **found.estimates)
    stderr = found.sigma * np.diag(np.linalg.inv(jacobian.T @ jacobian)) ** 0.5
    np.testing.assert_allclose(result.stderr["after"], stderr)
    assert np.isinf(design(found, CONC, 3, augment=False).stderr["before"]).all()
    assert str(pickle.loads(pickle.dumps(result))) == str(result)


def test_times_outputs_and_conditions_are_chosen_together():
    model = "dy/dt = -k * y\ny(0) = dose\nz = dose - y"
    noise = {"y": Noise(sd=2), "z": Noise(sd=1)}
    problem = Problem(model, {"t": [1], "dose": [1]}, {"k": 0.25}, noise=noise)
    grid = pd.MultiIndex.from_product([np.arange(1.0, 9), [1, 5, 3]], names=["t", "dose"])
    result = design(problem, grid, 1)
    # |∂y/∂k| = dose·t·exp(-kt) is largest at t = 1/k.
    assert result.measurements.to_dict("records") == [{"t": 4, "dose": 5, "output": "z"}]
    assert result.stderr["after"]["k"] == pytest.approx(math.e / 20, rel=1e-6)
    only_y = design(problem, grid.to_frame(index=False).assign(output="y"), 1)
    assert only_y.stderr["after"]["k"] == pytest.approx(math.e / 10, rel=1e-6)


def test_a_plan_without_experiments_is_offered_in_each():
    data = {"t": [1, 1], "run": ["u", "v"], "y": [1, 1], "z": [1, 1]}
    parameters = {"k": Parameter(0.5, per_experiment=True)}
    problem = Problem("dy/dt = -k * y\ny(0) = 1\nz = y / 9", data, parameters, experiment="run")
    result = design(problem, {"z": [1, 2], "y": [1, 2, 3]}, 2, augment=False)
    assert len(result.candidates) == 10
    assert result.measurements.to_numpy().tolist() == [["u", 2, "y"], ["v", 2, "y"]]


def test_an_output_that_was_never_measured_needs_a_noise():
    problem = Problem(
        "y = a * b * x\nz = a * x", {"x": [1, 2, 3], "y": [2, 5, 6]}, {"a": 1, "b": 2}
    )
    with pytest.raises(PyidentError, match="noise of 'z' is unknown"):
        design(problem, {"z": [1, 2]}, 1)
    result = design(evaluate(problem), {"z": [1, 2]}, 1, noise={"z": Noise(sd=0.1, known=True)})
    assert np.isinf(result.stderr["before"]).all()
    assert result.stderr["after"]["a"] == pytest.approx(0.05)


def test_a_column_of_sds_must_come_with_the_candidates():
    data = {"x": [1, 2], "y": [1, 2], "error": [0.1, 0.2]}
    problem = Problem("y = a * x", data, {"a": 1}, noise=Noise(sd="error"))
    with pytest.raises(PyidentError, match="error"):
        design(problem, [1, 2], 1)
    result = design(problem, {"x": [1, 2], "error": [0.1, 1]}, 1)
    assert list(result.measurements["x"]) == [1]


def test_noise_on_a_predictor_weighs_the_candidates():
    problem = unmeasured("y = a * x", {"a": 2}, "y", x=[1.0])
    problem = problem.replace(input_noise={"x": Noise(relative=0.5, known=True)})
    assert design(problem, [1, 3], 1).stderr["after"]["a"] == pytest.approx(math.sqrt(10) / 3)


@pytest.mark.parametrize("criterion", ["D", "E", "A", "gamma"])
def test_too_few_measurements_give_a_clear_answer(criterion):
    problem = unmeasured(MICHAELIS_MENTEN, RATE, "rate", conc=[1.0])
    result = design(problem, CONC, 1, criterion=criterion)
    assert np.isinf(result.stderr).all(axis=None)
    assert "Raise n" in str(result)


def test_a_parameter_at_zero_needs_a_spread_only_where_units_count():
    problem = unmeasured("y = a + b * x", {"a": 0, "b": 1}, "y", x=[1.0])
    assert list(design(problem, [-1, 0, 1], 2).measurements["x"]) == [-1, 1]
    with pytest.raises(PyidentError, match="spread"):
        design(problem, [-1, 0, 1], 2, criterion="A")


@pytest.mark.parametrize(
    ("candidates", "options", "message"),
    [
        (CONC, {"criterion": "G"}, "choices"),
        ([1, 2], {"replicates": False}, "only 2 candidates"),
        ({"conc": [1, 2], "output": ["rate"] * 3}, {}, "from_product"),
        ({"conc": [1, 2], "output": "rat"}, {}, "Did you mean 'rate'"),
        ([1, np.nan], {}, "finite"),
        ([], {}, "no rows"),
    ],
)
def test_bad_requests_are_explained(candidates, options, message):
    with pytest.raises(PyidentError, match=message):
        design(rate_problem(), candidates, 3, **options)
