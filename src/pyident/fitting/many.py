"""One model fitted to many data sets."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pyident._core import Check, FitJobs, FitResults
from pyident.arrays import Floats, Integers
from pyident.errors import DataError, PyidentError, listing
from pyident.execution.checkpoint import Checkpoint
from pyident.execution.engines import AnyExecutor
from pyident.execution.progress import Progress
from pyident.execution.resources import Resources
from pyident.fitting.batch import Batch, labelled, problem_at
from pyident.fitting.chunks import spread_fits
from pyident.fitting.global_search import finding_starts
from pyident.fitting.jobs import evaluation_limit, method_names, methods_called, run_fits
from pyident.fitting.verdict import VERDICT_TOLERANCE, VERDICTS, assessing, findings, judge
from pyident.language import graph as g
from pyident.lowering.doses import pooled_doses
from pyident.lowering.objective import Objective
from pyident.lowering.typical_sizes import magnitude, magnitudes_for_sets
from pyident.problem import Problem, arguments_of, ingredients_of, objective_of, start_for
from pyident.specification.coercion import as_mapping, check_keys
from pyident.specification.columns import group_column
from pyident.specification.noise_parameters import largest_size, time_gaps
from pyident.specification.observables import Observable, stated_limits
from pyident.specification.options import Parameter, may_tighten
from pyident.specification.setup import SimulationSetup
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
        arrays, index = _read_observations(problem, observations)
        objective, jobs = _plan_arrays(problem, list(arrays.values()))
    else:
        objective, jobs, index = _plan_groups(problem, by)
    doubts = objective.runs.late_start(), pooled_doses(objective.setup, objective.by)
    for doubt in filter(None, doubts):
        warnings.warn(doubt, stacklevel=2)
    jobs = jobs._replace(
        methods=methods_called(method_names(method)),
        max_evaluations=evaluation_limit(max_evaluations),
        tightens=may_tighten(problem.solver),
    )
    if objective.setup.unstarted:
        jobs = finding_starts(jobs, objective)
    jobs = assessing(jobs, objective, VERDICT_TOLERANCE) if assess else jobs
    resources = Resources(workers, progress)
    outcomes = spread_fits(objective, jobs, resources, executor=executor, checkpoint=checkpoint)
    if assess:
        _complete_checks(objective, jobs, outcomes, resources)
    batch = _collect(problem, objective, outcomes, index)
    limit = jobs.max_evaluations or None
    return replace(batch, method=method_names(method), max_evaluations=limit, _observations=arrays)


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


def _plan_groups(problem: Problem, by: str) -> tuple[Objective, FitJobs, pd.Index]:
    setup, observables, cost_options = ingredients_of(problem)
    column = group_column(setup, "by", str(by))
    if own := [name for name, parameter in setup.parameters.items() if parameter.per_experiment]:
        raise PyidentError(
            f"With by=, every data set has the same parameters, so {listing(own)} cannot be "
            "per_experiment. Each set gets its own estimates anyway."
        )
    for each in (each for each in observables if each.correlation):
        # The rows of different sets at one time looked like replicates, which need a nugget.
        nugget = f"nugget_{each.name}"
        added = nugget in setup.parameters and nugget not in arguments_of(problem)["parameters"]
        if added and time_gaps(setup, each.name, each.observed, column).all():
            setup = replace(
                setup, parameters={**setup.parameters, nugget: Parameter(0, fixed=True)}
            )
    objective = Objective(setup, observables, cost_options, by=column)
    index = pd.Index(objective.runs.set_labels, name=column)
    jobs = FitJobs(count=len(index), starts=setup.stand_in, sets=np.arange(len(index)))
    return objective, jobs, index


def _read_observations(problem: Problem, given: object) -> tuple[dict[str, Floats], pd.Index]:
    """Each output's [set, row], and the labels of the sets."""
    rows, mapping = len(ingredients_of(problem).setup.table), as_mapping(given, "observations")
    check_keys(mapping, problem.outputs, "observations")
    if missing := [name for name in problem.outputs if name not in mapping]:
        raise DataError(f"observations lacks {listing(missing)}. For no values, give NaN.")
    arrays = {name: _as_sets(name, mapping[name], rows) for name in problem.outputs}
    if len(set(map(len, arrays.values()))) > 1:
        counts = listing(f"{len(array)} of {name}" for name, array in arrays.items())
        raise DataError(f"observations has unequal numbers of data sets: {counts}.")
    labels = [each.index for each in mapping.values() if isinstance(each, pd.DataFrame)]
    if any(not other.equals(labels[0]) and other.isin(labels[0]).all() for other in labels):
        raise DataError(
            "The tables in observations have their data sets in different orders. Sort them "
            "alike, or give arrays to match them by position."
        )
    first, count = mapping[problem.outputs[0]], len(arrays[problem.outputs[0]])
    return arrays, first.index if isinstance(first, pd.DataFrame) else pd.RangeIndex(count)


