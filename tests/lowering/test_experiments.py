"""Several runs, inputs, doses, switches and steady states, against closed forms."""

import numpy as np
import pandas as pd
import pytest
from cases import INTEGRATORS
from scipy.optimize import least_squares

import pyident
from pyident import Dose, Input, Model, ModelError, Parameter, Problem, Solver

T = np.linspace(0, 10, 24)


@pytest.fixture(params=INTEGRATORS)
def solver(request):
    return Solver(request.param, rtol=1e-10)


def assert_closed_form(text, values, closed_form, times=T, **options):
    """Output x and its sensitivities. The closed form takes complex values, for exact slopes."""
    model = Model(text)
    expected = closed_form(times, **values)
    found = model.simulate(times, values, **options)["x"]
    np.testing.assert_allclose(found, expected, atol=1e-7 * np.abs(expected).max())
    slopes = model.sensitivities(times, values, **options)["x"]
    for name, value in values.items():
        exact = closed_form(times, **values | {name: value + 1e-30j}).imag * 1e30
        np.testing.assert_allclose(
            slopes[name], exact, atol=1e-6 * np.abs(exact).max(), err_msg=name
        )


def after(t, start):
    return np.where(t >= np.real(start), t - start, 0)


def test_doses_and_overlapping_infusions(solver):
    def closed_form(t, k):
        def infused(rate, start):
            return rate / k * (1 - np.exp(-k * after(t, start)))

        boluses = 3 * np.exp(-k * t) + 2 * (t >= 5) * np.exp(-k * (t - 5))
        return boluses + infused(2, 1) - infused(2, 3) + infused(0.25, 2) - infused(0.25, 6)

    doses = [
        Dose("x", 3),
        Dose("x", 2, time=5),
        Dose("x", 4, time=1, duration=2),
        Dose("x", 1, time=2, duration=4),
    ]
    times = np.append(T, 5)
    assert_closed_form(
        "dx/dt = -k * x\nx(0) = 0", {"k": 0.4}, closed_form, times, doses=doses, solver=solver
    )


@pytest.mark.parametrize("interpolation", ["hold", "linear"])
def test_a_measured_input(solver, interpolation):
    knots, levels = np.array([-1, 2, 3.5, 7, 11]), np.array([1, 4, 0, 2, 3.0])

    def closed_form(t, k, g):
        if interpolation == "hold":
            steps = zip([0, *knots[1:]], np.diff(levels, prepend=0), strict=True)
            return g * sum(size / k * (1 - np.exp(-k * after(t, at))) for at, size in steps)
        bends = zip(
            [0, *knots[1:-1]], np.diff(np.diff(levels) / np.diff(knots), prepend=0), strict=True
        )
        ramps = sum(
            b * (after(t, at) / k - (1 - np.exp(-k * after(t, at))) / k**2) for at, b in bends
        )
        return g * (2 / k * (1 - np.exp(-k * t)) + ramps)

    inputs = {"u": Input((knots, levels), interpolation=interpolation)}
    text = "dx/dt = g * u - k * x\nx(0) = 0\nseen = u"
    assert_closed_form(text, {"k": 0.6, "g": 2}, closed_form, inputs=inputs, solver=solver)
    seen = Model(text).simulate([2, 2.75], {"k": 1, "g": 1}, inputs=inputs)["seen"]
    assert seen.tolist() == [4, 4 if interpolation == "hold" else 2]


@pytest.mark.parametrize("lag", [2.6, 0])
@pytest.mark.parametrize(
    "slope",
    [
        "where(t < lag, 0, r * x)",
        "where(t >= lag, r, 0) * x",
        "r * x * where(2 * t > 2 * lag, 1, 0) * where(t < lag, 0, 1)",
    ],
)
def test_an_estimated_lag_has_its_jump(solver, slope, lag):
    def closed_form(t, r, lag):
        return np.exp(r * after(t, lag))

    assert_closed_form(
        f"dx/dt = {slope}\nx(0) = 1", {"r": 0.3, "lag": lag}, closed_form, T[1:], solver=solver
    )


