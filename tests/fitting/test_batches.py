"""Many fits at once: batches, multistart and Monte Carlo."""

import io
import os
import signal
import sys
import threading
import time

import numpy as np
import pandas as pd
import pytest
from cases import (
    CONC,
    INTEGRATORS,
    MICHAELIS_MENTEN,
    MONOD_TRUTH,
    line_problem,
    monod_problem,
    monod_sets,
    rate_problem,
    rate_sets,
)
from scipy import stats

import pyident
from pyident import Dose, Noise, Parameter, Problem, PyidentError, Solver
from pyident.execution import progress, workers
from pyident.fitting import single


def assert_identical(a, b):
    pd.testing.assert_frame_equal(a, b, check_exact=True)


@pytest.mark.parametrize("method", ["auto", "simplex", "bfgs"])
@pytest.mark.parametrize("integrator", INTEGRATORS)
def test_results_are_bit_identical_however_the_work_is_arranged(integrator, method):
    count = 21 if integrator == "explicit" else 3
    problem, sets = monod_problem(solver=Solver(integrator)), monod_sets(count)
    sets["X"][1, 40:] = sets["S"][1, 35:] = np.nan
    options = {"method": method, "assess": True}
    batch = pyident.fit_many(problem, observations=sets, workers=1, **options).to_frame()
    assert_identical(
        pyident.fit_many(problem, observations=sets, workers=2, **options).to_frame(), batch
    )

    order = np.random.default_rng(0).permutation(count)
    shuffled = pyident.fit_many(
        problem, observations={k: v[order] for k, v in sets.items()}, **options
    )
    assert_identical(
        shuffled.to_frame().set_axis(order).sort_index(), batch.set_axis(np.arange(count))
    )

    tables = [problem.data.assign(S=sets["S"][k], X=sets["X"][k], id=k) for k in range(3)]
    groups = pyident.fit_many(problem.replace(data=pd.concat(tables)), by="id", **options)
    assert_identical(groups.to_frame().reset_index(drop=True), batch[:3])
    for k, table in enumerate(tables):
        fit = pyident.fit(problem.replace(data=table), method)
        assert [*fit.estimates, *fit.stderr, fit.wrss] == batch.iloc[k, :9].tolist()


@pytest.mark.parametrize("noise", [Noise(relative=0.1), Noise(weights="inverse"), Noise(log=True)])
def test_weights_follow_each_data_set(noise):
    sets = rate_sets(4)
    batch = pyident.fit_many(rate_problem(noise=noise), observations={"rate": sets})
    alone = Problem(
        MICHAELIS_MENTEN, {"conc": CONC, "rate": sets[3]}, {"Vm": 200, "K": 0.1}, noise=noise
    )
    assert batch.estimates.iloc[3].tolist() == pyident.fit(alone).estimates.tolist()


def test_a_bad_data_set_gets_a_status_and_costs_the_others_nothing():
    problem, sets = rate_problem(noise=Noise(log=True)), rate_sets(6)
    clean = pyident.fit_many(problem, observations={"rate": sets}, assess=True).to_frame()
    sets[1], sets[2, 1:], sets[3, 0], sets[4, 0] = np.nan, np.nan, np.inf, -1
    batch = pyident.fit_many(problem, observations={"rate": sets}, assess=True)
    assert batch.status[1:5].tolist() == ["too_few_observations"] * 2 + ["bad_data"] * 2
    assert batch.estimates[1:5].isna().all(axis=None)
    assert (batch.verdict[1:5] == "not_converged").all()
    assert_identical(batch.to_frame().iloc[[0, 5]], clean.iloc[[0, 5]])
    assert "2 bad_data" in str(batch)


