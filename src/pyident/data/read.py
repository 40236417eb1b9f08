"""From any source of data to a `Table`."""

import os
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import pandas as pd

from pyident.data import bulk, long, memory
from pyident.data.blocks import only_block
from pyident.data.column import Array, Column, Conventions
from pyident.data.dates import shown_order
from pyident.data.decoding import decode
from pyident.data.doubts import warn_of_doubts
from pyident.data.grid import Grid
from pyident.data.headers import rename_keys, tidy
from pyident.data.layout import find_table
from pyident.data.limits import MAX_BYTES, check_bytes
from pyident.data.missing import blanked
from pyident.data.numbers import decimal_of
from pyident.data.options import DataFile
from pyident.data.stacking import stack
from pyident.data.table import Table
from pyident.data.text import read_text
from pyident.data.times import is_time
from pyident.data.wide import read_wide
from pyident.data.workbook import is_workbook, read_workbook
from pyident.errors import DataError, listing, suggestion

_One: TypeAlias = str | os.PathLike[str] | DataFile | pd.DataFrame | Mapping[str, Any] | Table
Source: TypeAlias = _One | Sequence[_One]
_SOURCES = str, os.PathLike, DataFile, pd.DataFrame, Mapping, Table


class _Found(NamedTuple):
    """The table in a file, as it is laid out there."""

    source: str
    columns: dict[str, Column]
    rows: Array
    headers: list[str]
    likely_decimal: str | None


def read_table(source: Source, *, wanted: Iterable[str] = ()) -> Table:
    """Read a file, or copy a DataFrame or a mapping of arrays. Several make one table.

    `wanted` are the names that the model could use. They help to find the sheet and the header,
    and to recognise a long table.
    """
    if isinstance(source, Table):
        return source
    names = frozenset(wanted)
    if isinstance(source, list | tuple) and source and all(isinstance(s, _SOURCES) for s in source):
        return stack([read_table(each, wanted=names) for each in source], names)
    if isinstance(source, Mapping):
        columns, rows = memory.read_mapping(source, names)
    elif isinstance(source, pd.DataFrame):
        columns, rows = memory.read_frame(source, names)
    elif isinstance(source, str | os.PathLike | DataFile):
        return _read_file(source if isinstance(source, DataFile) else DataFile(source), names)
    else:
        raise DataError(
            f"The data is of type {type(source).__name__}. "
            "Give the path of a file, a DataFrame, a dict of arrays, or a list of those."
        )
    if not columns or not len(rows):
        raise DataError(f"The data has no {'rows' if columns else 'columns'}.")
    texts = [column for column in columns.values() if column.is_text]
    conventions = Conventions(likely_decimal=decimal_of(texts, None) or ".")
    if pair := long.recognise(memory.SOURCE, columns, names, {}):
        columns, rows = long.pivot(memory.SOURCE, columns, rows, pair, names, {})
    warn_of_doubts(memory.SOURCE, columns, names, from_file=False)
    return Table(memory.SOURCE, columns, rows, conventions)


def _read_file(options: DataFile, wanted: frozenset[str]) -> Table:
    sheets = options.sheet if isinstance(options.sheet, tuple) else [options.sheet]
    parts = [replace(options, sheet=sheet) for sheet in sheets]
    expected = {*wanted, *map(tidy, options.columns)}
    expected.update(filter(None, (options.names, options.values)))
    if options.wide:
        return stack([read_wide(_grid(part, expected), part, wanted) for part in parts], wanted)
    read = [_read_sheet(part, wanted, expected) for part in parts]
    table = stack([table for table, _ in read], wanted)
    _check_renames(table.source, options.columns, [h for _, headers in read for h in headers])
    return table


def _read_sheet(
    options: DataFile, wanted: frozenset[str], expected: Collection[str]
) -> tuple[Table, list[str]]:
    """The table, and its headers as they are written."""
    source, columns, rows, headers, decimal = _find(options, wanted, expected)
    if options.names is not None and options.values is not None:
        pair: tuple[str, str] | None = (
            _chosen_column(source, "names", options.names, columns, headers),
            _chosen_column(source, "values", options.values, columns, headers),
        )
    else:
        pair = long.recognise(source, columns, wanted, options.columns)
    columns = {name: blanked(column, options) for name, column in columns.items()}
    # This is settled for the whole table, so that a part of it is read in the same way.
    dayfirst = _likely_dayfirst(columns.values()) if options.dayfirst is None else options.dayfirst
    conventions = Conventions(True, options.decimal, decimal, dayfirst, options.time_unit)
    if pair:
        headers += [tidy(str(name)) for name in dict.fromkeys(columns[pair[0]].cells.tolist())]
        columns, rows = long.pivot(source, columns, rows, pair, wanted, options.columns)
    warn_of_doubts(source, columns, wanted, from_file=True)
    return Table(source, columns, rows, conventions), headers


def _contents(options: DataFile, expected: Collection[str]) -> tuple[str, Grid | str]:
    """The file's name, and a workbook's sheet or the text."""
    path = Path(os.path.expanduser(options.path))
    data = read_bytes(path)
    if is_workbook(data):
        assert isinstance(options.sheet, str | int | None)
        return path.name, read_workbook(path.name, data, options.sheet, expected)
    if options.sheet is not None:
        raise DataError(f"{path.name} is not a workbook. Remove the data option 'sheet'.")
    return path.name, decode(path.name, data, options.encoding, expected)


def _grid(options: DataFile, expected: Collection[str]) -> Grid:
    """For a file whose table is one part among others."""
    name, contents = _contents(options, expected)
    if isinstance(contents, Grid):
        return contents
    return read_text(name, contents, options.delimiter, among_others=True)


def _find(options: DataFile, wanted: frozenset[str], expected: Collection[str]) -> _Found:
    def found_in(grid: Grid) -> _Found:
        grid = only_block(grid, options.block, expected)
        columns, rows, headers = find_table(grid, options, wanted, expected)
        decimal = decimal_of(columns.values(), grid.delimiter)
        return _Found(grid.source, columns, rows, headers, decimal)

    if options.block is not None:
        return found_in(_grid(options, expected))
    name, text = _contents(options, expected)
    if isinstance(text, Grid):
        return found_in(text)
    if head := bulk.head_of(text):
        # The head may end inside a cell. A real fault in it is raised again below.
        with suppress(DataError):
            grid = read_text(name, head, options.delimiter)
            found = found_in(grid)
            decimal = options.decimal or found.likely_decimal
            missing = list(map(str, options.missing))
            rest = text[len(head) :]
            if whole := bulk.read_bulk(rest, grid, found.columns, found.rows, decimal, missing):
                return found._replace(columns=whole[0], rows=whole[1])
    return found_in(read_text(name, text, options.delimiter))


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


def _likely_dayfirst(columns: Collection[Column]) -> bool | None:
    return shown_order(
        column.cells.tolist()
        for column in columns
        if column.is_text and any(map(is_time, column.cells[:100].tolist()))
    )
