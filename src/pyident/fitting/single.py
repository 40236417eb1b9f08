"""One fit, from one start or from many."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from pyident._core import FitJobs, FitResults
from pyident.checks import whole
from pyident.errors import DataError, PyidentError, listing
from pyident.execution.checkpoint import Checkpoint
from pyident.execution.engines import AnyExecutor
from pyident.execution.progress import Progress
from pyident.execution.resources import Resources
from pyident.fitting.chunks import spread_fits
from pyident.fitting.jobs import evaluation_limit, method_names, methods_called, run_fits
from pyident.fitting.multistart import distinct_minima, space_filling_starts
from pyident.fitting.result import Fit
from pyident.fitting.solution import Solution
from pyident.lowering.objective import Objective
from pyident.model.simulation import explain_failure
from pyident.problem import Problem, objective_of
from pyident.specification.coercion import as_values
from pyident.status import FIRST_FAILURE, STATUSES, Status


def fit(
    problem: Problem,
    method: str | Sequence[str] = "auto",
    starts: int = 1,
    *,
    max_evaluations: int | None = None,
    seed: int = 0,
    workers: int | None = None,
    progress: Progress = None,
    executor: AnyExecutor | None = None,
    checkpoint: Checkpoint | None = None,
) -> Fit:
    """Estimate the parameters.

    `method` is "lm" (Levenberg-Marquardt), "simplex", "plain_simplex", "bfgs", a sequence of
    them, or "auto": Levenberg-Marquardt, with other searches if it falls short. With `starts`
    above 1, the given start is joined by space-filling ones and the best end point wins.
    `executor` and `checkpoint` spread and keep the searches, as in `fit_many`.
    """
    objective, names = objective_of(problem), method_names(method)
    starts, seed = whole(starts, "starts"), whole(seed, "seed", 0)
    limit = evaluation_limit(max_evaluations)
    jobs = FitJobs(
        starts=objective.setup.start,
        methods=methods_called(names),
        max_evaluations=limit,
        matrices=True,
    )
    resources = Resources(workers, progress)
    spread = partial(spread_fits, objective, executor=executor, checkpoint=checkpoint)
    if starts == 1:
        solution = _solution(objective, jobs, spread(jobs, resources), "the starting values")
        return Fit(problem, names, solution, None, starts, seed, limit or None)

    points = space_filling_starts(objective.setup, starts, seed)
    every = jobs._replace(count=starts, starts=points, matrices=False)
    ends = spread(every, resources, "Starts", identity={"seed": seed})
    usable = ends.status < FIRST_FAILURE
    if usable.any():
        jobs = jobs._replace(starts=ends.theta[np.nanargmin(ends.cost)])
    best = solve(objective, jobs, Resources(workers), "every start, among them the given one,")
    best = replace(
        best,
        evaluations=best.evaluations + int(ends.evaluations.sum()),
        failures=best.failures + int(ends.failures.sum()),
    )
    minima = distinct_minima(ends, list(objective.setup.estimated))
    return Fit(problem, names, best, minima, starts, seed, limit or None)


def evaluate(problem: Problem, values: Mapping[str, float] | pd.Series | None = None) -> Fit:
    """A `Fit` at the given values, with no search, to audit an estimate made elsewhere.

    Parameters that are left out keep their starts.
    """
    objective = objective_of(problem)
    jobs = FitJobs(starts=objective.setup.theta(as_values(values)))
    return Fit(problem, (), solve(objective, jobs, Resources(), "these values"))


def solve(objective: Objective, job: FitJobs, resources: Resources, what: str) -> Solution:
    """Run one job. A failure at its start is an error, in which `what` names the start."""
    found = run_fits(objective.core, job._replace(matrices=True), resources)
    return _solution(objective, job, found, what)


def _solution(objective: Objective, job: FitJobs, found: FitResults, what: str) -> Solution:
    solution = Solution.of(found)
    if solution.status < FIRST_FAILURE:
        return solution
    status, source = STATUSES[solution.status], objective.setup.table.source
    if status == Status.BAD_DATA:
        raise DataError(f"{source} has a value or an sd so extreme that it cannot be weighted.")
    if status != Status.TOO_FEW_OBSERVATIONS:
        raise explain_failure(objective, job.starts, what)
    if solution.observations == 0:
        outputs = listing(observable.name for observable in objective.observables)
        raise DataError(
            f"{source} has no measured values of {outputs}, so there is nothing to fit."
        )
    raise PyidentError(
        f"There are {solution.observations} observations for {len(job.starts)} parameters. "
        "Add data, fix some parameters, or give them priors."
    )
