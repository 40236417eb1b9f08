"""The uncertainty of a function of the parameters: by the delta method, or by its profile."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np

from pyident.analyses.profiling.paths import baseline_of
from pyident.analyses.profiling.walk import PIN_STIFFNESS, Path, Walk, run_walks
from pyident.arrays import Floats
from pyident.execution.resources import Resources
from pyident.fitting.result import Fit, noise_of, solution_of, t_quantile_of
from pyident.fitting.solution import UNDETERMINED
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
    """√(aᵀCa) for each row a, conditional on the parameters that are on a bound.

    Where parameters compensate one another, a quantity that the data still determine, such as
    their product, keeps its standard error. Any other gets NaN.
    """
    solution = solution_of(fit)
    tested = solution.tested
    gradients = gradients[:, tested]
    if noise_of(fit).robust:
        covariance = solution.covariance[np.ix_(tested, tested)]
        unknown = gradients[:, np.isnan(np.diag(covariance))].any(axis=1)
        variances = np.einsum("ij,jk,ik->i", gradients, np.nan_to_num(covariance), gradients)
        return np.where(unknown, np.nan, np.sqrt(np.maximum(variances, 0)))

    # The factor of JᵀJ loses half as many digits as the covariance would.
    factor = solution.factor[:, tested]
    lengths = np.linalg.norm(factor, axis=0)
    lengths[lengths == 0] = 1
    _, values, directions = np.linalg.svd(factor / lengths, full_matrices=False)
    along = gradients / lengths @ directions.T
    resolved = values > 0
    if np.isin(solution.roles, UNDETERMINED).any():
        resolved = values > objective_of(fit.problem).core.rank_tolerance
    errors = math.sqrt(solution.cost_per_variance) * np.linalg.norm(
        along[:, resolved] / values[resolved], axis=1
    )
    lost = np.linalg.norm(along[:, ~resolved], axis=1)
    return np.where(lost > _IN_NULL_SPACE * np.linalg.norm(along, axis=1), np.nan, errors)


def profile_quantity(
    fit: Fit,
    node: Node,
    probe: SimulationSetup,
    linearised: Floats,
    level: float,
    resources: Resources,
    noise: float = 0.0,
) -> Sequence[Walk]:
    """The walks down and up for an expression at the one row of `probe`.

    `linearised` is its value and gradient. With `noise`, the walks are for a new observation of
    it, with that sd.
    """
    solution = solution_of(fit)
    setup, observables, cost_options = ingredients_of(fit.problem)
    nothing = np.full(len(setup.table), np.nan)
    pinned = (*observables, Observable("pinned", node, nothing, nothing))
    baseline = baseline_of(fit, Objective(setup, pinned, cost_options, probe=probe))

    value, gradient = float(linearised[0]), linearised[1:]
    step = math.hypot(standard_errors(fit, gradient[None])[0], noise)
    tangent = np.nan_to_num(solution.covariance) @ gradient / step**2 if step > 0 else 0 * gradient
    if not step > 0:
        # No linear estimate: take the change that one parameter can make by itself.
        lengths = np.linalg.norm(solution.factor, axis=0)
        moves = (
            math.sqrt(solution.cost_per_variance)
            * np.abs(gradient[lengths > 0])
            / lengths[lengths > 0]
        )
        step = max(moves.max(initial=0), noise) or 0.1 * abs(value) or 1.0
    path = Path(
        baseline.origin._replace(position=value, value=value),
        step,
        tangent,
        np.zeros(len(gradient), dtype=bool),
        t_quantile_of(fit, level),
        weight=math.sqrt(solution.cost_per_variance) / (noise or step / PIN_STIFFNESS),
        counts_penalty=noise > 0,
    )
    return run_walks(baseline, [replace(path, step=-step), path], resources)
