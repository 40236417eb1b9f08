"""Systems that defeat plain error control, against closed forms."""

import numpy as np
import pytest
from cases import INTEGRATORS
from scipy.integrate import quad
from scipy.optimize import least_squares
from scipy.special import exprel, gammainc, ndtr

import pyident
from pyident import Dose, Model, ModelError, Noise, Problem, Solver
from pyident.problem import objective_of

pytestmark = pytest.mark.filterwarnings("error")
UNITS = pytest.mark.parametrize("unit", [1e-15, 1, 1e15])


@pytest.fixture(params=INTEGRATORS)
def solver(request):
    return Solver(request.param)


def assert_matches(text, times, values, closed_form, solver, *, rtol=1e-4, share=0.0):
    """Checks x and its sensitivities, row by row, down to a share of the largest value."""
    model, t = Model(text), np.array(times, dtype=float)
    exact = closed_form(t, **values)
    least = share * np.abs(exact).max()
    found = model.simulate(t, values, solver=solver)["x"]
    np.testing.assert_allclose(found, exact, rtol=rtol, atol=least)
    sensitivities = model.sensitivities(t, values, solver=solver)["x"]
    for name, value in values.items():
        up, down = (closed_form(t, **values | {name: value * f}) for f in (1 + 1e-7, 1 - 1e-7))
        expected = (up - down) / 2e-7
        error = np.abs(sensitivities[name] * value - expected)
        size = np.abs(expected) + np.abs(exact)
        assert (error <= rtol * size + share * size.max()).all(), name


@UNITS
def test_a_state_from_zero_has_its_own_scale(solver, unit):
    def closed_form(t, mu, q):
        return q * 1e9 / (mu + 2) * (np.exp(mu * t) - np.exp(mu * 10 - 2 * (t - 10)))

    text = "dN/dt = mu * N\ndx/dt = q * where(t > 10, N, 0) - 2 * x\nN(0) = 1e9\nx(0) = 0"
    assert_matches(text, [12, 24, 48], {"mu": 0.02, "q": 2e-18 * unit}, closed_form, solver)


@UNITS
def test_the_end_of_a_long_chain(solver, unit):
    lines = ["dy0/dt = -k * y0", "y0(0) = 1", "dx/dt = q * k * y11", "x(0) = 0"]
    lines += [f"dy{i}/dt = k * (y{i - 1} - y{i})\ny{i}(0) = 0" for i in range(1, 12)]
    times, values = np.array([0.1, 1, 10, 30]) * unit, {"k": 1 / unit, "q": unit}
    assert_matches("\n".join(lines), times, values, lambda t, k, q: q * gammainc(12, k * t), solver)


@UNITS
def test_the_sensitivity_to_an_amplitude_of_zero(solver, unit):
    text = "dy/dt = a - 30 * y\ndx/dt = c * y - x\ny(0) = 0\nx(0) = 0"
    t = np.array([0.1, 1, 9])
    found = Model(text).sensitivities(t, {"a": 0, "c": unit}, solver=solver)["x"]["a"]
    expected = unit * (1 - np.exp(-t) - (np.exp(-t) - np.exp(-30 * t)) / 29) / 30
    np.testing.assert_allclose(found, expected, rtol=1e-5)


@pytest.mark.parametrize("decades", [8, 25, 100])
@pytest.mark.parametrize(
    "text",
    [
        "dx/dt = where(t < 1, -k, k) * x\nx(0) = 1",
        "dx/dt = -k * pi / 2 * sin(pi * t) * x\nx(0) = 1",
        # Neither state grows by itself, and the second starts at 0.
        "r = where(t < 1, 0, 2 * k)\nda/dt = r * b - k * a\ndb/dt = r * a - k * b\n"
        "a(0) = 1\nb(0) = 0\nx = a + b",
    ],
)
def test_a_state_regrows_from_a_deep_trough(solver, text, decades):
    found = Model(text).simulate([2], {"k": decades * np.log(10)}, solver=solver)
    assert found["x"].iloc[0] == pytest.approx(1, rel=1e-3)