def _plan_arrays(problem: Problem, arrays: list[Floats]) -> tuple[Objective, FitJobs]:
    setup, observables, cost_options = ingredients_of(problem)
    magnitudes = magnitudes_for_sets([each.observed for each in observables], arrays)
    if wider_sizes := _wider_sizes(problem, arrays):
        setup = replace(setup, parameters={**setup.parameters, **wider_sizes})
    if from_cells := any(each.limits is not None for each in observables):
        # Limits that come from the problem's own cells say nothing of other data.
        observables = tuple(
            each
            if each.limits is None
            else replace(each, limits=stated_limits(noise, len(setup.table)))
            for each, noise in zip(observables, problem.noise.values(), strict=True)
        )
    if any(np.isnan(observable.observed).any() for observable in observables):
        # Rows that the problem leaves empty may be needed now, so they have to be checked.
        used = [
            np.where(np.isnan(a).all(axis=0), c.observed, 1.0)
            for c, a in zip(observables, arrays, strict=True)
        ]
        wider = [replace(c, observed=values) for c, values in zip(observables, used, strict=True)]
        objective = Objective(setup, wider, cost_options, magnitudes=magnitudes)
    elif (
        from_cells
        or wider_sizes
        or magnitudes != [magnitude(each.observed) for each in observables]
    ):
        objective = Objective(setup, observables, cost_options, magnitudes=magnitudes)
    else:
        objective = objective_of(problem)
    if not np.array_equal(rows := objective.runs.rows, np.arange(len(setup.table))):
        arrays = [array[:, rows] for array in arrays]
    for observable, array in zip(observables, arrays, strict=True):
        _refuse_other_gaps(setup, observable, rows, array)
    start = start_for(problem, magnitudes)
    return objective, FitJobs(count=len(arrays[0]), starts=start, observations=arrays)


def _wider_sizes(problem: Problem, arrays: list[Floats]) -> dict[str, Parameter]:
    """The problem's own counts bound a negative binomial's size, unless they are placeholders."""
    added, wider = problem.parameters.keys() - arguments_of(problem)["parameters"].keys(), {}
    for output, array in zip(problem.outputs, arrays, strict=True):
        if (name := f"size_{output}") in added:
            size, upper = problem.parameters[name], largest_size(array)
            if upper > 100 * size.bounds[1]:
                wider[name] = replace(size, upper=upper)
    return wider


def _refuse_other_gaps(
    setup: SimulationSetup, observable: Observable, rows: Integers, sets: Floats
) -> None:
    """The spans of change(x) are those of the problem's own data. A set may only end earlier."""
    if all(node.args[1] is not g.ZERO for node in g.nodes_of("change", [observable.node])):
        return
    seen, own = ~np.isnan(sets), ~np.isnan(observable.observed[rows])
    goes_on = np.logical_or.accumulate(seen[:, ::-1], axis=1)[:, ::-1]
    if (differs := goes_on & (seen != (own if setup.column(observable.name) else True))).any():
        raise DataError(
            f"'{observable.name}' is a change since its last observation, but data set "
            f"{differs.any(axis=1).argmax()} has other empty cells than the problem's data. Give "
            "the change its span, as in change(C, 1), or put the sets in one table and use by=."
        )


def _as_sets(name: str, values: ArrayLike, rows: int) -> Floats:
    try:
        if np.asarray(values).dtype.kind in "Mm":
            raise TypeError
        array = np.ma.filled(np.ma.asarray(values, dtype=np.float64), np.nan)
    except (TypeError, ValueError):
        raise DataError(f"The observations of '{name}' must be an array of numbers.") from None
    if array.ndim != 2 or array.shape[1] != rows or not len(array):
        raise DataError(
            f"The observations of '{name}' have the shape {array.shape}, but must be "
            f"(data sets, {rows}): a column for each row of the problem's data."
        )
    return np.asarray(array)
