"""One model fitted to many data sets."""

import warnings
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from enum import StrEnum
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from pyident._core import Check, FitJobs, FitResults
from pyident.arrays import Floats, Integers
from pyident.caching import cached_property
from pyident.data import Table
from pyident.data.column import Column
from pyident.display import Result, Section
from pyident.errors import DataError, PyidentError, listing, suggestion
from pyident.execution.checkpoint import Checkpoint
from pyident.execution.engines import AnyExecutor
from pyident.execution.progress import Progress
from pyident.execution.resources import Resources
from pyident.fitting.chunks import spread_fits
from pyident.fitting.global_search import finding_starts
from pyident.fitting.jobs import evaluation_limit, method_names, methods_called, run_fits
from pyident.fitting.result import Fit, has_wrss, solution_of
from pyident.fitting.single import evaluate
from pyident.fitting.solution import Solution
from pyident.fitting.verdict import VERDICT_TOLERANCE, VERDICTS, assessing, findings, judge
from pyident.language import graph as g
from pyident.lowering.doses import pooled_doses
from pyident.lowering.objective import Objective
from pyident.lowering.typical_sizes import magnitude, magnitudes_for_sets
from pyident.problem import (
    Problem,
    arguments_of,
    estimated_names,
    ingredients_of,
    objective_of,
    start_for,
)
from pyident.specification.coercion import as_mapping, check_keys
from pyident.specification.columns import group_column
from pyident.specification.noise_parameters import largest_size, time_gaps
from pyident.specification.observables import Observable, stated_limits
from pyident.specification.options import Dose, Input, Parameter, may_tighten
from pyident.specification.setup import SimulationSetup
from pyident.status import FIRST_FAILURE, STATUSES, Status


@dataclass(frozen=True, eq=False, repr=False)
class Batch(Result):
    """A row for each data set. A set that failed has NaN, and its `status` says why.

    `batch[label]` is the `Fit` of one set, and a loop over a batch gives the labels.
    """

    problem: Problem
    estimates: pd.DataFrame
    stderr: pd.DataFrame
    wrss: pd.Series
    dof: pd.Series
    evaluations: pd.Series
    status: pd.Series
    verdict: pd.Series | None  # with assess=True
    method: tuple[str, ...] = ("auto",)
    max_evaluations: int | None = None
    # The caller's [set, row] of each output, where the sets are not groups of the problem's rows.
    _observations: Mapping[str, Floats] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Batch, tuple(getattr(self, field.name) for field in fields(self))

    def __iter__(self) -> Iterator[Any]:
        return iter(self.status.index)

    def __getitem__(self, label: Any) -> Fit:
        known = self.status.index
        places = np.flatnonzero(known.isin([label]) if isinstance(label, Hashable) else [])
        if not len(places):
            places = np.flatnonzero(known.map(str) == str(label))
        if len(places) != 1:
            hint = suggestion(str(label), map(str, known[:1000])) or f" They are {listing(known)}."
            fault = "labels several" if len(places) else "is not one"
            raise PyidentError(f"{label!r} {fault} of the batch's data sets.{hint}")
        return fit_at(self, int(places[0]))

    @cached_property
    def _rows(self) -> Mapping[Any, Any]:
        """Of each group in the problem's data."""
        labels = arguments_of(self.problem)["data"].labels(self.status.index.name)
        return pd.Series(labels).groupby(labels).indices

    @cached_property
    def derived(self) -> pd.DataFrame:
        """The quantities that the problem names, with their standard errors as `<name>_se`."""
        rows: list[dict[Any, float]] = [{} for _ in range(len(self) * bool(self.problem.derived))]
        for k, row in enumerate(rows):
            with suppress(PyidentError):
                table = fit_at(self, k).derived
                row.update(table["value"].to_dict() | table["se"].add_suffix("_se").to_dict())
        return pd.DataFrame(rows or None, self.status.index, dtype=float)

    @property
    def converged(self) -> pd.Series:
        return (self.status == Status.CONVERGED.value).rename("converged")

    def __len__(self) -> int:
        return len(self.status)

    def to_frame(self) -> pd.DataFrame:
        """The estimates, their standard errors as `<name>_stderr`, `derived`, and the outcomes."""
        columns = [
            self.estimates,
            self.stderr.add_suffix("_stderr"),
            *([self.derived] if self.problem.derived else []),
            self.wrss,
            self.dof,
            self.status,
        ]
        return pd.concat(columns if self.verdict is None else [*columns, self.verdict], axis=1)

    def _sections(self) -> list[Section]:
        headline = f"Fits to {len(self):,} data sets: {tally(self.status)}."
        if self.verdict is not None:
            headline += f"\nVerdicts: {tally(self.verdict)}."
        failures = [Status(s) for s in self.status.unique() if s != Status.CONVERGED]
        return [headline, self.to_frame(), "\n".join(f"{s}: {s.advice}" for s in failures)]


