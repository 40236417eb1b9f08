"""A user's function of a vector, with its point and its bounds, checked."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from pyident._core import functions
from pyident.arrays import Floats
from pyident.errors import PyidentError


class CheckedFunction:
    """Counts the calls, and gives infinity for NaN and for an overflow."""

    def __init__(self, function: Callable[..., Any], args: Any) -> None:
        if not callable(function):
            raise PyidentError(
                f"This needs a function of a vector, not a {type(function).__name__}. "
                "For a Problem, use callables(problem).cost."
            )
        self._function = function
        self._args = args if isinstance(args, tuple) else (args,)
        self.evaluations = 0

    def __call__(self, x: Floats) -> float:
        self.evaluations += 1
        try:
            found = self._function(x, *self._args)
        except OverflowError:  # Probing for the size of a variable may go far.
            return math.inf
        if not isinstance(found, float):
            array = np.asarray(found)
            if array.size != 1 or array.dtype.kind not in "fiu":
                raise PyidentError(f"The function must return one real number, not {found!r}.")
            found = array.item()
        return math.inf if math.isnan(found) else float(found)

    def around(self, x: Floats, name: str, lower: Floats, upper: Floats) -> functions.PlainFunction:
        if math.isinf(value := self(x.copy())):
            raise PyidentError(f"The function is not finite at {name} = {x}. Choose another point.")
        return functions.PlainFunction(self, x, value, lower, upper)


def as_vector(values: Any, name: str) -> Floats:
    try:
        vector = np.array(values, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        vector = np.empty(0)
    if vector.ndim != 1 or not vector.size or not np.isfinite(vector).all():
        raise PyidentError(f"{name} must be a flat list of finite numbers, not {values!r}.")
    return vector


def as_bounds(bounds: Any, x: Floats, name: str) -> tuple[Floats, Floats]:
    """From a (lower, upper) pair for each variable, or from `scipy.optimize.Bounds`."""
    try:
        if hasattr(bounds, "lb"):
            lower, upper = (np.full(len(x), end, dtype=float) for end in (bounds.lb, bounds.ub))
        else:
            pairs = [(None, None)] * len(x) if bounds is None else list(bounds)
            ends = [(-np.inf if a is None else a, np.inf if b is None else b) for a, b in pairs]
            lower, upper = np.array(ends, dtype=float).reshape(len(x), 2).T
    except (TypeError, ValueError):
        raise PyidentError(
            f"bounds must hold a pair (lower, upper) for each of the {len(x)} variables, with "
            f"None for no bound, not {bounds!r}."
        ) from None
    for j in np.flatnonzero(~((lower <= x) & (x <= upper))):
        raise PyidentError(
            f"{name}[{j}] = {x[j]:g} is not within its bounds, {lower[j]:g} to {upper[j]:g}. "
            "Change one or the other."
        )
    return lower, upper
