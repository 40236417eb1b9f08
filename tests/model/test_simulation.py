"""Trajectories and sensitivities against closed forms and SciPy's integrators."""

import numpy as np
import pytest
from cases import INTEGRATORS, MONOD, MONOD_TIMES, MONOD_TRUTH, monod_states
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import pyident
from pyident import Model, ModelError, Problem, Solver

pytestmark = pytest.mark.filterwarnings("error")
both = pytest.mark.parametrize(
    "solver", [Solver(m, rtol=1e-10) for m in INTEGRATORS], ids=INTEGRATORS
)

ROBERTSON = """
    da/dt = k3 * b * c - k1 * a
    db/dt = k1 * a - k2 * b^2 - k3 * b * c
    dc/dt = k2 * b^2
    a(0) = 1
    b(0) = 0
    c(0) = 0
"""
RATES = {"k1": 0.04, "k2": 3e7, "k3": 1e4}


def robertson_states(times, k1, k2, k3):
    def slope(t, y):
        return (
            k3 * y[1] * y[2] - k1 * y[0],
            k1 * y[0] - k2 * y[1] ** 2 - k3 * y[1] * y[2],
            k2 * y[1] ** 2,
        )

    return solve_ivp(slope, (0, times[-1]), [1, 0, 0], "LSODA", times, rtol=1e-12, atol=1e-20).y.T


@both
def test_sensitivities_to_a_parameter_and_an_initial_state(solver):
    t = np.linspace(0, 8, 30)
    model = Model("dx/dt = -k * x\nx(0) = 3\ny = c * x")
    found = model.sensitivities(t, {"k": 0.7, "c": 2}, parameters=["k", "c", "x(0)"], solver=solver)
    decay = np.exp(-0.7 * t)
    expected = [-3 * t * decay, 0 * t, decay, -6 * t * decay, 3 * decay, 2 * decay]
    assert list(found.columns) == [(y, p) for y in "xy" for p in ("k", "c", "x(0)")]
    np.testing.assert_allclose(found, np.transpose(expected), rtol=1e-6, atol=1e-9)


@both
def test_monod_agrees_with_an_independent_integrator(solver):
    model = Model(MONOD)
    states = model.simulate(MONOD_TIMES, MONOD_TRUTH, solver=solver)
    np.testing.assert_allclose(
        states[["S", "X"]], monod_states(**MONOD_TRUTH), rtol=1e-6, atol=1e-8
    )
    found = model.sensitivities(MONOD_TIMES, MONOD_TRUTH, solver=solver)
    for name, value in MONOD_TRUTH.items():
        exact = monod_states(**MONOD_TRUTH | {name: value + 1e-30j}).imag * 1e30
        own = found.xs(name, axis=1, level="parameter")[["S", "X"]]
        np.testing.assert_allclose(own, exact, atol=1e-7 * np.abs(exact).max())


@both
def test_a_model_too_large_for_lanes(solver):
    n, t = 14, np.linspace(0, 10, 11)
    rates = {f"k{i}": 0.5 + 0.2 * i for i in range(n)}
    lines = ["dx0/dt = -k0 * x0", "x0(0) = 1"]
    lines += [f"dx{i}/dt = k{i - 1} * x{i - 1} - k{i} * x{i}\nx{i}(0) = 0" for i in range(1, n)]

    def last_state(k):
        return np.array([expm((np.diag(k[:-1], -1) - np.diag(k)) * each)[-1, 0] for each in t])

    k = np.array(list(rates.values()))
    exact = np.transpose([last_state(k + 1e-30j * e).imag * 1e30 for e in np.eye(n)])
    found = Model("\n".join(lines)).sensitivities(t, rates, solver=solver)[f"x{n - 1}"]
    np.testing.assert_allclose(found, exact, atol=1e-8)


def test_a_stiff_system_needs_no_hint():
    times = np.logspace(-3, 5, 40)
    exact = robertson_states(times, **RATES)
    np.testing.assert_allclose(
        Model(ROBERTSON).simulate(times, RATES), exact, rtol=1e-6, atol=1e-12
    )
    found = Model(ROBERTSON).sensitivities(times, RATES)
    for name, k in RATES.items():
        up, down = (robertson_states(times, **RATES | {name: k * f}) for f in (1.0001, 0.9999))
        expected = (up - down) / (2e-4 * k)
        error = found.xs(name, axis=1, level="parameter") - expected
        assert (error.abs().max() < 1e-5 * np.abs(expected).max(axis=0)).all()

    data = {"t": times, "a": exact[:, 0], "b": exact[:, 1]}
    start = {name: pyident.Parameter(2 * k, scale="log") for name, k in RATES.items()}
    fit = pyident.fit(Problem(ROBERTSON, data, start, noise=pyident.Noise(log=True)))
    assert fit.converged
    assert fit.estimates.to_dict() == pytest.approx(RATES, rel=1e-5)


