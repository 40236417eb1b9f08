"""One column of a table, as it was written, and the conventions by which to read it."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

# Unlike fixed-width text, this does not pad a million cells to the length of one long note.
TEXT = np.dtypes.StringDType()


class Column(NamedTuple):
    """Cells, with what is needed to read them and to point at them."""

    cells: Array
    """Numbers, `datetime64`, `timedelta64`, or stripped text. Objects are labels, read already."""
    unit: str = ""
    typed: Array | None = None
    """Marks text that stands for a stored number, to which no decimal comma applies."""
    rows: Array | None = None
    """Each cell's row in a long table, or 0 where that is the row of the whole table."""

    @property
    def is_text(self) -> bool:
        return self.cells.dtype.kind == "T"

    def take(self, indices: Array) -> "Column":
        return Column(
            self.cells[indices],
            self.unit,
            None if self.typed is None else self.typed[indices],
            None if self.rows is None else self.rows[indices],
        )


class Conventions(NamedTuple):
    """What the user has said about the cells, and what the table as a whole shows."""

    from_file: bool = False
    decimal: str | None = None
    likely_decimal: str | None = "."
    dayfirst: bool | None = None
    time_unit: str | None = None
    sets: str | None = None
    """The column that names the wells or samples of a wide table."""
    origin: str | None = None
    """The date from which all runs count, in place of the first of each."""


class CellError(Exception):
    """A cell that cannot be read. The table adds its place."""

    def __init__(self, index: int, message: str) -> None:
        super().__init__(message)
        self.index = index


def quoted(cell: object) -> str:
    """Show a cell in a message, cut short if it is long."""
    text = str(cell)
    return repr(text if len(text) <= 60 else text[:57] + "...")
