"""A PEtab problem as a `Problem`."""

import os
import re
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING

from pyident.errors import PyidentError, suggestion
from pyident.language.writing import write_number
from pyident.petab_sbml.conditions import ConditionWriter, targets_of
from pyident.petab_sbml.names import Names
from pyident.petab_sbml.network import Network, read_network
from pyident.petab_sbml.observables import Observables
from pyident.petab_sbml.parameters import read_parameters
from pyident.petab_sbml.sheet import Sheet
from pyident.petab_sbml.sources import library
from pyident.petab_sbml.tables import Tables, read_tables
from pyident.problem import Problem

if TYPE_CHECKING:
    import petab.v1

_WORD = re.compile(r"(?<![\w.])[^\W\d]\w*")


def read_petab(path: "str | os.PathLike[str] | petab.v1.Problem") -> Problem:
    """Read a PEtab problem of format 1. The nominal values are the start.

    `path` is its YAML file, or a problem that the `petab` package has loaded or built.
    """
    if not isinstance(path, str | os.PathLike):
        if not isinstance(path, library("petab.v1").Problem):
            raise PyidentError(
                f"read_petab takes a path or a petab.v1.Problem, not a {type(path).__name__}."
            )
        with tempfile.TemporaryDirectory() as folder:
            return read_petab(path.to_files_generic(folder))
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
        writer.write(f"{name} = {write_number(value)}")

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
