"""The checks of the residuals: their false alarms, their power and their advice."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.signal import lfilter

import pyident
from pyident import Noise, Parameter, Problem

DECAY, START = "y = A * exp(-k * t)", {"A": 9, "k": 0.25}


def curve(t):
    return 10 * np.exp(-0.3 * t)


def share_reliable(t, sets, model=DECAY, **options):
    problem = Problem(model, {"t": t, "y": sets[0]}, START, **options)
    batch = pyident.fit_many(problem, observations={"y": sets}, assess=True)
    return (batch.verdict == "reliable").mean()


def verdict_of(t, y, **options):
    return pyident.reliability(pyident.fit(Problem(DECAY, {"t": t, "y": y}, START, **options)))


def failed(result):
    return list(result.checks.index[~result.checks["passed"]])


# How the data is made from the curve and standard normal values, and how its noise is stated.
RIGHT = {
    "ratio": (lambda f, e: f + 0.2 * e, {}),
    "known": (lambda f, e: f + 0.2 * e, {"noise": Noise(sd=0.2, known=True)}),
    "estimated": (lambda f, e: f + 0.2 * e, {"noise": Noise(estimate=True)}),
    "log": (lambda f, e: f * np.exp(0.1 * e), {"noise": Noise(log=True)}),
    "observed": (lambda f, e: f * (1 + 0.1 * e), {"noise": Noise(relative=0.1, known=True)}),
    "fitted": (lambda f, e: f * (1 + 0.1 * e), {"noise": Noise(relative=1, relative_to="fitted")}),
    "outliers": (lambda f, e: f + 0.2 * e * np.where(abs(e) > 2, 5, 1), {"loss": "huber"}),
}


@pytest.mark.statistical
@pytest.mark.parametrize("n", [8, 20, 300, 10_000])
@pytest.mark.parametrize("kind", RIGHT)
def test_right_models_are_reliable(kind, n):
    make, options = RIGHT[kind]
    t = np.linspace(0, 10, n)
    noise = np.random.default_rng(n).normal(size=(40 if n > 300 else 400, n))
    assert share_reliable(t, make(curve(t), noise), **options) >= 0.95


@pytest.mark.statistical
@pytest.mark.parametrize("replicates", [1, 3])
def test_about_one_right_model_in_a_hundred_is_a_false_alarm(replicates):
    t = np.repeat(np.linspace(0, 10, 12), replicates)
    sets = curve(t) + np.random.default_rng(0).normal(0, 0.2, (10_000, len(t)))
    assert 0.005 < 1 - share_reliable(t, sets, noise=Noise(sd=0.2, known=True)) < 0.02


@pytest.mark.statistical
@pytest.mark.parametrize("model", [DECAY, "dy/dt = -k * y\ny(0) = A"])
@pytest.mark.parametrize("n", [40, 2000])
@pytest.mark.parametrize("fault", ["phase", "sd", "sensor", "drift"])
def test_wrong_models_are_not_reliable(fault, n, model):
    t, e = np.linspace(0, 10, n), np.random.default_rng(1).normal(size=(100, n + 100))
    errors = {
        "phase": 5 * np.exp(-1.5 * t) + 0.05 * e[:, :n],
        "sd": 0.1 * e[:, :n],
        "sensor": lfilter([0.05], [1, -0.95], e)[:, 100:],
        "drift": 0.05 * t + 0.05 * e[:, :n],
    }
    noise = Noise(sd=0.05, known=fault == "sd")
    assert share_reliable(t, curve(t) + errors[fault], model, noise=noise) <= 0.05


def test_a_significant_but_harmless_correlation_passes():
    t = np.linspace(0, 10, 100_000)
    noise = lfilter([0.2], [1, -0.02], np.random.default_rng(0).normal(size=len(t)))
    result = verdict_of(t, curve(t) + noise, noise=Noise(sd=0.195, known=True))
    assert result.checks.loc["serial_correlation", "figure"] > 4 / np.sqrt(len(t))
    assert result.verdict == "reliable"


def test_a_drift_that_hides_from_neighbours_is_found():
    t = np.linspace(0, 10, 5000)
    result = verdict_of(t, curve(t) + 0.03 * t + np.random.default_rng(0).normal(0, 0.3, len(t)))
    assert (result.verdict, failed(result)) == ("poor_fit", ["trend"])


def test_the_figures_are_the_textbook_statistics():
    t = np.repeat(np.linspace(0, 10, 8), 3)
    y = curve(t) + 0.1 * t + np.random.default_rng(0).normal(0, 0.1, len(t))
    result = verdict_of(t, y, noise=Noise(sd=0.1, known=True))
    r = pyident.residuals(result.fit).table["residual"]
    means, checks = r.groupby(t).mean().to_numpy(), result.checks
    pure = ((y - pd.Series(y).groupby(t).transform("mean")) ** 2).sum()
    expected = {
        "chi_square": np.sqrt(r @ r / 22) / 0.1,
        "lack_of_fit": (r @ r - pure) / 6 / (pure / 16),
        "serial_correlation": means[1:] @ means[:-1] / (means @ means),
        "constant": np.sqrt(r @ r / 22) / y.std(ddof=1),
    }
    assert checks.loc[list(expected), "figure"].to_dict() == pytest.approx(expected, rel=1e-5)
    limits = [np.sqrt(stats.chi2.isf(0.004, 22) / 22), stats.f.isf(0.004, 6, 16)]
    assert checks["limit"][["chi_square", "lack_of_fit"]].tolist() == pytest.approx(
        limits, rel=0.02
    )
    assert result.verdict == "poor_fit"
    assert "Symmetric intervals" not in str(result)


def test_the_checks_do_not_depend_on_the_order_of_the_rows():
    random = np.random.default_rng(0)
    t = np.repeat(np.linspace(0, 10, 15), 2)
    y, order = curve(t) + 0.05 * t + random.normal(0, 0.1, 30), random.permutation(30)
    first, second = (verdict_of(t[k], y[k]).checks.loc["constant":] for k in (np.arange(30), order))
    pd.testing.assert_frame_equal(first, second, rtol=1e-4)


def test_an_understated_sd_is_named_with_its_cure():
    t = np.linspace(0, 10, 50)
    y = curve(t) + np.random.default_rng(0).normal(0, 0.3, 50)
    result = verdict_of(t, y, noise=Noise(sd=0.1, known=True))
    assert (result.verdict, failed(result)) == ("poor_fit", ["chi_square"])
    assert "Noise(estimate=True)" in result.explanation
    assert verdict_of(t, y, noise=Noise(estimate=True)).verdict == "reliable"


def test_noise_that_grows_with_the_signal_must_be_stated():
    t = np.linspace(0, 20, 400)
    y = curve(t) * (1 + np.random.default_rng(0).normal(0, 0.1, 400))
    result = verdict_of(t, y)
    assert (result.verdict, "unequal_noise" in failed(result)) == ("poor_fit", True)
    assert verdict_of(t, y, noise=Noise(log=True)).verdict == "reliable"


def test_the_experiment_at_fault_is_named():
    t, run = np.tile(np.linspace(0, 10, 20), 6), np.repeat(list("abcdef"), 20)
    y = curve(t) * np.where(run == "d", 1.15, 1) + np.random.default_rng(0).normal(0, 0.1, 120)
    problem = Problem(DECAY, {"t": t, "y": y, "run": run}, START, experiment="run")
    result = pyident.reliability(pyident.fit(problem))
    assert result.verdict == "poor_fit"
    assert "most in experiment d." in result.explanation


def test_a_misfit_shows_where_each_experiment_has_one_row():
    dose = np.geomspace(0.1, 30, 40)
    y = 5 * dose**2 / (4 + dose**2) + np.random.default_rng(0).normal(0, 0.05, 40)
    data = {"t": np.ones(40), "dose": dose, "y": y, "run": np.arange(40)}
    model = "dy/dt = V * dose / (K + dose)\ny(0) = 0"
    fit = pyident.fit(Problem(model, data, {"V": 5, "K": 2}, experiment="run"))
    assert "serial_correlation" in failed(pyident.reliability(fit))


@pytest.mark.parametrize("model", ["y = a", "y = a + b * t"])
def test_a_linear_model_is_reliable_even_where_it_explains_nothing(model):
    t = np.arange(21.0)
    y = 5 + np.cos(2.5 * (t - 10))
    start = {"a": 1, "b": 1} if "b" in model else {"a": 1}
    assert pyident.reliability(pyident.fit(Problem(model, {"t": t, "y": y}, start))).verdict == (
        "reliable"
    )


def test_a_fit_with_every_parameter_on_a_bound_is_never_reliable():
    t = np.linspace(0, 10, 12)
    y = curve(t) + np.random.default_rng(0).normal(0, 0.5, 12)
    free = pyident.fit(Problem(DECAY, {"t": t, "y": y}, START)).estimates
    start = {"A": Parameter(5, upper=0.999 * free["A"]), "k": Parameter(1, lower=1.001 * free["k"])}
    result = pyident.reliability(pyident.fit(Problem(DECAY, {"t": t, "y": y}, start)))
    assert (result.verdict, failed(result)) == ("unidentifiable", ["on_bounds"])
    start = {"A": Parameter(200, lower=100), "k": Parameter(0, upper=0.01)}
    result = pyident.reliability(pyident.fit(Problem(DECAY, {"t": t, "y": y}, start)))
    assert result.verdict == "poor_fit"
    assert "no better than a constant" in result.explanation


@pytest.mark.parametrize("model", [DECAY, "dy/dt = -k * y\ny(0) = A"])
def test_exact_data_is_reliable(model):
    t = np.linspace(0, 10, 50)
    fit = pyident.fit(Problem(model, {"t": t, "y": curve(t)}, START))
    assert (pyident.reliability(fit).verdict, fit.notes) == ("reliable", ())


def test_the_bias_of_weights_from_the_observed_values_is_told_with_its_size():
    t = np.tile(np.linspace(0, 10, 8), 12)
    sets = curve(t) * (1 + np.random.default_rng(0).normal(0, 0.1, (2000, len(t))))
    problem = Problem(DECAY, {"t": t, "y": sets[0]}, {"A": 9, "k": Parameter(0.3, fixed=True)})
    problem = problem.replace(noise=Noise(relative=0.1, known=True))
    batch = pyident.fit_many(problem, observations={"y": sets})
    measured = (10 - batch.estimates["A"].mean()) / batch.stderr["A"].mean()
    fit = pyident.fit(problem)
    (note,) = fit.notes
    assert float(note.split("up to ")[1].split()[0]) == pytest.approx(measured, rel=0.1)
    assert note in pyident.reliability(fit).explanation
    fitted = Noise(relative=0.1, relative_to="fitted", known=True)
    assert pyident.fit(problem.replace(noise=fitted)).notes == ()


def test_a_start_that_was_entered_and_not_measured_is_no_replicate():
    t, run = np.tile(np.linspace(0, 10, 8), 5), np.repeat(np.arange(5), 8)
    t = t * (1 + run / 50)
    y = curve(t) + np.random.default_rng(0).normal(0, 0.1, 40) * (t > 0)
    problem = Problem(DECAY, {"t": t, "y": y, "run": run}, START, experiment="run")
    assert pyident.reliability(pyident.fit(problem)).verdict == "reliable"


def test_rows_that_were_pasted_twice_are_a_poor_fit():
    t = np.linspace(0, 10, 12)
    y = curve(t) + np.random.default_rng(0).normal(0, 0.1, 12)
    assert "lack_of_fit" in failed(verdict_of(np.tile(t, 2), np.tile(y, 2)))


@pytest.mark.parametrize("reading", [0.1, 0.6])
def test_a_noisy_constant_conflicts_with_the_data_as_the_same_prior_does(reading):
    t = np.linspace(0, 10, 60)
    data = {"t": t, "y": curve(t) + np.random.default_rng(0).normal(0, 0.2, 60)}
    prior = Parameter(reading, prior=(reading, 0.1))
    as_prior = Problem(f"{DECAY} + c", data, START | {"c": prior}, noise=Noise(sd=0.2, known=True))
    as_input = as_prior.replace(
        parameters=START, constants={"c": reading}, input_noise={"c": Noise(sd=0.1)}
    )
    expected, found = (pyident.reliability(pyident.fit(p)) for p in (as_prior, as_input))
    assert found.checks.loc["input_conflict"].tolist() == pytest.approx(
        expected.checks.loc["prior_conflict"].tolist(), rel=1e-4
    )
    assert found.verdict == expected.verdict == ("poor_fit" if reading > 0.5 else "reliable")
    assert ("a reading of c" in found.explanation) == (reading > 0.5)


def test_one_misread_initial_state_among_many_runs_is_found():
    random, t = np.random.default_rng(0), np.linspace(0.5, 10, 30)
    true = 10 + random.normal(0, 0.1, (12, 1))
    data = pd.DataFrame({"run": np.arange(12).repeat(30), "t": np.tile(t, 12), "y0": 10.0})
    data["y"] = (true * np.exp(-0.3 * t) + random.normal(0, 0.1, (12, 30))).ravel()
    options = {"noise": Noise(sd=0.1, known=True), "input_noise": {"y0": Noise(sd=0.1)}}
    problem = Problem("dy/dt = -k * y\ny(0) = y0", data, {"k": 1}, experiment="run", **options)
    assert pyident.reliability(pyident.fit(problem)).verdict == "reliable"
    data.loc[data["run"] == 7, "y0"] = 11
    assert "input_conflict" in failed(pyident.reliability(pyident.fit(problem.replace(data=data))))
