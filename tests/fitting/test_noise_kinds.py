"""Counts, Laplace noise, censored values and AR(1), against densities from SciPy."""

import re

import numpy as np
import pandas as pd
import pytest
from cases import EXAMPLES
from scipy import optimize, stats

import pyident
from pyident import DataError, Noise, Parameter, Problem, PyidentError
from pyident.execution.checkpoint import Merge, Shard
from pyident.execution.endings import ShardStored

CURVE, ODE = "y = A * exp(-k * t)", "dy/dt = -k * y\ny(0) = A"
LIMIT = 50 * np.exp(-0.3 * 20 / 3)  # a third of the values are below it


def times(n):
    """Uneven."""
    return 10 * (np.arange(n) + 0.3 * np.sin(np.arange(n))) / n


def correlation(t, tau, nugget=0.0):
    return (1 - nugget) * np.exp(-np.abs(t[:, None] - t) / tau) + nugget * np.eye(len(t))


def correlated(random, mean, t, tau):
    errors = random.normal(size=mean.shape)
    for i, rho in enumerate(np.exp(-np.diff(t) / tau), start=1):
        errors[:, i] = rho * errors[:, i - 1] + np.sqrt(1 - rho**2) * errors[:, i]
    return mean + errors


def censored_density(y, mean, sd, kind=stats.norm):
    return np.where(y <= LIMIT, kind.logcdf(LIMIT, mean, sd), kind.logpdf(y, mean, sd)).sum()


# The amplitude, the noise, how it is drawn round the means m at times t, and its log-likelihood.
KINDS = {
    "poisson": (
        50,
        Noise(distribution="poisson"),
        lambda r, m, t: r.poisson(m),
        lambda y, m, t: stats.poisson.logpmf(y, m).sum(),
    ),
    "negative_binomial": (
        50,
        Noise(distribution="negative_binomial"),
        lambda r, m, t: r.negative_binomial(4, 4 / (4 + m)),
        lambda y, m, t, k: stats.nbinom.logpmf(y, k, k / (k + m)).sum(),
    ),
    "binomial": (
        0.8,
        Noise(distribution="binomial", trials=20),
        lambda r, m, t: r.binomial(20, m),
        lambda y, m, t: stats.binom.logpmf(y, 20, m).sum(),
    ),
    "laplace": (
        50,
        Noise(distribution="laplace"),
        lambda r, m, t: r.laplace(m, 1),
        lambda y, m, t, sd: stats.laplace.logpdf(y, m, sd / np.sqrt(2)).sum(),
    ),
    "censored": (
        50,
        Noise(limits=(LIMIT, None)),
        lambda r, m, t: r.normal(m, 2),
        lambda y, m, t, sd: censored_density(y, m, sd),
    ),
    "censored laplace": (
        50,
        Noise(distribution="laplace", limits=(LIMIT, None)),
        lambda r, m, t: r.laplace(m, 1),
        lambda y, m, t, sd: censored_density(y, m, sd / np.sqrt(2), stats.laplace),
    ),
    "ar1": (
        50,
        Noise(correlation="ar1"),
        # The correlation of neighbours is 0.9, on average.
        lambda r, m, t: correlated(r, m, t, 95 / len(t)),
        lambda y, m, t, sd, tau: stats.multivariate_normal.logpdf(
            y, m, sd**2 * correlation(t, tau)
        ),
    ),
}


def simulated(kind, n=60, sets=1, model=CURVE, seed=1):
    amplitude, noise, draw, _ = KINDS[kind]
    t = times(n)
    y = draw(np.random.default_rng(seed), np.tile(amplitude * np.exp(-0.3 * t), (sets, 1)), t)
    start = {"A": 0.9 * amplitude, "k": 0.25}
    return Problem(model, {"t": t, "y": y[0]}, start, noise=noise), y


