"""The parameters that a noise adds to a problem: sds, sizes and correlation times."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from pyident.arrays import Floats, Integers
from pyident.errors import DataError, ModelError
from pyident.language import graph as g
from pyident.language.parser import parse_expression
from pyident.specification.observables import make_observable
from pyident.specification.options import COUNTS, Noise, Parameter
from pyident.specification.setup import SimulationSetup

# Where the data show no overdispersion, or no correlation, the estimate ends on a bound, and does
# not run off. Here the variance is within 0.1% of Poisson's, and the correlation is below 1e-4.
_SIZE_OVER_COUNT = 1e3
_GAP_OVER_TAU = 10.0
# Of the length of the series: closer times differ only in how they were computed or written.
_SAME_TIME = 1e-10
# An estimated sd starts at this share of the observations: it is quicker to shrink than to grow.
FIRST_SD = 0.25


def is_absolute(setup: SimulationSetup, noise: Noise) -> bool:
    """Whether a noise has a size of its own, and is not only a ratio."""
    if noise.known or noise.estimate or noise.distribution in COUNTS:
        return True
    if not isinstance(noise.sd, str) or setup.column(noise.sd):
        return False
    return not setup.parameters.keys().isdisjoint(g.names_in([parse_expression(noise.sd, "sd")]))


def needs_likelihood(noise: Noise) -> bool:
    return bool(noise.distribution != "normal" or noise.correlation or noise.limits)


def usable_with_correlation(name: str, noise: Noise) -> Noise:
    """An sd that follows the observed value must follow the fitted one, if there is a correlation.

    Otherwise a model of 0 would leave a constant, which is a perfect AR(1) series.
    """
    if noise.correlation and noise.weights in ("direct", "inverse"):
        power = 0.25 if noise.weights == "inverse" else -0.25
        return replace(noise, weights=None, sd=f"({name} * {name}) ^ ({power})")
    return replace(noise, relative_to="fitted") if noise.correlation and noise.relative else noise


def with_noise_parameters(
    setup: SimulationSetup, noise: Mapping[str, Noise], read: Mapping[str, tuple[Floats, Floats]]
) -> SimulationSetup:
    """One that the user has given already, as a parameter or a constant, stays as it is.

    Only least squares has an s² of its own. Beside any other noise, each ratio gets a factor.
    """
    by_likelihood = any(needs_likelihood(noise[name]) or read[name][1].any() for name in noise)
    scaled = [name for name in noise if by_likelihood and not is_absolute(setup, noise[name])]
    added = {}
    for name, each in noise.items():
        observed = read[name][0]
        if each.estimate or name in scaled:
            added[f"sd_{name}"] = Parameter(_first_sd(setup, name, each, observed), scale="log")
        if each.distribution == "negative_binomial":
            added[f"size_{name}"] = Parameter(2, upper=largest_size(observed), scale="log")
        if each.correlation:
            gaps, _ = time_gaps(setup, name, observed)
            apart = gaps[gaps > 0] if (gaps > 0).any() else np.ones(1)
            start, lower = float(np.median(apart)), apart.min() / _GAP_OVER_TAU
            added[f"tau_{name}"] = Parameter(start, lower=lower, scale="log")
            if (gaps == 0).any():
                added[f"nugget_{name}"] = Parameter(0.5, scale="logit")
    if not added:
        return setup
    asked_for = {f"sd_{name}" for name, each in noise.items() if each.estimate}
    for name in added:
        _refuse_other_use(setup, name, name in asked_for)
    added = {name: each for name, each in added.items() if name not in setup.given_names}
    return replace(setup, parameters={**setup.parameters, **added}, scaled_outputs=tuple(scaled))


def largest_size(counts: Floats) -> float:
    return _SIZE_OVER_COUNT * float(np.max(counts, where=np.isfinite(counts), initial=10))


def _refuse_other_use(setup: SimulationSetup, name: str, asked_for: bool) -> None:
    """A model may read an sd that estimate=True asks for, as in the mean of a lognormal."""
    what = f"The noise of '{name.partition('_')[2]}' adds a parameter '{name}', but"
    if name in setup.columns:
        raise DataError(
            f"{what} that is also a column that is read from {setup.table.source}. Rename the "
            "column."
        )
    if name in setup.model_names and not asked_for:
        raise ModelError(f"{what} the model uses that name too. Rename the model's '{name}'.")


def _first_sd(setup: SimulationSetup, name: str, noise: Noise, observed: Floats) -> float:
    seen = np.isfinite(observed) & (observed != 0)
    if not seen.any():
        return 1.0
    sizes = np.ones(seen.sum()) if noise.log else np.abs(observed[seen]) * FIRST_SD
    if noise.estimate:
        return float(
            np.sqrt(np.sum(sizes**2) / (seen if noise.log else np.isfinite(observed)).sum())
        )
    own = make_observable(setup, name, noise, np.full(len(observed), np.nan))
    y = np.abs(observed[seen])
    with np.errstate(all="ignore"):
        ratios = sizes / (own.sd[seen] * y**own.power + noise.relative * y)
    ratios = ratios[np.isfinite(ratios)]
    return float(np.sqrt(np.mean(ratios**2))) if len(ratios) else 1.0


def time_gaps(
    setup: SimulationSetup, name: str, observed: Floats, by: str | None = None
) -> tuple[Floats, Integers]:
    """Between neighbouring observations of a run, and the row that ends each. Round-off is 0."""
    table = setup.table
    try:
        column = setup.time_column(table)
    except DataError as error:
        raise DataError(f"The correlation of '{name}' is one in time. {error}") from None
    runs = np.zeros(len(table), dtype=np.int64)
    for group in filter(None, (by, setup.experiment)):
        runs = runs * len(table) + pd.factorize(table.labels(group))[0]
    seen = ~np.isnan(observed) | np.isnan(observed).all()
    times, runs = table.times(column, pd.factorize(runs)[0])[seen], runs[seen]
    order = np.lexsort((times, runs))
    order = order[np.isfinite(times[order])]
    within = np.diff(runs[order]) == 0
    gaps, rows = np.diff(times[order])[within], np.flatnonzero(seen)[order][1:][within]
    return np.where(gaps > _SAME_TIME * np.nansum(gaps), gaps, 0), rows
