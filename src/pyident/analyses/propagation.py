"""The uncertainty of a function of the parameters: by the delta method, or by its profile."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from pyident._core import FitJobs, Role
from pyident.analyses.profiling.paths import baseline_for_walks
from pyident.analyses.profiling.refits import Baseline, Path
from pyident.analyses.profiling.starts import scattered
from pyident.analyses.profiling.trail import End, Walk
from pyident.analyses.profiling.walk import run_walks
from pyident.arrays import Floats
from pyident.errors import listing
from pyident.execution.resources import Resources
from pyident.fitting.jobs import run_fits
from pyident.fitting.result import Fit, names_of, noise_of, solution_of, t_quantile_of
from pyident.language.graph import Node
from pyident.lowering.objective import Objective
from pyident.problem import ingredients_of, objective_of
from pyident.specification.observables import Observable
from pyident.specification.setup import SimulationSetup

Method = Literal["delta", "profile"]
METHODS = ("delta", "profile")

# A quantity is determined if less than this share of its gradient is in the null space of J.
_IN_NULL_SPACE = 1e-5


@np.errstate(over="ignore", invalid="ignore")
def standard_errors(fit: Fit, gradients: Floats) -> Floats:
    """√(aᵀCa) for each row a. A parameter on a bound is as uncertain as it would be without it.

    Where parameters compensate one another, a quantity that the data still determine, such as
    their product, keeps its standard error. Any other gets NaN.
    """
    solution = solution_of(fit)
    if not noise_of(fit).robust:
        return _by_information(fit, _information_factor(fit), gradients)
    tested = solution.tested
    covariance, own = solution.covariance[np.ix_(tested, tested)], gradients[:, tested]
    unknown = own[:, np.isnan(np.diag(covariance))].any(axis=1)
    variances = np.einsum("ij,jk,ik->i", own, np.nan_to_num(covariance), own)
    variances = np.maximum(variances, 0) + variance_from_bounds(fit, gradients)
    return np.where(unknown, np.nan, np.sqrt(variances))


def variance_from_bounds(fit: Fit, gradients: Floats) -> Floats:
    """What each row's variance loses if the parameters on a bound are taken as exact."""
    solution = solution_of(fit)
    tested = solution.tested
    if tested.all():
        return np.zeros(len(gradients))
    whole = _by_information(fit, _information_factor(fit), gradients)
    conditional = _by_information(fit, solution.factor[:, tested], gradients[:, tested])
    return np.maximum(whole**2 - conditional**2, 0)


def notes_on_bounds(fit: Fit) -> tuple[str, ...]:
    """For whatever comes from `standard_errors`."""
    if not (names := listing(np.array(names_of(fit))[~solution_of(fit).tested])):
        return ()
    return (
        f"On a bound: {names}. That uncertainty is included as if there were no bound, so a "
        "symmetric interval may reach past it. A profile keeps within it.",
    )


def _information_factor(fit: Fit) -> Floats:
    """R, with rows that make no parameter on a bound more uncertain than its range is wide."""
    solution = solution_of(fit)
    if solution.tested.all():
        return solution.factor
    lower, upper = ingredients_of(fit.problem).setup.bounds
    axes = np.eye(len(lower))[~solution.tested]
    errors = np.nan_to_num(_by_information(fit, solution.factor, axes), nan=np.inf, posinf=np.inf)
    lacking = np.maximum((upper - lower)[~solution.tested] ** -2.0 - errors**-2.0, 0)
    return np.vstack(
        [solution.factor, axes * np.sqrt(solution.cost_per_variance * lacking)[:, None]]
    )


@np.errstate(over="ignore", invalid="ignore")
def _by_information(fit: Fit, factor: Floats, gradients: Floats) -> Floats:
    """The factor of JᵀJ loses half as many digits as the covariance would."""
    solution, lengths = solution_of(fit), np.linalg.norm(factor, axis=0)
    seen = lengths != 0
    if not np.isfinite(lengths).all():
        return np.full(len(gradients), np.nan)
    _, values, directions = np.linalg.svd(factor[:, seen] / lengths[seen], full_matrices=False)
    along = gradients[:, seen] / lengths[seen] @ directions.T
    resolved = values > 0
    if (solution.roles != Role.free).any():
        resolved = values > objective_of(fit.problem).core.rank_tolerance
    errors = math.sqrt(solution.cost_per_variance) * np.linalg.norm(
        along[:, resolved] / values[resolved], axis=1
    )
    lost = np.linalg.norm(along[:, ~resolved], axis=1) > _IN_NULL_SPACE * np.linalg.norm(
        along, axis=1
    )
    return np.where(lost | gradients[:, ~seen].any(axis=1), np.nan, errors)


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
