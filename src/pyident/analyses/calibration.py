"""Calibration: the predictor values that agree with a new reading."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pyident.analyses.prediction import Bands
from pyident.arrays import Floats
from pyident.checks import number, whole
from pyident.display import Result, Section, as_notes, figure, percent
from pyident.errors import PyidentError, listing
from pyident.fitting.delta_method import notes_on_bounds, standard_errors
from pyident.fitting.result import Fit, t_quantile_of
from pyident.fitting.small_samples import notes_on_level
from pyident.fitting.solution import check_level, intervals
from pyident.problem import ingredients_of
from pyident.specification.coercion import as_mapping, check_keys

# How far beyond the data the search goes, in spans of the data.
_ALGEBRAIC_REACH, _INTEGRATED_REACH = 1e6, 10.0
_SUBDIVISIONS = 64
# A change this much nearer to 0 than the grid is wide comes from the range of floats.
_UNDERFLOW = 1e-100


@dataclass(frozen=True, eq=False, repr=False)
class Calibration(Result):
    """`intervals` has a row for each piece of the set of x whose prediction band covers `y0`.

    `value` is where the model equals `y0` (NaN if nowhere), `se` is from the delta method, and
    `lower` and `upper` are the ends of the piece that holds it. A piece that is still covered at
    the edge of the `searched` range is open there.
    """

    predictor: str
    y0: float
    readings: int
    value: float
    se: float
    intervals: pd.DataFrame
    level: float
    searched: tuple[float, float]
    notes: tuple[str, ...] = ()

    @property
    def lower(self) -> float:
        return float(self._main_piece[0])

    @property
    def upper(self) -> float:
        return float(self._main_piece[1])

    def to_frame(self) -> pd.DataFrame:
        columns = {name: getattr(self, name) for name in ("value", "se", "lower", "upper")}
        return pd.DataFrame(columns, [self.predictor])

    @property
    def _main_piece(self) -> Floats:
        pieces = self.intervals.to_numpy()
        if len(pieces) > 1:
            pieces = pieces[(pieces[:, 0] <= self.value) & (self.value <= pieces[:, 1])]
        return np.asarray(pieces[0]) if len(pieces) else np.full(2, np.nan)

    def _sections(self) -> list[Section]:
        what = "a reading" if self.readings == 1 else f"a mean of {self.readings} readings"
        sections: list[Section] = [
            f"The {percent(self.level)} calibration interval for {what} of {figure(self.y0)}, "
            f"searched from {figure(self.searched[0])} to {figure(self.searched[1])}.",
            self.to_frame(),
        ]
        if math.isnan(self.value):
            sections.append("Note: the fitted model never reaches this reading.")
        if len(self.intervals) > 1:
            sections += [
                f"Note: {len(self.intervals)} separate ranges agree with it.",
                self.intervals,
            ]
        return [*sections, as_notes(self.notes)]


@np.errstate(all="ignore")  # the search goes far beyond the data, where a model may overflow
def invert(
    fit: Fit,
    y0: float | ArrayLike,
    *,
    readings: int = 1,
    output: str | None = None,
    predictor: str | None = None,
    at: Mapping[str, Any] | None = None,
    within: tuple[float, float] | None = None,
    level: float = 0.95,
) -> Calibration:
    """The predictor (for ODEs, the time) at which the output is `y0`, with its interval.

    `y0` is one reading, the mean of `readings` of them, or a list of them. `at` gives the other
    predictors, and `within` limits the search.
    """
    bands, level = Bands(fit, output, with_noise=True), check_level(level)
    if len(bands.names) > 1:
        raise PyidentError(f"Say with output= which was read: {listing(bands.names)}.")
    given = np.array([number(y, "y0") for y in np.ravel(y0).tolist()])
    count, is_log = len(given) * whole(readings, "readings"), bands.is_log[0]
    if not count or (is_log and given.min() <= 0):
        raise PyidentError("y0 needs at least one reading, above zero for noise on a log scale.")
    target = float(np.mean(np.log(given) if is_log else given))

    own, others = bands.place(None), as_mapping(at, "at")
    free = [column for column in own.columns if column not in others]
    name = predictor or (free[0] if len(free) == 1 and not own.timed else own.predictor)
    group = ingredients_of(fit.problem).setup.experiment
    check_keys([name], own.rows.columns.drop(group or []), "predictor")
    t = t_quantile_of(fit, level)

    def exact_band(x: Floats) -> tuple[Floats, Floats, np.ndarray]:
        """The model less the reading, the sd of that difference, and whether all was finite."""
        where = bands.place({**others, name: x})
        if len(where.rows) != len(x):
            raise PyidentError(
                f"Say which experiment, as in at={{'{where.rows.columns[0]}': ...}}."
            )
        linearised, noise = bands.linearise(where, level)
        finite = np.asarray(np.isfinite(linearised).all(axis=1))
        gap, errors = linearised[:, 0] - target, standard_errors(fit, linearised[:, 1:])
        # The noise may be skewed. In a mean of readings, that fades as its sd does.
        skew = np.where(gap > 0, *noise.sides) - noise.sd
        of_mean = (noise.sd + skew / math.sqrt(count)) / math.sqrt(count)
        return gap, np.hypot(errors, of_mean), finite

    def band(x: Floats) -> tuple[Floats, Floats]:
        """Where only the gradient is lost, as that of x^b at 0, the sd comes from beside it."""
        gap, sd, finite = exact_band(x)
        return gap, np.where(finite, sd, np.interp(x, grid[known], sds[known]))

    def is_covered(x: Floats) -> np.ndarray:
        gap, sd = band(x)
        return np.asarray((np.abs(gap) <= t * sd) & np.isfinite(gap))

    data = own.rows[name].to_numpy()
    data = data[np.isfinite(data)]
    grid, edges = _grid(fit, data, within, name == own.time)
    _, sds, known = exact_band(grid)
    if np.isnan(sds[known]).all():
        raise PyidentError(
            "The fit gives this output no band, so it cannot be inverted. See its notes."
        )
    roots = _changes(lambda x: band(x)[0] > 0, grid)
    if len(roots):
        gap, sd = band(roots)
        roots = roots[np.abs(gap) <= 1e-3 * sd]  # not a pole or a jump
    points = np.union1d(grid, roots)
    first, last = is_covered(grid[[0, -1]])
    ends = np.reshape(
        [*edges[:1] * int(first), *_changes(is_covered, points), *edges[1:] * int(last)], (-1, 2)
    )
    if data.min() >= 0 and within is None:
        # Ranges of negative values, as beyond the pole of x/(K + x), are unlike any in the data.
        ends = ends[ends[:, 1] >= 0] if (ends[:, 1] >= 0).any() else ends
        roots = roots[roots >= ends[0, 0]] if len(ends) else roots

    value = se = math.nan
    if len(roots):
        value = float(roots[np.abs(roots - np.median(data)).argmin()])
        # The grid is as fine as the data there, so its spacing is a scale for the slope.
        around = np.searchsorted(grid, value) + np.array([-2, 1])
        step = 1e-3 * np.ptp(grid.take(around, mode="clip"))
        near = np.clip(value + step * np.array([-1, 0, 1]), grid[0], grid[-1])
        gap, sd = band(near)
        se = float(sd[1] * (near[2] - near[0]) / abs(gap[2] - gap[0]))
    pieces = intervals(ends[:, 0], ends[:, 1], None)
    reading = math.exp(target) if is_log else target
    searched = float(grid[0]), float(grid[-1])
    notes = *notes_on_bounds(fit), *notes_on_level(fit, level)
    return Calibration(name, reading, count, value, se, pieces, level, searched, notes)


def _grid(
    fit: Fit, data: Floats, within: tuple[float, float] | None, is_time: bool
) -> tuple[Floats, list[float]]:
    """The points to search, and what to report for a piece that reaches either edge."""
    setup = ingredients_of(fit.problem).setup
    low, high = float(data.min()), float(data.max())
    integrated = bool(setup.equations.states)
    span = high - low or abs(high)
    if not span and within is None:
        raise PyidentError("The data have this predictor only at 0. Give a range with within=.")
    beyond = span * np.geomspace(1e-3, _INTEGRATED_REACH if integrated else _ALGEBRAIC_REACH, 120)
    parts = [np.linspace(low, high, 201), high + beyond, low - beyond, np.zeros(1)]
    if low >= 0 and high > 0:
        least = data[data > 0].min()
        parts += [np.geomspace(1e-3 * least, high, 200), least * np.geomspace(1e-15, 1e-4, 12)]
    edges = [-math.inf, math.inf]
    if integrated and (is_time or low >= 0):
        edges[0] = setup.t0 if is_time else 0.0
    if is_time and setup.inputs:
        edges = [setup.t0 if integrated else low, high]
    if within is not None:
        edges = [number(end, "within") for end in within] if np.shape(within) == (2,) else []
        if not edges or edges[0] >= edges[1]:
            raise PyidentError(f"within must be (from, to), rising, not {within!r}.")
        parts.append(np.linspace(edges[0], edges[1], 401))
    return np.unique(np.clip(np.concatenate(parts), edges[0], edges[1])), edges


def _changes(test: Callable[[Floats], np.ndarray], grid: Floats) -> Floats:
    """Where a test changes its answer, to round-off. All brackets are narrowed together.

    None holds 0 within it, so the bits of |x| rise evenly along each, over any number of decades.
    """
    before = np.flatnonzero(np.diff(test(grid)))
    ends = np.array([grid[before], grid[before + 1]])
    signs, each = np.sign(ends.sum(axis=0)), np.arange(len(before))
    low, high = np.sort(np.abs(ends), axis=0).view(np.int64)
    while (high - low > 1).any():
        offsets = -((low - high) // _SUBDIVISIONS)[:, None] * np.arange(_SUBDIVISIONS + 1)
        bits = low[:, None] + np.minimum(offsets, (high - low)[:, None])
        answers = test((signs[:, None] * bits.view(float)).ravel()).reshape(bits.shape)
        part = (answers[:, 1:] != answers[:, :1]).argmax(axis=1)
        low, high = bits[each, part], bits[each, part + 1]
    sizes = low.view(float)
    return np.asarray(np.where(sizes < _UNDERFLOW * np.abs(grid).max(), 0, signs * sizes))
