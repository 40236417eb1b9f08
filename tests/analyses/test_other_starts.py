"""What the verdict finds away from the estimate: lower minima, run-offs, ranks and jumps."""

import math

import numpy as np
import pytest
from cases import NIST, nist_problem

import pyident
from pyident import Model, ModelError, Problem

T = np.linspace(0, 10, 40)
NOISE = np.random.default_rng(0).normal(0, 0.1, 40)


def verdict_of(model, y, start, t=T):
    return pyident.reliability(pyident.fit(Problem(model, {"t": t, "y": y}, start)))


@pytest.mark.statistical
def test_at_most_one_in_a_hundred_poor_starts_ends_wrong_and_reliable():
    random, fits, wrong, trusted = np.random.default_rng(1), 0, 0, 0
    for name in NIST:
        problem, case = nist_problem(name)
        names, certified = case["parameters"], np.array(case["certified"])
        least = pyident.evaluate(problem, dict(zip(names, certified, strict=True))).wrss
        for start in certified * 10 ** random.uniform(-1, 1, (12, len(names))):
            try:
                fit = pyident.fit(problem.replace(parameters=dict(zip(names, start, strict=True))))
            except ModelError:
                continue
            fits += 1
            if fit.wrss > 1.001 * least + 1e-20:
                wrong += 1
                trusted += pyident.reliability(fit).verdict == "reliable"
    assert wrong > 20
    assert trusted <= fits / 100


def test_a_lower_minimum_elsewhere_is_found_and_handed_over():
    y = 5 * np.exp(-(((T - 7) / 0.7) ** 2)) + 1.5 * np.exp(-(((T - 2) / 0.7) ** 2)) + NOISE
    result = verdict_of("y = A * exp(-((t - m) / w)^2)", y, {"A": 1, "m": 2.2, "w": 0.6})
    assert result.fit.estimates["m"] == pytest.approx(2, abs=0.1)
    assert result.verdict == "not_converged"
    assert "Another start finds a better fit" in result.explanation
    again = pyident.fit(result.fit.problem.replace(parameters=result.better))
    assert again.wrss < result.fit.wrss


def test_a_parameter_that_the_fit_sends_to_infinity_is_named():
    result = verdict_of("y = V * t / (K + t)", T + 0.02 * T**2 + NOISE, {"V": 10, "K": 5})
    assert result.verdict == "not_converged"
    assert not result.checks.loc["run_off", "passed"]


def test_a_valley_that_belongs_to_the_structure_is_told_from_one_that_does_not():
    structure = verdict_of("y = a * b * t", 2 * T + NOISE, {"a": 1, "b": 1})
    assert structure.verdict == "unidentifiable"
    assert "the model's structure" in structure.explanation
    y = 3 * np.exp(-0.4 * T)
    start = {"a": 1.5, "b": 1.5, "k": 0.4, "m": 0.4}
    here = verdict_of("y = a * exp(-k * t) + b * exp(-m * t)", y, start)
    assert here.verdict == "unidentifiable"
    assert "not so at other values" in here.explanation


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_a_change_point_on_an_observation_is_a_jump_and_one_between_two_is_undetermined(unit):
    t = np.arange(40.0)
    y = np.where(t < 10, 1, 3) + NOISE
    start = {"a": y[:10].mean(), "b": y[10:].mean(), "c": 10 * unit}
    problem = Problem("y = where(t < c, a, b)", {"t": t * unit, "y": y}, start)
    on = pyident.reliability(pyident.evaluate(problem))
    assert (on.verdict, "jump along c" in on.explanation) == ("not_smooth", True)
    between = pyident.reliability(pyident.evaluate(problem, {"c": 9.5 * unit}))
    assert (between.verdict, between.undetermined) == ("unidentifiable", ("c",))


def test_a_model_without_a_switch_is_never_said_to_have_a_kink():
    dose = np.repeat(np.geomspace(1e-9, 1e-5, 10), 4)
    model = "y = c + (d - c) / (1 + exp(b * (log(t) - log(e))))"
    for seed in range(10):
        y = np.random.default_rng(seed).normal(0, 0.4, 40)
        result = verdict_of(model, y, {"b": 1, "c": 0, "d": 0.3, "e": 4e-8}, dose)
        assert result.verdict != "not_smooth"


def test_a_black_box_that_raises_far_from_its_estimate_still_gets_a_verdict():
    def decay(t, A, k):
        return A * np.exp(-k * t) + 0 * math.sqrt(0.01 - (k - 0.3) ** 2)

    y = 10 * np.exp(-0.3 * T) + NOISE
    result = verdict_of(Model.from_black_box(decay), y, {"A": 10, "k": 0.3})
    assert result.verdict == "reliable"
    assert "other_starts" not in result.checks.index


@pytest.mark.parametrize("seed", range(3))
def test_of_minima_that_tie_the_nearest_to_the_start_wins(seed):
    t = np.arange(20.0)
    y = 2 * np.sin(0.9 * t) + NOISE[:20]
    problem = Problem("y = A * sin(w * t)", {"t": t, "y": y}, {"A": 1.5, "w": 0.92})
    fit = pyident.fit(problem, starts=400, seed=seed)
    assert fit.estimates.to_numpy() == pytest.approx(pyident.fit(problem).estimates, rel=1e-6)
    assert fit.minima["w"][0] == pytest.approx(fit.estimates["w"])
    assert any("fit equally well" in note for note in fit.notes)