def has_its_data(batch: Batch) -> bool:
    """The first release did not keep observations that were given as arrays."""
    columns = arguments_of(batch.problem)["data"].columns
    return batch._observations is not None or batch.status.index.name in columns


def with_verdicts(batch: Batch, workers: int | None) -> Batch:
    """The same fits are made again, which takes less than assessing them does."""
    if batch.verdict is not None:
        return batch
    problem_at(batch, 0)
    by = str(batch.status.index.name) if batch._observations is None else None
    search: dict[str, Any] = {"method": batch.method, "max_evaluations": batch.max_evaluations}
    again = fit_many(
        batch.problem, by, observations=batch._observations, assess=True, workers=workers, **search
    )
    if not np.allclose(again.wrss, batch.wrss, rtol=1e-6, atol=0, equal_nan=True):
        raise PyidentError("These fits do not repeat as they were. Use fit_many(assess=True).")
    assert again.verdict is not None
    return replace(batch, verdict=again.verdict.set_axis(batch.status.index))


def problem_at(batch: Batch, position: int) -> Problem:
    """The problem of one data set."""
    problem, labels = batch.problem, batch.status.index
    given, setup = arguments_of(problem), ingredients_of(problem).setup
    if batch._observations is not None:
        columns, rows, conventions = setup.table.parts
        for name, values in batch._observations.items():
            column = setup.column(name) or name
            columns[column] = Column(values[position], setup.table.units.get(column, ""))
        table = Table(setup.table.source, columns, rows, conventions)
        changes = {"data": table, "doses": setup.doses, "experiment": setup.experiment}
    elif labels.name in given["data"].columns:
        by, label, rows = str(labels.name), str(labels[position]), batch._rows[labels[position]]
        inputs = {name: _input_of_set(name, each, by, label) for name, each in setup.inputs.items()}
        changes = {"data": given["data"].take(rows), "inputs": inputs}
        if not isinstance(given["doses"], str):
            changes["doses"] = _doses_of_set(setup, by, label, rows)
    else:
        raise PyidentError(
            "This batch was saved by a release that did not keep its observations. Fit it again."
        )
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        # The whole problem has given its warnings already.
        return problem.replace(**changes)


def _input_of_set(name: str, given: Input, by: str, label: str) -> Input:
    if given.data is None or not (column := given.data.find(by)) or by == (given.column or name):
        return given
    own = np.flatnonzero(given.data.labels(column).astype(str) == label)
    return replace(given, data=given.data.take(own))


def _doses_of_set(setup: SimulationSetup, by: str, label: str, rows: Integers) -> list[Dose]:
    """Its experiments may be spelt otherwise: 2.0 is read as 2 where there is no 0.5 beside it."""
    runs: dict[str, Any] = {}
    if group := setup.experiment:
        before, after = setup.table.labels(group)[rows], setup.table.take(rows).labels(group)
        runs = dict(zip(map(str, before), after, strict=True))
    owners = setup.dose_groups.get(by, [label] * len(setup.doses))
    return [
        dose if dose.experiment is None else replace(dose, experiment=runs[str(dose.experiment)])
        for dose, owner in zip(setup.doses, owners, strict=True)
        if owner == label and (dose.experiment is None or str(dose.experiment) in runs)
    ]


def _within_reach(problem: Problem, estimates: pd.Series) -> Problem:
    """The bounds that a noise gives its own parameters follow the data, so a set has others."""
    given, wider = arguments_of(problem)["parameters"], {}
    for name, each in problem.parameters.items():
        (lower, upper), value = each.bounds, estimates.get(name, np.nan)
        if name not in given and (value < lower or value > upper):
            wider[name] = replace(each, lower=min(lower, value), upper=max(upper, value))
    if not wider:
        return problem
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return problem.replace(parameters=given | wider)


def fit_at(batch: Batch, position: int) -> Fit:
    """At the batch's own estimates, with no further search."""
    label, status = batch.status.index[position], Status(batch.status.iloc[position])
    if STATUSES.index(status) >= FIRST_FAILURE:
        raise PyidentError(f"The data set '{label}' has no fit: {status}. {status.advice}")
    problem, estimates = problem_at(batch, position), batch.estimates.iloc[position]
    problem = _within_reach(problem, estimates)
    fit = evaluate(problem, estimates[estimates.index.isin(estimated_names(problem))])
    if batch._observations is not None and not has_wrss(fit, batch.wrss.iloc[position]):
        raise PyidentError(
            f"The observations of the data set '{label}' have been changed since the fit. A batch "
            "keeps the arrays that it was given, so give it copies."
        )
    count = int(batch.evaluations.iloc[position])
    # Field by field, since that of a large model is deferred.
    own = {field.name: getattr(solution_of(fit), field.name) for field in fields(Solution)}
    solution = replace(Solution(**own), status=STATUSES.index(status), evaluations=count)
    return replace(
        fit, method=batch.method, _solution=solution, max_evaluations=batch.max_evaluations
    )