@pytest.mark.parametrize("method", INTEGRATORS)
@pytest.mark.parametrize(("amount", "time"), [(1e-15, 1), (1e15, 1), (1, 1e-9), (1, 1e9)])
def test_accuracy_does_not_depend_on_units(method, amount, time):
    t = np.linspace(0, 6, 13)
    model = Model("da/dt = -k * a\ndb/dt = k * a - 2 * k * b\na(0) = a0\nb(0) = 0")
    found = model.simulate(t * time, {"k": 1 / time, "a0": amount}, solver=Solver(method))
    np.testing.assert_allclose(found["b"] / amount, np.exp(-t) - np.exp(-2 * t), rtol=2e-5)


@both
def test_times_may_repeat_be_unsorted_and_be_initial(solver):
    t = np.array([3, 0, 1, 3, 0, 2.0])
    found = Model("dx/dt = -x\nx(0) = 2").simulate(t + 10, t0=10, solver=solver)
    assert list(found.index) == list(t + 10)
    np.testing.assert_allclose(found["x"], 2 * np.exp(-t), rtol=1e-7)
    assert Model("dx/dt = -x\nx(0) = 2").simulate([0, 0], solver=solver)["x"].tolist() == [2, 2]


def test_states_keep_their_names_and_order():
    model = Model("z(0) = 3\nsum = z + a\ndz/dt = 0\nda/dt = 0\na(0) = z + 1")
    assert model.simulate([0, 1]).iloc[1].to_dict() == {"z": 3, "a": 4, "sum": 7}
    assert list(model.simulate([0]).columns) == ["z", "a", "sum"]


def test_algebraic_models_take_a_predictor_or_a_table():
    model = Model("y = a * x^2 + z")
    assert model.simulate([-1, 2], {"a": 3, "z": 1})["y"].to_dict() == {-1: 4, 2: 13}
    assert model.simulate({"x": [1, 2], "z": [0, 5]}, {"a": 1})["y"].tolist() == [1, 9]
    with pytest.raises(ModelError, match=r"line 1: 'a' has no value"):
        model.simulate([1], {"x": 1})


def test_a_tank_that_runs_dry_stays_dry():
    t = np.linspace(0, 4, 9)
    found = Model("dh/dt = -sqrt(h)\nh(0) = 1").simulate(t)
    np.testing.assert_allclose(found["h"], np.maximum(1 - t / 2, 0) ** 2, atol=1e-7)


@pytest.mark.parametrize("method", ["auto", *INTEGRATORS])
@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("dx/dt = x^2\nx(0) = 1", r"at t = (1|0\.9999\d*)\. Model line 1"),
        (
            "dx/dt = 1\nx(0) = log(-1)",
            r"at t = 0\. Model line 2 \(x\(0\) = log\(-1\)\) is not finite",
        ),
        (
            "r = 1 / x\ndx/dt = r\nx(0) = 0",
            r"at t = 0\. Model line 1 \(r = 1 / x\) is not finite, with x = 0",
        ),
        (
            "dx/dt = -1\ndy/dt = sqrt(x)\nx(0) = 1\ny(0) = 0",
            r"at t = (1|0\.9999\d*)\. Model line [12]",
        ),
        ("dx/dt = where(x > 0, -1, 1)\nx(0) = 1", "flips back and forth"),
    ],
)
def test_a_failing_integration_ends_and_says_where(method, text, message):
    with pytest.raises(ModelError, match=message):
        Model(text).simulate([0, 5], solver=Solver(method))


@pytest.mark.parametrize("method", INTEGRATORS)
def test_every_integration_has_a_step_budget(method):
    model = Model("dx/dt = y\ndy/dt = -x\nx(0) = 1\ny(0) = 0")
    with pytest.raises(ModelError, match="ran out of steps"):
        model.simulate([1e6], solver=Solver(method, max_steps=500))
