"""The simplex for any Python function, in the form of a `scipy.optimize.minimize` method."""

import inspect
import math
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from pyident._core import functions
from pyident.arrays import Floats
from pyident.checks import positive, whole
from pyident.errors import PyidentError, listing
from pyident.interop.plain_function import PlainFunction, as_bounds, as_vector, power_of_two

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

_EPSILON = float(np.finfo(float).eps)
_FARTHEST = 1e150
# What `minimize` passes to every method, and a search by values alone has no use for.
_DERIVATIVES = ("jac", "hess", "hessp")

# With the status codes of SciPy's own simplex, where it has them.
_CONVERGED, _EVALUATIONS, _ITERATIONS, _UNBOUNDED, _STOPPED = 0, 1, 2, 3, 99
_MESSAGES = {
    _CONVERGED: "A fresh simplex at this point found nothing lower.",
    _EVALUATIONS: "The search ran out of evaluations. Raise maxfev, or start again from here.",
    _ITERATIONS: "The search ran out of iterations. Raise maxiter, or start again from here.",
    _UNBOUNDED: "The function falls without limit. Give bounds.",
    _STOPPED: "The callback raised StopIteration.",
}


def simplex(
    f: Callable[..., Any],
    x0: ArrayLike,
    args: Any = (),
    *,
    bounds: Any = None,
    callback: Callable[..., Any] | None = None,
    tol: float | None = None,
    line_search: bool = True,
    xatol: float | None = None,
    fatol: float | None = None,
    maxfev: int | None = None,
    maxiter: int | None = None,
    disp: bool = False,
    **others: Any,
) -> "OptimizeResult":
    """Minimise `f(x, *args)` by the simplex, restarted until that gains nothing.

    A descent ends when the vertices agree within `tol` (1e-8) of each variable's size, and within
    `xatol` and `fatol` where those are given. `line_search=False` is the plain expansion. An
    iteration is a move of the best point. NaN rejects a point.

    It is also a method for SciPy: `minimize(f, x0, method=pyident.simplex)`.
    """
    from scipy.optimize import OptimizeResult

    if others.pop("constraints", None):
        raise PyidentError("The simplex takes bounds, but no constraints. Use a penalty instead.")
    if unknown := [name for name in others if name not in _DERIVATIVES]:
        raise PyidentError(
            f"The simplex has no option {listing(unknown)}. It has tol, line_search, xatol, "
            "fatol, maxfev, maxiter and disp."
        )
    x = as_vector(x0, "x0")
    search = _Search(
        PlainFunction(f, args),
        x,
        as_bounds(bounds, x, "x0"),
        5000 * len(x) if maxfev is None else whole(maxfev, "maxfev"),
        math.inf if maxiter is None else whole(maxiter, "maxiter"),
        _listener(callback, OptimizeResult),
    )
    status = _CONVERGED
    try:
        search.run(
            bool(line_search),
            1e-8 if tol is None else positive(tol, "tol"),
            math.inf if xatol is None else positive(xatol, "xatol"),
            math.inf if fatol is None else positive(fatol, "fatol"),
        )
    except _Ended as end:
        status = end.args[0]
    if disp:
        print(f"{_MESSAGES[status]} f = {search.value:g} after {search.f.evaluations} evaluations.")
    return OptimizeResult(
        x=search.x,
        fun=search.value,
        success=status == _CONVERGED,
        status=status,
        message=_MESSAGES[status],
        nfev=search.f.evaluations,
        nit=search.iterations,
    )


def _listener(callback: Any, result: Any) -> Callable[[Floats, float], object]:
    """SciPy tells its two kinds of callback apart by the name of the argument."""
    if callback is None:
        return lambda x, value: None
    if not callable(callback):
        raise PyidentError(f"callback must be a function, not {callback!r}.")
    with suppress(ValueError):
        if set(inspect.signature(callback).parameters) == {"intermediate_result"}:
            return lambda x, value: callback(intermediate_result=result(x=x, fun=value))
    return lambda x, value: callback(x)


class _Ended(Exception):
    """Leaves the core's loop, with a status."""


class _Search:
    """Keeps the best point of all that are tried, so that it can be ended at any call."""

    def __init__(
        self,
        f: PlainFunction,
        x: Floats,
        bounds: tuple[Floats, Floats],
        most_evaluations: int,
        most_iterations: float,
        listener: Callable[[Floats, float], object],
    ) -> None:
        self.f, self.x, self.value, self.iterations = f, x, f.at_given(x, "x0"), 0
        self._lower, self._upper = bounds
        self._most_evaluations, self._most_iterations = most_evaluations, most_iterations
        self._listener = listener

    def run(self, line_search: bool, tol: float, xatol: float, fatol: float) -> None:
        edges = self._edges(np.abs(self.x) / 10)
        # A variable that ends at zero has no size of its own.
        least = 1e-6 * edges
        while True:
            before, value = self.x, self.value
            resolution = np.minimum(10 * tol * edges, xatol)
            self._descend(edges, resolution, line_search, fatol)
            gain = value - self.value
            stayed = (np.abs(self.x - before) <= 100 * resolution).all() and gain <= fatol
            if stayed or gain <= 4 * _EPSILON * abs(value):
                return
            edges = self._edges(np.maximum(np.abs(self.x) / 10, least))

    def _descend(self, edges: Floats, resolution: Floats, line_search: bool, fatol: float) -> None:
        unit = power_of_two(resolution)
        lower, upper = self._lower / unit, self._upper / unit
        functions.descend(
            lambda scaled: self._try(scaled * unit),
            self.x / unit,
            self.value,
            edges / unit,
            lower,
            upper,
            line_search,
            fatol,
            1.0,
        )

    def _edges(self, wanted: Floats) -> Floats:
        """The wanted edges, lengthened where they are too near zero to change the function."""
        x, value = self.x, self.value
        edges = np.where(self._lower == self._upper, 0, np.where(wanted > 1e-100, wanted, 0.1))
        for j in np.flatnonzero(edges):
            inward = 1 if self._upper[j] - x[j] >= x[j] - self._lower[j] else -1
            while edges[j] < 0.1:
                moved = x.copy()
                moved[j] = np.clip(x[j] + inward * edges[j], self._lower[j], self._upper[j])
                if abs(self._try(moved) - value) > 1e-6 * abs(value):
                    break
                edges[j] = min(100 * edges[j], 0.1)
        return edges

    def _try(self, x: Floats) -> float:
        if self.f.evaluations >= self._most_evaluations:
            raise _Ended(_EVALUATIONS)
        value = self.f(x)
        if value < self.value:
            self.x, self.value = x, value
            self.iterations += 1
            try:
                self._listener(x.copy(), value)
            except StopIteration:
                raise _Ended(_STOPPED) from None
            if math.isinf(value) or np.abs(x).max() > _FARTHEST:
                raise _Ended(_UNBOUNDED)
            if self.iterations >= self._most_iterations:
                raise _Ended(_ITERATIONS)
        return value
