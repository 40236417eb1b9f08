"""The rows of PEtab's parameter table as `Parameter`s."""

import math
import warnings
from contextlib import suppress
from dataclasses import replace
from typing import Any

from pyident.errors import DataError, PyidentError, listing
from pyident.petab_sbml.priors import LOG_OF_BASE, read_priors
from pyident.petab_sbml.tables import Row, Tables
from pyident.specification.options import Parameter, value_of

SCALES = ("lin", *LOG_OF_BASE)

# Published tables round their bounds and nominal values separately.
_ROUNDING = 1e-9
# Format 2 leaves the scale to the tool. It is logarithmic where the bounds differ by this factor.
_WIDE = 1e3


def read_parameters(tables: Tables) -> dict[str, Parameter]:
    rows = tables.parameters
    parameters = {id_: _parameter(row, tables.version) for id_, row in rows.items()}
    estimated = {id_: p for id_, p in parameters.items() if not p.fixed}
    moved = [
        f"{id_} ({nominal:g} to {p.start:g})"
        for id_, p in estimated.items()
        if not math.isclose(
            nominal := rows[id_].number("nominalValue", value_of(p)), value_of(p), rel_tol=_ROUNDING
        )
    ]
    if moved:
        message = f"Nominal values outside their bounds start on the bound: {listing(moved)}."
        warnings.warn(message, stacklevel=4)
    zeros = [
        i for i, p in estimated.items() if rows[i]["parameterScale"] in LOG_OF_BASE and not p.start
    ]
    if zeros:
        message = f"A log scale cannot start at 0, so these get a linear one: {listing(zeros)}."
        warnings.warn(message, stacklevel=4)
    return parameters


def _parameter(row: Row, version: int) -> Parameter:
    estimate = row["estimate"].lower().removesuffix(".0")
    if estimate not in ("0", "1", "false", "true"):
        row.refuse("estimate", f"'{row['estimate']}' is neither 0 nor 1. Write one of them.")
    if version == 1:
        is_log = row.choice("parameterScale", SCALES) != "lin"
    else:
        is_log = 0 < _WIDE * row.number("lowerBound", 0) <= row.number("upperBound", math.inf)
    options: dict[str, Any] = {
        "scale": "log" if is_log else "linear",
        "lower": row.number("lowerBound", 0.0 if is_log else -math.inf),
        "upper": row.number("upperBound", math.inf),
    }
    try:
        if estimate in ("1", "true"):
            if version == 2:
                options |= _bounds_with_nominal(row, options["lower"], options["upper"])
            return _estimated(
                row, options | read_priors(row, version, options["lower"], options["upper"])
            )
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


def _bounds_with_nominal(row: Row, lower: float, upper: float) -> dict[str, Any]:
    """In format 2 the nominal values are where a problem is evaluated, so they are not moved."""
    nominal = row.number("nominalValue", lower)
    if lower <= nominal <= upper or lower > upper:
        return {}
    warnings.warn(
        f"{row.place}: the nominal value of '{row['parameterId']}', {nominal:g}, is outside its "
        f"bounds, {lower:g} to {upper:g}, which are widened to hold it. Correct one of them.",
        stacklevel=6,
    )
    bounds = {"lower": min(lower, nominal), "upper": max(upper, nominal)}
    return bounds | ({} if nominal > 0 else {"scale": "linear"})
