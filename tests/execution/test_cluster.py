"""Every executor gives what a local run gives, bit for bit."""

import multiprocessing
import os
import pickle
import signal
import threading
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from cases import CONC, EXAMPLES, MICHAELIS_MENTEN, monod_problem, rate_problem, rate_sets
from engines import CALLS, Inline, assert_identical, stored_jobs

import pyident
from pyident import Dose, Input, Noise, Parameter, Problem, PyidentError, Solver
from pyident.compiler.kernels import compile_system
from pyident.execution import remote
from pyident.execution.pacing import Pacer, gaps

SPAWN = multiprocessing.get_context("spawn")


@pytest.fixture(scope="module")
def processes():
    with ProcessPoolExecutor(2, SPAWN) as pool:
        yield pool


@pytest.mark.parametrize("name", CALLS)
def test_results_do_not_depend_on_the_executor(name, monod_fit, processes):
    expected = CALLS[name](monod_fit, workers=1)
    assert_identical(CALLS[name](monod_fit, executor=processes), expected)
    assert_identical(CALLS[name](monod_fit, executor=Inline(), workers=2), expected)
    with ThreadPoolExecutor(3) as threads:
        assert_identical(CALLS[name](monod_fit, executor=threads), expected)


def test_solver_settings_and_priors_travel_with_the_problem(processes):
    parameters = {"mu_max": 0.5, "Ks": Parameter(22, prior=(15, 1)), "Y": 0.37, "Kd": 0.04}
    problem = monod_problem(parameters=parameters, solver=Solver("cvodes", rtol=1e-5))
    found = pyident.fit(problem, executor=processes)
    assert_identical(found, pyident.fit(problem))
    assert not found.estimates.equals(pyident.fit(problem.replace(solver=None)).estimates)


def test_profiles_with_open_and_bounded_ends_survive_the_journey():
    data = {"x": [1, 2, 3, 4, 5.0], "y": [1.1, 1.7, 3.4, 3.8, 5.1]}
    fit = pyident.fit(Problem("y = a * x / (K + x)", data, {"a": 20, "K": Parameter(20, lower=9)}))
    expected = pyident.profile(fit)
    assert {"open", "at_bound"} <= set(expected.outcomes.to_numpy().ravel())
    assert_identical(pyident.profile(fit, executor=Inline()), expected)


def grouped_rates(groups):
    rates = rate_sets(groups).ravel()
    return {"well": np.repeat(np.arange(groups), 12), "conc": np.tile(CONC, groups), "rate": rates}


def dosed_groups(**options):
    """Shuffled rows, two runs a group, doses that differ, and groups with no values or no rows."""
    random = np.random.default_rng(1)
    index = pd.MultiIndex.from_product([range(30), ["a", "b"], [1, 2, 4, 6, 9.0]])
    data = index.to_frame(index=False, name=["animal", "run", "t"])
    data["mg"] = 1 + data["animal"] % 4 + (data["run"] == "b")
    data["feed"] = 0.1 + 0.01 * data["animal"]
    data["C"] = data["mg"] * np.exp(-0.3 * data["t"]) + random.normal(0.3, 0.02, len(data))
    data.loc[data["animal"] == 7, "C"] = np.nan
    data.loc[data["animal"].isin([0, 29]), ["t", "C"]] = np.nan
    data["run"] += data["animal"].astype(str)
    data = pd.concat([data[:10], data[10:-10].sample(frac=1, random_state=2), data[-10:]])
    return Problem(
        "dC/dt = feed * light - k * C / V\nC(0) = 0",
        data,
        {"k": 0.2},
        constants={"V": 1},
        experiment="run",
        doses=[Dose("C", "mg"), Dose("C", 0.2, time=3, duration=1)],
        inputs={"light": Input(([0, 5, 10], [1, 2, 1]))},
        **options,
    )


@pytest.mark.parametrize(
    ("make", "by"),
    [
        (dosed_groups, "animal"),
        (lambda: dosed_groups(solver=Solver("cvodes")), "animal"),
        (lambda: pyident.read_problem(EXAMPLES / "theophylline.toml"), "Subject"),
        (
            lambda: Problem(
                MICHAELIS_MENTEN,
                grouped_rates(40) | {"sd_conc": np.linspace(1e-3, 5e-3, 480)},
                {"Vm": 200, "K": 0.1},
                noise=Noise(sd=10),
                input_noise={"conc": Noise(sd="sd_conc")},
            ),
            "well",
        ),
    ],
)
def test_groups_are_cut_out_of_the_table_exactly(make, by):
    problem = make()
    expected = pyident.fit_many(problem, by, assess=True)
    assert expected.converged.sum() >= len(expected) - 3
    assert_identical(pyident.fit_many(problem, by, assess=True, executor=Inline()), expected)


def bytes_sent(executor):
    return sum(len(pickle.dumps(arguments)) for arguments, _ in executor.tasks)


def test_each_group_is_sent_only_once():
    data, executor = grouped_rates(20_000), Inline()
    batch = pyident.fit_many(
        Problem(MICHAELIS_MENTEN, data, {"Vm": 200, "K": 0.1}), "well", executor=executor
    )
    assert batch.converged.all()
    assert len(executor.tasks) > 3
    # A row is a time, a predictor, an observation and an sd; a group has a few indices.
    assert bytes_sent(executor) < 1.3 * 4 * data["rate"].nbytes


