"""Noise that is not what was stated, and the corners of counts and censored values."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, signal, stats

import pyident
from pyident import DataError, Dose, Noise, Parameter, Problem, PyidentError

CURVE, START = "y = A * exp(-k * t)", {"A": 9, "k": 0.25}
AR1, POISSON = Noise(correlation="ar1"), Noise(distribution="poisson")


def decay(n):
    return 10 * np.exp(-0.3 * np.linspace(0, 10, n))


def drift(random, rho, shape):
    white = random.normal(size=(shape[0], shape[1] + 200))
    return signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], white, axis=1)[:, 200:]


def problem_of(y, noise, start=START):
    return Problem(CURVE, {"t": np.linspace(0, 10, len(y)), "y": y}, start, noise=noise)


def two_phases(n):
    t = np.linspace(0, 10, n)
    return 7 * np.exp(-1.5 * t) + 3 * np.exp(-0.15 * t)


# The stated noise, the data sets, the check that fails, and a word of its advice.
WRONG = {
    "sparse overdispersed counts": (
        POISSON,
        lambda r: r.negative_binomial(0.2, 0.2 / (0.2 + decay(400) / 8), (40, 400)),
        "chi_square",
        "negative_binomial",
    ),
    "white noise on a drift": (
        AR1,
        lambda r: decay(600) + 0.1 * (drift(r, 0.9, (40, 600)) + r.normal(size=(40, 600))),
        "noise_shape",
        "nugget_y",
    ),
    "normal noise as Laplace": (
        Noise(distribution="laplace"),
        lambda r: decay(2000) + r.normal(0, 0.1, (40, 2000)),
        "noise_shape",
        "huber",
    ),
    "Student's t as Laplace": (
        Noise(distribution="laplace"),
        lambda r: decay(4000) + 0.1 * r.standard_t(4, (20, 4000)),
        "noise_shape",
        "huber",
    ),
    "a missing phase as AR(1)": (
        AR1,
        lambda r: two_phases(200) + 0.1 * drift(r, 0.5, (40, 200)),
        "noise_memory",
        "what the model misses",
    ),
    "a slow drift under white noise": (
        Noise(),
        lambda r: decay(3000) + 0.04 * drift(r, 0.95, (40, 3000)) + r.normal(0, 0.1, (40, 3000)),
        "trend",
        "ar1",
    ),
}


@pytest.mark.parametrize("case", WRONG)
def test_wrong_noise_is_found_and_its_cure_named(case):
    noise, draw, check, cure = WRONG[case]
    sets = draw(np.random.default_rng(0))
    batch = pyident.fit_many(problem_of(sets[0], noise), observations={"y": sets}, assess=True)
    assert (batch.verdict == "reliable").mean() <= 0.05
    result = pyident.reliability(batch[int(np.argmax(batch.verdict == "poor_fit"))])
    assert (result.checks["passed"][check], cure in result.explanation) == (False, True)


def test_the_nugget_is_a_cure():
    start = START | {"nugget_y": Parameter(0.5, scale="logit")}
    sets = WRONG["white noise on a drift"][1](np.random.default_rng(0))
    batch = pyident.fit_many(problem_of(sets[0], AR1, start), observations={"y": sets}, assess=True)
    assert batch.estimates["nugget_y"].median() == pytest.approx(0.5, abs=0.1)
    assert (batch.verdict == "poor_fit").mean() <= 0.05


@pytest.mark.parametrize(("shared", "verdict"), [(0.0, "reliable"), (0.1, "poor_fit")])
def test_an_error_that_the_outputs_of_a_row_share(shared, verdict):
    random, t = np.random.default_rng(0), np.linspace(0, 10, 60)
    common = decay(60) * np.exp(shared * random.normal(size=60))
    data = {"t": t} | {name: common * np.exp(random.normal(0, 0.03, 60)) for name in "abc"}
    model = "\n".join(f"{name} = {name.upper()} * exp(-k * t)" for name in "abc")
    start = {"A": 9, "B": 9, "C": 9, "k": 0.25}
    result = pyident.reliability(pyident.fit(Problem(model, data, start, noise=Noise(log=True))))
    assert (result.verdict, result.checks["passed"]["shared_error"]) == (verdict, not shared)


@pytest.mark.parametrize(("mean", "verdict"), [(0.32, "reliable"), (0.5, "poor_fit")])
def test_a_prior_that_the_data_contradict(mean, verdict):
    y = decay(50) + np.random.default_rng(0).normal(0, 0.2, 50)
    start = START | {"k": Parameter(0.3, prior=(mean, 0.02))}
    result = pyident.reliability(pyident.fit(problem_of(y, Noise(), start)))
    assert (result.verdict, "prior of k" in result.explanation) == (verdict, mean > 0.4)


def test_a_count_that_the_model_rules_out_is_named_and_followed_down_in_an_ode():
    t = np.arange(0, 100, 0.25)
    y = np.random.default_rng(1).poisson(2000 * np.exp(-0.9 * t))
    y[180] = 1
    curve, ode = (
        pyident.fit(Problem(model, {"t": t, "y": y}, {"A": 1500, "k": 0.85}, noise=POISSON))
        for model in (CURVE, "dy/dt = -k * y\ny(0) = A")
    )
    exact = stats.poisson.logpmf(y, ode.values["A"] * np.exp(-ode.values["k"] * t)).sum()
    assert [curve.loglik, ode.loglik] == pytest.approx([exact] * 2, abs=1e-3)
    result = pyident.reliability(curve)
    assert (result.verdict != "reliable", "row 180" in result.explanation) == (True, True)


def test_a_search_leaves_a_start_that_rules_out_a_count():
    t = np.arange(30.0)
    y = np.random.default_rng(0).poisson(80 * np.exp(-(((t - 12) / 5) ** 2)))
    start = {"h": 50, "m": 5, "w": 1.5}
    fit = pyident.fit(
        Problem("y = h * exp(-((t - m) / w)^2)", {"t": t, "y": y}, start, noise=POISSON)
    )
    np.testing.assert_allclose(fit.estimates.abs(), [80, 12, 5], rtol=0.1)


def test_a_group_of_zeros_keeps_a_band_as_wide_as_its_profile():
    data = {"group": list("aaaabbbb"), "y": [3, 5, 4, 6, 0, 0, 0, 0]}
    level = {"m": Parameter(2, lower=0, per_experiment=True)}
    fit = pyident.fit(Problem("y = m", data, level, noise=POISSON, experiment="group"))
    band = pyident.predict(fit, {"group": ["a", "b"]})
    assert band["se"][0] == pytest.approx(np.sqrt(4.5 / 4))
    assert 1 < band["upper"][1] / (stats.chi2.ppf(0.95, 1) / 8) < 2.5


def test_a_count_is_inverted_through_its_own_quantiles():
    x = np.repeat(np.linspace(10, 200, 10), 300)
    y = np.random.default_rng(0).negative_binomial(2, 2 / (2 + 3 * x))
    noise = Noise(distribution="negative_binomial")
    fit = pyident.fit(Problem("y = a * x", {"x": x, "y": y}, {"a": 2}, noise=noise))
    a, k = fit.estimates

    def end(p):
        return optimize.brentq(lambda x: stats.nbinom.cdf(300, k, k / (k + a * x)) - p, 1, 1e5)

    found = pyident.invert(fit, 300)
    assert [found.lower, found.upper] == pytest.approx([end(0.975), end(0.025)], rel=0.05)


@pytest.mark.parametrize("noise", [Noise(log=True), Noise(relative=0.1, relative_to="fitted")])
def test_a_model_of_zero_is_surely_below_a_limit(noise):
    t = [0, 0.25, 0.5, 0.75, 1, 1.5, 2, 3, 4, 6, 8, 12, 24]
    c = ["<0.1"] * 3 + [1.242, 4.228, 6.747, 6.979, 7.199, 6.001, 4.048, 2.659, 1.245, 0.102]
    model = "s = max(t - lag, 0)\nc = A * ka / (ka - ke) * (exp(-ke * s) - exp(-ka * s))"
    start = {"A": 9, "ka": 1, "ke": 0.3, "lag": 0.6}
    whole = pyident.fit(Problem(model, {"t": t, "c": c}, start, noise=noise))
    noise = Noise(**{k: v for k, v in vars(noise).items() if v} | {"limits": (0.1, None)})
    rest = pyident.fit(Problem(model, {"t": t[3:], "c": c[3:]}, start, noise=noise))
    np.testing.assert_allclose(whole.estimates, rest.estimates, rtol=1e-5)
    assert whole.loglik == pytest.approx(rest.loglik)


def test_the_limits_of_cells_hold_for_a_design_but_not_for_other_data():
    t, y = [0.5, 1, 2, 4, 6, 8, 12], [8.1, 5.9, 3.8, 1.3, 0.52, 0.15, 0.05]
    data = {"t": t, "y": [*y[:5], "<0.2", "<0.2"]}
    problem = Problem(CURVE, data, START, noise=Noise(log=True))
    plan = pyident.design(pyident.fit(problem), np.linspace(0, 40, 41), 4)
    assert plan.to_frame()["t"].max() <= 8
    batch = pyident.fit_many(problem, observations={"y": [y]})
    assert batch.estimates["k"][0] == pytest.approx(-np.polyfit(t, np.log(y), 1)[0], rel=1e-5)


@pytest.mark.parametrize(("noise", "power"), [({"relative": 1}, 1), ({"weights": "inverse"}, 0.5)])
def test_correlated_noise_follows_the_fitted_value(noise, power):
    sets = decay(200) + 0.05 * decay(200) ** power * drift(np.random.default_rng(0), 0.8, (30, 200))
    start = {name: Parameter(value, scale="log") for name, value in START.items()}
    problem = problem_of(sets[0], Noise(correlation="ar1", **noise), start)
    batch = pyident.fit_many(problem, observations={"y": sets})
    np.testing.assert_allclose(batch.estimates["A"], 10, rtol=0.15)


def test_times_that_differ_by_round_off_are_replicates():
    t = np.r_[np.arange(100) * 0.1, 0.3]
    y = 10 * np.exp(-0.3 * t) + 0.1 * drift(np.random.default_rng(0), 0.7, (1, 101))[0]
    rounded, computed = (
        pyident.fit(Problem(CURVE, {"t": each, "y": y}, START, noise=AR1))
        for each in (t.round(9), t)
    )
    assert t[3] != t[-1]
    np.testing.assert_allclose(computed.stderr[:2], rounded.stderr[:2], rtol=1e-3)


def test_the_level_that_a_note_asks_for_gives_the_exact_interval():
    random, t = np.random.default_rng(0), np.linspace(0, 10, 100)
    z = np.where(np.arange(100) % 25 == 3, 2 + t + random.normal(0, 0.3, 100), np.nan)
    data = {"t": t, "y": decay(100) + random.normal(0, 0.1, 100), "z": z}
    start, noise = START | {"a": 1, "b": 1}, Noise(estimate=True)
    fit = pyident.fit(Problem(f"{CURVE}\nz = a + b * t", data, start, noise=noise))
    (note,) = [note for note in fit.notes if "noise of z" in note]
    level = float(note.rpartition("level=")[2].rstrip("."))
    alone = pyident.fit(Problem("z = a + b * t", {"t": t, "z": z}, {"a": 1, "b": 1}))
    found = pyident.profile(fit, ["b"], level=level).intervals
    np.testing.assert_allclose(np.diff(found), np.diff(alone.confint().loc[["b"]]), rtol=0.02)
    assert "can be trusted" not in pyident.reliability(fit).explanation


def test_a_laplace_prior_alone_leaves_its_own_sd():
    prior = Parameter(1, prior=(1, 0.1), prior_distribution="laplace")
    data, noise = {"y": [2.0, 2.1]}, Noise(sd=0.01, known=True)
    fit = pyident.fit(Problem("y = A * F", data, {"A": 2, "F": prior}, noise=noise))
    assert fit.stderr["F"] == pytest.approx(0.1)


def test_a_prediction_band_has_each_experiments_own_noise():
    y = np.tile(decay(30), 2) + np.random.default_rng(0).normal(0, np.repeat([0.05, 1], 30))
    data = {"t": np.tile(np.linspace(0, 10, 30), 2), "run": np.repeat(["a", "b"], 30), "y": y}
    start = START | {"sd_y": Parameter(1, scale="log", per_experiment=True)}
    fit = pyident.fit(Problem(CURVE, data, start, noise=Noise(estimate=True), experiment="run"))
    band = pyident.predict(fit, [3.0], "prediction").set_index("run")
    np.testing.assert_allclose((band["upper"] - band["value"])[["a", "b"]], [0.1, 2], rtol=0.3)


def test_the_noises_parameters_do_not_count_as_free():
    bounded = {"A": Parameter(4, upper=5), "k": Parameter(0.3, fixed=True)}
    fit = pyident.fit(problem_of(decay(20), Noise(estimate=True), bounded))
    assert not pyident.reliability(fit).checks["passed"]["on_bounds"]


@pytest.mark.parametrize("noise", [AR1, Noise(distribution="laplace")])
def test_a_jackknife_is_refused_where_it_fails(noise):
    fit = pyident.fit(problem_of(decay(30) + np.random.default_rng(0).normal(0, 0.1, 30), noise))
    with pytest.raises(PyidentError, match="Leaving out one observation"):
        pyident.monte_carlo(fit, method="jackknife")


def test_doses_are_not_misread_in_silence():
    model, start = "dA/dt = -k * A\nA(0) = 0\nc = A / V", {"k": 0.2, "V": 10}
    data = {"t": [0, 6, 12, 18], "AMT": [100, None, 100, None], "c": [None, 3, None, 4], "id": 1}
    with pytest.raises(DataError, match=r"row 2.*none at an earlier time"):
        Problem(model, pd.DataFrame(data), start, doses=[Dose("A", "AMT")])
    with pytest.warns(UserWarning, match="'AMT' has a value at several times"):
        first = data | {"AMT": [100, 100, None, None]}
        Problem(model, pd.DataFrame(first), start, doses=[Dose("A", "AMT")])
    doses = pd.DataFrame({"time": [0, 12], "state": "A", "amount": 100, "tinf": 2})
    with pytest.warns(UserWarning, match="not read: tinf"):
        Problem(model, pd.DataFrame(data), start, doses=doses)


def test_a_row_that_is_commented_out_is_left_out(tmp_path):
    (tmp_path / "d.csv").write_text("sample,t,y\ns1,0,10\n# s2,1,99\n#3,2,5.5\ns4,3,4.1\n")
    assert Problem(CURVE, tmp_path / "d.csv", START).data["y"].tolist() == [10, 5.5, 4.1]
