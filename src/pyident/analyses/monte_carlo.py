"""The spread of an estimate over refits to perturbed data."""

import math
from dataclasses import dataclass
from typing import Literal, get_args

import pandas as pd

from pyident._core import FitJobs, FitResults, Resample, Resampling
from pyident.checks import check_choice, whole
from pyident.display import Result, Section, percent
from pyident.errors import PyidentError
from pyident.execution.checkpoint import Checkpoint
from pyident.execution.engines import AnyExecutor
from pyident.execution.progress import Progress
from pyident.execution.resources import Resources
from pyident.fitting.batch import labelled, tally
from pyident.fitting.chunks import spread_fits
from pyident.fitting.jobs import methods_called
from pyident.fitting.result import (
    Fit,
    names_of,
    solution_of,
    t_quantile_of,
)
from pyident.fitting.solution import check_level, intervals
from pyident.problem import objective_of
from pyident.status import STATUSES, Status

Method = Literal["parametric", "bootstrap", "jackknife"]


@dataclass(frozen=True, eq=False, repr=False)
class MonteCarlo(Result):
    """`samples` has a row for each refit that converged, and `status` one for every refit."""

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
        return (factor * self.samples.std()).rename("stderr")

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
        tails = self.samples.quantile([(1 - self.level) / 2, (1 + self.level) / 2]).to_numpy()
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

    def _sections(self) -> list[Section]:
        kind = "mean ± t·stderr" if self.method == "jackknife" else "percentiles"
        headline = (
            f"Monte Carlo ({self.method}) with {len(self.status):,} refits: {tally(self.status)}. "
            f"The intervals are {percent(self.level)} {kind}."
        )
        notes = []
        if self.failed:
            notes.append(
                f"Note: {self.failed:,} failed refits are left out, so the spread may be too small."
            )
        if not self.fit.converged:
            notes.append("Note: the fit that the data were generated from has not converged.")
        return [headline, self.to_frame(), "\n".join(notes)]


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
    resampled residuals; both perturb noisy inputs too. "jackknife" leaves out each observation in
    turn, and ignores `n`. `executor` and `checkpoint` are as in `fit_many`.
    """
    jobs, level = _plan(fit, n, method, seed), check_level(level)
    found = spread_fits(
        objective_of(fit.problem),
        jobs,
        Resources(workers, progress),
        "Monte Carlo",
        executor=executor,
        checkpoint=checkpoint,
        identity={"estimate": jobs.starts, "method": method, "seed": int(seed)},
        needed=("theta", "status"),
    )
    return _collect(fit, method, seed, level, found)


def _plan(fit: Fit, n: int, method: Method, seed: int) -> FitJobs:
    solution = solution_of(fit)
    check_choice(method, "method", get_args(Method))
    if math.isnan(fit.sigma):
        raise PyidentError(
            "This fit has no degrees of freedom, so the size of its noise is unknown. "
            "Give Noise(sd=..., known=True)."
        )
    count = fit.observations if method == "jackknife" else whole(n, "n", 2)
    plan = Resampling(
        method=Resample[method], seed=whole(seed, "seed", 0), sigma=fit.sigma, dof=fit.dof
    )
    methods = methods_called(fit.method or ["auto"])
    return FitJobs(count=count, starts=solution.theta, methods=methods, resampling=plan)


def _collect(fit: Fit, method: Method, seed: int, level: float, found: FitResults) -> MonteCarlo:
    status = labelled(found.status, STATUSES, pd.RangeIndex(len(found.status)), "status")
    samples = pd.DataFrame(found.theta, columns=names_of(fit))[status == Status.CONVERGED.value]
    return MonteCarlo(fit, method, int(seed), level, samples, status)
