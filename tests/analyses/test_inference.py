"""Profiles, regions, bands and diagnostics, where the answer follows from theory."""

import numpy as np
import pandas as pd
import pytest
from cases import CONC, EXAMPLES, MICHAELIS_MENTEN, line_problem, rate_problem, rate_sets
from scipy import optimize, stats

import pyident
from pyident import Noise, Parameter, Problem, PyidentError

X = np.linspace(-1, 3, 15)
Y = 1 + 2 * X - 0.5 * X**2 + np.random.default_rng(0).normal(0, 0.2, 15)
DESIGN = np.vander(X, 3, increasing=True)


@pytest.fixture(scope="module", params=[False, True], ids=["estimated noise", "known noise"])
def parabola(request):
    noise = Noise(sd=0.2, known=request.param)
    return pyident.fit(
        Problem("y = a + b * x + c * x^2", {"x": X, "y": Y}, dict.fromkeys("abc", 1), noise=noise)
    )


@pytest.fixture(scope="module")
def bod():
    return pyident.fit(pyident.read_problem(EXAMPLES / "bod.toml"))


def joint_size(fit, level):
    known = fit.problem.noise[fit.problem.outputs[0]].known
    p = len(fit.estimates)
    return stats.chi2.ppf(level, p) if known else p * stats.f.ppf(level, p, fit.dof)


def test_on_a_linear_model_all_intervals_coincide(parabola):
    result = pyident.profile(parabola, level=0.9)
    np.testing.assert_allclose(result.intervals, parabola.confint(0.9), rtol=1e-5)
    np.testing.assert_allclose(
        pyident.reliability(parabola).confint(0.9), parabola.confint(0.9), rtol=1e-7
    )
    curve = result.curves["b"]
    shift = curve["value"] - parabola.estimates["b"]
    np.testing.assert_allclose(curve["tau"], shift / parabola.stderr["b"], atol=1e-6)
    slope = parabola.covariance.loc["c", "b"] / parabola.covariance.loc["b", "b"]
    np.testing.assert_allclose(
        result.traces["b"]["c"], parabola.estimates["c"] + slope * shift, rtol=1e-6
    )
    bends = pyident.curvature(parabola)
    assert max(bends.max_intrinsic, bends.max_parameter_effects, *bends.bias.abs()) < 1e-9


@pytest.mark.parametrize("kind", ["profile", "conditional"])
def test_on_a_linear_model_all_regions_coincide(parabola, kind):
    result = pyident.region(parabola, ("b", "c"), level=[0.99, 0.5], kind=kind)
    covariance = parabola.covariance.to_numpy()
    metric = (
        np.linalg.inv(covariance[1:, 1:])
        if kind == "profile"
        else np.linalg.inv(covariance)[1:, 1:]
    )
    assert result.open == {0.5: False, 0.99: False}
    for level in (0.5, 0.99):
        for outlines in (result.exact, result.fisher, result.hessian, result.corrected):
            shifts = (outlines[level] - parabola.estimates[["b", "c"]]).to_numpy()
            assert len(shifts) >= 60
            np.testing.assert_allclose(
                (shifts @ metric * shifts).sum(axis=1), joint_size(parabola, level), rtol=1e-4
            )


@pytest.mark.parametrize("interval", ["confidence", "prediction"])
def test_on_a_linear_model_profile_bands_are_the_delta_bands(parabola, interval):
    bands = [
        pyident.predict(parabola, [-3, 1, 7], interval, method=m) for m in ("delta", "profile")
    ]
    pd.testing.assert_frame_equal(*bands, rtol=1e-5)


