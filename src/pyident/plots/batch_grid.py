"""The curves of a batch in a grid, which has the plate's shape where the labels are wells.

All cells are in one pair of axes, so they share their scales and hundreds are drawn quickly.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle
from matplotlib.ticker import MaxNLocator

from pyident.arrays import Floats
from pyident.data.grid import column_letters
from pyident.data.wells import plate_positions
from pyident.errors import PyidentError
from pyident.fitting.batch import Batch, problem_at
from pyident.model.prediction_grid import PredictionGrid
from pyident.plots import canvas
from pyident.plots.canvas import INK, Picture, choose, dots, finish, plain
from pyident.plots.scales import axis_label, spans_decades
from pyident.problem import ingredients_of

MOST_CELLS = 384
_MOST_OUTPUTS = 4
_POINTS = 80
# The share of a cell that its curve takes, and the margin before it.
_INNER, _MARGIN = 0.8, 0.1
# In inches: what the axes' labels take, and the least for a cell that holds its set's name.
_BESIDE, _NARROWEST_LABELLED = 0.7, 0.75
_SMALLEST_LETTERS = 6
_COLOURS = {"reliable": canvas.BLUE, "converged": canvas.BLUE, "poor fit": canvas.RED}
_COLOURS |= {"curved": canvas.ORANGE, "unidentifiable": canvas.PINK, "not smooth": canvas.GREEN}


class _Cell(NamedTuple):
    """`points` and `curve` are [x, y][point]."""

    along: str
    points: Floats
    curve: Floats


def outcomes_of(batch: Batch) -> list[str]:
    """Each set's verdict, or its status where it has no verdict or no fit."""
    words = batch.status.astype(str)
    if batch.verdict is not None:
        words = words.where(batch.estimates.isna().all(axis=1), batch.verdict.astype(str))
    return [word.replace("_", " ") for word in words]


def curves(batch: Batch, *, outputs: canvas.Names = None) -> Picture:
    names, remark = choose(outputs, batch.problem.outputs, "outputs", _MOST_OUTPUTS)
    labels = list(batch)[:MOST_CELLS]
    if len(labels) < len(batch):
        remark += f" The first {MOST_CELLS} of {len(batch):,} data sets."
    wells = plate_positions(labels)
    across = min(len(labels), math.ceil(math.sqrt(1.5 * len(labels))))
    across = int(min(across, (canvas.room() - _BESIDE) / _NARROWEST_LABELLED))
    places = np.array(wells or [divmod(k, across) for k in range(len(labels))])
    corner = places.min(axis=0)
    places -= corner
    rows, columns = places.max(axis=0) + 1
    width = min(float(np.clip(1.3 * columns, 5, 11)), canvas.room() - _BESIDE)
    figure, axes = canvas.panels(len(names), 1, 0.8 * width * rows / columns + 0.8)
    figure.set_figwidth(width + _BESIDE)
    cells = [_cells(batch, k, names) for k in range(len(labels))]
    for each, name in zip(axes, names, strict=True):
        own = [cell.get(name) for cell in cells]
        _draw(each, batch, name, own, places, None if wells else labels, width / columns)
        if wells:
            style: dict[str, Any] = {"ha": "center", "va": "center", "weight": "bold"}
            style["size"] = canvas.size_to_fit("24.", width / columns)
            gap = 0.1 * columns / width
            for c in range(columns):
                each.text(c + 0.5, rows + gap, corner[1] + c + 1, **style)
            for r in range(rows):
                each.text(columns + gap, rows - r - 0.5, column_letters(corner[0] + r), **style)
    return finish(figure, f"Fits to {len(batch):,} data sets", remark)


def _cells(batch: Batch, position: int, names: list[str]) -> dict[str, _Cell]:
    """A set whose rows are at fault has no cell, and one that has no fit has no curve."""
    found = {}
    with suppress(PyidentError):
        setup, observables, _ = ingredients_of(problem_at(batch, position))
        theta = batch.estimates.iloc[position][list(setup.estimated)].to_numpy()
        for each in (each for each in observables if each.name in names):
            grid = PredictionGrid(setup, {"": each.node}, None)
            along, curve = grid.predictor, np.empty((2, 0))
            points = np.array([grid.rows[along], each.observed[grid.rows.index]], dtype=float)
            x = (points := points[:, np.isfinite(points).all(axis=0)])[0]
            if len(x) and np.isfinite(theta).all():
                even = np.linspace(x.min(), x.max(), _POINTS)
                fine = np.unique([*even, *np.quantile(x, np.linspace(0, 1, _POINTS))])
                with suppress(PyidentError):
                    grid = PredictionGrid(setup, {"": each.node}, {along: fine})
                    values = grid.compute(theta, sensitivities=False)[0, 0]
                    curve = np.array([grid.rows[along], values])
                    # The curves of several experiments are not joined.
                    curve[1, 1:][np.diff(curve[0]) < 0] = np.nan
            found[each.name] = _Cell(along, points, curve)
    return found


