"""A fit is set against a tighter integration, and tightens its own where that is a cure."""

import numpy as np
import pytest

import pyident
from pyident import Problem, Solver

SPRING = "dx/dt = v\ndv/dt = -w^2 * x\nx(0) = A\nv(0) = 0"
START = {"A": 1.0, "w": 1.0}


def spring(model=SPRING, **options):
    """A thousand periods, measured precisely: the phase error of each step adds up."""
    t = np.linspace(1, 6000, 60)
    x = np.cos(t) + np.random.default_rng(0).normal(0, 1e-5, 60)
    return Problem(model, {"t": t, "x": x}, START, **options)


def test_a_fit_tightens_an_integration_that_is_too_coarse():
    exact = pyident.fit(spring("x = A * cos(w * t)"))
    fit = pyident.fit(spring())
    assert fit.tightened
    assert fit.problem.solver.rtol < 1e-8
    assert "rtol was lowered" in str(fit)
    assert ((fit.estimates - exact.estimates).abs() < 0.1 * exact.stderr).all()
    assert pyident.reliability(fit).verdict == "reliable"
    batch = pyident.fit_many(spring(), observations={"x": [spring().data["x"]]}, assess=True)
    assert batch.verdict.tolist() == ["reliable"]
    assert ((batch.estimates.iloc[0] - exact.estimates).abs() < 0.1 * exact.stderr).all()


def test_a_tolerance_that_the_user_loosened_is_kept_and_called_inaccurate():
    problem = spring(solver=Solver(rtol=1e-6))
    fit = pyident.fit(problem)
    assert fit.problem is problem
    result = pyident.reliability(fit)
    assert result.verdict == "inaccurate"
    assert "Solver(rtol=1e-10)" in result.explanation
    batch = pyident.fit_many(problem, observations={"x": [problem.data["x"]]}, assess=True)
    assert batch.verdict.tolist() == ["inaccurate"]


def test_chaos_has_no_cure():
    model = pyident.Model(
        "dx/dt = 10 * (y - x)\ndy/dt = x * (r - z) - y\ndz/dt = x * y - 8 / 3 * z\n"
        "x(0) = 1\ny(0) = 1\nz(0) = 1"
    )
    t = np.linspace(1, 80, 40)
    x = model.simulate(t, {"r": 28})["x"] + np.random.default_rng(0).normal(0, 0.1, 40)
    result = pyident.reliability(pyident.evaluate(Problem(model, {"t": t, "x": x}, {"r": 28})))
    assert result.verdict == "inaccurate"
    assert "chaotic" in result.explanation


@pytest.mark.parametrize("method", ["auto", "cvodes"])
def test_an_ordinary_fit_is_left_alone(method):
    t = np.linspace(0, 10, 30)
    x = np.cos(t) + np.random.default_rng(0).normal(0, 0.01, 30)
    problem = Problem(SPRING, {"t": t, "x": x}, START, solver=Solver(method))
    fit = pyident.fit(problem)
    assert fit.problem is problem
    assert pyident.reliability(fit).checks.loc["integration", "figure"] < 0.01
