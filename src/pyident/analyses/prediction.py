"""Confidence and prediction bands."""

from collections.abc import Iterable
from typing import Any, Literal

import numpy as np
import pandas as pd

from pyident.analyses.propagation import METHODS, Method, profile_quantity, standard_errors
from pyident.checks import check_choice
from pyident.errors import PyidentError, listing
from pyident.execution.progress import Progress, reporting
from pyident.execution.resources import Resources
from pyident.fitting.result import Fit, is_known, solution_of
from pyident.fitting.solution import check_level, t_quantile
from pyident.language import graph as g
from pyident.language.graph import Node
from pyident.model.prediction_grid import PredictionGrid
from pyident.problem import ingredients_of
from pyident.specification.coercion import check_keys
from pyident.specification.observables import Observable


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
    by default, the data's own rows. `outputs` are any of the model's names; by default, the
    observed ones. `se` is that of the model's value; a "prediction" band adds the noise of one new
    observation. Where the noise is on a log scale, so is the band. The values in `at` count as
    exact, even where the problem has `input_noise`.
    """
    check_choice(interval, "interval", ("confidence", "prediction"))
    check_choice(method, "method", METHODS)
    bands = Bands(fit, outputs, with_noise=interval == "prediction")
    where = bands.place(at)
    frame = bands.compute(where, check_level(level))
    if method == "profile":
        frame[["lower", "upper"]] = bands.profile(where, level, Resources(workers), progress)
    rows = pd.concat([where.rows] * len(bands.names), ignore_index=True)
    # A predictor that is called like a column of the result gets a prime.
    return rows.rename(columns=lambda name: f"{name}'" if name in frame else name).join(frame)


class Bands:
    """Some of a fit's outputs, on the scales of their noise, and the sds of new observations."""

    def __init__(self, fit: Fit, outputs: Iterable[str] | None, *, with_noise: bool) -> None:
        self._fit, self._theta = fit, solution_of(fit).theta
        self._setup, observables, _ = ingredients_of(fit.problem)
        observed = {observable.name: observable for observable in observables}
        values = self._setup.equations.values
        self.names = (
            [outputs] if isinstance(outputs, str) else list(dict.fromkeys(outputs or observed))
        )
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
        self._noise = {f"{n}#sd": self._sd(observed[n]) for n in self.names if with_noise}

    def place(self, at: Any) -> PredictionGrid:
        return PredictionGrid(self._setup, self._nodes | self._noise, at)

    def linearise(self, where: PredictionGrid) -> tuple[np.ndarray, np.ndarray]:
        """[output and row][value, then gradient], and the sd of an observation at each."""
        found = where.compute(self._theta)
        linearised = np.hstack(list(found[: len(self.names)])).T
        noise = found[len(self.names) :, 0].ravel() * self._fit.sigma if self._noise else 0.0
        return linearised, np.broadcast_to(noise, len(linearised))

    def compute(self, where: PredictionGrid, level: float) -> pd.DataFrame:
        linearised, noise = self.linearise(where)
        finite = np.isfinite(linearised).all(axis=1)
        se = np.full(len(finite), np.nan)
        se[finite] = standard_errors(self._fit, linearised[finite, 1:])
        half = t_quantile(level, self._fit.dof, is_known(self._fit)) * np.hypot(se, noise)
        centre = linearised[:, 0]
        value, lower, upper = self._in_user_units(np.array([centre, centre - half, centre + half]))
        names = np.repeat(self.names, len(where.rows))
        se *= np.where(np.repeat(self.is_log, len(where.rows)), value, 1)
        return pd.DataFrame(
            {"output": names, "value": value, "se": se, "lower": lower, "upper": upper}
        )

    def profile(
        self, where: PredictionGrid, level: float, resources: Resources, progress: Progress
    ) -> np.ndarray:
        """[output and row][lower, upper]"""
        linearised, noise = self.linearise(where)
        ends = np.full((2, len(noise)), np.nan)
        with reporting(progress, len(noise), "Profiling") as report:
            for k in np.flatnonzero(np.isfinite(linearised).all(axis=1)).tolist():
                output, row = divmod(k, len(where.rows))
                node, probe = self._nodes[self.names[output]], where.setup_for([row])
                walks = profile_quantity(
                    self._fit, node, probe, linearised[k], level, resources, noise[k]
                )
                ends[:, k] = [walk.value for walk in walks]
                if report:
                    report(k + 1)
        return self._in_user_units(ends).T

    def _in_user_units(self, rows: np.ndarray) -> np.ndarray:
        is_log = np.repeat(self.is_log, rows.shape[1] // len(self.names))
        with np.errstate(over="ignore"):
            return np.where(is_log, np.exp(rows), rows)

    def _sd(self, observable: Observable) -> Node:
        """With the model's value in place of the observation."""
        noise, setup = self._fit.problem.noise[observable.name], self._setup
        stated = g.const(observable.sd[0])
        if isinstance(noise.weights, str) and (column := setup.table.find(noise.weights)):
            stated = g.apply("pow", g.symbol(column), g.const(-0.5))
        elif isinstance(noise.sd, str) and noise.sd not in setup.equations.values:
            stated = g.symbol(noise.sd) if setup.column(noise.sd) else stated
        size = g.absolute(observable.node)
        scaled = g.mul(stated, g.apply("pow", size, g.const(observable.power)))
        return g.total([scaled, g.mul(g.const(observable.relative), size), observable.model_sd])
