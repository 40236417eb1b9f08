"""Single fits: the optimisers, and the ways in which fitting tools usually go wrong."""

import numpy as np
import pandas as pd
import pytest
from cases import (
    CONC,
    EXAMPLES,
    MICHAELIS_MENTEN,
    MONOD_START,
    assert_matches,
    integrate,
    monod_problem,
    monod_sets,
    monod_states,
    monod_truth,
    rate_problem,
    rate_sets,
)
from scipy.optimize import least_squares

import pyident
from pyident import DataError, ModelError, Noise, Parameter, Problem, PyidentError

METHODS = ["auto", "lm", "simplex", "plain_simplex", "bfgs"]
every_method = pytest.mark.parametrize("method", METHODS)


def scipy_fit(residuals, start):
    """Estimates and standard errors by name, from SciPy."""
    x0 = np.array(list(start.values()), float)
    found = least_squares(residuals, x0, "3-point", x_scale=x0, ftol=1e-14, xtol=1e-14, gtol=1e-14)
    variance = 2 * found.cost / (len(found.fun) - len(x0))
    stderr = np.sqrt(variance * np.diag(np.linalg.inv(found.jac.T @ found.jac)))
    return dict(zip(start, found.x, strict=True)), dict(zip(start, stderr, strict=True))


@pytest.fixture(scope="module")
def monod_answer():
    data = np.column_stack([values[0] for values in monod_sets(1).values()])
    return scipy_fit(lambda x: ((monod_states(*x) - data) / monod_truth()[1]).ravel(), MONOD_START)


@pytest.fixture(scope="module")
def rate_answer():
    return scipy_fit(lambda x: x[0] * CONC / (x[1] + CONC) - rate_sets(1)[0], {"Vm": 200, "K": 0.1})


@pytest.mark.parametrize(
    "method", [*METHODS, ("simplex", "bfgs"), ["bfgs", "simplex", "lm"]], ids=str
)
def test_every_method_reaches_the_monod_minimum(method, monod_answer):
    within = 1e-3 if method in ("auto", "lm") else 1e-2
    assert_matches(pyident.fit(monod_problem(), method), *monod_answer, within=within)


@every_method
def test_scales_change_the_search_but_not_the_result(method, rate_answer):
    parameters = {"Vm": Parameter(20, scale="log"), "K": Parameter(0.9, scale="logit")}
    assert_matches(pyident.fit(rate_problem(parameters=parameters), method), *rate_answer, 1e-2)


@every_method
@pytest.mark.parametrize(("x_unit", "y_unit"), [(1e-9, 1), (1e9, 1e-12), (1, 1e12)])
def test_a_change_of_units_changes_nothing(method, x_unit, y_unit, rate_answer):
    data = {"conc": CONC * x_unit, "rate": rate_sets(1)[0] * y_unit}
    units = {"Vm": y_unit, "K": x_unit}
    problem = Problem(MICHAELIS_MENTEN, data, {"Vm": 100 * y_unit, "K": 0.3 * x_unit})
    expected = [{name: value * units[name] for name, value in part.items()} for part in rate_answer]
    assert_matches(pyident.fit(problem, method), *expected, within=1e-2)


@every_method
@pytest.mark.parametrize("start", [0, 1e-12, -1e-300])
def test_starts_at_and_near_zero_move(method, start):
    x = np.linspace(0, 4, 20)
    y = 5 * np.exp(-0.8 * x) + 2 + np.random.default_rng(1).normal(0, 0.05, 20)
    answer = scipy_fit(lambda p: p[0] * np.exp(-p[1] * x) + p[2] - y, {"a": 5, "k": 1, "c": 2})
    problem = Problem("y = a * exp(-k * x) + c", {"x": x, "y": y}, {"a": 4, "k": 1, "c": start})
    assert_matches(pyident.fit(problem, method), *answer, within=1e-2)
    line = Problem("y = a + b * x", {"x": x, "y": y}, {"a": start, "b": start})
    assert pyident.fit(line, method).estimates.tolist() == pytest.approx(
        np.polyfit(x, y, 1)[::-1], rel=1e-3
    )


@pytest.mark.parametrize("start", [0, 1e-15, 1e-12, 1e-9, 1e-6])
def test_an_amplitude_near_zero_does_not_send_the_others_astray(start, rate_answer):
    assert_matches(pyident.fit(rate_problem(parameters={"Vm": start, "K": 0.1})), *rate_answer)
    t = np.arange(10.0)
    x = 5 * np.exp(-0.3 * t) + np.random.default_rng(0).normal(0, 0.05, 10)
    answer = scipy_fit(lambda p: p[0] * np.exp(-p[1] * t) - x, {"a": 5, "k": 0.3})
    for model in ("x = a * exp(-k * t)", "dx/dt = -k * x\nx(0) = a"):
        assert_matches(pyident.fit(Problem(model, {"t": t, "x": x}, {"a": start, "k": 1})), *answer)


