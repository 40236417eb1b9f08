"""What the tests of executors and checkpoints share."""

import os
import subprocess
import sys
import time
from concurrent.futures import Executor, Future
from pathlib import Path

import numpy as np
import pandas as pd
from cases import MONOD_START, monod_problem, monod_sets

import pyident

PATIENCE = 120  # seconds: a bound on hangs, not a measure of speed
ENVIRONMENT = os.environ | {
    "PYTHONPATH": os.pathsep.join(
        [str(Path(pyident.__file__).parent.parent), str(Path(__file__).parent)]
    )
}

BOUNDED = {name: pyident.Parameter(x, lower=x / 4, upper=4 * x) for name, x in MONOD_START.items()}

# Each long call, as a function of the options that say where it runs.
CALLS = {
    "fit_many": lambda fit, **where: pyident.fit_many(
        monod_problem(), observations=monod_sets(60), assess=True, **where
    ),
    "multistart": lambda fit, **where: pyident.fit(
        monod_problem(0, BOUNDED), starts=12, seed=3, **where
    ),
    "one start": lambda fit, **where: pyident.fit(fit.problem, **where),
    "monte_carlo": lambda fit, **where: pyident.monte_carlo(fit, 90, "bootstrap", seed=5, **where),
    "jackknife": lambda fit, **where: pyident.monte_carlo(fit, method="jackknife", **where),
    "profile": lambda fit, **where: pyident.profile(fit, **where),
}


def tables_of(result):
    tables = [result.to_frame()]
    for name in ("samples", "status", "evaluations", "minima", "covariance"):
        if isinstance(table := getattr(result, name, None), pd.DataFrame | pd.Series):
            tables.append(pd.DataFrame(table))
    for name in ("curves", "traces"):
        tables += getattr(result, name, {}).values()
    return tables


def assert_identical(found, expected):
    assert str(found) == str(expected)
    for mine, theirs in zip(tables_of(found), tables_of(expected), strict=True):
        pd.testing.assert_frame_equal(mine, theirs, check_exact=True)


class Inline(Executor):
    """An executor that pyident knows nothing about. It runs each task at once, and lists them."""

    def __init__(self):
        self.tasks = []

    def submit(self, function, /, *arguments):
        future = Future()
        future.set_result(function(*arguments))
        self.tasks.append((arguments, future.result()))
        return future

    @property
    def jobs(self):
        return sum(len(next(iter(reply.outcomes.values()))) for _, reply in self.tasks if reply)


def chunk_files(directory):
    return sorted(Path(directory).glob("chunk-*.npz"))


def stored_jobs(directory):
    spans = [range(*map(int, file.stem.split("-")[1:])) for file in chunk_files(directory)]
    return len(np.unique(np.concatenate([[], *spans])))


def start_python(*arguments, **options):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen(
        [sys.executable, *map(str, arguments)], env=ENVIRONMENT, **pipes | options
    )


def wait_for(condition, process=None):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert process is None or process.poll() is None, process.communicate()[1]
        assert time.monotonic() < deadline
        time.sleep(0.01)
