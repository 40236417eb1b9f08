"""What fixing a parameter does to the estimates of the others."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pyident.analyses.identifiability.columns import Columns, column_lengths, positions_in
from pyident.analyses.identifiability.searches import describe_gamma
from pyident.analyses.identifiability.sensitivities import Point
from pyident.display import Result, Section, figure
from pyident.errors import PyidentError, listing
from pyident.fitting.jobs import FitJobs, Resources, method_codes, run_fits
from pyident.fitting.result import Fit, names_of
from pyident.problems.objective import Objective
from pyident.problems.options import Parameter, number
from pyident.problems.problem import ingredients_of
from pyident.problems.setup import Floats

# Pairs are formed among this many of the most important fixed parameters, as in the paper.
_MOST_PAIRED = 20


@dataclass(frozen=True, eq=False, repr=False)
class Bias(Result):
    """How the estimates depend on the fixed parameters, in the linear approximation.

    `shift` has the change of each estimate (row) when a fixed parameter (column) is raised by its
    spread, and `shift_in_stderr` the same in standard errors. `gamma` is γ of the estimated set.
    `sources` has a row for each fixed parameter: its `msqr`, `gamma` with it added, the largest
    shift in standard errors, the estimate that has it, and whether it `matters`, which is when that
    shift is above 1. `pairs` has `gamma` with two added, and the `own_gamma` of the two alone.
    """

    estimated: tuple[str, ...]
    gamma: float
    sources: pd.DataFrame
    pairs: pd.DataFrame
    shift: pd.DataFrame
    shift_in_stderr: pd.DataFrame
    notes: tuple[str, ...]

    def to_frame(self) -> pd.DataFrame:
        return self.sources.copy()

    def _sections(self) -> list[Section]:
        sections: list[Section] = [
            f"Estimated: {listing(self.estimated, 30)}; {describe_gamma(self.gamma)}.",
            self.sources if len(self.sources) else "No parameter is fixed, so none causes a bias.",
        ]
        for name in self.sources.index[self.sources["matters"]]:
            sizes = self.shift_in_stderr[name].abs().sort_values(ascending=False)
            moved = (f"{k} by {self.shift[name][k]:+.3g}" for k in sizes.index[sizes > 1])
            sections.append(
                f"Raising {name} by its spread moves {listing(moved)}: more than a standard error."
            )
        if len(self.pairs):
            sections += ["With two fixed parameters added:", self.pairs.head(5)]
        return [*sections, "\n".join(f"Note: {note}" for note in self.notes)]


def bias_of(
    scaled: Columns,
    information: Columns,
    msqr: pd.Series,
    spread: pd.Series,
    estimated: Sequence[str],
    notes: Sequence[str],
) -> Bias:
    """γ comes from the `scaled` columns, and the shifts from those that a fit would weigh."""
    own = positions_in(scaled.names, estimated)
    names = [scaled.names[j] for j in own]
    fixed = [name for name in msqr.index if name not in names]
    whole = information.unit * information.lengths
    root = information.take(own).inverse()
    if undetermined := [name for name, row in zip(names, root, strict=True) if np.isinf(row[0])]:
        notes = [*notes, f"Not determined, so without a shift: {listing(undetermined)}."]
    # The shift is -S⁺·s·Δθ, by least squares on unit-length columns.
    effects = whole[:, [scaled.names.index(name) for name in fixed]] * spread[fixed].to_numpy()
    left, values, right = np.linalg.svd(information.unit[:, own], full_matrices=False)
    kept = values > information.tolerance
    steps = -(right[kept].T / values[kept]) @ (left[:, kept].T @ effects)
    lengths = np.where(np.isin(names, undetermined), np.nan, information.lengths[own])
    shift = pd.DataFrame(steps / lengths[:, None], names, fixed)
    relative = shift.div(column_lengths(root.T), axis=0)

    sizes = relative.abs().fillna(0)
    sources = pd.DataFrame(
        {
            "msqr": msqr[fixed],
            "gamma": [scaled.named([*names, name]).gamma for name in fixed],
            "largest_shift": sizes.max(),
            "most_moved": sizes.idxmax().where(sizes.max() > 0, ""),
            "matters": sizes.max() > 1,
        }
    ).sort_values("largest_shift", ascending=False, kind="stable")
    if silent := [name for name in fixed if not msqr[name]]:
        notes = [*notes, f"Singular only for want of any effect: {listing(silent)}."]
    pairs = pd.DataFrame(
        [
            (*pair, scaled.named([*names, *pair]).gamma, scaled.named(pair).gamma)
            for pair in combinations([n for n in fixed if n not in silent][:_MOST_PAIRED], 2)
        ],
        columns=["first", "second", "gamma", "own_gamma"],
    ).sort_values("gamma", ascending=False, kind="stable", ignore_index=True)
    return Bias(tuple(names), scaled.take(own).gamma, sources, pairs, shift, relative, tuple(notes))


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
    objective = Objective(point.setup, *ingredients_of(fit.problem)[1:])
    refitted = [other for other in names_of(fit) if other != name]
    swept = theta.index == name

    def with_grid(starts: Floats, at: np.ndarray) -> Floats:
        return np.where(swept, grid[at, None], starts)

    def refit(starts: Floats) -> tuple[Floats, Floats, Floats]:
        jobs = FitJobs(
            len(starts), starts, method_codes(["auto"]), held=~theta.index.isin(refitted)
        )
        found = run_fits(objective, jobs, resources, "Sweep")
        return np.where(found["status"] == 0, found["cost"], np.inf), found["wrss"], found["theta"]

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
        pd.Series(np.where(held.status == 0, held.wrss, np.nan), index, name="conditional"),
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
        ends += [(centre - end) / 100 if parameter.fault_of(end) else 0 for end in ends]
        return np.linspace(ends[0], ends[1], points)
    grid = np.unique([number(value, f"A value of '{name}'") for value in np.ravel(values)])
    if not len(grid):
        raise PyidentError("values is empty. Give at least one.")
    if fault := parameter.fault_of(grid[0]) or parameter.fault_of(grid[-1]):
        raise PyidentError(f"The values of '{name}': {fault}.")
    return grid
