"""The rules that turn a fit's offset, rank and Hessian into a verdict."""

from enum import StrEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pyident._core import FitResults
from pyident.arrays import Floats
from pyident.fitting.solution import ON_BOUND, UNDETERMINED, region_size
from pyident.lowering.objective import Objective
from pyident.status import FIRST_FAILURE

LARGEST_OFFSET = 0.01
# The step search aims for this relative error where only the verdict is wanted.
VERDICT_TOLERANCE = 5e-4
# Above this relative error, no step has given a stable Hessian.
UNSTABLE = 2e-3


class Verdict(StrEnum):
    """Whether an estimate deserves trust. It is the first of these that applies."""

    NOT_SMOOTH = "not_smooth"
    NOT_CONVERGED = "not_converged"
    UNIDENTIFIABLE = "unidentifiable"
    CURVED = "curved"
    RELIABLE = "reliable"


VERDICTS = tuple(Verdict)


def radii_ratio(eigenvalues: Floats) -> Any:
    """r_max/r_min along the last axis. It is infinite without a minimum; NaN entries are unused."""
    lowest = np.fmin.reduce(eigenvalues, axis=-1, initial=np.inf)
    highest = np.fmax.reduce(eigenvalues, axis=-1, initial=0)
    with np.errstate(all="ignore"):
        return np.where(lowest > 0, np.maximum(np.sqrt(highest / lowest), 1), np.inf)


def ratio_threshold(results: FitResults, known: bool, level: float) -> Floats:
    """1 + √(pF/dof) for each job."""
    p = (~np.isin(results.roles, ON_BOUND)).sum(axis=1)
    # Most batches have few distinct pairs, and the quantile is slow.
    base = results.roles.shape[1] + 1
    distinct, which = np.unique(
        np.maximum(results.dof, 0) * np.int64(base) + p, return_inverse=True
    )
    dof, p = np.divmod(distinct, base)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.asarray((1 + np.sqrt(region_size(level, p, dof, known) / dof))[which])


def is_indefinite(results: FitResults) -> NDArray[np.bool_]:
    """Whether H has a negative eigenvalue that its error cannot explain."""
    eigenvalues = results.eigenvalues
    size = np.fmax.reduce(np.abs(eigenvalues), axis=1, initial=0)
    margin = np.maximum(3 * np.fmin(results.hessian_error, 1) * size, 1e-3)
    return np.asarray(np.fmin.reduce(eigenvalues, axis=1, initial=np.inf) < -margin)


def judge(objective: Objective, results: FitResults, level: float = 0.95) -> NDArray[np.int64]:
    """Each job's place in VERDICTS."""
    error = results.hessian_error
    threshold = ratio_threshold(results, objective.noise.known, level)
    # A model without switches is smooth. If its H is unstable, E is far from quadratic.
    rules = {
        Verdict.NOT_SMOOTH: np.isinf(error) | ((error > UNSTABLE) & objective.may_have_kinks),
        Verdict.NOT_CONVERGED: (results.status >= FIRST_FAILURE)
        | (results.offset > LARGEST_OFFSET)
        | is_indefinite(results),
        Verdict.UNIDENTIFIABLE: np.isin(results.roles, UNDETERMINED).any(axis=1)
        | np.isnan(results.cost_per_variance),
        Verdict.CURVED: (radii_ratio(results.eigenvalues) > threshold) | (error > 10 * UNSTABLE),
    }
    codes = list(map(VERDICTS.index, rules))
    return np.select(list(rules.values()), codes, VERDICTS.index(Verdict.RELIABLE))
