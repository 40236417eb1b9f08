"""The ends of profiles against brute force, where the cost is far from a quadratic."""

import numpy as np
import pytest
from hypothesis import assume, given, settings, strategies as st
from scipy import optimize, stats

import pyident
from pyident import Noise, Parameter, Problem

pytestmark = pytest.mark.filterwarnings("error")

X = np.linspace(0.5, 8, 10)
# Each is a·shape(k, x), so that for a given k the best a has a closed form.
SHAPES = {
    "x / (k + x)": lambda k, x: x / (k + x),
    "(1 - exp(-k * x))": lambda k, x: -np.expm1(-k * x),
    "exp(-k * x)": lambda k, x: np.exp(-k * x),
    "1 / (1 + (x / 3)^k)": lambda k, x: 1 / (1 + (x / 3) ** k),
}
RATES = np.geomspace(1e-9, 1e7, 3201)
QUICK = settings(derandomize=True, deadline=None, max_examples=40, database=None)


def limit_of(fit):
    return fit.wrss * (1 + stats.t.ppf(0.975, fit.dof) ** 2 / fit.dof)


def least_over(cost, grid):
    """On a dense grid, and then between the neighbours of its best point."""
    with np.errstate(all="ignore"):
        costs = np.nan_to_num(cost(grid[:, None]), nan=np.inf)
        around = grid.take(costs.argmin() + np.array([-1, 1]), mode="clip")
        return min(costs.min(), np.nanmin(cost(np.linspace(*around, 2001)[:, None])))


def ends_of(result):
    return [result.lower, result.upper]


@st.composite
def fits(draw):
    text = draw(st.sampled_from(list(SHAPES)))
    k, sd = draw(st.sampled_from([0.15, 0.6, 2])), draw(st.sampled_from([0.03, 0.15, 0.3]))
    amount = 10.0 ** draw(st.integers(-6, 6))
    exact = SHAPES[text](k, X)
    y = amount * (
        exact + sd * exact.max() * np.random.default_rng(draw(st.integers(0, 999))).normal(size=10)
    )
    rate = Parameter(k, **draw(st.sampled_from([{"lower": 0}, {"scale": "log"}])))
    fit = pyident.fit(Problem(f"y = a * {text}", {"x": X, "y": y}, {"a": amount, "k": rate}))
    assume(fit.converged and (fit.parameter_status == "estimated").all())
    return fit, SHAPES[text], y


@QUICK
@given(fits())
def test_the_ends_are_those_of_brute_force(case):
    fit, shape, y = case
    result, limit = pyident.profile(fit), limit_of(fit)
    assume(result.better is None)

    def at_rate(k):
        with np.errstate(all="ignore"):
            f = shape(k, X)
        return y @ y - (f @ y) ** 2 / (f @ f)

    def at_amount(a):
        return least_over(lambda k: ((y - a * shape(k, X)) ** 2).sum(axis=1), RATES)

    for name, least in (("a", at_amount), ("k", at_rate)):
        estimate = fit.estimates[name]
        for end, outcome in zip(result.intervals.loc[name], result.outcomes.loc[name], strict=True):
            assert outcome != "failed"
            if outcome == "found":
                assert least(end) == pytest.approx(limit, rel=1e-4)
            else:
                assert least(estimate * (50 if np.isinf(end) else 1e-4)) < limit


@pytest.mark.slow
@QUICK
@given(fits(), st.sampled_from([0.2, 3.0, 30.0]))
def test_profile_derive_and_predict_agree(case, x):
    fit, shape, y = case
    result = pyident.profile(fit)
    assume(result.better is None)
    for name in "ak":
        ends = result.intervals.loc[name].to_numpy()
        for text, expected in (
            (name, ends),
            (f"-3 * {name}", -3 * ends[::-1]),
            (f"{name}^3", ends**3),
        ):
            found = pyident.derive(fit, text, method="profile")
            assert ends_of(found) == pytest.approx(expected, rel=1e-3, abs=0)
    band = pyident.predict(fit, [x], method="profile").iloc[0]
    value = pyident.derive(fit, "y", at=x, method="profile")
    assert ends_of(band) == pytest.approx(ends_of(value), rel=1e-6, abs=0)
    for end, outcome in zip(ends_of(value), value.outcomes, strict=True):
        least = (
            least_over(
                lambda k, end=end: ((y - end * shape(k, X) / shape(k, x)) ** 2).sum(axis=1), RATES
            )
            if outcome == "found"
            else None
        )
        assert outcome != "failed"
        assert least is None or least == pytest.approx(limit_of(fit), rel=1e-3)


