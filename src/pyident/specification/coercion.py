"""Accepts options in the short forms that people write, in Python or in a problem file."""

import os
import warnings
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import MISSING, fields, replace
from difflib import get_close_matches
from typing import Any, TypeVar

import pandas as pd

from pyident.checks import is_array, number
from pyident.data import DataFile, Table, read_table
from pyident.data.column import Array
from pyident.errors import DataError, PyidentError, hint_at, listing
from pyident.specification.calendar import date_text, is_date
from pyident.specification.options import Dose, Input, Noise, Parameter

Options = TypeVar("Options")


def as_options(kind: type[Options], value: object, what: str) -> Options:
    """An options class, from itself or from a mapping of its fields."""
    if isinstance(value, kind):
        return value
    known = fields(kind)  # type: ignore[arg-type]
    names = [field.name for field in known]
    if not isinstance(value, Mapping):
        raise PyidentError(
            f"{what} must be a {kind.__name__}, not {value!r:.80}. Give its options by name: "
            f"{listing(names)}."
        )
    check_keys(value, names, what)
    for field in known:
        if field.default is field.default_factory is MISSING and field.name not in value:
            raise PyidentError(f"{what} needs '{field.name}'.")
    try:
        return kind(**value)
    except PyidentError as error:
        raise type(error)(f"{what}: {error}") from None


def check_keys(given: Iterable[object], known: Iterable[str], what: str) -> None:
    known = list(known)
    for key in given:
        if key not in known:
            hint = hint_at(str(key), known, "The choices are")
            raise PyidentError(f"{what} has an unknown name, '{key}'.{hint}")


def as_mapping(value: object, what: str) -> dict[str, Any]:
    if value is None:
        return {}
    if not isinstance(value, Mapping | pd.Series):
        raise PyidentError(f"{what} must map names to values, as in {{'k': 0.5}}, not {value!r}.")
    return {str(name): item for name, item in value.items()}


def as_values(value: object) -> dict[str, float]:
    return {name: number(v, f"'{name}'") for name, v in as_mapping(value, "values").items()}


def as_start(value: object) -> float | str:
    """t0: a number, or a date as text."""
    return date_text(value, "t0") if is_date(value) else number(value, "t0")


def as_parameters(value: object) -> dict[str, Parameter]:
    if isinstance(value, list | tuple) and all(isinstance(name, str) for name in value):
        value = dict.fromkeys(value)
    return {
        name: as_options(
            Parameter,
            item if isinstance(item, Parameter | Mapping) else {"start": item},
            f"Parameter '{name}'",
        )
        for name, item in as_mapping(value, "parameters").items()
    }


def as_noise(value: object, what: str) -> Noise | dict[str, Noise]:
    """One Noise, or one for each name."""
    if isinstance(value, Mapping) and all(isinstance(v, Noise | Mapping) for v in value.values()):
        return {name: as_options(Noise, v, f"{what} of '{name}'") for name, v in value.items()}
    return as_options(Noise, value, what)


def as_input(name: str, value: object) -> Input:
    """An Input whose data is a Table, or None."""
    # Columns are arrays. An option among them would pass for a constant column.
    is_options = isinstance(value, Mapping) and (
        not any(is_array(item) for key, item in value.items() if key != "data")
        or any(isinstance(value.get(key), str) for key in ("column", "interpolation"))
    )
    given = as_options(Input, value, f"Input '{name}'") if is_options else value
    result = given if isinstance(given, Input) else Input(given)
    data, column = result.data, result.column or name
    if isinstance(data, pd.Series):
        data = (data.index, data)
    if isinstance(data, tuple | list) and len(data) == 2:
        data = {"t": data[0], column: data[1]}
    return replace(result, data=None if data is None else read_table(data, wanted=[column]))


def dose_table(value: Any) -> Table | None:
    """The doses as a table, if they are given as one."""
    is_columns = isinstance(value, Mapping) and is_array(value.get("amount"))
    if is_columns or isinstance(value, str | os.PathLike | DataFile | pd.DataFrame | Table):
        return read_table(value, wanted=["time", "state", "amount"])
    return None


def dose_time_column(table: Table, time: str | None, experiment: str | None) -> str | None:
    names = list(filter(None, (time, "time", "t")))
    exact = [name for name in names if name in table.columns]
    close = (table.find(name, [experiment or ""]) for name in names)
    return next(filter(None, [*exact, *close, *filter(table.holds_dates, table.columns)]), None)


def as_doses(value: object) -> tuple[Dose, ...]:
    """Doses, from a sequence of them or from a table with a row for each."""
    if (table := dose_table(value)) is not None:
        return doses_from_table(table, None, None)[0]
    items = [value] if isinstance(value, Dose | Mapping) else value or ()
    if not isinstance(items, Iterable):
        raise PyidentError(f"doses must be a list of Dose or a table, not {value!r}.")
    return tuple(as_options(Dose, item, f"Dose {k}") for k, item in enumerate(items, start=1))


def doses_from_table(
    table: Table, time: str | None, experiment: str | None, data: Table | None = None
) -> tuple[tuple[Dose, ...], dict[str, Array]]:
    """The doses; and their labels in each further column that `data` has too, by its name there."""
    found = {
        "state": table.find("state"),
        "amount": table.find("amount"),
        "time": dose_time_column(table, time, experiment),
    }
    if not all(found.values()):
        raise DataError(
            f"The doses in {table.source} need the columns time, state and amount, "
            f"but there are only {listing(table.columns)}."
        )
    optional = ("duration", "interval", "count")
    found |= {key: table.find(key) for key in optional}
    taken = list(filter(None, found.values()))
    found["experiment"] = table.find(experiment or "experiment", taken) or table.find("experiment")
    others = [column for column in table.columns if column not in found.values()]
    for key, name in (
        ("duration", "duration"),
        ("interval", "interval"),
        ("experiment", experiment),
    ):
        # Passing over a misspelt column would change every dose.
        if name and not found[key] and (close := get_close_matches(name, others, 1, 0.75)):
            raise DataError(
                f"The doses in {table.source} have a column '{close[0]}'. Did you mean '{name}'? "
                "Rename it, or remove it."
            )
    groups = {}
    for column in others:
        with suppress(DataError):
            if data and (shared := data.find(column)):
                data.labels(shared)
                groups[shared] = table.labels(column).astype(str)
    cells = table.to_frame()
    if unread := [
        column
        for column in others
        if not (data and data.find(column) in groups)
        and (cells[column].nunique() > 1 or table.is_numeric(column))
    ]:
        whose = (
            "" if found["experiment"] or not experiment else " Every experiment gets every dose."
        )
        warnings.warn(
            f"The doses in {table.source} have columns that are not read: {listing(unread)}."
            f"{whose} It reads {listing([*list(found)[:-1], experiment or 'experiment'], 9)}.",
            stacklevel=2,
        )
    columns = {
        key: (table.labels if key in ("state", "experiment") else table.numbers)(column).tolist()
        for key, column in found.items()
        if column and not (key == "time" and table.holds_dates(column))
    }
    if (dates := table.dates(str(found["time"]))) is not None:
        columns["time"] = list(dates)
    rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    for row in rows:
        for key in optional:
            if pd.isna(row.get(key, 0.0)):
                del row[key]
    return tuple(as_options(Dose, row, table.place(k)) for k, row in enumerate(rows)), groups
