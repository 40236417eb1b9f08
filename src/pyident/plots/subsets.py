"""Pictures of identifiability: importance, collinearity, bias, selection and design."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pyident.analyses.identifiability.analysis import Identifiability
from pyident.analyses.identifiability.fixing import Bias
from pyident.analyses.identifiability.planning import Design
from pyident.analyses.identifiability.searches import MOST_SEARCHED, Subset, Subsets, describe_gamma
from pyident.analyses.identifiability.selection import Selection
from pyident.analyses.identifiability.sweep import Sweep
from pyident.errors import PyidentError
from pyident.plots import canvas
from pyident.plots.canvas import (
    BLUE,
    GREY,
    GUIDE,
    INK,
    MOST_PANELS,
    MOST_ROWS,
    RED,
    Picture,
    choose,
    dots,
    finish,
    plain,
)
from pyident.plots.frames import series_in

# Up to this many parameters, every subset is drawn.
_MOST_LISTED = 15
# Subsets examined for a picture: as many as for the print of an analysis.
_BUDGET = 1_000_000


def _side_by_side(rows: int) -> tuple[Picture, list[Axes]]:
    return canvas.panels(2, height=max(canvas.rows_height(rows), 3.2))


def overview(result: Identifiability) -> Picture:
    figure, (left, right) = _side_by_side(min(len(result.spread), MOST_ROWS))
    return finish(figure, "Identifiability", _importance(left, result), _gamma(right, result))


def importance(result: Identifiability) -> Picture:
    height = canvas.rows_height(min(len(result.spread), MOST_ROWS))
    figure, (axes,) = canvas.panels(1, height=height)
    return finish(figure, "Importance", _importance(axes, result))


def collinearity(result: Identifiability) -> Picture:
    figure, (axes,) = canvas.panels(1)
    return finish(figure, "Collinearity", _gamma(axes, result))


def _importance(axes: Axes, result: Identifiability) -> str:
    msqr = result.importance["msqr"].head(MOST_ROWS)
    rows = canvas.named_rows(axes, msqr.index)
    estimated = msqr.index.isin(result.estimated or msqr.index)
    kinds: list[tuple[np.ndarray, dict[str, Any]]] = [
        (estimated, {"color": BLUE, "label": None if estimated.all() else "estimated"}),
        (~estimated, {"color": "white", "edgecolor": GREY, "hatch": "////", "label": "fixed"}),
    ]
    for own, style in kinds:
        if own.any():
            bars = axes.barh(rows[own], msqr[own], 0.7, **style)
            axes.bar_label(bars, fmt="{:.3g}", padding=3, size=8)
    axes.set_xlabel("importance (root mean square sensitivity)", loc="right")
    axes.set_xlim(0, 1.2 * msqr.max() or 1)
    return f"The {MOST_ROWS} most important parameters." * (len(result.spread) > MOST_ROWS)


def _gamma(axes: Axes, result: Identifiability) -> str:
    ranking, remark = result.ranking, ""
    if len(ranking) < 2:
        canvas.say(axes, "One parameter cannot be collinear.")
        return remark
    sizes = np.unique(np.linspace(2, len(ranking), MOST_ROWS).round().astype(int))
    lines = {
        "the most important": pd.Series([result.collinearity(ranking[:k]) for k in sizes], sizes)
    }
    every = pd.DataFrame({"size": [], "gamma": []})
    if len(ranking) <= _MOST_LISTED:
        every = result.subsets()
        lines["the lowest γ"] = every.groupby("size")["gamma"].min()
    elif len(ranking) <= MOST_SEARCHED // 4:
        best = result.best(budget=_BUDGET).to_frame().set_index("size")
        lines["the lowest γ"] = best["gamma"]
        remark = "" if best["proven"].all() else "The lowest γ is the lowest that a search found."
    values = np.concatenate([every["gamma"], *lines.values()])
    ceiling = _gamma_axis(axes, values, result.threshold)
    if len(every):
        # The golden ratio spreads the points evenly over the width of their strip.
        jitter = 0.6 * (np.arange(len(every)) * 0.618034 % 1 - 0.5) * (len(every) > 30)
        y = every["gamma"].clip(upper=ceiling)
        dots(axes, every["size"] + jitter, y, color=GREY, alpha=0.5, label="a subset", zorder=2)
    for k, (label, line) in enumerate(lines.items()):
        style = canvas.line_style(2 * k)
        style |= {"marker": canvas.MARKERS[k], "markersize": 4}
        axes.plot(line.index, line.clip(upper=ceiling), **style, label=label, zorder=4)
    axes.set(xlabel="parameters in the subset", xlim=(1.4, len(ranking) + 0.6))
    return remark


def _gamma_axis(axes: Axes, values: np.ndarray, threshold: float | None) -> float:
    """Returns the height at which singular subsets are drawn."""
    marks = np.append(values, threshold or 1.0)
    top = float(np.max(marks[np.isfinite(marks)], initial=2.0))
    ceiling = 2 * top**1.1
    axes.set(ylabel="collinearity index γ", ylim=(0.9, ceiling**1.05))
    canvas.log_scale(axes, "y")
    if threshold and np.isfinite(threshold):
        axes.axhline(threshold, color=RED, ls="--", lw=1, label=f"threshold, {threshold:g}")
    if np.isinf(values).any():
        axes.axhline(ceiling, color=INK, ls=":", lw=1, label="singular (γ = ∞)")
    axes.locator_params(axis="x", integer=True, min_n_ticks=1)
    return float(ceiling)


def sensitivities(
    result: Identifiability, *, parameters: canvas.Names = None, outputs: canvas.Names = None
) -> Picture:
    names, left_out = choose(parameters, result.ranking, "parameters", MOST_PANELS)
    labels = result.sensitivities.index.to_frame(index=False)
    owner = labels.pop("output") if "output" in labels else pd.Series("", labels.index)
    chosen, remark = choose(outputs, owner.unique(), "outputs", len(canvas.COLOURS))
    figure, axes = canvas.panels(len(names))
    for k, output in enumerate(chosen):
        own = (owner == output).to_numpy()
        x, label, groups = series_in(labels[own], labels.columns)
        for each, name in zip(axes, names, strict=True):
            y = result.sensitivities[name].to_numpy()[own]
            dots(each, x, y, k, markersize=2.5, label=plain(output) or None)
            for members in groups.values() if label != "row" else ():
                order = members[np.argsort(x[members])]
                each.plot(x[order], y[order], **canvas.line_style(k), linewidth=0.9)
            each.set(title=plain(name), xlabel=label)
            each.axhline(0, **GUIDE)
    canvas.label_first_column(axes, "∂y/∂θ · spread / scale")
    return finish(figure, "Scaled sensitivities", left_out, remark)


def subset(result: Subset) -> Picture:
    weights = result.combination["weight"]
    weights = weights[weights.abs().rank(ascending=False, method="first") <= MOST_ROWS]
    figure, (axes,) = canvas.panels(1, height=canvas.rows_height(len(weights)))
    axes.barh(canvas.named_rows(axes, weights.index), weights, 0.7, color=BLUE)
    axes.axvline(0, **GUIDE)
    axes.set(xlabel="weight", xlim=(-1.05, 1.05))
    title = "The joint change that the outputs show least"
    return finish(figure, title, f"{describe_gamma(result.gamma)}.".replace("gamma", "γ"))


def found_subsets(result: Subsets) -> Picture:
    """A row for each subset, with a dot for each of its members."""
    shown = result.found[:MOST_ROWS]
    if not shown:
        raise PyidentError(f"There is no subset to draw. {result.summary}")
    names = list(dict.fromkeys(name for each in shown for name in each))
    figure, (axes,) = canvas.panels(1, height=canvas.rows_height(len(shown)) + 0.6)
    figure.set_figwidth(max(figure.get_figwidth(), min(0.22 * len(names), 16)))
    rows = canvas.named_rows(axes, (f"{each.gamma:.3g}" for each in shown))
    for row, each in zip(rows, shown, strict=True):
        dots(axes, [names.index(name) for name in each], [row] * len(each), markersize=8)
    axes.set_xticks(range(len(names)), [plain(name, 20) for name in names], rotation=90)
    axes.set(ylabel="collinearity index γ", xlim=(-0.6, len(names) - 0.4))
    axes.grid(color="#e6e6e6")
    more = f"The first {len(shown)} of {len(result):,}." * (len(shown) < len(result))
    return finish(figure, "Subsets and their members", plain(result.summary, 300), more)


def bias(result: Bias, *, parameters: canvas.Names = None) -> Picture:
    table = result.shift_in_stderr
    if table.empty:
        raise PyidentError("No parameter is fixed, so there is no bias to draw.")
    names, remark = choose(parameters, table.columns, "parameters", MOST_PANELS // 2)
    table = table.loc[table.abs().max(axis=1).fillna(0).nlargest(MOST_ROWS).index]
    figure, axes = canvas.panels(len(names), height=canvas.rows_height(len(table)))
    for each, name in zip(axes, names, strict=True):
        each.barh(canvas.named_rows(each, table.index), table[name], 0.7, color=BLUE, zorder=2)
        each.axvspan(-1, 1, color=GREY, alpha=0.15, lw=0, label="within one standard error")
        each.use_sticky_edges = False
        each.set(
            title=f"{plain(name, 16)} raised by its spread", xlabel="shift, in standard errors"
        )
    if table.isna().any(axis=None):
        remark += " An estimate that the data do not determine has no bar."
    return finish(figure, "Bias from the fixed parameters", remark)


def sweep(result: Sweep) -> Picture:
    figure, (axes,) = canvas.panels(1)
    lines = {
        "profile: others refitted": result.profile,
        "conditional: others held": result.conditional,
    }
    for k, (label, line) in enumerate(lines.items()):
        axes.plot(line.index, line, **canvas.line_style(k), marker=".", label=label)
    axes.plot(result.value, result.fit.wrss, **canvas.ESTIMATE, markersize=9, label="the fit")
    axes.set(xlabel=plain(result.parameter), ylabel="E")
    if 0 < 10 * result.profile.min() < result.conditional.max():
        canvas.log_scale(axes, "y")
    return finish(figure, "Conditional and profile E")


def selection(result: Selection) -> Picture:
    analysis, table = result.identifiability, result.to_frame()
    names = analysis.ranking[:MOST_ROWS]
    figure, (members, gammas) = _side_by_side(len(names))
    rows = canvas.named_rows(members, names)
    for number, each in zip(table.index, result.rounds, strict=True):
        chosen = np.isin(names, each.parameters)
        for own, face, label in ((chosen, BLUE, "estimated"), (~chosen, "white", "fixed")):
            style: dict[str, Any] = {"markersize": 7, "markeredgewidth": 1, "markerfacecolor": face}
            dots(members, np.full(own.sum(), number), rows[own], **style, label=label)
    values = table[["gamma", "gamma_after"]]
    ceiling = _gamma_axis(gammas, values.to_numpy().ravel(), analysis.threshold)
    for k, label in enumerate(("γ where chosen", "γ at the estimates")):
        y = values.iloc[:, k].clip(upper=ceiling)
        dots(gammas, table.index + 0.1 * k - 0.05, y, k + 2, markersize=7, label=label)
    members.set_ylabel("parameters, the most important first")
    for axes in (members, gammas):
        axes.set(xlabel="round", xticks=table.index, xlim=(0.5, len(table) + 0.5))
    outcome = "The choice is stable." if result.status == "stable" else "The choice is not stable."
    return finish(figure, "Selection of parameters", outcome)


def design(result: Design) -> Picture:
    errors = result.stderr.head(MOST_ROWS).div(result.values.abs().replace(0, 1), axis=0)
    errors = errors.reindex(result.stderr.index[:MOST_ROWS])
    figure, (plan, gains) = _side_by_side(len(errors))
    _plan(plan, result.candidates)
    rows, known = canvas.named_rows(gains, errors.index), errors < np.inf
    gains.set(title="Standard errors to expect", xlabel="standard error / |value|")
    for k, stage in enumerate(("before", "after")):
        own = known[stage].to_numpy()
        dots(gains, errors[stage][own], rows[own], 3 - k, markersize=6, label=stage)
        if not own.all():
            style: dict[str, Any] = {"color": canvas.COLOURS[3 - k], "label": f"{stage}: infinite"}
            edge = np.full((~own).sum(), 0.98 - 0.04 * k)
            gains.plot(edge, rows[~own], ">", transform=gains.get_yaxis_transform(), **style)
    if (errors[known] > 0).any(axis=None):
        gains.margins(x=0.15)
        canvas.log_scale(gains, "x")
    remark = "A value of 0 counts as 1." if (result.values == 0).any() else ""
    return finish(figure, f"{len(result.measurements):,} measurements to make", remark)


def _plan(axes: Axes, candidates: pd.DataFrame) -> None:
    """A row for each output and condition, along the time or the predictor."""
    rows: dict[str, tuple[np.ndarray, np.ndarray]] = {}
    x, label, groups = series_in(candidates, candidates.columns.drop(["output", "count"]))
    for title, members in groups.items():
        for output in (outputs := candidates["output"].iloc[members]).unique():
            own = members[(outputs == output).to_numpy()]
            name = ", ".join(filter(None, (plain(output, 16), title)))
            rows[name] = x[own], candidates["count"].to_numpy()[own]
    if len(rows) > MOST_PANELS // 2:
        rows = {name: row for name, row in rows.items() if row[1].any()}
    axes.set_yticks(range(len(rows)), list(rows))
    for k, (places, counts) in enumerate(rows.values()):
        offered: dict[str, Any] = {"marker": "|", "markeredgewidth": 0.6, "markersize": 7}
        dots(axes, places, np.full(len(places), k), color=GREY, **offered, label="candidate")
        taken = counts > 0
        dots(axes, places[taken], np.full(taken.sum(), k), markersize=8, label="chosen")
        for place, count in zip(places[counts > 1], counts[counts > 1], strict=True):
            axes.annotate(f"{count}×", (place, k), (0, 7), textcoords="offset points", ha="center")
    axes.set(title="What to measure", xlabel=label, ylim=(len(rows) - 0.4, -0.6))