def test_groups_have_their_own_times_and_conditions_and_fail_alone():
    data = pd.DataFrame({"id": list("ccaaabb"), "t": [1, 2, 0.5, 1, 4, 1, 9]})
    data["x0"], k = (
        data["id"].map({"c": 0.1, "a": 0.2, "b": 5}),
        data["id"].map({"c": 2, "a": 0.5, "b": 0}),
    )
    data["x"] = data["x0"] / (1 - k * data["x0"] * data["t"])
    batch = pyident.fit_many(Problem("dx/dt = k * x^2\nx(0) = x0", data, {"k": 1}), by="id")
    assert batch.status.to_dict() == {"c": "converged", "a": "converged", "b": "step_too_small"}
    assert batch.estimates["k"][:2].tolist() == pytest.approx([2, 0.5])


def test_arrays_of_the_wrong_shape_are_refused():
    with pytest.raises(PyidentError, match=r"shape \(12, 5\), but must be \(data sets, 12\)"):
        pyident.fit_many(rate_problem(), observations={"rate": rate_sets(5).T})
    with pytest.raises(PyidentError, match="either by="):
        pyident.fit_many(rate_problem())


def test_tables_of_sets_in_different_orders_are_refused():
    sets = {name: pd.DataFrame(values, list("ab")) for name, values in monod_sets(2).items()}
    assert list(pyident.fit_many(monod_problem(), observations=sets)) == ["a", "b"]
    with pytest.raises(PyidentError, match="in different orders"):
        pyident.fit_many(monod_problem(), observations=sets | {"X": sets["X"][::-1]})


def test_a_change_since_the_last_observation_needs_the_same_gaps_in_every_array():
    data = {"t": [1, 2, 3, 4], "n": [2, 2, 2, 2]}
    problem = Problem("dC/dt = k\nC(0) = 0\nn = change(C)", data, {"k": 1})
    shorter = pyident.fit_many(problem, observations={"n": [[3, 3, 3, np.nan]]})
    assert shorter.estimates["k"][0] == pytest.approx(3)
    with pytest.raises(PyidentError, match="data set 1 has other empty cells"):
        pyident.fit_many(problem, observations={"n": [[3, 3, 3, 3], [3, np.nan, 6, 3]]})


def test_the_fit_of_a_set_keeps_its_doses():
    runs, t = np.repeat([0.5, 1.0], 3), np.tile([1, 2, 3], 2)
    observed = runs * np.exp(-0.3 * t) + [0.01, -0.01, 0] * 2
    doses = [Dose("C", run, experiment=run) for run in (0.5, 1.0)]
    model, data = "dC/dt = -k * C\nC(0) = 0", {"run": runs, "t": t, "C": observed}
    batch = pyident.fit_many(Problem(model, data, {"k": 1}, experiment="run", doses=doses))
    assert [batch[run].wrss for run in batch] == pytest.approx(batch.wrss.tolist(), rel=1e-4)

    records = {"ID": 1, "TIME": [0, 1, 2, 3], "AMT": [1, 0, 0, 0], "C": [np.nan, *observed[3:]]}
    problem = Problem(model, records, {"k": 1}, doses="AMT")
    arrays = pyident.fit_many(problem, observations={"C": [records["C"]]})
    assert arrays[0].wrss == pytest.approx(batch.wrss[1.0], rel=1e-4)


def test_the_fit_of_a_set_is_whole_where_a_large_model_would_defer_it(monkeypatch):
    monkeypatch.setattr(single, "_MOST_SENSITIVITIES_AT_ONCE", 0)
    batch = pyident.fit_many(monod_problem(), observations=monod_sets(1))
    np.testing.assert_allclose(batch[0].stderr, batch.stderr.iloc[0], rtol=1e-4)


@pytest.fixture(scope="module")
def experiments():
    return pyident.fit_many(monod_problem(), observations=monod_sets(2000, seed=1), assess=True)


@pytest.mark.statistical
def test_intervals_cover_the_truth_as_often_as_they_say(experiments):
    distance = (experiments.estimates - pd.Series(MONOD_TRUTH)).abs() / experiments.stderr
    assert (distance < stats.t.ppf(0.975, 98)).mean().between(0.93, 0.97).all()
    assert experiments.converged.all()
    assert (experiments.verdict != "reliable").mean() <= 0.05


