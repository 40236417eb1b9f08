"""The spread of an estimate over refits to perturbed data."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
import pandas as pd

from pyident._core import FitJobs, Resample, Resampling, Role
from pyident.arrays import Floats
from pyident.checks import check_choice, whole
from pyident.display import Result, Section, as_notes, percent
from pyident.errors import PyidentError, listing
from pyident.execution.checkpoint import CORRECTED, Checkpoint
from pyident.execution.engines import AnyExecutor
from pyident.execution.progress import Progress
from pyident.execution.resources import Resources
from pyident.execution.work import Estimate
from pyident.fitting.batch import labelled, tally
from pyident.fitting.chunks import spread_fits
from pyident.fitting.delta_method import variance_from_bounds
from pyident.fitting.jobs import check_size, methods_called
from pyident.fitting.result import Fit, having, names_of, noise_of, solution_of, t_quantile_of
from pyident.fitting.solution import ON_BOUND, UNDETERMINED, check_level, intervals
from pyident.problem import ingredients_of, objective_of
from pyident.status import STATUSES, Status

Method = Literal["parametric", "bootstrap", "jackknife"]


@dataclass(frozen=True, eq=False, repr=False)
class MonteCarlo(Result):
    """`samples` has a row for each refit that converged, and `status` one for every refit.

    A parameter that the fit does not determine has samples, but no standard error or interval.
    """

    fit: Fit
    method: Method
    seed: int
    level: float
    samples: pd.DataFrame
    status: pd.Series

    @property
    def failed(self) -> int:
        """How many refits did not converge, and so are not among the samples."""
        return len(self.status) - len(self.samples)

    @property
    def stderr(self) -> pd.Series:
        n = len(self.samples)
        factor = (n - 1) / math.sqrt(max(n, 1)) if self.method == "jackknife" else 1
        unseen = _unseen_by_jackknife(self.fit) if self.method == "jackknife" else 0
        errors = ((factor * self._determined.std()) ** 2 + unseen) ** 0.5
        return errors.rename("stderr")

    @property
    def bias(self) -> pd.Series:
        """The expected estimate less the true value."""
        factor = len(self.samples) - 1 if self.method == "jackknife" else 1
        return (factor * (self.samples.mean() - self.fit.estimates)).rename("bias")

    @property
    def intervals(self) -> pd.DataFrame:
        """Percentile intervals. A jackknife has none, so it gives `normal_intervals`."""
        if self.method == "jackknife":
            return self.normal_intervals
        tails = self._determined.quantile([(1 - self.level) / 2, (1 + self.level) / 2]).to_numpy()
        return intervals(tails[0], tails[1], self.samples.columns)

    @property
    def normal_intervals(self) -> pd.DataFrame:
        """The mean of the samples ± t·stderr."""
        half = t_quantile_of(self.fit, self.level) * self.stderr
        return intervals(self.samples.mean() - half, self.samples.mean() + half, half.index)

    def to_frame(self) -> pd.DataFrame:
        linear = self.fit.stderr.rename("fisher stderr")
        return pd.concat(
            [self.fit.estimates, self.bias, self.stderr, linear, self.intervals], axis=1
        )

    @property
    def _determined(self) -> pd.DataFrame:
        is_lost = np.isin(solution_of(self.fit).roles, UNDETERMINED)
        return self.samples * np.where(is_lost, np.nan, 1)

    def _sections(self) -> list[Section]:
        kind = "mean ± t·stderr" if self.method == "jackknife" else "percentiles"
        headline = (
            f"Monte Carlo ({self.method}) with {len(self.status):,} refits: {tally(self.status)}. "
            f"The intervals are {percent(self.level)} {kind}."
        )
        return [headline, self.to_frame(), as_notes(self._notes())]

    def _notes(self) -> Iterator[str]:
        if self.failed:
            yield f"{self.failed:,} failed refits are left out, so the spread may be too small."
        if not self.fit.converged:
            yield "the fit that the data were generated from has not converged."
        if bound := listing(having(self.fit, *ON_BOUND)):
            yield f"on a bound: {bound}. Refits pile up there, so profile() gives better intervals."
        if unknown := listing(having(self.fit, *UNDETERMINED)):
            yield f"the data do not determine {unknown}, so their spread means nothing."
        if self.method == "jackknife" and noise_of(self.fit).inputs:
            yield "a jackknife misses the noise of an input that many observations share."


def monte_carlo(
    fit: Fit,
    n: int = 1000,
    method: Method = "parametric",
    *,
    level: float = 0.95,
    seed: int = 0,
    workers: int | None = None,
    progress: Progress = None,
    executor: AnyExecutor | None = None,
    checkpoint: Checkpoint | None = None,
) -> MonteCarlo:
    """Refit `n` perturbed data sets, each from the estimate.

    "parametric" adds noise from the noise model to the fitted values, and "bootstrap" adds
    resampled residuals; both perturb noisy inputs and the priors' means too. "jackknife" leaves out
    each observation in turn, and ignores `n`. `executor` and `checkpoint` are as in `fit_many`.
    """
    jobs, level = _plan(fit, n, method, seed), check_level(level)
    identity: dict[str, object] = {"method": method, "seed": int(seed)}
    if noise_of(fit).priors and method != "jackknife":
        if any(prior.cauchy or prior.power for prior in noise_of(fit).priors):
            raise PyidentError(
                "A Cauchy prior, or one with a prior_power, has no mean to draw again. Use "
                "method='jackknife', or profile the parameters."
            )
        # Stored refits whose priors were not redrawn must not be mixed with these.
        identity[CORRECTED] = True
    found = spread_fits(
        objective_of(fit.problem),
        jobs,
        Resources(workers, progress),
        "Monte Carlo",
        executor=executor,
        checkpoint=checkpoint,
        identity=identity,
        estimate=Estimate(solution_of(fit).theta, solution_of(fit).stderr),
        needed=("theta", "status"),
    )
    status = labelled(found.status, STATUSES, pd.RangeIndex(len(found.status)), "status")
    samples = pd.DataFrame(found.theta, columns=names_of(fit))[status == Status.CONVERGED.value]
    return MonteCarlo(fit, method, int(seed), level, samples, status)


def _plan(fit: Fit, n: int, method: Method, seed: int) -> FitJobs:
    solution = solution_of(fit)
    check_choice(method, "method", get_args(Method))
    if math.isnan(fit.sigma):
        raise PyidentError(
            "This fit has no degrees of freedom, so the size of its noise is unknown. "
            "Give Noise(sd=..., known=True)."
        )
    if method == "jackknife" and (noise_of(fit).correlated or noise_of(fit).has_kinks):
        raise PyidentError(
            "Leaving out one observation does not show the spread under correlated noise, or with "
            'Laplace noise or priors. Use method="parametric" or "bootstrap".'
        )
    count = fit.observations if method == "jackknife" else whole(n, "n", 2)
    check_size(count, len(solution.theta), "n")
    plan = Resampling(
        method=Resample[method],
        seed=whole(seed, "seed", 0),
        sigma=fit.sigma,
        dof=fit.dof,
        theta=solution.theta,
    )
    methods = methods_called(fit.method or ["auto"])
    return FitJobs(count=count, starts=_start(fit), methods=methods, resampling=plan)


def _start(fit: Fit) -> Floats:
    """The estimate, but off its bounds: on a log or logit scale, no search could leave them."""
    solution, setup = solution_of(fit), ingredients_of(fit.problem).setup
    theta, (lower, upper) = solution.theta, setup.bounds
    is_open = [parameter.scale != "linear" for parameter in setup.estimated.values()]
    with np.errstate(divide="ignore", invalid="ignore"):
        errors = math.sqrt(solution.cost_per_variance) / np.linalg.norm(solution.factor, axis=0)
    way = np.fmin(errors, (upper - lower) / 2)
    way = np.where(setup.start == theta, way, np.fmin(way, np.abs(setup.start - theta)))
    inwards = np.where(solution.roles == Role.at_lower, way, -way)
    return np.where(~solution.tested & is_open & np.isfinite(way), theta + inwards, theta)


def _unseen_by_jackknife(fit: Fit) -> Floats:
    """The variances that come from priors and bounds, which stay whatever is left out."""
    solution = solution_of(fit)
    priors = noise_of(fit).prior_rows(solution.theta)[:, 1:]
    shifts = priors @ np.nan_to_num(solution.covariance)
    return np.asarray((shifts**2).sum(axis=0) + variance_from_bounds(fit, np.eye(shifts.shape[1])))
