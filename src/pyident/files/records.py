"""The records of the saved format, which docs/saved-results.md describes.

Files keep these names for good. A field that a class gains needs a default, which older files
then get. A field that is renamed keeps its saved name through `renamed`.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from enum import StrEnum
from importlib import import_module
from inspect import signature
from typing import Any

import numpy as np

from pyident._core import Role
from pyident.data.column import Column, Conventions
from pyident.data.table import Table
from pyident.files.outdated import (
    OutdatedProblem,
    saved_model,
    saved_problem,
    warn_if_read_differently,
)
from pyident.fitting.result import Fit, names_of
from pyident.fitting.solution import Solution
from pyident.fitting.verdict import Verdict
from pyident.model.model import Model
from pyident.problem import Problem, arguments_of
from pyident.specification.dosing_records import names_records
from pyident.specification.options import Dose
from pyident.status import STATUSES, Status

Fields = dict[str, Any]


class UnknownName(Exception):
    """The file has a name that this release does not know."""


def check_known(given: Any, known: Any, what: str) -> None:
    for name in given:
        if name not in known:
            raise UnknownName(f"{what} '{name}'")


@dataclass(frozen=True)
class Record:
    """How one class is taken apart into saved fields, and put together from them."""

    take_apart: Callable[[Any], Fields]
    put_together: Callable[[Fields], Any]


def _dataclass(name: str, renamed: Mapping[str, str] | None = None) -> Record:
    """A dataclass, whose module is imported only when a file has one."""

    def saved_names(kind: Any) -> dict[str, str]:
        return {(renamed or {}).get(f.name, f.name): f.name for f in fields(kind)}

    def take_apart(value: Any) -> Fields:
        return {saved: getattr(value, own) for saved, own in saved_names(value).items()}

    def put_together(given: Fields) -> Any:
        kind = getattr(import_module("pyident"), name)
        names = saved_names(kind)
        check_known(given, names, f"the {name} field")
        return kind(**{names[saved]: value for saved, value in given.items()})

    return Record(take_apart, put_together)


def _model(given: Fields) -> Model:
    check_known(given, ["text"], "the Model field")
    return saved_model(given["text"])


def black_box_fields(model: Model) -> Fields:
    """Code is not saved, so these only serve to recognise the model that `load` is given."""
    return {"call": str(model), "outputs": model.definitions, "arguments": model.unknowns}


def _problem(given: Fields) -> Problem:
    check_known(given, signature(Problem).parameters, "the Problem field")
    # A path in their place would be opened.
    tables = [each.data for each in given["inputs"].values() if each.data is not None]
    if not all(isinstance(table, Table) for table in (given["data"], *tables)):
        raise ValueError("a problem has no table")
    doses = given["doses"]
    is_table = names_records(doses) or isinstance(doses, Table)
    if not is_table and not all(isinstance(dose, Dose) for dose in doses):
        raise ValueError("a problem's doses are not a list")
    return saved_problem(given)


def _table_fields(table: Table) -> Fields:
    columns, rows, conventions = table.parts
    return {"source": table.source, "rows": rows, "columns": columns, **conventions._asdict()}


def _table(given: Fields) -> Table:
    source, rows, columns = given.pop("source"), given.pop("rows"), given.pop("columns")
    check_known(given, Conventions._fields, "the Table field")
    if any(column.cells.shape != rows.shape for column in columns.values()):
        raise ValueError("the columns of a table differ in length")
    return Table(source, columns, rows, Conventions(**given))


def _column(given: Fields) -> Column:
    check_known(given, Column._fields, "the Column field")
    return Column(**given)


# A Fit holds its Solution's fields as its own, and codes of the core as words.
_SOLUTION = {
    "estimates": "theta",
    "covariance": "covariance",
    "jacobian_factor": "factor",
    "cost": "cost",
    "cost_unit": "cost_per_variance",
    "wrss": "wrss",
    "sigma": "sigma",
    "offset": "offset",
    "observations": "observations",
    "dof": "dof",
    "evaluations": "evaluations",
    "failed_evaluations": "failures",
    "stiff": "stiff",
}
_ROLES = {
    "estimated": Role.free,
    "held": Role.held,
    "at_lower_bound": Role.at_lower,
    "at_upper_bound": Role.at_upper,
    "no_effect": Role.no_effect,
    "compensated": Role.compensated,
}
_FIT = _dataclass("Fit")


def _fit_fields(fit: Fit) -> Fields:
    own, words = _FIT.take_apart(fit), {role: word for word, role in _ROLES.items()}
    solution = own.pop("_solution")
    return own | {
        "parameters": names_of(fit),
        "parameter_status": [words[role] for role in solution.roles],
        "status": fit.status,
        **{saved: getattr(solution, name) for saved, name in _SOLUTION.items()},
    }


def _fit(given: Fields) -> Fit:
    names, roles = list(given.pop("parameters")), given.pop("parameter_status")
    check_known(roles, _ROLES, "the parameter status")
    solution = Solution(
        roles=np.array([_ROLES[word] for word in roles], dtype=np.uint8),
        status=STATUSES.index(given.pop("status")),
        **{name: given.pop(saved) for saved, name in _SOLUTION.items()},
    )
    fit: Fit = _FIT.put_together(given | {"_solution": solution})
    if is_outdated := isinstance(fit.problem, OutdatedProblem):
        vars(fit.problem)["_estimated"] = names
    p = len(names)
    shapes = [a.shape for a in (solution.theta, solution.roles, solution.covariance)]
    if names != names_of(fit) or shapes != [(p,), (p,), (p, p)]:
        raise ValueError("the estimates are not those of the problem's parameters")
    if not is_outdated:
        warn_if_read_differently(fit)
    return fit


def _word(kind: type[StrEnum]) -> Record:
    def put_together(given: Fields) -> StrEnum:
        check_known([given["value"]], list(kind), f"the {kind.__name__}")
        return kind(given["value"])

    return Record(lambda member: {"value": member.value}, put_together)


_PUBLIC = (
    "Parameter Noise Solver Input Dose Calibration Callables Comparison Curvature Derived "
    "Design MonteCarlo Profile Region Reliability Residuals Selection Surface "
    "Bias Hessian Round Subset Subsets Sweep"
)
RECORDS: dict[str, Record] = {
    "Model": Record(lambda model: {"text": model.text}, _model),
    "Problem": Record(arguments_of, _problem),
    "Table": Record(_table_fields, _table),
    "Column": Record(Column._asdict, _column),
    "Fit": Record(_fit_fields, _fit),
    "Status": _word(Status),
    "Verdict": _word(Verdict),
    **{name: _dataclass(name) for name in _PUBLIC.split()},
    "Batch": _dataclass("Batch", renamed={"_observations": "observations"}),
    "Identifiability": _dataclass(
        "Identifiability",
        renamed={"_information": "information_factor", "_bias_notes": "bias_notes"},
    ),
}


def record_name(value: object) -> str | None:
    """The record that stands for a value: that of its class, or of the nearest base class."""
    for kind in type(value).__mro__:
        if kind.__name__ in RECORDS and kind.__module__.startswith("pyident."):
            return kind.__name__
    return None
