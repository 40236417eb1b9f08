"""The standard error of a function of the parameters, from its gradient."""

import math

import numpy as np

from pyident._core import Distribution, Role
from pyident.arrays import Floats
from pyident.errors import listing
from pyident.fitting.result import Fit, having, linearisation_of, noise_of, solution_of
from pyident.fitting.solution import ON_BOUND
from pyident.problem import ingredients_of, objective_of

# A quantity is determined if less than this share of its gradient is in the null space of J.
_IN_NULL_SPACE = 1e-5
# Of a count. A search that heads for a mean of 0 has stopped below this.
_NO_VARIANCE = 1e-4


@np.errstate(over="ignore", invalid="ignore")
def standard_errors(fit: Fit, gradients: Floats) -> Floats:
    """√(aᵀCa) for each row a. A parameter on a bound is as uncertain as it would be without it.

    Where parameters compensate one another, a quantity that the data still determine, such as
    their product, keeps its standard error. Any other gets NaN, as does a row that is not finite.
    """
    finite, errors = np.isfinite(gradients).all(axis=1), np.full(len(gradients), np.nan)
    if noise_of(fit).robust:
        errors[finite] = _by_covariance(fit, gradients[finite])
    else:
        errors[finite] = _by_information(fit, _information_factor(fit), gradients[finite])
    return errors


def _by_covariance(fit: Fit, gradients: Floats) -> Floats:
    solution = solution_of(fit)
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
    if not (names := listing(having(fit, *ON_BOUND))):
        return ()
    return (
        f"On a bound: {names}. That uncertainty is included as if there were no bound, so a "
        "symmetric interval may reach past it. A profile keeps within it.",
    )


def _without_empty_counts(fit: Fit) -> Floats:
    """R. A count whose variance is next to 0 would have an infinite information, though a few zeros
    allow a mean near 1. Where such counts decide a parameter, they get a variance of 1.
    """
    solution, noise = solution_of(fit), noise_of(fit)
    if not any(output.distribution >= Distribution.poisson for output in noise.outputs):
        return solution.factor
    linear = linearisation_of(fit)
    empty = (linear.sd < _NO_VARIANCE**0.5 * linear.spacing) & (np.abs(linear.residuals) < 1)
    rows = linear.whiten(linear.jacobian)
    if not ((rows[empty] ** 2).sum(axis=0) > (rows[~empty] ** 2).sum(axis=0)).any():
        return solution.factor
    rows[empty] *= (linear.sd / np.where(empty, linear.spacing, 1))[empty, None]
    priors = noise.prior_rows(solution.theta)[:, 1:]
    return np.asarray(np.vstack([rows, priors, np.zeros_like(solution.factor)]))


def _information_factor(fit: Fit) -> Floats:
    """R, with rows that make no parameter on a bound more uncertain than its range is wide."""
    solution = solution_of(fit)
    factor = _without_empty_counts(fit)
    if solution.tested.all():
        return factor
    lower, upper = ingredients_of(fit.problem).setup.bounds
    axes = np.eye(len(lower))[~solution.tested]
    errors = np.nan_to_num(_by_information(fit, factor, axes), nan=np.inf, posinf=np.inf)
    lacking = np.maximum((upper - lower)[~solution.tested] ** -2.0 - errors**-2.0, 0)
    return np.vstack([factor, axes * np.sqrt(solution.cost_per_variance * lacking)[:, None]])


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
    spread = np.linalg.norm(along[:, resolved] / values[resolved], axis=1)
    unresolved, whole = (np.linalg.norm(part, axis=1) for part in (along[:, ~resolved], along))
    lost = (unresolved > _IN_NULL_SPACE * whole) | gradients[:, ~seen].any(axis=1)
    return np.where(lost, np.nan, math.sqrt(solution.cost_per_variance) * spread)
