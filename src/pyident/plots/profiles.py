"""Profile-t curves and traces."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from pyident.analyses.profiling.profile import Profile
from pyident.display import percent
from pyident.fitting.result import t_quantile_of
from pyident.plots import canvas
from pyident.plots.canvas import BLUE, GREY, GUIDE, RED, Picture, choose, dots, finish, plain
from pyident.plots.regions import MOST_IN_MATRIX, padded

MOST_WITH_TRACES = 5
# Towards an end that is far away or missing, the picture covers this many times the nearer side.
_MOST_ASYMMETRY = 8.0
_MOST_BELOW = 100
_TRACES: tuple[dict[str, Any], ...] = (
    {"color": canvas.GREEN},
    {"color": canvas.PINK, "linestyle": "--"},
)
_ENDS = {"open": "open", "at_bound": "bound", "failed": "failed"}


def overview(result: Profile, *, parameters: canvas.Names = None) -> Picture:
    """With the traces, where the parameters are few."""
    names, _ = choose(parameters, result.curves, "parameters", canvas.MOST_PANELS)
    draw = traces if 1 < len(names) <= MOST_WITH_TRACES else curves
    return draw(result, parameters=None if parameters is None else names)


def curves(result: Profile, *, parameters: canvas.Names = None) -> Picture:
    names, remark = choose(parameters, result.curves, "parameters", canvas.MOST_PANELS)
    figure, axes = canvas.panels(len(names))
    for each, name in zip(axes, names, strict=True):
        _curve(each, result, name)
        _spread_decades(each, result, name)
        each.set(xlabel=plain(name), ylabel="τ")
    return finish(figure, "Profile t", _caveat(result), remark)


def traces(result: Profile, *, parameters: canvas.Names = None) -> Picture:
    names, remark = choose(parameters, result.curves, "parameters", MOST_IN_MATRIX)
    figure, cells = canvas.triangle(names, diagonal=True)
    windows = {name: _window(result, name) for name in names}
    for (x, y), axes in cells.items():
        if x == y:
            _curve(axes, result, x)
            axes.set_ylabel("τ" if axes.get_ylabel() or len(names) < 7 else "", labelpad=0)
            continue
        for k, (moved, label) in enumerate(((x, "x"), (y, "y"))):
            trace = result.traces[moved]
            axes.plot(trace[x], trace[y], **_TRACES[k], marker=".", ms=3, label=f"trace of {label}")
        axes.plot(*result.fit.estimates[[x, y]], **canvas.ESTIMATE)
        axes.set(xlim=windows[x], ylim=windows[y])
    hint = "Traces that lie together mean that two parameters compensate each other."
    return finish(figure, "Profile t and traces", _caveat(result) or hint, remark)


def _caveat(result: Profile) -> str:
    if result.better is not None:
        return "A better minimum was met on the way: fit again from there."
    return "" if result.fit.converged else "The fit has not converged, so these are not intervals."


def _window(result: Profile, name: str) -> tuple[float, float]:
    estimate, values = result.fit.estimates[name], result.curves[name]["value"].to_numpy()
    sides = np.abs(result.intervals.loc[name].to_numpy(dtype=float) - estimate)
    found = result.outcomes.loc[name].to_numpy() == "found"
    near = np.min(sides[np.isfinite(sides) & (sides > 0)], initial=np.inf)
    usual = _MOST_ASYMMETRY * near if near < np.inf else 2 * abs(estimate) or np.ptp(values)
    widths = np.where(found, 1.15 * sides, np.fmin(sides, usual))
    ends = np.clip(estimate + widths * [-1, 1], values.min(), values.max())
    return padded(ends.tolist())


def _spread_decades(axes: Axes, result: Profile, name: str) -> None:
    """A log axis, where a linear one would not tell the lower end from zero."""
    estimate, (lower, upper) = result.fit.estimates[name], np.ravel(result.intervals.loc[name])
    if result.outcomes.loc[name].iloc[0] == "found" and 0 < _MOST_BELOW * lower < estimate:
        reach = min(estimate**2 / lower, result.curves[name]["value"].max())
        axes.set_xlim(*np.exp(padded(np.log([lower, upper if np.isfinite(upper) else reach]))))
        canvas.log_scale(axes, "x")


def _curve(axes: Axes, result: Profile, name: str) -> None:
    fit, curve = result.fit, result.curves[name]
    t, window = t_quantile_of(fit, result.level), _window(result, name)
    estimate, ends = fit.estimates[name], np.ravel(result.intervals.loc[name]).tolist()
    axes.plot(curve["value"], curve["tau"], color=BLUE, label="profile")
    if fit.stderr[name] > 0:
        x = np.union1d(np.linspace(*window, 50), curve["value"])
        linear = (x - estimate) / fit.stderr[name]
        axes.plot(x, linear, ":", color=canvas.INK, lw=1, label="linear approximation")
    if not (sure := curve["converged"].to_numpy()).all():
        label = "refit not converged"
        dots(axes, curve["value"][~sure], curve["tau"][~sure], marker="X", color=GREY, label=label)
    axes.plot(estimate, 0, **canvas.ESTIMATE, label="estimate")
    outcomes = np.ravel(result.outcomes.loc[name]).tolist()
    for sign, end, outcome in zip((-1, 1), ends, outcomes, strict=True):
        axes.axhline(sign * t, **GUIDE)
        if outcome == "found":
            dots(
                axes,
                [end],
                [sign * t],
                color=RED,
                markersize=5,
                label=f"{percent(result.level)} limit",
            )
            continue
        if outcome == "at_bound" and window[0] <= end <= window[1]:
            axes.axvline(end, color=RED, linewidth=0.9)
        text = f"← {_ENDS[outcome]}" if sign < 0 else f"{_ENDS[outcome]} →"
        place, align = (0.5 + 0.41 * sign, 0.5 + 0.44 * sign), "left" if sign < 0 else "right"
        words = axes.text(*place, text, color=RED, size=8, ha=align, va="center")
        words.set(transform=axes.transAxes, bbox={"color": "white", "pad": 0})
    axes.set(xlim=window, ylim=(-1.4 * t, 1.4 * t))