@pytest.mark.parametrize("model", ["x = n * exp(r * t)", "dx/dt = r * x\nx(0) = n"])
def test_a_start_ten_decades_below_the_data_still_has_an_effect(model):
    t = np.arange(8.0)
    x = 1e10 * np.exp(0.3 * t) * (1 + np.random.default_rng(0).normal(0, 0.02, 8))
    answer = scipy_fit(lambda p: p[0] * np.exp(p[1] * t) - x, {"n": 1e10, "r": 0.3})
    assert_matches(pyident.fit(Problem(model, {"t": t, "x": x}, {"n": 1, "r": 0.2})), *answer)


@every_method
@pytest.mark.parametrize("start", [0, 1e-25, 3e-11, 1e-10])
def test_starts_on_or_beside_a_bound(method, start):
    x = np.arange(1, 9) * 1e10
    y = 4e-12 * x + np.random.default_rng(2).normal(0, 0.01, 8)
    parameter = Parameter(start, lower=0, upper=1e-10)
    fit = pyident.fit(Problem("y = a * x", {"x": x, "y": y}, {"a": parameter}), method)
    assert fit.converged
    assert fit.estimates["a"] == pytest.approx(x @ y / (x @ x), rel=1e-4, abs=0)


@every_method
@pytest.mark.parametrize("scale", ["linear", "log"])
def test_a_parameter_on_its_bound_is_named_and_the_others_are_conditional(method, scale):
    fit = pyident.fit(
        rate_problem(parameters={"Vm": 200, "K": Parameter(0.3, lower=0.1, scale=scale)}), method
    )
    expected = scipy_fit(lambda x: x[0] * CONC / (0.1 + CONC) - rate_sets(1)[0], {"Vm": 200})
    assert_matches(fit, expected[0] | {"K": 0.1}, expected[1] | {"K": None}, within=1e-2)
    assert fit.parameter_status.to_dict() == {"Vm": "estimated", "K": "at lower bound"}
    assert fit.dof == 11
    assert "conditional" in fit.notes[0]
    assert fit.confint().loc["K"].isna().all()
    assert pyident.predict(fit, [0.5])["se"][0] > 1.01 * fit.stderr["Vm"] * 0.5 / 0.6


def test_a_log_parameter_that_runs_to_zero_is_at_its_bound():
    x = np.linspace(1, 5, 9)
    y = 2 * x - 1 + np.random.default_rng(0).normal(0, 0.1, 9)
    fit = pyident.fit(
        Problem("y = a + b * x", {"x": x, "y": y}, {"a": Parameter(1, scale="log"), "b": 1})
    )
    assert fit.converged
    assert fit.parameter_status["a"] == "at lower bound"
    assert fit.estimates["b"] == pytest.approx(x @ y / (x @ x), rel=1e-6)


@every_method
def test_trial_points_where_the_model_fails_are_rejected_and_counted(method):
    x = np.linspace(1, 2, 10)
    y = np.log(x - 0.99) + np.random.default_rng(0).normal(0, 0.01, 10)
    fit = pyident.fit(Problem("y = log(x - a)", {"x": x, "y": y}, {"a": 0.6}), method)
    assert fit.converged
    assert fit.estimates["a"] == pytest.approx(0.99, abs=1e-3)
    assert fit.failed_evaluations > 0
    assert f"failed at {fit.failed_evaluations} trial points" in fit.notes[0]


@every_method
def test_a_failure_at_the_start_names_the_equation_the_row_and_the_values(method):
    problem = Problem(
        "u = sqrt(x - a)\ny = b * u", {"x": [3, 1, 4], "y": [1, 2, 3]}, {"a": 2, "b": 1}
    )
    with pytest.raises(
        ModelError, match=r"row 1\. Model line 1 .* x = 1 and a = 2\. .* a = 2 and b = 1"
    ):
        pyident.fit(problem, method)


def test_an_infinite_derivative_at_the_start_is_named():
    problem = Problem("y = sqrt(a) * x", {"x": [1, 2], "y": [1, 2]}, {"a": 0})
    with pytest.raises(ModelError, match=r"line 1 .* has no finite derivative"):
        pyident.fit(problem)


def test_a_model_value_with_no_logarithm_names_the_observation():
    data = {"t": [0, 1, 3], "x": [2, 1, 0.1]}
    problem = Problem("dx/dt = -k\nx(0) = 2", data, {"k": 1}, noise=Noise(log=True))
    with pytest.raises(ModelError, match=r"row 2 at t = 3\. 'x' is -1, but noise on a log scale"):
        pyident.fit(problem)


