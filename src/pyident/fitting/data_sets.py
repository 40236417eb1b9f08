"""The data sets of a batch as jobs for the core: groups of a table's rows, or arrays."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pyident._core import FitJobs
from pyident.arrays import Floats, Integers
from pyident.errors import DataError, PyidentError, listing
from pyident.language import graph as g
from pyident.lowering.objective import Objective
from pyident.lowering.typical_sizes import magnitude, magnitudes_for_sets
from pyident.problem import (
    Problem,
    arguments_of,
    ingredients_of,
    objective_of,
    start_for,
    without_censoring,
)
from pyident.specification.coercion import as_mapping, check_keys
from pyident.specification.columns import group_column
from pyident.specification.noise_parameters import largest_size, time_gaps
from pyident.specification.observables import Observable, read_observations
from pyident.specification.options import Parameter
from pyident.specification.setup import SimulationSetup

_CENSORED = "censored cells"


class AlikeSets(NamedTuple):
    """Data sets whose noise has the same parameters."""

    objective: Objective
    jobs: FitJobs


def plan_groups(problem: Problem, by: str) -> tuple[list[AlikeSets], pd.Index]:
    """Each set is fitted as it would be alone, whatever the noise of the others needs."""
    setup = ingredients_of(problem).setup
    column = group_column(setup, "by", str(by))
    if own := [name for name, parameter in setup.parameters.items() if parameter.per_experiment]:
        raise PyidentError(
            f"With by=, every data set has the same parameters, so {listing(own)} cannot be "
            "per_experiment. Each set gets its own estimates anyway."
        )
    plans = []
    for needs, labels in _kinds_of_sets(problem, column):
        chosen = ingredients_of if needs.pop(_CENSORED, False) else without_censoring
        setup, observables, cost_options = chosen(problem)
        if unneeded := {name: Parameter(0, fixed=True) for name in needs if not needs[name]}:
            setup = replace(setup, parameters={**setup.parameters, **unneeded})
        objective = Objective(setup, observables, cost_options, by=column)
        index = pd.Index(objective.runs.set_labels, name=column)
        sets = np.arange(len(index)) if labels is None else np.flatnonzero(index.isin(labels))
        plans.append(
            AlikeSets(objective, FitJobs(count=len(sets), starts=setup.stand_in, sets=sets))
        )
    return plans, index


def _kinds_of_sets(problem: Problem, column: str) -> list[tuple[dict[str, bool], pd.Index | None]]:
    """Whether they have censored cells and need each nugget, and their labels, or None for all."""
    setup, observables, _ = ingredients_of(problem)
    added = setup.parameters.keys() - arguments_of(problem)["parameters"].keys()
    of_rows: dict[str, Any] = {}
    if limited := [each.name for each in observables if each.limits is not None]:
        of_rows[_CENSORED] = np.any([read_observations(setup, n)[1] for n in limited], axis=0)
    for each in observables:
        # The rows of different sets at one time looked like replicates.
        if (nugget := f"nugget_{each.name}") in added:
            gaps, ends = time_gaps(setup, each.name, each.observed, column)
            of_rows[nugget] = np.isin(np.arange(len(setup.table)), ends[gaps == 0])
    if not of_rows:
        return [({}, None)]
    of_sets = pd.DataFrame(of_rows).groupby(setup.table.labels(column)).any()
    return [
        (dict(zip(of_rows, map(bool, kind), strict=True)), sets.index)
        for kind, sets in of_sets.groupby(list(of_rows))
    ]


def read_arrays(problem: Problem, given: object) -> tuple[dict[str, Floats], pd.Index]:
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


def plan_arrays(problem: Problem, arrays: list[Floats]) -> AlikeSets:
    setup, observables, cost_options = without_censoring(problem)
    magnitudes = magnitudes_for_sets([each.observed for each in observables], arrays)
    if wider_sizes := _wider_sizes(problem, arrays):
        setup = replace(setup, parameters={**setup.parameters, **wider_sizes})
    if any(np.isnan(observable.observed).any() for observable in observables):
        # Rows that the problem leaves empty may be needed now, so they have to be checked.
        used = [
            np.where(np.isnan(a).all(axis=0), c.observed, 1.0)
            for c, a in zip(observables, arrays, strict=True)
        ]
        wider = [replace(c, observed=values) for c, values in zip(observables, used, strict=True)]
        objective = Objective(setup, wider, cost_options, magnitudes=magnitudes)
    elif (
        observables is not ingredients_of(problem).observables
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
    start = start_for(problem, setup, magnitudes)
    return AlikeSets(objective, FitJobs(count=len(arrays[0]), starts=start, observations=arrays))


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
