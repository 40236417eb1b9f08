"""Turn a wide table, with a column or a row for each well or sample, into a row for each value."""

import re
import warnings
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from pyident.arrays import Floats
from pyident.data.blocks import choose_block, titled
from pyident.data.column import TEXT, Array, Column, Conventions, quoted
from pyident.data.grid import Grid, column_letters
from pyident.data.headers import TIME_NAMES, rename_keys, split_unit, tidy
from pyident.data.limits import check_shape
from pyident.data.missing import blanked
from pyident.data.numbers import decimal_of, is_missing, is_number
from pyident.data.options import SECONDS_IN, DataFile
from pyident.data.stacking import measurements, stack
from pyident.data.table import Table
from pyident.data.wells import well_position, wells_between
from pyident.data.wide_blocks import (
    NO_SAMPLE,
    WideBlock,
    duration,
    find_wide_blocks,
    is_time_name,
    with_days,
)
from pyident.errors import DataError, hint_at, listing


class _Series(NamedTuple):
    """A column or a row of the file, with the place of each cell."""

    label: str
    column: Column
    places: Array
    # What other columns say about a sample that has a row.
    notes: dict[str, str]


class _Read(NamedTuple):
    """One quantity, measured at the same points in every sample."""

    axis: _Series
    series: list[_Series]


def read_wide(grid: Grid, options: DataFile, wanted: Collection[str]) -> Table:
    """The columns are the axis, the sample's label, and one for each name in `options.wide`."""
    names = [split_unit(name)[0] for name in options.wide]
    predictors = {*wanted, *map(tidy, options.columns)}
    predictors -= {*names, *(options.columns.get(name, name) for name in names)}
    if not (found := find_wide_blocks(grid, predictors)):
        raise DataError(
            f"{grid.source} has no wide table: a column or a row called 'time', or called like a "
            "predictor of the model, beside one for each well or sample. Name it so, or remove "
            "the data option 'wide'."
        )
    groups = _continued(grid, found)
    blocks = [first.block for first, _ in groups]
    tables = []
    for name in options.wide:
        choice: str | int | None = options.block
        if choice is None and (len(names) > 1 or titled(blocks, split_unit(name)[0])):
            choice = split_unit(name)[0]
        reads = groups[choose_block(grid.source, blocks, choice)][1]
        tables += _melt(grid, reads, name, options, predictors)
    return _renamed(stack(tables, wanted, one_source=True), options)


def _continued(grid: Grid, found: Sequence[WideBlock]) -> list[tuple[WideBlock, list[_Read]]]:
    """A large plate goes on in further blocks, with other wells and no other title."""
    groups: list[tuple[WideBlock, list[_Read]]] = []
    seen: set[object] = set()
    for each in found:
        read = (_across if each.across else _down)(grid, each)
        wells = {well_position(series.label) for series in read.series} - {None}
        same = groups and each.block.title in ("", groups[-1][0].block.title)
        if same and wells and seen and seen.isdisjoint(wells):
            groups[-1][1].append(read)
            seen |= wells
        else:
            groups.append((each, [read]))
            seen = set(wells)
    return groups


def _cells(grid: Grid, rows: Array | int, columns: Array | int, unit: str = "") -> Column:
    typed = None if grid.typed is None else grid.typed[rows, columns]
    return Column(grid.cells[rows, columns], unit, typed)


def _down(grid: Grid, found: WideBlock) -> _Read:
    rows, series = np.array(found.rows), {}
    # A run that was stopped early has rows with a time alone.
    rows = rows[np.count_nonzero(grid.cells[rows], axis=1) > 1]
    numbers = (rows + 1).astype(TEXT)
    for c, header in enumerate(map(tidy, grid.cells[found.block.header].tolist())):
        unit = found.units[c].strip("()[]") if found.units else ""
        places = numbers + f" ({header or 'column ' + column_letters(c)})"
        series[c] = _Series(header, _cells(grid, rows, c, unit), places, {})
    return _Read(series.pop(found.axis)._replace(places=numbers), list(series.values()))


