"""Diagnostics of the residuals."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pyident.arrays import Floats
from pyident.display import Result, Section, figure, percent
from pyident.errors import listing
from pyident.fitting.result import Fit, linearisation_of, solution_of
from pyident.fitting.solution import check_level, region_size, tail_probability
from pyident.problem import ingredients_of, objective_of

_MOST_LAGS = 20
# Shapiro and Wilk's p value is not calibrated beyond this; more residuals are thinned evenly.
_MOST_FOR_NORMALITY = 5000


@dataclass(frozen=True, eq=False, repr=False)
class Residuals(Result):
    """`table` has a row for each observation; its `row` counts from 0 in the problem's data.

    `autocorrelation` is indexed by output and lag, with the `limit` t/√N. `normality_p` is from
    Shapiro and Wilk's test. Where the noise is known, E is χ² distributed and `chi2_p` is its upper
    tail; otherwise that is NaN.
    """

    fit: Fit
    level: float
    table: pd.DataFrame
    autocorrelation: pd.DataFrame
    normality_p: float
    chi2_p: float

    def to_frame(self) -> pd.DataFrame:
        return self.table.copy()

    def _sections(self) -> list[Section]:
        alpha, lines = 1 - self.level, []
        if not math.isnan(self.chi2_p):
            outcome = "consistent with the stated noise"
            if not alpha <= self.chi2_p <= 1 - alpha / 10:
                outcome = "too large" if self.chi2_p < alpha else "suspiciously small"
                outcome += " for the stated noise"
            lines.append(
                f"χ² test: E = {figure(self.fit.wrss)} on {self.fit.dof} degrees of freedom, "
                f"p = {self.chi2_p:.3g}: {outcome}."
            )
        if not math.isnan(self.normality_p):
            outcome = "not Gaussian" if self.normality_p < alpha else "no sign of a departure"
            lines.append(f"Normality (Shapiro-Wilk): p = {self.normality_p:.3g}: {outcome}.")
        first = self.autocorrelation[self.autocorrelation.index.get_level_values("lag") == 1]
        if correlated := listing(o for o, _ in first.index[first["value"].abs() > first["limit"]]):
            lines.append(
                f"Neighbouring residuals of {correlated} are correlated: the model may miss a "
                "trend, and the standard errors may be too small."
            )
        return [
            f"Residuals of {len(self.table)} observations, tested at {percent(self.level)}.",
            "\n".join(lines),
            "The correlation of neighbouring residuals:" if len(first) else "",
            first.droplevel("lag").map("{:.3f}".format),
            "The most influential observations:",
            self._most_influential(),
        ]

    def _most_influential(self) -> pd.DataFrame:
        table = self.table.sort_values("cooks_distance", ascending=False).head(5).set_index("row")
        if "time" in table and (calendar := ingredients_of(self.fit.problem).setup.calendar):
            dates = calendar.dates(table["time"].to_numpy(), table.get("experiment", [None]))
            table["time"] = pd.DatetimeIndex(dates).round("ms").astype(str)
        for name in ("residual", "standardised", "leverage", "cooks_distance"):
            table[name] = table[name].map("{:.3g}".format)
        return table.loc[:, (table != "").any()]


def residuals(fit: Fit, *, level: float = 0.95) -> Residuals:
    """Standardised residuals, leverage, Cook's distance, autocorrelation and tests.

    For counts, Laplace noise and censored values they are randomised quantile residuals, and for
    correlated noise they are innovations. So under a right model they are independent and normal.
    """
    solution, linear, level = solution_of(fit), linearisation_of(fit), check_level(level)
    objective = objective_of(fit.problem)
    whitened = linear.normal_scores()
    jacobian = linear.whiten(linear.jacobian[:, solution.tested])
    lengths = np.linalg.norm(jacobian, axis=0)
    basis, values, _ = np.linalg.svd(jacobian / np.where(lengths, lengths, 1), full_matrices=False)
    rank = np.count_nonzero(values > objective.core.rank_tolerance)
    leverage = np.minimum((basis[:, :rank] ** 2).sum(axis=1), 1)
    with np.errstate(all="ignore"):
        spare = np.where(leverage < 1 - 1e-10, 1 - leverage, np.nan)
        standardised = whitened / (fit.sigma * np.sqrt(spare))
        fitted = np.where(linear.is_log, np.exp(linear.fitted), linear.fitted)
    # A binomial output's values are shares of successes, like the model's.
    observed = np.where(
        linear.spacing > 0, linear.observed, objective.observed[linear.output, linear.row]
    )

    table = pd.DataFrame(
        {"output": np.array(fit.problem.outputs)[linear.output], "row": linear.row}
    )
    if objective.setup.experiment:
        table["experiment"] = objective.runs.labels[linear.experiment]
    if objective.runs.time_column:
        table["time"] = objective.runs.time[linear.position] + objective.setup.t0
    table = table.assign(
        observed=observed,
        fitted=fitted,
        residual=observed - fitted,
        standardised=standardised,
        leverage=leverage,
        cooks_distance=standardised**2 * leverage / (max(rank, 1) * spare),
    )
    if objective.noise.censored:
        table["censored"] = np.array(["", "above", "below"])[linear.censoring.astype(int)]
    # Counts keep Pearson's statistic.
    by_scores = objective.noise.censored or objective.noise.has_kinks
    squares = whitened @ whitened if by_scores else fit.wrss
    is_chi2 = objective.noise.known and not objective.estimates_noise and fit.dof > 0
    return Residuals(
        fit,
        level,
        table,
        _autocorrelation(fit, whitened, level),
        _normality(standardised[np.isfinite(standardised)]),
        float(tail_probability(squares, fit.dof, 0, known=True)) if is_chi2 else math.nan,
    )


def _autocorrelation(fit: Fit, whitened: Floats, level: float) -> pd.DataFrame:
    """Within experiments, in order of time, or of the only predictor, or else of the rows."""
    linear, objective = linearisation_of(fit), objective_of(fit.problem)
    layout = objective.layout
    by_predictor = not objective.runs.time_column and len(layout.covariates) == 1
    along = layout.covariates[0] if by_predictor else layout.time
    order = np.lexsort((along[linear.position], linear.experiment))
    rows = []
    for output, name in enumerate(fit.problem.outputs):
        own = order[linear.output[order] == output]
        if len(own) < 3:
            continue
        centred, run = whitened[own] - whitened[own].mean(), linear.experiment[own]
        limit = math.sqrt(region_size(level, 1, len(own) - 1, known=False) / len(own))
        for lag in range(1, min(int(np.bincount(run).max()) // 2, _MOST_LAGS) + 1):
            products = (centred[lag:] * centred[:-lag])[run[lag:] == run[:-lag]]
            rows.append((name, lag, products.sum() / (centred @ centred or math.nan), limit))
    frame = pd.DataFrame(rows, columns=["output", "lag", "value", "limit"])
    return frame.set_index(["output", "lag"]).astype(float)


def _normality(values: Floats) -> float:
    from scipy.stats import shapiro

    if len(values) < 3 or not np.ptp(values):
        return math.nan
    return float(shapiro(values[:: math.ceil(len(values) / _MOST_FOR_NORMALITY)]).pvalue)
