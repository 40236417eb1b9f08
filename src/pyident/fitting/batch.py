"""The result of fits to many data sets, and the `Fit` of each."""

import math
import warnings
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from enum import StrEnum
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pyident.arrays import Floats, Integers
from pyident.caching import cached_property
from pyident.data import Table
from pyident.data.column import Column
from pyident.display import Result, Section, as_notes
from pyident.errors import PyidentError, listing, suggestion
from pyident.fitting.doubts import doubts_on_intervals
from pyident.fitting.result import Fit, derived_dates, has_wrss, solution_of
from pyident.fitting.single import evaluate
from pyident.fitting.solution import Solution
from pyident.problem import (
    Problem,
    arguments_of,
    estimated_names,
    ingredients_of,
    noise_for_named_factor,
)
from pyident.specification.options import Dose, Input
from pyident.specification.setup import SimulationSetup
from pyident.status import FIRST_FAILURE, STATUSES, Status

_SETS_FOR_NOTES = 5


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
        """The quantities that the problem names, with their standard errors as `<name>_se`.

        A time among dates also has `<name>_date`.
        """
        rows: list[dict[Any, Any]] = [{} for _ in range(len(self) * bool(self.problem.derived))]
        for k, row in enumerate(rows):
            with suppress(PyidentError):
                table = (fit := fit_at(self, k)).derived
                row.update(table["value"].to_dict() | table["se"].add_suffix("_se").to_dict())
                row.update(derived_dates(fit)["value"].add_suffix("_date").to_dict())
        return pd.DataFrame(rows or None, self.status.index)

    @cached_property
    def notes(self) -> tuple[str, ...]:
        """Doubts on the intervals. Most come from the design, so a few sets stand for all.

        Sets whose noise has more parameters, as with a censored cell, have their own few.
        """
        good = self.converged if self.verdict is None else self.verdict == "reliable"
        sizes, notes = self.estimates.count(axis=1).to_numpy()[good], list[str]()
        for size in np.unique(sizes):
            notes += _first_doubts(self, np.flatnonzero(good)[sizes == size])
        return tuple(notes)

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
        headline = f"Fits to {len(self):,} data set{'s' * (len(self) != 1)}: {tally(self.status)}."
        if self.verdict is not None:
            headline += f"\nVerdicts: {tally(self.verdict)}."
        failures = [Status(s) for s in self.status.unique() if s != Status.CONVERGED]
        advice = "\n".join(f"{s}: {s.advice}" for s in failures)
        return [headline, self.to_frame(), advice, as_notes(self.notes)]


def _first_doubts(batch: Batch, positions: Integers) -> list[str]:
    for k in positions[:: math.ceil(len(positions) / _SETS_FOR_NOTES)]:
        whose = f"For '{batch.status.index[k]}', and perhaps for other data sets"
        with suppress(PyidentError):
            if doubts := list(doubts_on_intervals(fit_at(batch, k), 0.95)):
                return [f"{whose}: {doubt}" for doubt in doubts]
    return []


def has_its_data(batch: Batch) -> bool:
    """The first release did not keep observations that were given as arrays."""
    columns = arguments_of(batch.problem)["data"].columns
    return batch._observations is not None or batch.status.index.name in columns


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
    if noise := noise_for_named_factor(problem):
        changes["noise"] = noise
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        # The whole problem has given its warnings already.
        return problem.replace(**changes)


def _input_of_set(name: str, given: Input, by: str, label: str) -> Input:
    if given.data is None or not (column := given.data.find(by)) or by == (given.column or name):
        return given
    own = np.flatnonzero(given.data.spelling(column, [label]).labels(column).astype(str) == label)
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
