"""Pictures of the tables from `predict`, `Model.simulate` and `Model.sensitivities`."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from pyident.model.prediction_grid import DATETIME
from pyident.plots import canvas
from pyident.plots.canvas import MOST_PANELS, Picture, choose, dots, finish, plain

PREDICTED = ["output", "value", "se", "lower", "upper"]
_MOST_SERIES = 12
# With fewer points than this, a line between them would be a guess.
_FEWEST_IN_LINE = 4


def predictions(frame: pd.DataFrame, *, outputs: canvas.Names = None) -> Picture:
    names, remark = choose(outputs, frame["output"].unique(), "outputs", MOST_PANELS)
    figure, axes = canvas.panels(len(names))
    given = frame.drop(columns=PREDICTED)
    for each, name in zip(axes, names, strict=True):
        rows = frame[frame["output"] == name]
        x, label, groups = series_in(rows, given.columns)
        for k, (title, members) in enumerate(groups.items()):
            order = members[np.argsort(x[members], kind="stable")]
            value, lower, upper = rows[["value", "lower", "upper"]].to_numpy()[order].T
            style = canvas.line_style(k)
            if len(order) < _FEWEST_IN_LINE or label == "row":
                dots(each, x[order], value, k, markersize=5, label=title or "model")
                each.vlines(x[order], lower, upper, color=style["color"], label="interval")
            else:
                each.plot(x[order], value, **style, label=title or "model")
                band: dict[str, Any] = {"alpha": 0.25, "linewidth": 0, "label": "band"}
                each.fill_between(x[order], lower, upper, color=style["color"], **band)
        each.set(xlabel=label, ylabel=plain(name))
        _label_dates(each, x)
    if not np.isfinite(frame[["lower", "upper"]]).all(axis=None):
        remark += " The band is left out where it is open or unknown."
    return finish(figure, "Prediction", remark)


def _label_dates(axes: Axes, x: Any) -> None:
    if x.dtype.kind == "M":
        axes.xaxis.set_major_locator(ticks := AutoDateLocator(minticks=2, maxticks=6))
        axes.xaxis.set_major_formatter(ConciseDateFormatter(ticks))


def series_in(
    rows: pd.DataFrame, columns: pd.Index
) -> tuple[np.ndarray, str, dict[str, np.ndarray]]:
    """The column that varies most, its label, and the rows for each setting of the others."""
    if DATETIME in columns and rows[DATETIME].dtype.kind == "M":
        # The times stand before their dates, and count only where runs began at different dates.
        time = columns[columns.get_loc(DATETIME) - 1]  # type: ignore[operator]
        is_one_clock = rows.groupby(time)[DATETIME].nunique().max() == 1
        rows = rows.assign(**{str(time): rows[DATETIME]}) if is_one_clock else rows
        columns = columns.drop(DATETIME)
    distinct = rows[columns].nunique()
    numeric = rows[columns].dropna(axis=1).select_dtypes(["float", "datetime"]).columns
    if len(numeric):
        timed = [column for column in numeric if str(column).lower() in ("t", "time")]
        along = timed[0] if timed and distinct[timed[0]] > 1 else distinct[numeric].idxmax()
        keys = [column for column in columns if column != along and distinct[column] > 1]
        x, label = rows[along].to_numpy(), plain(along)
        if not keys:
            return x, label, {"": np.arange(len(rows))}
        groups = list(rows.groupby(keys, sort=False, dropna=False).indices.values())
        if len(groups) <= _MOST_SERIES:
            # The first column that tells the groups apart is enough to name them.
            keys = [key for key in keys if distinct[key] == len(groups)][:1] or keys
            titles = [
                ", ".join(canvas.setting(key, rows[key].iloc[own[0]]) for key in keys)
                for own in groups
            ]
            return x, label, dict(zip(titles, map(np.asarray, groups), strict=True))
    return np.arange(1.0, len(rows) + 1), "row", {"": np.arange(len(rows))}


def _lines(frame: pd.DataFrame, y_labels: list[str], columns: int | None) -> Picture:
    figure, axes = canvas.panels(len(y_labels), columns)
    frame = frame.sort_index()
    marker = "o" if len(frame) < 15 else ""
    for k, (each, label) in enumerate(zip(axes, y_labels, strict=True)):
        each.plot(frame.index, frame.iloc[:, k], color=canvas.BLUE, marker=marker, markersize=3)
        each.set(xlabel=plain(frame.index.name or "row"), ylabel=label)
        _label_dates(each, frame.index)
    return figure


def simulation(frame: pd.DataFrame, *, outputs: canvas.Names = None) -> Picture:
    names, remark = choose(outputs, frame.columns, "outputs", MOST_PANELS)
    return finish(_lines(frame[names], list(map(plain, names)), None), "Simulation", remark)


def sensitivities(
    frame: pd.DataFrame, *, parameters: canvas.Names = None, outputs: canvas.Names = None
) -> Picture:
    """A panel for each derivative; or, if they are many, one for each parameter."""
    wrt, left_out = choose(parameters, frame.columns.unique(1), "parameters", MOST_PANELS)
    names, remark = choose(outputs, frame.columns.unique(0), "outputs", _MOST_SERIES)
    if len(names) * len(wrt) <= MOST_PANELS:
        pairs = [(name, parameter) for name in names for parameter in wrt]
        labels = [f"∂{plain(name, 14)} / ∂{plain(parameter, 14)}" for name, parameter in pairs]
        figure = _lines(frame[pairs], labels, len(wrt) if 1 < len(wrt) <= 5 else None)
        return finish(figure, "Sensitivities", left_out, remark)
    figure, axes = canvas.panels(len(wrt))
    frame = frame.sort_index()
    for each, parameter in zip(axes, wrt, strict=True):
        for k, name in enumerate(names):
            style = canvas.line_style(k)
            each.plot(frame.index, frame[name, parameter], **style, label=plain(name))
        each.set(xlabel=plain(frame.index.name or "row"), ylabel=f"∂y / ∂{plain(parameter, 20)}")
        _label_dates(each, frame.index)
    return finish(figure, "Sensitivities", left_out, remark)
