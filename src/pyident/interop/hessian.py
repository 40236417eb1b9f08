"""The sixth-order Hessian of any Python function. The method is in assess/hessian.hpp."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pyident.arrays import Floats
from pyident.checks import positive
from pyident.display import Result, Section
from pyident.errors import PyidentError, listing
from pyident.interop.plain_function import CheckedFunction, as_bounds, as_vector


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
    checked = CheckedFunction(f, args)
    function = checked.around(point, "x", lower, upper)
    steps = np.empty(0)
    if step is not None:
        steps = as_vector(step, "step")
        if len(steps) not in (1, len(point)) or (steps <= 0).any():
            raise PyidentError(f"step must be above zero, for all variables or each, not {step}.")
        steps = np.full(len(point), steps)
        for j in np.flatnonzero(steps > room):
            raise PyidentError(
                f"A step of {steps[j]:g} takes x[{j}] past a bound, {room[j]:g} away. "
                "Shorten it, or leave it out."
            )
    found = function.differentiate(steps, tol)
    names = tuple(x.index) if isinstance(x, pd.Series) else tuple(range(len(point)))
    return Hessian(found.matrix, np.array(found.step), found.error, checked.evaluations, names)
