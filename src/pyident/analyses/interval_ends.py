"""Whether each symmetric interval ends about where the profile's does, from the cost near its ends.

The curvatures see only the model, only close to the estimate, and only on average. This sees a
skewed likelihood, a switch within the interval, and one poor parameter among many good ones.
"""

import numpy as np

from pyident._core import FitJobs, Method
from pyident.execution.resources import Resources
from pyident.fitting.doubts import is_computed
from pyident.fitting.jobs import run_fits
from pyident.fitting.result import Fit, names_of, solution_of, t_quantile_of
from pyident.problem import objective_of
from pyident.status import FIRST_FAILURE

# In half-widths: the profile's end must lie between these. At the limit of the curvatures, the ends
# of a single parameter are at 0.88 and 1.22.
_REACH = np.array([-0.75, 0.75, -1.5, 1.5])
_REFIT_EVALUATIONS = 30


def lopsided(fit: Fit, level: float, resources: Resources) -> tuple[str, ...]:
    """The model's parameters for which they do not. A probe beyond a bound tells nothing."""
    objective, solution = objective_of(fit.problem), solution_of(fit)
    chosen = np.flatnonzero(objective.of_model & (solution.stderr > 0))
    if not fit.converged or not len(chosen) or (is_computed(fit) and not objective.noise.known):
        return ()
    theta, t, (lower, upper) = solution.theta, t_quantile_of(fit, level), objective.setup.bounds
    which, reach = np.repeat(chosen, len(_REACH)), np.tile(_REACH, len(chosen))
    # The others follow as they would in a linear model.
    trace = np.nan_to_num(solution.covariance)[which] * objective.of_model
    points = theta + (t * reach / solution.stderr[which])[:, None] * trace
    held = which[:, None] == np.arange(len(theta))
    inside = (points > lower) & (points < upper)
    points = np.where(inside, points, (theta + np.clip(points, lower, upper)) / 2)
    points, held, which, reach = (each[inside[held]] for each in (points, held, which, reach))

    def is_beyond(status: np.ndarray, cost: np.ndarray) -> np.ndarray:
        rise = (cost - solution.cost) / solution.cost_per_variance
        return (status >= FIRST_FAILURE) | (objective.noise.rise_of_squares(rise, fit.dof) > t * t)

    if not len(points):
        return ()
    found = objective.evaluate(points, workers=resources.threads)
    beyond, inner = is_beyond(found.status, found.cost), np.abs(reach) < 1
    if (again := beyond & inner).any():
        # A straight line may have left a curved valley.
        jobs = FitJobs(count=int(again.sum()), starts=points[again], held=held[again])
        jobs = jobs._replace(methods=[Method.lm], max_evaluations=_REFIT_EVALUATIONS)
        refits = run_fits(objective.core, jobs, resources)
        beyond[again] = is_beyond(refits.status, refits.cost)
    return tuple(names_of(fit)[j] for j in np.unique(which[beyond == inner]))
