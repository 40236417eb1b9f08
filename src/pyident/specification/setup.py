"""A model with a value or a source for each of its names: all that a simulation needs."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from pyident.arrays import Floats
from pyident.caching import cached_property
from pyident.data import Table
from pyident.data.column import Array
from pyident.errors import DataError, ModelError, PyidentError, hint_at, listing, suggestion
from pyident.language import graph as g
from pyident.language.equations import Equations
from pyident.language.parser import DATE
from pyident.specification.calendar import Calendar, is_date, needs_dates
from pyident.specification.columns import assign_columns, check_time_unit, dose_columns, find_time
from pyident.specification.options import Dose, Input, Parameter, Solver, fault_of, value_of

# Names that people expect to be built in.
_HABITS = {"e": " For a power of e, write exp(x).", "π": " Write pi.", "time": " The time is t."}


@dataclass(frozen=True, eq=False)
class SimulationSetup:
    equations: Equations
    table: Table
    parameters: Mapping[str, Parameter]
    constants: Mapping[str, float] = field(default_factory=dict)
    time: str | None = None
    t0: float = 0.0
    experiment: str | None = None
    # The labels of the experiments, to which `per_experiment` parameters belong.
    experiments: tuple[Any, ...] = ()
    inputs: Mapping[str, Input] = field(default_factory=dict)
    doses: tuple[Dose, ...] = ()
    solver: Solver = field(default_factory=Solver)
    # The label of each dose, as text, in the columns of the data by which a batch may sort them.
    dose_groups: Mapping[str, Array] = field(default_factory=dict)
    # The names in the sds and weights, which may be columns.
    noise_names: tuple[str, ...] = ()
    # The outputs whose stated noise is a ratio, which the parameter `sd_<output>` multiplies.
    scaled_outputs: tuple[str, ...] = ()
    # Where the table only has rows to predict: the setup with the data.
    fitted: "SimulationSetup | None" = None

    def with_dose_expressions(self) -> "SimulationSetup":
        """A dose's text is an expression unless it names a column."""
        table, names = self.table, {*self.given_names, *self.equations.values}
        parts = (part for d in self.doses for part in (d.time, d.amount, d.duration))
        texts = [
            text
            for text in dict.fromkeys(parts)
            if isinstance(text, str)
            and not is_date(text)
            and text not in table.columns
            and (text in names or not table.find(text))
        ]
        return (
            replace(self, equations=self.equations.with_dose_expressions(texts)) if texts else self
        )

    @cached_property
    def estimated(self) -> Mapping[str, Parameter]:
        """The entries of θ, by name."""
        return {
            label: parameter
            for name, parameter in self.parameters.items()
            if not parameter.fixed
            for label in self.labels_of(name)
        }

    @cached_property
    def parameter_names(self) -> list[str]:
        """For each entry of θ, the parameter that it belongs to."""
        names = {label: name for name in reversed(self.free) for label in self.labels_of(name)}
        return [names[label] for label in self.estimated]

    @cached_property
    def free(self) -> tuple[str, ...]:
        """The parameters that are not fixed."""
        return tuple(name for name, parameter in self.parameters.items() if not parameter.fixed)

    @cached_property
    def held(self) -> Mapping[str, float]:
        """The values of the fixed parameters and of the constants."""
        fixed = {name: value_of(p) for name, p in self.parameters.items() if p.fixed}
        return fixed | dict(self.constants)

    @property
    def start(self) -> Floats:
        self._require_starts(self.unstarted)
        return self.stand_in

    @property
    def given_starts(self) -> Floats:
        """The start, with NaN for the parameters that have none."""
        return np.array([parameter.start for parameter in self.estimated.values()], float)

    @property
    def stand_in(self) -> Floats:
        """The start, with arbitrary values for the parameters that have none."""
        return np.array([value_of(parameter) for parameter in self.estimated.values()])

    @cached_property
    def unstarted(self) -> list[str]:
        return [label for label, parameter in self.estimated.items() if parameter.start is None]

    def _require_starts(self, lacking: Collection[str]) -> None:
        if lacking:
            raise PyidentError(
                f"This needs a value for {listing(lacking)}. Give each a start, or fit the problem "
                "and use the fit."
            )

    @cached_property
    def bounds(self) -> Floats:
        """The lower bounds of θ, and the upper ones."""
        return np.reshape([parameter.bounds for parameter in self.estimated.values()], (-1, 2)).T

    def labels_of(self, name: str) -> list[str]:
        """The entries of θ that a parameter has when it is not fixed."""
        if self.parameters[name].per_experiment:
            return [f"{name}[{label}]" for label in self.experiments]
        return [name]

    @cached_property
    def model_names(self) -> frozenset[str]:
        return frozenset([*self.equations.values, *self.equations.free])

    @cached_property
    def given_names(self) -> frozenset[str]:
        return frozenset([*self.parameters, *self.constants, *self.inputs])

    @cached_property
    def option_names(self) -> list[str]:
        """What the noise, the inputs and the doses read from the table."""
        inputs = [each.column or name for name, each in self.inputs.items() if each.data is None]
        return [*self.noise_names, *inputs, *dose_columns(self.doses)]

    @cached_property
    def own_time(self) -> str | None:
        """The time column of the data, if the model has a time and the data has a column."""
        equations = self.equations
        nodes = equations.values.values()
        timed = self.time or equations.states or self.inputs or "t" in g.names_in(nodes)
        return find_time(self, self.table, self.option_names) if timed else None

    @cached_property
    def calendar(self) -> Calendar | None:
        """That of the data, if its times are dates."""
        if self.fitted:
            return self.fitted.calendar
        return Calendar.of(self.table, self.own_time, self.experiment) if self.own_time else None

    def starting(self, t0: float | str) -> "SimulationSetup":
        """A date as `t0` is time 0 in every run."""
        if not isinstance(t0, str):
            return replace(self, t0=t0)
        if not self.own_time or not self.table.holds_dates(self.own_time):
            raise needs_dates(f"t0 = {t0}", self.table)
        return replace(self, table=self.table.counting(origin=t0), t0=0.0)

    @cached_property
    def columns(self) -> Mapping[str, str]:
        """The column of each name that reads one."""
        return assign_columns(self)

    def column(self, name: str) -> str | None:
        """The data column that a name in the model, or in an expression, stands for."""
        if name in self.given_names:
            return None
        if name in self.columns or name in self.model_names:
            return self.columns.get(name)
        return self.table.find(name, self.taken)

    @cached_property
    def taken(self) -> frozenset[str]:
        """The columns that have a job, and the names that would give a column one."""
        special = filter(None, (self.own_time, self.experiment))
        return self.model_names.union(self.columns.values(), self.option_names, special)

    def time_column(self, table: Table, taken: Collection[str] = ()) -> str:
        """A table's time column. `taken` are its columns that have other jobs."""
        own = table is self.table
        found = (own and self.own_time) or find_time(
            self, table, [*taken, *(self.option_names if own else ())]
        )
        if not found:
            raise DataError(
                f"{table.source} has no time column: its columns are {listing(table.columns)}. "
                "Call one 't' or 'time', or name it with time=."
            )
        if not own and self.own_time:
            check_time_unit(self, table, found)
        return found

    def is_constant_within(self, column: str, groups: str) -> bool:
        values = pd.Series(self.table.numbers(column))
        return bool(values.groupby(self.table.labels(groups)).nunique().max() <= 1)

    def require_names(self, names: Iterable[str], place: str = "") -> None:
        """Check that each name has a value. `place` says where they are, unless in the model."""
        given = [*self.parameters, *self.constants, *self.inputs]
        for name in names:
            is_known = name in (*given, "t", *self.equations.values) or name.startswith(DATE)
            if is_known or self.column(name):
                continue
            where = place or self.equations.free[name].place
            known = [*given, *self.table.columns, *self.equations.values]
            cure = _HABITS.get(name) or suggestion(name, known)
            cure = cure or " Give it a value, or define it in the model."
            raise ModelError(
                f"{where}: '{name}' is not a parameter, a constant or a column of "
                f"{self.table.source}.{cure}"
            )

    def theta(self, values: Mapping[str, float]) -> Floats:
        """θ with some entries changed from the start. A plain name sets it in every experiment."""
        theta = {label: parameter.start for label, parameter in self.estimated.items()}
        held = self.held
        for name, value in values.items():
            if held.get(name) == value:
                continue
            if name in held:
                raise PyidentError(
                    f"'{name}' is fixed at {held[name]:g}. Change it in the problem."
                )
            for label in self.labels_of(name) if name in self.parameters else [name]:
                if label not in theta:
                    hint = hint_at(name, theta)
                    raise PyidentError(f"'{name}' is not one of the parameters.{hint}")
                if fault := fault_of(self.estimated[label], value):
                    raise PyidentError(f"Parameter '{label}': {fault}.")
                theta[label] = value
        self._require_starts([label for label, value in theta.items() if value is None])
        return np.array(list(theta.values()))
