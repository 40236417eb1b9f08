"""Memory stays flat over many fits, failing ones included."""

import ctypes
import gc
import itertools
import tracemalloc
from contextlib import suppress

import numpy as np
import pytest

import pyident
from pyident import Model, ModelError, Parameter, Problem, Solver
from pyident.fitting.result import solution_of

pytestmark = pytest.mark.slow


class MallocInfo(ctypes.Structure):
    _fields_ = [
        (name, ctypes.c_size_t)
        for name in "arena ordblks smblks hblks mapped usmblks fsmblks used free top".split()  # noqa: SIM905
    ]


def allocated():
    """The bytes that malloc has handed out. The resident size would hide a small leak."""
    if (info := getattr(ctypes.CDLL(None), "mallinfo2", None)) is None:
        pytest.skip("this C library has no mallinfo2")
    info.restype = MallocInfo
    gc.collect()
    found = info()
    if not found.used:
        pytest.skip("another allocator has replaced the C library's")
    return found.used + found.mapped


def growth(work, calls):
    """Bytes a call, in the flattest of three spells: caches and tables grow in rare jumps."""
    marks = []
    for _ in range(4):
        for _ in range(calls):
            work()
        marks.append(allocated())
    return np.diff(marks).min() / calls


TIMES = np.linspace(0.1, 0.9, 5)
DATA = {"t": TIMES, "y": 1 / (1 - TIMES) + [0.01, -0.01, 0.02, 0, 0.03]}
BLOWING_UP = "dy/dt = a * y^2\ny(0) = 1"


def test_the_measure_sees_a_small_leak():
    libc = ctypes.CDLL(None)
    assert growth(lambda: libc.malloc(256), 200) > 200


@pytest.mark.parametrize("method", ["explicit", "cvodes"])
def test_fits_with_failed_trial_points_leave_nothing(method):
    problem = Problem(
        BLOWING_UP,
        DATA,
        {"a": Parameter(0.3, lower=0.1, upper=3)},
        solver=Solver(method, 1e-5, max_steps=200),
    )

    def work():
        fit = pyident.fit(problem, starts=3, workers=1)
        assert solution_of(fit).failures > 0
        assert pyident.reliability(fit).hessian.iloc[0, 0] > 0

    assert growth(work, 15) < 64


@pytest.mark.parametrize(
    ("model", "solver"),
    [
        (BLOWING_UP, Solver("cvodes", max_steps=20)),
        (BLOWING_UP, Solver("auto", 1e-3)),
        ("dy/dt = -a * sqrt(0.5 - t)\ny(0) = 1", Solver("cvodes", 1e-3)),
    ],
)
def test_failing_cvodes_runs_leave_nothing(model, solver):
    problem = Problem(model, DATA, {"a": 5}, solver=solver)
    sets = {"y": np.tile(DATA["y"], (4, 1))}

    def work():
        assert not pyident.fit_many(problem, observations=sets, workers=2).converged.any()

    assert growth(work, 25) < 64


def test_exceptions_that_pass_through_the_core_leave_nothing():
    calls = itertools.count(1)

    def failing(t, a):
        if next(calls) % 7 == 0:
            raise ModelError("now and then")
        return a * t

    def work():
        with suppress(ModelError):
            pyident.fit(Problem(model, DATA, {"a": 1}), "simplex")
        with suppress(ModelError):
            pyident.simplex(lambda x: failing(*x), [1, 2])

    model = Model.from_black_box(failing)
    assert growth(work, 25) < 64


def test_printing_a_fit_with_a_noisy_constant_takes_memory_linear_in_the_rows():
    x = np.linspace(1, 2, 3000)
    y = 6 * x + np.random.default_rng(0).normal(0, 0.1, len(x))
    noises = {"noise": {"sd": 0.1}, "input_noise": {"c": {"sd": 0.1}}}
    problem = Problem("y = a * c * x", {"x": x, "y": y}, {"a": 1}, constants={"c": 3}, **noises)
    str(pyident.fit(problem))  # imports what a print needs
    fit, before = pyident.fit(problem), allocated()
    tracemalloc.start()
    str(fit)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    # A matrix of rows × rows would take 24,000 bytes a row.
    assert peak + allocated() - before < 1000 * len(x)
