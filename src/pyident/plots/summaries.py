"""Pictures of results that are a few numbers: intervals, a comparison of models, a Hessian."""

import numpy as np

from pyident.analyses.calibration import Calibration
from pyident.analyses.comparison import Comparison
from pyident.analyses.derived import Derived
from pyident.arrays import Floats
from pyident.display import percent
from pyident.fitting.verdict import Verdict
from pyident.interop.hessian import Hessian
from pyident.plots import canvas
from pyident.plots.canvas import BLUE, GREY, Picture, dots, finish, plain
from pyident.plots.regions import padded


def derived(result: Derived) -> Picture:
    how = "the delta method" if result.method == "delta" else "profile"
    figure = _intervals(result, np.array([[result.lower, result.upper]]), result.expression)
    return finish(figure, f"A derived quantity, by {how}")


def calibration(result: Calibration) -> Picture:
    figure = _intervals(result, result.intervals.to_numpy(), result.predictor)
    remark = "The fitted model never reaches this reading." if np.isnan(result.value) else ""
    return finish(figure, f"Calibration for a reading of {result.y0:.6g}", remark)


def _intervals(result: Derived | Calibration, pieces: Floats, name: str) -> Picture:
    figure, (axes,) = canvas.panels(1, height=1.5)
    marks = np.append(pieces, result.value)
    low, high = padded(marks[np.isfinite(marks)].tolist() or [0.0])
    low, high = low - (high - low) / 5, high + (high - low) / 5
    for piece in pieces:
        ends = np.clip(np.where(np.isnan(piece), result.value, piece), low, high)
        if not np.isnan(piece).all():
            axes.plot(ends, [0, 0], color=BLUE, lw=3, label=f"{percent(result.level)} interval")
        for end, place, arrow in zip(piece, ends, "<>", strict=True):
            if np.isinf(end):
                axes.plot(place, 0, arrow, color=canvas.RED, ms=9, clip_on=False, label="open")
            elif not np.isnan(end):
                axes.text(end, -0.2, f"{end:.4g}", ha="center", va="top", color=GREY)
    if np.isfinite(result.value):
        dots(axes, [result.value], [0], color=canvas.INK, markersize=8, label="value")
        text = f"{result.value:.4g}" + ", with an end unknown" * bool(np.isnan(pieces).any())
        axes.text(result.value, 0.2, text, ha="center")
    axes.set(xlim=(low, high), ylim=(-1, 1), yticks=[], xlabel=plain(name, 80))
    axes.spines["left"].set_visible(False)
    return figure


def hessian(result: Hessian) -> Picture:
    """Scaled to a unit diagonal, since the variables have different units."""
    table = result.to_frame().iloc[: canvas.MOST_ROWS, : canvas.MOST_ROWS]
    figure, (axes,) = canvas.panels(1, height=max(canvas.rows_height(len(table)), 4.0))
    sizes = np.sqrt(np.abs(np.diag(table)))
    scaled = table.to_numpy() / np.outer(*[np.where(sizes > 0, sizes, 1)] * 2)
    image = axes.imshow(scaled, cmap="RdBu", vmin=-1, vmax=1, aspect="auto")
    places = canvas.named_rows(axes, table.index)
    axes.set_xticks(places, map(plain, table.index), rotation=90)
    figure.colorbar(image, ax=axes, label="H(i, j) / √|H(i, i)·H(j, j)|", extend="both")
    remark = f"The first {len(table)} variables." * (len(table) < len(result.names))
    return finish(figure, "Hessian", remark)


def comparison(result: Comparison) -> Picture:
    table = result.table
    figure, (axes,) = canvas.panels(1, height=canvas.rows_height(2 * len(table)))
    rows = canvas.named_rows(axes, table.index)
    doubts = ["" if v == Verdict.RELIABLE else f"\n({v})" for v in table["verdict"]]
    labels = [plain(n) + d.replace("_", " ") for n, d in zip(table.index, doubts, strict=True)]
    axes.set_yticks(rows, labels)
    for k, (column, label) in enumerate({"aic": "AIC", "aicc": "AICc", "bic": "BIC"}.items()):
        rise, places = table[column] - table[column].min(), rows + 0.2 * (k - 1)
        axes.hlines(places, 0, rise, color=canvas.COLOURS[k], linewidth=1)
        dots(axes, rise, places, k, markersize=6, label=label)
    if table["aic"].isna().all():
        canvas.say(axes, "A robust loss has no likelihood.")
    axes.axvline(0, **canvas.GUIDE)
    axes.set_xlabel("rise above the best fit (lower is better)")
    return finish(figure, "Comparison of fits")