def test_a_switch_triggered_by_a_state(solver):
    def closed_form(t, r, level, k):
        crossing = np.log(level) / r
        return np.where(t < crossing.real, np.exp(r * t), level + k * (t - crossing))

    text = "dx/dt = where(x < level, r * x, k)\nx(0) = 1"
    assert_closed_form(text, {"r": 0.4, "level": 5, "k": 0.7}, closed_form, solver=solver)


def test_a_store_that_is_used_up(solver):
    def closed_form(t, v, s0):
        return np.where(t < np.real(s0 / v), v * t, s0)

    text = "use = where(s > 0, v, 0)\nds/dt = -use\ndx/dt = use\ns(0) = s0\nx(0) = 0"
    assert_closed_form(text, {"v": 0.9, "s0": 4}, closed_form, solver=solver)


def test_min_and_max(solver):
    def closed_form(t, r, cap):
        crossing = np.log(cap / r) / r
        return np.where(t < crossing.real, np.exp(r * t), cap / r + cap * (t - crossing))

    for slope in ("min(r * x, cap)", "-max(-cap, -r * x, -100)"):
        assert_closed_form(
            f"dx/dt = {slope}\nx(0) = 1", {"r": 0.5, "cap": 3}, closed_form, solver=solver
        )


@pytest.mark.parametrize(
    "condition",
    ["c - w < t < c + w", "abs(t - c) < w", "(t - c)^2 < w^2", "not (t < c - w or t > c + w)"],
)
def test_a_narrow_pulse_is_not_missed(solver, condition):
    model, values = (
        Model(f"dx/dt = where({condition}, h, 0)\nx(0) = 0"),
        {"c": 61.37, "w": 0.005, "h": 3},
    )
    assert model.simulate([100], values, solver=solver)["x"][100] == pytest.approx(0.03, rel=1e-6)
    assert model.sensitivities([100], values, solver=solver)["x", "w"][100] == pytest.approx(
        6, rel=1e-5
    )


def test_a_narrow_pulse_in_an_input_or_an_infusion_is_not_missed(solver):
    model = Model("dx/dt = u\nx(0) = 0")
    inputs = {"u": ([0, 61, 61.005, 61.01, 100], [0, 0, 8, 0, 0])}
    doses = [Dose("x", 1, time=20, duration=0.01)]
    assert model.simulate([100], inputs=inputs, doses=doses, solver=solver)["x"][
        100
    ] == pytest.approx(1.04)


def test_every_day_of_a_periodic_switch_is_seen(solver):
    model = Model("dx/dt = where(sin(2 * pi * t / 24) > 0.99, 1, 0)\nx(0) = 0")
    daily = 24 * (np.pi - 2 * np.arcsin(0.99)) / (2 * np.pi)
    assert model.simulate([2400], solver=solver)["x"][2400] == pytest.approx(100 * daily, rel=1e-7)


def test_a_start_from_steady_state(solver):
    def closed_form(t, k, supply):
        return 3 * supply / k + (1 - 2 * supply / k) * np.exp(-k * t)

    text = """
        dx/dt = supply * where(t < 0, 1, 3) - k * x
        dtotal/dt = x
        x(0) = steady(0) + 1
        total(0) = 0
    """
    assert_closed_form(text, {"k": 0.01, "supply": 2}, closed_form, solver=solver)


def test_a_steady_state_with_a_conserved_total(solver):
    def closed_form(t, on, off, total):
        return total * on / (on + off) + 0 * t

    text = "dx/dt = on * a - off * x\nda/dt = off * x - on * a\n"
    text += "a(0) = steady(total)\nx(0) = steady(0)"
    assert_closed_form(text, {"on": 2, "off": 0.5, "total": 3}, closed_form, solver=solver)


def test_a_sample_at_infinity_is_the_final_steady_state(solver):
    found = Model("dx/dt = s - k * x\nx(0) = 0").sensitivities(
        [np.inf], {"s": 3, "k": 2}, solver=solver
    )
    assert found["x"].iloc[0].tolist() == pytest.approx([0.5, -0.75])


