"""A problem's objective as plain functions of a vector."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pyident.arrays import Floats
from pyident.display import Result, Section
from pyident.errors import PyidentError, listing
from pyident.fitting.result import Fit
from pyident.lowering.objective import Evaluations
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
        found = self._evaluate(self._vector(theta))
        return np.inf if found is None else float(found.cost[0])

    def gradient(self, theta: ArrayLike) -> Floats:
        """The derivative of the cost."""
        found = self._evaluate(self._vector(theta), sensitivities=True)
        if found is None or found.gradient is None:
            return np.full(len(self.names), np.nan)
        return np.asarray(found.gradient[0])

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
        objective = objective_of(self.problem)
        if objective.is_sum_of_squares:
            meaning = (
                "The cost is the weighted sum of squares, with noise of unknown size. One standard "
                "error raises it by s², its minimum over the degrees of freedom."
            )
        elif objective.cost_options.loss != "squares" or objective.cost_options.input_noise:
            meaning = "The cost is on the scale of χ², but is not a likelihood."
        else:
            taken_out = ", with the size of the noise taken out"
            meaning = (
                "The cost is -2·log(likelihood × priors) plus a constant"
                f"{'' if objective.cost_options.known else taken_out}."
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

    def _evaluate(
        self, theta: Floats, *, sensitivities: bool = False, values: bool = False
    ) -> Evaluations | None:
        if not ((self.lower <= theta) & (theta <= self.upper)).all():
            return None
        objective = objective_of(self.problem)
        found = objective.evaluate(theta, sensitivities=sensitivities, values=values)
        return None if found.status[0] else found

    @cached_property
    def _obstacle(self) -> str:
        """Why the cost is not the sum of the squares of residuals with fixed weights."""
        objective = objective_of(self.problem)
        cost_options = objective.cost_options
        if cost_options.loss != "squares":
            return "the loss is robust"
        if objective.model_sd or cost_options.input_noise:
            return "the noise of the residuals depends on the parameters"
        if cost_options.priors and not cost_options.known:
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
        found = self._evaluate(theta, sensitivities=sensitivities, values=True)
        width = 1 + len(theta) * sensitivities
        blocks = []
        for k, observable in enumerate(objective.observables):
            seen = ~np.isnan(observable.observed)
            block = np.full((seen.sum(), width), np.nan)
            if found is not None:
                block = -found.values[0, k, 0][:, seen].T
                y = observable.observed[seen]
                block[:, 0] += np.log(y) if observable.log else y
            blocks.append(block / observable.sd_of(observable.observed)[seen, None])
        for j, parameter in enumerate(objective.setup.estimated.values()):
            if not parameter.prior:
                continue
            row = np.full(1 + len(theta), np.nan if found is None else 0.0)
            if found is not None:
                log = parameter.prior_scale == "log"
                row[0] = parameter.prior[0] - (np.log(theta[j]) if log else theta[j])
                row[1 + j] = -1 / theta[j] if log else -1
            blocks.append(row[None, :width] / parameter.prior[1])
        return np.concatenate(blocks)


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
