"""Every kind of noise, against its objective written out in NumPy."""

import numpy as np
import pandas as pd
import pytest
from cases import CONC, MICHAELIS_MENTEN, line_problem, rate_problem, rate_sets
from scipy import optimize, stats

import pyident
from pyident import Noise, Parameter, Problem

RATE = rate_sets(1)[0]
SD = np.linspace(4, 15, 12)


def rate(p):
    return p[0] * CONC / (p[1] + CONC)


def slopes(p):
    return np.column_stack([CONC / (p[1] + CONC), -rate(p) / (p[1] + CONC)])


def minimum(cost, start):
    found = optimize.minimize(
        lambda x: cost(x * start),
        np.ones(len(start)),
        method="Nelder-Mead",
        options={"xatol": 1e-9, "fatol": 1e-13, "maxiter": 20000},
    )
    return found.x * start


@pytest.mark.parametrize(
    ("noise", "sd"),
    [
        (Noise(sd=7), 7 + 0 * SD),
        (Noise(sd="s"), SD),
        (Noise(sd="s", known=True), SD),
        (Noise(sd="2 * s"), 2 * SD),
        (Noise(sd=2, relative=0.05, known=True), 2 + 0.05 * RATE),
        (Noise(weights="w"), SD),
        (Noise(weights="none"), 1 + 0 * SD),
        (Noise(weights="direct"), RATE**-0.5),
        (Noise(weights="inverse"), RATE**0.5),
    ],
)
def test_fixed_weights(noise, sd):
    data = {"conc": CONC, "rate": RATE, "s": SD, "w": SD**-2}
    fit = pyident.fit(Problem(MICHAELIS_MENTEN, data, {"Vm": 200, "K": 0.1}, noise=noise))
    options = {"sigma": sd, "absolute_sigma": noise.known, "ftol": 1e-14, "xtol": 1e-14}
    theta, covariance = optimize.curve_fit(lambda _, *p: rate(p), CONC, RATE, [200, 0.1], **options)
    np.testing.assert_allclose(fit.estimates, theta, rtol=1e-6)
    np.testing.assert_allclose(fit.covariance, covariance, rtol=1e-4)
    quantile = stats.norm.ppf(0.975) if noise.known else stats.t.ppf(0.975, 10)
    np.testing.assert_allclose(fit.confint()["upper"], theta + quantile * fit.stderr, rtol=1e-6)
    scale = 1 if noise.known else np.sqrt(fit.wrss / 12)
    assert fit.loglik == pytest.approx(stats.norm.logpdf(RATE, rate(theta), scale * sd).sum())
    assert ("taken as known" if noise.known else "estimated from the residuals") in str(fit)
    band = pyident.predict(fit, {"conc": 0.3, "s": 9, "w": 1 / 81}, "prediction").iloc[0]
    new = np.interp(9, SD, sd) if noise.sd in ("s", "2 * s") or noise.weights == "w" else None
    if new is not None:
        half = quantile * np.hypot(band["se"], fit.sigma * new)
        assert band["upper"] - band["value"] == pytest.approx(half)


def test_noise_on_a_log_scale():
    fit = pyident.fit(rate_problem(noise=Noise(log=True)))
    data = {"conc": CONC, "y": np.log(RATE)}
    logs = pyident.fit(Problem("y = log(Vm * conc / (K + conc))", data, {"Vm": 200, "K": 0.1}))
    np.testing.assert_allclose(fit.covariance, logs.covariance, rtol=1e-8)
    spread = np.sqrt(fit.wrss / 12)
    assert fit.loglik == pytest.approx(
        stats.lognorm.logpdf(RATE, spread, scale=rate(fit.estimates.to_numpy())).sum()
    )
    ends = [
        pyident.predict(f, [0.3], "prediction")[["value", "lower", "upper"]] for f in (fit, logs)
    ]
    np.testing.assert_allclose(ends[0], np.exp(ends[1]), rtol=1e-8)


@pytest.mark.parametrize("known", [True, False])
def test_noise_relative_to_the_fitted_value_is_maximum_likelihood(known):
    def loglik(p):
        sd = 1 + 0.1 * rate(p)
        scale = 1 if known else np.sqrt(np.mean(((RATE - rate(p)) / sd) ** 2))
        return stats.norm.logpdf(RATE, rate(p), scale * sd).sum()

    noise = Noise(sd=1, relative=0.1, relative_to="fitted", known=known)
    fit, theta = (
        pyident.fit(rate_problem(noise=noise)),
        minimum(lambda p: -loglik(p), np.array([200, 0.1])),
    )
    np.testing.assert_allclose(fit.estimates, theta, rtol=1e-6)
    assert fit.loglik == pytest.approx(loglik(theta))
    weighted = slopes(theta) / (1 + 0.1 * rate(theta))[:, None]
    np.testing.assert_allclose(
        fit.covariance, fit.sigma**2 * np.linalg.inv(weighted.T @ weighted), rtol=0.03
    )


