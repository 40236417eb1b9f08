"""Fits from no starts and from poor ones, against certified values and brute force."""

import dataclasses
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from cases import (
    CONC,
    MICHAELIS_MENTEN,
    NIST,
    SINGLE_KINETICS,
    case_names,
    kinetics_problem,
    nist_problem,
    rate_problem,
    rate_sets,
    reference,
    regression_problem,
)

import pyident
from pyident import Noise, Parameter, Problem, PyidentError
from pyident._core import Entry
from pyident.problem import objective_of


def without_starts(problem):
    own = {
        n: p if p.fixed else dataclasses.replace(p, start=None)
        for n, p in problem.parameters.items()
    }
    return problem.replace(parameters=own)


def wave(parameters, unit=1.0):
    t = np.sort(np.random.default_rng(0).uniform(0, 10, 60))
    y = 2 * np.sin(2.7 * t + 0.4) + np.random.default_rng(1).normal(0, 0.3, 60)
    return Problem("y = a * sin(w * t) + b * cos(w * t)", {"t": t * unit, "y": y}, parameters), t, y


@pytest.mark.statistical
def test_nist_with_no_starts():
    missed = []
    for name in NIST:
        problem, _ = nist_problem(name, "certified")
        fit = pyident.fit(without_starts(problem), workers=1)
        if not (fit.converged and fit.wrss <= pyident.fit(problem).wrss * 1.0001 + 1e-22):
            missed.append(name)
    assert len(NIST) - len(missed) >= 24, missed


@pytest.mark.parametrize("name", case_names("regression/expected.json", "cases"))
def test_regressions_with_no_starts(name):
    problem, case = regression_problem(name)
    assert pyident.fit(without_starts(problem)).wrss == pytest.approx(case["ssr"], rel=1e-8)


@pytest.mark.statistical
@pytest.mark.parametrize("name", SINGLE_KINETICS)
def test_kinetics_with_no_starts(name):
    problem, case = kinetics_problem(name)
    assert pyident.fit(without_starts(problem)).wrss <= case["refit"]["ssr"] * (1 + 1e-5)


@pytest.mark.statistical
def test_a_published_optimum_from_the_bounds_alone():
    name = "Boehm_JProteomeRes2014"
    problem = pyident.read_petab(reference(f"petab/benchmarks/{name}/{name}.yaml"))
    published = reference("petab/expected.json")["benchmarks"][name]["llh"]
    assert pyident.fit(without_starts(problem), starts=48).loglik > published - 0.1


@pytest.mark.parametrize("unit", [1e-12, 1, 1e9])
def test_the_best_of_many_minima_in_any_units(unit):
    problem, t, y = wave({"a": 1, "b": 1, "w": 0.5 / unit}, unit)
    grid = np.linspace(0.1, 20, 2000)
    sums = [np.linalg.lstsq(np.c_[np.sin(w * t), np.cos(w * t)], y)[1][0] for w in grid]
    assert pyident.fit(problem).wrss > 5 * min(sums)
    fit = pyident.fit(problem, starts="auto")
    assert fit.wrss <= min(sums)
    # Its mirror image, at -w, ties with it.
    assert fit.estimates["w"] * unit == pytest.approx(grid[np.argmin(sums)], abs=0.01)
    assert fit.minima["count"].sum() == fit.starts
    assert f"{fit.reached_by} of {fit.independent_starts} independent starts" in str(fit.notes)


@pytest.mark.parametrize("rates", [(0.1, 3), (3, 0.1)])
def test_of_minima_that_tie_the_nearest_wins_and_a_note_names_the_others(rates):
    t = np.linspace(0, 12, 40)
    y = 5 * np.exp(-2 * t) + 2 * np.exp(-0.2 * t) + np.random.default_rng(0).normal(0, 0.02, 40)
    start = {"A": 3, "a": rates[0], "B": 3, "b": rates[1]}
    problem = Problem("y = A * exp(-a * t) + B * exp(-b * t)", {"t": t, "y": y}, start)
    fit = pyident.fit(problem, starts="auto")
    assert fit.estimates["a"] == pytest.approx(2 if rates[0] > 1 else 0.2, rel=0.05)
    assert "2 minima fit equally well" in str(fit.notes)


