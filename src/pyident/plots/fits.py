"""Pictures of a fit: the data with the model, its sensitivities, and the minima of a multistart."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from pyident.arrays import Floats, Integers
from pyident.display import percent
from pyident.errors import ModelError, PyidentError
from pyident.fitting.delta_method import notes_on_bounds
from pyident.fitting.multistart import values_at
from pyident.fitting.result import Fit, linearisation_of, names_of, noise_of, positions_of
from pyident.fitting.single import evaluate
from pyident.fitting.solution import check_level
from pyident.plots import canvas
from pyident.plots.canvas import (
    GUIDE,
    INK,
    MOST_PANELS,
    Names,
    Picture,
    choose,
    dots,
    finish,
    plain,
)
from pyident.plots.curves import (
    Curve,
    Series,
    curves_of,
    dose_times,
    in_user_units,
    observations_by_output,
    series_of,
)
from pyident.plots.regions import padded
from pyident.plots.scales import axis_label, set_x_axis
from pyident.problem import Problem, ingredients_of
from pyident.status import Status

Labels = Iterable[Any] | None

_MOST_SENSITIVE_OUTPUTS = 8
_LONGEST_BESIDE_SMALL_PANEL = 16


@dataclass(frozen=True, eq=False)
class _Panel:
    """Without series, it sets the observations against the fitted values."""

    output: str
    members: Integers
    series: list[Series]


def data(
    fit: Fit, *, outputs: Names = None, experiments: Labels = None, level: float = 0.95
) -> Picture:
    remarks = [] if fit.converged else ["This is not a minimum, so the bands do not hold."]
    if noise_of(fit).inputs:
        remarks.append("The bands are for inputs that are known exactly.")
    remarks += notes_on_bounds(fit)
    return _draw(fit, outputs, experiments, check_level(level), "Data and fitted model", remarks)


def start(problem: Problem, *, outputs: Names = None, experiments: Labels = None) -> Picture:
    title = "Data and the model at its starting values"
    return _draw(evaluate(problem), outputs, experiments, None, title, [])


def agreement(fit: Fit, *, outputs: Names = None, experiments: Labels = None) -> Picture:
    chosen, remark = observations_by_output(fit, outputs, experiments, MOST_PANELS)
    figure, axes = canvas.panels(len(chosen))
    for each, (output, members) in zip(axes, chosen.items(), strict=True):
        _against_fitted(each, fit, _Panel(output, members, []))
    return finish(figure, "Observed against fitted values", remark)


def _draw(
    fit: Fit,
    outputs: Names,
    experiments: Labels,
    level: float | None,
    title: str,
    remarks: list[str],
) -> Picture:
    chosen, remark = observations_by_output(fit, outputs, experiments, MOST_PANELS)
    by_output = {name: series_of(fit, name, members) for name, members in chosen.items()}
    counts = [len(series) for series in by_output.values()]
    overlaid = max(counts) <= (2 if sum(counts) <= MOST_PANELS else len(canvas.COLOURS))
    wanted = []
    for name, own in by_output.items():
        groups = [own] if overlaid or not own else [[series] for series in own]
        wanted += [_Panel(name, chosen[name], group) for group in groups]
    if len(wanted) > MOST_PANELS and experiments is None:
        share = max(MOST_PANELS // len(chosen), 1)
        shown = [p for name in chosen for p in [p for p in wanted if p.output == name][:share]]
        remark += f" {len(shown)} of {len(wanted):,} panels: choose with outputs= and experiments=."
        wanted = shown
    try:
        curves = curves_of(fit, [s for panel in wanted for s in panel.series], level or 0.95)
    except ModelError:
        wanted, curves = [_Panel(name, members, []) for name, members in chosen.items()], {}
        remark = "The model fails between the observations, so it has no curves."

    figure, axes = canvas.panels(len(wanted))
    labels = list(dict.fromkeys(series.label for series in curves))
    for each, panel in zip(axes, wanted, strict=True):
        if not panel.series:
            _against_fitted(each, fit, panel)
            continue
        for series in panel.series:
            k = labels.index(series.label) if overlaid and len(labels) > 1 else None
            _draw_series(each, fit, series, curves[series], level, k)
        _frame(each, fit, panel, [curves[series] for series in panel.series], bool(level))
        heading = "" if overlaid else panel.series[0].label
        if (
            len(wanted) > 9
            and len(chosen) > 1
            and len(each.get_ylabel()) > _LONGEST_BESIDE_SMALL_PANEL
        ):
            heading = f"{each.get_ylabel()}\n{heading}".strip()
            each.set_ylabel("")
        each.set_title(heading)
    for name in chosen:
        pairs = [
            (each, p) for each, p in zip(axes, wanted, strict=True) if p.output == name and p.series
        ]
        _share_scales(fit, pairs, is_grid=len(chosen) == 1)
    if level and curves and not any(np.isfinite(c.confidence).any() for c in curves.values()):
        remarks = ["There are no bands, since the fit has no standard errors."]
    return finish(figure, title, *remarks, remark)


def _draw_series(
    axes: Axes, fit: Fit, series: Series, curve: Curve, level: float | None, k: int | None
) -> None:
    """`k` numbers the series where several share the axes."""
    linear, style = linearisation_of(fit), canvas.line_style(k or 0)
    centre = linear.observed[series.members]
    y, ink = _natural(fit, series.output, centre), INK if k is None else style["color"]
    sides, label = linear.censoring[series.members], "data" if k is None else series.label
    dots(axes, series.x[sides == 0], y[sides == 0], k or 0, color=ink, label=label)
    for side, marker, label in ((-1, "v", "below this limit"), (1, "^", "above this limit")):
        if (own := sides == side).any():
            hollow: dict[str, Any] = {"markerfacecolor": "none", "markeredgewidth": 0.8}
            dots(axes, series.x[own], y[own], color=ink, marker=marker, label=label, **hollow)
    axes.plot(curve.x, curve.value, **style, label="model" if k is None else None, zorder=4)
    if len(doses := dose_times(fit, series)):
        marks: dict[str, Any] = {"transform": axes.get_xaxis_transform(), "clip_on": False}
        axes.plot(doses, np.ones(len(doses)), "v", color=canvas.RED, label="dose", **marks)
    if level is None:
        return
    for name, alpha in (("confidence", 0.35), ("prediction", 0.12)):
        band = getattr(curve, name)
        if np.isfinite(band).any():
            label = f"{percent(level)} {name} band"
            axes.fill_between(curve.x, *band, color=style["color"], alpha=alpha, lw=0, label=label)
    if not series.has_noise and len(y) <= 500 and np.isfinite(fit.sigma):
        sd = np.where(sides == 0, fit.sigma * linear.sd[series.members], np.nan)
        ends = _natural(fit, series.output, np.array([centre - sd, centre + sd]))
        axes.vlines(series.x, *ends, color=ink, linewidth=0.7, label="± 1 sd")


def _natural(fit: Fit, output: str, values: Floats) -> Floats:
    return np.exp(values) if fit.problem.noise[output].log else values


def _frame(axes: Axes, fit: Fit, panel: _Panel, curves: list[Curve], has_bands: bool) -> None:
    """Labels, scales, and limits within which a huge band does not flatten the data."""
    is_log = fit.problem.noise[panel.output].log
    axes.set_ylabel(axis_label(ingredients_of(fit.problem).setup, panel.output))
    scaled = np.log if is_log else np.asarray
    seen = np.concatenate([linearisation_of(fit).observed[s.members] for s in panel.series])
    lines = np.concatenate([scaled(curve.value) for curve in curves])
    bands = np.concatenate([scaled([*c.confidence, *c.prediction]).ravel() for c in curves])
    fitted = np.concatenate([linearisation_of(fit).fitted[s.members] for s in panel.series])
    # Where the value is only known to be beyond a limit, the model may be anywhere beyond it.
    sides = np.concatenate([linearisation_of(fit).censoring[s.members] for s in panel.series])
    fitted = np.where(sides == 0, fitted, seen)
    low, high = min(seen.min(), fitted.min()), max(seen.max(), fitted.max())
    for values, reach in ((lines, 0.3 if is_log else 20), (bands, 0.5 * has_bands)):
        span = high - low or abs(high) or 1.0
        values = np.clip(values[np.isfinite(values)], low - reach * span, high + reach * span)
        low, high = values.min(initial=low), values.max(initial=high)
    margin = 0.05 * (high - low or abs(high) or 1.0)
    axes.set_ylim(*_natural(fit, panel.output, np.array([low - margin, high + margin])))


def _share_scales(fit: Fit, pairs: list[tuple[Axes, _Panel]], *, is_grid: bool) -> None:
    """The panels of one output. In a grid of their own, the inner ones need no labels."""
    if not pairs:
        return
    setup, (_, first) = ingredients_of(fit.problem).setup, pairs[0]
    x = np.concatenate([series.x for _, panel in pairs for series in panel.series])
    limits = np.array([[*axes.get_xlim(), *axes.get_ylim()] for axes, _ in pairs])
    for k, (axes, _) in enumerate(pairs):
        axes.set_ylim(limits[:, 2].min(), limits[:, 3].max())
        if len(pairs) > 1:
            axes.set_xlim(limits[:, 0].min(), limits[:, 1].max())
        set_x_axis(axes, setup, first.series[0].predictor, x)
        if axes.get_xscale() == "log":
            axes.set_xlim(*np.exp(padded(np.log([x.min(), x.max()]))))
        if fit.problem.noise[first.output].log:
            canvas.log_scale(axes, "y")
        if is_grid and (place := axes.get_subplotspec()):
            if not place.is_first_col():
                axes.set_ylabel("")
                axes.tick_params(labelleft=False)
            if k + place.get_geometry()[1] < len(pairs):
                axes.set_xlabel("")
                axes.tick_params(labelbottom=False)
                axes.xaxis.offsetText.set_visible(False)


def _against_fitted(axes: Axes, fit: Fit, panel: _Panel) -> None:
    linear = linearisation_of(fit)
    fitted, observed = (
        in_user_units(fit, values)[panel.members] for values in (linear.fitted, linear.observed)
    )
    ends = [min(fitted.min(), observed.min()), max(fitted.max(), observed.max())]
    dots(axes, fitted, observed, color=INK, label="data")
    axes.plot(ends, ends, **GUIDE, label="observed = fitted")
    label = axis_label(ingredients_of(fit.problem).setup, panel.output)
    axes.set(xlabel="fitted", ylabel="observed", title=label)
    if fit.problem.noise[panel.output].log:
        canvas.log_scale(axes, "x")
        canvas.log_scale(axes, "y")


def sensitivities(
    fit: Fit, *, parameters: Names = None, outputs: Names = None, experiments: Labels = None
) -> Picture:
    """|θ|·∂y/∂θ over the largest |y|, which has no units."""
    names, left_out = choose(parameters, names_of(fit), "parameters", MOST_PANELS)
    chosen, remark = observations_by_output(fit, outputs, experiments, _MOST_SENSITIVE_OUTPUTS)
    by_output = {name: series_of(fit, name, members) for name, members in chosen.items()}
    wanted = [series for each in by_output.values() for series in each[:MOST_PANELS]]
    if not all(by_output.values()) or len({series.predictor for series in wanted}) > 1:
        wanted = []
    elif len(wanted) > len(chosen):
        every = len(wanted) == sum(map(len, by_output.values()))
        remark += f" A line for each {'series' if every else f'of the first {MOST_PANELS} series'}."
    curves, linear = curves_of(fit, wanted, 0.95), linearisation_of(fit)
    fitted = in_user_units(fit, linear.fitted)
    jacobian = linear.jacobian * np.where(linear.is_log, fitted, 1)[:, None]

    figure, axes = canvas.panels(len(names))
    for each, name in zip(axes, names, strict=True):
        j, size = names_of(fit).index(name), abs(fit.estimates[name])
        for k, (output, members) in enumerate(chosen.items()):
            factor, label = (size or 1) / (np.abs(fitted[members]).max() or 1), plain(output)
            for curve in (curves[series] for series in wanted if series.output == output):
                y = factor * curve.gradient[:, j]
                each.plot(curve.x, y, **canvas.line_style(k), label=label)
            if not wanted:
                dots(each, members + 1, factor * jacobian[members, j], k, label=label)
        each.axhline(0, **GUIDE)
        each.set_title(plain(name) + ("" if size else " (at 0, so per unit)"))
        each.set_xlabel("observation")
        if wanted:
            x = np.concatenate([series.x for series in wanted])
            set_x_axis(each, ingredients_of(fit.problem).setup, wanted[0].predictor, x)
    canvas.label_first_column(axes, "|θ|·∂y/∂θ / max |y|")
    hint = "Parameters whose curves have the same shape, on any scale, are hard to tell apart."
    return finish(figure, "Sensitivities", hint, left_out, remark)


def minima(fit: Fit, *, parameters: Names = None) -> Picture:
    if fit.minima is None:
        raise PyidentError("This fit had one start. For its minima, use fit(problem, starts=20).")
    names, remark = choose(parameters, names_of(fit), "parameters", canvas.MOST_ROWS)
    table = fit.minima
    figure, (ranks, places) = canvas.panels(2, height=max(canvas.rows_height(len(names)), 3.0))
    converged = table["status"] == Status.CONVERGED.value
    # A plain multistart has one row, and one cost, for all the searches that ended in one way.
    placed = converged | (table["excess"].notna() & (fit.independent_starts > 0))
    order = placed.sort_values(ascending=False, kind="stable").index
    ends = table.loc[order.repeat(table["count"][order])]
    rank, excess = np.arange(len(ends)) + 1, ends["excess"].clip(lower=0).to_numpy()
    rows = canvas.named_rows(places, names)
    found = table[converged].head(len(canvas.MARKERS))
    values = values_at(found).to_numpy()[:, positions_of(fit, names)]
    sizes = np.abs(values).max(axis=0, initial=0)
    for k, point in enumerate(values / np.where(sizes, sizes, 1)):
        own, count = ends.index == found.index[k], found["count"].iloc[k]
        dots(ranks, rank[own], excess[own], k, label=f"minimum {k + 1} ({count}×)", markersize=5)
        dots(places, point, rows + 0.12 * (k - (len(found) - 1) / 2), k, markersize=6, zorder=9 - k)
    is_minimum, is_placed = converged[ends.index].to_numpy(), placed[ends.index].to_numpy()
    if (others := is_minimum & ~ends.index.isin(found.index)).any():
        dots(ranks, rank[others], excess[others], color=canvas.GREY, label="other minima")
    if (rough := is_placed & ~is_minimum).any():
        style: dict[str, Any] = {"marker": "x", "markeredgewidth": 0.8, "color": canvas.GREY}
        dots(ranks, rank[rough], excess[rough], label=f"not finished ({rough.sum()}×)", **style)
    if lost := np.count_nonzero(~is_placed):
        top, label = 3 * np.max(excess[is_placed], initial=1.0), f"not converged ({lost}×)"
        dots(ranks, rank[-lost:], np.full(lost, top), color=INK, marker="X", label=label)
        remark += " Searches that did not converge are drawn at the top."
    ranks.set_yscale("symlog", linthresh=1)
    ranks.set_ylim(-0.1, max(2.0, 2 * ranks.dataLim.y1))
    ranks.set(xlabel="start, in order of its result", ylabel="cost above the best, in units of s²")
    ranks.locator_params(axis="x", integer=True)
    left = -1.1 if (values < 0).any() else -0.1
    places.set(xlabel="value / largest size among the minima", xlim=(left, 1.1))
    places.axvline(0, **GUIDE)
    return finish(figure, f"Where the {len(ends):,} starts ended", remark)