def _scale(values: Floats, is_log: bool) -> tuple[Callable[[Any], Any], Floats]:
    """From values to their places in a cell; and two round values to label."""
    positive = values[values > 0] if is_log else values
    low, high = positive.min(), positive.max()
    ticks = np.asarray(MaxNLocator(4, steps=[1, 2, 5, 10]).tick_values(low, high))
    if is_log:
        ticks = 10.0 ** np.arange(-300, 300)
        # A zero stands a little way before the lowest value.
        low = low / (high / low) ** 0.15 if (values <= 0).any() else low
    ticks = ticks[(ticks >= low - 0.05 * (high - low) * (not is_log)) & (ticks <= high)]

    def place(x: Any) -> Any:
        if is_log:
            share = np.log(np.maximum(x, low) / low) / (np.log(high / low) or 1)
        else:
            share = (x - low) / (high - low or 1)
        return np.clip(_MARGIN + _INNER * share, 0.02, 0.98)

    return place, ticks[[0, -1]] if len(ticks) else np.array([low, high])


def _draw(
    axes: Axes,
    batch: Batch,
    output: str,
    cells: list[_Cell | None],
    places: np.ndarray,
    labels: list[Any] | None,
    inches: float,
) -> None:
    """`inches` is the width of a cell."""
    setup, (rows, columns) = ingredients_of(batch.problem).setup, places.max(axis=0) + 1
    if not (drawn := [cell for cell in cells if cell and cell.points.size]):
        canvas.say(axes, f"The values of {plain(output)} lie along no one predictor.")
        return
    along, (x, y) = drawn[0].along, np.hstack([cell.points for cell in drawn])
    to_x, x_ticks = _scale(x, along != setup.own_time and spans_decades(x))
    to_y, y_ticks = _scale(y, batch.problem.noise[output].log)
    outcomes = outcomes_of(batch)
    points = []
    for k, (cell, (row, left)) in enumerate(zip(cells, places, strict=True)):
        bottom, colour = rows - 1 - row, _COLOURS.get(outcomes[k], INK)
        is_fine = colour == canvas.BLUE
        tint = (colour, 0.04 if is_fine else 0.18)
        axes.add_artist(
            Rectangle((left + 0.02, bottom + 0.02), 0.96, 0.96, fc=tint, ec="#cccccc", lw=0.5)
        )
        mark, label = outcomes[k], f"{outcomes[k]} ({outcomes.count(outcomes[k])})"
        if not is_fine and canvas.size_to_fit(mark, inches) < _SMALLEST_LETTERS:
            mark = "".join(word[0] for word in mark.upper().split())
            label = f"{mark}: {label}"
        if text := "\n".join(
            [*([plain(labels[k], 16)] if labels else []), *[mark] * (not is_fine)]
        ):
            size = canvas.size_to_fit(text, 0.95 * inches, 7)
            axes.text(left + 0.06, bottom + 0.94, text, size=size, va="top", zorder=5)
        own = cell.curve if cell else np.empty((2, 0))
        axes.plot(left + to_x(own[0]), bottom + to_y(own[1]), c=colour, lw=1, label=label, zorder=4)
        if cell:
            points.append([left + to_x(cell.points[0]), bottom + to_y(cell.points[1])])
    dots(
        axes,
        *np.hstack(points),
        color="#666666",
        label="data",
        markersize=min(3 if len(x) < 1000 else 2, 4 * inches),
    )
    for axis, count, to, ticks in (
        (axes.xaxis, columns, to_x, x_ticks),
        (axes.yaxis, rows, to_y, y_ticks),
    ):
        texts = [f"{tick:.4g}" for tick in ticks]
        # Small cells have no room for a label at each end, nor for one in every cell.
        need = 0.08 * sum(map(len, texts)) + 0.15 if axis is axes.xaxis else 0.3
        if need > 2 * inches:
            ticks, texts = ticks[-1:], texts[-1:]
        shown = range(0, count, math.ceil(need / inches))
        axis.set_ticks([k + to(tick) for k in shown for tick in ticks], texts * len(shown), size=7)
    axes.spines[:].set_visible(False)
    axes.set(xlim=(0, columns), ylim=(0, rows))
    axes.set(xlabel=axis_label(setup, along), ylabel=axis_label(setup, output))
