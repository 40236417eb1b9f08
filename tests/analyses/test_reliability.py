"""The verdict, and the two covariances behind it."""

import re

import numpy as np
import pytest
from cases import CONC, EXAMPLES, line_problem, monod_problem, rate_problem, rate_sets
from scipy import linalg, stats

import pyident
from pyident import Parameter, Problem, Solver

X = np.linspace(1, 10, 12)
Y = 3 * X + np.random.default_rng(0).normal(0, 0.5, 12)


@pytest.mark.parametrize("seed", range(8))
def test_monod_is_reliable_at_its_minimum_and_not_at_the_papers_second_case(seed):
    problem = monod_problem(seed)
    good = pyident.reliability(pyident.fit(problem))
    assert good.verdict == "reliable"
    assert good.radii.between(0.95, 1.05).all()
    assert good.threshold == pytest.approx(1.317, abs=5e-4)
    stuck = pyident.evaluate(problem, {"Ks": 31.605, "mu_max": 0.711, "Y": 0.485, "Kd": 0.0289})
    bad = pyident.reliability(stuck)
    assert bad.verdict == "not_converged"
    assert bad.offset > 2
    assert bad.radii.max() > 3
    assert "stopped short" in str(bad)


def test_every_figure_follows_its_formula_away_from_the_minimum():
    vm, k = 205, 0.06
    result = pyident.reliability(pyident.evaluate(rate_problem(), {"Vm": vm, "K": k}))
    share = CONC / (k + CONC)
    r, slope = rate_sets(1)[0] - vm * share, -share / (k + CONC)
    jacobian = np.column_stack([share, vm * slope])
    bend = np.array([[0, r @ slope], [r @ slope, r @ (-2 * vm * slope / (k + CONC))]])
    hessian, variance = 2 * (jacobian.T @ jacobian - bend), r @ r / 10
    radii = np.sort(linalg.eigvalsh(hessian / 2, jacobian.T @ jacobian) ** -0.5)
    reach = np.sum((np.linalg.qr(jacobian)[0].T @ r) ** 2)
    half = stats.t.ppf(0.975, 10) * np.sqrt(np.diag(2 * variance * np.linalg.inv(hessian)))

    np.testing.assert_allclose(result.hessian, hessian, rtol=1e-7)
    np.testing.assert_allclose(result.fisher, jacobian.T @ jacobian / variance, rtol=1e-10)
    np.testing.assert_allclose(result.radii, radii, rtol=1e-7)
    np.testing.assert_allclose(
        result.pairs.loc["Vm", "K"], [*radii, radii[1] / radii[0]], rtol=1e-6
    )
    np.testing.assert_allclose(result.confint()["upper"] - [vm, k], half, rtol=1e-6)
    assert result.offset == pytest.approx(np.sqrt(reach / 2 / ((r @ r - reach) / 10)))


def test_a_stalled_search_on_a_linear_model_is_seen_although_its_radii_are_one():
    fit = pyident.fit(line_problem())
    result = pyident.reliability(pyident.evaluate(fit.problem, fit.estimates + 0.1 * fit.stderr))
    assert result.ratio == pytest.approx(1)
    assert result.verdict == "not_converged"


@pytest.mark.parametrize("model", ["y = a * b * t + c", "dy/dt = a * b\ny(0) = c"])
def test_a_product_is_unidentifiable_and_its_factors_are_named(model):
    fit = pyident.fit(Problem(model, {"t": X, "y": Y}, {"a": 1, "b": 2, "c": 1}))
    result = pyident.reliability(fit)
    assert result.verdict == "unidentifiable"
    assert result.undetermined == ("a", "b")
    assert "cannot tell a and b apart" in str(result)
    assert fit.stderr.isna().tolist() == [True, True, False]
    # The product itself is known as well as a line's slope, on one degree of freedom less.
    line, product = stats.linregress(X, Y), pyident.derive(fit, "a * b")
    assert (product.value, product.se) == pytest.approx((line.slope, line.stderr * np.sqrt(10 / 9)))
    assert np.isnan(pyident.derive(fit, "a / b").se)


def test_a_parameter_that_no_observation_depends_on_is_named():
    result = pyident.reliability(
        pyident.fit(Problem("y = a * x\nz = b * y", {"x": X, "y": Y}, {"a": 1, "b": 1}))
    )
    assert (result.verdict, result.undetermined) == ("unidentifiable", ("b",))


def test_a_parameter_that_fades_out_towards_its_bound_is_undetermined_not_stalled():
    parameters = {"a": 1, "k": Parameter(10, upper=1e9, scale="log")}
    fit = pyident.fit(Problem("y = a * x - 1 / k", {"x": X, "y": Y + 1}, parameters))
    assert fit.converged
    assert np.isnan(fit.stderr["k"])
    assert fit.estimates["a"] == pytest.approx(X @ (Y + 1) / (X @ X), rel=1e-4)


