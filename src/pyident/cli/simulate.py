"""The command that computes the model without fitting it."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from pyident.cli import options as o
from pyident.cli.messages import exit_unless
from pyident.cli.output import Output
from pyident.cli.source import Source, read_at
from pyident.errors import PyidentError, listing

if TYPE_CHECKING:
    from pandas import DataFrame

    from pyident import Problem


def simulate(
    *,
    source: Source,
    at: o.At = None,
    fitted: o.Fitted = False,
    settings: Annotated[
        list[str] | None,
        Option("--set", metavar="NAME=VALUE", help="Change a parameter or a constant."),
    ] = None,
    only: Annotated[
        list[str] | None, Option(metavar="NAME", help="Only this state or defined name.")
    ] = None,
    output: Output,
) -> None:
    """Compute the model at the starts, or at other values."""
    from pyident.display import figure

    output.check(source)
    changes = dict(map(_read_setting, settings or ()))
    fit = source.fit() if fitted else source.saved_fit
    values = {} if fit is None else {str(name): v for name, v in fit.estimates.items()}
    rows, computed = _simulate(source.problem, values | changes, only, read_at(at))
    table = rows.join(computed, lsuffix="'")
    output.show(
        table,
        drawn=_along_one_column(rows, computed) if output.plot else None,
        table=lambda: table,
        content=lambda: {str(name): column.tolist() for name, column in table.items()},
        text=lambda: table.to_string(index=False, float_format=figure),
    )
    exit_unless(fit is None or fit.converged)


def _read_setting(text: str) -> tuple[str, float]:
    name, _, value = text.rpartition("=")
    with suppress(ValueError):
        if name.strip() and math.isfinite(float(value)):
            return name.strip(), float(value)
    raise PyidentError(f"--set '{text}' must be a name and a number, as in k=0.5.")


def _simulate(
    problem: "Problem", values: Mapping[str, float], names: list[str] | None, at: Any
) -> tuple["DataFrame", "DataFrame"]:
    """The rows with their times and predictors, and the model's values there."""
    import pandas as pd

    from pyident.model.prediction_grid import PredictionGrid
    from pyident.problem import ingredients_of
    from pyident.specification.coercion import check_keys

    setup = ingredients_of(problem).setup
    check_keys(values, {**setup.parameters, **setup.estimated, **setup.constants}, "--set")
    check_keys(names or (), setup.equations.values, "--only")
    parameters = {
        name: replace(each, start=values[name]) if each.fixed and name in values else each
        for name, each in setup.parameters.items()
    }
    constants = {name: values.get(name, value) for name, value in setup.constants.items()}
    setup = replace(setup, parameters=parameters, constants=constants)

    nodes = {name: setup.equations.values[name] for name in names or setup.equations.values}
    where = PredictionGrid(setup, nodes, at)
    found = where.compute(setup.theta(values), sensitivities=False)[:, 0]
    return where.dated_rows, pd.DataFrame(found.T, where.rows.index, list(nodes))


def _along_one_column(rows: "DataFrame", computed: "DataFrame") -> "DataFrame":
    varying = [name for name, column in rows.items() if column.nunique() > 1]
    if len(varying) == 2 and rows[varying[1]].dtype.kind == "M":
        del varying[0]
    if len(varying) != 1:
        raise PyidentError(
            f"--plot draws along one column, but the rows differ in {listing(varying) or 'none'}. "
            "Vary one and fix any others, as in --at t=0:10:1 --at run=2."
        )
    return computed.set_index(rows[varying[0]])
