"""The figure, its style and its layouts, which all pictures share."""

import io
import math
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter, NullLocator

from pyident.errors import PyidentError, listing, suggestion

# Okabe and Ito's colours, which stay apart under the common kinds of colour blindness.
BLUE, RED, GREEN, ORANGE, PINK, SKY = COLOURS = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#E69F00",
    "#CC79A7",
    "#56B4E9",
)
INK, GREY = "#222222", "#777777"
MARKERS = "os^Dv"
GUIDE: dict[str, Any] = {"color": GREY, "linewidth": 0.8, "linestyle": "--", "zorder": 1}
ESTIMATE: dict[str, Any] = {"color": INK, "marker": "+", "linestyle": "", "zorder": 5}

# The names that a user asks for, or None for the first ones.
Names = Iterable[str] | None

# These limits, and those of each picture, are chosen for legibility and are not measured.
MOST_PANELS = 24
MOST_ROWS = 50
_MOST_POINTS = 20_000
_LONGEST_NAME = 32
# For scripts that Matplotlib's own font lacks, where they are installed.
_FALLBACK_FONTS = ("Noto Sans CJK JP", "Arial Unicode MS", "Microsoft YaHei", "Droid Sans Fallback")
_STYLE = {
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GREY,
    "axes.formatter.limits": (-3, 5),
    "figure.titlesize": 11,
    "figure.constrained_layout.h_pad": 0.07,
    "figure.constrained_layout.w_pad": 0.07,
    "legend.frameon": False,
    "legend.fontsize": 8.5,
    "lines.linewidth": 1.4,
}
# The width of a picture for a phone, in inches.
PHONE = 3.9
_room = ContextVar("room", default=math.inf)


class Picture(Figure):
    """A figure that pyplot does not hold on to until it is shown, so that it needs no screen."""

    def show(self, warn: bool = True) -> None:
        """Open a window. A script waits here until it is closed."""
        from matplotlib import pyplot

        if self.canvas.manager is None:
            pyplot.figure(FigureClass=lambda **_: self)  # type: ignore[arg-type]
        pyplot.show()

    def _repr_png_(self) -> bytes:
        return as_png(self, 100)


class _SpacedTicks(MaxNLocator):
    """Along x. Where their labels would touch, every other one is left out."""

    def __call__(self) -> Any:
        ticks, axis = np.asarray(super().__call__()), self.axis
        assert isinstance(axis, Axis)
        low, high = sorted(axis.get_view_interval())
        ticks = ticks[(ticks >= low) & (ticks <= high)]
        if len(ticks) < 3:
            return ticks
        gap = axis.axes.bbox.width / axis.axes.figure.dpi * (ticks[1] - ticks[0]) / (high - low)
        longest = max(axis.get_major_formatter().format_ticks(ticks.tolist()), key=len)
        return ticks if size_to_fit(f"{longest} ", gap) >= 8 else ticks[::2]


def as_png(figure: Figure, dpi: float) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=dpi, metadata={"Software": None})
    return buffer.getvalue()


@cache
def _fonts() -> list[str]:
    installed = set(font_manager.get_font_names())
    return ["DejaVu Sans", *(name for name in _FALLBACK_FONTS if name in installed)]


@contextmanager
def styled(*, room: float = math.inf) -> Iterator[None]:
    """Pictures are laid out within a width of `room` inches, with letters of the usual size."""
    # Values that are not finite are left out of a picture, and need no warning.
    style: Any = ["default", _STYLE | {"font.family": _fonts()}]
    token = _room.set(room)
    try:
        with matplotlib.style.context(style), np.errstate(all="ignore"):
            yield
    finally:
        _room.reset(token)


def room() -> float:
    return _room.get()


def size_to_fit(text: str, inches: float, largest: float = 9) -> float:
    """The size of letters, in points, at which a text is about so wide."""
    return min(72 * inches / (0.6 * max(map(len, text.split("\n"))) or 1), largest)


def plain(name: object, longest: int = _LONGEST_NAME) -> str:
    """A user's name on one line, which Matplotlib will not read as a formula."""
    text = f"{name:g}" if isinstance(name, float) else str(name)
    text = "".join(c if c.isprintable() else " " for c in text)
    if len(text) > longest:
        # Names of one family differ at their ends.
        text = f"{text[: longest // 2]}…{text[-(longest // 2 - 1) :]}"
    # A legend skips a label that begins with an underscore.
    return " " * text.startswith("_") + text.replace("$", r"\$")


def setting(column: object, value: object) -> str:
    """As in "Subject 3". A long label speaks for itself."""
    if isinstance(value, str) and len(value) > 10:
        return plain(value, 28)
    return f"{plain(column, 16)} {plain(value)}"


