"""max_evaluations is never exceeded, and changes nothing until it is reached."""

from functools import cache

import numpy as np
import pytest
from cases import CONC, monod_problem, nist_problem, rate_problem, rate_sets
from hypothesis import given, settings, strategies as st

import pyident
from pyident import Model, Noise, Parameter, Problem

PROBLEMS = {
    "head start": rate_problem,
    "loose opening": monod_problem,
    "bound": lambda: rate_problem(parameters={"Vm": Parameter(100, upper=190), "K": 0}),
    "estimated sd": lambda: rate_problem(noise=Noise(estimate=True)),
    "valley": lambda: nist_problem("MGH10")[0],
    "singular": lambda: rate_problem().replace(
        model="rate = Vm * c * conc / (K + conc)", parameters={"Vm": 9, "K": 1, "c": 3}
    ),
}
METHODS = ["auto", "lm", "bfgs", "simplex", "plain_simplex", ("simplex", "lm"), ("lm", "bfgs")]


@cache
def unlimited(name, method):
    return pyident.fit(PROBLEMS[name](), method)


def bits(fit):
    return fit.estimates.to_numpy().tobytes(), fit.wrss, fit.status, fit.evaluations


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS, ids=str)
@pytest.mark.parametrize("name", PROBLEMS)
@settings(derandomize=True, database=None, deadline=None, max_examples=20)
@given(limit=st.integers(1, 12) | st.integers(1, 400))
def test_a_limit_is_kept_and_the_fit_describes_its_best_point(name, method, limit):
    free = unlimited(name, method)
    fit = pyident.fit(free.problem, method, max_evaluations=limit)
    # A simplex does not begin with one evaluation left, which it would need for its end.
    assert limit - 1 <= fit.evaluations or bits(fit) == bits(free)
    assert fit.evaluations <= limit
    if limit < free.evaluations:
        assert fit.status in ("out_of_evaluations", "converged")
    there, start = (pyident.evaluate(free.problem, at) for at in (fit.estimates, None))
    assert fit.wrss == pytest.approx(there.wrss, rel=1e-9)
    assert fit.loglik >= start.loglik
    assert there.converged or not fit.converged


@pytest.mark.parametrize("method", METHODS, ids=str)
@pytest.mark.parametrize("name", PROBLEMS)
def test_a_limit_that_refuses_nothing_changes_no_bit(name, method):
    free = unlimited(name, method)
    for limit in (free.evaluations, free.evaluations + 1, 10**9):
        assert bits(pyident.fit(free.problem, method, max_evaluations=limit)) == bits(free)


@pytest.mark.parametrize("method", ["auto", "simplex"])
def test_a_short_search_keeps_what_it_gained(method):
    for problem in (rate_problem(), monod_problem()):
        fit = pyident.fit(problem, method, max_evaluations=4 if method == "auto" else 30)
        assert fit.wrss < pyident.evaluate(problem).wrss / 2


@pytest.mark.parametrize("method", METHODS, ids=str)
def test_each_data_set_and_each_start_has_the_limit(method):
    problem, sets = rate_problem(), {"rate": rate_sets(20)}
    free = pyident.fit_many(problem, observations=sets, method=method)
    limit = int(free.evaluations.median())
    batch = pyident.fit_many(problem, observations=sets, method=method, max_evaluations=limit)
    assert (batch.evaluations == np.minimum(free.evaluations, limit)).all()
    within = free.evaluations <= limit
    assert batch.to_frame()[within].equals(free.to_frame()[within])
    assert pyident.fit(problem, method, starts=5, max_evaluations=3).evaluations <= (5 + 1) * 3


@pytest.mark.parametrize("limit", [1, 2, 3, 7, 20])
def test_a_black_box_is_called_no_more_than_its_evaluations_need(limit):
    calls = []

    def saturation(conc, Vm, K):
        calls.append((Vm, K))
        return Vm * conc / (K + conc)

    model = Model.from_black_box(saturation, outputs="rate")
    problem = Problem(model, {"conc": CONC, "rate": rate_sets(1)[0]}, {"Vm": 100, "K": 0.3})
    assert not calls
    sizing, jacobian = 1 + 2, 1 + 2 * 2
    fit = pyident.fit(problem, "lm", max_evaluations=limit)
    assert len(calls) == sizing + fit.evaluations * jacobian
    calls.clear()
    # The simplex takes a Jacobian at its start and its end, and values in between.
    pyident.fit(problem, "simplex", max_evaluations=limit)
    assert len(calls) <= limit + 2 * (jacobian - 1)
