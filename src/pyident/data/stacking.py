"""Several tables as one. Their rows follow each other, and each keeps its place in its source."""

from collections.abc import Collection, Sequence

import numpy as np

from pyident.arrays import Floats
from pyident.data.column import TEXT, Array, Column, Conventions
from pyident.data.headers import TIME_NAMES
from pyident.data.limits import check_shape
from pyident.data.long import is_numeric
from pyident.data.matching import folded
from pyident.data.memory import cell_text
from pyident.data.options import SECONDS_IN
from pyident.data.table import Table
from pyident.data.times import holds_times
from pyident.errors import DataError, listing

SOURCE_COLUMN = "data source"


def stack(tables: Sequence[Table], wanted: Collection[str], *, one_source: bool = False) -> Table:
    """A column that a table lacks is empty in its rows."""
    if len(tables) == 1:
        return tables[0]
    sources = [table.source for table in tables]
    if not one_source and len(set(sources)) < len(sources):
        sources = [f"{source} #{k}" for k, source in enumerate(sources, start=1)]
    source = sources[0] if one_source else listing(sources, 4)
    parts: dict[str, dict[int, Column]] = {}
    for k, table in enumerate(tables):
        for name in table.columns:
            known = _same_column(name, [c for c in parts if c not in table.columns], wanted)
            parts.setdefault(known or name, {})[k] = _plain(table, name, wanted)
    lengths = list(map(len, tables))
    check_shape(source, sum(lengths), len(parts))
    columns = {name: _joined(name, own, lengths, sources) for name, own in parts.items()}
    rows = [table.parts[1].astype(TEXT) for table in tables]
    if not one_source:
        rows = [own + f" of {name}" for own, name in zip(rows, sources, strict=True)]
        columns.setdefault(SOURCE_COLUMN, Column(np.repeat(np.array(sources, TEXT), lengths)))
    settings = [table.parts[2] for table in tables]
    units = {SECONDS_IN[each.time_unit]: each.time_unit for each in settings if each.time_unit}
    if len(units) > 1:
        raise DataError(f"{source} have the time units {listing(units.values())}. Give one.")
    conventions = Conventions(
        from_file=any(each.from_file for each in settings),
        time_unit=next(iter(units.values()), None),
        sets=next((each.sets for each in settings if each.sets), None),
    )
    return Table(source, columns, np.concatenate(rows), conventions)


def measurements(values: Floats, sides: Floats, unit: str) -> Column:
    """What `Table.censored` gave, as a column that is read alike under any conventions."""
    if not sides.any():
        return Column(values, unit)
    column = _as_text(Column(values, unit))
    signs = np.array(["", ">", "<"], TEXT)[sides.astype(int)]
    return column._replace(cells=signs + column.cells, typed=(sides == 0) & ~np.isnan(values))


def _same_column(name: str, known: Collection[str], wanted: Collection[str]) -> str | None:
    """One table may write Time, and another t. But `S` and `s` may both be in a model."""
    for other in known:
        pair = {name, other}
        times = "T" not in pair and set(map(folded, pair)) <= TIME_NAMES
        if (times or folded(other) == folded(name)) and not pair <= {*wanted, "t"}:
            return other
    return None


def _plain(table: Table, name: str, wanted: Collection[str]) -> Column:
    """The column without its table's decimal mark and order of day and month."""
    column = table.parts[0][name]._replace(rows=None)
    if not column.is_text:
        return column
    try:
        if (dates := table.dates(name)) is not None:
            return Column(dates, column.unit)
        values, sides = table.censored(name)
    except DataError:
        is_needed = folded(name) in {*map(folded, wanted), *TIME_NAMES}
        if is_needed and (is_numeric(column) or holds_times(column)):
            raise
        return column
    # Whole numbers keep their spelling, since they may be labels such as 007.
    plain = _as_text(measurements(values, sides, column.unit))
    whole = np.strings.isdigit(column.cells)
    return plain._replace(cells=np.where(whole, column.cells, plain.cells))


def _joined(name: str, own: dict[int, Column], lengths: list[int], sources: list[str]) -> Column:
    units = {k: column.unit for k, column in own.items() if column.unit}
    if len({SECONDS_IN.get(u.casefold(), u.replace("l", "L")) for u in units.values()}) > 1:
        raise DataError(
            f"The column '{name}' is in {listing(f'{u} in {sources[k]}' for k, u in units.items())}"
            ", but numbers are never converted. Give it one unit."
        )
    kinds = {column.cells.dtype.kind for column in own.values()}
    empty: Array = np.array("", TEXT)
    if kinds <= set("fiub"):
        empty = np.array(np.nan)
    elif kinds in ({"M"}, {"m"}):
        empty = np.array("NaT", f"{kinds.pop()}8[us]")
    else:
        own = {k: _as_text(column) for k, column in own.items()}
    cells = [own[k].cells if k in own else np.full(n, empty) for k, n in enumerate(lengths)]
    typed = [np.zeros(n, dtype=bool) for n in lengths]
    for k, column in own.items():
        typed[k] = typed[k] if column.typed is None else column.typed
    marks = np.concatenate(typed)
    return Column(
        np.concatenate(cells), next(iter(units.values()), ""), marks if marks.any() else None
    )


def _as_text(column: Column) -> Column:
    if column.is_text:
        return column
    missing = np.isnan(column.cells)
    cells = [
        ("", False) if gap else cell_text(c) for c, gap in zip(column.cells, missing, strict=True)
    ]
    texts, typed = zip(*cells, strict=True)
    return Column(np.array(texts, TEXT), column.unit, np.array(typed))
