"""Turn a long table, with one measurement a row, into one with a column for each name."""

import warnings
from collections.abc import Collection, Mapping
from typing import NoReturn

import numpy as np
import pandas as pd

from pyident.data.column import TEXT, Array, Column
from pyident.data.grid import is_value
from pyident.data.headers import TIME_NAMES, name_columns, split_unit, tidy
from pyident.data.limits import check_shape
from pyident.data.matching import find_column
from pyident.data.numbers import is_missing
from pyident.data.times import is_time
from pyident.errors import DataError, listing

_NAMES = frozenset(
    ["name", "variable", "var", "output", "observable", "species", "analyte", "quantity", "key"]
)
_VALUES = frozenset(["value", "values", "val", "measurement", "result", "reading"])
_UNITS = frozenset(["unit", "units"])
# Cells that decide whether a column holds numbers. A round size, not tuned.
_SAMPLE = 1000


def recognise(
    source: str, columns: dict[str, Column], wanted: Collection[str], renames: Mapping[str, str]
) -> tuple[str, str] | None:
    """The columns of names and of values, if the table is plainly a long one."""
    if not any(column.is_text for column in columns.values()):
        return None
    known = {name.casefold() for name in wanted} | TIME_NAMES
    spare = [name for name in columns if name.casefold() not in known]
    taken = {*wanted, *TIME_NAMES}
    absent = {n.casefold() for n in (*wanted, *renames) if not find_column(n, columns, taken)}
    numeric = [name for name in spare if is_numeric(columns[name])]
    holders = [name for name in spare if name not in numeric and _names_in(columns[name]) & absent]
    if not holders or not numeric:
        return None
    names = [name for name in holders if name.casefold() in _NAMES] or holders
    values = [name for name in numeric if name.casefold() in _VALUES] or numeric
    if len(values) == 1 and values[0].casefold() not in _VALUES and _is_whole(columns[values[0]]):
        # Numbers of subjects must not pass for the values because most of those are "BLQ".
        values += [
            n for n in spare if n not in (*numeric, *holders) and _may_be_values(n, columns[n])
        ]
    # Groups called A and B in a wide table must not pass for the model's A and B.
    has_outputs = any(name.casefold() in known - TIME_NAMES for name in columns)
    if has_outputs and not (names[0].casefold() in _NAMES or values[0].casefold() in _VALUES):
        return None
    if len(names) == len(values) == 1:
        return names[0], values[0]
    if has_outputs:
        return None
    raise DataError(
        f"{source} looks like a long table, with names in {listing(map(repr, names))} and numbers "
        f"in {listing(map(repr, values))}. Keep one of each, or choose them with the data options "
        f'names = "{names[0]}", values = "{values[-1]}".'
    )


def pivot(
    source: str,
    columns: dict[str, Column],
    rows: Array,
    pair: tuple[str, str],
    wanted: Collection[str],
    renames: Mapping[str, str],
) -> tuple[dict[str, Column], Array]:
    """The wide table and its row labels.

    Rows are joined only if they agree in every other column, and the second measurement of a
    name goes in a second row, so that nothing is averaged or lost.
    """
    names, values = pair
    codes, distinct = pd.factorize(columns[names].cells.astype(object), use_na_sentinel=False)
    headers = [tidy(str(name)) for name in distinct]
    if "" in headers:
        row = rows[np.argmax(codes == headers.index(""))]
        _refuse(source, row, names, "the cell is empty. Say what was measured, or remove the row.")
    unit_column = next(
        (c for c in columns if c.casefold() in _UNITS and c not in (*pair, *wanted)), None
    )
    keys = {name: c for name, c in columns.items() if name not in (names, values, unit_column)}
    groups = _groups(list(keys.values()), len(codes))
    respelt = _respelt(source, headers, wanted, codes, groups)
    merged, spellings = pd.factorize(np.array(respelt, dtype=object))
    codes = merged[codes]
    named = name_columns(source, list(spellings), wanted, renames)
    targets = _wide_rows(groups, codes)
    firsts = np.unique(targets, return_index=True)[1]
    check_shape(source, len(firsts), len(keys) + len(named))

    wide = {name: column.take(firsts) for name, column in keys.items()}
    for code, (name, unit) in enumerate(named):
        own = np.flatnonzero(codes == code)
        if name in wide:
            _refuse(source, rows[own[0]], names, f"'{name}' is also a column. Rename one of them.")
        if unit_column is not None:
            unit = (
                _only_unit(source, unit_column, columns[unit_column].cells[own], rows[own]) or unit
            )
        column = columns[values].take(own)._replace(rows=rows[own])
        wide[name] = _spread(column, targets[own], len(firsts))._replace(unit=unit or column.unit)
    return wide, rows[firsts]


