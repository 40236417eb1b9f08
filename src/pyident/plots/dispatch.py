"""Which pictures each result has."""

import inspect
from collections.abc import Callable, Iterable
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from pyident.analyses.calibration import Calibration
from pyident.analyses.comparison import Comparison
from pyident.analyses.curvature import Curvature
from pyident.analyses.derived import Derived
from pyident.analyses.identifiability.analysis import Identifiability
from pyident.analyses.identifiability.fixing import Bias
from pyident.analyses.identifiability.planning import Design
from pyident.analyses.identifiability.searches import Subset, Subsets
from pyident.analyses.identifiability.selection import Selection
from pyident.analyses.identifiability.sweep import Sweep
from pyident.analyses.monte_carlo import MonteCarlo
from pyident.analyses.profiling.profile import Profile
from pyident.analyses.profiling.region import Region
from pyident.analyses.profiling.surface import Surface
from pyident.analyses.reliability import Reliability
from pyident.analyses.residuals import Residuals
from pyident.checks import check_choice
from pyident.data.wells import plate_positions
from pyident.errors import PyidentError, listing
from pyident.fitting.batch import Batch, has_its_data
from pyident.fitting.result import Fit
from pyident.interop.callables import Callables
from pyident.interop.hessian import Hessian
from pyident.plots import (
    batch_grid,
    diagnostics,
    fits,
    frames,
    profiles,
    regions,
    samples,
    subsets,
    summaries,
)
from pyident.plots.canvas import styled
from pyident.problem import Problem, arguments_of

# The first is the default.
Kinds = dict[str, Callable[..., Figure]]

_KINDS: dict[type, Kinds] = {
    Problem: {"data": fits.start},
    Fit: {
        "data": fits.data,
        "agreement": fits.agreement,
        "regions": regions.of_fit,
        "sensitivities": fits.sensitivities,
        "minima": fits.minima,
    },
    Reliability: {"steps": diagnostics.step_search, "regions": regions.ellipses},
    Profile: {"overview": profiles.overview, "curves": profiles.curves, "traces": profiles.traces},
    Region: {"region": regions.of_region},
    Surface: {"surface": regions.of_surface},
    Residuals: {"residuals": diagnostics.residuals},
    Curvature: {"curvature": diagnostics.curvature},
    MonteCarlo: {"histograms": samples.histograms, "pairs": samples.pairs},
    Batch: {"overview": samples.batch, "curves": batch_grid.curves},
    Derived: {"interval": summaries.derived},
    Calibration: {"interval": summaries.calibration},
    Comparison: {"criteria": summaries.comparison},
    Identifiability: {
        "overview": subsets.overview,
        "importance": subsets.importance,
        "collinearity": subsets.collinearity,
        "sensitivities": subsets.sensitivities,
    },
    Hessian: {"matrix": summaries.hessian},
    Subset: {"combination": subsets.subset},
    Subsets: {"members": subsets.found_subsets},
    Bias: {"shifts": subsets.bias},
    Sweep: {"sweep": subsets.sweep},
    Selection: {"rounds": subsets.selection},
    Design: {"design": subsets.design},
}


def plot(
    result: object,
    kind: str | None = None,
    *,
    parameters: Iterable[str] | None = None,
    outputs: Iterable[str] | None = None,
    experiments: Iterable[Any] | None = None,
    level: float | None = None,
) -> Figure:
    """A picture of any result, of a problem at its start, or of a table of the model's values.

    `kind` chooses among a result's pictures. Those of a fit are "data", "agreement", "regions",
    "sensitivities" and "minima". `parameters`, `outputs` and `experiments` choose what is drawn,
    and `level` is that of a fit's bands and regions.

    The figure shows in a notebook by itself. In a script, call its `show()` or `savefig(path)`.
    """
    if isinstance(result, Callables):
        result = result.problem
    kinds = _kinds_of(result)
    if isinstance(result, Batch) and kind is None and parameters is None and _is_plate(result):
        kind = "curves"
    kind = next(iter(kinds)) if kind is None else kind
    check_choice(kind, "kind", kinds)
    given = {"parameters": parameters, "outputs": outputs, "experiments": experiments}
    options = {key: value for key, value in (given | {"level": level}).items() if value is not None}
    accepted = list(inspect.signature(kinds[kind]).parameters)[1:]
    if unused := [key for key in options if key not in accepted]:
        raise PyidentError(
            f"The '{kind}' picture of a {type(result).__name__} has no use for {listing(unused)}. "
            f"It takes {listing(accepted) or 'no options'}."
        )
    with styled():
        return kinds[kind](result, **options)


def _is_plate(batch: Batch) -> bool:
    if len(batch) > batch_grid.MOST_CELLS or not has_its_data(batch):
        return False
    return bool(arguments_of(batch.problem)["data"].sets or plate_positions(batch))


def _kinds_of(result: object) -> Kinds:
    if type(result) in _KINDS:
        return _KINDS[type(result)]
    if isinstance(result, pd.DataFrame) and not result.empty:
        if list(result.columns.names) == ["output", "parameter"]:
            return {"sensitivities": frames.sensitivities}
        if set(frames.PREDICTED) <= set(result.columns):
            return {"bands": frames.predictions}
        numeric = map(pd.api.types.is_float_dtype, result.dtypes)
        if all(numeric) and (result.index.dtype.kind in "biufM"):
            return {"simulation": frames.simulation}
    raise PyidentError(
        f"plot() has no picture of this {type(result).__name__}. Give it a result, such as a Fit, "
        "or a table from predict(), Model.simulate() or Model.sensitivities()."
    )