@pytest.mark.parametrize("model", [CURVE, ODE], ids=["curve", "ode"])
@pytest.mark.parametrize("kind", KINDS)
def test_the_estimate_maximises_the_likelihood(kind, model):
    problem, (y,) = simulated(kind, model=model)
    fit, t = pyident.fit(problem), times(60)

    def loglik(theta):
        return KINDS[kind][3](y, theta[0] * np.exp(-theta[1] * t), t, *theta[2:])

    theta, errors = fit.estimates.to_numpy(), fit.stderr.to_numpy()
    assert fit.converged
    assert fit.loglik == pytest.approx(loglik(theta), abs=1e-5)
    options = {"xatol": 1e-4, "initial_simplex": np.vstack([0 * theta, 0.3 * np.eye(len(theta))])}
    best = optimize.minimize(
        lambda u: -loglik(theta + u * errors), 0 * theta, method="Nelder-Mead", options=options
    )
    assert -best.fun - fit.loglik < 5e-4
    result = pyident.reliability(fit)
    assert result.verdict == "reliable"
    compared = kind in ("poisson", "binomial")
    assert ("radii" in result.checks.index) == ("matrix agree" in result.explanation) == compared


@pytest.mark.parametrize("kind", KINDS)
def test_the_gradient_is_that_of_the_cost(kind):
    functions = pyident.callables(simulated(kind, 25)[0])
    theta = functions.start
    numerical = optimize.approx_fprime(theta, functions.cost, 1e-7 * theta)
    np.testing.assert_allclose(functions.gradient(theta), numerical, rtol=1e-3, atol=1e-5)


@pytest.mark.statistical
@pytest.mark.parametrize("kind", KINDS)
def test_profile_intervals_cover_95_in_100(kind):
    """An interval covers the truth if holding the parameter there costs less than χ²(0.95).

    For correlated noise the level is the one that the fit asks for.
    """
    problem, sets = simulated(kind, 300, 1000) if kind == "ar1" else simulated(kind, 120, 3000)
    held = problem.replace(parameters={**problem.parameters, "k": Parameter(0.3, fixed=True)})
    costs = []
    for each in (held, problem):
        objective = pyident.problem.objective_of(each)
        jobs = pyident._core.FitJobs(
            count=len(sets),
            starts=objective.setup.start,
            observations=[sets.astype(float)],
            methods=[pyident._core.Method.auto],
        )
        found = pyident._core.fit(objective.core, jobs, 1, None)
        assert (found.status == 0).mean() > 0.995
        costs.append(found.cost)
    fits = [pyident.fit(problem.replace(data={"t": times(len(y)), "y": y})) for y in sets[:9]]
    asked = [re.search(r"level=([\d.]+\d)", str(fit)) for fit in fits]
    assert any(asked) == (kind == "ar1")
    level = np.median([float(each[1]) if each else 0.95 for each in asked])
    covered = costs[0] - costs[1] < stats.chi2.ppf(level, 1)
    for fit, expected in zip(fits, covered, strict=False):
        lower, upper = pyident.profile(fit, ["k"], level=level).intervals.loc["k"]
        assert (lower < 0.3 < upper) == expected
    assert 0.93 <= covered.mean() <= 0.97


@pytest.mark.statistical
@pytest.mark.parametrize("n", [8, 20, 300, 10_000])
@pytest.mark.parametrize("kind", KINDS)
def test_right_models_are_reliable(kind, n):
    problem, sets = simulated(kind, n, 20 if n > 300 else 300)
    if kind == "ar1" and n <= 20:  # With ρ = 0.9, these would be two independent values at most.
        means = np.tile(50 * np.exp(-0.3 * times(n)), (300, 1))
        sets = correlated(np.random.default_rng(1), means, times(n), 15 / n)
    batch = pyident.fit_many(problem, observations={"y": sets}, assess=True)
    assert (batch.verdict == "reliable").mean() >= 0.95


