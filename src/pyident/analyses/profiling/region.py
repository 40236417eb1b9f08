"""The joint confidence region of all parameters, seen in the plane of two of them.

The exact region is E(θ) ≤ Ê·(1 + pF/dof), and the ellipsoids are δᵀC⁻¹δ ≤ pF. The profile kind
is their shadow on the plane, and the conditional kind their section through the estimate.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd

from pyident.analyses.profiling.paths import baseline_for_walks, baseline_of, parameter_paths
from pyident.analyses.profiling.profile import notes_on_minimum
from pyident.analyses.profiling.refits import Baseline, Path, Question, refit
from pyident.analyses.profiling.trail import End, Walk
from pyident.analyses.profiling.walk import run_walks
from pyident.analyses.reliability import Reliability, reliability
from pyident.arrays import Floats
from pyident.checks import check_choice, whole
from pyident.display import Result, Section, as_notes, percent
from pyident.errors import PyidentError, listing
from pyident.execution.progress import Progress
from pyident.execution.resources import Resources
from pyident.fitting.result import (
    Fit,
    names_of,
    positions_of,
    region_size_of,
    solution_of,
)
from pyident.fitting.solution import check_level
from pyident.specification.coercion import as_values
from pyident.specification.options import fault_of

Kind = Literal["profile", "conditional"]

# An open region is drawn out to this many first steps times the threshold.
_DRAWN_REACH = 6.0
# An outline gets more points where it bends by more than this share of its height.
_CORNER, _REFINEMENTS = 0.004, 7


@dataclass(frozen=True, eq=False, repr=False)
class Region(Result):
    """Each outline maps a level to a closed curve, with a column for each of the two parameters.

    `exact` is cut off where the region is open. `corrected` is the Fisher ellipse enlarged by the
    largest radius. An ellipse that does not exist is empty. `extent` has the exact region's
    limits in each parameter at each level: ±inf where it is open, and NaN where unknown.
    """

    fit: Fit
    pair: tuple[str, str]
    kind: Kind
    levels: tuple[float, ...]
    exact: dict[float, pd.DataFrame]
    fisher: dict[float, pd.DataFrame]
    hessian: dict[float, pd.DataFrame]
    corrected: dict[float, pd.DataFrame]
    extent: pd.DataFrame
    notes: tuple[str, ...]

    @property
    def open(self) -> dict[float, bool]:
        """Whether the exact region reaches infinity, at each level."""
        infinite = self.extent.abs().eq(math.inf).any(axis=1).groupby(level="level").any()
        return {level: bool(infinite[level]) for level in self.levels}

    def contains(self, values: Mapping[str, float] | pd.Series, level: float | None = None) -> bool:
        """Whether a full parameter vector is in the exact region, by default at the top level."""
        baseline = baseline_of(self.fit)
        given = as_values(values)
        if missing := [name for name in names_of(self.fit) if name not in given]:
            raise PyidentError(f"contains() needs every parameter, but lacks {listing(missing)}.")
        setup = baseline.objective.setup
        if any(fault_of(parameter, given[name]) for name, parameter in setup.estimated.items()):
            return False
        cost = baseline.objective.evaluate(setup.theta(given)).cost
        size = joint_size(self.fit, max(self.levels) if level is None else level)
        return bool(baseline.excess(cost)[0] <= size)

    def to_frame(self) -> pd.DataFrame:
        """All the outlines, indexed by outline, level and point."""
        kinds = ("exact", "fisher", "hessian", "corrected")
        frames = {
            (kind, level): getattr(self, kind)[level] for kind in kinds for level in self.levels
        }
        table: pd.DataFrame = pd.concat(frames, names=["outline", "level", "point"])
        return table

    def _sections(self) -> list[Section]:
        headline = f"Limits of the exact {self.kind} region of {listing(self.pair)}."
        return [headline, self.extent, as_notes(self.notes)]


def region(
    fit: Fit,
    pair: Sequence[str],
    *,
    level: float | Sequence[float] = 0.95,
    kind: Kind = "profile",
    points: int = 64,
    workers: int | None = None,
    progress: Progress = None,
) -> Region:
    """The exact region beside the Fisher and Hessian ellipses, at one level or several.

    With `kind="profile"` the other parameters are refitted, and with "conditional" they are held.
    Each outline has about `points` points, and more where it has corners.
    """
    resources = Resources(workers, progress)
    baseline, (a, b) = baseline_for_walks(fit, resources), pair_positions(fit, pair)
    levels = tuple(sorted({check_level(each) for each in np.ravel(level).tolist()}))
    held, names = held_beside(fit, (a, b), kind), [names_of(fit)[j] for j in (a, b)]
    slices = whole(points, "points", 8) // 2
    test = reliability(fit, workers=workers, progress=False)

    outlines: dict[str, dict[float, pd.DataFrame]] = {}
    extent, notes = {}, []
    for each in levels:
        radius = math.sqrt(joint_size(fit, each))
        paths = [path for j in (a, b) for path in parameter_paths(baseline, j, radius, held)]
        walks = run_walks(baseline, paths, resources)
        extent[each, names[0]] = [walk.value for walk in walks[:2]]
        extent[each, names[1]] = [walk.value for walk in walks[2:]]
        curves = {"exact": _outline(baseline, paths, walks, slices, resources)}
        curves |= ellipses_of(test, [a, b], each, kind, 2 * slices)
        for outline, curve in curves.items():
            outlines.setdefault(outline, {})[each] = pd.DataFrame(curve, columns=names).dropna()
        notes += [note for note in _describe(fit, each, names, walks) if note not in notes]
    table = pd.DataFrame(extent, ["lower", "upper"]).T.rename_axis(["level", "parameter"])
    return Region(
        fit, (names[0], names[1]), kind, levels, **outlines, extent=table, notes=tuple(notes)
    )


def joint_size(fit: Fit, level: float) -> float:
    """pF, the rise of the cost at the region's edge in units of s²."""
    p = max(int(solution_of(fit).tested.sum()), 1)
    return float(region_size_of(fit, level, p))


