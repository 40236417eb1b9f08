"""Which outputs are measured where: in a problem's own table, or in a plan."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pyident.arrays import Integers
from pyident.data import Table, read_table
from pyident.errors import DataError, PyidentError, hint_at, listing
from pyident.model.prediction_grid import PredictionGrid
from pyident.specification.observables import Observable, make_observable, noise_sources
from pyident.specification.options import Noise
from pyident.specification.setup import SimulationSetup


@dataclass(frozen=True, eq=False)
class Measurements:
    """The cells of the observables that are not NaN. If `planned`, their values are placeholders.

    `rows` has the labels of each row of the setup's table, and its place in the plan as the index.
    """

    setup: SimulationSetup
    observables: tuple[Observable, ...]
    rows: pd.DataFrame
    planned: bool


def has_values(observables: Iterable[Observable]) -> bool:
    return any(np.isfinite(observable.observed).any() for observable in observables)


def own_measurements(setup: SimulationSetup, observables: tuple[Observable, ...]) -> Measurements:
    """The measured cells. Without any, the table is a layout, and every cell counts.

    A layout is thinned by a column that names each row's output, and by gaps in a column of sds.
    """
    nodes = {observable.name: observable.node for observable in observables}
    rows = PredictionGrid(setup, nodes, None).rows
    every_row = rows.reindex(range(len(setup.table)))
    if has_values(observables):
        return Measurements(setup, observables, every_row, planned=False)
    named = _output_column(setup.table, nodes, setup.experiment)
    usable = np.isin(np.arange(len(setup.table)), rows.index)
    planned = []
    for observable in observables:
        wanted = usable & ~np.isnan(observable.sd) & (named is None or named == observable.name)
        planned.append(replace(observable, observed=np.where(wanted, 1.0, np.nan)))
    if not has_values(planned):
        raise DataError(f"No row of {setup.table.source} is complete. Fill in its times and sds.")
    return Measurements(setup, tuple(planned), every_row, planned=True)


def planned_measurements(
    setup: SimulationSetup,
    noise: Mapping[str, Noise],
    input_noise: Iterable[Noise],
    plan: Any,
    cure: str,
) -> Iterator[Measurements]:
    """A plan, in parts that can each be computed at once. `cure` tells how to add a noise."""
    plan, named = _read_plan(setup, plan)
    outputs = list(noise) if named is None else list(dict.fromkeys(named.tolist()))
    for name in outputs:
        check_output(setup, name)
        if name not in noise:
            raise PyidentError(f"The noise of '{name}' is unknown, as it is not observed. {cure}")
    nodes = {name: setup.equations.values[name] for name in outputs}
    sources = [node for name in outputs for node in noise_sources(setup, noise[name], name)]
    sources += [node for each in input_noise for node in noise_sources(setup, each)]
    grid = PredictionGrid(setup, nodes, plan, sources)
    for members, part in grid.setups():
        observables = [
            make_observable(part, name, noise[name], np.where(wanted, 1.0, np.nan))
            for name in outputs
            if (wanted := _wanted(named, name, members)).any()
        ]
        yield Measurements(part, tuple(observables), grid.rows.iloc[members], planned=True)


def check_output(setup: SimulationSetup, name: str) -> None:
    if name not in (defined := setup.equations.values):
        hint = hint_at(name, defined, "It defines")
        raise PyidentError(f"'{name}' is not an output of the model.{hint}")


def _wanted(named: NDArray[Any] | None, name: str, members: Integers) -> NDArray[np.bool_]:
    """The rows of a plan that names no experiment come once for each."""
    return np.full(len(members), True) if named is None else named[members % len(named)] == name


def _read_plan(setup: SimulationSetup, plan: Any) -> tuple[Any, NDArray[Any] | None]:
    """The rows as `PredictionGrid` takes them, and each one's output if the plan names it."""
    defined = setup.equations.values
    if isinstance(plan, pd.MultiIndex):
        plan = plan.to_frame(index=False)
    if isinstance(plan, Mapping) and plan and all(name in defined for name in plan):
        plan = pd.concat(_rows_of(setup, name, rows) for name, rows in plan.items())
    elif isinstance(plan, Mapping):
        plan = _as_frame(plan)
    elif not isinstance(plan, pd.DataFrame) and np.asarray(plan).dtype.kind in "iuf":
        return plan, None
    table = read_table(plan.reset_index(drop=True) if isinstance(plan, pd.DataFrame) else plan)
    if column := table.find("output", [*setup.equations.free, *defined]):
        return table, table.labels(column).astype(str)
    return table, _output_column(table, defined, setup.experiment)


def _rows_of(setup: SimulationSetup, output: str, rows: Any) -> pd.DataFrame:
    if not isinstance(rows, Mapping | pd.DataFrame):
        predictor = PredictionGrid(setup, {output: setup.equations.values[output]}, None).predictor
        rows = {predictor: np.ravel(rows)}
    return (_as_frame(rows) if isinstance(rows, Mapping) else rows).assign(output=output)


def _as_frame(columns: Mapping[str, Any]) -> pd.DataFrame:
    sizes = {name: np.size(values) for name, values in columns.items() if np.ndim(values)}
    if len(set(sizes.values())) > 1:
        raise DataError(
            f"The columns differ in length: {listing(f'{n} has {k}' for n, k in sizes.items())}. "
            "For every combination, give pandas.MultiIndex.from_product(lists, names=...)."
        )
    rows = max(sizes.values(), default=1)
    return pd.DataFrame({n: np.ravel(v) if n in sizes else [v] * rows for n, v in columns.items()})


def _output_column(
    table: Table, outputs: Collection[str], experiment: str | None
) -> NDArray[Any] | None:
    """The cells of a column in which each is the name of an output."""
    for column, cells in table.to_frame().items():
        if column != experiment and not table.is_numeric(str(column)):
            if cells.isin(list(outputs)).all():
                return cells.to_numpy(dtype=str)
            if column == "output":
                raise DataError(
                    f"The column 'output' of {table.source} has "
                    f"'{cells[~cells.isin(list(outputs))].iloc[0]}', which is none of "
                    f"{listing(outputs)}. Correct it, or give it a noise."
                )
    return None