@pytest.mark.parametrize("method", ["auto", *INTEGRATORS])
@pytest.mark.parametrize("slopes", ["dx/dt = k\ndy/dt = 0", "dx/dt = k * y\ndy/dt = -x"])
def test_no_steady_state_is_a_clear_status(method, slopes):
    model = f"{slopes}\nx(0) = steady(1)\ny(0) = steady(0)"
    problem = Problem(
        model, {"t": [1, 2], "x": [1, 2]}, {"k": 1}, solver=Solver(method, max_steps=5000)
    )
    with pytest.raises(ModelError, match="There is no steady state"):
        pyident.fit(problem)
    assert pyident.fit_many(problem, observations={"x": [[1, 2]]}).status[0] == "no_steady_state"


@pytest.fixture(scope="module")
def runs():
    """Eleven runs, more than one set of lanes, with the rows shuffled."""
    random = np.random.default_rng(0)
    data = pd.DataFrame({"run": np.repeat(list("abcdefghijk"), 6), "t": random.uniform(0, 5, 66)})
    data["heat"] = np.repeat(np.linspace(0, 1, 11), 6)
    data["x"] = (2 + data["heat"]) * np.exp(-0.4 * (1 + data["heat"]) * data["t"])
    data["x"] += random.normal(0, 0.03, 66)
    return data.sample(frac=1, random_state=0)


def test_shared_and_own_parameters_with_conditions(solver, runs):
    parameters = {"k": 1, "q": 0.5, "x0": Parameter(1, per_experiment=True)}
    model = "dx/dt = -k * (1 + q * heat) * x\nx(0) = x0"
    fit = pyident.fit(Problem(model, runs, parameters, experiment="run", solver=solver))
    which, labels = pd.factorize(runs["run"])

    def residuals(p):
        return p[2:][which] * np.exp(-p[0] * (1 + p[1] * runs["heat"]) * runs["t"]) - runs["x"]

    expected = least_squares(residuals, np.ones(13), "3-point", ftol=1e-14)
    covariance = np.linalg.inv(expected.jac.T @ expected.jac) * 2 * expected.cost / 53
    assert list(fit.estimates.index) == ["k", "q", *(f"x0[{label}]" for label in labels)]
    np.testing.assert_allclose(fit.estimates, expected.x, rtol=1e-5)
    np.testing.assert_allclose(fit.stderr, np.sqrt(np.diag(covariance)), rtol=1e-4)
    assert pyident.reliability(fit).verdict == "reliable"

    starts = pyident.predict(fit, [0]).set_index("run")["value"]
    assert starts["c"] == fit.estimates["x0[c]"]
    hotter = pyident.predict(fit, {"run": "c", "t": 1, "heat": [0, 5]})["value"]
    k, q = fit.estimates[["k", "q"]]
    np.testing.assert_allclose(
        hotter, starts["c"] * np.exp(-k * (1 + q * np.array([0, 5]))), rtol=1e-7
    )


def test_inputs_and_doses_of_each_experiment(solver):
    data = {"run": list("aabb"), "t": [1, 2, 1, 2], "size": [1, np.nan, 5, 5], "x": [3, 5, 11, 27]}
    feed = {"run": list("aabb"), "t": [0, 2, 0, 2], "u": [1, 1, 3, 3]}
    doses = [Dose("x", "size"), Dose("x", 10, time=1.5, experiment="b")]
    options = {"experiment": "run", "inputs": {"u": feed}, "doses": doses, "solver": solver}
    fit = pyident.fit(Problem("dx/dt = g * u\nx(0) = 0", data, {"g": 1}, **options))
    assert fit.estimates["g"] == pytest.approx(2)
    assert fit.wrss < 1e-12
    assert pyident.predict(fit, [1.75])["value"].tolist() == pytest.approx([4.5, 25.5])


