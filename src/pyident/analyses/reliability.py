"""The Hessian set against the Fisher matrix (Marsili-Libelli et al. 2003), and the verdict."""

import math
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from pyident._core import Check, FitJobs, FitResults, Problem, Role
from pyident.analyses.advice import Adviser, Failure, in_words
from pyident.analyses.curvature import Curvature, curvature
from pyident.arrays import Floats
from pyident.caching import cached_property
from pyident.display import Result, Section, percent
from pyident.errors import listing
from pyident.execution.progress import Progress
from pyident.execution.resources import Resources
from pyident.fitting.doubts import doubts_on_intervals
from pyident.fitting.jobs import run_fits
from pyident.fitting.result import Fit, having, names_of, solution_of, t_quantile_of
from pyident.fitting.solution import ON_BOUND, UNDETERMINED, check_level, intervals
from pyident.fitting.verdict import (
    LARGEST_OFFSET,
    VERDICTS,
    Finding,
    Verdict,
    assessing,
    findings,
    judge,
    radii_ratio,
)
from pyident.problem import objective_of

# The relative errors that the step search aims for: near what each kind of model can resolve.
_ALGEBRAIC_TOLERANCE, _INTEGRATED_TOLERANCE = 1e-8, 1e-5
_MOST_PRINTED_PAIRS = 10
# Of N·p² second derivatives, which take about a second and 100 MB. More are computed on request.
_MOST_FOR_CURVATURE = 4_000_000
# From so many parameters on, sparse algebra repays the time that its import takes.
_FEWEST_FOR_SPARSE = 400
_AT_A_MINIMUM = Verdict.UNIDENTIFIABLE, Verdict.CURVED, Verdict.POOR_FIT, Verdict.RELIABLE


