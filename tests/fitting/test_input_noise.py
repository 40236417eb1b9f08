"""Noise on predictors, initial states and constants (de Brauwere et al. 2005)."""

import numpy as np
import pandas as pd
import pytest
from cases import INTEGRATORS, reference
from scipy import optimize, stats

import pyident
from pyident import Noise, Problem, Solver

SILICON_ODE = """
    dD/dt = R - U
    dP/dt = U - R
    daD/dt = -R * aD / D
    daP/dt = (R * aP + U * (aD - aP)) / P
    D(0) = D0
    P(0) = P0
    aD(0) = aD0
    aP(0) = 0
"""
SILICON_FORMULA = """
    D = D0 + (R - U) * t
    P = P0 + (U - R) * t
    aD = aD0 * (D / D0)^(R / (U - R))
    aP = aD0 * D0 / P * (1 - (D / D0)^(U / (U - R)))
"""
INITIAL = {"D0": 5, "P0": 1.5, "aD0": 20}
TRUTH = {"R": 0.02, "U": 0.05}


def york_fit(weights, known):
    data = pd.read_csv(reference("eiv/pearson_york.csv"))
    data = data.assign(sx=data["wx"] ** -0.5, sy=data["wy"] ** -0.5)
    noise = [Noise(sd=f"s{axis}" if weights == "york_weights" else 1, known=known) for axis in "xy"]
    start = {"intercept": 5, "slope": -0.5}
    return pyident.fit(
        Problem(
            "y = intercept + slope * x", data, start, noise=noise[1], input_noise={"x": noise[0]}
        )
    )


@pytest.mark.parametrize("weights", ["york_weights", "unit_weights"])
def test_pearson_york(weights):
    expected = reference("eiv/expected.json")[weights]
    known, scaled = york_fit(weights, True), york_fit(weights, False)
    assert known.estimates.to_dict() == pytest.approx(expected["estimates"], rel=1e-7)
    assert known.wrss == pytest.approx(expected["chi2"], rel=1e-9)
    assert known.stderr.to_dict() == pytest.approx(expected["se_known_weights"], rel=1e-6)
    assert scaled.stderr.to_dict() == pytest.approx(expected["se_scaled"], rel=1e-6)
    np.testing.assert_allclose(
        pyident.profile(scaled).intervals, list(expected["profile95_scaled"].values()), rtol=1e-5
    )
    assert pyident.residuals(known).chi2_p == pytest.approx(stats.chi2.sf(expected["chi2"], 8))


def silicon_problem(model, draws, truth=TRUTH, **options):
    exact = pyident.Model(SILICON_ODE).simulate([24], truth | INITIAL).iloc[0].to_dict() | INITIAL
    errors = np.random.default_rng(0).standard_normal((draws, len(exact)))
    data = pd.DataFrame(np.array(list(exact.values())) * (1 + 0.05 * errors), columns=list(exact))
    data = data.assign(
        t=24, draw=range(draws), **{f"sd_{name}": 0.05 * v for name, v in exact.items()}
    )
    noise = {name: Noise(sd=f"sd_{name}", known=True) for name in exact}
    options = {"input_noise": {name: noise.pop(name) for name in INITIAL}} | options
    return Problem(model, data, {"R": 0.025, "U": 0.045}, noise=noise, experiment="draw", **options)


@pytest.mark.parametrize("model", [SILICON_ODE, SILICON_FORMULA], ids=["ode", "formula"])
@pytest.mark.parametrize(
    ("options", "ratios", "mean", "rejected"),
    [
        ({"input_noise": None}, [0.71, 0.79], 4.86, 0.29),
        ({"input_covariance": "diagonal"}, [1.07, 1.22], 2.29, 0.079),
        ({}, [0.99, 1.01], 2.04, 0.051),
    ],
    ids=["ignored", "diagonal", "full"],
)
@pytest.mark.statistical
def test_the_three_weightings_of_the_silicon_model(model, options, ratios, mean, rejected):
    batch = pyident.fit_many(silicon_problem(model, 6000, **options), by="draw")
    assert batch.converged.all()
    # Three standard errors of the difference from the expected values, which are of 1,500 draws.
    margin = 3 * np.sqrt(1 / 1500 + 1 / 6000)
    np.testing.assert_allclose(
        batch.stderr.mean() / batch.estimates.std(), ratios, rtol=margin / np.sqrt(2)
    )
    assert batch.wrss.mean() == pytest.approx(mean, abs=margin * batch.wrss.std())
    share = (batch.wrss > stats.chi2.ppf(0.95, 2)).mean()
    assert share == pytest.approx(rejected, abs=margin * np.sqrt(rejected * (1 - rejected)))


