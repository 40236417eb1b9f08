"""E along one parameter, with the others held and with them refitted."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pyident._core import FitJobs, Method
from pyident.analyses.identifiability.sensitivities import Point
from pyident.arrays import Floats
from pyident.checks import number
from pyident.display import Result, Section, figure
from pyident.errors import PyidentError
from pyident.execution.resources import Resources
from pyident.fitting.jobs import run_fits
from pyident.fitting.result import Fit, names_of
from pyident.lowering.objective import Objective
from pyident.problem import ingredients_of
from pyident.specification.options import Parameter, fault_of
from pyident.status import CONVERGED


@dataclass(frozen=True, eq=False, repr=False)
class Sweep(Result):
    """E against the value of one parameter, which is the index. A failed point is NaN.

    For `conditional` the others keep their estimates. For `profile` they are refitted, to
    `estimates`. `value` is the parameter's value in the fit.
    """

    fit: Fit
    parameter: str
    value: float
    conditional: pd.Series
    profile: pd.Series
    estimates: pd.DataFrame

    def to_frame(self) -> pd.DataFrame:
        return pd.concat([self.conditional, self.profile, self.estimates], axis=1)

    def _sections(self) -> list[Section]:
        failed = int(self.profile.isna().sum())
        return [
            f"E against {self.parameter}, with the other estimates held (conditional) and refitted "
            f"(profile). The fit has E = {figure(self.fit.wrss)} at {figure(self.value)}.",
            self.to_frame(),
            f"Note: {failed} of the refits did not converge, and are NaN." if failed else "",
        ]


def sweep_of(
    fit: Fit, name: str, values: ArrayLike | None, spread: float, points: int, resources: Resources
) -> Sweep:
    point = Point.of(fit, [name])
    theta, parameter = point.theta, point.setup.estimated[name]
    grid = _grid(name, parameter, theta[name], spread, values, points)
    _, observables, cost_options = ingredients_of(fit.problem)
    objective = Objective(point.setup, observables, cost_options)
    refitted = [other for other in names_of(fit) if other != name]
    swept = theta.index == name

    def with_grid(starts: Floats, at: np.ndarray) -> Floats:
        return np.where(swept, grid[at, None], starts)

    def refit(starts: Floats) -> tuple[Floats, Floats, Floats]:
        jobs = FitJobs(
            count=len(starts),
            starts=starts,
            methods=[Method.auto],
            held=~theta.index.isin(refitted),
        )
        found = run_fits(objective.core, jobs, resources, "Sweep")
        return np.where(found.status == CONVERGED, found.cost, np.inf), found.wrss, found.theta

    starts = with_grid(theta.to_numpy(), np.arange(len(grid)))
    held = objective.evaluate(starts, workers=resources.threads)
    cost, wrss, ends = refit(starts)
    # Far from the estimate, a neighbour's answer may lead to a lower minimum.
    resources, changed = replace(resources, progress=False), np.flatnonzero(np.isfinite(cost))
    for _ in grid:
        origins = np.r_[changed[changed > 0], changed[changed < len(grid) - 1]]
        targets = np.r_[changed[changed > 0] - 1, changed[changed < len(grid) - 1] + 1]
        if not len(targets):
            break
        before = cost.copy()
        for k, *found in zip(targets, *refit(with_grid(ends[origins], targets)), strict=True):
            if found[0] + 1e-6 * abs(found[0]) < cost[k]:
                cost[k], wrss[k], ends[k] = found
        changed = np.flatnonzero(cost < before)

    index = pd.Index(grid, name=name)
    ends[np.isinf(cost)] = wrss[np.isinf(cost)] = np.nan
    return Sweep(
        fit,
        name,
        float(theta[name]),
        pd.Series(np.where(held.status == CONVERGED, held.wrss, np.nan), index, name="conditional"),
        pd.Series(wrss, index, name="profile"),
        pd.DataFrame(ends, index, theta.index)[refitted],
    )


def _grid(
    name: str,
    parameter: Parameter,
    centre: float,
    spread: float,
    values: ArrayLike | None,
    points: int,
) -> Floats:
    """By default one spread each way. A bound that the scale cannot reach is approached."""
    if values is None:
        ends = np.clip([centre - spread, centre + spread], *parameter.bounds)
        ends += [(centre - end) / 100 if fault_of(parameter, end) else 0 for end in ends]
        return np.linspace(ends[0], ends[1], points)
    grid = np.unique([number(value, f"A value of '{name}'") for value in np.ravel(values)])
    if not len(grid):
        raise PyidentError("values is empty. Give at least one.")
    if fault := fault_of(parameter, grid[0]) or fault_of(parameter, grid[-1]):
        raise PyidentError(f"The values of '{name}': {fault}.")
    return grid