def test_a_bent_region_lies_on_its_contour_and_an_open_one_says_so(bod):
    result = pyident.region(bod, ["A", "k"], level=[0.5, 0.8, 0.95])
    time, demand = bod.problem.data.to_numpy().T
    for level in (0.5, 0.8):
        A, k = result.exact[level].to_numpy().T[..., None]
        cost = ((demand - A * (1 - np.exp(-k * time))) ** 2).sum(axis=1)
        np.testing.assert_allclose(cost, bod.wrss * (1 + joint_size(bod, level) / 4), rtol=1e-4)
    assert result.open == {0.5: False, 0.8: False, 0.95: True}
    assert result.extent.loc[(0.95, "k"), "upper"] == np.inf
    assert "At 95% the region is open towards high k." in result.notes
    assert np.isfinite(result.exact[0.95]).all(axis=None)
    outline = result.exact[0.95].to_numpy()
    A, k = ((outline[1:] + outline[:-1]) / 2).T[..., None]
    between = ((demand - A * (1 - np.exp(-k * time))) ** 2).sum(axis=1)
    assert between.max() < 1.1 * bod.wrss * (1 + joint_size(bod, 0.95) / 4)
    assert result.contains({"A": 15, "k": 1000})
    assert not result.contains({"A": 15, "k": 1000}, 0.8)
    with pytest.raises(PyidentError, match="lacks k"):
        result.contains({"A": 15})


def test_the_surface_is_the_sum_of_squares_held_or_refitted(parabola):
    ranges = {"b": (1, 3), "c": (-1, 0)}
    for kind in ("conditional", "profile"):
        result = pyident.surface(parabola, ("b", "c"), ranges=ranges, points=5, kind=kind)
        rest = Y - 1.5 * X + 0.25 * X**2
        level = parabola.estimates["a"] if kind == "conditional" else rest.mean()
        assert result.wrss.loc[1.5, -0.25] == pytest.approx(np.sum((rest - level) ** 2) / 0.04)
    assert pyident.surface(parabola, ("a", "b")).excess.iloc[20, 20] == pytest.approx(0, abs=1e-9)


def test_each_end_of_a_profile_has_an_outcome(bod):
    bounded = {"A": Parameter(20, lower=17), "k": Parameter(0.5, scale="log", upper=1e4)}
    result = pyident.profile(pyident.fit(bod.problem.replace(parameters=bounded)), level=0.99)
    assert result.outcomes.to_numpy().tolist() == [["at_bound", "open"], ["at_bound", "at_bound"]]
    assert result.intervals.to_numpy().tolist() == [[17, np.inf], [0, 1e4]]

    undefined = bod.problem.replace(
        model="demand = A * (1 - exp(-k * Time)) + where(k > 0.8, log(-k), 0)"
    )
    result = pyident.profile(pyident.fit(undefined), ["k"])
    assert result.outcomes.loc["k"].tolist() == ["found", "failed"]
    assert np.isnan(result.intervals.loc["k", "upper"])
    assert "upper end of k is unknown" in str(result)


def test_a_profile_needs_no_covariance():
    fit = pyident.fit(line_problem().replace(parameters={"a": 1, "b": Parameter(1, lower=0.55)}))
    assert np.isnan(fit.stderr["b"])
    x, y = fit.problem.data.to_numpy().T
    limit = fit.wrss * (1 + stats.t.ppf(0.975, 11) ** 2 / 11)
    upper = optimize.brentq(lambda b: 12 * np.var(y - b * x) - limit, 0.55, 2)
    result = pyident.profile(fit)
    assert result.intervals.loc["b"].tolist() == pytest.approx([0.55, upper])
    assert result.outcomes.loc["b"].tolist() == ["at_bound", "found"]

    product = pyident.fit(
        line_problem().replace(
            model="y = a * b * x", parameters={"a": Parameter(1, scale="log"), "b": 1}
        )
    )
    assert pyident.profile(product, ["a"]).intervals.loc["a"].tolist() == [0, np.inf]


def test_an_end_that_is_due_to_another_bound_says_so():
    parameters = {"a": 1, "b": Parameter(1, lower=0.5, upper=2)}
    result = pyident.profile(
        pyident.fit(line_problem().replace(model="y = a * b * x", parameters=parameters)), ["a"]
    )
    assert result.outcomes.loc["a"].tolist() == ["found", "found"]
    assert result.curves["a"]["on_bound"].iloc[[0, -1]].tolist() == ["b", "b"]
    assert "upper end of a may be due to the bound of b" in str(result)


