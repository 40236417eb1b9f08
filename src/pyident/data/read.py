"""From any source of data to a `Table`."""

import os
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pyident.data import long, memory
from pyident.data.column import Column, Conventions
from pyident.data.decoding import decode
from pyident.data.grid import Grid
from pyident.data.headers import rename_key, tidy
from pyident.data.layout import find_table
from pyident.data.limits import MAX_BYTES, check_bytes
from pyident.data.numbers import is_number, likely_decimal
from pyident.data.options import DataFile
from pyident.data.table import Table
from pyident.data.text import read_text
from pyident.data.times import is_day_first, is_time
from pyident.data.workbook import is_workbook, read_workbook
from pyident.errors import DataError, listing, suggestion

Source: TypeAlias = str | os.PathLike[str] | DataFile | pd.DataFrame | Mapping[str, Any] | Table

_IN_MEMORY = Conventions()
_SAMPLE_CELLS = 20_000


def read_table(source: Source, *, wanted: Iterable[str] = ()) -> Table:
    """Read a file, or copy a DataFrame or a mapping of arrays.

    `wanted` are the names that the model could use. They help to find the sheet and the header,
    and to recognise a long table.
    """
    if isinstance(source, Table):
        return source
    names = frozenset(wanted)
    if isinstance(source, Mapping):
        columns, rows = memory.read_mapping(source, names)
    elif isinstance(source, pd.DataFrame):
        columns, rows = memory.read_frame(source, names)
    elif isinstance(source, str | os.PathLike | DataFile):
        return _read_file(source if isinstance(source, DataFile) else DataFile(source), names)
    else:
        raise DataError(
            f"The data is of type {type(source).__name__}. "
            "Give the path of a file, a DataFrame or a dict of arrays."
        )
    if not columns or not len(rows):
        raise DataError(f"The data has no {'rows' if columns else 'columns'}.")
    if pair := long.recognise(memory.SOURCE, columns, names, {}):
        columns, rows = long.pivot(memory.SOURCE, columns, rows, pair, names, {})
    return Table(memory.SOURCE, columns, rows, _IN_MEMORY)


def _read_file(options: DataFile, wanted: frozenset[str]) -> Table:
    expected = {
        *wanted,
        *map(tidy, options.columns),
        *filter(None, (options.names, options.values)),
    }
    grid = _read_grid(options, expected)
    source = grid.source
    columns, rows, headers = find_table(grid, options, wanted, expected)
    if options.names is not None and options.values is not None:
        pair: tuple[str, str] | None = (
            _chosen_column(source, "names", options.names, columns, headers),
            _chosen_column(source, "values", options.values, columns, headers),
        )
    else:
        pair = long.recognise(source, columns, wanted, options.columns)
    if options.missing:
        columns = {name: _blanked(column, options) for name, column in columns.items()}
    conventions = _conventions(columns.values(), options, grid.delimiter)
    if pair:
        headers += map(tidy, dict.fromkeys(columns[pair[0]].cells.tolist()))
        columns, rows = long.pivot(source, columns, rows, pair, wanted, options.columns)
    _check_renames(source, options.columns, headers)
    return Table(source, columns, rows, conventions)


def _read_grid(options: DataFile, expected: Collection[str]) -> Grid:
    path = Path(os.path.expanduser(options.path))
    data = _read_bytes(path)
    if is_workbook(data):
        return read_workbook(path.name, data, options.sheet, expected)
    if options.sheet is not None:
        raise DataError(f"{path.name} is not a workbook. Remove the data option 'sheet'.")
    return read_text(
        path.name, decode(path.name, data, options.encoding, expected), options.delimiter
    )


def _read_bytes(path: Path) -> bytes:
    if "\n" in str(path) or "\0" in str(path):
        raise DataError("The data is text, not a path. Save it in a file, or give a DataFrame.")
    try:
        check_bytes(path.name, path.stat().st_size)
        data = bytearray()
        with path.open("rb") as file:
            # A pipe has no size until it has been read.
            while len(data) <= MAX_BYTES and (block := file.read(1 << 24)):
                data += block
    except FileNotFoundError:
        neighbours = [other.name for other in path.parent.glob("*")]
        raise DataError(
            f"The data file '{path}' does not exist.{suggestion(path.name, neighbours)}"
        ) from None
    except OSError as error:
        raise DataError(f"The data file '{path}' cannot be read: {error.strerror}.") from None
    check_bytes(path.name, len(data))
    return bytes(data)


def _chosen_column(
    source: str, option: str, choice: str, columns: Collection[str], headers: list[str]
) -> str:
    if choice in columns:
        return choice
    pairs = zip(columns, headers, strict=True)
    matches = [name for name, header in pairs if rename_key(header, {choice: ""})]
    if len(matches) == 1:
        return matches[0]
    raise DataError(
        f"The data option '{option}' is '{choice}', but the columns of {source} are "
        f"{listing(columns)}.{suggestion(choice, columns)}"
    )


def _check_renames(source: str, renames: Mapping[str, str], headers: list[str]) -> None:
    used = {rename_key(header, renames) for header in headers} if renames else set()
    for key in renames:
        if key not in used:
            raise DataError(
                f"The data option 'columns' renames '{key}', but the headers of {source} are "
                f"{listing(map(repr, headers))}.{suggestion(key, headers)}"
            )


def _blanked(column: Column, options: DataFile) -> Column:
    """Empty the cells that the option `missing` lists, so that -999 also covers -999.0."""
    words = {str(word).strip().casefold() for word in options.missing}
    numbers = set(map(_value, words)) - {None}
    blank = np.array(
        [
            cell.casefold() in words or (bool(numbers) and _value(cell) in numbers)
            for cell in column.cells.tolist()
        ]
    )
    cells = column.cells.copy()
    cells[blank] = ""
    return column._replace(
        cells=cells, typed=None if column.typed is None else column.typed & ~blank
    )


def _value(text: str) -> float | None:
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return None


def _conventions(
    columns: Collection[Column], options: DataFile, delimiter: str | None
) -> Conventions:
    """Settle what the whole table shows, so that a part of it is read in the same way."""
    sample: list[str] = []
    dayfirst = options.dayfirst
    for column in columns:
        written = column.cells if column.typed is None else column.cells[~column.typed]
        step = 1 + len(written) * len(columns) // _SAMPLE_CELLS
        cells = written[::step].tolist()
        # A stray "1,2" among remarks says nothing about the numbers.
        if 2 * sum(map(is_number, cells)) >= sum(map(bool, cells)):
            sample += cells
        elif dayfirst is None and any(map(is_time, cells[:100])):
            dayfirst = is_day_first(written.tolist())
    # Where semicolons separate cells, 1.234 is as likely to be a thousand.
    likely = likely_decimal(sample, None if delimiter == ";" else ".")
    return Conventions(True, options.decimal, likely, dayfirst, options.time_unit)
