"""Confidence and prediction bands."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from pyident.analyses.profiling.profile import notes_on_minimum
from pyident.analyses.propagation import METHODS, Method, profile_quantity
from pyident.arrays import Floats
from pyident.checks import check_choice
from pyident.errors import PyidentError, listing
from pyident.execution.progress import Progress, reporting
from pyident.execution.resources import Resources
from pyident.fitting.delta_method import notes_on_bounds, standard_errors
from pyident.fitting.result import Fit, solution_of, t_quantile_of
from pyident.fitting.small_samples import notes_on_level
from pyident.fitting.solution import check_level
from pyident.language import graph as g
from pyident.lowering.objective import Objective
from pyident.model.failures import explain_failure
from pyident.model.prediction_grid import PredictionGrid
from pyident.problem import ingredients_of
from pyident.specification.coercion import check_keys
from pyident.specification.observables import Observable, make_observable, noise_sources
from pyident.specification.options import COUNTS
from pyident.specification.setup import SimulationSetup


def predict(
    fit: Fit,
    at: Any = None,
    interval: Literal["confidence", "prediction"] = "confidence",
    *,
    outputs: Iterable[str] | None = None,
    level: float = 0.95,
    method: Method = "delta",
    workers: int | None = None,
    progress: Progress = None,
) -> pd.DataFrame:
    """The model with its band, in the columns `output`, `value`, `se`, `lower` and `upper`.

    `at` is a table of times, predictors and conditions, or just the times or the only predictor;
    by default, the data's own rows. Where the data has dates, times may be dates; as numbers,
    they get a column `datetime`. `outputs` are any of the model's names; by default, the
    observed ones. `se` is that of the model's value; a "prediction" band adds the noise of one new
    observation, by the quantiles of its own distribution; a binomial one is a share of its trials.
    Where the noise is on a log scale, so is the band. The values in `at` count as
    exact, even where the problem has `input_noise`. `attrs["notes"]` has whatever should be known
    about the band, such as that an estimate is on a bound.
    """
    check_choice(interval, "interval", ("confidence", "prediction"))
    check_choice(method, "method", METHODS)
    bands = Bands(fit, outputs, with_noise=interval == "prediction")
    grid = bands.place(at)
    frame = bands.compute(grid, check_level(level))
    notes = notes_on_bounds(fit)
    if method == "profile":
        frame[["lower", "upper"]], notes = bands.profile(grid, level, Resources(workers), progress)
    rows = pd.concat([grid.dated_rows] * len(bands.names), ignore_index=True)
    # A predictor that is called like a column of the result gets a prime.
    table = rows.rename(columns=lambda name: f"{name}'" if name in frame else name).join(frame)
    table.attrs["notes"] = (*notes, *notes_on_level(fit, level))
    return table


class Scatter(NamedTuple):
    """Of a new observation at each row. Without noise, all but `support` is zero."""

    sd: Floats
    # [lower, upper]: the sd of the normal distribution that has the same quantile on that side.
    sides: Floats
    spacing: Floats  # between the values that a count can take
    support: Floats  # [lowest, highest]

    def band(self, centre: Floats, se: Floats, t: float, *, with_noise: bool = True) -> Floats:
        """[lower, upper]. The model's error widens each quantile in quadrature."""
        ends = centre + [[-t], [t]] * np.hypot(se, self.sides * with_noise)
        return self.possible(ends, rounded=with_noise)

    def possible(self, ends: Floats, *, rounded: bool = True) -> Floats:
        with np.errstate(all="ignore"):
            nearest = np.round(ends / self.spacing) * self.spacing
        return np.clip(np.where(rounded & (self.spacing > 0), nearest, ends), *self.support)


