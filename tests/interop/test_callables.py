"""A problem's objective in the hands of SciPy."""

import pickle

import numpy as np
import pytest
from cases import CONC, MICHAELIS_MENTEN, monod_problem
from scipy.optimize import least_squares, minimize
from scipy.stats import norm

import pyident
from pyident import Noise, Parameter, Problem, PyidentError

RATE = 210 * CONC / (0.06 + CONC) + np.random.default_rng(2).normal(0, 8, 12)
RATE[3] = np.nan
SEEN = ~np.isnan(RATE)
PRIORS = {
    "Vm": Parameter(200, prior=(190, 10)),
    "K": Parameter(0.1, lower=1e-3, prior=(np.log(0.05), 0.3), prior_scale="log"),
}
WITH_RESIDUALS = {
    "plain": {},
    "known": {"noise": Noise(sd=8, known=True)},
    "relative": {"noise": Noise(sd=1, relative=0.05)},
    "weights": {"noise": Noise(weights="inverse")},
    "log": {"noise": Noise(log=True)},
    "known_priors": {"noise": Noise(sd=8, known=True), "parameters": PRIORS},
}
WITHOUT_RESIDUALS = {
    "priors": {"parameters": PRIORS},
    "estimated": {"noise": Noise(estimate=True)},
    "fitted": {"noise": Noise(relative=0.05, relative_to="fitted")},
    "huber": {"loss": "huber"},
    "known_soft": {"loss": "soft_l1", "noise": Noise(sd=8, known=True)},
    "inputs": {"noise": Noise(sd=8), "input_noise": {"conc": Noise(relative=0.1)}},
}
KINDS = WITH_RESIDUALS | WITHOUT_RESIDUALS


def problem_of(kind):
    options = {"parameters": {"Vm": 200, "K": Parameter(0.1, lower=1e-3)}} | KINDS[kind]
    return Problem(MICHAELIS_MENTEN, {"conc": CONC[::-1], "rate": RATE[::-1]}, **options)


def differences(f, x):
    return np.transpose([(f(x + h) - f(x - h)) / (2 * h.sum()) for h in np.diag(1e-5 * x)])


@pytest.mark.parametrize("kind", KINDS)
def test_the_gradient_is_the_costs_and_scipy_finds_the_same_minimum(kind):
    problem = problem_of(kind)
    given = pyident.callables(problem)
    x = given.start
    np.testing.assert_allclose(given.gradient(x), differences(given.cost, x), rtol=1e-5)
    found = minimize(
        lambda z: (given.cost(z * x), given.gradient(z * x) * x),
        np.ones(len(x)),
        jac=True,
        bounds=[(0.05, 2)] * len(x),
        tol=1e-14,
    )
    np.testing.assert_allclose(found.x * x, pyident.fit(problem).estimates, rtol=1e-4)


@pytest.mark.parametrize("kind", WITH_RESIDUALS)
def test_residuals_and_jacobian_agree_with_the_cost(kind):
    given = pyident.callables(problem_of(kind))
    r, jacobian = given.residuals(given.start), given.jacobian(given.start)
    assert r @ r == pytest.approx(given.cost(given.start), rel=1e-12)
    np.testing.assert_allclose(2 * r @ jacobian, given.gradient(given.start), rtol=1e-10)
    np.testing.assert_allclose(jacobian, differences(given.residuals, given.start), rtol=1e-6)


@pytest.mark.parametrize("kind", WITHOUT_RESIDUALS)
def test_residuals_are_refused_where_the_cost_is_no_sum_of_squares(kind):
    given = pyident.callables(problem_of(kind))
    assert "There are no residuals" in str(given)
    for function in (given.residuals, given.jacobian):
        with pytest.raises(PyidentError, match="Use cost and gradient"):
            function(given.start)


def test_the_cost_is_what_the_manual_says():
    def curve(x):
        return (x[0] * CONC / (x[1] + CONC))[SEEN]

    def squares(x):
        return np.sum((RATE[SEEN] - curve(x)) ** 2)

    def priors(x):
        return ((x[0] - 190) / 10) ** 2 + (np.log(x[1] / 0.05) / 0.3) ** 2

    formulas = {
        "plain": squares,
        "known": lambda x: -2 * norm.logpdf(RATE[SEEN], curve(x), 8).sum(),
        "known_priors": lambda x: squares(x) / 64 + priors(x),
        "estimated": lambda x: -2 * norm.logpdf(RATE[SEEN], curve(x), x[2]).sum(),
        "priors": lambda x: 9 * np.log(squares(x)) + priors(x),
    }
    for kind, formula in formulas.items():
        given = pyident.callables(problem_of(kind))
        a, b = given.start, 0.8 * given.start
        assert given.cost(a) - given.cost(b) == pytest.approx(formula(a) - formula(b), rel=1e-10)
    plain = pyident.callables(problem_of("plain"))
    np.testing.assert_allclose(plain.residuals([1, 2]), (RATE[SEEN] - curve([1, 2]))[::-1])


def test_least_squares_fits_an_ode_model_through_pickled_functions():
    fit = pyident.fit(monod_problem())
    given = pyident.callables(fit.problem)
    residuals, jacobian = pickle.loads(pickle.dumps((given.residuals, given.jacobian)))
    found = least_squares(residuals, given.start, jacobian, (given.lower, given.upper), ftol=1e-12)
    np.testing.assert_allclose(found.x, fit.estimates[list(given.names)], rtol=1e-4)
    assert 2 * found.cost == pytest.approx(fit.wrss, rel=1e-6)
    assert pyident.callables(fit).start.tolist() == fit.estimates.tolist()
    assert given.cost(fit.estimates[::-1]) == pytest.approx(fit.wrss, rel=1e-6)


def test_points_outside_the_bounds_or_the_domain_are_rejected():
    given = pyident.callables(problem_of("log"))
    assert given.bounds == [(-np.inf, np.inf), (1e-3, np.inf)]
    for x in ([200, 1e-4], [-200, 0.1], [np.nan, 1]):
        assert given.cost(x) == np.inf
        assert np.isnan(given.gradient(x)).all()
        assert np.isnan(given.residuals(x)).sum() == 11
        assert np.isnan(given.jacobian(x)).sum() == 22
    with pytest.raises(PyidentError, match="each of Vm and K"):
        given.cost([1, 2, 3])