def _across(grid: Grid, found: WideBlock) -> _Read:
    header, start = found.block.header, found.axis
    filled = (grid.cells[[header, *found.rows]] != "").any(axis=0)
    columns = start + np.flatnonzero(filled[start:])
    letters: Array = np.array([f" (column {column_letters(int(c))})" for c in columns]).astype(TEXT)
    corner = [tidy(cell) for cell in grid.cells[header, :start].tolist()]
    above = grid.cells[max(header - 1, 0), :start].tolist()
    left = [[tidy(cell) for cell in grid.cells[row, :start].tolist()] for row in found.rows]
    labels, used = _row_labels(left)
    is_named = corner[-1][:1].isalpha() and not re.search(r"^inf|\s\d", corner[-1], re.IGNORECASE)
    has_numbers = start - 1 not in used and all(is_number(cells[-1]) for cells in left)
    if has_numbers and (not is_named or is_missing(corner[-1])):
        raise DataError(
            f"{grid.source}, row {header + 1}: {quoted(corner[-1])} in column "
            f"{column_letters(start - 1)} stands above numbers, but is no time. Correct it, or "
            "write a name there if they are no measurements."
        )
    name = next(filter(is_time_name, corner), corner[-1])
    titles = [
        own if own and own != name else tidy(up) for own, up in zip(corner, above, strict=True)
    ]
    series = [
        _Series(
            label,
            _cells(grid, row, columns),
            f"{row + 1}" + letters,
            {titles[c]: cell for c, cell in enumerate(cells) if c not in used and titles[c]},
        )
        for label, row, cells in zip(labels, found.rows, left, strict=True)
    ]
    return _Read(
        _Series(name, _cells(grid, header, columns), f"{header + 1}" + letters, {}), series
    )


def _row_labels(left: list[list[str]]) -> tuple[list[str], range]:
    """From the columns before the values: wells, in one column or two; or else the first."""
    width = len(left[0])
    spans = [range(c, c + n) for n in (1, 2) for c in range(width - n + 1)]
    options = [(["".join(row[c] for c in span) for row in left], span) for span in spans]
    wells = [
        each for each in options if 2 * sum(map(bool, map(well_position, each[0]))) > len(left)
    ]
    return next(iter(wells or [each for each in options if any(each[0])]))


def _melt(
    grid: Grid, reads: list[_Read], header: str, options: DataFile, predictors: Collection[str]
) -> list[Table]:
    columns = [each.column for read in reads for each in (read.axis, *read.series)]
    likely = decimal_of(columns, grid.delimiter)
    conventions = Conventions(True, options.decimal, likely, options.dayfirst, options.time_unit)
    name, unit = split_unit(header)

    def table(each: _Series, called: str) -> Table:
        return Table(grid.source, {called: blanked(each.column, options)}, each.places, conventions)

    parts = [_sort_series(grid.source, read, predictors) for read in reads]
    labels = [each.label for samples, _ in parts for each in samples]
    everything = [each for samples, shared in parts for each in (*samples, *shared)]
    blanks = _blanks(grid.source, options.blank, labels, [each.label for each in everything])
    level: float | Floats = options.blank if isinstance(options.blank, int | float) else 0.0
    if blanks:
        readings = [table(each, name).numbers(name) for each in everything if each.label in blanks]
        level = _mean_blank(grid.source, readings, [len(read.axis.places) for read in reads])
    is_plate = all(
        well_position(label) or label.isdigit() for label in labels if label not in blanks
    )
    sets = "well" if is_plate else "sample"

    tables = []
    for read, (samples, shared) in zip(reads, parts, strict=True):
        if not (samples := [each for each in samples if each.label not in blanks]):
            continue
        check_shape(grid.source, len(samples) * len(read.axis.places), 3 + len(shared))
        values, sides = np.stack([table(each, name).censored(name) for each in samples], axis=1)
        sample, point = np.nonzero(~np.isnan(values))
        axis_name, axis = _axis(read.axis, grid.source, conventions, predictors)
        melted = {
            sets: Column(np.array([each.label for each in samples], TEXT)[sample]),
            axis_name: axis.take(point),
            name: measurements((values - level)[sample, point], sides[sample, point], unit),
        }
        for each in shared:
            own, own_unit = split_unit(each.label)
            if own in predictors or rename_keys([each.label], options.columns)[0]:
                melted.setdefault(own, Column(table(each, own).numbers(own)[point], own_unit))
        for note in samples[0].notes:
            melted.setdefault(
                note, Column(np.array([s.notes[note] for s in samples], TEXT)[sample])
            )
        places = np.stack([each.places for each in samples])[sample, point]
        plain = Conventions(True, time_unit=options.time_unit, sets=sets)
        tables.append(Table(grid.source, melted, places, plain))
    if not sum(map(len, tables)):
        raise DataError(f"The wide table of {grid.source} has no samples with values.")
    return tables


def _sort_series(
    source: str, read: _Read, predictors: Collection[str]
) -> tuple[list[_Series], list[_Series]]:
    """The samples, and what was noted beside them, such as the temperature."""
    wells = [k for k, each in enumerate(read.series) if well_position(each.label)]
    first = wells[0] if 2 * len(wells) > len(read.series) else 0
    samples, shared, seen = [], [], set()
    for k, each in enumerate(read.series):
        cells = [cell for cell in each.column.cells.tolist() if not is_missing(cell)]
        if well_position(each.label) and first in wells:
            if each.label in seen:
                raise DataError(
                    f"{source}, row {each.places[0]}: the well {each.label} comes twice in one "
                    "table. Give each reading a table of its own, below the other."
                )
            seen.add(each.label)
            samples += [each] * bool(cells)
        elif (
            k < first
            or not any(map(is_number, cells))
            or NO_SAMPLE.fullmatch(each.label)
            or is_time_name(each.label)
            or split_unit(each.label)[0] in predictors
        ):
            shared.append(each)
        elif each.label:
            samples.append(each)
        else:
            at = next(k for k, cell in enumerate(each.column.cells) if is_number(cell))
            raise DataError(
                f"{source}, row {each.places[at]}: {quoted(each.column.cells[at])} belongs to no "
                "sample. Name its column or row. Replicates may share a name."
            )
    return samples, shared


