"""The job of each column: the time, a group, an output, or what some other name reads."""

import re
import warnings
from collections.abc import Collection, Iterable, Mapping
from typing import TYPE_CHECKING

from pyident.data import Table
from pyident.data.headers import is_qualifier
from pyident.data.options import SECONDS_IN
from pyident.errors import DataError, hint_at
from pyident.specification.calendar import is_date
from pyident.specification.options import Dose

if TYPE_CHECKING:
    from pyident.specification.setup import SimulationSetup

# With such a unit, a column "T" or "t" is a temperature or a transmittance.
_NO_TIME = re.compile(r"[°º℃℉%].*|deg.*|[CFK]|celsius|kelvin", re.IGNORECASE)


def assign_columns(setup: "SimulationSetup") -> dict[str, str]:
    """The column of each name that reads one.

    A name takes a column in another letter case only if that column has no other job.
    """
    table, equations = setup.table, setup.equations
    units, special = table.units, {setup.own_time, setup.experiment} - {None}
    free = [name for name in equations.free if name not in setup.given_names]
    outputs = [
        name
        for name in equations.values
        if (column := table.find(name)) is None
        or (column not in special and not is_qualifier(units.get(column, "")))
    ]
    names = [*outputs, *free, *setup.option_names]
    # The column "k" is not K's, but it may well be that of weights="K".
    unread = setup.model_names.difference(names)
    found = table.match(names, {*filter(None, special), *unread})
    for name in (*free, *setup.option_names):
        if name not in found and (column := _shared_column(setup, name, found)):
            found[name] = column
    return found


def _shared_column(setup: "SimulationSetup", name: str, found: Mapping[str, str]) -> str | None:
    """A column in another letter case that has the same job under another name."""
    if (column := setup.table.find(name)) is None:
        return None
    owners = [other for other in found if found[other] == column]
    if column == setup.own_time:
        return column if name.casefold() == "time" else None
    conditions = {*setup.equations.free, *dose_columns(setup.doses)}
    if owners or column == setup.experiment:
        # An amount may be spelt one way in a dose, and another in the model.
        is_dose = not {name, *owners} <= setup.equations.free.keys()
        if not is_dose or not {name, *owners} <= conditions:
            return None
        _warn_of_sharing(setup.table, column, name)
        return column
    return column if name in setup.option_names else None


def find_time(setup: "SimulationSetup", table: Table, taken: Collection[str]) -> str | None:
    """A table's time column, if it has one. `taken` are its columns that have other jobs."""
    named = setup.time if table is setup.table else setup.own_time
    if named != setup.time and named in taken:
        named = None
    if named and named in table.columns:
        return named
    others = {*taken, setup.experiment or ""}
    units = table.units
    usual = [n for n in ("t", "time") if n in table.columns]
    usual.sort(key=others.__contains__)
    others |= setup.model_names
    names = filter(None, (named, *usual, "time", "t"))
    candidates = filter(None, (table.find(name, others) for name in names))
    if found := next((c for c in candidates if not _NO_TIME.fullmatch(units.get(c, ""))), None):
        return found
    dated = [
        column for column in table.columns if column not in others and table.holds_dates(column)
    ]
    return dated[0] if len(dated) == 1 else None


def group_column(setup: "SimulationSetup", option: str, name: str) -> str:
    """The column that an option names to sort the rows, which may also be a condition."""
    table = setup.table
    if (column := table.find(name)) is None:
        hint = hint_at(name, table.columns, "It has")
        raise DataError(f"{option}='{name}' is not a column of {table.source}.{hint}")
    jobs = {
        other: f"the observations of {other}" if other in setup.equations.values else f"'{other}'"
        for other, read in setup.columns.items()
        if read == column and (other != name or (option == "by" and name in setup.equations.values))
    }
    if column == setup.own_time and (name != column or find_time(setup, table, [name]) != column):
        jobs["t"] = "the time"
    conditions = {*setup.equations.free, *dose_columns(setup.doses)}
    for other, job in jobs.items():
        if other not in conditions:
            raise DataError(
                f"{option}='{name}' would be the column '{column}' of {table.source}, which is "
                f"read as {job}. Give each its own column, with names that differ in more "
                "than letter case."
            )
        _warn_of_sharing(table, column, other if name == column else name)
    return column


def _warn_of_sharing(table: Table, column: str, name: str) -> None:
    warnings.warn(
        f"'{name}' is read from the column '{column}' of {table.source}, which has another job "
        "too. If they are one quantity, spell them alike; if not, give each its own column.",
        stacklevel=2,
    )


def dose_columns(doses: Iterable[Dose]) -> list[str]:
    """The texts that doses have in place of numbers. Those that are no column are expressions."""
    parts = ((d.time, d.amount, d.duration, d.interval, d.count) for d in doses)
    return [part for own in parts for part in own if isinstance(part, str) and not is_date(part)]


def check_time_unit(setup: "SimulationSetup", table: Table, column: str) -> None:
    """Numbers are never converted, so another table must count time as the data does."""
    ours, theirs = setup.own_time and setup.table.time_unit(setup.own_time), table.time_unit(column)
    if ours and theirs and not table.holds_dates(column) and SECONDS_IN[ours] != SECONDS_IN[theirs]:
        raise DataError(
            f"The column '{column}' of {table.source} is in {theirs}, but the time of the "
            f"observations is in {ours}. Convert it to {ours}."
        )