def test_each_output_gets_its_own_estimated_sd():
    random, x = np.random.default_rng(0), np.linspace(0, 3, 60)
    data = {
        "x": x,
        "u": 2 * x + random.normal(0, 0.02, 60),
        "v": np.exp(-2 * x) + random.normal(0, 3, 60),
    }
    fit = pyident.fit(
        Problem("u = k * x\nv = exp(-k * x)", data, {"k": 1}, noise=Noise(estimate=True))
    )

    def spreads(k):
        return np.sqrt(
            [np.mean((data["u"] - k * x) ** 2), np.mean((data["v"] - np.exp(-k * x)) ** 2)]
        )

    k = minimum(lambda p: np.log(spreads(p[0])).sum(), np.array([2.0]))[0]
    assert fit.estimates.to_dict() == pytest.approx(
        {"k": k, "sd_u": spreads(k)[0], "sd_v": spreads(k)[1]}
    )
    information = (
        x @ x / spreads(k)[0] ** 2 + np.sum((x * np.exp(-k * x)) ** 2) / spreads(k)[1] ** 2
    )
    np.testing.assert_allclose(
        fit.stderr, [information**-0.5, *spreads(k) / np.sqrt(120)], rtol=1e-6
    )
    assert pyident.reliability(fit).verdict == "reliable"
    for end in pyident.profile(fit, ["k"]).intervals.loc["k"]:
        assert 120 * np.log(spreads(end) / spreads(k)).sum() == pytest.approx(
            stats.chi2.ppf(0.95, 1), rel=1e-4
        )


def test_an_sd_may_be_an_expression_with_parameters():
    parameters = {"Vm": 200, "K": 0.1, "c": Parameter(1, scale="log")}
    fit = pyident.fit(rate_problem(parameters=parameters, noise=Noise(sd="c * sqrt(rate)")))
    theta = minimum(
        lambda p: -stats.norm.logpdf(RATE, rate(p), p[2] * np.sqrt(rate(p))).sum(),
        np.array([200, 0.1, 1]),
    )
    np.testing.assert_allclose(fit.estimates, theta, rtol=1e-6)
    assert "too small" in fit.notes[0]


@pytest.mark.parametrize("known", [True, False])
def test_a_gaussian_prior_on_a_line(known):
    problem = line_problem(noise=Noise(sd=0.3, known=known))
    fit = pyident.fit(problem.replace(parameters={"a": 1, "b": Parameter(1, prior=(0.6, 0.02))}))
    x, y = problem.data.to_numpy().T
    design, variance = np.column_stack([np.ones(12), x]), (0.3 * fit.sigma) ** 2
    covariance = np.linalg.inv(design.T @ design / variance + np.diag([0, 0.02**-2]))
    np.testing.assert_allclose(
        fit.estimates, covariance @ (design.T @ y / variance + [0, 0.6 / 0.02**2]), rtol=1e-6
    )
    np.testing.assert_allclose(fit.covariance, covariance, rtol=1e-6)
    assert fit.wrss == pytest.approx(np.sum((y - design @ fit.estimates) ** 2) / 0.09)


def test_a_prior_determines_what_the_data_cannot():
    parameters = {"a": 1, "b": Parameter(5, scale="log", prior=(np.log(2), 0.1), prior_scale="log")}
    fit = pyident.fit(line_problem().replace(model="y = 2 + a * b * x", parameters=parameters))
    assert (fit.estimates["b"], fit.stderr["b"]) == pytest.approx((2, 0.2))
    assert pyident.reliability(fit).verdict == "reliable"


@pytest.mark.parametrize("loss", ["huber", "soft_l1"])
def test_a_robust_loss_with_known_noise_and_its_sandwich(loss):
    spoilt = RATE + 90 * (np.arange(12) == 5)
    options = {"noise": Noise(sd=10, known=True), "loss": loss, "loss_cutoff": 1.5}
    fit = pyident.fit(
        Problem(MICHAELIS_MENTEN, {"conc": CONC, "rate": spoilt}, {"Vm": 200, "K": 0.1}, **options)
    )
    tight = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "x_scale": "jac"}
    theta = optimize.least_squares(
        lambda p: (rate(p) - spoilt) / 10,
        [200, 0.1],
        lambda p: slopes(p) / 10,
        loss=loss,
        f_scale=1.5,
        **tight,
    ).x
    np.testing.assert_allclose(fit.estimates, theta, rtol=1e-6)

    z, jacobian = (spoilt - rate(theta)) / 10, slopes(theta) / 10
    root = np.sqrt(1 + (z / 1.5) ** 2)
    psi, bend = (
        (np.clip(z, -1.5, 1.5), np.abs(z) <= 1.5) if loss == "huber" else (z / root, root**-3)
    )
    bread = np.linalg.inv(jacobian.T * bend @ jacobian)
    np.testing.assert_allclose(
        fit.covariance, 1.2 * bread @ (jacobian.T * psi**2 @ jacobian) @ bread, rtol=2e-3
    )


@pytest.mark.parametrize("loss", ["huber", "soft_l1"])
@pytest.mark.statistical
def test_a_robust_loss_finds_its_own_scale_and_keeps_its_coverage(loss):
    random, problem = np.random.default_rng(0), line_problem(n=100, loss=loss)
    line = 2 + 0.5 * problem.data["x"].to_numpy()
    errors = random.normal(0, 1e-3, (1000, 100))
    clean = pyident.fit(line_problem(n=5000, loss=loss))
    assert clean.sigma == pytest.approx(0.3, rel=0.04)

    errors *= np.where(random.random(errors.shape) < 0.1, 30, 1)
    batch = pyident.fit_many(problem, observations={"y": line + errors}, assess=True)
    plain = pyident.fit_many(problem.replace(loss="squares"), observations={"y": line + errors})
    assert (batch.estimates.std() < plain.estimates.std() / 4).all()
    covered = (batch.estimates - pd.Series({"a": 2, "b": 0.5})).abs() < 1.984 * batch.stderr
    assert covered.mean().between(0.925, 0.975).all()
    assert (batch.verdict == "reliable").mean() > 0.95
    widths = (
        pyident.profile(clean).intervals.diff(axis=1)["upper"]
        / clean.confint().diff(axis=1)["upper"]
    )
    np.testing.assert_allclose(widths, 1, atol=0.15)
