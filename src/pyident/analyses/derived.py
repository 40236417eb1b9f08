"""A function of the parameters, with its interval."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pyident.analyses.profiling.paths import baseline_for_walks, parameter_paths
from pyident.analyses.profiling.profile import notes_on_minimum
from pyident.analyses.profiling.walk import run_walks
from pyident.analyses.propagation import METHODS, Method, profile_quantity
from pyident.checks import check_choice
from pyident.display import Result, Section, as_dated, as_notes, percent
from pyident.errors import PyidentError, listing
from pyident.execution.resources import Resources
from pyident.fitting.delta_method import notes_on_bounds, standard_errors
from pyident.fitting.result import Fit, names_of, solution_of, t_quantile_of
from pyident.fitting.small_samples import notes_on_level
from pyident.fitting.solution import check_level
from pyident.model.quantities import Evaluation
from pyident.problem import ingredients_of
from pyident.specification.quantities import read_quantity


@dataclass(frozen=True, eq=False, repr=False)
class Derived(Result):
    """A function of the parameters. `se` is always from the delta method.

    For a profile, `outcomes` says how the lower and upper ends came about, as in `Profile`.
    For the time of a peak among dates, `dates` has the value and the two ends as dates.
    """

    expression: str
    value: float
    se: float
    lower: float
    upper: float
    level: float
    method: Method
    outcomes: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    dates: tuple[pd.Timestamp, ...] = ()

    def to_frame(self) -> pd.DataFrame:
        columns = {name: getattr(self, name) for name in ("value", "se", "lower", "upper")}
        return pd.DataFrame(columns, [self.expression])

    def _sections(self) -> list[Section]:
        how = "the delta method" if self.method == "delta" else "profile"
        notes = list(self.notes)
        if np.isnan(self.se):
            notes.append("the data do not determine this, so it has no standard error.")
        if set(self.outcomes) - {"found"}:
            notes.append(f"the ends are {listing(self.outcomes)}.")
        dated = as_dated("As a date, it", *self.dates) if self.dates else ""
        headline = f"A {percent(self.level)} interval by {how}."
        return [headline, self.to_frame(), dated, as_notes(notes)]


def derive(
    fit: Fit,
    expression: str,
    *,
    at: Any = None,
    level: float = 0.95,
    method: Method = "delta",
    workers: int | None = None,
) -> Derived:
    """An expression in the parameters, such as "log(2)/k", with its interval.

    It may use every name that a fit prints, such as `k[2]`; the model's names; a value at a time,
    `C(24)`; and `peak(C)`, `peak_time(C)` and `area(C)`, or over a span, `area(C, 0, 24)`. `C[2]`
    is C in experiment 2. `at` gives one row, as for `predict`, where that is still open.
    """
    solution, level = solution_of(fit), check_level(level)
    check_choice(method, "method", METHODS)
    if not isinstance(expression, str):
        raise PyidentError(f"expression must be text, such as 'log(2)/k', not {expression!r}.")
    setup, place = ingredients_of(fit.problem).setup, f"The expression '{expression}'"
    quantity = read_quantity(setup, expression, fit.problem.derived, place)
    found = Evaluation(setup, quantity, solution.theta, at, place)
    linearised, notes = found.linearised, (*found.notes, *notes_on_level(fit, level))
    if not np.isfinite(linearised).all():
        raise PyidentError(f"{place}, or its derivative, is not finite at the estimate.")
    value, se = float(linearised[0]), float(standard_errors(fit, linearised[None, 1:])[0])
    t, names, resources = t_quantile_of(fit, level), names_of(fit), Resources(workers)
    if method == "delta":
        ends, notes = (value - t * se, value + t * se), (*notes, *notes_on_bounds(fit))
        dates = found.as_dates([value, *ends])
        return Derived(expression, value, se, *ends, level, method, (), notes, dates)
    if quantity.node.name in names:
        baseline = baseline_for_walks(fit, resources)
        paths = parameter_paths(baseline, names.index(quantity.node.name), t)
        down, up = run_walks(baseline, paths, resources)
    else:
        down, up = profile_quantity(fit, *found.probe(), linearised, level, resources)
    outcomes, notes = (down.end.value, up.end.value), (*notes, *notes_on_minimum(fit, [down, up]))
    return Derived(expression, value, se, down.value, up.value, level, method, outcomes, notes)
