"""The Hessian set against the Fisher matrix (Marsili-Libelli et al. 2003), and the verdict."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
import pandas as pd

from pyident._core import FitJobs, FitResults, Role
from pyident.analyses.curvature import Curvature, curvature
from pyident.arrays import Floats
from pyident.display import Result, Section, percent
from pyident.errors import listing
from pyident.execution.progress import Progress
from pyident.execution.resources import Resources
from pyident.fitting.jobs import run_fits
from pyident.fitting.result import Fit, names_of, solution_of, t_quantile_of
from pyident.fitting.solution import (
    ON_BOUND,
    UNDETERMINED,
    check_level,
    intervals,
)
from pyident.fitting.verdict import (
    LARGEST_OFFSET,
    VERDICTS,
    Verdict,
    judge,
    radii_ratio,
    ratio_threshold,
)
from pyident.problem import objective_of

# The relative errors that the step search aims for: near what each kind of model can resolve.
_ALGEBRAIC_TOLERANCE, _INTEGRATED_TOLERANCE = 1e-8, 1e-5
_MOST_PRINTED_PAIRS = 10


@dataclass(frozen=True, eq=False, repr=False)
class Reliability(Result):
    """Whether an estimate is a minimum that the data determine, and how curved E is there.

    `hessian` is H, and `fisher` is JᵀJ/s²; `covariance` is 2s²H⁻¹, to set beside the fit's own.
    Parameters on a bound are left out of the test, and have NaN. `radii` are in rising order; one
    is infinite where E does not curve upwards, and NaN where J cannot see its direction.
    `steps` is the Hessian's step search: the relative error at each step, in standard errors.
    """

    fit: Fit
    level: float
    verdict: Verdict
    offset: float
    radii: pd.Series
    threshold: float
    hessian: pd.DataFrame
    fisher: pd.DataFrame
    covariance: pd.DataFrame
    steps: pd.DataFrame

    @property
    def ratio(self) -> float:
        """The largest radius over the smallest."""
        return float(radii_ratio(self.radii.to_numpy() ** -2.0))

    @property
    def stderr(self) -> pd.Series:
        """From the Hessian."""
        return pd.Series(np.sqrt(np.diag(self.covariance)), self.covariance.index, name="stderr")

    @property
    def pairs(self) -> pd.DataFrame:
        """The smallest and largest radius for each pair of parameters, with the others held."""
        solution = solution_of(self.fit)
        tested = np.flatnonzero(solution.tested & (solution.roles != Role.no_effect))
        pairs = np.array(list(combinations(tested, 2)), dtype=int).reshape(-1, 2)
        first, second = pairs.T
        lengths = np.linalg.norm(solution.factor, axis=0)
        with np.errstate(all="ignore"):
            unit_columns = solution.factor / lengths
            h = self.hessian.to_numpy() / np.outer(lengths, lengths) / 2
            # The roots of det(H/2 - μ·JᵀJ) = 0 for each 2×2 block.
            cosine = (unit_columns.T @ unit_columns)[first, second]
            a, b, d = h[first, first], h[first, second], h[second, second]
            sine_squared = np.where(1 - cosine**2 > 1e-12, 1 - cosine**2, np.nan)
            mean = ((a + d) / 2 - b * cosine) / sine_squared
            half = np.sqrt(np.maximum(mean**2 - (a * d - b * b) / sine_squared, 0))
            r_min, r_max = _radii(mean + half), _radii(mean - half)
            columns = {"r_min": r_min, "r_max": r_max, "ratio": r_max / r_min}
        names = np.array(names_of(self.fit))
        return pd.DataFrame(columns, pd.MultiIndex.from_arrays([names[first], names[second]]))

    @property
    def undetermined(self) -> tuple[str, ...]:
        """The parameters that have no effect, or that others can compensate exactly."""
        return self._having(*UNDETERMINED)

    @property
    def imprecise(self) -> tuple[str, ...]:
        """The parameters whose standard errors exceed their own size."""
        return tuple(self.fit.stderr.index[self.fit.stderr > self.fit.estimates.abs()])

    @property
    def on_bound(self) -> tuple[str, ...]:
        return self._having(*ON_BOUND)

    @cached_property
    def curvature(self) -> Curvature:
        """Whether symmetric intervals can be trusted, which is a separate question."""
        return curvature(self.fit, level=self.level)

    @property
    def explanation(self) -> str:
        """The verdict in plain words, and what to do about it."""
        sentences = [self._explain_verdict()]
        if self.verdict != Verdict.UNIDENTIFIABLE and self.undetermined:
            sentences.append(self._explain_rank())
        if self.on_bound:
            sentences.append(f"On a bound, and so left out of the test: {listing(self.on_bound)}.")
        if self.verdict in (Verdict.RELIABLE, Verdict.CURVED, Verdict.UNIDENTIFIABLE):
            if self.imprecise:
                sentences.append(
                    "The data cannot determine the size of these, whose standard errors exceed "
                    f"their estimates: {listing(self.imprecise, 50)}."
                )
            if self.verdict != Verdict.UNIDENTIFIABLE:
                sentences.append(self.curvature.advice)
        return "\n".join(sentences)

    def confint(self, level: float = 0.95) -> pd.DataFrame:
        """Intervals of ± t·stderr, from the Hessian."""
        half = t_quantile_of(self.fit, level) * self.stderr
        return intervals(self.fit.estimates - half, self.fit.estimates + half, half.index)

    def to_frame(self) -> pd.DataFrame:
        errors = {"fisher stderr": self.fit.stderr, "hessian stderr": self.stderr}
        return pd.DataFrame({"estimate": self.fit.estimates, **errors})

    def _having(self, *roles: Role) -> tuple[str, ...]:
        chosen = np.isin(solution_of(self.fit).roles, roles)
        return tuple(np.array(names_of(self.fit), dtype=object)[chosen])

    def _explain_rank(self) -> str:
        sentences = []
        if compensated := self._having(Role.compensated):
            sentences.append(
                f"The data cannot tell {listing(compensated, 50)} apart: a change in one can be "
                "undone by the others. Fix one of them, or measure something else."
            )
        if silent := self._having(Role.no_effect):
            sentences.append(
                f"The observations do not depend on {listing(silent, 50)} here. Fix or remove "
                "what has no effect, or try another start."
            )
        return " ".join(sentences) or (
            "There are no more observations than parameters, so nothing measures the noise. "
            "Add data, or give Noise(sd=..., known=True)."
        )

    def _explain_verdict(self) -> str:
        match self.verdict:
            case Verdict.NOT_SMOOTH:
                return (
                    "The sum of squares has a jump or a kink at the estimate, so no step gives a "
                    "stable Hessian, and standard errors mean little. Use monte_carlo()."
                )
            case Verdict.NOT_CONVERGED if self.offset > LARGEST_OFFSET:
                distance = self.offset * math.sqrt(max(self.radii.count(), 1))
                cure = "Fit again from here, or with several starts."
                if self.fit.converged:
                    cure = "The integration was too coarse: lower the solver's rtol."
                return (
                    f"The search stopped short: the minimum is about {distance:.2g} standard "
                    f"errors away. Do not use these estimates. {cure}"
                )
            case Verdict.NOT_CONVERGED:
                return (
                    "The sum of squares is level here but curves downwards, so this is a saddle, "
                    "not a minimum. Do not use these estimates. Fit from other starts."
                )
            case Verdict.UNIDENTIFIABLE:
                return self._explain_rank()
            case Verdict.CURVED:
                return (
                    "This is a minimum, but the Hessian and the Fisher matrix disagree about its "
                    "shape. Doubt the model, and use the exact regions of profile() and region()."
                )
        return (
            "This is a local minimum, and the Hessian and the Fisher matrix agree about its shape."
        )

    def _sections(self) -> list[Section]:
        figures = f"Relative offset {self.offset:.2g} (limit {LARGEST_OFFSET})."
        if self.radii.count():
            figures += (
                f"\nRadii {self.radii.min():.4g} to {self.radii.max():.4g}: ratio {self.ratio:.4g} "
                f"(limit {self.threshold:.4g} at {percent(self.level)})."
            )
        sections: list[Section] = [
            f"Verdict: {self.verdict}",
            self.explanation,
            figures,
            self.to_frame(),
        ]
        if len(pairs := self.pairs) > _MOST_PRINTED_PAIRS:
            sections += ["The most curved pairs:", pairs.nlargest(_MOST_PRINTED_PAIRS, "ratio")]
        elif len(pairs) > 1:
            sections += ["Radii for each pair:", pairs]
        return sections


def reliability(
    fit: Fit, *, level: float = 0.95, workers: int | None = None, progress: Progress = None
) -> Reliability:
    """Test whether a fit's estimate, and its standard errors, deserve trust."""
    solution, level = solution_of(fit), check_level(level)
    objective, names = objective_of(fit.problem), names_of(fit)
    tolerance = _INTEGRATED_TOLERANCE if objective.system.states else _ALGEBRAIC_TOLERANCE
    job = FitJobs(starts=solution.theta, hessian_tolerance=tolerance, matrices=True)
    found = run_fits(objective.core, job, Resources(workers, progress), "Hessian")

    hessian, covariance = _in_user_units(found, solution.cost_per_variance)
    fisher = solution.factor.T @ solution.factor / (solution.cost_per_variance or math.nan)
    radii = np.sort(_radii(found.eigenvalues[0, : solution.tested.sum()]))
    ladder = found.ladder[0][~np.isnan(found.ladder[0, :, 0])]
    spread = math.sqrt(solution.cost_per_variance) if solution.cost_per_variance > 0 else 1.0
    steps = {"step": ladder[:, 0] / spread, "error": ladder[:, 1]}
    return Reliability(
        fit=fit,
        level=level,
        verdict=VERDICTS[judge(objective, found, level)[0]],
        offset=float(found.offset[0]),
        radii=pd.Series(radii, name="radius"),
        threshold=float(ratio_threshold(found, objective.noise.known, level)[0]),
        hessian=pd.DataFrame(hessian, names, names),
        fisher=pd.DataFrame(fisher, names, names),
        covariance=pd.DataFrame(covariance, names, names),
        steps=pd.DataFrame(steps).assign(chosen=ladder[:, 1] == found.hessian_error[0]),
    )