@pytest.fixture(scope="module")
def quenching():
    """The figures are from R-Lum/Luminescence#696."""
    data = {
        "T": np.array([25, 40, 50, 60, 70, 80, 90, 100, 110]) + 273.15,
        "V": [0.06, 0.058, 0.052, 0.051, 0.041, 0.034, 0.035, 0.033, 0.032],
        "s": [0.012, 0.009, 0.008, 0.008, 0.007, 0.006, 0.005, 0.005, 0.004],
    }
    model = "V = A / (1 + C * exp(-W / (8.617333262e-5 * T))) + c"
    start = {"A": 0.06, "C": 3.8315e8, "W": 0.5, "c": 0}
    return pyident.fit(Problem(model, data, start, noise=Noise(sd="s")))


def test_a_prefactor_is_followed_over_many_decades(quenching):
    # By SciPy along log C. Towards high W, E levels off at 0.886, and the limit is 0.964.
    result = pyident.profile(quenching, ["C", "W"])
    assert result.intervals.loc["C", "lower"] == pytest.approx(1.856e6, rel=1e-3)
    assert result.outcomes.to_numpy().tolist() == [["found", "open"]] * 2
    logarithm = pyident.derive(quenching, "log(C)", method="profile")
    assert ends_of(logarithm) == pytest.approx([np.log(1.856e6), np.inf], rel=1e-4)


def test_a_dose_between_two_levels_of_a_step_ends_at_both():
    dose = np.repeat([0.01, 0.1, 1, 10, 100, 1000], 2)
    y = 5 * (dose < 3) + np.tile([0.5, -0.5], 6) + 0.3 * ((dose == 10) * 1 - (dose == 1))
    problem = Problem("y = d / (1 + (x / e)^b)", {"x": dose, "y": y}, {"d": 5, "e": 3, "b": 2})
    fit = pyident.fit(problem)
    # A step at a dose can give it any response. Just past it, that is at most half, which is out.
    assert limit_of(fit) < 2 * (2.5 - 0.3) ** 2
    result = pyident.profile(fit, ["e"])
    assert result.intervals.loc["e"].tolist() == pytest.approx([1, 10], rel=1e-4)
    assert result.outcomes.loc["e"].tolist() == ["found", "found"]
    assert ends_of(pyident.derive(fit, "2 * e", method="profile")) == pytest.approx(
        [2, 20], rel=1e-4
    )


def nearly_straight(rate, time=1.0, amount=1.0):
    y = 5 * -np.expm1(-0.05 * X) + np.random.default_rng(0).normal(0, 0.25, 10)
    start = {"a": 5 * amount, "k": Parameter(0.05 / time, **rate)}
    data = {"x": X * time, "y": y * amount}
    return pyident.fit(Problem("y = a * (1 - exp(-k * x))", data, start)), y


def test_a_rate_crosses_zero_while_its_amplitude_passes_through_infinity():
    fit, y = nearly_straight({})

    def excess(k):
        f = np.expm1(-k * X)
        return y @ y - (f @ y) ** 2 / (f @ f) - limit_of(fit)

    lower = optimize.brentq(excess, -1, -1e-9)
    assert pyident.profile(fit).intervals.loc["k", "lower"] == pytest.approx(lower, rel=1e-4)
    assert pyident.derive(fit, "2 * k", method="profile").lower == pytest.approx(
        2 * lower, rel=1e-4
    )


def test_round_off_near_an_open_bound_is_no_end():
    fit, y = nearly_straight({"scale": "log"})
    assert pyident.profile(fit).intervals.loc["k", "lower"] == 0
    logarithm = pyident.derive(fit, "log(k)", method="profile")
    assert (logarithm.lower, logarithm.outcomes[0]) == (-np.inf, "open")
    assert pyident.derive(fit, "exp(-50 * k)", method="profile").upper == pytest.approx(1, rel=1e-4)
    # The highest forecast is that of the straight line which the model tends to.
    slope = X @ y / (X @ X)
    slope += np.sqrt((limit_of(fit) - np.sum((y - slope * X) ** 2)) / (X @ X))
    assert pyident.predict(fit, [30], method="profile")["upper"][0] == pytest.approx(
        30 * slope, rel=1e-4
    )


@pytest.mark.slow
@pytest.mark.parametrize("rate", [{}, {"scale": "log"}, {"lower": 0}], ids=str)
@pytest.mark.parametrize(("time", "amount"), [(1e-15, 1), (1e15, 1), (1, 1e-15), (1, 1e15)])
def test_units_change_no_interval(rate, time, amount):
    def answers(time, amount):
        plain = nearly_straight(rate)[0].estimates
        problem = nearly_straight(rate, time, amount)[0].problem
        fit = pyident.evaluate(problem, {"a": plain["a"] * amount, "k": plain["k"] / time})
        result = pyident.profile(fit, ["k"])
        bands = [pyident.predict(fit, [9 * time], method=m).iloc[0] for m in ("delta", "profile")]
        return result.outcomes.to_numpy().tolist(), [
            *result.intervals.loc["k"] * time,
            *np.ravel([ends_of(band) for band in bands]) / amount,
            *np.divide(ends_of(pyident.invert(fit, 0.8 * amount)), time),
        ]

    (outcomes, found), (expected_outcomes, expected) = answers(time, amount), answers(1, 1)
    assert outcomes == expected_outcomes
    assert found == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("unit", [1e-15, 1, 1e15])
