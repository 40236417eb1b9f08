"""The sixth-order Hessian of any Python function. The method is in assess/hessian.hpp."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pyident._core import functions
from pyident.arrays import Floats
from pyident.checks import positive
from pyident.display import Result, Section
from pyident.errors import PyidentError, listing
from pyident.interop.plain_function import PlainFunction, as_bounds, as_vector, power_of_two

_EPSILON = float(np.finfo(float).eps)
# The sum of the sizes of the weights on a diagonal entry, times the square of the step.
_WEIGHTS = 4 * (64 * 16 + 20 * 4 + 1) / 45
# A second difference below this share of the function's value is mostly rounding.
_RESOLVED = 1e4 * _EPSILON
# One above this share needs no wider step.
_CLEAR = 1e-4
_MOST_HALVINGS, _MOST_DOUBLINGS, _MOST_PROBES = 16, 6, 30


@dataclass(frozen=True, eq=False, repr=False)
class Hessian(Result):
    """The second derivatives of a function. `numpy.asarray` gives the matrix.

    `step` is the widest step along each variable. `error` estimates each entry's error: the
    change when the steps are halved, plus rounding. A variable on a bound has NaN.
    """

    matrix: Floats
    step: Floats
    error: Floats
    evaluations: int
    names: tuple[Any, ...]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Floats:
        return np.array(self.matrix, dtype=dtype, copy=copy)

    def to_frame(self) -> pd.DataFrame:
        return pd.DataFrame(self.matrix, list(self.names), list(self.names))

    def _sections(self) -> list[Section]:
        worst = np.fmax.reduce(self.error, axis=1)
        stuck = [name for name, step in zip(self.names, self.step, strict=True) if step == 0]
        failed = np.isnan(self.matrix[self.step > 0][:, self.step > 0]).any()
        return [
            f"Hessian from {self.evaluations} evaluations",
            self.to_frame(),
            pd.DataFrame({"step": self.step, "largest error": worst}, list(self.names)),
            f"On a bound, with no room for a step: {listing(stuck)}." if stuck else "",
            "The function is not finite all round this point. Give bounds." if failed else "",
        ]


def hessian(
    f: Callable[..., Any],
    x: ArrayLike,
    args: Any = (),
    *,
    bounds: Any = None,
    step: ArrayLike | None = None,
    tol: float = 1e-10,
) -> Hessian:
    """The Hessian of `f(x, *args)`, by central differences extrapolated to sixth order.

    The steps are halved or doubled until that changes the matrix by less than `tol` of its size,
    or until noise takes over. `step`, one for all variables or one each, fixes them instead.
    `f` is never called outside the `bounds`.
    """
    point, tol = as_vector(x, "x"), positive(tol, "tol")
    lower, upper = as_bounds(bounds, point, "x")
    room = np.minimum(point - lower, upper - point)
    near = _Neighbourhood(PlainFunction(f, args), point, lower, upper)
    if step is None:
        steps = _searched_steps(near, room, tol)
    else:
        steps = as_vector(step, "step")
        if len(steps) not in (1, len(point)) or (steps <= 0).any():
            raise PyidentError(f"step must be above zero, for all variables or each, not {step}.")
        steps = np.full(len(point), steps)
        for j in np.flatnonzero(steps > room):
            raise PyidentError(
                f"A step of {steps[j]:g} takes x[{j}] past a bound, {room[j]:g} away. "
                "Shorten it, or leave it out."
            )

    matrix, error = np.full((2, len(point), len(point)), np.nan)
    if steps.any():
        block, area = np.ix_(steps > 0, steps > 0), np.outer(steps[steps > 0], steps[steps > 0])
        coarse, fine = (near.ladder(steps, share)[0] for share in (1.0, 0.5))
        with np.errstate(all="ignore"):
            matrix[block] = np.where(np.isfinite(coarse), coarse / area, np.nan)
            rounding = _EPSILON * (_WEIGHTS * abs(near.centre) + np.abs(coarse))
            error[block] = (np.abs(coarse - fine) * 64 / 63 + rounding) / area
    names = tuple(x.index) if isinstance(x, pd.Series) else tuple(range(len(point)))
    return Hessian(matrix, steps, error, near.f.evaluations, names)


class _Neighbourhood:
    """The function round one point. The rungs of a ladder share points, so it remembers them."""

    def __init__(self, f: PlainFunction, x: Floats, lower: Floats, upper: Floats) -> None:
        self.f, self.x, self.centre = f, x, f.at_given(x, "x")
        self._bounds = lower, upper
        self._known = {b"": self.centre}

    def at(self, shift: Floats) -> float:
        moved = np.flatnonzero(shift)
        key = moved.tobytes() + shift[moved].tobytes()
        if key not in self._known:
            self._known[key] = self.f(np.clip(self.x + shift, *self._bounds))
        return self._known[key]

    def rise(self, j: int, step: float) -> float:
        shift = np.zeros(len(self.x))
        shift[j] = step
        return self.at(shift) - self.centre

    def bend(self, j: int, step: float) -> float:
        """The second difference along one variable."""
        return self.rise(j, step) + self.rise(j, -step)

    def ladder(
        self, steps: Floats, first: float, tol: float = 0, halvings: int = 0, doublings: int = 0
    ) -> tuple[Floats, float]:
        """The matrix in units of the steps that are above zero, and the best share of them."""
        free = np.flatnonzero(steps)

        def cost(scaled: Floats) -> float:
            shift = np.zeros(len(steps))
            shift[free] = scaled * steps[free]
            return self.at(shift)

        return functions.differentiate(cost, len(free), first, tol, halvings, doublings)


def _searched_steps(near: _Neighbourhood, room: Floats, tol: float) -> Floats:
    room = np.array([_room_within_sign(near, j, each) for j, each in enumerate(room)])
    steps = np.array([_first_step(near, j, each) if each else 0.0 for j, each in enumerate(room)])
    free = np.flatnonzero(steps)
    if not len(free):
        return steps
    # Below the rounding of the function, all rungs would agree on a Hessian of zero.
    floor = _RESOLVED * abs(near.centre)
    bends = [bend for j in free if (bend := abs(near.bend(int(j), steps[j]))) > floor]
    least = min(bends, default=abs(near.centre))
    depth = (math.log2(least) - math.log2(floor)) / 2 - 3 if floor else math.inf
    halvings = int(np.clip(depth, 0, _MOST_HALVINGS))
    doublings = int(min(np.log2(room[free] / steps[free]).min(), _MOST_DOUBLINGS))

    def disagreement(share: float) -> float:
        with np.errstate(all="ignore"):
            change = near.ladder(steps, share)[0] - near.ladder(steps, share / 2)[0]
            return float(np.nan_to_num(np.abs(change).max(), nan=np.inf))

    # Each way on its own, since under noise two of the lower rungs can agree by chance.
    shares = [near.ladder(steps, 1.0, tol, *way)[1] for way in ((halvings, 0), (0, doublings))]
    return np.asarray(steps * min(shares, key=disagreement))


def _room_within_sign(near: _Neighbourhood, j: int, room: float) -> float:
    """Many functions are defined on one side of zero, so it is crossed only if need be."""
    size = abs(float(near.x[j]))
    if 1e-100 < size <= room and not abs(near.bend(j, size / 2)) <= _CLEAR * abs(near.centre):
        return 0.9 * size
    return room


def _first_step(near: _Neighbourhood, j: int, room: float) -> float:
    """A step within which the function is close to a parabola, yet changes by more than rounding.

    The size of the variable is only a first guess: it may be near zero, or the place of a narrow
    peak.
    """
    size, value = abs(float(near.x[j])), abs(near.centre)
    widest = min(room, 100 * max(size, 1))
    step = min(size / 8 if size > 1e-100 else 1 / 8, room)
    plain = min(max(size, 1) / 8, room)
    while abs(near.bend(j, step)) < _CLEAR * value and step < widest:
        if abs(near.rise(j, step)) > 1e-2 * value:
            plain = min(plain, step)
        step = min(8 * step, widest)
    if abs(near.bend(j, step)) < _RESOLVED * value:
        # Straight along this variable, which says nothing for so wide a step in the mixed entries.
        return float(power_of_two(plain))

    # On a parabola, the bend falls by e² when the step falls by e, and on a flatter power by a
    # steady, larger factor. A ratio other than the ladder's own keeps a period from fooling both.
    best, least_doubt = step, math.inf
    bends = [near.bend(j, step / math.e**k) for k in range(2)]
    for _ in range(_MOST_PROBES):
        bends = [*bends[-2:], near.bend(j, step / math.e**2)]
        if not all(map(math.isfinite, bends)):
            best = step / math.e if math.isinf(least_doubt) else best
        elif abs(bends[2]) <= _RESOLVED * value or step < 1e3 * _EPSILON * size:
            break
        elif least_doubt < 1 and max(map(abs, bends)) < abs(near.bend(j, best)) / 20:
            break  # past the parabola, and into the noise
        elif bends[1] * bends[2] < 0 and abs(bends[1] - bends[2]) < 1e-3 * value:
            break  # noise from the first
        elif bends[0] * bends[1] > 0 and bends[1] * bends[2] > 0:
            first, second = math.log(bends[0] / bends[1]), math.log(bends[1] / bends[2])
            doubt = abs(first - second) + max(2 - second, 0)
            if doubt < least_doubt:
                best, least_doubt = step, doubt
            if doubt < 0.05:
                break
        step /= math.e
    return float(power_of_two(best))