@UNITS
def test_a_deep_decay_is_right_at_every_sample(solver, unit):
    def closed_form(t, k, dose):
        return dose * 5 / (5 - k) * (np.exp(-k * t) - np.exp(-5 * t))

    text = "da/dt = -5 * a\ndx/dt = 5 * a - k * x\na(0) = dose\nx(0) = 0"
    assert_matches(text, [1, 10, 30, 60], {"k": 1.0, "dose": unit}, closed_form, solver)


def test_a_large_state_leaks_no_round_off_into_the_small_one_that_feeds_it():
    def closed_form(t, k):
        return np.exp(-k * t)

    text = "dx/dt = -k * x\ndy/dt = 1e12 * x - 0.01 * y\nx(0) = 1\ny(0) = 0"
    assert_matches(text, [1, 75], {"k": 1}, closed_form, Solver("cvodes", max_steps=5000))


@pytest.mark.parametrize(("output", "log"), [("y = x", True), ("y = log(x)", False)])
def test_a_fit_on_a_log_scale_over_many_decades(solver, output, log):
    t = np.linspace(10, 140, 14)
    logs = -t + np.random.default_rng(0).normal(0, 0.1, len(t))
    data = {"t": t, "y": np.exp(logs) if log else logs}
    text = f"dx/dt = -k * x\nx(0) = 1\n{output}"
    fit = pyident.fit(Problem(text, data, {"k": 0.7}, noise=Noise(log=log), solver=solver))
    assert fit.estimates["k"] == pytest.approx(-(t @ logs) / (t @ t), rel=1e-6)


@pytest.mark.parametrize(
    ("rate", "expected"),
    [
        ("where(t > 60, a, 0)", np.exp(-60) - np.exp(-80)),
        ("where(a < 1e-25, 1, 0)", 80 - 25 * np.log(10)),
        ("log(a)", -3200),
    ],
)
def test_a_tiny_state_that_drives_another(solver, rate, expected):
    text = f"da/dt = -k * a\ndx/dt = {rate}\na(0) = 1\nx(0) = 0"
    problem = Problem(text, {"t": [80], "x": [2 * expected]}, {"k": 1}, solver=solver)
    assert pyident.evaluate(problem).wrss / expected**2 == pytest.approx(1, rel=1e-4)


@pytest.mark.parametrize(
    ("rate", "start"),
    [
        ("0 * a - x", 0),
        ("(a + 0.1 * b) - 1.1 * a", 0),
        ("a - 3 * c", 0),
        ("0.7 - 0.3 * (x + 0.7 / 0.3)", 0),
        ("sin(t)^2 + cos(t)^2 - 1", 0),
        ("a - 3 * c - x", 1e-20),
    ],
)
def test_zeros_and_round_off_cost_few_steps(solver, rate, start):
    text = f"""
        da/dt = a * (1 - a)
        db/dt = b - b^2
        dc/dt = c * (1 - 3 * c)
        dx/dt = {rate}
        dy/dt = x - y
        a(0) = 0.003
        b(0) = 0.003
        c(0) = 0.001
        x(0) = {start}
        y(0) = 0
    """
    found = Model(text).simulate([5, 20], solver=Solver(solver.method, max_steps=2000))
    assert np.abs(found[["x", "y"]].to_numpy()).max() < 1e-12


def test_a_state_that_crosses_zero_costs_few_steps(solver):
    t = np.arange(7) * np.pi
    model = Model("dx/dt = y\ndy/dt = -x\nx(0) = 0\ny(0) = 1")
    found = model.simulate(t, solver=Solver(solver.method, max_steps=1000))
    np.testing.assert_allclose(found, np.transpose([np.sin(t), np.cos(t)]), atol=1e-5)