@dataclass(frozen=True, eq=False, repr=False)
class Reliability(Result):
    """Whether an estimate and its standard errors deserve trust.

    `checks` has a row for each check that applies: its `figure`, its `limit`, and whether it
    `passed`. `reasons` explains those that decide the verdict. `better` holds the values at which
    another start found a better fit, if one did.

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
    checks: pd.DataFrame = field(default_factory=lambda: _table({}))
    reasons: tuple[str, ...] = ()
    better: pd.Series | None = None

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
        return having(self.fit, *UNDETERMINED)

    @property
    def imprecise(self) -> tuple[str, ...]:
        """The parameters whose standard errors exceed their own size."""
        return tuple(self.fit.stderr.index[self.fit.stderr > self.fit.estimates.abs()])

    @property
    def on_bound(self) -> tuple[str, ...]:
        return having(self.fit, *ON_BOUND)

    @cached_property
    def curvature(self) -> Curvature:
        """Whether symmetric intervals can be trusted, which is a separate question."""
        return curvature(self.fit, level=self.level)

    @property
    def explanation(self) -> str:
        """The verdict in plain words, and what to do about it."""
        sentences = list(self.reasons or [self._reason_without_checks()])
        if len(failed := self.checks.index[~self.checks["passed"]]) > 1:
            sentences.append(f"The checks that failed: {in_words(failed)}.")
        if self.on_bound:
            sentences.append(f"On a bound, and so left out of the test: {listing(self.on_bound)}.")
        if self.imprecise and self.verdict in _AT_A_MINIMUM:
            sentences.append(
                "The data cannot determine the size of these, whose standard errors exceed "
                f"their estimates: {listing(self.imprecise, 50)}."
            )
        if self.verdict == Verdict.RELIABLE:
            doubts = list(doubts_on_intervals(self.fit, self.level))
            sentences += doubts or [self._advice_on_intervals()]
        return "\n".join(sentences)

    def confint(self, level: float = 0.95) -> pd.DataFrame:
        """Intervals of ± t·stderr, from the Hessian."""
        half = t_quantile_of(self.fit, level) * self.stderr
        return intervals(self.fit.estimates - half, self.fit.estimates + half, half.index)

    def to_frame(self) -> pd.DataFrame:
        errors = {"fisher stderr": self.fit.stderr, "hessian stderr": self.stderr}
        return pd.DataFrame({"estimate": self.fit.estimates, **errors})

    def _advice_on_intervals(self) -> str:
        if has_quick_curvature(self.fit):
            return self.curvature.advice
        return (
            "The problem is too large for a quick test of symmetric intervals. Check those that "
            "matter with profile()."
        )

    @property
    def _compares_radii(self) -> bool:
        return bool(self.radii.count()) and (self.checks.empty or "radii" in self.checks.index)

    def _reason_without_checks(self) -> str:
        """No check failed; or this was saved by the first release, which kept only the verdict."""
        if self.verdict == Verdict.RELIABLE:
            every = f", which passes all {len(self.checks)} checks" if len(self.checks) else ""
            agree = " The Hessian and the Fisher matrix agree on its shape."
            return f"This is a minimum{every}.{agree * self._compares_radii}"
        check = {
            Verdict.NOT_SMOOTH: "kink",
            Verdict.NOT_CONVERGED: "offset" if self.offset > LARGEST_OFFSET else "saddle",
            Verdict.UNIDENTIFIABLE: "undetermined" if self.undetermined else "no_dof",
        }.get(self.verdict, "radii")
        return Adviser(self.fit, self.stderr).on_search(Failure(check, self.offset))

    def _sections(self) -> list[Section]:
        return [f"Verdict: {self.verdict}", self.explanation, *details_of(self)]


def has_quick_curvature(fit: Fit) -> bool:
    return fit.observations * len(names_of(fit)) ** 2 <= _MOST_FOR_CURVATURE


def details_of(test: Reliability) -> list[Section]:
    """The figures behind the verdict. The Hessian stands beside Fisher only if that is a check."""
    checks = test.checks.assign(passed=test.checks["passed"].map({True: "yes", False: "NO"}))
    figures = f"Relative offset {test.offset:.2g} (limit {LARGEST_OFFSET})."
    table, pairs = test.to_frame(), pd.DataFrame()
    if test._compares_radii:
        pairs = test.pairs.round(4)
        figures += (
            f"\nRadii {test.radii.min():.4g} to {test.radii.max():.4g}: ratio {test.ratio:.4g} "
            f"(limit {test.threshold:.4g} at {percent(test.level)})."
        )
    else:
        table = pd.DataFrame() if test.better is None else test.fit.estimates.to_frame()
    sections: list[Section] = [
        checks.map(lambda cell: cell if isinstance(cell, str) else f"{cell:.3g}"),
        figures,
        table if test.better is None else table.join(test.better),
    ]
    if len(pairs) > _MOST_PRINTED_PAIRS:
        sections += ["The most curved pairs:", pairs.nlargest(_MOST_PRINTED_PAIRS, "ratio")]
    elif len(pairs) > 1:
        sections += ["Radii for each pair:", pairs]
    return [section for section in sections if len(section)]


def reliability(
    fit: Fit, *, level: float = 0.95, workers: int | None = None, progress: Progress = None
) -> Reliability:
    """Test whether a fit's estimate, and its standard errors, deserve trust."""
    solution, level = solution_of(fit), check_level(level)
    objective, names = objective_of(fit.problem), names_of(fit)
    tolerance = _INTEGRATED_TOLERANCE if objective.system.states else _ALGEBRAIC_TOLERANCE
    job = assessing(FitJobs(starts=solution.theta, matrices=True), objective, tolerance)
    if objective.model.box:
        found = _with_black_box(objective.core, job, Resources(workers, progress))
    else:
        found = run_fits(objective.core, job, Resources(workers, progress), "Verdict")
    checks = findings(objective, found, level)

    hessian, covariance = _in_user_units(found, solution.cost_per_variance)
    factor = _compact(solution.factor)
    fisher = _full(factor.T @ factor) / (solution.cost_per_variance or math.nan)
    radii = np.sort(_radii(found.eigenvalues[0, : solution.tested.sum()]))
    ladder = found.ladder[0][~np.isnan(found.ladder[0, :, 0])]
    spread = math.sqrt(solution.cost_per_variance) if solution.cost_per_variance > 0 else 1.0
    steps = {"step": ladder[:, 0] / spread, "error": ladder[:, 1]}
    stderr = pd.Series(np.sqrt(np.diag(covariance)), names)
    explored = not np.isnan(checks["other_starts"].figure[0])
    elsewhere = bool(found.regular_elsewhere[0]) if explored else None
    better = pd.Series(found.better[0], names, name="better")
    return Reliability(
        fit=fit,
        level=level,
        verdict=VERDICTS[judge(checks)[0]],
        offset=float(found.offset[0]),
        radii=pd.Series(radii, name="radius"),
        threshold=float(checks["radii"].limit[0]),
        hessian=pd.DataFrame(hessian, names, names, copy=False),
        fisher=pd.DataFrame(fisher, names, names, copy=False),
        covariance=pd.DataFrame(covariance, names, names, copy=False),
        steps=pd.DataFrame(steps).assign(chosen=ladder[:, 1] == found.hessian_error[0]),
        checks=_table(checks),
        reasons=_reasons(Adviser(fit, stderr, found.cure[0], elsewhere), checks, found.culprits[0]),
        better=better if better.count() else None,
    )


