"""Axes with units, with dates, and with a zero beside a log scale."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.ticker import FixedLocator, Formatter, Locator, NullLocator

from pyident.arrays import Floats
from pyident.data.options import SECONDS_IN
from pyident.plots.canvas import GREY, log_scale, plain
from pyident.specification.setup import SimulationSetup

# A predictor whose positive values span this factor gets a log axis.
_WIDE = 300


class _DateTicks(Locator):
    """The axis keeps the model's time, so that limits and added lines are given in it."""

    def __init__(self, origin: np.datetime64, unit: str, most: int) -> None:
        self._origin, self._days = float(dates.date2num(origin)), SECONDS_IN[unit] / SECONDS_IN["d"]
        self.calendar = dates.AutoDateLocator(minticks=2, maxticks=most)

    def as_days(self, times: Any) -> Any:
        return self._origin + np.asarray(times) * self._days

    def __call__(self) -> Any:
        assert self.axis
        ends = dates.num2date(self.as_days(self.axis.get_view_interval()))
        return (np.asarray(self.calendar.tick_values(*ends)) - self._origin) / self._days


class _DateLabels(Formatter):
    def __init__(self, ticks: _DateTicks) -> None:
        self._ticks, self._labels = ticks, dates.ConciseDateFormatter(ticks.calendar)

    def __call__(self, x: float, pos: int | None = None) -> str:
        return f"{dates.num2date(self._ticks.as_days(x)):%Y-%m-%d %H:%M}"

    def format_ticks(self, values: Sequence[float]) -> list[str]:
        return list(self._labels.format_ticks(self._ticks.as_days(values))) if len(values) else []

    def get_offset(self) -> str:
        return str(self._labels.get_offset())


def _is_broad(axes: Axes) -> bool:
    return bool(axes.bbox.width > 2.8 * axes.figure.dpi)


def date_axis(axes: Axes, origin: np.datetime64, unit: str) -> None:
    ticks = _DateTicks(origin, unit, 8 if _is_broad(axes) else 5)
    axes.xaxis.set_major_locator(ticks)
    axes.xaxis.set_major_formatter(_DateLabels(ticks))


def unit_of(setup: SimulationSetup, name: str | None) -> str | None:
    """The one that its column was given."""
    if name is None:
        return None
    table = setup.table
    unit = table.units.get(setup.column(name) or name)
    if name == setup.own_time:
        return table.time_unit(name) or unit or table.parts[2].time_unit
    return unit


def axis_label(setup: SimulationSetup, name: str) -> str:
    unit = unit_of(setup, name)
    name = "time since the start" if name == setup.own_time and setup.calendar else name
    return plain(name, 26) + (f" ({plain(unit, 16)})" if unit else "")


def set_x_axis(axes: Axes, setup: SimulationSetup, name: str, x: Floats) -> None:
    """Runs that began at different dates are compared by the time since their start."""
    calendar = setup.calendar if name == setup.own_time else None
    axes.set_xlabel(axis_label(setup, name))
    if calendar and not calendar.differs:
        date_axis(axes, calendar.origins_of([None])[0], calendar.unit)
        # In a small panel, a label would run into the date at the right, which says enough.
        axes.set_xlabel(plain(name) if _is_broad(axes) else "")
    elif name != setup.own_time and spans_decades(x):
        log_axis(axes, x)


def spans_decades(x: Floats) -> bool:
    """Zeros aside, which are controls. An even grid that starts at one is no dilution series."""
    positive = np.unique(x[x > 0])
    if x.min() < 0 or not len(positive) or positive[-1] <= _WIDE * positive[0]:
        return False
    return bool(x.min() > 0 or np.median(positive) < 0.2 * positive[-1])


def log_axis(axes: Axes, x: Floats) -> None:
    """For x, with any zero beside it."""
    if x.min() > 0:
        log_scale(axes, "x")
        return
    low, high = x[x > 0].min(), x.max()
    decades = max(np.log10(high / low), 1)
    axes.set_xscale("symlog", linthresh=low, linscale=0.17 * decades)
    powers = np.arange(np.ceil(np.log10(low)), np.log10(low) + decades + 1e-9)
    step = int(np.ceil(len(powers) / (7 if _is_broad(axes) else 3)))
    axes.xaxis.set_major_locator(FixedLocator([0, *10 ** powers[::step]]))
    axes.xaxis.set_minor_locator(NullLocator())
    axes.set_xlim(-0.3 * low, high * 10 ** (0.04 * decades))
    slash: dict[str, Any] = {"marker": [(-1, -2), (1, 2)], "color": GREY, "ms": 7, "ls": ""}
    edge = axes.get_xaxis_transform()
    axes.plot([0.42 * low, 0.56 * low], [0, 0], transform=edge, clip_on=False, **slash)
