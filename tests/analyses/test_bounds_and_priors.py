"""An estimate on a bound, or held by a prior, keeps its uncertainty."""

import numpy as np
import pytest
from scipy import stats

import pyident
from pyident import Noise, Parameter, Problem

pytestmark = pytest.mark.filterwarnings("error")

X = np.linspace(1, 5, 12)
Y = 2 * X - 0.1 + np.random.default_rng(0).normal(0, 0.3, 12)
DESIGN = np.vander(X, 2, increasing=True)
COVARIANCE = 0.3**2 * np.linalg.inv(DESIGN.T @ DESIGN)
KNOWN, Z = Noise(sd=0.3, known=True), stats.norm.ppf(0.975)


def line(offset, **options):
    options = {"noise": KNOWN} | options
    return pyident.fit(
        Problem("y = b + a * x", {"x": X, "y": Y - 0.2}, {"b": offset, "a": 1}, **options)
    )


@pytest.fixture(scope="module", params=[{"lower": 0}, {"scale": "log"}], ids=str)
def on_bound(request):
    fit = line(Parameter(0.5, **request.param))
    assert fit.parameter_status["b"] == "at lower bound"
    return fit


def test_bands_are_as_wide_as_without_the_bound_and_say_so(on_bound):
    sd = np.sqrt(COVARIANCE[0, 0])
    derived, band = pyident.derive(on_bound, "b"), pyident.predict(on_bound, [0])
    assert [derived.se, band["se"][0], band["upper"][0]] == pytest.approx(
        [sd, sd, Z * sd], rel=1e-5
    )
    reading = pyident.invert(on_bound, 0)
    assert reading.se == pytest.approx(np.hypot(sd, 0.3) / on_bound.estimates["a"], rel=1e-5)
    remarks = " ".join(text.get_text() for text in pyident.plot(on_bound).texts)
    for text in (str(derived), str(reading), band.attrs["notes"][0], remarks):
        assert "On a bound: b" in text


def test_a_narrow_range_limits_that_uncertainty():
    assert pyident.derive(line(Parameter(0.005, lower=0, upper=0.01)), "b").se == pytest.approx(
        0.01
    )


def test_a_robust_fit_keeps_it_too():
    fit = line(Parameter(0.5, lower=0), noise=Noise(), loss="huber")
    spread = np.std(Y - 0.2 - fit.estimates["a"] * X, ddof=1)
    expected = np.sqrt(COVARIANCE[0, 0]) * spread / 0.3
    # On 12 points, the sandwich gives the size of the noise only roughly.
    assert pyident.derive(fit, "b").se == pytest.approx(expected, rel=0.3)


def test_refits_leave_the_bound(on_bound):
    result, sd = pyident.monte_carlo(on_bound, 4000), np.sqrt(COVARIANCE[0, 0])
    assert result.intervals.loc["b"].tolist() == pytest.approx([0, Z * sd], abs=0.1 * sd)
    assert "on a bound: b" in str(result)
    assert pyident.monte_carlo(on_bound, method="jackknife").stderr["b"] >= 0.999 * sd


@pytest.mark.parametrize("method", ["parametric", "bootstrap", "jackknife"])
@pytest.mark.parametrize(("prior", "scale"), [((10, 1), "linear"), ((np.log(10), 0.1), "log")])
def test_a_parameter_that_only_its_prior_determines_keeps_it(method, prior, scale):
    start = {"D": 20, "V": Parameter(10, prior=prior, prior_scale=scale)}
    fit = pyident.fit(Problem("y = D / V * x", {"x": X, "y": Y}, start, noise=KNOWN))
    result = pyident.monte_carlo(fit, 2000, method)
    assert result.stderr.tolist() == pytest.approx([fit.estimates["D"] / 10, 1], rel=0.06)


def test_refits_with_a_prior_have_the_posterior_spread_and_depend_on_their_number_alone():
    fit = line(Parameter(0, prior=(0.5, 0.2)))
    result = pyident.monte_carlo(fit, 4000, workers=2)
    exact = np.sqrt(np.diag(np.linalg.inv(np.linalg.inv(COVARIANCE) + np.diag([25, 0]))))
    assert result.stderr.tolist() == pytest.approx(exact, rel=0.04)
    assert (result.bias.abs() < 0.06 * exact).all()
    assert pyident.monte_carlo(fit, 7, workers=1).samples.equals(result.samples[:7])


def test_parameters_that_compensate_get_no_spread_from_refits():
    fit = pyident.fit(Problem("y = c + a * b * x", {"x": X, "y": Y}, dict.fromkeys("cab", 1)))
    result = pyident.monte_carlo(fit, 20)
    assert result.intervals["lower"].isna().tolist() == [False, True, True]
    assert "do not determine a" in str(result)


@pytest.mark.parametrize("unit", [1e-15, 1, 1e15])
@pytest.mark.parametrize("slope", [1, 8])
def test_a_reading_like_the_blank_agrees_with_no_analyte(unit, slope):
    x = np.geomspace(0.02, 50, 14) ** (1 / slope)
    y = 0.2 + 1 / (1 + x**-slope) + np.random.default_rng(0).normal(0, 0.02, 14)
    model, start = "y = d + a / (1 + (x / m)^b)", {"d": 0.2, "a": 1, "m": 1, "b": -slope}
    plain = pyident.fit(Problem(model, {"x": x, "y": y}, start)).estimates
    values = plain * [1, 1, unit, 1]
    fit = pyident.evaluate(Problem(model, {"x": x * unit, "y": y}, values), values)
    result = pyident.invert(fit, plain["d"] - 0.01)
    assert result.lower == 0
    band = pyident.predict(fit, [result.upper], "prediction")
    assert band["lower"][0] == pytest.approx(plain["d"] - 0.01)


def test_the_error_of_a_calibration_holds_over_many_decades():
    x = np.geomspace(1e-6, 1e6, 13)
    y = np.log(x) + np.random.default_rng(0).normal(0, 0.05, 13)
    fit = pyident.fit(Problem("y = a + b * log(x)", {"x": x, "y": y}, {"a": 1, "b": 1}))
    result = pyident.invert(fit, -12)
    sd = np.hypot(pyident.predict(fit, [result.value])["se"][0], fit.sigma)
    assert result.se == pytest.approx(sd * result.value / fit.estimates["b"], rel=1e-5)
