"""Pictures of the residuals, of the reliability test and of curvature."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pyident.analyses.curvature import LIMIT, Curvature
from pyident.analyses.reliability import Reliability
from pyident.analyses.residuals import Residuals
from pyident.display import percent
from pyident.errors import PyidentError
from pyident.fitting.result import noise_of
from pyident.fitting.verdict import has_radii
from pyident.plots import canvas
from pyident.plots.canvas import BLUE, GUIDE, RED, Picture, choose, dots, finish, plain, say
from pyident.plots.scales import axis_label, log_axis, set_x_axis
from pyident.problem import objective_of

_MOST_OUTPUTS = 10


def residuals(result: Residuals, *, outputs: canvas.Names = None) -> Picture:
    from scipy.special import ndtri

    table = result.table
    if table["standardised"].isna().all():
        raise PyidentError(
            "The residuals cannot be standardised, since the model passes through every "
            "observation. Add data."
        )
    names, remark = choose(outputs, table["output"].unique(), "outputs", _MOST_OUTPUTS)
    table = table[table["output"].isin(names)]
    figure, (fitted, order, normal, lags) = canvas.panels(4)
    quantile = pd.Series(np.nan, table.index)
    ranked = table["standardised"].dropna().sort_values()
    quantile[ranked.index] = ndtri((np.arange(len(ranked)) + 0.5) / len(ranked))
    along, column = _along(result, table)
    for k, name in enumerate(names):
        own = table[table["output"] == name]
        x, y = own["fitted"], own["standardised"]
        if len(names) > 1:
            x = x / (x.abs().max() or 1)
        dots(fitted, x, y, k, label=plain(name) if len(names) > 1 else None)
        dots(order, along[own.index], y, k)
        dots(normal, quantile[own.index], y, k)
    for axes in (fitted, order):
        axes.axhline(0, **GUIDE)
    normal.axline((0, 0), slope=1, **GUIDE)
    y_label = "standardised residual"
    setup = objective_of(result.fit.problem).setup
    what = "value / its largest" if len(names) > 1 else axis_label(setup, names[0])
    fitted.set(title="Against the model", xlabel=f"fitted {what}", ylabel=y_label)
    if len(names) == 1 and result.fit.problem.noise[names[0]].log:
        # Far below a detection limit, the model is as good as zero.
        values = table["fitted"].where(table["fitted"] > 1e-3 * table["observed"].min(), 0)
        if values.any():
            log_axis(fitted, values.to_numpy())
    order.set(title="In order", xlabel="row of the data, from 0", ylabel=y_label)
    if column:
        set_x_axis(order, setup, column, along.to_numpy())
    normal.set(title="Normal QQ plot", xlabel="normal quantile", ylabel=y_label)
    _autocorrelation(lags, result, names)
    return finish(figure, "Residuals", remark)


def _along(result: Residuals, table: pd.DataFrame) -> tuple[pd.Series, str]:
    """The time or the only predictor, with its column; or else the row."""
    objective = objective_of(result.fit.problem)
    if "time" in table and np.isfinite(table["time"]).all() and table["time"].nunique() > 1:
        return table["time"], objective.runs.time_column or "time"
    setup = objective.setup
    columns = [column for name in setup.equations.free if (column := setup.column(name))]
    if len(columns) == 1:
        values = setup.table.numbers(columns[0])[table["row"].to_numpy()]
        return pd.Series(values, table.index), columns[0]
    return table["row"], ""


def _autocorrelation(axes: Axes, result: Residuals, names: list[str]) -> None:
    table = result.autocorrelation.reset_index()
    for k, name in enumerate(names):
        if len(own := table[table["output"] == name]):
            x = own["lag"] + 0.6 * ((k + 0.5) / len(names) - 0.5)
            colour = canvas.line_style(k)["color"]
            axes.vlines(x, 0, own["value"], color=colour, linewidth=1)
            dots(axes, x, own["value"], k)
            for sign in (-1, 1):
                axes.axhline(sign * own["limit"].iloc[0], **GUIDE | {"color": colour})
    axes.set_title(f"Autocorrelation, with {percent(result.level)} limits")
    if not axes.has_data():
        say(axes, "The series are too short.")
        return
    axes.axhline(0, color=canvas.GREY, linewidth=0.8)
    axes.set(xlabel="lag", ylabel="correlation", xlim=(0, table["lag"].max() + 1))
    axes.locator_params(axis="x", integer=True)


def step_search(test: Reliability) -> Picture:
    figure, (steps, *radii) = canvas.panels(1 + has_radii(noise_of(test.fit)))
    ladder = test.steps.sort_values("step")
    ladder = ladder[np.isfinite(ladder["error"])]
    steps.set_title("The Hessian's step search")
    if len(ladder):
        error, chosen = ladder["error"].clip(lower=np.finfo(float).eps), ladder["chosen"]
        steps.plot(ladder["step"], error, "o-", color=BLUE, markersize=4)
        dots(steps, ladder["step"][chosen], error[chosen], 1, markersize=8, label="chosen step")
        steps.set(xlabel="step, in standard errors", ylabel="relative error of the Hessian")
        if len(ladder) == 1:
            steps.set_xlim(ladder["step"].iloc[0] / 4, ladder["step"].iloc[0] * 4)
            steps.set_ylim(error.iloc[0] / 30, error.iloc[0] * 30)
        canvas.log_scale(steps, "x")
        canvas.log_scale(steps, "y")
    else:
        say(steps, "No step gave a Hessian.")
    for axes in radii:
        _radii(axes, test)
    remark = "The search needed only one step." if len(test.steps) == 1 else ""
    return finish(figure, f"Verdict: {test.verdict.replace('_', ' ')}", remark)


def _radii(axes: Axes, test: Reliability) -> None:
    values = test.radii.to_numpy()
    number, finite = np.arange(len(values)) + 1, np.isfinite(values)
    axes.set_title("Radii: Hessian against Fisher")
    if np.isnan(values).all():
        say(axes, "There are no radii.")
        return
    dots(axes, number[finite], values[finite], markersize=6)
    if finite.any() and np.isfinite(test.threshold):
        least = values[finite].min()
        label = "allowed above the smallest"
        axes.axhspan(least, least * test.threshold, color=BLUE, alpha=0.12, lw=0, label=label)
    for missing, marker, label in (
        (np.isinf(values), "^", "E does not curve upwards"),
        (np.isnan(values), "X", "not determined"),
    ):
        if missing.any():
            top, edge = np.full(missing.sum(), 0.96), axes.get_xaxis_transform()
            axes.plot(number[missing], top, marker, color=RED, label=label, transform=edge)
    axes.axhline(1, **GUIDE)
    axes.set(xlabel="direction", ylabel="radius", xlim=(0.5, len(values) + 0.5))
    axes.locator_params(axis="x", integer=True)
    axes.margins(y=0.12)


def curvature(result: Curvature) -> Picture:
    figure, (axes,) = canvas.panels(1, height=2.0)
    if result.reason:
        say(axes, f"There is no curvature to give: {result.reason}.")
        return finish(figure, "Relative curvature")
    table = result.to_frame()
    rows = canvas.named_rows(axes, table.index)
    bars = axes.barh(rows, table["rms"] * result.sqrt_f, 0.5, color=BLUE, label="root mean square")
    axes.bar_label(bars, fmt="{:.2g}", padding=3, size=8)
    dots(axes, table["max"] * result.sqrt_f, rows + 0.35, 2, markersize=6, label="largest")
    axes.axvline(LIMIT, color=RED, linestyle="--", label=f"limit, {LIMIT}")
    axes.set_xlabel(f"curvature × √F at {percent(result.level)}")
    axes.margins(x=0.1)
    trust = "can" if result.symmetric_ok else "should not"
    return finish(figure, "Relative curvature", f"Symmetric intervals {trust} be trusted.")
