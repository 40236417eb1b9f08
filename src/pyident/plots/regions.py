"""Pictures in the plane of two parameters: confidence regions, and the surface of E."""

import math
from collections.abc import Iterable, Iterator, Mapping
from itertools import islice
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import SymLogNorm

from pyident.analyses.profiling.region import Region, ellipses_of, region
from pyident.analyses.profiling.surface import Surface
from pyident.analyses.reliability import Reliability, reliability
from pyident.arrays import Floats
from pyident.display import percent
from pyident.errors import PyidentError, listing
from pyident.execution.progress import Progress, reporting
from pyident.fitting.result import Fit, names_of, noise_of, positions_of, solution_of
from pyident.fitting.solution import check_level
from pyident.fitting.verdict import has_radii
from pyident.plots import canvas
from pyident.plots.canvas import BLUE, ESTIMATE, GREY, Picture, choose, finish, plain
from pyident.problem import ingredients_of

Pair = tuple[str, str]

MOST_IN_MATRIX = 14
POINTS = 48
# Each exact region takes thousands of refits.
_MOST_EXACT = 10
# Below this correlation, a region is nearly an upright ellipse and tells nothing new.
_TELLING = 0.7
_OUTLINES: dict[str, dict[str, Any]] = {
    "fisher": {"color": canvas.INK, "linestyle": "--", "linewidth": 1.1, "label": "Fisher"},
    "hessian": {"color": canvas.RED, "linestyle": ":", "linewidth": 1.8, "label": "Hessian"},
    "corrected": {
        "color": canvas.GREEN,
        "linestyle": "-.",
        "linewidth": 0.9,
        "label": "Fisher × largest radius",
    },
}


def in_matrix(fit: Fit, parameters: canvas.Names) -> tuple[list[str], str]:
    names, remark = choose(parameters, names_of(fit), "parameters", MOST_IN_MATRIX)
    if len(names) < 2:
        raise PyidentError("A region needs two parameters. For one, plot its profile().")
    if not solution_of(fit).cost_per_variance > 0:
        raise PyidentError(
            "This fit has no residuals or no degrees of freedom, so it has no confidence regions. "
            "Give Noise(sd=..., known=True)."
        )
    return names, remark


def _ranked_pairs(fit: Fit, names: list[str]) -> Iterator[tuple[Pair, float]]:
    """With their priority: undetermined ones first, then the most correlated."""
    correlation = np.nan_to_num(fit.correlation.loc[names, names].abs().to_numpy())
    lost = (fit.parameter_status[names] == "compensated").to_numpy()
    first, second = np.triu_indices(len(names), 1)
    priority = np.where(lost[first] & lost[second], 2, correlation[first, second])
    for k in np.argsort(-priority, kind="stable"):
        yield (names[first[k]], names[second[k]]), priority[k]


def ellipse_kinds(fit: Fit) -> list[str]:
    """Where the Hessian is no check of the standard errors, only the ellipse that they give."""
    if has_radii(noise := noise_of(fit)):
        return list(_OUTLINES)
    return ["hessian" if noise.takes_observed_information and not noise.has_kinks else "fisher"]


def exact_region(
    fit: Fit, pair: Pair, level: float, workers: int | None = None, progress: Progress = False
) -> Region:
    return region(fit, pair, level=level, points=POINTS, workers=workers, progress=progress)


def of_fit(fit: Fit, *, parameters: canvas.Names = None, level: float = 0.95) -> Picture:
    names, remark = in_matrix(fit, parameters)
    pairs, exact = [pair for pair, _ in islice(_ranked_pairs(fit, names), _MOST_EXACT)], {}
    test = reliability(fit, level=check_level(level))
    with reporting(None, len(pairs), "Regions") as report:
        for pair in pairs:
            exact[pair] = exact_region(fit, pair, level)
            if report:
                report(len(exact))
    return matrix(test, names, exact, remark)


def ellipses(test: Reliability, *, parameters: canvas.Names = None) -> Picture:
    names, remark = in_matrix(test.fit, parameters)
    return matrix(test, names, {}, remark)


def matrix(
    test: Reliability, names: list[str], exact: Mapping[Pair, Region], remark: str
) -> Picture:
    """The Fisher and Hessian ellipses of every pair, and the exact regions that are given."""
    fit, level = test.fit, test.level
    figure, cells = canvas.triangle(names)
    coordinates: dict[str, list[float]] = {name: [] for name in names}
    for pair, axes in cells.items():
        for name, values in zip(pair, _draw_pair(axes, test, pair, exact.get(pair)), strict=True):
            coordinates[name] += values
    for (x, y), axes in cells.items():
        axes.set(xlim=padded(coordinates[x]), ylim=padded(coordinates[y]))

    remarks = [remark, "" if fit.converged else "The fit has not converged."]
    if 0 < len(exact) < len(cells):
        remarks.append(f"Exact regions for the {len(exact)} most correlated pairs only.")
    if lacking := [plain(name) for name in names if np.isnan(fit.stderr[name])]:
        remarks.append(f"No standard error, so no ellipses: {listing(lacking, 6)}.")
    return finish(figure, f"Joint {percent(level)} confidence regions", *remarks)


def telling_pairs(fit: Fit, most: int) -> list[Pair]:
    """The most correlated pairs. No two have the same shape under other labels."""
    found = dict[tuple[str, ...], Pair]()
    for pair, priority in islice(_ranked_pairs(fit, names_of(fit)), 50 * most):
        if len(found) == most or (found and priority < _TELLING):
            break
        found.setdefault(tuple(name.partition("[")[0] for name in pair), pair)
    return list(found.values())


