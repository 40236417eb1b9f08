"""The time to a published optimum from the bounds alone, against pyPESTO with AMICI and Fides.

    python benchmarks/optimum.py [PROBLEM ...]

The problems are found as in petab_models.py. The optimum is reached within 2 in log L. Both tools
use one core, and compilation is not counted. Ours is the median over the seeds. The peer's is its
time for each hit in five minutes of random starts, or those five minutes.
"""

import dataclasses
import importlib.util
import logging
import statistics
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np
from petab_models import problems
from timing import Row, duration, speedup

import pyident
from pyident.execution.resources import Resources
from pyident.fitting.global_search import GlobalSearch
from pyident.fitting.jobs import run_fits
from pyident.problem import objective_of

PROBLEMS = "Boehm", "Bruno", "Sneyd", "Crauste", "Elowitz", "Zheng", "Brannmark", "Fujita"
SECONDS, SEEDS, WITHIN = 300, 3, 2


def our_times(path: Path) -> list[float]:
    """Up to the end of the first round of `fit(starts="auto")` in which a search gets there."""
    problem = pyident.read_petab(path)
    published = objective_of(problem)
    enough = published.evaluate(published.setup.start).cost[0] + 2 * WITHIN
    bare = {
        name: each if each.fixed else dataclasses.replace(each, start=None)
        for name, each in problem.parameters.items()
    }
    objective, times = objective_of(problem.replace(parameters=bare)), []
    run_round = partial(run_fits, objective.core, resources=Resources(1, False))
    for seed in range(SEEDS):
        search, begun, reached = GlobalSearch(objective, seed), time.process_time(), False
        while not reached and time.process_time() - begun < SECONDS:
            search.advance(run_round)
            reached = (search.ends.cost <= enough).any()
            if search.share_done >= 1:
                break
        times.append(time.process_time() - begun if reached else np.inf)
    return times


def their_time(path: Path) -> float:
    import petab.v1 as petab
    from pypesto.optimize import FidesOptimizer
    from pypesto.petab import PetabImporter

    logging.disable(logging.CRITICAL)
    tables = petab.Problem.from_yaml(path)
    folder = Path(tempfile.gettempdir(), "pyident-pypesto", path.parent.name)
    importer = PetabImporter(tables, output_folder=str(folder), model_name=path.parent.name)
    problem = importer.create_problem()
    problem.objective.amici_solver.set_relative_tolerance(1e-8)
    problem.objective.amici_solver.set_absolute_tolerance(1e-8)
    problem.objective.guess_steadystate = False
    enough = problem.objective(np.array(tables.x_nominal_free_scaled)) + WITHIN
    fides = FidesOptimizer(verbose=logging.CRITICAL, options={"maxiter": 1000})
    random, hits, begun = np.random.default_rng(0), 0, time.process_time()
    while time.process_time() - begun < SECONDS:
        try:
            end = fides.minimize(problem=problem, x0=random.uniform(problem.lb, problem.ub), id="0")
        except RuntimeError:
            continue
        hits += end.fval is not None and end.fval <= enough
    return (time.process_time() - begun) / hits if hits else SECONDS


def run(selected: Sequence[str] = PROBLEMS) -> Iterator[Row]:
    for path in problems(selected):
        work, times = f"{path.parent.name}, to the optimum", our_times(path)
        median, each = statistics.median(times), ", ".join(map(duration, times))
        yield Row(work, "one core", median, SECONDS, at_most=True, unit=" s", detail=each)
        if importlib.util.find_spec("pypesto"):
            yield speedup(work, "pyPESTO", median, their_time(path), 1)


if __name__ == "__main__":
    from run import as_line

    for row in run(sys.argv[1:] or PROBLEMS):
        print(as_line(row), flush=True)
