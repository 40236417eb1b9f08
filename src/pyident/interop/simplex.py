"""The simplex for any Python function, in the form of a `scipy.optimize.minimize` method."""

import inspect
import math
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from pyident._core import functions
from pyident.arrays import Floats
from pyident.checks import positive, whole
from pyident.errors import PyidentError, listing
from pyident.interop.plain_function import CheckedFunction, as_bounds, as_vector

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

# What `minimize` passes to every method, and a search by values alone has no use for.
_DERIVATIVES = ("jac", "hess", "hessp")

_End = functions.Ending
_MESSAGES = {
    _End.converged: "A fresh simplex at this point found nothing lower.",
    _End.evaluations: "The search ran out of evaluations. Raise maxfev, or start again from here.",
    _End.iterations: "The search ran out of iterations. Raise maxiter, or start again from here.",
    _End.unbounded: "The function falls without limit. Give bounds.",
    _End.stopped: "The callback raised StopIteration.",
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
    checked = CheckedFunction(f, args)
    found = checked.around(x, "x0", *as_bounds(bounds, x, "x0")).minimise(
        bool(line_search),
        1e-8 if tol is None else positive(tol, "tol"),
        math.inf if xatol is None else positive(xatol, "xatol"),
        math.inf if fatol is None else positive(fatol, "fatol"),
        5000 * len(x) if maxfev is None else min(whole(maxfev, "maxfev"), sys.maxsize),
        sys.maxsize if maxiter is None else min(whole(maxiter, "maxiter"), sys.maxsize),
        _listener(callback, OptimizeResult),
    )
    message = _MESSAGES[found.ending]
    if disp:
        print(f"{message} f = {found.value:g} after {checked.evaluations} evaluations.")
    return OptimizeResult(
        x=np.array(found.x),
        fun=found.value,
        success=found.ending == _End.converged,
        status=int(found.ending),
        message=message,
        nfev=checked.evaluations,
        nit=found.iterations,
    )


def _listener(callback: Any, result: Any) -> Callable[[Floats, float], bool]:
    """Tells the callback of a better point, and returns whether the search may go on."""
    if callback is None:
        return lambda x, value: True
    if not callable(callback):
        raise PyidentError(f"callback must be a function, not {callback!r}.")
    # SciPy tells its two kinds of callback apart by the name of the argument.
    wants_result = False
    with suppress(ValueError):
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}

    def go_on(x: Floats, value: float) -> bool:
        with suppress(StopIteration):
            callback(intermediate_result=result(x=x, fun=value)) if wants_result else callback(x)
            return True
        return False

    return go_on
