"""Time and memory as the number of fits grows. Memory is measured in new processes."""

import multiprocessing
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import ours
import workloads as w
from timing import Row, duration, require, take_turns

import pyident


def megabytes(field: str) -> float:
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    return int(status[field].split()[0]) / 1024


def peak_for_a_million() -> float:
    require(bool(ours.fit_rate_sets(w.rate_sets(10**6)).converged.all()), "a W2 fit failed")
    return megabytes("VmHWM")


def growth_over_repeats() -> float:
    """Batches on both integrators, in which a third of the sets blow up and a third are bad."""
    runs = np.repeat(np.arange(60), 5)
    table = {"run": runs, "t": np.tile(np.arange(5.0), 60), "x0": np.where(runs % 3, 0.1, 10)}
    table["x"] = np.where(runs % 3 == 1, np.nan, 0.1 / (1 - 0.1 * table["t"]))
    model = "dx/dt = k * x^2\nx(0) = x0"
    problems = [
        pyident.Problem(model, table, {"k": 0.9}, experiment="run", solver=pyident.Solver(method))
        for method in ("auto", "cvodes")
    ]
    sizes = []
    for _ in range(60):
        for problem in problems:
            batch = pyident.fit_many(problem, "run", assess=True, progress=False)
            require(
                batch.converged.sum() == 20, "the failing batch has other outcomes than planned"
            )
        sizes.append(megabytes("VmRSS"))
    return sizes[-1] - sizes[9]


def in_new_process(function: Callable[[], float]) -> float:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function).result()


def run() -> Iterator[Row]:
    sets = w.rate_sets(10**6)
    calls = {str(power): partial(ours.fit_rate_sets, sets[: 10**power]) for power in (4, 5, 6)}
    each = [time / 10 ** int(power) for power, time in take_turns(calls, rounds=5).items()]
    detail = "10⁴, 10⁵, 10⁶: " + ", ".join(map(duration, each))
    yield Row(
        "W2, time per fit among 10⁶",
        "among 10⁴",
        each[2] / each[0],
        1.2,
        at_most=True,
        detail=detail,
    )
    yield Row(
        "W2, peak memory of 10⁶ fits",
        "",
        in_new_process(peak_for_a_million),
        1000,
        at_most=True,
        unit=" MB",
    )
    yield Row(
        "Memory growth over 100 batches with failing fits",
        "",
        in_new_process(growth_over_repeats),
        2,
        at_most=True,
        unit=" MB",
    )
