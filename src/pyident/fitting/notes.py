"""What should be known before the numbers of a fit are used."""

import math
from collections.abc import Iterable

import numpy as np
import pandas as pd

from pyident._core import Role
from pyident.data.headers import TIME_NAMES
from pyident.errors import listing, suggestion
from pyident.fitting.doubts import doubts_on_intervals
from pyident.fitting.multistart import TIE, values_at
from pyident.fitting.result import Fit, having, solution_of
from pyident.fitting.solution import (
    ON_BOUND,
)
from pyident.lowering.doses import pooled_doses
from pyident.problem import (
    Problem,
    arguments_of,
    ingredients_of,
    objective_of,
)
from pyident.specification.dosing_records import RECORD_COLUMNS, names_records
from pyident.specification.observables import overruled_columns
from pyident.status import Status

# Maximum likelihood underestimates an sd by a factor √(dof/N); below this, the print says so.
_NOTABLE_SD_BIAS = 0.95
# A global search is unsure if it could miss a minimum like its best with this chance.
_UNSURE = 0.05


def notes_on(fit: Fit) -> Iterable[str]:
    solution = solution_of(fit)
    if not fit.converged:
        yield f"{fit.status.advice} The standard errors hold only at a minimum."
    start = ingredients_of(fit.problem).setup.given_starts
    if fit.method and fit.starts == 1 and len(start) and np.array_equal(solution.theta, start):
        yield "The search never moved from its start."
    if bound := listing(having(fit, *ON_BOUND)):
        yield f"On a bound, so without a standard error: {bound}. The others are conditional."
    if silent := listing(having(fit, Role.no_effect)):
        yield f"No effect on the observations here, so without a standard error: {silent}."
    if compensated := listing(having(fit, Role.compensated)):
        yield f"{compensated} compensate one another, so they have no standard errors. Fix one."
    if math.isnan(solution.cost_per_variance):
        yield "There are no degrees of freedom to estimate the noise, so no standard errors."
    if (
        objective_of(fit.problem).estimates_noise
        and (bias := math.sqrt(max(fit.dof, 0) / fit.observations)) < _NOTABLE_SD_BIAS
    ):
        yield (
            f"With so few observations, maximum likelihood gives sds and standard errors that are "
            f"about {1 - bias:.0%} too small."
        )
    if fit.tightened:
        yield f"The integration was too coarse, so rtol was lowered to {fit.problem.solver.rtol:g}."
    yield from _note_on_search(fit)
    yield from _note_on_ties(fit.minima)
    yield from doubts_on_intervals(fit, 0.95)
    yield from _notes_on_columns(fit.problem)
    yield from fit._named.notes if fit.problem.derived else ()
    if solution.failures:
        yield f"The model failed at {solution.failures} trial points, which were rejected."


def _note_on_search(fit: Fit) -> Iterable[str]:
    if not (starts := fit.independent_starts):
        return
    missed = (1 - fit.reached_by / starts) ** starts
    chance = "less than 0.1%" if missed < 1e-3 else f"{missed:.1%}"
    doubt = f"The chance of missing a minimum as easy to reach is {chance}; a narrow one may hide."
    if missed > _UNSURE:
        cure = "Allow more time" if fit.timed_out else "Try other seeds, or narrow the bounds"
        doubt = f"That is too few to be sure: there may well be a better one. {cure}."
    yield (
        f"{fit.reached_by:,} of {starts:,} independent starts led to this fit, and none to a "
        f"better one{', until the time was up' * fit.timed_out}. {doubt}"
    )


def _note_on_ties(minima: pd.DataFrame | None) -> Iterable[str]:
    if minima is None:
        return
    tied = minima[(minima["status"] == Status.CONVERGED.value) & (minima["excess"] <= TIE)]
    values = values_at(tied)
    if differing := listing(n for n, v in values.items() if not np.allclose(v, v[:1], 1e-2, 0)):
        yield (
            f"{len(tied)} minima fit equally well, and differ in {differing}: see `minima`. This "
            "is the one nearest to the start. Bounds would rule out the others."
        )


def _notes_on_columns(problem: Problem) -> Iterable[str]:
    """Data that the user probably meant to fit."""
    setup, observables, _ = ingredients_of(problem)
    if empty := [
        observable.name for observable in observables if np.isnan(observable.observed).all()
    ]:
        yield f"The data has no values of {listing(empty)}."
    objective = objective_of(problem)
    yield from filter(None, (objective.runs.late_start(), pooled_doses(setup)))
    if overruled := listing(overruled_columns(setup, problem.outputs)):
        yield f"Set as a constant, though the data has a column with other values: {overruled}."
    loose = [name for name in problem.outputs if setup.columns.get(name, name) != name]
    for name in loose if len(loose) < len(problem.outputs) else ():
        yield f"The column '{setup.columns[name]}' is read as {name}. If it is not, rename it."
    time = objective.runs.time_column
    if time and not setup.time:
        for other in setup.table.columns:
            if (
                other != time
                and other.casefold() in TIME_NAMES - {"t"}
                and other not in setup.taken
            ):
                yield f"The time is read from '{time}', not from '{other}'. Choose with time=."
    sets = setup.table.sets
    if sets and sets != setup.experiment and (count := len(set(setup.table.labels(sets)))) > 1:
        yield (
            f"All {count} values of '{sets}' are fitted as replicates. For a fit to each, use "
            "fit_many() or 'pyident batch'."
        )
    used = {*setup.columns.values(), time, setup.experiment, sets}
    if names_records(arguments_of(problem)["doses"]):
        used |= set(setup.table.match(RECORD_COLUMNS).values())
    unobserved = [name for name in setup.equations.values if name not in problem.outputs]
    table = setup.table
    unused = [c for c in table.columns if c not in used and table.is_numeric(c)]
    if unused and unobserved:
        hints = "".join(suggestion(column, unobserved) for column in unused)
        yield f"Columns of numbers that the model does not use: {listing(unused)}.{hints}"
