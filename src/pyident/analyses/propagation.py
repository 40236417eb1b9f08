"""The interval of a function of the parameters, by its profile."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from pyident._core import FitJobs
from pyident.analyses.profiling.paths import baseline_for_walks
from pyident.analyses.profiling.refits import Baseline, Path
from pyident.analyses.profiling.starts import scattered
from pyident.analyses.profiling.trail import End, Walk
from pyident.analyses.profiling.walk import run_walks
from pyident.arrays import Floats
from pyident.execution.resources import Resources
from pyident.fitting.delta_method import standard_errors
from pyident.fitting.jobs import run_fits
from pyident.fitting.result import Fit, solution_of, t_quantile_of
from pyident.language.graph import Node
from pyident.lowering.objective import Objective
from pyident.problem import ingredients_of
from pyident.specification.observables import Observable
from pyident.specification.setup import SimulationSetup

Method = Literal["delta", "profile"]
METHODS = ("delta", "profile")


def profile_quantity(
    fit: Fit,
    node: Node,
    probe: SimulationSetup,
    linearised: Floats,
    level: float,
    resources: Resources,
    noise: ArrayLike = 0.0,
) -> Sequence[Walk]:
    """The walks down and up for an expression at the one row of `probe`.

    `linearised` is its value and gradient. With `noise`, the walks are for a new observation of
    it, with that sd, or with one for each side.
    """
    solution = solution_of(fit)
    setup, observables, cost_options = ingredients_of(fit.problem)
    # The probe may have a state for an area, and parameters that stand for entries of θ.
    setup = replace(setup, equations=probe.equations, parameters=probe.parameters)
    nothing = np.full(len(setup.table), np.nan)
    pinned = (*observables, Observable("pinned", node, nothing, nothing))
    baseline = baseline_for_walks(
        fit, resources, Objective(setup, pinned, cost_options, probe=probe)
    )

    value, gradient = float(linearised[0]), linearised[1:]
    below, above = np.broadcast_to(noise, 2).tolist()
    noise = max(below, above)
    origin = baseline.origin._replace(position=value, value=value)
    step = math.hypot(standard_errors(fit, gradient[None])[0], noise)
    start, change = _survey(baseline, value, resources)
    size = max(change, noise)
    tangent = np.zeros(len(gradient))
    if 0 < step < math.inf:
        tangent = np.nan_to_num(solution.covariance) @ (gradient / step) / step
    elif not (step := size):
        return [Walk(End.AT_BOUND, value, [], origin)] * 2
    held, threshold = np.zeros(len(gradient), dtype=bool), t_quantile_of(fit, level)
    path = Path(origin, step, tangent, held, threshold, max(step, size), start, noise=above)
    return run_walks(baseline, [replace(path, step=-step, noise=below), path], resources)


def _survey(baseline: Baseline, value: float, resources: Resources) -> tuple[float, float]:
    """The pinned quantity at the user's start, and its typical change round the estimate.

    Unlike its gradient, these see off a plateau.
    """
    objective = baseline.objective
    points = np.vstack([objective.setup.start, scattered(baseline, baseline.solution.theta)])
    jobs = FitJobs(count=len(points), starts=points, methods=[])
    values = run_fits(objective.core, jobs, Resources(resources.threads)).pinned
    changes = np.abs(values[np.isfinite(values) & (values != value)] - value)
    return values.item(0), float(np.median(changes)) if len(changes) else 0.0
