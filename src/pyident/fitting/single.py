"""One fit, from one start or from many."""

import math
import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Literal

import pandas as pd

from pyident._core import FitJobs, FitResults
from pyident.checks import check_choice, positive, whole
from pyident.errors import DataError, PyidentError, listing
from pyident.execution.checkpoint import Checkpoint
from pyident.execution.engines import AnyExecutor
from pyident.execution.progress import Progress
from pyident.execution.resources import Resources
from pyident.fitting.chunks import spread_fits
from pyident.fitting.global_fit import Plan, search_globally
from pyident.fitting.jobs import (
    check_size,
    evaluation_limit,
    method_names,
    methods_called,
    run_fits,
)
from pyident.fitting.multistart import (
    demote_steep_ends,
    distinct_minima,
    space_filling_starts,
    winner,
)
from pyident.fitting.result import Fit
from pyident.fitting.solution import DeferredSolution, Solution
from pyident.lowering.doses import pooled_doses
from pyident.lowering.objective import Objective
from pyident.model.failures import explain_failure
from pyident.problem import Problem, objective_of, with_starts
from pyident.specification.coercion import as_values
from pyident.specification.options import may_tighten, tightened
from pyident.status import FIRST_FAILURE, STATUSES, Status

# States times parameters. A round number, at which a published model's audit takes about a second.
_MOST_SENSITIVITIES_AT_ONCE = 1000


def fit(
    problem: Problem,
    method: str | Sequence[str] = "auto",
    starts: int | Literal["auto"] = 1,
    *,
    time_limit: float | None = None,
    max_evaluations: int | None = None,
    seed: int = 0,
    workers: int | None = None,
    progress: Progress = None,
    executor: AnyExecutor | None = None,
    checkpoint: Checkpoint | None = None,
) -> Fit:
    """Estimate the parameters.

    `method` is "lm" (Levenberg-Marquardt), "simplex", "plain_simplex", "bfgs", a sequence of
    them, or "auto": Levenberg-Marquardt, with a second search if it falls short. With `starts`
    above 1, the given start is joined by space-filling ones and the best end point wins.
    With "auto", or if a parameter has no start, a global search goes on until the best minimum
    keeps coming back, or for `time_limit` seconds.
    `executor` and `checkpoint` spread and keep the searches, as in `fit_many`.

    No search exceeds `max_evaluations`. Several starts are a search each, and one more from the
    best end point.
    """
    objective, names = objective_of(problem), method_names(method)
    seed, limit, setup = whole(seed, "seed", 0), evaluation_limit(max_evaluations), objective.setup
    if doubt := pooled_doses(setup):
        warnings.warn(doubt, stacklevel=2)
    if isinstance(starts, str):
        check_choice(starts, "starts, if it is not a number,", ("auto",))
    count = 0 if starts == "auto" else whole(starts, "starts")
    check_size(count, len(setup.estimated), "starts")
    jobs = FitJobs(
        starts=setup.stand_in,
        methods=methods_called(names),
        max_evaluations=limit,
        matrices=True,
        tightens=may_tighten(problem.solver),
    )
    resources = Resources(workers, progress)
    finish = partial(as_fit, problem, names, seed=seed, max_evaluations=limit or None)
    seconds = math.inf if time_limit is None else positive(time_limit, "time_limit")
    if setup.unstarted or (count == 0 and setup.estimated):
        plan = Plan(
            seed, count if count > 1 else math.inf, seconds, resources, executor, checkpoint
        )
        job, last, summary = search_globally(objective, jobs, plan)
        what = "every point that the search tried, such as these values,"
        return finish(job, last, what, **summary)
    if time_limit is not None and count:
        raise PyidentError(
            "time_limit goes with starts='auto'. For one search, use max_evaluations."
        )
    spread = partial(spread_fits, objective, executor=executor, checkpoint=checkpoint)
    if count <= 1:
        return finish(jobs, spread(jobs, resources), "the starting values")

    points = space_filling_starts(objective, count, seed)
    every = jobs._replace(count=count, starts=points, matrices=False, tightens=False)
    ends = spread(every, resources, "Starts", identity={"seed": seed})
    demote_steep_ends(objective, ends)
    chosen = winner(ends, points[0]) if (ends.status < FIRST_FAILURE).any() else None
    if chosen is not None:
        jobs = jobs._replace(starts=ends.theta[chosen])
    last = run_fits(objective.core, jobs, Resources(workers))
    last.evaluations += ends.evaluations.sum()
    last.failures += ends.failures.sum()
    minima = None if chosen is None else distinct_minima(ends, list(setup.estimated), chosen)
    return finish(jobs, last, "every start, among them the given one,", minima=minima, starts=count)


def evaluate(problem: Problem, values: Mapping[str, float] | pd.Series | None = None) -> Fit:
    """A `Fit` at the given values, with no search, to audit an estimate made elsewhere.

    Parameters that are left out keep their starts. For a large model, `loglik` is computed without
    sensitivities, all else waits until it is asked for, and the solver's rtol is never lowered.
    """
    objective = objective_of(problem)
    theta, tightens = objective.setup.theta(as_values(values)), may_tighten(problem.solver)
    job = FitJobs(starts=theta, matrices=True, tightens=tightens)
    if len(objective.system.rhs) * len(theta) > _MOST_SENSITIVITIES_AT_ONCE:
        job = job._replace(tightens=False)

        def solve() -> Solution:
            found = run_fits(objective.core, job, Resources())
            return _solution(objective, job, found, "these values")

        at_theta = objective.linearise(theta, sensitivities=False)
        if math.isfinite(loglik := at_theta.log_likelihood()):
            problem = with_starts(problem, theta) if objective.setup.unstarted else problem
            return Fit(problem, (), DeferredSolution(theta, loglik, solve))
    return as_fit(problem, (), job, run_fits(objective.core, job, Resources()), "these values")


def as_fit(
    problem: Problem,
    method: tuple[str, ...],
    job: FitJobs,
    found: FitResults,
    what: str,
    **fields: Any,
) -> Fit:
    """A failure at the job's start is an error, in which `what` names the start."""
    solution = _solution(objective_of(problem), job, found, what)
    if objective_of(problem).setup.unstarted:
        problem = with_starts(problem, job.starts)
    if (factor := min(found.tolerance_factor.tolist(), default=1)) < 1:
        problem = problem.replace(solver=tightened(problem.solver, factor))
    return Fit(problem, method, solution, tightened=factor < 1, **fields)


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
