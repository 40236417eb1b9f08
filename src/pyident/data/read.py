"""From any source of data to a `Table`."""

import os
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from pyident.data import bulk, long, memory
from pyident.data.column import Array, Column, Conventions
from pyident.data.dates import shown_order
from pyident.data.decoding import decode
from pyident.data.doubts import warn_of_doubts
from pyident.data.grid import Grid
from pyident.data.headers import rename_keys, tidy
from pyident.data.layout import find_table
from pyident.data.limits import MAX_BYTES, check_bytes
from pyident.data.numbers import is_missing, is_number, likely_decimal
from pyident.data.options import DataFile
from pyident.data.table import Table
from pyident.data.text import read_text
from pyident.data.times import is_time
from pyident.data.workbook import is_workbook, read_workbook
from pyident.errors import DataError, listing, suggestion

Source: TypeAlias = str | os.PathLike[str] | DataFile | pd.DataFrame | Mapping[str, Any] | Table

# Cells, spread over the table, that decide its decimal mark. A round size, not tuned.
_SAMPLE_CELLS = 20_000


class _Found(NamedTuple):
    """The table in a file, as it is laid out there."""

    source: str
    columns: dict[str, Column]
    rows: Array
    headers: list[str]
    likely_decimal: str | None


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
    texts = [column for column in columns.values() if column.is_text]
    conventions = Conventions(likely_decimal=_likely_decimal(texts, None) or ".")
    if pair := long.recognise(memory.SOURCE, columns, names, {}):
        columns, rows = long.pivot(memory.SOURCE, columns, rows, pair, names, {})
    warn_of_doubts(memory.SOURCE, columns, names, from_file=False)
    return Table(memory.SOURCE, columns, rows, conventions)


def _read_file(options: DataFile, wanted: frozenset[str]) -> Table:
    source, columns, rows, headers, decimal = _find(options, wanted)
    if options.names is not None and options.values is not None:
        pair: tuple[str, str] | None = (
            _chosen_column(source, "names", options.names, columns, headers),
            _chosen_column(source, "values", options.values, columns, headers),
        )
    else:
        pair = long.recognise(source, columns, wanted, options.columns)
    if options.missing:
        columns = {name: _blanked(column, options) for name, column in columns.items()}
    # This is settled for the whole table, so that a part of it is read in the same way.
    dayfirst = _likely_dayfirst(columns.values()) if options.dayfirst is None else options.dayfirst
    conventions = Conventions(True, options.decimal, decimal, dayfirst, options.time_unit)
    if pair:
        headers += [tidy(str(name)) for name in dict.fromkeys(columns[pair[0]].cells.tolist())]
        columns, rows = long.pivot(source, columns, rows, pair, wanted, options.columns)
    _check_renames(source, options.columns, headers)
    warn_of_doubts(source, columns, wanted, from_file=True)
    return Table(source, columns, rows, conventions)


def _find(options: DataFile, wanted: frozenset[str]) -> _Found:
    path = Path(os.path.expanduser(options.path))
    data = read_bytes(path)
    expected = {*wanted, *map(tidy, options.columns)}
    expected.update(filter(None, (options.names, options.values)))

    def found_in(grid: Grid) -> _Found:
        columns, rows, headers = find_table(grid, options, wanted, expected)
        decimal = _likely_decimal(columns.values(), grid.delimiter)
        return _Found(grid.source, columns, rows, headers, decimal)

    if is_workbook(data):
        return found_in(read_workbook(path.name, data, options.sheet, expected))
    if options.sheet is not None:
        raise DataError(f"{path.name} is not a workbook. Remove the data option 'sheet'.")
    text = decode(path.name, data, options.encoding, expected)
    if head := bulk.head_of(text):
        # The head may end inside a cell. A real fault in it is raised again below.
        with suppress(DataError):
            grid = read_text(path.name, head, options.delimiter)
            found = found_in(grid)
            decimal = options.decimal or found.likely_decimal
            missing = list(map(str, options.missing))
            rest = text[len(head) :]
            if whole := bulk.read_bulk(rest, grid, found.columns, found.rows, decimal, missing):
                return found._replace(columns=whole[0], rows=whole[1])
    return found_in(read_text(path.name, text, options.delimiter))


def read_bytes(path: Path, what: str = "data file") -> bytes:
    if "\n" in str(path) or "\0" in str(path):
        raise DataError(f"The {what} is given as text, not a path. Save it, and give its path.")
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
            f"The {what} '{path}' does not exist.{suggestion(path.name, neighbours)}"
        ) from None
    except OSError as error:
        raise DataError(f"The {what} '{path}' cannot be read: {error.strerror}.") from None
    check_bytes(path.name, len(data))
    return bytes(data)


def _chosen_column(
    source: str, option: str, choice: str, columns: Collection[str], headers: list[str]
) -> str:
    if choice in columns:
        return choice
    matches = [
        name for name, key in zip(columns, rename_keys(headers, [choice]), strict=True) if key
    ]
    if len(matches) == 1:
        return matches[0]
    raise DataError(
        f"The data option '{option}' is '{choice}', but the columns of {source} are "
        f"{listing(columns)}.{suggestion(choice, columns)}"
    )


def _check_renames(source: str, renames: Mapping[str, str], headers: list[str]) -> None:
    used = rename_keys(headers, renames)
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
    if not column.is_text:
        listed = np.isin(column.cells, np.array(list(numbers), dtype=float))
        return column._replace(cells=np.where(listed, np.nan, column.cells))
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


def _likely_decimal(columns: Collection[Column], delimiter: str | None) -> str | None:
    sample: list[str] = []
    for column in columns:
        written = column.cells if column.typed is None else column.cells[~column.typed]
        cells = written[:: 1 + len(written) * len(columns) // _SAMPLE_CELLS].tolist()
        # A stray "1,2" among remarks says nothing about the numbers.
        if 2 * sum(map(is_number, cells)) >= sum(not is_missing(cell) for cell in cells):
            sample += cells
    # Where semicolons separate cells, 1.234 is as likely to be a thousand.
    return likely_decimal(sample, None if delimiter == ";" else ".")


def _likely_dayfirst(columns: Collection[Column]) -> bool | None:
    return shown_order(
        column.cells.tolist()
        for column in columns
        if column.is_text and any(map(is_time, column.cells[:100].tolist()))
    )