def some_pairs(test: Reliability, pairs: list[Pair], exact: Mapping[Pair, Region]) -> Picture:
    figure, axes = canvas.panels(len(pairs))
    parameters = ingredients_of(test.fit.problem).setup.estimated
    for each, pair in zip(axes, pairs, strict=True):
        x, y = map(padded, _draw_pair(each, test, pair, exact.get(pair)))
        for span, (low, high), name in ((each.axvspan, x, pair[0]), (each.axhspan, y, pair[1])):
            lower, upper = parameters[name].bounds
            for ends in ((low, lower), (upper, high)):
                if ends[0] < ends[1]:
                    span(*ends, color="#eeeeee", lw=0, zorder=0, label="beyond a bound")
        each.set(xlim=x, ylim=y, xlabel=plain(pair[0]), ylabel=plain(pair[1]))
    return finish(figure, f"Joint {percent(test.level)} confidence region{'s' * (len(pairs) > 1)}")


def _draw_pair(
    axes: Axes, test: Reliability, pair: Pair, exact: Region | None
) -> list[list[float]]:
    """Returns the coordinates that each axis has to cover."""
    fit, level = test.fit, test.level
    centre = fit.estimates[list(pair)].to_numpy()
    every = ellipses_of(test, positions_of(fit, pair), level, "profile", 120)
    outlines = {kind: every[kind] for kind in ellipse_kinds(fit) if kind != "corrected"}
    if exact:
        outlines["exact"] = exact.exact[level].to_numpy()
        _mark_open_sides(axes, exact, level)
    for kind, points in outlines.items():
        _outline(axes, kind, points)
    axes.plot(*centre, **ESTIMATE, label="estimate")
    return [own[np.isfinite(own)].tolist() for own in np.vstack([centre, *outlines.values()]).T]


def padded(values: Iterable[float]) -> tuple[float, float]:
    low, high = min(values := list(values)), max(values)
    margin = 0.07 * (high - low if high - low > 1e-12 * abs(high) else abs(high) or 1.0)
    return low - margin, high + margin


def _outline(axes: Axes, kind: str, points: Floats) -> None:
    if np.isnan(points).all():
        return
    if kind == "exact":
        axes.fill(*points.T, facecolor=(BLUE, 0.2), edgecolor=BLUE, linewidth=1.1, label="exact")
    else:
        axes.plot(*points.T, **_OUTLINES[kind])


def _mark_open_sides(axes: Axes, result: Region, level: float) -> None:
    ends = result.extent.loc[level].to_numpy().ravel()
    outline = result.exact[level].to_numpy()
    for side, (end, marker) in enumerate(zip(ends, "<>v^", strict=True)):
        if len(outline) and not np.isfinite(end):
            outward = outline[:, side // 2] * (1 if side % 2 else -1)
            edge = outline[outward == outward.max()]
            tip = (edge.min(axis=0) + edge.max(axis=0)) / 2
            colour, label = (canvas.RED, "open") if np.isinf(end) else (GREY, "end not found")
            axes.plot(*tip, marker, color=colour, label=label, zorder=4)


def of_region(result: Region) -> Picture:
    figure, (axes,) = canvas.panels(1, height=4.4)
    for level in result.levels:
        for kind in ("exact", *ellipse_kinds(result.fit)):
            _outline(axes, kind, getattr(result, kind)[level].to_numpy())
    _mark_open_sides(axes, result, max(result.levels))
    _mark_estimate(axes, result)
    levels = listing(map(percent, result.levels))
    notes = [plain(note, 200) for note in result.notes]
    return finish(figure, f"Joint confidence region at {levels} ({result.kind})", *notes)


def _mark_estimate(axes: Axes, result: Region | Surface) -> None:
    axes.plot(*result.fit.estimates[list(result.pair)], **ESTIMATE, ms=9, label="estimate")
    axes.set(xlabel=plain(result.pair[0]), ylabel=plain(result.pair[1]))


def of_surface(result: Surface) -> Picture:
    figure, (axes,) = canvas.panels(1, height=4.4)
    x, y = result.excess.index.to_numpy(), result.excess.columns.to_numpy()
    excess = np.ma.masked_invalid(result.excess.to_numpy().T)
    remark = "The model or the refit failed where it is blank." if excess.mask.any() else ""
    if excess.count():
        # A valley is much deeper than its floor is wide, so the levels rise by factors.
        top = math.ceil(math.log10(max(np.quantile(excess.compressed(), 0.7), 10)))
        levels = [min(excess.min(), 0), *np.logspace(0, top, min(4 * top, 24) + 1)]
        norm = SymLogNorm(1, linscale=0.25, vmin=0, vmax=levels[-1])
        filled = axes.contourf(x, y, excess, levels, norm=norm, cmap="Blues", extend="max")
        ticks = 10.0 ** np.arange(0, top + 1, math.ceil(top / 8))
        label = "rise of E above the estimate, in units of s²"
        figure.colorbar(filled, ax=axes, label=label, ticks=ticks, format="{x:g}")
        if excess.min() < result.threshold < excess.max():
            axes.contour(x, y, excess, [result.threshold], colors=canvas.RED, linewidths=1.6)
            axes.plot([], [], color=canvas.RED, label="edge of the exact 95% region")
    _mark_estimate(axes, result)
    others = "held" if result.kind == "conditional" else "refitted"
    if len(names_of(result.fit)) > 2:
        remark = f"The other parameters are {others}. {remark}"
    return finish(figure, "The surface of E", remark)
