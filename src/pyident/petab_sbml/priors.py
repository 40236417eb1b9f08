"""PEtab's priors, as options of `Parameter`."""

import math
from typing import Any, NamedTuple

import numpy as np

from pyident.petab_sbml.tables import Row

# The natural logarithm of each scale's base.
LOG_OF_BASE = {"log": 1.0, "log10": math.log(10)}

_SHAPES = ("uniform", "normal", "laplace")
_KINDS_1 = (
    *(f"parameterScale{shape.title()}" for shape in _SHAPES),
    *(*_SHAPES, "logNormal", "logLaplace"),
)
_OF_ONE_NUMBER = ("chisquare", "exponential", "rayleigh")
_KINDS_2 = (*_SHAPES, *(f"log-{shape}" for shape in _SHAPES), "cauchy", "gamma", *_OF_ONE_NUMBER)
# A normal prior on log θ with this sd changes the cost by under 1e-4 across eight decades.
_FLAT = 1e3


class _Prior(NamedTuple):
    shape: str
    a: float
    b: float
    log: bool = False  # it is the distribution of log θ, but the ends of a uniform one are θ's
    jacobian: bool = False  # its density is still that of θ


def read_priors(row: Row, version: int, lower: float, upper: float) -> dict[str, Any]:
    """Format 2 has one prior, for the objective and the starts alike."""
    if version == 1:
        objective, starts = _read_1(row, "objective"), _read_1(row, "initialization")
    else:
        objective = starts = _read_2(row)
    options = _for_objective(objective, lower, upper) if objective else {}
    if starts and starts.shape in _SHAPES:
        a, b = (lower, upper) if math.isnan(starts.a) else (starts.a, starts.b)
        sd = b * math.sqrt(2) if starts.shape == "laplace" else b
        is_usual = starts.shape == "uniform" and np.allclose([a, b], [lower, upper], 1e-9, 0)
        if not is_usual or starts.log != (row["parameterScale"] in LOG_OF_BASE):
            options["starts"] = ("log_" * starts.log + starts.shape, a, sd)
    return options


def _numbers(row: Row, column: str, count: int) -> list[float]:
    entries = row.entries(column)
    if len(entries) != count or any(isinstance(each, str) for each in entries):
        cure = "one number" if count == 1 else "two numbers. Write them as in '0;1'"
        row.refuse(column, f"'{row[column]}' is not {cure}.")
    return list(map(float, entries))


def _read_1(row: Row, purpose: str) -> _Prior | None:
    kind, column = row.choice(f"{purpose}PriorType", _KINDS_1), f"{purpose}PriorParameters"
    shape = kind.removeprefix("parameterScale").removeprefix("log").lower()
    if shape == "uniform" and not row[column]:
        return _Prior(shape, math.nan, math.nan) if kind == shape else None
    a, b = _numbers(row, column, 2)
    factor = LOG_OF_BASE.get(row["parameterScale"]) if kind.startswith("parameterScale") else None
    if factor is None:
        return _Prior(shape, a, b, *[kind.startswith("log")] * 2)
    if shape != "uniform":
        return _Prior(shape, a * factor, b * factor, log=True)
    with np.errstate(over="ignore"):
        low, high = np.power(10.0 if row["parameterScale"] == "log10" else math.e, [a, b])
    return _Prior(shape, float(low), float(high), log=True)


def _read_2(row: Row) -> _Prior | None:
    if not row["priorDistribution"]:
        return None
    kind = row.choice("priorDistribution", _KINDS_2)
    numbers = _numbers(row, "priorParameters", 1 if kind in _OF_ONE_NUMBER else 2)
    return _Prior(kind.removeprefix("log-"), numbers[0], numbers[-1], *["log-" in kind] * 2)


def _for_objective(prior: _Prior, lower: float, upper: float) -> dict[str, Any]:
    shape, a, b = prior[:3]
    scale = {"prior_scale": "log"} if prior.log else {}
    power = {"prior_power": -1.0, "lower": max(lower, 0)} if prior.jacobian else {}
    match shape:
        case "uniform":
            bounds = {} if math.isnan(a) else {"lower": max(a, lower), "upper": min(b, upper)}
            if not power or not 0 < a < b < math.inf:
                return bounds
            return power | bounds | {"prior": (math.log(a * b) / 2, _FLAT)} | scale
        case "normal":
            # The density's factor 1/θ completes the square, and so moves the mean by -sd².
            return {"prior": (a - b * b * prior.jacobian, b)} | scale
        case "laplace":
            return {"prior": (a, b * math.sqrt(2)), "prior_distribution": shape} | scale | power
        case "cauchy":
            return {"prior": (a, b), "prior_distribution": shape}
        case "rayleigh":
            return {"prior": (0.0, a), "prior_power": 1.0, "lower": max(lower, 0)}
    # A gamma density is a power of θ times the upper half of a Laplace density.
    k, width = {"chisquare": (a / 2, 2), "exponential": (1, a)}.get(shape, (a, b))
    options = _for_objective(_Prior("laplace", 0, width), lower, upper)
    return options | {"prior_power": k - 1, "lower": max(lower, 0)}
