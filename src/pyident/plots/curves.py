"""A problem's observations sorted into series, and the model as a curve through each."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from pyident.analyses.prediction import Bands, Scatter
from pyident.arrays import Floats, Integers
from pyident.fitting.delta_method import standard_errors
from pyident.fitting.result import Fit, linearisation_of, t_quantile_of
from pyident.lowering.doses import Dosing
from pyident.plots.canvas import choose, setting
from pyident.plots.scales import spans_decades
from pyident.problem import ingredients_of, objective_of

_doses: WeakKeyDictionary[Fit, list[Floats]] = WeakKeyDictionary()
_POINTS, _AFTER_A_DOSE = 240, 40
_SHARES = np.linspace(0, 1, _POINTS // 2)


@dataclass(frozen=True, eq=False)
class Series:
    """Observations of one output that differ only in `predictor`.

    `members` are their places among all observations. `held` has the value of each other column
    that the model needs, and of those that the noise needs if `has_noise`.
    """

    output: str
    label: str
    predictor: str
    timed: bool
    x: Floats
    members: Integers
    held: dict[str, Any]
    has_noise: bool

    @property
    def is_wide(self) -> bool:
        return not self.timed and spans_decades(self.x)


@dataclass(frozen=True, eq=False)
class Curve:
    """The bands are [lower, upper][point], and `gradient` is [point][parameter]."""

    x: Floats
    value: Floats
    confidence: Floats
    prediction: Floats
    gradient: Floats


def in_user_units(fit: Fit, values: Floats) -> Floats:
    """From the scale of each observation's noise."""
    return np.where(linearisation_of(fit).is_log, np.exp(values), values)


def observations_by_output(
    fit: Fit, outputs: Iterable[str] | None, experiments: Iterable[Any] | None, limit: int
) -> tuple[dict[str, Integers], str]:
    """The places of the chosen observations, and a remark if outputs are left out."""
    linear, everything = linearisation_of(fit), fit.problem.outputs
    wanted = np.ones(len(linear.row), dtype=bool)
    if experiments is not None:
        labels = choose(
            experiments, ingredients_of(fit.problem).setup.experiments, "experiments", 0
        )
        wanted = np.isin(objective_of(fit.problem).runs.labels, labels[0])[linear.experiment]
    measured = [everything[k] for k in np.unique(linear.output[wanted])]
    names, remark = choose(outputs, measured, "outputs", limit)
    places = {n: np.flatnonzero(wanted & (linear.output == everything.index(n))) for n in names}
    return places, remark


def series_of(fit: Fit, output: str, members: Integers) -> list[Series]:
    """None where the observations lie along no curves, as with two scattered predictors."""
    setup = ingredients_of(fit.problem).setup
    group = setup.experiment
    model = Bands(fit, output, with_noise=False).place(None)
    table_rows = linearisation_of(fit).row[members]
    rows = model.rows.reindex(table_rows).reset_index(drop=True)
    if not (model.timed or model.columns) or rows.isna().any(axis=None):
        return []
    distinct = rows.nunique()
    predictor = str(model.time if model.timed else distinct[model.columns].idxmax())
    x = rows[predictor].to_numpy(dtype=float)
    keys = [column for column in rows.columns if column != predictor]
    codes = rows.groupby(keys, sort=False).ngroup().to_numpy() if keys else np.zeros(len(x), int)
    count = codes.max() + 1
    if not np.isfinite(x).all() or (count > 6 and len(x) < 2.5 * count):
        return []

    # An experiment's label stands for all that is constant within it.
    varies = rows.groupby(group).nunique().max() if group else distinct
    named = [k for k in keys if (len(setup.experiments) if k == group else varies[k]) > 1]
    noise = Bands(fit, output, with_noise=True).place(None).rows.reindex(table_rows)
    noise = noise.drop(columns=list(rows)).reset_index(drop=True)
    has_noise = bool((noise.groupby(codes).nunique() == 1).all(axis=None)) if noise.size else True
    table = rows[keys].join(noise) if has_noise else rows[keys]
    found = []
    for own in map(np.asarray, pd.Series(codes).groupby(codes).indices.values()):
        held = {column: table[column].iloc[own[0]] for column in table.columns}
        label = ", ".join(setting(key, held[key]) for key in named)
        found.append(
            Series(output, label, predictor, model.timed, x[own], members[own], held, has_noise)
        )
    return found


def dose_times(fit: Fit, series: Series) -> Floats:
    """Those that are given as numbers or dates, with their repeats."""
    setup, runs = ingredients_of(fit.problem).setup, objective_of(fit.problem).runs
    if not series.timed or not setup.doses:
        return np.empty(0)
    if fit not in _doses:
        _doses[fit] = Dosing(setup).read(runs)
    experiment = linearisation_of(fit).experiment[series.members[0]]
    times = [
        first + interval * np.arange(count)
        for k, first, amount, _, interval, count in _doses[fit][experiment]
        if amount and setup.doses[int(k)].time not in setup.equations.in_doses
    ]
    every: Floats = np.unique(np.concatenate([[], *times]))
    return np.asarray(every[every <= series.x.max()])


def _grid(fit: Fit, series: Series) -> Floats:
    setup = ingredients_of(fit.problem).setup
    low = setup.t0 if series.timed and setup.equations.states else series.x.min()
    high = series.x.max()
    even = np.linspace(low, high, _POINTS)
    if series.is_wide:
        even = np.geomspace(series.x[series.x > 0].min(), high, _POINTS)
    # Samples crowd where the model moves fast, so the curve takes more points there.
    crowded = np.quantile(np.unique([low, *series.x[:: 1 + len(series.x) // 1000]]), _SHARES)
    doses = dose_times(fit, series)
    just_before = doses - 1e-6 * (high - low)
    # It moves fast after a dose too, sampled or not.
    shares = np.linspace(0, 1, min(_AFTER_A_DOSE, 1 + 2 * _POINTS // max(len(doses), 1))) ** 3
    after = (doses + np.outer(shares, np.diff(doses, append=high))).ravel()
    return np.unique(np.clip(np.concatenate([even, crowded, after, just_before]), low, high))


def curves_of(fit: Fit, wanted: Sequence[Series], level: float) -> dict[Series, Curve]:
    """Series that need the same columns are computed together, to compile the model once."""
    families: dict[Any, list[Series]] = {}
    for series in wanted:
        families.setdefault((series.predictor, series.has_noise, *series.held), []).append(series)
    t, found = t_quantile_of(fit, level), {}
    for family in families.values():
        bands = Bands(fit, [s.output for s in family], with_noise=family[0].has_noise)
        grids = [_grid(fit, series) for series in family]
        tables = [
            pd.DataFrame({s.predictor: x, **s.held}) for s, x in zip(family, grids, strict=True)
        ]
        where = bands.place(pd.concat(tables, ignore_index=True))
        linearised, noise = bands.linearise(where, level)
        first = 0
        for series, x in zip(family, grids, strict=True):
            output = bands.names.index(series.output)
            own = output * len(where.rows) + first + np.arange(len(x))
            first += len(x)
            centre, gradient = linearised[own, 0], linearised[own, 1:]
            se = standard_errors(fit, gradient)
            scatter = Scatter(*(each[..., own] for each in noise))
            wide = scatter.band(centre, se if series.has_noise else np.nan * se, t)
            lines = np.array([centre, *scatter.band(centre, se, t, with_noise=False), *wide])
            if bands.is_log[output]:
                lines = np.exp(lines)
                gradient = gradient * lines[0, :, None]
            found[series] = Curve(x, lines[0], lines[1:3], lines[3:], gradient)
    return found
