"""The checks of a fit, and the verdict that each gives when it fails."""

from enum import StrEnum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pyident._core import Check, FitJobs, FitResults, NoiseModel
from pyident.arrays import Floats
from pyident.fitting.solution import ON_BOUND, UNDETERMINED, region_size
from pyident.lowering.objective import Objective

# Ten times the offset at which a search counts as converged.
LARGEST_OFFSET = 0.01
# The step search aims for this relative error where only the verdict is wanted.
VERDICT_TOLERANCE = 5e-4
# Above this relative error, no step has given a stable Hessian.
UNSTABLE = 2e-3


class Verdict(StrEnum):
    """Whether an estimate deserves trust. It is the first of these that applies."""

    INACCURATE = "inaccurate"
    NOT_SMOOTH = "not_smooth"
    NOT_CONVERGED = "not_converged"
    UNIDENTIFIABLE = "unidentifiable"
    CURVED = "curved"
    POOR_FIT = "poor_fit"
    RELIABLE = "reliable"


VERDICTS = tuple(Verdict)


class Finding(NamedTuple):
    """One check of each job. It fails above its limit, and is NaN where it does not apply."""

    verdict: Verdict
    figure: Any
    limit: Any

    @property
    def failed(self) -> Any:
        return self.figure > self.limit


def assessing(jobs: FitJobs, objective: Objective, tolerance: float) -> FitJobs:
    """The same jobs, with all that the verdict needs."""
    smooth, start = not objective.may_have_kinks, objective.setup.stand_in
    return jobs._replace(hessian_tolerance=tolerance, smooth=smooth, user_start=start)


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


def has_radii(noise: NoiseModel) -> bool:
    """Standard errors that come from the Hessian cannot disagree with it, and a kink has none."""
    return not (noise.takes_observed_information or noise.has_kinks)


def findings(objective: Objective, results: FitResults, level: float = 0.95) -> dict[str, Finding]:
    """Every check, in the order in which they decide."""
    eigenvalues, error, roles = results.eigenvalues, results.hessian_error, results.roles

    def measured(verdict: Verdict, *checks: Check) -> dict[str, Finding]:
        return {check.name: Finding(verdict, *results.checks[:, check].T) for check in checks}

    # A negative eigenvalue counts if the Hessian's error cannot explain it.
    size = np.fmax.reduce(np.abs(eigenvalues), axis=1, initial=0)
    margin = np.maximum(3 * np.fmin(error, 1) * size, 1e-3)
    lowest = np.fmin.reduce(eigenvalues, axis=1, initial=np.nan)
    threshold = ratio_threshold(results, objective.noise.known, level)
    ratio = radii_ratio(eigenvalues) if has_radii(objective.noise) else np.nan
    # A job that failed has no offset.
    offset = np.nan_to_num(results.offset, nan=np.inf, posinf=np.inf)
    conflicts = Check.prior_conflict, Check.input_conflict
    residuals = *conflicts, Check.chi_square, Check.outlier, Check.lack_of_fit
    patterns = Check.noise_memory, Check.noise_shape, Check.serial_correlation, Check.trend
    spread = Check.shared_start, Check.unequal_noise, Check.shared_error
    own = roles[:, objective.of_model] if objective.of_model.any() else roles
    return {
        **measured(Verdict.INACCURATE, Check.integration),
        **measured(Verdict.NOT_SMOOTH, Check.jump),
        "kink": Finding(
            Verdict.NOT_SMOOTH, error if objective.may_have_kinks else np.nan, UNSTABLE
        ),
        "offset": Finding(Verdict.NOT_CONVERGED, offset, LARGEST_OFFSET),
        "saddle": Finding(Verdict.NOT_CONVERGED, -lowest, margin),
        **measured(Verdict.NOT_CONVERGED, Check.run_off, Check.other_starts),
        "undetermined": Finding(Verdict.UNIDENTIFIABLE, np.isin(roles, UNDETERMINED).sum(1), 0),
        "no_dof": Finding(Verdict.UNIDENTIFIABLE, np.isnan(results.cost_per_variance), 0),
        "radii": Finding(Verdict.CURVED, ratio, threshold),
        # Without a switch the model is smooth. If its H is unstable, E is far from quadratic.
        "hessian_error": Finding(Verdict.CURVED, error, 10 * UNSTABLE),
        **measured(
            Verdict.POOR_FIT,
            Check.constant,
            Check.exact_values,
            *residuals,
            Check.short_series,
            *patterns,
            *spread,
        ),
        "on_bounds": Finding(
            Verdict.UNIDENTIFIABLE, np.isin(own, ON_BOUND).sum(1), own.shape[1] - 1
        ),
    }


def judge(found: dict[str, Finding]) -> NDArray[np.int64]:
    """Each job's place in VERDICTS."""
    failed = np.broadcast_arrays(*(finding.failed for finding in found.values()))
    codes = [VERDICTS.index(finding.verdict) for finding in found.values()]
    return np.select(failed, codes, VERDICTS.index(Verdict.RELIABLE))
