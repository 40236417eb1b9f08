"""The importance and collinearity of parameters, after Brun, Reichert and Künsch (2001)."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any, overload

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pyident.analyses.identifiability import searches
from pyident.analyses.identifiability.columns import (
    Columns,
    column_lengths,
    positions_in,
    square_factor,
)
from pyident.analyses.identifiability.fixing import Bias, bias_of
from pyident.analyses.identifiability.matrix import read_matrix
from pyident.analyses.identifiability.measurements import check_output
from pyident.analyses.identifiability.searches import BUDGET, Subset, Subsets, describe_gamma
from pyident.analyses.identifiability.sensitivities import Point, given_spreads, noise_only_note
from pyident.analyses.identifiability.sweep import Sweep, sweep_of
from pyident.arrays import Floats
from pyident.caching import cached_property
from pyident.checks import number, positive, whole
from pyident.display import Result, Section, as_notes
from pyident.errors import PyidentError, listing
from pyident.execution.progress import Progress
from pyident.execution.resources import Resources
from pyident.fitting.result import Fit, having
from pyident.fitting.solution import ON_BOUND
from pyident.problem import Problem, ingredients_of
from pyident.specification.coercion import as_mapping, check_keys
from pyident.specification.options import Noise

# The upper end of the range, 5 to 20, that Brun et al. call critical.
THRESHOLD = 20.0
# Chosen, not measured: a print shows a few subsets, and searches only briefly for them.
_PRINTED_SUBSETS = 5
_PRINT_LIMIT = 200
_PRINT_BUDGET = 1_000_000


@dataclass(frozen=True, eq=False, repr=False)
class Identifiability(Result):
    """`sensitivities` has s = ∂y/∂θ · spread/scale, with a row for each measurement.

    Its index labels the rows, by `output` and by time or predictor where these are known.
    `estimated` are the parameters that are neither fixed nor on a bound. A subset whose γ is above
    `threshold` counts as unidentifiable, and one above 1/`tolerance` as singular, with γ = inf.
    """

    sensitivities: pd.DataFrame
    spread: pd.Series
    estimated: tuple[str, ...]
    threshold: float
    tolerance: float
    notes: tuple[str, ...]
    fit: Fit | None
    _information: Floats  # R, with RᵀR the inverse of the covariance
    _bias_notes: tuple[str, ...] = ()

    @property
    def importance(self) -> pd.DataFrame:
        """Root mean square, mean absolute, mean, max and min of each column, by the first."""
        s = self.sensitivities
        msqr = column_lengths(s.to_numpy()) / np.sqrt(len(s))
        measures = {"mabs": s.abs().mean(), "mean": s.mean(), "max": s.max(), "min": s.min()}
        table = pd.DataFrame({"msqr": msqr, **measures}, s.columns)
        return table.sort_values("msqr", ascending=False, kind="stable")

    @property
    def ranking(self) -> list[str]:
        """The parameters, the most important first."""
        return list(self.importance.index)

    def collinearity(self, names: Iterable[str] | None = None) -> float:
        """γ of some parameters, by default of all."""
        return self._columns.named(names).gamma

    def subset(self, names: Iterable[str] | None = None) -> Subset:
        """γ, the condition number and the weakest combination of some parameters."""
        return searches.describe(self._columns.named(names), self.spread)

    def subsets(
        self, names: Iterable[str] | None = None, *, max_size: int | None = None
    ) -> pd.DataFrame:
        """The `parameters`, `size` and `gamma` of every subset of two or more of `names`."""
        return searches.all_subsets(self._columns.named(names), max_size)

    @overload
    def best(self, size: int, *, budget: int = ...) -> Subset: ...
    @overload
    def best(self, size: None = None, *, budget: int = ...) -> Subsets: ...
    def best(self, size: int | None = None, *, budget: int = BUDGET) -> Subset | Subsets:
        """The subset of this size, or of each size, with the lowest γ, by branch and bound.

        After examining `budget` subsets it stops, and its answer is not `proven`.
        """
        budget = check_budget(budget)
        if size is None:
            return searches.best_subsets(self._columns, self.spread, budget)
        return searches.best_subset(self._columns, self.spread, whole(size, "size"), budget)[0]

    def unidentifiable(
        self, *, threshold: float | None = None, limit: int = 1000, budget: int = BUDGET
    ) -> Subsets:
        """The subsets with γ above the threshold that have no smaller such subset in them.

        The smallest come first, up to `limit`. `threshold=math.inf` gives the singular ones.
        """
        threshold = self.threshold if threshold is None else check_threshold(threshold)
        most, budget = check_budget(limit, "limit"), check_budget(budget)
        return searches.minimal_subsets(self._columns, self.spread, threshold, most, budget)

    def bias(self, estimated: Iterable[str] | None = None) -> Bias:
        """How the estimates depend on the values of the other parameters, which are fixed."""
        if estimated is None and not self.estimated:
            raise PyidentError("Say which parameters are estimated, as in bias(['a', 'b']).")
        names = self._columns.names
        chosen = positions_in(names, self.estimated if estimated is None else estimated)
        return bias_of(
            self._columns,
            Columns.of(self._information, names, self.tolerance),
            self.importance["msqr"],
            self.spread,
            [names[j] for j in chosen],
            self._bias_notes,
        )

    def sweep(
        self,
        name: str,
        values: ArrayLike | None = None,
        *,
        points: int = 21,
        workers: int | None = None,
        progress: Progress = None,
    ) -> Sweep:
        """Conditional and profile E at `values` of a parameter, by default a spread each way."""
        if self.fit is None:
            raise PyidentError("A sweep refits the data. Start from identifiability(fit(problem)).")
        if len(labels := self._columns.named([name]).names) > 1:
            raise PyidentError(f"'{name}' has a value in each experiment. Name one: '{labels[0]}'.")
        name, count = labels[0], whole(points, "points", 2)
        return sweep_of(
            self.fit, name, values, self.spread[name], count, Resources(workers, progress)
        )

    def to_frame(self) -> pd.DataFrame:
        return self.importance

    @cached_property
    def _columns(self) -> Columns:
        matrix = self.sensitivities
        return Columns.of(matrix.to_numpy(), matrix.columns, self.tolerance)

    def _sections(self) -> list[Section]:
        rows, p = self.sensitivities.shape
        headline = f"Importance of {p} parameter{'s' * (p > 1)} for {rows} measurements"
        if "output" in self.sensitivities.index.names:
            counts = self.sensitivities.index.get_level_values("output").value_counts(sort=False)
            headline += f" ({listing((f'{n} of {name}' for name, n in counts.items()), 6)})"
        return [f"{headline}:", self.importance, *self._judgement()]

    def _judgement(self) -> list[Section]:
        lines, p = [f"All together: {self._judge(None)}"], self.sensitivities.shape[1]
        if 0 < len(self.estimated) < p:
            lines.append(f"The {len(self.estimated)} estimated: {self._judge(self.estimated)}")
        sections: list[Section] = ["\n".join(lines)]
        if self.collinearity() >= self.threshold and p <= searches.MOST_SEARCHED:
            found = self.unidentifiable(limit=_PRINT_LIMIT, budget=_PRINT_BUDGET)
            more = len(found) > _PRINTED_SUBSETS or not found.complete
            summary = "The smallest unidentifiable subsets, with the changes that cancel"
            summary += " (unidentifiable() looks for more):" if more else ":"
            sections += replace(
                found, found=found.found[:_PRINTED_SUBSETS], summary=summary
            )._sections()
        return [*sections, as_notes(self.notes)]

    def _judge(self, names: Iterable[str] | None) -> str:
        gamma = self.collinearity(names)
        if gamma < self.threshold:
            return f"{describe_gamma(gamma)}, below the threshold of {self.threshold:g}."
        return (
            f"{describe_gamma(gamma)}, so not identifiable (the threshold is {self.threshold:g})."
        )


def judgement_of(result: Identifiability) -> list[Section]:
    """What the print says of collinearity."""
    return [section for section in result._judgement() if len(section)]


def identifiability(
    source: Problem | Fit | pd.DataFrame,
    /,
    *,
    parameters: Iterable[str] | None = None,
    at: Any = None,
    spread: Mapping[str, float] | None = None,
    scale: Mapping[str, float] | None = None,
    threshold: float = THRESHOLD,
) -> Identifiability:
    """Which parameters the measurements can determine: at a fit's estimates, or a problem's starts.

    No measured values are needed. A DataFrame is a sensitivity matrix with a column per parameter.
    `parameters` limits the candidates, which are otherwise all, the fixed ones too. `at` replaces
    the problem's layout: times, a table, or either of these for each output. `spread` maps
    parameters to Δθ, by default `Parameter.spread` or else |θ|. `scale` maps outputs to a typical
    size, by default the sd of their noise.
    """
    threshold = check_threshold(threshold)
    scales = {n: positive(v, f"The scale of '{n}'") for n, v in as_mapping(scale, "scale").items()}
    if isinstance(source, Problem | Fit):
        return _of_model(Point.of(source, parameters), at, spread, scales, threshold)
    if not isinstance(source, pd.DataFrame):
        raise PyidentError(
            "identifiability needs a Problem, a Fit or a DataFrame with a column for each "
            f"parameter, not a {type(source).__name__}."
        )
    if at is not None:
        raise PyidentError("A matrix has no model to compute at other rows. Leave out at=.")
    matrix, labels = read_matrix(source, parameters, scales)
    names = list(matrix.columns)
    spreads = pd.Series(dict.fromkeys(names, 1.0) | given_spreads(names, spread), name="spread")
    notes = [f"Taken as labels of the rows: {listing(labels)}."] if labels else []
    tolerance = max(*matrix.shape, 32) * float(np.finfo(float).eps)
    return Identifiability(
        matrix * spreads,
        spreads,
        (),
        threshold,
        tolerance,
        (*notes, *_shape_notes(matrix)),
        None,
        square_factor(matrix.to_numpy()),
        ("Standard errors take the noise of each row of the matrix as 1.",),
    )


def check_threshold(threshold: float) -> float:
    if number(threshold, "threshold", finite=False) <= 1:
        raise PyidentError(f"threshold must be above 1, the lowest gamma, not {threshold}.")
    return float(threshold)


def check_budget(budget: int, what: str = "budget") -> int:
    return min(whole(budget, what), 2**62)


def _of_model(
    point: Point, at: Any, spread: object, scale: Mapping[str, float], threshold: float
) -> Identifiability:
    spreads, notes = point.spreads(spread)
    if at is None:
        check_keys(scale, point.problem.outputs, "scale")
        found = point.at_own_rows()
    else:
        for name in scale:
            check_output(point.setup, name)
        noise = {name: Noise(sd=size) for name, size in scale.items()} | dict(point.problem.noise)
        found = point.at_plan(at, noise, "Give it a size with scale=.")
    has_effect = ~point.silent(found, spreads)
    sizes = found.labels["output"].map(scale).to_numpy(dtype=float)[:, None]
    scaled = np.where(np.isnan(sizes), found.whitened, found.plain / sizes) * has_effect
    index = pd.MultiIndex.from_frame(found.labels)
    matrix = pd.DataFrame(scaled * spreads.to_numpy() + 0.0, index, point.names)

    setup, _, cost_options = ingredients_of(point.problem)
    of_model = (name in setup.equations.free for name in setup.parameter_names)
    free, bias_notes = list(compress(setup.estimated, of_model)), point.noise_note
    if point.fit is not None:
        if bound := having(point.fit, *ON_BOUND):
            bias_notes.append(f"On a bound, and so counted as fixed: {listing(bound)}.")
            notes.append(bias_notes[-1])
        free = [name for name in free if name not in bound]
        if point.fit.method and not point.fit.converged:
            notes.append("The fit has not converged, and all of this holds only where it stopped.")
    if omitted := [name for name in free if name not in point.names]:
        bias_notes.append(f"Not among the parameters here, and so held: {listing(omitted)}.")
    if cost_options.loss != "squares":
        bias_notes.append("The shifts are those of least squares, not of the robust loss.")
    if unseen := [name for name in point.problem.outputs if name not in index.levels[-1]]:
        notes.append(f"Left out, for want of measurements: {listing(unseen)}.")
    return Identifiability(
        matrix,
        spreads,
        tuple(name for name in point.names if name in free),
        threshold,
        point.tolerance,
        (*notes, *noise_only_note(point.problem), *_shape_notes(matrix)),
        point.fit,
        square_factor(np.vstack([found.whitened * has_effect / point.sigma, point.prior_rows()])),
        tuple(bias_notes),
    )


def _shape_notes(matrix: pd.DataFrame) -> Iterable[str]:
    if no_effect := listing(matrix.columns[~matrix.any()]):
        yield f"No effect on the outputs, so singular in any subset: {no_effect}."
    if len(matrix) < matrix.shape[1]:
        yield (
            f"There are fewer measurements than parameters, so any subset of more than "
            f"{len(matrix)} is singular."
        )
