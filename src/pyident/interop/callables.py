"""A problem's objective as plain functions of a vector."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pyident._core import CostForm
from pyident.arrays import Floats
from pyident.caching import cached_property
from pyident.display import Result, Section
from pyident.errors import PyidentError, listing
from pyident.fitting.result import Fit
from pyident.problem import Problem, objective_of


@dataclass(frozen=True, eq=False, repr=False)
class Callables(Result):
    """The objective of a problem, as functions of a vector in the order of `names`.

    The vector is in the user's units. Outside the bounds, and where the model fails, the cost is
    infinite and the other functions give NaN. Each function pickles.
    """

    problem: Problem
    names: tuple[str, ...]
    start: Floats
    lower: Floats
    upper: Floats

    @property
    def bounds(self) -> list[tuple[float, float]]:
        """A pair for each parameter, as `minimize` and iminuit take them."""
        return list(zip(self.lower.tolist(), self.upper.tolist(), strict=True))

    def cost(self, theta: ArrayLike) -> float:
        """What `fit` minimises. Printing this object says what that is."""
        if not self._is_inside(theta := self._vector(theta)):
            return np.inf
        return float(objective_of(self.problem).evaluate(theta).cost[0])

    def gradient(self, theta: ArrayLike) -> Floats:
        """The derivative of the cost."""
        if not self._is_inside(theta := self._vector(theta)):
            return np.full(len(self.names), np.nan)
        return np.asarray(
            objective_of(self.problem).evaluate(theta, sensitivities=True).gradient[0]
        )

    def residuals(self, theta: ArrayLike) -> Floats:
        """(observed - model)/sd, output by output in the table's order, and then the priors.

        The sum of their squares is the cost.
        """
        return self._rows(self._vector(theta), sensitivities=False)[:, 0]

    def jacobian(self, theta: ArrayLike) -> Floats:
        """The derivatives of the residuals, with a column for each parameter."""
        return self._rows(self._vector(theta), sensitivities=True)[:, 1:]

    def to_frame(self) -> pd.DataFrame:
        columns = {"start": self.start, "lower": self.lower, "upper": self.upper}
        return pd.DataFrame(columns, list(self.names))

    def _sections(self) -> list[Section]:
        noise = objective_of(self.problem).noise
        if noise.form == CostForm.sum_of_squares:
            meaning = (
                "The cost is the weighted sum of squares, with noise of unknown size. One standard "
                "error raises it by s², its minimum over the degrees of freedom."
            )
        elif noise.robust or noise.inputs:
            meaning = "The cost is on the scale of χ², but is not a likelihood."
        else:
            meaning = (
                "The cost is -2·log(likelihood × priors) plus a constant"
                f"{'' if noise.known else ', with the size of the noise taken out'}."
                " One standard error raises it by 1."
            )
        refusal = f"There are no residuals, because {self._obstacle}." if self._obstacle else ""
        return [meaning, self.to_frame(), refusal]

    def _vector(self, theta: ArrayLike) -> Floats:
        try:
            if isinstance(theta, pd.Series) and set(theta.index) == set(self.names):
                theta = theta[list(self.names)]
            vector = np.array(theta, dtype=float, ndmin=1)
        except (TypeError, ValueError):
            vector = np.empty((0, 0))
        if vector.shape != self.start.shape:
            raise PyidentError(
                f"Give a flat list with a number for each of {listing(self.names)}, not {theta!r}."
            )
        return vector

    def _is_inside(self, theta: Floats) -> bool:
        return bool(((self.lower <= theta) & (theta <= self.upper)).all())

    @cached_property
    def _obstacle(self) -> str:
        """Why the cost is not the sum of the squares of residuals with fixed weights."""
        noise = objective_of(self.problem).noise
        if noise.robust:
            return "the loss is robust"
        if noise.has_kinks or noise.censored:
            return "the cost is not a sum of squares"
        if noise.by_terms or noise.inputs:
            return "the noise of the residuals depends on the parameters"
        if noise.form == CostForm.concentrated:
            return "the priors are weighed against noise of unknown size"
        return ""

    def _rows(self, theta: Floats, *, sensitivities: bool) -> Floats:
        """[residual][value, then its derivative by each parameter]"""
        if self._obstacle:
            raise PyidentError(
                f"This problem has no residuals or Jacobian to hand out, because {self._obstacle}. "
                "Use cost and gradient, with a general minimiser."
            )
        objective = objective_of(self.problem)
        priors = objective.noise.prior_rows(theta)[:, : 1 + len(theta) * sensitivities]
        if self._is_inside(theta):
            linear = objective.linearise(theta, sensitivities=sensitivities)
            if not linear.status:
                rows = np.vstack([np.c_[linear.residuals, linear.whiten(linear.jacobian)], priors])
                rows[:, 1:] *= -1
                return rows
        count = np.count_nonzero(~np.isnan(objective.observed)) + len(priors)
        return np.full((count, priors.shape[1]), np.nan)


def callables(problem: Problem | Fit) -> Callables:
    """The residuals, Jacobian, cost and gradient, for SciPy, emcee, iminuit and the like.

    With a fit, `start` is its estimate.
    """
    source = problem.problem if isinstance(problem, Fit) else problem
    setup = objective_of(source).setup
    names = tuple(setup.estimated)
    start = np.array(problem.estimates[list(names)]) if isinstance(problem, Fit) else setup.start
    lower, upper = setup.bounds
    return Callables(source, names, start, lower, upper)
