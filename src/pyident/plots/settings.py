"""What a reader needs to repeat a fit, as tables."""

import platform
from dataclasses import asdict, fields
from importlib.metadata import version
from typing import Any

import pandas as pd

from pyident import __version__
from pyident.data import Table
from pyident.fitting.batch import Batch
from pyident.fitting.result import Fit
from pyident.problem import arguments_of, ingredients_of

_LIBRARIES = ("numpy", "scipy", "pandas", "llvmlite", "matplotlib")


def _text(value: object) -> str:
    """With every digit, since these numbers are to be typed in again."""
    return "" if value is None or value is False else "yes" if value is True else str(value)


def _filled(rows: dict[Any, dict[str, Any]]) -> pd.DataFrame:
    """Without the columns that are empty."""
    cells = {name: {key: _text(v) for key, v in row.items()} for name, row in rows.items()}
    table = pd.DataFrame.from_dict(cells, orient="index").fillna("")
    return table.loc[:, (table != "").any()]


def _changed(options: Any) -> dict[str, Any]:
    """The fields that differ from their defaults; the others are None."""
    values = {field: getattr(options, field.name) for field in fields(options)}
    return {field.name: None if v == field.default else v for field, v in values.items()}


def settings_of(fit: Fit | Batch) -> dict[str, pd.DataFrame]:
    problem, given = fit.problem, arguments_of(fit.problem)
    setup = ingredients_of(problem).setup
    general = {
        "data": f"{setup.table.source}, {len(setup.table):,} rows",
        "method": " then ".join(fit.method) or "none: the values were given",
        **({"starts": fit.starts, "seed": fit.seed} if isinstance(fit, Fit) else {}),
        "by": None if isinstance(fit, Fit) else fit.status.index.name,
        "doses": given["doses"] if isinstance(given["doses"], str) else None,
        "max_evaluations": fit.max_evaluations or "each method's own",
        **{key: given[key] for key in ("time", "t0", "experiment", "loss")},
        "loss_cutoff": None if given["loss"] == "squares" else given["loss_cutoff"],
        "input_covariance": given["input_covariance"] if given["input_noise"] else None,
    }
    if problem.model.states:
        general |= {f"solver {key}": value for key, value in asdict(problem.solver).items()}
    noise = {name: _changed(each) for name, each in problem.noise.items()}
    for name, each in problem.noise.items():
        noise[name] |= {"known": each.known or "no"}
    inputs = {
        name: {
            "data": (each.data or setup.table).source,
            "column": each.column or name,
            "interpolation": each.interpolation,
        }
        for name, each in setup.inputs.items()
    }
    doses = () if isinstance(given["doses"], str) else setup.doses
    versions = {"pyident": __version__, "Python": platform.python_version()}
    versions |= {name: version(name) for name in _LIBRARIES}
    versions["system"] = f"{platform.system()} {platform.machine()}"
    tables: dict[str, dict[Any, dict[str, Any]]] = {
        "Parameters": {name: _changed(each) for name, each in given["parameters"].items()},
        "Constants": {name: {"value": value} for name, value in problem.constants.items()},
        "Noise": noise,
        "Input noise": {name: _changed(each) for name, each in given["input_noise"].items()},
        "Inputs": inputs,
        "Doses": {k: _changed(dose) for k, dose in enumerate(doses, start=1)},
        "Derived": {name: {"expression": text} for name, text in problem.derived.items()},
        "Settings": {key: {"value": value} for key, value in general.items() if value is not None},
        "Versions": {name: {"version": text} for name, text in versions.items()},
    }
    return {title: _filled(rows) for title, rows in tables.items() if rows}


def tables_of(fit: Fit | Batch) -> dict[str, Table]:
    setup = ingredients_of(fit.problem).setup
    inputs = {f"The input {n}": each.data for n, each in setup.inputs.items() if each.data}
    return {"The data": arguments_of(fit.problem)["data"], **inputs}
