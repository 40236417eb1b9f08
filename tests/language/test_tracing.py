"""Python functions traced into model text."""

import math
import pickle
from functools import partial

import numpy as np
import pytest
from cases import MONOD_TIMES, MONOD_TRUTH, monod_problem, monod_states
from scipy import special
from scipy.integrate import solve_ivp
from scipy.optimize import curve_fit

import pyident
from pyident import Model, ModelError, Problem
from pyident.language import graph as g
from pyident.language.equations import read_equations
from pyident.language.writing import write_model

X = np.array([-2, -0.5, 0, 0.25, 1, 1.5, 3, 700])


def accumulating(x, a, b):
    y = np.zeros_like(x)
    for k in range(3):
        y += a * np.asarray(x, dtype=float) ** k
        a /= b
    return y


CURVES = [
    accumulating,
    lambda x, a, b: a * np.exp(-b * x) + np.log1p(x * x) - np.sqrt(abs(x)) / -a,
    lambda x, a, b: np.arctan(x) * np.tanh(a) ** -2 + np.log10(b) + 2.0**-x + (-a) ** 2,
    lambda x, a, b: np.where((x > 0) & ~(x >= 1.5) | (x == -2), a, b * x),
    lambda x, a, b: np.where(x, a, b) + (x <= 1) * a + np.sign(x) + np.heaviside(x - 1, 0.5),
    lambda x, a, b: np.maximum(x, a) - np.minimum(np.array([b]), x) + max(a, b, 0) + min([a, b]),
    lambda x, a, b: np.clip(x, a, np.inf) + np.clip(x, None, b) + x.clip(0, 1),
    lambda x, a, b: np.select([x < 0, x < 1], [a, x], b) + np.interp(x, [0, 1, 3], [a, 5, b]),
    lambda x, a, b: np.polyval([a, b, 1], x) + np.array([a, b]) @ np.array([x, x**2]),
    lambda x, a, b: np.sum([a * x, b * x], axis=0) + sum(x / k for k in (a, b)),
    lambda x, a, b: np.exp(-np.outer(x, [a, b])).sum(axis=1) + np.prod([a, b]) * np.ones(len(x)),
    lambda x, a, b: special.erf(x) + special.expit(a * x) + special.ndtr(x) + np.logaddexp(x, b),
    lambda x, a, b: np.hypot(x, a) + np.sin(np.deg2rad(x)) * np.pi + np.float64(2) * b + 1e-20,
    lambda x, a, b: a + b,
    partial(lambda x, a, b, n: (a + b * x) ** n, n=3),
]


@pytest.mark.parametrize("curve", CURVES)
def test_a_traced_curve_has_the_functions_values(curve):
    found = Model.from_function(curve).simulate({"x": X}, {"a": 0.7, "b": 1.3})
    assert list(found) == ["y"]
    np.testing.assert_allclose(found["y"], curve(X, 0.7, 1.3), rtol=1e-12)


def test_a_traced_curve_fits_as_curve_fit_does_and_is_an_ordinary_model():
    def logistic(x, top, rate, middle, verbose=False):
        rise = np.exp(rate * (x - middle))
        return top * rise / (1 + rise)

    x = np.linspace(0, 10, 30)
    y = logistic(x, 5, 1.2, 4) + np.random.default_rng(0).normal(0, 0.1, 30)
    model = Model.from_function(logistic, outputs="size")
    assert model.text == "__1 = exp(rate * (x - middle))\nsize = top * __1 / (1 + __1)"
    assert pickle.loads(pickle.dumps(model)) == model == Model(model.text)
    problem = Problem(model, {"x": x, "size": y, "__1": x}, {"top": 4, "rate": 1, "middle": 5})
    assert problem.outputs == model.definitions == ("size",)
    fit = pyident.fit(problem)
    estimates, covariance = curve_fit(logistic, x, y, [4, 1, 5])
    np.testing.assert_allclose(fit.estimates, estimates, rtol=1e-6)
    np.testing.assert_allclose(fit.covariance, covariance, rtol=1e-3)


def test_vectors_of_predictors_and_parameters_and_several_outputs():
    def plane(z, p):
        return p @ z, np.exp(p).sum() * z[0]

    model = Model.from_function(plane, arguments=[("u", "v"), ("a", "b")], outputs=["y", "w"])
    found = model.simulate({"u": [1, 2], "v": [3, 5]}, {"a": 2, "b": 0})
    np.testing.assert_allclose(found.T, plane(np.array([[1, 2], [3, 5]]), np.array([2, 0])))


def uptake(y, mu_max, Ks):
    return mu_max * max(y[0], 0) / (Ks + y[0]) * y[1]


def monod_ivp(t, y, mu_max, Ks, Y, Kd):
    dy = np.zeros(2)
    dy[0] = -uptake(y, mu_max, Ks) / Y
    dy[1] = uptake(y, mu_max, Ks)
    dy[1] -= Kd * y[1]
    return dy


def monod_odeint(state, _t, mu_max, Ks, Y, Kd):
    S, X = state
    growth = mu_max * S / (Ks + S) * X
    return [-growth / Y, growth - Kd * X]


def monod_matrix(time, y, p):
    rates = np.array([p[0] * y[0] / (p[1] + y[0]) * y[1], p[3] * y[1]], dtype=float)
    return np.dot([[-1 / p[2], 0], [1, -1]], rates)


