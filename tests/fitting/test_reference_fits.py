"""Fits against certified and independently computed answers."""

import numpy as np
import pytest
from cases import (
    INTEGRATORS,
    NIST,
    SINGLE_KINETICS,
    assert_matches,
    case_names,
    kinetics_problem,
    nist_problem,
    reference,
    regression_problem,
)

import pyident


@pytest.mark.parametrize("start", ["start1", "start2"])
@pytest.mark.parametrize("name", NIST)
def test_nist_certified_values(name, start):
    problem, case = nist_problem(name, start)
    fit = pyident.fit(problem)
    assert fit.converged
    np.testing.assert_allclose(fit.estimates, case["certified"], rtol=1e-6)
    if name != "Lanczos1":  # its residuals are round-off
        np.testing.assert_allclose(fit.stderr, case["certified_sd"], rtol=1e-4)


# Their residuals have a pattern. Nelson's shows against its replicates.
PATTERNED = ["Bennett5", "Eckerle4", "Kirby2", "Nelson", *(f"Misra1{k}" for k in "abcd")]


@pytest.mark.parametrize("name", NIST)
def test_nist_radii_and_verdict(name):
    problem, _ = nist_problem(name, "certified")
    expected = reference("curvature/nist.json")[name]
    # The reference is at the certified values: their rounding alone moves some radii by 1%.
    result = pyident.reliability(pyident.evaluate(problem))
    tolerance = 1e-3 if name == "Lanczos1" else 1e-5
    np.testing.assert_allclose(result.radii, sorted(expected["radii"]), rtol=tolerance)
    assert result.ratio == pytest.approx(expected["ratio"], rel=tolerance)
    assert result.threshold == pytest.approx(expected["threshold"], rel=1e-9)
    verdict = pyident.reliability(pyident.fit(problem)).verdict
    flat = "poor_fit" if name in PATTERNED else "reliable"
    assert verdict == ("curved" if expected["ratio"] > expected["threshold"] else flat)
    scale = np.sqrt(np.diag(expected["hessian"]))
    error = (result.hessian.to_numpy() - expected["hessian"]) / np.outer(scale, scale)
    assert np.abs(error).max() < tolerance


@pytest.mark.parametrize("name", sorted(set(PATTERNED) - {"Nelson"}))
def test_the_nist_fits_that_are_called_poor_have_a_low_durbin_watson_statistic(name):
    fit = pyident.fit(nist_problem(name, "certified")[0])
    r = pyident.residuals(fit).table["residual"].to_numpy()[np.argsort(fit.problem.data["x"])]
    assert np.sum(np.diff(r) ** 2) / (r @ r) < 1.5


def test_enso_is_curved_at_its_true_minimum():
    result = pyident.reliability(pyident.fit(nist_problem("ENSO")[0]))
    assert result.verdict == pyident.Verdict.CURVED
    assert (round(result.ratio, 3), round(result.threshold, 3)) == (1.615, 1.331)


@pytest.mark.parametrize("name", case_names("regression/expected.json", "cases"))
def test_regression_summaries_match_r(name):
    problem, case = regression_problem(name)
    fit = pyident.fit(problem)
    assert_matches(fit, case["estimates"], case["se"])
    found = [fit.wrss, fit.sigma, fit.loglik, fit.aic, fit.bic, fit.dof, fit.observations]
    expected = [case[key] for key in ("ssr", "sigma", "loglik", "aic", "bic", "dof", "n")]
    np.testing.assert_allclose(found, expected, rtol=1e-8)
    np.testing.assert_allclose(fit.correlation, case["correlation"], atol=1e-6)
    for column in ("t", "p"):
        assert fit.to_frame()[column].to_dict() == pytest.approx(case[column], rel=1e-5, abs=0)
    for level, ends in case["wald"].items():
        np.testing.assert_allclose(fit.confint(float(level)), list(ends.values()), rtol=1e-5)


@pytest.mark.parametrize("integrator", INTEGRATORS)
@pytest.mark.parametrize("name", SINGLE_KINETICS)
def test_kinetics(name, integrator):
    problem, case = kinetics_problem(name, integrator)
    fit, expected = pyident.fit(problem), case["refit"]
    assert_matches(fit, expected["estimates"], expected["se"])
    assert (fit.observations, fit.dof) == (expected["n"], expected["dof"])
    assert fit.wrss == pytest.approx(expected["ssr"], rel=1e-5)


@pytest.mark.parametrize(
    "method", ["simplex", "plain_simplex", "bfgs", ["simplex", "bfgs"]], ids=str
)
@pytest.mark.parametrize("name", SINGLE_KINETICS)
def test_every_method_reaches_the_kinetics_minimum(name, method):
    problem, case = kinetics_problem(name)
    expected = case["refit"]
    assert_matches(pyident.fit(problem, method), expected["estimates"], expected["se"], within=1e-2)


@pytest.mark.parametrize("integrator", INTEGRATORS)
def test_theophylline_subjects(integrator):
    problem, case = kinetics_problem("theophylline", integrator)
    batch = pyident.fit_many(problem, by="Subject")
    assert list(batch.estimates.index) == list(range(1, 13))
    assert batch.converged.all()
    for subject, expected in case["refit_each"].items():
        estimates, stderr = batch.estimates.loc[int(subject)], batch.stderr.loc[int(subject)]
        assert stderr.to_dict() == pytest.approx(expected["se"], rel=1e-4)
        assert (abs(estimates - list(expected["estimates"].values())) < 1e-3 * stderr).all()