def _with_black_box(problem: Problem, job: FitJobs, resources: Resources) -> FitResults:
    """A function may raise an error far from its estimate. It is then tested there alone."""
    with suppress(Exception):
        return run_fits(problem, job, resources, "Verdict")
    return run_fits(problem, job._replace(user_start=()), resources, "Verdict")


def _table(checks: dict[str, Finding]) -> pd.DataFrame:
    rows = {name: np.r_[each.figure, each.limit] for name, each in checks.items()}
    table = pd.DataFrame.from_dict(rows, "index", float, ["figure", "limit"]).dropna()
    return table.assign(passed=table["figure"] <= table["limit"]).rename_axis("check")


def _reasons(adviser: Adviser, checks: dict[str, Finding], culprits: Any) -> tuple[str, ...]:
    """One piece of advice: that of the first failure, unless a later one would make it wrong."""
    culprit = {check.name: int(culprits[check]) for check in Check}
    failures = {
        name: Failure(name, float(each.figure[0]), culprit.get(name, -1))
        for name, each in checks.items()
        if np.any(each.failed)
    }
    if not failures:
        return ()
    # A better fit elsewhere says more than why this point is no minimum.
    first = next(iter(failures.values()))
    if checks[first.check].verdict == Verdict.NOT_CONVERGED and first.check != "offset":
        first = failures.get("other_starts", first)
    verdict = checks[first.check].verdict
    misfits = [each for name, each in failures.items() if checks[name].verdict == Verdict.POOR_FIT]
    reasons = [] if verdict == Verdict.POOR_FIT else [adviser.on_search(first)]
    if misfits and verdict in _AT_A_MINIMUM:
        reasons.append(adviser.on_residuals(misfits))
    elif verdict == Verdict.CURVED:
        reasons.append("Use the exact intervals and regions of profile() and region().")
    return tuple(reasons)


def _radii(eigenvalues: Floats) -> Floats:
    with np.errstate(divide="ignore"):
        return np.maximum(eigenvalues, 0) ** -0.5


def _in_user_units(found: FitResults, variance: float) -> tuple[Floats, Floats]:
    """H and 2s²H⁻¹, from the Hessian along the core's directions."""
    directions, eigenvalues = found.directions[0].T, found.eigenvalues[0]
    count = np.count_nonzero(~np.isnan(directions[:1]))
    moved = directions[:, :count].any(axis=1)
    k, along = directions[moved, :count], found.hessian[0, :count, :count]

    def among_all(matrix: Floats | float) -> Floats:
        if moved.all() and np.ndim(matrix):
            return np.asarray(matrix)
        whole = np.full(directions.shape, np.nan)
        whole[np.ix_(moved, moved)] = matrix
        return whole

    hessian: Floats | float = math.nan
    covariance: Floats | float = math.nan
    if count:
        sizes = np.abs(k).max(axis=1)
        back = _compact(_solve(_compact(k / sizes[:, None]), np.diag(1 / sizes)))
        hessian = _full(back.T @ _compact(along) @ back)
    resolved = np.count_nonzero(~np.isnan(eigenvalues))
    if resolved and eigenvalues[0] > 0:
        k, along = k[:, :resolved], along[:resolved, :resolved]
        covariance = _compact(k) * (2 * variance) @ _solve(_compact(along), k.T)
    hessian, covariance = among_all(hessian), among_all(covariance)
    unknown = found.roles[0] != Role.free
    covariance[unknown] = covariance[:, unknown] = np.nan
    return hessian, covariance


def _compact(matrix: Floats) -> Any:
    """A sparse array, if the matrix is large and mostly zero, as it is with many groups."""
    if len(matrix) < _FEWEST_FOR_SPARSE or 10 * np.count_nonzero(used := matrix != 0) > matrix.size:
        return matrix
    from scipy.sparse import csc_array

    places = np.nonzero(used)
    return csc_array((matrix[places], places), matrix.shape)


def _full(matrix: Any) -> Floats:
    return matrix if isinstance(matrix, np.ndarray) else np.asarray(matrix.toarray())


def _solve(matrix: Any, right: Floats) -> Floats:
    if isinstance(matrix, np.ndarray):
        return np.asarray(np.linalg.solve(matrix, right), dtype=float)
    from scipy.sparse.linalg import splu

    # Pivots off the diagonal would bring the full rows forward, and fill everything in.
    return np.asarray(splu(matrix, diag_pivot_thresh=1e-3).solve(right))