@pytest.mark.parametrize("kind", KINDS)
def test_residuals_are_normal_and_monte_carlo_agrees_with_the_information(kind):
    fit = pyident.fit(simulated(kind, 400)[0])
    scores = pyident.residuals(fit).table["standardised"]
    assert stats.kstest(scores, "norm").pvalue > 0.01
    assert abs(scores.autocorr()) < 0.15
    for method in ("parametric", "bootstrap"):
        refits = pyident.monte_carlo(fit, 200, method)
        np.testing.assert_allclose(refits.stderr[:2], fit.stderr[:2], rtol=0.25)
        assert (refits.bias[:2].abs() < 0.4 * fit.stderr[:2]).all()


@pytest.mark.parametrize("kind", KINDS)
def test_every_analysis_takes_it(kind, tmp_path):
    problem, sets = simulated(kind, 40, 2, ODE)
    fit = pyident.fit(problem)
    batch = pyident.fit_many(problem, observations={"y": sets})
    np.testing.assert_allclose(batch.stderr.iloc[0], fit.stderr, rtol=1e-4)
    pyident.save(fit, tmp_path / "fit.pyident")
    assert str(pyident.load(tmp_path / "fit.pyident")) == str(fit)

    other = pyident.fit(
        problem.replace(model=f"{CURVE} + c * t", parameters={**fit.values, "c": 0})
    )
    test = pyident.compare(fit, other).tests.iloc[0]
    assert test["F"] == pytest.approx(2 * (other.loglik - fit.loglik))
    plan = pyident.design(fit, np.linspace(0.1, 6, 12), 4)
    np.testing.assert_allclose(plan.stderr["before"], fit.stderr[:2], rtol=0.35)
    assert (plan.stderr["after"] < plan.stderr["before"]).all()
    assert 1 < pyident.identifiability(fit).collinearity() < 20
    delta, exact = (
        pyident.predict(fit, [2.0], "prediction", method=m) for m in ("delta", "profile")
    )
    np.testing.assert_allclose(exact[["lower", "upper"]], delta[["lower", "upper"]], rtol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["binomial", "censored laplace", "ar1"])
def test_the_report_is_whole(kind, tmp_path):
    page = pyident.report(pyident.fit(simulated(kind, 100)[0]), tmp_path / "report.html")
    assert 'class="missing"' not in page.read_text(encoding="utf-8")


@pytest.mark.parametrize("kind", ["poisson", "negative_binomial", "binomial", "laplace"])
def test_prediction_limits_are_quantiles_of_the_noise(kind):
    fit = pyident.fit(simulated(kind, 20_000)[0])
    band = pyident.predict(fit, [1.0, 8.0, 25.0], "prediction")
    mean, extra = band["value"].to_numpy()[:, None], fit.estimates.iloc[-1]
    expected = {
        "poisson": lambda p: stats.poisson.ppf(p, mean),
        "negative_binomial": lambda p: stats.nbinom.ppf(p, extra, extra / (extra + mean)),
        "binomial": lambda p: stats.binom.ppf(p, 20, mean) / 20,
        "laplace": lambda p: stats.laplace.ppf(p, mean, extra / np.sqrt(2)),
    }[kind]([0.025, 0.975])
    np.testing.assert_allclose(band[["lower", "upper"]], expected, atol=2e-3)


@pytest.mark.parametrize("mean", [1e-3, 3e3, 1e12])
@pytest.mark.parametrize("size", [None, 0.05, 1e7])
def test_counts_of_any_size_have_their_likelihood(mean, size):
    kind = stats.nbinom(size, size / (size + mean)) if size else stats.poisson(mean)
    y = kind.rvs(30, random_state=0)
    noise = Noise(distribution="negative_binomial" if size else "poisson")
    parameters = {"m": mean, **({"size_y": Parameter(size, fixed=True)} if size else {})}
    fit = pyident.evaluate(Problem("y = m + 0 * x", {"x": y, "y": y}, parameters, noise=noise))
    # SciPy's own round-off is that of log y!.
    assert fit.loglik == pytest.approx(kind.logpmf(y).sum(), abs=1e-6 + 1e-13 * y.sum())


