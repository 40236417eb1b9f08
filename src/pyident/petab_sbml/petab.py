"""A PEtab problem as a `Problem`, and a fit as PEtab's tables."""

import os
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from pyident.atomic import atomic_write
from pyident.errors import PyidentError, suggestion
from pyident.fitting.result import Fit
from pyident.lowering.objective import Objective
from pyident.model.simulation import simulate
from pyident.petab_sbml.conditions import ConditionWriter, targets_of
from pyident.petab_sbml.names import Names
from pyident.petab_sbml.network import Network, read_network
from pyident.petab_sbml.observables import Observables
from pyident.petab_sbml.parameters import read_parameters
from pyident.petab_sbml.sheet import Sheet
from pyident.petab_sbml.tables import WORD, Tables, read_tables
from pyident.problem import Problem, ingredients_of
from pyident.specification.observables import Observable

if TYPE_CHECKING:
    import petab.v1
    import petab.v2

_Source: TypeAlias = "str | os.PathLike[str] | petab.v1.Problem | petab.v2.Problem"


class _Translation(NamedTuple):
    problem: Problem
    tables: Tables
    places: list[tuple[str, int]]  # each measurement's output, and its row of the problem's data


def read_petab(path: _Source) -> Problem:
    """Read a PEtab problem of format 1 or 2. The nominal values are the start.

    `path` is its YAML file, or a problem that the `petab` package has loaded or built.
    """
    return _translate(path).problem


def write_petab(fit: Fit, source: _Source, folder: str | os.PathLike[str]) -> None:
    """Write a fit of the PEtab problem `source` as parameters.tsv and simulations.tsv.

    The first has the estimates as its nominal values, and the second the model at each measurement.
    """
    if not isinstance(fit, Fit):
        raise PyidentError(f"write_petab takes a Fit, not a {type(fit).__name__}.")
    problem, tables, places = _translate(source)
    if problem.model != fit.problem.model:
        raise PyidentError(
            "This fit has another model than that PEtab problem. Give the one that it came from."
        )
    values = dict(fit.problem.constants) | fit.values
    problem = problem.replace(
        parameters={name: values[name] for name in problem.parameters}, solver=fit.problem.solver
    )
    setup = ingredients_of(problem).setup
    # An observable's parameters have values only in the rows where it is measured.
    wanted = {name: np.full(len(setup.table), np.nan) for name in problem.outputs}
    for name, k in places:
        wanted[name][k] = 1
    outputs = [Observable(n, setup.equations.values[n], at, at) for n, at in wanted.items()]
    found = simulate(Objective(setup, outputs), setup.start)[:, 0]
    parameters = pd.DataFrame([row.written for row in tables.parameters.values()])
    simulations = pd.DataFrame([row.written for row in tables.measurements])
    simulations["measurement"] = [found[problem.outputs.index(name), k] for name, k in places]
    frames = {
        "parameters.tsv": parameters.assign(nominalValue=np.asarray(setup.start)),
        "simulations.tsv": simulations.rename(columns={"measurement": "simulation"}),
    }
    Path(folder).mkdir(parents=True, exist_ok=True)
    for name, frame in frames.items():
        with atomic_write(Path(folder, name)) as file:
            file.write(frame.to_csv(sep="\t", index=False).encode())


def _translate(source: _Source) -> _Translation:
    with tempfile.TemporaryDirectory() as scratch:
        is_path = isinstance(source, str | os.PathLike)
        tables = read_tables(Path(source) if is_path else source, Path(scratch))
        network = read_network(tables.model)
    _check_targets(tables, network)
    names = Names(
        [*tables.parameters, *tables.observables, *network.quantities, *targets_of(tables)]
    )
    parameters = {names[id_]: each for id_, each in read_parameters(tables).items()}
    sheet = Sheet(tables, names)
    writer = ConditionWriter(network, names, tables, sheet)
    writer.write_dynamics()
    observables = Observables(writer)
    noise = observables.write()
    # No table can change these, and as numbers in the text they are folded into the machine code.
    writer.write_as_numbers(list(writer.values))

    used = set(WORD.findall(" ".join([writer.text, *(str(each.sd) for each in noise.values())])))
    if unused := [name for name in parameters if name not in used]:
        # They stay, so that the estimates match the table and a fit says that they have no effect.
        writer.write(f"{names.new('unused_parameters')} = {' + '.join(unused)}")
    problem = Problem(
        writer.text,
        sheet.columns,
        parameters,
        noise=noise,
        time="time",
        t0=sheet.t0,
        experiment=sheet.experiment_column,
    )
    return _Translation(problem, tables, [(observables.names[id_], k) for id_, k in sheet.places])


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
    values = [text for row in tables.conditions.values() for text in row.cells.values()]
    texts = [*formulas, *overrides, *(values if tables.version == 2 else ())]
    known = {*network.quantities, *WORD.findall(" ".join(texts))}
    for id_, row in targets_of(tables).items():
        if id_ not in known:
            cure = suggestion(id_, known) or " Remove the column."
            row.refuse(id_, f"neither the model nor an observable has this id.{cure}")