def choose(
    given: Iterable[Any] | None, known: Iterable[Any], what: str, limit: int
) -> tuple[list[Any], str]:
    """The names asked for; or else the first ones, with a remark if some are left out."""
    by_text = {str(name): name for name in known}
    if given is None:
        if not by_text:
            raise PyidentError(f"There are no {what} to draw.")
        remark = f"The first {limit} of {len(by_text):,} {what}: choose others with {what}=."
        return list(by_text.values())[:limit], remark if len(by_text) > limit else ""
    is_one = isinstance(given, str) or not isinstance(given, Iterable)
    names = list(dict.fromkeys(map(str, [given] if is_one else given)))
    if not names:
        raise PyidentError(f"{what} is empty. Name some, or leave it out.")
    for name in names:
        if name not in by_text:
            hint = suggestion(name, by_text) or f" They are {listing(by_text) or 'none'}."
            raise PyidentError(f"'{name}' is not one of the {what}.{hint}")
    return [by_text[name] for name in names], ""


def _new_figure(width: float, height: float, layout: Any) -> Picture:
    figure = Picture(figsize=(width, height), layout=layout)
    FigureCanvasAgg(figure)
    return figure


def _prepare(
    axes: Axes, ticks: int, size: float = 8, along_x: type[MaxNLocator] = MaxNLocator
) -> None:
    axes.tick_params(which="both", labelsize=size, color=GREY, labelcolor=INK)
    for axis, locator in ((axes.xaxis, along_x), (axes.yaxis, MaxNLocator)):
        axis.set_major_locator(locator(ticks, steps=[1, 2, 5, 10], min_n_ticks=2))
        # Ticks are made on first use, which must be while the style is in force.
        axis.get_major_ticks(1)


def panels(
    count: int, columns: int | None = None, height: float | None = None
) -> tuple[Picture, list[Axes]]:
    """A figure with rows of axes, which get smaller as they get more."""
    columns = columns or (count if count <= 3 else 2 if count == 4 else 3 if count <= 9 else 4)
    width, usual = {1: (6.4, 3.6), 2: (4.2, 2.9), 3: (3.2, 2.5)}.get(columns, (2.6, 1.9))
    if room() <= PHONE:
        columns, usual = (1, 2.4) if count <= 4 or columns == 1 else (2, 1.6)
    elif columns * width > room():
        # Less tall than wide, unless the panels would get too flat.
        usual = min(usual, max(0.7 * room() / math.ceil(count / columns), 1.2))
    width = min(max(width, PHONE / columns), room() / columns)
    rows = math.ceil(count / columns)
    figure = _new_figure(columns * width, rows * (height or usual) + 0.7, "constrained")
    grid = figure.add_gridspec(rows, columns)
    axes = [figure.add_subplot(grid[divmod(k, columns)]) for k in range(count)]
    for each in axes:
        _prepare(each, 6 if width > 3.3 else 4, along_x=_SpacedTicks)
    return figure, axes


def triangle(
    names: Sequence[str], *, diagonal: bool = False
) -> tuple[Picture, dict[tuple[str, str], Axes]]:
    """Axes for each pair (x, y) of names, below the diagonal of a matrix.

    The margins are fixed, since Matplotlib takes many seconds to solve a layout of 78 axes.
    On a phone there is no room for a matrix, and each pair gets a panel with labels of its own.
    """
    across, down = (names, names) if diagonal else (names[:-1], names[1:])
    if room() <= PHONE:
        pairs = [(x, y) for row, y in enumerate(down) for x in across[: row + 1]]
        figure, own = panels(len(pairs))
        for axes, (x, y) in zip(own, pairs, strict=True):
            axes.set(xlabel=plain(x), ylabel=plain(y, 20))
        return figure, dict(zip(pairs, own, strict=True))
    n = len(across)
    cell = max(min(7.5 / n, 4.6), 1.0)
    left, right, bottom, top = 1.05, 0.3, 1.3 if n > 3 or diagonal else 1.0, 0.75
    width, height = left + right + max(n * cell, 5.4), bottom + top + n * cell
    figure = _new_figure(width, height, "none")
    gap = 0.55 / (cell - 0.4) if diagonal and n < 7 else 0.12
    grid = figure.add_gridspec(
        n,
        n,
        left=left / width,
        right=1 - right / width,
        bottom=bottom / height,
        top=1 - top / height,
        wspace=gap,
        hspace=0.12,
    )
    cells = {}
    for row, y in enumerate(down):
        for column, x in enumerate(across[: row + 1]):
            axes = cells[x, y] = figure.add_subplot(grid[row, column])
            _prepare(axes, 5 if n < 3 else 3, 8 if n < 6 else 7)
            for axis in (axes.xaxis, axes.yaxis):
                axis.set_major_formatter(FuncFormatter(_in_full))
            axes.tick_params(labelbottom=row == n - 1, labelleft=column == 0 or (x == y and n < 7))
            axes.tick_params(axis="x", labelrotation=45 if n > 3 else 0)
            if row == n - 1:
                axes.set_xlabel(plain(x, int(12 * cell)))
                axes.xaxis.set_label_coords(0.5, -(0.55 if n > 3 else 0.3) / cell)
            if column == 0:
                axes.set_ylabel(plain(y, int(12 * cell)))
                axes.yaxis.set_label_coords(-0.65 / cell, 0.5)
    return figure, cells


def _in_full(value: float, _: object) -> str:
    """A tick with no common offset or factor, for which a matrix has no room."""
    return f"{value:.9g}".replace("e-0", "e-").replace("e+0", "e").replace("-", "−")