def tally(outcomes: pd.Series) -> str:
    """As in "10 converged and 2 stalled"."""
    return listing(f"{n:,} {name}" for name, n in outcomes.value_counts().items() if n)


def labelled(
    codes: NDArray[np.integer], members: Sequence[StrEnum], index: pd.Index, name: str
) -> pd.Series:
    """Codes as a column of an enumeration's values, at one byte a row."""
    values = pd.Categorical.from_codes(codes, pd.Index([member.value for member in members]))
    return pd.Series(values, index, name=name)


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
    objective, jobs, index = _plan(problem, by, observations)
    kept = None
    if observations is not None:
        rows = len(objective.setup.table)
        kept = {name: _as_sets(name, observations[name], rows) for name in problem.outputs}
    for doubt in filter(
        None, (objective.runs.late_start(), pooled_doses(objective.setup, objective.by))
    ):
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
    return replace(batch, method=method_names(method), max_evaluations=limit, _observations=kept)


def _plan(
    problem: Problem, by: str | None, observations: Mapping[str, ArrayLike] | None
) -> tuple[Objective, FitJobs, pd.Index]:
    if by is None and observations is None:
        setup = ingredients_of(problem).setup
        by = setup.table.sets or setup.experiment
    if (by is None) == (observations is None):
        raise PyidentError("fit_many needs either by=, a column, or observations=, arrays.")
    return _plan_arrays(problem, observations) if by is None else _plan_groups(problem, by)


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
    return (
        objective,
        FitJobs(count=len(index), starts=setup.stand_in, sets=np.arange(len(index))),
        index,
    )


def _plan_arrays(problem: Problem, given: object) -> tuple[Objective, FitJobs, pd.Index]:
    setup, observables, cost_options = ingredients_of(problem)
    mapping = as_mapping(given, "observations")
    check_keys(mapping, problem.outputs, "observations")
    if missing := [name for name in problem.outputs if name not in mapping]:
        raise DataError(f"observations lacks {listing(missing)}. For no values, give NaN.")
    arrays = [_as_sets(name, mapping[name], len(setup.table)) for name in problem.outputs]
    if len({len(array) for array in arrays}) > 1:
        counts = (f"{len(a)} of {name}" for name, a in zip(problem.outputs, arrays, strict=True))
        raise DataError(f"observations has unequal numbers of data sets: {listing(counts)}.")

    magnitudes = magnitudes_for_sets([each.observed for each in observables], arrays)
    own_bounds = setup.parameters
    for name, array in zip(problem.outputs, arrays, strict=True):
        size = setup.parameters.get(key := f"size_{name}")
        if size and key not in arguments_of(problem)["parameters"]:
            upper = largest_size(array)
            # As with the magnitudes, the problem's own counts unless it is plainly a placeholder.
            if upper > 100 * size.bounds[1]:
                setup = replace(
                    setup, parameters={**setup.parameters, key: replace(size, upper=upper)}
                )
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
        or setup.parameters is not own_bounds
        or magnitudes != [magnitude(each.observed) for each in observables]
    ):
        objective = Objective(setup, observables, cost_options, magnitudes=magnitudes)
    else:
        objective = objective_of(problem)
    if not np.array_equal(rows := objective.runs.rows, np.arange(len(setup.table))):
        arrays = [array[:, rows] for array in arrays]
    for observable, array in zip(observables, arrays, strict=True):
        _refuse_other_gaps(setup, observable, rows, array)
    index = _index_of_sets([mapping[name] for name in problem.outputs], len(arrays[0]))
    start = start_for(problem, magnitudes)
    return objective, FitJobs(count=len(index), starts=start, observations=arrays), index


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


def _index_of_sets(given: list[Any], count: int) -> pd.Index:
    index = given[0].index if isinstance(given[0], pd.DataFrame) else pd.RangeIndex(count)
    first, *others = [each.index for each in given if isinstance(each, pd.DataFrame)] or [index]
    if any(not other.equals(first) and other.isin(first).all() for other in others):
        raise DataError(
            "The tables in observations have their data sets in different orders. Sort them "
            "alike, or give arrays to match them by position."
        )
    return index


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