def test_a_saddle_is_not_a_minimum():
    data = {"u": [1, 0, 0], "v": [0, 1, 0], "y": [0, 5, 0.1]}
    fit = pyident.evaluate(Problem("y = a * u + a^2 * v", data, {"a": 0}))
    result = pyident.reliability(fit)
    assert (result.verdict, result.offset, result.radii[0]) == ("not_converged", 0, np.inf)
    assert "saddle" in str(result)


@pytest.mark.parametrize(
    "model", ["y = a * max(t - lag, 0)", "dy/dt = where(t < lag, 0, a)\ny(0) = 0"]
)
def test_a_minimum_in_a_kink_is_not_smooth(model):
    t = np.arange(10.0)
    y = 2 * np.maximum(t - 4, 0)
    y[4] = -1.5  # pulls the lag up from below 4, while the later points pull it down from above
    y[5:] += [0.3, 0.1, 0, -0.1, 0]
    fit = pyident.fit(Problem(model, {"t": t, "y": y}, {"a": 1.5, "lag": 3.3}))
    assert fit.estimates["lag"] == pytest.approx(4, abs=1e-4)
    result = pyident.reliability(fit)
    assert result.verdict == "not_smooth"
    assert "monte_carlo" in str(result)


def test_a_kink_near_the_minimum_does_no_harm():
    t = np.arange(10.0)
    y = 2 * np.maximum(t - 4.05, 0) + np.random.default_rng(3).normal(0, 0.05, 10) * (t != 4)
    fit = pyident.fit(Problem("y = a * max(t - lag, 0)", {"t": t, "y": y}, {"a": 1.5, "lag": 4.5}))
    assert pyident.reliability(fit).verdict == "reliable"


def test_no_stencil_point_leaves_the_bounds():
    free = pyident.fit(rate_problem())
    edge = free.estimates["K"] - 1e-3 * free.stderr["K"]
    model = f"rate = Vm * conc / (K + conc) + sqrt(K - {edge}) - (K - {edge})^0.5"
    parameters = {"Vm": 200, "K": Parameter(0.1, lower=edge)}
    problem = free.problem.replace(model=model, parameters=parameters)
    result = pyident.reliability(pyident.evaluate(problem, free.estimates))
    assert result.verdict == "reliable"
    np.testing.assert_allclose(result.radii, pyident.reliability(free).radii, rtol=1e-4)


def test_a_parameter_on_a_bound_is_left_out_of_the_test():
    result = pyident.reliability(
        pyident.fit(rate_problem(parameters={"Vm": 200, "K": Parameter(1, lower=0.07)}))
    )
    assert (result.verdict, result.on_bound) == ("reliable", ("K",))
    assert result.radii.tolist() == pytest.approx([1])
    assert result.hessian["K"].isna().all()
    assert "left out of the test: K" in str(result)


def test_a_minimum_that_belongs_to_a_coarse_integration_is_not_trusted():
    fit = pyident.fit(monod_problem(solver=Solver("cvodes", rtol=1e-2)))
    result = pyident.reliability(fit)
    assert result.verdict == "inaccurate"
    assert not fit.tightened
    cured = Solver("cvodes", rtol=float(re.search(r"rtol=([\d.e-]+)\)", result.explanation)[1]))
    assert pyident.reliability(pyident.fit(monod_problem(solver=cured))).verdict != "inaccurate"


def test_the_print_says_when_symmetric_intervals_mislead_and_what_cures_it():
    bod = pyident.reliability(pyident.fit(pyident.read_problem(EXAMPLES / "bod.toml")))
    assert "should not be trusted (curvature 3.5, limit 0.3). Use profile()" in bod.explanation

    pooled = pyident.read_problem(EXAMPLES / "theophylline.toml")
    noise = np.random.default_rng(0).normal(0, 1.4, len(pooled.data))
    simulated = pooled.data.assign(
        conc=pyident.residuals(pyident.fit(pooled)).table["fitted"] + noise
    )
    fit = pyident.fit(pooled.replace(data=simulated))
    cure = pyident.curvature(fit).log_cure
    assert f"fit.confint(log={list(cure)})" in pyident.reliability(fit).explanation
    model = fit.problem.model.text + "".join(f"{name} = exp(log_{name})\n" for name in cure)
    start = {
        f"log_{n}" if n in cure else n: np.log(v) if n in cure else v for n, v in fit.values.items()
    }
    in_logs = pyident.fit(fit.problem.replace(model=model, parameters=start))
    assert pyident.curvature(in_logs).symmetric_ok
    expected = np.exp(in_logs.confint().loc[f"log_{cure[0]}"])
    np.testing.assert_allclose(fit.confint(log=cure).loc[cure[0]], expected, rtol=1e-4)