def test_empty_cells_are_left_out_and_not_counted():
    rates = rate_sets(1)[0]
    rates[[2, 7]] = np.nan
    conc = np.where(np.arange(12) == 7, np.nan, CONC)
    kept = ~np.isnan(rates)
    answer = scipy_fit(lambda x: (x[0] * CONC / (x[1] + CONC) - rates)[kept], {"Vm": 200, "K": 0.1})
    fit = pyident.fit(
        Problem(MICHAELIS_MENTEN, {"conc": conc, "rate": rates}, {"Vm": 200, "K": 0.1})
    )
    assert_matches(fit, *answer)
    assert (fit.observations, fit.dof) == (10, 8)


def test_single_precision_data_is_fitted_in_double(rate_answer):
    data = pd.DataFrame({"conc": CONC, "rate": rate_sets(1)[0]}, dtype=np.float32)
    start = {"Vm": np.float32(100), "K": np.float32(1)}
    assert_matches(pyident.fit(Problem(MICHAELIS_MENTEN, data, start)), *rate_answer)


def test_a_fit_that_never_moved_says_so():
    fit = pyident.fit(
        Problem("y = exp(-k * x)", {"x": [1, 2, 3], "y": [0.5, 0.2, 0.1]}, {"k": 9e9})
    )
    assert "never moved" in fit.notes[0]
    assert np.isnan(fit.stderr["k"])
    assert pyident.reliability(fit).verdict == "unidentifiable"


def test_rows_in_any_order_give_the_same_fit(monod_fit):
    shuffled = monod_fit.problem.data.sample(frac=1, random_state=0)
    fit = pyident.fit(monod_fit.problem.replace(data=shuffled))
    assert fit.estimates.equals(monod_fit.estimates)
    rows = pyident.residuals(fit).table.query("output == 'X'")
    assert rows["observed"].tolist() == shuffled["X"].tolist()


@pytest.mark.parametrize("model", [MICHAELIS_MENTEN, "drate/dt = 0\nrate(0) = Vm * K"])
def test_exact_data_converges(model):
    conc = CONC if "conc" in model else np.ones(12)
    data = {"t": np.arange(12), "conc": conc, "rate": 7 * conc / (0.3 + conc)}
    fit = pyident.fit(Problem(model, data, {"Vm": 200, "K": 0.1}))
    assert fit.converged
    assert fit.wrss < 1e-15


def test_no_degrees_of_freedom_give_estimates_without_errors():
    data = {"conc": [1, 3], "rate": [1, 1.5]}
    fit = pyident.fit(Problem(MICHAELIS_MENTEN, data, {"Vm": 3, "K": 2}))
    assert fit.converged
    assert fit.estimates.tolist() == pytest.approx([2, 1])
    assert fit.stderr.isna().all()
    assert "no degrees of freedom" in str(fit)
    assert pyident.reliability(fit).verdict == "unidentifiable"
    with pytest.raises(PyidentError, match="1 observations for 2 parameters"):
        pyident.fit(fit.problem.replace(data={"conc": [1], "rate": [1]}))
    with pytest.raises(DataError, match="no measured values"):
        pyident.fit(fit.problem.replace(data={"conc": [1], "rate": [np.nan]}))


def test_fixed_parameters_and_constants_stay():
    share = CONC / (0.06 + CONC)
    fixed = pyident.fit(rate_problem(parameters={"Vm": 1, "K": Parameter(0.06, fixed=True)}))
    constant = pyident.fit(rate_problem(parameters={"Vm": 1}, constants={"K": 0.06}))
    for fit in (fixed, constant):
        assert fit.values == pytest.approx(
            {"Vm": share @ rate_sets(1)[0] / (share @ share), "K": 0.06}
        )
        assert fit.dof == 11
    nothing_free = pyident.fit(
        rate_problem(parameters={"Vm": Parameter(9, fixed=True)}, constants={"K": 0.06})
    )
    assert nothing_free.wrss == pytest.approx(np.sum((9 * share - rate_sets(1)[0]) ** 2))


def test_evaluate_audits_without_searching():
    fit = pyident.evaluate(rate_problem(), {"K": 0.07})
    assert fit.estimates.to_dict() == {"Vm": 200, "K": 0.07}
    assert fit.wrss == pytest.approx(np.sum((200 * CONC / (0.07 + CONC) - rate_sets(1)[0]) ** 2))
    assert (fit.converged, fit.status, fit.evaluations) == (False, "not_searched", 1)
    assert pyident.evaluate(fit.problem, pyident.fit(fit.problem).estimates).converged
    with pytest.raises(PyidentError, match="Did you mean 'Vm'"):
        pyident.evaluate(fit.problem, {"vm": 1})


