"""The cells of a file, before anything is known about where its table lies."""

from dataclasses import dataclass

from pyident.data.column import Array
from pyident.data.numbers import is_limit, is_number
from pyident.data.times import is_time


@dataclass(frozen=True)
class Grid:
    """Stripped text in rows and columns. Index 0 is the row that the user sees as row 1."""

    source: str
    cells: Array
    typed: Array | None = None
    """In a workbook, marks the cells that are stored as numbers."""
    widths: Array | None = None
    """In a text file, how many cells each row had before it was padded."""
    delimiter: str | None = None


def is_value(text: str) -> bool:
    """Whether a cell is a number, a bound on one, a date or a clock time, and so not a name."""
    return is_number(text) or is_time(text) or (is_limit(text) and is_number(text[1:].strip("= ")))


def is_wordy(row: list[str]) -> bool:
    """Whether a row has words and no values, as titles, headers and units do."""
    return any(row) and not any(map(is_value, row))


def column_letters(position: int) -> str:
    """A spreadsheet's name for the column at a position counted from 0."""
    before, letter = divmod(position, 26)
    return (column_letters(before - 1) if before else "") + chr(ord("A") + letter)