def test_neither_workers_nor_an_executor_nor_a_checkpoint_change_it(tmp_path):
    problem = wave(["a", "b", "w"])[0]
    first = pyident.fit(problem, seed=3, workers=1)
    with ThreadPoolExecutor(2) as pool:
        others = [
            pyident.fit(problem, seed=3, workers=2),
            pyident.fit(problem, seed=3, executor=pool, checkpoint=tmp_path),
        ]
    stored = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.npz")}
    others.append(pyident.fit(problem, seed=3, checkpoint=tmp_path))
    assert stored == {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.npz")} != {}
    for other in others:
        pd.testing.assert_frame_equal(other.minima, first.minima, check_exact=True)
    assert not pyident.fit(problem, seed=4).minima.equals(first.minima)


def test_a_time_limit_ends_it_and_the_note_says_so(monkeypatch):
    seconds, shown = iter(range(0, 10**6, 100)), []
    monkeypatch.setattr(time, "monotonic", lambda: next(seconds))
    problem = wave(["a", "b", "w"])[0]
    fit = pyident.fit(problem, time_limit=150, progress=lambda *both: shown.append(both))
    assert (fit.timed_out, fit.starts, shown[-1]) == (True, 16, (100, 100))
    assert "until the time was up" in str(fit.notes)


def test_a_round_that_the_time_limit_cut_short_is_done_again_on_resuming(tmp_path):
    problem = wave(["a", "b", "w"])[0]
    whole = pyident.fit(problem, starts=16)
    cut = pyident.fit(problem, starts=16, time_limit=1e-9, checkpoint=tmp_path)
    assert cut.evaluations < whole.evaluations
    resumed = pyident.fit(problem, starts=16, checkpoint=tmp_path)
    pd.testing.assert_frame_equal(resumed.minima, whole.minima, check_exact=True)


def test_the_waterfall_has_every_search_at_its_own_cost():
    fit = pyident.fit(without_starts(nist_problem("Gauss1")[0]), starts=32)
    assert "dropped" in set(fit.minima["status"])
    drawn = np.concatenate(
        [line.get_xydata() for line in pyident.plot(fit, "minima").axes[0].lines]
    )
    costs = np.repeat(fit.minima["excess"], fit.minima["count"])
    np.testing.assert_allclose(drawn[drawn[:, 0].argsort()], np.c_[1:33, np.sort(costs)], atol=0.01)


def test_the_fit_has_starts_for_every_analysis_and_is_saved(tmp_path):
    fit = pyident.fit(rate_problem(parameters=["Vm", "K"]))
    usual = pyident.fit(rate_problem())
    assert fit.problem.parameters["K"].start == pytest.approx(fit.estimates["K"], rel=0.01)
    np.testing.assert_allclose(
        pyident.profile(fit).intervals, pyident.profile(usual).intervals, 1e-5
    )
    assert pyident.reliability(fit).verdict == pyident.reliability(usual).verdict
    pyident.save(fit, tmp_path / "fit.pyident")
    assert str(pyident.load(tmp_path / "fit.pyident")) == str(fit)
    assert "starts ended" in pyident.plot(fit, "minima").get_suptitle()


def test_each_data_set_of_a_batch_finds_its_own_start():
    random, dose = np.random.default_rng(0), np.geomspace(1e-10, 1e-3, 15)
    truth = {"top": 10 ** random.uniform(0, 4, 60), "EC50": 10 ** random.uniform(-9, -4, 60)}
    truth["n"] = random.choice([-1, 1], 60) * random.uniform(0.7, 2, 60)
    top, half, n = (values[:, None] for values in truth.values())
    y = top * (1 / (1 + (half / dose) ** n) + random.normal(0, 0.02, (60, 15)))
    problem = Problem("y = top / (1 + (EC50 / dose)^n)", {"dose": dose, "y": y[0]}, list(truth))
    batch = pyident.fit_many(problem, observations={"y": y}, assess=True)
    at_truth = ((y - top / (1 + (half / dose) ** n)) ** 2).sum(axis=1)
    assert batch.converged.all()
    assert (batch.wrss <= at_truth).all()
    assert (batch.verdict == "reliable").mean() > 0.85
    assert batch[7].wrss == pytest.approx(batch.wrss[7])
    alone = pyident.fit_many(problem, observations={"y": y[::-1]})
    np.testing.assert_array_equal(alone.estimates[::-1], batch.estimates)


@pytest.mark.parametrize("limit", [1, 2, 5, 30])
def test_finding_a_start_counts_towards_the_limit(limit):
    problem = rate_problem(parameters=["Vm", "K"])
    batch = pyident.fit_many(problem, observations={"rate": rate_sets(5)}, max_evaluations=limit)
    assert batch.evaluations.between(1, limit).all()


def test_a_problem_file_may_only_list_the_names(tmp_path):
    pd.DataFrame({"conc": CONC, "rate": rate_sets(1)[0]}).to_csv(tmp_path / "d.csv", index=False)
    for parameters in ('["Vm", "K"]', "{ Vm = {}, K = { lower = 0 } }"):
        text = f'model = "{MICHAELIS_MENTEN}"\ndata = "d.csv"\nparameters = {parameters}'
        (tmp_path / "p.toml").write_text(text)
        fit = pyident.fit(pyident.read_problem(tmp_path / "p.toml"))
        np.testing.assert_allclose(fit.estimates, pyident.fit(rate_problem()).estimates, rtol=1e-6)


def test_a_peak_is_looked_for_in_the_range_of_its_axis():
    x = 1e6 + np.linspace(0, 1e3, 200)
    y = 3 * np.exp(-(((x - 1000321) / 15) ** 2)) + np.random.default_rng(0).normal(0, 0.05, 200)
    problem = Problem("y = h * exp(-((x - at) / w)^2)", {"x": x, "y": y}, ["h", "at", "w"])
    np.testing.assert_allclose(pyident.fit(problem).estimates - [0, 1e6, 0], [3, 321, 15], 0.05)


def test_a_period_is_looked_for_down_to_the_spacing_of_any_column():
    x = np.sort(np.random.default_rng(0).uniform(0, 3e5, 120))
    y = np.sin(2 * np.pi * x / 2e4) + np.random.default_rng(1).normal(0, 0.2, 120)
    model = "y = a * sin(2 * pi * depth / period) + b * cos(2 * pi * depth / period)"
    problem = Problem(model, {"depth": x, "y": y}, ["a", "b", "period"])
    fits = [pyident.fit(problem, starts=32, seed=seed) for seed in range(4)]
    np.testing.assert_allclose([abs(fit.estimates["period"]) for fit in fits], 2e4, rtol=0.01)


def test_scales_offsets_and_sds_of_an_ode_need_no_good_start():
    t = np.linspace(0, 10, 30)
    y = 40 * np.exp(-0.5 * t) + 3 + np.random.default_rng(0).normal(0, 0.2, 30)
    model, noise = "dx/dt = -k * x\nx(0) = 1\ny = scale * x + offset", Noise(estimate=True)
    logs = {"scale": 1e-8, "offset": 1e9, "sd_y": 1e-7}
    start = {"k": 0.4} | {name: Parameter(value, scale="log") for name, value in logs.items()}
    problem = Problem(model, {"t": t, "y": y}, start, noise=noise)
    kinds = [Entry.nonlinear, Entry.linear, Entry.linear, Entry.sd]
    assert objective_of(problem).sized_model.space.entry == kinds
    fit = pyident.fit(problem, "lm")
    curve = {"k": 0.5, "scale": 40, "offset": 3}
    exact = pyident.fit(Problem("y = scale * exp(-k * t) + offset", {"t": t, "y": y}, curve))
    np.testing.assert_allclose(fit.estimates[:3], exact.estimates, rtol=1e-5)
    assert (fit.converged, fit.evaluations < 12) == (True, True)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: pyident.evaluate(p, {"Vm": 200}), "needs a value for K"),
        (pyident.identifiability, "needs a value for Vm and K"),
        (lambda p: pyident.fit(p, starts="many"), "auto"),
        (lambda p: pyident.fit(p, time_limit=0), "time_limit"),
        (lambda p: pyident.fit(rate_problem(), time_limit=1), "goes with starts='auto'"),
        (lambda p: pyident.fit(p, starts=10**11), "more than 200,000,000 fits"),
        (lambda p: pyident.monte_carlo(pyident.fit(p), 10**12), "more than 200,000,000 fits"),
        (lambda p: Parameter(fixed=True), "needs its value"),
    ],
)
def test_what_cannot_be_done_is_refused(call, message):
    with pytest.raises(PyidentError, match=message):
        call(rate_problem(parameters=["Vm", "K"]))


def test_if_every_search_fails_the_error_shows_where():
    data = {"x": [1, 2, 3], "y": [1, 2, 3]}
    problem = Problem("y = a * sqrt(-1 - (b * x)^2)", data, {"a": 2, "b": Parameter(lower=0)})
    with pytest.raises(
        pyident.ModelError, match=r"every point that the search tried.*a = 2, b = 1"
    ):
        pyident.fit(problem)


def test_searches_that_could_not_begin_are_no_witnesses():
    fit = pyident.fit(rate_problem(parameters=["Vm", "K"]), max_evaluations=1)
    assert "too few to be sure" in str(fit.notes)
