"""Profiles, curvature, bands, calibration and F tests against R and SciPy."""

import numpy as np
import pandas as pd
import pytest
from cases import SINGLE_KINETICS, case_names, kinetics_problem, reference, regression_problem

import pyident

REGRESSION = [*case_names("regression/expected.json", "cases"), "bod as an ODE"]
BOD_ODE = "ddemand/dt = k * (A - demand)\ndemand(0) = 0"


def regression_fit(name):
    problem, case = regression_problem(name.split()[0])
    return pyident.fit(problem.replace(model=BOD_ODE) if "ODE" in name else problem), case


def assert_ends(found, expected):
    """To 1e-4 of the interval's width; where it is open, to 1e-4 of the other end."""
    ends = np.array([-np.inf if expected[0] is None else expected[0], expected[1] or np.inf])
    finite = ends[np.isfinite(ends)]
    scale = np.ptp(finite) if len(finite) == 2 else np.abs(finite).sum()
    np.testing.assert_allclose(np.asarray(found, float), ends, rtol=0, atol=1e-4 * scale)


@pytest.mark.parametrize("level", ["0.95", "0.99"])
@pytest.mark.parametrize("name", REGRESSION)
def test_regression_profiles(name, level):
    fit, case = regression_fit(name)
    result = pyident.profile(fit, level=float(level))
    for parameter, ends in case["profile"][level].items():
        assert_ends(result.intervals.loc[parameter], ends)
        outcomes = ["open" if end is None else "found" for end in ends]
        assert list(result.outcomes.loc[parameter]) == outcomes
    assert result.better is None


@pytest.mark.parametrize("name", [name for name in SINGLE_KINETICS if name != "methanol"])
def test_kinetics_profiles(name):
    problem, case = kinetics_problem(name)
    result = pyident.profile(pyident.fit(problem))
    for parameter, ends in case["refit"]["profile95"].items():
        assert_ends(result.intervals.loc[parameter], ends)


@pytest.mark.slow
@pytest.mark.parametrize("subject", [str(k) for k in range(1, 13)])
def test_theophylline_profiles(subject):
    problem, case = kinetics_problem("theophylline", subject=subject)
    result = pyident.profile(pyident.fit(problem))
    for parameter, ends in case["refit_each"][subject]["profile95"].items():
        assert_ends(result.intervals.loc[parameter], ends)


@pytest.mark.parametrize("name", REGRESSION)
def test_curvature_and_bias(name):
    fit, case = regression_fit(name)
    result, expected = pyident.curvature(fit), case["curvature"]
    for kind in ("intrinsic", "parameter_effects"):
        assert getattr(result, kind) == pytest.approx(expected[f"rms_{kind}"], rel=1e-4)
        assert getattr(result, f"max_{kind}") == pytest.approx(expected[f"max_{kind}"], rel=1e-4)
    assert result.bias.to_dict() == pytest.approx(case["box_bias"], rel=1e-4)
    assert result.symmetric_ok == (expected["rms_parameter_effects_times_sqrt_f"] < 0.3)


@pytest.mark.parametrize("interval", ["confidence", "prediction"])
@pytest.mark.parametrize("name", [name for name in REGRESSION if "pooled" not in name])
def test_bands(name, interval):
    fit, case = regression_fit(name)
    expected = case["predictions"]
    band = pyident.predict(fit, pd.DataFrame([row["at"] for row in expected]), interval)
    np.testing.assert_allclose(band["value"], [row["fit"] for row in expected], rtol=1e-4)
    np.testing.assert_allclose(band["se"], [row["se_fit"] for row in expected], rtol=1e-4)
    for ends, row in zip(band[["lower", "upper"]].to_numpy(), expected, strict=True):
        assert_ends(ends, row[f"{interval}95"])


def test_calibration():
    fit, case = regression_fit("puromycin_treated")
    for expected in case["calibration"]:
        result = pyident.invert(fit, expected["y0"])
        assert (result.value, result.se) == pytest.approx((expected["x"], expected["se"]), rel=1e-4)
        assert_ends([result.lower, result.upper], expected["inversion95"])
        assert len(result.intervals) == 1


def test_f_tests():
    for expected in reference("regression/expected.json")["anova"]:
        fits = {role: regression_fit(expected[role])[0] for role in ("full", "reduced")}
        test = pyident.compare(**fits).tests.iloc[0]
        assert list(test[:4]) == ["reduced", "full", expected["df_num"], expected["df_den"]]
        assert (test["F"], test["p"]) == pytest.approx((expected["F"], expected["p"]), rel=1e-6)


@pytest.mark.parametrize("name", ["bod", "bod as an ODE"])
def test_a_derived_profile_is_the_transformed_profile(name):
    fit, case = regression_fit(name)
    result = pyident.derive(fit, "log(2)/k", method="profile")
    assert_ends(
        [result.lower, result.upper], np.log(2) / np.array(case["profile"]["0.95"]["k"][::-1])
    )
    assert result.se == pytest.approx(
        np.log(2) / case["estimates"]["k"] ** 2 * case["se"]["k"], rel=1e-4
    )
