"""The highest point of a curve and its place, with their derivatives by the parameters."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyident.arrays import Floats

# From (θ, points, whether with sensitivities) to [value, then its derivative by each θ][point].
Curve = Callable[[Floats, Floats, bool], Floats]

# Each round of the search narrows a bracket 64-fold, and six end near round-off.
_POINTS, _ROUNDS = 129, 6
# With repeated doses, many local peaks are nearly as high.
_MOST_CANDIDATES = 24
# Of the curve's range: the fall on each side at which slopes stand well clear of round-off.
_FALL = 1e-7
# A relative change of a parameter, to see where it moves a jump.
_STEP = 1e-5


class Peak(NamedTuple):
    """Each array is a number, and then its gradient."""

    height: Floats
    place: Floats
    at_end: bool


def find_peak(curve: Curve, theta: Floats, grid: Floats) -> Peak:
    """`grid` is sorted, spans the range, and is fine enough to show each local peak."""
    values = curve(theta, grid, False)[0]
    if not np.isfinite(values).all():
        unknown = np.full(1 + len(theta), np.nan)
        return Peak(unknown, unknown, False)
    padded = np.r_[-np.inf, values, -np.inf]
    local = np.flatnonzero((values > padded[:-2]) & (values >= padded[2:]))
    local = local[np.argsort(-values[local], kind="stable")][:_MOST_CANDIDATES]
    brackets = grid[np.clip(local[:, None] + [-1, 1], 0, len(grid) - 1)]
    place, bracket = _zoom(curve, theta, brackets)

    # The first distance on each side at which the curve has fallen.
    width = np.ptp(bracket)
    ladder = width * np.geomspace(1e-8, 1e2, 41)
    around = np.clip(place + np.outer([-1, 1], ladder), grid[0], grid[-1])
    top, *sides = curve(theta, np.r_[place, around.ravel()], False)[0]
    falls = (top - np.reshape(sides, (2, -1))) / (np.ptp(values) or 1)
    has_fallen = (falls >= _FALL).any(axis=1)
    steps = ladder[(falls >= _FALL).argmax(axis=1)]
    at_ends = np.abs(grid[[0, -1]] - place) <= np.where(has_fallen, 0, steps[::-1])
    if at_ends.any():
        place = grid[-1 if at_ends[1] and not at_ends[0] else 0]
        height = curve(theta, np.array([place]), True)[:, 0]
        return Peak(height, np.r_[place, np.zeros(len(theta))], bool(at_ends[1]))

    step = steps[has_fallen].max(initial=ladder[0])
    points = np.clip(place + step * np.array([0, -1.5, -1, -0.5, 0.5, 1, 1.5]), grid[0], grid[-1])
    found = curve(theta, points, True)
    height, left, right = found[:, 0], found[1:, 2], found[1:, 5]
    rising, falling = (found[0, [3, 6]] - found[0, [1, 4]]) / step
    if not has_fallen.all():
        # A plateau has a height, but no one place.
        return Peak(height, np.r_[place, np.full(len(theta), np.nan)], False)
    jumps = falls[:, 0] > 1e3 * _FALL
    if jumps.any():
        moves = _moves_of_jump(curve, theta, place + width * np.array([-0.5, 0.5]), grid)
        side, slope = (right, falling) if jumps[0] else (left, rising)
    else:
        # The two sides meet at the peak. For a smooth one, this is -∂²f/∂t∂θ over ∂²f/∂t².
        moves = (right - left) / (rising - falling)
        side, slope = left, rising
    return Peak(np.r_[height[0], side + slope * moves], np.r_[place, moves], False)


def _zoom(curve: Curve, theta: Floats, brackets: Floats) -> tuple[float, Floats]:
    """The highest point in any of the brackets, and the bracket that held it."""
    given, own = brackets, np.arange(len(brackets))
    for _ in range(_ROUNDS):
        points = np.linspace(brackets[:, 0], brackets[:, 1], _POINTS, axis=1)
        values = curve(theta, points.ravel(), False)[0].reshape(points.shape)
        best = values.argmax(axis=1)
        brackets = points[own[:, None], np.clip(best[:, None] + [-1, 1], 0, _POINTS - 1)]
    winner = values.max(axis=1).argmax()
    return float(points[winner, best[winner]]), given[winner]


def _moves_of_jump(curve: Curve, theta: Floats, bracket: Floats, grid: Floats) -> Floats:
    """The time of a jump is found to round-off, so that differences give its gradient."""
    brackets = np.clip(bracket, grid[0], grid[-1])[None]
    steps = np.diag(_STEP * np.where(theta, np.abs(theta), 1))
    ends = [[_zoom(curve, theta + s * step, brackets)[0] for s in (-1, 1)] for step in steps]
    return np.asarray(np.diff(ends).ravel() / (2 * np.diag(steps)))