def test_a_mean_of_zero_allows_a_count_of_zero():
    t, y = np.arange(8.0), np.array([0, 2, 7, 8, 13, 14, 20, 19])
    noise = Noise(distribution="poisson")
    fit = pyident.fit(Problem("dy/dt = r\ny(0) = 0", {"t": t, "y": y}, {"r": 1}, noise=noise))
    assert fit.to_frame().iloc[0, :2].tolist() == pytest.approx([83 / 28, np.sqrt(83) / 28])


@pytest.mark.parametrize("options", [{"log": True}, {"weights": "w"}, {"weights": "inverse"}])
def test_correlation_goes_with_weights_logs_runs_replicates_and_any_order_of_rows(options):
    random = np.random.default_rng(0)
    t = np.repeat(times(12), 2)
    errors = random.normal(size=(3, 24)) @ np.linalg.cholesky(correlation(t, 2, 0.3)).T
    data = pd.DataFrame({"t": np.tile(t, 3), "run": np.repeat([0, 1, 2], 24)})
    data = data.assign(y=50 * np.exp(-0.3 * data["t"] + 0.05 * errors.ravel()), w=1 + data["t"])
    noise = Noise(correlation="ar1", **options)
    shuffled = data.sample(frac=1, random_state=0)
    problem = Problem(CURVE, shuffled, {"A": 45, "k": 0.25}, noise=noise, experiment="run")
    fit = pyident.fit(problem)
    v, total = fit.values, 0
    for _, run in data.groupby("run"):
        y, mean = run["y"].to_numpy(), v["A"] * np.exp(-v["k"] * t)
        sd = v["sd_y"] * {"w": (1 + t) ** -0.5, "inverse": mean**0.5}.get(noise.weights, 1 + 0 * t)
        covariance = np.outer(sd, sd) * correlation(t, v["tau_y"], v["nugget_y"])
        if noise.log:
            y, mean, total = np.log(y), np.log(mean), total - np.log(y).sum()
        total += stats.multivariate_normal.logpdf(y, mean, covariance)
    assert (fit.converged, fit.loglik) == (True, pytest.approx(total, abs=1e-8))
    functions = pyident.callables(problem)
    numerical = optimize.approx_fprime(functions.start, functions.cost, 1e-7 * functions.start)
    np.testing.assert_allclose(functions.gradient(functions.start), numerical, rtol=1e-3)


def test_data_sets_that_share_their_times_need_no_nugget():
    problem, sets = simulated("ar1", 50, 3)
    data = {"t": np.tile(times(50), 3), "y": sets.ravel(), "well": np.repeat(list("abc"), 50)}
    batch = pyident.fit_many(problem.replace(data=data), "well")
    pd.testing.assert_series_equal(
        batch.estimates.iloc[0], pyident.fit(problem).estimates, check_names=False, rtol=1e-4
    )


def test_a_design_spreads_correlated_measurements_and_has_their_information():
    fit = pyident.fit(simulated("ar1", 100)[0])
    plan = pyident.design(fit, np.linspace(0, 10, 101), 6, augment=False)
    v, t = fit.values, plan.to_frame().iloc[:, 0].to_numpy()
    jacobian = np.exp(-v["k"] * t)[:, None] * np.column_stack([1 + 0 * t, -v["A"] * t])
    information = jacobian.T @ np.linalg.solve(
        v["sd_y"] ** 2 * correlation(t, v["tau_y"]), jacobian
    )
    np.testing.assert_allclose(
        plan.stderr["after"], np.diag(np.linalg.inv(information)) ** 0.5, 1e-6
    )
    assert np.diff(np.sort(t)).min() > 0.25