def _blanks(source: str, given: object, samples: list[str], labels: list[str]) -> set[str]:
    if isinstance(given, int | float) and str(given) in samples:
        raise DataError(
            f"The data option blank = {given} could be a reading or the sample {given}. "
            f"Write {given}.0 for the first, or [{given}] for the second."
        )
    found = set()
    for name in given if isinstance(given, tuple) else ():
        place = well_position(name)
        own = [
            label
            for label in labels
            if label.casefold() == name.casefold() or (place and well_position(label) == place)
        ]
        if not (own := own or wells_between(name, labels)):
            hint = hint_at(name, labels)
            raise DataError(f"The blank '{name}' is not a sample with values in {source}.{hint}")
        found.update(own)
    return found


def _mean_blank(source: str, readings: list[Floats], lengths: list[int]) -> Floats:
    if len(set(lengths)) > 1:
        raise DataError(f"The blocks of {source} differ in length, so give the blank as a number.")
    counts = np.count_nonzero(~np.isnan(readings), axis=0)
    if not counts.all():
        warnings.warn(
            f"In {source}, no blank has a value at {np.sum(counts == 0)} of the {len(counts)} "
            "readings, so those are left out.",
            stacklevel=2,
        )
    return np.asarray(np.nansum(readings, axis=0) / np.where(counts, counts, np.nan))


def _axis(
    axis: _Series, source: str, conventions: Conventions, predictors: Collection[str]
) -> tuple[str, Column]:
    """Its name and its values. A time that states its unit is converted to `time_unit`."""
    name, unit = split_unit(axis.label)
    unit = unit or axis.column.unit or name * (name.casefold() in SECONDS_IN)
    is_time = is_time_name(axis.label) or name.casefold() not in map(str.casefold, predictors)
    if name not in predictors and name.casefold() not in TIME_NAMES and is_time:
        name = "time"
    is_across = "column" in axis.places[0]
    cells = [with_days(cell) for cell in axis.column.cells.tolist()]
    column = axis.column._replace(cells=np.array(cells, TEXT), unit=unit)
    if all(durations := list(map(duration, cells))):
        seconds, units = zip(*filter(None, durations), strict=True)
        unit = units[0] if len(set(units)) == 1 else unit
        if (unit := conventions.time_unit or unit) not in SECONDS_IN:
            raise DataError(f'{source} mixes units of time. Set the data option time_unit = "h".')
        return name, Column(np.array(seconds) / SECONDS_IN[unit], unit)
    short = [cell.count(":") == 1 for cell in cells]
    if any(short) and not all(short) and short == sorted(short, reverse=True):
        # 59:00 before 1:00:00 is minutes and seconds.
        conventions = conventions._replace(time_unit=conventions.time_unit or unit.casefold())
        column = column._replace(unit="mm:ss")
    table = Table(source, {name: column}, axis.places, conventions)
    if (dates := table.dates(name)) is not None:
        return name, Column(dates, unit)
    if not is_time:
        return name, Column(table.numbers(name), unit)
    values, own = table.times(name), table.time_unit(name)
    if len(back := np.flatnonzero(np.diff(values) < 0)) and is_across:
        raise DataError(
            f"{table.place(int(back[0]) + 1)}: the time starts again, as if for another reading. "
            "Give each reading a table of its own, below the other."
        )
    if own and conventions.time_unit:
        values = values * SECONDS_IN[own] / SECONDS_IN[conventions.time_unit]
    return name, Column(values, conventions.time_unit or unit)


def _renamed(table: Table, options: DataFile) -> Table:
    columns, rows, conventions = table.parts
    keys = rename_keys(list(columns), [split_unit(key)[0] for key in options.columns])
    renames = {split_unit(key)[0]: name for key, name in options.columns.items()}
    for key in renames.keys() - keys:
        raise DataError(
            f"The data option 'columns' renames '{key}', but the wide table of {table.source} "
            f"gives the columns {listing(columns)}."
        )
    new = {old: renames[key] if key else old for old, key in zip(columns, keys, strict=True)}
    conventions = conventions._replace(sets=new[str(conventions.sets)])
    return Table(table.source, {new[n]: c for n, c in columns.items()}, rows, conventions)
