"""The model of a PEtab problem: the SBML file's, with the values that the tables set."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from pyident.errors import suggestion
from pyident.petab_sbml.experiments import Experiment
from pyident.petab_sbml.formulas import read_formula
from pyident.petab_sbml.names import Names
from pyident.petab_sbml.network import Network, Quantity
from pyident.petab_sbml.operators import TIME, as_text
from pyident.petab_sbml.sheet import Sheet
from pyident.petab_sbml.tables import Row, Tables, number_or_id
from pyident.petab_sbml.writer import Phase, Writer


def targets_of(tables: Tables) -> dict[str, Row]:
    """The ids that the condition table sets, each with a row that sets it."""
    return {
        column: row
        for row in tables.conditions.values()
        for column in row.cells
        if row[column] and column not in ("conditionId", "conditionName")
    }


class ConditionWriter(Writer):
    def __init__(self, network: Network, names: Names, tables: Tables, sheet: Sheet) -> None:
        self.tables, self.sheet, self.targets = tables, sheet, targets_of(tables)
        self._check_tables(network)
        # Parameters that only the tables know serve observables, noise and other conditions.
        ids = [id_ for id_ in (*tables.parameters, *self.targets) if id_ not in network.quantities]
        added = {id_: Quantity("parameter") for id_ in ids}
        self._experiments = list(dict.fromkeys(sheet.experiments))
        jumping = {id_ for each in self._experiments for _, row in each.later for id_ in row.cells}
        quantities = {
            id_: replace(quantity, jumps=True) if id_ in jumping else quantity
            for id_, quantity in (network.quantities | added).items()
        }
        super().__init__(
            Network(network.source, quantities, network.events),
            names,
            preequilibrates=any(each.preequilibration for each in sheet.experiments),
        )

    def is_set(self, id_: str) -> bool:
        return id_ in self.targets

    def set_start(self, id_: str, phase: Phase, default: Callable[[], str]) -> str:
        if id_ in self.tables.parameters:
            return self.names[id_]
        if id_ not in self.targets:
            return default()

        def value(experiment: Experiment) -> float | str:
            before = experiment.preequilibration if phase == Phase.PREEQUILIBRATION else None
            row = before or experiment.simulation
            if not row[id_]:
                return default()
            return self._value(row, id_, partial(self.at_start, phase=phase, place=row.place))

        return self._by_experiment(f"{self.names[id_]}_{phase.value}", value)

    def carried_over(self, id_: str, kept: str, fresh: Callable[[], str]) -> str:
        def value(experiment: Experiment) -> str:
            is_reset = (
                self.tables.version == 1 and id_ in self.targets and experiment.simulation[id_]
            )
            return kept if experiment.preequilibration and not is_reset else fresh()

        return self._by_experiment(f"{self.names[id_]}_start", value)

    def start_time(self) -> str:
        return self.helper("start_time", self._by_experiment("start", lambda each: each.start))

    def write_dynamics(self) -> None:
        super().write_dynamics()
        for k in range(max(len(each.later) for each in self._experiments)):
            self._write_period(k)

    def _write_period(self, k: int) -> None:
        """One event, which goes before all others, begins every experiment's later period k."""
        rows = {each: each.later[k][1] for each in self._experiments if k < len(each.later)}

        def new_value(id_: str) -> str:
            def value(experiment: Experiment) -> float | str:
                if not (row := rows.get(experiment)) or not row[id_]:
                    return self.names[id_]
                return self._value(row, id_, partial(self.during_run, place=row.place))

            wish = f"{self.names[id_]}_period_{k + 2}"
            return self.helper(wish, self._by_experiment(wish, value))

        new = {id_: new_value(id_) for row in rows.values() for id_ in row.cells}
        jumps = []
        for id_, quantity in self.quantities.items():
            # A concentration stays as it is when a condition changes its compartment.
            if self.is_diluted(id_) and not new.keys().isdisjoint([id_, quantity.compartment]):
                level, size = (new.get(i, self.names[i]) for i in (id_, quantity.compartment))
                jumps.append(f"{self.state_of(id_)} = {level} * {size}")
            elif id_ in new:
                jumps.append(f"{self.names[id_]} = {new[id_]}")
        wish = f"period_{k + 2}"
        begins = self._by_experiment(wish, lambda e: e.later[k][0] - e.start if e in rows else -1.0)
        self.write(f"when t >= {begins} >= 0, priority = 1 / 0: {', '.join(jumps)}")

    def _value(self, row: Row, id_: str, name_of: Callable[[str], str]) -> float | str:
        """Format 1 has a number or an id, and format 2 a formula."""
        given = number_or_id(row[id_])
        if not isinstance(given, str):
            return given
        if self.tables.version == 1:
            return name_of(self.parameter_id(given, row, id_))
        place = f"{row.place}: the value of '{id_}'"
        formula = read_formula(given, place)
        text = as_text(formula, lambda name: name_of(TIME if name == "time" else name), place)
        return self.helper(f"{self.names[id_]}_value", text)

    def parameter_id(self, text: str, row: Row, column: str) -> str:
        """The id in a cell that holds a number, a parameter or a compartment."""
        if self.quantities.get(text, Quantity("")).kind not in ("parameter", "compartment"):
            cure = suggestion(text, self.tables.parameters) or " Add it to the parameter table."
            row.refuse(column, f"'{text}' is neither a number nor a parameter.{cure}")
        return text

    def _by_experiment(self, wish: str, value: Callable[[Experiment], float | str]) -> str:
        values = {each: value(each) for each in self._experiments}
        rows = enumerate(self.sheet.experiments)
        return self.sheet.select(wish, {row: values[each] for row, each in rows})

    def _check_tables(self, network: Network) -> None:
        for id_, row in self.tables.parameters.items():
            quantity = network.quantities.get(id_, Quantity("parameter"))
            if id_ in self.targets:
                row.refuse("parameterId", f"the condition table sets '{id_}' too. Remove one.")
            if quantity.varies or quantity.kind == "species":
                row.refuse(
                    "parameterId",
                    f"'{id_}' is a species, or the model computes it. To estimate an initial "
                    "value, set it to a new parameter in the condition table.",
                )
        for id_, row in self.targets.items():
            if id_ in network.quantities and network.quantities[id_].rule is not None:
                row.refuse(id_, "a rule of the model computes this. Remove the rule or the column.")