def test_a_correlated_sensor_beside_censored_samples_from_a_problem_file(tmp_path):
    random, t = np.random.default_rng(0), times(200)
    sensor = 50 * np.exp(-0.3 * t) + np.linalg.cholesky(correlation(t, 0.3)) @ random.normal(
        size=200
    )
    lab = 5 * np.exp(-0.3 * t + random.normal(0, 0.1, 200))[::10]
    cells = np.full(200, "", object)
    cells[::10] = [
        "<0,5" if v < 0.5 else ">4" if v > 4 else f"{v:.6f}".replace(".", ",") for v in lab
    ]
    table = pd.DataFrame({"t": t, "y": sensor, "lab": cells})
    table.to_csv(tmp_path / "d.csv", sep=";", decimal=",", index=False)
    (tmp_path / "p.toml").write_text(
        f'model = """{ODE}\nlab = y / 10"""\ndata = "d.csv"\nparameters = {{ A = 45, k = 0.25 }}\n'
        'noise = { y = { correlation = "ar1" }, lab = { log = true } }'
    )
    fit = pyident.fit(pyident.read_problem(tmp_path / "p.toml"))
    v, low, high = fit.values, lab < 0.5, lab > 4
    mean = v["A"] * np.exp(-v["k"] * t)
    each = stats.lognorm(v["sd_lab"], scale=mean[::10] / 10)
    expected = (
        stats.multivariate_normal.logpdf(sensor, mean, v["sd_y"] ** 2 * correlation(t, v["tau_y"]))
        + np.select([low, high], [each.logcdf(0.5), each.logsf(4)], each.logpdf(lab)).sum()
    )
    assert fit.loglik == pytest.approx(expected, abs=1e-3)
    assert f"{low.sum()} below a limit and {high.sum()} above a limit" in " ".join(str(fit).split())
    assert pyident.reliability(fit).verdict == "reliable"
    legend = [text.get_text() for text in pyident.plot(fit).legends[0].get_texts()]
    assert {"below this limit", "above this limit"} <= set(legend)


def test_a_measured_value_at_the_limit_is_not_censored():
    data = {"t": np.arange(6.0), "y": [4, 2.1, 0.9, 0.5, "<0.5", "<= 0.5"]}
    table = pyident.residuals(pyident.fit(Problem(CURVE, data, {"A": 4, "k": 1}))).table
    assert table["censored"].tolist() == [""] * 4 + ["below"] * 2


def test_a_value_far_on_the_wrong_side_of_its_limit_keeps_its_likelihood():
    problem = Problem("y = a", {"y": [0, "<-100", ">30"]}, {"a": 0}, noise=Noise(sd=1, known=True))
    expected = stats.norm.logpdf(0) + stats.norm.logcdf([-100, -30]).sum()
    assert pyident.evaluate(problem).loglik == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(("mean", "expected"), [(0.9, 0.9), (0.0, 1 - np.sqrt(2) / 0.5 / 16)])
def test_a_laplace_prior_holds_the_estimate_or_shifts_it_by_a_constant(mean, expected):
    prior = Parameter(2, prior=(mean, 0.5), prior_distribution="laplace")
    problem = Problem("y = a", {"y": [0.5, 1.5] * 2}, {"a": prior}, noise=Noise(sd=0.5, known=True))
    fit = pyident.fit(problem)
    assert (fit.converged, fit.estimates["a"]) == (True, pytest.approx(expected, abs=1e-4))


@pytest.mark.parametrize(
    ("kind", "name", "status"),
    [("negative_binomial", "size_y", "at upper bound"), ("ar1", "tau_y", "at lower bound")],
)
def test_a_noise_parameter_that_is_not_needed_ends_on_its_bound(kind, name, status):
    t = np.linspace(0, 10, 40)
    y = np.round(50 * np.exp(-0.3 * t) + 1.5 * np.cos(2.2 * np.arange(40)))
    fit = pyident.fit(Problem(CURVE, {"t": t, "y": y}, {"A": 45, "k": 0.25}, noise=KINDS[kind][1]))
    assert (fit.converged, fit.parameter_status[name]) == (True, status)
    assert pyident.reliability(fit).verdict == "reliable"