def log_scale(axes: Axes, which: str) -> None:
    """Call it once the axes hold their data."""
    axis: Axis = getattr(axes, f"{which}axis")
    getattr(axes, f"set_{which}scale")("log")
    low, high = sorted(getattr(axes, f"get_{which}lim")())
    axis.set_minor_formatter(NullFormatter())
    if axes.bbox.height < 1.5 * axes.figure.dpi:
        # They would run together, and they take most of the time that a grid of panels does.
        axis.set_minor_locator(NullLocator())
    if high < 100 * low:
        narrow = (
            MaxNLocator(5, steps=[1, 2, 5, 10]) if high < 5 * low else LogLocator(subs=(1, 2, 5))
        )
        axis.set_major_locator(narrow)
        axis.set_major_formatter(FuncFormatter(_in_full))


def named_rows(axes: Axes, names: Iterable[object]) -> np.ndarray:
    """Put names down the side, the first on top, and return their positions."""
    labels = [plain(name) for name in names]
    axes.set_yticks(range(len(labels)), labels)
    axes.set_ylim(len(labels) - 0.4, -0.6)
    return np.arange(len(labels))


def label_first_column(axes: Iterable[Axes], label: str) -> None:
    for each in axes:
        if (place := each.get_subplotspec()) and place.is_first_col():
            each.set_ylabel(label)


def rows_height(count: int) -> float:
    return max(1.0 + 0.22 * count, 2.2)


def line_style(k: int) -> dict[str, Any]:
    """Colour and dashes both change, so that neither has to be told apart alone."""
    dashes = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
    return {"color": COLOURS[k % len(COLOURS)], "linestyle": dashes[k % len(dashes)]}


def dots(axes: Axes, x: Any, y: Any, k: int = 0, **style: Any) -> None:
    """Points in the k-th colour and shape. Of very many, the extremes and an even sample."""
    x = x if np.asarray(x).dtype.kind == "M" else np.asarray(x, dtype=float)
    x, y = np.asarray(x), np.asarray(y, dtype=float)
    if len(x) > _MOST_POINTS:
        order = np.argsort(y)[: np.count_nonzero(~np.isnan(y))]
        even = np.linspace(0, len(x) - 1, _MOST_POINTS).astype(int)
        kept = np.concatenate([even, order[:500], order[-500:]])
        x, y = x[kept], y[kept]
    usual: dict[str, Any] = {
        "color": COLOURS[k % len(COLOURS)],
        "marker": MARKERS[k % len(MARKERS)],
        "markersize": 4 if len(x) < 100 else 3 if len(x) < 1000 else 1.5,
        "markeredgewidth": 0,
        "linestyle": "",
        "rasterized": len(x) > 2000,
        "zorder": 3,
    }
    axes.plot(x, y, **usual | style)


def say(axes: Axes, text: str) -> None:
    """Put the reason in place of something that cannot be drawn."""
    text = textwrap.fill(text, 28)
    axes.text(0.5, 0.5, text, ha="center", va="center", color=GREY, transform=axes.transAxes)
    if not axes.has_data():
        axes.set(xticks=[], yticks=[])


def finish(figure: Picture, title: str, *remarks: str) -> Picture:
    """Add the title, the remarks, and one legend of whatever has a label."""
    width, solved = figure.get_figwidth(), figure.get_constrained_layout()
    lines = textwrap.wrap(" ".join(" ".join(remarks).split()), int(14.5 * width))
    more_lines = max(_add_legend(figure) - 1, 0) + max(len(lines) - 1, 0)
    figure.set_figheight(height := figure.get_figheight() + 0.18 * more_lines * solved)
    # The remarks are set over blank lines of the title, for which the layout leaves room.
    top = 1 - 0.07 / height
    place_title = {} if solved else {"y": top}
    figure.suptitle(title + "\n " * len(lines), **place_title)
    figure.set_label(title)
    if lines:
        below = (0.5, top - 0.21 / height)
        figure.text(*below, "\n".join(lines), ha="center", va="top", size=8, color="#555555")
    for axes in figure.axes:
        if place := axes.get_subplotspec():
            inches = (width - 0.5) / place.get_geometry()[1] - 0.1
            for text in (axes.title, axes.xaxis.label):
                text.set_fontsize(max(size_to_fit(text.get_text(), inches), 6))
    return figure


def _add_legend(figure: Picture) -> int:
    """In as few rows as fit. Returns their number."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True):
            entries.setdefault(label, handle)
    if not entries:
        return 0
    widths = [0.5 + 0.07 * len(label) for label in entries]
    for rows in range(1, len(entries) + 1):
        columns = math.ceil(len(entries) / rows)
        if sum(map(max, np.array_split(widths, columns))) < figure.get_figwidth():
            break
    legend = figure.legend(
        entries.values(),
        entries,
        loc="outside lower center" if figure.get_constrained_layout() else "lower center",
        ncols=columns,
        columnspacing=1.2,
    )
    for line in legend.get_lines():
        line.set_markersize(max(line.get_markersize(), 4.5))
    return rows