def pair_positions(fit: Fit, pair: Sequence[str]) -> tuple[int, int]:
    positions = positions_of(fit, pair)
    if len(set(positions)) != 2 or len(positions) != 2:
        raise PyidentError(f"pair must be two different parameters, not {pair!r}.")
    return positions[0], positions[1]


def held_beside(fit: Fit, pair: tuple[int, int], kind: Kind) -> np.ndarray:
    check_choice(kind, "kind", ("profile", "conditional"))
    return ~np.isin(np.arange(len(names_of(fit))), pair) & (kind == "conditional")


def ellipses_of(
    test: Reliability, pair: list[int], level: float, kind: Kind, points: int
) -> dict[str, Floats]:
    """The closed outline of each ellipse; NaN where there is none."""
    solution, shapes = solution_of(test.fit), {}
    for name, covariance in (("fisher", test.fit.covariance), ("hessian", test.covariance)):
        matrix = covariance.to_numpy()
        block = matrix[np.ix_(pair, pair)]
        try:
            if kind == "conditional":
                block = _conditional_block(matrix, pair)
                if np.isnan(block).any() and solution.tested[pair].all():
                    both = (
                        test.fisher
                        if name == "fisher"
                        else test.hessian / (2 * solution.cost_per_variance)
                    )
                    block = np.linalg.inv(both.to_numpy()[np.ix_(pair, pair)])
            shapes[name] = _cholesky(block)
        except np.linalg.LinAlgError:
            shapes[name] = np.full((2, 2), np.nan)
    largest = test.radii.max()
    shapes["corrected"] = shapes["fisher"] * (largest if largest < math.inf else math.nan)
    angles = np.linspace(0, 2 * math.pi, points + 1)
    circle = math.sqrt(joint_size(test.fit, level)) * np.array([np.cos(angles), np.sin(angles)])
    return {name: solution.theta[pair] + (shape @ circle).T for name, shape in shapes.items()}


def _cholesky(block: Floats) -> Floats:
    """Of a 2×2 covariance, whose correlation may have been rounded to ±1 or just beyond."""
    with np.errstate(all="ignore"):
        first, second = np.sqrt(np.diag(block))
        r = block[1, 0] / first / second
    if not abs(r) <= 1 + 1e-9:
        raise np.linalg.LinAlgError
    return np.array([[first, 0], [second * r, second * math.sqrt(max(1 - r * r, 0))]])


def _conditional_block(covariance: Floats, pair: list[int]) -> Floats:
    known = ~np.isnan(np.diag(covariance))
    others = np.flatnonzero(known & ~np.isin(np.arange(len(known)), pair))
    cross = covariance[others][:, pair]
    explained = cross.T @ np.linalg.solve(covariance[np.ix_(others, others)], cross)
    return np.asarray(covariance[np.ix_(pair, pair)] - explained)