# In s = (t - c) / w, with their areas.
SHAPES = {
    "exp(-s^2 / 2)": np.sqrt(2 * np.pi),
    "1 / (1 + s^4)": np.pi / np.sqrt(2),
    "1 / cosh(s)^2": 2,
    "(tanh(s + 1) - tanh(s - 1)) / 2": 2,
    "1 / (1 + exp(-s)) / (1 + exp(s))": 1,
    "exp(-s - exp(-s))": 1,
    "erf(s + 2) - erf(s - 1)": 6,
    "exp(-(log(t / c) * c / w)^2) * c / (t + 1e-30 * c)": np.sqrt(np.pi),
    "exp(-(t * t - 2 * t * c + c * c) / w^2)": np.sqrt(np.pi),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_a_smooth_pulse_into_a_system_at_rest(solver, shape):
    model = Model(f"s = (t - c) / w\ndx/dt = ({shape}) / w\nx(0) = rest")
    for unit in (1e-15, 1, 1e15):
        for width, rest in ((0.3, 1), (0.02, 0), (1e-3, 1)):
            values = {"c": 37.3 * unit, "w": width * unit, "rest": rest}
            found = model.simulate([100 * unit], values, solver=solver)["x"].iloc[0]
            assert found - rest == pytest.approx(SHAPES[shape], rel=1e-5)


@pytest.mark.parametrize("width", [2, 1e-3])
def test_the_sensitivities_to_the_place_and_width_of_a_pulse(solver, width):
    def closed_form(t, c, w, k):
        return 5 + np.exp(-k * (t - c) + (k * w) ** 2 / 2) * ndtr((t - c) / w - k * w)

    text = "dx/dt = exp(-((t - c) / w)^2 / 2) / (w * sqrt(2 * pi)) + k * (5 - x)\nx(0) = 5"
    assert_matches(text, [5, 21, 30, 48], {"c": 20, "w": width, "k": 0.2}, closed_form, solver)


def test_every_pulse_of_a_fading_train_counts(solver):
    area = quad(lambda s: np.exp(-s / 20 - (np.sin(s) / 0.003) ** 2), -0.05, 0.05)[0]
    text = "dx/dt = exp(-(t - 1) / 20 - (sin(t - 1) / 0.003)^2)\nx(0) = 0"
    found = Model(text).simulate([100], solver=solver)["x"].iloc[0]
    assert found == pytest.approx(area * np.exp(-np.arange(32) * np.pi / 20).sum(), rel=1e-5)


@UNITS
@pytest.mark.parametrize("method", ["auto", "cvodes"])
@pytest.mark.parametrize("times", [[np.inf], [1, np.inf]])
@pytest.mark.parametrize(
    "text",
    [
        "dx/dt = s - k * x\nx(0) = 10",
        "dx/dt = s - k * x\nx(0) = 20",
        "dx/dt = s - k * x^2 / (s / k)\nx(0) = 0",
        "dx/dt = s - k * x\ndy/dt = 1e12 * k * (x - y)\nx(0) = 10\ny(0) = 0",
        "v = 1e9 * k * (x - y)\ndx/dt = s - v\ndy/dt = v - k * y\nx(0) = 10\ny(0) = 10",
    ],
)
def test_a_slow_pool_is_not_steady_until_it_is(method, text, times, unit):
    values = {"s": 2e-8 / unit, "k": 1e-9 / unit}
    model, t = Model(text), np.array(times) * unit
    found = model.simulate(t, values, solver=Solver(method))["x"].iloc[-1]
    assert found == pytest.approx(20, rel=1e-6)
    found = model.sensitivities(t, values, solver=Solver(method))["x"].iloc[-1]
    assert [found[name] * values[name] for name in "sk"] == pytest.approx([20, -20], rel=1e-5)


@pytest.mark.parametrize(
    ("rate", "expected"),
    [
        ("exp(-(t - 1000)^2)", np.sqrt(np.pi)),
        ("where(1000 < t < 1002, 1, 0)", 2),
        ("1 / (1 + t)^2", 1),
        ("exp(-t) * sin(t)", 0.5),
    ],
)
def test_the_final_state_waits_for_all_inputs(solver, rate, expected):
    model = Model(f"dx/dt = {rate}\nx(0) = 0")
    for times in ([np.inf], [1, np.inf]):
        found = model.simulate(times, solver=solver)["x"].iloc[-1]
        assert found == pytest.approx(expected, rel=1e-5)


def test_the_final_state_waits_for_a_late_dose(solver):
    model = Model("dx/dt = 0\nx(0) = 1")
    found = model.simulate([1, np.inf], doses=[Dose("x", 2, time=500)], solver=solver)
    assert found["x"].tolist() == [1, 3]


@pytest.mark.parametrize(
    "text",
    [
        "dx/dt = sin(2 * pi * t)\nx(0) = 1",
        "dx/dt = 1 + 0.1 * sin(2 * pi * t) - x\nx(0) = 1",
        "dx/dt = exp(-(cos(pi * t) / 0.01)^2) + 100 * (1 - x)\nx(0) = 1",
        "g = 1 - x^2 - y^2\ndx/dt = g * x - 2 * pi * y\ndy/dt = g * y + 2 * pi * x\n"
        "x(0) = 1\ny(0) = 0",
    ],
)
def test_what_repeats_is_not_steady(solver, text):
    with pytest.raises(ModelError, match="There is no steady state"):
        Model(text).simulate([1, np.inf], solver=Solver(solver.method, max_steps=5000))


@pytest.mark.parametrize("method", ["auto", *INTEGRATORS])
def test_a_damped_oscillation_comes_to_rest(method):
    model = Model("""
        dx/dt = -d * (x - a) + (y - 1)
        dy/dt = -(x - a) - d * (y - 1)
        dz/dt = x - z
        x(0) = steady(2)
        y(0) = steady(1)
        z(0) = steady(0)
    """)
    for damping in np.linspace(0.01, 0.05, 9):
        values = {"d": damping, "a": 1.5}
        found = model.sensitivities([0, 10], values, solver=Solver(method))["z"]
        np.testing.assert_allclose(found, [[0, 1]] * 2, atol=1e-4)


@pytest.mark.parametrize("method", ["auto", "cvodes"])
@pytest.mark.parametrize("damping", [30, 100, 300])
def test_a_stiff_oscillation(method, damping):
    def closed_form(t, d, w, k):
        return np.exp(-k * t) * (1 + (d - k + w) / ((d - k) ** 2 + w**2))

    text = "du/dt = w * v - d * u\ndv/dt = -w * u - d * v\ndx/dt = u - k * x\n"
    text += "u(0) = 1\nv(0) = 1\nx(0) = 1"
    values = {"d": damping, "w": 1000, "k": 1e-3}
    assert_matches(text, [10, 1000], values, closed_form, Solver(method))


@UNITS
@pytest.mark.parametrize(
    ("power", "p"),
    [
        ("sqrt(h)", 0.5),
        ("sqrt(max(h, 0))", 0.5),
        ("h^0.2", 0.2),
        ("h^(2/3)", 2 / 3),
        ("h^0.9", 0.9),
    ],
)
def test_a_tank_runs_empty_into_another(solver, power, p, unit):
    def level(t, k, h0):
        return np.maximum(h0 ** (1 - p) - (1 - p) * k * t, 0) ** (1 / (1 - p))

    text = f"dh/dt = -k * {power}\ndb/dt = k * {power}\nh(0) = h0\nb(0) = 0\nx = "
    values = {"k": unit ** (1 - p) / (1 - p), "h0": unit}
    times = [0.3, 0.9, 1.1, 3]
    assert_matches(text + "h", times, values, level, solver, share=1e-7)
    assert_matches(text + "b", times, values, lambda t, k, h0: h0 - level(t, k, h0), solver)


def test_an_empty_tank_fills_and_empties_again(solver):
    def closed_form(t, k):
        return np.maximum(np.where(t < 5, 1 - k * t / 2, 2 - k * (t - 5) / 2), 0) ** 2

    model, t = Model("dx/dt = -k * sqrt(x)\nx(0) = 1"), np.array([1, 4, 6, 8, 12.0])
    found = model.simulate(t, {"k": 1}, doses=[Dose("x", 4, time=5)], solver=solver)
    np.testing.assert_allclose(found["x"], closed_form(t, 1), atol=1e-6)


@pytest.mark.parametrize("start", [0.01, 0.05])
def test_a_fit_of_a_tank_that_runs_empty(solver, start):
    t = np.arange(0, 130, 10.0)
    level = np.maximum(0, 1.5 - 0.015 * t) ** 2 + np.random.default_rng(0).normal(0, 0.01, len(t))
    exact = least_squares(lambda k: np.maximum(0, 1.5 - k * t / 2) ** 2 - level, 0.03, xtol=1e-12)
    text = "dh/dt = -k * sqrt(h)\nh(0) = 2.25"
    fit = pyident.fit(Problem(text, {"t": t, "h": level}, {"k": start}, solver=solver))
    assert fit.converged
    assert fit.estimates["k"] == pytest.approx(exact.x[0], rel=1e-5)


@pytest.mark.parametrize("rate", ["-k * sqrt(x) - 0.1", "-k * (x - 0.5)^0.3 - 0.1"])
def test_a_root_of_something_that_falls_below_zero_is_named(solver, rate):
    model = Model(f"dx/dt = {rate}\nx(0) = 1")
    for run in (model.simulate, model.sensitivities):
        with pytest.raises(ModelError, match=r"line 1 .* reaches 0 .*max\(") as error:
            run([5], {"k": 1}, solver=solver)
        assert "without limit" not in str(error.value)


def test_the_rounded_root_that_the_error_suggests_works():
    def closed_form(t, k):
        return 0.5 + np.maximum(0.5**0.5 - k * t / 2, 0) ** 2

    text = "dx/dt = -k * (x - 0.5) / sqrt(abs(x - 0.5) + 1e-9)\nx(0) = 1"
    assert_matches(text, [1, 5], {"k": 1}, closed_form, Solver())


@pytest.mark.parametrize("method", ["auto", *INTEGRATORS])
@pytest.mark.parametrize(
    ("text", "atol", "expected"),
    [
        ("dx/dt = where(t < 50, -k, k) * x\nx(0) = 1", 1e-6, 1),
        # A pulse in a state that serves as a clock.
        ("dc/dt = k\ndx/dt = exp(-(5 * (c - 61))^2)\nc(0) = 0\nx(0) = 1", None, 1 + np.pi**0.5 / 5),
    ],
)
def test_an_independent_integration_has_other_blind_spots(method, text, atol, expected):
    problem = Problem(text, {"t": [100], "x": [1]}, {"k": 1}, solver=Solver(method, atol=atol))
    found = objective_of(problem).evaluate([1.0], values=True, tight=True, independent=True)
    assert found.values.item() == pytest.approx(expected, rel=1e-5)


def test_an_independent_integration_uses_the_other_method():
    """The explicit method is exact for a polynomial of degree 7, and BDF is not."""

    def error(method, independent):
        text = "dx/dt = 7 * k * (t + 1)^6\nx(0) = 1"
        problem = Problem(text, {"t": [1], "x": [128]}, {"k": 1}, solver=Solver(method, rtol=1e-5))
        return objective_of(problem).evaluate([1.0], independent=independent).wrss[0] ** 0.5

    assert max(error("auto", False), error("explicit", False), error("cvodes", True)) < 1e-11
    assert min(error("auto", True), error("explicit", True), error("cvodes", False)) > 1e-9


def test_runs_that_start_again_do_not_disturb_their_neighbours():
    text = "dx/dt = where(t < 1, -k, k) * x + exp(-((t - 3) / 0.01)^2)\ndy/dt = x - k * y\n"
    data = {"t": [1, 2, 3.1], "y": [1, 1, 1]}
    problem = Problem(text + "x(0) = 1\ny(0) = 0", data, {"k": 1}, noise=Noise(log=True))
    objective, points = objective_of(problem), np.geomspace(0.1, 100, 21)[:, None]
    together = objective.evaluate(points, sensitivities=True, workers=2).gradient
    alone = [objective.evaluate(point, sensitivities=True).gradient[0] for point in points]
    assert np.isfinite(together).all()
    np.testing.assert_array_equal(together, alone)


@pytest.mark.parametrize("method", ["auto", "implicit", "cvodes"])
@pytest.mark.parametrize(("power", "layer"), [(1, 1e-6), (2, 1e-5), (4, 0.01), (8, 1.0)])
def test_no_step_crosses_the_layer_in_which_a_rate_stops(method, power, layer):
    model = pyident.Model(f"dx/dt = -x^{power} / (K^{power} + x^{power})\nx(0) = 100")
    found = model.simulate([20, 80, 200], {"K": layer}, solver=pyident.Solver(method))["x"]
    if power == 1:
        assert abs(found.iloc[-1]) < 1e-8
    else:
        x, n = found.iloc[-1], power - 1
        assert x > 0
        assert 100 - x + layer**power / n * (x**-n - 100.0**-n) == pytest.approx(200, rel=1e-3)


@pytest.mark.parametrize("method", ["auto", *INTEGRATORS[1:]])
@pytest.mark.parametrize("layer", [1e-2, 1e-4, 1e-6])
@pytest.mark.parametrize(
    "rate",
    [
        "S / (K + S)",
        "1 / (1 + K / S)",
        "S^2 / (K^2 + S^2)",
        "min(0.9, S / (K + S))",
        "1 - exp(-(S / K)^2)",
    ],
)
def test_a_rate_stops_wherever_its_substrate_runs_out(method, layer, rate):
    model = Model(f"S = 1 - P\ndP/dt = v * ({rate})\nP(0) = 0")
    for v in (1, 1.1, 1.37):
        found = model.simulate([0.3, 5], {"v": v, "K": layer}, solver=Solver(method))
        assert found["P"].iloc[-1] == pytest.approx(1, abs=layer)


@pytest.mark.parametrize("mu", [1, 1.1, 1.25, 1.4])
def test_the_scarcer_of_two_nutrients_limits_a_chemostat(solver, mu):
    model = Model("""
        g = mu * min(N / (0.01 + N), P / (0.002 + P))
        dN/dt = 0.2 * (10 - N) - g * X
        dP/dt = 0.2 * (0.6 - P) - g * X / 16
        dX/dt = (g - 0.2) * X
        N(0) = 1
        P(0) = 0.6
        X(0) = 0.1
    """)
    found = model.simulate([*np.linspace(0, 12, 25), 100], {"mu": mu}, solver=solver)
    assert found["P"].min() > 0
    assert found["P"].iloc[-1] == pytest.approx(0.002 * 0.2 / (mu - 0.2), rel=1e-5)


def test_a_narrow_window_on_a_state_is_not_passed_over(solver):
    model = Model("dx/dt = 1\ndy/dt = where((x - 5)^2 < 1e-6, 1, 0)\nx(0) = 0\ny(0) = 0")
    assert model.simulate([70], solver=solver)["y"].iloc[0] == pytest.approx(2e-3, rel=1e-5)


def test_a_removable_singularity_costs_few_steps(solver):
    model = Model("dx/dt = y\ndy/dt = -x\ndz/dt = x / (1 - exp(-x))\nx(0) = 1\ny(0) = 0\nz(0) = 0")
    found = model.simulate([20 * np.pi], solver=Solver(solver.method, max_steps=3000))
    expected = 10 * quad(lambda t: 1 / exprel(-np.cos(t)), 0, 2 * np.pi)[0]
    assert found["z"].iloc[0] == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("start", [-1e-50, -1e-20, -1e-12])
def test_a_state_may_rise_from_rest_just_below_zero(solver, start):
    text = "da/dt = 1\ndb/dt = a\ndx/dt = b\ndy/dt = x^2 / (1 + x^2)\n"
    model = Model(text + "a(0) = 0\nb(0) = 0\nx(0) = x0\ny(0) = 1")
    found = model.simulate([3], {"x0": start}, solver=Solver(solver.method, max_steps=3000))
    assert found["y"].iloc[0] == pytest.approx(1 + quad(lambda t: t**6 / (36 + t**6), 0, 3)[0])


def test_a_given_atol_holds_beside_the_checks_of_other_data_sets():
    t = np.linspace(0, 30, 16)
    sets = 10 * np.exp(-np.linspace(0.2, 2, 40)[:, None] * t)
    sets += np.random.default_rng(0).normal(0, 0.05, sets.shape)
    model, solver = "dx/dt = -k * x\nx(0) = a", Solver(atol=1e-12)
    problem = Problem(model, {"t": t, "x": sets[0]}, {"k": 0.2, "a": 8}, solver=solver)

    def estimates(rows):
        batch = pyident.fit_many(problem, observations={"x": rows}, assess=True, workers=1)
        return batch.estimates.to_numpy()

    np.testing.assert_array_equal(estimates(sets), estimates(sets[::-1])[::-1])