def _radii(eigenvalues: Floats) -> Floats:
    with np.errstate(divide="ignore"):
        return np.maximum(eigenvalues, 0) ** -0.5


def _in_user_units(found: FitResults, variance: float) -> tuple[Floats, Floats]:
    """H and 2s²H⁻¹, from the Hessian along the core's directions."""
    directions, eigenvalues = found.directions[0].T, found.eigenvalues[0]
    hessian, covariance = np.full((2, *directions.shape), np.nan)
    count = np.count_nonzero(~np.isnan(directions).all(axis=0))
    moved = directions[:, :count].any(axis=1)
    k, along = directions[moved, :count], found.hessian[0, :count, :count]
    if count:
        sizes = np.abs(k).max(axis=1)
        back = np.linalg.inv(k / sizes[:, None]) / sizes
        hessian[np.ix_(moved, moved)] = back.T @ along @ back
    resolved = np.count_nonzero(~np.isnan(eigenvalues))
    if resolved and eigenvalues[0] > 0:
        k, along = k[:, :resolved], along[:resolved, :resolved]
        covariance[np.ix_(moved, moved)] = 2 * variance * k @ np.linalg.solve(along, k.T)
    unknown = found.roles[0] != Role.free
    covariance[unknown] = covariance[:, unknown] = np.nan
    return hessian, covariance