@pytest.mark.parametrize("runs", [(0.5, 2.0), ("control", "2.0")])
def test_a_label_that_is_a_whole_number_keeps_its_doses_and_its_span(runs):
    t, size = np.array([1, 2, 3, 1, 2]), np.array([1, 1, 1, 4, 4])
    data = {"run": np.repeat(runs, [3, 2]), "t": t, "x": size + 2 * t + [0.1, -0.1, 0, 0, 0.1]}
    doses = [Dose("x", amount, experiment=run) for amount, run in zip((1, 4), runs, strict=True)]
    model = "dx/dt = g\nx(0) = 0"
    fit = pyident.fit(Problem(model, data, {"g": 1}, experiment="run", doses=doses))
    expected = 4 + 2 * fit.confint().loc["g"].to_numpy()
    for at in ([2], {"run": 2, "t": 2}):
        band = pyident.predict(fit, at, method="profile")[["lower", "upper"]]
        np.testing.assert_allclose(band.iloc[-1], expected, rtol=1e-5)
    for text, at in (("peak(x[2.0])", None), ("peak(x)", {"run": 2})):
        assert pyident.derive(fit, text, at=at).value == pytest.approx(expected.mean())


def test_an_input_from_the_data_and_doses_from_a_table():
    data = {"time": [0, 1, 2], "u": [0, np.nan, 4], "x": [0, 4, 14]}
    doses = pd.DataFrame(
        {"time": [0.5, 1], "state": "x", "amount": [1, 1], "duration": [np.nan, 0.5]}
    )
    fit = pyident.fit(
        Problem("dx/dt = g * u\nx(0) = 0", data, {"g": 1}, inputs={"u": Input()}, doses=doses)
    )
    assert fit.estimates["g"] == pytest.approx(3)
    assert pyident.predict(fit, [0.25])["value"][0] == pytest.approx(3 / 16)


def test_a_lag_is_estimated(solver):
    x = np.exp(0.3 * after(T, 2.8)) + np.random.default_rng(0).normal(0, 0.05, len(T))
    model = "dx/dt = where(t < lag, 0, r * x)\nx(0) = 1"
    fit = pyident.fit(Problem(model, {"t": T, "x": x}, {"r": 0.2, "lag": 1}, solver=solver))
    formula = pyident.fit(fit.problem.replace(model="x = exp(r * max(t - lag, 0))"))
    np.testing.assert_allclose(
        fit.to_frame().iloc[:, :2], formula.to_frame().iloc[:, :2], rtol=1e-5
    )
    assert pyident.reliability(fit).verdict == "reliable"


def test_a_table_of_inputs_may_have_labels_with_fractions_where_the_data_have_none():
    data = {"run": [2, 2, 3, 3], "t": [1, 2, 1, 2], "y": [4, 8, 6, 12]}
    runs = np.repeat([0.5, 2, 3], 2)
    feed = pyident.Input({"run": runs, "t": [0, 2] * 3, "u": runs})
    problem = Problem(
        "dy/dt = k * u\ny(0) = 0", data, {"k": 1}, experiment="run", inputs={"u": feed}
    )
    assert pyident.fit(problem).estimates["k"] == pytest.approx(2)
    assert pyident.fit_many(problem)[3].estimates["k"] == pytest.approx(2)


@pytest.mark.parametrize("runs", [("v1", "v1.0"), ("1", "1.0")])
def test_labels_that_differ_by_a_decimal_zero_keep_their_own_inputs(runs):
    runs = np.repeat(runs, 2)
    data = {"run": runs, "t": [1, 2, 1, 2], "y": [4, 8, 6, 12]}
    feed = pyident.Input({"run": runs, "t": [0, 2, 0, 3], "u": [2, 2, 3, 3]})
    problem = Problem(
        "dy/dt = k * u\ny(0) = 0", data, {"k": 1}, experiment="run", inputs={"u": feed}
    )
    batch = pyident.fit_many(problem)
    assert [batch[label].wrss for label in batch] == pytest.approx([0, 0], abs=1e-12)


def test_a_dose_for_an_unknown_version_goes_to_no_other():
    data, doses = {"run": ["v1"] * 2, "t": [1, 2], "y": [1, 1]}, [Dose("y", 1, experiment="v1.0")]
    with pytest.raises(pyident.PyidentError, match=r"v1\.0"):
        Problem("dy/dt = -k * y\ny(0) = 0", data, {"k": 1}, experiment="run", doses=doses)