def test_a_better_minimum_on_the_way_is_reported():
    data = {"u": [1, 0, 0, 0], "v": [0, 1, 0, 0], "y": [1, 0.3, 1, -1]}
    fit = pyident.fit(Problem("y = a^2 * u + 0.3 * a * v", data, {"a": -1}))
    result = pyident.profile(fit)
    assert fit.estimates["a"] < 0 < result.better["a"]
    assert pyident.fit(fit.problem.replace(parameters=result.better)).estimates[
        "a"
    ] == pytest.approx(1)
    assert "better minimum" in result.notes[0]


@pytest.mark.statistical
def test_profile_intervals_and_prediction_bands_have_their_coverage():
    sets, random = rate_sets(400, seed=5), np.random.default_rng(6)
    at = np.array([0.04, 0.3, 2.0])
    in_profile, in_band = [], []
    for rates in sets:
        fit = pyident.fit(
            Problem(MICHAELIS_MENTEN, {"conc": CONC, "rate": rates}, {"Vm": 200, "K": 0.1})
        )
        ends = pyident.profile(fit, level=0.9, workers=1).intervals.to_numpy()
        in_profile.append((ends[:, 0] < [212.7, 0.0641]) & (ends[:, 1] > [212.7, 0.0641]))
        band = pyident.predict(fit, at, "prediction", level=0.9)
        new = 212.7 * at / (0.0641 + at) + random.normal(0, 10.9, 3)
        in_band.append((band["lower"] < new) & (new < band["upper"]))
    shares = np.hstack([np.mean(in_profile, axis=0), np.mean(in_band, axis=0)])
    np.testing.assert_allclose(shares, 0.9, atol=3 * np.sqrt(0.9 * 0.1 / 400))


def test_an_unobserved_state_and_a_model_value():
    t = np.arange(1.0, 9)
    data = {"t": t, "b": 5 * (1 - np.exp(-0.4 * t)) + np.random.default_rng(0).normal(0, 0.1, 8)}
    fit = pyident.fit(Problem("da/dt = -k * a\ndb/dt = k * a\na(0) = 5\nb(0) = 0", data, {"k": 1}))
    k, band = fit.estimates["k"], pyident.predict(fit, [3], outputs=["a"]).iloc[0]
    assert (band["value"], band["se"]) == pytest.approx(
        (5 * np.exp(-3 * k), 15 * np.exp(-3 * k) * fit.stderr["k"])
    )
    value = pyident.derive(fit, "a", at=3, method="profile")
    ends = 5 * np.exp(-3 * pyident.profile(fit).intervals.loc["k"][::-1])
    assert [value.lower, value.upper] == pytest.approx(ends.tolist(), rel=1e-5)
    with pytest.raises(PyidentError, match="noise of a is unknown"):
        pyident.predict(fit, [3], "prediction", outputs=["a"])
    with pytest.raises(PyidentError, match="depends on the time"):
        pyident.derive(fit, "a")
    with pytest.raises(PyidentError, match="Did you mean 'k'"):
        pyident.derive(fit, "log(2) / K")


def test_a_derived_quantity_stops_at_a_parameter_bound():
    fit = pyident.fit(rate_problem(parameters={"Vm": 200, "K": Parameter(0.06, upper=0.06)}))
    result = pyident.derive(fit, "2 * K", method="profile")
    assert (result.upper, result.outcomes) == (pytest.approx(0.12), ("found", "at_bound"))


@pytest.mark.parametrize("readings", [1, 4])
def test_calibration_of_a_line_is_fiellers_interval(readings):
    fit = pyident.fit(line_problem())
    (a, b), c, t2 = fit.estimates, fit.covariance.to_numpy(), stats.t.ppf(0.975, 10) ** 2
    terms = [
        b * b - t2 * c[1, 1],
        2 * (b * (a - 2.2) - t2 * c[0, 1]),
        (a - 2.2) ** 2 - t2 * (c[0, 0] + fit.sigma**2 / readings),
    ]
    result = pyident.invert(fit, 2.2, readings=readings)
    assert [result.lower, result.upper] == pytest.approx(np.sort(np.roots(terms)))
    assert result.value == pytest.approx((2.2 - a) / b)
    assert pyident.invert(fit, [2.2] * readings).upper == result.upper


