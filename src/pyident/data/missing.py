"""The cells that the user says are missing."""

import numpy as np

from pyident.data.column import Column
from pyident.data.options import DataFile


def blanked(column: Column, options: DataFile) -> Column:
    """Empty the cells that the option `missing` lists, so that -999 also covers -999.0."""
    if not options.missing:
        return column
    words = {str(word).strip().casefold() for word in options.missing}
    numbers = set(map(_value, words)) - {None}
    if not column.is_text:
        listed = np.isin(column.cells, np.array(list(numbers), dtype=float))
        return column._replace(cells=np.where(listed, np.nan, column.cells))
    blank = np.array(
        [
            cell.casefold() in words or (bool(numbers) and _value(cell) in numbers)
            for cell in column.cells.tolist()
        ],
        dtype=bool,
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