@pytest.mark.parametrize("integrator", INTEGRATORS)
def test_the_silicon_odes_match_the_formula_and_work_where_it_is_singular(integrator):
    solver = Solver(integrator)
    ode, formula = (
        pyident.fit(silicon_problem(m, 3, solver=solver)) for m in (SILICON_ODE, SILICON_FORMULA)
    )
    np.testing.assert_allclose(
        ode.to_frame().iloc[:, :2], formula.to_frame().iloc[:, :2], rtol=1e-5
    )

    equal = {"R": 0.03, "U": 0.03}
    problem = silicon_problem(SILICON_ODE, 30, equal, solver=solver).replace(parameters=equal)
    fit = pyident.fit(problem)
    assert (abs(fit.estimates - 0.03) < 3 * fit.stderr).all()
    assert pyident.reliability(fit).verdict == "reliable"


def test_monte_carlo_perturbs_the_inputs_too():
    fit = pyident.fit(silicon_problem(SILICON_ODE, 1))
    np.testing.assert_allclose(pyident.monte_carlo(fit, 3000).stderr, fit.stderr, rtol=0.06)
    outputs_only = pyident.monte_carlo(pyident.fit(fit.problem.replace(input_noise=None)), 3000)
    assert (outputs_only.stderr < 0.9 * fit.stderr).all()


def refined_cost(residuals, inputs, input_sd, sd):
    """eᵀ(Σy + GΣxGᵀ)⁻¹e and the covariance in it, with G by a complex step."""
    gains = np.transpose([residuals(inputs + 1e-30j * e).imag * 1e30 for e in np.eye(len(inputs))])
    covariance = sd**2 * np.eye(len(gains)) + gains * np.square(input_sd) @ gains.T
    return residuals(inputs) @ np.linalg.solve(covariance, residuals(inputs)), covariance


@pytest.mark.parametrize("integrator", INTEGRATORS)
def test_a_noisy_constant_and_initial_states_through_a_switch(integrator):
    t, run = np.tile(np.linspace(0.5, 9, 8), 2), np.repeat([0, 1], 8)

    def model(theta, inputs):
        (r, k), level, start = theta, inputs[0], inputs[1:][run]
        crossing = np.log(level / start) / r
        return np.where(t < crossing.real, start * np.exp(r * t), level + k * (t - crossing))

    x = model([0.4, 0.7], np.array([5.2, 1.05, 0.9])) + np.random.default_rng(0).normal(0, 0.1, 16)
    fit = pyident.fit(
        Problem(
            "dx/dt = where(x < level, r * x, k)\nx(0) = 1",
            {"t": t, "x": x, "run": run},
            {"r": 0.38, "k": 0.6},
            constants={"level": 5},
            experiment="run",
            noise=Noise(sd=0.1, known=True),
            input_noise={"level": Noise(sd=0.3), "x(0)": Noise(relative=0.1)},
            solver=Solver(integrator, rtol=1e-10),
        )
    )

    def refined(theta):
        return refined_cost(
            lambda u: x - model(theta, u), np.array([5.0, 1, 1]), [0.3, 0.1, 0.1], 0.1
        )

    options = {"xatol": 1e-9, "fatol": 1e-12}
    best = optimize.minimize(
        lambda p: refined(p)[0], [0.38, 0.6], method="Nelder-Mead", options=options
    )
    assert fit.converged
    np.testing.assert_allclose([*fit.estimates, fit.wrss], [*best.x, best.fun], rtol=1e-5)
    density = stats.multivariate_normal(model(best.x, np.array([5.0, 1, 1])), refined(best.x)[1])
    assert fit.loglik == pytest.approx(density.logpdf(x), abs=1e-4)


def test_a_noisy_time_in_a_formula_is_a_noisy_predictor():
    t = np.arange(1.0, 9)
    y = 5 * np.exp(-0.3 * t) + np.random.default_rng(0).normal(0, 0.1, 8)
    options = {"noise": Noise(sd=0.1), "input_noise": {"t": Noise(sd=0.2)}}
    fit = pyident.fit(
        Problem("y = a * exp(-k * t)", {"t": t, "y": y}, {"a": 4, "k": 0.2}, **options)
    )
    a, k = fit.estimates
    assert fit.wrss == pytest.approx(refined_cost(lambda u: y - a * np.exp(-k * u), t, 0.2, 0.1)[0])
