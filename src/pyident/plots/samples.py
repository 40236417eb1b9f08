"""Pictures of many estimates: Monte Carlo refits, and batches."""

from contextlib import suppress

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pyident.analyses.monte_carlo import MonteCarlo
from pyident.arrays import Floats
from pyident.display import percent
from pyident.errors import PyidentError
from pyident.fitting.batch import Batch, tally
from pyident.fitting.verdict import Verdict
from pyident.plots import canvas
from pyident.plots.canvas import BLUE, INK, MOST_PANELS, RED, Picture, choose, dots, finish, plain
from pyident.plots.regions import MOST_IN_MATRIX, padded

_MOST_NAMED_SETS = 30
_MOST_SCATTERED = 2000
_WITHOUT_ESTIMATES = Verdict.UNIDENTIFIABLE.value, Verdict.NOT_CONVERGED.value


def _range_without_outliers(values: Floats) -> tuple[float, float]:
    """The range of the values, without any that lie so far out as to hide the rest."""
    low, high = np.quantile(values, [0.05, 0.95])
    inside = values[(values >= low - 2 * (high - low)) & (values <= high + 2 * (high - low))]
    return padded([inside.min(), inside.max()])


def _histogram(axes: Axes, series: pd.Series, label: str | None = None) -> Floats:
    """Returns the edges of the bins."""
    values = series.to_numpy()[np.isfinite(series)]
    axes.set(xlabel=plain(series.name), ylabel="count")
    if not len(values):
        canvas.say(axes, "No fit gave an estimate.")
        return np.empty(0)
    bins = int(np.clip(np.sqrt(len(values)), 8, 60))
    counts, edges = np.histogram(values, bins, _range_without_outliers(values))
    axes.stairs(counts, edges, fill=True, color=canvas.SKY, label=label)
    axes.locator_params(axis="y", integer=True)
    if beyond := len(values) - counts.sum():
        axes.set_title(f"{beyond:,} beyond the axis", loc="right", size=8, color=RED)
    return edges


def histograms(result: MonteCarlo, *, parameters: canvas.Names = None) -> Picture:
    names, remark = choose(parameters, result.samples, "parameters", MOST_PANELS)
    figure, axes = canvas.panels(len(names))
    intervals, spread_is_real = result.intervals, result.method != "jackknife"
    for each, name in zip(axes, names, strict=True):
        if not len(edges := _histogram(each, result.samples[name], "refits")):
            continue
        estimate, se = result.fit.estimates[name], result.fit.stderr[name]
        each.axvline(estimate, color=INK, linewidth=1, label="estimate")
        if not spread_is_real:
            continue
        each.set_xlim(edges[0], edges[-1])
        for end in intervals.loc[name]:
            each.axvline(end, color=RED, ls="--", lw=1, label=f"{percent(result.level)} interval")
        if se > 0:
            x = np.linspace(edges[0], edges[-1], 200)
            area = len(result.samples) * (edges[1] - edges[0])
            density = np.exp(-(((x - estimate) / se) ** 2) / 2) / (se * np.sqrt(2 * np.pi))
            each.plot(x, area * density, color=BLUE, label="linear approximation")
    if not spread_is_real:
        remark += " Each refit leaves out one observation, so the spread is not the uncertainty."
    return finish(figure, _title(result), _failures(result), remark)


def _title(result: MonteCarlo) -> str:
    return f"Monte Carlo ({result.method}): {len(result.status):,} refits"


def _failures(result: MonteCarlo) -> str:
    return f"{result.failed:,} failed, and are left out." if result.failed else ""


def pairs(result: MonteCarlo, *, parameters: canvas.Names = None) -> Picture:
    names, remark = choose(parameters, result.samples, "parameters", MOST_IN_MATRIX)
    if len(names) < 2 or result.samples.empty:
        raise PyidentError("Pairs need two parameters and converged refits. Plot the histograms.")
    figure, cells = canvas.triangle(names)
    shown = result.samples.head(_MOST_SCATTERED)
    limits = {name: _range_without_outliers(result.samples[name].to_numpy()) for name in names}
    for (x, y), axes in cells.items():
        dots(axes, shown[x], shown[y], alpha=0.4, markersize=2.5, label="refits")
        axes.plot(*result.fit.estimates[[x, y]], **canvas.ESTIMATE, label="estimate")
        axes.set(xlim=limits[x], ylim=limits[y])
    if len(shown) < len(result.samples):
        remark += f" The first {len(shown):,} are drawn."
    return finish(figure, _title(result), _failures(result), remark)


def batch(result: Batch, *, parameters: canvas.Names = None) -> Picture:
    names, remark = choose(parameters, result.estimates, "parameters", MOST_PANELS - 1)
    sigma = np.sqrt(result.wrss / result.dof.where(result.dof > 0)).rename("√(E / dof)")
    columns = [*(result.estimates[name] for name in names), sigma]
    outcomes = f"{tally(result.status)}.".capitalize()
    if result.verdict is not None:
        outcomes += f" Verdicts: {tally(result.verdict)}."
    if len(result) > _MOST_NAMED_SETS:
        drawn = result.converged.to_numpy()
        if result.verdict is not None:
            drawn = drawn & ~result.verdict.isin(_WITHOUT_ESTIMATES).to_numpy()
        figure, axes = canvas.panels(len(columns))
        for each, column in zip(axes, columns, strict=True):
            _histogram(each, column[drawn])
        remark += "" if drawn.all() else " Only converged, identifiable fits are drawn."
    else:
        across = min(len(columns), 4)
        figure, axes = canvas.panels(len(columns), across, canvas.rows_height(len(result)))
        errors = [*(result.stderr[name].to_numpy() for name in names), None]
        for each, column, se in zip(axes, columns, errors, strict=True):
            _by_set(each, result, column, se)
        canvas.label_first_column(axes, plain(result.status.index.name or "data set"))
        for each in axes:
            each.tick_params(labelleft=bool(each.get_ylabel()))
    title = f"Fits to {len(result):,} data sets"
    return finish(figure, title, outcomes.replace("_", " "), remark)


def _by_set(axes: Axes, result: Batch, column: pd.Series, se: Floats | None) -> None:
    rows, values = canvas.named_rows(axes, column.index), column.to_numpy()
    kinds = np.where(result.converged, 0, 1)
    if result.verdict is not None:
        kinds[(kinds == 0) & (result.verdict != Verdict.RELIABLE.value)] = 3
    for k, label in ((0, "estimate"), (3, "verdict not reliable"), (1, "not converged")):
        if (own := kinds == k).any():
            dots(axes, values[own], rows[own], k, markersize=5, label=label)
    # Long names at the left can leave a panel narrower than its label.
    axes.set_xlabel(plain(column.name), loc="right")
    if se is not None:
        axes.hlines(rows, values - se, values + se, color=canvas.GREY, label="± 1 standard error")
        with suppress(ValueError):
            # One huge error must not squeeze the estimates into a line.
            typical = np.fmin(np.nan_to_num(se), 10 * np.median(se[np.isfinite(se)].tolist() or 0))
            ends = np.concatenate([values - typical, values + typical])
            axes.set_xlim(padded(ends[np.isfinite(ends)]))
