"""Fits with one parameter held, or one quantity pinned, at a given value."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pyident._core import FitJobs, Method, Role
from pyident.arrays import Floats
from pyident.caching import cached_property
from pyident.execution.resources import Resources
from pyident.fitting.jobs import run_fits
from pyident.fitting.solution import Solution
from pyident.lowering.objective import Objective
from pyident.status import CONVERGED

# Beyond 1e154 squares leave the range of floats, and a parameter seems to have no effect. A refit
# that comes near there may have been held back by that.
LARGEST, _NEAR_LARGEST = 1e150, 1e130
# A parameter that has shrunk by this many decades may be lost to round-off, as in 1 - exp(-k).
LOST_AT = 10
# Refits agree if their costs differ by less than this, in units of s².
_SAME_COST = 1e-6
# The same for two searches, each of which may end at a relative offset of 1e-3 in many parameters.
_TIED = 1e-4
# An error of the cost up to this, in the same units, moves an end by about 0.1% of its distance.
_ACCURATE = 1e-2


class Sample(NamedTuple):
    """A refit. `position` is what was asked for, and `value` what was reached."""

    position: float
    value: float
    theta: Floats
    excess: float  # the rise of the cost, in units of s²; NaN where the model failed
    converged: bool
    roles: NDArray[np.uint8]
    in_range: bool = True  # of floats; beyond it, the next refit could not follow
    resolved: bool = True  # round-off is small beside the noise
    has_shrunk: bool = False  # a parameter has, by more than LOST_AT

    @property
    def tau(self) -> float:
        return 0.0 if self.excess < 0 else math.sqrt(self.excess)


@dataclass(frozen=True, eq=False)
class Baseline:
    """An objective with its minimum, against which rises are measured."""

    objective: Objective
    solution: Solution
    landmarks: tuple[Floats, ...] = ()  # values of θ that are worth a start
    plateaus: Floats | float = math.inf  # |θ| where the plateau that an estimate is on begins

    def excess(self, cost: Floats) -> Floats:
        """(E - Ê)/s², or its counterpart for the costs of noise/whitening.hpp."""
        solution = self.solution
        dof = max(solution.observations - len(solution.theta), 1)
        rise = self.objective.noise.rise_of_squares(cost - solution.cost, dof)
        return rise / solution.cost_per_variance

    @property
    def origin(self) -> Sample:
        return Sample(math.nan, math.nan, self.solution.theta, 0.0, True, self.solution.roles)

    @cached_property
    def conditional_errors(self) -> Floats:
        """Each parameter's standard error with the others held; inf if it has no effect at all."""
        with np.errstate(divide="ignore", over="ignore"):
            lengths = np.linalg.norm(self.solution.factor, axis=0)
            return np.asarray(math.sqrt(self.solution.cost_per_variance) / lengths)

    @cached_property
    def most_round_off(self) -> float:
        """In units of s, for a refit to count. The fit itself may have much, as from a baseline."""
        solution = self.solution
        own = _round_off(solution.theta[None], solution.factor.T[None]).item()
        return max(1e-3, 100 * own / math.sqrt(solution.cost_per_variance))

    def within_bounds(self, starts: Floats, substitutes: Floats) -> Floats:
        lower, upper = self._limits
        return np.asarray(np.where((starts > lower) & (starts < upper), starts, substitutes))

    def is_accurate(self, theta: Floats) -> bool:
        """Whether a tighter integration gives the same cost here."""
        if not self.objective.system.states:
            return True
        costs = [self.objective.evaluate(theta, tight=tight).cost[0] for tight in (False, True)]
        return (
            math.isfinite(sum(costs))
            and abs(costs[0] - costs[1]) < _ACCURATE * self.solution.cost_per_variance
        )

    def leads_to_a_copy(self, theta: Floats, errors: float) -> bool:
        """Whether a search from here ends as low as the estimate, but so many `errors` from it.

        That is the same fit under other labels, as when two exponentials change places.
        """
        solution = self.solution
        jobs = FitJobs(starts=theta, methods=[Method.lm])
        end = run_fits(self.objective.core, jobs, Resources(1, False))
        both = np.sqrt([end.variance[0], np.diag(solution.covariance)])
        apart = np.abs(end.theta[0] - solution.theta) > errors * both.min(axis=0)
        ties = end.status[0] == CONVERGED and abs(self.excess(end.cost)[0]) < _TIED
        return bool(ties and np.isfinite(both).all() and apart.any())

    @cached_property
    def sizes(self) -> Floats:
        """Of the parameters. An estimate alone may be next to 0, or anywhere on a plateau."""
        return np.asarray(np.minimum(self._largest, self.plateaus))

    @cached_property
    def _largest(self) -> Floats:
        return np.asarray(np.abs([self.solution.theta, self.objective.setup.start]).max(axis=0))

    @cached_property
    def _limits(self) -> Floats:
        return np.asarray(np.clip(self.objective.setup.bounds, -LARGEST, LARGEST))

    def steps(self, errors: Floats) -> Floats:
        """Standard errors as first steps: not far beyond a parameter's size, and never NaN."""
        sizes, alone = self._largest, self.conditional_errors
        steps = np.minimum(np.where(np.isnan(errors), alone, errors), 10 * sizes)
        trusted = np.isfinite(alone) & ((self.solution.roles != Role.no_effect) | (sizes == 0))
        steps = np.where(trusted, np.maximum(steps, alone), steps)
        # With no size and no effect, a walk has to search all the floats.
        return np.clip(steps, 1 / LARGEST, LARGEST)


