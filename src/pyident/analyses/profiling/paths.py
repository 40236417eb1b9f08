"""Sets up the walks of a fit."""

import math
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from pyident.analyses.profiling.refits import Baseline, Path, Sample
from pyident.analyses.profiling.trail import End
from pyident.analyses.profiling.walk import run_walks
from pyident.errors import PyidentError
from pyident.execution.resources import Resources
from pyident.fitting.result import Fit, solution_of, t_quantile_of
from pyident.lowering.objective import Objective
from pyident.problem import objective_of
from pyident.specification.options import fault_of

# A parameter is on a plateau if it could change by this many times itself and go unnoticed.
_PLATEAU = 10
_MOST_EXPLORED = 8
_explored: WeakKeyDictionary[Fit, Baseline] = WeakKeyDictionary()


def baseline_of(fit: Fit) -> Baseline:
    solution = solution_of(fit)
    if not solution.cost_per_variance > 0:
        raise PyidentError(
            "This fit has no residuals or no degrees of freedom, so the size of its noise is "
            "unknown. Give Noise(sd=..., known=True)."
        )
    return Baseline(objective_of(fit.problem), solution)


def baseline_for_walks(
    fit: Fit, resources: Resources, objective: Objective | None = None
) -> Baseline:
    """With landmarks, which are the same whatever is then profiled."""
    if fit not in _explored:
        _explored[fit] = _explore(baseline_of(fit), t_quantile_of(fit, 0.95), resources)
    return replace(_explored[fit], objective=objective) if objective else _explored[fit]


def _explore(baseline: Baseline, threshold: float, resources: Resources) -> Baseline:
    """The region reaches furthest along its least determined parameters, so walk those first.

    Their traces lead to branches, and off plateaus, that a refit would not find by itself.
    """
    sizes = np.abs(baseline.solution.theta)
    with np.errstate(all="ignore"):
        doubts = np.nan_to_num(threshold * baseline.solution.stderr / sizes, nan=np.inf)
    chosen = np.argsort(-doubts, kind="stable")[: min((doubts > 1).sum(), _MOST_EXPLORED)].tolist()
    if not chosen:
        return baseline
    start = np.abs(baseline.objective.setup.start)
    is_flat = baseline.conditional_errors > _PLATEAU * sizes
    landmarks, plateaus = [], np.where(is_flat & (start > 0), start, np.inf)
    baseline = replace(baseline, plateaus=plateaus.copy())
    paths = [path for j in chosen for path in parameter_paths(baseline, j, threshold)]
    walks = run_walks(baseline, paths, Resources(resources.workers, False))
    for j, walk in zip(np.repeat(chosen, 2), walks, strict=True):
        middle = len(walk.samples) // 2
        landmarks += [each.theta for each in walk.samples[middle : middle + 1] + walk.samples[-1:]]
        if is_flat[j] and walk.end == End.FOUND and 0 < abs(walk.value) < sizes[j]:
            plateaus[j] = abs(walk.value)
    return replace(baseline, landmarks=tuple(landmarks), plateaus=plateaus)


def parameter_paths(
    baseline: Baseline,
    index: int,
    threshold: float,
    held: NDArray[np.bool_] | None = None,
    origin: Sample | None = None,
) -> list[Path]:
    """The paths down and up along one parameter, with those in `held` staying as they are."""
    solution = baseline.solution
    origin = origin or baseline.origin
    value = float(origin.theta[index])
    held = np.zeros(len(origin.theta), dtype=bool) if held is None else held.copy()

    # The linear model gives the first step. Without a covariance, the others are taken as held.
    held[index] = True
    known = ~np.isnan(solution.stderr)
    tangent, errors = np.zeros(len(held)), np.full(len(held), np.nan)
    if known[index]:
        others, column = solution.factor[:, known & ~held], solution.factor[:, index]
        sizes = np.linalg.norm(others, axis=0)
        tangent[known & ~held] = np.linalg.lstsq(others / sizes, -column, rcond=None)[0] / sizes
        tangent[index] = 1
        errors[index] = math.sqrt(solution.cost_per_variance) / math.hypot(
            *solution.factor @ tangent
        )
    step = baseline.steps(errors).item(index)

    parameter = list(baseline.objective.setup.estimated.values())[index]
    return [
        Path(
            origin._replace(position=value, value=value),
            sign * step,
            tangent,
            held,
            threshold,
            max(step, baseline.conditional_errors.item(index)),
            baseline.objective.setup.start[index],
            index,
            bound if math.isfinite(bound) else math.nan,
            bool(fault_of(parameter, bound)),
        )
        for sign, bound in zip((-1, 1), parameter.bounds, strict=True)
    ]
