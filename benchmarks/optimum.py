"""The time to a published optimum from the bounds alone, against pyPESTO with AMICI and Fides.

    python benchmarks/optimum.py [--reuse] [PROBLEM ...]

The problems are found as in petab_models.py. The optimum is reached within 2 in log L. Both tools
use one core, and compilation is not counted. Ours is the median over the seeds. The peer's is its
time for each hit in five minutes of random starts, or those five minutes. With --reuse, it keeps
the results of an earlier run.
"""

import argparse
import dataclasses
import importlib.util
import json
import logging
import os
import statistics
import tempfile
import time
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np
from petab_models import problems
from timing import Row, duration, require, speedup

import pyident
from pyident.execution.resources import Resources
from pyident.fitting.global_search import GlobalSearch
from pyident.fitting.jobs import run_fits
from pyident.problem import objective_of

COMPARED = "Boehm", "Bruno", "Sneyd", "Crauste", "Elowitz", "Zheng"
PROBLEMS = *COMPARED, "Brannmark", "Fujita"
SECONDS, SEEDS, WITHIN = 300, 5, 2
_KEPT = Path(tempfile.gettempdir(), f"pyident-pypesto-{os.getuid()}")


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


def their_hits(path: Path, seconds: float = SECONDS) -> dict[str, float]:
    """Local searches from uniform starts on the parameters' scales, for that much CPU time."""
    import petab.v1 as petab
    from pypesto.optimize import FidesOptimizer
    from pypesto.petab import PetabImporter

    logging.disable(logging.CRITICAL)
    tables, name = petab.Problem.from_yaml(path), path.parent.name
    importer = PetabImporter(tables, output_folder=str(_KEPT / name), model_name=name)
    problem = importer.create_problem()
    solver = problem.objective.amici_solver
    solver.set_relative_tolerance(1e-8)
    solver.set_absolute_tolerance(1e-8)
    solver.set_max_steps(10_000)
    problem.objective.guess_steadystate = False
    published = problem.objective(np.array(tables.x_nominal_free_scaled))
    require(np.isfinite(published), f"AMICI fails at the optimum of {name}")
    options = {"maxiter": 1000, "fatol": 1e-8, "frtol": 1e-8, "xtol": 0, "gatol": 1e-6}
    random, ends, begun = np.random.default_rng(1), [], time.process_time()
    while (left := seconds - (time.process_time() - begun)) > 0:
        fides = FidesOptimizer(verbose=logging.CRITICAL, options={**options, "maxtime": left})
        try:
            end = fides.minimize(problem=problem, x0=random.uniform(problem.lb, problem.ub), id="0")
        except RuntimeError:
            end = None
        ends.append(np.inf if end is None or end.fval is None else end.fval - published)
    hits = int(np.sum(np.less_equal(ends, WITHIN)))
    took = time.process_time() - begun
    return {"hits": hits, "starts": len(ends), "seconds": took, "gap": float(np.nanmin(ends))}


def kept_hits(path: Path, reuse: bool) -> dict[str, float]:
    record = _KEPT / f"{path.parent.name}.json"
    if not (reuse and record.exists()):
        record.write_text(json.dumps(their_hits(path)))
    return dict(json.loads(record.read_text()))


def run(selected: Sequence[str] = PROBLEMS, *, reuse: bool = False) -> Iterator[Row]:
    ratios = []
    for path in problems(selected):
        work, times = f"{path.parent.name}, to the optimum", our_times(path)
        median, each = statistics.median(times), ", ".join(map(duration, times))
        yield Row(work, "one core", median, SECONDS, at_most=True, unit=" s", detail=each)
        if importlib.util.find_spec("pypesto") and path.parent.name.startswith(COMPARED):
            peer = kept_hits(path, reuse)
            theirs = peer["seconds"] / peer["hits"] if peer["hits"] else SECONDS
            row = speedup(work, "pyPESTO", median, theirs, 1)
            ratios.append(row.value)
            hits = f"{peer['hits']} of {peer['starts']} starts"
            yield dataclasses.replace(row, detail=f"{row.detail}; {hits}")
    if ratios:
        mean = statistics.geometric_mean(ratios) if all(ratios) else 0.0
        yield Row(f"Time to the optimum, geometric mean of {len(ratios)}", "pyPESTO", mean, 10)


def main() -> None:
    from run import as_line

    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("problems", nargs="*", metavar="PROBLEM", default=PROBLEMS)
    parser.add_argument("--reuse", action="store_true", help="keep the peer's earlier results")
    options = parser.parse_args()
    for row in run(options.problems, reuse=options.reuse):
        print(as_line(row), flush=True)


if __name__ == "__main__":
    main()