@dataclass(frozen=True, eq=False)
class Path:
    """One side of a profile: it moves parameter `index`, or else the objective's pinned cell."""

    origin: Sample
    step: float  # about one standard error, with the sign of the direction
    tangent: Floats  # the expected change of θ for a change of 1
    held: NDArray[np.bool_]
    threshold: float  # on τ
    size: float  # the longest distance that is natural to what moves; inf if unknown
    start: float  # its value at the user's start, which shows its scale if the fit has run off
    index: int | None = None
    bound: float = math.nan  # NaN: none
    bound_is_open: bool = False
    noise: float = 0.0  # above 0, the pin stands for a new observation with this sd

    @property
    def lags(self) -> bool:
        """Whether a refit falls short of the position that was asked for."""
        return self.index is None and not self.noise


class Effort(Enum):
    """The methods of a search, and its evaluations for each parameter (0: the methods' own)."""

    USUAL = (Method.lm, Method.bfgs), 0
    BRIEF = (Method.lm,), 25
    UTMOST = (Method.auto,), 0


class Question(NamedTuple):
    """The best refit at a position from any of the starts."""

    position: float
    starts: Floats
    fallback: Floats  # for what the starts would put out of bounds
    width: float = math.inf  # a pin that misses by this much adds s² to the cost
    effort: Effort = Effort.USUAL
    held: NDArray[np.bool_] | None = None  # in place of the path's


def refit(
    baseline: Baseline, requests: Sequence[tuple[Path, Question]], resources: Resources
) -> list[Sample]:
    """The answer to each question. It does not depend on the others."""
    answers: dict[int, Sample] = {}
    for effort in Effort:
        if own := [k for k, (_, question) in enumerate(requests) if question.effort is effort]:
            found = _refit_alike(baseline, [requests[k] for k in own], effort, resources)
            answers.update(zip(own, found, strict=True))
    return [answers[k] for k in range(len(requests))]


def _round_off(theta: Floats, columns: Floats) -> Floats:
    """How far rounding each θ moves the residuals. It is large where huge terms cancel."""
    return np.asarray(math.ulp(1) * np.abs(columns * theta[..., None]).sum(axis=(1, 2)))


def _refit_alike(
    baseline: Baseline,
    requests: Sequence[tuple[Path, Question]],
    effort: Effort,
    resources: Resources,
) -> list[Sample]:
    unit = math.sqrt(baseline.solution.cost_per_variance)
    rows = [(path, question) for path, question in requests for _ in range(len(question.starts))]
    starts = np.concatenate([question.starts for _, question in requests])
    starts = baseline.within_bounds(starts, np.array([question.fallback for _, question in rows]))
    for start, (path, question) in zip(starts, rows, strict=True):
        if path.index is not None:
            start[path.index] = question.position
    pins = np.array([(asked.position, unit / (path.noise or asked.width)) for path, asked in rows])
    methods, budget = effort.value
    jobs = FitJobs(
        count=len(rows),
        starts=starts,
        methods=list(methods),
        max_evaluations=budget * (starts.shape[1] + 1),
        held=np.array([path.held if asked.held is None else asked.held for path, asked in rows]),
        pins=pins,
        matrices=True,
    )
    found = run_fits(baseline.objective.core, jobs, resources)

    theta, roles, cost = found.theta, found.roles, found.cost
    values = np.where([path.lags for path, _ in rows], found.pinned, pins[:, 0])
    with np.errstate(all="ignore"):
        excess = baseline.excess(cost - (pins[:, 1] * (values - pins[:, 0])) ** 2)
        round_off, cost = _round_off(theta, found.factor) / unit, cost / unit**2
    sizes = np.abs(theta)
    in_range = sizes.max(axis=1) < _NEAR_LARGEST
    if (tiny := sizes < 1 / _NEAR_LARGEST).any():
        has_effect = np.isin(roles, (Role.free, Role.compensated))
        in_range &= ~(tiny & (sizes > 0) & has_effect).any(axis=1)
    resolved = in_range & (round_off < baseline.most_round_off)
    # A search that floats cannot follow stops, and seems to have converged.
    converged = (found.status == CONVERGED.value) & resolved
    has_shrunk = (sizes < 10.0**-LOST_AT * baseline.sizes).any(axis=1)
    ranks = np.where(np.isnan(cost), np.inf, cost - 10 * _SAME_COST * converged).tolist()
    chosen, first = [], 0
    for _, question in requests:
        own = ranks[first : first + len(question.starts)]
        # Of those that agree the first counts, so that no parameter drifts without a gain.
        least = min(own) + _SAME_COST
        chosen.append(first + [rank <= least for rank in own].index(True))
        first += len(own)
    columns = pins[:, 0], values, theta, excess, converged, roles, in_range, resolved, has_shrunk
    fields: list[Any] = [each.tolist() if each.ndim == 1 else each for each in columns]
    samples = list(map(Sample, *fields))
    return [samples[k] for k in chosen]
