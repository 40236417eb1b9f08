"""The model of a PEtab problem: the SBML file's, with the values that the tables set."""

from collections.abc import Callable

from pyident.errors import suggestion
from pyident.petab_sbml.names import Names
from pyident.petab_sbml.network import Network, Quantity
from pyident.petab_sbml.sheet import Experiment, Sheet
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
        super().__init__(
            Network(network.source, network.quantities | added),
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
            before = phase == Phase.PREEQUILIBRATION and experiment.preequilibration
            row = self.tables.conditions[before or experiment.simulation]
            if not row[id_]:
                return default()
            given = number_or_id(row[id_])
            if isinstance(given, str):
                return self.at_start(self.parameter_id(given, row, id_), phase, row.place)
            return given

        return self._by_experiment(f"{self.names[id_]}_{phase.value}", value)

    def carried_over(self, id_: str, kept: str, fresh: Callable[[], str]) -> str:
        def value(experiment: Experiment) -> str:
            is_reset = id_ in self.targets and self.tables.conditions[experiment.simulation][id_]
            return kept if experiment.preequilibration and not is_reset else fresh()

        return self._by_experiment(f"{self.names[id_]}_start", value)

    def parameter_id(self, text: str, row: Row, column: str) -> str:
        """The id in a cell that holds a number or a parameter."""
        if text not in self.quantities or self.quantities[text].kind != "parameter":
            cure = suggestion(text, self.tables.parameters) or " Add it to the parameter table."
            row.refuse(column, f"'{text}' is neither a number nor a parameter.{cure}")
        return text

    def _by_experiment(self, wish: str, value: Callable[[Experiment], float | str]) -> str:
        experiments = self.sheet.experiments
        values = {each: value(each) for each in dict.fromkeys(experiments)}
        return self.sheet.select(wish, {row: values[each] for row, each in enumerate(experiments)})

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