def test_a_calibration_interval_may_be_open_or_in_pieces(parabola, bod):
    result = pyident.invert(parabola, 1.0)
    roots = np.sort(np.roots(parabola.estimates[::-1] - [0, 0, 1]))
    assert ((result.intervals["lower"] < roots) & (roots < result.intervals["upper"])).all()
    assert pyident.invert(bod, 18).upper == np.inf
    assert np.isnan(pyident.invert(bod, 20).value)
    ode = pyident.fit(bod.problem.replace(model="ddemand/dt = k * (A - demand)\ndemand(0) = 0"))
    assert pyident.invert(ode, 9, readings=9).upper == pytest.approx(
        pyident.invert(bod, 9, readings=9).upper, rel=1e-5
    )


def test_residual_diagnostics_of_a_linear_model(parabola):
    result = pyident.residuals(parabola)
    hat = DESIGN @ np.linalg.pinv(DESIGN)
    r, variance = Y - hat @ Y, (0.2 * parabola.sigma) ** 2
    standardised = r / np.sqrt(variance * (1 - np.diag(hat)))
    without = [
        DESIGN @ np.linalg.lstsq(np.delete(DESIGN, k, 0), np.delete(Y, k))[0] for k in range(15)
    ]
    cooks = np.sum((without - hat @ Y) ** 2, axis=1) / (3 * variance)
    found = result.table[["residual", "leverage", "standardised", "cooks_distance"]]
    np.testing.assert_allclose(
        found, np.column_stack([r, np.diag(hat), standardised, cooks]), rtol=1e-5
    )
    lag = result.autocorrelation.loc["y", 2]
    assert lag.tolist() == pytest.approx(
        [r[2:] @ r[:-2] / (r @ r), stats.t.ppf(0.975, 14) / np.sqrt(15)]
    )
    assert result.normality_p == pytest.approx(stats.shapiro(standardised).pvalue, rel=1e-5)
    expected = stats.chi2.sf(r @ r / 0.04, 12) if parabola.sigma == 1 else np.nan
    assert result.chi2_p == pytest.approx(expected, nan_ok=True)


def test_a_missed_trend_shows_in_the_residuals_and_the_comparison(parabola):
    line = pyident.fit(parabola.problem.replace(model="y = a + b * x", parameters={"a": 1, "b": 1}))
    assert "residuals of y are correlated" in str(pyident.residuals(line))
    result = pyident.compare(parabola, line)
    size = (line.wrss - parabola.wrss) / parabola.sigma**2
    p = stats.chi2.sf(size, 1) if parabola.sigma == 1 else stats.f.sf(size, 1, 12)
    assert result.to_frame().loc["fit 1", ["F", "p"]].tolist() == pytest.approx(
        [size, p], rel=1e-6, abs=0
    )
    k = 3 if parabola.sigma == 1 else 4
    assert result.table["aicc"]["fit 1"] == pytest.approx(parabola.aic + 2 * k * (k + 1) / (14 - k))
    assert result.table["verdict"].tolist() == ["reliable", "poor_fit"]


def test_compare_refuses_other_data_and_gives_no_test_across_weights(parabola):
    problem = parabola.problem
    for data in ({"x": X, "y": Y + 1e-9}, {"x": X[::-1], "y": Y}, {"x": X[1:], "y": Y[1:]}):
        with pytest.raises(PyidentError, match="different data"):
            pyident.compare(parabola, pyident.fit(problem.replace(data=data)))
    other = problem.replace(
        model="y = a + b * x", parameters={"a": 1, "b": 1}, noise=Noise(sd=1, relative=1)
    )
    assert pyident.compare(
        parabola, pyident.fit(other.replace(data=problem.data[::-1]))
    ).tests.empty
