"""A PEtab problem as a `Problem`."""

import os
import re
from pathlib import Path

from pyident.errors import suggestion
from pyident.exchange.conditions import ConditionWriter, targets_of
from pyident.exchange.expressions import literal
from pyident.exchange.names import Names
from pyident.exchange.network import Network, read_network
from pyident.exchange.observables import Observables
from pyident.exchange.parameters import read_parameters
from pyident.exchange.sheet import Sheet
from pyident.exchange.tables import Tables, read_tables
from pyident.problems.problem import Problem

_WORD = re.compile(r"(?<![\w.])[^\W\d]\w*")


def read_petab(path: str | os.PathLike[str]) -> Problem:
    """Read a PEtab problem of format 1 from its YAML file. The nominal values are the start."""
    tables = read_tables(Path(path))
    network = read_network(tables.model)
    _check_targets(tables, network)
    names = Names(
        [*tables.parameters, *tables.observables, *network.quantities, *targets_of(tables)]
    )
    parameters = {names[id_]: each for id_, each in read_parameters(tables.parameters).items()}
    sheet = Sheet(tables, names)
    writer = ConditionWriter(network, names, tables, sheet)
    writer.write_dynamics()
    noise = Observables(writer).write()
    # No table can change these, and as numbers in the text they are folded into the machine code.
    for name, value in writer.values.items():
        writer.write(f"{name} = {literal(value)}")

    used = set(_WORD.findall(" ".join([writer.text, *(str(each.sd) for each in noise.values())])))
    if unused := [name for name in parameters if name not in used]:
        # They stay, so that the estimates match the table and a fit says that they have no effect.
        writer.write(f"{names.new('unused_parameters')} = {' + '.join(unused)}")
    return Problem(
        writer.text,
        sheet.columns,
        parameters,
        noise=noise,
        time="time",
        experiment=sheet.experiment_column,
    )


def _check_targets(tables: Tables, network: Network) -> None:
    """A misspelt column of the condition table would otherwise have no effect."""
    formulas = [
        row[column]
        for row in tables.observables.values()
        for column in ("observableFormula", "noiseFormula")
    ]
    overrides = [
        row[column]
        for row in tables.measurements
        for column in ("observableParameters", "noiseParameters")
    ]
    known = {*network.quantities, *_WORD.findall(" ".join([*formulas, *overrides]))}
    for id_, row in targets_of(tables).items():
        if id_ not in known:
            cure = suggestion(id_, known) or " Remove the column."
            row.refuse(id_, f"neither the model nor an observable has this id.{cure}")
