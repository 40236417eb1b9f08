"""A grid from a sheet of an Excel or OpenDocument workbook."""

import datetime as dt
import io
from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING

import numpy as np

from pyident.data import xlsx
from pyident.data.column import TEXT
from pyident.data.grid import Grid
from pyident.data.headers import split_unit, tidy
from pyident.data.limits import check_shape
from pyident.data.memory import cell_text
from pyident.errors import DataError, listing, suggestion

if TYPE_CHECKING:
    from python_calamine import CalamineWorkbook

# Day 0 of the two date systems. Day 60 of the first is 29 February 1900, which never was.
_EPOCHS = (dt.datetime(1899, 12, 31), dt.datetime(1904, 1, 1))
_FIRST_DAYS = 60


def is_workbook(data: bytes) -> bool:
    """Go by the contents: instruments often write plain text under the name .xls."""
    return data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))


def read_workbook(
    source: str, data: bytes, sheet: str | int | None, expected: Collection[str]
) -> Grid:
    """Read the given sheet, or else the only one that has the `expected` names."""
    from python_calamine import CalamineError, CalamineWorkbook

    xlsx.check_unpacked_size(source, data)
    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        names = book.sheet_names if sheet is None else [_find(source, book, sheet)]
        for name in names:
            xml = xlsx.sheet_xml(source, data, name)
            xlsx.check_extent(f"{source} (sheet '{name}')", xml)
        name = _choose(source, book, expected) if len(names) > 1 else names[0]
        if name != names[-1]:
            xml = xlsx.sheet_xml(source, data, name)
        if len(book.sheet_names) > 1:
            source = f"{source} (sheet '{name}')"
        contents = book.get_sheet_by_name(name)
        last_row, last_column = contents.end or (0, 0)
        check_shape(source, last_row, last_column + 1)
        rows = contents.to_python(skip_empty_area=False)
    except CalamineError as error:
        raise DataError(
            f"{source} cannot be opened as a workbook ({error}). "
            "Save it again as .xlsx without a password, or as CSV."
        ) from None
    failed = list(xlsx.failed_cells(source, xml))
    height, width = len(rows), len(rows[0]) if rows else 0
    shape = (
        max([height, *(row + 1 for row, _, _ in failed)]),
        max([width, *(column + 1 for _, column, _ in failed)]),
    )
    check_shape(source, shape[0] - 1, shape[1])
    cells, typed = np.zeros(shape, dtype=TEXT), np.zeros(shape, dtype=bool)
    for position, values in enumerate(zip(*rows, strict=True)):
        cells[:height, position] = [cell_text(value)[0] for value in _with_durations(values)]
        typed[:height, position] = [type(value) in (float, int) for value in values]
    for row, column, text in failed:
        cells[row, column] = text
    return Grid(source, cells, typed=typed)


def _with_durations(values: Sequence[object]) -> Sequence[object]:
    """In the format h:mm, a duration of a day or more comes as one of the first dates there are."""
    dates = [value for value in values if isinstance(value, dt.date)]
    for epoch in _EPOCHS if dates else ():
        if all(0 < date.toordinal() - epoch.toordinal() < _FIRST_DAYS for date in dates):
            since = {date: dt.datetime.fromisoformat(date.isoformat()) - epoch for date in dates}
            return [since[value] if isinstance(value, dt.date) else value for value in values]
    return values


def _find(source: str, book: "CalamineWorkbook", sheet: str | int) -> str:
    names = book.sheet_names
    if isinstance(sheet, int) and sheet <= len(names):
        return names[sheet - 1]
    for name in names:
        if name.strip().casefold() == str(sheet).strip().casefold():
            return name
    raise DataError(
        f"{source} has no sheet {sheet!r}. Its sheets are {listing(map(repr, names))}."
        + suggestion(str(sheet), names)
    )


def _choose(source: str, book: "CalamineWorkbook", expected: Collection[str]) -> str:
    folded = {name.casefold() for name in expected}
    scores = {}
    for name in book.sheet_names:
        rows = book.get_sheet_by_name(name).to_python(nrows=200)
        has_values = any(not isinstance(value, str) for row in rows for value in row)
        matches = max((len(_names(row) & folded) for row in rows), default=0)
        # One name may be there by chance; two are a header, however many another sheet has.
        scores[name] = (min(matches, 2), has_values, len(rows) > 1)
    best = [name for name, score in scores.items() if score == max(scores.values())]
    if len(best) != 1:
        raise DataError(
            f"{source} has several sheets that could hold the data: {listing(map(repr, best))}. "
            f'Choose one with the data option sheet = "{best[0]}".'
        )
    return best[0]


def _names(row: Collection[object]) -> set[str]:
    headers = {tidy(value).casefold() for value in row if isinstance(value, str)}
    return headers | {split_unit(header)[0] for header in headers}