def is_numeric(column: Column) -> bool:
    """Whether a column is mostly numbers."""
    if not column.is_text:
        # An empty column of values belongs to a plan, which a pivot would lose.
        return column.cells.dtype.kind in "fiu" and not np.isnan(column.cells).all()
    cells = [cell for cell in column.cells[:_SAMPLE].tolist() if not is_missing(cell)]
    return 2 * sum(is_value(cell) and not is_time(cell) for cell in cells) > len(cells)


def _is_whole(column: Column) -> bool:
    cells = column.cells[:_SAMPLE]
    return bool(np.all(np.strings.isdigit(cells) if column.is_text else cells == np.round(cells)))


def _may_be_values(name: str, column: Column) -> bool:
    cells = column.cells[:_SAMPLE].tolist() if column.is_text else []
    return name.casefold() in _VALUES or any(is_value(c) and not is_time(c) for c in cells)


def _names_in(column: Column) -> set[str]:
    if not column.is_text:
        return set()
    headers = {tidy(cell).casefold() for cell in set(column.cells.tolist())}
    return headers | {split_unit(header)[0] for header in headers}


def _respelt(
    source: str, headers: list[str], wanted: Collection[str], codes: Array, groups: Array
) -> list[str]:
    """Join "x" with "X" where the model knows only one of them, unless they are two series."""
    respelt = []
    for code, header in enumerate(headers):
        name = find_column(header, set(wanted)) or header
        if name != header and name in headers:
            own, other = groups[codes == code], groups[codes == headers.index(name)]
            apart = len(np.intersect1d(own, other)) > 1
            warnings.warn(
                f"In {source}, '{header}' is {'not ' * apart}read as '{name}'. "
                + (
                    "If they are one quantity, spell them alike."
                    if apart
                    else "If they are two, rename one."
                ),
                stacklevel=2,
            )
            name = header if apart else name
        respelt.append(name)
    return respelt


def _groups(keys: list[Column], length: int) -> Array:
    """A number that rows share if they agree in all of these columns."""
    groups = np.zeros(length, dtype=np.int64)
    for key in keys:
        cells = key.cells.astype(object) if key.is_text else key.cells
        groups = _combined(groups, pd.factorize(cells, use_na_sentinel=False)[0])
    return groups


def _wide_rows(groups: Array, codes: Array) -> Array:
    """The row of the wide table for each row of the long one, in order of appearance."""
    replicates = pd.Series(codes).groupby(_combined(groups, codes)).cumcount().to_numpy()
    return _combined(groups, replicates)


def _combined(first: Array, second: Array) -> Array:
    return np.asarray(pd.factorize(first * (second.max() + 1) + second)[0])


def _spread(column: Column, targets: Array, length: int) -> Column:
    def spread(array: Array | None) -> Array | None:
        if array is None:
            return None
        full = np.zeros(length, dtype=array.dtype)
        full[targets] = array
        return full

    cells = np.zeros(length, dtype=TEXT) if column.is_text else np.full(length, np.nan)
    cells[targets] = column.cells
    return Column(cells, column.unit, spread(column.typed), spread(column.rows))


def _only_unit(source: str, column: str, cells: Array, rows: Array) -> str:
    stated = [(str(cell), row) for cell, row in zip(cells.tolist(), rows, strict=True)]
    stated = [(unit, row) for unit, row in stated if not is_missing(unit)]
    for unit, row in stated:
        if unit.replace("l", "L") != stated[0][0].replace("l", "L"):
            _refuse(
                source,
                row,
                column,
                f"the unit is '{unit}', but the same quantity is in '{stated[0][0]}' in row "
                f"{stated[0][1]}. Convert the values to one unit.",
            )
    return stated[0][0] if stated else ""


def _refuse(source: str, row: object, column: str, message: str) -> NoReturn:
    raise DataError(f"{source}, row {row}, column '{column}': {message}")