def _outline(
    baseline: Baseline, paths: list[Path], walks: list[Walk], slices: int, resources: Resources
) -> Floats:
    """Cut the region at fixed values of the first parameter, and find both ends of each cut.

    Unlike rays from the estimate, cuts follow a region that is bent like a banana.
    """
    first, second = paths[0], paths[2]
    b = int(second.index or 0)
    limits = np.reshape([_drawn_limit(*each) for each in zip(paths, walks, strict=True)], (2, 2))
    ridge = [*walks[0].samples[::-1], first.origin, *walks[1].samples]
    along = np.array([sample.position for sample in ridge])
    # Each side of the estimate gets half of the cuts, closer together towards the tips.
    shares = np.sin(np.linspace(-math.pi / 2, math.pi / 2, slices + 1))
    centre = first.origin.position
    positions = centre + np.abs(shares) * (np.where(shares < 0, *limits[0]) - centre)
    positions = np.unique(np.clip(positions, along[0], along[-1]))
    traces = np.array([sample.theta for sample in ridge]).T

    cuts = np.empty((0, 3))
    for _ in range(_REFINEMENTS):
        starts = np.transpose([np.interp(positions, along, trace) for trace in traces])
        cuts = np.vstack([cuts, _cut(baseline, first, b, limits[1], starts, resources)])
        cuts = cuts[np.argsort(cuts[:, 0])]
        if not len(positions := _beside_corners(cuts)):
            break
    curve = np.vstack([cuts[:, [0, 1]], cuts[::-1, [0, 2]]])
    curve = curve[~np.isnan(curve).any(axis=1)]
    return np.vstack([curve, curve[:1]])


def _cut(
    baseline: Baseline,
    along: Path,
    across: int,
    limits: Floats,
    starts: Floats,
    resources: Resources,
) -> Floats:
    """A row for each start: its position along the path, and the two ends of the cut there."""
    requests = [(along, Question(start[along.index], start[None], start)) for start in starts]
    middles = refit(baseline, requests, Resources(resources.workers))
    middles = [middle for middle in middles if not math.isnan(middle.excess)]
    paths = []
    for middle in middles:
        value, is_tip = middle.theta[across], middle.tau > along.threshold - 1e-4
        both = parameter_paths(baseline, across, along.threshold, along.held, middle)
        for path, limit in zip(both, limits, strict=True):
            stays = is_tip or (limit - value) * path.step <= 0
            paths.append(replace(path, bound=value if stays else limit, bound_is_open=False))
    ends = np.reshape([walk.value for walk in run_walks(baseline, paths, resources)], (-1, 2))
    return np.column_stack([[middle.position for middle in middles], ends])


def _beside_corners(cuts: Floats) -> Floats:
    """New positions on both sides of each cut that is far off the line through its neighbours."""
    x, ends = cuts[:, :1], cuts[:, 1:]
    if len(cuts) < 3:
        return np.empty(0)
    line = ends[:-2] + (x[1:-1] - x[:-2]) / (x[2:] - x[:-2]) * (ends[2:] - ends[:-2])
    height = np.fmax.reduce(ends, axis=None) - np.fmin.reduce(ends, axis=None)
    corner = (np.abs(ends[1:-1] - line) > _CORNER * height).any(axis=1)
    midpoints = (x[1:, 0] + x[:-1, 0]) / 2
    return np.asarray(midpoints[np.append(corner, False) | np.append(False, corner)])


def _drawn_limit(path: Path, walk: Walk) -> float:
    """A limit of the region that can be reached and drawn."""
    origin = path.origin.position
    reached = walk.last or (walk.samples[-1] if walk.samples else path.origin)
    if walk.end == End.FOUND:
        return reached.position
    far = _DRAWN_REACH * path.threshold * abs(path.step)
    return float(np.clip(reached.position, origin - far, origin + far))


def _describe(fit: Fit, level: float, names: list[str], walks: list[Walk]) -> list[str]:
    sides = [f"{side} {name}" for name in names for side in ("low", "high")]
    phrases = {
        End.OPEN: "is open towards",
        End.AT_BOUND: "is cut off by the bound towards",
        End.FAILED: "could not be followed to its end towards",
    }
    return notes_on_minimum(fit, walks) + [
        f"At {percent(level)} the region {phrase} {where}."
        for end, phrase in phrases.items()
        if (where := listing(s for s, walk in zip(sides, walks, strict=True) if walk.end == end))
    ]
