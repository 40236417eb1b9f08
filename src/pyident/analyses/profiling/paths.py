"""Sets up the walks of a fit."""

import math

import numpy as np
from numpy.typing import NDArray

from pyident.analyses.profiling.walk import Baseline, Path, Sample
from pyident.errors import PyidentError
from pyident.fitting.result import Fit, solution_of
from pyident.lowering.objective import Objective
from pyident.problem import objective_of
from pyident.specification.options import fault_of


def baseline_of(fit: Fit, objective: Objective | None = None) -> Baseline:
    solution = solution_of(fit)
    if not solution.cost_per_variance > 0:
        raise PyidentError(
            "This fit has no residuals or no degrees of freedom, so the size of its noise is "
            "unknown. Give Noise(sd=..., known=True)."
        )
    return Baseline(objective or objective_of(fit.problem), solution)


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
    moving = ~held & ~np.isnan(solution.stderr)
    tangent = np.zeros(len(held))
    length = float(np.linalg.norm(solution.factor[:, index]))
    step = math.sqrt(solution.cost_per_variance) / length if length else math.inf
    if moving[index]:
        sizes = np.linalg.norm(solution.factor[:, moving], axis=0)
        root = np.linalg.pinv(solution.factor[:, moving] / sizes) / sizes[:, None]
        tangent[moving] = root @ root[moving[:index].sum()]
        step = math.sqrt(solution.cost_per_variance * tangent[index])
        tangent /= tangent[index]
    step = min(step, 10 * abs(value) if value else step if step < math.inf else 1.0)
    step = max(
        step, min(math.sqrt(solution.cost_per_variance) / length, 1.0) * 1e-3 if length else 0
    )

    held[index] = True
    parameter = list(baseline.objective.setup.estimated.values())[index]
    return [
        Path(
            origin._replace(position=value, value=value),
            sign * step,
            tangent,
            held,
            threshold,
            index,
            bound if math.isfinite(bound) else math.nan,
            bool(fault_of(parameter, bound)),
        )
        for sign, bound in zip((-1, 1), parameter.bounds, strict=True)
    ]
