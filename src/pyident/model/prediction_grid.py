"""A problem's model at other rows: new times, predictors or conditions."""

import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pyident.arrays import Floats, Integers
from pyident.checks import is_array
from pyident.data import Table, read_table
from pyident.data.column import Array
from pyident.data.labels import spelt_as
from pyident.errors import DataError, PyidentError, listing, suggestion
from pyident.language import graph as g
from pyident.language.graph import Node
from pyident.language.parser import DATE
from pyident.lowering.runs import Runs
from pyident.model.simulation import objective_of_values, simulate
from pyident.specification.calendar import is_date, needs_dates
from pyident.specification.columns import dose_columns
from pyident.specification.setup import SimulationSetup

DATETIME = "datetime"


class PredictionGrid:
    """Some expressions at the rows of a new table.

    `at` is a table, the values of the only predictor (for ODEs, the times), or None for the
    problem's own rows. A column that it lacks is taken from the data, where that has one value
    overall or one for each experiment. If the answer differs by experiment and `at` names none,
    its rows are repeated for each. `rows` is the table so completed. It also has what the
    expressions of the `noise` read.
    """

    def __init__(
        self, setup: SimulationSetup, nodes: Mapping[str, Node], at: Any, noise: Iterable[Node] = ()
    ) -> None:
        self._setup, self.nodes = setup, dict(nodes)
        equations = setup.equations
        used = g.names_in([*nodes.values(), *noise])
        dynamic = not set(equations.states).isdisjoint(used)
        self._used = {*used, *(equations.dynamic if dynamic else ())}
        self._dynamic = dynamic
        self.timed = dynamic or not {"t", *setup.inputs}.isdisjoint(used)
        has_time = self.timed or equations.states or setup.inputs
        self.time = setup.time_column(setup.table) if has_time else None
        self.columns = self._data_columns(self._used, dynamic)
        self._conditions = self._data_columns(equations.dynamic, bool(equations.states))
        self._dates: Array | None = None
        self.rows = self._own_rows() if at is None else self._complete(self._read(at))
        if self.timed and self.rows[self.time].dtype.kind == "M":
            assert setup.calendar
            self._dates = self.rows[self.time].to_numpy()
            self.rows[self.time] = setup.calendar.times(self._dates, self._labels)

    @property
    def _labels(self) -> list[Any]:
        group = self._setup.experiment
        return self.rows[group].tolist() if group in self.rows else [None]

    @property
    def dated_rows(self) -> pd.DataFrame:
        """Times that were given as dates are dates. Beside numbers, there is a column of them."""
        if self._dates is not None:
            return self.rows.assign(**{str(self.time): self._dates})
        calendar, rows = self._setup.calendar, self.rows.copy()
        is_open = calendar and calendar.differs and self._setup.experiment not in rows
        if self.timed and calendar and not is_open and DATETIME not in rows:
            dates = calendar.dates(rows[self.time].to_numpy(), self._labels)
            rows.insert(list(rows).index(self.time) + 1, DATETIME, dates)
        return rows

    @property
    def predictor(self) -> str:
        """The one column along which the expressions vary."""
        if self.timed and self.time:
            return self.time
        varying = [c for c in self.columns if self._value_by_experiment(c) is None] or self.columns
        if len(varying) != 1:
            raise PyidentError(
                f"The model has {len(varying)} predictors{': ' * bool(varying)}{listing(varying)}. "
                "Name them, as in at={'x': [1, 2]}."
            )
        return varying[0]

    def setups(self) -> Iterator[tuple[Integers, SimulationSetup]]:
        """The rows in parts, within which each experiment has one set of conditions."""
        rows, group = self.rows, self._setup.experiment
        part: NDArray[Any] = np.zeros(len(rows), dtype=np.int64)
        if conditions := [column for column in self._conditions if column in rows]:
            kinds = rows.groupby(conditions, sort=False, dropna=False).ngroup()
            part = (kinds.groupby(rows[group]).rank("dense") if group in rows else kinds).to_numpy()
        for value in np.unique(part):
            members = np.flatnonzero(part == value)
            yield members, self.setup_for(members)

    def setup_for(self, members: Sequence[int] | Integers) -> SimulationSetup:
        """Columns that these expressions do not need get values from the data's first row."""
        setup, table = self._setup, self._setup.table
        chosen = self.rows.iloc[list(members)]
        columns = {str(name): chosen[name].to_numpy() for name in chosen}
        for column in self._data_columns(self._all_names, bool(setup.equations.states)):
            if column not in columns:
                values = table.numbers(column)
                columns[column] = np.full(len(chosen), values[np.isfinite(values).argmax()])
        if setup.experiment and setup.experiment not in columns:
            columns[setup.experiment] = np.array(setup.experiments[:1] * len(chosen))
        columns.setdefault(self.time or setup.time or "t", np.full(len(chosen), setup.t0))
        inputs = {
            name: given if given.data is not None else replace(given, data=self._own_input(name))
            for name, given in setup.inputs.items()
        }
        table, time = read_table(columns), self.time or setup.time
        if setup.experiment:
            table = table.spelling(setup.experiment, setup.experiments)
        return replace(setup, table=table, time=time, inputs=inputs, fitted=setup.fitted or setup)

    def compute(self, theta: Floats, *, sensitivities: bool = True) -> Floats:
        """[expression][value, then its derivative by each θ][row]."""
        result = np.empty((len(self.nodes), 1 + len(theta) * sensitivities, len(self.rows)))
        for members, setup in self.setups():
            objective = objective_of_values(setup, self.nodes)
            result[..., members] = simulate(objective, theta, sensitivities=sensitivities)
        return result

    @property
    def _all_names(self) -> list[str]:
        """Those of the model, and any other column that an sd might use."""
        table = self._setup.table
        numeric = [c for c in table.columns if c != self._setup.experiment and table.is_numeric(c)]
        return [*self._setup.equations.free, *(c for c in numeric if c != self.time)]

    def _data_columns(self, names: Iterable[str], with_doses: bool) -> list[str]:
        setup = self._setup
        own = {"t", *setup.equations.values}
        columns = [setup.column(name) for name in sorted(names) if name not in own]
        columns += map(setup.columns.get, dose_columns(setup.doses) if with_doses else ())
        return [column for column in dict.fromkeys(columns) if column]

    def _times(self) -> Floats:
        """The problem's times as numbers, also where the data has dates."""
        setup = self._setup
        runs = Runs(setup, np.zeros(len(setup.table), dtype=bool), timed=True)
        times = np.full(len(setup.table), np.nan)
        times[runs.rows] = runs.time + setup.t0
        return times

    def _own_input(self, name: str) -> Table:
        setup, table = self._setup, self._setup.table
        column = setup.inputs[name].column or name
        columns = {"t": self._times(), column: table.numbers(setup.columns[column])}
        if setup.experiment:
            columns[setup.experiment] = table.labels(setup.experiment)
        return read_table(columns)

    def _own_rows(self) -> pd.DataFrame:
        setup, table = self._setup, self._setup.table
        rows = pd.DataFrame(index=pd.RangeIndex(len(table)))
        if setup.experiment:
            rows[setup.experiment] = table.labels(setup.experiment)
        if self.timed:
            rows[self.time] = self._times()
        for column in self.columns:
            rows[column] = table.numbers(column)
            if column in self._conditions:
                runs = rows[setup.experiment] if setup.experiment else np.zeros(len(rows))
                rows[column] = rows[column].fillna(rows[column].groupby(runs).transform("first"))
        return rows.dropna()

    def _read(self, at: Any) -> pd.DataFrame:
        setup = self._setup
        if isinstance(at, Mapping) and not at:
            return pd.DataFrame(index=pd.RangeIndex(1))
        if not isinstance(at, Mapping | pd.DataFrame) and (
            is_array(at) or is_date(at) or np.asarray(at).dtype.kind in "iufMm"
        ):
            at = {self.predictor: np.ravel(at)}
        table = read_table(at, wanted=[*self.columns, *filter(None, (self.time, setup.experiment))])
        if not len(table):
            raise DataError("at has no rows. Give at least one.")
        for name in (*setup.parameters, *setup.constants, *setup.inputs):
            if name in table.columns and name not in setup.table.columns:
                raise DataError(
                    f"at cannot set '{name}', which is not a data column of the problem. To vary "
                    "it, make it one."
                )
        rows = pd.DataFrame(index=pd.RangeIndex(len(table)))
        others = setup.taken.union(setup.table.columns)
        with_jobs = {*self.columns, *setup.columns.values()} - {self.time or ""}
        time = setup.time_column(table, with_jobs) if self.timed else None
        spelt = {name: column for name, column in setup.columns.items() if column in self.columns}
        taken = others.difference(spelt) | {time or ""}
        found = table.match([*filter(None, [setup.experiment]), *self.columns], taken)
        if setup.experiment in found:
            rows[setup.experiment] = self._known_labels(table.labels(found[setup.experiment]))
        if time:
            rows[self.time] = self._read_times(table, time)
        for column in self.columns:
            if column in found:
                rows[column] = table.numbers(found[column])
        lacking = [c for c in (setup.experiment, *self.columns) if c and c not in found]
        for column in table.columns:
            is_unknown = column not in others and column not in (time, *found.values())
            if is_unknown and (hint := suggestion(column, lacking)):
                warnings.warn(f"at has '{column}', which is not used.{hint}", stacklevel=2)
        return rows

    def _read_times(self, table: Table, column: str) -> Array:
        """Numbers or dates. A duration takes the unit of the data's time."""
        setup = self._setup
        if (dates := table.dates(column)) is not None:
            if setup.calendar is None:
                raise needs_dates(f"The time in {table.place(0)}", setup.table)
            return dates.astype("datetime64[us]")
        unit = setup.table.time_unit(str(self.time))
        if unit and table.parts[0][column].cells.dtype.kind == "m":
            return table.counting(time_unit=unit).times(column)
        return table.numbers(column)

    def _known_labels(self, labels: Any) -> list[Any]:
        known = self._setup.experiments
        spelt, texts = spelt_as(known, labels), set(map(str, known))
        for label in spelt:
            if str(label) not in texts and self._differs_by_experiment():
                raise DataError(
                    f"at names the experiment '{label}', but there are only {listing(known)}."
                )
        return spelt

    def _differs_by_experiment(self) -> bool:
        """In more than their columns."""
        setup = self._setup
        own_inputs = (
            given.data is None or given.data.find(setup.experiment or "")
            for name, given in setup.inputs.items()
            if name in self._used
        )
        dated = (
            any(name.startswith(DATE) for name in self._used)
            or (self._dynamic and any(is_date(dose.time) for dose in setup.doses))
            or not self._used.isdisjoint(setup.inputs)
        )
        return (
            bool(dated and setup.calendar and setup.calendar.differs)
            or any(p.per_experiment for name, p in setup.parameters.items() if name in self._used)
            or any(own_inputs)
            or (self._dynamic and any(dose.experiment is not None for dose in setup.doses))
        )

    def _value_by_experiment(self, column: str) -> "pd.Series[float] | None":
        """A column's one value in each experiment, if it has no more."""
        setup = self._setup
        values = pd.Series(setup.table.numbers(column))
        runs = setup.table.labels(setup.experiment) if setup.experiment else np.zeros(len(values))
        grouped = values.groupby(runs)
        return grouped.first() if grouped.nunique().max() == 1 else None

    def _complete(self, rows: pd.DataFrame) -> pd.DataFrame:
        setup, group = self._setup, self._setup.experiment
        if self.timed and self.time not in rows:
            raise DataError(f"This depends on the time. Give one, as in at={{'{self.time}': 1}}.")
        missing = {c: self._value_by_experiment(c) for c in self.columns if c not in rows}
        if unknown := [column for column, values in missing.items() if values is None]:
            raise DataError(
                f"at must give {listing(unknown)} too, since the data has no one value."
            )
        known = {column: values for column, values in missing.items() if values is not None}
        differs = any(values.nunique() > 1 for values in known.values())
        if self.timed and rows[self.time].dtype.kind == "M" and setup.calendar:
            differs |= setup.calendar.differs
        if group and group not in rows and (differs or self._differs_by_experiment()):
            rows = pd.DataFrame({group: setup.experiments}).merge(rows.assign(_=0), how="cross")
            del rows["_"]
        for column, values in known.items():
            rows[column] = (
                rows[group].map(values) if values.nunique() > 1 else values.dropna().iloc[0]
            )
        return rows
