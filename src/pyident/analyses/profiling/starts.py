"""Where refits start: further along the traces, or scattered to look for a lower branch."""

import math
from functools import lru_cache

import numpy as np

from pyident.analyses.profiling.refits import Baseline, Path, Sample
from pyident.arrays import Floats

# A trace that changes by less than this share of itself looks the same on a log scale.
_SMALL_CHANGE = 0.3
# The scattered starts for a model that is cheap to compute, and for one that is not.
_ALGEBRAIC_STARTS, _COSTLY_STARTS = 32, 8
# An end is where the linear model put it if no parameter is off by more than this share of the
# half-width of its own interval.
_AS_EXPECTED = 0.25


def along(path: Path, near: Sample, far: Sample | None, value: float) -> Floats:
    """Starts at `value`, on the line through two samples, or else along the path's tangent.

    Where a trace moves by a large factor, it may be straight only on a log scale of either axis.
    """
    theta = near.theta
    if far is None or far.value == near.value or math.isnan(far.excess):
        change = (value - near.value) * path.tangent
        share = 1.0
    else:
        share = (value - near.value) / (far.value - near.value)
        change = share * (far.theta - theta)
    if (np.abs(change) <= _SMALL_CHANGE * np.abs(theta)).all():
        return (theta + change)[None]

    with np.errstate(all="ignore"):
        difference, shares = change / share, [share]
        if far is not None and near.value * far.value > 0 and near.value * value > 0:
            shares.append(np.log(value / near.value) / np.log(far.value / near.value))
        ratio = 1 + difference / theta
        starts = [theta]
        for each in shares:
            straight = theta + each * difference
            starts += [straight, np.where(ratio > 0, theta * ratio**each, straight)]
        return np.array(starts)


def is_as_expected(baseline: Baseline, path: Path, end: Sample) -> bool:
    """Whether the linear model holds up to here, and leaves no parameter's sign in doubt."""
    solution, origin = baseline.solution, path.origin
    halves = path.threshold * solution.stderr
    off = np.abs(end.theta - origin.theta - (end.value - origin.value) * path.tangent)
    fine = (off < _AS_EXPECTED * halves) & (halves < np.abs(solution.theta))
    # What a path holds, apart from its own parameter, has not moved.
    if not origin.excess:
        fine |= path.held & (np.arange(len(fine)) != path.index) & (end.theta == origin.theta)
    distance = abs(end.value - origin.value) / (path.threshold * abs(path.step))
    on_course = origin.excess > 0 or abs(distance - 1) < _AS_EXPECTED
    return on_course and bool(fine.all() and (end.roles == solution.roles)[~path.held].all())


def scattered(baseline: Baseline, theta: Floats) -> Floats:
    """`theta`, the estimate, the user's start, the landmarks, and starts all round."""
    objective, estimate = baseline.objective, baseline.solution.theta
    costly = objective.system.states or objective.model.box
    normal, uniform = _draws(len(theta), _COSTLY_STARTS if costly else _ALGEBRAIC_STARTS)
    steps = baseline.steps(baseline.solution.stderr)
    with np.errstate(all="ignore"):
        kinds = [
            theta + 4 * steps * normal[0],
            theta * np.exp(3 * normal[1] * (uniform[1] < 0.6)),
            objective.setup.start * np.exp(normal[2]) * np.where(uniform[2] < 0.25, -1, 1),
            theta * np.exp(normal[3]) * np.where(uniform[3] < 0.4, -1, 1),
        ]
        # A trace that runs off to infinity may come back from the other side.
        mirrored = [np.where(np.abs(theta) > k * np.abs(estimate), -theta, theta) for k in (1, 10)]
        starts = np.vstack(
            [theta, estimate, objective.setup.start, *baseline.landmarks, *mirrored, *kinds]
        )
        bounds = np.clip(starts, *objective.setup.bounds)
        shares = np.resize(uniform[0], starts.shape)
        return baseline.within_bounds(
            starts, baseline.within_bounds(theta + shares * (bounds - theta), theta)
        )


def decades(baseline: Baseline, path: Path, theta: Floats) -> Floats:
    """How far each refitted parameter is above its estimate and start; or, if negative, below."""
    with np.errstate(all="ignore"):
        start, estimate = np.abs([baseline.objective.setup.start, baseline.solution.theta])
        shrunk = np.log10(np.abs(theta) / baseline.sizes)
        grown = np.log10(np.abs(theta) / np.minimum(np.where(start > 0, start, estimate), estimate))
        grown = np.where(shrunk < 0, shrunk, np.maximum(grown, 0))
    return np.where(path.held | ~np.isfinite(grown), 0, grown)


def partway(theta: Floats, grown: Floats, share: float) -> Floats:
    """`theta`, with the parameters that have moved by decades gone only a share of that way."""
    return (theta * np.where(np.abs(grown) > 2, 10 ** ((share - 1) * grown), 1))[None]


@lru_cache(maxsize=16)
def _draws(parameters: int, count: int) -> tuple[Floats, Floats]:
    """[kind of start][start][parameter]. They are the same for every walk."""
    random, shape = np.random.default_rng(0), (4, count // 4, parameters)
    return random.standard_normal(shape), random.random(shape)
