"""Names, tables and prepared data that could be misread, and intervals that need a word."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import pyident
from pyident import DataError, ModelError, Noise, Parameter, Problem

CURVE, START = "y = A * exp(-k * t)", {"A": 9, "k": 0.4}
DRUG = "dA/dt = -k * A\nA(0) = 0\nC = A / V"


def decay(n, sd=0.3):
    t = np.linspace(0, 10, n)
    return {"t": t, "y": 10 * np.exp(-0.3 * t) + sd * np.random.default_rng(0).normal(size=n)}


def notes(fit):
    return " ".join(fit.notes)


def test_each_set_of_a_batch_gets_its_own_doses(tmp_path):
    t, amounts = np.tile([1, 2, 4, 8.0], 3), np.array([100, 200, 50])
    data = {"id": np.repeat(list("abc"), 4), "t": t, "C": amounts.repeat(4) / 10 * np.exp(-0.2 * t)}
    doses = pd.DataFrame({"ID": list("cba"), "time": 0, "state": "A", "amount": amounts[::-1]})
    doses["remark"] = [None, "late", None]
    with warnings.catch_warnings(action="error"):
        problem = Problem(DRUG, data, {"k": 0.1, "V": 5}, doses=doses)
        pyident.save(pyident.fit_many(pickle.loads(pickle.dumps(problem)), "id"), tmp_path / "b")
        batch = pyident.load(tmp_path / "b")
        np.testing.assert_allclose(batch.estimates, [[0.2, 10]] * 3, rtol=1e-5)
        assert pyident.predict(batch["b"], [0])["value"][0] == pytest.approx(20, rel=1e-5)
        assert pyident.fit(problem.replace(experiment="id")).estimates["V"] == pytest.approx(10)
    with pytest.warns(UserWarning, match="'id' of the doses is not read"):
        assert "given to all" in notes(pyident.fit(problem))
    with pytest.raises(DataError, match="doses for C but no data"):
        pyident.fit_many(problem.replace(doses=doses.replace("c", "C")), "id")


@pytest.mark.parametrize("later", [0, 1])
def test_each_set_of_a_batch_gets_its_own_inputs(later):
    t, levels = np.tile([1, 2, 3.0], 2), np.array([1, 3.0])
    data = {"id": np.repeat([1, 2], 3), "t": t, "y": 2 * levels.repeat(3) * t}
    table = {"id": [1, 1, 2, 2], "t": [0, 4, -later, 4 + later], "u": levels.repeat(2)}
    problem = Problem("dy/dt = a * u\ny(0) = 0", data, {"a": 1}, inputs={"u": table})
    batch = pyident.fit_many(problem, "id")
    np.testing.assert_allclose(batch.estimates["a"], 2, rtol=1e-6)
    assert pyident.predict(batch[2], [1])["value"][0] == pytest.approx(6)
    if not later:
        with pytest.raises(DataError, match="two values at this time"):
            pyident.fit(problem)


def test_a_noise_takes_no_name_that_has_another_use():
    data, laplace = decay(20), {"distribution": "laplace"}
    with pytest.raises(DataError, match=r"'sd_y'.*Rename the column"):
        Problem(CURVE, data | {"sd_y": 0.3}, START, noise={"sd": "sd_y"} | laplace)
    with pytest.raises(DataError, match=r"'sd_y'.*Rename the column"):
        Problem(CURVE + " * sd_y", data | {"sd_y": 0.3}, START, noise={"estimate": True})
    with pytest.raises(ModelError, match="Rename the model's 'tau_y'"):
        Problem("y = A * exp(-t / tau_y)", data, {"A": 9, "tau_y": 3}, noise={"correlation": "ar1"})
    Problem(CURVE + " + sd_y^2", data, START | {"sd_y": 1}, noise={"estimate": True})


def test_a_constant_of_the_model_is_not_an_observation():
    data = decay(12)
    right = optimize.curve_fit(lambda t, a, k: a * np.exp(-k * t), *data.values(), [9, 0.4])[1]
    fit = pyident.fit(Problem("Dose = 100\n" + CURVE, data | {"Dose": 100}, START))
    np.testing.assert_allclose(fit.covariance, right, rtol=1e-3)
    assert not fit.notes
    other = Problem(CURVE + " * D", data | {"D": 2.5}, START, constants={"D": 1})
    assert "a column with other values: D" in notes(pyident.fit(other))


@pytest.mark.parametrize("noise", [Noise(), Noise(estimate=True)])
def test_exact_blanks_do_not_pass_for_degrees_of_freedom(noise):
    def verdict(blanks):
        t = np.r_[np.zeros(blanks), np.linspace(0.5, 10, 12)]
        y = 10 * -np.expm1(-0.3 * t) + 0.3 * np.random.default_rng(1).normal(size=len(t)) * (t > 0)
        problem = Problem("y = A * (1 - exp(-k * t))", {"t": t, "y": y}, START, noise=noise)
        return pyident.reliability(pyident.fit(problem))

    many = verdict(24)
    assert many.checks["figure"]["exact_values"] == pytest.approx(np.sqrt(34 / 10), rel=0.02)
    assert many.verdict == "poor_fit"
    assert "Empty those cells" in many.explanation
    assert verdict(1).verdict == "reliable"


def test_a_series_that_was_divided_by_its_first_reading():
    t = np.linspace(0, 10, 40)
    errors = 0.05 * np.random.default_rng(2).normal(size=(300, 40)) * (t > 0)

    def problem(y):
        return Problem("y = exp(-k * t)", {"t": t, "y": y}, {"k": 0.4}, noise={"log": True})

    y = np.exp(-0.3 * t + errors)
    batch = pyident.fit_many(problem(y[0]), observations={"y": y}, assess=True, workers=1)
    assert (batch.verdict == "reliable").mean() > 0.95
    assert "divided by that reading" in notes(batch)
    assert "exactly 1 or 100" in str(batch)
    divided = y[0] / np.exp(0.1 * (t > 0))
    fit = pyident.fit(problem(divided))
    line = stats.linregress(t[1:], np.log(divided[1:]))
    check = pyident.reliability(fit).checks.loc["shared_start"]
    assert check["figure"] == pytest.approx((line.intercept / line.intercept_stderr) ** 2, rel=1e-3)
    assert not check["passed"]
    assert "divided by that reading" in notes(fit)


@pytest.mark.parametrize(
    ("model", "data", "start", "noise"),
    [
        (
            "y = min(s * x, a)",
            {
                "x": (x := np.arange(1.0, 9).repeat(4)),
                "y": np.minimum(2 * x, 15.8) + 0.3 * np.tile([-1, 0.4, 1, -0.4], 8),
            },
            {"s": 1.9, "a": 15},
            None,
        ),
        ("y = a * x", {"x": 1, "y": [1, 0, 0, 1, 0, 0]}, {"a": 1}, {"distribution": "poisson"}),
    ],
)
def test_symmetric_intervals_are_not_trusted_where_the_profile_is_lopsided(
    model, data, start, noise
):
    fit = pyident.fit(Problem(model, pd.DataFrame(data), start, noise=noise))
    assert pyident.profile(fit, ["a"]).intervals["upper"]["a"] > (
        fit.estimates["a"] + 1.5 * 1.96 * fit.stderr["a"]
    )
    found = pyident.curvature(fit)
    assert "a" in found.lopsided
    assert not found.symmetric_ok


def test_good_parameters_do_not_vouch_for_a_poor_one():
    x = np.array([0.5, 1, 2, 4, 8.0])
    own = pd.DataFrame({"g": 0, "x": x, "y": x / (3 + x)})
    rest = pd.DataFrame({"g": np.arange(40).repeat(2), "x": 1.0, "z": np.tile([4.8, 5.2], 40)})
    start = {"K": 2, "c": Parameter(4, per_experiment=True)}
    options = {"experiment": "g", "noise": Noise(sd=0.2, known=True)}
    fit = pyident.fit(Problem("y = x / (K + x)\nz = c", pd.concat([own, rest]), start, **options))
    assert pyident.curvature(fit).lopsided == ("K",)


def test_overstated_noise_gets_a_note():
    def fit(sd):
        return pyident.fit(Problem(CURVE, decay(300, 0.02), START, noise=Noise(sd=sd, known=True)))

    assert "only 0.02 times as large" in pyident.reliability(fit(1)).explanation
    assert not fit(0.02).notes


def test_the_bias_from_relative_noise_is_stated_for_predictors_and_under_a_factor():
    def stated(fit):
        return float(notes(fit).split("by up to ")[1].split()[0])

    random, x = np.random.default_rng(3), np.linspace(1, 8, 200)
    data = {"x": x * (1 + 0.1 * random.normal(size=200)), "y": 2 * x}
    options = {"noise": Noise(sd=1e-3), "input_noise": {"x": Noise(relative=0.1)}}
    # A bias of 2·CV² over an error of CV/√N.
    expected = pytest.approx(2 * 0.1 * np.sqrt(200), rel=0.15)
    assert stated(pyident.fit(Problem("y = a * x", data, {"a": 1.5}, **options))) == expected
    data = {"x": x, "y": data["x"]}
    for relative in (0.01, 1):
        noise = Noise(relative=relative, limits=(0.01, None))
        assert stated(pyident.fit(Problem("y = a * x", data, {"a": 1.5}, noise=noise))) == expected


def test_a_design_takes_the_noise_that_was_stated():
    problem = Problem(CURVE, decay(20), {"A": 10, "k": 0.3}, noise={"sd": 0.3})
    limited = problem.replace(noise={"sd": 0.3, "limits": (-50, None)})
    plain, found = (pyident.design(each, [0, 3, 6], 3) for each in (problem, limited))
    np.testing.assert_allclose(found.stderr, plain.stderr, rtol=1e-6)
    assert "as stated" in " ".join(found.notes)
    correlated = pyident.design(problem.replace(noise={"correlation": "ar1"}), [0, 3, 6], 3)
    assert "a guess: tau_y" in " ".join(correlated.notes)
    fit = pyident.fit(limited.replace(noise={"limits": (-50, None)}))
    new = pyident.design(fit, [0, 3], 4, noise={"y": Noise(sd=0.01, known=True)}, augment=False)
    assert new.stderr["after"]["A"] == pytest.approx(0.01 / np.sqrt(2))


def test_the_size_of_a_batch_is_not_bounded_by_an_empty_template():
    t = np.linspace(0, 10, 60)
    y = np.random.default_rng(5).negative_binomial(5e4, 5e4 / (5e4 + 1e7 * np.exp(-0.3 * t)))
    noise = Noise(distribution="negative_binomial")
    problem = Problem(CURVE, {"t": t, "y": np.nan * t}, {"A": 9e6, "k": 0.4}, noise=noise)
    batch = pyident.fit_many(problem, observations={"y": [y, np.round(10 * np.exp(-0.3 * t))]})
    alone = pyident.fit(problem.replace(data={"t": t, "y": y}))
    np.testing.assert_allclose(batch.stderr.iloc[0], alone.stderr, rtol=1e-2)
    assert batch[1].estimates["k"] == batch.estimates["k"][1]


def test_samples_at_the_steady_state_are_independent():
    def fit(last):
        t = np.r_[np.linspace(0, 10, 30), last]
        y = 10 * -np.expm1(-0.3 * t) + 0.2 * np.sin(np.arange(32) / 1.5)
        model = "dy/dt = k * (A - y)\ny(0) = 0"
        return pyident.fit(Problem(model, {"t": t, "y": y}, START, noise={"correlation": "ar1"}))

    assert fit([np.inf] * 2).loglik == pytest.approx(fit([500, 1000]).loglik, abs=1e-3)


def test_short_series_with_their_own_amplitudes_do_not_show_their_correlation():
    t, random = np.tile([1, 2, 3, 4.0], 20), np.random.default_rng(1)
    errors = random.multivariate_normal(np.zeros(4), 0.7 ** abs(t[:4, None] - t[:4]), 20).ravel()
    data = {"g": np.arange(20).repeat(4), "t": t, "y": 10 * np.exp(-0.3 * t + 0.1 * errors)}
    own = {"A": Parameter(5, per_experiment=True), "k": 0.4}
    problem = Problem(CURVE, data, own, experiment="g", noise={"log": True, "correlation": "ar1"})
    check = pyident.reliability(pyident.fit(problem)).checks.loc["short_series"]
    assert check["figure"] == pytest.approx(21 / 80, rel=0.1)
    assert not check["passed"]
    assert pyident.reliability(pyident.fit(problem.replace(parameters=START))).verdict == "reliable"


def test_a_steep_curve_is_no_better_fit_under_input_noise():
    random, x = np.random.default_rng(3), np.linspace(0.2, 8, 40)
    data = {"t": x + 0.3 * random.normal(size=40)}
    data["y"] = 10 * np.exp(-0.5 * x) + 0.1 * random.normal(size=40)
    options = {"noise": Noise(sd=0.1, known=True), "input_noise": {"t": Noise(sd=0.3, known=True)}}
    problem = Problem(CURVE, data, START, **options)
    fit = pyident.fit(problem)
    assert fit.estimates["A"] == pytest.approx(10, abs=3 * fit.stderr["A"])
    assert pyident.reliability(fit).better is None
    np.testing.assert_allclose(pyident.fit(problem, starts=30).estimates, fit.estimates, rtol=1e-3)


def test_values_that_are_all_censored_give_no_lower_limit():
    y = [7.3, 5.6, 2.9, 1.7, 0.9, 3.8, 2.6, 1.6, 0.8] + ["<0.5"] * 6
    data = {"g": np.repeat(list("abc"), 5), "t": [1, 2, 4, 6, 8] * 3, "y": y}
    own = {"A": Parameter(5, scale="log", per_experiment=True), "k": 0.4}
    problem = Problem(CURVE, data, own, experiment="g", noise={"log": True})
    fit = pyident.fit(problem)
    without = pyident.fit(problem.replace(data=pd.DataFrame(data)[:10]))
    assert np.isnan(fit.stderr["A[c]"])
    assert pyident.reliability(fit).undetermined == ("A[c]",)
    assert fit.stderr["k"] == pytest.approx(without.stderr["k"], rel=0.01)
    ends = pyident.profile(fit, ["A[c]"]).intervals.iloc[0]
    assert ends.tolist() == pytest.approx([0, 0.70], abs=0.01)


def test_the_note_on_a_sandwich_gives_about_its_coverage():
    t = np.linspace(0, 10, 15)
    y = 10 * np.exp(-0.3 * t) + 0.2 * np.random.default_rng(2).normal(size=(1000, 15))
    problem = Problem(CURVE, {"t": t, "y": y[0]}, START, loss="huber")
    batch = pyident.fit_many(problem, observations={"y": y}, workers=1)
    covered = (abs(batch.estimates["A"] - 10) < stats.t.ppf(0.975, 13) * batch.stderr["A"]).mean()
    stated = int(notes(batch[0]).split("may cover only ")[1][:2]) / 100
    assert stated == pytest.approx(covered, abs=0.05)
    assert not pyident.fit(problem.replace(data=decay(1000))).notes


def test_a_correlation_is_advised_only_where_it_can_be_had():
    def advice(model, data, **options):
        fit = pyident.fit(Problem(model, data, START, **options))
        verdict = pyident.reliability(fit)
        assert not verdict.checks["passed"]["serial_correlation"]
        return verdict.explanation

    t = np.linspace(0, 10, 100)
    y = 10 * np.exp(-0.3 * t) + 0.1 * np.sin(3 * t)
    assert "ar1" in advice(CURVE, {"t": t, "y": y})
    assert "ar1" not in advice("y = A * exp(-k * x)", {"x": t, "y": y})
    assert "ar1" not in advice(CURVE, {"t": t, "y": y}, noise={"limits": (0.6, None)})


def test_the_note_on_few_values_comes_with_every_interval():
    fit = pyident.fit(Problem(CURVE, decay(8), START, noise={"estimate": True}))
    for own in (
        pyident.predict(fit, [1]).attrs["notes"],
        pyident.derive(fit, "1 / k").notes,
        pyident.derive(fit, "1 / k", method="profile").notes,
        pyident.invert(fit, 5).notes,
    ):
        assert "few independent values" in " ".join(own)


@pytest.mark.parametrize("distribution", ["normal", "poisson", "negative_binomial", "laplace"])
def test_invert_is_quiet_where_the_model_overflows(distribution):
    data = decay(30)
    data["y"] = np.round(30 * abs(data["y"]))
    fit = pyident.fit(
        Problem(CURVE, data, START | {"A": 250}, noise={"distribution": distribution})
    )
    with warnings.catch_warnings(action="error"):
        found = pyident.invert(fit, 100)
    assert found.value == pytest.approx(np.log(fit.estimates["A"] / 100) / fit.estimates["k"])


def test_a_dose_finds_its_experiment_among_labels_with_decimals():
    data = {"run": [0.5, 0.5, 2.0, 2.0], "t": [1, 2, 1, 2], "y": [0, 0, *np.exp([-0.3, -0.6])]}
    doses = [pyident.Dose("y", 1, time=0, experiment=2)]
    problem = Problem("dy/dt = -k * y\ny(0) = 0", data, {"k": 1}, experiment="run", doses=doses)
    assert pyident.fit(problem).estimates["k"] == pytest.approx(0.3)
