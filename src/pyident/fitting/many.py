"""One model fitted to many data sets."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pyident._core import Check, FitJobs, FitResults
from pyident.errors import PyidentError
from pyident.execution.checkpoint import Checkpoint, within
from pyident.execution.endings import ShardStored
from pyident.execution.engines import AnyExecutor
from pyident.execution.progress import Progress
from pyident.execution.resources import Resources
from pyident.fitting.batch import Batch, labelled, problem_at
from pyident.fitting.chunks import spread_fits
from pyident.fitting.data_sets import plan_arrays, plan_groups, read_arrays
from pyident.fitting.global_search import finding_starts
from pyident.fitting.jobs import evaluation_limit, method_names, methods_called, run_fits
from pyident.fitting.verdict import VERDICT_TOLERANCE, VERDICTS, assessing, findings, judge
from pyident.lowering.doses import pooled_doses
from pyident.lowering.objective import Objective
from pyident.problem import Problem, ingredients_of
from pyident.specification.options import may_tighten
from pyident.status import FIRST_FAILURE, STATUSES


def fit_many(
    problem: Problem,
    by: str | None = None,
    *,
    observations: Mapping[str, ArrayLike] | None = None,
    assess: bool = False,
    method: str | Sequence[str] = "auto",
    max_evaluations: int | None = None,
    workers: int | None = None,
    progress: Progress = None,
    executor: AnyExecutor | None = None,
    checkpoint: Checkpoint | None = None,
) -> Batch:
    """Fit each data set separately, from the problem's start, or else from one found for that set.

    The sets are the groups of the column `by`; or they share the problem's rows, and
    `observations` maps each output to an array [set, row], with NaN for an empty cell.
    By default, they are the wells of a wide table, or else the experiments.
    `assess=True` adds each fit's verdict.

    `executor` is a `concurrent.futures` executor, a Dask client or an mpi4py pool. `checkpoint` is
    a directory that keeps finished work, from which the same call resumes. Neither changes the
    result.
    """
    if by is None and observations is None:
        setup = ingredients_of(problem).setup
        by = setup.table.sets or setup.experiment
    if (by is None) == (observations is None):
        raise PyidentError("fit_many needs either by=, a column, or observations=, arrays.")
    arrays = None
    if by is None:
        arrays, index = read_arrays(problem, observations)
        plans = [plan_arrays(problem, list(arrays.values()))]
    else:
        plans, index = plan_groups(problem, by)
    objective = plans[0].objective
    doubts = objective.runs.late_start(), pooled_doses(objective.setup, objective.by)
    for doubt in filter(None, doubts):
        warnings.warn(doubt, stacklevel=2)
    names, limit = method_names(method), evaluation_limit(max_evaluations)
    resources, parts, stored = Resources(workers, progress), [], []
    for number, (objective, jobs) in enumerate(plans):
        jobs = jobs._replace(
            methods=methods_called(names),
            max_evaluations=limit,
            tightens=may_tighten(problem.solver),
        )
        if objective.setup.unstarted:
            jobs = finding_starts(jobs, objective)
        jobs = assessing(jobs, objective, VERDICT_TOLERANCE) if assess else jobs
        kept = within(checkpoint, f"noise-{number}") if number else checkpoint
        try:
            outcomes = spread_fits(objective, jobs, resources, executor=executor, checkpoint=kept)
        except ShardStored as message:
            stored.append(str(message))
            continue
        if assess:
            _complete_checks(objective, jobs, outcomes, resources)
        labels = index[jobs.sets] if len(plans) > 1 else index
        parts.append(_collect(problem, objective, outcomes, labels))
    if stored:
        raise ShardStored("\n".join(stored))
    batch = parts[0] if len(parts) == 1 else _joined(parts, index)
    return replace(batch, method=names, max_evaluations=limit or None, _observations=arrays)


def with_verdicts(batch: Batch, workers: int | None) -> Batch:
    """The same fits are made again, which takes less than assessing them does."""
    if batch.verdict is not None:
        return batch
    problem_at(batch, 0)  # which refuses a batch that lacks its data
    by = str(batch.status.index.name) if batch._observations is None else None
    search: dict[str, Any] = {"method": batch.method, "max_evaluations": batch.max_evaluations}
    again = fit_many(
        batch.problem, by, observations=batch._observations, assess=True, workers=workers, **search
    )
    if not np.allclose(again.wrss, batch.wrss, rtol=1e-6, atol=0, equal_nan=True):
        raise PyidentError("These fits do not repeat as they were. Use fit_many(assess=True).")
    assert again.verdict is not None
    return replace(batch, verdict=again.verdict.set_axis(batch.status.index))


def _complete_checks(
    objective: Objective, jobs: FitJobs, found: FitResults, resources: Resources
) -> None:
    """Assess the estimates that come from a checkpoint of the first release, which lacks checks."""
    if not len(found.checks):
        found.checks = np.zeros((jobs.count, len(Check), 2), np.float32)
    lacking = np.flatnonzero(~found.checks.any(axis=(1, 2)) & (found.status < FIRST_FAILURE))
    if len(lacking):
        again = jobs._replace(
            count=len(lacking),
            starts=found.theta[lacking],
            sets=jobs.sets[lacking] if len(jobs.sets) else (),
            observations=[array[lacking] for array in jobs.observations],
            methods=[],
            tightens=False,
        )
        found.checks[lacking] = run_fits(objective.core, again, resources, "Verdicts").checks


def _collect(problem: Problem, objective: Objective, found: FitResults, index: pd.Index) -> Batch:
    names = pd.Index(objective.setup.estimated)
    assessed = len(found.eigenvalues) > 0
    return Batch(
        problem,
        pd.DataFrame(found.theta, index, names, copy=False),
        pd.DataFrame(np.sqrt(found.variance), index, names, copy=False),
        pd.Series(found.wrss, index, name="wrss", copy=False),
        pd.Series(found.dof, index, name="dof", copy=False),
        pd.Series(found.evaluations, index, name="evaluations", copy=False),
        labelled(found.status, STATUSES, index, "status"),
        labelled(judge(findings(objective, found)), VERDICTS, index, "verdict")
        if assessed
        else None,
    )


def _joined(parts: list[Batch], index: pd.Index) -> Batch:
    """A set has NaN for a parameter that only the noise of other sets needs."""
    tables: dict[str, Any] = {
        name: pd.concat([getattr(part, name) for part in parts]).reindex(index)
        for name, value in vars(parts[0]).items()
        if isinstance(value, pd.DataFrame | pd.Series)
    }
    return replace(parts[0], **tables)