@pytest.mark.parametrize(
    ("slope", "options"),
    [
        (monod_ivp, {}),
        (monod_odeint, {}),
        (monod_matrix, {"arguments": [tuple(MONOD_TRUTH)]}),
        (lambda u, s, *p: monod_odeint(u, s, *p), {"arguments": MONOD_TRUTH, "tfirst": False}),
    ],
)
def test_a_right_hand_side_in_either_order(slope, options):
    model = Model.from_ode(slope, {"S": 10, "X": "1 / 10"}, **options)
    found = model.simulate(MONOD_TIMES, MONOD_TRUTH)
    np.testing.assert_allclose(found, monod_states(**MONOD_TRUTH), rtol=1e-7, atol=1e-9)
    text = monod_problem()
    expected = pyident.fit(text).estimates
    np.testing.assert_allclose(pyident.fit(text.replace(model=model)).estimates, expected, 1e-5)


def test_a_traced_pulse_is_not_stepped_over():
    model = Model.from_ode(lambda t, y, h: np.where((t >= 50) & (t < 50.001), h, 0), {"m": 0})
    assert model.simulate([100], {"h": 2000})["m"].item() == pytest.approx(2)


def test_a_method_of_lines():
    def heat(t, u, D):
        padded = np.concatenate([[np.sin(t)], u, u[-1:]])
        return D * np.diff(padded, 2) - np.maximum(u - 0.1, 0) * u.mean()

    model = Model.from_ode(heat, {f"u{k}": 0 for k in range(8)})
    expected = solve_ivp(heat, (0, 3), np.zeros(8), args=(2,), rtol=1e-11, atol=1e-13).y[:, -1]
    np.testing.assert_allclose(model.simulate([3], {"D": 2}).iloc[0], expected, rtol=1e-7)


def test_written_text_is_read_back_to_the_same_values():
    rng = np.random.default_rng(0)
    nodes = [g.symbol("a"), g.symbol("b"), g.const(-1.5), g.const(1e-5), g.TWO]
    for _ in range(600):
        op = str(rng.choice(["add", "sub", "mul", "div", "pow", "neg", "sin"]))
        args = rng.integers(len(nodes), size=1 if op in ("neg", "sin") else 2)
        nodes.append(g.apply(op, *(nodes[k] for k in args)))
    deep = nodes[0]
    for _ in range(3000):
        deep = g.apply("cos", deep)
    wanted = {f"y{k}": node for k, node in enumerate([*nodes, deep])}
    read = read_equations(write_model(wanted)).values
    values = {"a": 0.7, "b": 1.9}
    np.testing.assert_allclose(*(g.compute(list(m.values()), values) for m in (read, wanted)), 1e-9)


def forgiving(x, a):
    try:
        return math.exp(a) * x
    except Exception:
        return x


@pytest.mark.parametrize(
    ("curve", "message"),
    [
        (lambda x, a: x if a > 0 else -x, r"line \d+ of test_tracing.py.*branches"),
        (lambda x, a: math.exp(a) * x, "plain number"),
        (lambda x, a: float(a) * x, "plain number"),
        (forgiving, "plain number"),
        (lambda x, a: sum(x for _ in range(a)), "whole number"),
        (lambda x, a: special.j0(a * x), "uses j0"),
        (lambda x, a: np.fmod(x, a), "uses fmod"),
        (lambda x, a: a * 1j * x, "not a real number"),
        (lambda x, a: (x > a) + (x > 1), "adds two conditions"),
        (lambda x, a: x[x > a], "IndexError"),
        (lambda x, a: a * (x - x.mean()), "is not the function"),
        (lambda x, a: np.cumsum(a * x), "is not the function"),
        (lambda x, a: a * x / np.max(x), "is not the function"),
        (lambda x, a: a * x * (2 if isinstance(a, float) else 1), "is not the function"),
        (lambda x, a: a * x + np.random.default_rng().normal(), "is not the function"),
        (lambda x, a: np.sqrt(-1 - (a * x) ** 2), "cannot be checked"),
    ],
)
def test_untraceable_code_points_to_the_black_box(curve, message):
    with pytest.raises(ModelError, match=f"{message}.*from_black_box"):
        Model.from_function(curve)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Model(monod_ivp), "Model.from_ode"),
        (lambda: Model.from_ode(lambda u, s, k: -k * u, {"u": 1}), "tfirst=True"),
        (lambda: Model.from_ode(lambda t, y: [1, 2], {"u": 1}), "2 slope"),
        (lambda: Model.from_ode(lambda t, y: None, {"u": 1}), "0 slope"),
        (lambda: Model.from_ode(monod_ivp, [10, 0.1]), "must name each state"),
        (lambda: Model.from_ode(monod_ivp, {"S": 1, "Y": 1}), "'Y' names two things"),
        (lambda: Model.from_ode(monod_ivp, {"S": 1, "X": "1\nz = 2"}), "initial value of 'X'"),
        (lambda: Model.from_function(lambda x, a: (x, x)), "change outputs="),
        (lambda: Model.from_function(lambda x, a: x, outputs="a b"), "cannot be a name"),
        (lambda: Model.from_function("y = x"), "needs a function"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ModelError, match=message):
        call()