def test_a_quantity_without_a_gradient_at_an_estimate_of_zero(unit):
    data = {"x": [-1, -1, 1, 1], "y": np.array([1, -1, 1, -1]) * unit}
    fit = pyident.evaluate(Problem("y = b * x", data, {"b": 0}), {"b": 0})
    half = stats.t.ppf(0.975, 3) * unit / np.sqrt(3)
    assert pyident.profile(fit).intervals.loc["b"].tolist() == pytest.approx(
        [-half, half], rel=1e-5, abs=0
    )
    square = pyident.derive(fit, "b^2", method="profile")
    assert ends_of(square) == pytest.approx([0, half**2], rel=1e-4, abs=0)
    assert square.outcomes == ("at_bound", "found")


def test_a_ratio_whose_denominator_may_be_zero_has_fiellers_interval():
    y = 2 + 0.05 * X + np.random.default_rng(0).normal(0, 0.3, 10)
    fit = pyident.fit(Problem("y = a + b * x", {"x": X, "y": y}, {"a": 1, "b": 1}))
    (a, b), c = fit.estimates, fit.covariance.to_numpy() * stats.t.ppf(0.975, 8) ** 2
    roots = np.roots([b * b - c[1, 1], -2 * (a * b - c[0, 1]), a * a - c[0, 0]])
    assert b * b < c[1, 1]
    assert ends_of(pyident.derive(fit, "a / b", method="profile")) == pytest.approx(
        [roots.max(), np.inf], rel=1e-4
    )


@pytest.mark.parametrize("rate", [1e3, 1e12])
def test_an_estimate_on_a_plateau_does_not_hold_the_others_there(rate):
    y = np.append(5.4, 5 + np.random.default_rng(1).normal(0, 0.3, 9))
    start = {"a": 5, "k": Parameter(rate, lower=0)}
    fit = pyident.fit(Problem("y = a * (1 - exp(-k * x))", {"x": X, "y": y}, start))
    shape, result = SHAPES["(1 - exp(-k * x))"], pyident.profile(fit)
    a, first = (
        result.intervals.loc["a", "upper"],
        pyident.predict(fit, [0.5], method="profile")["lower"][0],
    )
    for amount in (lambda k: a, lambda k: first / shape(k, 0.5)):
        least = least_over(lambda k, f=amount: ((y - f(k) * shape(k, X)) ** 2).sum(axis=1), RATES)
        assert least == pytest.approx(limit_of(fit), rel=1e-4)
    time = pyident.derive(fit, "1 / k", method="profile")
    assert time.upper == pytest.approx(1 / result.intervals.loc["k", "lower"], rel=1e-4)


def test_the_error_of_an_integration_is_no_end():
    # With an ever higher start, an ever faster decay still meets the first point.
    y = 5 * np.exp(-0.4 * X) + 1 + np.random.default_rng(3).normal(0, 0.6, 10)
    model = "dy/dt = -k * (y - c)\ny(0) = a + c"
    fit = pyident.fit(Problem(model, {"t": X, "y": y}, {"a": 5, "k": 0.4, "c": 1}))
    assert 9 * np.var(y[1:]) < limit_of(fit)
    assert pyident.profile(fit, ["k"]).outcomes.loc["k"].tolist() == ["found", "open"]


def test_a_fit_that_ran_off_does_not_hide_the_rest_of_the_region():
    def logistic(a, k, c):
        return a / (1 + (a / c - 1) * np.exp(-k * X))

    y = logistic(5, 0.8, 0.1) + np.random.default_rng(3).normal(0, 0.6, 10)
    model, start = "y = a / (1 + (a / c - 1) * exp(-k * x))", {"a": 5, "k": 0.8, "c": 0.1}
    fit = pyident.evaluate(
        Problem(model, {"x": X, "y": y}, start), {"a": 1e17, "k": 0.419968, "c": 0.221663}
    )
    k = pyident.profile(fit, ["k"]).intervals.loc["k", "upper"]
    least = optimize.least_squares(lambda p: logistic(p[0], k, np.exp(p[1])) - y, [5, -5])
    assert 2 * least.cost == pytest.approx(limit_of(fit), rel=1e-4)