def test_a_poor_fit_names_the_noise_that_cures_it():
    outbreak = pyident.read_problem(EXAMPLES / "influenza.toml")
    sensor = simulated("ar1", 200)[0]
    for problem, plain, cure in (
        (outbreak, Noise(distribution="poisson"), 'distribution="negative_binomial"'),
        (sensor, Noise(), 'correlation="ar1"'),
    ):
        result = pyident.reliability(pyident.fit(problem.replace(noise=plain)))
        assert (result.verdict, cure in result.explanation) == ("poor_fit", True)
    assert pyident.reliability(pyident.fit(sensor)).verdict == "reliable"


@pytest.mark.parametrize(
    ("y", "noise", "message"),
    [
        ([3, -1, 2], {"distribution": "poisson"}, "row 1.*-1 is not a count"),
        ([3, 1, 2.5], {"distribution": "negative_binomial"}, "row 2.*2.5 is not a count"),
        ([3, 5, 2], {"distribution": "binomial", "trials": "n"}, "row 1.*5 successes.*4 trials"),
        ([1, 1, 0], {"distribution": "binomial", "trials": "t"}, "row 0.*trials must be"),
        (["<1", "<1", ">2"], {}, "Every value of 'y' is censored.*row 0"),
        ([3, "<1", 2], {"distribution": "poisson"}, "row 1.*censored.*'poisson'"),
        ([3, "<1", 2], {"correlation": "ar1"}, "row 1.*censored.*'ar1'"),
        ([3, "<LOQ", 2], {}, "row 1.*with their numbers"),
    ],
)
def test_bad_data_is_refused_with_its_row(y, noise, message):
    with pytest.raises(DataError, match=message):
        Problem(CURVE, {"t": [0, 1, 2], "n": [4] * 3, "y": y}, {"A": 1, "k": 1}, noise=noise)


@pytest.mark.parametrize(
    ("noise", "options", "message"),
    [
        ({"distribution": "poisson", "sd": 1}, {}, "'poisson' says how large"),
        ({"distribution": "binomial"}, {}, "needs trials"),
        ({"trials": 4}, {}, "only with distribution='binomial'"),
        ({"distribution": "poisson", "correlation": "ar1"}, {}, "not for distribution='poisson'"),
        ({"limits": (0, 9), "correlation": "ar1"}, {}, "limits cannot go with correlation"),
        ({"limits": (2, 1)}, {}, "must be below"),
        ({"distribution": "gamma"}, {}, "The choices are"),
        ({"distribution": "laplace"}, {"loss": "huber"}, "loss='huber' cannot go with.*laplace"),
        ({"correlation": "ar1"}, {"input_noise": {"t": {"sd": 1}}}, "input_noise cannot go with"),
    ],
)
def test_a_combination_without_a_meaning_is_refused_by_name(noise, options, message):
    with pytest.raises(PyidentError, match=message):
        Problem(CURVE, {"t": [0, 1, 2], "y": [3, 2, 1]}, {"A": 1, "k": 1}, noise=noise, **options)


def test_a_bad_set_of_a_batch_gets_a_status():
    problem, sets = simulated("binomial", 10, 4)
    sets = sets + np.outer([0, -30, 0.5, 30], np.arange(10) == 3)
    batch = pyident.fit_many(problem, observations={"y": sets})
    assert batch.status.tolist() == ["converged"] + ["bad_data"] * 3


