"""A function of the parameters, with its interval."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pyident.analyses.profiling.paths import baseline_for_walks, parameter_paths
from pyident.analyses.profiling.profile import notes_on_minimum
from pyident.analyses.profiling.walk import run_walks
from pyident.analyses.propagation import (
    METHODS,
    Method,
    notes_on_bounds,
    profile_quantity,
    standard_errors,
)
from pyident.checks import check_choice
from pyident.display import Result, Section, as_notes, percent
from pyident.errors import PyidentError, listing
from pyident.execution.resources import Resources
from pyident.fitting.result import Fit, names_of, solution_of, t_quantile_of
from pyident.fitting.solution import check_level
from pyident.language import graph as g
from pyident.model.prediction_grid import PredictionGrid
from pyident.problem import ingredients_of


@dataclass(frozen=True, eq=False, repr=False)
class Derived(Result):
    """A function of the parameters. `se` is always from the delta method.

    For a profile, `outcomes` says how the lower and upper ends came about, as in `Profile`.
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
        return [f"A {percent(self.level)} interval by {how}.", self.to_frame(), as_notes(notes)]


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

    It may use the model's names too. `at` then gives one row, as for `predict`.
    """
    solution, level = solution_of(fit), check_level(level)
    check_choice(method, "method", METHODS)
    if not isinstance(expression, str):
        raise PyidentError(f"expression must be text, such as 'log(2)/k', not {expression!r}.")
    setup, place = ingredients_of(fit.problem).setup, f"The expression '{expression}'"
    node = setup.equations.expression(expression, place)
    setup.require_names(g.names_in([node]), place)
    where = PredictionGrid(setup, {expression: node}, {} if at is None else at)
    if len(where.rows) != 1:
        raise PyidentError(
            f"{place} has a value for each of {len(where.rows)} rows of "
            f"{listing(where.rows.columns)}. Choose one with at=, or use predict()."
        )
    linearised = where.compute(solution.theta)[0, :, 0]
    if not np.isfinite(linearised).all():
        raise PyidentError(f"{place}, or its derivative, is not finite at the estimate.")
    value, se = float(linearised[0]), float(standard_errors(fit, linearised[None, 1:])[0])
    t, names = t_quantile_of(fit, level), names_of(fit)
    if method == "delta":
        ends = value - t * se, value + t * se
        return Derived(expression, value, se, *ends, level, method, notes=notes_on_bounds(fit))
    if node.name in names:
        baseline = baseline_for_walks(fit, Resources(workers))
        paths = parameter_paths(baseline, names.index(node.name), t)
        down, up = run_walks(baseline, paths, Resources(workers))
    else:
        probe = where.setup_for([0])
        down, up = profile_quantity(fit, node, probe, linearised, level, Resources(workers))
    outcomes, notes = (down.end.value, up.end.value), tuple(notes_on_minimum(fit, [down, up]))
    return Derived(expression, value, se, down.value, up.value, level, method, outcomes, notes)