def test_a_large_problem_is_sent_only_to_workers_that_lack_it(monkeypatch):
    x = np.linspace(0, 1, 20_000)
    fit = pyident.fit(Problem("y = a * x", {"x": x, "y": x + np.sin(1e4 * x)}, {"a": 1}))

    class Replaced(Inline):
        _max_workers = 1

        def submit(self, *task):
            if len(self.tasks) == 2:
                monkeypatch.setattr(remote, "_unpacked", remote._Unpacked())
            return super().submit(*task)

    found = pyident.monte_carlo(fit, 60, executor=(executor := Replaced()))
    assert_identical(found, pyident.monte_carlo(fit, 60))
    carried = [arguments[2] is not None for arguments, _ in executor.tasks]
    asked = sum(reply is None for _, reply in executor.tasks)
    assert 1 <= asked <= 2
    assert sum(carried) == 1 + asked < len(carried)


def compilations():
    return compile_system.cache_info().misses


@pytest.mark.slow
def test_a_worker_compiles_once_and_takes_one_core(monkeypatch):
    fit = pyident.fit(rate_problem())
    with ProcessPoolExecutor(1, SPAWN) as pool:
        pyident.monte_carlo(fit, 500, executor=pool)
        pyident.profile(fit, executor=pool)
        assert pool.submit(compilations).result() == 1

    threads, timed = set(), remote.timed
    monkeypatch.setattr(remote, "timed", lambda *a: threads.add(a[-1].threads) or timed(*a))
    monkeypatch.setattr(remote, "default_workers", lambda: 3)
    for workers, expected in ((None, 1), (2, 2), (64, 3)):
        threads.clear()
        pyident.monte_carlo(fit, 50, executor=Inline(), workers=workers)
        assert threads == {expected}


def test_only_two_chunks_a_worker_are_in_flight():
    class Counting(Executor):
        _max_workers, most = 2, 0

        def submit(self, *task):
            futures.append(pool.submit(lambda: gate.wait() and task[0](*task[1:])))
            self.most = max(self.most, sum(not future.done() for future in futures))
            return futures[-1]

    futures, gate, calls = [], threading.Event(), []

    def open_later(done, total):
        calls.append(done)
        if len(calls) == 3:
            gate.set()

    with ThreadPoolExecutor(2) as pool:
        executor = Counting()
        pyident.monte_carlo(
            pyident.fit(rate_problem()), 5000, executor=executor, progress=open_later
        )
    assert executor.most == 4 < len(futures)
    assert calls == sorted(calls)
    assert calls[-1] == 5000


def test_a_killed_process_loses_no_finished_work(monod_fit, tmp_path):
    # Forked workers inherit whatever signal handlers the driver has at that moment.
    with ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as pool:
        killed = []

        def kill_one(done, total):
            if done and not killed:
                killed.append(next(iter(pool._processes)))
                os.kill(killed[0], signal.SIGKILL)

        with pytest.raises(PyidentError, match=r"a worker died.*kept in.*same call again"):
            pyident.monte_carlo(
                monod_fit, 2000, executor=pool, checkpoint=tmp_path, progress=kill_one
            )
    kept, executor = stored_jobs(tmp_path), Inline()
    found = pyident.monte_carlo(monod_fit, 2000, executor=executor, checkpoint=tmp_path)
    assert 0 < kept == 2000 - executor.jobs
    assert_identical(found, pyident.monte_carlo(monod_fit, 2000))


def saturation(conc, Vm, K):
    if Vm < 0:
        raise ZeroDivisionError("from the simulator")
    return Vm * conc / (K + conc)


def test_a_black_box_and_its_exceptions_travel(processes):
    model = pyident.Model.from_black_box(saturation, outputs="rate")
    problem = Problem(model, grouped_rates(20), {"Vm": 200, "K": 0.1})
    found = pyident.fit_many(problem, "well", executor=processes)
    assert_identical(found, pyident.fit_many(problem, "well"))
    with pytest.raises(ZeroDivisionError, match="from the simulator"):
        pyident.fit(problem.replace(parameters={"Vm": -1, "K": 0.1}), executor=processes)
    local = pyident.Model.from_black_box(lambda conc, Vm, K: Vm * conc / (K + conc), outputs="rate")
    with pytest.raises(PyidentError, match="top level of a module"):
        pyident.fit(problem.replace(model=local), executor=processes)


def test_unusable_executors_are_explained(monod_fit, monkeypatch):
    for executor in (4, "dask", ProcessPoolExecutor):
        with pytest.raises(PyidentError, match="executor must be"):
            pyident.profile(monod_fit, executor=executor)
    with ThreadPoolExecutor(1) as closed:
        pass
    with pytest.raises(PyidentError, match="takes no more work"):
        pyident.profile(monod_fit, executor=closed)
    monkeypatch.setattr(remote, "__version__", "0.0.1")
    with pytest.raises(PyidentError, match=r"has pyident 0\.0\.1"):
        pyident.profile(monod_fit, executor=Inline())


def test_chunks_cover_exactly_the_missing_jobs():
    random = np.random.default_rng(0)
    for _ in range(200):
        wanted = range(*sorted(random.integers(0, 300, 2)))
        have = [range(a, a + n) for a, n in random.integers(1, (300, 60), (4, 2))]
        pacer, taken = Pacer(gaps(wanted, have), 1), []
        while pacer.left:
            taken += (span := pacer.take(int(random.integers(1, 5))))
            pacer.observe(len(span), random.uniform(0, 0.3), 0)
        assert taken == sorted(set(wanted).difference(*have))