def with_unlike_neighbour(kind):
    """The second of three sets has a censored cell, or a replicate."""
    t = np.tile(times(30), 3)
    errors = correlated(np.random.default_rng(1), np.zeros((3, 30)), t[:30], 0.3)
    y = list(50 * np.exp(-0.3 * t) + errors.ravel())
    if kind == "censored":
        y[59] = "<4"
    else:
        t[59] = t[58]
    noise = Noise(correlation=None if kind == "censored" else "ar1")
    data = pd.DataFrame({"t": t, "y": y, "well": np.repeat(list("cab"), 30)})
    return Problem(CURVE, data, {"A": 45, "k": 0.4}, noise=noise), data


@pytest.mark.parametrize("kind", ["censored", "replicate"])
def test_a_data_set_is_fitted_as_it_would_be_alone(kind):
    problem, data = with_unlike_neighbour(kind)
    batch = pyident.fit_many(problem, "well", assess=True)
    assert list(batch) == list("cab")
    for label, own in data.groupby("well"):
        alone = pyident.fit(problem.replace(data=own))
        assert list(batch.estimates.loc[label].dropna().index) == list(alone.estimates.index)
        for found in (batch.stderr.loc[label], batch[label].stderr):
            np.testing.assert_allclose(found[["A", "k"]], alone.stderr[["A", "k"]], rtol=2e-3)
        assert batch.verdict[label] == pyident.reliability(alone).verdict


def test_unlike_data_sets_run_in_shards(tmp_path):
    problem = with_unlike_neighbour("censored")[0]
    for number in (1, 2):
        with pytest.raises(ShardStored):
            pyident.fit_many(problem, "well", checkpoint=Shard(tmp_path, number, 2))
    merged = pyident.fit_many(problem, "well", checkpoint=Merge(tmp_path))
    pd.testing.assert_frame_equal(merged.to_frame(), pyident.fit_many(problem, "well").to_frame())


def test_a_factor_on_the_noise_that_the_user_names_stays_for_every_set():
    problem = with_unlike_neighbour("censored")[0]
    named = pyident.fit_many(problem.replace(parameters={"A": 45, "k": 0.4, "sd_y": 1}), "well")
    plain = pyident.fit_many(problem, "well")
    np.testing.assert_allclose(named.estimates["sd_y"]["c"] ** 2, plain.wrss["c"] / 30, rtol=2e-3)
    np.testing.assert_allclose(named["c"].stderr, named.stderr.loc["c"], rtol=1e-6)


def test_unlike_data_sets_may_be_labelled_true_and_false():
    problem, data = with_unlike_neighbour("censored")
    problem = problem.replace(data=data.assign(dosed=data["well"] == "a")[:60])
    found, named = (pyident.fit_many(problem, by) for by in ("dosed", "well"))
    assert list(found) == [False, True]
    np.testing.assert_array_equal(found.estimates, named.estimates)


def test_the_doubt_on_one_censored_set_among_many_is_noted():
    t = np.tile(times(12), 20)
    y = list(50 * np.exp(-0.3 * t) + np.random.default_rng(0).normal(size=len(t)))
    y[23] = "<4"
    problem = Problem(CURVE, {"t": t, "y": y, "well": np.repeat(range(20), 12)}, {"A": 45, "k": 1})
    (note,) = pyident.fit_many(problem, "well").notes
    assert note.startswith("For '1'")
    assert "may cover only" in note


def test_a_set_of_plain_numbers_comes_out_of_a_batch_whose_problem_has_censored_cells():
    t, y = [0.5, 1, 2, 4, 6, 8], [8.1, 5.9, 3.8, 1.3, 0.52, 0.15]
    problem = Problem(CURVE, {"t": t, "y": [*y[:5], "<0.2"]}, {"A": 9, "k": 0.4})
    alone = pyident.fit(problem.replace(data={"t": t, "y": y}))
    found = pyident.fit_many(problem, observations={"y": [y]})[0]
    np.testing.assert_allclose(found.to_frame().iloc[:, :2], alone.to_frame().iloc[:, :2], 1e-4)