@pytest.mark.parametrize("method", ["parametric", "bootstrap"])
@pytest.mark.statistical
def test_monte_carlo_and_fisher_errors_agree(experiments, monod_fit, method):
    np.testing.assert_allclose(experiments.estimates.std(), experiments.stderr.mean(), rtol=0.1)
    result = pyident.monte_carlo(monod_fit, 2000, method)
    assert result.failed == 0
    np.testing.assert_allclose(result.stderr, monod_fit.stderr, rtol=0.1)


@pytest.mark.statistical
def test_no_search_that_stopped_early_is_called_reliable(experiments):
    sets, far = monod_sets(2000, seed=1), 0
    budgets = [("lm", 2), ("lm", 3), ("lm", 4), ("lm", 5), ("bfgs", 12), ("bfgs", 22)]
    budgets += [("simplex", 60), ("simplex", 150), ("simplex", 220), ("plain_simplex", 260)]
    for k, (method, budget) in enumerate(budgets):
        rows = slice(100 * k, 100 * (k + 1))
        part = {name: values[rows] for name, values in sets.items()}
        early = pyident.fit_many(
            monod_problem(), observations=part, method=method, max_evaluations=budget, assess=True
        )
        distance = (
            np.abs(early.estimates.to_numpy() - experiments.estimates[rows])
            / experiments.stderr[rows]
        )
        is_far = distance.max(axis=1).to_numpy() > 0.25
        assert not (early.verdict[is_far] == "reliable").any()
        far += is_far.sum()
    assert 300 < far < 900


def test_monte_carlo_depends_on_the_seed_and_on_nothing_else(monod_fit):
    first = pyident.monte_carlo(monod_fit, 50, seed=7, workers=1).samples
    assert_identical(pyident.monte_carlo(monod_fit, 80, seed=7, workers=2).samples[:50], first)
    assert not (pyident.monte_carlo(monod_fit, 50, seed=8).samples == first).any(axis=None)


@pytest.mark.statistical
def test_parametric_samples_of_a_line_are_gaussian_with_its_covariance():
    fit = pyident.fit(line_problem())
    result = pyident.monte_carlo(fit, 40_000)
    np.testing.assert_allclose(result.samples.cov(), fit.covariance, rtol=0.03)
    ends = (result.intervals.sub(fit.estimates, axis=0)).div(fit.stderr, axis=0)
    np.testing.assert_allclose(ends, [[-1.96, 1.96]] * 2, atol=0.05)
    np.testing.assert_allclose(
        result.normal_intervals, fit.confint(), atol=0.05 * fit.stderr.min() + 0.01
    )
    assert (result.bias.abs() < 0.02 * fit.stderr).all()


def test_the_jackknife_leaves_out_each_observation():
    fit = pyident.fit(line_problem())
    x, y = fit.problem.data.to_numpy().T
    expected = np.array([np.polyfit(np.delete(x, k), np.delete(y, k), 1)[::-1] for k in range(12)])
    result = pyident.monte_carlo(fit, method="jackknife")
    np.testing.assert_allclose(result.samples, expected, rtol=1e-7)
    np.testing.assert_allclose(result.stderr, np.sqrt(11 * expected.var(axis=0)), rtol=1e-6)
    np.testing.assert_allclose(result.bias, 11 * (expected.mean(axis=0) - fit.estimates), atol=1e-7)


def test_failed_refits_are_counted_and_shown():
    # About half of the perturbed sets call for a slope below zero, which no value of `a` gives.
    data = {"x": np.arange(1.0, 7), "y": [1, -1, 1, -1, 1, 0.2]}
    result = pyident.monte_carlo(pyident.fit(Problem("y = sqrt(a) * x", data, {"a": 1})), 200)
    assert 0 < result.failed == 200 - len(result.samples) == (result.status != "converged").sum()
    assert f"{result.failed} failed refits are left out" in str(result)