class Bands:
    """Some of a fit's outputs, on the scales of their noise, and the sds of new observations."""

    def __init__(self, fit: Fit, outputs: Iterable[str] | None, *, with_noise: bool) -> None:
        self._fit, self._theta = fit, solution_of(fit).theta
        self._setup, observables, _ = ingredients_of(fit.problem)
        observed = {observable.name: observable for observable in observables}
        values = self._setup.equations.values
        asked = [outputs] if isinstance(outputs, str) else () if outputs is None else outputs
        self.names = list(dict.fromkeys(asked) or observed)
        check_keys(self.names, values, "outputs")
        if with_noise and (unobserved := [name for name in self.names if name not in observed]):
            raise PyidentError(
                f"The noise of {listing(unobserved)} is unknown, since it is not observed. "
                "Ask for a confidence band."
            )
        self.is_log = np.array([name in observed and observed[name].log for name in self.names])
        self._nodes = {
            name: g.apply("log", values[name]) if is_log else values[name]
            for name, is_log in zip(self.names, self.is_log, strict=True)
        }
        kinds = [name in observed and observed[name].distribution for name in self.names]
        self._ranges = [
            (0 if kind in COUNTS else -np.inf, 1 if kind == "binomial" else np.inf)
            for kind in kinds
        ]
        self._noise = {name: fit.problem.noise[name] for name in self.names if with_noise}

    def place(self, at: Any) -> PredictionGrid:
        noises = self._noise.items()
        sources = [node for y, each in noises for node in noise_sources(self._setup, each, y)]
        return PredictionGrid(self._setup, self._nodes, at, sources)

    def linearise(self, grid: PredictionGrid, level: float) -> tuple[Floats, Scatter]:
        """[output and row][value, then gradient], and the scatter of an observation at each."""
        from scipy.special import ndtri

        linearised = np.empty((len(self.names) * len(grid.rows), 1 + len(self._theta)))
        noise, z = np.zeros((6, len(linearised))), ndtri((1 + level) / 2)
        for members, setup in grid.setups():
            objective = Objective(setup, [self._observable(setup, name) for name in self.names])
            linear = objective.linearise(self._theta, planned=True)
            if not linear.has_values:
                raise explain_failure(objective, self._theta, "these values")
            own = linear.output * len(grid.rows) + members[linear.row]
            linearised[own] = np.column_stack([linear.fitted, linear.jacobian])
            if self._noise:
                reach = [linear.sd] * 2
                if objective.noise.by_terms:
                    gaps = [(linear.quantiles(q) - linear.fitted) / q for q in (-z, z)]
                    reach = [np.maximum(gap, 0) for gap in gaps]
                noise[:3, own] = np.array([linear.sd, *reach]) * self._fit.sigma
                noise[3, own] = linear.spacing
        noise[4:] = np.repeat(self._ranges, len(grid.rows), axis=0).T
        return linearised, Scatter(noise[0], noise[1:3], noise[3], noise[4:])

    def _observable(self, setup: SimulationSetup, name: str) -> Observable:
        """At every row. Where its noise lacks a number, the band is NaN."""
        rows = len(setup.table)
        if not self._noise:
            return Observable.everywhere(name, self._nodes[name], rows)
        unobserved = make_observable(setup, name, self._noise[name], np.full(rows, np.nan))
        return replace(unobserved, observed=np.ones(rows), correlation=(), limits=None)

    def compute(self, grid: PredictionGrid, level: float) -> pd.DataFrame:
        linearised, noise = self.linearise(grid, level)
        centre = linearised[:, 0]
        se = np.where(np.isfinite(centre), standard_errors(self._fit, linearised[:, 1:]), np.nan)
        ends = noise.band(centre, se, t_quantile_of(self._fit, level))
        value, lower, upper = self._in_user_units(np.array([centre, *ends]))
        names = np.repeat(self.names, len(grid.rows))
        se *= np.where(np.repeat(self.is_log, len(grid.rows)), value, 1)
        return pd.DataFrame(
            {"output": names, "value": value, "se": se, "lower": lower, "upper": upper}
        )

    def profile(
        self, grid: PredictionGrid, level: float, resources: Resources, progress: Progress
    ) -> tuple[Floats, tuple[str, ...]]:
        """[output and row][lower, upper], and notes."""
        linearised, noise = self.linearise(grid, level)
        ends = np.full((2, len(linearised)), np.nan)
        notes: list[str] = []
        with reporting(progress, len(linearised), "Profiling") as report:
            for k in np.flatnonzero(np.isfinite(linearised).all(axis=1)).tolist():
                output, row = divmod(k, len(grid.rows))
                node, probe = self._nodes[self.names[output]], grid.setup_for([row])
                walks = profile_quantity(
                    self._fit, node, probe, linearised[k], level, resources, noise.sides[:, k]
                )
                ends[:, k] = [walk.value for walk in walks]
                notes += notes_on_minimum(self._fit, walks)
                if report:
                    report(k + 1)
        if np.isnan(ends).any():
            notes.append("Where an end is NaN, the model or the refits failed before reaching it.")
        return self._in_user_units(noise.possible(ends)).T, tuple(dict.fromkeys(notes))

    def _in_user_units(self, rows: np.ndarray) -> np.ndarray:
        is_log = np.repeat(self.is_log, rows.shape[1] // len(self.names))
        with np.errstate(over="ignore"):
            return np.where(is_log, np.exp(rows), rows)
