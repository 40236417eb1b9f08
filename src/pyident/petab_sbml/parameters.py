"""The rows of PEtab's parameter table as `Parameter`s."""

import math
import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from pyident.errors import DataError, PyidentError, listing
from pyident.petab_sbml.tables import Row
from pyident.specification.options import Parameter

# The natural logarithm of each scale's base.
LOG_OF_BASE = {"log": 1.0, "log10": math.log(10)}
SCALES = ("lin", *LOG_OF_BASE)

_UNIFORM = ("parameterScaleUniform", "uniform")
_PRIORS = (*_UNIFORM, "normal", "parameterScaleNormal", "logNormal")
# Published tables round their bounds and nominal values separately.
_ROUNDING = 1e-9


def read_parameters(rows: Mapping[str, Row]) -> dict[str, Parameter]:
    parameters = {id_: _parameter(row) for id_, row in rows.items()}
    estimated = {id_: p for id_, p in parameters.items() if not p.fixed}
    moved = [
        f"{id_} ({nominal:g} to {p.start:g})"
        for id_, p in estimated.items()
        if not math.isclose(
            nominal := rows[id_].number("nominalValue", p.start), p.start, rel_tol=_ROUNDING
        )
    ]
    if moved:
        message = f"Nominal values outside their bounds start on the bound: {listing(moved)}."
        warnings.warn(message, stacklevel=3)
    zeros = [
        i for i, p in estimated.items() if rows[i]["parameterScale"] in LOG_OF_BASE and not p.start
    ]
    if zeros:
        message = f"A log scale cannot start at 0, so these get a linear one: {listing(zeros)}."
        warnings.warn(message, stacklevel=3)
    if drawn := [id_ for id_, p in estimated.items() if _has_own_starts(rows[id_], p)]:
        warnings.warn(
            f"The initialization priors of {listing(drawn)} are not supported. They do not "
            "change the objective; a multistart spreads its starts between the bounds.",
            stacklevel=3,
        )
    return parameters


def _parameter(row: Row) -> Parameter:
    estimate = row["estimate"].lower().removesuffix(".0")
    if estimate not in ("0", "1", "false", "true"):
        row.refuse("estimate", f"'{row['estimate']}' is neither 0 nor 1. Write one of them.")
    is_log = row.choice("parameterScale", SCALES) != "lin"
    options: dict[str, Any] = {
        "scale": "log" if is_log else "linear",
        "lower": row.number("lowerBound", 0.0 if is_log else -math.inf),
        "upper": row.number("upperBound", math.inf),
    }
    try:
        if estimate in ("1", "true"):
            return _estimated(row, options | _prior(row, options["lower"], options["upper"]))
        fixed = Parameter(row.number("nominalValue"), fixed=True)
        # Scale and bounds do not bind a fixed value, such as a rate that is switched off with 0.
        with suppress(PyidentError):
            return replace(fixed, **options)
        return fixed
    except DataError:
        raise
    except PyidentError as error:
        raise DataError(f"{row.place}, parameter '{row['parameterId']}': {error}") from None


def _estimated(row: Row, options: dict[str, Any]) -> Parameter:
    lower, upper = options["lower"], options["upper"]
    middle = math.sqrt(abs(lower * upper)) if options["scale"] == "log" else (lower + upper) / 2
    if not row["nominalValue"] and not lower < middle < upper:
        row.refuse("nominalValue", "it is empty, and the bounds give no start. Fill it in.")
    start = min(max(row.number("nominalValue", middle), lower), upper)
    if start == 0:
        options["scale"] = "linear"
    return Parameter(start, fixed=lower == upper, **options)


def _prior(row: Row, lower: float, upper: float) -> dict[str, Any]:
    """The objective prior, as options of `Parameter`."""
    kind = row.choice("objectivePriorType", _PRIORS)
    if kind in _UNIFORM and not row["objectivePriorParameters"]:
        return {}
    a, b = _pair(row, "objectivePriorParameters")
    if kind in _UNIFORM:
        a, b = _range(row, kind, a, b)
        return {"lower": max(a, lower), "upper": min(b, upper)}
    if kind == "logNormal":
        # The density's factor 1/θ completes the square, and so moves the mean by -sd².
        return {"prior": (a - b * b, b), "prior_scale": "log"}
    if kind == "parameterScaleNormal" and (factor := LOG_OF_BASE.get(row["parameterScale"])):
        return {"prior": (a * factor, b * factor), "prior_scale": "log"}
    return {"prior": (a, b)}


def _pair(row: Row, column: str) -> tuple[float, float]:
    entries = row.entries(column)
    if len(entries) != 2 or any(isinstance(each, str) for each in entries):
        row.refuse(column, f"'{row[column]}' is not two numbers. Write them as in '0;1'.")
    return float(entries[0]), float(entries[1])


def _range(row: Row, kind: str, a: float, b: float) -> tuple[float, float]:
    """The ends of a uniform prior, in the parameter's own units."""
    if kind == "uniform" or row["parameterScale"] not in LOG_OF_BASE:
        return a, b
    with np.errstate(over="ignore"):
        low, high = np.power(10.0 if row["parameterScale"] == "log10" else math.e, [a, b])
    return float(low), float(high)


def _has_own_starts(row: Row, parameter: Parameter) -> bool:
    """Whether the initialization prior differs from the default, uniform between the bounds."""
    kind, column = row["initializationPriorType"] or _UNIFORM[0], "initializationPriorParameters"
    if kind not in _UNIFORM or (kind == "uniform" and parameter.scale == "log"):
        return True
    return bool(row[column]) and not np.allclose(
        _range(row, kind, *_pair(row, column)), parameter.bounds, rtol=_ROUNDING, atol=0
    )