def test_multistart_finds_and_counts_the_distinct_minima():
    x = np.linspace(0, 10, 40)
    data = {"x": x, "y": np.sin(2.3 * x) + np.random.default_rng(0).normal(0, 0.1, 40)}
    problem = Problem("y = sin(w * x)", data, {"w": Parameter(0.6, lower=0.2, upper=4)})
    assert abs(pyident.fit(problem).estimates["w"] - 2.3) > 0.5
    fit = pyident.fit(problem, starts=60, workers=2)
    assert fit.estimates["w"] == pytest.approx(2.3, abs=0.01)
    assert fit.minima["count"].sum() == 60
    assert fit.minima["w"][0] == pytest.approx(fit.estimates["w"])
    assert_identical(pyident.fit(problem, starts=60, workers=1).minima, fit.minima)

    grid = np.linspace(0.2, 4, 4001)
    cost = np.pad(
        ((np.sin(np.outer(grid, x)) - data["y"]) ** 2).sum(axis=1), 1, constant_values=np.inf
    )
    dips = grid[(cost[1:-1] < cost[:-2]) & (cost[1:-1] < cost[2:])]
    found = fit.minima.query("status == 'converged'")["w"].to_numpy()
    nearest = np.abs(found[:, None] - dips).argmin(axis=1)
    assert len(set(nearest)) == len(found) >= 5
    np.testing.assert_allclose(found, dips[nearest], atol=2e-3)


def test_multistart_without_bounds_searches_around_the_start_and_survives_a_failing_one():
    problem = Problem("y = log(a - x)", {"x": [1, 2, 3], "y": np.log([4, 3, 2])}, {"a": 2})
    fit = pyident.fit(problem, starts=20)
    assert fit.estimates["a"] == pytest.approx(5)
    assert fit.minima["status"].tolist() == ["converged", "not_finite"]


@pytest.mark.parametrize(
    ("line", "files", "cores"),
    [
        ("0::/a/b", {"a/b/cpu.max": "max 100000", "a/cpu.max": "150000 100000"}, 1.5),
        (
            "3:cpu,cpuacct:/j",
            {"cpu,cpuacct/j/cpu.cfs_quota_us": "400", "cpu,cpuacct/j/cpu.cfs_period_us": "100"},
            4,
        ),
        ("1:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100"}, np.inf),
    ],
)
def test_cgroup_limits_are_read(tmp_path, line, files, cores):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()} | {
        "proc/self/cgroup": line
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert workers.cpu_quota(tmp_path) == cores


@pytest.mark.parametrize(
    ("affinity", "quota", "expected"), [(3, np.inf, 3), (64, 1.5, 2), (64, 0.1, 1)]
)
def test_the_default_thread_count_respects_affinity_and_quota(
    monkeypatch, affinity, quota, expected
):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(affinity)), raising=False)
    monkeypatch.setattr(workers, "cpu_quota", lambda: quota)
    assert workers.default_workers() == expected


@pytest.mark.parametrize("terminal", [True, False])
def test_the_progress_bar_shows_on_a_terminal_and_stays_out_of_logs(monkeypatch, terminal):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    with progress.reporting(None, 10, "Fitting") as report:
        report(5)
    assert ("50%" in stream.getvalue()) if terminal else not stream.getvalue()


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("integrator", INTEGRATORS)
def test_ctrl_c_interrupts_even_one_endless_integration(threads, integrator):
    model = "dx/dt = w * y\ndy/dt = -w * x\nx(0) = 1\ny(0) = 0"
    solver = Solver(integrator, max_steps=10**12)
    problem = Problem(model, {"t": [1, 1e11], "x": [1, 1]}, {"w": 1}, solver=solver)
    pressed = []

    def press():
        pressed.append(time.monotonic())
        os.kill(os.getpid(), signal.SIGINT)

    threading.Timer(0.2, press).start()
    with pytest.raises(KeyboardInterrupt):
        pyident.fit_many(problem, observations={"x": np.ones((20, 2))}, workers=threads)
    assert time.monotonic() - pressed[0] < 1
