"""Walks away from the estimate, refitting at each step, until the cost has risen to a threshold.

A walk is a generator that asks for refits. `run_walks` advances many in step, so that the core
gets the refits of each round as one batch for its lanes and threads.
"""

import math
from collections.abc import Generator, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pyident._core import FitJobs, Method
from pyident.arrays import Floats
from pyident.execution.progress import reporting
from pyident.execution.resources import Resources
from pyident.fitting.jobs import run_fits
from pyident.fitting.solution import Solution
from pyident.lowering.objective import Objective
from pyident.status import CONVERGED

_STEPS_TO_THRESHOLD = 5
_MOST_STEPS = 80
_MOST_SETBACKS = 12
_GROWTH = 3.0
# A walk that is still below the threshold this many first steps away has an open end.
_FARTHEST = 1e7
# So has one that cannot go on, if τ rose by less than this over the last half of the way.
_LEVEL = 2e-3
_TAU_TOLERANCE = 2e-6
# A pinned quantity that lags this many penalty widths behind its target cannot go further.
_LARGEST_LAG = 1e3
# A pin is this many times as precise as the quantity that it holds. Any stiffness gives points on
# the profile, since the value reached is what counts.
PIN_STIFFNESS = 30.0


class End(StrEnum):
    FOUND = "found"
    OPEN = "open"
    AT_BOUND = "at_bound"
    FAILED = "failed"


class Sample(NamedTuple):
    """A refit. `position` is what was asked for, and `value` what was reached."""

    position: float
    value: float
    theta: Floats
    excess: float  # the rise of the cost, in units of s²; NaN where the model failed
    converged: bool
    roles: NDArray[np.uint8]

    @property
    def tau(self) -> float:
        return math.sqrt(max(self.excess, 0))


@dataclass(frozen=True, eq=False)
class Path:
    """One side of a profile: it moves parameter `index`, or else the objective's pinned cell."""

    origin: Sample
    step: float  # about one standard error, with the sign of the direction
    tangent: Floats  # the expected change of θ for a change of 1
    held: NDArray[np.bool_]
    threshold: float  # on τ
    index: int | None = None
    bound: float = math.nan  # NaN: none
    bound_is_open: bool = False
    weight: float = 0.0  # of the pin
    counts_penalty: bool = False  # the pin stands for a new observation


@dataclass
class Walk:
    end: End = End.FAILED
    value: float = math.nan
    samples: list[Sample] = field(default_factory=list)  # outwards, without the origin
    last: Sample | None = None  # at the end, where there is one


# A position, the start of the refit there, and another start for what would leave the bounds.
Question = tuple[float, Floats, Floats]
Walker = Generator[Question, Sample, Walk]


@dataclass(frozen=True, eq=False)
class Baseline:
    """An objective with its minimum, against which rises are measured."""

    objective: Objective
    solution: Solution

    def excess(self, cost: Floats) -> Floats:
        """(E - Ê)/s², or its counterpart for the costs of noise/whitening.hpp."""
        solution = self.solution
        dof = max(solution.observations - len(solution.theta), 1)
        rise = self.objective.noise.rise_of_squares(cost - solution.cost, dof)
        return rise / solution.cost_per_variance

    @property
    def origin(self) -> Sample:
        return Sample(math.nan, math.nan, self.solution.theta, 0.0, True, self.solution.roles)


def run_walks(baseline: Baseline, paths: Sequence[Path], resources: Resources) -> list[Walk]:
    """A walk's result does not depend on which others run beside it."""
    walkers = dict(enumerate(map(_walk, paths)))
    walks: dict[int, Walk] = {}
    answers: dict[int, Sample | None] = dict.fromkeys(walkers)
    quiet = Resources(resources.threads)
    with reporting(resources.progress, len(paths), "Profiling") as report:
        while True:
            asked = {}
            for k, answer in answers.items():
                try:
                    asked[k] = next(walkers[k]) if answer is None else walkers[k].send(answer)
                except StopIteration as stop:
                    walks[k] = stop.value
            if not asked:
                return [walks[k] for k in range(len(paths))]
            found = refit(baseline, [(paths[k], *asked[k]) for k in asked], quiet)
            answers = dict(zip(asked, found, strict=True))
            if report:
                report(len(walks))


def refit(
    baseline: Baseline, requests: Sequence[tuple[Path, float, Floats, Floats]], resources: Resources
) -> list[Sample]:
    """The answer to each path's `Question`."""
    paths, positions, guesses, fallbacks = zip(*requests, strict=True)
    lower, upper = baseline.objective.setup.bounds
    starts = np.array(guesses)
    starts = np.where((starts > lower) & (starts < upper), starts, fallbacks)
    for start, path, position in zip(starts, paths, positions, strict=True):
        if path.index is not None:
            start[path.index] = position
    weights = np.array([path.weight for path in paths])
    jobs = FitJobs(
        count=len(paths),
        starts=starts,
        methods=[Method.lm, Method.bfgs],
        held=np.array([path.held for path in paths]),
        pins=np.column_stack([positions, weights]),
    )
    found = run_fits(baseline.objective.core, jobs, resources)

    lags = np.array([path.index is None and not path.counts_penalty for path in paths])
    values = np.where(lags, found.pinned, positions)
    excess = baseline.excess(found.cost - (weights * (values - positions)) ** 2)
    columns = (
        values.tolist(),
        found.theta,
        excess.tolist(),
        found.status == CONVERGED,
        found.roles,
    )
    return list(map(Sample, positions, *columns))