@every_method
def test_a_budget_that_runs_out_is_a_status(method):
    fit = pyident.fit(monod_problem(), method, max_evaluations=2)
    assert (fit.converged, fit.status) == (False, "out_of_evaluations")
    assert "NOT CONVERGED" in str(fit)


@pytest.mark.parametrize(("n", "start"), [(-0.4, 0.6), (0.8, -0.5), (1e-3, 1.0)])
def test_richards_growth_on_either_side_of_zero(n, start):
    t = np.arange(25.0)
    exact = integrate(lambda _, g: 0.4 / n * g * (1 - (g / 10) ** n), [0.2], t)[:, 0]
    data = {"t": t, "G": exact * (1 + 0.002 * np.random.default_rng(0).standard_normal(25))}
    model = "dG/dt = r / n * G * (1 - (G / K)^n)\nG(0) = 0.2"
    fit = pyident.fit(Problem(model, data, {"r": 0.5, "K": 9, "n": start}, noise=Noise(log=True)))
    assert (abs(fit.estimates - [0.4, 10, n]) < 3 * fit.stderr).all()
    assert pyident.reliability(fit).verdict == "reliable"


def test_a_column_that_was_probably_meant_to_be_fitted_is_pointed_out(monod_fit):
    assert monod_fit.notes == ()
    model = monod_fit.problem.model.text.replace("X", "biomass")
    data = monod_fit.problem.data[["t", "S", "X"]].rename(columns={"X": "biomas"})
    fit = pyident.fit(Problem(model, data.assign(remark="fine"), monod_fit.estimates))
    assert "does not use: biomas. Did you mean 'biomass'?" in " ".join(fit.notes)


def test_the_printed_fit():
    assert str(pyident.fit(pyident.read_problem(EXAMPLES / "bod.toml"))).splitlines()[1:] == [
        "",
        "   estimate   stderr     t       p  lower 95%  upper 95%",
        "A   19.1426  2.49592  7.67  0.0016    12.2128    26.0724",
        "k  0.531091 0.203082  2.62   0.059 -0.0327549    1.09494",
        "",
        "Weighted sum of squares 25.9903 on 4 degrees of freedom.",
        "The noise variance is estimated from the residuals: sigma = 2.54903.",
        "Log-likelihood -12.9115, AIC 31.823.",
        "",
        "Correlation of the estimates:",
        "",
        "        A",
        "k  -0.853",
    ]


@pytest.mark.parametrize(
    ("name", "truth"),
    list(
        {
            "monod": {"mu_max": 0.5, "Ks": 20, "Y": 0.5, "Kd": 0.03},
            "chemostat": {"mu_max": 0.4, "Ks": 12, "Y": 0.6, "sd_OUR": 0.2, "sd_S": 0.5},
            "reaeration": {"KLa": 0.12, "Csat": 8.6, "C0": 1.2},
            "richards": {"r": 0.35, "K": 12, "n": -0.3, "G0": 0.1},
            "silicon": {"R": 0.02, "U": 0.05},
            "river": {"P": 0.004, "R": 0.9, "K": 0.35},
            "puromycin": {"Vm": 166.6, "gain": 42.03, "K": 0.05797},
            "theophylline": {"ke": 0.0801, "ka": 1.49, "Cl": 0.0388},
        }.items()
    ),
)
def test_the_examples_recover_their_values(name, truth):
    fit = pyident.fit(pyident.read_problem(EXAMPLES / f"{name}.toml"))
    assert ((fit.estimates - pd.Series(truth)).abs() / fit.stderr < 3).all()
    # The twelve subjects differ from one another by far more than their samples' noise.
    expected = "poor_fit" if name == "theophylline" else "reliable"
    assert pyident.reliability(fit).verdict == expected


@pytest.mark.parametrize("groups", [1, 3])
def test_levenberg_marquardt_learns_the_curvature_of_large_residuals(groups):
    # Jennrich and Sampson's function. At its minimum a = b, so JᵀJ is singular.
    t = np.tile(np.arange(1, 11.0), groups)
    data = {"t": t, "y": 2 + 2 * t, "g": np.repeat(np.arange(groups), 10)}
    start = {"a": 0.3, "b": Parameter(0.4, per_experiment=True)}
    fit = pyident.fit(Problem("y = exp(a * t) + exp(b * t)", data, start, experiment="g"), "lm")
    assert fit.wrss == pytest.approx(124.362 * groups, rel=1e-5)
    np.testing.assert_allclose(fit.estimates, 0.2578, rtol=1e-3)
    assert (fit.converged, fit.evaluations < 100) == (True, True)
