"""E on a grid of two parameters."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pyident._core import FitJobs, Method
from pyident.analyses.profiling.paths import baseline_of, parameter_paths
from pyident.analyses.profiling.refits import Baseline
from pyident.analyses.profiling.region import Kind, held_beside, joint_size, pair_positions
from pyident.arrays import Floats
from pyident.checks import number, whole
from pyident.display import Result, Section, figure
from pyident.errors import PyidentError
from pyident.execution.progress import Progress, reporting
from pyident.execution.resources import Resources
from pyident.fitting.jobs import run_fits
from pyident.fitting.result import Fit, names_of
from pyident.specification.coercion import as_mapping, check_keys
from pyident.specification.options import fault_of
from pyident.status import CONVERGED


@dataclass(frozen=True, eq=False, repr=False)
class Surface(Result):
    """The first parameter is the index and the second the columns. A failed point is NaN.

    `wrss` is E. `excess` is the cost's rise above the fit in units of s², which is `threshold` at
    the edge of the exact 95% region.
    """

    fit: Fit
    pair: tuple[str, str]
    kind: Kind
    wrss: pd.DataFrame
    excess: pd.DataFrame
    threshold: float

    def to_frame(self) -> pd.DataFrame:
        """A row for each point of the grid."""
        index = pd.MultiIndex.from_product([self.wrss.index, self.wrss.columns])
        columns = {"wrss": self.wrss.to_numpy().ravel(), "excess": self.excess.to_numpy().ravel()}
        return pd.DataFrame(columns, index)

    def _sections(self) -> list[Section]:
        wrss = self.to_frame()["wrss"]
        ranges = [(axis.min(), axis.max()) for axis in self.wrss.axes]
        return [
            f"The {self.kind} surface of E at {len(wrss):,} points, of which {wrss.isna().sum()} "
            f"failed. E runs from {figure(wrss.min())} to {figure(wrss.max())}, and is "
            f"{figure(self.fit.wrss)} at the estimate.",
            pd.DataFrame(ranges, list(self.pair), ["from", "to"]),
        ]


def surface(
    fit: Fit,
    pair: Sequence[str],
    *,
    ranges: Mapping[str, tuple[float, float]] | None = None,
    points: int = 41,
    kind: Kind = "conditional",
    workers: int | None = None,
    progress: Progress = None,
) -> Surface:
    """E at `points` × `points` values, with the other parameters held or, as a profile, refitted.

    `ranges` maps either parameter to (from, to). The default covers the Fisher region twice over.
    """
    baseline, (a, b) = baseline_of(fit), pair_positions(fit, pair)
    held, names = held_beside(fit, (a, b), kind), [names_of(fit)[j] for j in (a, b)]
    given, size = as_mapping(ranges, "ranges"), joint_size(fit, 0.95)
    check_keys(given, names, "ranges")
    axes = [
        pd.Index(
            np.linspace(
                *_range(baseline, j, held, size, given.get(name)), whole(points, "points", 2)
            ),
            name=name,
        )
        for j, name in zip((a, b), names, strict=True)
    ]
    grid = np.tile(baseline.solution.theta, (len(axes[0]) * len(axes[1]), 1))
    grid[:, [a, b]] = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 2)

    resources = Resources(workers, progress)
    if kind == "conditional":
        with reporting(progress, len(grid), "Surface") as report:
            found = baseline.objective.evaluate(grid, workers=resources.threads, progress=report)
        cost, wrss, usable = found.cost, found.wrss, found.status == CONVERGED
    else:
        held[[a, b]] = True
        jobs = FitJobs(count=len(grid), starts=grid, methods=[Method.auto], held=held)
        fits = run_fits(baseline.objective.core, jobs, resources, "Surface")
        cost, wrss, usable = fits.cost, fits.wrss, fits.status == CONVERGED

    def table(values: Floats) -> pd.DataFrame:
        cells = np.where(usable, values, np.nan).reshape(len(axes[0]), -1)
        return pd.DataFrame(cells, axes[0], axes[1])

    return Surface(fit, (names[0], names[1]), kind, table(wrss), table(baseline.excess(cost)), size)


def _range(
    baseline: Baseline, index: int, held: np.ndarray, size: float, given: Sequence[float] | None
) -> tuple[float, float]:
    name, parameter = list(baseline.objective.setup.estimated.items())[index]
    if given is not None:
        if np.shape(given) != (2,) or not number(given[0], name) < number(given[1], name):
            raise PyidentError(f"The range of '{name}' must be (from, to), rising, not {given!r}.")
        if fault := fault_of(parameter, given[0]) or fault_of(parameter, given[1]):
            raise PyidentError(f"The range of '{name}': {fault}.")
        return given[0], given[1]
    ends = []
    for path in parameter_paths(baseline, index, math.sqrt(size), held):
        centre = path.origin.position
        end = centre + 2 * path.threshold * path.step
        if (end - path.bound) * path.step >= 0:
            end = path.bound + (centre - path.bound) / 100 * path.bound_is_open
        ends.append(end)
    return ends[0], ends[1]
