"""pyident as a guest in another program: its threads, its forks and its output."""

import multiprocessing
import signal
import sys
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from cases import CONC, MICHAELIS_MENTEN, monod_problem, monod_sets

import pyident
from pyident import Model, ModelError, Problem, Solver
from pyident.language import graph

RATES = {"conc": CONC, "rate": 210 * CONC / (0.06 + CONC) + np.sin(np.arange(12)) * 8}
START = {"Vm": 200, "K": 0.1}


def analysed(problem):
    fit = pyident.fit(problem, starts=3, workers=2)
    samples = pyident.monte_carlo(fit, 6, seed=1, workers=2).samples
    return [*fit.estimates, *pyident.reliability(fit).radii, *samples.to_numpy().ravel()]


def in_a_fork(function):
    """Unlike a pool, this pickles nothing on the way in: the child uses the parent's objects."""
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    child = context.Process(target=lambda: sender.send(function()))
    child.start()
    sender.close()
    try:
        assert receiver.poll(120), "the child hangs"
        return receiver.recv()
    finally:
        child.kill()
        child.join()


@pytest.fixture
def restless_threads():
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    yield
    sys.setswitchinterval(interval)


def test_threads_that_share_problems_get_the_results_of_one(restless_threads):
    problems = [monod_problem(), monod_problem(solver=Solver("cvodes"))]
    expected = list(map(analysed, problems))
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(analysed, problems * 3)) == expected * 3


def test_threads_compile_and_trace_at_once(restless_threads):
    def decayed(k):
        rate = 1 + k % 6 / 8
        model = Model.from_ode(lambda t, y, a: -rate * a * y, {"y": 1})
        return model.simulate([1], {"a": 2})["y"].item() / np.exp(-2 * rate)

    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_allclose(list(pool.map(decayed, range(12))), 1, rtol=1e-8)


def test_a_forked_child_uses_the_parents_problem_and_compiles_its_own():
    problem = monod_problem()
    expected = analysed(problem)
    found, value = in_a_fork(
        lambda: (analysed(problem), Model("y = 7.25 * x").simulate([2])["y"].item())
    )
    assert found == expected
    assert value == 14.5


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_fork_while_another_thread_builds_a_graph():
    inside = threading.Event()

    def building():
        with graph._interning:
            inside.set()
            time.sleep(0.2)

    with ThreadPoolExecutor(1) as pool:
        pool.submit(building)
        assert inside.wait(120)
        assert in_a_fork(lambda: Model("y = 8.25 * x").simulate([2])["y"].item()) == 16.5


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_fork_while_another_thread_is_inside_a_black_box():
    inside, forked = threading.Event(), threading.Event()

    def waiting(conc, Vm, K):
        if not inside.is_set():
            inside.set()
            forked.wait()
        return Vm * conc / (K + conc)

    problem = Problem(Model.from_black_box(waiting, outputs="rate"), RATES, START)
    with ThreadPoolExecutor(1) as pool:
        here = pool.submit(analysed, problem)
        try:
            assert inside.wait(120)
            there = in_a_fork(lambda: analysed(problem))
        finally:
            forked.set()
        assert there == here.result()


def test_nothing_is_printed_or_warned_and_no_setting_is_changed(capfd, caplog):
    def settings():
        return np.geterr(), signal.getsignal(signal.SIGINT), signal.getsignal(signal.SIGTERM)

    before = settings()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        analysed(monod_problem(solver=Solver("cvodes")))
        pyident.profile(pyident.fit(Problem(MICHAELIS_MENTEN, RATES, START)))
        starved = monod_problem(solver=Solver("cvodes", max_steps=5))
        assert not pyident.fit_many(starved, observations=monod_sets(3)).converged.any()
        with pytest.raises(ModelError):
            Model("dy/dt = y^2\ny(0) = 1").simulate([2], solver=Solver("cvodes"))
        root = Model.from_black_box(lambda x, a: np.sqrt(a) * x)
        assert pyident.fit(
            Problem(root, {"x": [1, 2, 3], "y": [0.1, 0.2, 0.4]}, {"a": 9})
        ).converged
        pyident.hessian(lambda x: x @ x, pyident.simplex(lambda x: x @ x, [1, 2]).x)
    assert capfd.readouterr() == ("", "")
    assert not caplog.records
    assert settings() == before