def _better(first: Sample, second: Sample) -> Sample:
    """The lower of two refits. If they agree, one that has converged."""
    return min(first, second, key=lambda s: (math.isnan(s.excess), s.excess - 1e-6 * s.converged))


def _walk(path: Path) -> Walker:
    walk, last, tangent = Walk(), path.origin, path.tangent
    rise = path.threshold / _STEPS_TO_THRESHOLD
    step, setbacks = path.step * rise, 0
    while len(walk.samples) < _MOST_STEPS and setbacks < _MOST_SETBACKS:
        position = last.position + step
        if (position - path.bound) * step >= 0:
            gap = last.position - path.bound
            arrived = abs(gap) * _FARTHEST**2 <= abs(path.origin.position - path.bound)
            if arrived or (path.bound_is_open and _is_level(path, walk.samples)):
                return _ended(walk, End.AT_BOUND, path.bound, last)
            position = path.bound + gap / 10 if path.bound_is_open else path.bound
        step = position - last.position
        if step == 0:
            break
        sample = yield position, last.theta + step * tangent, last.theta
        if not (sample.converged and sample.tau < last.tau + 1.5 * rise):
            sample = _better(sample, (yield position, last.theta, last.theta))

        # A refit that stops short gives an upper limit, which is good enough while it is inside.
        unsure = not sample.converged and sample.tau > path.threshold
        leaps = sample.tau > last.tau + 3 * rise and setbacks < _MOST_SETBACKS / 2
        if math.isnan(sample.excess) or unsure or leaps:
            step, setbacks = step / 4, setbacks + 1
            continue
        walk.samples.append(sample)
        if sample.tau >= path.threshold:
            end = yield from _find_crossing(path, last, sample)
            if end is None:
                return walk
            walk.samples.insert(-1, end)
            return _ended(walk, End.FOUND, end.value, end)
        if _lags(path, sample):
            return _ended(walk, End.AT_BOUND, sample.value, sample)
        if abs(position - path.origin.position) > _FARTHEST * abs(path.step) and math.isnan(
            path.bound
        ):
            return _ended(walk, End.OPEN, math.copysign(math.inf, step), sample)
        tangent = (sample.theta - last.theta) / step
        step *= min(rise / max(sample.tau - last.tau, 1e-9), _GROWTH)
        last = sample
    if _is_level(path, walk.samples):
        if math.isnan(path.bound):
            return _ended(walk, End.OPEN, math.copysign(math.inf, path.step), last)
        return _ended(walk, End.AT_BOUND, path.bound, last)
    return walk


def _ended(walk: Walk, end: End, value: float, last: Sample) -> Walk:
    walk.end, walk.value, walk.last = end, value, last
    return walk


def _lags(path: Path, sample: Sample) -> bool:
    # The weight is a fixed multiple of 1/step, so this is a number of penalty widths.
    return abs(sample.position - sample.value) > _LARGEST_LAG * abs(path.step) / PIN_STIFFNESS


def _is_level(path: Path, samples: list[Sample]) -> bool:
    """Whether τ has stopped rising: over the last half of the way, or on nearing an open bound."""
    if len(samples) < 3:
        return False
    last, start = samples[-1], path.origin.position
    if path.bound_is_open:
        gaps = [abs(sample.position - path.bound) for sample in samples]
        earlier = [s for s, gap in zip(samples, gaps, strict=True) if gap > 1e3 * gaps[-1]]
    else:
        earlier = [s for s in samples if 2 * abs(s.position - start) < abs(last.position - start)]
    return bool(earlier) and last.tau - earlier[-1].tau < _LEVEL


def _find_crossing(
    path: Path, inside: Sample, outside: Sample
) -> Generator[Question, Sample, Sample | None]:
    """The secant method, kept within the bracket. Where τ jumps, it ends at the jump."""
    older, newer = inside, outside
    width = abs(outside.position - inside.position)
    for iteration in range(60):
        span = outside.position - inside.position
        slope = (newer.tau - older.tau) / (newer.position - older.position)
        position = newer.position + (path.threshold - newer.tau) / slope if slope else math.nan
        share = (position - inside.position) / span
        if not 0 < share < 1 or (iteration > 5 and iteration % 2):
            position, share = inside.position + span / 2, 0.5
        if abs(span) < 1e-8 * width or position in (inside.position, outside.position):
            return outside if outside.converged or outside.tau < 1.001 * path.threshold else None
        between = inside.theta + share * (outside.theta - inside.theta)
        sample = yield position, between, inside.theta
        if not sample.converged or iteration > 2:
            sample = _better(sample, (yield position, inside.theta, inside.theta))
        if math.isnan(sample.excess):
            return None
        if abs(sample.tau - path.threshold) < _TAU_TOLERANCE:
            return sample
        inside, outside = (sample, outside) if sample.tau < path.threshold else (inside, sample)
        older, newer = newer, sample
    return None
