"""The simplex and the Hessian on plain Python functions."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import Bounds, minimize, rosen, rosen_hess

import pyident
from pyident import PyidentError


@pytest.mark.parametrize("line_search", [True, False])
@pytest.mark.parametrize("size", [2, 5, 10])
def test_simplex_finds_rosenbrocks_minimum(size, line_search):
    found = pyident.simplex(rosen, np.full(size, 0.3), line_search=line_search)
    assert found.success
    np.testing.assert_allclose(found.x, 1, atol=1e-6)


def test_line_search_reaches_a_distant_minimum_sooner():
    def evaluations(line_search):
        def near(x):
            if np.abs(x - 1e4).max() < 5e3:
                raise StopIteration

        f = lambda x: np.sum((x - 1e4) ** 2)  # noqa: E731
        return pyident.simplex(f, [1, 1], line_search=line_search, callback=near).nfev

    assert evaluations(True) < evaluations(False)


@pytest.mark.parametrize("bounds", [[(None, 0.5), (-2, None)], Bounds([-3, -2], [0.5, 9])])
@pytest.mark.parametrize("start", [[-1.2, 1], [0.5, -2]])
def test_simplex_is_a_scipy_method_with_bounds_args_and_callback(bounds, start):
    path = []

    def f(x, shift):
        assert x[0] <= 0.5 and x[1] >= -2
        return rosen(x) + shift

    found = minimize(f, start, (3,), pyident.simplex, bounds=bounds, callback=path.append)
    np.testing.assert_allclose(found.x, [0.5, 0.25], atol=1e-7)
    assert found.fun == pytest.approx(3.25)
    assert len(path) == found.nit
    assert (np.diff([rosen(x) for x in path]) < 0).all()


def test_tolerances_and_limits_reach_the_simplex_through_scipy():
    def run(**options):
        return minimize(rosen, [-1.2, 1], method=pyident.simplex, **options)

    assert run(tol=1e-3).nfev < run().nfev
    assert run(tol=1e-2, options={"xatol": 1e-9}).x == pytest.approx([1, 1], abs=1e-8)
    assert run(tol=1e-2, options={"fatol": 1e-14}).fun < 1e-13
    short = run(options={"maxfev": 30})
    assert (short.success, short.status, short.nfev) == (False, 1, 30)
    assert short.fun == rosen(short.x)
    assert run(options={"maxiter": 7}).nit == 7

    def stop(intermediate_result):
        if intermediate_result.fun < 1:
            raise StopIteration

    stopped = run(callback=stop)
    assert stopped.status == 99
    assert 1e-3 < stopped.fun < 1


@pytest.mark.parametrize("start", [0, 1e-12, 1])
@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_simplex_needs_no_particular_start_or_units(start, unit):
    found = pyident.simplex(lambda x: rosen([x[0] / unit, x[1]]), [start * unit, start / 2])
    assert found.success
    np.testing.assert_allclose(found.x, [unit, 1], rtol=1e-5)


def test_simplex_passes_the_point_where_mckinnons_function_stalls_it():
    found = pyident.simplex(
        lambda p: (360 if p[0] < 0 else 6) * p[0] ** 2 + p[1] + p[1] ** 2, [1, 1]
    )
    np.testing.assert_allclose(found.x, [0, -0.5], atol=1e-6)


def test_simplex_rejects_nan_holds_pinned_variables_and_notices_no_minimum():
    found = pyident.simplex(lambda x: x[0] - math.log(x[0]) if x[0] > 0 else math.nan, [50])
    assert found.x == pytest.approx([1], abs=1e-6)
    pinned = pyident.simplex(rosen, [2, 0], bounds=[(2, 2), (None, None)])
    assert pinned.x == pytest.approx([2, 4])
    assert not pyident.simplex(lambda x: x[0] + x[1] ** 2, [1, 1]).success


@pytest.mark.parametrize("call", [pyident.simplex, pyident.hessian])
def test_an_exception_in_the_function_arrives_as_itself(call):
    error, calls = KeyError("mine"), []

    def f(x):
        calls.append(x)
        if len(calls) == 30:
            raise error
        return rosen(x)

    with pytest.raises(KeyError) as caught:
        call(f, [-1.2, 1])
    assert caught.value is error


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pyident.simplex(rosen, [1, math.nan]), "finite numbers"),
        (lambda: pyident.simplex(rosen, [1, 1], bounds=[(0, 1)]), "each of the 2"),
        (lambda: pyident.simplex(rosen, [1, 3], bounds=[(0, 1)] * 2), r"x0\[1\] = 3"),
        (lambda: pyident.simplex(lambda x: x, [1, 1]), "one real number"),
        (lambda: pyident.simplex(lambda x: math.nan, [1]), "not finite at x0"),
        (lambda: pyident.simplex(rosen, [1, 1], maxfun=3), "no option maxfun"),
        (lambda: pyident.simplex(rosen, [1, 1], constraints=[{}]), "no constraints"),
        (lambda: pyident.hessian(rosen, [1, 1], step=0), "above zero"),
        (lambda: pyident.hessian(rosen, [1, 1], step=2, bounds=[(0, 2)] * 2), "past a bound"),
        (lambda: pyident.hessian("rosen", [1, 1]), "needs a function"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(PyidentError, match=message):
        call()


def wave(x):
    return math.exp(x[0]) * math.sin(x[1])


def wave_hessian(x):
    sine, cosine = math.sin(x[1]), math.cos(x[1])
    return math.exp(x[0]) * np.array([[sine, cosine], [cosine, -sine]])


def test_the_hessians_error_falls_64_fold_when_the_step_is_halved():
    x = [0.3, 0.7]
    exact = np.array([[1, 2], [2, 4]]) * math.exp(1.7)
    found = [pyident.hessian(lambda x: math.exp(x[0] + 2 * x[1]), x, step=h) for h in (0.6, 0.3)]
    coarse, fine = (np.abs(each.matrix - exact) for each in found)
    np.testing.assert_allclose(coarse / fine, 64, rtol=0.05)
    np.testing.assert_allclose(found[0].error, coarse, rtol=0.05)
    assert found[1].step.tolist() == [0.3, 0.3]


@pytest.mark.parametrize("x", [[0.3, 0.7], [1e-12, 1e-12], [30, 1e6], [-200, 3]])
@pytest.mark.parametrize("unit", [1, 1e-7, 1e7])
def test_the_hessian_finds_its_own_steps(x, unit):
    units = np.array([unit, 1])
    found = pyident.hessian(lambda z: wave(z / units), x * units)
    exact, area = wave_hessian(x), np.outer(units, units)
    np.testing.assert_allclose(found.matrix * area, exact, atol=1e-8 * math.exp(x[0]))


@pytest.mark.parametrize("constant", [0, 1])
def test_the_hessian_at_the_origin_with_nothing_on_its_diagonal(constant):
    found = pyident.hessian(lambda x: constant + wave(x), [0, 0])
    np.testing.assert_allclose(found, [[0, 1], [1, 0]], atol=1e-9)


def test_the_hessian_keeps_the_sign_of_a_variable_that_matters():
    found = pyident.hessian(lambda x: 1e3 + math.log(x[0]) + x[1] ** 2, [2, 1])
    np.testing.assert_allclose(found, [[-0.25, 0], [0, 2]], atol=1e-8)


def test_the_hessian_widens_its_steps_above_a_large_constant():
    found = pyident.hessian(lambda x: 1e9 + rosen(x), [0.5, 1e-3, 2])
    exact = rosen_hess(np.array([0.5, 1e-3, 2]))
    # At a step of an eighth of x[1], rounding alone would be in the hundreds.
    np.testing.assert_allclose(found, exact, atol=1e-3)
    assert (np.abs(found.matrix - exact) <= found.error).all()


def test_the_error_estimate_owns_up_to_noise_and_kinks():
    rng = np.random.default_rng(1)
    noisy = pyident.hessian(lambda x: wave(x) + 1e-7 * rng.normal(), [0.3, 0.7])
    wrong = np.abs(noisy.matrix - wave_hessian([0.3, 0.7])).max()
    assert wrong < 1e-3
    assert wrong < 3 * noisy.error.max()
    kink = pyident.hessian(lambda x: 1 + abs(x[0] - 1), [1])
    assert kink.error[0, 0] > kink.matrix[0, 0] / 2


def test_the_hessian_keeps_within_bounds_and_within_the_domain():
    def f(x):
        assert 0.299 <= x[0] <= 1 and x[2] >= 0
        return wave(x) + x[2]

    x = pd.Series({"a": 0.3, "b": 0.7, "c": 0.0})
    found = pickle.loads(pickle.dumps(pyident.hessian(f, x, bounds=[(0.299, 1), (0, 1), (0, 1)])))
    np.testing.assert_allclose(found.matrix[:2, :2], wave_hessian([0.3, 0.7]), rtol=1e-6)
    assert found.to_frame()["c"].isna().all()
    assert "no room for a step: c" in str(found)
    edge = pyident.hessian(lambda x: math.log(x[0] - 1) if x[0] > 1 else math.nan, [1.0001])
    assert edge.matrix[0, 0] == pytest.approx(-1e8, rel=1e-8)


@pytest.mark.parametrize("units", [(1, 1), (1e15, 1e-15), (1e-15, 1e15), (1e-15, 1e-15)])
@pytest.mark.parametrize("start", [(0, 0), (0, 0.3), (8, 0), (1e-12, 0.3)])
@pytest.mark.parametrize("height", [1e-30, 1, 1e30])
def test_the_simplex_finds_the_size_of_a_variable_at_zero(units, start, height):
    t = np.linspace(0, 10, 11)

    def misfit(x):
        a, k = x / units
        return height * sum(
            (a * math.exp(-k * s) - 10 * math.exp(-0.4 * s)) ** 2 for s in t.tolist()
        )

    with np.errstate(all="ignore"):
        found = pyident.simplex(misfit, np.multiply(start, units))
    assert found.success
    np.testing.assert_allclose(found.x / units, [10, 0.4], rtol=1e-6)


@pytest.mark.parametrize("units", [(1, 1), (1e15, 1e-15), (1e-15, 1e15), (1e15, 1e15)])
@pytest.mark.parametrize("at", [0, 1e-12])
@pytest.mark.parametrize(
    ("function", "exact"),
    [
        (lambda u, v: math.exp(u + 2 * v), [[1, 2], [2, 4]]),
        (lambda u, v: 5 - math.exp(-u * u - u * v - 2 * v * v), [[2, 1], [1, 4]]),
        (lambda u, v: 1 + u + u * v + math.cos(v), [[0, 1], [1, -1]]),
    ],
)
def test_the_hessian_finds_the_size_of_a_variable_at_zero(units, at, function, exact):
    found = pyident.hessian(lambda x: function(*(x / units).tolist()), np.multiply(at, units))
    np.testing.assert_allclose(found.matrix * np.outer(units, units), exact, atol=1e-7)


@pytest.mark.parametrize("n", [2, 5])
def test_the_quadratic_model_saves_evaluations_in_a_skewed_bowl(n):
    rng = np.random.default_rng(n)
    skew, lowest = rng.standard_normal((n, n)) * np.geomspace(1, 30, n), rng.uniform(1, 2, n)

    def bowl(x):
        return np.sum(np.cosh((x - lowest) @ skew / 30))

    quick, plain = (pyident.simplex(bowl, np.full(n, 3.0), line_search=on) for on in (True, False))
    np.testing.assert_allclose(quick.x, lowest, rtol=1e-4)
    assert quick.nfev < 0.8 * plain.nfev
